"""Chooses the tilt and the period, from Chernoff's bounds."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpurare.core.arrays import Floats

_FIRST_TILTS = 0.02 * 4.0 ** np.arange(12)  # over the problem's length: the first changes nothing
_FURTHER = 4.0 ** np.arange(1, 9)
_BETWEEN = np.arange(1, 4) / 4
_ROUNDS = 24
_MOST_LOSS = 3.0  # a tilt may raise the bound by e^3, if that shortens the period
_COARSE_STEP = 2.0  # in the log bound, between neighbouring tilts
_LOG_NOTHING = -800.0  # a bound below this needs no better tilt


class Bounds(NamedTuple):
    """The cumulant K at ascending tilts t. Each gives P(S > b) <= e^(K - t b)."""

    tilts: Floats
    cumulants: Floats

    @classmethod
    def around_best(cls, cumulant: Callable[[Floats], Floats], threshold: float, length: float) -> "Bounds":
        """Dense where the bound is near its least."""
        tilts, cumulants, fresh = np.empty(0), np.empty(0), _FIRST_TILTS / length
        for _ in range(_ROUNDS):
            order = np.argsort(tilts := np.append(tilts, fresh))
            tilts, cumulants = tilts[order], np.append(cumulants, np.fmin(cumulant(fresh), np.inf))[order]
            logs = cumulants - tilts * threshold
            best = int(logs.argmin())
            if logs[best] < _LOG_NOTHING:
                break
            losses = logs - logs[best]
            if losses[-2] < _MOST_LOSS:
                fresh = tilts[-1] * _FURTHER
                continue
            coarse = (np.minimum(losses[:-1], losses[1:]) < _MOST_LOSS) & ~(np.abs(np.diff(losses)) < _COARSE_STEP)
            beside = slice(max(best - 1, 0), best + 1)
            coarse[beside] |= coarse[beside].any()  # a lower bound may lie between two equal ones
            if not coarse.any():
                break
            fresh = (tilts[:-1][coarse, None] * (tilts[1:] / tilts[:-1])[coarse, None] ** _BETWEEN).ravel()
        return cls(tilts, cumulants)

    def logs(self, threshold: Any, order: int) -> Floats:
        """Bounds on the log tail (order 1) or the log stop-loss (order 2), since x <= e^(t x - 1) / t."""
        return self.cumulants - np.multiply.outer(threshold, self.tilts) - (order - 1) * (1 + np.log(self.tilts))

    def choice(self, threshold: float, order: int, digits: float) -> tuple[float, float]:
        """Among the tilts that lose little, the one that needs the shortest period, and that period.

        Inverting at theta with the period P adds the sum over k != 0 of e^(k theta P) P(S > b + k P). The bound at
        the tilt t puts the nearest term on t's side below e^(K - t b - |t - theta| P). Both are to be `digits`
        natural digits below the least bound.
        """
        losses = self.logs(threshold, order)
        losses -= losses.min()
        near = np.flatnonzero(losses < _MOST_LOSS)
        gaps = self.tilts - self.tilts[near, None]  # (candidates, tilts)
        needed = (losses + digits) / np.abs(gaps)
        periods = np.maximum(*(np.where(way * gaps > 0, needed, np.inf).min(axis=1) for way in (-1, 1)))
        return float(self.tilts[near[periods.argmin()]]), float(periods.min())

    def log_aliasing(self, thresholds: Floats, order: int, theta: float, period: float) -> Floats:
        gaps = self.tilts - theta
        logs = self.logs(thresholds, order) - np.abs(gaps) * period
        return np.asarray(np.logaddexp(*(logs[:, side].min(axis=1, initial=np.inf) for side in (gaps < 0, gaps > 0))))
