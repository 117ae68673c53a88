"""The evaluator that simulates. Nearby thresholds share their draws where that pays."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from gpurare.core import clock
from gpurare.core.limits import MIN_PROBABILITY, too_small
from gpurare.errors import InputError
from gpurare.estimation import messages
from gpurare.estimation.simulation import Simulation
from gpurare.estimation.status import Result, Status
from gpurare.estimation.survey import Survey, least_work, pilot_size
from gpurare.evaluators.base import Evaluator
from gpurare.evaluators.solved import Computing
from gpurare.execution.session import Session
from gpurare.methods.base import Request, Simulator, Surveyor
from gpurare.methods.registry import SURVEYOR
from gpurare.problems.base import EXACT, Estimand, Problem, What

_SHARED_RANGE = 30.0  # thresholds share draws while their probabilities lie within this factor
_MOST_PLANS = 64  # for one law each, that are held at once so that they can share launches
_AUDIT_WORK = 2**26  # an audit may cost this much however short the run
_FIRST_RUN = 1.5  # times its survey's work, which no simulation can do with less than
_SETTLING = 8  # a survey that may only decide gets this share of the work allowed
_FINEST = 1e-5  # a relative error that a simulation of unknown length is not started to improve on


class Simulated(Computing):
    """The values of a simulator. It declines where its survey foresees more draws than `most_work`."""

    is_random = True

    def __init__(self, problem: Problem, session: Session, method: Simulator, most_work: float = math.inf):
        super().__init__(problem, session, method.name)
        self.method, self.form, self.most_work = method, method.form_of(problem), most_work
        self._most_thresholds = self.form.most_thresholds if method.shares_draws else 1
        self.errors_are_shared = self._most_thresholds > 1

    def supports(self, what: What) -> bool:
        return what is not What.STOP_LOSS or self.method.gives_stop_loss

    def reflected(self) -> Evaluator | None:
        mirror = self.problem.reflected()
        return None if mirror is None else Simulated(mirror, self.session, self.method, self.most_work)

    def may_improve(self, result: Result) -> bool:
        return math.isfinite(self.most_work) or not (result.has_value and result.error < _FINEST * abs(result.value))

    def _survey(self, estimand: Estimand, replicates: int | None) -> Survey | None:
        """A survey of the estimand, unless no surveyor applies or even a short one is not worth its work."""
        surveyor = self.method if isinstance(self.method, Surveyor) else SURVEYOR
        if estimand.problem.kind not in surveyor.kinds:
            as_sum = estimand.problem.as_sum
            if as_sum is None or not np.isnan(as_sum.exact(estimand.thresholds)).all():
                return None
            estimand = as_sum.estimand(estimand.thresholds, estimand.what, estimand.rtol)
        if estimand.look_up() is not None or (estimand.by_line and surveyor is not self.method):
            return None
        plan, allowed = surveyor.plan(estimand), self.most_work / _FIRST_RUN
        if replicates is not None and surveyor is not self.method:
            allowed = max(_AUDIT_WORK, replicates * plan.strata[0].cost / 2)  # its draws cost two plain ones each
        if pilot_size(plan) * plan.cost_of_one_each > allowed:
            return None
        survey = Survey(surveyor, estimand, plan, self.session)
        survey.settle(self.most_work / _SETTLING)
        if (
            estimand.what is What.TAIL
            and survey.run.counts.all()
            and min(survey.value + survey.error) < MIN_PROBABILITY
        ):
            raise too_small()
        return survey

    def _looked_up(self, estimand: Estimand, values: list[float]) -> Iterator[Result]:
        for value in values:
            if value < MIN_PROBABILITY and not estimand.is_stop_loss:
                raise too_small()
            error = estimand.table_error(value)
            yield Result(value, error if error > EXACT * value else 0.0)

    def _in_halves(self, request: Request) -> list[Result]:
        return self._together([request.only(half) for half in np.array_split(np.arange(len(request.rtols)), 2)])

    def _results(self, request: Request) -> list[Result]:
        """The results at ascending thresholds that one estimand can hold."""
        declined = [Result(math.nan, math.inf, 0, self.name, Status.DECLINED)] * len(request.rtols)
        estimand = self.form.estimand(request.thresholds, request.what, float(request.rtols.min()))
        if (values := estimand.look_up()) is not None:
            return list(self._looked_up(estimand, values.tolist()))
        if _FIRST_RUN * least_work(estimand.draws) > self.most_work:
            return declined
        survey = self._survey(estimand, request.replicates)
        if survey and len(request.thresholds) > 1 and not survey.value[0] < _SHARED_RANGE * survey.value[-1]:
            return self._in_halves(request)
        work = survey.work_for(request.allowed(survey.value)) if survey and survey.is_settled else math.inf
        if work > self.most_work:
            return declined
        return Simulation(estimand, self.method, survey, self.session, request).results()

    def _guarded(self, request: Request) -> list[Result]:
        try:
            clock.check()
            return self._results(request)
        except clock.OutOfTime:
            return [Result(math.nan, math.inf, 0, self.name, Status.OUT_OF_TIME, (messages.SET_UP,))] * len(
                request.rtols
            )
        except InputError as refusal:
            if len(request.thresholds) > 1:
                return self._in_halves(request)
            return [Result.refusing(refusal, self.name)] * len(request.rtols)

    def _together(self, requests: list[Request]) -> list[Result]:
        at_once, found = max(_MOST_PLANS // max(len(self.form.laws), 1), 1), []
        for start in range(0, len(requests), at_once):
            for results in self.session.together(
                [partial(self._guarded, r) for r in requests[start : start + at_once]]
            ):
                found += results
        return found

    def _groups(self, request: Request) -> Iterator[list[int]]:
        """The places of thresholds that may share draws."""
        logs = self.form.rough_log_tail(request.thresholds) if self._most_thresholds > 1 else request.thresholds
        group: list[int] = []
        for k in np.argsort(request.thresholds, kind="stable").tolist():
            if len(group) == self._most_thresholds or (group and logs[group[0]] - logs[k] > math.log(_SHARED_RANGE)):
                yield group
                group = []
            group.append(k)
        yield group

    def _compute(self, request: Request) -> list[Result]:
        if request.what is What.BY_LINE:
            return self._guarded(request)
        found = {}
        if self.form is not self.problem and request.what is What.TAIL:
            exact = enumerate(self.form.exact(request.thresholds).tolist())
            found = {k: Result(value) for k, value in exact if not math.isnan(value)}
        places = np.array([k for k in range(len(request.rtols)) if k not in found], dtype=int)
        groups = [places[group] for group in self._groups(request.only(places))] if len(places) else []
        order = [k for group in groups for k in group.tolist()]
        found.update(zip(order, self._together([request.only(group) for group in groups]), strict=True))
        return [found[k] for k in range(len(found))]
