"""Glasserman and Li's two steps for a loan book. Mirrors kernels/methods/loans.cuh."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from gpurare.core.arrays import Bools, Floats, Ints, Words, log_sum_exp
from gpurare.core.plan import Kernel, Plan, Schedule, Stratum, fewest_for_even_weights
from gpurare.core.stream import Purpose, Stream
from gpurare.laws.device.alias import Choice
from gpurare.laws.device.chart import STUDENT, Chart, Mixing
from gpurare.laws.device.law_table import uniform
from gpurare.laws.device.sampler import Sampler
from gpurare.methods.shifted.modes import COMPONENTS, Modes
from gpurare.methods.shifted.outcomes import NO_SHARE, Outcomes, normal
from gpurare.problems.loans import LoanEstimand, LoanProblem

_PLACES, _GROUPS, _MOST_FACTORS, _NEWTON_STEPS, _STEEPEST = 32, 4, 64, 4, 300.0
_GROUP_SHARES = np.array([1, 4, 13, 40]) / 40  # of the loans, by falling amount: the largest need the finest slots
_MOST_KEPT = 1280  # chances that fit in a warp's shared memory
_CHANCE_RANGES = {
    0.0: (-37.0, 9.0, 1 / 32),
    1.0: (-200.0, 4.0, 1 / 8),
    -1.0: (-6.5, 40.0, 1 / 256),
}  # by the frailty's sign
_LOAN_COST, _LOADING_COST, _END_COST = 1.6, 0.08, 500.0  # in plain draws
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
    """Loans lie in rounds of 32. Within a group of rounds, those at one place have like amounts, and make a slot."""

    name = "loans"
    schedule = Schedule.FACTORS

    normal: Sampler
    warp_words: int
    keeps_chances: bool
    factors: int
    group_ends: Words
    amounts: Floats
    offsets: Floats
    loadings: Floats  # (rounds, factors, 32)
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

    def _tilt(self, chances: Floats) -> Floats:
        """A few of Newton's steps on the log of the mean loss, kept within a bracket."""
        losses, ends = (
            (chances * self.amounts[:, None]).reshape(-1, _PLACES, chances.shape[1]),
            self.group_ends.astype(int),
        )
        means = np.vstack([losses[start:end].sum(axis=0) for start, end in zip([0, *ends], ends, strict=False)])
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

    def _draws(self, stream: Stream) -> Draws:
        first, second = stream.words(Purpose.COUNT)
        component = self.choice.pick(first)
        w = self.normal.draw(second) + self.common_shifts[component]
        factors = self.normal.draw(stream[None, :].words(Purpose.SPECIAL, np.arange(self.factors)[:, None])[0])
        factors += self.factor_shifts[: self.factors, component]
        exponents = (
            self.factor_shifts[: self.factors].T @ factors + np.outer(self.common_shifts, w) + self.log_shares[:, None]
        )
        mixed = self.mixing.of_common(w)
        arguments = (
            np.outer(self.offsets, 1 / mixed if self.mixing.kind == STUDENT else np.ones(len(w)))
            + self.frailty_sign * mixed
        )
        if self.factors:
            arguments += (self.loadings.transpose(0, 2, 1) @ factors).reshape(arguments.shape)
        p = self.chance(arguments).clip(0.0, 1.0)
        rises = np.minimum(np.outer(self.amounts, self._tilt(p) if self.aim > 0 else 0 * w), _STEEPEST)
        words = stream[None, None, :].words(Purpose.INCREMENTS, np.arange(len(p) // 2).reshape(-1, _PLACES, 1))
        totals = 1 + p * (np.exp(rises) - 1)
        defaults = uniform(np.stack(words, axis=1).reshape(p.shape)) * totals < p * np.exp(rises)
        ratios = np.log(totals) - defaults * rises
        return Draws(
            defaults,
            p,
            ratios,
            ratios.sum(axis=0) + self.log_unit - np.maximum(log_sum_exp(exponents, axis=0), math.log(1e-300)),
        )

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


class _Laid(NamedTuple):
    places: Ints  # of each loan in the rounds
    fields: dict[str, Any]


_laid: WeakKeyDictionary[LoanProblem, _Laid] = WeakKeyDictionary()


def _laid_out(problem: LoanProblem) -> _Laid:
    book, n = problem.book, len(problem.amounts)
    ends = 2 * np.ceil(_GROUP_SHARES * n / (2 * _PLACES)).astype(int)
    rounds = list(zip([0, *ends], ends, strict=False))
    # A slot takes loans of consecutive rank.
    by_rank = np.concatenate(
        [np.arange(start * _PLACES, end * _PLACES).reshape(-1, _PLACES).T.ravel() for start, end in rounds]
    )
    places = by_rank[np.argsort(np.argsort(-book.amounts, kind="stable"))]
    factors = book.loadings.shape[1] + book.loadings.shape[1] % 2
    amounts, offsets, loadings = np.zeros(len(by_rank)), np.zeros(len(by_rank)), np.zeros((len(by_rank), factors))
    amounts[places], offsets[places], loadings[places, : book.loadings.shape[1]] = book[:3]
    unit = book.amounts.max()
    totals, squares = (
        np.concatenate([own.reshape(-1, _PLACES)[start:end].sum(axis=0) for start, end in rounds])
        for own in (amounts, amounts * (amounts / unit))
    )
    fields = {
        "factors": factors,
        "group_ends": ends.astype(np.uint64),
        "amounts": amounts,
        "offsets": offsets,
        "loadings": np.ascontiguousarray(loadings.reshape(-1, _PLACES, factors).transpose(0, 2, 1))
        if factors
        else np.zeros(1),
        "slot_totals": totals,
        "slot_amounts": unit * (squares / np.maximum(totals, 1e-300)),
        "mixing": problem.joint.link.mixing,
        "frailty_sign": problem.frailty_sign,
        "chance": Chart.of(problem.chance, *_CHANCE_RANGES[problem.frailty_sign]),
    }
    return _Laid(places, fields)


def places_of(problem: LoanProblem) -> Ints:
    return _laid[problem].places


def plan_of_loans(name: str, estimand: LoanEstimand, modes: Modes | None) -> Plan:
    """With no `modes`, plain Monte Carlo."""
    problem = estimand.problem
    if problem not in _laid:
        _laid[problem] = _laid_out(problem)
    fields, k = _laid[problem].fields, problem.joint.loadings.shape[1]
    aim = 0.0 if modes is None else modes.aim
    modes = modes or Modes(np.zeros((1, k + 1)), np.zeros(1), 0.0, 0.0)
    shifts, log_shares = np.zeros((COMPONENTS, max(fields["factors"], 1) + 1)), np.full(COMPONENTS, -np.inf)
    shifts[: len(modes.shifts), :k], shifts[: len(modes.shifts), -1] = modes.shifts[:, :k], modes.shifts[:, k]
    log_shares[: len(modes.shifts)] = modes.log_shares
    choice, keeps = Choice.of(log_shares, log_shares), aim > 0 and len(fields["amounts"]) <= _MOST_KEPT
    with np.errstate(invalid="ignore"):
        constants = np.fmax(log_shares - choice.log_weights - (shifts**2).sum(axis=1) / 2, NO_SHARE)
    log_unit = -float((modes.shifts[0] ** 2).sum()) / 2
    kernel = LoanKernel(
        normal=normal(),
        warp_words=_MOST_FACTORS + _GROUPS * _PLACES + keeps * _MOST_KEPT,
        keeps_chances=keeps,
        aim=aim,
        choice=choice,
        factor_shifts=np.ascontiguousarray(shifts[:, :-1].T),
        common_shifts=shifts[:, -1].copy(),
        log_shares=constants + log_unit,
        log_unit=log_unit,
        outcomes=Outcomes.of(estimand),
        **fields,
    )
    ceiling = min(_HEADROOM * math.exp(modes.log_tail), 1.0) * (
        problem.guess(1 / 2).spread if estimand.is_stop_loss else 1.0
    )
    cost = len(kernel.amounts) * (_LOAN_COST + _LOADING_COST * k) + _END_COST
    return Plan(name, (Stratum(kernel, cost, ceiling=ceiling),), fewest=4 * fewest_for_even_weights(estimand.rtol))
