"""Means: of a whole quantity, and of the part of it between two points, which is the integral of its tail there."""

import math

from gpurare.core.limits import TINY
from gpurare.errors import InputError
from gpurare.estimation.results import Result
from gpurare.measures.quadrature import by_simpson, by_strata, merged, tail_or_zero
from gpurare.measures.quantile import upper_quantile
from gpurare.measures.tail_integral import ROUGH, TailIntegral
from gpurare.measures.tails import Tails
from gpurare.problems.base import EXACT

_AIM = 0.65  # of the tolerance, for each of two errors that add in squares
_FAINT = 0.1  # of the tolerance: smaller atoms leave the tail as good as smooth
_STEEP = 2.0  # a tail that falls by less than this over a layer needs few points, and its stop-losses would cancel
_MOST_CANCELLATION = 1e4  # past this, a layer is thinner than any stop-loss can resolve
_MOST_ROUNDS = 3
_LEAST_WIDTH = 1e-9  # of the point that it is measured from


def _decay_length(tails: Tails, x: float) -> float:
    """The distance over which the tail falls by about e."""
    if not (start := tails.at([x], [ROUGH])[0].value) > 0:  # nothing reached x, as the integral will warn
        return max(abs(x), tails.form.guess(1 / 2).spread)
    return max(upper_quantile(tails, start / math.e, ROUGH).result.value - x, _LEAST_WIDTH * abs(x), TINY)


def _has_jumps(tails: Tails, x: float, rtol: float) -> bool:
    return tails.form.largest_atom > 0 and tails.form.largest_atom > _FAINT * rtol * tail_or_zero(tails, x, ROUGH).value


def stop_loss(tails: Tails, x: float, rtol: float, decay_length: float | None = None) -> Result:
    """E max(X - x, 0), for a quantity with a mean."""
    replicates, (low, high) = tails.session.settings.replicates, tails.problem.support
    if tails.problem.nudged(x) >= high:
        return Result(0.0)
    if x <= low and tails.form.mean is not None and tails.form.support[0] >= low:
        return _by_formula(tails)._replace(value=tails.form.mean - x)
    if x < low:
        return (rest := stop_loss(tails, low, rtol))._replace(value=rest.value + low - x)
    if tails.gives_stop_loss:
        return tails.at([x], [rtol], replicates, is_stop_loss=True)[0]
    if _has_jumps(tails, x, rtol):
        return by_strata(tails, x, high, rtol, tails.form.guess(1 / 2).spread)
    return TailIntegral(tails, x, decay_length or _decay_length(tails, x)).run(rtol, replicates)


def _by_difference(tails: Tails, low: float, high: float, rtol: float, most: float) -> Result | None:
    """None if the two stop-losses cancel too far. `most` bounds the answer."""
    rtols = [_AIM * rtol, ROUGH]
    for _ in range(_MOST_ROUNDS):
        ends = [stop_loss(tails, x, wanted) for x, wanted in zip((low, high), rtols, strict=True)]
        value, error = ends[0].value - ends[1].value, math.hypot(ends[0].error, ends[1].error)
        if error <= rtol * value or tails.session.expired or tails.session.settings.replicates:
            return merged(max(value, 0.0), error, ends) if value > 0 or tails.session.expired else None
        size = min(max(value, error), most)
        if ends[0].value > _MOST_CANCELLATION * size or any(end.warnings for end in ends):
            return None
        rtols = [min(_AIM * rtol * size / max(end.value, TINY), ROUGH) for end in ends]
    return None


def layer_mean(tails: Tails, low: float, high: float, rtol: float) -> Result:
    """E min(max(X - low, 0), high - low), with relative accuracy however remote the layer is."""
    bottom, top = tails.problem.support
    if why := tails.problem.why_infinite:
        return Result(high - low, warnings=(f"the maximum is infinite, because {why}",))
    if low >= high or tails.problem.nudged(low) >= top:
        return Result(0.0)
    if high <= bottom:
        return Result(high - low)
    if low < bottom:
        return (rest := layer_mean(tails, bottom, high, rtol))._replace(value=rest.value + bottom - low)
    if math.isinf(high) and not tails.form.has_mean:
        return Result(math.inf)
    if high >= top:
        tails.at([low], [ROUGH])  # refuses a layer that is out of reach
        return stop_loss(tails, low, rtol)
    first, last = tails.at([low], [ROUGH])[0].value, tail_or_zero(tails, high, ROUGH).value
    is_steep = first > _STEEP * last
    has_both = tails.form.has_mean and tails.gives_stop_loss and (is_steep or tails.may_solve)
    if has_both and (found := _by_difference(tails, low, high, rtol, first * (high - low))) is not None:
        return found
    if _has_jumps(tails, low, rtol):
        return by_strata(tails, low, high, rtol, min(tails.form.guess(1 / 2).spread, high - low))
    return by_simpson(tails, low, high, rtol, min(_decay_length(tails, low), high - low) if is_steep else high - low)


def _by_formula(tails: Tails) -> Result:
    value, error = tails.form.mean, tails.form.mean_error if math.isfinite(tails.form.mean or 0) else 0.0
    assert value is not None
    if math.isnan(value):
        raise InputError("both tails have an infinite mean, so there is no expected value")
    if abs(value) <= error:  # as for a symmetric law
        return Result(0.0)
    return Result(value, error if error > EXACT * abs(value) else 0.0)


def mean(tails: Tails) -> Result:
    low = tails.problem.support[0]
    if tails.problem.mean is not None:
        return _by_formula(tails)
    rest = layer_mean(tails, low, math.inf, tails.session.settings.rtol)
    return rest._replace(value=low + rest.value)
