"""Tabulates a law whose tails are dear to compute and known only within an error, from as few values as will do."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpurare.core.arrays import Floats, Ints
from gpurare.errors import InputError
from gpurare.laws.device import piecewise
from gpurare.laws.device.law_table import Axis
from gpurare.laws.fit.sides import Panels, last_coordinate
from gpurare.laws.smooth import SmoothLaw

Tail = Callable[[Floats], tuple[Floats, Floats]]  # values and their errors

_FIRST_POINTS = 13
_MOST_ROUNDS, _MOST_POINTS = 24, 1500  # on one side
_MOST_BREAKS = 200
_UNSOUND = 0.2  # a relative error at which a side ends
_HALVING = 4.0  # what halving an interval gains at least, but at a kink; a smooth stretch gains 16
_NOISE = 3.0  # errors of the values, within which a miss shows nothing
_NARROWEST, _LAST_GAP = 1e-9, 0.02  # of an interval; and of the gap to the first unsound point, relative
_BULK = 0.02  # of the tolerance, near the median: errors there add up over the terms of a sum
_STANDING_OUT = 5.0
_FLAT = 1e-13  # a fall in the log tail that is only rounding
_STEEPEST = 2.0  # a slope over its interval's, or the reverse: within this a cubic has a smooth inverse
_ZOOMS, _ZOOM_POINTS = 6, 7


class Half(NamedTuple):
    """One side of a law, as the tail of X or of -X."""

    tail: Tail
    end: float  # of the support
    far: float  # a guess at where the table may end
    depth: float  # the share of the probability that it may leave out


def _cubics(z: Floats, logs: Floats, breaks: Floats) -> Callable[[Ints, Floats], Floats]:
    """A falling interpolant, as a function of an interval's index and a place from 0 to 1 in it."""
    from scipy.interpolate import CubicSpline

    ends, falls = np.empty((2, len(z) - 1)), np.diff(logs)
    cuts = np.unique(np.concatenate([[0, len(z) - 1], np.flatnonzero(np.isin(z, breaks))]))
    for first, last in itertools.pairwise(cuts):
        slopes = CubicSpline(z[first : last + 1], logs[first : last + 1])(z[first : last + 1], 1)
        ends[:, first:last] = slopes[:-1], slopes[1:]
    falls = np.where(falls < -_FLAT, falls, 0.0)
    a, b = np.clip(ends * np.diff(z), _STEEPEST * falls, falls / _STEEPEST)
    return lambda k, t: logs[k] + t * (a[k] + t * (3 * falls[k] - 2 * a[k] - b[k] + t * (a[k] + b[k] - 2 * falls[k])))


class _Side:
    """The log tail at points on one axis, and how far a cubic is off on the interval that starts at each."""

    def __init__(self, axis: Axis, half: Half, tolerance: float, breaks: Floats):
        self.axis, self.half, self.tolerance = axis, half, tolerance
        self.z, self.logs, self.noise, self.misses = np.empty((4, 0))
        self.limit = self.last = last_coordinate(axis)  # the first unsound point, and the last that doubles resolve
        inside = breaks[(breaks > axis.position(np.zeros(1))) & (breaks < axis.end)]
        self.breaks = axis.coordinate(inside[:_MOST_BREAKS])
        far = float(axis.coordinate(np.array(half.far))) if half.far < axis.end else 3.0
        far = min(max(far, 1.0), self.last)
        first = np.expm1(np.linspace(0, math.log1p(far), _FIRST_POINTS))
        self._add(np.union1d(first, self.breaks[self.breaks < far]))

    def _add(self, z: Floats) -> None:
        values, errors = self.half.tail(self.axis.position(z))
        is_sound = (values > 0) & (errors < _UNSOUND * values)
        self.limit = min(self.limit, float(z[~is_sound].min(initial=math.inf)))
        z, logs, noise = z[is_sound], np.log(values[is_sound]), (errors / values)[is_sound]
        misses, before = np.full(len(z), np.inf), np.searchsorted(self.z, z) - 1
        if len(self.z) > 1 and (inside := z < self.z[-1]).any():
            k = before[inside]
            expected = _cubics(self.z, self.logs, self.breaks)(k, (z[inside] - self.z[k]) / np.diff(self.z)[k])
            self.misses[k] = misses[inside] = np.abs(expected - logs[inside]) / _HALVING
        merged = np.hstack([[self.z, self.logs, self.noise, self.misses], [z, logs, noise, misses]])
        merged = merged[:, np.unique(merged[0], return_index=True)[1]]
        self.z, logs, self.noise, self.misses = merged[:, merged[0] <= self.limit]
        self.logs = np.minimum.accumulate(logs)

    def _further(self) -> Floats:
        """Points past the last, if the table is not deep enough."""
        end, lacking = self.z[-1], self.logs[-1] - self.logs[0] - math.log(self.half.depth)
        if len(self.z) > 1 and (lacking <= 0 or self.limit - end <= _LAST_GAP * min(end, 1.0)):
            return np.empty(0)
        slope = (self.logs[-2] - self.logs[-1]) / (end - self.z[-2]) if len(self.z) > 1 else 0.0
        step = min(
            (lacking + 1) / max(slope, 1e-9), 1 + end, (self.limit - end) * (1 if self.limit == self.last else 0.75)
        )
        return np.append(
            end + step * np.array([1 / 3, 2 / 3, 1]), self.breaks[(self.breaks > end) & (self.breaks < end + step)]
        )

    def panels(self) -> Panels | None:
        for _ in range(_MOST_ROUNDS if len(self.z) else 0):
            widths, noise = np.diff(self.z), np.maximum(self.noise[1:], self.noise[:-1])
            allowed = self.tolerance * np.minimum(_BULK * np.exp(self.logs[0] - self.logs[:-1]), 1.0)
            over = np.where(widths > _NARROWEST, self.misses[:-1] / (allowed + _NOISE * noise), 0.0)
            worst = np.argsort(-over)[: min(int(np.sum(over > 1)), max(_MOST_POINTS - len(self.z), 0))]
            if not len(new := np.append(self.z[worst] + widths[worst] / 2, self._further())):
                break
            self._add(np.unique(new))
        if len(self.z) < 2:
            return None
        # The last interval's slope goes on past the table, so its fall must stand out from the noise.
        kept = np.append(np.flatnonzero(self.logs[:-1] - self.logs[-1] > _STANDING_OUT * self.noise[-1]), -1)
        if len(kept) > 1:
            self.z, self.logs, self.noise, self.misses = (
                own[kept] for own in (self.z, self.logs, self.noise, self.misses)
            )
        k = np.arange(len(self.z) - 1).repeat(2)[:, None]
        t = np.tile([piecewise.NODES, 1 + piecewise.NODES], (len(self.z) - 1, 1)) / 2
        errors = np.minimum(self.misses[:-1], -np.diff(self.logs)) + np.maximum(self.noise[1:], self.noise[:-1])
        nodes = self.z[k] + t * np.diff(self.z)[k]
        return Panels(nodes, _cubics(self.z, self.logs, self.breaks)(k, t), errors.repeat(2))


def _quartiles(tail: Tail, weight: float, points: Floats) -> list[float]:
    """Roughly, from points that span them."""
    levels, values = weight * np.array([0.75, 0.5, 0.25]), tail(points)[0]
    for _ in range(_ZOOMS):
        after = np.searchsorted(-np.minimum.accumulate(values), -levels).clip(1, len(points) - 1)
        if not len(wide := np.unique(after[values[after - 1] - values[after] > weight / 5])):
            break
        new = np.linspace(points[wide - 1], points[wide], _ZOOM_POINTS)[1:-1].ravel()
        points, order = np.unique(np.append(points, new), return_index=True)
        values = np.append(values, tail(new)[0])[order]
    return list(np.interp(-levels, -np.minimum.accumulate(values), points).tolist())


def fit_sampled(
    name: str, halves: tuple[Half, Half], rough: Tail, weight: float, probes: Floats, tolerance: float, breaks: Floats
) -> SmoothLaw:
    """The law with the right and left `halves`, whose probability is about `weight`. `rough` is a cheap right tail."""
    with np.errstate(all="ignore"):
        first, centre, third = _quartiles(rough, weight, probes)
        scale = max(min(third - centre, centre - first), 1e-12 * abs(centre))
        axes = [Axis(sign * centre - scale, scale, half.end) for half, sign in zip(halves, (1, -1), strict=True)]
        is_sound = scale > 0 and -halves[1].end < centre < halves[0].end
        sides = zip(axes, halves, (breaks, -breaks[::-1]), strict=True)
        panels = [_Side(axis, half, tolerance, own).panels() if is_sound else None for axis, half, own in sides]
    if panels[0] is None or panels[1] is None:
        raise InputError(f"{name:.100} cannot be tabulated: its tail is not known well enough near its median")
    before, after = panels[1].log_tail[-1, [0, -1]]  # the left tail past its table may all be misplaced
    panels[1].error[-1] = min(panels[1].error[-1] + math.exp(after - before), 1.0)
    law = SmoothLaw(name, (axes[0], axes[1]), (panels[0], panels[1]), centre, breaks[:_MOST_BREAKS])
    law.widen_errors(lambda x: np.full(x.shape, abs(law.log_total - math.log(weight))))
    return law
