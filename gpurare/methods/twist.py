"""Tail-adjusted exponential twisting: Murthy and Juneja, Algorithm 1 with (13) to (15)."""

import math
from dataclasses import dataclass

import numpy as np

from gpurare.core.arrays import Floats, Ints
from gpurare.core.limits import number_between
from gpurare.core.plan import Kernel, Plan, Schedule, Stratum
from gpurare.core.stream import Stream
from gpurare.laws.counts import CountTable
from gpurare.laws.derived import tilted
from gpurare.laws.device.sampler import Sampler
from gpurare.laws.device.singles import SingleSampler, single_sampler
from gpurare.methods.base import Simulator
from gpurare.methods.shared.chernoff import chernoff_tilt, log_mgf
from gpurare.problems.base import Kind
from gpurare.problems.sums import SumEstimand

_END_COST = 4  # of a replicate, in draws
_CENTRED = 0.1  # of the gap to the threshold: the most by which the true mean may move the sum


@dataclass(frozen=True, eq=False)
class TwistKernel(Kernel):
    name = "twist"
    schedule = Schedule.SUMS
    counts_hits = True

    law: Sampler  # of the centred increment, twisted
    count: CountTable  # its weight is c^-n
    theta: float
    cap: float
    threshold: float
    single_cap: int = 0  # as the bits of a single-precision draw

    def in_single(self) -> Kernel | None:
        law = single_sampler(self.law)
        return law and self._as(SingleTwistKernel, law=law, single_cap=int(law.as_draw(self.cap).view(np.uint32)))

    def _sums(self, stream: Stream, n: Ints) -> tuple[Floats, Floats]:
        total, capped_total = np.zeros((2, len(stream)))
        for owner, words in stream.increments(n):
            x = self.law.draw(words)
            np.add.at(total, owner, x)
            np.add.at(capped_total, owner, np.minimum(x, self.cap))
        return total, capped_total

    def replicates(self, stream: Stream) -> Floats:
        n, log_weight = self.count.draw(stream)
        total, capped_total = self._sums(stream, n)
        return np.where(total > self.threshold, np.exp(log_weight - self.theta * capped_total), 0.0)  # (15)


@dataclass(frozen=True, eq=False)
class SingleTwistKernel(TwistKernel):
    name = "twist_single"

    law: SingleSampler  # type: ignore[assignment]

    def _sums(self, stream: Stream, n: Ints) -> tuple[Floats, Floats]:
        return self.law.totals(stream, n, self.cap)[:2]


@dataclass(frozen=True)
class Twist(Simulator):
    """Tilts every increment exponentially, up to the threshold. For fixed sums.

    Parameters
    ----------
    theta : float, optional
        The default is the paper's (8), log(1 / (n P(X > b))) / b. Outside the paper's regime (light tails, or a
        threshold in the bulk) that overshoots, and Chernoff's tilt takes over.

    Notes
    -----
    The centred increments have the density c exp(theta min(x, b)) f(x). A replicate is
    c^-n exp(-theta (min(X1, b) + ... + min(Xn, b))) if their sum passes b, and else 0.

    References
    ----------
    K. R. A. Murthy and S. Juneja, State-independent importance sampling for estimating large deviation probabilities in
    heavy-tailed random walks, Tata Institute of Fundamental Research. Algorithm 1, (13) to (15).

    Examples
    --------
    >>> import gpurare as gr
    >>> from scipy import stats
    >>> model, method = gr.Sum(stats.lomax(2), 10), gr.methods.Twist()
    >>> print(f"{gr.tail_probability(model, 1e4, method=method, rtol=0.003, rng=1):.1e}")
    1.0e-07
    """

    name = "twist"
    kinds = (Kind.FIXED_SUM,)

    theta: float | None = None

    def __post_init__(self) -> None:
        if self.theta is not None:
            self._set("theta", number_between(self.theta, "theta"))

    def plan(self, estimand: SumEstimand) -> Plan:
        n, mean = estimand.counts.first, estimand.moments[0]
        if abs(estimand.law.mean - mean) * n < _CENTRED * (estimand.threshold - n * mean):
            mean = estimand.law.mean  # the paper's centring, where rare jumps do not carry the mean
        law, b = estimand.law.affine(1.0, -mean), estimand.threshold - n * mean
        cap = min(max(b, law.scale), law.reach)
        theta = self.theta
        if theta is None:
            x, log_weights = law.quadrature
            x = np.minimum(x, cap)
            paper = max(-(math.log(n) + law.log_tail(cap)) / cap, 0.0)
            best = chernoff_tilt(x, log_weights, min(b / n, cap * (1 - 1e-12)), 1 / cap)
            loss = n * (log_mgf(x, log_weights, paper) - log_mgf(x, log_weights, best)) - (paper - best) * b
            theta = paper if loss < 1 else best
        twisted, log_mgf_ = law, 0.0
        if theta > 0:
            twisted = tilted(law, theta, cap)
            log_mgf_ = twisted.log_total + theta * law.centre
        kernel = TwistKernel(twisted.sampler, CountTable.fixed(n, n * log_mgf_), theta, cap, b)
        ceiling = math.exp(min(n * log_mgf_ - theta * b, 0.0))
        return Plan(self.name, (Stratum(kernel, n + _END_COST, ceiling=ceiling),), table_error=n * twisted.bulk_error)
