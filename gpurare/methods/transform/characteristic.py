"""A transform on a tilted line, and the sums that invert it."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpurare.core.arrays import Floats
from gpurare.core.cached import cached_property
from gpurare.core.limits import LARGEST_LOG, TINY

_FILTER_ORDER, _FILTER_DEPTH = 8, 36.0  # e^(-36 (omega / top)^8) is flat at 0, and at rounding level at the top
_GRID_MARGIN = 2.5  # an atom at the threshold is 2.3 times the top octave's sum off, and anything smoother less
_ROUNDING_MARGIN = 2.0


def bounded_exp(logs: Any) -> Any:
    return np.exp(np.minimum(logs, LARGEST_LOG))


class Share(NamedTuple):
    """A band's value at each threshold, its slope there, and the sources of its error."""

    value: Any
    density: Any = 0.0
    grid: Any = 0.0
    aliasing: Any = 0.0
    rounding: Any = 0.0
    tables: Any = 0.0

    @property
    def error(self) -> Any:
        return self.grid + self.aliasing + self.rounding + self.tables

    def plus(self, other: "Share") -> "Share":
        return Share(*(a + b for a, b in zip(self, other, strict=True)))


Inverse = Callable[[Floats], Share]


class _Series:
    """Sums of c_k e^(2 pi i k t), for several columns c. With k = k0 + width k1 they are a product of matrices."""

    def __init__(self, columns: Any):
        size, self._count = columns.shape
        width = math.isqrt(size - 1) + 1
        padded = np.zeros((-(-size // width) * width, self._count), dtype=complex)
        padded[:size] = columns
        self._matrix = padded.reshape(-1, width, self._count).transpose(1, 0, 2).reshape(width, -1)
        self._near, self._far = 2j * math.pi * np.arange(width), 2j * math.pi * np.arange(0, len(padded), width)

    def __call__(self, turns: Floats) -> Any:
        turns = (turns - np.rint(turns))[:, None]
        blocks = (np.exp(turns * self._near) @ self._matrix).reshape(len(turns), -1, self._count)
        return (np.exp(turns * self._far)[:, None] @ blocks)[:, 0]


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

    @cached_property
    def _filters(self) -> tuple[Floats, Floats]:
        depths = _FILTER_DEPTH * (np.arange(len(self.s)) / len(self.s)) ** _FILTER_ORDER
        return np.exp(-depths), np.exp(-np.minimum(depths * 2**_FILTER_ORDER, LARGEST_LOG))

    def inverse(self, phi: Characteristic, order: int) -> Inverse:
        """The trapezoid rule for the integral of phi(s) e^(-s b) / (2 pi s^order), folded onto omega >= 0."""
        theta, (fine, coarse) = self.theta, self._filters
        kernel = (theta / self.s) ** order
        kernel[0] /= 2
        terms, scale = phi.values * kernel, 2 / max(self.period * theta, TINY) / theta ** (order - 1)
        series = _Series(np.stack([fine * terms, fine * terms * self.s, (fine - coarse) * terms], axis=1))
        rounding = _ROUNDING_MARGIN * float(np.hypot.reduce(fine * phi.noise * np.abs(kernel)))

        def at(thresholds: Floats) -> Share:
            unit = scale * bounded_exp(phi.log_unit - theta * thresholds)
            value, density, top_octave = series(thresholds / self.period).T * unit
            # The modulus sees an atom at the threshold, on which two real sums would agree.
            return Share(value.real, density.real, _GRID_MARGIN * np.abs(top_octave), rounding=rounding * unit)

        return at

    def inverse_on_lattice(self, phi: Characteristic, order: int) -> Inverse:
        """The inverse for a law on the lattice, whose transform repeats itself, so that no frequency is left out.

        In place of e^(-s b) / s^order stands h times the sum of (x - b)^(order - 1) e^(-s x) over its points x > b.
        """
        h, size = self.period / self.teeth, self.teeth // 2 + 1
        geometric = -1 / np.expm1(-self.s[:size] * h)
        kernels = np.stack([geometric, h * geometric * geometric * np.exp(-self.s[:size] * h)][:order], axis=1)
        kernels[[0, -1]] /= 2  # there is an even number of teeth
        series = _Series(phi.values[:size, None] * kernels)
        roundings = _ROUNDING_MARGIN * np.hypot.reduce(phi.noise[:size, None] * np.abs(kernels), axis=0)

        def at(thresholds: Floats) -> Share:
            first = np.floor(thresholds / h) + 1
            factors = np.stack([h * first - thresholds, np.ones(len(first))][-order:], axis=1)
            factors *= 2 / self.teeth * bounded_exp(phi.log_unit - self.theta * h * first)[:, None]
            sums = series(np.mod(first, self.teeth) / self.teeth).real
            return Share((sums * factors).sum(axis=1), rounding=factors @ roundings)

        return at
