"""Finds where a noisy tail equals p.

A point's *height* is the log odds of its tail less those of p, so the root has height 0, and the height
falls with u at the rate `slope`. `approach` comes near on cheap, rough values. `settle` then reads the
root off a parabola through three accurate ones.
"""

import math
from typing import NamedTuple

import numpy as np

from gpurare.core.arrays import Floats
from gpurare.core.limits import LARGEST_LOG, TINY, Unresolved
from gpurare.errors import InputError
from gpurare.estimation import messages
from gpurare.estimation.results import Result
from gpurare.measures.finding.scale import Scale, log_odds
from gpurare.measures.tails import Tails

COARSE = 0.02  # the error of a rough height
_SURE_SIGN, _SURE_FALL = 4 * COARSE, 6 * COARSE  # about four standard errors of a height, and of a difference
_NEAR = 0.4  # a height from which `settle` reaches the root in one round
_LEAST_MOVE = 0.3  # in height, so that each move measures the slope
_LEAP = 4  # the most that a step may grow, or an unseen slope be lowered, at once
_BISECT_EVERY = 4  # moves, since secants can creep along a bracket
_PATIENCE = 12  # moves, after which a slope that has not been seen is given up on
_STEP_LIKE = 1e-6  # of the first step: a bracket this narrow with no small height in it holds a jump
_MOST_MOVES, _MOST_ROUNDS = 80, 8

SIDE = 0.25  # how far in height the parabola's outer points lie from its middle
_OUTER_SLACK = 4  # they give only the slope, so they may have this many times the error
_AIM = 0.9  # of the tolerance, which leaves room for the parabola's own error
_NEAR_ZERO = 0.25  # in height from the root: a quantile nearer to 0 is found as well as one this far away
_WIDER = 3  # times the span, when the three heights do not differ
_BENT_WITHIN = 1.5  # the t up to which the parabola is trusted over the straight line
_CUBIC_BY_BEND, _CUBIC_BY_FALL = 8, 1 / 20  # see `_Parabola.model_error`
_KINKED = 1 / 4  # of the fall: with more bend, the slope at the root may be that of either side alone
_TANGENT = 1 / 8  # of the span, over which dx/du is taken


class Quantile(NamedTuple):
    result: Result
    hazard: float = math.nan  # -d log P / dx there; NaN at an atom


class _Parabola(NamedTuple):
    """h(t) = middle - fall t + bend t^2, through the heights at t = -1, 0 and 1."""

    middle: float
    fall: float
    bend: float

    @classmethod
    def through(cls, left: float, middle: float, right: float) -> "_Parabola":
        return cls(middle, (left - right) / 2, (left + right) / 2 - middle)

    @property
    def root(self) -> float:
        """To first order in the bend."""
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
        """That of the root, in t."""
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


class Search:
    def __init__(self, tails: Tails, p: float, scale: Scale):
        self.tails, self.p, self.scale = tails, p, scale

    def _rough_heights(self, *us: float) -> list[float]:
        try:
            tails = self.tails.roughly([self.scale.x(u) for u in us], COARSE * (1 - self.p))
        except Unresolved as refusal:
            refusal.raise_unless_below(self.p)
            return [-LARGEST_LOG] * len(us)
        return [log_odds(tail) - log_odds(self.p) for tail in tails]

    def places(self, u: float, span: float) -> list[float]:
        return [self.scale.x(place) for place in (u - span, u, u + span)]

    def at_once(self, u: float, span: float, rtol: float, log_error: float | None) -> Quantile | None:
        """If the first guess is so good that the survey of `places` serves the last run too."""
        parabola = _Parabola.through(*self._rough_heights(u - span, u, u + span))
        if not (SIDE / 2 < parabola.fall < 2 * SIDE and abs(parabola.root) < 1):
            return None
        if parabola.model_error > self._wanted(u, span, parabola.fall / span, rtol, log_error)[0] / 2:
            return None
        return self.settle(u, parabola.fall / span, rtol, log_error, None, span)

    def approach(self, u: float, step: float, span: float) -> tuple[float, float]:
        """A point near the root and the slope there, by secants kept inside a bracket. A step has an infinite one."""
        first = (u - span, u, u + span)[not self.tails.shares_surveys :]
        low, high, (*_, height, beside) = -math.inf, math.inf, self._rough_heights(*first)
        first_step, slope_seen = step, height - beside > _SURE_FALL
        slope = (height - beside) / span if slope_seen else 1 / step
        for moves in range(_MOST_MOVES):
            is_near = abs(height) < _NEAR and (slope_seen or moves > _PATIENCE)
            if is_near or math.isnan(height) or (moves and self.tails.session.expired):
                return u + (height / slope if abs(height) < 1 else 0.0), slope
            if abs(height) > _SURE_SIGN:
                low, high = (u, high) if height > 0 else (low, u)
            after = u + math.copysign(min(max(abs(height), _LEAST_MOVE) / slope, _LEAP * step), height)
            if not low < after < high or ((moves + 1) % _BISECT_EVERY == 0 and math.isfinite(high - low)):
                after = (low + high) / 2
            if self.scale.x(after) == self.scale.x(u):
                break
            if high - low < _STEP_LIKE * first_step:
                return u, math.inf
            (height_after,) = self._rough_heights(after)
            secant = (height - height_after) / (after - u)
            if secant * abs(after - u) > _SURE_FALL:
                slope, slope_seen = secant, True
            elif math.isinf(high - low):
                slope /= _LEAP
            u, height, step = after, height_after, max(step, abs(after - u))
        raise InputError("the quantile at this level lies past what a floating-point number can hold or resolve")

    def _wanted(
        self, u: float, span: float, slope: float, rtol: float, log_error: float | None
    ) -> tuple[float, float, float]:
        """The error that a height may have; dx/du; and the size that a quantile near 0 is taken to have."""
        stretch = self.scale.stretch(u, _TANGENT * span)
        least_size = _NEAR_ZERO * stretch / slope if self.scale.low < 0 < self.scale.high else 0.0
        size = max(abs(self.scale.x(u)), least_size)
        return log_error or min(_AIM * rtol * size * slope / stretch, COARSE), stretch, least_size

    def settle(
        self,
        u: float,
        slope: float,
        rtol: float,
        log_error: float | None,
        replicates: int | None,
        first_span: float = 0,
    ) -> Quantile | None:
        """To `rtol` in x, or to `log_error` in height. The three points move until the root is near their middle.

        None if the tail is not smooth enough for a parabola.
        """
        scale, p, session, side, spent = self.scale, self.p, self.tails.session, SIDE, 0
        for _ in range(_MOST_ROUNDS):
            span, first_span = first_span or side / slope, 0
            wanted, stretch, least_size = self._wanted(u, span, slope, rtol, log_error)
            outer, places = min(_OUTER_SLACK * wanted, COARSE) * side / SIDE, self.places(u, span)
            try:
                results = self.tails.at(places, [error * (1 - p) for error in (outer, wanted, outer)], replicates)
            except Unresolved as refusal:  # a cliff lies within the span
                refusal.raise_unless_below(self.p)
                return None
            left, middle, right = (log_odds(result.value) - log_odds(p) for result in results)
            errors = np.array([r.error / max(r.value * (1 - r.value), TINY) for r in results])
            centre, spent = results[1], spent + results[1].replicates

            if not left - right > 2 * math.hypot(errors[0], errors[2]):  # a flat stretch, or too few replicates
                if replicates is not None or session.expired:
                    return None
                slope /= _WIDER
                continue

            parabola = _Parabola.through(left, middle, right)
            t, slope, noise, misfit = parabola.root, parabola.fall / span, parabola.noise(errors), parabola.model_error
            found = centre._replace(value=scale.x(u + t * span), error=parabola.error(errors) * span * stretch)
            hazard, is_inside = (1 - p) * slope / stretch, abs(t) < 1
            if replicates or log_error:
                is_done = is_inside and (misfit <= noise / 2 if replicates else not parabola.is_kinked)
            else:
                is_done = abs(t) < 2 and found.error <= rtol * max(abs(found.value), least_size)
                if is_done and found.error > rtol * abs(found.value):
                    found = found.warned(messages.NEAR_ZERO)
            if is_done or (session.expired and abs(t) < 2) or (centre.warnings and is_inside):
                return Quantile(found._replace(replicates=centre.replicates if replicates else spent), hazard)
            if session.expired:
                break
            u += min(max(t, -_LEAP), _LEAP) * span
            if is_inside and misfit > noise:
                side /= 2
        return None
