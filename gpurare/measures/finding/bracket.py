"""Finds where a noisy tail passes p from signs alone. It is slower than a parabola, but holds at gaps and atoms."""

import math

from gpurare.core.limits import LARGEST_LOG, Unresolved
from gpurare.estimation import messages
from gpurare.estimation.results import Result
from gpurare.measures.finding.jumps import just_below, lattice_point, tidy
from gpurare.measures.finding.scale import Scale
from gpurare.measures.finding.search import COARSE, Quantile
from gpurare.measures.tails import Tails
from gpurare.problems.base import rounded_up

SURE = 3.5  # standard errors from p: one search in a hundred meets a wrong sign, and then near the root
_FINER = 3.0  # the tolerance shrinks by this when no sign is sure
_FINEST = 1e-6
_EDGE = 0.5  # of the tolerance: a level this near the edge of an atom may be at it, and no run would settle that
_CLOSED = 4  # units in the last place
_STRIDE = 3.0  # of the search for a first bracket
_MOST_ROUNDS = 200
_WIDTHS = 3.0  # standard errors in a bracket, which as a uniform law would have 3.5


class Bracket:
    def __init__(self, tails: Tails, p: float, scale: Scale, replicates: int | None, jumps: bool):
        self.jumps = jumps  # whether the quantile may be an atom
        self.tails, self.p, self.scale, self.replicates = tails, p, scale, replicates
        self.rtol, self.spent, self.last = COARSE * (1 - p), 0, Result(math.nan)

    def sign(self, x: float) -> int:
        """1 if the quantile is surely above x, -1 if it is surely not, and else 0."""
        try:
            (self.last,) = self.tails.at([x], [self.rtol], self.replicates)
        except Unresolved as refusal:
            refusal.raise_unless_below(self.p)
            return -1
        self.spent += self.last.replicates
        margin = SURE * self.last.error
        return int(self.last.value - margin > rounded_up(self.p)) - int(self.last.value + margin <= rounded_up(self.p))

    def _end(self, u: float, step: float, way: int) -> float:
        while abs(u) < LARGEST_LOG and not self.tails.session.expired:
            u, step = u + way * step, _STRIDE * step
            if self.sign(self.scale.x(u)) == -way:
                return self.scale.x(u)
        return self.scale.high if way > 0 else self.scale.low

    def _narrowed(self, low: float, high: float, points: tuple[float, float]) -> tuple[float, float]:
        for x in points:
            if low < x < high and (sign := self.sign(x)):
                low, high = (x, high) if sign > 0 else (low, x)
        return low, high

    def _step(self, low: float, high: float) -> tuple[float, float]:
        """Tries both sides of a lattice point; or the points at a third and two thirds, as both cannot be the root."""
        atom = lattice_point(self.tails.form, (low + high) / 2) if self.jumps else None
        if atom is not None and (ends := self._narrowed(low, high, (just_below(self.tails.form, atom), atom))) != (
            low,
            high,
        ):
            return ends
        return self._narrowed(low, high, (low + (high - low) / 3, high - (high - low) / 3))

    def _atom(self, low: float, high: float) -> float | None:
        """The atom that the bracket has closed on, if it has."""
        atom = lattice_point(self.tails.form, high)
        if atom is not None and just_below(self.tails.form, atom) <= low and high <= atom:
            return atom
        return tidy(self.tails.form.nudged(high)) if high - low <= _CLOSED * math.ulp(high) else None

    def find(self, u: float, step: float, rtol: float) -> Quantile:
        """Where there may be an atom, it narrows on for as long as the signs stay sure, which at a jump they do."""
        low, high = self._end(u, step, -1), self._end(u, step, 1)
        for _ in range(_MOST_ROUNDS):
            if math.isinf(high - low) or self.tails.session.expired:
                break
            if self.jumps and (atom := self._atom(low, high)) is not None:
                return Quantile(Result(atom, 0.0, self.replicates or self.spent, self.last.method))
            is_narrow = high - low <= _WIDTHS * rtol * abs(low + high) / 2
            if is_narrow and not self.jumps:
                break
            before, (low, high) = (low, high), self._step(low, high)
            if (low, high) == before:
                if is_narrow or self.replicates or self.rtol < (_EDGE * rtol if self.jumps else _FINEST):
                    break
                self.rtol /= _FINER
        value = (low + high) / 2 if math.isfinite(high - low) else self.scale.x(u)
        found = Result(value, (high - low) / _WIDTHS, self.replicates or self.spent, self.last.method)
        if math.isinf(high - low):
            return Quantile(found.warned(messages.NO_BRACKET))
        is_at_edge = self.jumps and self.rtol < _EDGE * rtol and found.error > rtol * abs(value)
        return Quantile(found.warned(messages.between_atoms(low, high)) if is_at_edge else found)
