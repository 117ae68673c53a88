"""A tabulated law, and the facts about it that methods need."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property
from types import MappingProxyType

import numpy as np
from numpy.polynomial import legendre

from gpurare.core.arrays import Floats, log_complement, log_sum_exp
from gpurare.core.limits import Unresolved
from gpurare.errors import InputError
from gpurare.laws.device.law_table import Axis, LawTable, Side
from gpurare.laws.device.piecewise import horner, subdivide
from gpurare.laws.device.quantile_rows import ROW_TOLERANCE, ROWS_PER_OCTAVE, upper_quantile_rows
from gpurare.laws.device.sampler import OCTAVES, Sampler
from gpurare.laws.fit.sides import TOLERANCE, Panels, build_side

_points, _weights = legendre.leggauss(8)
GAUSS_POINTS, GAUSS_WEIGHTS = (_points + 1) / 2, _weights / 2
DEEP = -690.0  # a table that reaches this log tail has left nothing out
_UNKNOWN_SHARE = 1e-4
_SELDOM = 0.1
_LOG_LUMP = -45.0  # even among 1e7 terms, none is lower than this quantile
_LOG_BULK = -25.0  # a thousandth of what 1e7 draws reach
_OCTAVES_AT_ONCE = 18  # of quantile rows, so that nearby thresholds share them
_MISPLACED = 1e-14  # of the scale: how far the lump at a finite lower end may move the mean


def _smooth_steps(side: Side, panels: int = 1, log_floor: float = -math.inf) -> Floats:
    """Coordinates, at most `panels` apart, between which an 8-point Gauss rule is as good as the table."""
    last = max(int(np.count_nonzero(side.tail.rows[:-1, 0] > log_floor)), 1)
    kept = np.append(np.arange(0, last, panels), last)
    edges, drop = side.tail.edges[kept], -np.diff(side.tail.rows[kept, 0])
    pieces = np.ceil(np.maximum(np.diff(edges) / 0.7, drop / (2 + panels)))
    return subdivide(edges, np.clip(pieces, 1, 2000).astype(np.int64))


def _power_index(side: Side) -> float:
    """The a of a tail x^-a L(x), or infinity if it falls faster than every power."""
    if math.isfinite(side.axis.end):
        return math.inf
    z = side.tail.edges[-1] * np.array([0.5, 0.55, 0.95, 1.0])
    middle, _, end = -np.diff(side.tail(z)) / np.diff(z)
    return float(end) if end < 1.1 * middle else math.inf


class Law:
    """A law with no atoms: its `table`, how far and how well that holds, and its moments."""

    missing = 0.0  # probability that the tables never found
    values = masses = np.empty(0)  # of its atoms
    weight = 1.0  # of its smooth part
    largest_observation = False  # whether it ends at an atom only because data do
    _typical: Mapping[float, tuple[float, float]] = MappingProxyType({})

    def __init__(
        self, name: str, axes: tuple[Axis, Axis], panels: tuple[Panels, Panels], centre: float, breaks: Floats
    ):
        self.name = name
        self.breaks = breaks  # points that every rule of integration should stop at
        self.log_total = float(np.logaddexp(*(side.log_tail[0, 0] for side in panels)))
        with np.errstate(all="ignore"):
            right, left = (build_side(*side, self.log_total) for side in zip(axes, panels, strict=True))
        self.table = LawTable(centre, right, left)
        self._errors = [np.maximum(side.error, TOLERANCE) for side in panels]
        self._rows: dict[tuple[bool, int], Floats] = {}

    def affine(self, factor: float, shift: float) -> "Law":
        """The law of factor X + shift, for factor > 0."""

        def moved(side: Side, offset: float) -> Side:
            anchor, scale, end = side.axis
            return side._replace(axis=Axis(factor * anchor + offset, factor * scale, factor * end + offset))

        centre, right, left, _ = self.table
        if factor * self.scale < 1e-15 * abs(shift):
            raise InputError(
                f"{self.name} cannot be shifted by {shift / factor:.3g}: a quarter of it lies within "
                f"{self.scale:.1g} of its median, which a floating-point number would no longer resolve"
            )
        law = object.__new__(Law)
        law.name, law.log_total, law._errors, law._rows = self.name, self.log_total, self._errors, {}
        law.missing, law.breaks = self.missing, factor * self.breaks + shift
        law.table = LawTable(factor * centre + shift, moved(right, shift), moved(left, -shift))
        return law

    def reflected(self) -> "Law":
        """The law of -X."""
        return self._reflected

    @cached_property
    def _reflected(self) -> "Law":
        law = self.affine(1.0, 0.0)
        law.table, law._errors, law.breaks = self.table.reflected(), self._errors[::-1], -self.breaks
        return law

    @property
    def smooth(self) -> "Law | None":
        """The law without its atoms."""
        return self

    @cached_property
    def coarse(self) -> "Law":
        return self

    @cached_property
    def spacing(self) -> float | None:
        """That of a lattice through 0 on which all the atoms lie."""
        return None

    @cached_property
    def without_zero(self) -> tuple["Law", float]:
        """The law given that X is not 0, and the chance of that."""
        return self, 1.0

    @cached_property
    def centre(self) -> float:
        """About the median."""
        return self.table.centre

    @property
    def low(self) -> float:
        return -self.table.left.axis.end

    @property
    def high(self) -> float:
        return self.table.right.axis.end

    @property
    def scale(self) -> float:
        """The distance from the centre to the nearer quartile."""
        return self.table.right.axis.scale

    def log_tail(self, x: float) -> float:
        return self.table.right.log_tail_at(float(x)) if x >= self.table.centre else float(self.table.log_tail(x))

    def log_reaching(self, x: Floats) -> Floats:
        """log P(X >= x)."""
        return self.table.log_tail(x)

    def upper_quantile(self, probability: float) -> float:
        return float(self.table.upper_quantile(math.log(probability)))

    @property
    def reach(self) -> float:
        """The largest x at which the right tail is known."""
        return float(self.table.right.axis.position(self.table.right.tail.edges[-1]))

    @property
    def log_depth(self) -> float:
        """The log tail at `reach`."""
        return float(self.table.right.tail.rows[-1, 0])

    @property
    def is_shallow(self) -> bool:
        """Whether the right tail goes on past the table with a probability that a double can hold."""
        return math.isinf(self.high) and self.log_depth > DEEP

    @cached_property
    def bulk_error(self) -> float:
        """How much probability the tables misplace in one draw."""
        sides = (self.table.right, self.table.left)
        masses = [-np.diff(np.exp(side.tail.rows[:, 0])) for side in sides]
        return float(sum(mass @ error for mass, error in zip(masses, self._errors, strict=True)))

    def tail_error(self, log_tail: float) -> float:
        """The largest relative error of the right tail down to `log_tail`."""
        reached = self.table.right.tail.rows[:-1, 0] >= log_tail
        return float(self._errors[0][reached].max(initial=TOLERANCE)) + ROW_TOLERANCE

    def error_at(self, x: Floats) -> Floats:
        """The relative error of the nearer tail. Past the right table's end nothing is known."""
        errors = np.empty(x.shape)
        for side, known, sign in zip(self.table[1:3], self._errors, (1, -1), strict=True):
            chosen = (x >= self.table.centre) == (sign > 0)
            with np.errstate(all="ignore"):
                row = side.tail.locate(side.axis.coordinate(sign * x[chosen]))[0]
            errors[chosen] = np.append(known, 1.0 if sign > 0 else known[-1])[row]
        return np.where(x < self.high, errors, 0.0)

    def widen_errors(self, error_at: Callable[[Floats], Floats]) -> None:
        """Allows for the error of what the law was tabulated from."""
        for k, (side, sign) in enumerate(((self.table.right, 1), (self.table.left, -1))):
            with np.errstate(all="ignore"):
                middles = sign * side.axis.position((side.tail.edges[:-1] + side.tail.edges[1:]) / 2)
                self._errors[k] = np.fmax(self._errors[k], error_at(middles))

    def log_masses(self, edges: Floats) -> Floats:
        """Between ascending edges, of which the centre is one if they pass it. The lump is in the mesh's first."""
        above = int(np.searchsorted(edges, self.table.centre))
        with np.errstate(all="ignore"):
            upper, lower = self.table.right.log_tail(edges[above:]), self.table.left.log_tail(-edges[: above + 1][::-1])
            if edges[0] <= self.mesh[0]:
                lower[-1] = -np.inf
            lower, upper = (logs[:-1] + log_complement(np.diff(logs)) for logs in (lower, upper))
        return np.fmax(np.append(lower[::-1], upper), -np.inf)

    @cached_property
    def mesh(self) -> Floats:
        """Knots for expectations of increasing functions, which a lump at the lower end cannot disturb."""
        knots = self.knots(panels=2)
        logs = self.table.reflected().log_tail(-knots)
        kept = logs > _LOG_LUMP
        if math.isfinite(self.low):
            kept &= np.exp(logs) * (knots - self.low) > _MISPLACED * self.scale
        ends = [end for end in (self.low, self.table.centre, self.high) if math.isfinite(end)]
        return np.union1d(knots[kept], ends)

    @cached_property
    def _stop_losses(self) -> Floats:
        """At the mesh's knots."""
        widths, decay = np.diff(self.mesh), -float(self.table.right.tail.rows[-1, 1])
        within = widths * (self.table.tail(self.mesh[:-1, None] + widths[:, None] * GAUSS_POINTS) @ GAUSS_WEIGHTS)
        beyond = 0.0
        if math.isinf(self.high):  # the power law past the table
            distance = self.mesh[-1] - self.table.right.axis.anchor
            beyond = (
                math.exp(self.log_depth + math.log(distance)) / (decay - 1)
                if self.has_moment(1) and decay > 1
                else math.inf
            )
        return np.cumsum(np.append(beyond, within[::-1]))[::-1]

    def stop_loss(self, x: float) -> float:
        """E max(X - x, 0)."""
        mesh = self.mesh
        if x >= mesh[-1]:
            anchor, log_tail = self.table.right.axis.anchor, self.log_tail(x)
            ratio = (
                math.exp(log_tail - self.log_depth) * (x - anchor) / (mesh[-1] - anchor) if log_tail > -np.inf else 0.0
            )
            return float(self._stop_losses[-1] * ratio) if ratio else 0.0
        above = int(np.searchsorted(mesh, x, side="right"))
        width = mesh[above] - x
        return float(self._stop_losses[above] + width * (self.table.tail(x + width * GAUSS_POINTS) @ GAUSS_WEIGHTS))

    @cached_property
    def _doubt_past_table(self) -> float:
        """Relative. The stop-loss past the table is as doubtful as the slope is unsteady over its last unit of z."""
        if math.isinf(self.tail_index):
            return 1.0
        tail = self.table.right.tail
        span = min(float(tail.edges[-1]), 1.0)
        drift = abs((self.log_depth - tail.at(tail.edges[-1] - span)) / span - tail.rows[-1, 1])
        return min(float(drift) / max(self.tail_index - 1, TOLERANCE) + self.tail_error(-math.inf), 1.0)

    @property
    def stop_loss_doubt(self) -> float:
        """The error that the power law past the table leaves in every stop-loss."""
        return self._doubt_past_table * float(self._stop_losses[-1])

    def stop_loss_error(self, x: float) -> float:
        """Relative."""
        if not 0 < (whole := self.stop_loss(x)) < math.inf:
            return 0.0
        first = min(int(np.searchsorted(self.mesh, x)), len(self.mesh) - 1)
        within = -np.diff(self._stop_losses[first:]) @ self.error_at(self.mesh[first:-1])
        beyond = min(self.stop_loss_doubt, self._doubt_past_table * whole)
        return float(self.error_at(np.array([x]))[0] + (within + beyond) / whole)

    def quantile_rows(self, upper: bool, octaves: int) -> Floats:
        """One polynomial for each row of `row_probabilities(octaves)`, in one tail."""
        fitted = _OCTAVES_AT_ONCE * math.ceil(octaves / _OCTAVES_AT_ONCE)
        if (rows := self._rows.get((upper, fitted))) is None:
            table, sign = (self.table, 1) if upper else (self.table.reflected(), -1)
            rows = self._rows[upper, fitted] = sign * upper_quantile_rows(table, fitted)
        return rows[-octaves * ROWS_PER_OCTAVE :]

    @cached_property
    def sampler(self) -> Sampler:
        return Sampler.of(self.table, [self.quantile_rows(upper, OCTAVES) for upper in (False, True)])

    def knots(self, panels: int = 1) -> Floats:
        """Ascending points between which the density is smooth and changes little."""
        right, left = (side.axis.position(_smooth_steps(side, panels)) for side in self.table[1:3])
        return np.unique(np.concatenate([-left, right, self.breaks]))

    @cached_property
    def quadrature(self) -> tuple[Floats, Floats]:
        """Ascending points and log weights for expectations over the tabulated range."""
        return self.rule(-math.inf)

    @cached_property
    def bulk_quadrature(self) -> tuple[Floats, Floats]:
        """A far shorter one, for bounded functions."""
        return self.rule(_LOG_BULK)

    def rule(self, log_floor: float) -> tuple[Floats, Floats]:
        """Each tail past `log_floor` is one point."""
        points, log_weights = [], []
        for side, sign in ((self.table.left, -1), (self.table.right, 1)):
            steps = _smooth_steps(side, 1, log_floor)
            z = (steps[:-1, None] + np.diff(steps)[:, None] * GAUSS_POINTS).ravel()
            row, offset = side.tail.locate(z)
            weights = np.outer(np.diff(steps), GAUSS_WEIGHTS).ravel() * horner(side.hazards[row], offset)
            with np.errstate(divide="ignore", over="ignore"):
                logs = np.log(np.maximum(weights, 0.0)) + horner(side.tail.rows[row], offset)
                x = side.axis.position(np.append(z, steps[-1]))
            points.append(sign * x[::sign])
            log_weights.append(np.append(logs, side.tail.at(steps[-1]))[::sign])
        joined = np.concatenate(log_weights)
        return np.concatenate(points), joined - log_sum_exp(joined)

    @cached_property
    def tail_index(self) -> float:
        """The index of a regularly varying right tail; infinity for a lighter one."""
        return _power_index(self.table.right)

    def has_moment(self, order: float) -> bool:
        """Whether E[max(X, 0)^order] is finite."""
        return self.tail_index > order * (1 + 1e-7)

    @cached_property
    def is_heavy(self) -> bool:
        """Whether the hazard rate keeps falling far out, so that no exponential moment exists."""
        if math.isfinite(self.high):
            return False
        x = self.table.upper_quantile(self.log_depth * np.array([0.2, 0.25, 0.9, 0.95]))
        return bool(x[3] - x[2] > 1.03 * (x[1] - x[0]))

    @cached_property
    def mean(self) -> float:
        """E X: infinite if one tail has no mean, NaN if neither has."""
        x, log_weights = self.quadrature
        centre = self.table.centre
        mean = centre + float(np.exp(log_weights) @ (x - centre))
        for side, end, sign in ((self.table.right, -1, 1), (self.table.left, 0, -1)):
            index = _power_index(side)
            if index <= 1 + 1e-7:
                mean += sign * math.inf
            elif math.isfinite(index):  # the power law past the table
                mean += sign * math.exp(log_weights[end] + math.log(abs(x[end] - centre))) / (index - 1)
        return mean

    def clipped_moments(self, distance: float) -> tuple[float, float]:
        """Mean and standard deviation of X held within `distance` of the centre."""
        x, log_weights = self.bulk_quadrature
        weights, unit = np.exp(log_weights), max(distance, self.scale)
        offsets = np.clip(x - self.centre, -unit, unit) / unit
        mean = float(weights @ offsets)
        deviation = unit * math.sqrt(weights @ (offsets - mean) ** 2)
        return self.centre + unit * mean, max(deviation, self.scale / 4)

    def typical_moments(self, n: float) -> tuple[float, float]:
        """The mean and standard deviation, without what n draws seldom reach."""
        if n not in self._typical:
            depth, centre = math.log(_SELDOM / max(n, 1.0)), self.centre
            distance = max(self.table.upper_quantile(depth) - centre, centre - self.table.lower_quantile(depth))
            self._typical = dict(list(self._typical.items())[-8:]) | {n: self.clipped_moments(float(distance))}
        return self._typical[n]

    def refuse_if_too_shallow(self, threshold: float, value: float, draws: float) -> None:
        """If a tail probability of `value` may owe much to draws past the table."""
        if self.is_shallow and threshold > self.reach:
            self.refuse_if_unknown(draws * math.exp(self.log_depth), value)

    def refuse_if_unknown(self, unknown: float, value: float) -> None:
        """If what draws past the table may add is more than a trace of `value`."""
        if unknown > _UNKNOWN_SHARE * value:
            refusal = self.too_shallow()
            refusal.at_most = unknown + unknown / _UNKNOWN_SHARE
            raise refusal

    def too_shallow(self) -> Unresolved:
        return Unresolved(
            f"the tail of {self.name} is sound only down to {math.exp(self.log_depth):.1e}, at "
            f"{self.reach:.6g}, and this problem needs more of it. Give the law a survival "
            "function or a density that stays accurate further out."
        )
