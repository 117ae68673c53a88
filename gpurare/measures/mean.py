"""The expected value: by a formula where there is one, and else as the integral of the tail."""

import math

from gpurare.errors import InputError
from gpurare.estimation.status import Result
from gpurare.evaluators.base import Evaluator
from gpurare.evaluators.integrated import stop_losses
from gpurare.methods.base import Request
from gpurare.problems.base import EXACT, What


def mean(evaluator: Evaluator, rtol: float, replicates: int | None) -> Result:
    if (known := evaluator.facts.mean) is not None:
        if math.isnan(known.value):
            raise InputError("both tails have an infinite mean, so there is no expected value")
        if abs(known.value) <= known.error:  # as for a symmetric law
            return Result(0.0)
        return Result(known.value, known.error if known.error > EXACT * abs(known.value) else 0.0)
    low = evaluator.facts.support[0]
    (rest,) = stop_losses(evaluator, Request.of(What.STOP_LOSS, [low], rtol, max(low, 0.0), replicates))
    return rest._replace(value=low + rest.value).judged(rtol * abs(low + rest.value))
