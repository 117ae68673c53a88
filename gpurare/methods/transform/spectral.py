"""Inverts any transform along a tilted line, given its cumulant and its values on that line.

`inversion` does more for independent sums, whose transform has a known form. This serves the totals that have none:
parts given a factor, loans, and Markov steps.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from gpurare.core import clock
from gpurare.core.arrays import Floats
from gpurare.core.limits import LARGEST_LOG, MIN_PROBABILITY, too_small
from gpurare.methods.base import NO_SOLUTION, Request, Solution, Solving, refused
from gpurare.problems.base import Problem, What

_COARSE = np.geomspace(1.0, 1e8, 21)  # tilts, from the least that may matter
_FINE = np.geomspace(1 / 3, 3, 17)  # around the best of those
_SLACK = 4.0  # by which a bound's log may lie above the best, for a shorter period
_DIGITS = 27.0  # the log of the bound over the aliasing
_FILTER, _FILTER_ORDER = 36.0, 8
_TOP_OCTAVE = 2.5  # times the modulus of what that adds, which is the grid's error
_ROUNDING = 4e-16
_UNSEEN = 1e-18  # of the largest term: frequencies past the last above this are left out
_PHASES_AT_ONCE = 2**20
_OBSTACLE = "its finest grid leaves a larger error"
_NEAR = 2.5  # times the root of a log tail: within this difference of logs, one inversion is tried for both
_SAME = 0.1  # and within this, another would fail as the first did


class Aim(NamedTuple):
    """A tilt and a period for one threshold, and the cumulant at other tilts of the same sign."""

    theta: float
    period: float
    tilts: Floats
    cumulants: Floats

    @classmethod
    def of(cls, cumulant: Callable[[Floats], Floats], threshold: float, size: float) -> "Aim":
        """The tilt is negative where the left tail is the smaller. `size` is the most that the total may spread."""
        tilts = np.append(_COARSE, -_COARSE) / (20 * size)
        logs = cumulant(tilts)
        best = tilts[np.nanargmin(logs - tilts * threshold - np.log(np.abs(tilts) * size).clip(min=0.0) / 4)]
        own = tilts * best > 0
        tilts, order = np.unique(np.append(np.abs(tilts[own]), abs(best) * _FINE), return_index=True)
        logs, tilts = np.append(logs[own], cumulant(best * _FINE))[order], math.copysign(1, best) * tilts
        bounds = np.nan_to_num(logs - tilts * threshold, nan=np.inf, posinf=np.inf)
        steps = np.abs(tilts) - np.abs(tilts)[:, None]
        needed = (bounds - bounds.min() + _DIGITS) / np.abs(steps)
        periods = np.maximum(*(np.where(side, needed, np.inf).min(axis=1) for side in (steps > 0, steps < 0)))
        chosen = np.argmin(np.where(bounds <= bounds.min() + _SLACK, np.minimum(periods, 1e300), np.inf))
        return cls(float(tilts[chosen]), float(min(periods[chosen], 1e3 * size)), tilts, logs)

    def _bounds(self, thresholds: Floats, order: int) -> Floats:
        return self.cumulants - np.outer(thresholds, self.tilts) - (order - 1) * (1 + np.log(np.abs(self.tilts)))

    def bound(self, thresholds: Floats, order: int) -> Floats:
        """Chernoff's, on the tail or the stop-loss on the tilt's side."""
        return np.exp(np.minimum(np.nanmin(self._bounds(thresholds, order), axis=1), LARGEST_LOG))

    def aliasing(self, thresholds: Floats, order: int, period: float) -> Floats:
        steps = np.abs(self.tilts) - abs(self.theta)
        logs = self._bounds(thresholds, order) - np.abs(steps) * period
        return np.asarray(
            sum(np.exp(np.nanmin(logs[:, side], axis=1, initial=LARGEST_LOG)) for side in (steps > 0, steps < 0))
        )


class Grid(NamedTuple):
    """The frequencies 2 pi k / period for k below cells / 2. With a `spacing`, they are all that a lattice has."""

    period: float
    cells: int
    spacing: float | None = None

    @classmethod
    def of(cls, period: float, cells: int, spacing: float | None, most_cells: int) -> "Grid":
        if spacing is None or period > spacing * most_cells:
            return cls(period, cells)
        points = next(n for n in _ODD_SIZES if n * spacing >= period)
        return cls(points * spacing, 2 * points, spacing)

    @property
    def frequencies(self) -> Floats:
        count = (self.cells // 2 + 1) // 2 if self.spacing else self.cells // 2
        return np.arange(count, dtype=float) * (2 * math.pi / self.period)


_ODD_SIZES = sorted(3**a * 5**b * 7**c for a in range(1, 14) for b in range(7) for c in range(3))  # that an FFT likes


def inverse(
    aim: Aim, grid: Grid, log_total: float, ratios: Any, thresholds: Floats, order: int, terms: float
) -> tuple[Floats, Floats]:
    """The tail or stop-loss of each row's measure, whose transform is e^log_total times `ratios`, and the errors.

    Under a negative tilt, it is what that lacks of the measure's mass, or of its mean above the threshold.
    """
    omega = grid.frequencies
    ratios = np.atleast_2d(ratios)[:, : len(omega)]
    sizes = np.abs(ratios).max(axis=0)
    count = int(np.flatnonzero(~(sizes <= _UNSEEN * sizes[0])).max(initial=0)) + 1
    s, share, ratios = aim.theta - 1j * omega[:count], np.arange(count) / len(omega), ratios[:, :count]
    ratios = ratios * np.where(share > 0, 2.0, 1.0) / grid.period
    if grid.spacing:
        at, rest = (np.floor(thresholds / grid.spacing) + 1) * grid.spacing, -np.expm1(-s * grid.spacing) / grid.spacing
        kernels = [ratios / rest, ratios * np.exp(-s * grid.spacing) / rest**2][:order]
    else:
        whole, half = (np.exp(-_FILTER * (factor * share) ** _FILTER_ORDER) for factor in (1, 2))
        at, kernels = thresholds, [ratios * whole / s**order, ratios * (whole - half) / s**order]
    blocks = np.array_split(at, len(at) * count // _PHASES_AT_ONCE + 1)
    sums = np.concatenate([np.array(kernels) @ np.exp(1j * np.outer(omega[:count], own)) for own in blocks], axis=-1)
    scale = np.exp(np.minimum(log_total - aim.theta * at, LARGEST_LOG))
    values = sums[0].real if order == 1 or not grid.spacing else (at - thresholds) * sums[0].real + sums[1].real
    rounding = (
        _ROUNDING
        * (10 + terms + np.abs(aim.theta * at))
        * np.abs(kernels[-1 if grid.spacing else 0]).sum(axis=1)[:, None]
    )
    return scale * values, scale * (rounding + (0.0 if grid.spacing else _TOP_OCTAVE * np.abs(sums[1])))


class ByLevels(Solving):
    """Solves for the highest open threshold and those near it, on finer grids until that one is met, and repeats."""

    levels = (2, 4)  # of fineness: that a quick request tries, and that any does
    work = 0.0  # a simulation here has no survey that could show it to be the quicker

    def __init__(self, problem: Problem):
        self.problem = problem
        self._level = 0

    def _at(self, request: Request, level: int) -> tuple[Floats, Floats]:
        """The values and their errors, tuned for the first threshold."""
        raise NotImplementedError

    def _near(self, request: Request, levels: int) -> tuple[Floats, Floats]:
        values = np.full(len(request.rtols), np.nan)
        errors = np.full(len(request.rtols), np.inf)
        checked = slice(None if request.what is What.BY_LINE else 1)
        for level in range(min(self._level, levels - 1), levels):
            clock.check()
            own, own_errors = self._at(request, level)
            has_gained = (own_errors < errors / 1.2)[checked].any()
            values, errors = np.where(own_errors < errors, [own, own_errors], [values, errors])
            if (errors <= request.allowed(values))[checked].all():
                self._level = level
                break
            if not has_gained and np.isfinite(errors[0]) and errors[0] < abs(values[0]):
                break
        return values, errors

    def solve(self, request: Request, quick: bool = False) -> list[Solution]:
        if request.what is not What.STOP_LOSS:
            request = request._replace(thresholds=self.problem.nudged(request.thresholds))
        found, levels = [NO_SOLUTION] * len(request.rtols), self.levels[not quick]
        places, logs = np.argsort(-request.thresholds, kind="stable"), self.problem.rough_log_tail(request.thresholds)
        with np.errstate(all="ignore"), suppress(clock.OutOfTime):  # what is done by then is kept
            while len(places):
                near = places[logs[places] - logs[places[0]] <= _NEAR * math.sqrt(1 - logs[places[0]])]
                own, near = (
                    (request, np.arange(len(found))) if request.what is What.BY_LINE else (request.only(near), near)
                )
                values, errors = self._near(own, levels)
                values = (
                    values
                    if request.what is What.BY_LINE
                    else values.clip(0.0, 1.0 if request.what is What.TAIL else None)
                )
                is_met = errors <= own.allowed(values)
                is_done = (
                    is_met
                    | (near == places[0])
                    | (request.what is What.BY_LINE or (not is_met[0] and np.abs(logs[places[0]] - logs[near]) < _SAME))
                )
                for k, value, error, met in zip(
                    *(array[is_done].tolist() for array in (near, values, errors, is_met)), strict=True
                ):
                    is_lost = request.what is What.TAIL and value + error < MIN_PROBABILITY
                    found[k] = refused(too_small()) if is_lost else Solution(value, error, None if met else _OBSTACLE)
                places = places[~np.isin(places, near[is_done])]
        return found
