"""What methods may ask of any tabulated law."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from types import MappingProxyType
from typing import TYPE_CHECKING

import numpy as np
from numpy.polynomial import legendre

from gpurare.core.arrays import Floats
from gpurare.core.cached import cached_property
from gpurare.core.limits import Unresolved
from gpurare.laws.device.atoms import Guide
from gpurare.laws.device.law_table import LawTable
from gpurare.laws.device.quantile_rows import ROWS_PER_OCTAVE, upper_quantile_rows
from gpurare.laws.device.sampler import OCTAVES, Sampler

if TYPE_CHECKING:
    from gpurare.laws.smooth import SmoothLaw

_points, _weights = legendre.leggauss(8)
GAUSS_POINTS, GAUSS_WEIGHTS = (_points + 1) / 2, _weights / 2
DEEP = -690.0  # a table that reaches this log tail has left nothing out
_UNKNOWN_SHARE = 1e-4
_SELDOM = 0.1
_LOG_BULK = -25.0  # a thousandth of what 1e7 draws reach
_OCTAVES_AT_ONCE = 18  # of quantile rows, so that nearby thresholds share them


class Law(ABC):
    """A law as a `table`, with how far and how well that holds. `SmoothLaw` has no atoms, and `MixedLaw` has some."""

    name: str
    table: LawTable
    log_total: float  # of the density that it was made from, before that was normalised
    missing = 0.0  # probability that the tables never found
    values = masses = np.empty(0)  # of its atoms
    weight = 1.0  # of its smooth part
    largest_observation = False  # whether it ends at an atom only because data do
    _rows: dict[tuple[bool, int], Floats]
    _typical: Mapping[float, tuple[float, float]] = MappingProxyType({})

    @abstractmethod
    def affine(self, factor: float, shift: float) -> "Law":
        """The law of factor X + shift, for factor > 0."""

    @abstractmethod
    def reflected(self) -> "Law":
        """The law of -X."""

    @property
    @abstractmethod
    def smooth(self) -> "SmoothLaw | None":
        """The law given that X is no atom."""

    @property
    @abstractmethod
    def coarse(self) -> "Law":
        """The law with few enough atoms to integrate over."""

    @property
    @abstractmethod
    def spacing(self) -> float | None:
        """The step of a lattice through 0 on which all the atoms lie."""

    @property
    @abstractmethod
    def without_zero(self) -> tuple["Law", float]:
        """The law given that X is not 0, and the chance of that."""

    @property
    @abstractmethod
    def centre(self) -> float:
        """A point near the median."""

    @property
    @abstractmethod
    def low(self) -> float:
        """The lower end of the support."""

    @property
    @abstractmethod
    def high(self) -> float:
        """The upper end of the support."""

    @property
    @abstractmethod
    def scale(self) -> float:
        """The distance from the centre to about the nearer quartile."""

    @abstractmethod
    def log_tail(self, x: float) -> float:
        """log P(X > x)."""

    @abstractmethod
    def log_reaching(self, x: Floats) -> Floats:
        """log P(X >= x)."""

    @property
    @abstractmethod
    def reach(self) -> float:
        """The largest x at which the right tail is known."""

    @property
    @abstractmethod
    def log_depth(self) -> float:
        """The log tail at `reach`."""

    @property
    @abstractmethod
    def bulk_error(self) -> float:
        """How much probability the tables misplace in one draw."""

    @abstractmethod
    def tail_error(self, log_tail: float) -> float:
        """The largest relative error of the right tail down to `log_tail`."""

    @abstractmethod
    def error_at(self, x: Floats) -> Floats:
        """The relative error of the nearer tail. Past the right table's end nothing is known."""

    @abstractmethod
    def knots(self, panels: int = 1) -> Floats:
        """Ascending points between which the density is smooth and changes little."""

    @property
    @abstractmethod
    def mesh(self) -> Floats:
        """Fewer knots, which serve for expectations of increasing functions."""

    @abstractmethod
    def stop_losses(self, x: Floats) -> Floats:
        """E max(X - x, 0) at each point."""

    def stop_loss(self, x: float) -> float:
        return float(self.stop_losses(np.array([x], dtype=float))[0])

    @property
    @abstractmethod
    def stop_loss_uncertainty(self) -> float:
        """The error that the power law past the table leaves in every stop-loss."""

    @abstractmethod
    def stop_loss_error(self, x: float) -> float:
        """The relative error of `stop_loss`."""

    @abstractmethod
    def rule(self, log_floor: float) -> tuple[Floats, Floats]:
        """Ascending points and log weights for expectations, with one point for each tail past `log_floor`."""

    @property
    @abstractmethod
    def tail_index(self) -> float:
        """The index of a regularly varying right tail; infinity for a lighter one."""

    @property
    @abstractmethod
    def is_heavy(self) -> bool:
        """Whether the right tail has no exponential moment."""

    @property
    @abstractmethod
    def mean(self) -> float:
        """E X: infinite if one tail has no mean, NaN if neither has."""

    def upper_quantile(self, probability: float) -> float:
        return float(self.table.upper_quantile(math.log(probability)))

    @property
    def is_shallow(self) -> bool:
        """Whether the right tail goes on past the table with a probability that a double can hold."""
        return math.isinf(self.high) and self.log_depth > DEEP

    def quantile_rows(self, upper: bool, octaves: int) -> Floats:
        """One polynomial for each row of `row_probabilities(octaves)`, in one tail."""
        fitted = _OCTAVES_AT_ONCE * math.ceil(octaves / _OCTAVES_AT_ONCE)
        if (rows := self._rows.get((upper, fitted))) is None:
            table, sign = (self.table, 1) if upper else (self.table.reflected(), -1)
            rows = self._rows[upper, fitted] = sign * upper_quantile_rows(table, fitted)
        return rows[-octaves * ROWS_PER_OCTAVE :]

    @cached_property
    def sampler(self) -> Sampler:
        return Sampler.of(self.table, [self.quantile_rows(upper, OCTAVES) for upper in (False, True)], self.guide)

    @cached_property
    def guide(self) -> Guide:
        return Guide.of(self.table.atoms)

    @cached_property
    def quadrature(self) -> tuple[Floats, Floats]:
        """Ascending points and log weights for expectations over the tabulated range."""
        return self.rule(-math.inf)

    @cached_property
    def bulk_quadrature(self) -> tuple[Floats, Floats]:
        """A far shorter rule than `quadrature`, for bounded functions."""
        return self.rule(_LOG_BULK)

    def has_moment(self, order: float) -> bool:
        """Whether E[max(X, 0)^order] is finite."""
        return self.tail_index > order * (1 + 1e-7)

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
