"""Glasserman and Li's two steps for a loan book. Mirrors kernels/methods/loans.cuh."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from gpurare.core.arrays import Bools, Floats, Words, log_sum_exp
from gpurare.core.plan import Kernel, Plan, Schedule, Stratum, fewest_for_even_weights
from gpurare.core.stream import Purpose, Stream
from gpurare.laws.device.alias import Choice
from gpurare.laws.device.chart import STUDENT, Chart, Mixing
from gpurare.laws.device.law_table import uniform
from gpurare.laws.device.sampler import Sampler
from gpurare.methods.shifted.modes import COMPONENTS, Modes
from gpurare.methods.shifted.outcomes import NO_SHARE, Outcomes, normal
from gpurare.methods.shifted.rounds import GROUPS, MOST_SECTORS, PLACES, ROUNDS_A_CALL, by_slot, laid_out
from gpurare.problems.loans import LoanEstimand, LoanProblem

_MOST_FACTORS, _NEWTON_STEPS, _STEEPEST = 64, 4, 300.0  # as in the kernel
_MOST_KEPT = 1152  # chances that fit in a warp's shared memory
# By the frailty's sign: where the chart of a loan's chance starts and ends, and its step.
_CHANCE_RANGES = {0.0: (-37.0, 9.0, 1 / 32), 1.0: (-200.0, 4.0, 1 / 8), -1.0: (-6.5, 40.0, 1 / 256)}
_LOAN_COST, _LOADING_COST, _END_COST = 1.0, 0.04, 500.0  # in plain draws
_VALUES_AT_ONCE = 2**17
_HEADROOM = 3.0


class Draws(NamedTuple):
    """Some replicates, loan by loan."""

    defaults: Bools  # (loans, replicates)
    chances: Floats
    log_ratios: Floats  # of each loan's outcome
    log_weights: Floats


@dataclass(frozen=True, eq=False)
class LoanKernel(Kernel):
    """Draws a book's factors, and then its defaults. The fields from `factors` to `slot_amounts` are `Rounds`."""

    name = "loans"
    schedule = Schedule.FACTORS

    normal: Sampler
    warp_words: int
    keeps_chances: bool
    factors: int
    sector_count: int
    group_ends: Words
    amounts: Floats
    offsets: Floats
    loadings: Floats
    sectors: Words
    sensitivities: Floats
    slot_totals: Floats
    slot_amounts: Floats
    mixing: Mixing
    frailty_sign: float
    chance: Chart
    aim: float
    choice: Choice
    factor_shifts: Floats  # (factors, 32)
    common_shifts: Floats
    log_shares: Floats
    log_unit: float
    outcomes: Outcomes

    @property
    def outputs(self) -> int:
        return self.outcomes.threshold_count

    @property
    def scratch(self) -> tuple[int, int]:
        return self.warp_words, len(self.amounts)

    def _tilt(self, chances: Floats) -> Floats:
        """A few of Newton's steps on the log of the mean loss, kept within a bracket."""
        means = by_slot(chances * self.amounts[:, None], self.group_ends)
        p, amounts = np.minimum(means / np.maximum(self.slot_totals, 1e-300)[:, None], 1.0), self.slot_amounts[:, None]
        theta, low, high = np.zeros(p.shape[1]), np.zeros(p.shape[1]), np.full(p.shape[1], 1.7e308)
        is_needed = self.slot_totals @ p < self.aim
        for _ in range(_NEWTON_STEPS):
            raised = p * np.exp(np.minimum(theta * amounts, _STEEPEST))
            q = raised / (1 - p + raised)
            mean, slope = np.maximum(self.slot_totals @ q, 1e-300), self.slot_totals @ (q * (1 - q) * amounts)
            lacks = np.log(self.aim / mean)
            low, high = np.where(lacks > 0, theta, low), np.where(lacks > 0, high, theta)
            step = theta + lacks * mean / np.maximum(slope, 1e-6 * mean * self.slot_amounts[0])
            theta = np.where((step >= low) & (step <= high), step, (low + high) / 2)
        return np.where(is_needed, theta, 0.0)

    def _chances(self, factors: Floats, w: Floats) -> Floats:
        """(loans, replicates)."""
        mixed = self.mixing.of_common(w)
        arguments = np.outer(self.offsets, 1 / mixed if self.mixing.kind == STUDENT else np.ones(len(w)))
        arguments += self.frailty_sign * mixed
        if self.factors:
            common = (self.loadings.transpose(0, 2, 1) @ factors).reshape(-1, len(w))
            arguments += self.sensitivities[:, None] * common[self.sectors] if self.sector_count else common
        return self.chance(arguments).clip(0.0, 1.0)

    def _tilted_amounts(self) -> Floats:
        """Each loan's own amount in the first group, and its slot's in the others."""
        rounds = np.diff(self.group_ends.astype(int), prepend=0)
        amounts = np.repeat(self.slot_amounts.reshape(GROUPS, PLACES), rounds, axis=0).ravel()
        amounts[: rounds[0] * PLACES] = self.amounts[: rounds[0] * PLACES]
        return amounts

    def _are_below(self, stream: Stream, totals: Floats, parts: Floats) -> Bools:
        """Whether each loan's uniform times its total is below its part. A tie of 32 bits takes more."""
        calls = np.arange(len(totals) // ROUNDS_A_CALL).reshape(-1, PLACES, 1)
        first, second = stream[None, None, :].words(Purpose.INCREMENTS, calls)
        halves = np.stack([first & 0xFFFFFFFF, first >> 32, second & 0xFFFFFFFF, second >> 32], axis=1)
        gaps, grains = parts - halves.reshape(totals.shape) * 2.0**-32 * totals, 2.0**-32 * totals
        loan, owner = np.nonzero((gaps > 0) & (gaps <= grains))
        grains[loan, owner] *= uniform(stream[owner].words(Purpose.REFINING, loan)[0])
        return np.asarray(gaps > grains)

    def _draws(self, stream: Stream) -> Draws:
        first, second = stream.words(Purpose.COUNT)
        component, shifts = self.choice.pick(first), self.factor_shifts[: self.factors]
        w = self.normal.draw(second) + self.common_shifts[component]
        factors = self.normal.draw(stream[None, :].words(Purpose.SPECIAL, np.arange(self.factors)[:, None])[0])
        factors += shifts[:, component]
        exponents = shifts.T @ factors + np.outer(self.common_shifts, w) + self.log_shares[:, None]
        log_density = np.maximum(log_sum_exp(exponents, axis=0), math.log(1e-300))
        p = self._chances(factors, w)
        rises = np.minimum(np.outer(self._tilted_amounts(), self._tilt(p) if self.aim > 0 else 0 * w), _STEEPEST)
        odds = np.exp(rises)
        totals = 1 + p * (odds - 1)
        defaults = self._are_below(stream, totals, p * odds)
        ratios = np.log(totals) - defaults * rises
        return Draws(defaults, p, ratios, ratios.sum(axis=0) + self.log_unit - log_density)

    def draws(self, stream: Stream) -> Iterator[Draws]:
        size = max(_VALUES_AT_ONCE // len(self.amounts), 1)
        return (self._draws(stream[start : start + size]) for start in range(0, len(stream), size))

    def replicates(self, stream: Stream) -> Floats:
        return np.hstack(
            [
                self.outcomes(self.amounts @ own.defaults, 0.0, np.exp(np.minimum(own.log_weights, 600.0)))
                for own in self.draws(stream)
            ]
        )


_charts: WeakKeyDictionary[LoanProblem, Chart] = WeakKeyDictionary()


def _chance_chart(problem: LoanProblem) -> Chart:
    if problem not in _charts:
        _charts[problem] = Chart.of(problem.chance, *_CHANCE_RANGES[problem.frailty_sign])
    return _charts[problem]


def plan_of_loans(name: str, estimand: LoanEstimand, modes: Modes | None) -> Plan:
    """With no `modes`, plain Monte Carlo."""
    problem = estimand.problem
    (rounds, _), k = laid_out(problem), problem.joint.loadings.shape[1]
    aim = 0.0 if modes is None else modes.aim
    modes = modes or Modes(np.zeros((1, k + 1)), np.zeros(1), 0.0, 0.0)
    shifts, log_shares = np.zeros((COMPONENTS, max(k, 1) + 1)), np.full(COMPONENTS, -np.inf)
    shifts[: len(modes.shifts), :k], shifts[: len(modes.shifts), -1] = modes.shifts[:, :k], modes.shifts[:, k]
    log_shares[: len(modes.shifts)] = modes.log_shares
    choice, keeps = Choice.of(log_shares, log_shares), aim > 0 and len(rounds.amounts) <= _MOST_KEPT
    with np.errstate(invalid="ignore"):
        constants = np.fmax(log_shares - choice.log_weights - (shifts**2).sum(axis=1) / 2, NO_SHARE)
    log_unit = -float((modes.shifts[0] ** 2).sum()) / 2
    kernel = LoanKernel(
        normal=normal(),
        warp_words=_MOST_FACTORS + MOST_SECTORS + GROUPS * PLACES + keeps * _MOST_KEPT,
        keeps_chances=keeps,
        aim=aim,
        choice=choice,
        factor_shifts=np.ascontiguousarray(shifts[:, :-1].T),
        common_shifts=shifts[:, -1].copy(),
        log_shares=constants + log_unit,
        log_unit=log_unit,
        outcomes=Outcomes.of(estimand),
        mixing=problem.joint.link.mixing,
        frailty_sign=problem.frailty_sign,
        chance=_chance_chart(problem),
        **rounds._asdict(),
    )
    size = problem.guess(1 / 2).spread if estimand.is_stop_loss else 1.0
    ceiling = min(_HEADROOM * math.exp(modes.log_tail), 1.0) * size
    cost = len(kernel.amounts) * (_LOAN_COST + _LOADING_COST * k * (not rounds.sector_count)) + _END_COST
    return Plan(name, (Stratum(kernel, cost, ceiling=ceiling),), fewest=4 * fewest_for_even_weights(estimand.rtol))
