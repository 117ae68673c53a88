"""SISR for a target measure: Chan, Deng and Lai, Section 2, with the guide (4.4).

The guide is held as a stack of layers: layer i has height drops[i] wherever the gap to the
threshold is below grid[i], and the last lies everywhere. So (2.5) is a mixture of the law's tails.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from gpurare.core.arrays import Floats, Words
from gpurare.core.limits import number_between, real_numbers
from gpurare.core.plan import Plan, Stratum
from gpurare.errors import InputError
from gpurare.laws.device.law_table import LawTable, uniform
from gpurare.methods.sisr.particles import FEWEST_SUBGROUPS, ParticleKernel, ParticleMethod
from gpurare.problems.base import Kind
from gpurare.problems.sums import SumEstimand

_GRID_TOP = 0.8  # of the threshold, so that the outermost piece holds the typical path
_EVEN_FROM = 0.4  # standard deviations of the sum, from which the grid's steps are equal
_STEP_COST, _LAYER_COST = 20, 8  # in draws
_EXACT_ROWS = 1024  # beyond this many steps to go, several share a row of the guide
_MOST_POINTS = 512
_NORMAL_RANGE = 8.0  # standard deviations of the sum


@dataclass(frozen=True, eq=False)
class GuidedKernel(ParticleKernel):
    name = "sisr_guided"

    law: LawTable
    points: int
    exact_rows: int
    row_stride: int
    grid: Floats
    drops: Floats
    threshold: float
    first_mass: float

    def _layers(self, remaining: int) -> Floats:
        return np.asarray(
            self.drops[min(remaining, self.exact_rows) + max(remaining - self.exact_rows, 0) // self.row_stride]
        )

    def _log_tails(self, gap: Floats) -> Floats:
        return self.law.log_tail(gap[..., None] - np.append(self.grid, np.inf))

    def start(self) -> list[float]:
        return [self.threshold, self.first_mass]

    def move(self, particles: Floats, step: int, first: Words, second: Words) -> Floats:
        gap, mass = particles
        drops, log_tails = self._layers(self.steps - step), self._log_tails(gap)[..., ::-1]
        passed = np.cumsum(drops[::-1] * np.exp(log_tails), axis=-1) <= (uniform(second) * mass)[..., None]
        layer = np.minimum(passed.sum(axis=-1, keepdims=True), self.points)
        gap -= self.law.upper_quantile(np.take_along_axis(log_tails, layer, -1)[..., 0] + np.log(uniform(first)))
        guide = (gap[..., None] < np.append(self.grid, np.inf)) @ drops
        if step + 1 == self.steps:
            return np.asarray(self.law.log_tail(gap) - np.log(guide))
        mass[:] = np.exp(self._log_tails(gap)) @ self._layers(self.steps - step - 1)
        return np.asarray(np.log(mass) - np.log(guide))  # w_k of (2.5)

    def log_payoff(self, particles: Floats) -> Floats:
        return np.full(particles.shape[1:], math.log(self.first_mass))


@dataclass(frozen=True)
class SisrGuided(ParticleMethod):
    """Steers each path by Rozovskii's approximation of its chance to end above the threshold. For fixed sums.

    Parameters
    ----------
    subgroup_size : int
        Particles that resample among themselves, from 2 to 1024.
    cv_threshold : float
        Resample when the weights' coefficient of variation passes this; 0 resamples at every step.
    grid : sequence of float, optional
        The gaps at which the piecewise-constant guide changes, in the increments' unit and after centring, such as
        the paper's (5.3).
    ratio : float
        By default the gaps grow by this factor, from one standard deviation. They are closer where the threshold
        is within reach of a normal deviation.

    Notes
    -----
    With r steps left and the gap d, the guide is g = r P(X > d) + P(Z > d / (sigma sqrt(r))), for a standard normal Z.
    A step has a density proportional to f(x) g(d - x), and its normalising constant over the last guide is its weight.

    References
    ----------
    H. P. Chan, S. Deng and T. L. Lai, Rare-event simulation of heavy-tailed random walks by sequential importance
    sampling and resampling, Advances in Applied Probability, 2012. Section 2, (4.2) and (4.4).

    Examples
    --------
    >>> import gpurare as gr
    >>> from scipy import stats
    >>> model, method = gr.Sum(stats.norm(), 4), gr.methods.SisrGuided()
    >>> print(f"{gr.tail_probability(model, 4, method=method, rtol=0.003, rng=1):.1e}")
    2.3e-02
    """

    name = "sisr_guided"
    kinds = (Kind.FIXED_SUM,)

    grid: Sequence[float] | None = None
    ratio: float = 1.25

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("ratio", number_between(self.ratio, "ratio", 1))
        if self.grid is not None:
            points = tuple(sorted({point for point in real_numbers(self.grid, "grid") if math.isfinite(point)}))
            if not 1 <= len(points) <= _MOST_POINTS:
                raise InputError(f"grid must have from 1 to {_MOST_POINTS} finite points, not {len(points)}")
            self._set("grid", points)

    def _grid(self, b: float, deviation: float, n: int) -> Floats:
        if self.grid is not None:
            return np.array(self.grid)
        top = max(_GRID_TOP * b, 2 * deviation)
        points = min(math.ceil(math.log(top / deviation, self.ratio)) + 1, _MOST_POINTS - 1)
        geometric = np.append(0.0, np.geomspace(deviation, top, points))
        spread = deviation * math.sqrt(n)
        if b > _NORMAL_RANGE * spread:
            return geometric
        # The normal term matters here, and it falls too fast for geometric steps.
        even = np.arange(0.0, max(b, 0.0) + 2 * spread, spread * (self.ratio - 1) * _EVEN_FROM)[:_MOST_POINTS]
        return np.union1d(geometric[geometric < _EVEN_FROM * spread], even)[:_MOST_POINTS]

    def plan(self, estimand: SumEstimand) -> Plan:
        n, (mean, deviation) = estimand.counts.first, estimand.moments
        law, b = estimand.law.affine(1.0, -mean).table, estimand.threshold - n * mean
        grid, stride = self._grid(b, deviation, n), max(n // _EXACT_ROWS, 1)
        exact = min(n - 1, _EXACT_ROWS)
        remaining = np.maximum(np.append(np.arange(exact), np.arange(exact, n, stride)), 1)[:, None]
        spread, gaps = deviation * np.sqrt(remaining), np.append(grid[:-1], max(grid[-1], b))
        guide = np.clip(remaining * law.tail(gaps) * (gaps >= spread) + ndtr(-gaps / spread), 1e-300, 1.0)  # (4.2)
        guide = np.minimum.accumulate(np.hstack([np.ones_like(spread), guide]), axis=1)
        drops = np.abs(np.diff(guide, axis=1, append=0.0))
        first_mass = float(drops[exact + (n - 1 - exact) // stride] @ law.tail(b - np.append(grid, np.inf)))
        kernel = GuidedKernel(
            self.subgroup_size, n - 1, self._evenness, law, len(grid), exact, stride, grid, drops, b, first_mass
        )
        stratum = Stratum(
            kernel,
            (_STEP_COST + _LAYER_COST * len(grid)) * kernel.size * kernel.steps,
            1 / kernel.size,
            paths=kernel.size,
        )
        return Plan(self.name, (stratum,), fewest=FEWEST_SUBGROUPS * kernel.size)
