"""A law as the kernels read it. Each class mirrors its namesake in kernels/tables.cuh."""

import math
from typing import Any, NamedTuple

import numpy as np

from gpurare.core.arrays import Bools, Floats, Words, log_complement
from gpurare.core.native import native
from gpurare.laws.device.atoms import NO_ATOMS, Atoms
from gpurare.laws.device.piecewise import Piecewise, evaluate

LARGEST_VALUE = 1e300
LARGEST_COORDINATE = 700.0
_LOG_DENSITY_OF_ATOM = math.log(1e200)
MANTISSA = np.uint64(2**52 - 1)


def uniform(words: Words) -> Floats:
    """The low 52 bits as (k + 1/2) / 2^52: never 0 or 1."""
    return ((words & MANTISSA).astype(np.float64) + 0.5) * 2.0**-52


class Axis(NamedTuple):
    """The coordinate z >= 0 of one side of a law, in which power tails are straight lines.

    With y = x on the right side and -x on the left, z = log((y - anchor) / scale), less
    log((end - y) / (end - centre)) where the support has an end.
    """

    anchor: float
    scale: float
    end: float

    @property
    def span(self) -> float:
        return self.end - (self.anchor + self.scale)

    def coordinate(self, y: Any) -> Floats:
        ratio = (y - self.anchor) / self.scale
        if math.isfinite(self.end):
            ratio = ratio * (self.span / (self.end - y))
        return np.log(np.fmin(np.fmax(ratio, 1.0), 1e305))

    def position(self, z: Any) -> Floats:
        growth = np.exp(np.minimum(z, LARGEST_COORDINATE))
        if not math.isfinite(self.end):
            return np.minimum(self.anchor + self.scale * growth, LARGEST_VALUE)
        odds = growth * (self.scale / self.span)
        step = (self.end - self.anchor) / (1 + odds)
        return np.where(odds < 1, self.anchor + odds * step, self.end - step)

    def stretch(self, y: Floats) -> Floats:
        """dz/dy."""
        return 1 / (y - self.anchor) + 1 / (self.end - y)


class Side(NamedTuple):
    """The probability beyond each point on one side of the centre."""

    axis: Axis
    log_mass: float
    tail: Piecewise  # z -> log probability beyond z
    hazards: Floats  # minus the derivative of `tail`, on the same panels
    inverse: Piecewise  # log_mass - log probability -> z

    def log_tail(self, y: Floats) -> Floats:
        return np.where(y < self.axis.end, self.tail(self.axis.coordinate(y)), -np.inf)

    def log_tail_at(self, y: float) -> float:
        """`log_tail` of one point, in a tenth of the time."""
        anchor, scale, end = self.axis
        if not y < end:
            return -math.inf
        ratio = (y - anchor) / scale * (self.axis.span / (end - y) if math.isfinite(end) else 1.0)
        return self.tail.at(math.log(min(max(ratio, 1.0), 1e305)))

    def log_density(self, y: Floats) -> Floats:
        row, offset = self.tail.locate(self.axis.coordinate(y))
        hazard = np.maximum(evaluate(self.hazards, row, offset), 0.0)
        log_tail = evaluate(self.tail.rows, row, offset)
        return np.where(y < self.axis.end, log_tail + np.log(hazard * self.axis.stretch(y)), -np.inf)

    def quantile(self, log_tail: Floats) -> Floats:
        return self.axis.position(self.inverse(self.log_mass - log_tail))


def _by_side(right: Bools, values: Floats, on_right: Any, on_left: Any) -> Floats:
    on_the_right = np.count_nonzero(right)
    with np.errstate(all="ignore"):
        if on_the_right in (0, right.size):
            return np.asarray((on_right if on_the_right else on_left)(values))
        result, left = np.empty(values.shape), ~right
        result[right], result[left] = on_right(values[right]), on_left(values[left])
    return result


class LawTable(NamedTuple):
    """Tail, density and quantile of a law, with relative accuracy in both tails."""

    centre: float  # this and the sides are those of the smooth part
    right: Side
    left: Side
    atoms: Atoms = NO_ATOMS

    def reflected(self) -> "LawTable":
        """The law of -X."""
        return LawTable(-self.centre, self.left, self.right, self.atoms.reflected())

    @native
    def smooth_log_tail(self, x: Floats) -> Floats:
        return _by_side(x >= self.centre, x, self.right.log_tail, lambda v: log_complement(self.left.log_tail(-v)))

    @native
    def _smooth_log_density(self, x: Floats) -> Floats:
        return _by_side(x >= self.centre, x, self.right.log_density, lambda v: self.left.log_density(-v))

    @native
    def _smooth_upper_quantile(self, log_tail: Floats) -> Floats:
        is_right = log_tail <= self.right.log_mass
        return _by_side(is_right, log_tail, self.right.quantile, lambda v: -self.left.quantile(log_complement(v)))

    def log_tail(self, x: Any) -> Floats:
        x = np.asarray(x, dtype=float)
        if not self.atoms.size:
            return self.smooth_log_tail(x)
        with np.errstate(divide="ignore"):
            smooth = np.exp(self.smooth_log_tail(x)) if self.atoms.smooth else np.zeros(x.shape)
            return np.minimum(np.log(self.atoms.tail(x, smooth)), 0.0)

    def tail(self, x: Any) -> Floats:
        return np.exp(self.log_tail(x))

    def log_density(self, x: Any) -> Floats:
        """Huge at an atom."""
        x = np.asarray(x, dtype=float)
        logs = self._smooth_log_density(x)
        if not self.atoms.size:
            return logs
        with np.errstate(divide="ignore"):
            return np.where(self.atoms.holds(x), _LOG_DENSITY_OF_ATOM, logs + np.log(self.atoms.smooth))

    def upper_quantile(self, log_tail: Any) -> Floats:
        """The least x with log P(X > x) <= `log_tail`."""
        log_tail, atom = np.asarray(log_tail, dtype=float), None
        if self.atoms.size:
            atom, within = self.atoms.at(np.exp(log_tail))
            log_tail = np.log(within)
            if not self.atoms.smooth:
                return atom
        x = self._smooth_upper_quantile(log_tail)
        return x if atom is None else np.where(np.isnan(atom), x, atom)

    def lower_quantile(self, log_probability: Any) -> Floats:
        return -self.reflected().upper_quantile(log_probability)

    def quantile(self, upper: Bools, probability: Floats) -> Floats:
        """The point with `probability` above it where `upper`, and below it elsewhere."""
        return _by_side(upper, np.log(probability), self.upper_quantile, self.lower_quantile)
