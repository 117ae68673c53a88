"""Murthy and Juneja's twist, applied to the Fourier transform.

A term above a cap passes the threshold alone, so that part of the answer is known. The law cut off at the
cap has a generating function, and Chernoff's tilt moves the threshold into the bulk of the sum, where an
FFT has relative accuracy.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from gpurare.core.arrays import Floats
from gpurare.core.limits import MIN_PROBABILITY, TINY, too_small
from gpurare.laws.generating import Listed
from gpurare.methods.base import Shortcut, Solution, Solver, Solving
from gpurare.methods.transform.by_line import in_band, outside_bands
from gpurare.methods.transform.capped import CappedTotal, Compound
from gpurare.methods.transform.far_walks import FarWalk
from gpurare.methods.transform.inversion import Inversion
from gpurare.problems.base import Kind, Problem
from gpurare.problems.portfolios import PortfolioEstimand, PortfolioProblem
from gpurare.problems.sums import SumProblem
from gpurare.problems.walks import WalkProblem

_MOST_CELLS, _MOST_QUICK_CELLS = 2**19, 2**16  # about 150 MB and a second; and 50 ms
_HEADROOM = 0.1  # of the threshold: a count's table is listed for one this much higher
_USEFUL = 0.1  # a relative error
_MOST_ROUNDS, _TIGHTER = 3, 10.0  # on the tail, for a line whose mean needs more than the tail did
_KEPT = 3  # inversions, for the thresholds that follow


def _listed_for(problem: SumProblem | PortfolioProblem, threshold: float) -> float:
    return min(threshold + _HEADROOM * abs(threshold), (threshold + problem.support[1]) / 2)


def _portfolio_estimand(problem: PortfolioProblem, threshold: float, rtol: float, order: int) -> PortfolioEstimand:
    return PortfolioEstimand(
        problem, np.array([_listed_for(problem, threshold)]), order == 2, rtol, closed_are_listed=False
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
        return Inversion(totals, order, lambda _: (0.0, 0.0))
    known, sure = float(estimand.known[0]), float(replace(estimand, is_stop_loss=False).known[0]) if order == 2 else 0.0
    return Inversion(
        totals,
        order,
        lambda b: (known + sure * (estimand.threshold - b), float(estimand.dropped[0]) + Listed.error * known),
        estimand.threshold,
    )


def _inversion(problem: SumProblem | PortfolioProblem, threshold: float, rtol: float, order: int) -> Inversion:
    if isinstance(problem, PortfolioProblem):
        return _portfolio_inversion(problem, threshold, rtol, order)
    law, closed = problem.law, problem.count.generating
    if closed is not None:
        return Inversion([CappedTotal((Compound(law, closed),), threshold, rtol)], order, lambda _: (0.0, 0.0))
    highest = _listed_for(problem, threshold)
    estimand = problem.estimand(np.array([highest]), order == 2, rtol)

    def known(threshold: float) -> tuple[float, float]:
        there = replace(estimand, thresholds=np.array([threshold]))
        value = float(there.up_to_one_term[0])
        one_term = max(value - float(there.known[0]), 0.0)
        return value, there.dropped + value * Listed.error + one_term * float(law.error_at(there.thresholds)[0])

    ranges = [some.counts for some in estimand.by_count(2) if not some.counts.is_empty]
    return Inversion(
        [CappedTotal((Compound(law, Listed(counts)),), threshold, rtol) for counts in ranges], order, known, highest
    )


class _Solving(Solving):
    def __init__(self, problem: SumProblem | PortfolioProblem):
        self.problem = problem
        self._recent: list[tuple[Inversion, float, float]] = []  # with the tolerance asked for, and the error reached

    def at(self, threshold: float, rtol: float, is_stop_loss: bool = False, quick: bool = False) -> Solution:
        order, threshold = 1 + is_stop_loss, threshold if is_stop_loss else self.problem.nudged(threshold)
        with np.errstate(all="ignore"):
            for inversion, asked, reached in self._recent:
                if inversion.order == order and threshold <= inversion.highest:
                    found = inversion.at(threshold, rtol)
                    is_best = (
                        asked < reached < _USEFUL and found.error <= 2 * reached * found.value
                    )  # a new one would fail too
                    if (found.obstacle is None or is_best) and found.value >= MIN_PROBABILITY:
                        return found
            inversion = _inversion(self.problem, threshold, rtol, order)
            found = inversion.refine(threshold, rtol, _MOST_QUICK_CELLS if quick else _MOST_CELLS)
        self._recent = [
            (inversion, math.inf if quick else rtol, found.error / max(found.value, TINY)),
            *self._recent[: _KEPT - 1],
        ]
        if not is_stop_loss and found.value + found.error < 2 * MIN_PROBABILITY and found.value < MIN_PROBABILITY:
            raise too_small()
        if found.obstacle and not is_stop_loss:
            self.problem.refuse_if_too_shallow(threshold, found.value)
        return found

    def by_line(self, threshold: float, rtol: float) -> tuple[Floats, Floats, str | None]:
        assert isinstance(self.problem, PortfolioProblem)
        threshold, wanted = self.problem.nudged(threshold), rtol / 2
        estimand = replace(_portfolio_estimand(self.problem, threshold, rtol, 1), by_line=True)
        with np.errstate(all="ignore"):
            inversion = _portfolio_inversion(self.problem, threshold, wanted / _TIGHTER, 1)
            for _ in range(_MOST_ROUNDS):
                tail = inversion.refine(threshold, wanted, _MOST_CELLS)
                values, errors = np.sum([in_band(band, threshold) for band in inversion.bands], axis=0)
                values += estimand.known[1:] + sum(outside_bands(capped, threshold) for capped in inversion.totals)
                errors += estimand.dropped[1:] + np.abs(values) * tail.error / max(tail.value, TINY)
                if tail.obstacle or not (errors > rtol * np.abs(values)).any():
                    break
                wanted = min(wanted, tail.error / tail.value) / _TIGHTER
        obstacle = tail.obstacle if tail.error > rtol * tail.value else None
        return np.append(tail.value, values), np.append(tail.error, errors), obstacle


@dataclass(frozen=True)
class Transform(Solver):
    """Inverts the Fourier transform of a sum or a portfolio along a tilted line, with no simulation.

    Its cost does not grow with the number of terms, and its error is relative at any depth.

    Notes
    -----
    A term above a cap c passes b alone. With G the count's generating function and phi(s) = E[exp(s X); X <= c], the
    rest of the tail is the integral of G(phi(s)) exp(-s b) / (2 pi s) along s = theta + i omega, at Chernoff's theta.
    The manual's page on `transform` derives it.

    References
    ----------
    K. R. A. Murthy and S. Juneja, State-independent importance sampling for estimating large deviation probabilities in
    heavy-tailed random walks, Tata Institute of Fundamental Research. The twist, there applied to draws.

    Examples
    --------
    >>> import gpurare as gr
    >>> from scipy import stats
    >>> model, method = gr.Sum(stats.lognorm(1), stats.poisson(1e6)), gr.methods.Transform()
    >>> print(f"{gr.tail_probability(model, 1.7e6, method=method, rtol=0.003, rng=1):.1e}")
    1.3e-21
    """

    name = "transform"
    kinds = (Kind.FIXED_SUM, Kind.RANDOM_SUM, Kind.PORTFOLIO)
    gives_stop_loss = True

    def prepare(self, problem: SumProblem | PortfolioProblem) -> Solving:
        return _Solving(problem)

    def shortcut(self, problem: Problem) -> Shortcut | None:
        return FarWalk.of(problem, self.prepare) if isinstance(problem, WalkProblem) else None
