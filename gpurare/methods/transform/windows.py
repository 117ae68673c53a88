"""Covers a request's thresholds with windows. Each is one inversion, with its own cap and tilt."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpurare.core import clock
from gpurare.core.arrays import Bools, Floats, Ints
from gpurare.core.limits import MIN_PROBABILITY, TINY, too_small
from gpurare.errors import InputError
from gpurare.laws.generating import Listed
from gpurare.methods.base import NO_SOLUTION, Request, Solution, Solving, refused
from gpurare.methods.transform.by_line import in_band, outside_bands
from gpurare.methods.transform.capped import CappedTotal, Compound
from gpurare.methods.transform.inversion import Inversion
from gpurare.problems.base import What
from gpurare.problems.portfolios import PortfolioEstimand, PortfolioProblem
from gpurare.problems.sums import SumProblem

_MOST_CELLS, _MOST_QUICK_CELLS = 2**19, 2**16  # about 150 MB and a second; and 50 ms
_KEPT_CELLS, _KEPT_WINDOWS = 2**20, 64  # for the requests that follow
_HEADROOM = 0.1  # of the threshold: a count's table is listed for one this much higher
_NEAR = 0.05  # of the way from the sum's centre: so near a window that failed, another would fail too
_FIRST_BATCH = 128  # thresholds that are tried on a window at once. The number doubles while it serves them.
_MOST_ROUNDS, _TIGHTER = 3, 10.0  # on the tail, for a line whose mean needs more than the tail did
_WHAT = {1: What.TAIL, 2: What.STOP_LOSS}  # by the power of s that the transform is divided by


def _nothing(thresholds: Floats) -> tuple[Floats, Floats]:
    return np.zeros(len(thresholds)), np.zeros(len(thresholds))


def _listed_for(problem: SumProblem | PortfolioProblem, threshold: float) -> float:
    return min(threshold + _HEADROOM * abs(threshold), (threshold + problem.support[1]) / 2)


def _portfolio_estimand(problem: PortfolioProblem, threshold: float, rtol: float, order: int) -> PortfolioEstimand:
    return PortfolioEstimand(
        problem, np.array([_listed_for(problem, threshold)]), _WHAT[order], rtol, closed_are_listed=False
    )


def _portfolio_inversion(problem: PortfolioProblem, threshold: float, rtol: float, order: int) -> Inversion:
    estimand, totals = _portfolio_estimand(problem, threshold, rtol, order), []
    for ranges in estimand.count_ranges:
        counts = [
            line.count.generating if own is None else Listed(own)
            for line, own in zip(problem.lines, ranges, strict=True)
        ]
        totals.append(
            CappedTotal(
                tuple(Compound(line.law, count) for line, count in zip(problem.lines, counts, strict=True) if count),
                threshold,
                rtol,
            )
        )
    if not any(estimand.counts):
        return Inversion(totals, order, _nothing)
    known, sure = float(estimand.known[0]), float(replace(estimand, what=What.TAIL).known[0]) if order == 2 else 0.0
    return Inversion(
        totals,
        order,
        lambda b: (
            known + sure * (estimand.threshold - b),
            np.full(len(b), estimand.dropped[0] + Listed.error * known),
        ),
        estimand.threshold,
    )


def _inversion(problem: SumProblem | PortfolioProblem, threshold: float, rtol: float, order: int) -> Inversion:
    if isinstance(problem, PortfolioProblem):
        return _portfolio_inversion(problem, threshold, rtol, order)
    law, closed = problem.law, problem.count.generating
    if closed is not None:
        return Inversion([CappedTotal((Compound(law, closed),), threshold, rtol)], order, _nothing)
    highest = _listed_for(problem, threshold)
    estimand = problem.estimand(np.array([highest]), _WHAT[order], rtol)

    def known(thresholds: Floats) -> tuple[Floats, Floats]:
        there = replace(estimand, thresholds=thresholds)
        values = there.up_to_one_term
        one_term = np.maximum(values - there.known, 0.0)
        return values, there.dropped + values * Listed.error + one_term * law.error_at(thresholds)

    ranges = [some.counts for some in estimand.by_count(2) if not some.counts.is_empty]
    return Inversion(
        [CappedTotal((Compound(law, Listed(counts)),), threshold, rtol) for counts in ranges], order, known, highest
    )


class _Window(NamedTuple):
    inversion: Inversion
    home: float  # the threshold that it was built for
    failed_with: int  # the most cells that it was allowed, if it fell short there; or else 0

    def is_as_good_as_any(self, thresholds: Floats, most_cells: int) -> Bools:
        reach = max((max(c.spread, abs(self.home - c.centre)) for c in self.inversion.totals), default=0.0)
        return (np.abs(thresholds - self.home) <= _NEAR * reach) & (self.failed_with >= most_cells)


class Windows(Solving):
    """Inverts at the highest open threshold, reads off all the lower ones that this serves, and repeats."""

    def __init__(self, problem: SumProblem | PortfolioProblem):
        self.problem = problem
        self._kept: list[_Window] = []

    def _checked(self, solution: Solution, request: Request, place: int) -> Solution:
        """The solution, or the refusal that a tail past what doubles or the tables hold calls for."""
        if request.what is What.TAIL:
            if solution.value + solution.error < 2 * MIN_PROBABILITY and solution.value < MIN_PROBABILITY:
                return refused(too_small())
            try:
                if solution.obstacle:
                    self.problem.refuse_if_too_shallow(float(request.thresholds[place]), solution.value)
            except InputError as refusal:
                return refused(refusal)
        return solution

    def _read_off(self, window: _Window, request: Request, places: Ints, cells: int, found: list[Solution]) -> Ints:
        """Puts in `found` what the window serves of these places, and returns the others."""
        if not (is_within := request.thresholds[places] <= window.inversion.highest).any():
            return places
        left, tried = places[~is_within].tolist(), request.only(places[is_within])
        is_final = window.is_as_good_as_any(tried.thresholds, cells).tolist()
        for k, solution, final in zip(places[is_within].tolist(), window.inversion.at(tried), is_final, strict=True):
            if solution.obstacle is None and solution.value >= MIN_PROBABILITY:
                found[k] = solution
            elif final or solution.obstacle is None or solution.value + solution.error < MIN_PROBABILITY:
                found[k] = self._checked(solution, request, k)
            else:
                left.append(k)
        return np.array(left, dtype=np.int64)

    def _from_kept(self, request: Request, order: int, cells: int, found: list[Solution]) -> Ints:
        """Tries each threshold on the nearest window above it and the nearest below, and returns those left."""
        places = np.arange(len(found))
        windows = sorted((w for w in self._kept if w.inversion.order == order), key=lambda window: window.home)
        for step in (0, -1) if windows else ():
            nearest = np.searchsorted([window.home for window in windows], request.thresholds[places]) + step
            left = [
                self._read_off(windows[k], request, own, cells, found) if 0 <= k < len(windows) else own
                for k in np.unique(nearest).tolist()
                for own in [places[nearest == k]]
            ]
            places = np.concatenate([places[:0], *left])
        return places

    def _new_window(self, request: Request, order: int, cells: int) -> tuple[_Window, Solution]:
        home = float(request.thresholds[0])
        inversion = _inversion(self.problem, home, float(request.rtols[0]), order)
        solution = inversion.refine(request, cells)
        window = _Window(inversion, home, cells if solution.obstacle else 0)
        self._kept = [window, *(kept for kept in self._kept if (kept.home, kept.inversion.order) != (home, order))]
        sizes = np.cumsum([kept.inversion.cells * len(self.problem.laws) for kept in self._kept[:_KEPT_WINDOWS]])
        del self._kept[max(int(np.sum(sizes <= _KEPT_CELLS)), 1) :]
        return window, self._checked(solution, request, 0)

    def solve(self, request: Request, quick: bool = False) -> list[Solution]:
        if request.what is not What.STOP_LOSS:
            request = request._replace(thresholds=self.problem.nudged(request.thresholds))
        order, cells = 1 + (request.what is What.STOP_LOSS), _MOST_QUICK_CELLS if quick else _MOST_CELLS
        found = [NO_SOLUTION] * len(request.rtols)
        with np.errstate(all="ignore"), suppress(clock.OutOfTime):  # what is done by then is kept
            if request.what is What.BY_LINE:
                return self._by_line(request, cells)
            places = self._from_kept(request, order, cells, found)
            places = places[np.argsort(-request.thresholds[places], kind="stable")]
            while len(places):
                first, places, batch = places[:1], places[1:], _FIRST_BATCH
                try:
                    window, found[first[0]] = self._new_window(request.only(first), order, cells)
                except InputError as refusal:
                    found[first[0]] = refused(refusal)
                    continue
                while len(places) and not len(left := self._read_off(window, request, places[:batch], cells, found)):
                    places, batch = places[batch:], 2 * batch
                places = np.append(left, places[batch:]) if len(places) else places
        return found

    def _by_line(self, request: Request, cells: int) -> list[Solution]:
        assert isinstance(self.problem, PortfolioProblem)
        threshold, rtol = float(request.thresholds[0]), float(request.rtols.min())
        estimand = replace(_portfolio_estimand(self.problem, threshold, rtol, 1), what=What.BY_LINE)
        inversion, wanted = _portfolio_inversion(self.problem, threshold, rtol / _TIGHTER, 1), rtol / 2
        for _ in range(_MOST_ROUNDS):
            tail = inversion.refine(Request.of(What.TAIL, [threshold], wanted, request.floors[0]), cells)
            values, errors = np.sum([in_band(band, threshold) for band in inversion.bands], axis=0)
            values += estimand.known[1:] + sum(outside_bands(capped, threshold) for capped in inversion.totals)
            errors += estimand.dropped[1:] + np.abs(values) * tail.error / max(tail.value, request.floors[0], TINY)
            values, errors = np.append(tail.value, values), np.append(tail.error, errors)
            if not (is_short := errors > request.allowed(values)).any() or tail.obstacle:
                break
            wanted = min(wanted, tail.error / max(tail.value, TINY)) / _TIGHTER
        obstacle = tail.obstacle or "a line's mean needs more digits than the tail has"
        return list(
            map(Solution, values.tolist(), errors.tolist(), [obstacle if short else None for short in is_short])
        )
