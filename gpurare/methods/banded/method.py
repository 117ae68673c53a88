"""Conditional Monte Carlo, stratified on the second largest increment and tilted in each stratum.

P(S_n > b) = n E P(X > max(M, b - S)), with M and S over n - 1 increments. In band k of M, one of
them is drawn from the band and the rest from the law cut off above it, all tilted by theta_k.
Dividing by J, the number that lie in the band, undoes the forcing.
"""

import math
from dataclasses import dataclass, replace
from functools import singledispatchmethod

import numpy as np

from gpurare.core.arrays import Floats, log_sum_exp
from gpurare.core.limits import TINY, whole_number
from gpurare.core.plan import Plan, Stratum
from gpurare.methods.banded.bands import Bands
from gpurare.methods.banded.kernel import BandedKernel, BelowCut
from gpurare.methods.banded.lines import portfolio_strata
from gpurare.methods.banded.ruin import ruin_strata
from gpurare.methods.banded.splitting import count_importance, tilted_bands
from gpurare.methods.banded.tilts import LOOSEST_CEILING, NEGLIGIBLE, best_tilts_for_sum, least_maxima
from gpurare.methods.banded.walks import walk_strata
from gpurare.methods.base import Pilot, Surveyor
from gpurare.methods.shared.payoff import TAIL_AND_SQUARE, Payoff
from gpurare.problems import Estimand, Problem
from gpurare.problems.base import Kind
from gpurare.problems.portfolios import PortfolioEstimand
from gpurare.problems.ruin import RuinEstimand
from gpurare.problems.sums import SumEstimand, SumProblem
from gpurare.problems.walks import WalkEstimand

_MOST_BANDS = 256
_END_COST = 12  # of a replicate's count, its forced increment and its look-up in the tail, in draws
_TUNED_ODDS = 15  # of the tuned proposal for the count: the rest bounds the weights where the tuning is wrong
_NEXT_COUNTS, _LOG_NEXT_SHARE = 2, -4.0  # those above the likeliest count get at least this share of its draws
_LOG_UNSEEN, _DEVIATIONS = -14.0, 5.0  # a sum that is low by one such term, or by this much, is one in a million


def _largest_fall(estimand: SumEstimand) -> float:
    """The share of P(X > b - S) that is lost when the other terms' sum S is far below its typical value."""
    law, n, (mean, deviation) = estimand.law, estimand.typical_count, estimand.moments
    lowest = float(law.table.lower_quantile(_LOG_UNSEEN - math.log(n))) + min(n * mean, 0.0)
    lowest = 0.0 if law.low >= 0 else min(lowest - _DEVIATIONS * deviation * math.sqrt(n), 0.0)
    typical, low = law.table.log_tail(estimand.thresholds[-1] - np.array([(n - 1) * mean, lowest])).tolist()
    return -math.expm1(min(low - typical, 0.0)) if typical > -math.inf else 1.0


def _defended(log_masses: Floats, tuned: Floats, plain: Floats) -> tuple[Floats, bool]:
    """The log bias of the count, mostly `tuned`, and whether it was raised for the counts after the likeliest.

    With atoms the likeliest may just fail to pass, and leave the answer to those.
    """
    tuned, plain = (logs - log_sum_exp(logs + log_masses) for logs in (tuned, plain))
    log_bias = np.logaddexp(tuned + math.log(_TUNED_ODDS), plain)
    top = int(np.argmax(log_bias + log_masses))
    after = top + 1 + np.flatnonzero(log_masses[top + 1 : top + 1 + _NEXT_COUNTS] > -np.inf)
    least = log_bias[top] + log_masses[top] + _LOG_NEXT_SHARE - log_masses[after]
    is_raised = bool((least > log_bias[after]).any())
    log_bias[after] = np.maximum(log_bias[after], least)
    return log_bias, is_raised


@dataclass(frozen=True)
class Banded(Surveyor):
    """Stays efficient whether one big jump, several, or a shift of all increments brings the event about.

    For sums, portfolios, and walks with a horizon.

    Parameters
    ----------
    bands : int
        The most bands between the typical maximum and half the threshold.

    Notes
    -----
    The second largest increment M is stratified into bands. In each, one increment is drawn from the band and n - 2
    from the law cut off above it, all tilted. With S their sum, L their likelihood ratio and J the number in the band,
    a replicate is n (n - 1) L P(X > max(M, b - S)) / J. The manual's page on `banded` derives it.

    References
    ----------
    S. Asmussen and D. P. Kroese, Improved algorithms for rare event simulation with heavy tails, Advances in Applied
    Probability 38(2), 545-558, 2006. The identity is its (1.3).

    Examples
    --------
    >>> import gpurare as gr
    >>> from scipy import stats
    >>> model, method = gr.Sum(stats.weibull_min(0.75), 10), gr.methods.Banded(bands=8)
    >>> print(f"{gr.tail_probability(model, 120, method=method, rtol=0.003, rng=1):.0e}")
    8e-14
    """

    name = "banded"
    kinds = (Kind.FIXED_SUM, Kind.RANDOM_SUM, Kind.PORTFOLIO, Kind.HORIZON, Kind.TIMED)
    shares_draws = gives_stop_loss = True

    bands: int = 16

    def __post_init__(self) -> None:
        self._set("bands", whole_number(self.bands, "bands", 1, _MOST_BANDS))

    def form_of(self, problem: Problem) -> Problem:
        return super().form_of(problem if isinstance(problem, SumProblem) else problem.as_sum or problem)

    def pilot(self, estimand: Estimand, plan: Plan) -> Pilot:
        """For a sum's tail it also estimates the second moment of `conditional`."""
        if estimand.is_stop_loss or not isinstance(estimand, SumEstimand):
            return Pilot(plan)
        # Near enough to the answer that the squares neither overflow nor vanish.
        log_unit = max(
            estimand.log_low_guess, math.log(max(stratum.ceiling for stratum in plan.strata) + TINY) - LOOSEST_CEILING
        )
        payoff = Payoff.of(estimand, estimand.law)._replace(kind=TAIL_AND_SQUARE, log_unit=log_unit)
        strata = tuple(replace(stratum, kernel=replace(stratum.kernel, payoff=payoff)) for stratum in plan.strata)  # type: ignore[call-arg]
        constant = np.append(plan.constant, np.zeros(len(estimand.thresholds)))
        return Pilot(replace(plan, strata=strata, constant=constant), log_unit)

    @singledispatchmethod
    def plan(self, estimand: Estimand) -> Plan:
        raise NotImplementedError

    @plan.register
    def _plan_walk(self, estimand: WalkEstimand) -> Plan:
        strata, lost = walk_strata(estimand, 2 * self.bands)
        return Plan(self.name, strata, table_error=lost, needs_pilot=True)

    @plan.register
    def _plan_ruin(self, estimand: RuinEstimand) -> Plan:
        strata, lost = ruin_strata(estimand, self.bands)
        return Plan(self.name, strata, table_error=lost, needs_pilot=True)

    @plan.register
    def _plan_portfolio(self, estimand: PortfolioEstimand) -> Plan:
        return Plan(self.name, portfolio_strata(estimand, self.bands), estimand.with_no_term, needs_pilot=True)

    @plan.register
    def _plan_sum(self, estimand: SumEstimand) -> Plan:
        strata = tuple(
            stratum for some in estimand.by_count(2) for stratum in self._sum_strata(some, estimand.size_biased.total)
        )
        return Plan(self.name, strata, estimand.up_to_one_term, needs_pilot=True)

    def _sum_strata(self, estimand: SumEstimand, mean_count: float) -> tuple[Stratum, ...]:
        pairs, mean = estimand.counts.between(2).times(lambda n: n * (n - 1)), estimand.moments[0]
        n = pairs.mean_drawn()
        # Above half the gap M alone sets the value; and two increments beyond `rare` do not matter.
        half_gap = (estimand.threshold - (pairs.first - 2 if mean > 0 else n - 2) * mean) / 2
        rare = (estimand.log_low_guess - NEGLIGIBLE - log_sum_exp(pairs.log_pmf)) / 2
        # Few bands do where the value changes little with M, as it does for a power tail.
        change = np.nan_to_num(estimand.law.log_tail(half_gap) - estimand.law.log_tail(2 * half_gap), nan=np.inf)
        most = int(min(2 + 2 * min(abs(change), _MOST_BANDS), self.bands))
        bands = Bands.of(estimand.law, n, max(estimand.law.log_tail(half_gap), rare), most)
        with np.errstate(over="ignore", invalid="ignore"):
            aims = tilted_bands(*best_tilts_for_sum(estimand, bands, pairs), n - 1)
            tilted = bands.log_mgfs(np.array([aim.theta for aim in aims]))
        payoff = Payoff.of(estimand, estimand.law)
        least = least_maxima(estimand, bands)
        fall = _largest_fall(estimand)
        strata = []
        overshoot = math.hypot(mean, estimand.moments[1] * math.sqrt(n))
        for aim, in_bands, below_cuts in zip(aims, *tilted, strict=True):
            band, is_uneven = aim.band, False
            mean_members = 1 + (pairs.sizes - 2) * math.exp(in_bands[band] - below_cuts[band])  # of J
            log_bias = (pairs.sizes - 2) * below_cuts[band] - np.log(mean_members)
            if pairs.first < pairs.last and aim.matters:
                importance = count_importance(estimand, bands, aim, least[band], pairs.sizes)
                log_bias, is_uneven = _defended(pairs.log_masses, log_bias + importance, log_bias)
            below_cut, in_band, first = bands.choices(band, aim.theta)
            kernel = BandedKernel(
                BelowCut(bands.cells, below_cut), in_band, first, pairs.table(log_bias), aim.left_to_other, payoff
            )
            ceiling = math.exp(min(aim.log_bound, 0.0)) * (overshoot if estimand.is_stop_loss else 1.0)
            chance = min(pairs.total * bands.masses[band], estimand.size_biased.total) / mean_count
            cost = 2 * pairs.mean_drawn(log_bias) + _END_COST
            own_fall = 1.0 if is_uneven else max(fall, 1 / 2 if band else 0.0)  # a second member halves a value
            strata.append(
                Stratum(kernel, cost, ceiling=ceiling, chance=chance, fall=own_fall, log_miss=-LOOSEST_CEILING)
            )
        return tuple(strata)
