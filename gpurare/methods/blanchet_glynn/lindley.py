"""A rough numerical tail of a walk's maximum, for `blanchet_glynn` to steer by.

The maximum is a geometric sum of ladder heights. Their law comes from a Wiener-Hopf factorisation
on a lattice, and the sum's tail from its renewal equation. An error here costs variance, never bias.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize

from gpurare.core import clock
from gpurare.core.arrays import Floats, log_sum_exp
from gpurare.core.limits import TINY
from gpurare.laws.derived import integrated_tail
from gpurare.laws.device.law_table import LARGEST_VALUE
from gpurare.laws.fit.source import tabulate_density
from gpurare.laws.law import Law

_CELLS = 2**13  # of the lattice, on each side
_PADDING = 6 * _CELLS  # against aliasing in the logarithm's series
_NEAR_CELLS = 192  # in which the renewal measure is kept; beyond them it is uniform
_CELLS_PER_STEP = (16, 5, 1.5)  # tried in turn: a fine lattice can fail on steps that are nearly all alike
_GAUSS_POINTS = np.array([0.211325, 0.788675])  # 1/2 -+ 1/sqrt(12): Gauss's two-point rule on [0, 1]
_FAR_MEAN = 50 * _CELLS  # the most cells over which a tail is taken to go on past the lattice
_NEVER_RISES = (1e-12, 1.1)  # outside this range, the factorisation has failed
_FLOOR = 1e-12  # under measures and slopes that rounding could make negative
_LEAST_LOG = -1e4
_FEWEST_NODES = 8
# The renewal equation's nodes, in units of a typical rise: 4% apart at first, and up to 30% far out.
_NODES = np.expm1(np.cumsum(np.clip(0.04 + 0.001 * (np.arange(900) - 200), 0.04, 0.3)) - 0.04)
_FALL_TOLERANCE = 1e-6  # of the fall in log v from node to node
_SLOWEST_RATE = 1e-3  # over the distance
_SLOWER_RATES = np.array([0.98, 0.95, 0.9, 0.8, 0.6])  # of the last, to carry the fit on past the nodes
_LEAST_FIT = 0.5  # of the solution, that the fit to it should reach at every node
_LEAST_WEIGHT, _LEAST_ATOM = 1e-9, 1e-6
_ATOM_RATE = 2000.0  # over a typical rise
_ATOM_KNOTS = np.geomspace(1e-4, 0.02, 8)  # in typical rises, across the atom's exponential
_KNOT_EVERY = 16  # nodes


def _renewal_measure(law: Law, width: float, log_stop_loss: float) -> tuple[Floats, float]:
    """The expected descending ladder points in each cell, and the chance that the walk never rises.

    Wiener and Hopf factor 1 - E z^X as (1 - G+(z)) (1 - G-(z)), with G+ and G- the generating functions of the
    ascending and descending ladder heights (Feller, volume II, chapter XII). Dividing by 1 - 1/z removes the zero
    at z = 1, and leaves a series of the tail's means over the cells. In the Fourier series of its logarithm
    (the cepstrum), the positive powers are log(1 - G+) and the rest are log((1 - G-) / (1 - 1/z)). So their sum
    gives 1 - G+(1), and the exponential of minus the rest gives the differences of 1 / (1 - G-).
    """
    places = width * (np.arange(_CELLS)[:, None] + _GAUSS_POINTS)  # (cells, 2)
    up, down = law.table.tail(places).mean(axis=1), law.table.reflected().tail(places).mean(axis=1)
    # What the lattice misses of each mean goes at its far end if the tail reaches there, else at its start.
    for tail, mean in ((up, math.exp(log_stop_loss)), (down, math.exp(log_stop_loss) - law.mean)):
        missing = mean / width - tail.sum()
        tail[-1 if 0 < missing < _FAR_MEAN * tail[-1] else 0] += missing
    series = np.concatenate([down[:1], -up, np.zeros(_PADDING), down[:0:-1]])  # negative powers wrap to the end
    spectrum = np.fft.rfft(series)
    cepstrum = np.fft.irfft(np.log(np.abs(spectrum)) + 1j * np.unwrap(np.angle(spectrum)))
    never = float(np.exp(cepstrum[1 : len(series) // 2].sum()))
    cepstrum[1 : len(series) // 2] = 0
    inverse = np.fft.irfft(np.exp(-np.fft.rfft(cepstrum)))
    return np.maximum(np.cumsum(np.append(inverse[0], inverse[:-_NEAR_CELLS:-1])), _FLOOR), never


def _ladder_log_tail(law: Law, integrated: Law, x: Floats) -> Floats | None:
    """log P(the walk ever rises, and by more than x), or None if no lattice gives a probability.

    It is the integral of P(X > x + y) over the descending ladder points y.
    """
    for cells_per_step in _CELLS_PER_STEP:
        width = (2 * math.exp(integrated.log_total) - law.mean) / cells_per_step
        visits, never = _renewal_measure(law, width, integrated.log_total)
        if _NEVER_RISES[0] < never < _NEVER_RISES[1] and np.isfinite(visits).all():
            break
    else:
        return None
    near = log_sum_exp(np.log(visits) + law.table.log_tail(x[:, None] + width * np.arange(_NEAR_CELLS)), axis=1)
    far = integrated.log_total + integrated.table.log_tail(x + width * (_NEAR_CELLS - 0.5))
    logs = np.logaddexp(near, far + math.log(never / -law.mean))
    return np.asarray(logs - np.logaddexp(logs[0], math.log(never)))


def _log_mean_exp(rise: Floats) -> Floats:
    """The log of the mean of e^(rise t) for t from 0 to 1."""
    size = np.maximum(np.abs(rise), _FLOOR)
    return np.asarray(np.maximum(rise, 0) + np.log(-np.expm1(-size) / size))


def _renewal_solution(x: Floats, log_ladder: Floats, log_end: float) -> Floats:
    """log v with v(d) = P(H > d) + E v(d - H), node by node, taking both logs as straight between nodes."""
    log_v, log_hazard = log_ladder.copy(), np.log(np.maximum(-np.diff(log_ladder) / np.diff(x), TINY))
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
        log_v[j] = log_v[j - 1] - (
            optimize.brentq(_surplus, 0, most, near, _FALL_TOLERANCE) if _surplus(0, *near) < 0 else 0
        )
        if log_v[j] < log_end:
            return log_v[: j + 1]
    return log_v


def _surplus(fall: float, log_masses: Floats, starts: Floats, rises: Floats, widths: Floats, log_rest: float) -> float:
    inside = np.logaddexp.reduce(log_masses + fall * starts + _log_mean_exp(rises + fall * widths))
    return float(np.logaddexp(inside, log_rest + fall))


def _fitted(x: Floats, log_v: Floats, log_integrated: Floats) -> tuple[Floats, Floats, float]:
    """A smooth function near v: the log weights and rates of some exponentials, and the integrated tail's log weight.

    Exponentials alone cannot follow the level stretch that a heavy part far from the rest of the law gives v.
    """
    rates = np.maximum(-np.diff(log_v) / np.diff(x), _SLOWEST_RATE / x[1:])
    rates = np.concatenate([rates[::2], rates[-1] * _SLOWER_RATES])
    for columns in (-x[:, None] * rates, np.column_stack([-x[:, None] * rates, log_integrated])):
        logs = columns - log_v[:, None]
        basis = np.exp(logs - logs.max(axis=0))
        weights = optimize.nnls(basis, np.ones(len(x)), maxiter=50 * len(rates))[0]
        if (basis @ weights).min() > _LEAST_FIT:
            break
    log_weights = np.append(np.log(np.where(weights > _LEAST_WEIGHT, weights, 0.0)) - logs.max(axis=0), -np.inf)
    used = np.flatnonzero(log_weights[: len(rates)] > -np.inf)
    return log_weights[used], rates[used], float(log_weights[len(rates)])


class RoughMaximum(NamedTuple):
    law: Law  # continuous, and near that of the maximum
    nodes: Floats
    log_tails: Floats  # the solution at the nodes

    def least_tail(self, x: float) -> float:
        """A value that the true tail at x is well above."""
        after = int(np.searchsorted(self.nodes, x)) + 1
        return _LEAST_FIT * math.exp(self.log_tails[after]) if after < len(self.nodes) else 0.0


def maximum_law(law: Law, log_depth: float) -> RoughMaximum | None:
    """The maximum's tail down to `log_depth`, or None if that range is too wide."""
    integrated, rise = integrated_tail(law, 0.0), float(law.table.upper_quantile(law.log_tail(0.0) - 1))
    x = rise * _NODES[LARGEST_VALUE / rise > _NODES]
    with np.errstate(all="ignore"):
        if (log_ladder := _ladder_log_tail(law, integrated, x)) is None:
            return None
        log_v = _renewal_solution(x, np.maximum(log_ladder, _LEAST_LOG), log_depth)
        if not log_v[-1] < log_depth or len(log_v) < _FEWEST_NODES:
            return None
        x = x[: len(log_v)]
        log_weights, rates, log_far = _fitted(x, log_v, integrated.table.log_tail(x))
    # The atom at zero becomes a steep exponential above it: a v that is too low would give large weights.
    atom = max(-math.expm1(log_sum_exp(np.append(log_weights, log_far))), _LEAST_ATOM)
    log_weights, rates = np.append(log_weights, math.log(atom)), np.append(rates, _ATOM_RATE / rise)

    def log_density(z: Floats) -> Floats:
        logs = log_sum_exp(log_weights + np.log(rates) - z[..., None] * rates, axis=-1)
        return np.logaddexp(logs, log_far + integrated.table.log_density(z)) if log_far > -np.inf else logs

    knots = np.concatenate([_ATOM_KNOTS * rise, x[::_KNOT_EVERY], integrated.knots(3) if log_far > -np.inf else []])
    return RoughMaximum(
        tabulate_density(f"the maximum of a walk of {law.name}", log_density, 0.0, math.inf, knots), x, log_v
    )
