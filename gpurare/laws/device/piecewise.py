"""Piecewise polynomials of degree 7, and the adaptive panels they are fitted on."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from gpurare.core import clock
from gpurare.core.arrays import Floats, Ints, Words, cache_aligned, ragged_range
from gpurare.core.native import native

# A panel is sampled at 17 Chebyshev points. Eight fix the polynomial; the rest test it.
NODES = (1 - np.cos(np.pi * np.arange(17) / 16)) / 2
_FITTED = [0, 2, 5, 7, 9, 11, 14, 16]
TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(2 * NODES - 1, 16)).T
_antiderivative = chebyshev.chebval(2 * NODES - 1, chebyshev.chebint(TO_CHEBYSHEV.T, scl=0.5))
INTEGRAL_TO_END = _antiderivative[:, -1:] - _antiderivative
# Degrees above 11 hold only rounding noise, which a derivative would magnify.
DERIVATIVE = chebyshev.chebval(2 * NODES - 1, chebyshev.chebder(TO_CHEBYSHEV.T[:12], scl=2))

LARGEST_ARGUMENT = 1022.0
_GUIDE_POINTS = np.append(np.outer(2.0 ** np.arange(10), 1 + np.arange(128) / 128), 1024) - 1
_MOST_NEW_PANELS = 12_000  # bounds the work on a function that no splitting satisfies; 300 kinks fit
_BLOCK = 4096
_MAX_ROUNDS = 24


def horner(rows: Floats, t: Floats) -> Floats:
    """Evaluate `rows[..., :]`, lowest degree first, at `t`."""
    value = rows[..., 7] * t
    for degree in range(6, 0, -1):
        value += rows[..., degree]
        value *= t
    return value + rows[..., 0]


def evaluate(rows: Floats, row: Ints, t: Floats) -> Floats:
    """`horner(rows[row], t)`, in blocks that stay in cache."""
    if row.size <= _BLOCK:
        return horner(rows.take(row, axis=0), t)
    flat_row, flat_t = row.ravel(), t.ravel()
    blocks = [evaluate(rows, flat_row[i : i + _BLOCK], flat_t[i : i + _BLOCK]) for i in range(0, row.size, _BLOCK)]
    return np.concatenate(blocks).reshape(row.shape)


class Piecewise(NamedTuple):
    """A function on [0, LARGEST_ARGUMENT]: row i is a polynomial in y - edges[i]."""

    edges: Floats
    rows: Floats
    guide: Words  # first and last row that each 128th of an octave of y + 1 can touch

    @classmethod
    def of(cls, edges: Floats, rows: Floats) -> "Piecewise":
        first = np.searchsorted(edges, _GUIDE_POINTS[:-1] - 1e-12, side="right") - 1
        last = np.searchsorted(edges, _GUIDE_POINTS[1:], side="right") - 1
        guide = (np.maximum(first, 0) | last << 32).astype(np.uint64)
        return cls(np.ascontiguousarray(edges), cache_aligned(rows), guide)

    def locate(self, y: Floats) -> tuple[Ints, Floats]:
        y = np.fmin(np.fmax(y, 0.0), LARGEST_ARGUMENT)
        row = np.searchsorted(self.edges, y, side="right") - 1
        return row, y - self.edges[row]

    def at(self, y: float) -> float:
        row = int(self.edges.searchsorted(y, side="right")) - 1
        t, value = y - self.edges.item(row), 0.0
        for coefficient in reversed(self.rows[row].tolist()):
            value = value * t + coefficient
        return value

    def __call__(self, y: Floats) -> Floats:
        return evaluate(self.rows, *self.locate(y))


@native
def interpolate(points: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Rows through 17 samples a panel, in the offset from its first point, and their errors.

    A panel that a straight line fits better, as at a jump, gets the line.
    """
    width = points[:, -1:] - points[:, :1]
    t = (points - points[:, :1]) / width
    rise = values - values[:, :1]
    knots, rows = t[:, _FITTED].T.copy(), rise[:, _FITTED].T.copy()
    for k in range(1, 8):  # Newton's divided differences, then expanded into powers
        rows[k:] = (rows[k:] - rows[k - 1 : -1]) / (knots[k:] - knots[:-k])
    for k in range(6, 0, -1):
        rows[k:-1] -= knots[k] * rows[k + 1 :]
    rows = rows.T
    error = np.abs(horner(rows[:, None, :], t) - rise).max(axis=1)
    line_error = np.abs(rise[:, -1:] * t - rise).max(axis=1)
    straight = ~(error < line_error) | (width[:, 0] < 1e-30)
    rows = rows / width ** np.arange(8)
    rows[straight] = 0.0
    rows[straight, 1] = rise[straight, -1] / width[straight, 0]
    rows[:, 0] = values[:, 0]
    return rows, np.where(straight, line_error, error)


def nodes_of(edges: Floats) -> Floats:
    nodes = edges[:-1, None] + np.diff(edges)[:, None] * NODES
    nodes[:, -1] = edges[1:]
    return nodes


def subdivide(edges: Floats, pieces: Ints) -> Floats:
    panel, place = ragged_range(pieces)
    return np.append(edges[panel] + np.diff(edges)[panel] * place / pieces[panel], edges[-1])


def refine(
    edges: Floats,
    sample: Callable[[Floats], Floats],
    judge: Callable[[Floats, Floats], tuple[Floats, Floats]],
) -> tuple[Floats, Floats, Floats]:
    """Split panels until `judge(nodes, samples)` gives each an error within what it allows.

    Splitting stops where it does not help, which is the mark of a noisy function.
    Returns the nodes, the samples and the errors.
    """
    nodes = nodes_of(edges)
    samples = sample(nodes)
    error, allowed = judge(nodes, samples)
    strikes = np.zeros(len(nodes), dtype=int)
    most_panels = _MOST_NEW_PANELS + 4 * len(nodes)
    for round_ in range(_MAX_ROUNDS):
        clock.check()
        is_noise = strikes >= np.where(error < 1e-7, 1, 3)
        split = (error > allowed) & ~is_noise & (np.diff(edges) > 1e-13 * (1 + edges[1:]))
        wanted = np.clip(np.ceil(1.3 * (error / allowed) ** (1 / 8)), 4 if round_ else 2, 8)
        pieces = np.where(split, wanted, 1).astype(np.int64)
        if not split.any() or pieces.sum() > most_panels:
            break
        parent, _ = ragged_range(pieces)
        edges = subdivide(edges, pieces)
        nodes, samples, fresh = nodes_of(edges), samples[parent], split[parent]
        samples[fresh] = sample(nodes[fresh])
        parent_error = error[parent]
        error, allowed = judge(nodes, samples)
        no_better = (error > allowed) & (error > parent_error / 4) & (error < 0.1)
        stalled = (pieces >= 4) & (2 * np.bincount(parent, no_better) > pieces)
        strikes = np.where(split, (strikes + 1) * stalled, strikes)[parent]
    return nodes, samples, error
