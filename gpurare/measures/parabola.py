"""Reads a root and its error off three noisy values of a smooth function."""

import math
from typing import NamedTuple

import numpy as np

from gpurare.core.arrays import Floats
from gpurare.core.limits import TINY

_BENT_WITHIN = 1.5  # the t up to which the parabola is trusted over the straight line
_CUBIC_BY_BEND, _CUBIC_BY_FALL = 8, 1 / 20  # see `Parabola.model_error`
_KINKED = 1 / 4  # of the fall: with more bend, the slope at the root may be that of either side alone


class Parabola(NamedTuple):
    """h(t) = middle - fall t + bend t^2, through the heights at t = -1, 0 and 1."""

    middle: float
    fall: float
    bend: float

    @classmethod
    def through(cls, left: float, middle: float, right: float) -> "Parabola":
        return cls(middle, (left - right) / 2, (left + right) / 2 - middle)

    @property
    def root(self) -> float:
        """The root, to first order in the bend."""
        straight = self.middle / self.fall
        return straight + self.bend * straight**2 / self.fall if abs(straight) < _BENT_WITHIN else straight

    def noise(self, errors: Floats) -> float:
        """The error of h at the root, from those of the three heights and Lagrange's weights."""
        t = self.root
        return float(np.hypot.reduce(np.array([t * (t - 1) / 2, 1 - t * t, t * (t + 1) / 2]) * errors))

    @property
    def is_kinked(self) -> bool:
        return abs(self.bend) > _KINKED * self.fall

    def error(self, errors: Floats) -> float:
        """The error of the root, in t."""
        noise = self.noise(errors)
        fall = max(self.fall - abs(self.bend), min(noise, self.fall), TINY) if self.is_kinked else self.fall
        return math.hypot(noise, self.model_error) / fall

    @property
    def model_error(self) -> float:
        """What an unseen term c t^3 adds at the root: three points take it for c t, so about |c t|.

        If each derivative is a like multiple of the one before, c is about bend^2 / fall. Where the bend
        vanishes, as at a median, c is that of a normal law's log odds, fall^3 / 60. Both have a margin, and at a
        kink |c| is at most |bend|. The last term is for a root outside the three points.
        """
        t, bend = abs(self.root), abs(self.bend)
        return t * min(bend, _CUBIC_BY_BEND * bend**2 / self.fall + _CUBIC_BY_FALL * self.fall**3) + t**3 * bend
