"""Coordinates in which a search for a quantile is nearly a search along a straight line."""

import math
from dataclasses import dataclass

from gpurare.core.limits import LARGEST_LOG, TINY

_NEAREST_TO_ONE = 1 - 1e-16
_MARGIN = 0.25  # of the spread, or of a quarter of the support: how far inside its ends a search starts


def log_odds(p: float) -> float:
    p = min(max(p, TINY), _NEAREST_TO_ONE)
    return math.log(p) - math.log1p(-p)


@dataclass(frozen=True)
class Scale:
    """A coordinate u without ends: the log of the distance to each end of the support, or asinh if it has none."""

    low: float
    high: float
    centre: float
    spread: float

    def u(self, x: float) -> float:
        if math.isinf(self.low) and math.isinf(self.high):
            return math.asinh((x - self.centre) / self.spread)
        return sum(sign * math.log(gap) for sign, gap in ((1, x - self.low), (-1, self.high - x)) if math.isfinite(gap))

    def x(self, u: float) -> float:
        u = min(max(u, -LARGEST_LOG), LARGEST_LOG)
        if math.isinf(self.high):
            return self.centre + self.spread * math.sinh(u) if math.isinf(self.low) else self.low + math.exp(u)
        if math.isinf(self.low):
            return self.high - math.exp(-u)
        gap = (self.high - self.low) / (1 + math.exp(abs(u)))
        return self.high - gap if u > 0 else self.low + gap

    def inside(self, x: float) -> float:
        margin = _MARGIN * min(self.spread, _MARGIN * (self.high - self.low))
        return x if self.low < x < self.high else min(max(x, self.low + margin), self.high - margin)
