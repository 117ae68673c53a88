"""One goal, run by one method until its error is small enough."""

import math
from typing import NamedTuple

import numpy as np

from gpurare.arrays import Floats
from gpurare.estimation import doubts
from gpurare.estimation.choice import cheapest
from gpurare.estimation.run import Run
from gpurare.estimation.session import Session
from gpurare.estimation.survey import Survey
from gpurare.limits import MIN_PROBABILITY, too_small
from gpurare.methods import Banded
from gpurare.methods.base import Method
from gpurare.problems import Goal

_FIRST_ROUND = 2**28  # the most draws before the error is first looked at
_GROWTH = (1.1, 16.0)
_STEADYING = 2**26  # draws worth spending on a steadier error bar, however short the run
_FASTEST = 1e11  # draws per second: more than this is out of any one machine's reach
_SKEWED = 5.0  # the unsteadiness past which a normal interval fails
_DISAGREEMENT = 3.8  # standard errors


class Result(NamedTuple):
    value: float
    error: float = 0.0
    replicates: int = 0
    method: str = "exact"
    doubts: tuple[str, ...] = ()


class Job:
    """`method` is a method that the user named, or the default that a survey may improve on."""

    def __init__(self, goal: Goal, method: Method, survey: Survey | None, session: Session, rtols: Floats):
        self.goal, self.survey, self.session = goal, survey, session
        self._is_named = session.settings.method is not None
        if survey is not None and isinstance(method, Banded):
            method, plan = (method, survey.plan) if self._is_named else cheapest(survey, rtols * survey.value, session)
        else:
            plan = method._plan(goal)
        self.method = method
        self.run = Run(plan, session, survey.run.summary if survey and plan.needs_pilot else None)
        self._disagreement = np.zeros(len(goal.thresholds))

    def _size(self) -> Floats:
        """The value to measure errors against: a sample that has missed the event shows too little."""
        value = np.abs(self.run.summary.value)
        return np.maximum(value if self.survey is None else np.maximum(value, self.survey.value / 2), 1e-305)

    def _table_error(self) -> Floats:
        size = self._size()
        return np.array([self.goal.table_error(value) for value in size.tolist()]) + self.run.plan.table_error * size

    def _least_error(self) -> Floats:
        if self.survey is None or self.run.plan.needs_pilot:
            return np.zeros(len(self.goal.thresholds))
        return self.survey.least_spread(self.method) / math.sqrt(max(self.run.independent, 1))

    def _unsteadiness(self) -> Floats:
        """That of the sample, as far as the reported error rests on the sample."""
        summary = self.run.summary
        others = np.maximum(np.hypot(self._table_error(), summary.missed), self._least_error())
        return np.where(summary.sampled > others, summary.unsteadiness(), 0.0)

    def _growth(self, rtols: Floats) -> float:
        """The factor on the work that would bring every error within its tolerance."""
        summary, size = self.run.summary, self._size()
        allowed = rtols * np.where(summary.value > size / 2, np.minimum(summary.value, size), size)
        # Where the tables' error alone is over the tolerance, sampling stops once it is the lesser part.
        tables = np.minimum(self._table_error() / allowed, 1e50) ** 2
        room = np.where(tables < 0.95, 1 - tables, tables / 4)
        sampled, missed = (
            np.minimum(x / allowed, 1e50) ** 2
            for x in (np.maximum(summary.sampled, self._least_error()), summary.missed)
        )
        return float(((sampled + np.sqrt(sampled**2 + 4 * room * missed)) / (2 * room)).max())

    def _first_round(self, rtols: Floats) -> None:
        run, size = self.run, self._size()
        if self.survey is not None and run.plan.needs_pilot:
            allowed = rtols * np.maximum(self.survey.value, 1e-305)
            work = float(np.clip(1.1 * self.survey.work_for(allowed), self.survey.run.work / 2, _FIRST_ROUND))
            least = np.minimum(self.survey.run.counts, 64)
            run.extend_to(np.maximum(work * run.proportions(allowed, work), least))
        else:
            per_work = run.proportions(size, 1.0)
            paths = float(per_work @ [part.paths for part in run.plan.parts])
            independent = float(per_work @ [part.paths > 0 for part in run.plan.parts])
            work = max(min(run.plan.fewest / paths, _FIRST_ROUND), 128 / independent)
            run.extend_to(np.maximum(work * per_work * (1 - 1e-12), 16))

    def refine(self, rtols: Floats) -> None:
        """Run until each relative error is within `rtols` and the sample is steady. Only the data decide."""
        self._first_round(rtols)
        self._grow(rtols)
        if self._audit():  # a deeper survey may have found more variance
            self._grow(rtols)
            self._audit()

    def _grow(self, rtols: Floats) -> None:
        run, enough = self.run, math.inf
        while run.work and not self.session.expired and not self.session.abandoned:
            self._refuse_if_too_small()
            growth = self._growth(rtols)
            if growth <= 1:
                enough = min(enough, max(8 * run.work if growth > 0.1 else 0, _STEADYING))
                unsteady = float(self._unsteadiness().max())
                if unsteady <= 1 or run.work >= enough:
                    break
                growth = float(np.clip(unsteady, 2, 4))
            elif run.work > _STEADYING and self._is_hopeless(growth):
                break
            step = float(np.clip(1.05 * growth, *_GROWTH))
            work = step * run.work
            wanted = work * run.proportions(rtols * self._size(), work)
            # A part that is already past its share leaves the others short, so they still grow.
            run.extend_to(wanted if (wanted > 1.02 * run.counts).any() else step * run.counts, max(growth / step, 1))

    def complete(self, replicates: int) -> None:
        self.run.complete(replicates, self._size())
        self._refuse_if_too_small()
        self._audit()

    def _refuse_if_too_small(self) -> None:
        summary = self.run.summary
        if (
            not self.goal.excess
            and (summary.value + summary.error < MIN_PROBABILITY).any()
            and (self.survey is None or (self.survey.value < MIN_PROBABILITY).any())
        ):
            raise too_small()

    def _unseen(self) -> Floats:
        """Where the sample lacks most of the variance, by an amount that matters."""
        summary, least = self.run.summary, self._least_error()
        spread = least * math.sqrt(max(self.run.independent, 1))
        return np.asarray(((least > 3 * summary.sampled) & (spread > self._size())) | (summary.value <= 0))

    def _is_hopeless(self, growth: float) -> bool:
        reach = _FASTEST * min(self.session.settings.max_seconds, 1e5)
        return bool(self._unseen().any()) and growth * self.run.work > reach

    def _audit(self) -> bool:
        """Compare a named method with the survey, which gets more work if they differ. False if there is none."""
        survey, summary = self.survey, self.run.summary
        if survey is None or self.run.plan.needs_pilot or not self._is_named or not self.run.work:
            return False
        error = self._own_error()
        for work in (max(self.run.work / 32, 2**23), max(self.run.work / 4, 2**26)):
            survey.deepen(min(work, 6 * survey.work_for(np.minimum(error, 0.05 * survey.value))))
            difference = np.abs(summary.value - survey.value)
            differs = difference > _DISAGREEMENT * np.hypot(error, survey.error)
            if not (difference > 3 * np.hypot(error, survey.error)).any():
                break
        self._disagreement = np.where(differs, difference, 0.0)
        return True

    def _own_error(self) -> Floats:
        summary = self.run.summary
        return np.hypot(np.hypot(np.maximum(summary.sampled, self._least_error()), summary.missed), self._table_error())

    def results(self) -> list[Result]:
        run, name = self.run, self.method.name
        better = doubts.advice(self.goal.problem, name)
        if not run.counts.all():
            if self.survey is not None and self.survey.run.counts.all():
                pairs = zip(self.survey.value.tolist(), self.survey.error.tolist(), strict=True)
                return [Result(*pair, self.survey.run.replicates, Banded.name, (doubts.PILOT_ONLY,)) for pair in pairs]
            return [Result(math.nan, math.inf, 0, name, (*run.plan.cautions, doubts.NOTHING))] * len(
                self.goal.thresholds
            )
        values = np.clip(run.summary.value, 0.0, math.inf if self.goal.excess else 1.0)
        errors, tables = np.maximum(self._own_error(), self._disagreement), self._table_error()
        unseen, unsteady, results = self._unseen(), self._unsteadiness(), []
        large = run.summary.gaps.max(axis=0) > 10 * values  # outliers smaller than this only widen the error
        for k, (value, error) in enumerate(zip(values.tolist(), errors.tolist(), strict=True)):
            found = list(run.plan.cautions)
            if value == 0:
                found.append(doubts.no_hits(name, better))
            elif self.survey is not None and self._disagreement[k]:
                found.append(doubts.disagrees(name, self.survey.value[k], self.survey.error[k], better))
            elif unseen[k]:
                found.append(doubts.unseen_variance(name, better))
            elif run.independent < (100 if run.independent == run.replicates else 30):
                found.append(doubts.too_short(run.independent))
            elif (unsteady[k] > _SKEWED and large[k]) or (error > 0.3 * value and tables[k] < error / 2):
                found.append(doubts.skewed(name, better))
            if tables[k] > max(self.session.settings.rtol * value, 0.7 * error) and value:
                found.append(doubts.tables_limit(tables[k] / value))
            results.append(Result(value, error, run.replicates, name, tuple(found)))
        return results
