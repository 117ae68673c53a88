"""SISR by truncation and tilting: Chan, Deng and Lai, Sections 3.1, 3.2 and 4.2."""

import math
from dataclasses import dataclass

import numpy as np

from gpurare.errors import InputError
from gpurare.laws.counts import Counts, CountTable
from gpurare.laws.law import Law
from gpurare.limits import number_between
from gpurare.methods.chernoff import chernoff_tilt, increasing_root, log_mgf
from gpurare.methods.line import Line
from gpurare.methods.particles import ParticleMethod
from gpurare.methods.sisr_kernels import JumpsKernel, SisrKernel, WalkJumpKernel
from gpurare.plan import Part, Plan
from gpurare.problems import Goal, WalkGoal
from gpurare.problems.kinds import FIXED_SUM, HORIZON
from gpurare.problems.sums import typical_moments

_STEP_COST = 14
_LEAST_CUT = 2.0  # in standard deviations: the mixture's second part starts at 1


@dataclass(frozen=True)
class Sisr(ParticleMethod):
    """Resamples paths whose increments stay below a cut, and adds importance sampling of the rest.

    The options refer to increments with mean 0 and variance 1, and b to the threshold on that scale.

    subgroup_size: particles that resample among themselves, from 2 to 1024.
    cv_threshold: resample when the weights' CV passes this; 0 resamples at every step.
    parts: 2 (Section 3.1) or 4 (Section 4.2, for sums). By default 2 for regularly varying tails.
    cut: the cut as a fraction of b. By default 0.4 with two parts and 0.5 with four.
    mixture: the paper's r, the weight of the law itself in the proposal (3.4). By default the paper's
        0.9, rising for long paths so that each takes about five steps from the other part.
    theta: the tilt. By default -log P(X > b) / b, or Chernoff's tilt if that is smaller.
    """

    name = "sisr"
    _reach = (FIXED_SUM, HORIZON)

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

    def _plan(self, goal: Goal) -> Plan:
        n = (goal.problem.horizon or 0) if isinstance(goal, WalkGoal) else goal.counts.first
        mean, deviation = typical_moments(goal.law, n)
        law, b, a = goal.law.affine(1 / deviation, -mean / deviation), goal.threshold / deviation, -mean / deviation
        parts = self._maximum(law, n, Line(b + a, a)) if isinstance(goal, WalkGoal) else self._sum(law, n, b + n * a)
        return Plan(self.name, tuple(parts), fewest=128 * self.subgroup_size)

    def _tilt(self, law: Law, cut: float, level: float, steps: int, drift: float = 0.0) -> float:
        """The paper's tilt, held back where it would carry the truncated walk past `level` plus its drift."""
        if self.theta is not None:
            return self.theta
        x, log_weights = law.quadrature
        x, log_weights = x[x <= cut] - drift, log_weights[x <= cut]
        enough = chernoff_tilt(x, log_weights, min(level / steps, x[-1] - 1e-9), 1 / cut)
        if drift > 0:  # crossing early is best done at the root of the moment generating function
            enough = max(enough, increasing_root(lambda t: log_mgf(x, log_weights, t), 1 / cut, steps=14))
        level = max(level, _LEAST_CUT)
        return min(-law.log_tail(level) / level, enough)

    def _mixture(self, steps: int) -> float:
        return self.mixture or max(0.9, 1 - 5 / steps)

    def _particles(self, kernel: SisrKernel, share: float = 1.0) -> Part:
        return Part(kernel, _STEP_COST * kernel.size * kernel.steps, share / kernel.size, paths=kernel.size)

    def _sum(self, law: Law, n: int, b: float) -> list[Part]:
        four = self.parts == 4 or (self.parts is None and math.isinf(law.tail_index))
        cut = max((self.cut or (0.5 if four else 0.4)) * b, _LEAST_CUT)
        top = max(b, cut) if four else cut
        options = (law.sampler, self._tilt(law, cut, b, n), self._mixture(n), Line(cut), Line(b))
        parts = [self._particles(SisrKernel(self.subgroup_size, n - 1, self.cv_threshold, *options, False, top=top))]
        at_cut, at_top = law.table.tail([cut, top])
        for forced, weight, low, high, at_low, at_high in (
            (1, n * at_top, top, math.inf, at_top, 0.0),
            (2, n * (n - 1) / 2 * (at_cut - at_top) ** 2, cut, top, at_cut, at_top),
        ):
            if weight > 1e-305:
                kernel = JumpsKernel(
                    law.sampler, CountTable.fixed(n, math.log(weight)), forced, low, high, at_low, at_high, b
                )
                parts.append(Part(kernel, n + 16, share=10, ceiling=weight, paths=0))
        return parts

    def _maximum(self, law: Law, n: int, boundary: Line) -> list[Part]:
        fraction, slope = self.cut or 0.4, max(boundary.slope, 0.0)
        lowest = max(min(boundary.start, boundary.at(n - 1)), _LEAST_CUT / fraction)
        level, cut = Line(lowest, slope), Line(fraction * lowest, fraction * slope)
        # Class i holds the crossings made while the boundary is 2^i to 2^(i + 1) times its first height.
        doublings = 2.0 ** np.arange(1, math.log2(level.at(n - 1) / lowest))
        starts = np.unique([0, *np.ceil((doublings - 1) * lowest / (slope or 1)), n]).astype(int).tolist()
        shares = np.arange(1.0, len(starts)) ** -2  # (4.23)
        parts = []
        for first, end, share in zip(starts, starts[1:], shares / shares.sum(), strict=False):
            theta = self._tilt(
                law, cut.at(end - 1), min(level.at(first), boundary.at(end - 1)), end, 0.0 if first else slope
            )
            options = (law.sampler, theta, self._mixture(end), cut, boundary)
            parts.append(
                self._particles(SisrKernel(self.subgroup_size, end, self.cv_threshold, *options, True, first), share)
            )
        steps = Counts.trimmed(0, law.table.log_tail(cut.at(np.arange(n))), -700.0)
        if not steps.is_empty:
            kernel = WalkJumpKernel(law.sampler, steps.table(), cut, boundary, n)
            parts.append(Part(kernel, 3 * n + 16, share=10, ceiling=steps.total, paths=0))
        return parts
