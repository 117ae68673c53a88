"""The integral of a tail between two points: by Simpson's rule if it is smooth, and at random points if it jumps."""

import heapq
import math
from itertools import pairwise

import numpy as np

from gpurare.core.limits import TINY, TooSmall
from gpurare.estimation.results import Result
from gpurare.measures.tail_integral import ROUGH
from gpurare.measures.tails import Tails
from gpurare.problems.base import EXACT

_AIM = 0.65  # of the tolerance, for each of two errors that add in squares
_LEAST_WIDTH = 1e-9  # of the range
_MOST_SPLITS, _MOST_STRATA = 200, 4000
_FAR_SHARE = 0.2  # of the tolerance, for what lies past the last stratum
_MOST_RATIO = 0.999  # of one doubling's integral to that of the one before
_SIMPSON = np.array([1, 4, 2, 4, 1]) / 12  # twice over
_FOURTH_DIFFERENCE = np.array([1, -4, 6, -4, 1]) / 12  # from the rule taken once; 15 times the error, if smooth


def tail_or_zero(tails: Tails, x: float, rtol: float, replicates: int | None = None) -> Result:
    try:
        return tails.at([x], [rtol], replicates)[0]
    except TooSmall:
        return Result(0.0)


def merged(value: float, error: float, results: list[Result]) -> Result:
    """Named for the method that gave most of the results' worth."""
    methods = [result.method for result in sorted(results, key=lambda r: -r.value) if result.method != "exact"]
    found = Result(value, error, sum(result.replicates for result in results), methods[0] if methods else "exact")
    return found.warned(*(warning for result in results for warning in result.warnings))


def by_simpson(tails: Tails, low: float, high: float, rtol: float, length: float) -> Result:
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
    return merged(value, max(math.hypot(bend, noise), EXACT * value), list(nodes.values()))


def _edges(tails: Tails, low: float, high: float, rtol: float, length: float) -> tuple[dict[float, float], float]:
    """Rough tails at doubling distances, until the rest is small; and that rest, as a geometric series."""
    edges, areas = {low: tail_or_zero(tails, low, ROUGH).value}, [0.0]
    while math.isfinite(x := min(low + length, high)) and not tails.session.expired:
        edges[x] = tail_or_zero(tails, x, ROUGH).value
        areas.append(edges[x] * length)
        if x == high or not edges[x]:
            return edges, 0.0
        # Over three doublings, since the tail may stand still over one.
        ratio = min((areas[-1] / areas[-4]) ** (1 / 3), _MOST_RATIO) if len(areas) > 4 else _MOST_RATIO
        if (rest := areas[-1] / (1 - ratio)) < _FAR_SHARE * rtol * sum(areas) / 2:
            return edges, rest
        length *= 2
    return edges, math.inf


def by_strata(tails: Tails, low: float, high: float, rtol: float, length: float) -> Result:
    """One uniform point in each stratum, which is unbiased whatever the jumps.

    The tail falls by some d over a stratum of width w, so the point's share has a deviation of at most w d / 2.
    The stratum with the largest is halved.
    """
    session, (edges, rest) = tails.session, _edges(tails, low, high, rtol, length)

    def stratum(start: float, stop: float) -> tuple[float, float, float, float]:
        width = stop - start
        return -width * abs(edges[start] - edges[stop]) / 2, start, stop, width * (edges[start] + edges[stop]) / 2

    strata = sorted(stratum(*ends) for ends in pairwise(edges))
    while strata and len(strata) < _MOST_STRATA and not session.expired:
        deviations, _, _, areas = np.array(strata).T
        if np.hypot.reduce(deviations) <= _AIM * rtol * areas.sum() / 2:
            break
        for _, start, stop, _ in [heapq.heappop(strata) for _ in range(len(strata) // 8 + 1)]:
            middle = (start + stop) / 2
            edges[middle] = min(max(tail_or_zero(tails, middle, ROUGH).value, edges[stop]), edges[start])
            heapq.heappush(strata, stratum(start, middle))
            heapq.heappush(strata, stratum(middle, stop))
    if not strata:
        return Result(math.nan, math.inf)
    deviations, starts, stops, areas = np.array(strata).T
    points = starts + (stops - starts) * np.random.default_rng(session.keys(1)).random(len(starts))
    # Errors of sqrt(1 / share) cost least. Neighbours may share draws, so each point is asked for alone.
    wanted = np.minimum(_AIM * rtol * np.sqrt(areas.sum() / np.maximum(areas, TINY)), ROUGH)
    found = [
        tail_or_zero(tails, x, own, session.settings.replicates) for x, own in zip(points.tolist(), wanted, strict=True)
    ]
    values, errors = ((stops - starts) * [result[k] for result in found] for k in (0, 1))
    noise = errors.sum() if not any(result.replicates for result in found) else np.hypot.reduce(errors)
    error = math.hypot(noise, np.hypot.reduce(deviations), rest, EXACT * values.sum())
    return merged(
        float(values.sum()), error, [r for r, v in zip(found, values, strict=True) if v > rtol * values.sum()]
    )
