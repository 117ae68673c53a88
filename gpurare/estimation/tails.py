"""The tail of one problem at any thresholds: exact where it can be, and by shared draws where that pays."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from gpurare import clock
from gpurare.arrays import Floats
from gpurare.estimation import doubts
from gpurare.estimation.choice import default_method
from gpurare.estimation.job import Job, Result
from gpurare.estimation.session import Session
from gpurare.estimation.survey import Survey, banded_plan, pilot_size
from gpurare.limits import MIN_PROBABILITY, too_small
from gpurare.methods import Banded
from gpurare.plan import MOST_THRESHOLDS
from gpurare.problems import Goal, Problem, SumGoal, SumProblem, WalkProblem

_SHARED_RANGE = 30.0  # thresholds share draws while their probabilities lie within this factor
_AUDIT_WORK = 2**26  # an audit may cost this much however short the run
_EXACT = 1e-9  # a table look-up at least this accurate is reported as exact


def no_time(session: Session) -> Result:
    method = session.settings.method
    return Result(math.nan, math.inf, method="auto" if method is None else method.name, doubts=(doubts.SET_UP,))


class Tails:
    def __init__(self, problem: Problem, session: Session):
        self.problem, self.session = problem, session
        self.certain = problem.certain if isinstance(problem, WalkProblem) else None
        self.method = session.settings.method or default_method(problem)
        self.form = self.method._accept(problem)  # what the method runs on

    def exact(self, threshold: float) -> Result | None:
        if (value := self.problem.exact(threshold)) is None and (value := self.form.exact(threshold)) is None:
            return None
        if 0 < value < MIN_PROBABILITY:
            raise too_small()
        why = (f"the probability is exactly 1, because {self.certain}",) if self.certain and value else ()
        return Result(value, doubts=why)

    def _survey(self, goal: Goal, replicates: int | None) -> Survey | None:
        if isinstance(goal.problem, WalkProblem) and goal.problem.horizon is None:
            if goal.problem.as_sum is None or goal.problem.as_sum.exact(goal.threshold) is not None:
                return None
            goal = goal.problem.as_sum.goal(goal.thresholds, rtol=goal.rtol)
        plan = banded_plan(goal, self.method)
        if replicates is not None and not isinstance(self.method, Banded):
            work, replicate = pilot_size(plan) * sum(part.cost for part in plan.parts), plan.parts[0].cost / 2
            if work > max(_AUDIT_WORK, replicates * replicate):
                return None
        survey = Survey(goal, plan, self.session)
        if not goal.excess and survey.run.counts.all() and (survey.value + survey.error < MIN_PROBABILITY).any():
            raise too_small()
        return survey

    def _look_up(self, goal: SumGoal) -> list[Result]:
        results = []
        for value in np.atleast_1d(goal.up_to_one_term).tolist():
            error = goal.table_error(value)
            if value < MIN_PROBABILITY and not goal.excess:
                raise too_small()
            results.append(Result(value, error if error > _EXACT * value else 0.0))
        return results

    def jobs(
        self, thresholds: Floats, rtols: Floats, replicates: int | None, excess: bool = False
    ) -> Iterator[Job | Result]:
        """What covers ascending thresholds that have no exact answer, in their order."""
        goal = self.form.goal(thresholds, excess, float(rtols.min()))
        if isinstance(goal, SumGoal) and goal.is_exact:
            yield from self._look_up(goal)
            return
        survey = self._survey(goal, replicates)
        if survey is not None and len(thresholds) > 1 and not survey.value[0] < _SHARED_RANGE * survey.value[-1]:
            for half in np.array_split(np.arange(len(thresholds)), 2):
                yield from self.jobs(thresholds[half], rtols[half], replicates, excess)
        else:
            yield Job(goal, self.method, survey, self.session, rtols)

    def _groups(self, thresholds: list[float]) -> Iterator[list[float]]:
        group: list[float] = []
        for threshold in thresholds:
            if group and not self._may_share(group, threshold):
                yield group
                group = []
            group.append(threshold)
        if group:
            yield group

    def _may_share(self, group: list[float], threshold: float) -> bool:
        if not (isinstance(self.form, SumProblem) and self.method._shares_draws and len(group) < MOST_THRESHOLDS):
            return False
        law = self.form.law  # a light tail says little about its sum's: the survey decides
        return not law.is_heavy or law.log_tail(group[0]) - law.log_tail(threshold) < math.log(_SHARED_RANGE)

    def _solved(
        self, group: list[float], tolerance: dict[float, float], replicates: int | None, excess: bool
    ) -> Iterator[Result]:
        for job in self.jobs(np.array(group), np.array([tolerance[b] for b in group]), replicates, excess):
            if isinstance(job, Result):
                yield job
                continue
            if replicates is None:
                job.refine(np.array([tolerance[b] for b in job.goal.thresholds.tolist()]))
            else:
                job.complete(replicates)
            yield from job.results()

    def at(
        self, thresholds: Sequence[float], rtols: Sequence[float], replicates: int | None = None, excess: bool = False
    ) -> list[Result]:
        """P(X > b) at each threshold b, or with `excess` E max(X - b, 0)."""
        tolerance = dict(zip(thresholds, rtols, strict=True))
        found = {b: result for b in tolerance if not excess and (result := self.exact(b)) is not None}
        found |= {b: Result(0.0) for b in tolerance if excess and b >= self.form.support[1]}
        waiting = sorted(tolerance.keys() - found.keys())
        for group in self._groups(waiting):
            try:
                clock.check()
                results = list(self._solved(group, tolerance, replicates, excess))
            except clock.OutOfTime:  # the thresholds that are done are kept
                results = [no_time(self.session)] * len(group)
            found.update(zip(group, results, strict=True))
        return [found[b] for b in thresholds]

    def roughly(self, thresholds: list[float], rtol: float) -> list[float]:
        """The tail at ascending thresholds, for a search. A survey alone will do, as no estimate uses its draws."""
        if isinstance(self.form, SumProblem) and not any(map(self.exact, thresholds)):
            goal = self.form.goal(np.array(thresholds), rtol=rtol)
            survey = None if goal.is_exact else self._survey(goal, None)
            if survey is not None:
                survey.deepen(min(survey.work_for(rtol * survey.value), _AUDIT_WORK))
                if (survey.error < 1.5 * rtol * survey.value).all():
                    return list(survey.value.tolist())
        return [result.value for result in self.at(thresholds, [rtol] * len(thresholds))]
