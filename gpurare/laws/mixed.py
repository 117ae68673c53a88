"""A law with atoms: a list of them, and a smooth law for the rest."""

import math
from fractions import Fraction
from functools import cache

import numpy as np

from gpurare.core.arrays import Floats
from gpurare.core.cached import cached_property
from gpurare.core.limits import Unresolved
from gpurare.laws.device.atoms import Atoms, Steps
from gpurare.laws.fit.source import tabulate_density
from gpurare.laws.law import Law
from gpurare.laws.smooth import SmoothLaw

_LOG_UNDERFLOW = -745.0
_ATOM_ERROR = 1e-13  # relative, of sums of listed masses
_GROUPS = 600  # into which each of three rules cuts many atoms: by place, and by the log of either tail
_ON_LATTICE = 2.0**-46  # of the largest atom: the rounding that a decimal or a shift leaves
_DECIMAL_DIGITS, _LAST_PLACES = 13, 16  # a value this few units in the last place from a short decimal is that decimal
_MOST_POINTS = 2**32  # of a lattice up to the largest atom; on a finer one, rounding would hide the points


def merged(values: Floats, masses: Floats) -> tuple[Floats, Floats]:
    """Ascending, distinct and with some mass."""
    values, masses = values[masses > 0], masses[masses > 0]
    if (np.diff(values) > 0).all():
        return values, masses
    values, place = np.unique(values, return_inverse=True)
    return values, np.bincount(place, masses).astype(float)


def coarsened(values: Floats, masses: Floats) -> tuple[Floats, Floats]:
    """At most a few thousand atoms, each at the mean of those it stands for. Both tails keep their shape."""
    if len(values) <= 3 * _GROUPS:
        return values, masses
    logs = [np.log(np.cumsum(way)) for way in (masses, masses[::-1])]
    cuts = [np.searchsorted(x, np.linspace(x[0], x[-1], _GROUPS)) for x in (values, *logs)]
    starts = np.unique(np.concatenate([cuts[0], cuts[1], len(values) - 1 - cuts[2]]))
    totals, first = np.add.reduceat(masses, starts), values[starts]
    offsets = np.add.reduceat(masses * (values - np.repeat(first, np.diff(starts, append=len(values)))), starts)
    return first + offsets / totals, totals


def tidy(x: float, source: float = 0.0) -> float:
    """The short decimal that x is but for rounding, as 0.3 for 3 * 0.1, or else x. It may have come from `source`."""
    size = max(abs(x), abs(source))
    if not 0 < size < math.inf:
        return x
    decimal = round(x, _DECIMAL_DIGITS - 1 - math.floor(math.log10(size)))
    return decimal + 0.0 if abs(decimal - x) <= _LAST_PLACES * math.ulp(size) else x


def spacing_of(values: Floats) -> float | None:
    """The largest h of which every value is a whole multiple, but for rounding."""
    sizes = np.abs(values[values != 0])
    if not len(sizes):
        return None
    spacing, largest = float(sizes.min()), float(sizes.max())
    while largest <= _MOST_POINTS * spacing:
        spacing = largest / round(largest / spacing) if _is_multiple(largest, spacing) else spacing
        misses = np.abs(sizes - spacing * np.rint(sizes / spacing)) > _ON_LATTICE * largest
        if not misses.any():
            return spacing
        ratio, most = Fraction(sizes[misses].min() / spacing), 2
        while abs(ratio.limit_denominator(most) - ratio) * spacing > _ON_LATTICE * largest:
            most *= 2
        spacing /= max(ratio.limit_denominator(most).denominator, 2)
    return None


def _is_multiple(value: float, spacing: float) -> bool:
    return abs(value / spacing - round(value / spacing)) < _MOST_POINTS * _ON_LATTICE


@cache
def _stand_in() -> Law:
    """Fills the smooth part's place in the tables of a law that has none."""
    return tabulate_density("no smooth part", np.zeros_like, 1.0, 2.0, np.array([1.0, 2.0]))


class MixedLaw(Law):
    """Atoms, and a smooth law with the probability `weight`.

    `ends` are those of the support, where that goes on past what a double can weigh.
    """

    def __init__(
        self,
        name: str,
        values: Floats,
        masses: Floats,
        smooth: SmoothLaw | None = None,
        weight: float = 0.0,
        ends: tuple[float, float] = (math.inf, -math.inf),
        error: float = 0.0,
    ):
        values, masses = merged(values, masses)
        total = float(masses.sum()) + weight
        self.name, self.log_total, self._rows, self._error = name, math.log(total), {}, max(error, _ATOM_ERROR)
        self.values, self.masses, self.weight = values, masses / total, weight / total
        self._smooth = smooth if self.weight else None
        self.missing = self.weight * smooth.missing if smooth else 0.0
        inner = (smooth.low, smooth.high) if smooth and self.weight else ends
        self._ends = min(ends[0], inner[0], float(values[0])), max(ends[1], inner[1], float(values[-1]))
        table = (self._smooth or _stand_in()).table
        steps = (
            Steps.of(x, self.masses[::way], self.weight * side.tail(x) if self.weight else np.zeros(len(x)))
            for side, x, way in ((table, values, 1), (table.reflected(), -values[::-1], -1))
        )
        self.table = table._replace(atoms=Atoms(len(values), self.weight, *steps))

    @property
    def smooth(self) -> SmoothLaw | None:
        return self._smooth

    def _like(
        self, values: Floats, masses: Floats, smooth: SmoothLaw | None, ends: Floats, error: float = 0
    ) -> "MixedLaw":
        law = MixedLaw(self.name, values, masses, smooth, self.weight, (ends[0], ends[1]), self._error + error)
        law.log_total, law.missing = self.log_total, self.missing
        return law

    def affine(self, factor: float, shift: float) -> "MixedLaw":
        smooth = self._smooth and self._smooth.affine(factor, shift)
        return self._like(factor * self.values + shift, self.masses, smooth, factor * np.array(self._ends) + shift)

    def reflected(self) -> "MixedLaw":
        return self._reflected

    @cached_property
    def _reflected(self) -> "MixedLaw":
        smooth = self._smooth and self._smooth.reflected()
        return self._like(-self.values[::-1], self.masses[::-1], smooth, -np.array(self._ends[::-1]))

    @cached_property
    def coarse(self) -> "MixedLaw":
        """With few enough atoms to integrate over. Its error allows for what that does to a stop-loss."""
        values, masses = coarsened(self.values, self.masses)
        if len(values) == len(self.values):
            return self
        exact, rough = self.table.atoms.stop_loss(values), Steps.of(values, masses, 0 * values).stop_losses[:-1]
        return self._like(
            values, masses, self._smooth, np.array(self._ends), float(np.max(1 - rough[:-2] / exact[:-2]))
        )

    @cached_property
    def spacing(self) -> float | None:
        return spacing_of(self.values)

    @property
    def low(self) -> float:
        return float(self._ends[0])

    @property
    def high(self) -> float:
        return float(self._ends[1])

    @cached_property
    def centre(self) -> float:
        return self.upper_quantile(0.5)

    @cached_property
    def scale(self) -> float:
        """The median distance from the centre of what lies beside it, on the nearer side that has much."""
        sides = [(table, sign * self.centre) for table, sign in ((self.table, 1), (self.table.reflected(), -1))]
        tails = [float(table.tail(x)) for table, x in sides]
        distances = [
            float(table.upper_quantile(math.log(tail / 2))) - x
            for (table, x), tail in zip(sides, tails, strict=True)
            if tail > max(tails) / 4
        ]
        return min((distance for distance in distances if distance > 0), default=abs(self.centre) or 1.0)

    def log_tail(self, x: float) -> float:
        return float(self.table.log_tail(x))

    def log_reaching(self, x: Floats) -> Floats:
        return self.table.log_tail(np.nextafter(x, -np.inf))

    @property
    def _top(self) -> SmoothLaw | None:
        """The smooth part, if the law ends with it."""
        return self._smooth if self._smooth and self._smooth.high > self.values[-1] else None

    @property
    def reach(self) -> float:
        return max(self._top.reach if self._top else -math.inf, float(self.values[-1]))

    @property
    def log_depth(self) -> float:
        return max(self._top.log_depth + math.log(self.weight), _LOG_UNDERFLOW) if self._top else _LOG_UNDERFLOW

    @cached_property
    def bulk_error(self) -> float:
        return self._error + (self.weight * self._smooth.bulk_error if self._smooth else 0.0)

    def tail_error(self, log_tail: float) -> float:
        if self._smooth is None:
            return self._error
        least = math.log(self.masses[-1]) if self._top is None else -math.inf  # past this the top atom is the tail
        return self._error + self._smooth.tail_error(max(log_tail, least) - math.log(self.weight))

    def error_at(self, x: Floats) -> Floats:
        if self._smooth is None:
            return np.full(x.shape, self._error)
        with np.errstate(invalid="ignore"):
            own, whole = (
                np.minimum(t.log_tail(x), t.reflected().log_tail(-x)) for t in (self._smooth.table, self.table)
            )
            share = np.fmin(self.weight * np.exp(own - whole), 1.0)
        return np.asarray(self._error + share * self._smooth.error_at(x))

    def knots(self, panels: int = 1) -> Floats:
        return np.union1d(self.coarse.values, self._smooth.knots(panels) if self._smooth else [])

    @cached_property
    def mesh(self) -> Floats:
        return np.union1d(self.values[[0, -1]], self._smooth.mesh if self._smooth else [])

    def stop_losses(self, x: Floats) -> Floats:
        return self.table.atoms.stop_loss(x) + (self.weight * self._smooth.stop_losses(x) if self._smooth else 0.0)

    @property
    def stop_loss_uncertainty(self) -> float:
        return self.weight * self._smooth.stop_loss_uncertainty if self._smooth else 0.0

    def stop_loss_error(self, x: float) -> float:
        if self._smooth is None or not 0 < (whole := self.stop_loss(x)) < math.inf:
            return self._error
        return self._error + self._smooth.stop_loss_error(x) * self.weight * self._smooth.stop_loss(x) / whole

    def rule(self, log_floor: float) -> tuple[Floats, Floats]:
        x, logs = self.coarse.values, np.log(self.coarse.masses)
        if self._smooth is not None:
            points, log_weights = self._smooth.rule(log_floor)
            x, logs = np.append(x, points), np.append(logs, log_weights + math.log(self.weight))
        order = np.argsort(x, kind="stable")
        return x[order], logs[order]

    @cached_property
    def tail_index(self) -> float:
        return self._smooth.tail_index if self._smooth else math.inf

    @cached_property
    def is_heavy(self) -> bool:
        return self._smooth is not None and self._smooth.is_heavy

    @cached_property
    def mean(self) -> float:
        return float(self.masses @ self.values) + (self.weight * self._smooth.mean if self._smooth else 0.0)

    @cached_property
    def without_zero(self) -> tuple[Law, float]:
        is_kept = self.values != 0
        chance = float(self.masses[is_kept].sum()) + self.weight
        if is_kept.all() or not chance:
            return self, 1.0
        if not is_kept.any() and self._smooth is not None:
            return self._smooth, chance
        low, high = (end or other for end, other in zip(self._ends, (math.inf, -math.inf), strict=True))
        law = self._like(self.values[is_kept], self.masses[is_kept], self._smooth, np.array([low, high]))
        law.largest_observation = self.largest_observation
        return law, chance

    def too_shallow(self) -> Unresolved:
        return self._smooth.too_shallow() if self._smooth else super().too_shallow()
