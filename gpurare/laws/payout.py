"""What a cover pays, or leaves, of a loss: a continuous function that is straight between knots and never falls."""

import math
from typing import Any, NamedTuple

import numpy as np

from gpurare.core.arrays import Floats

_WHOLE = 1e-9  # shares that add up to within this of 1 leave nothing


class Payout(NamedTuple):
    """The function g with g(knots) = heights. `slopes` has one before the first knot, and one after each."""

    knots: tuple[float, ...]
    heights: tuple[float, ...]
    slopes: tuple[float, ...]

    @classmethod
    def tower(cls, layers: list[tuple[float, float, float]]) -> "Payout":
        """The sum of layers, each with its limit, attachment and share."""
        limits, attachments, shares = np.array(layers).T
        tops = attachments + limits
        knots = np.unique(np.append(attachments, tops[np.isfinite(tops)]))[:, None]
        heights = np.where(knots >= tops, limits, (knots - attachments).clip(min=0.0)) @ shares
        slopes = ((knots >= attachments) & (knots < tops)) @ shares
        return cls(tuple(knots[:, 0].tolist()), tuple(heights.tolist()), (0.0, *slopes.tolist()))

    @classmethod
    def scaling(cls, factor: float) -> "Payout":
        return cls((0.0,), (0.0,), (factor, factor))

    def rest(self) -> "Payout":
        """The function x - g(x)."""
        slopes = tuple(0.0 if slope > 1 - _WHOLE else 1 - slope for slope in self.slopes)
        rises = np.cumsum(np.append(0.0, np.diff(self.knots) * slopes[1:-1]))
        return Payout(self.knots, tuple((self.knots[0] - self.heights[0] + rises).tolist()), slopes)

    @property
    def stretches(self) -> list[tuple[float, float, float]]:
        """The start, end and slope of each straight stretch."""
        return list(zip((-math.inf, *self.knots), (*self.knots, math.inf), self.slopes, strict=True))

    @property
    def flats(self) -> tuple[float, ...]:
        """The heights at which it stands still."""
        return tuple(dict.fromkeys(self.heights[max(k - 1, 0)] for k, slope in enumerate(self.slopes) if not slope))

    def _anchors(self) -> tuple[Floats, Floats]:
        """The point of each stretch that is nearest to 0, from which small amounts keep their digits."""
        starts, ends, slopes = np.array(self.stretches).T
        x, knot = np.clip(0.0, starts, ends), np.maximum(np.arange(len(slopes)) - 1, 0)
        inside = np.array(self.heights)[knot] + slopes * (x - np.array(self.knots)[knot])
        return x, np.where(x == ends, np.append(self.heights, 0.0), inside)

    def __call__(self, x: Any) -> Any:
        stretch = np.searchsorted(self.knots, x, side="right")
        slopes, (start, height) = np.array(self.slopes)[stretch], (own[stretch] for own in self._anchors())
        bounds = np.array([-np.inf, *self.heights, np.inf])
        return np.clip(height + slopes * np.where(slopes > 0, x - start, 0.0), bounds[stretch], bounds[stretch + 1])

    def inverse(self, y: Floats, nudged: Floats | None = None) -> Floats:
        """The largest x with g(x) <= y, so that g(X) > y just when X > x. A flat up to `nudged` counts as at y."""
        stretch = np.searchsorted(self.heights, y if nudged is None else nudged, side="right")
        slopes, (start, height) = np.array(self.slopes)[stretch], (own[stretch] for own in self._anchors())
        with np.errstate(all="ignore"):
            runs = np.where(slopes > 0, (y - height) / slopes, np.where(stretch, np.inf, -np.inf))
        return np.asarray(np.maximum(start + runs, np.append(-np.inf, self.knots)[stretch]))

    def reflected(self) -> "Payout":
        """The function -g(-x)."""
        return Payout(
            tuple(-x for x in self.knots[::-1]), tuple(0.0 - y for y in self.heights[::-1]), self.slopes[::-1]
        )
