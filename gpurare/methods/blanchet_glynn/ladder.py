"""The tables behind `blanchet_glynn`: its functions v and w, and the envelope that its steps are drawn under."""

import math
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpurare.core.arrays import Floats
from gpurare.core.cached import cached_property
from gpurare.core.stream import Purpose, Stream
from gpurare.laws.derived import integrated_tail
from gpurare.laws.device.law_table import Axis, uniform
from gpurare.laws.device.piecewise import Piecewise, interpolate, refine
from gpurare.laws.device.sampler import Sampler
from gpurare.laws.fit.convolution import log_tail_of_sum
from gpurare.laws.fit.sides import TOLERANCE
from gpurare.laws.law import Law
from gpurare.methods.blanchet_glynn.lindley import RoughMaximum, maximum_law

DEEPEST = -705.0  # the log v to which tables go
_SURVEYED = (0.02, 690.0, 64)  # the first and last -log v at which a shift is considered, and how many
_RESOLVED_STEPS = 1e6  # at a greater distance, w - v is rounding noise
_OVERLAP = 1e-6  # in log v between neighbouring levels and layers, which covers the tables' error
_FIRST_PANELS = 10
_RARE_VISITS = 1e-3  # every panel is fitted as if visited this often
_LEVELS_PER_LOG = 8
_LAYERS = 128
_WALK_ERROR = 1e-6  # the aim for the error that one panel adds to a weight


class Steering(NamedTuple):
    axis: Axis
    log_v: Piecewise
    log_ratio: Floats  # log(w / v), on the same panels
    first_far_row: int
    error: float  # what the tables' errors add up to along a walk


def _log_asymptote(increment: Law, gaps: Floats) -> Floats:
    integrated = integrated_tail(increment, 0.0)
    return integrated.log_total + integrated.table.log_tail(gaps) - math.log(-increment.mean)


def asymptote(increment: Law, gaps: Floats) -> tuple[Floats, Floats]:
    """The log of I(d) = E max(X - d, 0) / |mean|, which the maximum's tail nears, and its relative error.

    The next term of the expansion is I itself times a constant, plus the hazard rate of I times the
    mean of the other ladder heights, which is about E min(X^2, d^2) / |mean|.
    """
    log_tails, (x, log_weights) = _log_asymptote(increment, gaps), increment.quadrature
    hazards = np.exp(increment.table.log_tail(gaps) - log_tails) / -increment.mean
    squares = np.minimum(np.abs(x) / gaps[:, None], 1.0) ** 2 @ np.exp(log_weights)
    return log_tails, np.exp(log_tails) + 2 * (hazards * gaps) * (squares * gaps) / -increment.mean


@dataclass(frozen=True)
class Ladder:
    """v(d) = P(Z > d), and w(d) = P(X + Z > d). Any Z gives an unbiased estimate."""

    increment: Law
    law: Law  # of Z
    solution: RoughMaximum | None = field(default=None, compare=False)  # that Z was fitted to

    def least_tail(self, b: float) -> float:
        """A lower bound on the maximum's tail: that of one big jump, which always holds, or one from the solution."""
        jumps = self.increment.stop_loss(b)
        return max(jumps / (jumps - self.increment.mean), self.solution.least_tail(b) if self.solution else 0.0)

    def log_w(self, distance: Floats) -> Floats:
        return log_tail_of_sum(self.increment, self.law, distance)

    @cached_property
    def _survey(self) -> tuple[Floats, Floats]:
        """Distances, and at each the paper's (w^2 - v^2) / (P(X > d) w)."""
        first, last, count = _SURVEYED
        distance = np.maximum(
            self.law.table.upper_quantile(-np.geomspace(first, min(-self.law.log_depth, last) - 5, count)), 0
        )
        distance = distance[distance < _RESOLVED_STEPS * (self.law.scale - self.increment.mean)]
        log_v, log_w = self.law.table.log_tail(distance), self.log_w(distance)
        with np.errstate(all="ignore"):
            return distance, -np.expm1(2 * (log_v - log_w)) * np.exp(log_w - self.increment.table.log_tail(distance))

    def _log_costs(self) -> Floats:
        """For a shift to each surveyed distance, roughly the log of a weight's relative second moment.

        It grows where the paper's Lyapunov inequality fails, and with the stratum of v that the shift skips.
        """
        distance, surplus = self._survey
        log_v = self.law.table.log_tail(distance)
        failing = np.maximum(np.nan_to_num(surplus[:-1], posinf=0.0) - 1, 0.0) * -np.diff(log_v)
        return np.asarray(np.append(np.cumsum(failing[::-1])[::-1], 0.0) - log_v)

    def best_shift(self) -> float:
        return float(self._survey[0][np.argmin(self._log_costs())])

    def log_cost(self, shift: float) -> float:
        return float(np.interp(shift, self._survey[0], self._log_costs()))

    def tabulate(self, shift: float, log_v_start: float, log_v_end: float, far: float) -> Steering:
        """v and w from `shift` on. Past the gap `far`, the tail's asymptote stands in for w.

        A walk ends there or past the tables, with its weight as the estimate of the rest.
        """
        scale = max(self.law.scale, shift / 4)
        axis = Axis(shift - scale, scale, math.inf)
        end = float(axis.coordinate(self.law.table.upper_quantile(max(log_v_end, DEEPEST))))

        def visits(nodes: Floats) -> Floats:
            """About the steps that a walk takes in each panel's neighbourhood, at the most."""
            x = axis.position(nodes)
            reached = np.exp(np.minimum(self.law.table.log_tail(x[:, 0]) - log_v_start, 0.0))
            return np.asarray(reached * (1 + (x[:, -1] - shift) / -self.increment.mean) + _RARE_VISITS)

        def judge(nodes: Floats, log_w: Floats) -> tuple[Floats, Floats]:
            log_v = self.law.table.log_tail(axis.position(nodes))
            error = np.maximum(interpolate(nodes, log_w - log_v)[1], interpolate(nodes, log_v)[1])
            return error, np.maximum(_WALK_ERROR / visits(nodes), 4 * TOLERANCE)

        edges = np.expm1(np.linspace(0, math.log1p(max(end, 1.0)), _FIRST_PANELS))
        z_far = float(axis.coordinate(far + shift))
        near_edges = edges if z_far >= edges[-1] else np.append(edges[edges < z_far], z_far)
        with np.errstate(all="ignore"):
            nodes, log_w, errors = refine(near_edges, lambda z: self.log_w(axis.position(z)), judge)
            x, first_far_row = axis.position(nodes), len(nodes)
            steps = visits(nodes) * (np.ptp(x, axis=1) - self.increment.mean) / (x[:, -1] - shift - self.increment.mean)
            if z_far < edges[-1]:
                far_edges = np.append(z_far, edges[edges > z_far])
                more = refine(far_edges, lambda z: _log_asymptote(self.increment, axis.position(z) - shift), judge)
                nodes, log_w = np.vstack([nodes, more[0]]), np.vstack([log_w, more[1]])
            log_v = self.law.table.log_tail(axis.position(nodes))
            slope = (log_v[-1, -1] - log_v[-1, 0]) / (nodes[-1, -1] - nodes[-1, 0])
            v_rows = np.vstack([interpolate(nodes, log_v)[0], [log_v[-1, -1], slope, 0, 0, 0, 0, 0, 0]])
            ratio_rows = np.vstack([interpolate(nodes, log_w - log_v)[0], np.zeros(8)])
        log_v_table = Piecewise.of(np.append(nodes[:, 0], nodes[-1, -1]), v_rows)
        return Steering(axis, log_v_table, ratio_rows, first_far_row, float(errors @ steps))


@lru_cache(maxsize=16)
def solved_ladder(increment: Law, log_depth: float) -> Ladder | None:
    """The ladder whose Z is close to the maximum itself, which would leave no variance."""
    found = maximum_law(increment, log_depth)
    return None if found is None else Ladder(increment, found.law, found)


@lru_cache(maxsize=16)
def integrated_tail_ladder(increment: Law) -> Ladder:
    """The paper's v(d) = min(1, the integral of the tail from d on / |mean|)."""
    log_drift = math.log(-increment.mean)
    # Z starts where the integrated tail equals |mean|, which is above twice the mean.
    wide = integrated_tail(increment, 2 * increment.mean - increment.scale)
    start = float(wide.table.upper_quantile(log_drift - wide.log_total))
    return Ladder(increment, integrated_tail(increment, start))


class Envelope(NamedTuple):
    """A stack of layers over v(d - x), for every d at which log v lies in one narrow level.

    The bulk layer covers all x. Each layer above it covers the x beyond some point, where v can
    reach that high. A point drawn under the stack is accepted if it lies under v(d - x). The
    levels are equally narrow at every distance, so the acceptance rate does not fall with it.
    """

    levels_per_log: float
    levels: int
    layers: int
    totals: Floats
    bulk_heights: Floats
    cumulative: Floats
    log_tails: Floats
    heights: Floats

    @classmethod
    def of(cls, increment: Law, ladder: Law, log_v_end: float) -> "Envelope":
        log_level = -np.arange(math.ceil(-max(log_v_end, DEEPEST) * _LEVELS_PER_LOG)) / _LEVELS_PER_LOG
        nearest = ladder.table.upper_quantile(np.minimum(log_level + _OVERLAP, 0.0))
        # Thin layers at the top and the bottom, where a long-tailed law has its mass.
        spacing = (1 - np.cos(np.pi * np.arange(_LAYERS + 1) / _LAYERS)) / 2
        log_heights = np.minimum(log_level + 1 / _LEVELS_PER_LOG, 0.0)[:, None] * spacing
        reach = ladder.table.upper_quantile(log_heights[:, 1:] - _OVERLAP)
        log_tails, heights = increment.table.log_tail(nearest[:, None] - reach), np.exp(log_heights)
        cumulative = np.cumsum(np.abs(np.diff(heights)) * np.exp(log_tails), axis=1)
        bulk, jumps = heights[:, -1].copy(), cumulative[:, -1:]
        cumulative = np.divide(cumulative, jumps, out=np.ones_like(cumulative), where=jumps > 0)
        return cls(_LEVELS_PER_LOG, len(log_level), _LAYERS, bulk + jumps[:, 0], bulk, cumulative, log_tails, heights)

    def propose(self, law: Sampler, log_v: Floats, stream: Stream, step: int) -> tuple[Floats, Floats]:
        """An increment and a height, uniform under the stack."""
        level = np.clip(-log_v * self.levels_per_log, 0, self.levels - 1).astype(np.int64)
        place, pick = stream.words(Purpose.INCREMENTS, step)
        x, height = law.draw(place), uniform(pick) * self.totals[level]
        jumps = height >= self.bulk_heights[level]
        if jumps.any():
            level, (pick, lift) = level[jumps], stream[jumps].words(Purpose.SPECIAL, step)
            layer = (self.cumulative[level, :-1] <= uniform(pick)[:, None]).sum(axis=1)
            top, bottom = self.heights[level, layer], self.heights[level, layer + 1]
            x[jumps] = law.table.upper_quantile(self.log_tails[level, layer] + np.log(uniform(place[jumps])))
            height[jumps] = bottom + (top - bottom) * uniform(lift)
        return x, height
