"""A rough numerical tail of a walk's maximum, for `blanchet_glynn` to steer by.

The maximum is a geometric sum of ladder heights. Their law comes from a Wiener-Hopf factorisation
on a lattice, and the sum's tail from its renewal equation. An error here costs variance, never bias.
"""

import math

import numpy as np
from scipy import optimize

from gpurare import clock
from gpurare.arrays import Floats, log_sum_exp
from gpurare.laws.derived import integrated_tail
from gpurare.laws.law import Law
from gpurare.laws.tabulate import tabulate_density

_CELLS = 2**13  # of the lattice, on each side; the transform is eight times as long, against aliasing
_NEAR_CELLS = 192
_MOST_NODES = 900


def _renewal_measure(law: Law, width: float, log_excess: float) -> tuple[Floats, float]:
    """The expected descending ladder points in each cell, and the chance that the walk never rises."""
    places = width * (np.arange(_CELLS)[:, None] + np.array([0.211325, 0.788675]))
    up, down = law.table.tail(places).mean(axis=1), law.table.reflected().tail(places).mean(axis=1)
    # What the lattice misses of each mean goes at its far end if the tail reaches there, else at its start.
    for tail, mean in ((up, math.exp(log_excess)), (down, math.exp(log_excess) - law.mean)):
        missing = mean / width - tail.sum()
        tail[-1 if 0 < missing < 50 * _CELLS * tail[-1] else 0] += missing
    series = np.concatenate([down[:1], -up, np.zeros(6 * _CELLS), down[:0:-1]])  # (1 - E z^X) / (1 - 1 / z)
    spectrum = np.fft.rfft(series)
    cepstrum = np.fft.irfft(np.log(np.abs(spectrum)) + 1j * np.unwrap(np.angle(spectrum)))
    never = float(np.exp(cepstrum[1 : len(series) // 2].sum()))
    cepstrum[1 : len(series) // 2] = 0
    inverse = np.fft.irfft(np.exp(-np.fft.rfft(cepstrum)))
    return np.maximum(np.cumsum(np.append(inverse[0], inverse[:-_NEAR_CELLS:-1])), 1e-12), never


def _ladder_log_tail(law: Law, integrated: Law, x: Floats) -> Floats | None:
    """log P(the walk ever rises, and by more than x), or None if no lattice gives a probability."""
    for cells_per_step in (16, 5, 1.5):  # a fine lattice can fail on steps that are nearly all alike
        width = (2 * math.exp(integrated.log_total) - law.mean) / cells_per_step
        visits, never = _renewal_measure(law, width, integrated.log_total)
        if 1e-12 < never < 1.1 and np.isfinite(visits).all():
            break
    else:
        return None
    near = log_sum_exp(np.log(visits) + law.table.log_tail(x[:, None] + width * np.arange(_NEAR_CELLS)), axis=1)
    far = integrated.log_total + integrated.table.log_tail(x + width * (_NEAR_CELLS - 0.5))
    logs = np.logaddexp(near, far + math.log(never / -law.mean))
    return np.asarray(logs - np.logaddexp(logs[0], math.log(never)))


def _log_mean_exp(rise: Floats) -> Floats:
    """The log of the mean of e^(rise t) for t from 0 to 1."""
    size = np.maximum(np.abs(rise), 1e-12)
    return np.asarray(np.maximum(rise, 0) + np.log(-np.expm1(-size) / size))


def _renewal_solution(x: Floats, log_ladder: Floats, log_end: float) -> Floats:
    """log v with v(d) = P(H > d) + E v(d - H), node by node, taking both logs as straight between nodes."""
    log_v, log_hazard = log_ladder.copy(), np.log(np.maximum(-np.diff(log_ladder) / np.diff(x), 1e-300))
    for j in range(1, len(x)):
        clock.check()
        d, step = x[j], x[j] - x[j - 1]
        heights = np.union1d(x[:j], d - x[:j])
        ladder, widths = np.interp(heights, x, log_ladder), np.diff(heights)
        log_masses = ladder[:-1] + np.log(widths) + log_hazard[np.searchsorted(x, heights[:-1], side="right") - 1]
        n, known = int(np.searchsorted(heights, step)), np.interp(d - heights, x[:j], log_v[:j])
        earlier = log_masses[n:] + known[n:-1] + _log_mean_exp(np.diff(ladder + known)[n:])
        log_rest = np.logaddexp(log_sum_exp(earlier), log_ladder[j]) - log_v[j - 1]
        # Heights below `step` land in the new interval, whose fall is the unknown.
        near = (log_masses[:n], heights[:n] / step, np.diff(ladder)[:n], widths[:n] / step, log_rest)
        most = 1e-9 - log_rest
        log_v[j] = log_v[j - 1] - (optimize.brentq(_surplus, 0, most, near, 1e-6) if _surplus(0, *near) < 0 else 0)
        if log_v[j] < log_end:
            return log_v[: j + 1]
    return log_v


def _surplus(fall: float, log_masses: Floats, starts: Floats, rises: Floats, widths: Floats, log_rest: float) -> float:
    inside = np.logaddexp.reduce(log_masses + fall * starts + _log_mean_exp(rises + fall * widths))
    return float(np.logaddexp(inside, log_rest + fall))


def _exponentials(x: Floats, log_v: Floats) -> tuple[Floats, Floats]:
    """The log weights and rates of a mixture of exponentials near v. It is smooth, so its tables are short."""
    rates = np.maximum(-np.diff(log_v) / np.diff(x), 1e-3 / x[1:])
    rates = np.concatenate([rates[::2], rates[-1] * np.array([0.98, 0.95, 0.9, 0.8, 0.6])])
    logs = -x[:, None] * rates - log_v[:, None]
    weights = optimize.nnls(np.exp(logs - logs.max(axis=0)), np.ones(len(x)), maxiter=50 * len(rates))[0]
    used = weights > 1e-9
    return np.log(weights[used]) - logs.max(axis=0)[used], rates[used]


def maximum_law(law: Law, log_depth: float) -> Law | None:
    """A continuous law near that of the maximum down to `log_depth`, or None if that range is too wide."""
    integrated, rise = integrated_tail(law, 0.0), float(law.table.upper_quantile(law.log_tail(0.0) - 1))
    x = rise * np.expm1(np.cumsum(np.clip(0.04 + 0.001 * (np.arange(_MOST_NODES) - 200), 0.04, 0.3)) - 0.04)
    with np.errstate(all="ignore"):
        if (log_ladder := _ladder_log_tail(law, integrated, x)) is None:
            return None
        log_v = _renewal_solution(x, np.maximum(log_ladder, -1e4), log_depth)
        if not log_v[-1] < log_depth or len(log_v) < 8:
            return None
        log_weights, rates = _exponentials(x[: len(log_v)], log_v)
    # The atom at zero becomes a steep exponential above it: a v that is too low would give large weights.
    atom = max(-math.expm1(log_sum_exp(log_weights)), 1e-6)
    log_weights, rates = np.append(log_weights, math.log(atom)), np.append(rates, 2000 / rise)
    return tabulate_density(
        f"the maximum of a walk of {law.name}",
        lambda z: log_sum_exp(log_weights + np.log(rates) - z[..., None] * rates, axis=-1),
        0.0,
        math.inf,
        np.append(np.geomspace(1e-4, 0.02, 8) * rise, x[: len(log_v) : 16]),
    )
