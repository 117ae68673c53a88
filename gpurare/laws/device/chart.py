"""Smooth functions and copulas as tables. Each mirrors its namesake in kernels/charts.cuh."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpurare.core.arrays import Floats, cache_aligned
from gpurare.laws.device.piecewise import evaluate, horner
from gpurare.laws.device.quantile_rows import fit_rows, row_nodes

NORMAL, STUDENT, FRAILTY, WHOLE_FRAILTY = range(4)
_EDGE = 0.4999999  # of a row: rounding from there stays within the rows
_LARGEST_WHOLE = 30.0  # the log of a frailty above which rounding it up changes nothing


class Chart(NamedTuple):
    """Polynomials on equal steps, one of whose edges is 0. Past either end it keeps its last value."""

    start: float  # the middle of the first
    per_step: float
    last: float
    rows: Floats

    @classmethod
    def of(
        cls, function: Callable[[Floats], Floats], low: float, high: float, step: float, tolerance: Any = None
    ) -> "Chart":
        """With a `tolerance` for each value, the rows that miss it and those at the ends are NaN."""
        middles = step * (
            np.arange(math.ceil(low / step), max(math.floor(high / step), math.ceil(low / step) + 1)) + 0.5
        )
        with np.errstate(all="ignore"):
            values = function(middles[:, None] + step * row_nodes(8))
            rows = fit_rows(values, 8)
            if tolerance is not None:
                misses = np.abs(horner(rows[:, None, :], row_nodes(8)[8:]) - values[:, 8:])
                rows[~(misses <= tolerance(values[:, 8:])).all(axis=1)] = rows[0] = rows[-1] = np.nan
        return cls(float(middles[0]), 1 / step, len(middles) - 1.0, cache_aligned(rows))

    def __call__(self, v: Any, first: Any = 0) -> Floats:
        """Of the one among several such functions whose rows start at `first`."""
        place = np.clip((np.asarray(v) - self.start) * self.per_step, -_EDGE, self.last + _EDGE)
        return evaluate(self.rows, np.rint(place).astype(np.int64) + first, place - np.rint(place))


NO_CHART = Chart(0.0, 1.0, 0.0, cache_aligned(np.zeros((1, 8))))


class Mixing(NamedTuple):
    """What a copula makes of a part's normal z and of the normal w that all parts share."""

    kind: int = NORMAL
    common: Chart = NO_CHART
    own: Chart = NO_CHART

    def of_common(self, w: Floats) -> Floats:
        """The factor that stretches every z, or the log of the frailty."""
        v = self.common(w)
        if self.kind == WHOLE_FRAILTY:
            return np.where(v < _LARGEST_WHOLE, np.log(np.ceil(np.exp(v.clip(-1.0, _LARGEST_WHOLE)))), v)
        return np.exp(np.minimum(v, 600.0)) if self.kind == STUDENT else v

    def coordinate(self, z: Floats, mixed: Floats) -> Floats:
        """A variable of one known law for every part, which rises with the part's uniform."""
        if self.kind == STUDENT:
            return np.asarray(np.sign(z) * np.log(1 + np.abs(z) * mixed))
        return z if self.kind == NORMAL else self.own(z) + mixed
