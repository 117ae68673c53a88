"""`auto`: the method with the least variance times cost."""

import numpy as np

from gpurare.arrays import Floats
from gpurare.estimation.run import Run
from gpurare.estimation.session import Session
from gpurare.estimation.survey import Survey
from gpurare.methods import _BY_NAME, Banded, Conditional, Crude
from gpurare.methods.base import Method, fitting_method
from gpurare.plan import Plan
from gpurare.problems import Problem, SumGoal

_SMALL_RUN = 2**22  # draws: no other method could save the time it takes to try it
_MARGIN = 1.5  # `banded` has the steadier error bar, so another must beat it clearly


def default_method(problem: Problem) -> Method:
    """The method that theory picks. Where that is `banded`, a survey may find a cheaper one."""
    return _BY_NAME[fitting_method(problem)]()


def _work(plan: Plan, spread: Floats, allowed: Floats) -> float:
    return float(np.minimum(spread / np.maximum(allowed, 1e-305), 1e100).max() ** 2 * plan.parts[0].cost)


def cheapest(survey: Survey, allowed: Floats, session: Session) -> tuple[Method, Plan]:
    goal, banded_work = survey.goal, survey.work_for(allowed)
    best: tuple[float, Method, Plan] = (banded_work / _MARGIN, Banded(), survey.plan)
    if banded_work < _SMALL_RUN or session.expired:
        return best[1:]
    if not goal.excess and survey.value.min() > 0.02:
        plan = Crude()._plan(goal)
        if (work := _work(plan, survey.least_spread(Crude()), allowed)) < best[0]:
            best = (work, Crude(), plan)
    if isinstance(goal, SumGoal):
        plan, least = Conditional()._plan(goal), survey.least_spread(Conditional())
        if _work(plan, least, allowed) < best[0]:
            pilot = Run(plan, session)
            pilot.extend_to([int(np.clip(2**19 / plan.parts[0].cost, 64, 8192))])
            seen = pilot.summary.spreads[0]
            spread = np.maximum(seen, least)
            # Variance that the pilot did not see is harmless only if the run will be too short to care.
            sound = (seen >= least) | (spread <= 0.1 * survey.value)
            noise = np.hypot(pilot.summary.error, survey.error)
            agrees = np.abs(pilot.summary.value - survey.value) < np.minimum(4 * noise, survey.value / 3)
            if (sound & agrees).all() and (work := _work(plan, spread, allowed)) < best[0]:
                best = (work, Conditional(), plan)
    return best[1:]
