"""Says which problem each model is."""

import math
from functools import partial
from typing import Any

import numpy as np

from gpurare.core import clock
from gpurare.core.limits import MAX_COUNT, MAX_FACTORS
from gpurare.errors import InputError
from gpurare.laws.count_law import CountLaw
from gpurare.laws.derived import difference, integrated_tail, scaled
from gpurare.laws.generating import Poisson
from gpurare.laws.law import Law
from gpurare.laws.links import Joint
from gpurare.laws.mixed import MixedLaw
from gpurare.laws.resolve import Composite, count_law_of, describe, is_law, law_of
from gpurare.models import (
    KINDS_OF_MODEL,
    Dependent,
    Largest,
    Loans,
    Markov,
    Maximum,
    Portfolio,
    Queue,
    Ruin,
    Sum,
    plain,
    reduced,
)
from gpurare.problems.base import Problem, tie_width
from gpurare.problems.chains import ChainProblem
from gpurare.problems.dependent import DependentProblem
from gpurare.problems.largest import LargestTerm
from gpurare.problems.lattice_walks import ladder_sum
from gpurare.problems.loans import LoanProblem
from gpurare.problems.portfolios import PortfolioProblem
from gpurare.problems.ruin import RuinProblem
from gpurare.problems.sums import SumProblem
from gpurare.problems.walks import WalkProblem

_ZERO_DRIFT = 1e-9  # relative to the law's scale: tables cannot tell less from nothing


def _never_negative(distribution: Any, role: str) -> Law:
    law = law_of(distribution)
    below = float(law.table.reflected().tail(0.0))
    if below > 1e-6:
        raise InputError(f"{role} cannot be negative, but {law.name} is with probability {below:.2g}")
    return law


def _is_exponential(law: Law) -> bool:
    if len(law.values):
        return False
    depths = np.geomspace(1e-3, min(100.0, -law.log_depth), 40)
    return math.isfinite(law.mean) and np.allclose(-law.table.log_tail(depths * law.mean), depths, 1e-8, 0)


def _maximum(law: Law, horizon: int | None) -> WalkProblem:
    walk = partial(WalkProblem, lambda: law, law.high, has_atoms=len(law.values) > 0)
    if horizon is not None:
        as_sum = SumProblem.of(law, CountLaw.fixed(horizon)) if law.low >= 0 or horizon == 1 else None
        return walk(horizon, equal_sum=as_sum, big_jumps=law)
    if law.high <= 0:
        return walk(drift=law.mean, big_jumps=law)
    if math.isnan(law.mean):
        raise InputError(f"both tails of {law.name} have an infinite mean, so the walk has no drift")
    if law.mean > -_ZERO_DRIFT * law.scale:
        mean = law.mean if law.mean > _ZERO_DRIFT * law.scale else 0.0
        return walk(certain=f"the increments' mean is {mean:.4g}, which is not negative")
    return walk(drift=law.mean, equal_sum=ladder_sum(law), big_jumps=law)


def _renewal(gain: Law, interarrival: Any, rate: float, too_high: str) -> WalkProblem:
    """The walk with increments gain - rate * interarrival."""
    wait = interarrival if isinstance(interarrival, float) else _never_negative(interarrival, "interarrival times")
    mean_wait, least_wait = (wait.mean, wait.low) if isinstance(wait, Law) else (wait, wait)
    if not mean_wait > 0:
        raise InputError("the interarrival times cannot all be 0")
    load, high = gain.mean / (rate * mean_wait), gain.high - rate * least_wait
    if math.isnan(load):
        raise InputError(f"{gain.name} and the interarrival times both have an infinite mean, so there is no drift")

    def law() -> Law:
        return difference(gain, wait, rate)

    has_atoms = len(gain.values) > 0 and (not isinstance(wait, Law) or len(wait.values) > 0)
    walk = partial(
        WalkProblem, law, high, has_atoms=has_atoms, cost=scaled(wait, rate) if isinstance(wait, Law) else None
    )
    if high <= 0:
        return walk(drift=gain.mean - rate * mean_wait, big_jumps=gain)
    if math.isinf(load):
        return walk(certain=f"{gain.name} has an infinite mean")
    if load > 1 - _ZERO_DRIFT:
        return walk(certain=too_high.format(load=load, needed=gain.mean / mean_wait))
    as_sum = None
    if isinstance(wait, Law) and _is_exponential(wait):  # Pollaczek-Khinchine
        as_sum = SumProblem(integrated_tail(gain, 0.0), CountLaw.geometric(load, gain.bulk_error + wait.bulk_error))
    elif not isinstance(wait, Law) and len(gain.values):
        as_sum = ladder_sum(law())
    return walk(drift=gain.mean - rate * mean_wait, equal_sum=as_sum, big_jumps=gain)


def _ruin_within(claims: Law, interarrival: Any, rate: float, time: float) -> Problem:
    wait = interarrival if isinstance(interarrival, float) else _never_negative(interarrival, "interarrival times")
    if isinstance(wait, Law) and wait.low == wait.high:
        wait = wait.low
    if not isinstance(wait, Law) and not wait > 0:
        raise InputError("the interarrival times cannot all be 0")
    problem = RuinProblem(claims, scaled(wait, rate), rate * time) if isinstance(wait, Law) else None
    count = (time + tie_width(time, 1)) // wait if isinstance(wait, float) else problem.claims if problem else 0
    if count > MAX_COUNT * (1 + _ZERO_DRIFT):
        raise InputError(f"the horizon holds about {count:.3g} claims, past the limit of {MAX_COUNT:,}")
    return problem or (_maximum(difference(claims, wait, rate), int(count)) if count else total_of([]))


def lines_of(part: Any) -> list[SumProblem]:
    """The sums that a portfolio or a part of one adds up, less those that are always 0."""
    if isinstance(part := reduced(part), Portfolio):
        return [line for _, inner in part.parts for line in lines_of(inner)]
    clock.check()
    law, count = (
        (part.increment, part.count) if isinstance(part, Sum) and not isinstance(part.increment, Markov) else (part, 1)
    )
    line = SumProblem.of(law_of(law), count_law_of(count))
    return [line] if any(line.support) and line.count.mean else []


def _pooled(lines: list[SumProblem]) -> list[SumProblem]:
    """The lines, with Poisson sums of one law made into one."""
    pools: dict[Any, list[SumProblem]] = {}
    for k, line in enumerate(lines):
        pools.setdefault(line.law if isinstance(line.count.generating, Poisson) else k, []).append(line)
    means = {key: sum(line.count.mean for line in pool) for key, pool in pools.items() if len(pool) > 1}
    return [
        SumProblem(key, CountLaw.of(f"poisson({means[key]:.6g})", Poisson(means[key]))) if key in means else pool[0]
        for key, pool in pools.items()
    ]


def total_of(lines: list[SumProblem]) -> SumProblem | PortfolioProblem:
    if len(lines) > 1:
        return PortfolioProblem(tuple(lines))
    return lines[0] if lines else SumProblem(law_of(0.0), CountLaw.fixed(0))


def _terms_of(part: Any) -> list[tuple[Law, CountLaw]]:
    if isinstance(part := reduced(part), Portfolio):
        return [pair for _, inner in part.parts for pair in _terms_of(inner)]
    if isinstance(part, Loans):
        return [(_largest_default(part), CountLaw.fixed(1))]
    if isinstance(part, Dependent) or getattr(getattr(part, "increment", None), "_no_law", None):
        raise InputError(
            f"Largest takes independent terms, or a shared frequency, and those of {describe(part):.60} are "
            "joined otherwise"
        )
    law, count = (part.increment, count_law_of(part.count)) if isinstance(part, Sum) else (part, CountLaw.fixed(1))
    return [(law_of(law), count)] if count.mean else []


def _loan_law(amount: float, chance: float) -> Law:
    return MixedLaw("a loan", np.array([0.0, amount]), np.array([1 - chance, chance]))


def _loans(loans: Loans, joint: Joint | None) -> Problem:
    if joint is not None and (joint.loadings.shape[1] > MAX_FACTORS or joint.flips.any() != joint.flips.all()):
        return DependentProblem(tuple(map(_loan_law, loans.amounts.tolist(), loans.chances.tolist())), joint)
    problem = LoanProblem.of(loans.amounts, loans.chances, joint)
    if len(problem.amounts) > 1:
        return problem
    return SumProblem(_loan_law(float(problem.amounts.sum()), float(problem.chances.sum())), CountLaw.fixed(1))


def _dependent(model: Dependent) -> Problem:
    inner = plain(model.of)
    if isinstance(inner, Loans):
        return _loans(inner, model.joint)
    laws = (
        [law_of(part) for _, part in inner.parts]
        if isinstance(inner, Portfolio)
        else [law_of(inner.increment)] * inner.count
    )
    return DependentProblem(tuple(laws), model.joint) if len(laws) > 1 else SumProblem(laws[0], CountLaw.fixed(1))


def _largest_default(loans: Loans) -> Law:
    order = np.argsort(-loans.amounts)
    none_above = np.append(1.0, np.cumprod(1 - loans.chances[order]))
    return MixedLaw(
        "the largest default", np.append(loans.amounts[order], 0.0), none_above * np.append(loans.chances[order], 1.0)
    )


def largest_of(model: Largest) -> LargestTerm:
    return LargestTerm(tuple(_terms_of(model.model)))


def problem_of(model: Any) -> Problem:
    model = reduced(model)
    if isinstance(model, Loans):
        return _loans(model, None)
    if isinstance(model, Dependent):
        return _dependent(model)
    if isinstance(model, Sum | Maximum) and isinstance(model.increment, Markov):
        steps = model.count if isinstance(model, Sum) else model.horizon
        laws = tuple(map(law_of, model.increment.laws))
        return (
            ChainProblem.of(laws, *model.increment.chain(), steps, isinstance(model, Maximum))
            if steps
            else total_of([])
        )
    if reason := getattr(model, "_no_law", None):
        raise InputError(reason)
    if isinstance(model, Portfolio):
        return total_of(_pooled(lines_of(model)))
    if isinstance(model, Sum):
        return SumProblem.of(law_of(model.increment), count_law_of(model.count))
    if isinstance(model, Maximum):
        return _maximum(law_of(model.increment), model.horizon)
    if isinstance(model, Queue):
        service = _never_negative(model.service, "service times")
        return _renewal(service, model.interarrival, 1.0, "the queue's load is {load:.4g}, which is not below 1")
    if isinstance(model, Ruin) and model.horizon is not None:
        return _ruin_within(
            _never_negative(model.claims, "claims"), model.interarrival, model.premium_rate, model.horizon
        )
    if isinstance(model, Ruin):
        too_low = "the premium rate does not exceed {needed:.6g}, the mean claims per unit of time"
        return _renewal(_never_negative(model.claims, "claims"), model.interarrival, model.premium_rate, too_low)
    if isinstance(model, Composite) and model.is_law:
        return SumProblem(law_of(model), CountLaw.fixed(1))
    advice = ". For one draw from a law, write Sum(law, 1)" if is_law(model) else ""
    raise InputError(f"the model must be {KINDS_OF_MODEL}, not {describe(model):.60}{advice}")
