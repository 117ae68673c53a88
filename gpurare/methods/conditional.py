"""Conditional Monte Carlo: Asmussen and Kroese (1.3), with Section 4 for a random count."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from gpurare.core.arrays import Floats
from gpurare.core.limits import LARGEST_LOG, did_you_mean, whole_number
from gpurare.core.plan import Kernel, Plan, Schedule, Stratum
from gpurare.core.stream import Stream
from gpurare.errors import InputError
from gpurare.laws.counts import Counts, CountTable
from gpurare.laws.device.sampler import Sampler
from gpurare.laws.device.singles import SingleSampler, single_sampler
from gpurare.methods.base import Findings, Simulator
from gpurare.methods.shared.oracle import sum_and_least_tail
from gpurare.methods.shared.payoff import Payoff
from gpurare.problems import Estimand
from gpurare.problems.base import Kind
from gpurare.problems.sums import SumEstimand

_END_COST = 8  # of a replicate's count and its look-up in the tail, in draws
_RARE = 0.05  # strata that are more common than this show in any sample
_REGRESSION_WORK, _REGRESSION_SIZES = 2**19, (16, 2**14)  # draws, and the least and most replicates
_SPARE_REPLICATES = 2**63  # no run gets this far along the stream
_MOST_OF_COUNT = 0.9  # one count to a stratum, if the strata then hold this much of its probability
_MOST_STRATA = 256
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

    def in_single(self) -> Kernel | None:
        law = single_sampler(self.law)
        return law and self._as(SingleConditionalKernel, law=law)

    def replicates(self, stream: Stream) -> Floats:
        n, log_weight = self.count.draw(stream)
        total, log_least_tail = sum_and_least_tail(self.law, stream, n - 1)
        control = self.control_slope * (self.control_mean - n)
        return self.payoff(self.law.table, total, log_least_tail, log_weight, stream) + control


@dataclass(frozen=True, eq=False)
class SingleConditionalKernel(ConditionalKernel):
    name = "conditional_single"

    law: SingleSampler  # type: ignore[assignment]


def _with_control(stratum: Stratum, mean_count: float) -> Stratum:
    """Regress on the count in a small pilot, whose stream no run uses."""
    kernel = stratum.kernel
    assert isinstance(kernel, ConditionalKernel)
    size = int(np.clip(_REGRESSION_WORK / stratum.cost, *_REGRESSION_SIZES))
    stream = Stream(0, np.uint64(_SPARE_REPLICATES) + np.arange(size, dtype=np.uint64))
    with np.errstate(all="ignore"):
        n, values = kernel.count.draw(stream)[0], kernel.replicates(stream)[kernel.outputs // 2]
    slope = float((n - n.mean()) @ values / (len(n) * n.var())) if n.var() else values.mean() / n[0]
    return replace(stratum, kernel=replace(kernel, control_slope=slope, control_mean=mean_count))


@dataclass(frozen=True)
class Conditional(Simulator):
    """Integrates the largest increment out. The fastest method for sums with one big jump.

    Parameters
    ----------
    count : {"size_biased", "plain", "control_variate", "stratified"}
        How a random count is drawn. The first is in proportion to n P(N = n), and the others are the paper's.
    strata : int
        The most strata of a stratified count, which are sampled proportionally.

    Notes
    -----
    A replicate is n P(X > max(M, b - S)), with M and S the maximum and the sum of n - 1 increments.

    References
    ----------
    S. Asmussen and D. P. Kroese, Improved algorithms for rare event simulation with heavy tails, Advances in Applied
    Probability 38(2), 545-558, 2006. Equation (1.3) and Section 4.

    Examples
    --------
    >>> import gpurare as gr
    >>> from scipy import stats
    >>> model, method = gr.Sum(stats.lomax(2), stats.geom(0.1)), gr.methods.Conditional(count="stratified")
    >>> print(f"{gr.tail_probability(model, 1e4, method=method, rtol=0.003, rng=1):.1e}")
    1.0e-07
    """

    name = "conditional"
    kinds = (Kind.FIXED_SUM, Kind.RANDOM_SUM)
    shares_draws = gives_stop_loss = True

    count: str = "size_biased"
    strata: int = 17

    def __post_init__(self) -> None:
        if self.count not in COUNT_VARIANTS:
            hint = did_you_mean(str(self.count), COUNT_VARIANTS)
            raise InputError(f"count must be one of {', '.join(COUNT_VARIANTS)}, not {self.count!r:.60}{hint}")
        self._set("strata", whole_number(self.strata, "strata", 1, _MOST_STRATA))

    def _stratify(self, counts: Counts) -> list[Counts]:
        """One count to a stratum as in the paper, or equal probabilities if the count is spread wide."""
        cumulative = np.cumsum(np.exp(counts.log_pmf)) / counts.total
        last = np.arange(self.strata - 1)
        if len(cumulative) > self.strata and cumulative[self.strata - 1] < _MOST_OF_COUNT:
            last = np.unique(np.searchsorted(cumulative, (last + 1) / self.strata))
        edges = [counts.first, *(counts.first + last[last < len(cumulative) - 1] + 1).tolist(), counts.last + 1]
        strata = (counts.between(low, high - 1) for low, high in pairwise(edges))
        return [stratum for stratum in strata if not stratum.is_empty]

    def plan(self, estimand: SumEstimand) -> Plan:
        counts, payoff = estimand.counts.between(1), Payoff.of(estimand, estimand.law)
        strata = []
        for some in self._stratify(counts) if self.count == "stratified" else [counts]:
            weighted = some.times(lambda n: n)
            log_bias = 0.0 if self.count == "size_biased" else -np.log(weighted.sizes)
            kernel = ConditionalKernel(estimand.law.sampler, weighted.table(log_bias), payoff)
            strata.append(Stratum(kernel, weighted.mean_drawn(log_bias) + _END_COST, share=some.total / counts.total))
        if self.count == "control_variate" and counts.first < counts.last:
            strata = [_with_control(strata[0], counts.mean / counts.total)]
        return Plan(self.name, tuple(strata), estimand.known, fixed_shares=True)

    def may_beat_survey(self, estimand: Estimand, findings: Findings) -> bool:
        """Not without its second moment: a trial alone would miss a rare count that gives stratum of the value."""
        return estimand.problem.kind in self.kinds and findings.log_squares is not None

    def least_spread(self, estimand: SumEstimand, findings: Findings) -> Floats:
        """A stratum with the chance c and the share s of the value adds (s - c)^2 / c to the squared CV."""
        rare = (findings.chances < _RARE) & (findings.chances > 0)
        chances, shares = findings.chances[rare, None], findings.shares[rare]
        with np.errstate(over="ignore"):
            squared_cv = np.minimum(
                (np.maximum(shares - chances, 0.0) ** 2 / chances).sum(axis=0), math.exp(LARGEST_LOG)
            )
        if findings.log_squares is not None:
            logs = findings.log_squares - 2 * np.log(findings.value) + math.log(estimand.size_biased.total)
            # Halved and lowered, since a survey's noise swamps a small CV.
            squared_cv = np.maximum(squared_cv, np.exp(np.minimum(logs, LARGEST_LOG)) / 2 - 2)
        return findings.value * np.sqrt(squared_cv)
