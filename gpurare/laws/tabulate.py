"""Turns a law given by functions into a `Law`."""

import math
from dataclasses import dataclass

import numpy as np

from gpurare.arrays import Floats
from gpurare.errors import InputError
from gpurare.laws import fitting
from gpurare.laws.fitting import Function
from gpurare.laws.law import Law
from gpurare.laws.tables import Axis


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


def _mirrored(function: Function | None) -> Function | None:
    return None if function is None else lambda y: function(-y)


def _axes(source: Source) -> tuple[Axis, Axis]:
    first, centre, third = source.quartiles
    scale = min(third - centre, centre - first)
    if not (scale > 1e-13 * abs(centre) and 1e-280 < scale < 1e280 and source.low < centre < source.high):
        raise InputError(
            f"{source.name} cannot be tabulated: its quartiles ({first:g}, {centre:g}, {third:g}) "
            "must be distinct, finite floating-point numbers"
        )
    right, left = centre - scale, -centre - scale
    return Axis(right, centre - right, source.high), Axis(left, -centre - left, -source.low)


def _with_true_end(axis: Axis, log_tail: Function | None, log_density: Function | None) -> Axis:
    """End the support where the law ends, if that is short of where it says it does."""
    function = log_density or log_tail
    assert function is not None
    y = axis.position(np.linspace(0.01, 14, 29))
    positive = np.flatnonzero(function(y) > -np.inf)
    if len(positive) and positive[-1] == len(y) - 1:
        return axis
    last = positive[-1] if len(positive) else -1
    inside = y[last] if last >= 0 else axis.anchor + axis.scale
    # Two rounds tell an underflow, which has next to no probability before it, from an end.
    near = fitting.last_true(lambda v: function(v) > -np.inf, inside, y[last + 1], 2)
    if function(np.array([near]))[0] + (math.log(axis.scale) if log_density else 0.0) < -100:
        return axis
    end = fitting.last_true(lambda v: function(v) > -np.inf, near, y[last + 1], 12)
    if log_tail is not None:
        before, after = log_tail(np.array([end - 1e-9 * (end - axis.anchor), y[last + 1]]))
        # More lies beyond a gap; and with no density, 1 - F reaching 0 is only rounding.
        if after > -30 or (log_density is None and before < -30):
            return axis
    return axis._replace(end=0.0 if abs(end) < 1e-14 * axis.scale else end)


def tabulate(source: Source) -> Law:
    """Tabulate a normalised law, checking its tails against its density."""
    functions = (source.log_sf, source.log_pdf), (_mirrored(source.log_cdf), _mirrored(source.log_pdf))
    with np.errstate(all="ignore"):
        right, left = (_with_true_end(axis, *f) for axis, f in zip(_axes(source), functions, strict=True))
        panels = (
            fitting.from_source(right, *functions[0], source.name),
            fitting.from_source(left, *functions[1], source.name),
        )
    masses = [math.exp(side.log_tail[0, 0]) for side in panels]
    if not abs(sum(masses) - 1) < 1e-5:
        raise InputError(
            f"{source.name} is not a sound law: its density and distribution function disagree, or "
            f"do not integrate to 1 (found {masses[1]:.6g} below the median and {masses[0]:.6g} above)"
        )
    for side in panels:
        np.maximum(side.error, abs(sum(masses) - 1), out=side.error)
    return Law(source.name, (right, left), panels, source.quartiles[1])


def tabulate_density(name: str, log_density: Function, low: float, high: float, knots: Floats) -> Law:
    """Tabulate an unnormalised density that is smooth between `knots`.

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
        sides = (
            fitting.from_density(right, lambda y: log_density(y) - peak, 0.0, knots),
            fitting.from_density(left, lambda y: log_density(-y) - peak, 0.0, -knots),
        )
    if sides[0] is None or sides[1] is None:
        raise InputError(f"{name} cannot be tabulated: its density is too irregular")
    law = Law(name, (right, left), (sides[0], sides[1]), float(quartiles[1]))
    law.log_total += peak
    return law
