"""The models: frozen data that say which quantity's tail is wanted. Older pickles look for them here."""

from gpurare.models.base import KINDS_OF_MODEL, Model
from gpurare.models.covers import Cover, Layer, Net, Scaled, plain, uncovered
from gpurare.models.sums import Largest, Portfolio, Sum
from gpurare.models.walks import Maximum, Queue, Ruin

__all__ = [
    "KINDS_OF_MODEL",
    "Cover",
    "Largest",
    "Layer",
    "Maximum",
    "Model",
    "Net",
    "Portfolio",
    "Queue",
    "Ruin",
    "Scaled",
    "Sum",
    "plain",
    "uncovered",
]
