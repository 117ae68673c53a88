"""Importance sampling of the largest increment alone: Asmussen and Kroese (1.2)."""

from dataclasses import dataclass

import numpy as np

from gpurare.arrays import Floats
from gpurare.laws.counts import CountTable
from gpurare.laws.sampler import Sampler
from gpurare.laws.tables import uniform
from gpurare.limits import number_between
from gpurare.methods.base import Method
from gpurare.methods.oracle import sum_and_largest
from gpurare.plan import Kernel, Part, Plan, Schedule
from gpurare.problems import SumGoal
from gpurare.problems.kinds import FIXED_SUM, RANDOM_SUM
from gpurare.stream import Purpose, Stream


@dataclass(frozen=True, eq=False)
class AsymmetricKernel(Kernel):
    name = "asymmetric"
    schedule = Schedule.SUMS

    law: Sampler
    count: CountTable  # its weight includes the factor n
    theta: float
    threshold: float

    def replicates(self, stream: Stream) -> Floats:
        n, log_weight = self.count.draw(stream)
        total, largest = sum_and_largest(self.law, stream, n - 1)
        log_tail = np.log(uniform(stream.words(Purpose.SPECIAL)[0])) / self.theta
        last = self.law.table.upper_quantile(log_tail)
        weight = np.exp(log_weight + (1 - self.theta) * log_tail) / self.theta
        return np.where((last > largest) & (total + last > self.threshold), weight, 0.0)


@dataclass(frozen=True)
class Asymmetric(Method):
    """Draws one increment from the tail P(X > x)^theta, and requires it to be the largest.

    `theta` defaults to -1 / log P(X > b). For the paper's Pareto and Weibull laws that is its
    cross-entropy choice, and it does not depend on the unit.
    """

    name = "asymmetric"
    _reach = (FIXED_SUM, RANDOM_SUM)

    theta: float | None = None

    def __post_init__(self) -> None:
        if self.theta is not None:
            self._set("theta", number_between(self.theta, "theta", 0, 1))

    def _plan(self, goal: SumGoal) -> Plan:
        log_tail = max(goal.law.log_tail(goal.jump), goal.log_low_guess)
        theta = self.theta or 1 / max(-log_tail, 1.0)
        kernel = AsymmetricKernel(goal.law.sampler, goal.size_biased.table(), theta, goal.threshold)
        ceiling = goal.counts.mean * np.exp((1 - theta) * log_tail) / theta
        return Plan(self.name, (Part(kernel, goal.typical_count + 12, ceiling=ceiling),), goal.known)
