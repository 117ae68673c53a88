"""The evaluators of a cover on a total: of a payout of X, and of X given that it passes a point."""

import math
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from gpurare.core.arrays import Floats
from gpurare.core.cached import cached_property
from gpurare.core.limits import TINY
from gpurare.errors import InputError
from gpurare.estimation.status import Result, Status
from gpurare.evaluators.base import Evaluator, Wrapper
from gpurare.evaluators.integrated import layer_means, stop_losses
from gpurare.evaluators.quadrature import ROUGH
from gpurare.laws.mixed import tidy
from gpurare.laws.payout import Payout
from gpurare.methods.base import Request
from gpurare.problems.base import Caveats, Facts, Guess, Jumps, Mean, Places, Point, What, tie_width

_AIM = 0.65  # of the tolerance, for each of two errors that add in squares


@dataclass(frozen=True)
class _PaidPlaces(Places):
    inner: Places
    payout: Payout

    def nearest(self, low: float, high: float, x: float) -> float | None:
        atom = self.inner.nearest(*self.payout.inverse(np.array([low, high, x])).tolist())
        paid = None if atom is None else tidy(float(self.payout(atom)), atom)
        return paid if paid is not None and low < paid <= high else None

    def within(self, low: float, high: float, floor: float) -> Floats:
        start, end = self.payout.inverse(np.array([low, high])).tolist()
        end = end if math.isfinite(end) else self.payout.knots[-1]
        return np.asarray(self.payout(self.inner.within(start, end, floor)))


@dataclass(frozen=True)
class _PaidFacts(Facts):
    inner: Facts
    payout: Payout

    @cached_property
    def support(self) -> tuple[float, float]:
        low, high = self.payout(np.array(self.inner.support)).tolist()
        return low, high

    @property
    def has_mean(self) -> bool:
        return self.inner.has_mean or math.isfinite(self.support[1])

    @property
    def mean(self) -> Mean | None:
        (low, high), payout = self.inner.support, self.payout
        if self.support[0] == self.support[1]:
            return Mean(self.support[0])
        slopes = {slope for start, end, slope in payout.stretches if start < high and end > low}
        if len(slopes) > 1 or (mean := self.inner.mean) is None:
            return None
        return Mean(float(payout(mean.value)), slopes.pop() * mean.error)

    def guess(self, p: float) -> Guess:
        centre, spread, quantile = self.inner.guess(p)
        spread = min(max(self.payout.slopes) * spread, self.support[1] - self.support[0])
        return Guess(float(self.payout(centre)), spread, float(self.payout(quantile)))

    @cached_property
    def jumps(self) -> Jumps:
        marked, largest, places = self.inner.jumps
        paid = (tidy(float(self.payout(x)), x) for x in marked)
        return Jumps(tuple(dict.fromkeys((*self.payout.flats, *paid))), largest, _PaidPlaces(places, self.payout))

    def nudged(self, threshold: Point) -> Point:
        x: Any = np.nan_to_num(self.payout.inverse(np.asarray(threshold)), posinf=0.0, neginf=0.0)
        return cast(Point, threshold + tie_width(threshold, 1) + max(self.payout.slopes) * (self.inner.nudged(x) - x))

    @property
    def caveats(self) -> Caveats:
        if (rests := self.inner.caveats.rests_on_data) is None:
            return self.inner.caveats
        inverse = self.payout.inverse
        return self.inner.caveats._replace(rests_on_data=lambda y, p: np.isfinite(inverse(y)) & rests(inverse(y), p))


class Paid(Wrapper):
    """The evaluator of g(X) for a payout g, such as a layer's."""

    def __init__(self, inner: Evaluator, payout: Payout):
        super().__init__(inner)
        self.payout, self.facts = payout, _PaidFacts(inner.facts, payout)

    def reflected(self) -> Evaluator | None:
        inner = self.inner.reflected()
        return inner and Paid(inner, self.payout.reflected())

    def quantiles(self, tails: list[float]) -> list[Result] | None:
        found, steepest = self.inner.quantiles(tails), max(self.payout.slopes)
        return found and [
            r._replace(value=tidy(float(self.payout(r.value)), r.value), error=steepest * r.error) for r in found
        ]

    def evaluate(self, request: Request) -> list[Result]:
        y = request.thresholds
        x = self.payout.inverse(y, y + tie_width(y, 1))
        if request.what is What.TAIL:
            return self.inner.evaluate(request._replace(thresholds=x))
        # The stop-loss is the integral of g' times the tail from x on. Below the payout's own range, g(X) - y is sure.
        sure = (self.facts.support[0] - y).clip(min=0.0) if not self.payout.slopes[0] else np.zeros(len(y))
        x, sources = np.where(sure > 0, self.payout.inverse(y + sure), x), [[Result(gap)] for gap in sure.tolist()]
        for start, end, slope in self.payout.stretches:
            if slope and len(places := np.flatnonzero(x < end)):
                found = np.array([sum(source.value for source in sources[k]) for k in places])
                own = request.only(places)._replace(thresholds=np.maximum(x[places], start))
                own = own._replace(floors=np.maximum(own.floors, found / len(self.payout.slopes)) / slope)
                for k, result in zip(places, layer_means(self.inner, own, np.full(len(places), end)), strict=True):
                    result = result.negligible(
                        math.inf if result.status is Status.TOO_SMALL and own.floors.all() else -1
                    )
                    sources[k].append(result._replace(value=slope * result.value, error=slope * result.error))
        return [Result.made_of(sum(r.value for r in own), sum(r.error for r in own), own) for own in sources]


@dataclass(frozen=True)
class _GivenFacts(Facts):
    inner: Facts
    point: float
    chance: float  # roughly, of passing it

    @property
    def support(self) -> tuple[float, float]:
        return max(self.inner.support[0], self.point), self.inner.support[1]

    @property
    def has_mean(self) -> bool:
        return self.inner.has_mean

    def guess(self, p: float) -> Guess:
        start, guess = (self.inner.guess(max(share * self.chance, TINY)) for share in (1, p))
        return Guess(self.point, guess.spread, self.point + max(guess.quantile - start.quantile, 0.0))

    @property
    def jumps(self) -> Jumps:
        return self.inner.jumps._replace(largest=self.inner.jumps.largest / self.chance)

    def nudged(self, threshold: Point) -> Point:
        return self.inner.nudged(threshold)

    @property
    def caveats(self) -> Caveats:
        missing, why, rests = self.inner.caveats
        return Caveats(min(missing / self.chance, 1.0), why, rests and (lambda x, p: rests(x, p * self.chance)))


class Given(Wrapper):
    """The evaluator of X given that X > `point`."""

    def __init__(self, inner: Evaluator, point: float):
        super().__init__(inner)
        self.point, self._asked = point, ROUGH
        (self._chance,) = inner.evaluate(Request.of(What.TAIL, [point], ROUGH))
        if self._chance.status is Status.TOO_SMALL or self._chance[:2] == (0, 0):
            raise InputError("with per_payment, the model must have some probability above the attachment")
        self.facts = _GivenFacts(inner.facts, point, self._chance.value if self._chance.value > 0 else 1.0)

    def evaluate(self, request: Request) -> list[Result]:
        rtol = _AIM * float(request.rtols.min())
        if request.replicates or (rtol < self._asked and not self._chance.error <= rtol * self._chance.value):
            self._asked = rtol
            (self._chance,) = self.inner.evaluate(Request.of(What.TAIL, [self.point], rtol, 0.0, request.replicates))
        chance, gaps = self._chance, (self.point - request.thresholds).clip(min=0.0)
        if not (chance.has_value and chance.value):
            return [Result.made_of(math.nan, math.inf, [chance])] * len(gaps)
        own = request._replace(
            thresholds=request.thresholds + gaps, rtols=_AIM * request.rtols, floors=request.floors * chance.value
        )
        if request.what is What.TAIL:
            places = np.flatnonzero(request.thresholds > self.point).tolist()
            tails = dict(zip(places, self.inner.evaluate(own.only(places)) if places else [], strict=True))
            return [self._divided(tails[k], 0.0, 1.0) if k in tails else Result(1.0) for k in range(len(gaps))]
        return [
            self._divided(*pair, math.inf) for pair in zip(stop_losses(self.inner, own), gaps.tolist(), strict=True)
        ]

    def _divided(self, result: Result, plus: float, most: float) -> Result:
        chance = self._chance
        if not result.has_value:
            return result._replace(error=result.error / chance.value)
        error = math.hypot(result.error, result.value * chance.error / chance.value if chance.error else 0.0)
        found = Result.made_of(min(result.value / chance.value + plus, most), error / chance.value, [result, chance])
        return found._replace(replicates=result.replicates)
