"""Chan, Deng and Lai's particles for a Markov walk. Mirrors kernels/methods/markov.cuh.

A particle's potential is Chernoff's bound on its chance, given its sum and its state. While that is below 1, its move
and its step are tilted to keep the potential level, and resampling evens out what is left.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpurare.core.arrays import Floats, Ints, Words, cache_aligned, log_sum_exp
from gpurare.core.limits import TINY
from gpurare.core.plan import Plan, Stratum
from gpurare.laws.device.alias import Choice
from gpurare.laws.device.cells import CHOICE_BITS, Cells
from gpurare.laws.device.law_table import uniform
from gpurare.methods.sisr.particles import FEWEST_SUBGROUPS, NEVER, ParticleKernel, cells_up_to, evenness_of
from gpurare.problems.chains import ChainEstimand, ChainProblem, powered

_CROSSED = 1.7e308
_STEP_COST = 6.0  # in plain draws
_SPREADS = 2.0  # by which the cap lies past the gap that one step must fill
_TILTS, _ZOOMS = np.geomspace(1e-2, 1e6, 33), 2  # over the threshold's distance; and rounds of refining the best
_CROSSING_TIMES = 12  # at which a maximum's bound is tried
_OWN_STAGES, _STAGE_PROBES = 64, 400  # remaining steps that have a stage each; and enough counts to meet all the others
_DEFENCE = 0.01  # of the moves from a state are plain, where a stage's tilt does not suit the step


def stage_of(remaining: int) -> int:
    """One for each count of remaining steps up to 64, and then four to an octave."""
    octaves = remaining.bit_length() - 3
    return remaining if remaining < _OWN_STAGES else 44 + 4 * octaves + (remaining >> octaves)


@dataclass(frozen=True, eq=False)
class MarkovKernel(ParticleKernel):
    name = "markov"

    # The states' tables lie end to end, so that lanes in unlike states draw together.
    cells: tuple[Cells, ...]
    rows: Floats  # of those cells, 2^slot_bits for each state
    choices: Choice  # plain and then tilted, for each state
    state_count: int  # the start is one more, which no move leads to
    thresholds: Floats  # (stages, states + 1, states). Stage 0 is not tilted.
    log_ratios: Floats
    log_reaches: Floats  # (stages, states + 1): log E exp(theta * the remaining steps), less `rate` for each
    theta: float
    rate: float
    boundary: float
    is_maximum: bool

    def start(self) -> list[float]:
        return [0.0, float(self.state_count)]

    def _log_potential(self, total: Floats, state: Ints, remaining: int) -> Floats:
        reach = self.log_reaches[stage_of(remaining), state] + self.rate * remaining
        return np.where(total == _CROSSED, 0.0, np.minimum(self.theta * (total - self.boundary) + reach, 0.0))

    def move(self, particles: Floats, step: int, first: Words, second: Words) -> Floats:
        total, last = particles[0], particles[1].astype(np.int64)
        before = self._log_potential(total, last, self.steps - step)
        stage = np.where(before < 0, stage_of(self.steps - step), 0)
        state = (self.thresholds[stage, last, :-1] <= uniform(second)[..., None]).sum(axis=-1)
        table = (2 * state + (before < 0)) << self.choices.slot_bits
        cell, x = self.choices.pick(first, table), np.zeros(total.shape)
        log_ratio = self.log_ratios[stage, last, state] + self.choices.log_weights[table + cell]
        for k, cells in enumerate(self.cells):
            x[state == k] = cells.draw(cell[state == k], first[state == k])
        total = np.where(total == _CROSSED, total, total + x)
        particles[:] = np.where(self.is_maximum & (total > self.boundary), _CROSSED, total), state
        return np.asarray(
            log_ratio + self._log_potential(particles[0], state, self.steps - step - 1) - (before if step else 0.0)
        )

    def log_payoff(self, particles: Floats) -> Floats:
        return np.where(particles[0] > self.boundary, 0.0, -np.inf)


def _cap(problem: ChainProblem, threshold: float) -> float:
    """A step this large about fills the gap alone, so the tilt ends there."""
    centre, spread = problem.typical
    gap = threshold + min(-centre, threshold) / 2 if problem.is_maximum and centre < 0 else threshold - centre
    return centre / problem.steps + max(gap, 0.0) + _SPREADS * spread


def _spread_to(last: int, count: int) -> list[int]:
    """About `count` whole numbers from 1 to `last`, in equal ratios."""
    return list(np.unique(np.geomspace(1, last, count).round().astype(int)).tolist())


def _best_tilt(problem: ChainProblem, log_mgfs: Any, threshold: float) -> tuple[float, float]:
    """The tilt with the least of Chernoff's bounds, and the log of that."""
    tilts = np.append(0.0, _TILTS / (abs(threshold - problem.typical[0]) + problem.typical[1]))
    counts = _spread_to(problem.steps, _CROSSING_TIMES) if problem.is_maximum else [problem.steps]
    for _ in range(1 + _ZOOMS):
        top = (logs := log_mgfs(tilts)).max(axis=1)
        each = (powered(problem.start, np.exp(logs - top[:, None])[:, :, None] * problem.moves, n) for n in counts)
        moments = [log + n * top + np.log(rows.sum(axis=1) + TINY) for n, (log, rows) in zip(counts, each, strict=True)]
        bounds = np.max(moments, axis=0) - tilts * threshold
        best = int(bounds.argmin())
        found = (float(tilts[best]), min(float(bounds[best]), 0.0))
        tilts = np.linspace(tilts[max(best - 1, 0)], tilts[min(best + 1, len(tilts) - 1)], 17)
    return found


def _stages(problem: ChainProblem, logs: Floats) -> tuple[Floats, Floats, Floats, float]:
    """The kernel's tables and its rate, from each state's log generating function at the tilt."""
    moves, top = np.vstack([problem.moves, problem.start]), float(logs.max())
    remaining = {*range(min(problem.steps, _OWN_STAGES) + 1), *_spread_to(problem.steps, _STAGE_PROBES)}
    counts = {stage_of(n): n for n in sorted(remaining)}
    matrix = problem.moves.T * np.exp(logs - top)
    reaches = np.zeros((max(counts) + 1, len(moves)))
    tilted = np.tile(moves, (max(counts) + 1, 1, 1))
    ahead = np.full(len(logs), -np.inf)  # from the next state, its own step included
    for stage, n in list(counts.items())[1:]:
        log, row = powered(np.exp(logs - top), matrix, n - 1)
        own = log + n * top + np.log(row + TINY)
        ahead = np.maximum(ahead, own) if problem.is_maximum else own
        reaches[stage] = log_sum_exp(np.log(moves) + ahead, axis=1)
        steered = np.exp(np.log(moves) + ahead - reaches[stage][:, None])
        tilted[stage] = (1 - _DEFENCE / n) * steered + _DEFENCE / n * moves
    rate, half = 0.0, stage_of(problem.steps // 2)
    if problem.steps > _OWN_STAGES:
        rate = float(reaches[-1].max() - reaches[half].max()) / (problem.steps - counts[half])
    reaches[list(counts)] -= rate * np.array(list(counts.values()))[:, None]
    edges = np.cumsum(tilted, axis=2)
    # The last move that can be made takes what rounding leaves.
    edges = np.where(np.cumsum(tilted[:, :, ::-1], axis=2)[:, :, ::-1] - tilted > 0, edges, 2.0)
    return edges, np.where(tilted > 0, np.log(moves) - np.log(tilted), 0.0), reaches, rate


def _end_to_end(cells: list[Cells], proposals: list[tuple[Floats, Floats]]) -> tuple[Floats, Choice]:
    """The cells' rows, and a choice for each pair of log masses and log chances, all padded to one length."""
    length = 1 << (max(len(own.rows) for own in cells) - 1).bit_length()
    rows = np.vstack([np.pad(own.rows, ((0, length - len(own.rows)), (0, 0))) for own in cells])
    padded = (np.pad(pair, ((0, 0), (0, length - len(pair[0]))), constant_values=-np.inf) for pair in proposals)
    choices = [Choice.of(log_masses, log_chances, CHOICE_BITS) for log_masses, log_chances in padded]
    entries, bits, log_weights = zip(*choices, strict=True)
    return cache_aligned(rows), Choice(np.concatenate(entries), bits[0], np.concatenate(log_weights))


def markov_plan(name: str, estimand: ChainEstimand, size: int, cv_threshold: float | None) -> Plan:
    """With no `cv_threshold`, plain Monte Carlo."""
    problem, b = estimand.problem, estimand.threshold
    cap = _cap(problem, b)
    cells = [cells_up_to(law, cap) for law in problem.states]
    with np.errstate(all="ignore"):
        points = [
            (np.log(own.masses), np.minimum(own.at(np.arange(len(own.masses)), np.zeros(len(own.masses))), cap))
            for own in cells
        ]

        def log_mgfs(tilts: Floats) -> Floats:
            return np.array([log_sum_exp(logs + np.outer(tilts, x), axis=1) for logs, x in points]).T

        theta, log_bound = (0.0, 0.0) if cv_threshold is None else _best_tilt(problem, log_mgfs, b)
        edges, log_ratios, reaches, rate = _stages(problem, log_mgfs(np.array([theta]))[0] * bool(theta))
        rows, choices = _end_to_end(cells, [(logs, logs + tilt * x) for logs, x in points for tilt in (0.0, theta)])
    evenness = evenness_of(size, NEVER if cv_threshold is None else cv_threshold)
    tables = tuple(cells), rows, choices, len(cells), edges, log_ratios, reaches
    kernel = MarkovKernel(size, problem.steps, evenness, *tables, theta, rate, b, problem.is_maximum)
    stratum = Stratum(
        kernel, _STEP_COST * size * problem.steps, share=1 / size, ceiling=math.exp(log_bound) / size, paths=size
    )
    return Plan(name, (stratum,), fewest=FEWEST_SUBGROUPS * size)
