"""A law as a flat list of atoms and of stretches of tabulated laws.

Cutting, shifting and mixing act on the list, so however laws are nested, the result is tabulated once, from
its parts' own tables and with every break known.
"""

import math
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from gpurare.core import clock
from gpurare.core.arrays import Floats, log_complement, log_sum_exp
from gpurare.laws.fit.source import tabulate_tails
from gpurare.laws.law import Law
from gpurare.laws.mixed import MixedLaw
from gpurare.laws.payout import Payout
from gpurare.laws.smooth import SmoothLaw

_NARROW, _WIDE = 1e-3, 0.3  # falls of the log tail: below the first a difference loses digits, and the density serves
_POINTS, _WEIGHTS = legendre.leggauss(4)
_LOG_NOTHING = -705.0
_MARKS, _MOST_MARKS = 40, 2000  # points through each part of a mixture, and through all of them
_LOG_OUTWEIGHING = math.log(1e3)
_NONE = np.empty(0)


class Piece(NamedTuple):
    """The density e^log_weight f(x - shift) on low < x <= high, where f is that of a smooth law."""

    law: SmoothLaw
    log_weight: float
    low: float
    high: float
    shift: float = 0.0
    is_discrete: bool = False  # it stands for whole numbers too many to list

    def log_between(self, low: Any, high: Any) -> Floats:
        """With relative accuracy, however far out and however narrow the range."""
        low, high = np.broadcast_arrays(np.maximum(low, self.low), np.minimum(high, self.high))
        table, a, b = self.law.table, low - self.shift, high - self.shift
        with np.errstate(all="ignore"):
            on_left = b < table.centre
            outer, inner = np.empty((2, *a.shape))
            for side, chosen, near, far in ((table, ~on_left, a, b), (table.reflected(), on_left, -b, -a)):
                outer[chosen], inner[chosen] = side.log_tail(far[chosen]), side.log_tail(near[chosen])
            falls = inner - outer
            logs = np.fmax(inner + log_complement(-falls), -np.inf)
            if (is_narrow := (falls < _WIDE) & (high > low)).any():
                half, share = (high - low)[is_narrow] / 2, 1 / (1 + (falls[is_narrow] / _NARROW) ** 4)
                densities = table.log_density(a[is_narrow, None] + half[:, None] * (1 + _POINTS))
                direct = log_sum_exp(densities + np.log(_WEIGHTS), axis=1) + np.log(half)
                # A sudden change from one to the other would look like a jump to the fit.
                logs[is_narrow] = np.logaddexp(direct + np.log(share), logs[is_narrow] + np.log1p(-share))
        return np.where(high > low, logs + self.log_weight, -np.inf)

    def log_density(self, x: Floats) -> Floats:
        inside = (x > self.low) & (x <= self.high)
        return np.where(inside, self.log_weight + self.law.table.log_density(x - self.shift), -np.inf)

    def log_nearer_tail(self, x: Floats) -> Floats:
        """Of the uncut law: the probability to which its table's error is relative."""
        table, y = self.law.table, x - self.shift
        return np.asarray(self.log_weight + np.minimum(table.log_tail(y), table.reflected().log_tail(-y)))

    @property
    def log_mass(self) -> float:
        return float(self.log_between(np.array([self.low]), self.high)[0])

    @property
    def reach(self) -> float:
        """Where a table ends that has more beyond it."""
        return self.law.reach + self.shift if self.law.is_shallow else math.inf

    def cut(self, low: float, high: float) -> "Piece":
        if any(self.reach < end < self.high for end in (low, high)):
            raise self.law.too_shallow()
        return self._replace(low=max(low, self.low), high=min(high, self.high))


class Components(NamedTuple):
    """Their masses need not add up to 1."""

    pieces: tuple[Piece, ...] = ()
    values: Floats = _NONE
    masses: Floats = _NONE
    ends: tuple[float, float] = (math.inf, -math.inf)  # of the support, where atoms too light to list go on to them
    error: float = 0.0  # relative, of the masses
    largest_observation: float = -math.inf
    missing: float = 0.0  # probability that is neither in the pieces nor among the atoms

    @classmethod
    def of(cls, law: SmoothLaw) -> "Components":
        return cls((Piece(law, 0.0, law.low, law.high),))

    @classmethod
    def atom(cls, value: float, mass: float = 1.0, error: float = 0.0) -> "Components":
        return cls((), np.array([value]), np.array([mass]), error=error) if mass else cls()

    @classmethod
    def joined(cls, several: list["Components"]) -> "Components":
        pieces, values, masses, ends, errors, largest, missing = zip(*several, strict=True)
        span = min(low for low, _ in ends), max(high for _, high in ends)
        return cls(
            sum(pieces, ()),
            np.concatenate(values),
            np.concatenate(masses),
            span,
            max(errors),
            max(largest),
            sum(missing),
        )

    @property
    def mass(self) -> float:
        return float(self.masses.sum()) + sum(math.exp(piece.log_mass) for piece in self.pieces)

    def times(self, factor: float) -> "Components":
        if not factor:
            return Components()
        pieces = tuple(piece._replace(log_weight=piece.log_weight + math.log(factor)) for piece in self.pieces)
        return self._replace(pieces=pieces, masses=self.masses * factor, missing=self.missing * factor)

    def between(self, low: float, high: float) -> "Components":
        """On low < x <= high."""
        if not low < high:
            return Components()
        pieces = [piece for piece in (piece.cut(low, high) for piece in self.pieces) if piece.log_mass > _LOG_NOTHING]
        kept = (self.values > low) & (self.values <= high)
        ends = self.ends[0] if low == -math.inf else math.inf, self.ends[1] if high == math.inf else -math.inf
        largest = self.largest_observation if low < self.largest_observation <= high else -math.inf
        return Components(
            tuple(pieces),
            self.values[kept],
            self.masses[kept],
            ends,
            self.error,
            largest,
            self.missing * (high == math.inf),
        )

    def lumped(self, value: float) -> "Components":
        """All of it as one atom."""
        errors = [
            piece.law.error_at(np.array([piece.low - piece.shift]))[0]
            for piece in self.pieces
            if piece.low > piece.law.centre + piece.shift
        ]
        bulk = [piece.law.bulk_error for piece in self.pieces]
        return Components.atom(value, self.mass, float(max([self.error, *errors, *bulk])))

    def _along(self, payout: Payout, slope: float, knot: float, height: float) -> "Components":
        """Under a stretch of a payout that rises from `height` at `knot`."""
        pieces = tuple(
            piece._replace(
                law=piece.law if slope == 1 else piece.law.affine(slope, 0.0),
                low=float(payout(piece.low)),
                high=float(payout(piece.high)),
                shift=height + slope * (piece.shift - knot),
                is_discrete=piece.is_discrete and slope == 1,
            )
            for piece in self.pieces
        )
        largest = float(payout(self.largest_observation)) if math.isfinite(self.largest_observation) else -math.inf
        return self._replace(pieces=pieces, values=payout(self.values), largest_observation=largest)

    def paid(self, payout: Payout) -> "Components":
        """The law of a payout of X."""
        found = []
        for k, (start, end, slope) in enumerate(payout.stretches):
            own, (knot, height) = self.between(start, end), (payout.knots[max(k - 1, 0)], payout.heights[max(k - 1, 0)])
            found.append(own._along(payout, slope, knot, height) if slope else own.lumped(height))
        return Components.joined(found)

    def law(self, name: str) -> Law:
        weight = sum(math.exp(piece.log_mass) for piece in self.pieces)
        smooth = _smooth_law(name, self.times(1 / weight).pieces) if weight else None
        if smooth is not None and not self.masses.any():
            return smooth
        law = MixedLaw(name, self.values, self.masses, smooth, weight, self.ends, self.error)
        law.largest_observation = law.high == self.largest_observation
        law.missing += self.missing
        return law


def _marks(piece: Piece, most: int) -> Floats:
    """Points through a piece's bulk and tails, so that the fit cannot step over it."""
    knots = piece.law.knots(panels=3) + piece.shift
    knots = knots[(knots > piece.low) & (knots < piece.high)]
    return knots[:: len(knots) // most + 1]


def _smooth_law(name: str, pieces: tuple[Piece, ...]) -> SmoothLaw:
    first, reach = pieces[0], min(piece.reach for piece in pieces if piece.reach < piece.high or piece is pieces[0])
    if len(pieces) == 1 and (first.low, first.high) == (first.law.low + first.shift, first.law.high + first.shift):
        law = first.law.affine(1.0, first.shift)
        law.name = name
        return law

    # Past the end of one piece's table, the tail is known for as long as the others far outweigh what that leaves out.
    left_out = [piece.log_weight + piece.law.log_depth for piece in pieces if piece.reach < piece.high]
    log_unknown = float(np.logaddexp.reduce([-math.inf, *left_out]))

    def log_tail(x: Floats, upper: bool) -> Floats:
        clock.check()
        ends = (x, math.inf) if upper else (-math.inf, x)
        logs = reduce(np.logaddexp, (piece.log_between(*ends) for piece in pieces))
        is_known = (x <= reach) | (logs > log_unknown + _LOG_OUTWEIGHING) | (not upper)
        return np.where(is_known, np.minimum(logs, 0.0), -np.inf)

    def error_at(x: Floats) -> Floats:
        """Each piece's, by its share of the density. In a gap that says nothing, so its own tail bounds it."""
        densities = np.array([piece.log_density(x) for piece in pieces])
        own_tails = np.array([piece.log_nearer_tail(x) for piece in pieces])
        whole_tail = np.minimum(log_tail(x, True), log_tail(x, False))
        shares = np.exp(np.fmin(densities - log_sum_exp(densities, axis=0), own_tails - whole_tail))
        errors = np.array([piece.law.error_at(np.minimum(x - piece.shift, piece.law.reach * 0.99)) for piece in pieces])
        return np.asarray(
            np.nansum(shares * errors, axis=0) + (x > reach) * np.exp(np.fmin(log_unknown - log_tail(x, True), 0.0))
        )

    most = max(min(_MARKS, _MOST_MARKS // len(pieces)), 2)
    breaks = np.concatenate([np.append(piece.law.breaks + piece.shift, [piece.low, piece.high]) for piece in pieces])
    marks = np.concatenate([_marks(piece, most) for piece in pieces])
    ends = min(piece.low for piece in pieces), max(piece.high for piece in pieces)
    tails = partial(log_tail, upper=True), partial(log_tail, upper=False)
    law = tabulate_tails(name, ends, *tails, np.append(breaks, marks) if len(pieces) > 1 else breaks, marks)
    law.widen_errors(error_at)
    law.missing = min(sum(piece.law.missing * math.exp(piece.log_weight) for piece in pieces), 1.0)
    return law
