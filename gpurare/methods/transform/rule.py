"""A stretch of a law as a Gauss rule, and its transform on a line in the complex plane."""

import math
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import fft

from gpurare.core.arrays import Floats, log_mgfs, log_sum_exp
from gpurare.laws.device.piecewise import subdivide
from gpurare.laws.law import GAUSS_POINTS, GAUSS_WEIGHTS, Law
from gpurare.laws.mixed import coarsened

NOTHING = -1e250  # a logarithm of 0 that can still be multiplied by a count
_TOWARDS_THE_TOP = 3.0 ** -np.arange(1, 6)  # edges at these fractions below a cut, where a tilt piles up the mass
_CELLS_PER_INTERVAL = 3  # eight Gauss points follow e^(i omega x) this far to 1e-10, up to the filter's edge
_MOST_PIECES = 2**19
_MOMENTS = 10  # kept in each cell: the next term is below 2e-7 at the filter's edge, and falls as omega^10
_LEAST_LOG_DENSITY = -1500.0
_LOG_UNSEEN = -600.0  # below the largest weight: smaller ones would be subnormal, and slow
_ON_CELL = 1e-15  # of a point's place: an offset that is only rounding
_on_mesh: WeakKeyDictionary[Law, Any] = WeakKeyDictionary()


class Points(NamedTuple):
    x: Floats
    log_weights: Floats

    @classmethod
    def joined(cls, *several: "Points") -> "Points":
        return cls(*(np.concatenate([array.ravel() for array in arrays]) for arrays in zip(*several, strict=True)))

    def log_mgf(self, tilts: Floats) -> Floats:
        return np.fmax(log_mgfs(self.x, self.log_weights, tilts, (0, len(self.x)))[:, 0], NOTHING)


_NO_POINTS = Points(np.empty(0), np.empty(0))


def gauss_points(law: Law, edges: Floats) -> Points:
    """(intervals, points). Each interval has its exact probability, which the density only shares out."""
    x = edges[:-1, None] + np.diff(edges)[:, None] * GAUSS_POINTS
    if law.smooth is None or not len(x):
        return Points(x, x)
    logs = np.fmin(np.fmax(law.smooth.table.log_density(x), _LEAST_LOG_DENSITY), -_LEAST_LOG_DENSITY)
    logs += np.log(GAUSS_WEIGHTS)
    logs += (law.smooth.log_masses(edges) + math.log(law.weight) - log_sum_exp(logs, axis=1))[:, None]
    return Points(x, np.fmax(logs, NOTHING))


class Rule(NamedTuple):
    law: Law
    edges: Floats
    smooth: Points  # (intervals, points)
    atoms: Points
    rough_atoms: Points  # few, and near enough to choose a tilt by

    @classmethod
    def between(cls, law: Law, low: float = -math.inf, high: float = math.inf) -> "Rule":
        """On low < x <= high."""
        inside = slice(*np.searchsorted(law.values, [low, high], side="right"))
        values, masses = law.values[inside], law.masses[inside]
        atoms, rough = (Points(x, np.log(weights)) for x, weights in ((values, masses), coarsened(values, masses)))
        knots = law.smooth.mesh if law.smooth else np.zeros(1)
        low, high = max(low, knots[0]), min(high, knots[-1])
        if not low < high:
            return cls(law, knots[:1], gauss_points(law, knots[:1]), atoms, rough)
        if (low, high) == (knots[0], knots[-1]):
            if law not in _on_mesh:
                _on_mesh[law] = gauss_points(law, knots)
            return cls(law, knots, _on_mesh[law], atoms, rough)
        near_top = high - (high - min(max(law.table.centre, low), high)) * _TOWARDS_THE_TOP
        edges = np.unique(np.concatenate([[low, high], near_top, knots[(knots > low) & (knots < high)]]))
        return cls(law, edges, gauss_points(law, edges), atoms, rough)

    def rough(self, frequency: float = 0.0) -> Points:
        """With a `frequency`, the part that is too narrow for such oscillations to average out."""
        if math.isinf(frequency) or self.law.smooth is None:
            return self.rough_atoms
        x, log_weights = self.smooth
        if frequency:
            mesh = self.law.smooth.mesh  # over whose intervals the density is smooth, however the rule cuts them
            widths = np.diff(mesh)[np.searchsorted(mesh, self.edges[:-1], side="right") - 1]
            # A uniform law of width w has the variance w^2 / 12, and damps oscillations as a normal law with it does.
            log_weights = log_weights - np.minimum(frequency * widths, 1e50)[:, None] ** 2 / 24
        return Points.joined(Points(x, log_weights), self.rough_atoms)

    def resolving(self, width: float, theta: float, log_floor: float) -> Points:
        """The smooth part, fine enough for cells of `width` wherever the tilted mass is above exp(`log_floor`)."""
        if len(self.edges) == 1:
            return _NO_POINTS
        matters = self.smooth.log_weights.max(axis=1) + theta * self.edges[1:] > log_floor
        pieces = np.where(matters, np.ceil(np.diff(self.edges) / (_CELLS_PER_INTERVAL * width)), 1)
        if pieces.max() == 1:
            return self.smooth
        pieces = np.ceil(pieces * min(_MOST_PIECES / pieces.sum(), 1.0))
        return gauss_points(self.law, subdivide(self.edges, pieces.astype(np.int64)))


class Spectrum(NamedTuple):
    """E[e^((theta - i omega) X)] over some points is e^log_total (1 + change), at omega = 2 pi k / period."""

    log_total: float
    change: Any
    outside: float  # the share of the tilted mass outside the cell at 0, which rounding is proportional to

    @classmethod
    def of(cls, points: Points, theta: float, period: float, cells: int) -> "Spectrum":
        if not len(points.x):
            return cls(NOTHING, np.zeros(cells // 2), 0.0)
        logs = points.log_weights + theta * points.x
        log_total = float(log_sum_exp(logs))
        weights = np.exp(np.maximum(logs - log_total, _LOG_UNSEEN))
        return cls(log_total, *change_of(weights, points.x * (cells / period), cells))


def change_of(weights: Floats, places: Floats, cells: int) -> tuple[Any, float]:
    """The sum of weights * (e^(-2 pi i k places / cells) - 1) for k below cells / 2, and the weight outside cell 0.

    Each point goes to its nearest cell, and the Taylor series in its offset t makes up for that: one FFT for each
    moment of t. A cell may so be far wider than a term. Leaving out the weight at 0 keeps the digits of a small sum.
    """
    nearest = np.rint(places)
    offsets, index = places - nearest, np.mod(nearest, cells).astype(np.int64)
    orders = _MOMENTS if (np.abs(offsets) > _ON_CELL * np.abs(places)).any() else 1
    moments, powers = np.empty((orders, cells)), weights
    for order in range(orders):
        moments[order] = np.bincount(index, powers, cells)
        powers = powers * offsets
    moments[0, 0] = 0.0
    transforms = fft.rfft(moments)[:, : cells // 2]
    outside, step = transforms[0, 0].real, -2j * math.pi / cells * np.arange(cells // 2)
    total = transforms[-1] if orders > 1 else 0.0
    for order in range(orders - 1, 1, -1):
        total = transforms[order - 1] + total * step / order
    return (transforms[0] - outside) + total * step, abs(float(outside))
