"""One estimand, run by one simulator until its error is small enough and can be trusted."""

import math

import numpy as np

from gpurare.core.arrays import Bools, Floats
from gpurare.core.limits import MIN_PROBABILITY, TINY, too_small
from gpurare.estimation import audit, messages
from gpurare.estimation.budget import Budget
from gpurare.estimation.results import Result
from gpurare.estimation.run import ROUND_DOWN, Run
from gpurare.estimation.selection import cheapest
from gpurare.estimation.survey import Survey
from gpurare.execution.session import Session
from gpurare.methods.base import Simulator, Surveyor
from gpurare.problems import Estimand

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
_MOSTLY_TABLES = 0.7  # of the error, which is half of its square


class Simulation:
    """`method` is one that the user named, or the default that a survey may improve on.

    `solved` holds a solver's values and errors at the estimand's thresholds, to audit the run by.
    """

    def __init__(
        self,
        estimand: Estimand,
        method: Simulator,
        survey: Survey | None,
        session: Session,
        rtols: Floats,
        solved: tuple[Floats, Floats] | None = None,
    ):
        self._solution, self._is_solved = solved, solved is not None
        self.estimand, self.survey, self.session, self.rtols = estimand, survey, session, rtols
        self._is_named = session.settings.method is not None
        if survey is None or not isinstance(method, Surveyor):
            plan = method.plan(estimand)
        elif self._is_named:
            plan = survey.plan
        else:
            method, plan = cheapest(survey, rtols * survey.value, session)
        self.method = method
        self.run = Run(plan, session, survey.run.summary if survey and plan.needs_pilot else None)
        self._disagreement = np.zeros(len(estimand.thresholds))

    def _size(self) -> Floats:
        """The value to measure errors against: a sample that has missed the event shows too little."""
        value = np.abs(self.run.summary.value)
        return np.maximum(value if self.survey is None else np.maximum(value, self.survey.value / 2), TINY)

    def _least_spread(self) -> Floats:
        if self.survey is None or self.run.plan.needs_pilot:
            return np.zeros(len(self.estimand.thresholds))
        return self.method.least_spread(self.survey.estimand, self.survey.findings)

    def _budget(self) -> Budget:
        size, summary = self._size(), self.run.summary
        tables = (
            np.array([self.estimand.table_error(value) for value in size.tolist()]) + self.run.plan.table_error * size
        )
        least = self._least_spread() / math.sqrt(max(self.run.independent, 1))
        return Budget(summary.sampled, least, summary.missed, tables)

    def _unsteadiness(self, budget: Budget) -> Floats:
        return np.where(budget.rests_on_sample, self.run.summary.unsteadiness(), 0.0)

    def _unseen(self, budget: Budget) -> Bools:
        """Where the sample lacks most of the variance, by an amount that matters."""
        lacks = (budget.least > _UNSEEN * budget.sampled) & (self._least_spread() > self._size())
        return np.asarray(lacks | (self.run.summary.value <= 0))

    def _first_round(self) -> None:
        run = self.run
        if self.survey is not None and run.plan.needs_pilot:
            allowed = self.rtols * np.maximum(self.survey.value, TINY)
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
            budget, size, value = self._budget(), self._size(), run.summary.value
            growth = budget.growth(self.rtols * np.where(value > size / 2, np.minimum(value, size), size))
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
            wanted = work * run.proportions(self.rtols * size, work)
            # A stratum that is already past its share leaves the others short, so they still grow.
            counts = wanted if (wanted > _NOTICEABLE * run.counts).any() else step * run.counts
            run.extend_to(counts, ahead=max(growth / step, 1))

    def refine(self) -> None:
        """Run until each relative error is within its tolerance."""
        self._first_round()
        self._grow()
        if self._audit():  # a deeper survey may have found more variance
            self._grow()
            self._audit()

    def complete(self, replicates: int) -> None:
        self.run.complete(replicates, self._size())
        self._refuse_if_too_small()
        self._audit()

    def _refuse_if_too_small(self) -> None:
        summary = self.run.summary
        if (
            not self.estimand.is_stop_loss
            and (summary.value + summary.error < MIN_PROBABILITY).any()
            and (self.survey is None or (self.survey.value < MIN_PROBABILITY).any())
        ):
            raise too_small()

    def _audit(self) -> bool:
        """Whether that gave the survey more work."""
        if not (self._is_named or self._is_solved) or not self.run.work:
            return False
        value, error = self.run.summary.value, self._budget().total
        if self._solution is not None and self._is_solved:
            differs = audit.differs(value, error, *self._solution)
            self._disagreement = np.where(differs, np.abs(value - self._solution[0]), 0.0)
        elif self.survey is not None and not self.run.plan.needs_pilot:
            self._disagreement = audit.disagreement(self.survey, value, error, self.run.work)
            self._solution = self.survey.value, self.survey.error
            return True
        return False

    def _unfinished(self) -> list[Result]:
        survey = self.survey
        if survey is None or not survey.run.counts.all():
            nothing = Result(math.nan, math.inf, 0, self.method.name, (*self.run.plan.warnings, messages.NOTHING))
            return [nothing] * len(self.estimand.thresholds)
        pairs = zip(survey.value.tolist(), survey.error.tolist(), strict=True)
        return [Result(*pair, survey.run.replicates, survey.surveyor.name, (messages.PILOT_ONLY,)) for pair in pairs]

    def results(self) -> list[Result]:
        run, name = self.run, self.method.name
        if not run.counts.all():
            return self._unfinished()
        budget, better = self._budget(), messages.advice(self.estimand.problem, name)
        values = np.clip(run.summary.value, 0.0, math.inf if self.estimand.is_stop_loss else 1.0)
        errors, tables, unseen = np.maximum(budget.total, self._disagreement), budget.tables, self._unseen(budget)
        is_skewed = (self._unsteadiness(budget) > _SKEWED) & (run.summary.gaps.max(axis=0) > _OUTLIER * values)
        results = []
        for k, (value, error) in enumerate(zip(values.tolist(), errors.tolist(), strict=True)):
            found = list(run.plan.warnings)
            if value == 0:
                found.append(messages.no_hits(name, better))
            elif self._solution is not None and self._disagreement[k]:
                found.append(messages.disagrees(name, self._solution[0][k], self._solution[1][k], better))
            elif unseen[k]:
                found.append(messages.unseen_variance(name, better))
            elif run.independent < (_FEW_REPLICATES if run.independent == run.replicates else _FEW_SUBGROUPS):
                found.append(messages.too_short(run.independent))
            elif is_skewed[k] or (error > _NO_DIGITS * value and tables[k] < error / 2):
                found.append(messages.skewed(name, better))
            if tables[k] > max(self.session.settings.rtol * value, _MOSTLY_TABLES * error) and value:
                found.append(messages.tables_limit(tables[k] / value))
            results.append(Result(value, error, run.replicates, name, tuple(found)))
        return results
