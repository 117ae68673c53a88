"""Finds where a noisy tail passes p from signs alone. It is slower than a parabola, but holds at gaps and atoms."""

import math

from gpurare.core.limits import LARGEST_LOG, TooSmall
from gpurare.estimation import doubts
from gpurare.estimation.results import Result
from gpurare.measures.scale import Scale
from gpurare.measures.search import COARSE, Quantile
from gpurare.measures.tails import Tails

SURE = 3.5  # standard errors from p: one search in a hundred meets a wrong sign, and then near the root
_FINER = 3.0  # the tolerance shrinks by this when no sign is sure
_FINEST = 1e-6
_STRIDE = 3.0  # of the search for a first bracket
_MOST_ROUNDS = 200
_WIDTHS = 3.0  # standard errors in a bracket, which as a uniform law would have 3.5


class Bracket:
    def __init__(self, tails: Tails, p: float, scale: Scale, replicates: int | None):
        self.tails, self.p, self.scale, self.replicates = tails, p, scale, replicates
        self.rtol, self.spent, self.last = COARSE * (1 - p), 0, Result(math.nan)

    def sign(self, x: float) -> int:
        """1 if the quantile is surely above x, -1 if it is surely not, and else 0."""
        try:
            (self.last,) = self.tails.at([x], [self.rtol], self.replicates)
        except TooSmall:
            return -1
        self.spent += self.last.replicates
        margin = SURE * self.last.error
        return int(self.last.value - margin > self.p) - int(self.last.value + margin <= self.p)

    def _end(self, u: float, step: float, way: int) -> float:
        while abs(u) < LARGEST_LOG and not self.tails.session.expired:
            u, step = u + way * step, _STRIDE * step
            if self.sign(self.scale.x(u)) == -way:
                return self.scale.x(u)
        return self.scale.high if way > 0 else self.scale.low

    def find(self, u: float, step: float, rtol: float) -> Quantile:
        """The points at a third and two thirds are tried, since both cannot be at the root."""
        low, high = self._end(u, step, -1), self._end(u, step, 1)
        for _ in range(_MOST_ROUNDS):
            is_narrow = high - low <= _WIDTHS * rtol * abs(low + high) / 2
            if is_narrow or math.isinf(high - low) or self.tails.session.expired:
                break
            before = low, high
            for x in (low + (high - low) / 3, high - (high - low) / 3):
                if low < x < high and (sign := self.sign(x)):
                    low, high = (x, high) if sign > 0 else (low, x)
            if (low, high) == before:
                if self.replicates or self.rtol < _FINEST:
                    break
                self.rtol /= _FINER
        value = (low + high) / 2 if math.isfinite(high - low) else self.scale.x(u)
        found = Result(value, (high - low) / _WIDTHS, self.replicates or self.spent, self.last.method)
        return Quantile(found if math.isfinite(high - low) else found.doubting(doubts.NO_BRACKET))
