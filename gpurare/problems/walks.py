"""The tail of a random walk's maximum."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpurare.arrays import Floats
from gpurare.laws.law import Law
from gpurare.limits import DEFAULT_RTOL
from gpurare.problems.kinds import FOR_EVER, HORIZON
from gpurare.problems.sums import SumProblem, expected_excess


@dataclass(frozen=True)
class WalkProblem:
    make_law: Callable[[], Law]  # lazy: the law of a difference is slow to tabulate, and often not needed
    largest_step: float
    horizon: int | None = None
    drift: float = math.nan  # with no horizon
    certain: str | None = None  # why the maximum is infinite, if it is
    as_sum: SumProblem | None = None  # a sum with the same tail above 0
    big_jumps: Law | None = None  # with no horizon: a law with the increments' right tail
    missing: float = 0.0  # the chance of a step from the probability that the tables never found, roughly

    @property
    def kind(self) -> str:
        return FOR_EVER if self.horizon is None else HORIZON

    @property
    def support(self) -> tuple[float, float]:
        return 0.0, 0.0 if self.largest_step <= 0 else self.largest_step * (self.horizon or math.inf)

    @property
    def has_mean(self) -> bool:
        if self.horizon is not None:
            return self.make_law().has_moment(1)
        return self.big_jumps is not None and self.big_jumps.has_moment(2)

    def goal(self, thresholds: Floats, excess: bool = False, rtol: float = DEFAULT_RTOL) -> "WalkGoal":
        assert len(thresholds) == 1 and not excess
        return WalkGoal(self, thresholds, rtol)

    def exact(self, threshold: float) -> float | None:
        if threshold < 0 or (self.certain and threshold < math.inf):
            return 1.0
        return 0.0 if threshold >= self.support[1] else None


@dataclass(frozen=True)
class WalkGoal:
    """P(max S > b) at one threshold."""

    problem: WalkProblem
    thresholds: Floats
    rtol: float
    excess = is_exact = False

    @property
    def law(self) -> Law:
        return self.problem.make_law()

    @property
    def threshold(self) -> float:
        return float(self.thresholds[0])

    def table_error(self, value: float) -> float:
        law, log_value = self.law, math.log(max(value, 1e-305))
        # Misplaced probability changes the drift, and the log of the tail by at most the same factor.
        steps = self.problem.horizon or 1 + min(self.threshold, 10 * (1 - log_value) * law.scale) / -self.problem.drift
        unknown = 0.0
        if (
            law.log_depth > -690
            and math.isinf(law.high)
            and (self.problem.horizon is None or self.threshold > law.reach)
        ):
            unknown = math.exp(law.log_depth) * (self.problem.horizon or abs(law.reach / self.problem.drift))
            if unknown > 1e-4 * value and self.threshold > law.reach / 2:
                raise law.too_shallow()
        return unknown + value * (law.tail_error(log_value - 10) + steps * law.bulk_error)

    def one_big_jump(self) -> Floats:
        """The subexponential approximation: the tail summed along the drift."""
        horizon, jumps = self.problem.horizon, self.problem.big_jumps
        if horizon is None:
            assert jumps is not None
            return np.array([expected_excess(jumps, self.threshold) / -self.problem.drift])
        steps = np.unique(np.geomspace(1, horizon + 1, 256).round())
        tails = self.law.table.tail(self.threshold + (steps[:-1] - 1) * max(-np.nan_to_num(self.law.mean), 0.0))
        return np.array([tails @ np.diff(steps)])
