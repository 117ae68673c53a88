"""The tail of a sum: what is known exactly, and what every method for it needs to know."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpurare.arrays import Floats, log_sum_exp
from gpurare.laws.counts import CountLaw, Counts
from gpurare.laws.derived import integrated_tail
from gpurare.laws.law import Law
from gpurare.problems.kinds import FIXED_SUM, RANDOM_SUM

_LOG_NEGLIGIBLE = -25.0  # of the answer: counts rarer than this are dropped, and charged to the error
_LOG_UNDERFLOW = -700.0
_STEEPEST = 1000.0  # the highest power of the distance to its end that a tail is taken to fall by


def typical_moments(law: Law, n: float) -> tuple[float, float]:
    """The mean and standard deviation of an increment, without what n draws seldom reach."""
    depth = math.log(0.1 / max(n, 1.0))
    centre = law.table.centre
    return law.clipped_moments(
        float(max(law.table.upper_quantile(depth) - centre, centre - law.table.lower_quantile(depth)))
    )


def _log_low_guess(law: Law, counts: Counts, threshold: float) -> float:
    """Roughly a lower bound on the log tail: k equal jumps among n terms, for the best k and n."""
    n, log_masses = counts.between(1).coarse(24)
    if not len(n):
        return _LOG_UNDERFLOW
    n, rest = n[:, None], min(law.table.centre, typical_moments(law, counts.mean)[0])
    k = np.round(n ** np.linspace(0, 1, 12))
    logs = log_masses[:, None] + k * law.table.log_tail((threshold - (n - k) * rest) / k)
    return max(float(logs.max()), _LOG_UNDERFLOW)


@dataclass(frozen=True)
class SumProblem:
    law: Law
    count: CountLaw

    @property
    def kind(self) -> str:
        return FIXED_SUM if self.count.is_fixed else RANDOM_SUM

    @property
    def support(self) -> tuple[float, float]:
        ends = [
            n * x if n and x else 0.0 for n in (self.count.low, self.count.high) for x in (self.law.low, self.law.high)
        ]
        return min(ends), max(ends)

    @property
    def has_mean(self) -> bool:
        return self.count.high == 0 or self.law.has_moment(1)

    def goal(self, thresholds: Floats, excess: bool = False) -> "SumGoal":
        log_guess = _log_low_guess(self.law, self.count.down_to(_LOG_NEGLIGIBLE), float(thresholds[-1]))
        return SumGoal(self, thresholds, excess, self.count.down_to(log_guess + _LOG_NEGLIGIBLE), log_guess)

    def exact(self, threshold: float) -> float | None:
        """P(S > threshold), where the ends of the support settle it."""
        low, high = self.support
        if threshold >= high:
            return 0.0
        if threshold < low or (threshold == low and (self.count.low > 0 or low < 0)):
            return 1.0
        if 0 <= threshold <= self.law.low:
            return self.count.down_to(_LOG_UNDERFLOW if self.count.high < 4096 else -60.0).between(1).total
        return None


@dataclass(frozen=True)
class SumGoal:
    """P(S > b), or with `excess` E max(S - b, 0), at a few ascending thresholds that lie close."""

    problem: SumProblem
    thresholds: Floats
    excess: bool
    counts: Counts
    log_low_guess: float

    @property
    def law(self) -> Law:
        return self.problem.law

    @property
    def threshold(self) -> float:
        """The one to tune for: the lowest, since a replicate's value there bounds those at the others."""
        return float(self.thresholds[0])

    @cached_property
    def size_biased(self) -> Counts:
        """The counts from 1, with weights n P(N = n)."""
        return self.counts.between(1).times(lambda n: n)

    @cached_property
    def typical_count(self) -> float:
        return self.size_biased.mean_drawn()

    @cached_property
    def moments(self) -> tuple[float, float]:
        return typical_moments(self.law, self.typical_count)

    @property
    def jump(self) -> float:
        """What one increment must reach when the others are typical."""
        return self.threshold - (self.typical_count - 1) * self.moments[0]

    @property
    def without_terms(self) -> Floats:
        """The contribution of N = 0."""
        payoff = np.maximum(-self.thresholds, 0.0) if self.excess else self.thresholds < 0
        return np.asarray(self.counts.probability(0) * payoff, dtype=float)

    @property
    def up_to_one_term(self) -> Floats:
        """The contribution of N <= 1."""
        if not self.counts.probability(1):
            return self.without_terms
        payoff = (
            [expected_excess(self.law, b) for b in self.thresholds]
            if self.excess
            else self.law.table.tail(self.thresholds)
        )
        return self.without_terms + self.counts.probability(1) * np.asarray(payoff)

    @property
    def is_exact(self) -> bool:
        return self.counts.last <= 1

    def table_error(self, value: float) -> float:
        """What the tables and the dropped counts may add to the error of `value`."""
        law, n = self.law, self.typical_count if not self.size_biased.is_empty else 1.0
        log_needed = max(math.log(max(value, 1e-305)), law.log_tail(self.thresholds[-1])) - math.log(n) - 5
        error = value * (min(n, 2) * law.tail_error(log_needed) + (n - 1) * law.bulk_error)
        unknown = self._past_the_table(value, n)
        if unknown > 1e-4 * value and not self.excess:
            raise law.too_shallow()
        if self.problem.count.is_fixed or self.excess:
            return error + unknown
        far, probabilities = self.problem.count.beyond_limit(self.counts)
        dropped = math.exp(self.log_low_guess + _LOG_NEGLIGIBLE)
        if len(far):
            reached = np.log(far) + law.table.log_tail(self.threshold - 2 * far * max(self.moments[0], 0.0))
            dropped += float(probabilities @ np.exp(np.minimum(reached, 0.0)))
        return error + unknown + dropped

    def _past_the_table(self, value: float, n: float) -> float:
        law, highest = self.law, float(self.thresholds[-1])
        if law.log_depth < -690:
            return 0.0
        if math.isfinite(law.high):
            # A share of the answer has a term that close to the end, and is misplaced by at most that distance.
            typical = min(highest / max(self.counts.last if law.high > 0 else self.counts.first, 1), law.reach)
            share = min(n * math.exp(law.log_depth - law.log_tail(typical)), 1.0)
            gap = law.high - law.reach
            return value * share * (min(_STEEPEST * gap / (law.high - typical), 1.0) if gap else 0.0)
        needed = highest + max(self.jump - self.threshold, 0.0)
        return self.counts.mean * math.exp(law.log_depth) if needed > law.reach else 0.0

    def one_big_jump(self) -> Floats:
        """The subexponential approximation E[N] P(X > b)."""
        return np.exp(log_sum_exp(self.size_biased.log_pmf) + self.law.table.log_tail(self.thresholds))


def expected_excess(law: Law, x: float) -> float:
    """E max(X - x, 0)."""
    if x >= law.high:
        return 0.0
    integrated = integrated_tail(law, min(x, law.table.centre))
    return math.exp(integrated.log_total + integrated.log_tail(x))
