"""What the driver and the measures may ask of any kind of problem. Only methods know the kinds apart."""

import math
from abc import ABC, abstractmethod
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from gpurare.core.arrays import Floats
from gpurare.core.limits import DEFAULT_RTOL

EXACT = 1e-9  # a table look-up at least this accurate is reported as exact


class Kind(StrEnum):
    """Worded as messages name them."""

    FIXED_SUM = "a fixed sum"
    RANDOM_SUM = "a random sum"
    HORIZON = "a maximum over a horizon"
    FOR_EVER = "a maximum with no horizon"


class Guess(NamedTuple):
    """Where a search for a quantile starts."""

    centre: float
    spread: float
    quantile: float


class Problem(ABC):
    """A random quantity X."""

    @property
    @abstractmethod
    def kind(self) -> Kind: ...

    @property
    @abstractmethod
    def support(self) -> tuple[float, float]: ...

    @property
    @abstractmethod
    def has_mean(self) -> bool:
        """Whether E max(X, 0) is finite."""

    @property
    @abstractmethod
    def atom_at_zero(self) -> float:
        """P(X = 0); or 1, where X is never negative and that probability is not known."""

    @property
    @abstractmethod
    def missing(self) -> float:
        """The chance of a draw from probability that the tables never found."""

    @abstractmethod
    def exact(self, threshold: float) -> float | None:
        """P(X > threshold), where the ends of the support settle it."""

    @abstractmethod
    def goal(self, thresholds: Floats, excess: bool = False, rtol: float = DEFAULT_RTOL) -> "Goal": ...

    @abstractmethod
    def guess(self, p: float) -> Guess:
        """For the x with P(X > x) = p."""

    @abstractmethod
    def one_big_jump(self, thresholds: Floats) -> Floats:
        """The subexponential approximation of the tail."""

    @property
    def sound_method(self) -> str:
        """The name of a method that theory shows to be sound here."""
        return "banded"

    @property
    def why_infinite(self) -> str | None:
        return None

    @property
    def as_sum(self) -> "Problem | None":
        """Another problem, a sum, with the same tail above 0."""
        return None

    @property
    def mean(self) -> float | None:
        """E X, where a formula gives it."""
        return None

    @property
    def has_excess_goals(self) -> bool:
        return False

    @property
    def typical_draws(self) -> float:
        """Of one plain replicate, where that is known at once."""
        return 0.0

    @property
    def is_one_term(self) -> bool:
        """Whether every goal is a look-up in a table."""
        return False

    def reflected(self) -> "Problem | None":
        """The problem of -X, where that is one of the same kind."""
        return None

    def exact_quantile(self, p: float) -> tuple[float, float] | None:
        """The x with P(X > x) = p and its error, where a table holds it."""
        return None

    def log_ratio(self, low: float, high: float) -> float:
        """Roughly log(P(X > low) / P(X > high)): 0 if unknown, and infinite if no goal can hold both."""
        return math.inf


class Goal(ABC):
    """P(X > b), or with `excess` E max(X - b, 0), at a few ascending thresholds b, each to about `rtol`."""

    problem: Problem
    thresholds: Floats
    excess: bool
    rtol: float

    @property
    def threshold(self) -> float:
        """The one to tune for: the lowest, since a replicate's value there bounds those at the others."""
        return float(self.thresholds[0])

    @abstractmethod
    def table_error(self, value: float) -> float:
        """What the tables, and whatever else a method is not shown, may add to the error of `value`."""

    def look_up(self) -> Floats | None:
        """The answers, if they need no method."""
        return None

    @property
    def known(self) -> Floats:
        """The part of the answers that needs no method."""
        return np.zeros(len(self.thresholds))

    @property
    def open_mass(self) -> float:
        """The probability of the outcomes that `known` leaves to a method."""
        return 1.0
