"""The tail of one problem at any thresholds: exact where it can be, and by shared draws where that pays."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from gpurare.core import clock
from gpurare.core.arrays import Floats
from gpurare.core.limits import MIN_PROBABILITY, too_small
from gpurare.core.plan import MOST_THRESHOLDS
from gpurare.estimation import doubts
from gpurare.estimation.results import Result
from gpurare.estimation.simulation import Simulation
from gpurare.estimation.survey import Survey, pilot_size
from gpurare.execution.session import Session
from gpurare.methods.base import Simulator, Solver, Surveyor
from gpurare.methods.registry import BY_NAME, SURVEYOR
from gpurare.problems.base import EXACT, Goal, Problem

_SHARED_RANGE = 30.0  # thresholds share draws while their probabilities lie within this factor
_AUDIT_WORK = 2**26  # an audit may cost this much however short the run
_ROUGH_SLACK = 1.5  # times the tolerance, for a survey that stands in for a step of a search


def no_time(session: Session) -> Result:
    method = session.settings.method
    return Result(math.nan, math.inf, method="auto" if method is None else method.name, doubts=(doubts.SET_UP,))


def _looked_up(goal: Goal, values: Floats) -> Iterator[Result]:
    for value in values.tolist():
        error = goal.table_error(value)
        if value < MIN_PROBABILITY and not goal.excess:
            raise too_small()
        yield Result(value, error if error > EXACT * value else 0.0)


class Tails:
    def __init__(self, problem: Problem, session: Session):
        self.problem, self.session = problem, session
        self.method = session.settings.method or BY_NAME[problem.sound_method]()
        self.form = self.method.form_of(problem)  # what the method runs on

    @property
    def gives_excess(self) -> bool:
        return self.form.has_excess_goals and (self.method.gives_excess or self.form.is_one_term)

    def exact(self, threshold: float) -> Result | None:
        if (value := self.problem.exact(threshold)) is None and (value := self.form.exact(threshold)) is None:
            return None
        if 0 < value < MIN_PROBABILITY:
            raise too_small()
        why = self.problem.why_infinite
        return Result(value, doubts=(f"the probability is exactly 1, because {why}",) if why and value else ())

    def _survey(self, goal: Goal, replicates: int | None) -> Survey | None:
        surveyor = self.method if isinstance(self.method, Surveyor) else SURVEYOR
        if goal.problem.kind not in surveyor.reach:
            as_sum = goal.problem.as_sum
            if as_sum is None or as_sum.exact(goal.threshold) is not None:
                return None
            goal = as_sum.goal(goal.thresholds, rtol=goal.rtol)
        plan = surveyor.plan(goal)
        if replicates is not None and surveyor is not self.method:
            named_work = replicates * plan.parts[0].cost / 2  # a surveyor's draw costs about two plain ones
            if pilot_size(plan) * plan.cost_of_one_each > max(_AUDIT_WORK, named_work):
                return None
        survey = Survey(surveyor, goal, plan, self.session)
        if not goal.excess and survey.run.counts.all() and (survey.value + survey.error < MIN_PROBABILITY).any():
            raise too_small()
        return survey

    def _results(self, thresholds: Floats, rtols: Floats, replicates: int | None, excess: bool) -> Iterator[Result]:
        """At ascending thresholds that have no exact answer."""
        goal = self.form.goal(thresholds, excess, float(rtols.min()))
        if (values := goal.look_up()) is not None:
            yield from _looked_up(goal, values)
            return
        if isinstance(self.method, Solver):
            for value, error, obstacle in self.method.solve(self.form, thresholds, rtols, excess):
                yield Result(value, error, 0, self.method.name, (obstacle,) if obstacle else ())
            return
        assert isinstance(self.method, Simulator)
        survey = self._survey(goal, replicates)
        if survey is not None and len(thresholds) > 1 and not survey.value[0] < _SHARED_RANGE * survey.value[-1]:
            for half in np.array_split(np.arange(len(thresholds)), 2):
                yield from self._results(thresholds[half], rtols[half], replicates, excess)
            return
        simulation = Simulation(goal, self.method, survey, self.session, rtols)
        simulation.refine() if replicates is None else simulation.complete(replicates)
        yield from simulation.results()

    def _groups(self, thresholds: list[float]) -> Iterator[list[float]]:
        group: list[float] = []
        for threshold in thresholds:
            has_room = self.method.shares_draws and len(group) < MOST_THRESHOLDS
            if group and not (has_room and self.form.log_ratio(group[0], threshold) < math.log(_SHARED_RANGE)):
                yield group
                group = []
            group.append(threshold)
        if group:
            yield group

    def at(
        self, thresholds: Sequence[float], rtols: Sequence[float], replicates: int | None = None, excess: bool = False
    ) -> list[Result]:
        """P(X > b) at each threshold b, or with `excess` E max(X - b, 0)."""
        tolerance = dict(zip(thresholds, rtols, strict=True))
        if excess:
            found = {b: Result(0.0) for b in tolerance if b >= self.form.support[1]}
        else:
            found = {b: result for b in tolerance if (result := self.exact(b)) is not None}
        for group in self._groups(sorted(tolerance.keys() - found.keys())):
            try:
                clock.check()
                wanted = np.array([tolerance[b] for b in group])
                results = list(self._results(np.array(group), wanted, replicates, excess))
            except clock.OutOfTime:  # the thresholds that are done are kept
                results = [no_time(self.session)] * len(group)
            found.update(zip(group, results, strict=True))
        return [found[b] for b in thresholds]

    def roughly(self, thresholds: list[float], rtol: float) -> list[float]:
        """The tail at ascending thresholds, for a search. A survey alone will do, as no estimate uses its draws."""
        may_share = math.isfinite(self.form.log_ratio(thresholds[0], thresholds[0]))
        if may_share and not any(map(self.exact, thresholds)):
            goal = self.form.goal(np.array(thresholds), rtol=rtol)
            if goal.look_up() is None and (survey := self._survey(goal, None)) is not None:
                survey.deepen(min(survey.work_for(rtol * survey.value), _AUDIT_WORK))
                if (survey.error < _ROUGH_SLACK * rtol * survey.value).all():
                    return list(survey.value.tolist())
        return [result.value for result in self.at(thresholds, [rtol] * len(thresholds))]
