"""The largest net loss within a time: a walk whose steps are a claim less the premiums earned since the last one."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpurare.core.arrays import Floats, log_sum_exp
from gpurare.core.limits import DEFAULT_RTOL, LARGEST_LOG, TINY
from gpurare.laws.law import Law
from gpurare.laws.mixed import spacing_of
from gpurare.problems.base import Estimand, Guess, Kind, Problem, tie_width
from gpurare.problems.sums import guess_for_terms, repeats_largest

_TILTS = np.geomspace(1e-4, 1e3, 60)  # over the typical cost
_TIMES = 64  # at which the one-big-jump approximation is summed


@dataclass(frozen=True)
class RuinProblem(Problem):
    gain: Law  # a claim
    cost: Law  # the premiums between two claims
    earned: float  # by the horizon

    @property
    def kind(self) -> Kind:
        return Kind.TIMED

    @cached_property
    def typical_cost(self) -> float:
        """The mean, with none counted as more than is earned in all."""
        x, log_weights = self.cost.quadrature
        return float(np.exp(log_weights) @ np.minimum(x, self.earned))

    @property
    def claims(self) -> float:
        """About how many there are."""
        return self.earned / self.typical_cost

    @property
    def budget(self) -> float:
        """A claim right at the horizon counts."""
        return self.earned + tie_width(self.earned, self.claims)

    @cached_property
    def most_claims(self) -> int:
        """More have a chance that no double holds, by Chernoff's bound."""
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

    @property
    def atom_at_zero(self) -> float:
        return 1.0

    @property
    def missing(self) -> float:
        return min((self.claims + 1) * (self.gain.missing + self.cost.missing), 1.0)

    @property
    def largest_atom(self) -> float:
        return (1 - self.gain.weight) * (1 - self.cost.weight)

    @cached_property
    def spacing(self) -> float | None:
        return spacing_of(np.append(self.gain.values, self.cost.values)) if self.largest_atom else None

    def nudged(self, threshold: float) -> float:
        return threshold + tie_width(threshold, 2 * self.claims, self.earned) if self.largest_atom else threshold

    @property
    def has_largest_observation(self) -> bool:
        return self.gain.largest_observation

    def rests_on_largest_observation(self, threshold: float, tail: float) -> bool:
        return repeats_largest(self.gain, threshold - max(self.claims * self.gain.mean - self.earned, 0.0), tail)

    def exact(self, threshold: float) -> float | None:
        return 1.0 if threshold < 0 else 0.0 if self.nudged(threshold) >= self.support[1] else None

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

    def estimand(self, thresholds: Floats, is_stop_loss: bool = False, rtol: float = DEFAULT_RTOL) -> "RuinEstimand":
        (b,) = thresholds.tolist()
        return RuinEstimand(self, np.array([b if is_stop_loss else self.nudged(b)]), is_stop_loss, rtol)


@dataclass(frozen=True)
class RuinEstimand(Estimand):
    problem: RuinProblem
    thresholds: Floats
    is_stop_loss: bool
    rtol: float

    def table_error(self, value: float) -> float:
        gain, cost, n = self.problem.gain, self.problem.cost, self.problem.claims + 1
        if not self.is_stop_loss:
            gain.refuse_if_too_shallow(self.threshold, value, n)
        relative = gain.tail_error(math.log(max(value, TINY) / n) - 5) + n * (gain.bulk_error + cost.bulk_error)
        return value * (relative + (gain.stop_loss_error(self.threshold) if self.is_stop_loss else 0.0))
