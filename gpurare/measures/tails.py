"""The tail of one problem at any thresholds: exact where it can be, and by shared draws where that pays."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property, partial

import numpy as np

from gpurare.core import clock
from gpurare.core.arrays import Floats
from gpurare.core.limits import MIN_PROBABILITY, TooSmall, Unresolved, too_small
from gpurare.core.plan import MOST_THRESHOLDS
from gpurare.errors import InputError
from gpurare.estimation import audit, messages
from gpurare.estimation.results import Result
from gpurare.estimation.simulation import Simulation
from gpurare.estimation.survey import Survey, least_work, pilot_size
from gpurare.execution.session import Session
from gpurare.methods.base import Shortcut, Simulator, Solver, Solving, Surveyor
from gpurare.methods.registry import BY_NAME, SOLVER, SURVEYOR
from gpurare.problems.base import EXACT, Estimand, Problem

_SHARED_RANGE = 30.0  # thresholds share draws while their probabilities lie within this factor
_MOST_PLANS = 64  # for one law each, that are held at once so that they can share launches
_AUDIT_WORK = 2**26  # an audit may cost this much however short the run
_QUICK = 2**25  # draws, about 0.1 s of one core: `auto` simulates up to this, and past it tries the solver
_SLOW = 2**27  # and past this the solver may take its finest grids, which need about a second
_FIRST_RUN = 1.5  # times its survey's work, which no simulation can do with less than
_SETTLING = 8  # a survey that may only decide gets this share of the quick work
_AUDIT = 0.2  # of a named method's tolerance, for the solver that audits it
_ROUGH_AUDIT = 0.03  # failing that: it still shows a gross fault
_LOOSER_GOAL = 10  # times the tolerance: an estimand drops only a hundredth of its own
_ROUGH_SLACK = 1.5  # times the tolerance, for a survey that stands in for a step of a search


def no_time(session: Session) -> Result:
    method = session.settings.method
    return Result(math.nan, math.inf, method="auto" if method is None else method.name, warnings=(messages.SET_UP,))


def _looked_up(estimand: Estimand, values: Floats) -> Iterator[Result]:
    for value in values.tolist():
        error = estimand.table_error(value)
        if value < MIN_PROBABILITY and not estimand.is_stop_loss:
            raise too_small()
        yield Result(value, error if error > EXACT * value else 0.0)


def _columns(results: list[Result]) -> tuple[Floats, Floats]:
    return np.array([result.value for result in results]), np.array([result.error for result in results])


class Tails:
    def __init__(self, problem: Problem, session: Session):
        self.problem, self.session = problem, session
        self.method = session.settings.method or BY_NAME[problem.sound_method]()
        self.form = self.method.form_of(problem)  # what the method runs on
        self._solver = self.method if isinstance(self.method, Solver) else SOLVER
        self._may_switch = session.settings.method is None and session.settings.replicates is None
        self._kept: Survey | None = None  # the last one, which a search may ask for again

    @cached_property
    def solving(self) -> Solving | None:
        forms = [form for form in (self.form, self.form.as_sum) if form and form.kind in self._solver.kinds]
        return self._solver.prepare(forms[0]) if forms else None

    @cached_property
    def _shortcut(self) -> Shortcut | None:
        return self._solver.shortcut(self.form) if self._may_switch else None

    def _by_shortcut(self, thresholds: Floats, rtols: Floats, is_stop_loss: bool) -> list[Result] | None:
        """The solver's results for a problem outside its reach, if they meet every tolerance."""
        if self._shortcut is None:
            return None
        try:
            found = [
                self._shortcut(b, rtol, is_stop_loss)
                for b, rtol in zip(thresholds.tolist(), rtols.tolist(), strict=True)
            ]
        except InputError:  # the simulation decides on a refusal
            return None
        return [Result(s.value, s.error, 0, self._solver.name) for s in found if s] if all(found) else None

    @property
    def _is_long(self) -> bool:
        """Whether even the shortest simulation is not quick."""
        return self._may_switch and _FIRST_RUN * least_work(self.form.typical_draws) > _QUICK

    def solved(self, threshold: float, rtol: float, is_stop_loss: bool = False, quick: bool = False) -> Result:
        """By the solver, whatever the method."""
        if not is_stop_loss and (result := self.exact(threshold)) is not None:
            return result
        assert self.solving is not None
        value, error, obstacle = self.solving.at(threshold, rtol, is_stop_loss, quick)
        name, advice = self._solver.name, messages.advice(self.form, self._solver.name)
        return Result(value, error, 0, name, (messages.unsolved(name, obstacle, advice),) if obstacle else ())

    def solved_beside(self, p: float, threshold: float, rtol: float) -> Result:
        """For a search for the tail p: one that is refused, but surely below p, counts as 0."""
        try:
            return self.solved(threshold, rtol)
        except Unresolved as refusal:
            refusal.raise_unless_below(p)
            return Result(0.0)

    def _attempt(
        self, thresholds: Floats, rtols: Floats, is_stop_loss: bool, quick: bool = False
    ) -> list[Result] | None:
        """The solver's results, if it meets every tolerance."""
        results = []
        for threshold, rtol in zip(thresholds.tolist(), rtols.tolist(), strict=True):
            try:
                results.append(self.solved(threshold, rtol, is_stop_loss, quick))
            except TooSmall:
                raise
            except InputError:
                return None
            if results[-1].warnings:
                return None
        return results

    @property
    def may_solve(self) -> bool:
        """Whether the solver applies, and the options leave it free to run."""
        is_free = self._may_switch or self._solver is self.method
        return is_free and self.solving is not None and not self.form.is_one_term

    def is_solved_near(self, thresholds: list[float], rtol: float) -> bool:
        """Whether a search that needs the tail at about these thresholds to `rtol` should use the solver throughout."""
        if self._solver is self.method or self.form.is_one_term:
            return not self.form.is_one_term
        if not self._may_switch or self.solving is None:
            return False
        if self._is_long:
            return True
        if not (thresholds := [b for b in thresholds if not self.exact(b)]):
            return True
        try:
            survey = self._survey(self._estimand(np.array(thresholds), False, rtol), None, _QUICK)
        except TooSmall:
            return False
        return (
            survey is None
            or survey.work_for(rtol * np.maximum(survey.value, survey.value[len(thresholds) // 2])) > _QUICK
        )

    @property
    def gives_stop_loss(self) -> bool:
        return self.method.gives_stop_loss or self.form.is_one_term

    def exact(self, threshold: float) -> Result | None:
        if (value := self.problem.exact(threshold)) is None and (value := self.form.exact(threshold)) is None:
            return None
        if 0 < value < MIN_PROBABILITY:
            raise too_small()
        why = self.problem.why_infinite
        return Result(value, warnings=(f"the probability is exactly 1, because {why}",) if why and value else ())

    def _estimand(self, thresholds: Floats, is_stop_loss: bool, rtol: float) -> Estimand:
        """That of the kept survey, if it will do."""
        kept = self._kept and self._kept.estimand
        if (
            kept
            and kept.problem is self.form
            and kept.is_stop_loss == is_stop_loss
            and kept.rtol <= _LOOSER_GOAL * rtol
        ):
            asked = thresholds.tolist() if is_stop_loss else list(map(self.form.nudged, thresholds.tolist()))
            if kept.thresholds.tolist() == asked:
                return kept
        return self.form.estimand(thresholds, is_stop_loss, rtol)

    def _survey(self, estimand: Estimand, replicates: int | None, most_work: float = math.inf) -> Survey | None:
        """None if no surveyor applies, or if even a short survey is not worth its work."""
        if (kept := self._kept) is not None and kept.estimand is estimand:
            kept.settle(most_work / _SETTLING)
            return kept
        surveyor = self.method if isinstance(self.method, Surveyor) else SURVEYOR
        if estimand.problem.kind not in surveyor.kinds:
            as_sum = estimand.problem.as_sum
            if as_sum is None or as_sum.exact(estimand.threshold) is not None:
                return None
            estimand = as_sum.estimand(estimand.thresholds, estimand.is_stop_loss, estimand.rtol)
        if estimand.look_up() is not None:
            return None
        plan = surveyor.plan(estimand)
        allowed = most_work / _FIRST_RUN
        if replicates is not None and surveyor is not self.method:
            allowed = max(_AUDIT_WORK, replicates * plan.strata[0].cost / 2)  # its draws cost two plain ones each
        if pilot_size(plan) * plan.cost_of_one_each > allowed:
            return None
        survey = Survey(surveyor, estimand, plan, self.session)
        survey.settle(most_work / _SETTLING)
        if (
            not estimand.is_stop_loss
            and survey.run.counts.all()
            and (survey.value + survey.error < MIN_PROBABILITY).any()
        ):
            raise too_small()
        self._kept = survey
        return survey

    def _results(
        self, thresholds: Floats, rtols: Floats, replicates: int | None, is_stop_loss: bool
    ) -> Iterator[Result]:
        """At ascending thresholds that have no exact answer."""
        if self._solver is self.method and not self.form.is_one_term:
            yield from (
                self.solved(b, rtol, is_stop_loss) for b, rtol in zip(thresholds.tolist(), rtols.tolist(), strict=True)
            )
            return
        if solved := self._by_shortcut(thresholds, rtols, is_stop_loss):
            yield from solved
            return
        may_switch = self._may_switch and self.solving is not None
        if may_switch and self._is_long:
            if solved := self._attempt(thresholds, rtols, is_stop_loss):
                yield from solved
                return
            may_switch = False
        estimand = self._estimand(thresholds, is_stop_loss, float(rtols.min()))
        if (values := estimand.look_up()) is not None:
            yield from _looked_up(estimand, values)
            return
        assert isinstance(self.method, Simulator)
        survey = self._survey(estimand, replicates, _QUICK if may_switch else math.inf)
        if survey is not None and len(thresholds) > 1 and not survey.value[0] < _SHARED_RANGE * survey.value[-1]:
            halves = np.array_split(np.arange(len(thresholds)), 2)
            yield from self._together([(thresholds[half], rtols[half]) for half in halves], replicates, is_stop_loss)
            return
        solution = None
        if may_switch:
            work = survey.work_for(rtols * survey.value) if survey and survey.is_settled else math.inf
            if work > _QUICK:
                solution = self._attempt(thresholds, rtols, is_stop_loss, quick=work < _SLOW)
                if solution and not (survey and audit.contradicts(survey, *_columns(solution))):
                    yield from solution
                    return
            survey = survey or self._survey(estimand, replicates)
            if survey is not None:
                survey.settle()
        if self.session.settings.method is not None and self.solving is not None:
            attempt = partial(self._attempt, thresholds, is_stop_loss=is_stop_loss, quick=True)
            solution = attempt(_AUDIT * rtols) or attempt(np.maximum(rtols, _ROUGH_AUDIT))
        simulation = Simulation(
            estimand, self.method, survey, self.session, rtols, _columns(solution) if solution else None
        )
        simulation.refine() if replicates is None else simulation.complete(replicates)
        yield from simulation.results()

    def _together(
        self, groups: list[tuple[Floats, Floats]], replicates: int | None, is_stop_loss: bool
    ) -> Iterator[Result]:
        """For groups of thresholds, each with its tolerances."""

        def in_time(thresholds: Floats, rtols: Floats) -> list[Result]:
            try:
                clock.check()
                return list(self._results(thresholds, rtols, replicates, is_stop_loss))
            except clock.OutOfTime:  # the thresholds that are done are kept
                return [no_time(self.session)] * len(thresholds)

        at_once = max(_MOST_PLANS // self.form.laws_drawn, 1)
        for start in range(0, len(groups), at_once):
            for results in self.session.together([partial(in_time, *g) for g in groups[start : start + at_once]]):
                yield from results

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
        self,
        thresholds: Sequence[float],
        rtols: Sequence[float],
        replicates: int | None = None,
        is_stop_loss: bool = False,
    ) -> list[Result]:
        """P(X > b) at each threshold b, or with `is_stop_loss` E max(X - b, 0)."""
        tolerance = dict(zip(thresholds, rtols, strict=True))
        if is_stop_loss:
            found = {b: Result(0.0) for b in tolerance if b >= self.form.support[1]}
        else:
            found = {b: result for b in tolerance if (result := self.exact(b)) is not None}
        waiting = sorted(tolerance.keys() - found.keys())
        groups = [(np.array(group), np.array([tolerance[b] for b in group])) for group in self._groups(waiting)]
        found.update(zip(waiting, self._together(groups, replicates, is_stop_loss), strict=True))
        return [found[b] for b in thresholds]

    @property
    def shares_surveys(self) -> bool:
        """Whether one estimand can hold several thresholds."""
        return math.isfinite(self.form.log_ratio(0.0, 0.0))

    def roughly(self, thresholds: list[float], rtol: float) -> list[float]:
        """The tail at ascending thresholds, for a search. A survey alone will do, as no estimate uses its draws."""
        is_surveyed = self.shares_surveys and not any(map(self.exact, thresholds))
        if (
            is_surveyed
            and (survey := self._survey(self._estimand(np.array(thresholds), False, rtol), None)) is not None
        ):
            survey.deepen(min(survey.work_for(rtol * survey.value), _AUDIT_WORK))
            if (survey.error < _ROUGH_SLACK * rtol * survey.value).all():
                return list(survey.value.tolist())
        return [result.value for result in self.at(thresholds, [rtol] * len(thresholds))]
