"""The share of the answer whose largest term lies in one band, by one inversion at one tilt."""

import math
from collections.abc import Iterator
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy.fft import next_fast_len

from gpurare.core import clock
from gpurare.core.arrays import Floats, log1p, log_complement
from gpurare.core.cached import cached_property
from gpurare.core.limits import TINY
from gpurare.laws.generating import Generating
from gpurare.laws.law import Law
from gpurare.methods.transform.capped import CappedTotal
from gpurare.methods.transform.characteristic import Characteristic, Grid, Inverse, Share, bounded_exp
from gpurare.methods.transform.rule import NOTHING, Points, Rule, Spectrum
from gpurare.methods.transform.tilt import Bounds

_EPSILON = float(np.finfo(float).eps)
_ROUNDING_STEPS = 10.0  # for the FFT and the exponentials
_LOG_IGNORED = -45.0  # the tilted mass, over all terms, that need not be resolved
_COMB_TILTS = 2.0 ** np.arange(7)  # times the band's own
_PURE_SAVING, _MOST_TEETH = 16, 2**19  # atoms alone need one FFT in place of ten, so they may have more cells


def _lumped(law: Law, theta: float) -> float:
    """The share of one term's E e^(theta X) that may be wrong, as all below a shallow table counts as at its end."""
    if law.smooth is None or math.isfinite(law.smooth.low) or not (mirrored := law.smooth.reflected()).is_shallow:
        return 0.0
    return law.weight * min(math.exp(mirrored.log_depth), theta * mirrored.stop_loss(mirrored.reach))


class LineSpectra(NamedTuple):
    """One line's transforms: of the terms below the band, of those within it, and the logs of what they add up to."""

    below: Spectrum
    within: Spectrum
    logs: Any  # log phi, over both
    drop: Any  # log(phi below / phi), with relative accuracy
    magnitude: float  # the expected terms outside the cell at 0

    @classmethod
    def of(cls, below: Spectrum, within: Spectrum, numbers: list[float], is_split: bool) -> "LineSpectra":
        log_whole = np.logaddexp(below.log_total, within.log_total)
        share, rest = (math.exp(part.log_total - log_whole) * (log_whole > NOTHING) for part in (within, below))
        logs, drop = log_whole + log1p(share * within.change + rest * below.change + 0j), None
        if is_split:
            part = share * (1 + within.change) * np.exp(log_whole - logs)
            drop = np.where(np.abs(part) < 1 / 2, log1p(-part), below.log_total + log1p(below.change + 0j) - logs)
        return cls(below, within, logs, drop, numbers[0] * below.outside + numbers[1] * within.outside)


class Whole(NamedTuple):
    """The log transform of all the lines with no term above the band, and what leaving out the band changes it by."""

    logs: Any
    gain: Any
    magnitude: float


class Band:
    """The outcomes with no term above `capped.cuts(high)` and, unless `low` is 0, some above `capped.cuts(low)`.

    Those with fewer than two terms are left out, since `capped` knows them, and they are the least smooth.
    Those made of atoms alone are inverted apart, on their own lattice, if the grid can hold that.
    """

    def __init__(self, capped: CappedTotal, low: float, high: float, order: int):
        self.capped, self.low, self.high, self.order = capped, low, high, order
        ends = zip(
            capped.lines, capped.cuts(low) if low else [-math.inf] * len(capped.lines), capped.cuts(high), strict=True
        )
        self.rules = [(Rule.between(law, high=cut), Rule.between(law, cut, top)) for (law, _), cut, top in ends]
        self.bounds = Bounds.around_best(self._cumulant, capped.threshold, max(capped.length, high * capped.widest_gap))
        self.cells, self.digits = 0, 0.0
        self.grid: Grid | None = None
        self.wholes: dict[bool, Whole] = {}  # by whether they are of atoms alone
        self._inverses: dict[bool, Inverse] = {}
        self._log_unit = NOTHING

    def _cumulant(self, tilts: Floats, frequency: float = 0.0) -> Floats:
        """The band's cumulant at each tilt; with a `frequency`, that of the terms which are too narrow for it."""
        total, gain = np.zeros((2, len(tilts)))
        for (_, count), rules in zip(self.capped.lines, self.rules, strict=True):
            clock.check()
            whole = within = rules[1].rough(frequency).log_mgf(tilts)
            if self.low:
                below = rules[0].rough(frequency).log_mgf(tilts)
                whole = np.logaddexp(below, within)
                gain += count.log_gain(whole, -np.logaddexp(0.0, np.where(within > NOTHING, within - below, NOTHING)))
            total += count.log_value(whole)
        return np.where(np.isfinite(total), total + log_complement(gain), total) if self.low else total

    @property
    def cost_per_cell(self) -> int:
        return sum(count.size for _, count in self.capped.lines)

    def _grid_for(self, theta: float, period: float) -> Grid:
        spacing, is_mixed = self.capped.spacing, self.capped.is_smooth_anywhere
        most = self.cells / 2 if is_mixed else min(_PURE_SAVING * self.cells, _MOST_TEETH)
        if spacing is None or period > most * spacing:
            return Grid(theta, period, self.cells)
        teeth = 2 * next_fast_len(math.ceil(period / spacing / 2), real=True)
        # Each tooth is a whole number of cells, and the frequencies go on past the last that the lattice has.
        cells = 2 * teeth * (next_fast_len(math.ceil(self.cells / teeth / 2), real=True) if is_mixed else 1)
        return Grid(theta, teeth * spacing, max(cells, 4 * (teeth == 2) * teeth), teeth)

    def sample(self, cells: int, digits: float) -> None:
        self.cells, self.digits = cells, digits
        theta, period = self.bounds.choice(self.capped.threshold, self.order, digits)
        self.grid = grid = self._grid_for(theta, period) if math.isfinite(period) else None
        for name in ("_comb_bounds", "_loads"):
            vars(self).pop(name, None)
        if grid is not None:
            kinds = [False] * (self.capped.is_smooth_anywhere or not grid.teeth) + [True] * (grid.teeth > 0)
            self.wholes.clear()
            characteristics = {atomic: self._characteristic(grid, atomic) for atomic in kinds}
            self._inverses = self.inverses(characteristics)
            self._log_unit = max(phi.log_unit for phi in characteristics.values())

    def inverses(self, characteristics: dict[bool, Characteristic]) -> dict[bool, Inverse]:
        """The inverse of each, by whether it is of atoms alone. Those sums are first taken out of all the sums."""
        assert self.grid is not None
        if len(characteristics) == 2:
            characteristics = characteristics | {False: characteristics[False].minus(characteristics[True])}
        return {
            atomic: (self.grid.inverse_on_lattice if atomic else self.grid.inverse)(phi, self.order)
            for atomic, phi in characteristics.items()
        }

    @cached_property
    def _loads(self) -> tuple[list[list[tuple[float, float]]], float]:
        """For each line's two rules, the log tilted mass and about how many terms it gives; and the tables' error."""
        assert self.grid is not None
        loads, error, theta = [], 0.0, self.grid.theta
        for (law, count), rules in zip(self.capped.lines, self.rules, strict=True):
            found = [float(rule.rough().log_mgf(np.array([theta]))[0]) for rule in rules]
            at_theta = np.logaddexp(found[0], found[1])
            terms = bounded_exp(float(count.log_slope(np.array([at_theta]))[0]) + at_theta) if at_theta > NOTHING else 0
            numbers = [terms * math.exp(log - at_theta) for log in found]
            numbers[1] = max(numbers[1], bool(self.low) / len(self.rules))  # the band has one at least
            loads.append(list(zip(found, numbers, strict=True)))
            for rule, log, number in zip(rules, found, numbers, strict=True):
                middles = np.append((rule.edges[:-1] + rule.edges[1:]) / 2, rule.rough_atoms.x)
                if not len(middles):
                    continue
                by_interval, by_atom = (np.exp(w + theta * x - log) for x, w in (rule.smooth, rule.rough_atoms))
                # An error e in the tail moves the mean of e^(theta X) by about e theta |X - median|.
                leverage = theta * np.abs(middles - law.centre)
                leverage[: len(by_interval)] = np.minimum(leverage, theta * (law.high - middles))[: len(by_interval)]
                error += number * float(
                    np.append(by_interval.sum(axis=1), by_atom) @ (law.error_at(middles) * leverage)
                )
            error += count.error + terms * (count.error_per_term + _EPSILON + _lumped(law, theta))
        return loads, error

    def lines(self, atomic: bool) -> Iterator[tuple[Generating, list[Points], LineSpectra]]:
        """Each line's count, its points below and within the band, and their transforms on the grid."""
        grid = self.grid
        assert grid is not None
        for (_, count), rules, loads in zip(self.capped.lines, self.rules, self._loads[0], strict=True):
            clock.check()
            points = []
            for rule, (log, number) in zip(rules, loads, strict=True):
                atoms, floor = rule.atoms, log + _LOG_IGNORED - math.log1p(number)
                if grid.teeth:
                    atoms = atoms._replace(x=np.rint(atoms.x * (grid.teeth / grid.period)) * (grid.period / grid.teeth))
                smooth = () if atomic else (rule.resolving(grid.period / grid.cells, grid.theta, floor),)
                points.append(Points.joined(atoms, *smooth))
            below, within = (Spectrum.of(some, grid.theta, grid.period, grid.cells) for some in points)
            yield count, points, LineSpectra.of(below, within, [number for _, number in loads], bool(self.low))

    def characteristic_of(self, whole: Whole) -> Characteristic:
        assert self.grid is not None
        log_unit = max(float(whole.logs[0].real), NOTHING)
        logs = whole.logs - log_unit
        values = np.exp(logs)
        if self.low:
            is_small = np.abs(whole.gain) < 1
            values = np.where(is_small, -values * np.expm1(whole.gain * is_small), values - np.exp(logs + whole.gain))
            unit = max(abs(values[0]), TINY)
            values, log_unit = values / unit, log_unit + math.log(unit)
        phases = np.minimum(np.abs(logs) + np.abs(self.grid.s.imag * self.capped.threshold), 1 / _EPSILON)
        return Characteristic(
            log_unit, values, _EPSILON * np.abs(values) * (phases + whole.magnitude + _ROUNDING_STEPS)
        )

    def _characteristic(self, grid: Grid, atomic: bool) -> Characteristic:
        total, gain = np.zeros((2, grid.cells // 2), dtype=complex)
        log_none, log_ones = self.capped.log_singles
        singles, magnitude = Characteristic(NOTHING if self.low else log_none, np.ones(1), np.zeros(1)), 0.0
        for (count, _, terms), log_one in zip(self.lines(atomic), log_ones, strict=True):
            total += count.log_value(terms.logs)
            gain += count.log_gain(terms.logs, terms.drop) if self.low else 0.0
            magnitude += terms.magnitude
            singles = singles.plus(
                Characteristic(log_one + terms.within.log_total, 1 + terms.within.change, np.zeros(1))
            )
        self.wholes[atomic] = Whole(total, gain, magnitude)
        return self.characteristic_of(self.wholes[atomic]).minus(singles)

    @cached_property
    def _comb_bounds(self) -> Bounds:
        """Chernoff's bounds for the sums made only of terms that are narrower than a cell.

        Terms that cluster near a lattice give the sum a comb, and one finer than the cells leaves no trace in the
        frequencies that are sampled. Only such sums can have one.
        """
        grid = self.grid
        assert grid is not None
        tilts = grid.theta * _COMB_TILTS
        cumulants = self._cumulant(tilts, math.pi * grid.cells / grid.period)
        if grid.teeth:
            cumulants = cumulants + log_complement(np.fmin(self._cumulant(tilts, math.inf) - cumulants, 0.0))
        return Bounds(tilts, np.fmin(cumulants, np.inf))

    def at(self, thresholds: Floats) -> Share:
        if (grid := self.grid) is None:
            return Share(0.0, grid=bounded_exp(self.bounds.logs(thresholds, self.order).min(axis=1)))
        share = reduce(Share.plus, (inverse(thresholds) for inverse in self._inverses.values()))
        width, size, comb = grid.period / grid.cells, np.abs(share.value), 0.0
        if False in self._inverses:
            comb = bounded_exp(self._comb_bounds.logs(thresholds - width, self.order).min(axis=1))
        tooth = np.abs(share.density) * width * (1 if self.order == 1 else grid.theta * width)
        common = _EPSILON * (abs(self._log_unit) + grid.theta * abs(self.capped.threshold))
        return share._replace(
            grid=share.grid + tooth * np.minimum(comb / np.maximum(size, TINY), 1.0),
            aliasing=bounded_exp(self.bounds.log_aliasing(thresholds, self.order, grid.theta, grid.period)),
            tables=(self._loads[1] + common) * size,
        )

    def halves(self) -> list["Band"]:
        middle = math.sqrt(self.low * self.high) if self.low else self.high / 2
        return [Band(self.capped, middle, self.high, self.order), Band(self.capped, self.low, middle, self.order)]
