"""A count's generating function G, as log G(e^l) for real or complex l.

A sum's transform is G(phi), and with millions of terms phi is within 1e-7 of 1 while G(phi) is past what a
double holds. Logarithms on both sides keep the digits of each.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special, stats

from gpurare.core import clock
from gpurare.core.arrays import log1p
from gpurare.core.cached import cached_property
from gpurare.core.limits import LARGEST_LOG, TINY
from gpurare.laws.counts import Counts

_DIRECT = 64  # a table this short is summed term by term
_VALUES_AT_ONCE = 2**20
_SMALL_CHANGE = 1e-4  # in n l: below it the midpoint rule is better than a difference
_TABLE_ERROR = 1e-9  # of SciPy's probabilities


class Generating(ABC):
    error = 0.0  # relative, of G as a whole
    error_per_term = 0.0  # relative, of the chance of each further term
    size = 1  # the cost of one value

    @abstractmethod
    def log_value(self, logs: Any) -> Any:
        """log G(e^l). Infinite at real l where the series diverges."""

    @abstractmethod
    def log_gain(self, logs: Any, change: Any) -> Any:
        """log G(e^(l + change)) - log G(e^l), with relative accuracy however small the change."""

    @property
    @abstractmethod
    def others(self) -> "Generating":
        """Of the other terms, given one: G'(z) / G'(1)."""

    @property
    @abstractmethod
    def mean(self) -> float: ...

    @property
    @abstractmethod
    def log_first_two(self) -> tuple[float, float]:
        """log P(N = 0) and log P(N = 1)."""

    def thinned(self, chance: float) -> "Generating | None":
        """For the terms that are kept with this chance: its closed form, if there is one."""
        return None

    def log_pmf(self, n: Any) -> Any:
        """Of what `thinned` returns."""
        raise NotImplementedError

    def log_slope(self, logs: Any) -> Any:
        """log(G'(z) / G(z)) at z = e^l."""
        return math.log(self.mean) + self.others.log_value(logs) - self.log_value(logs)


def _exp_minus_1(logs: Any) -> Any:
    return np.expm1(np.where(logs.real > LARGEST_LOG, LARGEST_LOG, logs))


@dataclass(frozen=True)
class Poisson(Generating):
    rate: float

    def log_value(self, logs: Any) -> Any:
        return self.rate * _exp_minus_1(logs)

    def log_gain(self, logs: Any, change: Any) -> Any:
        return self.rate * np.exp(logs) * _exp_minus_1(change)

    def thinned(self, chance: float) -> Generating:
        return Poisson(self.rate * chance)

    def log_pmf(self, n: Any) -> Any:
        return stats.poisson.logpmf(n, self.rate)

    @property
    def others(self) -> "Poisson":
        return self

    @property
    def mean(self) -> float:
        return self.rate

    @property
    def log_first_two(self) -> tuple[float, float]:
        return -self.rate, math.log(self.rate) - self.rate


@dataclass(frozen=True)
class Binomial(Generating):
    """With p = 1, a fixed count."""

    n: int
    p: float = 1.0

    def _log_one(self, logs: Any) -> Any:
        """log(1 - p + p e^l)"""
        if self.p == 1:
            return logs
        is_large = logs.real > 1
        inverse = np.exp(-np.where(is_large, logs, 0.0))
        return np.where(is_large, logs + np.log(self.p + (1 - self.p) * inverse), log1p(self.p * _exp_minus_1(logs)))

    def log_value(self, logs: Any) -> Any:
        return self.n * self._log_one(logs)

    def log_gain(self, logs: Any, change: Any) -> Any:
        if self.p == 1:
            return self.n * change
        return self.n * log1p(self.p * np.exp(logs - self._log_one(logs)) * _exp_minus_1(change))

    def thinned(self, chance: float) -> Generating:
        return Binomial(self.n, self.p * chance)

    def log_pmf(self, n: Any) -> Any:
        return stats.binom.logpmf(n, self.n, self.p)

    @property
    def others(self) -> "Binomial":
        return Binomial(max(self.n - 1, 0), self.p)

    @property
    def mean(self) -> float:
        return self.n * self.p

    @property
    def log_first_two(self) -> tuple[float, float]:
        if self.p == 1:
            return (0.0 if self.n == 0 else -math.inf), (0.0 if self.n == 1 else -math.inf)
        log_miss = math.log1p(-self.p)
        return self.n * log_miss, math.log(self.mean) + (self.n - 1) * log_miss


@dataclass(frozen=True)
class NegativeBinomial(Generating):
    """(1 - odds (z - 1))^-n; with `from_one`, and n = 1, z times that."""

    n: float
    odds: float
    from_one: bool = False
    error_per_term: float = 0.0

    def log_value(self, logs: Any) -> Any:
        fall = self.odds * _exp_minus_1(logs)
        value = self.from_one * logs - self.n * log1p(-fall)
        return np.where(fall.real < 1, value, np.inf)

    def log_gain(self, logs: Any, change: Any) -> Any:
        ratio = self.odds * np.exp(logs) / (1 - self.odds * _exp_minus_1(logs))
        return self.from_one * change - self.n * log1p(-ratio * _exp_minus_1(change))

    def thinned(self, chance: float) -> Generating | None:
        return None if self.from_one else NegativeBinomial(self.n, self.odds * chance)

    def log_pmf(self, n: Any) -> Any:
        """SciPy's takes 1 / (1 + odds), which rounds small odds away."""
        ways = -special.betaln(self.n, n + 1.0) - np.log(self.n + n)
        return ways + n * math.log(self.odds) - (self.n + n) * math.log1p(self.odds)

    @property
    def others(self) -> "NegativeBinomial":
        return NegativeBinomial(self.n + 1, self.odds)

    @property
    def mean(self) -> float:
        return self.from_one + self.n * self.odds

    @property
    def log_first_two(self) -> tuple[float, float]:
        log_first = -self.n * math.log1p(self.odds)
        if self.from_one:
            return -math.inf, log_first
        return log_first, log_first + math.log(self.n * self.odds) - math.log1p(self.odds)


class Listed(Generating):
    """From a table, whose probabilities may add up to less than 1."""

    error = _TABLE_ERROR

    def __init__(self, counts: Counts):
        self.counts, self.size = counts, len(counts.log_pmf)
        # With n = start + k, the sum over k is a product of matrices. The last block ends with the table.
        width = 1 if self.size <= _DIRECT else math.isqrt(self.size)
        starts = np.minimum(np.arange(0, self.size, width), self.size - width)
        blocks = counts.log_pmf[starts[:, None] + np.arange(width)]  # (blocks, width)
        blocks[-1, : -self.size % width] = -np.inf
        peaks = blocks.max(axis=1)
        kept = peaks > -np.inf
        self._starts, self._peaks = counts.first + starts[kept], peaks[kept]
        self._blocks = np.exp(blocks[kept] - self._peaks[:, None])

    def _log_values(self, logs: Any) -> Any:
        clock.check()
        width = self._blocks.shape[1]
        shift = (width - 1) * np.maximum(logs.real, 0.0)
        powers = np.exp(np.arange(width)[:, None] * logs - shift)
        within = (self._blocks @ powers.view(float)).view(powers.dtype)  # (blocks, values)
        outer = self._peaks[:, None] + self._starts[:, None] * logs
        sizes = np.maximum(np.abs(within), TINY)
        outer += np.log(sizes)
        top = outer.real.max(axis=0)
        return shift + top + np.log((np.exp(outer - top) * (within / sizes)).sum(axis=0) + TINY)

    def log_value(self, logs: Any) -> Any:
        flat = np.ravel(logs)
        batches = np.array_split(flat, flat.size * len(self._blocks) // _VALUES_AT_ONCE + 1)
        return np.concatenate([self._log_values(batch) for batch in batches]).reshape(np.shape(logs))

    def log_gain(self, logs: Any, change: Any) -> Any:
        logs, change = np.broadcast_arrays(logs, change)
        before, is_small = self.log_value(logs), np.abs(change) * self.counts.last < _SMALL_CHANGE
        middle = logs + np.where(is_small, change, 0.0) / 2
        slope = self.mean * np.exp(middle + self.others.log_value(middle) - before)
        return np.where(is_small, log1p(slope * change), self.log_value(logs + change) - before)

    @cached_property
    def others(self) -> Generating:
        biased = self.counts.between(1).times(lambda n: n)
        return (
            Binomial(0) if biased.is_empty else Listed(Counts(biased.first - 1, biased.log_pmf - math.log(self.mean)))
        )

    @property
    def mean(self) -> float:
        return max(self.counts.mean, TINY)

    @property
    def log_first_two(self) -> tuple[float, float]:
        return self.counts.log_probability(0), self.counts.log_probability(1)


def closed_form(family: str, parameters: dict[str, float]) -> Generating | None:
    """For one of SciPy's families, by its parameters' names."""
    loc, p = parameters.get("loc", 0), parameters.get("p", math.nan)
    if family == "geom" and loc in (0, -1) and p < 1:
        return NegativeBinomial(1, (1 - p) / p, from_one=loc == 0)
    if loc:
        return None
    if family == "poisson" and parameters["mu"] > 0:
        return Poisson(parameters["mu"])
    if family in ("binom", "bernoulli") and p > 0 and parameters.get("n", 1) > 0:
        return Binomial(int(parameters.get("n", 1)), p)
    return NegativeBinomial(parameters["n"], (1 - p) / p) if family == "nbinom" and p < 1 else None
