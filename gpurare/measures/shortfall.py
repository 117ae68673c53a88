"""Expected shortfall, as x + E max(X - x, 0) / p at the quantile x.

That expression is least at the true quantile, and its slope is 1 - P(X > x) / p. So a bracket on x bounds its error.
"""

import math

import numpy as np

from gpurare.estimation.status import Result, Status
from gpurare.evaluators.base import Evaluator
from gpurare.evaluators.integrated import stop_losses
from gpurare.evaluators.quadrature import ROUGH
from gpurare.measures.quantile import mirror_for, quantiles, size_of
from gpurare.methods.base import Request
from gpurare.problems.base import What

_QUANTILE_SHARE = 0.05  # of the allowed error, times the slope of the height: the squared error of the quantile
_SMOOTH_EXCESS = 1 / 4  # of the bound on the excess, which is what a smooth tail has
_AIM = 0.85  # of the tolerance, which leaves room for the quantile's error
_MOST_ROUNDS = 3


def _stop_losses(evaluator: Evaluator, levels: list[float], request: Request) -> list[Result]:
    """At a low level E max(X - x, 0) is E X - x + E max(x - X, 0), whose last term is the small one."""
    mean, low = evaluator.facts.mean, [k for k, level in enumerate(levels) if mirror_for(evaluator, level)]
    mirror, found = evaluator.reflected() if low and mean is not None else None, {}
    if mean is not None and mirror is not None and mirror.supports(What.STOP_LOSS) and mirror.facts.has_mean:
        x = request.thresholds[low]
        own = request.only(low)._replace(thresholds=-x, floors=np.maximum(request.floors[low], mean.value - x))
        for k, result in zip(low, stop_losses(mirror, own), strict=True):
            found[k] = result._replace(
                value=result.value + mean.value - request.thresholds[k], error=result.error + mean.error
            )
    if high := [k for k in range(len(levels)) if k not in found]:
        found.update(zip(high, stop_losses(evaluator, request.only(high)), strict=True))
    return [found[k] for k in range(len(levels))]


def shortfalls(evaluator: Evaluator, levels: list[float], rtol: float, replicates: int | None) -> list[Result]:
    if not evaluator.facts.has_mean:
        return [Result(math.inf)] * len(levels)
    size = size_of(evaluator)
    at = quantiles(
        evaluator,
        levels,
        lambda x, slope: math.sqrt(_QUANTILE_SHARE * rtol) * math.sqrt(size(x)) / math.sqrt(slope),
        rtol,
    )
    results, x, p = [q.result for q in at], np.array([q.high for q in at]), 1 - np.array(levels)
    open_ = [k for k, q in enumerate(at) if q.result.has_value and math.isfinite(q.excess) and math.isfinite(q.high)]
    # Far from 0 the stop-loss is a small share of the answer, and may be known less well. Below 0 the two cancel.
    rtols, floors = np.full(len(at), _AIM * rtol), np.maximum(x, 0.0) * p
    for _ in range(_MOST_ROUNDS):
        request = Request(What.STOP_LOSS, x, np.minimum(rtols, ROUGH), floors, replicates).only(open_)
        for k, found in zip(open_, _stop_losses(evaluator, [levels[k] for k in open_], request), strict=True):
            found, excess = found.negligible(rtol * floors[k]), _SMOOTH_EXCESS * at[k].excess
            value, error = x[k] + found.value / p[k] - excess, math.hypot(found.error / p[k], excess)
            sources = [found, at[k].result._replace(value=0.0, replicates=0)]
            results[k] = Result.made_of(min(value, evaluator.facts.support[1]), error, sources).judged(
                rtol * abs(value)
            )
            is_short = found.status is Status.MET and found.error / p[k] > _AIM * rtol * abs(value) > 0
            rtols[k] = _AIM**2 * rtol * abs(value) * p[k] / max(found.value, floors[k]) if is_short else math.nan
        if replicates or evaluator.session.expired or not (open_ := [k for k in open_ if rtols[k] > 0]):
            break
    return results
