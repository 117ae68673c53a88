"""Value at risk: the threshold at which the estimated tail equals 1 - level."""

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from gpurare.errors import InputError
from gpurare.estimation import doubts
from gpurare.estimation.job import Result
from gpurare.estimation.tails import Tails
from gpurare.laws.law import Law
from gpurare.limits import TooSmall
from gpurare.problems import Problem, SumProblem
from gpurare.problems.sums import typical_moments

_COARSE = 0.02  # the error in log odds of a step of the search
_SIDE = 0.25  # how far in log odds the two points that give the slope lie from the root
_NEAR_ZERO = 0.25  # in log odds from the root: a quantile nearer to 0 is found as well as one this far away
_MOST_STEPS = 80
_EXACT = 1e-9  # a table look-up at least this accurate is reported as exact


class Quantile(NamedTuple):
    result: Result
    hazard: float = math.nan  # -d log P / dx there; NaN at an atom


@dataclass(frozen=True)
class _Scale:
    """A coordinate u in which the log odds of the tail are nearly straight, and the support has no ends."""

    low: float
    high: float
    centre: float
    spread: float

    def u(self, x: float) -> float:
        if math.isinf(self.low) and math.isinf(self.high):
            return math.asinh((x - self.centre) / self.spread)
        return sum(sign * math.log(gap) for sign, gap in ((1, x - self.low), (-1, self.high - x)) if math.isfinite(gap))

    def x(self, u: float) -> float:
        u = min(max(u, -700.0), 700.0)
        if math.isinf(self.high):
            return self.centre + self.spread * math.sinh(u) if math.isinf(self.low) else self.low + math.exp(u)
        if math.isinf(self.low):
            return self.high - math.exp(-u)
        gap = (self.high - self.low) / (1 + math.exp(abs(u)))
        return self.high - gap if u > 0 else self.low + gap

    def inside(self, x: float) -> float:
        margin = min(self.spread, (self.high - self.low) / 4) / 4
        return x if self.low < x < self.high else min(max(x, self.low + margin), self.high - margin)


def _log_odds(p: float) -> float:
    p = min(max(p, 1e-305), 1 - 1e-16)
    return math.log(p) - math.log1p(-p)


def _guess(problem: Problem, p: float) -> tuple[float, float, float]:
    """The centre, the spread and a rough quantile, from the normal and one-big-jump approximations."""
    if isinstance(problem, SumProblem):
        law, n, n_variance = problem.law, problem.count.mean, problem.count.spread**2
    else:
        law, n, n_variance = problem.big_jumps or problem.make_law(), float(problem.horizon or 1), 0.0
    mean, deviation = typical_moments(law, n)
    if not isinstance(problem, SumProblem):
        mean = max(mean, 0.0) if problem.horizon else 0.0
    spread = math.hypot(deviation * math.sqrt(max(n, 1.0)), mean * math.sqrt(n_variance))
    jump = law.upper_quantile(min(p / n, 0.5)) + max(n - 1, 0) * mean
    if isinstance(problem, SumProblem):
        sizes, masses = problem.count.positive
        many = sizes[np.cumsum(masses[::-1])[::-1] >= p].max(initial=0.0)  # the count's own quantile
        spread = min(spread, math.hypot(deviation * math.sqrt(max(n, 1.0)), mean * max(many, n)))
        jump = max(jump, many * mean) if mean > 0 else jump
    elif problem.horizon is None:  # Kingman's heavy-traffic approximation
        spread = max(spread, deviation * (deviation / (-2 * problem.drift)))
        return 0.0, spread, max(jump, -math.log(p) * deviation * (deviation / (-2 * problem.drift)))
    return n * mean, spread, max(jump, n * mean - NormalDist().inv_cdf(p) * spread) if p < 0.5 else n * mean


class _Search:
    def __init__(self, tails: Tails, p: float, scale: _Scale):
        self.tails, self.p, self.scale = tails, p, scale

    def heights(
        self, us: list[float], errors: list[float], replicates: int | None = None
    ) -> tuple[list[float], list[Result]]:
        """The log odds above those of p, each to a standard error of `errors`."""
        results = self.tails.at([self.scale.x(u) for u in us], [e * (1 - self.p) for e in errors], replicates)
        return [_log_odds(result.value) - _log_odds(self.p) for result in results], results

    def rough_heights(self, *us: float) -> list[float]:
        try:
            tails = self.tails.roughly([self.scale.x(u) for u in us], _COARSE * (1 - self.p))
        except TooSmall:
            return [-700.0] * len(us)
        return [_log_odds(tail) - _log_odds(self.p) for tail in tails]

    def approach(self, u: float, step: float) -> tuple[float, float]:
        """A point near the root and the slope there, by secants kept inside a bracket."""
        low, high, (height, beside) = -math.inf, math.inf, self.rough_heights(u, u + step / 3)
        measured = height - beside > 6 * _COARSE
        slope = 3 * (height - beside) / step if measured else 1 / step
        for attempt in range(_MOST_STEPS):
            if (
                math.isnan(height)
                or (attempt and self.tails.session.expired)
                or (abs(height) < 0.4 and (measured or attempt > 12))
            ):
                return u + (height / slope if abs(height) < 1 else 0.0), slope
            if abs(height) > 4 * _COARSE:
                low, high = (u, high) if height > 0 else (low, u)
            move = math.copysign(min(max(abs(height), 0.3) / slope, 4 * step), height)
            after = u + move
            if not low < after < high or (attempt % 4 == 3 and math.isfinite(high - low)):
                after = (low + high) / 2
            if self.scale.x(after) == self.scale.x(u):
                break
            (height_after,) = self.rough_heights(after)
            secant = (height - height_after) / (after - u)
            significant = secant * abs(after - u) > 6 * _COARSE
            measured = measured or significant
            slope = secant if significant else slope / (4 if math.isinf(high - low) else 1)
            u, height, step = after, height_after, max(step, abs(after - u))
        raise InputError("the quantile at this level lies past what a floating-point number can hold or resolve")

    def settle(self, u: float, slope: float, rtol: float, log_error: float | None, replicates: int | None) -> Quantile:
        """Interpolate through three points around the root, moving them until the root is near the middle."""
        scale, side, spent = self.scale, _SIDE, 0
        for _ in range(12):
            step, x = side / slope, scale.x(u)
            stretch = (scale.x(u + step / 8) - scale.x(u - step / 8)) / (step / 4)
            least_size = _NEAR_ZERO * stretch / slope if scale.low < 0 < scale.high else 0.0
            wanted = log_error or min(0.9 * rtol * max(abs(x), least_size) * slope / stretch, _COARSE)
            outer = min(4 * wanted, _COARSE) * side / _SIDE
            heights, results = self.heights([u - step, u, u + step], [outer, wanted, outer], replicates)
            left, middle, right = heights
            errors = np.array([r.error / max(r.value * (1 - r.value), 1e-305) for r in results])
            spent += results[1].replicates
            if not left - right > 2 * math.hypot(errors[0], errors[2]):  # a flat stretch, or too few replicates
                bracketed = left > -2 * errors[0] and right < 2 * errors[2]
                error = step * stretch if bracketed else math.inf
                found = Quantile(results[1]._replace(value=x, error=error, doubts=(*results[1].doubts, doubts.FLAT)))
                if replicates is not None or self.tails.session.expired:
                    break
                slope /= 3
                continue
            fall, bend = (left - right) / 2, (left + right) / 2 - middle
            straight = middle / fall
            t = straight + bend * straight**2 / fall if abs(straight) < 1.5 else straight
            slope, root = fall / step, u + t * step
            weights = np.array([t * (t - 1) / 2, 1 - t * t, t * (t + 1) / 2])
            # The cubic term is unknown; the quadratic one bounds it, also at a kink.
            curved = abs(t) * min(abs(bend), 8 * bend**2 / fall + fall**3 / 20) + abs(t) ** 3 * abs(bend)
            noise = float(np.hypot.reduce(weights * errors))
            error = math.hypot(noise, curved) / slope * stretch
            found = Quantile(results[1]._replace(value=scale.x(root), error=error), (1 - self.p) * slope / stretch)
            if abs(t) > 2:
                found = found._replace(result=found.result._replace(doubts=(doubts.EXTRAPOLATED,)))
            size = max(abs(found.result.value), least_size)
            enough = error <= rtol * size and abs(t) < 2 if log_error is None else abs(t) < 1
            if enough and log_error is None and error > rtol * abs(found.result.value):
                found = found._replace(result=found.result._replace(doubts=(*found.result.doubts, doubts.NEAR_ZERO)))
            if (curved <= noise / 2 and abs(t) < 1 if replicates else enough) or self.tails.session.expired:
                break
            if results[1].doubts and abs(t) < 1:
                break
            u = u + min(max(t, -4), 4) * step
            if abs(t) < 1 and curved > noise:
                side /= 2
        return found._replace(result=found.result._replace(replicates=results[1].replicates if replicates else spent))


def _beside_atom(tails: Tails, p: float, atom: float) -> tuple[int, Result]:
    """Whether the quantile is above 0 (1), below it (-1) or in the atom there (0), and P(X > 0)."""
    for rtol in (_COARSE, _COARSE / 8, min(tails.session.settings.rtol, _COARSE / 8) / 2):
        above = tails.at([0.0], [rtol])[0]
        if min(abs(above.value - p), abs(above.value + atom - p)) >= 4 * above.error:
            break
    return int(above.value > p * (1 + 1e-12)) - int(above.value + atom < p), above


def _one_term(law: Law, p: float) -> Quantile:
    """A look-up in the law's table, with that table's error."""
    log_p, x = math.log(p), law.upper_quantile(p)
    if log_p < law.log_depth and math.isinf(law.high):
        raise law.too_shallow()
    doubt = law.tail_error(log_p) if log_p >= law.log_depth else math.inf
    near, far = law.table.upper_quantile(np.array([min(max(log_p + doubt, law.log_depth), 0.0), log_p - doubt]))
    error = (min(far, law.high) - near) / 2 if math.isfinite(doubt) else law.high - law.reach
    return Quantile(Result(x, float(error) if error > _EXACT * max(abs(x), law.scale) else 0.0))


def upper_quantile(tails: Tails, p: float, log_error: float | None = None) -> Quantile:
    """The least x with P(X > x) <= p: to the session's tolerance, or to an error of `log_error` in log odds."""
    problem, settings = tails.form, tails.session.settings
    if tails.certain:
        return Quantile(Result(math.inf, doubts=(f"the maximum is infinite, because {tails.certain}",)))
    low, high = problem.support
    if low == high:
        return Quantile(Result(low))
    atom = problem.count.empty if isinstance(problem, SumProblem) else 1.0
    if isinstance(problem, SumProblem) and problem.count.is_fixed and problem.count.high == 1:
        return _one_term(problem.law, p)
    if atom:
        side, above = _beside_atom(tails, p, atom)
        margin = min(abs(above.value - p), abs(above.value + atom - p))
        if side == 0:
            if margin >= 4 * above.error:
                return Quantile(above._replace(value=0.0, error=0.0))
            error = _guess(problem, p)[1] * above.error / min(p, 1 - p)
            return Quantile(above._replace(value=0.0, error=error, doubts=(*above.doubts, doubts.ATOM_EDGE)))
        low, high = (0.0, high) if side > 0 else (low, 0.0)
    centre, spread, guess = _guess(problem, p)
    scale = _Scale(low, high, centre, spread)
    guess = scale.inside(guess)
    u = scale.u(guess)
    reach = max(spread, abs(guess - centre)) / 2
    step = max(1e-9, *(abs(scale.u(scale.inside(guess + way * reach)) - u) for way in (-0.5, 1)))
    search = _Search(tails, p, scale)
    near, slope = search.approach(u, min(step, 1.0))
    return search.settle(near, slope, settings.rtol, log_error, None if log_error else settings.replicates)


def mirror_for(tails: Tails, level: float) -> Tails | None:
    """The tails of -X, if the level is better found there: 1 - P would need far more digits than P."""
    if level >= 0.5 or not isinstance(tails.problem, SumProblem):
        return None
    return Tails(SumProblem(tails.problem.law.reflected(), tails.problem.count), tails.session)


def quantile(tails: Tails, level: float, log_error: float | None = None) -> Quantile:
    if (mirrored := mirror_for(tails, level)) is None:
        return upper_quantile(tails, 1 - level, log_error)
    result, hazard = upper_quantile(mirrored, level, log_error)
    return Quantile(result._replace(value=0.0 - result.value), hazard * level / (1 - level))
