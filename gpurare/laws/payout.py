"""What a cover pays, or leaves, of a loss: a continuous function that is straight between knots and never falls."""

import math
from typing import Any, NamedTuple

import numpy as np

from gpurare.core.arrays import Floats


class Payout(NamedTuple):
    """The function g with g(knots) = heights. `slopes` has one before the first knot, and one after each."""

    knots: tuple[float, ...]
    heights: tuple[float, ...]
    slopes: tuple[float, ...]

    @classmethod
    def layer(cls, limit: float, attachment: float) -> "Payout":
        if math.isinf(limit):
            return cls((attachment,), (0.0,), (0.0, 1.0))
        return cls((attachment, attachment + limit), (0.0, limit), (0.0, 1.0, 0.0))

    @property
    def stretches(self) -> list[tuple[float, float, float]]:
        """The start, end and slope of each straight stretch."""
        return list(zip((-math.inf, *self.knots), (*self.knots, math.inf), self.slopes, strict=True))

    @property
    def flats(self) -> tuple[float, ...]:
        """The heights at which it stands still."""
        return tuple(dict.fromkeys(self.heights[max(k - 1, 0)] for k, slope in enumerate(self.slopes) if not slope))

    def __call__(self, x: Any) -> Any:
        stretch = np.searchsorted(self.knots, x, side="right")
        start, slopes = np.maximum(stretch - 1, 0), np.array(self.slopes)[stretch]
        rise = slopes * np.where(slopes > 0, x - np.array(self.knots)[start], 0.0)
        return np.minimum(np.array(self.heights)[start] + rise, np.append(self.heights, np.inf)[stretch])

    def inverse(self, y: Floats, nudged: Floats | None = None) -> Floats:
        """The largest x with g(x) <= y, so that g(X) > y just when X > x. A flat up to `nudged` counts as at y."""
        stretch = np.searchsorted(self.heights, y if nudged is None else nudged, side="right")
        start, slopes = np.maximum(stretch - 1, 0), np.array(self.slopes)[stretch]
        with np.errstate(all="ignore"):
            runs = np.where(
                slopes > 0, (y - np.array(self.heights)[start]) / slopes, np.where(stretch, np.inf, -np.inf)
            )
        return np.array(self.knots)[start] + np.where(stretch > 0, np.maximum(runs, 0.0), runs)

    def reflected(self) -> "Payout":
        """The function -g(-x)."""
        return Payout(
            tuple(-x for x in self.knots[::-1]), tuple(0.0 - y for y in self.heights[::-1]), self.slopes[::-1]
        )
