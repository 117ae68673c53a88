"""Expected shortfall, as x + E max(X - x, 0) / p at the quantile x.

That expression is least at the true quantile, so an error in x enters only by its square.
"""

import math

from gpurare.estimation.results import Result
from gpurare.measures.finding.search import COARSE
from gpurare.measures.mean import stop_loss
from gpurare.measures.quantile import mirror_for, quantile
from gpurare.measures.tail_integral import ROUGH
from gpurare.measures.tails import Tails

_QUANTILE_SHARE = 0.25  # of the root of the tolerance: the error in the quantile's log odds
_FIRST_AIM, _LATER_AIM = 0.9, 0.8  # of the tolerance, which leaves room for the quantile's error
_MOST_ROUNDS = 4
_MOST_TIGHTENING = 1e-3  # of the stop-loss's tolerance in one round


def shortfall(tails: Tails, level: float, tolerance: float = 0.0) -> Result:
    """To the given relative error, or else the session's."""
    tolerance = tolerance or tails.session.settings.rtol
    settings, form, p = tails.session.settings, tails.form, 1 - level
    if tails.problem.why_infinite:
        return quantile(tails, level).result
    if not form.has_mean:
        return Result(math.inf)
    at = quantile(tails, level, min(_QUANTILE_SHARE * math.sqrt(tolerance), COARSE), tolerance)
    x = at.result.value
    if x >= form.support[1] or math.isinf(at.result.error):
        return at.result
    misplaced = at.result.error * (at.hazard * at.result.error if at.hazard > 0 else 1.0)  # at a jump, to first order
    # Far from zero, the stop-loss is a small part of the answer and may be known less well.
    share = 1 / (1 + max(x * at.hazard, 0.0)) if at.hazard > 0 else 1.0
    rtol = min(_FIRST_AIM * tolerance / share, ROUGH)
    # At a low level, E max(X - x, 0) = E X - x + E max(x - X, 0), whose last term is the small one.
    mirrored, known = mirror_for(tails, level), 0.0
    if mirrored is not None and form.mean is not None and mirrored.gives_stop_loss and mirrored.form.has_mean:
        tails, known, rtol = mirrored, form.mean - x, ROUGH
    for _ in range(_MOST_ROUNDS):
        excess = stop_loss(
            tails, -x if tails is mirrored else x, rtol, 1 / at.hazard if at.hazard > 0 and 2 * p < 1 else None
        )
        value, error = x + (known + excess.value) / p, math.hypot(excess.error / p, misplaced)
        is_short = error > tolerance * abs(value) and excess.error > 0 < excess.value
        if settings.replicates or not is_short or excess.warnings or tails.session.expired:
            break
        tightening = max(_LATER_AIM * tolerance * abs(value) / error, _MOST_TIGHTENING)
        rtol = min(rtol, excess.error / excess.value) * tightening
    run = at.result if excess.method == "exact" else excess
    return run._replace(value=value, error=error, warnings=at.result.warnings).warned(*excess.warnings)
