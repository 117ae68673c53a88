"""Stable laws by Zolotarev's integral, in the form of Nolan (1997), Theorem 1.

SciPy's `levy_stable` takes milliseconds a point, and its tail drops to zero near 1e-4.
"""

import math
from typing import Any

import numpy as np
from scipy import optimize

from gpurare.core import clock
from gpurare.core.arrays import Floats, log_sum_exp
from gpurare.errors import InputError
from gpurare.laws.fit.source import Source

_NEAREST_TO_ONE = 0.01  # the integrand's step gets sharper as alpha nears 1
_POWER_LAW_FROM = 36.0  # alpha log x: beyond it the tail is its leading term, to rounding


class _PositivePart:
    """The standard law on x > 0. The angle runs over an interval of length `span`, and P(X > 0) is span / pi."""

    def __init__(self, alpha: float, beta: float):
        skew = math.atan(beta * math.tan(math.pi * alpha / 2))
        self.alpha, self.span = alpha, math.pi / 2 + skew / alpha
        if alpha < 1 and abs(beta) == 1:
            self.span = math.pi * (beta > 0)
        self.is_light = alpha == 2 or beta == -1
        step = min(0.1, abs(alpha - 1) / alpha / 4)
        s = np.arange(-60, 80, step)
        # The distances a and c from the two ends are kept apart, so that neither is rounded away.
        a, c = self.span / (1 + np.exp(-s)), self.span / (1 + np.exp(s))
        short, rest = math.pi - self.span, 0.0 if self.is_light else math.pi - alpha * self.span
        with np.errstate(all="ignore"):
            cosine = np.sin(np.where(s < 0, short + a, c))
            sine = np.sin(np.where(s < 0, alpha * a, rest + alpha * c))
            mixed = np.sin(np.where(s < 0, short + (1 - alpha) * a, rest + (alpha - 1) * c))
            self.log_v = (math.log(math.cos(skew)) + alpha * np.log(cosine / sine)) / (alpha - 1) + np.log(
                mixed / cosine
            )
            self.log_weights = np.log(step * a * c / (self.span * math.pi))

    def log_probability(self, x: Floats, beyond: bool) -> Floats:
        """log P(X > x) if `beyond`, else log P(0 < X <= x)."""
        if not self.span or not len(x):
            return np.full(len(x), -np.inf)
        depth, logs = self.alpha * np.log(np.maximum(x, 1e-300)), []
        held = depth if self.is_light else np.minimum(depth, _POWER_LAW_FROM)
        for block in np.array_split(held, len(x) * len(self.log_v) // 2**16 + 1):
            clock.check()
            g = np.exp(block[:, None] / (self.alpha - 1) + self.log_v)
            logs.append(
                log_sum_exp(self.log_weights + (-g if beyond == (self.alpha > 1) else np.log(-np.expm1(-g))), axis=1)
            )
        return np.asarray(np.concatenate(logs) + (held - depth) * beyond)


def stable_source(name: str, distribution: Any) -> Source:
    given = dict(zip(("alpha", "beta", "loc", "scale"), distribution.args, strict=False)) | distribution.kwds
    alpha, beta, loc, scale = (float(given.get(key, key == "scale")) for key in ("alpha", "beta", "loc", "scale"))
    if abs(alpha - 1) < _NEAREST_TO_ONE:
        raise InputError(
            f"{name} cannot be tabulated with alpha within {_NEAREST_TO_ONE} of 1; for alpha=1 and beta=0 use cauchy"
        )
    if distribution.dist.parameterization == "S0":
        loc -= scale * beta * math.tan(math.pi * alpha / 2)
    right, left = _PositivePart(alpha, beta), _PositivePart(alpha, -beta)

    def log_tail(z: Floats, own: _PositivePart, other: _PositivePart) -> Floats:
        logs, positive = np.empty(z.shape), z > 0
        with np.errstate(all="ignore"):
            logs[positive] = own.log_probability(z[positive], beyond=True)
            logs[~positive] = np.logaddexp(
                np.log(own.span / math.pi), other.log_probability(-z[~positive], beyond=False)
            )
        return logs

    def quantile(tail: float) -> float:
        u = optimize.brentq(lambda u: math.exp(log_tail(np.sinh([u]), right, left)[0]) - tail, -700, 700)
        return loc + scale * math.sinh(u)

    return Source(
        name,
        -math.inf if left.span else loc,
        math.inf if right.span else loc,
        (quantile(0.75), quantile(0.5), quantile(0.25)),
        lambda x: log_tail((x - loc) / scale, right, left),
        lambda x: log_tail((loc - x) / scale, left, right),
        None,
    )
