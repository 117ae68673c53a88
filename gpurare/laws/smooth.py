"""A tabulated law with no atoms."""

import math
from collections.abc import Callable

import numpy as np

from gpurare.core.arrays import Floats, log_complement, log_sum_exp
from gpurare.core.cached import cached_property
from gpurare.errors import InputError
from gpurare.laws.device.law_table import Axis, LawTable, Side
from gpurare.laws.device.piecewise import horner, subdivide
from gpurare.laws.device.quantile_rows import ROW_TOLERANCE
from gpurare.laws.fit.sides import TOLERANCE, Panels, build_side
from gpurare.laws.law import GAUSS_POINTS, GAUSS_WEIGHTS, Law

_LOG_LUMP = -45.0  # even among 1e7 terms, none is lower than this quantile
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
    # A tail that has no mean yet where doubles end has none that a double can hold, whatever it does later.
    return float(end) if end < max(1.1 * middle, 1.0) else math.inf


class SmoothLaw(Law):
    """A law with no atoms, as a table on each side of its median."""

    known_indices = (math.inf, math.inf)  # bounds on the right and left tail index, where a table may be too short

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
        self._rows = {}

    def affine(self, factor: float, shift: float) -> "SmoothLaw":

        def moved(side: Side, offset: float) -> Side:
            anchor, scale, end = side.axis
            return side._replace(axis=Axis(factor * anchor + offset, factor * scale, factor * end + offset))

        centre, right, left, _ = self.table
        if factor * self.scale < 1e-15 * abs(shift):
            raise InputError(
                f"{self.name} cannot be shifted by {shift / factor:.3g}: a quarter of it lies within "
                f"{self.scale:.1g} of its median, which a floating-point number would no longer resolve"
            )
        law = object.__new__(SmoothLaw)
        law.name, law.log_total, law._errors, law._rows = self.name, self.log_total, self._errors, {}
        law.missing, law.breaks = self.missing, factor * self.breaks + shift
        law.table = LawTable(factor * centre + shift, moved(right, shift), moved(left, -shift))
        law.known_indices = self.known_indices
        return law

    def reflected(self) -> "SmoothLaw":
        return self._reflected

    @cached_property
    def _reflected(self) -> "SmoothLaw":
        law = self.affine(1.0, 0.0)
        law.known_indices = self.known_indices[::-1]
        law.table, law._errors, law.breaks = self.table.reflected(), self._errors[::-1], -self.breaks
        return law

    @property
    def smooth(self) -> "SmoothLaw":
        return self

    @cached_property
    def coarse(self) -> "SmoothLaw":
        return self

    @cached_property
    def spacing(self) -> float | None:
        return None

    @cached_property
    def without_zero(self) -> tuple["SmoothLaw", float]:
        return self, 1.0

    @cached_property
    def centre(self) -> float:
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
        return self.table.log_tail(x)

    @property
    def reach(self) -> float:
        return float(self.table.right.axis.position(self.table.right.tail.edges[-1]))

    @property
    def log_depth(self) -> float:
        return float(self.table.right.tail.rows[-1, 0])

    @cached_property
    def bulk_error(self) -> float:
        sides = (self.table.right, self.table.left)
        masses = [-np.diff(np.exp(side.tail.rows[:, 0])) for side in sides]
        return float(sum(mass @ error for mass, error in zip(masses, self._errors, strict=True)))

    def tail_error(self, log_tail: float) -> float:
        reached = self.table.right.tail.rows[:-1, 0] >= log_tail
        return float(self._errors[0][reached].max(initial=TOLERANCE)) + ROW_TOLERANCE

    def error_at(self, x: Floats) -> Floats:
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
    def _knot_stop_losses(self) -> Floats:
        """The stop-loss at each knot of the mesh."""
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

    def stop_losses(self, x: Floats) -> Floats:
        mesh, anchor = self.mesh, self.table.right.axis.anchor
        above = np.minimum(np.searchsorted(mesh, x, side="right"), len(mesh) - 1)
        with np.errstate(all="ignore"):
            width = mesh[above] - x
            within = width * (self.table.tail(x[:, None] + width[:, None] * GAUSS_POINTS) @ GAUSS_WEIGHTS)
            found = np.asarray(self._knot_stop_losses[above] + within)
            if (is_past := x >= mesh[-1]).any():
                log_tails = self.table.log_tail(x[is_past])
                ratios = np.exp(log_tails - self.log_depth) * (x[is_past] - anchor) / (mesh[-1] - anchor)
                found[is_past] = np.where(ratios > 0, self._knot_stop_losses[-1] * ratios, 0.0)
        return found

    @cached_property
    def _uncertainty_past_table(self) -> float:
        """Relative. The stop-loss past the table is as doubtful as the slope is unsteady over its last unit of z."""
        if math.isinf(self.tail_index):
            return 1.0
        tail = self.table.right.tail
        span = min(float(tail.edges[-1]), 1.0)
        drift = abs((self.log_depth - tail.at(tail.edges[-1] - span)) / span - tail.rows[-1, 1])
        return min(float(drift) / max(self.tail_index - 1, TOLERANCE) + self.tail_error(-math.inf), 1.0)

    @property
    def stop_loss_uncertainty(self) -> float:
        return self._uncertainty_past_table * float(self._knot_stop_losses[-1])

    def stop_loss_error(self, x: float) -> float:
        if not 0 < (whole := self.stop_loss(x)) < math.inf:
            return 0.0
        first = min(int(np.searchsorted(self.mesh, x)), len(self.mesh) - 1)
        within = -np.diff(self._knot_stop_losses[first:]) @ self.error_at(self.mesh[first:-1])
        beyond = min(self.stop_loss_uncertainty, self._uncertainty_past_table * whole)
        return float(self.error_at(np.array([x]))[0] + (within + beyond) / whole)

    def knots(self, panels: int = 1) -> Floats:
        right, left = (side.axis.position(_smooth_steps(side, panels)) for side in self.table[1:3])
        return np.unique(np.concatenate([-left, right, self.breaks]))

    def rule(self, log_floor: float) -> tuple[Floats, Floats]:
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
        return min(_power_index(self.table.right), self.known_indices[0])

    @cached_property
    def is_heavy(self) -> bool:
        """Whether the hazard rate keeps falling far out, so that no exponential moment exists."""
        if math.isfinite(self.high):
            return False
        x = self.table.upper_quantile(self.log_depth * np.array([0.2, 0.25, 0.9, 0.95]))
        return bool(x[3] - x[2] > 1.03 * (x[1] - x[0]))

    @cached_property
    def mean(self) -> float:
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
