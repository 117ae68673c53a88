"""A transform on a tilted line, and the sums that invert it."""

import math
from typing import Any, NamedTuple

import numpy as np

from gpurare.core.arrays import Floats
from gpurare.core.limits import LARGEST_LOG, TINY

_FILTER_ORDER, _FILTER_DEPTH = 8, 36.0  # e^(-36 (omega / top)^8) is flat at 0, and at rounding level at the top
_GRID_MARGIN = 2.5  # an atom at the threshold is 2.3 times the top octave's sum off, and anything smoother less
_ROUNDING_MARGIN = 2.0


def bounded_exp(log: float) -> float:
    return math.exp(min(log, LARGEST_LOG))


class Share(NamedTuple):
    """A band's value at one threshold, its slope there, and the parts of its error."""

    value: float
    density: float = 0.0
    grid: float = 0.0
    aliasing: float = 0.0
    rounding: float = 0.0
    tables: float = 0.0

    @property
    def error(self) -> float:
        return self.grid + self.aliasing + self.rounding + self.tables

    def plus(self, other: "Share") -> "Share":
        return Share(*(a + b for a, b in zip(self, other, strict=True)))


class Characteristic(NamedTuple):
    """A transform at each frequency, in units of e^log_unit, and its rounding error there."""

    log_unit: float
    values: Any
    noise: Floats

    def plus(self, other: "Characteristic") -> "Characteristic":
        larger, smaller = (self, other) if self.log_unit >= other.log_unit else (other, self)
        return larger.minus(smaller._replace(values=-smaller.values))

    def minus(self, other: "Characteristic") -> "Characteristic":
        if not other.log_unit > self.log_unit - LARGEST_LOG:
            return self
        ratio = bounded_exp(other.log_unit - self.log_unit)
        return Characteristic(self.log_unit, self.values - ratio * other.values, self.noise + ratio * other.noise)


class Grid:
    """The points s = theta - 2 pi i k / period, for k below cells / 2.

    With `teeth`, the period holds that many points of the lattice that the atoms lie on.
    """

    def __init__(self, theta: float, period: float, cells: int, teeth: int = 0):
        self.theta, self.period, self.cells, self.teeth = theta, period, cells, teeth
        self.s = theta - 2j * math.pi / period * np.arange(cells // 2)
        self._filters: tuple[Floats, Floats] | None = None

    def inverted(self, characteristic: Characteristic, threshold: float, order: int) -> Share:
        """The trapezoid rule for the integral of phi(s) e^(-s b) / (2 pi s^order), folded onto omega >= 0."""
        theta, s = self.theta, self.s
        if self._filters is None:
            depths = _FILTER_DEPTH * (np.arange(len(s)) / len(s)) ** _FILTER_ORDER
            self._filters = np.exp(-depths), np.exp(-np.minimum(depths * 2**_FILTER_ORDER, LARGEST_LOG))
        fine, coarse = self._filters
        unit = (
            2
            * bounded_exp(characteristic.log_unit - theta * threshold)
            / max(self.period * theta, TINY)
            / theta ** (order - 1)
        )
        kernel = unit * (theta / s) ** order
        kernel[0] /= 2
        terms = characteristic.values * np.exp(-1j * s.imag * threshold) * kernel
        # The modulus sees an atom at the threshold, on which two real sums would agree.
        grid = _GRID_MARGIN * abs((fine - coarse) @ terms)
        rounding = _ROUNDING_MARGIN * float(np.hypot.reduce(fine * characteristic.noise * np.abs(kernel)))
        return Share(float(fine @ terms.real), float(fine @ (terms * s).real), grid, rounding=rounding)

    def inverted_on_lattice(self, characteristic: Characteristic, threshold: float, order: int) -> Share:
        """The same for a law on the lattice, whose transform repeats itself, so that no frequency is left out.

        In place of e^(-s b) / s^order stands h times the sum of (x - b)^(order - 1) e^(-s x) over its points x > b.
        """
        h, size = self.period / self.teeth, self.teeth // 2 + 1
        s, first = self.s[:size], h * (math.floor(threshold / h) + 1)
        geometric = -1 / np.expm1(-s * h)
        kernel = geometric if order == 1 else geometric * (first - threshold + h * geometric * np.exp(-s * h))
        kernel = kernel * (2 * bounded_exp(characteristic.log_unit - self.theta * first) / self.teeth)
        kernel[0] /= 2
        kernel[-1] /= 2  # there is an even number of teeth
        value = float((characteristic.values[:size] * np.exp(-1j * s.imag * first) * kernel).real.sum())
        return Share(
            value, rounding=_ROUNDING_MARGIN * float(np.hypot.reduce(characteristic.noise[:size] * np.abs(kernel)))
        )
