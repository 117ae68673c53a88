"""The transform of a loan book: a product over up to a million loans, had from a series for its log."""

import math
from typing import Any

import numpy as np
from scipy import special

from gpurare.core import clock
from gpurare.core.arrays import Floats
from gpurare.core.limits import TINY
from gpurare.methods.base import Request
from gpurare.methods.transform.one_factor import Node, over_factor
from gpurare.methods.transform.rule import change_of
from gpurare.methods.transform.spectral import Aim, ByLevels, Grid, inverse
from gpurare.problems.base import What
from gpurare.problems.loans import LoanProblem

_CELLS, _FINER, _MOST_LATTICE = 2**9, 8, 2**13  # at first, the growth by level, and of an exact lattice at first
_SERIES_ODDS, _LAST_TERM = 0.7, 1e-12  # the odds up to which the series serves, and where it ends
_POINTS_AT_ONCE = 2**20
_LOG_UNSEEN = -40.0  # of the transform's modulus
_BINS = 48  # of the log amounts and of the logits, for a rough cumulant of a large book
_MANY = 4096
_KEPT = 8  # inversions of an independent book, for the requests that follow


def _rough(amounts: Floats, logits: Floats) -> tuple[Floats, Floats, Floats]:
    """Amounts, logits and counts of classes with about the same mean loss and spread."""
    if len(amounts) <= _MANY:
        return amounts, logits, np.ones(len(amounts))
    a, b = (
        ((own - own.min()) / (np.ptp(own) + 1e-9) * bins).astype(int)
        for own, bins in ((np.log(amounts), 8 * _BINS), (logits.clip(-30, 30), _BINS // 2))
    )
    classes, chances = np.unique(a * _BINS + b, return_inverse=True)[1], special.expit(logits).clip(min=1e-200)
    counts, defaults, losses = (np.bincount(classes, own) for own in (None, chances, chances * amounts))
    return losses / defaults, special.logit((defaults / counts).clip(max=1 - 1e-16)), counts.astype(float)


def _log_ratios(amounts: Floats, logits: Floats, grid: Grid) -> Any:
    """The log transform of a book with these tilted logits.

    With odds o below 1, log(1 + o z) is the sum of -(-o z)^k / k, so each term is one FFT for all the loans. A likelier
    default is a sure one less a loan with the odds 1 / o. Odds near 1 are multiplied out, where anything is left.
    """
    omega, per_amount = grid.frequencies, grid.cells / grid.period
    is_even, is_likely = np.abs(logits) < -math.log(_SERIES_ODDS), logits > 0
    odds, places = np.exp(-np.abs(logits[~is_even])), np.where(is_likely, -amounts, amounts)[~is_even] * per_amount
    logs, powers, k, waiting = -1j * omega * amounts[is_likely & ~is_even].sum(), odds, 1, []
    while len(odds):
        clock.check()
        waiting.append(((-1) ** (k + 1) / k * powers, k * places))
        kept = (powers := powers * odds) > _LAST_TERM * min(1.0, float(odds.max()) if k == 1 else 1.0)
        odds, places, powers, k = odds[kept], places[kept], powers[kept], k + 1
        if not len(odds) or sum(len(own) for own, _ in waiting) > _POINTS_AT_ONCE:
            weights, points = map(np.concatenate, zip(*waiting, strict=True))
            logs, waiting = logs + change_of(weights, points, grid.cells)[0][: len(omega)], []
    if is_even.any():
        q, even = special.expit(logits[is_even]), amounts[is_even]
        bounds = logs.real + change_of(q * (1 - q), even * per_amount, grid.cells)[0][: len(omega)].real
        logs[bounds <= _LOG_UNSEEN] = -np.inf
        seen = np.flatnonzero(bounds > _LOG_UNSEEN)
        for own in np.array_split(seen, len(seen) * len(q) // _POINTS_AT_ONCE + 1):
            clock.check()
            logs[own] += np.log(1 + q * np.expm1(-1j * np.outer(omega[own], even)) + 1e-300).sum(axis=1)
    return logs


class _Given:
    """A book of independent loans, aimed at one threshold."""

    def __init__(self, problem: LoanProblem, chances: Floats, threshold: float, level: int):
        self.problem, self.level, self.chances = problem, level, chances
        self.logits = special.logit(chances.clip(TINY, 1 - 1e-16))
        amounts, logits, counts = _rough(problem.amounts, self.logits)
        untilted = special.log_expit(-logits)

        def cumulant(tilts: Floats) -> Floats:
            return np.asarray((untilted - special.log_expit(-logits - np.outer(tilts, amounts))) @ counts)

        self.aim = Aim.of(cumulant, threshold, float(np.hypot.reduce(np.sqrt(counts) * amounts)))
        self._spectrum: tuple[Grid, float, Any] | None = None

    def node(self, thresholds: Floats, order: int) -> Node:
        whole = np.ones(len(thresholds)) if order == 1 else self.problem.amounts @ self.chances - thresholds
        return Node(
            whole * (self.aim.theta < 0), self.aim.bound(thresholds, order), lambda: self._rest(thresholds, order)
        )

    def _rest(self, thresholds: Floats, order: int) -> tuple[Floats, Floats]:
        aim, problem, finer = self.aim, self.problem, _FINER**self.level
        if self._spectrum is None:
            is_large = len(problem.amounts) > _MANY and not self.level
            grid = Grid.of(
                aim.period,
                _CELLS * finer,
                problem.spacing,
                min(_MOST_LATTICE * finer, 2**20) * (not is_large or self.problem.is_independent),
            )
            tilted = self.logits + aim.theta * problem.amounts
            log_total = float((special.log_expit(-self.logits) - special.log_expit(-tilted)).sum())
            self._spectrum = grid, log_total, np.exp(_log_ratios(problem.amounts, tilted, grid))
        values, errors = inverse(
            aim, *self._spectrum, thresholds, order, problem.terms + _LAST_TERM * len(problem.amounts) / 4e-16
        )
        return values[0], errors[0] + aim.aliasing(thresholds, order, self._spectrum[0].period)


class LoanBook(ByLevels):
    """Independent loans, or loans under one factor."""

    problem: LoanProblem

    def __init__(self, problem: LoanProblem):
        super().__init__(problem)
        self._kept: list[_Given] = []

    def _independent(self, request: Request, order: int, level: int) -> tuple[Floats, Floats]:
        b = request.thresholds
        for given in [*self._kept, None]:
            if given is None:
                given = _Given(self.problem, self.problem.chances, float(b[0]), level)
                self._kept = [given, *self._kept][:_KEPT]
            known, bound, rest = given.node(b, order)
            values, errors = (
                np.where(bound < 1e-17 * known, [0 * bound, bound], rest())
                if (bound > 1e-17 * known).any() and bound[0] > 0
                else (0 * bound, bound)
            )
            if errors[0] <= request.allowed(known + values)[0]:
                break
        return known + values, errors

    def _at(self, request: Request, level: int) -> tuple[Floats, Floats]:
        problem, b, order = self.problem, request.thresholds, 1 + (request.what is What.STOP_LOSS)
        if problem.is_independent:
            return self._independent(request, order, level)
        book = problem.book
        slopes = book.loadings.sum(axis=1) + problem.frailty_sign

        def node_at(factor: float) -> Node:
            return _Given(problem, problem.chance(book.offsets + slopes * factor), float(b[0]), level).node(b, order)

        values, errors = over_factor(
            problem.joint.link, node_at, float(problem.rough_log_tail(b[:1])[0]), request.allowed
        )
        return values, errors + values * problem.table_error(1.0, 0.0, False)
