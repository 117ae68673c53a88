"""What the driver and the measures may ask of any kind of problem. Only methods know the kinds apart."""

import math
from abc import ABC, abstractmethod
from enum import StrEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpurare.core.arrays import Floats
from gpurare.core.limits import DEFAULT_RTOL

EXACT = 1e-9  # a table look-up at least this accurate is reported as exact
_TIE, _TIE_PER_TERM = 2.0**-44, 2.0**-54  # relative: the rounding in a decimal, and what each addition adds
_LEAST_TIE = 1e-290


def tie_width(threshold: float, terms: float, cancelling: float = 0.0) -> float:
    """Within this a sum of atoms equals a threshold, as 0.1 + 0.1 + 0.1 equals 0.3.

    `cancelling` is the size of the partial sums, where terms of both signs make those the larger.
    """
    size = abs(threshold) + cancelling if math.isfinite(threshold) else 0.0
    return (_TIE + _TIE_PER_TERM * terms) * size + _LEAST_TIE


def rounded_up(p: float) -> float:
    """1 - level is rounded, and so is an exact tail that equals it. Such a tail is below this."""
    return p * (1 + 1e-12) + min(1e-16, 1e-6 * p)


class Kind(StrEnum):
    """Worded as messages name them."""

    FIXED_SUM = "a fixed sum"
    RANDOM_SUM = "a random sum"
    PORTFOLIO = "a portfolio"
    HORIZON = "a maximum over a horizon"
    TIMED = "ruin within a time"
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
    def estimand(self, thresholds: Floats, is_stop_loss: bool = False, rtol: float = DEFAULT_RTOL) -> "Estimand": ...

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
    def mean_error(self) -> float:
        return 0.0

    @cached_property
    def line_means(self) -> list[float]:
        """Those of the independent lines that add up to X, if there are several."""
        return []

    def estimand_by_line(self, threshold: float, rtol: float) -> "Estimand":
        """P(X > b), and then E[X_l; X > b] for each such line."""
        raise NotImplementedError

    def nudged(self, threshold: float) -> float:
        """The threshold, raised just past any atom that only rounding sets apart from it."""
        return threshold

    @property
    def largest_atom(self) -> float:
        """Roughly a bound on the probability of any one value but 0."""
        return 0.0

    @property
    def spacing(self) -> float | None:
        """That of a lattice through 0 on which all the atoms lie."""
        return None

    @property
    def has_largest_observation(self) -> bool:
        """Whether some law ends only because its data do."""
        return False

    def rests_on_largest_observation(self, threshold: float, tail: float) -> bool:
        """Whether passing the threshold takes repeats of the largest value in some data."""
        return False

    @property
    def typical_draws(self) -> float:
        """Of one plain replicate, where that is known at once."""
        return 0.0

    @property
    def laws_drawn(self) -> int:
        """How many laws a plan holds tables for."""
        return 1

    @property
    def is_one_term(self) -> bool:
        """Whether every estimand is a look-up in a table."""
        return False

    def reflected(self) -> "Problem | None":
        """The problem of -X, where that is one of the same kind."""
        return None

    def exact_quantile(self, p: float) -> tuple[float, float] | None:
        """The x with P(X > x) = p and its error, where a table holds it."""
        return None

    def log_ratio(self, low: float, high: float) -> float:
        """Roughly log(P(X > low) / P(X > high)): 0 if unknown, and infinite if no estimand can hold both."""
        return math.inf


class Estimand(ABC):
    """P(X > b), or with `is_stop_loss` E max(X - b, 0), at a few ascending thresholds b, each to about `rtol`."""

    problem: Problem
    thresholds: Floats
    is_stop_loss: bool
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
