"""The sum, or the largest partial sum, of steps whose law follows a Markov chain."""

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np
from scipy import special

from gpurare.core import clock
from gpurare.core.arrays import Floats
from gpurare.core.cached import cached_property
from gpurare.core.limits import DEFAULT_RTOL, TINY
from gpurare.laws.count_law import CountLaw
from gpurare.laws.law import Law
from gpurare.laws.mixed import spacing_of
from gpurare.problems.base import Caveats, Estimand, Guess, Jumps, Kind, Lattice, Mean, Point, Problem, What
from gpurare.problems.portfolios import PortfolioProblem
from gpurare.problems.sums import SumProblem


def powered(start: Floats, matrices: Any, steps: int) -> tuple[Floats, Any]:
    """`start` times each matrix to the power `steps`, as the log of a factor and a row. The work grows as log steps."""
    rows = np.broadcast_to(start, (*matrices.shape[:-2], 1, len(start)))
    log_row, log_matrix = np.zeros((2, *matrices.shape[:-2], 1, 1))

    def scaled(array: Any, log: Floats) -> tuple[Any, Floats]:
        size = np.maximum(np.abs(array).max(axis=(-2, -1), keepdims=True), TINY)
        return array / size, log + np.log(size)

    while steps:
        clock.check()
        if steps % 2:
            rows, log_row = scaled(rows @ matrices, log_row + log_matrix)
        if steps := steps // 2:
            matrices, log_matrix = scaled(matrices @ matrices, 2 * log_matrix)
    return log_row[..., 0, 0], rows[..., 0, :]


@dataclass(frozen=True, eq=False)
class ChainProblem(Problem):
    """A walk of `steps` steps, in which every state can be met."""

    states: tuple[Law, ...]
    start: Floats
    moves: Floats
    steps: int
    is_maximum: bool

    @classmethod
    def of(cls, laws: tuple[Law, ...], start: Floats, moves: Floats, steps: int, is_maximum: bool) -> "ChainProblem":
        met = np.flatnonzero(
            (start > 0) @ np.linalg.matrix_power((moves > 0) + np.eye(len(laws)), min(steps - 1, len(laws)))
        )
        laws, moves = tuple(laws[k] for k in met), moves[np.ix_(met, met)]
        moves = moves + np.diag(
            np.maximum(1 - moves.sum(axis=1), 0.0).round(14)
        )  # only the last move can lead elsewhere
        return cls(laws, start[met], moves, steps, is_maximum and min(law.low for law in laws) < 0)

    @property
    def kind(self) -> Kind:
        return Kind.CHAIN

    @property
    def laws(self) -> tuple[Law, ...]:
        return self.states

    @property
    def terms(self) -> float:
        return self.steps

    def through(self, blocks: Any) -> tuple[Floats, Floats]:
        """The chain beside a second one that the steps drive.

        `blocks[..., a, b, i]` weighs a step in state i that takes the second from a to b. It starts in 0. Returns the
        log of a factor, and the weights with which it ends in each state.
        """
        count, size = blocks.shape[-2], len(self.start)
        matrices = np.einsum("...abi,ij->...aibj", blocks, self.moves).reshape(*blocks.shape[:-3], count * size, -1)
        logs, rows = powered(np.append(self.start, np.zeros((count - 1) * size)), matrices, self.steps)
        return logs, rows.reshape(*rows.shape[:-1], count, size).sum(axis=-1)

    @cached_property
    def visits(self) -> Floats:
        """The mean number of steps in each state."""
        size = len(self.start)
        log, row = powered(
            np.append(self.start, np.zeros(size)),
            np.block([[self.moves, np.eye(size)], [0 * self.moves, np.eye(size)]]),
            self.steps,
        )
        return np.asarray(np.maximum(np.exp(log) * row[size:], TINY))

    def _extreme(self, ends: Floats) -> float:
        """The largest total of one end for each step, over the paths that can be."""
        with np.errstate(invalid="ignore"):
            best = np.where(self.start > 0, 0.0, -np.inf)
            matrix = np.where(self.moves > 0, ends[:, None], -np.inf)
            steps = self.steps
            while steps:
                best = np.fmax.reduce(best[:, None] + matrix, initial=-np.inf) if steps % 2 else best
                matrix, steps = np.fmax.reduce(matrix[:, :, None] + matrix, axis=1, initial=-np.inf), steps // 2
        return float(best.max())

    @cached_property
    def support(self) -> tuple[float, float]:
        lows, highs = np.array([(law.low, law.high) for law in self.states]).T
        if self.is_maximum:
            return 0.0, self._extreme(highs.clip(min=0.0))
        return -self._extreme(-lows), self._extreme(highs)

    @property
    def has_mean(self) -> bool:
        return all(law.has_moment(1) for law in self.states)

    @cached_property
    def _lines(self) -> PortfolioProblem:
        """Independent sums of each state's law, which may have any atom that the chain's sum has."""
        return PortfolioProblem(tuple(SumProblem(law, CountLaw.fixed(self.steps)) for law in self.states))

    @property
    def mean(self) -> Mean | None:
        if self.is_maximum:
            return None
        means = [SumProblem(law, CountLaw.fixed(1)).mean for law in self.states]
        return Mean(
            *(sum(visits * own[k] for visits, own in zip(self.visits.tolist(), means, strict=True)) for k in (0, 1))
        )

    @cached_property
    def spacing(self) -> float | None:
        spacings = [law.spacing for law in self.states if law.values.any()]
        return None if None in spacings else spacing_of(np.array(spacings))

    @property
    def is_on_lattice(self) -> bool:
        return self.spacing is not None and not any(law.smooth for law in self.states)

    @cached_property
    def jumps(self) -> Jumps:
        atomic = np.array([1 - law.weight if len(law.values) else 0.0 for law in self.states])
        log, weights = self.through(atomic[None, None, :])
        largest = float(atomic.max() if self.is_maximum else np.exp(log) * weights[0])
        return Jumps((0.0,) * (self.is_maximum or largest > 0), largest, Lattice(self.spacing))

    def nudged(self, threshold: Point) -> Point:
        return self._lines.nudged(threshold)

    @property
    def caveats(self) -> Caveats:
        return Caveats(min(float(self.visits @ [law.missing for law in self.states]), 1.0))

    def reflected(self) -> "ChainProblem | None":
        return (
            None
            if self.is_maximum
            else ChainProblem(tuple(law.reflected() for law in self.states), self.start, self.moves, self.steps, False)
        )

    def one_big_jump(self, thresholds: Floats) -> Floats:
        return np.asarray(self.visits @ [law.table.tail(thresholds) for law in self.states])

    @cached_property
    def typical(self) -> tuple[float, float]:
        """The centre and the spread of the sum, without what the steps seldom reach."""
        means, deviations = np.array(
            [law.typical_moments(n) for law, n in zip(self.states, self.visits.tolist(), strict=True)]
        ).T
        centre, unit = float(self.visits @ means), float(max(np.ptp(means), deviations.max()))
        d, ones = (means - centre / self.steps) / unit, np.ones(len(means))
        log, moments = self.through(
            np.array([[ones, d, (d**2 + (deviations / unit) ** 2) / 2], [0 * d, ones, d], [0 * d, 0 * d, ones]])
        )
        return centre, unit * math.sqrt(2 * math.exp(log) * moments[2])

    def guess(self, p: float) -> Guess:
        centre, spread = self.typical
        jump = max(
            law.upper_quantile(min(p / n, 0.5)) - law.centre
            for law, n in zip(self.states, self.visits.tolist(), strict=True)
            if n >= min(p, 0.5)
        )
        shift = -NormalDist().inv_cdf(p) * spread
        if self.is_maximum and centre < 0:
            centre, shift = 0.0, min(shift, math.log(p) * spread * (spread / centre) / 2)
        return Guess(centre, spread, centre + max(jump, shift) if p < 1 / 2 else centre)

    def rough_log_tail(self, thresholds: Floats) -> Floats:
        centre, spread, _ = self.guess(1 / 2)
        gaps = thresholds - centre
        return np.log(np.clip(np.maximum(self.one_big_jump(gaps), special.ndtr(-gaps / spread)), TINY, 1.0))

    def estimand(self, thresholds: Floats, what: What = What.TAIL, rtol: float = DEFAULT_RTOL) -> "ChainEstimand":
        return ChainEstimand(self, self.nudged(thresholds), what, rtol)

    def table_error(self, value: float, is_stop_loss: bool) -> float:
        """What the laws' tables add to the error of a value."""
        depth, error = math.log(max(min(value / self.steps, 1.0), TINY)) - 5, 0.0
        for law, visits in zip(self.states, self.visits.tolist(), strict=True):
            error += value * (visits * law.bulk_error + min(visits, 2.0) * law.tail_error(depth))
            error += visits * (law.stop_loss_uncertainty if is_stop_loss else math.exp(law.log_depth) * law.is_shallow)
        return error


@dataclass(frozen=True, eq=False)
class ChainEstimand(Estimand):
    problem: ChainProblem
    thresholds: Floats
    what: What
    rtol: float

    def table_error(self, value: float) -> float:
        return self.problem.table_error(value, False)
