"""Integrals of a tail: from two stop-losses where those serve, and else by quadrature."""

import math

import numpy as np

from gpurare.core.arrays import Floats
from gpurare.estimation.status import Result, Status
from gpurare.evaluators.base import Evaluator
from gpurare.evaluators.quadrature import ROUGH, integrated
from gpurare.methods.base import Request
from gpurare.problems.base import What

_AIM = 0.45  # of the tolerance, for each of two errors that may add up
_MOST_CANCELLATION = {True: 8.0, False: 1e3}  # a stop-loss over the difference, by whether it is simulated


def _by_differences(evaluator: Evaluator, request: Request, highs: Floats) -> list[Result | None]:
    """The differences of the stop-losses at each range's two ends, and None where those cancel too far."""
    both = Request.of(What.STOP_LOSS, np.append(request.thresholds, highs), ROUGH)
    rough, count = evaluator.evaluate(both._replace(floors=np.tile(request.floors, 2))), len(highs)
    lower, upper = np.array([result.value for result in rough]).reshape(2, -1)
    sizes = np.maximum(lower - upper, request.floors)
    places = np.flatnonzero(lower <= _MOST_CANCELLATION[evaluator.is_random] * sizes)
    allowed = np.tile(_AIM * request.rtols * sizes, 2)
    wanted = [
        k
        for k in (*places, *(places + count))
        if request.replicates or (not rough[k].error <= allowed[k] and rough[k].has_value)
    ]
    if wanted:
        scales = np.maximum(np.append(lower, upper), np.tile(sizes, 2))[wanted]
        finer = Request(What.STOP_LOSS, both.thresholds[wanted], allowed[wanted] / scales, scales, request.replicates)
        for k, result in zip(wanted, evaluator.evaluate(finer), strict=True):
            rough[k] = result
    found: list[Result | None] = [None] * count
    for k in places.tolist():
        first, last = rough[k], rough[k + count].negligible(allowed[k])
        if first.status is Status.DECLINED or (last.has_value and first.value > last.value):
            found[k] = Result.made_of(first.value - last.value, first.error + last.error, [first, last])
    return found


def layer_means(evaluator: Evaluator, request: Request, highs: Floats) -> list[Result]:
    """E min(max(X - b, 0), high - b) for each threshold b and its high, which may be infinite."""
    facts, lows = evaluator.facts, request.thresholds
    bottom, top = facts.support
    sure = (np.minimum(highs, bottom) - lows).clip(min=0.0)  # below the support the tail is 1
    lows, highs = np.maximum(lows, bottom), np.where(highs >= top, math.inf, highs)
    request, found = request._replace(thresholds=lows, floors=np.maximum(request.floors, sure)), {}
    for k, (low, high) in enumerate(zip(lows.tolist(), highs.tolist(), strict=True)):
        if low >= high or facts.nudged(low) >= top:
            found[k] = Result(0.0)
        elif math.isinf(high) and not facts.has_mean:
            found[k] = Result(math.inf)
    if evaluator.supports(What.STOP_LOSS) and facts.has_mean:
        if open_ended := [k for k in range(len(lows)) if k not in found and math.isinf(highs[k])]:
            found |= zip(open_ended, evaluator.evaluate(request.only(open_ended)), strict=True)
        if ranges := [k for k in range(len(lows)) if k not in found]:
            differences = zip(ranges, _by_differences(evaluator, request.only(ranges), highs[ranges]), strict=True)
            found |= {k: result for k, result in differences if result is not None}
    results = []
    for k, (low, high, rtol, floor) in enumerate(zip(lows, highs, request.rtols, request.floors, strict=True)):
        result = found.get(k) or integrated(evaluator, low, min(high, top), rtol, floor, request.replicates)
        results.append(result._replace(value=result.value + sure[k]).judged(rtol * max(result.value, floor)))
    return results


def stop_losses(evaluator: Evaluator, request: Request) -> list[Result]:
    """E max(X - b, 0) at each threshold b, by any evaluator."""
    return layer_means(evaluator, request, np.full(len(request.thresholds), math.inf))
