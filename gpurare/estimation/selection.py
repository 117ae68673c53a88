"""`auto`: the simulator with the least variance times cost."""

import numpy as np

from gpurare.core.arrays import Floats
from gpurare.core.limits import HUGE_RATIO, TINY
from gpurare.core.plan import Plan
from gpurare.estimation.run import Run
from gpurare.estimation.survey import Survey
from gpurare.execution.session import Session
from gpurare.methods.base import Simulator
from gpurare.methods.registry import RIVALS

_SMALL_RUN = 2**22  # draws: no other method could save the time it takes to try it
_MARGIN = 1.5  # the surveyor has the steadier error bar, so a rival must beat it clearly
_TRIAL_WORK, _TRIAL_SIZES = 2**19, (64, 8192)  # as for a survey
_HARMLESS_SPREAD = 0.1  # of the value: with less, the run will be too short for unseen variance to matter
_AGREEMENT = 4.0  # standard errors between a trial and the survey
_WORST_DIFFERENCE = 1 / 3  # of the value, however noisy the two are


def _work(plan: Plan, spread: Floats, allowed: Floats) -> float:
    return float(np.minimum(spread / np.maximum(allowed, TINY), HUGE_RATIO).max() ** 2 * plan.strata[0].cost)


def _tried_spread(plan: Plan, least: Floats, survey: Survey, session: Session) -> Floats:
    """The standard deviation of one replicate in a short trial; infinite if the trial cannot be trusted."""
    trial = Run(plan, session)
    trial.extend_to([int(np.clip(_TRIAL_WORK / plan.strata[0].cost, *_TRIAL_SIZES))])
    seen = trial.summary.spreads[0]
    spread = np.maximum(seen, least)
    sees_its_variance = (seen >= least) | (spread <= _HARMLESS_SPREAD * survey.value)
    noise = np.hypot(trial.summary.error, survey.error)
    agrees = np.abs(trial.summary.value - survey.value) < np.minimum(
        _AGREEMENT * noise, _WORST_DIFFERENCE * survey.value
    )
    return np.where(sees_its_variance & agrees, spread, np.inf)


def cheapest(survey: Survey, allowed: Floats, session: Session) -> tuple[Simulator, Plan]:
    """The simulator that reaches standard errors of `allowed` with the least work, and its plan."""
    best: tuple[Simulator, Plan] = survey.surveyor, survey.plan
    if survey.work_for(allowed) < _SMALL_RUN or session.expired or survey.estimand.by_line:
        return best
    least_work, findings = survey.work_for(allowed) / _MARGIN, survey.findings
    for rival in RIVALS:
        if not rival.may_beat_survey(survey.estimand, findings):
            continue
        plan, spread = rival.plan(survey.estimand), rival.least_spread(survey.estimand, findings)
        if rival.needs_trial and _work(plan, spread, allowed) < least_work:
            spread = _tried_spread(plan, spread, survey, session)
        if (work := _work(plan, spread, allowed)) < least_work:
            least_work, best = work, (rival, plan)
    return best
