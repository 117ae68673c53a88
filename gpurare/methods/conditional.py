"""Conditional Monte Carlo: Asmussen and Kroese (1.3), with Section 4 for a random count."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from gpurare.arrays import Floats
from gpurare.errors import InputError
from gpurare.laws.counts import Counts, CountTable
from gpurare.laws.sampler import Sampler
from gpurare.limits import did_you_mean, whole_number
from gpurare.methods.base import Method
from gpurare.methods.oracle import sum_and_largest
from gpurare.methods.payoff import Payoff
from gpurare.plan import Kernel, Part, Plan, Schedule
from gpurare.problems import SumGoal
from gpurare.problems.kinds import FIXED_SUM, RANDOM_SUM
from gpurare.stream import Stream

COUNT_VARIANTS = ["size_biased", "plain", "control_variate", "stratified"]


@dataclass(frozen=True, eq=False)
class ConditionalKernel(Kernel):
    name = "conditional"
    schedule = Schedule.SUMS

    law: Sampler
    count: CountTable  # its weight includes the factor n
    payoff: Payoff
    control_slope: float = 0.0
    control_mean: float = 0.0

    @property
    def outputs(self) -> int:
        return self.payoff.outputs

    def replicates(self, stream: Stream) -> Floats:
        n, log_weight = self.count.draw(stream)
        total, largest = sum_and_largest(self.law, stream, n - 1)
        control = self.control_slope * (self.control_mean - n)
        return self.payoff(self.law.table, total, largest, log_weight, stream) + control


def _with_control(part: Part, mean_count: float) -> Part:
    """Regress on the count in a small pilot, whose stream no run uses."""
    kernel = part.kernel
    assert isinstance(kernel, ConditionalKernel)
    stream = Stream(0, np.uint64(2**63) + np.arange(int(np.clip(2**19 / part.cost, 16, 2**14)), dtype=np.uint64))
    with np.errstate(all="ignore"):
        n, values = kernel.count.draw(stream)[0], kernel.replicates(stream)[kernel.outputs // 2]
    slope = float((n - n.mean()) @ values / (len(n) * n.var())) if n.var() else values.mean() / n[0]
    return replace(part, kernel=replace(kernel, control_slope=slope, control_mean=mean_count))


@dataclass(frozen=True)
class Conditional(Method):
    """Averages n P(X > max(M, b - S)), with M and S the maximum and sum of n - 1 increments.

    `count` says how a random count is drawn: "size_biased" (in proportion to n P(N = n)),
    "plain", "control_variate", or "stratified" into at most `strata` strata, proportionally.
    """

    name = "conditional"
    _reach = (FIXED_SUM, RANDOM_SUM)
    _shares_draws = _gives_excess = True

    count: str = "size_biased"
    strata: int = 17

    def __post_init__(self) -> None:
        if self.count not in COUNT_VARIANTS:
            hint = did_you_mean(str(self.count), COUNT_VARIANTS)
            raise InputError(f"count must be one of {', '.join(COUNT_VARIANTS)}, not {self.count!r:.60}{hint}")
        self._set("strata", whole_number(self.strata, "strata", 1, 256))

    def _stratify(self, counts: Counts) -> list[Counts]:
        """One count to a stratum as in the paper, or equal probabilities if the count is spread wide."""
        cumulative = np.cumsum(np.exp(counts.log_pmf)) / counts.total
        last = np.arange(self.strata - 1)
        if len(cumulative) > self.strata and cumulative[self.strata - 1] < 0.9:
            last = np.unique(np.searchsorted(cumulative, (last + 1) / self.strata))
        edges = [counts.first, *(counts.first + last[last < len(cumulative) - 1] + 1).tolist(), counts.last + 1]
        strata = (counts.between(low, high - 1) for low, high in pairwise(edges))
        return [stratum for stratum in strata if not stratum.is_empty]

    def _plan(self, goal: SumGoal) -> Plan:
        counts, payoff = goal.counts.between(1), Payoff.of(goal)
        parts = []
        for stratum in self._stratify(counts) if self.count == "stratified" else [counts]:
            weighted = stratum.times(lambda n: n)
            log_bias = 0.0 if self.count == "size_biased" else -np.log(weighted.sizes)
            kernel = ConditionalKernel(goal.law.sampler, weighted.table(log_bias), payoff)
            parts.append(Part(kernel, weighted.mean_drawn(log_bias) + 8, share=stratum.total / counts.total))
        if self.count == "control_variate" and counts.first < counts.last:
            parts = [_with_control(parts[0], counts.mean / counts.total)]
        return Plan(self.name, tuple(parts), goal.known, fixed_shares=True)


def rare_band_variance(chance: Floats, band_means: Floats) -> float:
    """A lower bound on the squared CV, from the chance that a replicate lies in each band and the band's share."""
    rare = (chance < 0.05) & (chance > 0)
    with np.errstate(over="ignore"):
        return min(float((np.maximum(band_means - chance, 0.0)[rare] ** 2 / chance[rare]).sum()), math.exp(700))
