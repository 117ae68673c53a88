"""Weights on a range of counts, and the table that kernels draw a count from."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpurare.core.arrays import Floats, Ints, log_sum_exp
from gpurare.core.cached import cached_property
from gpurare.core.limits import MAX_COUNT
from gpurare.core.stream import Purpose, Stream
from gpurare.laws.device.alias import Choice
from gpurare.laws.device.law_table import uniform

_MOST_GROUPS = 8192
_UNUSED = np.zeros(1)
_LARGEST_DIP = 1.5  # in log probability below the concave hull: one tilt still serves across a dip this deep
_MOST_RANGES = 16
_DIP_GROUPS = 64


def group_starts(span: int, most: int) -> Ints:
    """Groups that are narrow both in proportion to the span and near its start."""
    if span <= most:
        return np.arange(span + 1)
    spacings = [space(1, span, most // 2) for space in (np.linspace, np.geomspace)]
    return np.union1d([0, span], np.concatenate(spacings).astype(np.int64))


def _concave_hull(x: Floats, y: Floats) -> Floats:
    """The least concave function above the finite points, at each x."""
    hull: list[tuple[float, float]] = []
    for point in zip(x[np.isfinite(y)].tolist(), y[np.isfinite(y)].tolist(), strict=True):
        while len(hull) > 1:
            (x0, y0), (x1, y1) = hull[-2:]
            if (y1 - y0) * (point[0] - x0) > (point[1] - y0) * (x1 - x0):
                break
            hull.pop()
        hull.append(point)
    return np.interp(x, *np.array(hull).T)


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

    def log_probability(self, n: int) -> float:
        return float(self.log_pmf[n - self.first]) if self.first <= n <= self.last else -math.inf

    def probability(self, n: int) -> float:
        return math.exp(self.log_probability(n))

    def times(self, factor: Callable[[Floats], Floats]) -> "Counts":
        return Counts(self.first, self.log_pmf + np.log(factor(np.arange(self.first, self.last + 1.0))))

    def coarse(self, most: int) -> tuple[Floats, Floats]:
        """The mean count and log probability of about `most` groups, for tuning."""
        if self.is_empty:
            return self.log_pmf, self.log_pmf
        starts = group_starts(len(self.log_masses), most)[:-1]
        log_masses = np.logaddexp.reduceat(self.log_masses, starts)
        log_sizes = np.logaddexp.reduceat(self.log_masses + np.log(self.sizes + 1), starts)
        possible = log_masses > -np.inf
        return np.exp(log_sizes[possible] - log_masses[possible]) - 1, log_masses[possible]

    @cached_property
    def _deepest_dip(self) -> tuple[float, int]:
        """How far the log probabilities fall below their concave hull, and a count to cut at.

        They are averaged over 2 sqrt(n) counts or more, since the sum of n terms blurs any finer detail.
        """
        roots = math.sqrt(self.first), math.sqrt(self.last + 1)
        edges = (np.linspace(*roots, int(min(roots[1] - roots[0], _DIP_GROUPS)) + 1) ** 2).round().astype(np.int64)
        if len(edges) <= 3:
            return 0.0, self.last
        starts = edges[:-1] - self.first
        peaks = np.maximum.reduceat(self.log_pmf, starts)
        dips = _concave_hull((edges[:-1] + edges[1:]) / 2, peaks) - peaks
        return float(dips.max()), int(edges[dips.argmax() + 1] - 1)

    def concave_ranges(self) -> list["Counts"]:
        """Ranges on each of which the log probabilities are nearly concave, as a Poisson law's are everywhere.

        An exponential tilt can aim only at the concave hull. It would pass over the middle of a power law,
        and over the smaller of two modes.
        """
        ranges = [self]
        while not self.is_empty and len(ranges) < _MOST_RANGES:
            worst = max(range(len(ranges)), key=lambda k: ranges[k]._deepest_dip)
            depth, cut = ranges[worst]._deepest_dip
            if depth <= _LARGEST_DIP:
                break
            ranges[worst : worst + 1] = ranges[worst].between(0, cut), ranges[worst].between(cut + 1)
        return ranges

    @cached_property
    def _starts(self) -> Ints:
        return group_starts(len(self.log_pmf), _MOST_GROUPS)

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
