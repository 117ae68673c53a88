"""State-dependent mixtures: Dupuis, Leder and Wang, Sections 2.1, 3.2, 4 and 5."""

import math
from dataclasses import dataclass

import numpy as np

from gpurare.core.arrays import Bools, Floats
from gpurare.core.limits import LARGEST_LOG, MAX_COUNT, TINY, number_between, whole_number
from gpurare.core.plan import Kernel, Plan, Schedule, Stratum
from gpurare.core.stream import Purpose, Stream
from gpurare.errors import InputError
from gpurare.laws.counts import CountTable
from gpurare.laws.device.law_table import uniform
from gpurare.laws.device.sampler import Sampler
from gpurare.methods.base import Simulator
from gpurare.methods.shared.oracle import run_walks
from gpurare.problems.base import Kind
from gpurare.problems.sums import SumEstimand

_TOLERANCES = np.geomspace(0.01, 2, 24)  # from the paper's up
_NEAR_MISS_WEIGHT = 20.0  # how much more a second moment counts when its large weights are too rare to be seen
_STEP_COST = 14  # in draws
_FEWEST = 2**18  # replicates: its weights are skewed


@dataclass(frozen=True, eq=False)
class DynamicKernel(Kernel):
    name = "dynamic"
    schedule = Schedule.WALKS

    law: Sampler
    count: CountTable
    threshold: float
    farthest_cut: float  # past it the tail underflows
    switch_count: float  # K
    a_short: float  # a0
    a_long: float  # a1
    odds_short: float  # a^(-alpha / 2)
    odds_long: float

    def _step(self, walk: Floats, stream: Stream, step: int) -> Bools:
        gap, log_weight, remaining, a, odds = walk
        is_last = remaining == 0
        cut = np.where(is_last, gap, a * gap)
        log_tail = self.law.table.log_tail(cut)
        mixes = ~is_last & (gap > 0) & (cut < self.farthest_cut)
        q = np.where(mixes, odds / (remaining * odds + 1), 0.0)  # the optimal weight of a jump
        place, pick = stream.words(Purpose.INCREMENTS, step)
        jumps, x = uniform(pick) < q, self.law.draw(place)
        x[jumps] = self.law.table.upper_quantile(log_tail[jumps] + np.log(uniform(place[jumps])))
        density_ratio = 1 - q + np.where(mixes & (jumps | (x > cut)), q * np.exp(-log_tail), 0.0)
        log_weight += np.where(is_last, log_tail, -np.log(density_ratio))
        gap -= x
        remaining -= 1
        return is_last

    def replicates(self, stream: Stream) -> Floats:
        n, log_weight = self.count.draw(stream)
        is_short = n <= self.switch_count
        a, odds = np.where(is_short, self.a_short, self.a_long), np.where(is_short, self.odds_short, self.odds_long)
        return np.exp(run_walks(stream, [self.threshold, log_weight, n - 1, a, odds], self._step)[1])


def _best_tolerance(estimand: SumEstimand, alpha: float) -> float:
    """Weighs the tolerance against the second moment from jumps that fall just short of a0 times the gap."""
    short = 1 - (1 + _TOLERANCES / 2) ** (-1 / alpha)
    logs = 2 * estimand.law.table.log_tail(short * estimand.threshold) - max(
        estimand.law.log_tail(estimand.threshold), -LARGEST_LOG
    )
    return float(
        _TOLERANCES[np.argmin(_TOLERANCES + _NEAR_MISS_WEIGHT * estimand.typical_count * alpha * short * np.exp(logs))]
    )


@dataclass(frozen=True)
class Dynamic(Simulator):
    """At each step, with some probability, draws the increment above a times the gap that is left.

    For sums with regularly varying tails.

    Parameters
    ----------
    tolerance : float, optional
        How far above the least possible the second moment may lie as the threshold grows. The default is the
        paper's 0.01, or more at a threshold so low that this would leave rare large weights.
    tail_index : float, optional
        The alpha of a tail x^-alpha. By default the law's own.
    a0, a1 : float, optional
        The a for counts up to `switch_count`, and above it.
    switch_count : int, optional
        The paper's K. By default its Section 5 sets this, `a0` and `a1` from the tolerance.

    Notes
    -----
    With r further steps to come and c = a^(-alpha / 2), a step is such a jump with the probability c / (r c + 1). The
    last is integrated out. A replicate is the likelihood ratio times the tail at the gap that is left.

    References
    ----------
    P. Dupuis, K. Leder and H. Wang, Importance sampling for sums of random variables with regularly varying tails, ACM
    Transactions on Modeling and Computer Simulation 17(3), 2007. Sections 2.1, 3.2, 4 and 5.

    Examples
    --------
    >>> import gpurare as gr
    >>> from scipy import stats
    >>> model, method = gr.Sum(stats.lomax(2), stats.geom(0.1)), gr.methods.Dynamic(tolerance=0.1)
    >>> print(f"{gr.tail_probability(model, 1e4, method=method, rtol=0.003, rng=1):.1e}")
    1.0e-07
    """

    name = "dynamic"
    kinds = (Kind.FIXED_SUM, Kind.RANDOM_SUM)

    tolerance: float | None = None
    tail_index: float | None = None
    a0: float | None = None
    a1: float | None = None
    switch_count: int | None = None

    def __post_init__(self) -> None:
        for option, high in (("tolerance", math.inf), ("tail_index", math.inf), ("a0", 1), ("a1", 1)):
            if getattr(self, option) is not None:
                self._set(option, number_between(getattr(self, option), option, 0, high))
        if self.switch_count is not None:
            self._set("switch_count", whole_number(self.switch_count, "switch_count", 0, MAX_COUNT))

    def _switch_count(self, estimand: SumEstimand, stop: float, allowed: float) -> float:
        """Section 5's K for a geometric count; for any count, at least enough to leave `allowed` beyond."""
        delta = -2 / math.log1p(-stop)
        paper = math.floor(max(-delta * math.log(allowed / (1 + stop)), 2 * delta**2) + 1)
        counts = estimand.size_biased.times(lambda n: n)
        beyond = np.cumsum(np.exp(counts.log_pmf[::-1]))[::-1] / estimand.counts.mean
        return max(paper, counts.first + int(np.sum(beyond > allowed)))

    def plan(self, estimand: SumEstimand) -> Plan:
        alpha = self.tail_index or estimand.law.tail_index
        if math.isinf(alpha):
            raise InputError(
                f"method 'dynamic' needs a regularly varying tail, and that of {estimand.law.name} is lighter: "
                "use 'banded', or give Dynamic(tail_index=...)"
            )
        counts = estimand.counts.between(1)
        stop = min(counts.total / estimand.counts.mean, 1 - 1e-9)  # rho, for a geometric count
        tolerance = self.tolerance or _best_tolerance(estimand, alpha)
        a0 = self.a0 or (1 + tolerance / 2) ** (-1 / alpha)
        a1 = self.a1 or (1 - (1 - stop) ** (1 / alpha)) / 2
        switch = self.switch_count
        if switch is None:
            switch = int(min(self._switch_count(estimand, stop, max(tolerance * a1**alpha / 2, TINY)), MAX_COUNT))
        odds = (math.exp(min(-alpha / 2 * math.log(a), 300)) for a in (a0, a1))
        cuts = estimand.threshold, float(estimand.law.table.upper_quantile(-LARGEST_LOG))
        kernel = DynamicKernel(estimand.law.sampler, counts.table(np.log(counts.sizes)), *cuts, switch, a0, a1, *odds)
        return Plan(
            self.name,
            (Stratum(kernel, _STEP_COST * estimand.typical_count, ceiling=1.0),),
            estimand.known,
            fewest=_FEWEST,
        )
