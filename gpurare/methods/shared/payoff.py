"""Integrates a sum's largest increment out, given the others. Mirrors kernels/payoff.cuh."""

import math
from typing import NamedTuple

import numpy as np

from gpurare.core.arrays import Floats
from gpurare.core.stream import Purpose, Stream
from gpurare.laws.derived import integrated_tail
from gpurare.laws.device.law_table import LawTable, uniform
from gpurare.laws.law import Law
from gpurare.problems import Estimand

TAIL, STOP_LOSS, TAIL_AND_SQUARE = range(3)
LARGEST_EXPONENT = 600.0  # leaves room in a double for the factors that follow


class Payoff(NamedTuple):
    """The chance v that one more increment X is the largest and passes b - S; or E[S + X - b] on that event.

    Each increment is the quantile at a uniform tail probability, and the one with the least counts as the largest,
    which settles ties. With V the least among the others, v = min(V, P(X > b - S)) for any law. With c the larger
    of their maximum and b - S, the stop-loss is v (c - (b - S)) + E max(X - c, 0).
    """

    kind: int
    threshold_count: int
    thresholds: Floats
    log_unit: float  # of a square; or of `integrated`, the log of its total
    integrated: LawTable  # the smooth part's integrated tail above its median

    @classmethod
    def of(cls, estimand: Estimand, law: Law) -> "Payoff":
        kind, places = STOP_LOSS if estimand.is_stop_loss else TAIL, (len(estimand.thresholds), estimand.thresholds)
        if not estimand.is_stop_loss or law.smooth is None:
            return cls(kind, *places, -math.inf, law.table)
        integrated = integrated_tail(law.smooth, law.table.centre)
        return cls(kind, *places, integrated.log_total + math.log(law.table.atoms.smooth), integrated.table)

    @property
    def outputs(self) -> int:
        return self.threshold_count * (2 if self.kind == TAIL_AND_SQUARE else 1)

    def __call__(
        self, law: LawTable, total: Floats, log_least_tail: Floats, log_weight: Floats, stream: Stream
    ) -> Floats:
        needed = self.thresholds[:, None] - total
        log_tail = np.minimum(law.log_tail(needed), log_least_tail)
        value = np.exp(log_weight + log_tail)
        if self.kind == TAIL_AND_SQUARE:
            return np.vstack([value, np.exp(np.minimum(log_weight + 2 * log_tail - self.log_unit, LARGEST_EXPONENT))])
        if self.kind == TAIL:
            return value
        c = np.maximum(law.upper_quantile(log_least_tail), needed)
        value = value * (c - needed) + np.exp(log_weight + self.log_unit + self.integrated.smooth_log_tail(c))
        if law.atoms.size:
            value += np.exp(log_weight + np.log(law.atoms.stop_loss(c)))
        gap = np.maximum(law.centre - c, 0.0)  # below the median, one point samples the integral of the tail
        point = c + gap * uniform(stream.words(Purpose.SPECIAL)[1])
        return np.asarray(value + np.exp(np.log(gap * law.atoms.smooth) + log_weight + law.smooth_log_tail(point)))
