"""Chooses each band's tilt for a sum, by minimising a Chernoff estimate of the second moment."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from gpurare.core.arrays import Floats, Ints, log_sum_exp
from gpurare.core.limits import LARGEST_LOG
from gpurare.laws.counts import Counts
from gpurare.laws.fit.sides import Function
from gpurare.methods.banded.bands import Bands
from gpurare.problems.sums import SumEstimand

_LOW_MAXIMUM = 3.0  # increments expected above a low but typical maximum
_FEWEST_GROUPS = 48  # of counts, to tune by
_ZOOMS = 6  # each makes the grid of tilts three times finer near the best ones
_PREFER_GENTLE = 1e-9  # breaks ties between tilts
NEGLIGIBLE = 14.0  # a band whose estimate is e^14 below the largest is not tuned further
_TELLING = 1.0  # a sum whose share of the answer is within e^1 of the largest can mislead the tuning
LOOSEST_CEILING = 30.0  # how far in log a band's estimate is taken to lie above its answer, at the most
_ROUNDS_AWAY = 1e12  # differences of cumulants this large are rounding noise


def grouped_for_tuning(counts: Counts, mean: float, deviation: float) -> tuple[Floats, Floats]:
    """The mean count and log probability of groups that the sum cannot tell apart, given its terms' moments.

    A wider group would hide that its highest counts reach the threshold with no tilt at all.
    """
    blur = math.sqrt(max(counts.last, 1)) * deviation  # of the sum
    needed = 2 * len(counts.log_pmf) * abs(mean) / blur if blur > 0 else math.inf  # half the groups are evenly spaced
    return counts.coarse(int(max(min(needed, len(counts.log_pmf)), _FEWEST_GROUPS)))


def least_maxima(estimand: SumEstimand, bands: Bands) -> Floats:
    """The least value of M in each band; for the bottom band, a low but typical one."""
    least = bands.x[bands.edges[:-1]]
    least[0] = min(estimand.law.upper_quantile(min(1 / 2, _LOW_MAXIMUM / estimand.typical_count)), least[1])
    return least


def _telling_maximum(estimand: SumEstimand, bands: Bands, tilt: float) -> float:
    """The c with P(X > c)^2 about E P(X > M)^2, where M is the bottom band's maximum under `tilt`."""
    x = bands.x[: bands.edges[1]]
    log_below = np.logaddexp.accumulate(bands.log_masses[: len(x)] + tilt * x)
    log_tails = estimand.law.log_reaching(x)
    best = np.max(log_tails + (estimand.typical_count - 1) / 2 * (log_below - log_below[-1]))
    return float(x[np.sum(log_tails[1:] >= best)])


class Profile(NamedTuple):
    """Chernoff's picture of each band (the last axis), from the cumulants K of its sum S.

    The mass of S near s is at most exp(K(t) - t s) for every t. Under the tilt theta a replicate is
    exp(K(theta) - theta S) P(X > max(M, b - S)). The last of the `sums` is where b - S meets M.
    """

    tilts: Floats  # (tilts,), from 0 up
    cumulants: Floats  # (tilts, bands): K
    sums: Floats  # (sums, bands): the slopes K' between neighbouring tilts of either sign, then the kink
    log_masses: Floats  # (sums, bands): K(t) - t s at the t whose slope is s
    log_payoffs: Floats  # (sums, bands): log P(X > max(M, b - s))

    @classmethod
    def of(cls, log_tail: Function, threshold: float, least: Floats, tilts: Floats, cumulants: Floats) -> "Profile":
        cumulants = np.where(np.abs(cumulants) < _ROUNDS_AWAY, cumulants, np.nan)
        slopes, kink = np.diff(cumulants, axis=0) / np.diff(tilts)[:, None], threshold - least
        sums, at_kink = np.vstack([slopes, kink]), np.fmin.reduce(cumulants - tilts[:, None] * kink)
        log_masses = np.vstack([cumulants[:-1] - tilts[:-1, None] * slopes, at_kink])
        log_payoffs = log_tail(np.maximum(least, threshold - sums))
        log_payoffs[log_payoffs < -LARGEST_LOG] = -np.inf  # past its end a table is a power law, which no tilt tames
        return cls(tilts[tilts >= 0], cumulants[tilts >= 0], sums, log_masses, log_payoffs)

    def log_ratios(self) -> Floats:
        """(tilts, sums, bands): the log likelihood ratio K(theta) - theta s."""
        return self.cumulants[:, None] - self.tilts[:, None, None] * self.sums

    def log_bounds(self) -> Floats:
        """(tilts, bands): the log root mean square of a replicate, by its largest term mass * payoff^2 * ratio."""
        worst = np.fmax.reduce(self.log_masses + 2 * self.log_payoffs + self.log_ratios(), axis=1)
        return np.nan_to_num(worst / 2, nan=np.inf, posinf=np.inf)


def _tilt_to_reach(tilts: Floats, cumulants: Floats, total: Floats) -> Floats:
    return np.asarray(tilts[np.argmin(cumulants - tilts * total)])


def best_tilts(
    cumulants_at: Function,
    log_tail: Function,
    threshold: float,
    positive: Floats,
    least_under: Callable[[Function], Floats],
) -> tuple[Profile, Ints, Floats]:
    """The profile, each band's best tilt in it, and the bound that this gives.

    `least_under` gives the least M of each band, from the bottom band's tilt for reaching a given sum.
    """
    tilts = np.concatenate([-positive[::-2], [0.0], positive])
    zero, cumulants = len(tilts) - len(positive) - 1, cumulants_at(tilts)
    for _ in range(_ZOOMS):
        least = least_under(partial(_tilt_to_reach, tilts[zero:], cumulants[zero:, 0]))
        profile, every = Profile.of(log_tail, threshold, least, tilts, cumulants), np.arange(len(least))
        estimates = profile.log_bounds()
        estimates[1:, -1] = np.inf  # the lump has no cells to tilt
        best = (estimates + _PREFER_GENTLE * np.arange(len(estimates))[:, None]).argmin(axis=0)
        log_bounds = estimates[best, every]
        # Zoom in wherever a neighbouring tilt would move the sum by more than its spread: beside the best tilts, and
        # beside those that aim at the kink if it matters, since a coarse grid overrates the mass there.
        log_shares = profile.log_masses + profile.log_payoffs
        at_kink = np.nan_to_num(profile.log_ratios()[:, -1], nan=np.inf).argmin(axis=0)
        aims = np.array([best, at_kink * (log_shares[-1] > np.fmax.reduce(log_shares, axis=None) - _TELLING)])
        at = np.minimum(zero + aims, len(tilts) - 2)
        coarse = (tilts[at + 1] - tilts[at - 1]) * (profile.sums[at, every] - profile.sums[at - 1, every]) > 1
        at = at[coarse & (aims > 0) & (log_bounds > log_bounds.max() - NEGLIGIBLE)]
        if not len(at):
            break
        gaps = np.union1d(at, at - 1)
        extra = (tilts[gaps, None] + np.diff(tilts)[gaps, None] * np.array([1 / 3, 2 / 3])).ravel()
        tilts, order = np.unique(np.append(tilts, extra), return_index=True)
        cumulants = np.vstack([cumulants, cumulants_at(extra)])[order]
    return profile, best, log_bounds


def best_tilts_for_sum(estimand: SumEstimand, bands: Bands, pairs: Counts) -> tuple[Profile, Ints, Floats]:
    (sizes, log_masses), least = grouped_for_tuning(pairs, *estimand.moments), least_maxima(estimand, bands)

    def cumulants_at(tilts: Floats) -> Floats:
        in_band, below = bands.log_mgfs(tilts)
        return np.asarray(in_band + log_sum_exp(log_masses + (sizes - 2) * below[..., None], axis=-1))

    def least_under(tilt_to_reach: Function) -> Floats:
        # Where the sum alone nears the threshold, its largest term is larger than usual too.
        least[0] = _telling_maximum(estimand, bands, float(tilt_to_reach(estimand.threshold - least[0])))
        return least

    spread = estimand.moments[1] * math.sqrt(sizes[-1]) + abs(estimand.moments[0]) * (sizes[-1] - sizes[0])
    positive = bands.tilts(max(abs(estimand.jump), spread))
    return best_tilts(cumulants_at, estimand.law.log_reaching, estimand.threshold, positive, least_under)
