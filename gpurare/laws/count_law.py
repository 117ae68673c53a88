"""The law of a sum's number of terms, tabulated as far as a problem needs."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammainccinv

from gpurare.core.arrays import Floats, log_sum_exp
from gpurare.core.cached import cached_property
from gpurare.core.limits import MAX_COUNT, TINY
from gpurare.core.quiet import quietly
from gpurare.errors import InputError
from gpurare.laws import scipy_laws
from gpurare.laws.calls import tolerant
from gpurare.laws.counts import Counts, group_starts
from gpurare.laws.fit.sides import Function
from gpurare.laws.generating import Binomial, Generating, NegativeBinomial, closed_form
from gpurare.laws.law import GAUSS_POINTS, GAUSS_WEIGHTS

_FIRST_RADIUS = 64
_SHORT_SUPPORT = 4096  # a support this short is listed whole
_SLOW_FROM = 2**13  # from here on, a sum over counts is an integral to 1e-7
_SLOW_FALL = 60.0  # a tail is slow if its log falls by less than this as the count doubles
_NODE_RATIO = 1.02  # between the counts at which a slow tail is evaluated; a cubic through them holds to 1e-8
_PANEL_RATIO = 1.25  # of the quadrature over a slow tail
_FARTHEST = 1e45  # where that quadrature ends with one node for all the rest
_LEAST_EXPONENT = 2.0001  # of a power law n^-a that has a mean
_LOG_UNDERFLOW = -745.0
_LOG_BULK = -40.0  # counts rarer than this, relative to P(N > 0), do not change a moment
_TOTAL_FOUND, _TOTAL_SOUND = 1e-7, 1e-5


class Nodes(NamedTuple):
    """A rule for sums over counts: sum(masses * h(sizes)) is about the sum of P(N = n) h(n)."""

    sizes: Floats
    masses: Floats

    @classmethod
    def of(cls, counts: Counts) -> "Nodes":
        return cls(np.arange(counts.first, counts.last + 1.0), np.exp(counts.log_pmf))

    def joined(self, other: "Nodes") -> "Nodes":
        return Nodes(np.append(self.sizes, other.sizes), np.append(self.masses, other.masses))

    def coarse(self, most: int) -> "Nodes":
        """The mean and the probability of about `most` groups, for tuning."""
        if not len(self.sizes):
            return self
        starts = group_starts(len(self.sizes), most)[:-1]
        masses, totals = np.add.reduceat(self.masses, starts), np.add.reduceat(self.masses * self.sizes, starts)
        return Nodes(totals[masses > 0] / masses[masses > 0], masses[masses > 0])


class _SlowTail:
    """Probabilities that are smooth in log n: a spline up to the limit on counts, and a power law past it."""

    def __init__(self, name: str, sizes: Floats, log_pmf: Floats):
        from scipy.interpolate import CubicSpline

        self.first, self._last = int(sizes[0]), float(sizes[-1])
        self._spline = CubicSpline(np.log(sizes), log_pmf)
        self._exponent = -float(self._spline(math.log(self._last), 1))
        if not self._exponent > _LEAST_EXPONENT:
            raise InputError(f"the count {name} has no finite mean, or is too often above the limit of {MAX_COUNT:,}")

    def log_pmf(self, n: Floats) -> Floats:
        past = np.log(np.maximum(n / self._last, 1.0))
        return np.asarray(self._spline(np.log(n) - past) - self._exponent * past)

    def above(self, n: int) -> Nodes:
        """For n from `first` - 1 on."""
        edges = np.geomspace(n + 0.5, _FARTHEST, math.ceil(math.log(_FARTHEST / n, _PANEL_RATIO)))
        sizes = (edges[:-1, None] + np.diff(edges)[:, None] * GAUSS_POINTS).ravel()
        masses = np.outer(np.diff(edges), GAUSS_WEIGHTS).ravel() * np.exp(self.log_pmf(sizes))
        a, at_end = self._exponent, float(np.exp(self.log_pmf(edges[-1:]))[0])
        rest = Nodes(np.array([_FARTHEST * (a - 1) / (a - 2)]), np.array([at_end * _FARTHEST / (a - 1)]))
        return Nodes(sizes, masses).joined(rest)


class CountLaw:
    """Listed outwards from its middle. A slow tail, such as a power law, is integrated instead."""

    generating: Generating | None = None  # where there is a closed form, which spares the listing

    def __init__(self, name: str, log_pmf: Function, low: int, high: float, middle: int, has_gaps: bool = False):
        self.name, self.low, self.high = name, low, high
        self._log_pmf, self._middle = log_pmf, middle
        self._least_radius = MAX_COUNT if has_gaps or high - low <= _SHORT_SUPPORT else _FIRST_RADIUS
        self._known = Counts(middle, np.empty(0))

    @classmethod
    def fixed(cls, n: int) -> "CountLaw":
        law = cls(str(n), lambda counts: np.zeros(len(counts)), n, n, n)
        law.generating = Binomial(n)
        return law

    @classmethod
    def geometric(cls, continuing: float, error: float = 0.0, copies: int = 1) -> "CountLaw":
        """The sum of `copies` counts with P(N = n) = (1 - p) p^n from 0 on, where p has the relative error `error`."""
        closed = NegativeBinomial(copies, continuing / (1 - continuing), error_per_term=error)
        law = cls(f"nbinom(n={copies}, p={1 - continuing:.6g})", closed.log_pmf, 0, math.inf, 0)
        law.generating = closed
        return law

    @lru_cache(maxsize=32)  # noqa: B019
    def thinned(self, chance: float) -> "CountLaw | None":
        """The count of the terms that are kept with this chance, where that has a closed form."""
        closed = self.generating.thinned(chance) if self.generating and self.mean * chance > TINY else None
        return None if closed is None else CountLaw.of(self.name, closed, self.high)

    @classmethod
    def of(cls, name: str, closed: Generating, high: float = math.inf) -> "CountLaw":
        """The count from 0 up with this generating function."""
        law = cls(name, closed.log_pmf, 0, high, int(closed.mean))
        law.generating = closed
        return law

    @classmethod
    def listed(cls, name: str, counts: Counts) -> "CountLaw":
        """The count with these probabilities, scaled to add up to 1."""
        logs = counts.log_pmf - log_sum_exp(counts.log_pmf)
        if len(logs) == 1:
            return cls.fixed(counts.first)
        middle = counts.first + int(logs.argmax())
        return cls(name, lambda n: logs[n.astype(int) - counts.first], counts.first, counts.last, middle, has_gaps=True)

    @property
    def is_fixed(self) -> bool:
        return self.low == self.high

    @cached_property
    def _slow_tail(self) -> _SlowTail | None:
        start = self._middle + _SLOW_FROM
        if math.isfinite(self.high) or 2 * start > MAX_COUNT:
            return None
        near = self._log_pmf(np.array([start - 1, start, start + 1, 2 * start]))
        is_smooth = np.isfinite(near).all() and abs(np.diff(near[:3], 2)[0]) < _SLOW_FALL / start**2 + _TOTAL_FOUND
        if not (is_smooth and near[1] - near[3] < _SLOW_FALL):
            return None
        sizes = np.geomspace(start, MAX_COUNT, math.ceil(math.log(MAX_COUNT / start, _NODE_RATIO))).round()
        logs = self._log_pmf(sizes)
        sound = int(np.append(np.isfinite(logs), False).argmin())
        if sound < len(logs) and logs[sound - 1] > _LOG_UNDERFLOW / 2:  # it ends, and does not just underflow
            return None
        return _SlowTail(self.name, sizes[:sound], logs[:sound])

    def _evaluated(self, first: int, end: int) -> Floats:
        counts: Any = np.arange(first, end)
        slow = self._slow_tail if end > self._middle + _SLOW_FROM else None
        listed = len(counts) if slow is None else max(slow.first - first, 0)
        logs = self._log_pmf(counts[:listed])
        if np.isnan(logs).any() or (logs > 1e-9).any():
            raise InputError(f"the count {self.name} has an invalid probability mass function")
        return logs if slow is None else np.append(logs, slow.log_pmf(counts[listed:].astype(float)))

    def between(self, first: int, last: float) -> Counts:
        first, last, known = max(first, self.low), int(min(last, self.high, MAX_COUNT)), self._known
        if first < known.first or last > known.last:
            below, above = self._evaluated(first, known.first), self._evaluated(known.last + 1, last + 1)
            known = self._known = Counts(min(first, known.first), np.concatenate([below, known.log_pmf, above]))
        return Counts(first, known.log_pmf[first - known.first : max(last + 1 - known.first, 0)])

    def _listed(self, log_floor: float) -> tuple[Counts, Nodes]:
        """The counts out to where the ends have less than exp(`log_floor`), and the slow tail if it comes first."""
        radius, rest = self._least_radius, Nodes(np.empty(0), np.empty(0))
        while True:
            slow = self._slow_tail if radius > _SLOW_FROM else None
            counts = self.between(self._middle - radius, self._middle + radius if slow is None else slow.first - 1)
            rest = rest if slow is None else slow.above(counts.last)
            total, rim = counts.total + rest.masses.sum(), max(radius // 4, 1)
            at_low, at_high = counts.first == self.low, slow is not None or counts.last >= min(self.high, MAX_COUNT)
            quiet_below = at_low or log_sum_exp(counts.log_pmf[:rim]) < log_floor
            quiet_above = at_high or log_sum_exp(counts.log_pmf[-rim:]) < log_floor
            if (at_low and at_high) or (quiet_below and quiet_above and total > 1 - _TOTAL_FOUND):
                break
            radius *= 2
        if total - rest.masses[rest.sizes > MAX_COUNT].sum() < 1 - _TOTAL_SOUND and (
            slow is not None or counts.last == MAX_COUNT
        ):
            raise InputError(f"the count {self.name} is too often above the limit of {MAX_COUNT:,}")
        if abs(total - 1) > _TOTAL_SOUND:
            raise InputError(f"the probabilities of the count {self.name} add up to {total:.6g}, not 1")
        return counts, rest

    def last_needed(self, log_floor: float) -> int:
        """The count above which less than exp(`log_floor`) lies, or else the limit on counts."""
        counts, rest = self._listed(log_floor)
        beyond = np.cumsum(rest.masses[::-1])[::-1]
        needed = rest.sizes[beyond > math.exp(max(log_floor, _LOG_UNDERFLOW))]
        return int(min(needed[-1] * _PANEL_RATIO, MAX_COUNT)) if len(needed) else counts.last

    def down_to(self, log_floor: float, most: int = MAX_COUNT) -> Counts:
        """The counts up to `most`, less ends whose probability is below exp(`log_floor`)."""
        counts = self.between(self._listed(log_floor)[0].first, min(self.last_needed(log_floor), most))
        return Counts.trimmed(counts.first, counts.log_pmf, log_floor - math.log(max(len(counts.log_pmf), 1)))

    def above(self, n: int, log_floor: float) -> Nodes:
        """The counts above n, less a fast tail's end whose probability is below exp(`log_floor`)."""
        counts, rest = self._listed(log_floor)
        if len(rest.sizes) and self._slow_tail is not None and n > counts.last:
            return self._slow_tail.above(n)
        return Nodes.of(counts.between(n + 1)).joined(rest)

    @cached_property
    def empty(self) -> float:
        """P(N = 0)."""
        if self.generating is not None:
            return math.exp(self.generating.log_first_two[0])
        return 0.0 if self.low else math.exp(self._evaluated(0, 1)[0])

    @cached_property
    def positive(self) -> Nodes:
        """The counts from 1, with relative accuracy however seldom there is a term at all."""
        first_few = self._evaluated(max(self.low, 1), int(min(self.low + _FIRST_RADIUS, self.high)) + 1)
        log_some = float(log_sum_exp(first_few)) if self.empty > 0.5 else 0.0
        return self.above(0, max(log_some, _LOG_UNDERFLOW) + _LOG_BULK)

    @cached_property
    def not_empty(self) -> float:
        """P(N > 0)."""
        if self.generating is not None:
            return -math.expm1(self.generating.log_first_two[0])
        return 1 - self.empty if self.empty < 0.5 else float(self.positive.masses.sum())

    @cached_property
    def mean(self) -> float:
        return self.generating.mean if self.generating else float(self.positive.masses @ self.positive.sizes)

    @cached_property
    def spread(self) -> float:
        """The standard deviation, leaving out counts past the limit."""
        if self.generating is not None:
            return math.sqrt(max(self.mean * (self.generating.others.mean + 1 - self.mean), 0.0))
        sizes, masses = self.positive
        return math.sqrt(masses @ (np.minimum(sizes, MAX_COUNT) - self.mean) ** 2 + self.empty * self.mean**2)

    def rough_quantile(self, p: float) -> float:
        """The count that is reached with the probability p, for a first guess."""
        if self.generating is not None:  # a gamma law with the same mean and spread
            shape = (self.mean / self.spread) ** 2 if self.spread else math.inf
            return self.mean * (float(gammainccinv(shape, p)) / shape if 0 < shape < math.inf else 1.0)
        sizes, masses = self.positive
        return float(sizes[np.cumsum(masses[::-1])[::-1] >= p].max(initial=0.0))


def _tabulate(distribution: Any) -> CountLaw:
    name = scipy_laws.describe(distribution)
    low, high = (float(end) for end in distribution.support())
    family = getattr(distribution, "dist", distribution)
    log_pmf = tolerant(distribution.logpmf, scipy_laws.parameters_of(distribution) is not None)
    listed = getattr(family, "xk", None)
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
        with np.errstate(all="ignore"), quietly():
            mean = float(distribution.mean())
    if not math.isfinite(mean):
        raise InputError(f"the count {name} has no finite mean, so a sum cannot be simulated")
    if max(mean, high if listed is not None else 0) > MAX_COUNT:
        raise InputError(f"the count {name} is past the limit of {MAX_COUNT:,} terms")
    middle = int(min(max(mean, low), high))
    law = CountLaw(name, log_pmf, int(low), high, middle, has_gaps=listed is not None)
    if (parameters := scipy_laws.parameters_of(distribution)) is not None:
        law.generating = closed_form(family.name, parameters)
    return law


def _fingerprint(distribution: Any, law: CountLaw) -> Floats:
    family = getattr(distribution, "dist", distribution)
    if hasattr(family, "xk"):
        return np.concatenate([distribution.support(), family.xk, family.pk])
    counts: Any = np.append(np.arange(_FIRST_RADIUS), np.geomspace(_FIRST_RADIUS, MAX_COUNT, 200).astype(np.int64))
    return np.append(distribution.support(), tolerant(distribution.logpmf)(law.low + counts))


def count_law_of(count: Any) -> CountLaw:
    """The law of an integer or of a discrete distribution that `check_distribution` has passed."""
    return CountLaw.fixed(count) if isinstance(count, int) else scipy_laws.cached(count, _tabulate, _fingerprint)
