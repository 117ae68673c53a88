"""Finds where a computed tail equals p. Its values have no noise, so a bracket and Brent's method will do."""

import math

from scipy.optimize import brentq

from gpurare.core.limits import LARGEST_LOG
from gpurare.errors import InputError
from gpurare.estimation.results import Result
from gpurare.measures.finding.scale import Scale, log_odds
from gpurare.measures.finding.search import COARSE, Quantile
from gpurare.measures.tails import Tails

_MOST_MOVES = 80
_LEAP = 4.0  # the most that a step may grow at once
_OVERSHOOT = 1.02  # of the secant's move, so that it brackets the root
_FIRST_MOVE = 1 / 16  # of the step: near enough to be read from the same transform
_ROUGH = 1e-3  # the tolerance on the tail during the search
_AIM = 0.5  # of the tolerance
_TIGHTEST = 1e-9
_RESOLVED = 1e-14  # of the coordinate
_MOST_WIDENINGS, _WIDEST = 40, 1e3
_NARROW = 1e-11  # of the step: the least error of a root


class Root:
    def __init__(self, tails: Tails, p: float, scale: Scale):
        self.tails, self.p, self.scale, self.rtol = tails, p, scale, _ROUGH
        self._known: dict[tuple[float, float], Result] = {}  # asked again, another inversion might give another sign

    def _result(self, u: float) -> Result:
        if (u, self.rtol) not in self._known:
            self._known[u, self.rtol] = self.tails.solved_beside(self.p, self.scale.x(u), self.rtol)
        return self._known[u, self.rtol]

    def _height(self, u: float) -> float:
        return log_odds(self._result(u).value) - log_odds(self.p)

    def _bracket(self, u: float, step: float) -> tuple[float, float]:
        height, move = self._height(u), _FIRST_MOVE * step
        for _ in range(_MOST_MOVES):
            after = u + (move if height > 0 else -move)
            height_after = self._height(after)
            if (height_after > 0) != (height > 0):
                return min(u, after), max(u, after)
            if abs(after) > LARGEST_LOG:
                break
            gained, step = abs(height) - abs(height_after), max(step, move)
            move = min(_OVERSHOOT * move * abs(height_after) / gained, _LEAP * step) if gained > 0 else _LEAP * step
            u, height, move = after, height_after, max(move, _NARROW * step)
        raise InputError("the quantile at this level lies past what a floating-point number can hold or resolve")

    def _spread(self, u: float, step: float) -> tuple[float, float]:
        """How far from u the tail is surely on each side of p, as an error in x; and the hazard rate over that span."""
        ends, logs = [], []
        for way in (-1, 1):
            distance = _NARROW * step
            for _ in range(_MOST_WIDENINGS):
                near = self._result(u + way * distance)
                gap = way * (self.p - near.value)
                if gap > near.error:
                    break
                distance *= min(max(2 * near.error / gap, 2), _WIDEST) if gap > 0 else _LEAP**2
            ends.append(self.scale.x(u + way * distance))
            logs.append(math.log(max(near.value, self.p * _TIGHTEST)))
        width = ends[1] - ends[0]
        return width / 2, (logs[0] - logs[1]) / width if width else math.nan

    def find(self, u: float, step: float, rtol: float, log_error: float | None) -> Quantile:
        """To `rtol` in x, or to `log_error` in log odds."""
        self.rtol = min(_ROUGH, (log_error or COARSE) * (1 - self.p))
        while True:
            u = brentq(self._height, *self._bracket(u, step), xtol=_RESOLVED, rtol=_RESOLVED, disp=False)
            x, at_root, (error, hazard) = self.scale.x(u), self._result(u), self._spread(u, step)
            if log_error or error <= rtol * abs(x) or at_root.warnings or self.rtol <= _TIGHTEST:
                break
            self.rtol = max(_AIM * min(at_root.error / self.p, self.rtol) * rtol * abs(x) / error, _TIGHTEST)
        warnings = at_root.warnings if error > rtol * abs(x) else ()
        return Quantile(at_root._replace(value=x, error=error, warnings=warnings), hazard)
