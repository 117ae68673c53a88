"""E[S_l; S > b] for each line l, from the bands that gave P(S > b).

A factor S_l turns the transform F into F G'(phi) phi' / G(phi), with that line's G and phi. Call the factor A.
A band has F - F', where the prime marks the terms below it, and (F - F') A + F' (A - A') does not cancel.
"""

import math
from functools import reduce
from typing import Any

import numpy as np

from gpurare.core.arrays import Floats
from gpurare.methods.transform.band import Band
from gpurare.methods.transform.capped import CappedTotal
from gpurare.methods.transform.characteristic import Characteristic, Grid, Share
from gpurare.methods.transform.rule import Points, Spectrum, change_of


def _slope(points: Points, spectrum: Spectrum, grid: Grid) -> Any:
    """phi' over some points, in units of their tilted mass."""
    weights = points.x * np.exp(points.log_weights + grid.theta * points.x - spectrum.log_total)
    return weights.sum() + change_of(weights, points.x * (grid.cells / grid.period), grid.cells)[0]


def _characteristics(band: Band, grid: Grid, atomic: bool) -> Any:
    """The transform of S_l within the band, for each line l in turn."""
    whole = band.wholes[atomic]
    base = band.characteristic_of(whole)
    lower = np.exp(whole.logs + whole.gain - base.log_unit) if band.low else None
    for (count, points, terms), log_one in zip(band.lines(atomic), band.capped.log_singles[1], strict=True):
        log_slope, factors, slope = count.log_slope(terms.logs), [], 0.0
        for some, spectrum in zip(points, terms[:2], strict=True):
            slope = _slope(some, spectrum, grid) if len(some.x) else 0.0
            factors.append(np.exp(log_slope + spectrum.log_total) * slope if len(some.x) else 0.0)
        below, within = factors
        values = base.values * (below + within)
        if lower is not None:
            change = count.others.log_gain(terms.logs, terms.drop) - count.log_gain(terms.logs, terms.drop)
            values = values + np.where(lower != 0, lower * (within - below * np.expm1(change)), 0.0)
        characteristic = Characteristic(
            base.log_unit, values, base.noise * np.abs(below + within) + np.finfo(float).eps * np.abs(values)
        )
        yield characteristic.minus(Characteristic(log_one + terms.within.log_total, slope, np.zeros(1)))


def in_band(band: Band, threshold: float) -> Floats:
    """(2, lines): the values, and the errors that they have beyond the relative one of the tail."""
    if band.grid is None:
        return np.zeros((2, len(band.capped.lines)))
    kinds, found = list(band.wholes), []
    for own in zip(*(_characteristics(band, band.grid, atomic) for atomic in kinds), strict=True):
        inverses = band.inverses(dict(zip(kinds, own, strict=True))).values()
        share = reduce(Share.plus, (inverse(np.array([threshold])) for inverse in inverses))
        found.append((share.value[0], share.error[0]))
    return np.array(found).T


def outside_bands(capped: CappedTotal, threshold: float) -> Floats:
    """Each line's mean over the outcomes with a term past its cap, or with only one."""
    values = capped.means_beyond.copy() if capped.chance_beyond else np.zeros(len(capped.lines))
    for k, ((law, _), log_one, cap) in enumerate(zip(capped.lines, capped.log_singles[1], capped.caps, strict=True)):
        if (weight := math.exp(log_one)) and math.isfinite(values[k]):
            first, last = (law.stop_loss(x) + x * math.exp(law.log_tail(x)) for x in (threshold, cap))
            values[k] += weight * (first - last)
    return values
