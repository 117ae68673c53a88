"""The search for the least x at which a tail is at most p, whether that tail is solved or simulated.

A point's *height* is the log odds of its tail less those of p. The search keeps a bracket of two points at which the
tail is surely above p and surely not, and its error comes from those. So gaps and atoms cannot mislead it. Only a
simulated tail with no jumps is finished on a parabola, which needs a third of the draws.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpurare.core.limits import LARGEST_LOG, TINY
from gpurare.estimation import messages
from gpurare.estimation.status import Result, Status
from gpurare.evaluators.base import Evaluator
from gpurare.measures.parabola import Parabola
from gpurare.measures.scale import Scale, log_odds
from gpurare.problems.base import Facts, rounded_up

COARSE = 0.02  # the error of a height while the bracket is wide
SURE = 3.5  # standard errors from p: one search in a hundred meets a wrong sign, and then near the root
_ENDS = 3.0  # standard errors from the value to the further end of its bracket
_FAINT = 0.01  # of the tolerance: atoms this small leave the tail as good as smooth
_TIES_APART, _TIED = 3, 1e-6  # a tail at an atom that is known this well, and equals p within its error, equals it
_SOLVED_AIM = 0.01  # of the allowed error, since a solver's further digits cost little
_SIDE = 0.25  # how far in height the first points, and a parabola's outer ones, lie from the middle
_OUTER_SLACK, _AIM = 4, 0.9  # a parabola's outer points give only its slope; and its own error needs room
_MOST_PARABOLAS, _STRAIGHT = 4, 1.2  # they are tried once the bracket falls by less than this in height
_PROBES = (5.5, 8.0)  # errors of a height from the root to the next points: at the same tolerance, and at a finer one
_FINER, _FINEST = {True: 3.0, False: 100.0}, 1e-13  # on the tolerance when no sign is sure, by whether it is simulated
_EDGE = 0.5  # of the tolerance: a level this near the edge of an atom may be at it, and no run would settle that
_LEAP, _OVERSHOOT = 4.0, 1.3  # the most that a step towards a bracket may grow, and how far past the root it aims
_STEPS = (1e-9, 1.0)  # the least and most of the first step, in the search's own coordinate
_MOST_ROUNDS = 150

Allowed = Callable[[float, float], float]  # the error that x may have, given x and the fall in height per unit of x


class Sample(NamedTuple):
    x: float
    tail: Result

    def sign(self, p: float, is_atom: bool = False) -> int:
        """1 if the quantile is surely above x, -1 if it is surely not, and else 0."""
        value, margin = self.tail.value, SURE * self.tail.error
        if value - margin > rounded_up(p):
            return 1
        return -int(value + (-margin if is_atom and margin < _TIED * p else margin) <= rounded_up(p))


class Probe(NamedTuple):
    x: float
    rtol: float
    is_last_run: bool = False  # it gets the replicates that the user asked for


class Quantile(NamedTuple):
    result: Result
    low: float  # the quantile lies above this
    high: float  # and at most at this
    excess: float = 0.0  # a bound on how far the shortfall's formula at `high` lies above the shortfall

    @classmethod
    def at(cls, result: Result) -> "Quantile":
        return cls(result, result.value, result.value)


def just_below(facts: Facts, atom: float) -> float:
    """A threshold that the atom passes."""
    return min(atom - _TIES_APART * (facts.nudged(atom) - atom), math.nextafter(atom, -math.inf), atom - TINY)


class Search:
    """One level's search. `probes` says where it needs the tail next, and `take` gives it those values."""

    def __init__(
        self, evaluator: Evaluator, scale: Scale, p: float, allowed: Allowed, rtol: float, replicates: int | None
    ):
        self.facts, self.is_random, self.scale, self.p = evaluator.facts, evaluator.is_random, scale, p
        self.allowed, self.rtol, self.replicates = allowed, rtol, replicates
        self.tolerance, self.spent = COARSE, 0
        self._aim = _AIM if self.is_random else _SOLVED_AIM
        self.found: Quantile | None = None
        self.has_jumps = self.facts.jumps.largest > _FAINT * rtol * min(p, 1 - p)
        low, high = self.facts.support
        self.low = Sample(just_below(self.facts, low) if math.isfinite(low) else low, Result(1.0))
        self.high = Sample(high, Result(0.0))
        self._atoms: set[float] = set()  # that have been tried at this tolerance
        self._recent: list[Sample] = []
        self._was_slow, self._rounds, self._parabolas, self._side = False, 0, 0, _SIDE
        self._span: float | None = None  # of the parabola under way
        self._step = self._root = self._width = math.nan

    def _height(self, sample: Sample) -> float:
        return log_odds(sample.tail.value) - log_odds(self.p)

    def _u(self, sample: Sample) -> float:
        inside = self.scale.low < sample.x < self.scale.high
        return self.scale.u(sample.x) if inside else math.copysign(math.inf, sample.x - self.scale.inside(sample.x))

    @property
    def is_bracketed(self) -> bool:
        return self.scale.low < self.low.x and self.high.x < self.scale.high

    def offer(self, low: Sample | None, high: Sample | None) -> None:
        """Takes another search's samples as the ends of its bracket, where they are nearer."""
        if low is not None and self.low.x < low.x < self.high.x:
            self.low = low
        if high is not None and self.low.x < high.x < self.high.x:
            self.high = high

    def _first_points(self) -> list[float]:
        scale, (centre, spread, guess) = self.scale, self.facts.guess(self.p)
        u, reach = scale.u(guess := scale.inside(guess)), max(spread, abs(guess - centre)) / 2
        step = max(abs(scale.u(scale.inside(near)) - u) for near in (guess - reach / 2, guess + reach))
        self._step, self._root = min(max(step, _STEPS[0]), _STEPS[1]), u
        return [u - _SIDE * self._step, u + _SIDE * self._step]

    def _further_points(self) -> list[float]:
        """Points towards the end that the bracket lacks, by the secant through the last ones."""
        known = [(self._u(s), self._height(s)) for s in self._recent if self.scale.low < s.x < self.scale.high]
        ends = [(self._u(end), way) for end, way in ((self.low, 1), (self.high, -1)) if math.isfinite(self._u(end))]
        if not ends:  # every sign so far is unsure
            self._step *= _LEAP
            return [self._root - self._step, self._root + self._step]
        ((start, way),), move = ends, _LEAP * self._step
        if len(known) > 1 and (fall := known[0][1] - known[-1][1]) > SURE * self.tolerance:
            slope, height = fall / (known[-1][0] - known[0][0]), self._height(self.low if way > 0 else self.high)
            move = min((_OVERSHOOT * abs(height) + _SIDE) / slope, move)
        self._step = max(self._step, move)
        return [start + way * move / 2, start + way * move]

    def _interpolated(self) -> tuple[float, float, float]:
        """The root on the straight line through the bracket's ends, that line's fall, and the bracket's width."""
        first, last = self._u(self.low), self._u(self.high)
        above, below = self._height(self.low), self._height(self.high)
        fall = max(above - below, TINY)
        return first + (last - first) * min(max(above / fall, 0.0), 1.0), fall, last - first

    def _wanted_height(self, u: float, fall: float) -> float:
        """The error in height that makes the allowed error in x."""
        slope = fall / (self.high.x - self.low.x)
        return self.allowed(self.scale.x(u), slope) * slope

    def _inner_probes(self) -> list[Probe]:
        u, fall, width = self._interpolated()
        wanted, scale = self._wanted_height(u, fall), self.scale
        if self.is_random and not self.has_jumps and fall < _STRAIGHT and self._parabolas < _MOST_PARABOLAS:
            u, self._span = self._root if self._parabolas else u, self._side * width / fall
            middle = min(_AIM * wanted, COARSE)
            outer, self._root = min(_OUTER_SLACK * middle, COARSE) * self._side / _SIDE, u
            three = ((u - self._span, outer), (u, middle), (u + self._span, outer))
            return [Probe(scale.x(place), rtol, True) for place, rtol in three]
        final = wanted * _ENDS / _PROBES[0] * self._aim
        tolerance = min(max(fall / (4 * _PROBES[1]), final, _FINEST), self.tolerance)
        noise = _PROBES[bool(tolerance < self.tolerance)] * (tolerance if self.is_random else self._noise())
        reach, self.tolerance = max(noise, min(fall, 2.0) * fall / 8, final) * width / fall, tolerance
        first = self._u(self.low)
        points = [u - reach, u + reach]
        if self._was_slow or reach > width / 3:  # a straight line does not fit, or noise hides it
            points = [first + width * share for share in ((1 / 4, 1 / 2, 3 / 4) if self._was_slow else (1 / 3, 2 / 3))]
        is_last_run = fall < _STRAIGHT or self._was_slow
        return [Probe(x, tolerance, is_last_run) for x in map(scale.x, points) if self.low.x < x < self.high.x]

    def _noise(self) -> float:
        """The error of the heights at the bracket's ends."""
        return max(self.low.tail.error, self.high.tail.error) / (self.p * (1 - self.p))

    def _atom(self) -> float | None:
        """An atom within the bracket that is worth trying."""
        jumps, low, high = self.facts.jumps, self.low.x, self.high.x
        ends = [end for end in self.facts.support if self.has_jumps and math.isfinite(end)]
        found = [x for x in (*jumps.marked, *ends) if low < x <= high and self._rounds]
        if self.has_jumps and self.is_bracketed:
            middle = (low + high) / 2 if self._was_slow else self.scale.x(self._interpolated()[0])
            found += [atom for atom in [jumps.places.nearest(low, high, middle)] if atom is not None]
        return next((atom for atom in found if atom not in self._atoms), None)

    def probes(self) -> list[Probe]:
        self._span, self._width = None, self.high.x - self.low.x
        if self.is_bracketed:
            probes = self._inner_probes()
        else:
            points = self._first_points() if math.isnan(self._step) else self._further_points()
            probes = [Probe(self.scale.x(u), self.tolerance) for u in points if abs(u) < 2 * LARGEST_LOG]
        if self._span is None and (atom := self._atom()) is not None:
            self._atoms.add(atom)
            sides = (just_below(self.facts, atom), atom)
            probes += [Probe(x, self.tolerance) for x in sides if self.low.x < x < self.high.x]
        self._rounds += 1
        return probes

    def _finish(self, result: Result, sources: list[Result], low: float, high: float, excess: float) -> None:
        made = Result.made_of(result.value, result.error, sources).warned(result.status, *result.warnings)
        is_set = self.replicates and any(source.replicates >= self.replicates for source in self._recent_tails)
        last_run = max((tail.replicates for tail in self._recent_tails), default=0)
        self.found = Quantile(made._replace(replicates=last_run if is_set else self.spent), low, high, excess)

    @property
    def _recent_tails(self) -> list[Result]:
        return [sample.tail for sample in self._recent]

    def _take_parabola(self, span: float) -> None:
        heights, tails = [self._height(sample) for sample in self._recent], self._recent_tails
        errors = np.array([tail.error / max(tail.value * (1 - tail.value), TINY) for tail in tails])
        self._parabolas += 1
        if not heights[0] - heights[2] > 2 * math.hypot(errors[0], errors[2]):  # a flat stretch, or too few replicates
            self._parabolas = _MOST_PARABOLAS
            return
        parabola = Parabola.through(*heights)
        t, noise, misfit = parabola.root, parabola.noise(errors), parabola.model_error
        stretch = (self._recent[2].x - self._recent[0].x) / 2  # of x for each unit of t
        x, error, slope = self.scale.x(self._root + t * span), parabola.error(errors) * stretch, parabola.fall / stretch
        is_met = abs(t) < 2 and error <= self.allowed(x, slope) and not (parabola.is_kinked and error > stretch / 8)
        is_final = tails[1].status > Status.SHORT or (self.replicates and misfit <= noise / 2)
        if is_met or (abs(t) < 1 and is_final):
            self._finish(Result(x, error), [tails[1]], x, x, 2 * (1 - self.p) * slope * error * error)
        self._root += min(max(t, -_LEAP), _LEAP) * span
        self._side /= 2 if abs(t) < 1 and misfit > noise else 1

    def finish(self) -> None:
        """Ends the search with the bracket as it stands."""
        low, high, sources = self.low, self.high, [self.low.tail, self.high.tail]
        sources += [tail for tail in self._recent_tails if Status.SHORT < tail.status < Status.DOUBTFUL]
        if not math.isfinite(high.x - low.x):
            guess = self.scale.x(self._root) if math.isfinite(self._root) else math.nan
            return self._finish(
                Result(guess, math.inf).warned(Status.LIMITED, messages.NO_BRACKET), sources, low.x, high.x, math.inf
            )
        is_smooth = self.is_bracketed and not self.has_jumps and self._interpolated()[1] < _STRAIGHT
        x = min(max(self.scale.x(self._interpolated()[0]), low.x), high.x) if is_smooth else (low.x + high.x) / 2
        x = high.x if high.x in self._atoms else x  # far the likeliest of all the values in the bracket
        result = Result(x, max(x - low.x, high.x - x) / _ENDS)
        is_flat = self._fall > 4 * _PROBES[1] * self.tolerance
        if is_flat and self.tolerance < _EDGE * self.rtol and result.error > self.allowed(x, TINY):
            result = result.warned(Status.LIMITED, messages.between_atoms(low.x, high.x))
        least = max(high.tail.value - SURE * high.tail.error, 0.0)
        return self._finish(result, sources, low.x, high.x, (high.x - low.x) * max(1 - least / self.p, 0.0))

    def take(self, samples: list[Sample]) -> None:
        self._recent, self.spent = samples, self.spent + max((s.tail.replicates for s in samples), default=0)
        for sample in sorted(samples):
            sign = sample.sign(self.p, sample.x in self._atoms)
            if sample.tail.status >= Status.DECLINED and sign >= 0:
                if sample.tail.status is Status.DECLINED and self.is_bracketed and self._aim < _AIM:
                    self._aim, self.tolerance = _AIM, COARSE  # it may have declined only the digits that are not needed
                    return self.finish() if self._is_within(_AIM) else None
                if sample.tail.status is Status.DECLINED or not any(other.sign(self.p) < 0 for other in samples):
                    self.found = Quantile.at(sample.tail._replace(error=math.inf))
                    return
            elif sign and self.low.x < sample.x < self.high.x:
                sample = sample._replace(tail=sample.tail.negligible(self.p))
                self.low, self.high = (sample, self.high) if sign > 0 else (self.low, sample)
        if self._span is not None:
            if all(tail.has_value for tail in self._recent_tails):
                return self._take_parabola(self._span)
            self._parabolas = _MOST_PARABOLAS
        elif self._recent and not self.is_bracketed:
            self._recent = sorted(s for s in samples if s.x not in self._atoms)
        self._judge()

    @property
    def _fall(self) -> float:
        return max(self._height(self.low) - self._height(self.high), TINY)

    def _is_within(self, share: float) -> bool:
        """Whether the bracket's error is at most this share of the allowed one."""
        low, high = self.low.x, self.high.x
        return (high - low) / (2 * _ENDS) <= share * self.allowed((low + high) / 2, self._fall / (high - low))

    def _judge(self) -> None:
        """Ends the search if the bracket has closed, or is narrow enough, or can get no narrower."""
        low, high, width = self.low.x, self.high.x, self.high.x - self.low.x
        if high in self._atoms and low >= just_below(self.facts, high):
            exact = [end.tail for end in (self.low, self.high) if end.tail.status is not Status.LIMITED]
            return self._finish(Result(high), exact, low, high, 0.0)
        if self._rounds >= _MOST_ROUNDS:
            return self.finish()
        is_inside = self.is_bracketed or (math.isfinite(width) and self._rounds > 2)
        if not (is_inside and math.isfinite(self._width)):
            return None
        is_slow, was_slow = width > self._width / 2, self._was_slow
        self._was_slow = is_slow
        is_due = self.replicates and not any(tail.replicates >= self.replicates for tail in self._recent_tails)
        if (
            self._is_within(self._aim)
            and self._atom() is None
            and not (is_due and self.spent and self._rounds < _MOST_ROUNDS / 4)
        ):
            return self.finish()
        if is_slow and was_slow and (self.is_bracketed or not any(s.sign(self.p) for s in self._recent)):
            is_stuck = any(tail.status > Status.SHORT for tail in self._recent_tails)
            finest = _EDGE * self.rtol if self.is_random and self._fall > 4 * _PROBES[1] * self.tolerance else _FINEST
            if self._is_within(_AIM) or is_stuck or self.replicates or self.tolerance < finest * (1 + 1e-9):
                return self.finish()
            self.tolerance, self._was_slow = self.tolerance / _FINER[self.is_random], False
            self._atoms.clear()
        return None
