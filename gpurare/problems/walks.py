"""The tail of a random walk's maximum."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpurare.core.arrays import Floats
from gpurare.core.limits import DEFAULT_RTOL
from gpurare.laws.derived import integrated_tail
from gpurare.laws.law import Law
from gpurare.problems.base import Estimand, Guess, Kind, Problem
from gpurare.problems.sums import SumProblem, guess_for_terms, nudged_for, repeats_largest

_APPROXIMATION_STEPS = 256
_LONG_WALK = 1e4  # steps, whose rounding a tie allows for where there is no horizon


@dataclass(frozen=True)
class WalkProblem(Problem):
    make_law: Callable[[], Law]  # lazy: the law of a difference is slow to tabulate, and often not needed
    largest_step: float
    horizon: int | None = None
    drift: float = math.nan  # with no horizon
    certain: str | None = None  # why the maximum is infinite, if it is
    equal_sum: SumProblem | None = None
    big_jumps: Law | None = None  # a law with the increments' right tail
    has_atoms: bool = False  # the increments
    cost: Law | None = None  # if an increment is one of `big_jumps` less one of these

    @property
    def gain_and_cost(self) -> tuple[Law, Law | None]:
        """An increment as a gain less a cost, which spares tabulating their difference."""
        return (self.make_law(), None) if self.cost is None or self.big_jumps is None else (self.big_jumps, self.cost)

    def nudged(self, threshold: float) -> float:
        return nudged_for(self.make_law(), threshold, self.horizon or _LONG_WALK) if self.has_atoms else threshold

    @property
    def largest_atom(self) -> float:
        if not self.has_atoms:
            return 0.0
        law = self.make_law()
        return 0.0 if law.values[-1] <= 0 else 1 - law.weight if law.spacing else float(law.masses.max())

    @property
    def spacing(self) -> float | None:
        return self.make_law().spacing if self.has_atoms else None

    @property
    def has_largest_observation(self) -> bool:
        return self.big_jumps is not None and self.big_jumps.largest_observation

    def rests_on_largest_observation(self, threshold: float, tail: float) -> bool:
        return self.big_jumps is not None and repeats_largest(self.big_jumps, threshold, tail)

    @property
    def kind(self) -> Kind:
        return Kind.FOR_EVER if self.horizon is None else Kind.HORIZON

    @property
    def as_sum(self) -> SumProblem | None:
        return self.equal_sum

    @property
    def why_infinite(self) -> str | None:
        return self.certain

    @property
    def atom_at_zero(self) -> float:
        return 1.0

    @property
    def missing(self) -> float:
        # An endless walk is sure to meet any probability that is missing, and that may even turn its drift.
        missing = self.big_jumps.missing if self.big_jumps else 0.0
        return min((self.horizon or math.inf) * missing, 1.0) if missing else 0.0

    @property
    def sound_method(self) -> str:
        if self.horizon is not None or self.as_sum is not None:
            return "banded"
        return "blanchet_glynn" if self.big_jumps is None or self.big_jumps.is_heavy else "siegmund"

    def guess(self, p: float) -> Guess:
        law, n = self.big_jumps or self.make_law(), float(self.horizon or 1)
        mean, deviation = law.typical_moments(n)
        if self.horizon is not None:
            return guess_for_terms(law, p, n, max(mean, 0.0), deviation)
        if self.cost is not None:
            deviation = math.hypot(deviation, self.cost.typical_moments(1.0)[1])
        scale = deviation * (deviation / (-2 * self.drift))  # Kingman's heavy-traffic approximation
        quantile = max(law.upper_quantile(min(p, 0.5)), -math.log(p) * scale)
        if law.is_heavy and law.stop_loss(quantile) > p * -self.drift:  # one big jump reaches further
            integrated = integrated_tail(law, 0.0)
            quantile = float(integrated.table.upper_quantile(math.log(p * -self.drift) - integrated.log_total))
        return Guess(0.0, max(deviation, scale), quantile)

    def one_big_jump(self, thresholds: Floats) -> Floats:
        """The tail summed along the drift."""
        law = self.big_jumps
        assert law is not None
        if self.horizon is None:
            return np.array([law.stop_loss(b) / -self.drift for b in thresholds])
        steps = np.unique(np.geomspace(1, self.horizon + 1, _APPROXIMATION_STEPS).round())
        return law.table.tail(thresholds[:, None] + (steps[:-1] - 1) * max(-np.nan_to_num(law.mean), 0.0)) @ np.diff(
            steps
        )

    @property
    def support(self) -> tuple[float, float]:
        return 0.0, 0.0 if self.largest_step <= 0 else self.largest_step * (self.horizon or math.inf)

    @property
    def has_mean(self) -> bool:
        if self.horizon is not None:
            return self.make_law().has_moment(1)
        return self.largest_step <= 0 or (self.big_jumps is not None and self.big_jumps.has_moment(2))

    def estimand(self, thresholds: Floats, is_stop_loss: bool = False, rtol: float = DEFAULT_RTOL) -> "WalkEstimand":
        (b,) = thresholds.tolist()
        return WalkEstimand(self, np.array([b if is_stop_loss else self.nudged(b)]), is_stop_loss, rtol)

    def exact(self, threshold: float) -> float | None:
        if threshold < 0 or (self.certain and threshold < math.inf):
            return 1.0
        return 0.0 if self.nudged(threshold) >= self.support[1] else None


@dataclass(frozen=True)
class WalkEstimand(Estimand):
    """At one threshold."""

    problem: WalkProblem
    thresholds: Floats
    is_stop_loss: bool
    rtol: float

    @property
    def law(self) -> Law:
        return self.problem.make_law()

    def table_error(self, value: float) -> float:
        law, cost = self.problem.gain_and_cost
        log_value = math.log(max(value / (law.scale if self.is_stop_loss else 1.0), 1e-305))
        bulk_error = law.bulk_error + (cost.bulk_error if cost else 0.0)
        # Misplaced probability changes the drift, and the log of the tail by at most the same factor.
        steps = (
            self.problem.horizon
            or 1 + min(self.threshold, 10 * max(1 - log_value, 1) * law.scale) / -self.problem.drift
        )
        unknown = 0.0
        if law.is_shallow and (self.problem.horizon is None or self.threshold > law.reach):
            unknown = math.exp(law.log_depth) * (self.problem.horizon or abs(law.reach / self.problem.drift))
            unknown *= law.reach if self.is_stop_loss else 1.0
            if self.threshold > law.reach / 2:
                law.refuse_if_unknown(unknown, value)
        if self.is_stop_loss and self.problem.horizon is not None:
            unknown += self.problem.horizon * law.stop_loss_uncertainty
        return unknown + value * (law.tail_error(log_value - 10) + steps * bulk_error)
