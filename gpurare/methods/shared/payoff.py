"""Integrates a sum's largest increment out, given the others. Mirrors kernels/payoff.cuh."""

from typing import NamedTuple

import numpy as np

from gpurare.core.arrays import Floats
from gpurare.core.stream import Purpose, Stream
from gpurare.laws.derived import integrated_tail
from gpurare.laws.device.law_table import LawTable, uniform
from gpurare.problems.sums import SumGoal

TAIL, EXCESS, TAIL_AND_SQUARE = range(3)
LARGEST_EXPONENT = 600.0  # leaves room in a double for the factors that follow


class Payoff(NamedTuple):
    """With c = max(M, b - S): P(X > c), or E[S + X - b; X > c], or P(X > c) and then its square."""

    kind: int
    threshold_count: int
    thresholds: Floats
    log_unit: float  # of a square; or of `integrated`, the log of its total
    integrated: LawTable  # the integrated tail above the median

    @classmethod
    def of(cls, goal: SumGoal) -> "Payoff":
        if not goal.excess:
            return cls(TAIL, len(goal.thresholds), goal.thresholds, 0.0, goal.law.table)
        integrated = integrated_tail(goal.law, goal.law.table.centre)
        return cls(EXCESS, len(goal.thresholds), goal.thresholds, integrated.log_total, integrated.table)

    @property
    def outputs(self) -> int:
        return self.threshold_count * (2 if self.kind == TAIL_AND_SQUARE else 1)

    def __call__(self, law: LawTable, total: Floats, largest: Floats, log_weight: Floats, stream: Stream) -> Floats:
        shortfall = self.thresholds[:, None] - total
        c = np.maximum(largest, shortfall)
        log_tail = law.log_tail(c)
        value = np.exp(log_weight + log_tail)
        if self.kind == TAIL_AND_SQUARE:
            return np.vstack([value, np.exp(np.minimum(log_weight + 2 * log_tail - self.log_unit, LARGEST_EXPONENT))])
        if self.kind == EXCESS:
            gap = np.maximum(law.centre - c, 0.0)  # below the median, one point samples the integral
            sampled = gap * np.exp(log_weight + law.log_tail(c + gap * uniform(stream.words(Purpose.SPECIAL)[1])))
            return value * (c - shortfall) + np.exp(log_weight + self.log_unit + self.integrated.log_tail(c)) + sampled
        return value
