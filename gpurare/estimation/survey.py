"""A short run that shows where the answer comes from.

It looks at every size of the largest increment on purpose, so it sees the rare replicates that
another method's own sample would miss. It is the pilot of its own method, the evidence for `auto`, and
the audit of methods chosen by name. None of its draws enters an estimate.
"""

import math

import numpy as np

from gpurare.core.arrays import Floats
from gpurare.core.limits import HUGE_RATIO, TINY
from gpurare.core.plan import Plan
from gpurare.estimation.run import Run
from gpurare.execution.session import Session
from gpurare.methods.base import Findings, Surveyor
from gpurare.problems import Estimand

_PILOT_WORK = 2**18  # draws, under a millisecond
_PILOT_SIZES = (32, 512)  # replicates of each stratum: enough for a standard deviation, and no more than it needs
_USUAL_STRATA = 12
_ROUGH = 0.2  # the relative error above which a survey is too rough to share replicates by
_DEEPENINGS, _DEEPER = 3, 4  # so it gets this many more rounds, each with this many times the work
_WORTH_A_ROUND = 1.5  # times the work so far


def least_work(draws: float) -> float:
    """About the work of the smallest survey, when a plain replicate has this many draws."""
    return _PILOT_SIZES[0] * _USUAL_STRATA * 2 * draws


def pilot_size(plan: Plan) -> int:
    return int(np.clip(_PILOT_WORK / plan.cost_of_one_each, *_PILOT_SIZES))


class Survey:
    """A surveyor's short run on one estimand, which can be deepened."""

    def __init__(self, surveyor: Surveyor, estimand: Estimand, plan: Plan, session: Session):
        self.surveyor, self.estimand, self.plan, self._outputs = surveyor, estimand, plan, estimand.outputs
        pilot, self._log_unit = surveyor.pilot(estimand, plan)
        self.run = Run(pilot, session)
        self.run.extend_to([pilot_size(plan)] * len(plan.strata))

    @property
    def is_settled(self) -> bool:
        return bool((self.error <= _ROUGH * self.value).all())

    def settle(self, most_work: float = math.inf) -> None:
        """Deepens the survey while it is too rough to share replicates by."""
        for _ in range(_DEEPENINGS):
            if (
                not self.is_settled
                and self.value.all()
                and _DEEPER * self.run.work <= most_work
                and not self.run.session.expired
            ):
                self.deepen(_DEEPER * self.run.work)

    @property
    def value(self) -> Floats:
        return np.abs(self.run.summary.value[: self._outputs])

    @property
    def error(self) -> Floats:
        return self.run.summary.error[: self._outputs]

    @property
    def findings(self) -> Findings:
        summary, value, log_squares = self.run.summary, np.maximum(self.value, TINY), None
        if self._log_unit is not None:
            with np.errstate(divide="ignore"):
                log_squares = np.log(summary.value[self._outputs :]) + self._log_unit
        chances = np.array([stratum.chance for stratum in self.plan.strata])
        return Findings(value, self.error, summary.means[:, : self._outputs] / value, chances, log_squares)

    def deepen(self, work: float) -> None:
        if work > _WORTH_A_ROUND * self.run.work:
            self.run.extend_to(work * self.run.proportions(self.value, work))

    def work_for(self, allowed: Floats) -> float:
        """The draws that the surveyor needs for standard errors of `allowed`, by Neyman's allocation."""
        spreads = self.run.summary.spreads[:, : self._outputs] / np.maximum(allowed, TINY)
        return float(min((np.sqrt(self.run.costs) @ spreads).max(), HUGE_RATIO) ** 2)
