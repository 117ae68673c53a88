"""The largest net loss within a time: a walk whose steps are a claim less the premiums earned since the last one."""

import math
from dataclasses import dataclass

import numpy as np

from gpurare.core.arrays import Bools, Floats, log_sum_exp
from gpurare.core.cached import cached_property
from gpurare.core.limits import DEFAULT_RTOL, LARGEST_LOG, TINY
from gpurare.laws.law import Law
from gpurare.laws.mixed import spacing_of
from gpurare.problems.base import Caveats, Estimand, Guess, Jumps, Kind, Lattice, Point, Problem, What, tie_width
from gpurare.problems.sums import guess_for_terms, repeats_largest

_TILTS = np.geomspace(1e-4, 1e3, 60)  # over the typical cost
_TIMES = 64  # at which the one-big-jump approximation is summed


@dataclass(frozen=True)
class RuinProblem(Problem):
    """An insurer's largest net loss until it has earned a given amount."""

    gain: Law  # a claim
    cost: Law  # the premiums between two claims
    earned: float  # by the horizon

    @property
    def kind(self) -> Kind:
        return Kind.TIMED

    @cached_property
    def typical_cost(self) -> float:
        """The mean cost, with none counted as more than is earned in all."""
        x, log_weights = self.cost.quadrature
        return float(np.exp(log_weights) @ np.minimum(x, self.earned))

    @property
    def claims(self) -> float:
        """About how many claims fall within the horizon."""
        return self.earned / self.typical_cost

    @property
    def budget(self) -> float:
        """What is earned by the horizon, raised so that a claim right at the horizon counts."""
        return self.earned + tie_width(self.earned, self.claims)

    @cached_property
    def most_claims(self) -> int:
        """The number of claims past which Chernoff's bound leaves a chance that no double holds."""
        (x, log_weights), tilts = self.cost.quadrature, _TILTS / self.typical_cost
        falls = -log_sum_exp(log_weights - tilts[:, None] * np.maximum(x, 0.0), axis=1)
        most = ((tilts * self.budget + LARGEST_LOG) / np.maximum(falls, 1e-200)).min() + 1
        return int(min(most, self.budget / self.cost.low if self.cost.low > 0 else math.inf))

    @property
    def support(self) -> tuple[float, float]:
        largest = self.gain.high - self.cost.low
        if largest <= 0 or self.cost.low > self.budget:
            return 0.0, 0.0
        return 0.0, largest * self.most_claims if self.cost.low > 0 else math.inf

    @property
    def has_mean(self) -> bool:
        return self.gain.has_moment(1) or not self.support[1]

    @cached_property
    def jumps(self) -> Jumps:
        if not (largest := (1 - self.gain.weight) * (1 - self.cost.weight)):
            return Jumps((0.0,))
        return Jumps((0.0,), largest, Lattice(spacing_of(np.append(self.gain.values, self.cost.values))))

    @property
    def laws(self) -> tuple[Law, ...]:
        return (self.gain,)

    def nudged(self, threshold: Point) -> Point:
        return threshold + tie_width(threshold, 2 * self.claims, self.earned) if self.jumps.largest else threshold

    def _rests_on_data(self, thresholds: Floats, tails: Floats) -> Bools:
        return repeats_largest(self.gain, thresholds - max(self.claims * self.gain.mean - self.earned, 0.0), tails)

    @property
    def caveats(self) -> Caveats:
        missing = min((self.claims + 1) * (self.gain.missing + self.cost.missing), 1.0)
        return Caveats(missing, None, self._rests_on_data if self.gain.largest_observation else None)

    def moments(self) -> tuple[float, float]:
        """The typical mean and deviation of a step."""
        mean, deviation = self.gain.typical_moments(self.claims)
        return mean - self.typical_cost, math.hypot(
            deviation, min(self.cost.typical_moments(self.claims)[1], self.earned)
        )

    def guess(self, p: float) -> Guess:
        drift, deviation = self.moments()
        felt = self.claims if drift >= 0 else min(self.claims, 1 + (deviation / drift) ** 2)  # later ones start too low
        return guess_for_terms(self.gain, p, felt, max(drift, 0.0), deviation)

    def one_big_jump(self, thresholds: Floats) -> Floats:
        steps = np.expm1(np.linspace(0, math.log1p(self.claims), _TIMES))
        return self.gain.table.tail(thresholds[:, None] - steps[:-1] * min(self.moments()[0], 0.0)) @ np.diff(steps)

    def estimand(self, thresholds: Floats, what: What = What.TAIL, rtol: float = DEFAULT_RTOL) -> "RuinEstimand":
        return RuinEstimand(self, thresholds if what is What.STOP_LOSS else self.nudged(thresholds), what, rtol)


@dataclass(frozen=True)
class RuinEstimand(Estimand):
    problem: RuinProblem
    thresholds: Floats
    what: What
    rtol: float

    def table_error(self, value: float) -> float:
        gain, cost, n = self.problem.gain, self.problem.cost, self.problem.claims + 1
        if not self.is_stop_loss:
            gain.refuse_if_too_shallow(self.threshold, value, n)
        relative = gain.tail_error(math.log(max(value, TINY) / n) - 5) + n * (gain.bulk_error + cost.bulk_error)
        return value * (relative + (gain.stop_loss_error(self.threshold) if self.is_stop_loss else 0.0))
