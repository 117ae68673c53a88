"""The measures of a layer on a model, from those of the model."""

import math
from typing import Any, NamedTuple

from gpurare.core.limits import TINY
from gpurare.errors import InputError
from gpurare.estimation.results import Result
from gpurare.measures.finding.jumps import tidy
from gpurare.measures.mean import layer_mean
from gpurare.measures.quadrature import tail_or_zero
from gpurare.measures.quantile import quantile, upper_quantile
from gpurare.measures.tails import Tails
from gpurare.models import Layer

_AIM = 0.65  # of the tolerance, for each of two errors that add in squares
_SURE = 4.0  # standard errors
_MOST_ROUNDS = 4
_MOST_TIGHTENING = 1e-3  # in one round


class Cover(NamedTuple):
    """X - shift, held between `low` and `high`, given that X > `condition`. Layers on layers have this form too."""

    shift: float = 0.0
    low: float = -math.inf
    high: float = math.inf
    condition: float = -math.inf

    def held(self, x: float) -> float:
        return min(max(x - self.shift, self.low), self.high)


def uncovered(model: Any) -> tuple[Any, Cover | None]:
    """The model under all the layers on its total, and what they make of it."""
    if not isinstance(model, Layer) or model.is_law:
        return model, None
    inner, below = uncovered(model.of)
    below, ends = below or Cover(), Cover(model.attachment, 0.0, model.limit)
    shift, condition = below.shift + model.attachment, below.condition
    if model.per_payment and model.attachment >= below.low:
        condition = max(condition, shift) if model.attachment < below.high else math.inf
    return inner, Cover(shift, ends.held(below.low), ends.held(below.high), condition)


class Covered:
    def __init__(self, tails: Tails, cover: Cover):
        self.tails, self.cover, self.settings = tails, cover, tails.session.settings
        self.rtol, self.given = self.settings.rtol, Result(1.0)
        if cover.condition > -math.inf:
            self.rtol *= _AIM
            self.given = tail_or_zero(tails, cover.condition, self.rtol / 2, self.settings.replicates)
            if not self.given.value:
                raise InputError("with per_payment, the model must have some probability above the attachment")

    def _conditioned(self, result: Result, times: float = 1.0) -> Result:
        chance = self.given.value * times
        error = math.hypot(result.error, result.value * self.given.error / self.given.value if self.given.error else 0)
        return result._replace(value=result.value / chance, error=error / chance).warned(*self.given.warnings)

    def tails_at(self, thresholds: list[float]) -> list[Result]:
        shift, low, high, condition = self.cover
        inside = [y for y in thresholds if low <= y < high and shift + y > condition]
        results = self.tails.at([shift + y for y in inside], [self.rtol] * len(inside), self.settings.replicates)
        found = {y: self._conditioned(result) for y, result in zip(inside, results, strict=True)}
        return [
            found[y]._replace(value=min(found[y].value, 1.0)) if y in found else Result(float(y < high))
            for y in thresholds
        ]

    def quantile(self, level: float) -> Result:
        """Near the attachment the model's quantile must be known far better than to the tolerance."""
        cover, rtol = self.cover, self.rtol
        for _ in range(_MOST_ROUNDS):
            if math.isinf(cover.condition):
                found, hazard = quantile(self.tails, level, rtol=rtol)
            else:
                found, hazard = upper_quantile(self.tails, (1 - level) * self.given.value, rtol=rtol)
            x, value = found.value, cover.held(found.value)
            error = math.hypot(found.error, self.given.error / self.given.value / hazard if hazard > 0 else 0.0)
            if cover.held(x - _SURE * error) == cover.held(x + _SURE * error):
                return found._replace(value=tidy(value), error=0.0)
            if (
                error <= self.settings.rtol * value
                or found.warnings
                or self.tails.session.expired
                or self.settings.replicates
            ):
                break
            wanted = _AIM * self.settings.rtol * max(value, error) / max(error, TINY)
            rtol = min(rtol, found.error / max(abs(x), TINY) or rtol) * max(wanted, _MOST_TIGHTENING)
        return found._replace(value=value, error=error).warned(*self.given.warnings)

    def _beyond(self, y: float, rtol: float, times: float = 1.0) -> Result:
        shift = self.cover.shift
        rest = self._conditioned(layer_mean(self.tails, shift + y, shift + self.cover.high, rtol), times)
        return rest._replace(value=min(y + rest.value, self.cover.high))

    def shortfall(self, level: float) -> Result:
        """As for any quantity, an error in the quantile enters only by its square, which here is left out."""
        at = self.quantile(level)
        if at.value >= self.cover.high or not math.isfinite(at.value + at.error):
            return at
        return self._beyond(at.value, self.rtol, 1 - level).warned(*at.warnings)

    def mean(self) -> Result:
        return self._beyond(self.cover.low, self.rtol)
