"""Siegmund's algorithm for light tails, as in Blanchet and Glynn, end of Section 2."""

import math
from dataclasses import dataclass
from functools import lru_cache

from gpurare.core.limits import MIN_PROBABILITY, too_small
from gpurare.core.plan import Part, Plan
from gpurare.errors import InputError
from gpurare.laws.derived import tilted
from gpurare.laws.law import Law
from gpurare.methods.base import Simulator
from gpurare.methods.shared.chernoff import increasing_root, log_mgf
from gpurare.methods.shared.passage import PassageKernel
from gpurare.problems import Problem
from gpurare.problems.base import Kind
from gpurare.problems.walks import WalkGoal, WalkProblem

_STEP_COST, _END_COST = 3, 8  # in draws


@lru_cache(maxsize=16)
def _conjugate(law: Law) -> tuple[float, Law]:
    """The root theta > 0 of E exp(theta X) = 1, and the law tilted by it."""
    theta = increasing_root(lambda t: log_mgf(*law.quadrature, t), 1 / law.scale)
    return theta, tilted(law, theta)


@dataclass(frozen=True)
class Siegmund(Simulator):
    """Tilts the increments by the root of E exp(theta X) = 1, which makes the walk cross for certain."""

    name = "siegmund"
    reach = (Kind.FOR_EVER,)

    def form_of(self, problem: Problem) -> Problem:
        if isinstance(problem, WalkProblem) and problem.big_jumps is not None and problem.big_jumps.is_heavy:
            raise InputError(
                f"method 'siegmund' needs a light tail, and that of {problem.big_jumps.name} is heavy: "
                "use 'blanchet_glynn'"
            )
        return super().form_of(problem)

    def plan(self, goal: WalkGoal) -> Plan:
        theta, conjugate = _conjugate(goal.law)
        if math.exp(-theta * goal.threshold) < MIN_PROBABILITY:  # Lundberg's inequality
            raise too_small()
        # The root is only numerical, so the weights keep the moment generating function.
        kernel = PassageKernel(
            conjugate.sampler, theta, conjugate.log_total + theta * goal.law.centre, goal.threshold, math.inf
        )
        steps = 1 + (goal.threshold + conjugate.scale) / conjugate.mean
        part = Part(kernel, _STEP_COST * steps + _END_COST, ceiling=math.exp(-theta * goal.threshold))
        return Plan(self.name, (part,), table_error=steps * conjugate.bulk_error)
