"""The wording of every AccuracyWarning that the driver raises."""

from gpurare.methods.base import sound_method
from gpurare.problems import Problem

NOTHING = "max_seconds ran out before any replicates finished, so there is no estimate"
PILOT_ONLY = "max_seconds ran out during the pilot, so this estimate is the pilot's and its error bar is rough"
NO_BRACKET = "the search ended before it reached the quantile, so this value is a guess"
NEAR_ZERO = "the value is close to 0 beside the spread of the law, so rtol is met relative to that spread only"
SET_UP = "max_seconds ran out during the set-up, so there is no estimate: the law may be slow to evaluate, or irregular"
NOT_REACHED = "max_seconds ran out before this value was reached, so there is no estimate"
LARGEST_OBSERVATION = (
    "this answer rests on repeats of the largest observation, above which Empirical has nothing. "
    "If larger losses can happen, it is too low: give the data a tail with Splice"
)
ABANDONED = (
    "max_seconds ran out with long replicates still under way. They were left out with all later ones, "
    "which may favour short replicates: raise max_seconds"
)


def advice(problem: Problem, method: str) -> str:
    better = sound_method(problem)
    return "run more replicates" if better == method else f"use method {better!r}"


def no_hits(method: str, advice: str) -> str:
    return f"no replicate of {method!r} reached the threshold, so 0 is no estimate of the probability: {advice}"


def disagrees(method: str, value: float, error: float, advice: str) -> str:
    return (
        f"{method!r} is not borne out on this problem: an independent check gives {value:.4g} with standard error "
        f"{error:.1g}. The error bar has been widened to the difference: {advice}"
    )


def unseen_variance(method: str, advice: str) -> str:
    return (
        f"most of the variance of {method!r} on this problem lies in replicates too rare for this run to see, "
        f"so its value is likely too low: {advice}"
    )


def skewed(method: str, advice: str) -> str:
    return f"a few large weights dominate this run of {method!r}, so its standard error may not hold: {advice}"


def too_short(independent: int) -> str:
    return f"{independent} independent replicates are too few for the standard error to hold: run more"


def between_atoms(low: float, high: float) -> str:
    return (
        "the level is within rtol of the edge of an atom or a gap, so the quantile is only known to lie "
        f"from {low:.6g} to {high:.6g}: a smaller rtol may settle it"
    )


def missing_mass(chance: float) -> str:
    return (
        "the law's density integrates to less than 1. The rest may lie anywhere, such as in a narrow part far out, "
        f"and may change probabilities by up to {chance:.1g}: normalise the density, or build the law as a Mixture"
    )


def tables_limit(relative: float) -> str:
    return f"the law's tables limit the relative error to about {relative:.1g}, however many replicates run"


def out_of_time(seconds: float, relative: float, rtol: float) -> str:
    return f"stopped after max_seconds={seconds:g} with a relative error of {relative:.2g}, above rtol={rtol:g}"


def short_of_tolerance(relative: float, rtol: float) -> str:
    return f"the relative error is {relative:.2g}, above rtol={rtol:g}"


def unsolved(method: str, obstacle: str, advice: str) -> str:
    return f"{method!r} cannot meet the tolerance here, because {obstacle}: {advice}"


def no_value(cause: str) -> str:
    return f"this has no value, because {cause}"


def infinite(why: str, is_tail: bool) -> str:
    return f"{'the probability is exactly 1' if is_tail else 'the maximum is infinite'}, because {why}"


def below_bound(method: str, least: float) -> str:
    return (
        f"{method!r} has missed a way in which the event comes about, since the answer is at least {least:.3g}. "
        "The error bar has been widened to that: give a horizon, or use exponential times between arrivals"
    )
