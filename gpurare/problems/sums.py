"""The tail of a sum: what is known exactly, and what every method for it needs to know."""

import math
from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np
from scipy.special import log_ndtr

from gpurare.core.arrays import Bools, Floats, log_sum_exp
from gpurare.core.cached import cached_property
from gpurare.core.limits import DEFAULT_RTOL, MAX_COUNT, TINY
from gpurare.core.plan import MOST_THRESHOLDS
from gpurare.errors import InputError
from gpurare.laws.count_law import CountLaw, Nodes
from gpurare.laws.counts import Counts
from gpurare.laws.derived import integrated_tail
from gpurare.laws.law import Law
from gpurare.laws.mixed import MixedLaw
from gpurare.problems.base import (
    Caveats,
    Estimand,
    Guess,
    Jumps,
    Kind,
    Mean,
    Point,
    Problem,
    What,
    tie_width,
)
from gpurare.problems.enumeration import SumsOfAtoms

LOG_NEGLIGIBLE = -25.0  # of the answer: counts rarer than this are dropped, and charged to the error
_LOG_UNDERFLOW = -700.0
_LONG_LIST = 2**12  # of counts: past this, those that are a hundredth of the tolerance are dropped too
_NORMAL_REACH = 2.0  # deviations within which the normal approximation is a fair guess at any tail
_SURE_TILTS = np.geomspace(1e-4, 30, 16)  # in units of one over the law's scale
_COUNT_ERROR = 1e-7  # relative, of the mean of a count that is listed only in part
_ORDERS = 8.0  # about how many ways each further term gives a sum of a few atoms to come about
_RARE, _MUCH = 0.05, 0.25  # a tail that a cap on the terms can decide, and a share that does
_CONVEXITY = 1.5  # a tail's rate of fall over its mean rate: 1 for an exponential law, and 2 for a normal one
_MOST_DROPPED_GROUPS = 1024  # of counts: enough that those of a group bound the tail alike
_STEP = 1e-6  # of a deviation, over which a hazard rate is measured
_HOT = 2.0**-20  # no draw beyond this tail probability is made in single precision, unless a tilt brings it in
_STEEPEST = 1000.0  # the highest power of the distance to its end that a tail is taken to fall by


def nudged_for(law: Law, threshold: Point, terms: float) -> Point:
    if not len(law.values):
        return threshold
    return threshold + tie_width(threshold, terms, 0.0 if law.low >= 0 else terms * (abs(law.centre) + law.scale))


def repeats_largest(law: Law, distances: Floats, tails: Floats) -> Bools:
    """Whether the tilt that goes each distance from the typical sum owes much of it to the law's top atom."""
    found = (distances > law.high - law.mean) & (law.high > law.mean) & (tails > 0) & (tails < _RARE)
    if found.any():
        x, log_weights = law.quadrature
        thetas = -_CONVEXITY * np.log(tails[found, None]) / distances[found, None]
        rises = np.exp(thetas * (x - x[-1])) - np.exp(-thetas * abs(x[-1]))
        shifts = np.exp(log_weights) * np.maximum(x, 0.0) * rises
        found[found] = shifts[:, -1] > _MUCH * np.maximum(shifts, 0.0).sum(axis=1)
    return np.asarray(found)


def guess_for_terms(
    law: Law, p: float, n: float, mean: float, deviation: float, count_spread: float = 0.0, many: float = 0.0
) -> Guess:
    """The largest of the quantiles that a normal sum, one big jump, and a count of `many` would give."""
    spread = math.hypot(deviation * math.sqrt(max(n, 1.0)), mean * count_spread)
    jump = law.upper_quantile(min(p / n, 0.5)) + max(n - 1, 0) * mean
    largest = max(jump, n * mean - NormalDist().inv_cdf(p) * spread, many * mean if mean > 0 and many else -math.inf)
    return Guess(n * mean, spread, largest if p < 0.5 else n * mean)


def log_low_guess(law: Law, count: CountLaw, threshold: float) -> float:
    """Roughly a lower bound on the log tail: k equal jumps among n terms, for the best k and n."""
    n, masses = count.positive.coarse(24)
    if not len(n):
        return _LOG_UNDERFLOW
    n, rest = np.minimum(n, MAX_COUNT)[:, None], min(law.centre, law.typical_moments(count.mean)[0])
    k = np.round(n ** np.linspace(0, 1, 12))
    logs = np.log(masses)[:, None] + k * law.table.log_tail((threshold - (n - k) * rest) / k)
    return max(float(logs.max()), _LOG_UNDERFLOW)


def _log_guess_by_count(law: Law, count: CountLaw, threshold: float, above: int = 0) -> float:
    """Roughly the log tail that comes from the counts above `above` with ordinary sums that reach the threshold."""
    n, masses = count.positive
    mean, deviation = law.typical_moments(count.mean)
    z = (threshold - n * mean) / (deviation * np.sqrt(n))
    reaching = (z < _NORMAL_REACH) & (masses > 0) & (n > above)
    return float(log_sum_exp(np.log(masses[reaching]) + log_ndtr(-z[reaching]))) - 1


def sure_above(law: Law, threshold: float) -> float:
    """The count above which the sum all but surely passes the threshold, by Chernoff's bound on its left tail."""
    x, log_weights = law.quadrature
    tilts = _SURE_TILTS / max(law.scale, abs(law.centre))
    with np.errstate(all="ignore"):
        falls = -log_sum_exp(log_weights - tilts[:, None] * x, axis=1)
        counts = (tilts * threshold - LOG_NEGLIGIBLE) / falls
    return float(np.ceil(max(counts[falls > 0].min(initial=np.inf), 1)))


@dataclass(frozen=True)
class SumProblem(Problem):
    """The sum of a random or fixed number of independent terms of one law."""

    most_thresholds = MOST_THRESHOLDS

    law: Law
    count: CountLaw
    unthinned: "SumProblem | None" = None  # the same sum with its zeros, if that has a fixed count

    @classmethod
    def of(cls, law: Law, count: CountLaw) -> "SumProblem":
        """Terms of 0 can be nearly all, so they are taken out of the count instead of being drawn."""
        others, chance = law.without_zero
        if others is law or count.high <= 1 or (fewer := count.thinned(chance)) is None:
            return cls(law, count)
        return cls(others, fewer, cls(law, count) if count.is_fixed else None)

    @property
    def as_sum(self) -> "SumProblem | None":
        return self.unthinned

    def nudged(self, threshold: Point) -> Point:
        return nudged_for(self.law, threshold, self.count.mean)

    @cached_property
    def largest_atom(self) -> float:
        """Roughly a bound on the probability of any one value but 0."""
        law = self.law
        if not len(law.values) or not law.values.any():
            return 0.0
        each = 1 - law.weight if law.spacing else min(1 - law.weight, _ORDERS * float(law.masses.max()))
        if self.count.generating is not None:
            with np.errstate(all="ignore"):
                return math.exp(self.count.generating.log_value(np.log([max(each, TINY)]))[0]) - self.count.empty
        sizes, masses = self.count.positive
        return float(masses @ each**sizes)

    @cached_property
    def jumps(self) -> Jumps:
        may_be_zero = self.count.empty > 0 or 0 in self.law.values
        return Jumps((0.0,) * may_be_zero, self.largest_atom, SumsOfAtoms((self,)))

    def rests_on_data(self, thresholds: Floats, tails: Floats) -> Bools:
        is_past = (tails == 0) & (thresholds >= self.support[1]) & (self.support[1] > 0)
        return is_past | (repeats_largest(self.law, thresholds - self.first_moment, tails) & (self.count.high > 1))

    @property
    def caveats(self) -> Caveats:
        missing = min(self.count.mean * self.law.missing, 1.0) if self.law.missing else 0.0
        return Caveats(missing, None, self.rests_on_data if self.law.largest_observation else None)

    @property
    def terms(self) -> float:
        return max(self.count.mean, 1.0)

    @property
    def lines(self) -> tuple["SumProblem", ...]:
        return (self,)

    @property
    def laws(self) -> tuple[Law, ...]:
        return (self.law,)

    @property
    def kind(self) -> Kind:
        return Kind.FIXED_SUM if self.count.is_fixed else Kind.RANDOM_SUM

    @property
    def support(self) -> tuple[float, float]:
        ends = [
            n * x if n and x else 0.0 for n in (self.count.low, self.count.high) for x in (self.law.low, self.law.high)
        ]
        return min(ends), max(ends)

    @property
    def has_mean(self) -> bool:
        return self.count.high == 0 or self.law.has_moment(1)

    @property
    def first_moment(self) -> float:
        return self.count.mean * self.law.mean if self.count.mean else 0.0

    @cached_property
    def mean(self) -> Mean:
        if not math.isfinite(value := self.first_moment):
            return Mean(value)
        sides = (self.law, self.law.centre), (self.law.reflected(), -self.law.centre)
        of_one = sum(law.stop_loss(centre) * law.stop_loss_error(centre) for law, centre in sides)
        is_closed = self.count.generating is not None or math.isfinite(self.count.high)
        return Mean(value, self.count.mean * of_one + (0.0 if is_closed else _COUNT_ERROR * abs(value)))

    @cached_property
    def as_law(self) -> Law | None:
        law, none = self.law, self.count.empty
        if self.count.high > 1:
            return None
        if not none:
            return law
        some = self.count.not_empty
        values, masses = np.append(law.values, 0.0), np.append(some * law.masses, none)
        ends = (law.low, law.high) if some else (0.0, 0.0)
        return MixedLaw(law.name, values, masses, law.smooth, some * law.weight, ends, some * law.bulk_error)

    def reflected(self) -> "SumProblem":
        return SumProblem(self.law.reflected(), self.count)

    def refuse_if_too_shallow(self, threshold: float, value: float) -> None:
        self.law.refuse_if_too_shallow(threshold, value, self.count.mean)

    def one_big_jump(self, thresholds: Floats) -> Floats:
        return self.count.mean * self.law.table.tail(thresholds)

    def guess(self, p: float) -> Guess:
        n, many = self.count.mean, self.count.rough_quantile(p)
        mean, deviation = self.law.typical_moments(n)
        return guess_for_terms(self.law, p, n, mean, deviation, min(self.count.spread, max(many, n)), many)

    def estimand(self, thresholds: Floats, what: What = What.TAIL, rtol: float = DEFAULT_RTOL) -> "SumEstimand":
        thresholds = thresholds if what is What.STOP_LOSS else self.nudged(thresholds)
        law, count, highest = self.law, self.count, float(thresholds[-1])
        log_guess, sure = log_low_guess(law, count, highest), math.inf
        log_floor = log_guess + LOG_NEGLIGIBLE
        last = count.last_needed(log_floor)
        if last > max(16 * count.mean, _LONG_LIST):  # a long tail, whose replicates would take for ever
            log_guess = max(log_guess, _log_guess_by_count(law, count, highest))
            log_floor, sure = log_guess + LOG_NEGLIGIBLE, sure_above(law, highest)
            if sure > MAX_COUNT and _log_guess_by_count(law, count, highest, MAX_COUNT) > log_guess - 1:
                raise InputError(
                    f"most of this answer comes from values of the count {count.name} above the limit of {MAX_COUNT:,}"
                )
            if sure > _LONG_LIST:
                last = max(count.last_needed(log_guess + math.log(rtol / 100)), _LONG_LIST)
        last = int(min(last, sure))
        return SumEstimand(self, thresholds, what, rtol, count.down_to(log_floor, last), log_guess, last, sure)

    def exact(self, thresholds: Floats) -> Floats:
        found, nudged, low = super().exact(thresholds), self.nudged(thresholds), self.support[0]
        found[np.isnan(found) & (nudged == low) & (self.count.low > 0 or low < 0)] = 1.0
        if (by_any := np.isnan(found) & self.is_passed_by_any(nudged)).any():
            found[by_any] = self.chance_of_any
        return found

    def is_passed_by_any(self, thresholds: Floats) -> Bools:
        """Whether the sum passes each threshold just when some term is not 0."""
        least = self.law.without_zero[0].low or self.nudged(0.0)
        return np.asarray((self.law.low >= 0) & (thresholds >= 0) & (thresholds <= least))

    @cached_property
    def chance_of_any(self) -> float:
        """The probability that some term is not 0."""
        if (chance := self.law.without_zero[1]) == 1:
            return self.count.not_empty
        sizes, masses = self.count.positive
        return float(masses @ -np.expm1(sizes * math.log1p(-min(chance, 1 - 1e-16))))


@dataclass(frozen=True)
class SumEstimand(Estimand):
    """A sum's tail or stop-loss, with its counts listed as far as they matter."""

    problem: SumProblem
    thresholds: Floats
    what: What
    rtol: float
    counts: Counts  # those that are left to a method
    log_low_guess: float
    last_count: int  # no method sees those above it
    sure_above: float  # and those above this one all but surely pass the thresholds

    @property
    def law(self) -> Law:
        return self.problem.law

    @cached_property
    def size_biased(self) -> Counts:
        """The counts from 1, with weights n P(N = n)."""
        return self.counts.between(1).times(lambda n: n)

    @cached_property
    def typical_count(self) -> float:
        return self.size_biased.mean_drawn()

    @cached_property
    def moments(self) -> tuple[float, float]:
        return self.law.typical_moments(self.typical_count)

    @property
    def jump(self) -> float:
        """What one increment must reach when the others are typical."""
        return self.threshold - (self.typical_count - 1) * self.moments[0]

    def by_count(self, least: int) -> list["SumEstimand"]:
        """Estimands for the counts from `least` on, cut into ranges that one tilt can serve."""
        return [replace(self, counts=counts) for counts in self.counts.between(least).concave_ranges()]

    def _counts_above(self, n: float) -> Nodes:
        return self.problem.count.above(int(n), self.log_low_guess + LOG_NEGLIGIBLE)

    @cached_property
    def known(self) -> Floats:
        """The contribution of N = 0, and of the counts that are sure to pass."""
        payoff = np.maximum(-self.thresholds, 0.0) if self.is_stop_loss else self.thresholds < 0
        known = np.asarray(self.problem.count.empty * payoff, dtype=float)
        if self.sure_above > MAX_COUNT:
            return known
        sizes, masses = self._counts_above(self.sure_above)
        return known + (
            masses @ sizes * self.law.mean - masses.sum() * self.thresholds if self.is_stop_loss else masses.sum()
        )

    @property
    def up_to_one_term(self) -> Floats:
        """`known`, with the contribution of N = 1."""
        if not self.counts.probability(1):
            return self.known
        payoff = self.law.stop_losses(self.thresholds) if self.is_stop_loss else self.law.table.tail(self.thresholds)
        return self.known + self.counts.probability(1) * np.asarray(payoff)

    @property
    def draws(self) -> float:
        return self.problem.count.mean

    @property
    def open_mass(self) -> float:
        return self.counts.between(1).total

    def look_up(self) -> Floats | None:
        return self.up_to_one_term if self.counts.last <= 1 else None

    def sensitivity(self, with_largest: bool) -> float:
        """The sum's hazard rate times the sizes of its terms, each measured from the centre."""
        law, n, b, (mean, deviation) = self.law, self.typical_count, float(self.thresholds[-1]), self.moments
        gap, depth = max(abs(b - n * mean), deviation * math.sqrt(n)), 1 - self.log_low_guess
        # For a light tail all terms rise together, and the sum's rate is that of one of them.
        each = b / (n if math.isinf(law.high) else max(n, min(self.counts.last, b / abs(law.high or 1.0))))
        step = _STEP * deviation
        own = (law.log_tail(each - step) - law.log_tail(each)) / step if not law.is_heavy and each > mean else 0.0
        sizes = n * (2 * deviation + abs(mean - law.centre))
        risen = gap if with_largest else min(gap, n * max(law.upper_quantile(_HOT) - law.centre, 0.0))
        return max(2 * depth / gap, own) * (sizes + risen)

    def table_error(self, value: float) -> float:
        law, n = self.law, self.typical_count if not self.size_biased.is_empty else 1.0
        log_needed = max(math.log(max(value, TINY)), law.log_tail(self.thresholds[-1])) - math.log(n) - 5
        error = value * (min(n, 2) * law.tail_error(log_needed) + (n - 1) * law.bulk_error)
        unknown = self._past_the_table(value, n)
        if self.is_stop_loss:
            typical = min(self.jump, law.upper_quantile(max(min(value / law.scale, 1 / 2), TINY)))
            error += max(value * law.stop_loss_error(typical), self.size_biased.total * law.stop_loss_uncertainty)
        else:
            law.refuse_if_unknown(unknown, value)
        return error + unknown + float(self.dropped[0])

    @cached_property
    def dropped(self) -> Floats:
        """At each threshold, a bound on the contribution of the counts that are neither simulated nor sure to pass."""
        law, b = self.law, self.thresholds[:, None]
        if self.problem.count.is_fixed:
            return np.zeros(len(b))
        dropped = np.full(len(b), 0.0 if self.is_stop_loss else math.exp(self.log_low_guess + LOG_NEGLIGIBLE))
        sizes, masses = self._counts_above(self.last_count)
        unsure = (sizes <= (self.sure_above if self.sure_above <= MAX_COUNT else math.inf)) & (masses > 0)
        if not unsure.any():
            return dropped
        sizes, masses = Nodes(sizes[unsure], masses[unsure]).coarse(_MOST_DROPPED_GROUPS)
        mean, deviation = law.typical_moments(MAX_COUNT)
        # Unless ordinary sums come near, one term must make up half of what they lack.
        jump = (b - sizes * mean * (2 if mean > 0 else 0.5) - 8 * deviation * np.sqrt(sizes)) / 2
        if not self.is_stop_loss:
            return dropped + np.where(jump > 0, np.minimum(sizes * law.table.tail(jump), 1.0), 1.0) @ masses
        integrated = integrated_tail(law, min(law.centre - law.scale, 0.0))
        stop_losses = math.exp(integrated.log_total) * integrated.table.tail(np.maximum(jump, 0.0))
        return np.asarray((sizes * stop_losses + np.where(jump > 0, 0.0, np.maximum(-b, 0.0))) @ masses)

    def _past_the_table(self, value: float, n: float) -> float:
        law, highest = self.law, float(self.thresholds[-1])
        if law.log_depth < -690:
            return 0.0
        if math.isfinite(law.high):
            # A share of the answer has a term that close to the end, and is misplaced by at most that distance.
            typical = min(highest / max(self.counts.last if law.high > 0 else self.counts.first, 1), law.reach)
            share = min(n * math.exp(law.log_depth - law.log_tail(typical)), 1.0)
            gap = law.high - law.reach
            return value * share * (min(_STEEPEST * gap / (law.high - typical), 1.0) if gap else 0.0)
        needed = highest + max(self.jump - self.threshold, 0.0)
        return self.counts.mean * math.exp(law.log_depth) if needed > law.reach else 0.0
