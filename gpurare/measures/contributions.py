"""Each part's share of the shortfall: E[S_l | S > VaR], with an atom at the VaR weighted as in the shortfall."""

import math

import numpy as np

from gpurare.core.arrays import Floats
from gpurare.core.limits import TINY
from gpurare.estimation.status import Result, Status
from gpurare.evaluators.base import Evaluator
from gpurare.measures.quantile import quantiles
from gpurare.measures.search import just_below
from gpurare.methods.base import Request
from gpurare.problems.base import What

# Of the tolerance, for each of the errors in the quantile's tail and in the means: at first, and after bad luck.
_AIMS = (0.4, 0.2)
_FAINT = 1e-3  # of the shortfall: a smaller share is sought only as well as one of this size


def _above(
    evaluator: Evaluator, x: float, p: float, means: Floats, rtol: float, replicates: int | None
) -> list[Result]:
    """P(S > x), and then E[S_l; S > x] for each line, whose own means are `means`."""
    low, high = evaluator.facts.support
    if evaluator.facts.nudged(x) >= high:
        return [Result(0.0)] * (1 + len(means))
    if x < low or x == low == 0:  # what is not above 0 there adds nothing to any mean
        return [*evaluator.evaluate(Request.of(What.TAIL, [x], rtol)), *map(Result, means.tolist())]
    size = _FAINT * p * max(abs(x), evaluator.facts.guess(p).spread)
    floors = np.append(p, np.where(np.isfinite(means), size, np.inf))
    found = evaluator.evaluate(Request(What.BY_LINE, np.array([x]), np.full(len(floors), rtol), floors, replicates))
    return [result.negligible(TINY) for result in found]


def _shares(
    evaluator: Evaluator, level: float, means: Floats, owners: Floats, rtol: float, replicates: int | None, aim: float
) -> list[Result]:
    p, facts, is_finite = 1 - level, evaluator.facts, np.isfinite(means)
    (at,) = quantiles(evaluator, [level], lambda _, slope: aim / slope, aim, replicates)
    if not (at.result.has_value and math.isfinite(at.result.value + at.result.error)):
        return [at.result._replace(value=math.nan if at.result.has_value else at.result.value)] * len(owners)
    x, is_atom = at.result.value, not at.result.error
    ends = [x]
    if is_atom:
        ends = [x, just_below(facts, x)]
    elif facts.jumps.largest and not evaluator.is_random:  # an atom may lie anywhere in the search's last bracket
        ends = [at.high, at.low]
    found = [_above(evaluator, end, p, means, aim, replicates) for end in ends]
    values, errors = np.array([[result[:2] for result in own] for own in found]).transpose(2, 0, 1)
    values[:, 1:][:, ~is_finite] = errors[:, 1:][:, ~is_finite] = 0.0
    inside = float(np.clip((p - values[0, 0]) / max(values[-1, 0] - values[0, 0], TINY), 0.0, 1.0))
    values = values[0] + inside * (values[-1] - values[0])
    errors = np.hypot((1 - inside) * errors[0], inside * errors[-1])
    # What the tail lacks of p lies at x. It is spread over the shares, and counted as error.
    shares, off = owners @ values[1:] / p, 1 - values[0] / p
    lack = is_finite.all() * off * x * np.abs(shares) / max(np.abs(shares).sum(), TINY)
    errors = np.hypot(owners @ errors[1:] / p, np.maximum(np.abs(lack), np.abs(off * shares)) * bool(x))
    sources = [own[k] for own in found for k in (0, *(1 + np.flatnonzero(is_finite)))]
    run = Result.made_of(0.0, 0.0, [*sources, at.result._replace(value=0.0)])._replace(
        replicates=found[0][0].replicates
    )
    if run.status >= Status.DECLINED:
        return [run] * len(owners)
    least = _FAINT * np.abs(shares).sum()
    return [
        Result(math.inf)
        if row[~is_finite].any()
        else run._replace(value=share, error=error).judged(rtol * max(abs(share), least))
        for share, error, row in zip((shares + lack).tolist(), errors.tolist(), owners, strict=True)
    ]


def contributions(
    evaluator: Evaluator, level: float, means: Floats, owners: Floats, rtol: float, replicates: int | None
) -> list[Result]:
    """The share of each part. `owners` has a row for each, with 1 for each of its lines, whose means are `means`."""
    found = _shares(evaluator, level, means, owners, rtol, replicates, _AIMS[0] * rtol)
    if evaluator.is_random and replicates is None and max(own.status for own in found) is Status.SHORT:
        again = _shares(evaluator, level, means, owners, rtol, replicates, _AIMS[1] * rtol)
        return again if all(own.status is Status.MET for own in again) else found
    return found
