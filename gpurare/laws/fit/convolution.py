"""The tail of a sum of two independent tabulated laws, with relative accuracy."""

import math

import numpy as np

from gpurare.core import clock
from gpurare.core.arrays import Floats, Ints, log_complement, log_sum_exp, ragged_range
from gpurare.laws.law import GAUSS_POINTS, GAUSS_WEIGHTS, Law

_NEGLIGIBLE = math.log(1e-14)
_INTERVALS_AT_ONCE = 2**15  # keeps the quadrature's arrays in cache


def _knots(law: Law) -> Floats:
    """The law's knots, less those that crowd at an end with no probability to speak of."""
    lowest = law.table.lower_quantile(_NEGLIGIBLE)
    highest = law.table.upper_quantile(3 * _NEGLIGIBLE) if math.isfinite(law.high) else math.inf
    ends = [end for end in (law.low, law.high) if math.isfinite(end)]
    knots = law.knots(panels=3)
    return np.union1d(knots[(knots >= lowest) & (knots <= highest)], ends)


def _knots_within(knots: Floats, low: Floats, high: Floats) -> tuple[Ints, Floats]:
    first = np.searchsorted(knots, low, side="right")
    owner, place = ragged_range(np.maximum(np.searchsorted(knots, high) - first, 0))
    return owner, knots[first[owner] + place]


def _log_part(x: Law, y: Law, knots: tuple[Floats, Floats], total: Floats, cut: Floats) -> Floats:
    """log P(X <= cut, X + Y > total), by Gauss rules between the knots of both laws."""
    growth = y.table.log_tail(total - cut) - y.table.log_tail(total - x.table.centre)
    far = x.table.upper_quantile(_NEGLIGIBLE - np.clip(np.nan_to_num(growth, nan=700.0), 0.0, 700.0))
    high = np.minimum(cut, far)
    low = np.minimum(np.maximum(x.table.lower_quantile(_NEGLIGIBLE), total - y.high), high)
    own, own_breaks = _knots_within(knots[0], low, high)
    other, other_breaks = _knots_within(knots[1], total - high, total - low)
    every = np.arange(len(total))
    owner = np.concatenate([every, every, own, other])
    breaks = np.concatenate([low, high, own_breaks, np.clip(total[other] - other_breaks, low[other], high[other])])
    order = np.lexsort((breaks, owner))
    owner, breaks = owner[order], breaks[order]

    # Each interval gets its exact probability; the Gauss rule only averages the other tail on it.
    log_above, log_other = x.table.log_tail(breaks), y.table.log_tail(total[owner] - breaks)
    log_above[np.append(True, np.diff(owner) > 0) & (total[owner] - y.high < x.low)] = 0.0
    log_mass = log_above[:-1] + log_complement(np.diff(log_above))
    log_mass[(np.diff(owner) > 0) | np.isnan(log_mass)] = -np.inf
    least = np.full(len(total), -1e300)
    np.maximum.at(least, owner[1:], log_mass + log_other[:-1])
    kept = np.flatnonzero(log_mass + log_other[1:] > least[owner[1:]] + _NEGLIGIBLE)
    points = breaks[kept, None] + np.diff(breaks)[kept, None] * GAUSS_POINTS
    log_weights = np.maximum(x.table.log_density(points), -1500.0) + np.log(GAUSS_WEIGHTS)
    log_values = y.table.log_tail(total[owner[kept], None] - points)
    log_means = log_sum_exp(log_weights + log_values, axis=1) - log_sum_exp(log_weights, axis=1)
    result = np.full(len(total), -np.inf)
    np.logaddexp.at(result, owner[kept], log_mass[kept] + log_means)
    return result


def _smooth_sum(x: Law, y: Law, totals: Floats) -> Floats:
    """For laws with no atoms.

    The plane is cut half-way, so that each law is integrated in its own variable: total - X
    would round away the detail of Y when the total is large.
    """
    knots = _knots(x), _knots(y)
    results, at_once = [], max(_INTERVALS_AT_ONCE // sum(map(len, knots)), 1)
    with np.errstate(all="ignore"):
        for total in np.array_split(totals.ravel(), totals.size // (at_once + 1) + 1):
            clock.check()
            half = (total - x.table.centre - y.table.centre) / 2
            cut_x, cut_y = x.table.centre + half, y.table.centre + half
            one_large = np.logaddexp(_log_part(x, y, knots, total, cut_x), _log_part(y, x, knots[::-1], total, cut_y))
            results.append(np.logaddexp(one_large, x.table.log_tail(cut_x) + y.table.log_tail(cut_y)))
    return np.concatenate(results).reshape(totals.shape)


def _over_atoms(x: Law, y: Law, totals: Floats) -> Floats:
    """log P(X is an atom, X + Y > total)."""
    results = []
    for total in np.array_split(totals.ravel(), totals.size * len(x.values) // _INTERVALS_AT_ONCE + 1):
        clock.check()
        results.append(log_sum_exp(np.log(x.masses) + y.table.log_tail(total[:, None] - x.values), axis=1))
    return np.concatenate(results).reshape(totals.shape)


def log_tail_of_sum(x: Law, y: Law, totals: Floats, atoms_too: bool = True) -> Floats:
    """log P(X + Y > total). Without `atoms_too`, the outcomes in which both are atoms are left out."""
    logs = np.full(totals.shape, -np.inf)
    if x.smooth is not None and y.smooth is not None:
        logs = _smooth_sum(x.smooth, y.smooth, totals) + math.log(x.weight * y.weight)
    if len(y.values) and x.smooth is not None:
        logs = np.logaddexp(logs, _over_atoms(y, x.smooth, totals) + math.log(x.weight))
    if len(x.values) and (other := y if atoms_too else y.smooth) is not None:
        logs = np.logaddexp(logs, _over_atoms(x, other, totals) + (0.0 if atoms_too else math.log(y.weight)))
    return logs
