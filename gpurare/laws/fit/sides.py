"""Tabulates one side of a law from its tail function, its density, or the sound part of each."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpurare.core.arrays import Bools, Floats
from gpurare.errors import InputError
from gpurare.laws.device import piecewise
from gpurare.laws.device.law_table import LARGEST_VALUE, Axis, Side
from gpurare.laws.device.piecewise import Piecewise, interpolate, refine

Function = Callable[[Floats], Floats]

TOLERANCE = 1e-11
_WORST_ERROR = 1e-6  # a table ends where its source is noisier than this
_UNDERFLOW = -706.0  # the logarithm below which a double loses digits
_DENSITY_FLOOR = -735.0
_ABOVE_ROUNDING = -18.0  # down to this log tail, 1 - F keeps eight digits
_WILD = 0.01  # an error in the log tail at which a panel's polynomial may swing far outside its values
_PROBES = np.expm1(np.linspace(0, math.log1p(1400), 56)) / 2


@dataclass(frozen=True)
class Panels:
    """The log tail at each panel's nodes, and each panel's error."""

    nodes: Floats
    log_tail: Floats
    error: Floats

    def __getitem__(self, chosen: slice) -> "Panels":
        return Panels(self.nodes[chosen], self.log_tail[chosen], self.error[chosen])

    def __add__(self, outer: "Panels") -> "Panels":
        return Panels(
            np.vstack([self.nodes, outer.nodes]),
            np.vstack([self.log_tail, outer.log_tail]),
            np.append(self.error, outer.error),
        )


def _rounding(axis: Axis, z: Floats) -> Floats:
    """How far z moves when y moves to the next double."""
    y = axis.position(z)
    return 2.3e-16 * (np.abs(y) * axis.stretch(y) + 1 + z)


def last_coordinate(axis: Axis) -> float:
    """That of the last point which doubles resolve."""
    if math.isfinite(axis.end):
        last = axis.end - max(abs(axis.end) * 2e-12, axis.span * 1e-300, 1e-305)
    else:
        last = min(LARGEST_VALUE, axis.scale * LARGEST_VALUE)
    return min(max(float(axis.coordinate(last)), 0.1), 690.0)


def _with_breaks(axis: Axis, edges: Floats, breaks: Floats) -> Floats:
    """Adds the breaks that lie among the edges."""
    z = axis.coordinate(breaks[breaks < axis.end])
    inner = np.union1d(edges[:-1], z[(z > edges[0]) & (z < edges[-1] - 1e-12)])
    return np.append(inner[np.append(True, np.diff(inner) > 1e-12)], edges[-1])


def _probes(axis: Axis) -> Floats:
    """Coordinates from the centre to the last one."""
    z_last = last_coordinate(axis)
    return np.append(_PROBES[z_last - 0.01 > _PROBES], z_last)


def last_true(test: Callable[[Floats], Bools], low: float, high: float, rounds: int) -> float:
    """Narrow down where `test` turns false between `low` and `high`, 32-fold a round."""
    for _ in range(rounds):
        points = np.linspace(low, high, 33)
        passed = int(np.append(test(points[1:-1]), False).argmin())
        low, high = points[passed], points[passed + 1]
    return float(low)


def _slopes(nodes: Floats, log_tail: Floats) -> Floats:
    return np.fmax(((log_tail[:, :-1] - log_tail[:, 1:]) / (nodes[:, 1:] - nodes[:, :-1])).max(axis=1), 0.0)


def _allowed(axis: Axis, nodes: Floats, log_tail: Floats, slopes: Floats | None = None) -> Floats:
    """The error that each panel may have: the tolerance, and what rounding in y explains."""
    rounding = 8 * _rounding(axis, nodes[:, -1]) * (_slopes(nodes, log_tail) if slopes is None else slopes)
    return TOLERANCE + np.where(np.isfinite(log_tail.sum(axis=1)), rounding, 0.0)


def _judge(axis: Axis, nodes: Floats, log_tail: Floats) -> tuple[Floats, Floats]:
    """Each panel's error in the log tail, forwards or inverted, and the error it is allowed."""
    slopes, drop = _slopes(nodes, log_tail), np.abs(log_tail[:, 0] - log_tail[:, -1])
    error = np.maximum(interpolate(nodes, log_tail)[1], np.fmin(interpolate(-log_tail, nodes)[1] * slopes, drop))
    return np.where(np.isfinite(log_tail.sum(axis=1)), error, np.inf), _allowed(axis, nodes, log_tail, slopes)


def _sound_part(axis: Axis, panels: Panels) -> Panels:
    """Cut before the first panel whose error rounding in y does not explain."""
    allowed = _allowed(axis, panels.nodes, panels.log_tail)
    is_jump = panels.nodes[:, -1] - panels.nodes[:, 0] < 1e-12 * (1 + panels.nodes[:, -1])
    sound = (panels.error < _WORST_ERROR + 30 * allowed) | is_jump
    sound &= np.isfinite(panels.log_tail).all(axis=1) & (panels.log_tail[:, 0] > _UNDERFLOW - 10)
    panels = Panels(panels.nodes, panels.log_tail, np.where(is_jump, 0.0, panels.error))
    return panels[: int(np.append(sound, False).argmin())]


def _from_tail(axis: Axis, log_tail: Function, edges: Floats) -> Panels:
    fitted = refine(edges, lambda z: log_tail(axis.position(z)), lambda z, g: _judge(axis, z, g))
    return _sound_part(axis, Panels(*fitted))


def from_exact_tail(axis: Axis, log_tail: Function, breaks: Floats) -> Panels:
    """For a tail function that needs no testing, as far as doubles hold it."""
    probes = _with_breaks(axis, _probes(axis), breaks)
    alive = int(np.append(log_tail(axis.position(probes)) > _UNDERFLOW, False).argmin())
    if 0 < alive < len(probes):
        end = last_true(lambda z: log_tail(axis.position(z)) > _UNDERFLOW, probes[alive - 1], probes[alive], 2)
        probes = np.union1d(probes[:alive], end)
    return _from_tail(axis, log_tail, probes)


def per_coordinate(axis: Axis, log_density: Function, z: Floats) -> tuple[Floats, Floats]:
    """The log density of y and of z."""
    y = axis.position(z)
    of_y = log_density(y)
    of_y = np.where(np.isfinite(of_y), of_y, -np.inf)
    return of_y, of_y - np.log(axis.stretch(y))


def _density_floor(of_y: Floats) -> float:
    """A log density that is only log(density) is rounding noise just above -745."""
    return -np.inf if (np.isfinite(of_y) & (of_y < -770)).any() else _UNDERFLOW


def _integrate(nodes: Floats, logs: Floats, log_beyond: float) -> tuple[Floats, Floats]:
    """The log integral of exp(logs) from each node outwards, and its relative error."""
    peak = np.maximum(logs.max(axis=1, keepdims=True), -2000.0)
    density = np.exp(logs - peak)
    log_unit = peak + np.log(nodes[:, -1:] - nodes[:, :1])
    inside = log_unit + np.log(np.maximum(density @ piecewise.INTEGRAL_TO_END, 0.0))
    inside[:, -1] = -np.inf
    outside = np.logaddexp.accumulate(np.append(log_beyond, inside[:0:-1, 0]))[::-1]
    unresolved = np.abs(density @ piecewise.TO_CHEBYSHEV[:, -2:]).sum(axis=1)
    error = np.exp(np.minimum(np.log(unresolved) + log_unit[:, 0] - outside, 300.0))
    return np.logaddexp(inside, outside[:, None]), error / 4


def from_density(axis: Axis, log_density: Function, start: float, breaks: Floats) -> Panels | None:
    """Integrate a density from the far tail in to the coordinate `start`."""
    probes = _with_breaks(axis, _probes(axis), breaks)
    probes = np.append(start, probes[probes > start])
    of_y, of_z = per_coordinate(axis, log_density, probes)
    floor = _density_floor(of_y)

    def is_alive(z: Floats) -> Bools:
        of_y, of_z = per_coordinate(axis, log_density, z)
        return (of_y > floor) & (of_z > _DENSITY_FLOOR)

    alive = np.flatnonzero((of_y > floor) & (of_z > _DENSITY_FLOOR))
    if not len(alive):
        return None
    edges = probes[: alive[-1] + 1]
    if len(edges) < len(probes):
        edges = np.union1d(edges, last_true(is_alive, edges[-1], probes[len(edges)], 2))
    if len(edges) < 2:
        return None

    # Past the last point, the density is taken to keep its slope in z.
    step = min(1.0, (edges[-1] - start) / 64)
    ends = per_coordinate(axis, log_density, edges[-1] - step * np.arange(3.0))[1]
    decay, earlier_decay = np.diff(ends) / step
    steady = 0 < decay < np.inf
    log_beyond = ends[0] - (math.log(decay) if steady else 0.0)
    uncertainty = min(abs(earlier_decay / decay - 1) * (1 + 1 / (decay * step)), 1.0) if steady else 1.0

    def judge(nodes: Floats, logs: Floats) -> tuple[Floats, Floats]:
        log_tail, quadrature_error = _integrate(nodes, logs, log_beyond)
        error, allowed = _judge(axis, nodes, log_tail)
        allowed[log_tail[:, 0] < _UNDERFLOW - 10] = np.inf
        return np.maximum(error, quadrature_error), allowed

    change = np.abs(np.diff(np.maximum(per_coordinate(axis, log_density, edges)[1], _DENSITY_FLOOR)))
    edges = piecewise.subdivide(edges, np.clip(np.ceil(change / 4), 1, 64).astype(np.int64))
    nodes, logs, error = refine(edges, lambda z: per_coordinate(axis, log_density, z)[1], judge)
    log_tail = _integrate(nodes, logs, log_beyond)[0]
    error = error + uncertainty * np.exp(log_beyond - log_tail[:, -1])
    panels = _sound_part(axis, Panels(nodes, log_tail, error))
    return panels if len(panels.error) else None


def _sound_edges(axis: Axis, log_tail: Function, log_density: Function | None) -> tuple[Floats, bool]:
    """The probes over which the tail function holds up, and whether it does to full depth.

    Its slope must match the density, or with no density, its own slope over a shorter step.
    """
    probes = _probes(axis)
    step = 1e-4
    z = np.maximum(probes, 0.0137)  # off the centre, where many laws have a kink
    y = axis.position(z[:, None] + step * np.array([0, -1, 1, -0.37, 0.37]))
    values = np.full(y.shape, -np.inf)
    for batch in np.split(np.arange(len(z)), [18, 26]):  # some tails take seconds at 1e300
        values[batch] = log_tail(y[batch])
        if not (values[batch] > _UNDERFLOW).all():
            break
    depth = values[:, 0]
    hazard = (values[:, 1] - values[:, 2]) / (2 * step)
    if log_density is None:
        expected, tolerance = (values[:, 3] - values[:, 4]) / (0.74 * step), 1e-3
        tested = depth < _ABOVE_ROUNDING
    else:
        of_y, of_z = per_coordinate(axis, log_density, z)
        expected, tolerance = np.exp(of_z - depth), 1e-5
        tested = of_y > _density_floor(of_y)
    slack = (tolerance + 16 * _rounding(axis, z) / step) * expected + 1e-8
    alive = (depth > _UNDERFLOW) & (depth <= 0)
    agrees = ~tested | (np.abs(hazard - expected) <= slack)
    # A tail that stands still below 1e-13 is what 1 - F rounds to.
    agrees &= (hazard != 0) | (depth > -30)
    count = int(np.append(alive & agrees, False).argmin())
    if count == len(probes):
        return probes, True
    if count and not alive[count]:
        end = last_true(lambda z: log_tail(axis.position(z)) > _UNDERFLOW, probes[count - 1], probes[count], 2)
        if log_tail(axis.position(np.array([end])))[0] < -690:
            return np.union1d(probes[:count], end), True
    if log_density is None and count and depth[count - 1] > _ABOVE_ROUNDING:  # it falls between two probes
        end = last_true(lambda z: log_tail(axis.position(z)) > _ABOVE_ROUNDING, probes[count - 1], probes[count], 8)
        return np.union1d(probes[:count], end), False
    if log_density is not None and count:
        # Noise too faint for the test above begins some way in from where it failed.
        count = max(int(np.sum(depth[:count] > depth[count - 1] + 7)), 1)
    return probes[:count], False


def from_source(
    axis: Axis, log_tail: Function | None, log_density: Function | None, breaks: Floats, name: str
) -> Panels:
    """Use the tail function as far as it is sound, and the integrated density beyond."""
    inner, complete = None, False
    if log_tail is not None:
        edges, complete = _sound_edges(axis, log_tail, log_density)
        if len(edges) > 1:
            inner = _from_tail(axis, log_tail, _with_breaks(axis, edges, breaks))
            if log_density is not None:
                allowed = _allowed(axis, inner.nodes, inner.log_tail)
                inner = inner[: int(np.append(inner.error <= 2 * allowed, False).argmin())]
            inner = inner if len(inner.error) else None
        complete = complete and inner is not None and inner.nodes[-1, -1] == edges[-1]
    outer = None
    if not complete and log_density is not None:
        outer = from_density(axis, log_density, 0.0 if inner is None else inner.nodes[-1, -1], breaks)
    if inner is None:
        if outer is None:
            raise InputError(f"{name} has neither a usable distribution function nor a usable density")
        return outer
    mismatch = np.inf if outer is None else abs(outer.log_tail[0, 0] - inner.log_tail[-1, -1])
    if outer is None:
        return inner
    if not mismatch < _WORST_ERROR:  # the density has a part that only the tail function shows
        return max(inner, from_source(axis, log_tail, None, breaks, name), key=lambda panels: panels.nodes[-1, -1])
    return inner + Panels(outer.nodes, outer.log_tail, np.maximum(outer.error, mismatch))


def build_side(axis: Axis, panels: Panels, log_total: float) -> Side:
    """The tables of a side. Past the last panel they go on as a power law."""
    nodes = panels.nodes
    log_tail = np.minimum.accumulate(panels.log_tail.ravel()).reshape(nodes.shape) - log_total
    width = nodes[:, -1] - nodes[:, 0]
    if (is_wild := interpolate(nodes, log_tail)[1] > _WILD).any():  # a cliff that doubles cannot resolve
        straight = log_tail[:, :1] + (log_tail[:, -1:] - log_tail[:, :1]) * (nodes - nodes[:, :1]) / width[:, None]
        log_tail = np.where(is_wild[:, None], straight, log_tail)
    hazard = (log_tail[:, :1] - log_tail) @ piecewise.DERIVATIVE / width[:, None]
    secant = (log_tail[:, 0] - log_tail[:, -1]) / width
    hazard = np.where(width[:, None] < 1e-7, secant[:, None], hazard)
    z_end, log_end, log_mass = nodes[-1, -1], log_tail[-1, -1], float(log_tail[0, 0])
    decay = max(secant[-1], 1e-3)

    def rows(points: Floats, values: Floats, last_value: float, last_slope: float) -> Floats:
        return np.vstack([interpolate(points, values)[0], [last_value, last_slope, 0, 0, 0, 0, 0, 0]])

    falls = secant > 0
    depth = log_mass - log_tail[falls]
    return Side(
        axis,
        log_mass,
        Piecewise.of(np.append(nodes[:, 0], z_end), rows(nodes, log_tail, log_end, -decay)),
        rows(nodes, hazard, decay, 0.0),
        Piecewise.of(
            np.concatenate([[0.0], depth[1:, 0], [log_mass - log_end]]),
            rows(depth, nodes[falls], z_end, 1 / decay),
        ),
    )
