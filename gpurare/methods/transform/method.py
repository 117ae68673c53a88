"""Murthy and Juneja's twist, applied to the Fourier transform.

A term above a cap passes the threshold alone, so that part of the answer is known. The law cut off at the
cap has a generating function, and Chernoff's tilt moves the threshold into the bulk of the sum, where an
FFT has relative accuracy.
"""

from dataclasses import dataclass

import numpy as np

from gpurare.methods.base import NO_SOLUTION, Request, Solution, Solver, Solving
from gpurare.methods.transform.chains import ChainMaximum, ChainSum
from gpurare.methods.transform.far_walks import FarWalk
from gpurare.methods.transform.loans import LoanBook
from gpurare.methods.transform.one_factor import OneFactor
from gpurare.methods.transform.staircase import Enumeration
from gpurare.methods.transform.windows import Windows
from gpurare.problems.base import Kind, Problem, What
from gpurare.problems.chains import ChainProblem
from gpurare.problems.dependent import DependentProblem
from gpurare.problems.loans import LoanProblem
from gpurare.problems.portfolios import PortfolioProblem
from gpurare.problems.sums import SumProblem
from gpurare.problems.walks import WalkProblem

_NARROW = 0.01  # of the largest atom: smooth terms below this scale leave the sum a comb, which needs a fine grid


class _WithAtoms(Solving):
    """Tries both listing the sums of atoms and inverting, quickly first. What failed last goes to the back."""

    def __init__(self, problem: SumProblem | PortfolioProblem):
        self._windows = Windows(problem)
        self._order: list[Solving] = [Enumeration(problem), self._windows]
        largest = max(float(np.abs(law.values).max(initial=0.0)) for law in problem.laws)
        if any(law.smooth and _NARROW * largest < law.smooth.scale for law in problem.laws):
            self._order.reverse()

    def solve(self, request: Request, quick: bool = False) -> list[Solution]:
        found = [NO_SOLUTION] * len(request.rtols)
        for solving, is_quick in [*((own, True) for own in self._order), (self._windows, False)][: 3 - quick]:
            if not (places := [k for k, own in enumerate(found) if own.obstacle]):
                break
            places = list(range(len(found))) if request.what is What.BY_LINE else places
            others = solving.solve(request if request.what is What.BY_LINE else request.only(places), is_quick)
            for k, other in zip(places, others, strict=True):
                found[k] = other if other.obstacle is None or other.error < found[k].error else found[k]
            if solving is self._order[0] and any(other.obstacle for other in others):
                self._order = self._order[::-1]
        return found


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
    kinds = (Kind.FIXED_SUM, Kind.RANDOM_SUM, Kind.PORTFOLIO, Kind.ONE_FACTOR, Kind.CHAIN)
    gives_stop_loss = True

    def prepare(
        self, problem: SumProblem | PortfolioProblem | DependentProblem | LoanProblem | ChainProblem
    ) -> Solving:
        if isinstance(problem, ChainProblem):
            return (ChainMaximum if problem.is_maximum else ChainSum)(problem)
        if isinstance(problem, LoanProblem):
            return LoanBook(problem) if problem.as_sum is None else self.prepare(problem.as_sum)
        if isinstance(problem, DependentProblem):
            return OneFactor(problem)
        return (_WithAtoms if any(law.values.any() for law in problem.laws) else Windows)(problem)

    def expansion(self, problem: Problem) -> Solving | None:
        return FarWalk.of(problem, self.prepare) if isinstance(problem, WalkProblem) else None
