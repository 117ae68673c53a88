"""The number of terms of a sum, fixed or random, as a table."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpurare.arrays import Floats, Ints, log_sum_exp
from gpurare.errors import InputError
from gpurare.laws import scipy_laws
from gpurare.laws.choice import Choice
from gpurare.laws.tables import uniform
from gpurare.limits import MAX_COUNT
from gpurare.stream import Purpose, Stream

_MOST_GROUPS = 8192
_UNUSED = np.zeros(1)


def _group_starts(span: int, most: int) -> Ints:
    """Groups that are narrow both in proportion to the span and near its start."""
    if span <= most:
        return np.arange(span + 1)
    spacings = [space(1, span, most // 2) for space in (np.linspace, np.geomspace)]
    return np.union1d([0, span], np.concatenate(spacings).astype(np.int64))


class CountTable(NamedTuple):
    """Draws a count n with a weight w such that E[w h(n)] is the sum of P(N = n) h(n)."""

    groups: int  # 1 with `span` 1 is a fixed count, and draws nothing
    span: int  # above `groups` if a group holds several counts, drawn uniformly
    first: int
    choice: Choice
    starts: Floats
    log_pmf: Floats

    @classmethod
    def fixed(cls, n: int, log_weight: float = 0.0) -> "CountTable":
        choice = Choice(np.zeros(2, dtype=np.uint64), 1, np.array([log_weight]))
        return cls(1, 1, n, choice, _UNUSED, _UNUSED)

    def draw(self, stream: Stream) -> tuple[Ints, Floats]:
        """Each replicate's count and log weight."""
        if self.span == 1:
            return np.full(len(stream), self.first), np.full(len(stream), self.choice.log_weights[0])
        pick, place = stream.words(Purpose.COUNT)
        group = self.choice.pick(pick)
        log_weight = self.choice.log_weights[group]
        if self.span == self.groups:
            return self.first + group, log_weight
        start, end = self.starts[group], self.starts[group + 1]
        offset = (start + np.floor(uniform(place) * (end - start))).astype(np.int64)
        return self.first + offset, log_weight + self.log_pmf[offset]


@dataclass(frozen=True)
class Counts:
    """Weights on the counts `first`, `first + 1`, ..., in at most a few thousand groups."""

    first: int
    log_pmf: Floats

    @classmethod
    def trimmed(cls, first: int, log_pmf: Floats, log_floor: float = -math.inf) -> "Counts":
        kept = np.flatnonzero(log_pmf > log_floor)
        return cls(first + int(kept[0]), log_pmf[kept[0] : kept[-1] + 1]) if len(kept) else cls(0, log_pmf[:0])

    @property
    def last(self) -> int:
        return self.first + len(self.log_pmf) - 1

    @property
    def is_empty(self) -> bool:
        return not len(self.log_pmf)

    def between(self, low: int, high: int = MAX_COUNT) -> "Counts":
        start = max(low - self.first, 0)
        return Counts.trimmed(self.first + start, self.log_pmf[start : max(high + 1 - self.first, 0)])

    def probability(self, n: int) -> float:
        return math.exp(self.log_pmf[n - self.first]) if self.first <= n <= self.last else 0.0

    def times(self, factor: Callable[[Floats], Floats]) -> "Counts":
        return Counts(self.first, self.log_pmf + np.log(factor(np.arange(self.first, self.last + 1.0))))

    def coarse(self, most: int) -> tuple[Floats, Floats]:
        """The mean count and log probability of about `most` groups, for tuning."""
        if self.is_empty:
            return self.log_pmf, self.log_pmf
        starts = _group_starts(len(self.log_masses), most)[:-1]
        log_masses = np.logaddexp.reduceat(self.log_masses, starts)
        log_sizes = np.logaddexp.reduceat(self.log_masses + np.log(self.sizes + 1), starts)
        possible = log_masses > -np.inf
        return np.exp(log_sizes[possible] - log_masses[possible]) - 1, log_masses[possible]

    @cached_property
    def _starts(self) -> Ints:
        return _group_starts(len(self.log_pmf), _MOST_GROUPS)

    @cached_property
    def sizes(self) -> Floats:
        """The middle count of each group."""
        return self.first + (self._starts[:-1] + self._starts[1:] - 1) / 2

    @cached_property
    def log_masses(self) -> Floats:
        """The log probability of each group."""
        return np.logaddexp.reduceat(self.log_pmf, self._starts[:-1]) if len(self.log_pmf) else self.log_pmf

    @cached_property
    def total(self) -> float:
        return float(np.exp(self.log_pmf).sum())

    @cached_property
    def mean(self) -> float:
        """The sum of n P(N = n) over these counts."""
        return float(np.exp(self.log_pmf) @ np.arange(self.first, self.last + 1))

    def table(self, log_bias: Floats | float = 0.0) -> CountTable:
        """Draw each group in proportion to its probability times exp(`log_bias`)."""
        span, proposal = len(self.log_pmf), self.log_masses + log_bias
        if span == 1:
            return CountTable.fixed(self.first, float(self.log_pmf[0]))
        if span <= _MOST_GROUPS:
            return CountTable(span, span, self.first, Choice.of(self.log_pmf, proposal), _UNUSED, _UNUSED)
        log_widths = np.where(self.log_masses > -np.inf, np.log(np.diff(self._starts)), -np.inf)
        choice = Choice.of(log_widths, proposal)
        return CountTable(len(proposal), span, self.first, choice, self._starts.astype(float), self.log_pmf)

    def mean_drawn(self, log_bias: Floats | float = 0.0) -> float:
        """The mean count under `table(log_bias)`."""
        proposal = self.log_masses + log_bias
        return float(np.exp(proposal - log_sum_exp(proposal)) @ self.sizes)


class CountLaw:
    """A count's law, tabulated outwards from its middle as far as a problem needs."""

    def __init__(self, name: str, log_pmf: Any, low: int, high: float, middle: int, has_gaps: bool = False):
        self.name, self.low, self.high = name, low, high
        self._log_pmf, self._middle = log_pmf, middle
        self._least_radius = MAX_COUNT if has_gaps or high - low <= 4096 else 64
        self._known = Counts(middle, np.empty(0))

    @classmethod
    def fixed(cls, n: int) -> "CountLaw":
        return cls(str(n), lambda counts: np.zeros(len(counts)), n, n, n)

    @classmethod
    def geometric(cls, continuing: float) -> "CountLaw":
        """P(N = n) = (1 - p) p^n on 0, 1, 2, ..."""
        log_stop, log_go = math.log1p(-continuing), math.log(continuing)
        return cls(f"geom(p={1 - continuing:.6g}, loc=-1)", lambda n: log_stop + n * log_go, 0, math.inf, 0)

    @property
    def is_fixed(self) -> bool:
        return self.low == self.high

    def _window(self, radius: int) -> Counts:
        first, last = max(self._middle - radius, self.low), int(min(self._middle + radius, self.high, MAX_COUNT))
        known = self._known
        if first < known.first or last > known.last:
            below, above = np.arange(first, known.first), np.arange(known.last + 1, last + 1)
            logs = np.concatenate([self._log_pmf(below), known.log_pmf, self._log_pmf(above)])
            if np.isnan(logs).any() or (logs > 1e-9).any():
                raise InputError(f"the count {self.name} has an invalid probability mass function")
            known = self._known = Counts(min(first, known.first), logs)
        return Counts(first, known.log_pmf[first - known.first : last + 1 - known.first])

    def down_to(self, log_floor: float) -> Counts:
        """The counts, less ends whose probability is below exp(`log_floor`)."""
        radius = self._least_radius
        while True:
            counts = self._window(radius)
            rim = max(radius // 4, 1)
            at_low, at_high = counts.first == self.low, counts.last >= min(self.high, MAX_COUNT)
            quiet_below = at_low or log_sum_exp(counts.log_pmf[:rim]) < log_floor
            quiet_above = at_high or log_sum_exp(counts.log_pmf[-rim:]) < log_floor
            if (at_low and at_high) or (quiet_below and quiet_above and counts.total > 1 - 1e-7):
                break
            radius *= 2
        if counts.total < 1 - 1e-5 and counts.last == MAX_COUNT:
            raise InputError(f"the count {self.name} is too often above the limit of {MAX_COUNT:,}")
        if abs(counts.total - 1) > 1e-5:
            raise InputError(f"the probabilities of the count {self.name} add up to {counts.total:.6g}, not 1")
        return Counts.trimmed(counts.first, counts.log_pmf, log_floor - math.log(len(counts.log_pmf)))

    def beyond_limit(self, counts: Counts) -> tuple[Floats, Floats]:
        """Counts past the limit and their probabilities, continuing `counts` as a power law."""
        if counts.last < MAX_COUNT or self.high <= MAX_COUNT:
            return np.empty(0), np.empty(0)
        near, far = self._log_pmf(np.array([MAX_COUNT * 0.99, MAX_COUNT]).round())
        exponent = (far - near) / math.log(0.99)
        if not exponent > 2.0001:
            raise InputError(f"the count {self.name} has no finite mean, so a sum cannot be simulated")
        edges = MAX_COUNT * 1.25 ** np.arange(400)
        tail = math.exp(far) * MAX_COUNT / (exponent - 1) * (edges / MAX_COUNT) ** (1 - exponent)
        return edges[1:], -np.diff(tail)


def _tabulate(distribution: Any) -> CountLaw:
    name = scipy_laws.describe(distribution)
    low, high = (float(end) for end in distribution.support())
    family = getattr(distribution, "dist", distribution)
    log_pmf, listed = scipy_laws.tolerant(distribution.logpmf), getattr(family, "xk", None)
    if listed is not None:  # SciPy would compare every count with every listed value
        values, masses = (listed + (low - listed[0]))[family.pk > 0], family.pk[family.pk > 0]
        low, high = float(values[0]), float(values[-1])

        def log_pmf(counts: Floats) -> Floats:
            place = np.minimum(np.searchsorted(values, counts), len(values) - 1)
            return np.where(values[place] == counts, np.log(masses[place]), -np.inf)

    if low < 0:
        raise InputError(f"the count {name} can be negative: its support starts at {low:g}")
    if not low.is_integer() or (listed is not None and (values % 1).any()):
        raise InputError(f"the count {name} takes values that are not whole numbers")
    mean = low
    if scipy_laws.has_own_mean(distribution):
        with np.errstate(all="ignore"):
            mean = float(distribution.mean())
    if not math.isfinite(mean):
        raise InputError(f"the count {name} has no finite mean, so a sum cannot be simulated")
    if max(mean, high if listed is not None else 0) > MAX_COUNT:
        raise InputError(f"the count {name} is past the limit of {MAX_COUNT:,} terms")
    middle = int(min(max(mean, low), high))
    return CountLaw(name, log_pmf, int(low), high, middle, has_gaps=listed is not None)


def count_law_of(count: Any) -> CountLaw:
    """The law of an integer or of a discrete distribution that `check_distribution` has passed."""
    return CountLaw.fixed(count) if isinstance(count, int) else scipy_laws.cached(count, _tabulate)
