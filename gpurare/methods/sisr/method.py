"""SISR by truncation and tilting: Chan, Deng and Lai, Sections 3.1, 3.2 and 4.2."""

import math
from dataclasses import dataclass
from functools import singledispatchmethod

import numpy as np

from gpurare.core.limits import LARGEST_LOG, TINY, number_between
from gpurare.core.plan import Plan, Stratum
from gpurare.errors import InputError
from gpurare.laws.counts import Counts, CountTable
from gpurare.laws.device.alias import Choice
from gpurare.laws.device.cells import CHOICE_BITS, Cells
from gpurare.laws.law import Law
from gpurare.methods.shared.chernoff import chernoff_tilt, increasing_root, log_mgf
from gpurare.methods.shared.ramp import Ramp
from gpurare.methods.sisr.kernels import JumpsKernel, SisrKernel, WalkJumpKernel
from gpurare.methods.sisr.markov import markov_plan
from gpurare.methods.sisr.particles import FEWEST_SUBGROUPS, ParticleMethod, cells_up_to
from gpurare.problems import Estimand
from gpurare.problems.base import Kind
from gpurare.problems.chains import ChainEstimand
from gpurare.problems.sums import SumEstimand
from gpurare.problems.walks import WalkEstimand

_STEP_COST = 6  # in plain draws
_AT_EDGE = 0.5 - 1e-6  # of a cell, but inside it
_LEAST_CUT = 2.0  # in standard deviations: the mixture's second part starts at 1
_CUT_OF_TWO, _CUT_OF_FOUR, _MIXTURE = 0.4, 0.5, 0.9  # the paper's, in its Section 5
_OTHER_STEPS = 5  # that a long path takes from the mixture's second part
_BELOW_CUT = 1e-9  # keeps the mean that a tilt aims at within reach
_JUMP_SHARE = 10  # replicates with a forced jump for each particle, as they cost a tenth as much
_JUMP_STEP_COST, _JUMP_END_COST = 3, 16  # in draws


def _standardised(law: Law, n: int, threshold: float) -> tuple[Law, float, float]:
    """The law with mean 0 and variance 1, the threshold in that unit, and how far each step moves it."""
    mean, deviation = law.typical_moments(n)
    return law.affine(1 / deviation, -mean / deviation), threshold / deviation, -mean / deviation


@dataclass(frozen=True)
class Sisr(ParticleMethod):
    """Resamples paths whose increments stay below a cut, and adds importance sampling of the rest.

    For fixed sums, and maxima over a horizon. The options refer to increments with mean 0 and variance 1, and b to the
    threshold on that scale.

    Parameters
    ----------
    subgroup_size : int
        Particles that resample among themselves, from 2 to 1024.
    cv_threshold : float
        Resample when the weights' coefficient of variation passes this; 0 resamples at every step.
    parts : {2, 4}, optional
        That of Section 3.1 or, for sums, of Section 4.2. By default 2 for regularly varying tails.
    cut : float, optional
        As a fraction of b. By default 0.4 with two parts and 0.5 with four.
    mixture : float, optional
        The paper's r, the weight of the law itself in the proposal (3.4). By default the paper's 0.9, rising for
        long paths so that each takes about five steps from the other part.
    theta : float, optional
        The tilt. By default -log P(X > b) / b, or Chernoff's tilt if that is smaller.

    Notes
    -----
    A step x from the proposal q has the resampling weight exp(theta x) f(x) / q(x) below the cut, and 0 above it. A
    subgroup's estimate is the product of its mean weights, times its mean of exp(-theta S) on the event.

    References
    ----------
    H. P. Chan, S. Deng and T. L. Lai, Rare-event simulation of heavy-tailed random walks by sequential importance
    sampling and resampling, Advances in Applied Probability, 2012. Sections 3.1, 3.2, 4.2 and 5.2.

    Examples
    --------
    >>> import gpurare as gr
    >>> from scipy import stats
    >>> model, method = gr.Sum(stats.lomax(2), 10), gr.methods.Sisr(subgroup_size=200)
    >>> print(f"{gr.tail_probability(model, 1e4, method=method, rtol=0.003, rng=1):.1e}")
    1.0e-07
    """

    name = "sisr"
    kinds = (Kind.FIXED_SUM, Kind.HORIZON, Kind.CHAIN)

    parts: int | None = None
    cut: float | None = None
    mixture: float | None = None
    theta: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.parts not in (None, 2, 4):
            raise InputError(f"parts must be 2 or 4, not {self.parts!r:.60}")
        for option, high in (("cut", 1), ("mixture", 1), ("theta", math.inf)):
            if getattr(self, option) is not None:
                self._set(option, number_between(getattr(self, option), option, 0, high))

    @singledispatchmethod
    def plan(self, estimand: Estimand) -> Plan:
        raise NotImplementedError

    @plan.register
    def _plan_chain(self, estimand: ChainEstimand) -> Plan:
        return markov_plan(self.name, estimand, self.subgroup_size, self.cv_threshold)

    @plan.register
    def _plan_walk(self, estimand: WalkEstimand) -> Plan:
        n = estimand.problem.horizon or 0
        law, b, a = _standardised(estimand.law, n, estimand.threshold)
        return self._plan_of(self._maximum(law, n, Ramp(b + a, a)))

    @plan.register
    def _plan_sum(self, estimand: SumEstimand) -> Plan:
        n = estimand.counts.first
        law, b, a = _standardised(estimand.law, n, estimand.threshold)
        return self._plan_of(self._sum(law, n, b + n * a))

    def _plan_of(self, strata: list[Stratum]) -> Plan:
        return Plan(self.name, tuple(strata), fewest=FEWEST_SUBGROUPS * self.subgroup_size)

    def _tilt(self, law: Law, cut: float, level: float, steps: int, drift: float = 0.0) -> float:
        """The paper's tilt, held back where it would carry the truncated walk past `level` plus its drift."""
        if self.theta is not None:
            return self.theta
        x, log_weights = law.quadrature
        x, log_weights = x[x <= cut] - drift, log_weights[x <= cut]
        enough = chernoff_tilt(x, log_weights, min(level / steps, x[-1] - _BELOW_CUT), 1 / cut)
        if drift > 0:  # crossing early is best done at the root of the moment generating function
            enough = max(enough, increasing_root(lambda t: log_mgf(x, log_weights, t), 1 / cut))
        level = max(level, _LEAST_CUT)
        return min(-law.log_tail(level) / level, enough)

    def _proposal(self, cells: Cells, cut: float, steps: int) -> Choice:
        """The law mixed with a density of 1 / x^2 from 1 to the cut, as in (3.4), with a weight for each cell."""
        own_share, count = self.mixture or max(_MIXTURE, 1 - _OTHER_STEPS / steps), len(cells.masses)
        with np.errstate(all="ignore"):
            upper_edges = np.append(cells.at(np.arange(count - 1), np.full(count - 1, _AT_EDGE)), cut)
            other = -np.diff(1 / np.maximum.accumulate(upper_edges).clip(1, cut), prepend=1.0) / (1 - 1 / cut)
            return Choice.of(
                np.log(cells.masses), np.log(own_share * cells.masses + (1 - own_share) * other), CHOICE_BITS
            )

    def _particles(self, kernel: SisrKernel, share: float = 1.0) -> Stratum:
        return Stratum(kernel, _STEP_COST * kernel.size * kernel.steps, share / kernel.size, paths=kernel.size)

    def _sum(self, law: Law, n: int, b: float) -> list[Stratum]:
        four = self.parts == 4 or (self.parts is None and math.isinf(law.tail_index))
        cut = max((self.cut or (_CUT_OF_FOUR if four else _CUT_OF_TWO)) * b, _LEAST_CUT)
        top = max(b, cut) if four else cut
        cells = cells_up_to(law, cut)
        options = (cells, self._proposal(cells, cut, n), self._tilt(law, cut, b, n), Ramp(cut), Ramp(b))
        strata = [self._particles(SisrKernel(self.subgroup_size, n - 1, self._evenness, *options, False, top=top))]
        at_cut, at_top = law.table.tail([cut, top])
        for forced, weight, low, high, at_low, at_high in (
            (1, n * at_top, top, math.inf, at_top, 0.0),
            (2, n * (n - 1) / 2 * (at_cut - at_top) ** 2, cut, top, at_cut, at_top),
        ):
            if weight > TINY:
                kernel = JumpsKernel(
                    law.sampler, CountTable.fixed(n, math.log(weight)), forced, low, high, at_low, at_high, b
                )
                strata.append(Stratum(kernel, n + _JUMP_END_COST, share=_JUMP_SHARE, ceiling=weight, paths=0))
        return strata

    def _maximum(self, law: Law, n: int, boundary: Ramp) -> list[Stratum]:
        fraction, slope = self.cut or _CUT_OF_TWO, max(boundary.slope, 0.0)
        lowest = max(min(boundary.start, boundary.at(n - 1)), _LEAST_CUT / fraction)
        level, cut = Ramp(lowest, slope), Ramp(fraction * lowest, fraction * slope)
        # Class i holds the crossings made while the boundary is 2^i to 2^(i + 1) times its first height.
        doublings = 2.0 ** np.arange(1, math.log2(level.at(n - 1) / lowest))
        starts = np.unique([0, *np.ceil((doublings - 1) * lowest / (slope or 1)), n]).astype(int).tolist()
        shares = np.arange(1.0, len(starts)) ** -2  # (4.23)
        strata, cells = [], cells_up_to(law, cut.at(n - 1))
        for first, end, share in zip(starts, starts[1:], shares / shares.sum(), strict=False):
            theta = self._tilt(
                law, cut.at(end - 1), min(level.at(first), boundary.at(end - 1)), end, 0.0 if first else slope
            )
            options = (cells, self._proposal(cells, cut.at(end - 1), end), theta, cut, boundary)
            strata.append(
                self._particles(SisrKernel(self.subgroup_size, end, self._evenness, *options, True, first), share)
            )
        steps = Counts.trimmed(0, law.table.log_tail(cut.at(np.arange(n))), -LARGEST_LOG)
        if not steps.is_empty:
            kernel = WalkJumpKernel(law.sampler, steps.table(), cut, boundary, n)
            strata.append(
                Stratum(kernel, _JUMP_STEP_COST * n + _JUMP_END_COST, share=_JUMP_SHARE, ceiling=steps.total, paths=0)
            )
        return strata
