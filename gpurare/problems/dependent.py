"""The total of parts that a copula joins."""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from gpurare.core import clock
from gpurare.core.arrays import Floats, Ints, cache_aligned
from gpurare.core.cached import cached_property
from gpurare.core.limits import DEFAULT_RTOL, TINY
from gpurare.core.plan import MOST_THRESHOLDS
from gpurare.laws.count_law import CountLaw
from gpurare.laws.device.chart import NORMAL, Chart
from gpurare.laws.law import Law
from gpurare.laws.links import REACH, Joint
from gpurare.problems.base import Caveats, Estimand, Guess, Jumps, Kind, Mean, Point, Problem, What
from gpurare.problems.portfolios import PortfolioProblem
from gpurare.problems.sums import SumProblem

_CHART_LOGIT, _CHART_ROWS, _CHART_STEPS = 70.0, (400, 4096), 1 / 8  # past this logit a draw takes the law's own table
_CHART_ERROR = 1e-10  # of a value, relative to its distance from the centre plus the scale
_CANCELLED = 10 * _CHART_ERROR  # in scales, which covers parts that lie some way out
_LINK_ERROR = 1e-7  # relative, of a copula's tables
_SAMPLE_WORK, _SAMPLE_SIZES = 2**17, (64, 2048)  # of a plain sample, for a first guess
_GUESSED_JUMPS = 8  # parts whose own jump a guess looks at
RADII = np.append(np.arange(0.0, 12, 0.25), np.arange(12.0, REACH + 1))  # of shifts of the normals


class Rays(NamedTuple):
    """Unit shifts of the normals, by what they add to each part's normal and to the common one."""

    z: Floats  # (parts, rays)
    w: Floats


def angles_of(joint: Joint) -> Floats:
    """Those by which a shift may lean towards the common normal."""
    return np.zeros(1) if joint.link.mixing.kind == NORMAL else np.linspace(-math.pi / 2, math.pi / 2, 13)


@dataclass(frozen=True, eq=False)
class DependentProblem(Problem):
    """The total of parts with given laws and a copula."""

    most_thresholds = MOST_THRESHOLDS

    parts: tuple[Law, ...]
    joint: Joint

    @property
    def kind(self) -> Kind:
        return Kind.ONE_FACTOR if self.joint.has_one_factor else Kind.FACTORS

    @cached_property
    def laws(self) -> tuple[Law, ...]:
        return tuple(dict.fromkeys(self.parts))

    @cached_property
    def law_numbers(self) -> Ints:
        """Each part's place among `laws`, doubled, plus 1 if it falls as its uniform rises."""
        places = {law: k for k, law in enumerate(self.laws)}
        return 2 * np.array([places[law] for law in self.parts]) + self.joint.flips

    @cached_property
    def classes(self) -> tuple[Ints, Ints, Ints]:
        """Of parts that are alike in law and loadings: one of each class, each part's class, and the classes' sizes."""
        rows = np.column_stack([self.law_numbers, self.joint.loadings])
        _, first, inverse, counts = np.unique(rows, axis=0, return_index=True, return_inverse=True, return_counts=True)
        return first, inverse.ravel(), counts

    @cached_property
    def _independent(self) -> PortfolioProblem:
        """The same parts with no copula, which have the same mean, ends and atoms."""
        counts = np.bincount(self.law_numbers // 2).tolist()
        return PortfolioProblem(
            tuple(SumProblem(law, CountLaw.fixed(n)) for law, n in zip(self.laws, counts, strict=True))
        )

    @property
    def terms(self) -> float:
        return len(self.parts)

    @property
    def line_means(self) -> list[float]:
        return [law.mean for law in self.parts]

    @property
    def support(self) -> tuple[float, float]:
        return self._independent.support

    @property
    def has_mean(self) -> bool:
        return self._independent.has_mean

    @property
    def mean(self) -> Mean:
        return self._independent.mean

    @cached_property
    def jumps(self) -> Jumps:
        largest = min(float(law.masses.max(initial=0.0)) for law in self.laws)
        return self._independent.jumps._replace(
            marked=(self.support[0],) if largest and math.isfinite(self.support[0]) else (), largest=largest
        )

    @cached_property
    def _cancelled(self) -> float:
        """What the charts leave of parts that cancel exactly, as they can where a correlation is -1 or so."""
        tied = self.joint.loadings[self.joint.own_weights == 0]
        if len(tied) < 2 or np.linalg.matrix_rank(tied) == len(tied) or (tied @ tied.T >= 0).all():
            return 0.0
        return _CANCELLED * sum(law.scale for law in self.parts)

    def nudged(self, threshold: Point) -> Point:
        return self._independent.nudged(threshold) + self._cancelled

    def exact(self, thresholds: Floats) -> Floats:
        """With a part that has no atoms, the total is surely above its lowest value."""
        return np.where((thresholds <= self.support[0]) & (not self.jumps.largest), 1.0, super().exact(thresholds))

    @property
    def caveats(self) -> Caveats:
        return self._independent.caveats._replace(rests_on_data=None)

    def one_big_jump(self, thresholds: Floats) -> Floats:
        return self._independent.one_big_jump(thresholds)

    def reflected(self) -> "DependentProblem":
        return DependentProblem(
            tuple(law.reflected() for law in self.parts), self.joint._replace(flips=~self.joint.flips)
        )

    def _exact_values(self, number: int, y: Floats) -> Floats:
        logits = self.joint.link.logit(y) * (-1 if number % 2 else 1)
        return self.laws[number // 2].table.quantile(logits < 0, np.maximum(special.expit(-np.abs(logits)), TINY))

    @cached_property
    def quantiles(self) -> tuple[Chart, Ints]:
        """The parts' values as functions of their coordinates, and the row at which each part's start."""
        numbers, places = np.unique(self.law_numbers, return_inverse=True)
        low, high = self.joint.link.coordinate(np.array([_CHART_LOGIT, -_CHART_LOGIT])).tolist()
        step = (high - low) / float(np.clip((high - low) / _CHART_STEPS, *_CHART_ROWS))

        def chart_of(number: int) -> Chart:
            clock.check()
            law = self.laws[number // 2]
            return Chart.of(
                partial(self._exact_values, number),
                low,
                high,
                step,
                lambda x: _CHART_ERROR * (np.abs(x - law.centre) + law.scale) + 4e-16 * np.abs(x),
            )

        charts = list(map(chart_of, numbers.tolist()))
        rows = cache_aligned(np.vstack([chart.rows for chart in charts]))
        return charts[0]._replace(rows=rows), places * len(charts[0].rows)

    def values(self, z: Floats, w: Floats) -> Floats:
        """The parts, from their normals (parts, draws) and the common one (draws)."""
        (chart, first_rows), mixing = self.quantiles, self.joint.link.mixing
        y = mixing.coordinate(z, mixing.of_common(w))
        x = chart(y, first_rows[:, None])
        if (is_cold := np.isnan(x)).any():
            for number in np.unique(self.law_numbers[is_cold.any(axis=1)]).tolist():
                chosen = is_cold & (self.law_numbers == number)[:, None]
                x[chosen] = self._exact_values(number, y[chosen])
        return x

    def effect(self, weights: Floats) -> Floats:
        """What the unit shift along each column of weights on the parts' normals adds to those normals."""
        loadings, own = self.joint.loadings, self.joint.own_weights[:, None]
        moved = loadings @ (loadings.T @ weights) + own**2 * weights
        return np.asarray(moved / np.sqrt(np.maximum((moved * weights).sum(axis=0), TINY)))

    @cached_property
    def _jitter(self) -> Floats:
        """A few balanced draws of the parts' own normals, since a sum of medians may lie far from a typical sum."""
        n, count = len(self.parts), max(32 // len(self.parts), 1)
        draws = (
            np.random.default_rng(0)
            .permutation(special.ndtri((np.arange(n * count) + 0.5) / (n * count)))
            .reshape(n, count)
        )
        return np.hstack([draws, -draws]) * self.joint.own_weights[:, None] * min(n / 8, 1.0)

    def totals_along(self, rays: Rays, radii: Floats) -> Floats:
        """The typical total at the given radius on each ray."""
        z = (rays.z * radii)[:, :, None] + self._jitter[:, None, :]
        with np.errstate(all="ignore"):
            x = self.values(z.reshape(len(z), -1), np.repeat(rays.w * radii, z.shape[2]))
        return np.asarray(np.median(x.sum(axis=0).reshape(z.shape[1:]), axis=1))

    def rising(self, z: Floats, w: float) -> Floats:
        """How much each part rises with its normal around a point, over the most that any does."""
        with np.errstate(all="ignore"):
            x = self.values(z[:, None] + np.array([-1.0, 1.0]), np.full(2, w))
        slopes = x[:, 1] - x[:, 0]
        if not z.any():  # a part with an atom at its median may still rise further out
            slopes = np.where(slopes == 0, self.joint.signs * [law.scale for law in self.parts], slopes)
        return np.asarray(slopes / max(np.abs(slopes).max(), TINY))

    @cached_property
    def _rough_quantiles(self) -> tuple[Floats, Floats]:
        """Ascending totals and their log tails: from a sample, and then from the largest total at each radius."""
        n, random, joint = len(self.parts), np.random.default_rng(0), self.joint
        size = int(np.clip(_SAMPLE_WORK / n, *_SAMPLE_SIZES))
        z = joint.loadings @ random.standard_normal((joint.loadings.shape[1], size))
        z += joint.own_weights[:, None] * random.standard_normal((n, size))
        with np.errstate(all="ignore"):
            tails = np.array([0.999, 0.84, 0.5, 0.16, 0.05])
            bulk = np.quantile(self.values(z, random.standard_normal(size)).sum(axis=0), 1 - tails)
        heaviest = sorted(self.classes[0].tolist(), key=lambda k: -self.parts[k].upper_quantile(1e-9))[:_GUESSED_JUMPS]
        weights = np.column_stack(
            [self.rising(np.zeros(n), 0.0), *(joint.signs * (np.arange(n) == k) for k in heaviest)]
        )
        radii, angles = RADII[RADII > 2][:: 1 + n // 200], angles_of(joint)
        far = np.full(len(radii), -np.inf)
        for direction in self.effect(weights).T:
            for angle in angles[::2].tolist():
                rays = Rays(
                    np.outer(direction * math.cos(angle), np.ones(len(radii))), np.full(len(radii), math.sin(angle))
                )
                far = np.fmax(far, self.totals_along(rays, radii))
        return np.maximum.accumulate(np.append(bulk, far)), np.append(np.log(tails), special.log_ndtr(-radii))

    def guess(self, p: float) -> Guess:
        totals, logs = self._rough_quantiles
        spread = float(totals[3] - totals[1]) / 2 or self._independent.spread
        return Guess(float(totals[2]), spread, float(np.interp(-math.log(p), -logs, totals)))

    def rough_log_tail(self, thresholds: Floats) -> Floats:
        return np.interp(thresholds, *self._rough_quantiles)

    def estimand(self, thresholds: Floats, what: What = What.TAIL, rtol: float = DEFAULT_RTOL) -> "DependentEstimand":
        return DependentEstimand(self, thresholds if what is What.STOP_LOSS else self.nudged(thresholds), what, rtol)

    def table_error(self, value: float, threshold: float, is_stop_loss: bool) -> float:
        """What the laws' and the copula's tables add to the error of a value."""
        log_needed = min(float(self.rough_log_tail(np.array([threshold]))[0]), 0.0) - math.log(self.terms)
        bulk = sum(line.count.mean * line.law.bulk_error for line in self._independent.lines)
        error = abs(value) * (_LINK_ERROR + bulk + 2 * max(law.tail_error(log_needed) for law in self.laws))
        for line in self._independent.lines:
            if is_stop_loss:
                error += line.count.mean * line.law.stop_loss_uncertainty
            elif line.law.is_shallow:
                error += line.count.mean * math.exp(line.law.log_depth)
        return error


@dataclass(frozen=True, eq=False)
class DependentEstimand(Estimand):
    """What is wanted of dependent parts. By line, there is one threshold."""

    problem: DependentProblem
    thresholds: Floats
    what: What
    rtol: float

    @property
    def outputs(self) -> int:
        return len(self.thresholds) + self.by_line * len(self.problem.parts)

    def sensitivity(self, with_largest: bool) -> float:
        """Errors in the parts' own normals move the log tail by at most their length times the shift's."""
        radius = math.sqrt(2 - 2 * float(self.problem.rough_log_tail(self.thresholds[-1:])[0]))
        return 2 * radius * (math.sqrt(self.problem.terms) + radius)

    def table_error(self, value: float) -> float:
        return self.problem.table_error(value, float(self.thresholds[-1]), self.what is not What.TAIL)
