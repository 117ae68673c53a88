"""Chooses each band's tilt for a sum, by minimising a Chernoff estimate of the second moment."""

import math

import numpy as np

from gpurare.arrays import Floats, log_sum_exp
from gpurare.laws.counts import Counts
from gpurare.methods.bands import Bands
from gpurare.problems import SumGoal

NEGLIGIBLE = 14.0  # a band whose estimate is e^14 below the largest is not tuned further
_ROUNDS_AWAY = 1e12  # differences of cumulants this large are rounding noise
_DEVIATIONS = np.array([-2.0, 0.0, 1.0, 2.0, 3.5, 5.0])


def least_maxima(goal: SumGoal, bands: Bands) -> Floats:
    """The least value of M in each band; for the bottom band, a low but typical one."""
    least = bands.x[bands.edges[:-1]]
    least[0] = min(goal.law.upper_quantile(min(0.5, 3 / goal.typical_count)), least[1])
    return least


def _telling_maximum(goal: SumGoal, bands: Bands, tilt: float) -> float:
    """The c with P(X > c)^2 about E P(X > M)^2, where M is the bottom band's maximum under `tilt`."""
    x = bands.x[: bands.edges[1]]
    log_below = np.logaddexp.accumulate(bands.log_masses[: len(x)] + tilt * x)
    log_tails = goal.law.table.log_tail(x)
    best = np.max(log_tails + (goal.typical_count - 1) / 2 * (log_below - log_below[-1]))
    return float(x[np.sum(log_tails[1:] >= best)])


def _log_second_moments(goal: SumGoal, least: Floats, tilts: Floats, cumulants: Floats) -> tuple[Floats, Floats]:
    """The estimate for each tilt >= 0 and band, and the slopes of the cumulants K.

    Under the tilt theta the second moment is exp(K(theta)) E[exp(-theta S) P(X > max(M, b - S))^2],
    and the mass of S near s is at most exp(K(t) - t s) for every t.
    """
    cumulants = np.where(np.abs(cumulants) < _ROUNDS_AWAY, cumulants, np.nan)
    slopes = np.diff(cumulants, axis=0) / np.diff(tilts)[:, None]
    kink = goal.threshold - least
    sums = np.vstack([slopes, kink])
    log_mass = np.vstack(
        [cumulants[:-1] - tilts[:-1, None] * slopes, np.fmin.reduce(cumulants - tilts[:, None] * kink)]
    )
    untilted = log_mass + 2 * goal.law.table.log_tail(np.maximum(least, goal.threshold - sums))
    positive = tilts >= 0
    worst = np.fmax.reduce(untilted - tilts[positive, None, None] * sums, axis=1)
    return np.nan_to_num(cumulants[positive] + worst, nan=np.inf, posinf=np.inf), slopes


def best_tilts(goal: SumGoal, bands: Bands, pairs: Counts) -> tuple[Floats, Floats]:
    """Each band's tilt, and the log of a rough bound on its root mean square."""
    sizes, log_masses = pairs.coarse(48)
    least, every = least_maxima(goal, bands), np.arange(len(bands))

    def cumulants_at(tilts: Floats) -> Floats:
        in_band, below = bands.log_mgfs(tilts)
        return np.asarray(in_band + log_sum_exp(log_masses + (sizes - 2) * below[..., None], axis=-1))

    spread = goal.moments[1] * math.sqrt(sizes[-1]) + abs(goal.moments[0]) * (sizes[-1] - sizes[0])
    positive = bands.tilts(max(abs(goal.jump), spread))
    tilts = np.concatenate([-positive[::-2], [0.0], positive])
    zero, cumulants = len(tilts) - len(positive) - 1, cumulants_at(tilts)
    for _ in range(6):
        # Where the sum alone nears the threshold, its largest term is larger than usual too.
        reaching = tilts[zero + np.argmin(cumulants[zero:, 0] - tilts[zero:] * (goal.threshold - least[0]))]
        least[0] = _telling_maximum(goal, bands, reaching)
        estimates, slopes = _log_second_moments(goal, least, tilts, cumulants)
        estimates[1:, -1] = np.inf  # the lump has no cells to tilt
        best = (estimates + 1e-9 * np.arange(len(estimates))[:, None]).argmin(axis=0)
        log_bounds, thetas = estimates[best, every] / 2, tilts[zero + best]
        # Zoom in wherever a neighbouring tilt would move the sum by more than its spread.
        at = np.minimum(zero + best, len(tilts) - 2)
        coarse = (tilts[at + 1] - tilts[at - 1]) * (slopes[at, every] - slopes[at - 1, every]) > 1
        at = at[coarse & (best > 0) & (log_bounds > log_bounds.max() - NEGLIGIBLE)]
        if not len(at):
            break
        gaps = np.union1d(at, at - 1)
        extra = (tilts[gaps, None] + np.diff(tilts)[gaps, None] * np.array([1 / 3, 2 / 3])).ravel()
        tilts, order = np.unique(np.append(tilts, extra), return_index=True)
        cumulants = np.vstack([cumulants, cumulants_at(extra)])[order]
    return thetas, log_bounds


def count_importance(goal: SumGoal, bands: Bands, band: int, theta: float, sizes: Floats) -> Floats:
    """The log root mean square of a replicate given its count, taking the tilted sum as normal."""
    first, end = bands.edges[band : band + 2]
    mean, deviation = bands.tilted_moments(0, end, theta)
    forced, forced_deviation = bands.tilted_moments(first, end, theta)
    stride = len(sizes) // 128 + 1
    others = np.append(sizes[::stride], sizes[-1])[:, None] - 2
    sums = forced + others * mean + _DEVIATIONS * np.hypot(np.sqrt(others) * deviation, forced_deviation)
    log_tails = goal.law.table.log_tail(np.maximum(least_maxima(goal, bands)[band], goal.threshold - sums))
    logs = np.maximum((log_tails - theta * sums - _DEVIATIONS**2 / 4).max(axis=1), -1e250)
    return logs[:-1] if stride == 1 else np.repeat(np.maximum(logs[:-1], logs[1:]), stride)[: len(sizes)]
