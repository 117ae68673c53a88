"""Laws made from other laws: tilted, integrated, and differences."""

import math
from functools import lru_cache

import numpy as np

from gpurare.core.arrays import Floats
from gpurare.core.limits import LARGEST_LOG
from gpurare.laws.fit.convolution import log_tail_of_sum
from gpurare.laws.fit.source import tabulate_density, tabulate_tails
from gpurare.laws.law import Law
from gpurare.laws.mixed import MixedLaw
from gpurare.laws.smooth import SmoothLaw

_MARKS = 32  # quantiles of each term, whose differences span the bulk
_MOST_KINKS = 4096  # more are too faint to need a panel each


def _tilted_with_atoms(law: Law, theta: float, cap: float) -> Law:
    logs, smooth, log_weight = np.log(law.masses) + theta * (np.minimum(law.values, cap) - law.centre), None, -math.inf
    if law.smooth is not None:
        smooth = _tilted_smooth(law.smooth, theta, cap)
        log_weight = math.log(law.weight) + smooth.log_total + theta * (law.smooth.centre - law.centre)
    top = max(float(logs.max()), log_weight)
    masses = np.exp(np.maximum(logs - top, -LARGEST_LOG))
    result = MixedLaw(f"{law.name}, tilted", law.values, masses, smooth, math.exp(log_weight - top))
    result.log_total += top
    return result


def tilted(law: Law, theta: float, cap: float = math.inf) -> Law:
    """The law with density proportional to exp(theta (min(x, cap) - centre)) f(x).

    Its `log_total` is the log of that product's integral. With no cap within the table, the
    law is cut off where its table ends, since a tilt would blow up the power law beyond.
    """
    return _tilted_smooth(law, theta, cap) if isinstance(law, SmoothLaw) else _tilted_with_atoms(law, theta, cap)


def _tilted_smooth(law: SmoothLaw, theta: float, cap: float) -> SmoothLaw:
    if law.low and math.isfinite(law.low):  # doubles resolve an infinite density only at 0
        return _tilted_smooth(law.affine(1.0, -law.low), theta, cap - law.low).affine(1.0, law.low)
    centre = law.table.centre
    high = law.high if cap < law.reach or math.isfinite(law.high) else law.reach
    knots = law.knots()
    if cap < law.reach and theta > 0:  # the density climbs to the cap at the rate theta
        knots = np.append(knots, cap - np.array([0, 0.3, 1, 2, 4, 8, 16, 32]) / theta)
    return tabulate_density(
        f"{law.name}, tilted",
        lambda x: law.table.log_density(x) + theta * (np.minimum(x, cap) - centre),
        law.low,
        high,
        knots,
    )


def _integrated_with_atoms(law: Law, start: float) -> SmoothLaw:
    """From its tails, as its density jumps at every atom."""
    smooth = integrated_tail(law.smooth, start) if law.smooth and law.smooth.high > start else None
    weight, atoms = law.weight * math.exp(smooth.log_total) if smooth else 0.0, law.table.atoms
    total, lengths = weight + float(atoms.stop_loss(start)), np.maximum(law.values - start, 0.0)
    passed = np.append(0.0, np.cumsum(law.masses * lengths))

    def log_sf(x: Floats) -> Floats:
        is_known = x <= (smooth.reach if smooth and math.isinf(smooth.high) else math.inf)
        return np.log(is_known * (atoms.stop_loss(x) + (weight * smooth.table.tail(x) if smooth else 0.0)) / total)

    def log_cdf(x: Floats) -> Floats:
        after = np.searchsorted(law.values, x, side="right")
        rest = weight * smooth.table.reflected().tail(-x) if smooth else 0.0
        return np.log((passed[after] + atoms.up.beyond[after] * (x - start) + rest) / total)

    high = max(smooth.high if smooth else start, float(law.values[-1]))
    breaks = np.append(law.values, [law.smooth.low, law.smooth.high, *law.smooth.breaks] if law.smooth else [])
    result = tabulate_tails(f"the integrated tail of {law.name}", (start, high), log_sf, log_cdf, breaks, law.knots(3))
    result.widen_errors(law.error_at)
    result.log_total = math.log(total)
    return result


@lru_cache(maxsize=32)
def integrated_tail(law: Law, start: float) -> SmoothLaw:
    """The law with density proportional to P(X > x) for x > `start`.

    Its `log_total` is log E[max(X - start, 0)].
    """
    if len(law.values):
        return _integrated_with_atoms(law.coarse, start)
    name, knots = f"the integrated tail of {law.name}", np.append(law.knots(), start)
    reach = law.high if math.isfinite(law.high) else law.reach
    if not (law.is_shallow and start < reach and law.has_moment(1)):
        return tabulate_density(
            name, lambda x: np.where(x <= reach, law.table.log_tail(x), -np.inf), start, law.high, knots
        )
    # The power law past a shallow table counts at every x, and so does the doubt about it.
    result = tabulate_density(name, law.table.log_tail, start, law.high, knots, reach)
    result.widen_errors(lambda x: law.stop_loss_uncertainty * np.exp(-result.log_total - result.table.log_tail(x)))
    return result


def _smooth_difference(gain: Law, cost: Law, weight: float) -> SmoothLaw:
    """The part of gain - cost, with the probability `weight`, in which either term is smooth."""
    minus_gain, minus_cost = gain.reflected(), cost.reflected()
    pairs = [(g, c) for g, c in ((gain.smooth, cost), (gain, cost.smooth)) if g is not None and c is not None]
    ends = min(g.low - c.high for g, c in pairs), max(g.high - c.low for g, c in pairs)
    reach = gain.reach - cost.centre if gain.smooth and math.isinf(gain.smooth.high) else math.inf
    levels = np.log((np.arange(_MARKS) + 0.5) / _MARKS)
    marks = [
        np.subtract.outer(g.table.upper_quantile(levels), c.table.upper_quantile(levels)).ravel() for g, c in pairs
    ]
    kinks = np.subtract.outer(*(_kinks(law) for law in (gain, cost))).ravel()

    def log_sf(x: Floats) -> Floats:
        return np.where(x <= reach, log_tail_of_sum(gain, minus_cost, x, atoms_too=False) - math.log(weight), -np.inf)

    def log_cdf(x: Floats) -> Floats:
        return log_tail_of_sum(minus_gain, cost, -x, atoms_too=False) - math.log(weight)

    name, kinks = f"{gain.name} - {cost.name}", kinks if len(kinks) <= _MOST_KINKS else kinks[:0]
    law = tabulate_tails(name, ends, log_sf, log_cdf, kinks, np.quantile(np.concatenate(marks), np.linspace(0, 1, 17)))
    law.widen_errors(lambda x: np.full(len(x), gain.bulk_error + cost.bulk_error))
    return law


def _kinks(law: Law) -> Floats:
    ends = [law.smooth.low, law.smooth.high] if law.smooth else []
    points = np.append(law.values, ends)
    return points[np.isfinite(points)]


@lru_cache(maxsize=16)
def difference(gain: Law, cost: Law | float, rate: float) -> Law:
    """The law of gain - rate * cost, for independent terms."""
    if not isinstance(cost, Law):
        return gain.affine(1.0, -rate * cost)
    gain, cost = gain.coarse, cost.coarse.affine(rate, 0.0)
    weight = gain.weight + cost.weight - gain.weight * cost.weight
    smooth = _smooth_difference(gain, cost, weight) if weight else None
    if smooth is not None and not (len(gain.values) and len(cost.values)):
        return smooth
    values, masses = np.subtract.outer(gain.values, cost.values), np.outer(gain.masses, cost.masses)
    error = gain.bulk_error + cost.bulk_error
    return MixedLaw(f"{gain.name} - {cost.name}", values.ravel(), masses.ravel(), smooth, weight, error=error)


@lru_cache(maxsize=16)
def scaled(law: Law, factor: float) -> Law:
    """Remembered, so that the tables made from it are too."""
    return law if factor == 1 else law.affine(factor, 0.0)
