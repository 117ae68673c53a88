"""The models: frozen data that say which quantity's tail is wanted. Older pickles look for them here."""

from gpurare.models.base import KINDS_OF_MODEL, Model
from gpurare.models.copulas import (
    ClaytonCopula,
    Dependence,
    FrankCopula,
    GaussianCopula,
    GumbelCopula,
    SharedFrequency,
    StudentTCopula,
)
from gpurare.models.covers import Cover, Layer, Net, Scaled, plain, reduced, uncovered
from gpurare.models.dependent import Dependent
from gpurare.models.markov import Markov
from gpurare.models.sums import Largest, Portfolio, Sum
from gpurare.models.tables import Events, Loans
from gpurare.models.walks import Maximum, Queue, Ruin

__all__ = [
    "KINDS_OF_MODEL",
    "ClaytonCopula",
    "Cover",
    "Dependence",
    "Dependent",
    "Events",
    "FrankCopula",
    "GaussianCopula",
    "GumbelCopula",
    "Largest",
    "Layer",
    "Loans",
    "Markov",
    "Maximum",
    "Model",
    "Net",
    "Portfolio",
    "Queue",
    "Ruin",
    "Scaled",
    "SharedFrequency",
    "StudentTCopula",
    "Sum",
    "plain",
    "reduced",
    "uncovered",
]

# Pickles name a class's module. They get this one, so that the files under it are free to change.
for _name in __all__:
    if isinstance(_thing := globals()[_name], type):
        _thing.__module__ = __name__
