"""The share of the answer whose largest term lies in one band, by one inversion at one tilt."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpurare.core import clock
from gpurare.core.arrays import Floats, log1p, log_complement
from gpurare.core.limits import LARGEST_LOG, TINY
from gpurare.methods.transform.book import Book
from gpurare.methods.transform.rule import NOTHING, Rule, Spectrum
from gpurare.methods.transform.tilt import Bounds

_EPSILON = float(np.finfo(float).eps)
_FILTER_ORDER, _FILTER_DEPTH = 8, 36.0  # e^(-36 (omega / top)^8) is flat at 0, and at rounding level at the top
_GRID_MARGIN = 2.5  # an atom at the threshold is 2.3 times the top octave's sum off, and anything smoother less
_ROUNDING_MARGIN, _ROUNDING_STEPS = 2.0, 10.0  # the second is for the FFT and the exponentials
_LOG_IGNORED = -45.0  # the tilted mass, over all terms, that need not be resolved
_COMB_TILTS = 2.0 ** np.arange(7)  # times the band's own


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


class _Samples(NamedTuple):
    """The band's transform at s = theta - i omega, in units of e^log_unit."""

    theta: float
    period: float
    log_unit: float
    s: Any
    values: Any
    noise: Floats
    relative_error: float  # from the tables, and from rounding that is common to all frequencies


def _exp(log: float) -> float:
    return math.exp(min(log, LARGEST_LOG))


class Band:
    """The outcomes with no term above `book.cuts(high)` and, unless `low` is 0, at least one above `book.cuts(low)`.

    Those with fewer than two terms are left out, since the book knows them, and they are the least smooth.
    """

    def __init__(self, book: Book, low: float, high: float, order: int):
        self.book, self.low, self.high, self.order = book, low, high, order
        ends = zip(book.lines, book.cuts(low) if low else [-math.inf] * len(book.lines), book.cuts(high), strict=True)
        self.rules = [(Rule.between(law, -math.inf, cut), Rule.between(law, cut, top)) for (law, _), cut, top in ends]
        self.bounds = Bounds.around_best(self._cumulant, book.threshold, max(book.length, high * book.widest_gap))
        self.cells, self.digits = 0, 0.0
        self._samples: _Samples | None = None

    def _cumulant(self, tilts: Floats, frequency: float = 0.0) -> Floats:
        """With a `frequency`, that of the terms which are too narrow for it."""
        total, gain = np.zeros((2, len(tilts)))
        for (_, count), rules in zip(self.book.lines, self.rules, strict=True):
            clock.check()
            below, within = (
                np.full(len(tilts), NOTHING)
                if rule is None
                else (rule.unresolved(frequency) if frequency else rule).log_mgf(tilts)
                for rule in rules
            )
            whole = np.logaddexp(below, within)
            total += count.log_value(whole)
            if self.low:
                gain += count.log_gain(whole, -np.logaddexp(0.0, within - below))
        return np.where(np.isfinite(total), total + log_complement(gain), total) if self.low else total

    @property
    def cost_per_cell(self) -> int:
        return sum(count.size for _, count in self.book.lines)

    def log_bound(self, threshold: float) -> float:
        return float(self.bounds.logs(threshold, self.order).min())

    def sample(self, cells: int, digits: float) -> None:
        self.cells, self.digits = cells, digits
        theta, period = self.bounds.choice(self.book.threshold, self.order, digits)
        self._samples = self._sampled(theta, period) if math.isfinite(period) else None
        vars(self).pop("_comb_bounds", None)

    def _sampled(self, theta: float, period: float) -> _Samples:
        size, width = self.cells // 2, period / self.cells
        total, gain = np.zeros((2, size), dtype=complex)
        singles, magnitude, relative_error = [], 0.0, 0.0
        for (law, count), rules, log_one in zip(self.book.lines, self.rules, self.book.log_singles[1], strict=True):
            clock.check()
            found = [NOTHING if rule is None else float(rule.log_mgf(np.array([theta]))[0]) for rule in rules]
            at_theta = np.logaddexp(found[0], found[1])
            terms = _exp(float(count.log_slope(np.array([at_theta]))[0]) + at_theta)
            spectra = []
            for k, rule in enumerate(rules):
                if rule is None:
                    spectra.append(Spectrum(NOTHING, np.zeros(size), 0.0))
                    continue
                # About how many terms come from this rule: the band has one at least.
                number = max(terms * math.exp(found[k] - at_theta), bool(self.low) and k)
                fine = rule.resolving(width, theta, found[k] + _LOG_IGNORED - math.log1p(number))
                spectra.append(Spectrum.of(fine.x, fine.log_weights, theta, period, self.cells))
                magnitude += number * spectra[-1].outside
                weights = np.exp(rule.log_weights + theta * rule.x - found[k]).sum(axis=1)
                middles = (rule.edges[:-1] + rule.edges[1:]) / 2
                # An error e in the tail moves the mean of e^(theta X) by about e theta |X - median|.
                leverage = theta * np.minimum(np.abs(middles - law.table.centre), law.high - middles)
                relative_error += number * float(weights @ (law.error_at(middles) * leverage))
            below, within = spectra
            log_whole = np.logaddexp(below.log_total, within.log_total)
            share, rest = math.exp(within.log_total - log_whole), math.exp(below.log_total - log_whole)
            logs = log_whole + log1p(share * within.change + rest * below.change)
            total += count.log_value(logs)
            if self.low:
                part = share * (1 + within.change) * np.exp(log_whole - logs)
                direct = below.log_total + log1p(below.change) - logs
                gain += count.log_gain(logs, np.where(np.abs(part) < 1 / 2, log1p(-part), direct))
            singles.append((log_one + within.log_total, within.change))
            relative_error += count.error + terms * (count.error_per_term + _EPSILON)

        s = theta - 2j * math.pi / period * np.arange(size)
        logs = total - total[0].real
        values, log_unit = np.exp(logs), float(total[0].real)
        if self.low:
            is_small = np.abs(gain) < 1
            values = np.where(is_small, -values * np.expm1(gain * is_small), values - np.exp(logs + gain))
            unit = max(abs(values[0]), TINY)
            values, log_unit = values / unit, log_unit + math.log(unit)
        phases = np.abs(logs) + np.abs(s.imag * self.book.threshold)
        noise = _EPSILON * np.abs(values) * (np.minimum(phases, 1 / _EPSILON) + magnitude + _ROUNDING_STEPS)
        for log_weight, change in singles:
            if log_weight > log_unit + _LOG_IGNORED:
                values -= _exp(log_weight - log_unit) * (1 + change)
        if not self.low:
            values -= _exp(self.book.log_singles[0] - log_unit)
        relative_error += _EPSILON * (abs(log_unit) + theta * abs(self.book.threshold))
        return _Samples(theta, period, log_unit, s, values, noise, relative_error)

    @cached_property
    def _comb_bounds(self) -> Bounds:
        """For sums made only of terms that are narrower than a cell.

        Terms that cluster near a lattice give the sum a comb, and one finer than the cells leaves no trace in the
        frequencies that are sampled. Only such sums can have one.
        """
        assert self._samples is not None
        tilts = self._samples.theta * _COMB_TILTS
        return Bounds(tilts, np.fmin(self._cumulant(tilts, math.pi * self.cells / self._samples.period), np.inf))

    def at(self, threshold: float) -> Share:
        bound = _exp(self.log_bound(threshold))
        if self._samples is None:
            return Share(0.0, grid=bound)
        theta, period, log_unit, s, values, noise, relative_error = self._samples
        # The trapezoid rule for the integral of transform(s) e^(-s b) / (2 pi s^order), folded onto omega >= 0.
        kernel = 2 * _exp(log_unit - theta * threshold) / (period * theta**self.order) * (theta / s) ** self.order
        kernel[0] /= 2
        terms = values * np.exp(-1j * s.imag * threshold) * kernel
        depths = _FILTER_DEPTH * (np.arange(len(s)) / len(s)) ** _FILTER_ORDER
        fine, coarse = np.exp(-depths), np.exp(-np.minimum(depths * 2**_FILTER_ORDER, LARGEST_LOG))
        value, density = float(fine @ terms.real), float(fine @ (terms * s).real)
        # The modulus sees an atom at the threshold, on which two real sums would agree.
        grid = _GRID_MARGIN * abs((fine - coarse) @ terms)
        width = period / self.cells
        comb = _exp(float(self._comb_bounds.logs(threshold - width, self.order).min()))
        tooth = abs(density) * width * (1 if self.order == 1 else theta * width)
        return Share(
            value,
            density,
            grid + tooth * min(comb / max(abs(value), TINY), 1.0),
            _exp(self.bounds.log_aliasing(threshold, self.order, theta, period)),
            _ROUNDING_MARGIN * float(np.hypot.reduce(fine * noise * np.abs(kernel))),
            relative_error * abs(value),
        )

    def halves(self) -> list["Band"]:
        middle = math.sqrt(self.low * self.high) if self.low else self.high / 2
        return [Band(self.book, middle, self.high, self.order), Band(self.book, self.low, middle, self.order)]
