"""One estimand, run by one simulator until its error is small enough and can be trusted."""

import math

import numpy as np

from gpurare.core.arrays import Bools, Floats
from gpurare.core.limits import MIN_PROBABILITY, TINY, too_small
from gpurare.estimation import audit, messages
from gpurare.estimation.budget import Budget
from gpurare.estimation.precision import in_precision
from gpurare.estimation.run import ROUND_DOWN, Run
from gpurare.estimation.selection import cheapest
from gpurare.estimation.status import Result, Status
from gpurare.estimation.survey import Survey
from gpurare.execution.session import Session
from gpurare.methods.base import Request, Simulator, Surveyor
from gpurare.problems import Estimand
from gpurare.problems.base import What

# The first round.
_FIRST_ROUND = 2**28  # the most draws before the error is first looked at
_FIRST_MARGIN = 1.1  # on the survey's forecast of the work, so that one round usually does
_FEWEST_AFTER_SURVEY, _FEWEST_IN_A_STRATUM, _FEWEST_INDEPENDENT = 64, 16, 128  # replicates that show a variance

# Later rounds.
_MARGIN = 1.05  # on the forecast growth, for its own noise
_GROWTH = (1.1, 16.0)  # less is not worth a round, and more would rest on too small a sample
_NOTICEABLE = 1.02  # the least growth of a stratum that counts as progress
_STEADYING = 2**26  # draws worth spending on a steadier error bar, however short the run
_STEADYING_FACTOR = 8  # or this many times the work that met the tolerance,
_BARELY_MET = 0.1  # unless a tenth of that would have done
_STEADYING_GROWTH = (2.0, 4.0)
_FASTEST = 1e11  # draws per second: more than this is out of any one machine's reach
_LONGEST = 1e5  # seconds that a run with no limit is taken to have

# Warnings.
_UNSEEN = 3.0  # the survey's least error over the sample's, from which most of the variance is unseen
_SKEWED = 5.0  # the unsteadiness past which a normal interval fails
_OUTLIER = 10.0  # times the value: smaller outliers only widen the error
_NO_DIGITS = 0.3  # a relative error at which the error is itself a guess
_FEW_REPLICATES, _FEW_SUBGROUPS = 100, 30  # a subgroup's mean is nearer to normal than one replicate
_SURELY, _NEGLIGIBLE = 3.0, 0.25  # standard errors, and a share of the floor
_MOSTLY_TABLES = 0.7  # of the error, which is half of its square

_RANGES = {What.TAIL: (0.0, 1.0), What.STOP_LOSS: (0.0, math.inf), What.BY_LINE: (-math.inf, math.inf)}


class Simulation:
    """Runs `method` on an estimand. Unless the user named it, a survey may find a cheaper one."""

    def __init__(
        self, estimand: Estimand, method: Simulator, survey: Survey | None, session: Session, request: Request
    ):
        self.estimand, self.survey, self.session = estimand, survey, session
        self.rtols, self.floors, self.replicates = request.rtols, request.floors, request.replicates
        self._is_named = session.settings.method is not None
        if survey is None or not isinstance(method, Surveyor):
            plan = method.plan(estimand)
        elif self._is_named:
            plan = survey.plan
        else:
            method, plan = cheapest(survey, request.allowed(survey.value), session)
        self.method, plan = method, in_precision(plan, estimand, session.settings.precision, float(self.rtols.min()))
        self.run = Run(plan, session, survey.run.summary if survey and plan.needs_pilot else None)
        self._disagreement = np.zeros(estimand.outputs)

    def _size(self) -> Floats:
        """The value to measure errors against: a sample that has missed the event shows too little."""
        value = np.abs(self.run.summary.value)
        return np.maximum(value if self.survey is None else np.maximum(value, self.survey.value / 2), TINY)

    def _least_spread(self) -> Floats:
        if self.survey is None or self.run.plan.needs_pilot:
            return np.zeros(self.estimand.outputs)
        return self.method.least_spread(self.survey.estimand, self.survey.findings)

    def _budget(self) -> Budget:
        size, summary = self._size(), self.run.summary
        tables = (
            np.array([self.estimand.table_error(value) for value in size.tolist()]) + self.run.plan.table_error * size
        )
        least = self._least_spread() / math.sqrt(max(self.run.independent, 1))
        return Budget(summary.sampled, least, summary.missed, tables)

    def _is_negligible(self, budget: Budget) -> Bools:
        """Where the value is surely so far below its floor that its own digits are not wanted."""
        return np.asarray(self._size() + _SURELY * budget.total < _NEGLIGIBLE * self.floors)

    def _unsteadiness(self, budget: Budget) -> Floats:
        return np.where(budget.rests_on_sample & ~self._is_negligible(budget), self.run.summary.unsteadiness(), 0.0)

    def _unseen(self, budget: Budget) -> Bools:
        """Where the sample lacks most of the variance, by an amount that matters."""
        lacks = (budget.least > _UNSEEN * budget.sampled) & (self._least_spread() > self._size())
        return np.asarray(lacks | (self.run.summary.value == 0)) & ~self._is_negligible(budget)

    def _first_round(self) -> None:
        run = self.run
        if self.survey is not None and run.plan.needs_pilot:
            allowed = self.rtols * np.maximum(np.maximum(self.survey.value, self.floors), TINY)
            work = float(np.clip(_FIRST_MARGIN * self.survey.work_for(allowed), self.survey.run.work / 2, _FIRST_ROUND))
            fewest = np.minimum(self.survey.run.counts, _FEWEST_AFTER_SURVEY)
            run.extend_to(np.maximum(work * run.proportions(allowed, work), fewest))
        else:
            per_work = run.proportions(self._size(), 1.0)
            paths = float(per_work @ [stratum.paths for stratum in run.plan.strata])
            independent = float(per_work @ [stratum.paths > 0 for stratum in run.plan.strata])
            work = max(min(run.plan.fewest / paths, _FIRST_ROUND), _FEWEST_INDEPENDENT / independent)
            run.extend_to(np.maximum(work * per_work * ROUND_DOWN, _FEWEST_IN_A_STRATUM))

    def _grow(self) -> None:
        """The stopping rule. Apart from the deadline, only the data decide."""
        run, steadying_ends = self.run, math.inf
        while run.work and not self.session.expired and not self.session.abandoned:
            self._refuse_if_too_small()
            budget, size, value = self._budget(), self._size(), np.abs(run.summary.value)
            allowed = self.rtols * np.maximum(np.where(value > size / 2, np.minimum(value, size), size), self.floors)
            growth = budget.growth(allowed)
            if growth <= 1:  # the tolerance is met, so only an unsteady sample is a reason to go on
                worth = _STEADYING_FACTOR * run.work if growth > _BARELY_MET else 0
                steadying_ends = min(steadying_ends, max(worth, _STEADYING))
                unsteadiness = float(self._unsteadiness(budget).max())
                if unsteadiness <= 1 or run.work >= steadying_ends:
                    return
                growth = float(np.clip(unsteadiness, *_STEADYING_GROWTH))
            elif run.work > _STEADYING and self._unseen(budget).any():
                is_hopeless = growth * run.work > _FASTEST * min(self.session.settings.max_seconds, _LONGEST)
                if is_hopeless:
                    return
            step = float(np.clip(_MARGIN * growth, *_GROWTH))
            work = step * run.work
            wanted = work * run.proportions(allowed, work)
            # A stratum that is already past its share leaves the others short, so they still grow.
            counts = wanted if (wanted > _NOTICEABLE * run.counts).any() else step * run.counts
            run.extend_to(counts, ahead=max(growth / step, 1))

    def _refuse_if_too_small(self) -> None:
        summary = self.run.summary
        if (
            self.estimand.what is What.TAIL
            and (summary.value + summary.error < MIN_PROBABILITY).any()
            and (self.survey is None or (self.survey.value < MIN_PROBABILITY).any())
        ):
            raise too_small()

    def _audit(self) -> bool:
        """Compares a named method with the survey, and says whether there was one to compare with."""
        if not self._is_named or not self.run.work or self.survey is None or self.run.plan.needs_pilot:
            return False
        self._disagreement = audit.disagreement(
            self.survey, self.run.summary.value, self._budget().total, self.run.work
        )
        return True

    def _unfinished(self) -> list[Result]:
        survey = self.survey
        if survey is None or not survey.run.counts.all():
            nothing = Result(math.nan, math.inf, 0, self.method.name, Status.OUT_OF_TIME, (messages.NOTHING,))
            return [nothing] * self.estimand.outputs
        pairs = zip(survey.value.tolist(), survey.error.tolist(), strict=True)
        return [
            Result(*pair, survey.run.replicates, survey.surveyor.name, Status.DOUBTFUL, (messages.PILOT_ONLY,))
            for pair in pairs
        ]

    def _is_too_low(self, budget: Budget) -> Bools:
        return np.asarray(self.run.summary.value + _SURELY * budget.total < self.run.plan.least_value)

    def _flaw(self, k: int, value: float, error: float, budget: Budget) -> str | None:
        """Why the error of the k-th output may not hold, if it may not."""
        run, name = self.run, self.method.name
        better = messages.advice(self.estimand.problem, name)
        if self._is_negligible(budget)[k]:
            return None
        if value == 0 and not (k and self.estimand.by_line):
            return messages.no_hits(name, better)
        if run.plan.least_value and self._is_too_low(budget)[k]:
            return messages.below_bound(name, run.plan.least_value)
        if self.survey is not None and self._disagreement[k]:
            return messages.disagrees(name, self.survey.value[k], self.survey.error[k], better)
        if value and self._unseen(budget)[k]:
            return messages.unseen_variance(name, better)
        if run.independent < (_FEW_REPLICATES if run.independent == run.replicates else _FEW_SUBGROUPS):
            return messages.too_short(run.independent)
        size = max(abs(value), self.floors[k])
        is_skewed = self._unsteadiness(budget)[k] > _SKEWED and run.summary.gaps[:, k].max() > _OUTLIER * size
        has_no_digits = error > _NO_DIGITS * size and budget.tables[k] < error / 2
        return messages.skewed(name, better) if is_skewed or has_no_digits else None

    def _results(self) -> list[Result]:
        run, budget, results = self.run, self._budget(), []
        values = np.clip(run.summary.value, *_RANGES[self.estimand.what])
        errors = np.maximum(budget.total, self._disagreement)
        if run.plan.least_value:  # the truth may lie as far above the bound as the run lies below it
            errors = np.where(self._is_too_low(budget), np.maximum(errors, run.plan.least_value - values), errors)
        for k, (value, error) in enumerate(zip(values.tolist(), errors.tolist(), strict=True)):
            result = Result(value, error, run.replicates, self.method.name)
            allowed = self.rtols[k] * max(abs(value), self.floors[k])
            if error > allowed and self.replicates is None:
                result = result.warned(Status.OUT_OF_TIME if self.session.expired else Status.SHORT)
            for flaw in filter(None, (*run.plan.warnings, self._flaw(k, value, error, budget))):
                result = result.warned(Status.DOUBTFUL, flaw)
            if budget.tables[k] > max(allowed, _MOSTLY_TABLES * error) and value:
                result = result.warned(Status.LIMITED, messages.tables_limit(budget.tables[k] / abs(value)))
            results.append(result)
        return results

    def results(self) -> list[Result]:
        """Runs the replicates that were asked for, or else until each error is within its tolerance."""
        if self.replicates is not None:
            self.run.complete(self.replicates, np.maximum(self._size(), self.floors))
            self._refuse_if_too_small()
            self._audit()
        else:
            self._first_round()
            self._grow()
            if self._audit():  # a deeper survey may have found more variance
                self._grow()
                self._audit()
        return self._results() if self.run.counts.all() else self._unfinished()
