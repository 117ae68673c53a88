"""Refines the bands of one or more totals until their errors add up to less than the tolerance."""

import math
from collections.abc import Callable
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np

from gpurare.core import clock
from gpurare.core.arrays import Floats
from gpurare.core.limits import MIN_PROBABILITY
from gpurare.methods.base import Request, Solution
from gpurare.methods.transform.band import Band
from gpurare.methods.transform.capped import CappedTotal
from gpurare.methods.transform.characteristic import Share

_FIRST_CELLS = 2**10
_DIGITS = 25.0  # natural ones, by which aliasing lies below Chernoff's bound at first
_MORE_DIGITS, _MOST_DIGITS = 15.0, 100.0
_MOST_TABLE_WORK = 2**13  # times the most cells: bounds the work on a count with no closed form
_MOST_BANDS = 48
_NARROWEST = 1.01  # the least ratio of a band's ends
_SCALES = 16.0  # the ratio of a band's ends, far above the threshold
_FAR_CAP = 0.25  # a cap is far if the threshold lies within this share of the way to it
_IGNORED = 1e-3  # of the allowed error: a band whose bound is less is not inverted
_NOISE = 8.0  # a grid error within this many rounding errors is itself rounding
_AIM = 0.9  # of the tolerance

_OBSTACLES = {
    "grid": "the sum's law has a kink, a gap or a narrow peak too near the threshold for the finest grid",
    "aliasing": "the sum is spread too widely for the longest period",
    "rounding": "rounding leaves too few digits",
    "tables": "the law's tables, or the terms too large to list, leave no more digits",
}

Known = Callable[[Floats], tuple[Floats, Floats]]  # at thresholds, a share of the answers and its error


def _only(field: Any) -> float:
    return float(field[0] if isinstance(field, np.ndarray) else field)


def _first_bands(capped: CappedTotal, order: int) -> list[Band]:
    """One band, unless a heavy left tail has put the caps far above the threshold."""
    lowest = 2 * max(abs(capped.threshold - capped.centre), capped.spread) / capped.widest_gap
    lowest = lowest if lowest < _FAR_CAP else 1.0
    heights = np.geomspace(1.0, lowest, math.ceil(-math.log(lowest, _SCALES)) + 1)
    return [Band(capped, low, high, order) for high, low in pairwise([*heights.tolist(), 0.0])]


class Inversion:
    """The inverted bands of one tilted transform. It is built for one threshold, and serves a window around that."""

    def __init__(self, totals: list[CappedTotal], order: int, known: Known, highest: float = math.inf):
        self.totals, self.order, self._known = totals, order, known
        self.highest = min([highest, *(capped.highest_threshold for capped in totals)])
        self.bands = [band for capped in totals for band in _first_bands(capped, order)]

    def _shares(self, thresholds: Floats) -> list[Share]:
        """The share that is known without inverting, and then each band's."""
        known = [self._known(thresholds), *(capped.known(thresholds, self.order) for capped in self.totals)]
        value, error = np.sum(known, axis=0)
        return [Share(value, tables=error), *(band.at(thresholds) for band in self.bands)]

    @property
    def cells(self) -> int:
        return sum(band.cells for band in self.bands)

    def at(self, request: Request, shares: list[Share] | None = None) -> list[Solution]:
        total = reduce(Share.plus, shares or self._shares(request.thresholds))
        values = np.clip(total.value, 0.0, 1.0 if self.order == 1 else np.inf)
        errors = np.where(np.isfinite(total.value + total.error), total.error, np.inf)
        found = list(map(Solution, values.tolist(), errors.tolist()))
        if not (is_met := errors <= request.allowed(values)).all():
            causes = np.argmax(np.broadcast_arrays(*(getattr(total, cause) for cause in _OBSTACLES)), axis=0)
            obstacles = list(_OBSTACLES.values())
            for k in np.flatnonzero(~is_met).tolist():
                found[k] = Solution(*found[k][:2], obstacles[causes[k]])
        return found

    def _improved(self, band: Band, share: Share, allowed: float, most_cells: int) -> list[Band] | None:
        """What takes the band's place, after the step that its largest error calls for; None if there is none."""
        if not band.cells:
            band.sample(_FIRST_CELLS, _DIGITS)
            return [band]
        may_split = len(self.bands) < _MOST_BANDS and band.high > _NARROWEST * band.low
        if not share.rounding * _NOISE < max(share.grid, share.aliasing) or not math.isfinite(share.error):
            return band.halves() if may_split and not share.rounding < allowed * _IGNORED else None
        if share.aliasing > share.grid:
            if band.digits >= _MOST_DIGITS:
                return None
            band.sample(band.cells, min(band.digits + _MORE_DIGITS, _MOST_DIGITS))
            return [band]
        # A kink's error falls only as the cells narrow, so it needs long strides.
        cells = min(band.cells * (4 if share.grid > 4 * allowed else 2), most_cells)
        if cells <= band.cells or cells * band.cost_per_cell > most_cells * _MOST_TABLE_WORK:
            return None
        band.sample(cells, band.digits)
        return [band]

    def refine(self, request: Request, most_cells: int) -> Solution:
        """Improves the bands until they meet the request, which is for one threshold, or can do no better."""
        rtol, floor, shares, spent = request.rtols[0], request.floors[0], self._shares(request.thresholds), set()
        while True:
            clock.check()
            known, *rest = (Share(*(_only(field) for field in share)) for share in shares)
            value, fixed = (sum(getattr(share, field) for share in (known, *rest)) for field in ("value", "tables"))
            errors = np.fmin([share.error - share.tables for share in rest], math.inf)
            least = max(value - errors.sum(), known.value, floor, MIN_PROBABILITY * (self.order == 1))
            allowed = max(_AIM * rtol * least - fixed, fixed / 2)
            # Once a band can do no better, the others need only be small beside it.
            stuck = sum(error for band, error in zip(self.bands, errors, strict=True) if band in spent)
            open_ = [k for k, band in enumerate(self.bands) if band not in spent]
            unseen = [k for k in open_ if not self.bands[k].cells and errors[k] > _IGNORED * allowed]
            if not (unseen or errors[open_].sum() > max(allowed - stuck, stuck / 2)):
                return self.at(request, shares)[0]
            worst = max(unseen or open_, key=lambda k: errors[k])
            if (better := self._improved(self.bands[worst], rest[worst], allowed, most_cells)) is None:
                spent.add(self.bands[worst])
                continue
            self.bands[worst : worst + 1] = better
            shares[worst + 1 : worst + 2] = [band.at(request.thresholds) for band in better]
