"""The far tail of an all-time maximum with heavy gains B and any costs A, where a walk would take too many steps.

With exponential costs of the same mean a, the maximum is a geometric sum M'. In Laplace transforms,

    psi(s) = psi'(s) (1 - (a - r) s - c s psi'(s) + O(s^2)),   c = (E A^2 - 2 a^2) / (2 |drift|),

where r is the mean residual of an idle period. So P(M > b) is P(M' > b) + (a - r) f(b) + c f2(b), with f the density
of M' and f2 that of two copies of it added up. docs/transform.md derives this and its error.
"""

import math
from collections.abc import Callable

import numpy as np

from gpurare.core.arrays import Floats
from gpurare.core.cached import cached_property
from gpurare.core.limits import TINY
from gpurare.laws.count_law import CountLaw
from gpurare.laws.derived import integrated_tail
from gpurare.laws.law import Law
from gpurare.methods.base import NO_SOLUTION, Request, Solution, Solving
from gpurare.problems.base import What
from gpurare.problems.sums import SumProblem
from gpurare.problems.walks import WalkProblem

_FAR_STEPS = 1e3  # of the drift: nearer than this, a simulation is about as quick, and needs no expansion
_COST_MOMENT = 2.1  # with less, a cost's second moment lies partly past its table
_TIGHTER = 100  # than the tolerance: the densities are differences of the tails
_SPANS = (1 / 64, 1 / 4)  # the least and most of the threshold, over which a density is measured
_SHIFTS_IN_SPAN = 4  # so that a kink within reach of the shift shows as a gap between the slopes on the two sides
_SAFETY = 2.0  # on the size of the terms in s^2
_IDLE_DEPTHS = np.geomspace(0.01, 40, 32)  # minus the log tails of a cost, at which an idle period may start


class FarWalk(Solving):
    """Expands the maximum's tail about that with exponential costs. With no `cost`, each is a constant."""

    def __init__(self, gain: Law, cost: Law | None, drift: float, prepare: Callable[[SumProblem], Solving]):
        self.gain, self.cost, self.fall, self._prepare = gain, cost, -drift, prepare
        self.mean_cost = gain.mean - drift

    @classmethod
    def of(cls, problem: WalkProblem, prepare: Callable[[SumProblem], Solving]) -> "FarWalk | None":
        gain, cost = problem.big_jumps, problem.cost
        if gain is None or problem.as_sum is not None or not -math.inf < problem.drift < 0:
            return None
        if cost is not None and (cost.is_shallow or not cost.has_moment(_COST_MOMENT)):
            return None
        if not (gain.is_heavy and math.isfinite(gain.low)):
            return None
        return cls(gain.affine(1.0, -gain.low) if gain.low < 0 else gain, cost, problem.drift, prepare)

    @cached_property
    def _costs(self) -> tuple[Floats, Floats]:
        """A rule's points and weights for a cost, in units of the mean cost."""
        if self.cost is None:
            return np.ones(1), np.ones(1)
        points, log_weights = self.cost.quadrature
        return np.maximum(points / self.mean_cost, 0.0), np.exp(log_weights)

    @cached_property
    def _second_moment(self) -> float:
        """E A^2 / (2 |drift|)."""
        points, weights = self._costs
        return float(weights * points @ points) * self.mean_cost * (self.mean_cost / (2 * self.fall))

    @cached_property
    def _idle(self) -> float:
        """A bound on r. An idle period is what is left of a cost from some start t on.

        The starts up to any t0 give at most their largest r, and later ones add E max(A - t0, 0)^2 / (2 |drift|).
        """
        if self.cost is None:
            return self.mean_cost / 2
        points, weights = self._costs
        starts = np.append(0.0, self.cost.table.upper_quantile(-_IDLE_DEPTHS) / self.mean_cost)
        left = np.maximum(points - starts[:, None], 0.0)
        means, squares = left @ weights, (left * weights * left).sum(axis=1)
        largest = np.maximum.accumulate(squares / np.maximum(means, TINY))
        return self.mean_cost / 2 * float((largest + squares * (self.mean_cost / self.fall)).min())

    @cached_property
    def _sums(self) -> list[Solving]:
        """The solvers of M', and of two copies of it added up."""
        error = self.gain.bulk_error + (self.cost.bulk_error if self.cost else 0.0)
        counts = (CountLaw.geometric(self.gain.mean / self.mean_cost, error, copies) for copies in (1, 2))
        return [self._prepare(SumProblem(integrated_tail(self.gain, 0.0), count)) for count in counts]

    def _third_moment(self, rate: float) -> float:
        """The size of the term in s^3 of 1 / E e^(s A), over |drift|, at s = `rate`, times that."""
        (points, weights), a = self._costs, self.mean_cost
        cubes = float(weights * points * points @ np.minimum(points * a * rate, 1.0))
        return (cubes / 3 + (float(weights * points @ points) + 1) * a * rate) * a * (a / self.fall)

    @staticmethod
    def _with_slope(solving: Solving, b: float, span: float, rtol: float, what: What) -> Floats | None:
        """The value at b and its error, then minus its derivative and the error of that."""
        found = solving.solve(Request.of(what, [b + span, b, b - span], rtol), quick=True)
        if not all(solution.value > solution.error for solution in found):
            return None
        (value, error, *_), relative = found[1], sum(solution.error / solution.value for solution in found)
        right, left = np.diff(np.log([solution.value for solution in found])) / span
        return np.array([value, error, value * (left + right) / 2, value * (abs(left - right) + relative / span)])

    def solve(self, request: Request, quick: bool = False) -> list[Solution]:
        pairs = zip(request.thresholds.tolist(), request.rtols.tolist(), strict=True)
        return [self._at(b, rtol, request.what) or NO_SOLUTION for b, rtol in pairs]

    def _at(self, b: float, rtol: float, what: What) -> Solution | None:
        """The expansion at b, if it meets the tolerance."""
        if b < _FAR_STEPS * self.fall:
            return None
        a = self.mean_cost
        near, pair = a - self._idle / 2, self._second_moment - a * (a / self.fall)
        unknown = self._idle + a  # a lattice, too, moves the tail by up to about one cost
        span = max(_SPANS[0] * b, _SHIFTS_IN_SPAN * (abs(near) + 2 * abs(pair)))
        if span > _SPANS[1] * b:
            return None
        one, two = (self._with_slope(solving, b, span, rtol / _TIGHTER, what) for solving in self._sums)
        if one is None or two is None or not min(one[2], two[2]) > 0:
            return None
        (value, error, slope, slope_error), (_, _, pair_slope, pair_error) = one.tolist(), two.tolist()
        rate = slope / value + 2 / b  # at which the densities fall
        shift = abs(near) + abs(pair) * (pair_slope / slope)
        next_terms = rate * shift * shift * slope + self._third_moment(rate) * pair_slope
        error += unknown * slope + abs(near) * slope_error + abs(pair) * pair_error + _SAFETY * next_terms
        value += near * slope + pair * pair_slope
        return Solution(value, error) if error <= rtol * value else None
