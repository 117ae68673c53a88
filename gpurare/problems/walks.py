"""The tail of a random walk's maximum."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from gpurare.core.arrays import Floats
from gpurare.core.cached import cached_property
from gpurare.core.limits import DEFAULT_RTOL
from gpurare.laws.derived import integrated_tail
from gpurare.laws.law import Law
from gpurare.problems.base import Caveats, Estimand, Guess, Jumps, Kind, Lattice, Mean, Point, Problem, What
from gpurare.problems.sums import SumProblem, guess_for_terms, nudged_for, repeats_largest

_APPROXIMATION_STEPS = 256
_LONG_WALK = 1e4  # steps, whose rounding a tie allows for where there is no horizon


@dataclass(frozen=True)
class WalkProblem(Problem):
    """The largest partial sum of a walk with independent steps, over a horizon or for ever."""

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

    def nudged(self, threshold: Point) -> Point:
        return nudged_for(self.make_law(), threshold, self.horizon or _LONG_WALK) if self.has_atoms else threshold

    @cached_property
    def jumps(self) -> Jumps:
        if self.equal_sum is not None:
            return self.equal_sum.jumps._replace(marked=(0.0,))
        if not self.has_atoms or (law := self.make_law()).values[-1] <= 0:
            return Jumps((0.0,))
        return Jumps((0.0,), 1 - law.weight, Lattice(law.spacing))

    @property
    def caveats(self) -> Caveats:
        if (law := self.big_jumps) is None:
            return Caveats(why_infinite=self.certain)
        # An endless walk is sure to meet any probability that is missing, and that may even turn its drift.
        missing = min((self.horizon or math.inf) * law.missing, 1.0) if law.missing else 0.0
        return Caveats(missing, None, partial(repeats_largest, law) if law.largest_observation else None)

    @property
    def laws(self) -> tuple[Law, ...]:
        return () if self.big_jumps is None else (self.big_jumps,)

    @property
    def kind(self) -> Kind:
        return Kind.FOR_EVER if self.horizon is None else Kind.HORIZON

    @property
    def as_sum(self) -> SumProblem | None:
        return self.equal_sum

    @property
    def mean(self) -> Mean | None:
        if self.certain:
            return Mean(math.inf)
        return self.equal_sum.mean if self.equal_sum and self.equal_sum.support[0] >= 0 else None

    def guess(self, p: float) -> Guess:
        if self.equal_sum is not None:
            return self.equal_sum.guess(p)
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
            return law.stop_losses(thresholds) / -self.drift
        steps = np.unique(np.geomspace(1, self.horizon + 1, _APPROXIMATION_STEPS).round())
        return law.table.tail(thresholds[:, None] + (steps[:-1] - 1) * max(-np.nan_to_num(law.mean), 0.0)) @ np.diff(
            steps
        )

    @property
    def support(self) -> tuple[float, float]:
        if self.certain:
            return math.inf, math.inf
        return 0.0, 0.0 if self.largest_step <= 0 else self.largest_step * (self.horizon or math.inf)

    @property
    def has_mean(self) -> bool:
        if self.certain:
            return False
        if self.horizon is not None:
            return self.make_law().has_moment(1)
        return self.largest_step <= 0 or (self.big_jumps is not None and self.big_jumps.has_moment(2))

    def estimand(self, thresholds: Floats, what: What = What.TAIL, rtol: float = DEFAULT_RTOL) -> "WalkEstimand":
        return WalkEstimand(self, thresholds if what is What.STOP_LOSS else self.nudged(thresholds), what, rtol)


@dataclass(frozen=True)
class WalkEstimand(Estimand):
    """The tail or the stop-loss of a walk's maximum, at one threshold."""

    problem: WalkProblem
    thresholds: Floats
    what: What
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
