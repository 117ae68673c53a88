"""Decides whether a plan draws in single precision, and puts what that may cost into its error."""

from dataclasses import replace

from gpurare.core.plan import Plan
from gpurare.laws.device.singles import GRAIN, ROUNDING
from gpurare.problems import Estimand

_SHARE = 0.1  # of the tolerance, that the bias may take under "auto"
_FEWEST_DRAWS = 24  # in a replicate's cost: with fewer, its end takes most of the time, and that stays in double
_SHARP_EDGES = 2  # terms of a hit that may each lie where the probabilities are coarsest


def in_single(plan: Plan, estimand: Estimand, least_cost: float = 0.0) -> Plan:
    """The plan with those of its kernels in single precision that have such a form, and a bound on the bias."""
    kernels = [stratum.kernel.in_single() if stratum.cost >= least_cost else None for stratum in plan.strata]
    if not any(kernels):
        return plan
    strata = (
        replace(stratum, kernel=kernel or stratum.kernel) for stratum, kernel in zip(plan.strata, kernels, strict=True)
    )
    return replace(plan, strata=tuple(strata), table_error=plan.table_error + _bias(plan, estimand))


def _bias(plan: Plan, estimand: Estimand) -> float:
    counts_hits = plan.strata[0].kernel.counts_hits
    return ROUNDING * estimand.sensitivity(counts_hits) + _SHARP_EDGES * GRAIN * counts_hits


def in_precision(plan: Plan, estimand: Estimand, precision: str, rtol: float) -> Plan:
    """The plan to run. The choice rests on the problem alone, so every back end makes the same."""
    if precision == "single":
        return in_single(plan, estimand)
    if precision == "auto" and _bias(plan, estimand) < _SHARE * rtol:
        return in_single(plan, estimand, _FEWEST_DRAWS)
    return plan
