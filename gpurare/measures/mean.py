"""The expected value: by a formula where there is one, and else as the integral of the tail."""

import math

from gpurare.errors import InputError
from gpurare.estimation.status import Result
from gpurare.evaluators.base import Evaluator
from gpurare.evaluators.integrated import stop_losses
from gpurare.methods.base import Request
from gpurare.problems.base import EXACT, What

_CANCELLING = {True: 0.3, False: 1e-3}  # of the tolerance, for each of two terms of a difference: simulated or not
_NO_MEAN = "both tails have an infinite mean, so there is no expected value"


def _from_both_tails(evaluator: Evaluator, mirror: Evaluator, rtol: float, replicates: int | None) -> Result:
    centre = evaluator.facts.guess(1 / 2).centre
    above, below = (
        stop_losses(own, Request.of(What.STOP_LOSS, [x], _CANCELLING[own.is_random] * rtol, abs(centre), replicates))[0]
        for own, x in ((evaluator, centre), (mirror, -centre))
    )
    if math.isinf(above.value) and math.isinf(below.value):
        raise InputError(_NO_MEAN)
    value = centre + above.value - below.value
    return Result.made_of(value, above.error + below.error, [above, below]).judged(rtol * abs(value))


def mean(evaluator: Evaluator, rtol: float, replicates: int | None) -> Result:
    if (known := evaluator.facts.mean) is not None:
        if math.isnan(known.value):
            raise InputError(_NO_MEAN)
        if abs(known.value) <= known.error:  # as for a symmetric law
            return Result(0.0)
        return Result(known.value, known.error if known.error > EXACT * abs(known.value) else 0.0)
    low = evaluator.facts.support[0]
    if math.isinf(low) and (mirror := evaluator.reflected()) is not None:
        return _from_both_tails(evaluator, mirror, rtol, replicates)
    (rest,) = stop_losses(evaluator, Request.of(What.STOP_LOSS, [low], rtol, max(low, 0.0), replicates))
    return rest._replace(value=low + rest.value).judged(rtol * abs(low + rest.value))
