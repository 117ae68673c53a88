"""Answers that need no method: those that a law's tables hold, and those that the ends of the support settle."""

import math

import numpy as np

from gpurare.core.arrays import Floats
from gpurare.core.limits import MIN_PROBABILITY, too_small
from gpurare.errors import InputError
from gpurare.laws.law import Law
from gpurare.methods.base import Request, Solution, Solving, refused
from gpurare.problems.base import EXACT, Problem, What, rounded_up
from gpurare.problems.sums import nudged_for

_OBSTACLE = "the law's tables leave no more digits"


def settled(problem: Problem, request: Request) -> list[Solution | None]:
    """The solution at each threshold that the ends of the support settle, and None at the others."""
    thresholds, (low, high) = request.thresholds, problem.support
    if request.what is What.TAIL:
        return [
            None if math.isnan(p) else refused(too_small()) if 0 < p < MIN_PROBABILITY else Solution(p, 0.0)
            for p in problem.exact(thresholds).tolist()
        ]
    found: list[Solution | None] = [None] * len(request.rtols)
    if request.what is What.STOP_LOSS:
        for k, (x, nudged) in enumerate(zip(thresholds.tolist(), problem.nudged(thresholds).tolist(), strict=True)):
            if nudged >= high or not problem.has_mean:
                found[k] = Solution(0.0 if nudged >= high else math.inf, 0.0)
            elif x <= low and (mean := problem.mean) is not None:
                found[k] = Solution(mean.value - x, mean.error if mean.error > EXACT * (mean.value - x) else 0.0)
    return found


class Settled(Solving):
    """Leaves to another solver only the thresholds within the support."""

    def __init__(self, problem: Problem, other: Solving):
        self._problem, self._other = problem, other

    def solve(self, request: Request, quick: bool = False) -> list[Solution]:
        found = settled(self._problem, request)
        places = [k for k, solution in enumerate(found) if solution is None]
        others = iter(self._other.solve(request.only(places), quick) if places else ())
        return [solution or next(others) for solution in found]


class LookUp(Solving):
    """Reads one law's tail, stop-losses and quantiles from its tables."""

    def __init__(self, law: Law):
        self.law = law

    def _tails(self, thresholds: Floats) -> tuple[Floats, Floats]:
        law, nudged = self.law, nudged_for(self.law, thresholds, 1)
        values = law.table.tail(nudged)
        return values, np.minimum(values, 1 - values) * law.error_at(nudged)

    def solve(self, request: Request, quick: bool = False) -> list[Solution]:
        law, thresholds = self.law, request.thresholds
        if request.what is What.TAIL:
            values, errors = self._tails(thresholds)
        else:
            values = law.stop_losses(thresholds)
            errors = values * [law.stop_loss_error(x) for x in thresholds.tolist()]
        errors[errors <= EXACT * values] = 0.0
        obstacles = [None if is_met else _OBSTACLE for is_met in (errors <= request.allowed(values)).tolist()]
        found = list(map(Solution, values.tolist(), errors.tolist(), obstacles))
        if request.what is What.TAIL:
            for k in np.flatnonzero((values < MIN_PROBABILITY) | (thresholds > law.reach)).tolist():
                try:
                    law.refuse_if_too_shallow(thresholds[k], 0.0, 1)
                    found[k] = refused(too_small()) if values[k] < MIN_PROBABILITY else found[k]
                except InputError as refusal:
                    found[k] = refused(refusal)
        return found

    def quantile(self, p: float) -> Solution:
        """The least x with P(X > x) <= p."""
        law = self.law
        if len(law.values) and law.table.atoms.holds(atom := np.array(law.upper_quantile(rounded_up(p)))):
            return Solution(float(atom), 0.0)
        log_p, x = math.log(p), law.upper_quantile(p)
        if log_p < law.log_depth:
            if math.isinf(law.high):
                return refused(law.too_shallow())
            error = law.high - law.reach
        else:
            near, far = law.table.upper_quantile(np.minimum(log_p + law.tail_error(log_p) * np.array([1, -1]), 0.0))
            error = (far - near) / 2
        return Solution(x, float(error) if error > EXACT * max(abs(x), law.scale) else 0.0)
