"""Plain Monte Carlo, the baseline."""

from dataclasses import dataclass

import numpy as np

from gpurare.arrays import Floats
from gpurare.laws.counts import CountTable
from gpurare.laws.sampler import Sampler
from gpurare.methods.base import Method
from gpurare.methods.oracle import sum_and_largest
from gpurare.methods.passage import PassageKernel
from gpurare.plan import Kernel, Part, Plan, Schedule
from gpurare.problems import Goal, WalkGoal
from gpurare.problems.kinds import FIXED_SUM, HORIZON, RANDOM_SUM
from gpurare.stream import Stream


@dataclass(frozen=True, eq=False)
class CrudeKernel(Kernel):
    name = "crude"
    schedule = Schedule.SUMS

    law: Sampler
    count: CountTable
    threshold_count: int
    thresholds: Floats

    @property
    def outputs(self) -> int:
        return self.threshold_count

    def replicates(self, stream: Stream) -> Floats:
        n, log_weight = self.count.draw(stream)
        return np.exp(log_weight) * (sum_and_largest(self.law, stream, n)[0] > self.thresholds[:, None])


@dataclass(frozen=True)
class Crude(Method):
    """The share of plain draws that pass the threshold. It needs about 1 / (p rtol^2) replicates."""

    name = "crude"
    _reach = (FIXED_SUM, RANDOM_SUM, HORIZON)
    _shares_draws = True

    def _plan(self, goal: Goal) -> Plan:
        if isinstance(goal, WalkGoal):
            horizon = float(goal.problem.horizon or 0)
            walk = PassageKernel(goal.law.sampler, 0.0, 0.0, goal.threshold, horizon)
            return Plan(self.name, (Part(walk, 2 * horizon + 4, ceiling=1.0),))
        counts = goal.counts.between(1)
        kernel = CrudeKernel(goal.law.sampler, counts.table(), len(goal.thresholds), goal.thresholds)
        return Plan(self.name, (Part(kernel, counts.mean_drawn() + 4, ceiling=counts.total),), goal.known)
