"""Importance sampling of the largest increment alone: Asmussen and Kroese (1.2)."""

from dataclasses import dataclass

import numpy as np

from gpurare.core.arrays import Floats
from gpurare.core.limits import number_between
from gpurare.core.plan import Kernel, Plan, Schedule, Stratum
from gpurare.core.stream import Purpose, Stream
from gpurare.laws.counts import CountTable
from gpurare.laws.device.law_table import uniform
from gpurare.laws.device.sampler import Sampler
from gpurare.methods.base import Simulator
from gpurare.methods.shared.oracle import sum_and_least_tail
from gpurare.problems.base import Kind
from gpurare.problems.sums import SumEstimand

_END_COST = 12  # of a replicate's count and its largest increment, in draws


@dataclass(frozen=True, eq=False)
class AsymmetricKernel(Kernel):
    name = "asymmetric"
    schedule = Schedule.SUMS

    law: Sampler
    count: CountTable  # its weight includes the factor n
    theta: float
    threshold: float

    def replicates(self, stream: Stream) -> Floats:
        n, log_weight = self.count.draw(stream)
        total, log_least_tail = sum_and_least_tail(self.law, stream, n - 1)
        log_tail = np.log(uniform(stream.words(Purpose.SPECIAL)[0])) / self.theta
        last = self.law.table.upper_quantile(log_tail)
        weight = np.exp(log_weight + (1 - self.theta) * log_tail) / self.theta
        return np.where((log_tail < log_least_tail) & (total + last > self.threshold), weight, 0.0)


@dataclass(frozen=True)
class Asymmetric(Simulator):
    """Draws one increment from a heavier law, and requires it to be the largest. For sums with one big jump.

    Parameters
    ----------
    theta : float, optional
        The last increment has the tail P(X > x)^theta. The default is -1 / log P(X > b). For the paper's Pareto and
        Weibull laws that is its cross-entropy choice, and it does not depend on the unit.

    Notes
    -----
    With V the tail probability at the last increment, a replicate is n V^(1 - theta) / theta if that increment is the
    largest and the sum passes b, and else 0.

    References
    ----------
    S. Asmussen and D. P. Kroese, Improved algorithms for rare event simulation with heavy tails, Advances in Applied
    Probability 38(2), 545-558, 2006. Equation (1.2).

    Examples
    --------
    >>> import gpurare as gr
    >>> from scipy import stats
    >>> model, method = gr.Sum(stats.lomax(2), 10), gr.methods.Asymmetric()
    >>> print(f"{gr.tail_probability(model, 1e4, method=method, rtol=0.003, rng=1):.1e}")
    1.0e-07
    """

    name = "asymmetric"
    kinds = (Kind.FIXED_SUM, Kind.RANDOM_SUM)

    theta: float | None = None

    def __post_init__(self) -> None:
        if self.theta is not None:
            self._set("theta", number_between(self.theta, "theta", 0, 1))

    def plan(self, estimand: SumEstimand) -> Plan:
        log_tail = max(estimand.law.log_tail(estimand.jump), estimand.log_low_guess)
        theta = self.theta or 1 / max(-log_tail, 1.0)
        kernel = AsymmetricKernel(estimand.law.sampler, estimand.size_biased.table(), theta, estimand.threshold)
        ceiling = estimand.counts.mean * np.exp((1 - theta) * log_tail) / theta
        return Plan(self.name, (Stratum(kernel, estimand.typical_count + _END_COST, ceiling=ceiling),), estimand.known)
