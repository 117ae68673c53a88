"""A short run of `banded`, which shows where the answer comes from.

It looks at every size of the largest increment on purpose, so it sees the rare replicates that
another method's own sample would miss. It is the pilot of `banded`, the evidence for `auto`, and the
audit of methods chosen by name. None of its draws enters an estimate.
"""

import math
from dataclasses import replace

import numpy as np

from gpurare.arrays import Floats
from gpurare.estimation.run import Run
from gpurare.estimation.session import Session
from gpurare.methods import Banded, Conditional, Crude
from gpurare.methods.banded import BandedKernel
from gpurare.methods.base import Method
from gpurare.methods.conditional import rare_band_variance
from gpurare.methods.payoff import TAIL_AND_SQUARE
from gpurare.plan import Plan
from gpurare.problems import Goal, SumGoal

_PILOT_WORK = 2**19
_ROUGH = 0.2


def pilot_size(plan: Plan) -> int:
    return int(np.clip(_PILOT_WORK / sum(part.cost for part in plan.parts), 32, 512))


def _with_squares(plan: Plan, goal: Goal, log_unit: float) -> Plan:
    """The plan that also estimates the second moment of `conditional`."""
    parts = []
    for part in plan.parts:
        assert isinstance(part.kernel, BandedKernel)
        payoff = part.kernel.payoff._replace(kind=TAIL_AND_SQUARE, log_unit=log_unit)
        parts.append(replace(part, kernel=replace(part.kernel, payoff=payoff)))
    return replace(plan, parts=tuple(parts), constant=np.append(plan.constant, np.zeros(len(goal.thresholds))))


class Survey:
    def __init__(self, goal: Goal, plan: Plan, session: Session):
        self.goal, self.plan, self._outputs = goal, plan, len(goal.thresholds)
        self._log_unit = None  # of the squares: near enough to the answer that they neither overflow nor vanish
        if isinstance(goal, SumGoal) and not goal.excess:
            self._log_unit = max(goal.log_low_guess, math.log(max(part.ceiling for part in plan.parts) + 1e-305) - 30)
        self.run = Run(plan if self._log_unit is None else _with_squares(plan, goal, self._log_unit), session)
        self.run.extend_to([pilot_size(plan)] * len(plan.parts))
        for _ in range(3):  # long replicates leave a first round too small to allocate by
            if (self.error > _ROUGH * self.value).any() and self.value.all() and not session.expired:
                self.deepen(4 * self.run.work)

    @property
    def value(self) -> Floats:
        return self.run.summary.value[: self._outputs]

    @property
    def error(self) -> Floats:
        return self.run.summary.error[: self._outputs]

    def deepen(self, work: float) -> None:
        if work > 1.5 * self.run.work:
            self.run.extend_to(work * self.run.proportions(self.value, work))

    def work_for(self, allowed: Floats) -> float:
        """The draws that `banded` needs for standard errors of `allowed`."""
        spreads = self.run.summary.spreads[:, : self._outputs] / np.maximum(allowed, 1e-305)
        return float(min((np.sqrt(self.run.costs) @ spreads).max(), 1e100) ** 2)

    def least_spread(self, method: Method) -> Floats:
        """A lower bound on the standard deviation of one replicate of `method`, where theory gives one."""
        goal, value = self.goal, np.maximum(self.value, 1e-305)
        if isinstance(method, Crude):
            total = 1.0
            if isinstance(goal, SumGoal):
                total, value = goal.counts.between(1).total, np.maximum(value - goal.known, 0.0)
            return np.sqrt(value) * np.sqrt(np.maximum(total - value - 3 * self.error, 0.0))
        if not (isinstance(method, Conditional) and isinstance(goal, SumGoal)):
            return np.zeros(self._outputs)
        summary, masses = self.run.summary, np.array([part.label for part in self.plan.parts])
        shares = summary.means[:, : self._outputs] / value
        squared_cv = np.array([rare_band_variance(masses, column) for column in shares.T])
        if self._log_unit is not None:
            with np.errstate(divide="ignore"):
                logs = np.log(summary.value[self._outputs :]) + self._log_unit - 2 * np.log(value)
            ratio = np.exp(np.minimum(logs + math.log(goal.size_biased.total), 700.0))
            squared_cv = np.maximum(squared_cv, ratio / 2 - 2)  # a pilot's noise swamps a small CV
        return value * np.sqrt(squared_cv)


def banded_plan(goal: Goal, method: Method | None) -> Plan:
    return (method if isinstance(method, Banded) else Banded())._plan(goal)
