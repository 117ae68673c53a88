"""What the driver and the measures may ask of any kind of problem. Only methods know the kinds apart."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, StrEnum
from typing import Any, ClassVar, NamedTuple, TypeVar, cast

import numpy as np

from gpurare.core.arrays import Bools, Floats
from gpurare.core.limits import DEFAULT_RTOL
from gpurare.laws.device.law_table import LARGEST_VALUE
from gpurare.laws.law import Law
from gpurare.laws.mixed import tidy

Point = TypeVar("Point", float, Floats)

EXACT = 1e-9  # a table look-up at least this accurate is reported as exact
_TIE, _TIE_PER_TERM = 2.0**-44, 2.0**-54  # relative: the rounding in a decimal, and what each addition adds
_LEAST_TIE = 1e-290
MOST_ATOMS = 50_000  # on a lattice. With more, each is so light that a smooth table serves.


def tie_width(threshold: Point, terms: float, cancelling: float = 0.0) -> Point:
    """Within this a sum of atoms equals a threshold, as 0.1 + 0.1 + 0.1 equals 0.3.

    `cancelling` is the size of the partial sums, where terms of both signs make those the larger.
    """
    size: Any = np.minimum(abs(threshold), LARGEST_VALUE) + cancelling
    return cast(Point, (_TIE + _TIE_PER_TERM * terms) * size + _LEAST_TIE)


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
    ONE_FACTOR = "parts under one factor"
    FACTORS = "parts under several factors"
    CHAIN = "Markov steps"


class What(Enum):
    """What is asked at a threshold b."""

    TAIL = "P(X > b)"
    STOP_LOSS = "E max(X - b, 0)"
    BY_LINE = "P(X > b), and then E[X_l; X > b] for each line l that X adds up"


class Guess(NamedTuple):
    """Where a search for a quantile starts."""

    centre: float
    spread: float
    quantile: float


class Mean(NamedTuple):
    value: float  # NaN if both tails have an infinite one
    error: float = 0.0


class Places:
    """Where a quantity's atoms may lie. This one knows of none."""

    def nearest(self, low: float, high: float, x: float) -> float | None:
        """One near x in (low, high]."""
        return None

    def within(self, low: float, high: float, floor: float) -> Floats:
        """Those from `low` to `high`, or none if they are too many. It may leave out those lighter than `floor`."""
        return np.empty(0)


@dataclass(frozen=True)
class Lattice(Places):
    """The multiples of `spacing`."""

    spacing: float | None

    def nearest(self, low: float, high: float, x: float) -> float | None:
        if self.spacing is None or not math.isfinite(x / self.spacing):
            return None
        points = (tidy(self.spacing * (round(x / self.spacing) + step)) for step in (0, 1, -1))
        return next((point for point in points if low < point <= high), None)

    def within(self, low: float, high: float, floor: float) -> Floats:
        if self.spacing is None or not high - low < MOST_ATOMS * self.spacing:
            return np.empty(0)
        steps = range(math.floor(low / self.spacing), math.ceil(high / self.spacing) + 1)
        return np.array([tidy(self.spacing * step) for step in steps])


@dataclass(frozen=True)
class Among(Places):
    """Some ascending values."""

    values: Floats

    def nearest(self, low: float, high: float, x: float) -> float | None:
        after = int(np.searchsorted(self.values, x))
        inside = [
            point for point in map(tidy, self.values[max(after - 2, 0) : after + 2].tolist()) if low < point <= high
        ]
        return min(inside, key=lambda point: abs(point - x), default=None)

    def within(self, low: float, high: float, floor: float) -> Floats:
        return self.values[(self.values >= low) & (self.values <= high)]


class Jumps(NamedTuple):
    """Where a tail may jump."""

    marked: tuple[float, ...] = ()  # likely atoms, such as 0 for a sum that may have no terms
    largest: float = 0.0  # roughly a bound on the probability of any other value
    places: Places = Places()


class Caveats(NamedTuple):
    """What may qualify an answer, whichever method gives it."""

    missing: float = 0.0  # the chance of a draw from probability that the tables never found
    why_infinite: str | None = None
    # From thresholds and their tails: whether passing them takes repeats of the largest value in some data.
    rests_on_data: Callable[[Floats, Floats], Bools] | None = None


class Facts(ABC):
    """What is known of a random quantity X before anything runs."""

    @property
    @abstractmethod
    def support(self) -> tuple[float, float]: ...

    @property
    @abstractmethod
    def has_mean(self) -> bool:
        """Whether E max(X, 0) is finite."""

    @property
    def mean(self) -> Mean | None:
        """E X, where a formula gives it."""
        return None

    @abstractmethod
    def guess(self, p: float) -> Guess:
        """Roughly the x with P(X > x) = p."""

    @property
    @abstractmethod
    def jumps(self) -> Jumps: ...

    @abstractmethod
    def nudged(self, threshold: Point) -> Point:
        """The threshold, raised just past any atom that only rounding sets apart from it."""

    @property
    @abstractmethod
    def caveats(self) -> Caveats: ...


class Problem(Facts):
    """A random quantity in a form that methods can run on."""

    most_thresholds: ClassVar[int] = 1  # of one estimand

    @property
    @abstractmethod
    def kind(self) -> Kind: ...

    @property
    @abstractmethod
    def laws(self) -> tuple[Law, ...]:
        """The laws of the terms whose jumps raise X."""

    @abstractmethod
    def estimand(self, thresholds: Floats, what: What = What.TAIL, rtol: float = DEFAULT_RTOL) -> "Estimand": ...

    @abstractmethod
    def one_big_jump(self, thresholds: Floats) -> Floats:
        """The subexponential approximation of the tail."""

    def rough_log_tail(self, thresholds: Floats) -> Floats:
        """Good enough to say how far apart two thresholds are, or else 0."""
        is_heavy = len(self.laws) == 1 and self.laws[0].is_heavy
        return np.nan_to_num(self.laws[0].table.log_tail(thresholds)) if is_heavy else np.zeros(len(thresholds))

    def exact(self, thresholds: Floats) -> Floats:
        """P(X > b) where the ends of the support settle it, and NaN elsewhere."""
        (low, high), nudged = self.support, self.nudged(thresholds)
        return np.where(nudged >= high, 0.0, np.where(nudged < low, 1.0, np.nan))

    @property
    def as_sum(self) -> "Problem | None":
        """Another problem, a sum, with the same tail above 0."""
        return None

    @property
    def as_law(self) -> Law | None:
        """The law of X, if tables hold it."""
        return None

    def reflected(self) -> "Problem | None":
        """The problem of -X, where that is one of the same kind."""
        return None


class Estimand(ABC):
    """What is wanted of a problem at a few ascending thresholds, each to about `rtol`."""

    problem: Problem
    thresholds: Floats
    what: What
    rtol: float

    @property
    def is_stop_loss(self) -> bool:
        return self.what is What.STOP_LOSS

    @property
    def by_line(self) -> bool:
        return self.what is What.BY_LINE

    @property
    def outputs(self) -> int:
        return len(self.thresholds)

    @property
    def threshold(self) -> float:
        """The threshold to tune for: the lowest, since a replicate's value there bounds those at the others."""
        return float(self.thresholds[0])

    @abstractmethod
    def table_error(self, value: float) -> float:
        """What the tables, and whatever else a method is not shown, may add to the error of `value`."""

    def sensitivity(self, with_largest: bool) -> float:
        """A bound on the answers' relative change over that in each draw. The largest may be left to the tables."""
        return math.inf

    def look_up(self) -> Floats | None:
        """The answers, if they need no method."""
        return None

    @property
    def known(self) -> Floats:
        """The share of the answers that needs no method."""
        return np.zeros(len(self.thresholds))

    @property
    def open_mass(self) -> float:
        """The probability of the outcomes that `known` leaves to a method."""
        return 1.0

    @property
    def draws(self) -> float:
        """What one plain replicate costs in draws, where that is known before any plan is made."""
        return 0.0
