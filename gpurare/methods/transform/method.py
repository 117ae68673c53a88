"""Murthy and Juneja's twist, applied to the Fourier transform.

A term above a cap passes the threshold alone, so that part of the answer is known. The law cut off at the
cap has a generating function, and Chernoff's tilt moves the threshold into the bulk of the sum, where an
FFT has relative accuracy.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from gpurare.core.limits import MIN_PROBABILITY, TINY, too_small
from gpurare.laws.generating import Listed
from gpurare.methods.base import Solution, Solver, Solving
from gpurare.methods.transform.book import Book, Line
from gpurare.methods.transform.inversion import Inversion
from gpurare.problems.base import Kind
from gpurare.problems.sums import SumProblem

_MOST_CELLS, _MOST_QUICK_CELLS = 2**19, 2**16  # about 150 MB and a second; and 50 ms
_HEADROOM = 0.1  # of the threshold: a count's table is listed for one this much higher
_USEFUL = 0.1  # a relative error
_KEPT = 3  # inversions, for the thresholds that follow


def _inversion(problem: SumProblem, threshold: float, rtol: float, order: int) -> Inversion:
    law, closed = problem.law, problem.count.generating
    if closed is not None:
        return Inversion([Book((Line(law, closed),), threshold, rtol)], order, lambda _: (0.0, 0.0))
    highest = min(threshold + _HEADROOM * abs(threshold), (threshold + problem.support[1]) / 2)
    goal = problem.goal(np.array([highest]), order == 2, rtol)

    def known(threshold: float) -> tuple[float, float]:
        there = replace(goal, thresholds=np.array([threshold]))
        value = float(there.up_to_one_term[0])
        one_term = max(value - float(there.known[0]), 0.0)
        return value, there.dropped + value * Listed.error + one_term * float(law.error_at(there.thresholds)[0])

    ranges = [some.counts for some in goal.by_count(2) if not some.counts.is_empty]
    return Inversion([Book((Line(law, Listed(counts)),), threshold, rtol) for counts in ranges], order, known, highest)


class _Solving(Solving):
    def __init__(self, problem: SumProblem):
        self.problem = problem
        self._recent: list[tuple[Inversion, float, float]] = []  # with the tolerance asked for, and the error reached

    def at(self, threshold: float, rtol: float, excess: bool = False, quick: bool = False) -> Solution:
        order, threshold = 1 + excess, threshold if excess else self.problem.nudged(threshold)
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
        if not excess and found.value + found.error < 2 * MIN_PROBABILITY and found.value < MIN_PROBABILITY:
            raise too_small()
        if found.obstacle and not excess:
            self.problem.refuse_if_too_shallow(threshold, found.value)
        return found


@dataclass(frozen=True)
class Transform(Solver):
    """Inverts the sum's Fourier transform along a tilted line, with no simulation.

    Its cost does not grow with the number of terms, and its error is relative at any depth.
    """

    name = "transform"
    reach = (Kind.FIXED_SUM, Kind.RANDOM_SUM)
    gives_excess = True

    def prepare(self, problem: SumProblem) -> Solving:
        return _Solving(problem)
