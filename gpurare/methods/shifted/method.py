"""The method `shifted`, for both dependent parts and loans."""

from dataclasses import dataclass

import numpy as np

from gpurare.core import clock
from gpurare.core.arrays import Floats
from gpurare.core.plan import Plan
from gpurare.core.stream import Stream
from gpurare.methods.base import Simulator
from gpurare.methods.shifted.loans import LoanKernel, plan_of_loans
from gpurare.methods.shifted.mixture import shifts_for
from gpurare.methods.shifted.modes import modes_for
from gpurare.methods.shifted.parts import plan_of_parts
from gpurare.methods.shifted.rounds import laid_out
from gpurare.problems.base import Kind, Problem
from gpurare.problems.dependent import DependentEstimand
from gpurare.problems.loans import LoanEstimand, LoanProblem

_SHARES_WORK, _SHARES_SIZES = 2**25, (64, 2**18)  # draws of loans, a few seconds of NumPy; and replicates


@dataclass(frozen=True)
class Shifted(Simulator):
    """Shifts the normals behind a copula by a mixture. For `Dependent` parts, and for `Loans`.

    Notes
    -----
    The mixture has a shift for each part's big jump, and some for a rise of many. A replicate is the normals' own
    density over the mixture's, if the total passes the threshold. For loans it shifts the factors alone, and given
    those twists each default's odds by exp(theta c), with c its loss. The manual's page on dependence derives both.

    References
    ----------
    P. Glasserman and J. Li, Importance sampling for portfolio credit risk, Management Science 51(11), 1643-1656, 2005.

    Examples
    --------
    >>> import gpurare as gr
    >>> from scipy import stats
    >>> model = gr.Dependent(gr.Sum(stats.norm(), 4), gr.GaussianCopula(0.5))
    >>> print(f"{gr.tail_probability(model, 20, method=gr.methods.Shifted(), rtol=0.003, rng=1):.1e}")
    1.3e-10
    """

    name = "shifted"
    kinds = (Kind.ONE_FACTOR, Kind.FACTORS)
    shares_draws = gives_stop_loss = True

    def plan(self, estimand: DependentEstimand | LoanEstimand) -> Plan:
        if isinstance(estimand, LoanEstimand):
            return plan_of_loans(self.name, estimand, modes_for(estimand.problem, estimand.threshold))
        return plan_of_parts(self.name, estimand, shifts_for(estimand))


def loan_shares(problem: Problem, ends: Floats, weights: Floats, key: int) -> tuple[Floats, Floats, int]:
    """Each loan's share of E[S h(S)], its error and the replicates. h adds up `weights` for the `ends` that S passes.

    It runs on the host, since a kernel would have to keep a value for each loan and replicate. A loan's own default is
    integrated out given the others, so that a rare one has little noise.
    """
    assert isinstance(problem, LoanProblem)
    kernel = Shifted().plan(problem.estimand(ends[:1])).strata[0].kernel
    assert isinstance(kernel, LoanKernel)
    size, amounts = int(np.clip(_SHARES_WORK / len(kernel.amounts), *_SHARES_SIZES)), kernel.amounts[:, None]
    sums, squares, products, total_squares, unit = *np.zeros((3, len(amounts))), 0.0, None
    with np.errstate(all="ignore"):
        for draws in kernel.draws(Stream(key, np.arange(size, dtype=np.uint64), clock.check)):
            unit = unit or float(problem.rough_log_tail(ends[:1])[0])
            with_own = kernel.amounts @ draws.defaults + amounts * ~draws.defaults
            passed = sum(weight * (with_own > end) for end, weight in zip(problem.nudged(ends), weights, strict=True))
            others_weights = np.exp(np.minimum(draws.log_weights - draws.log_ratios - unit, 300.0))
            values = passed * draws.chances * (amounts / amounts.max()) * others_weights
            totals = values.sum(axis=0)
            sums += values.sum(axis=1)
            squares += (values**2).sum(axis=1)
            products += values @ totals
            total_squares += float(totals @ totals)
        shares = sums / sums.sum()
        errors = np.sqrt(np.maximum(squares - 2 * shares * products + shares**2 * total_squares, 0.0)) / sums.sum()
    _, places = laid_out(problem)
    return shares[places], errors[places], size
