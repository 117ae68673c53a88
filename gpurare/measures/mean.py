"""Means: of a whole quantity, and of the part of it between two points, which is the integral of its tail there."""

import heapq
import math

import numpy as np

from gpurare.core.limits import TINY, TooSmall
from gpurare.errors import InputError
from gpurare.estimation.results import Result
from gpurare.measures.quantile import upper_quantile
from gpurare.measures.tail_integral import ROUGH, TailIntegral
from gpurare.measures.tails import Tails
from gpurare.problems.base import EXACT

_AIM = 0.65  # of the tolerance, for each of two errors that add in squares
_STEEP = 2.0  # a tail that falls by less than this over a layer needs few points, and its stop-losses would cancel
_MOST_CANCELLATION = 1e4  # past this, a layer is thinner than any stop-loss can resolve
_MOST_ROUNDS, _MOST_SPLITS = 3, 200
_LEAST_WIDTH = 1e-9  # of the point that it is measured from
_SIMPSON = np.array([1, 4, 2, 4, 1]) / 12  # twice over
_FOURTH_DIFFERENCE = np.array([1, -4, 6, -4, 1]) / 12  # from the rule taken once; 15 times the error, if smooth


def tail_or_zero(tails: Tails, x: float, rtol: float, replicates: int | None = None) -> Result:
    try:
        return tails.at([x], [rtol], replicates)[0]
    except TooSmall:
        return Result(0.0)


def _decay_length(tails: Tails, x: float) -> float:
    """The distance over which the tail falls by about e."""
    start = tails.at([x], [ROUGH])[0].value
    return max(upper_quantile(tails, start / math.e, ROUGH).result.value - x, _LEAST_WIDTH * abs(x), TINY)


def stop_loss(tails: Tails, x: float, rtol: float, decay_length: float | None = None) -> Result:
    """E max(X - x, 0), for a quantity with a mean."""
    replicates, (low, high) = tails.session.settings.replicates, tails.problem.support
    if x >= high:
        return Result(0.0)
    if x <= low and tails.form.mean is not None and tails.form.support[0] >= low:
        return _by_formula(tails)._replace(value=tails.form.mean - x)
    if x < low:
        return (rest := stop_loss(tails, low, rtol))._replace(value=rest.value + low - x)
    if tails.gives_excess:
        return tails.at([x], [rtol], replicates, excess=True)[0]
    return TailIntegral(tails, x, decay_length or _decay_length(tails, x)).run(rtol, replicates)


def _merged(value: float, error: float, results: list[Result]) -> Result:
    methods = [result.method for result in results if result.method != "exact"]
    found = Result(value, error, sum(result.replicates for result in results), methods[0] if methods else "exact")
    return found.doubting(*(doubt for result in results for doubt in result.doubts))


def _by_difference(tails: Tails, low: float, high: float, rtol: float) -> Result | None:
    """None if the two stop-losses cancel too far."""
    rtols = [_AIM * rtol, ROUGH]
    for _ in range(_MOST_ROUNDS):
        ends = [stop_loss(tails, x, wanted) for x, wanted in zip((low, high), rtols, strict=True)]
        value, error = ends[0].value - ends[1].value, math.hypot(ends[0].error, ends[1].error)
        if error <= rtol * value or tails.session.expired or tails.session.settings.replicates:
            return _merged(max(value, 0.0), error, ends) if value > 0 or tails.session.expired else None
        size = max(value, error)
        if ends[0].value > _MOST_CANCELLATION * size or any(end.doubts for end in ends):
            return None
        rtols = [min(_AIM * rtol * size / max(end.value, TINY), ROUGH) for end in ends]
    return None


def _by_quadrature(tails: Tails, low: float, high: float, rtol: float, length: float) -> Result:
    """Simpson's rule in u = log(1 + (x - low) / length), halving the stretch with the largest error."""
    nodes: dict[float, Result] = {}
    session, end = tails.session, math.log1p((high - low) / length)

    def stretch(start: float, stop: float) -> tuple[float, float, float, float, float]:
        us = np.linspace(start, stop, len(_SIMPSON))
        for u in us.tolist():
            if u not in nodes:  # an atom at the top is the layer's, so the tail is taken just short of it
                x = low + length * math.expm1(u * end) if u < 1 else high - _LEAST_WIDTH * (high - low)
                nodes[u] = tail_or_zero(tails, x, _AIM * rtol / 2, session.settings.replicates)
        factors = length * end * (stop - start) * np.exp(us * end)
        values, errors = (factors * [nodes[u][k] for u in us.tolist()] for k in (0, 1))
        # What the noise explains of the difference is no reason to split.
        bend = max(abs(_FOURTH_DIFFERENCE @ values) - 2 * float(np.hypot.reduce(_FOURTH_DIFFERENCE * errors)), 0.0)
        return -bend, start, stop, float(_SIMPSON @ values), float(_SIMPSON @ errors)

    stretches = [stretch(0.0, 1.0)]
    for _ in range(_MOST_SPLITS):
        bend, _, _, value, noise = np.sum(stretches, axis=0).tolist()
        if not -bend > _AIM * rtol * value or session.expired:
            break
        _, start, stop, _, _ = heapq.heappop(stretches)
        for half in ((start, (start + stop) / 2), ((start + stop) / 2, stop)):
            heapq.heappush(stretches, stretch(*half))
    return _merged(value, max(math.hypot(bend, noise), EXACT * value), list(nodes.values()))


def layer_mean(tails: Tails, low: float, high: float, rtol: float) -> Result:
    """E min(max(X - low, 0), high - low), with relative accuracy however remote the layer is."""
    bottom, top = tails.problem.support
    if why := tails.problem.why_infinite:
        return Result(high - low, doubts=(f"the maximum is infinite, because {why}",))
    if low >= min(high, top):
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
    has_both = tails.form.has_mean and tails.gives_excess and (is_steep or tails.form.largest_atom or tails.may_solve)
    if has_both and (found := _by_difference(tails, low, high, rtol)) is not None:
        return found
    return _by_quadrature(
        tails, low, high, rtol, min(_decay_length(tails, low), high - low) if is_steep else high - low
    )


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
