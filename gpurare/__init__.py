"""Very small tail probabilities of heavy-tailed sums and random walks, on GPUs and CPUs."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gpurare.errors import AccuracyWarning, BackendError, InputError

if TYPE_CHECKING:
    from gpurare import methods
    from gpurare.api import (
        contributions,
        expected_shortfall,
        expected_value,
        tail_curve,
        tail_probability,
        value_at_risk,
    )
    from gpurare.batch import run_batch
    from gpurare.distributions import Distribution, distribution
    from gpurare.estimation.results import Curve, Estimate
    from gpurare.laws.composite import Empirical, Mixture, Pert, Splice, Truncated
    from gpurare.laws.matching import matching
    from gpurare.models import (
        ClaytonCopula,
        Dependent,
        Events,
        FrankCopula,
        GaussianCopula,
        GumbelCopula,
        Largest,
        Layer,
        Loans,
        Markov,
        Maximum,
        Net,
        Portfolio,
        Queue,
        Ruin,
        SharedFrequency,
        StudentTCopula,
        Sum,
    )

__version__ = "0.1.0"
__all__ = [
    "AccuracyWarning",
    "BackendError",
    "ClaytonCopula",
    "Curve",
    "Dependent",
    "Distribution",
    "Empirical",
    "Estimate",
    "Events",
    "FrankCopula",
    "GaussianCopula",
    "GumbelCopula",
    "InputError",
    "Largest",
    "Layer",
    "Loans",
    "Markov",
    "Maximum",
    "Mixture",
    "Net",
    "Pert",
    "Portfolio",
    "Queue",
    "Ruin",
    "SharedFrequency",
    "Splice",
    "StudentTCopula",
    "Sum",
    "Truncated",
    "contributions",
    "distribution",
    "expected_shortfall",
    "expected_value",
    "matching",
    "methods",
    "run_batch",
    "tail_curve",
    "tail_probability",
    "value_at_risk",
]

# Loaded on first use, so that importing gpurare does not wait for NumPy and SciPy. The lighter ones come first.
_HOMES = ("models", "laws.composite", "laws.matching", "estimation.results", "api", "distributions", "batch")


def __getattr__(name: str) -> Any:
    if name == "methods":
        return import_module("gpurare.methods")
    for home in _HOMES if name in __all__ else ():
        if hasattr(module := import_module(f"gpurare.{home}"), name):
            globals()[name] = getattr(module, name)
            return globals()[name]
    raise AttributeError(f"module 'gpurare' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
