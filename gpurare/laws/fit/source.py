"""Turns a law given by functions into a `SmoothLaw`."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from gpurare.core.arrays import Floats
from gpurare.errors import InputError
from gpurare.laws.device.law_table import Axis
from gpurare.laws.fit import landmarks, sides
from gpurare.laws.fit.sides import Function, Panels
from gpurare.laws.smooth import SmoothLaw

_UNSOUND = 1e-5  # a total this far from 1 is a mistake in the law
_ROUNDING = 1e-9  # and one this near is what integration leaves
_FAR = 1e290
_ZOOM_POINTS, _MOST_ZOOMS, _ROUGHLY = 65, 170, 0.02  # enough to come in from _FAR; the last is of a quartile's distance
_FLAT = 1e-3  # the log tail of a density falls faster than this towards the end of its support
_SUDDEN = 100.0  # a fall this many times that of the panels beside it, in a panel as narrow as they get, is a jump
_ATOM_ADVICE = "For a law with atoms, such as a capped loss, use Layer, Mixture or Empirical"


@dataclass(frozen=True)
class Source:
    """A law as functions. Either the two tails or the density may be missing."""

    name: str
    low: float
    high: float
    quartiles: tuple[float, float, float]
    log_sf: Function | None
    log_cdf: Function | None
    log_pdf: Function | None
    breaks: Floats = field(default_factory=lambda: np.empty(0))  # points at its known kinks and in its far parts
    may_hide_parts: bool = False  # nothing is known of its shape


def _mirrored(function: Function | None) -> Function | None:
    return None if function is None else lambda y: function(-y)


def _axes(source: Source) -> tuple[Axis, Axis]:
    first, centre, third = source.quartiles
    scale = min(third - centre, centre - first)
    if not (scale > 1e-13 * abs(centre) and 1e-280 < scale < 1e280 and source.low < centre < source.high):
        raise InputError(
            f"{source.name} cannot be tabulated: its quartiles ({first:g}, {centre:g}, {third:g}) "
            f"must be distinct, finite floating-point numbers. {_ATOM_ADVICE}"
        )
    right, left = centre - scale, -centre - scale
    return Axis(right, centre - right, source.high), Axis(left, -centre - left, -source.low)


def _with_true_end(axis: Axis, log_tail: Function | None, log_density: Function | None, breaks: Floats) -> Axis:
    """End the support where the law ends, if that is short of where it says it does."""
    function = log_density or log_tail
    assert function is not None
    y = axis.position(np.linspace(0.01, 14, 29))
    y = np.union1d(y, breaks[(breaks > y[0]) & (breaks < axis.end)])
    positive = np.flatnonzero(function(y) > -np.inf)
    if len(positive) and positive[-1] == len(y) - 1:
        return axis
    last = positive[-1] if len(positive) else -1
    inside = y[last] if last >= 0 else axis.anchor + axis.scale
    # Two rounds tell an underflow, which has next to no probability before it, from an end.
    near = sides.last_true(lambda v: function(v) > -np.inf, inside, y[last + 1], 2)
    if function(np.array([near]))[0] + (math.log(axis.scale) if log_density else 0.0) < -100:
        return axis
    end = sides.last_true(lambda v: function(v) > -np.inf, near, y[last + 1], 12)
    if log_tail is not None:
        before, after = log_tail(np.array([end - 1e-9 * (end - axis.anchor), y[last + 1]]))
        # More lies beyond a gap; and with no density, 1 - F reaching 0 is only rounding.
        if after > -30 or (log_density is None and before < -30):
            return axis
    return axis._replace(end=0.0 if abs(end) < 1e-14 * axis.scale else end)


def _fitted(source: Source, points: int) -> tuple[tuple[Axis, Axis], tuple[Panels, Panels], float]:
    """Both sides and their total mass, after a look at `points` points for outlying parts."""
    axes, panels = [], []
    halves = (source.log_sf, source.log_pdf, 1), (_mirrored(source.log_cdf), _mirrored(source.log_pdf), -1)
    for axis, (log_tail, log_density, sign) in zip(_axes(source), halves, strict=True):
        breaks = sign * source.breaks
        if points and log_density is not None:
            breaks = np.append(breaks, landmarks.landmarks(axis, log_density, points))
        axes.append(_with_true_end(axis, log_tail, log_density, breaks))
        panels.append(sides.from_source(axes[-1], log_tail, log_density, breaks, source.name))
    return (axes[0], axes[1]), (panels[0], panels[1]), sum(math.exp(side.log_tail[0, 0]) for side in panels)


def _with_quartiles(source: Source) -> Source:
    first, median, third = source.quartiles
    if first < median < third or source.log_pdf is None:
        return source
    return replace(source, quartiles=landmarks.rough_quartiles(source.log_pdf, source.low, source.high))


def _atom_in(axis: Axis, panels: Panels) -> float | None:
    """Where one side's tail jumps, or stops short of 0 at the end of the support."""
    widths, falls = np.ptp(panels.nodes, axis=1), panels.log_tail[:, 0] - panels.log_tail[:, -1]
    beside = np.maximum(np.append(0.0, falls[:-1]), np.append(falls[1:], 0.0))
    is_above_rounding = panels.log_tail[:, 0] + np.log(np.maximum(falls, 0.0)) > math.log(_ROUNDING / 1000)
    jumps = (widths < _ROUNDING) & (falls > 10 * _ROUNDING) & (falls > _SUDDEN * beside) & is_above_rounding
    if jumps.any():
        return float(axis.position(panels.nodes[jumps][0, 0]))
    is_flat = falls[-1] < _FLAT * widths[-1] and panels.log_tail[-1, -1] > math.log(_ROUNDING / 1000)
    return axis.end if math.isfinite(axis.end) and is_flat else None


def tabulate(source: Source) -> SmoothLaw:
    """Tabulate a normalised law, checking its tails against its density."""
    with np.errstate(all="ignore"):
        source = _with_quartiles(source)
        axes, panels, total = _fitted(source, landmarks.FIRST_LOOK if source.may_hide_parts else 0)
        if source.may_hide_parts and total < 1 - _ROUNDING:
            axes, panels, total = _fitted(source, landmarks.CLOSE_LOOK)
        atoms = [_atom_in(*side) for side in zip(axes, panels, strict=True)] if source.may_hide_parts else []
    for atom, sign in zip(atoms, (1, -1), strict=False):
        if atom is not None:
            raise InputError(
                f"the distribution function of {source.name} jumps at {sign * atom + 0:.6g}. {_ATOM_ADVICE}"
            )
    if not abs(total - 1) < _UNSOUND:
        raise InputError(
            f"{source.name} is not a sound law: its density and distribution function disagree, or do not "
            f"integrate to 1 (found {total:.6g}). If the rest lies in a narrow part far out, build it as a Mixture. "
            f"{_ATOM_ADVICE}"
        )
    explained = _ROUNDING + 10 * sum(-np.diff(np.exp(side.log_tail[:, [0, -1]]))[:, 0] @ side.error for side in panels)
    for side in panels:
        np.maximum(side.error, abs(total - 1), out=side.error)
    law = SmoothLaw(source.name, axes, panels, source.quartiles[1], source.breaks)
    if source.may_hide_parts and total < 1 - explained:
        law.missing = 1 - total
    return law


def tabulate_density(
    name: str, log_density: Function, low: float, high: float, knots: Floats, reach: float = math.inf
) -> SmoothLaw:
    """Tabulate an unnormalised density that is smooth between `knots`, no further than the knot `reach`.

    The law's `log_total` is the logarithm of the density's integral.
    """
    knots = np.unique(np.clip(knots, low, high))
    with np.errstate(all="ignore"):
        grid = np.append((knots[:-1, None] + np.diff(knots)[:, None] * np.arange(8) / 8), knots[-1])
        log_masses = log_density(grid[:-1] + np.diff(grid) / 2) + np.log(np.diff(grid))
        log_masses[np.isnan(log_masses)] = -np.inf
        peak = float(log_masses.max())
        cumulative = np.append(0.0, np.cumsum(np.exp(log_masses - peak)))
        quartiles = np.interp(cumulative[-1] * np.array([0.25, 0.5, 0.75]), cumulative, grid)
        right, left = _axes(Source(name, low, high, tuple(quartiles), None, None, None))
        above = sides.from_density(right, lambda y: log_density(y) - peak, 0.0, knots)
        below = sides.from_density(left, lambda y: log_density(-y) - peak, 0.0, -knots)
    if above is None or below is None:
        raise InputError(f"{name} cannot be tabulated: its density is too irregular")
    if math.isfinite(reach):
        above = above[: max(int(np.sum(right.position(above.nodes.mean(axis=1)) < reach)), 1)]
    law = SmoothLaw(name, (right, left), (above, below), float(quartiles[1]), np.empty(0))
    law.log_total += peak
    return law


def _quartiles(log_sf: Function, points: Floats) -> tuple[float, float, float]:
    """Found between ascending points that span them."""
    levels, grid = np.log([[0.75], [0.5], [0.25]]), np.tile(points, (3, 1))
    for _ in range(_MOST_ZOOMS):
        after = np.clip(np.sum(log_sf(grid) > levels, axis=1, keepdims=True), 1, grid.shape[1] - 1)
        low, high = (np.take_along_axis(grid, place, 1)[:, 0] for place in (after - 1, after))
        if (high - low).max() < _ROUGHLY * np.diff(low).min():
            break
        grid = np.linspace(low, high, _ZOOM_POINTS, axis=1)
    first, median, third = ((low + high) / 2).tolist()
    return first, median, third


def tabulate_tails(
    name: str, ends: tuple[float, float], log_sf: Function, log_cdf: Function, breaks: Floats, marks: Floats
) -> SmoothLaw:
    """Tabulate tails that are known to be sound. They are smooth between `breaks`, and `marks` span their bulk."""
    breaks = np.unique(breaks[(breaks > ends[0]) & (breaks < ends[1])])
    points = np.unique(np.clip(np.concatenate([breaks, marks, ends]), max(ends[0], -_FAR), min(ends[1], _FAR)))
    with np.errstate(all="ignore"):
        quartiles = _quartiles(log_sf, points)
        right, left = _axes(Source(name, *ends, quartiles, None, None, None))
        above = sides.from_exact_tail(right, log_sf, breaks)
        below = sides.from_exact_tail(left, lambda y: log_cdf(-y), -breaks)
    if not (len(above.error) and len(below.error)):
        raise InputError(f"{name} cannot be tabulated: it is too irregular near its median")
    return SmoothLaw(name, (right, left), (above, below), quartiles[1], breaks)
