"""A stretch of a law as a Gauss rule, and its transform on a line in the complex plane."""

import math
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import fft

from gpurare.core.arrays import Floats, log_sum_exp
from gpurare.laws.device.piecewise import subdivide
from gpurare.laws.law import GAUSS_POINTS, GAUSS_WEIGHTS, Law

NOTHING = -1e250  # a logarithm of 0 that can still be multiplied by a count
_TOWARDS_THE_TOP = 3.0 ** -np.arange(1, 6)  # edges at these fractions below a cut, where a tilt piles up the mass
_CELLS_PER_INTERVAL = 3  # eight Gauss points follow e^(i omega x) this far to 1e-10, up to the filter's edge
_MOST_PIECES = 2**19
_MOMENTS = 10  # kept in each cell: the next term is below 2e-7 at the filter's edge, and falls as omega^10
_LEAST_LOG_DENSITY = -1500.0
_on_mesh: WeakKeyDictionary[Law, Any] = WeakKeyDictionary()


class Rule(NamedTuple):
    """Each interval has its exact probability. The density only shares that among the interval's points."""

    law: Law
    edges: Floats
    x: Floats  # (intervals, points)
    log_weights: Floats  # (intervals, points)

    @classmethod
    def on(cls, law: Law, edges: Floats) -> "Rule":
        x = edges[:-1, None] + np.diff(edges)[:, None] * GAUSS_POINTS
        logs = np.fmin(np.fmax(law.table.log_density(x), _LEAST_LOG_DENSITY), -_LEAST_LOG_DENSITY)
        logs += np.log(GAUSS_WEIGHTS)
        logs += (law.log_masses(edges) - log_sum_exp(logs, axis=1))[:, None]
        return cls(law, edges, x, np.fmax(logs, NOTHING))

    @classmethod
    def whole(cls, law: Law) -> "Rule":
        if law not in _on_mesh:
            _on_mesh[law] = cls.on(law, law.mesh)[1:]
        return cls(law, *_on_mesh[law])

    def part(self, first: int, end: int) -> "Rule":
        """The intervals from `first` up to `end`."""
        return Rule(self.law, self.edges[first : end + 1], self.x[first:end], self.log_weights[first:end])

    @classmethod
    def between(cls, law: Law, low: float, high: float) -> "Rule | None":
        """On low < x <= high; None if the law has nothing there."""
        knots = law.mesh
        low, high = max(low, knots[0]), min(high, knots[-1])
        if not low < high:
            return None
        if (low, high) == (knots[0], knots[-1]):
            return cls.whole(law)
        near_top = high - (high - min(max(law.table.centre, low), high)) * _TOWARDS_THE_TOP
        return cls.on(law, np.unique(np.concatenate([[low, high], near_top, knots[(knots > low) & (knots < high)]])))

    def log_mgf(self, tilts: Floats) -> Floats:
        logs = np.multiply.outer(tilts, self.x.ravel())
        logs += self.log_weights.ravel()
        top = logs.max(axis=1)
        logs -= top[:, None]
        return np.asarray(
            np.fmax(top + np.log(np.exp(np.maximum(logs, -600.0, out=logs), out=logs).sum(axis=1)), NOTHING)
        )

    def resolving(self, width: float, theta: float, log_floor: float) -> "Rule":
        """With intervals short enough for cells of `width`, wherever the tilted mass is above exp(`log_floor`)."""
        matters = self.log_weights.max(axis=1) + theta * self.edges[1:] > log_floor
        pieces = np.where(matters, np.ceil(np.diff(self.edges) / (_CELLS_PER_INTERVAL * width)), 1)
        if pieces.max() == 1:
            return self
        pieces = np.ceil(pieces * min(_MOST_PIECES / pieces.sum(), 1.0))
        return Rule.on(self.law, subdivide(self.edges, pieces.astype(np.int64)))

    def unresolved(self, frequency: float) -> "Rule":
        """The part that is too narrow for waves of this frequency to average out."""
        mesh = self.law.mesh  # over whose intervals the density is smooth, however the rule cuts them
        widths = np.diff(mesh)[np.searchsorted(mesh, self.edges[:-1], side="right") - 1]
        # A uniform law of width w has the variance w^2 / 12, and damps a wave as a normal law with it would.
        return self._replace(log_weights=self.log_weights - np.minimum(frequency * widths, 1e50)[:, None] ** 2 / 24)


class Spectrum(NamedTuple):
    """E[e^((theta - i omega) X)] over a rule is e^log_total (1 + change), at omega = 2 pi k / period."""

    log_total: float
    change: Any
    outside: float  # the share of the tilted mass outside the cell at 0, which rounding is proportional to

    @classmethod
    def of(cls, x: Floats, log_weights: Floats, theta: float, period: float, cells: int) -> "Spectrum":
        logs = (log_weights + theta * x).ravel()
        log_total = float(log_sum_exp(logs))
        weights, places = np.exp(np.maximum(logs - log_total, -600.0)), x.ravel() * (cells / period)
        return cls(log_total, *change_of(weights, places, cells))


def change_of(weights: Floats, places: Floats, cells: int) -> tuple[Any, float]:
    """The sum of weights * (e^(-2 pi i k places / cells) - 1) for k below cells / 2, and the weight outside cell 0.

    Each point goes to its nearest cell, and the Taylor series in its offset t makes up for that: one FFT for each
    moment of t. A cell may so be far wider than a term. Leaving out the weight at 0 keeps the digits of a small sum.
    """
    nearest = np.rint(places)
    offsets, index = places - nearest, np.mod(nearest, cells).astype(np.int64)
    moments, powers = np.empty((_MOMENTS, cells)), weights
    for order in range(_MOMENTS):
        moments[order] = np.bincount(index, powers, cells)
        powers = powers * offsets
    moments[0, 0] = 0.0
    transforms = fft.rfft(moments)[:, : cells // 2]
    outside, step = transforms[0, 0].real, -2j * math.pi / cells * np.arange(cells // 2)
    total = transforms[-1]
    for order in range(_MOMENTS - 1, 1, -1):
        total = transforms[order - 1] + total * step / order
    return (transforms[0] - outside) + total * step, abs(float(outside))
