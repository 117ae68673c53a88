"""Turns a sum's bands into strata: one tilt for each, or two where the event comes about in two ways."""

from typing import NamedTuple

import numpy as np

from gpurare.core.arrays import Floats, Ints, log_complement
from gpurare.methods.banded.bands import Bands
from gpurare.methods.banded.tilts import NEGLIGIBLE, Profile
from gpurare.methods.shared.ramp import Ramp
from gpurare.problems.sums import SumEstimand

_OUTLIER = 1.5  # the log of a replicate, over its mean, from which it skews a sample
_MINOR = 4.0  # a band with e^-4 of the largest one's mean is not worth a second stratum
_HANDICAPS = np.array([0.0, 2.0, 5.0])  # log odds against the steep stratum, which may get few replicates
_GENTLER, _STEEPER = 5, 8  # how many tilts below the band's own, and up to the steepest, are tried as a pair
_DEVIATIONS = np.array([-2.0, 0.0, 1.0, 2.0, 3.5, 5.0])  # of a tilted sum, at which a replicate's value is looked at
_MOST_SIZES = 128  # counts at which that is done
_NOTHING = -1e250  # a logarithm of 0 that can still be added to


class TiltedBand(NamedTuple):
    band: int
    theta: float
    log_bound: float  # rough, on its root mean square
    matters: bool
    left_to_other: Ramp = Ramp(0.0)  # at each sum, the log odds of the band's other stratum, if it has one


def _split(profile: Profile, band: int, alone: int, steepest: int) -> list[TiltedBand]:
    """A band as two strata that share each sum by their densities there; none if that gains nothing.

    This is Veach's balance heuristic. With q_g and q_s the densities of S under a gentle and a steep tilt, the
    gentle stratum keeps the share q_g / (q_g + q_s e^-handicap) of each outcome. The log of q_s / q_g is a
    straight line in S, so the kernel needs only its `Ramp`. `alone` and `steepest` index the profile's tilts.
    """
    log_ratios = profile.log_ratios()[..., band]  # (tilts, sums), as are the two below
    log_densities, log_values = profile.log_masses[:, band] - log_ratios, profile.log_payoffs[:, band] + log_ratios

    def spread(tilt: Ints | int, log_odds: Floats | float) -> tuple[Floats, Floats]:
        """The log standard deviation and root mean square for each pair, given `log_odds` of shape (pairs, sums)."""
        density, value = log_densities[tilt], log_values[tilt] - np.logaddexp(0, log_odds)
        typical = np.take_along_axis(value, np.nan_to_num(density, nan=-np.inf).argmax(-1, keepdims=True), -1)
        gap = np.maximum(value, typical) + log_complement(-np.abs(value - typical))
        return np.fmax.reduce(density / 2 + gap, axis=-1), np.fmax.reduce(density / 2 + value, axis=-1)

    choices = np.meshgrid(
        np.arange(max(alone - _GENTLER, 0), alone + 1), np.arange(alone + 1, steepest + 1)[-_STEEPER:], _HANDICAPS
    )
    gentle, steep, handicap = (choice.ravel() for choice in choices)
    log_odds = log_ratios[gentle] - log_ratios[steep] - handicap[:, None]
    (gentle_spread, gentle_bound), (steep_spread, steep_bound) = spread(gentle, log_odds), spread(steep, -log_odds)
    total = np.nan_to_num(np.logaddexp(gentle_spread, steep_spread), nan=np.inf)
    best = total.argmin()
    if not total[best] < spread(alone, -np.inf)[0]:
        return []
    pair = [gentle[best], steep[best]]
    thetas, cumulants = profile.tilts[pair], profile.cumulants[pair, band]
    odds = Ramp(cumulants[0] - cumulants[1] - handicap[best], thetas[1] - thetas[0])
    return [
        TiltedBand(band, thetas[0], gentle_bound[best], True, odds),
        TiltedBand(band, thetas[1], steep_bound[best], True, Ramp(-odds.start, -odds.slope)),
    ]


def tilted_bands(profile: Profile, best: Ints, log_bounds: Floats, others: float) -> list[TiltedBand]:
    """One for each band, or two where one tilt would leave a shift of the whole sum to rare, large weights.

    `others` is the typical number of terms beside the largest.
    """
    log_ratios, found = np.nan_to_num(profile.log_ratios(), nan=np.inf), []  # (tilts, sums, bands)
    log_shares = profile.log_masses + profile.log_payoffs  # (sums, bands): what each sum adds to its band's mean
    log_means = np.fmax.reduce(log_shares, axis=0)  # (bands,)
    # Each band's mean beside the largest. The profile leaves out the division by J, which in the bottom band is n - 1.
    log_strata = log_means - np.log(np.where(np.arange(len(best)), 1.0, others))
    log_strata -= np.fmax.reduce(log_strata)
    for band, (tilt, log_bound) in enumerate(zip(best, log_bounds, strict=True)):
        steepest, two = int(log_ratios[:, -1, band].argmin()), []  # the tilt that aims at the kink
        log_values = log_ratios[tilt, :, band] + profile.log_payoffs[:, band] - log_means[band]  # (sums,)
        matters = log_shares[:, band] - log_means[band] + log_strata[band] > -NEGLIGIBLE  # (sums,)
        is_skewed = log_strata[band] > -_MINOR and matters[-1] and (log_values[matters] > _OUTLIER).any()
        if is_skewed and steepest > tilt and band < len(best) - 1:
            two = _split(profile, band, tilt, steepest)
        found += two or [TiltedBand(band, profile.tilts[tilt], log_bound, log_bound > log_bounds.max() - NEGLIGIBLE)]
    return found


def count_importance(estimand: SumEstimand, bands: Bands, aim: TiltedBand, least: float, sizes: Floats) -> Floats:
    """The log root mean square of a replicate given its count, for a normal tilted sum and the maximum `least`."""
    band, theta = aim.band, aim.theta
    first, end = bands.edges[band : band + 2]
    mean, deviation = bands.tilted_moments(0, end, theta)
    forced, forced_deviation = bands.tilted_moments(first, end, theta)
    stride = len(sizes) // _MOST_SIZES + 1
    others = np.append(sizes[::stride], sizes[-1])[:, None] - 2
    sums = forced + others * mean + _DEVIATIONS * np.hypot(np.sqrt(others) * deviation, forced_deviation)
    log_tails = estimand.law.log_reaching(np.maximum(least, estimand.threshold - sums))
    log_tails -= np.logaddexp(0, aim.left_to_other.at(sums))
    logs = np.maximum((log_tails - theta * sums - _DEVIATIONS**2 / 4).max(axis=1), _NOTHING)
    return logs[:-1] if stride == 1 else np.repeat(np.maximum(logs[:-1], logs[1:]), stride)[: len(sizes)]
