"""The logs of the variables that copulas mix over, as functions of a standard normal w."""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from gpurare.core.arrays import Floats, log_sum_exp
from gpurare.laws.law import GAUSS_POINTS, GAUSS_WEIGHTS

Function = Callable[[Floats], Floats]

_LOG_SMALL = -33.0  # a gamma variable below this has its first term for a distribution function
_POINTS = 1200  # of a spline
_STEP = 0.25  # of a trapezoid rule in a log, which then holds to rounding
_DEEPEST = 720.0


def _of_normal(x: Floats, log_upper: Floats, log_lower: Floats) -> Function:
    """A rising x as a function of the normal with the same tails."""
    from scipy.interpolate import CubicSpline

    w = np.where(log_upper < log_lower, -special.ndtri_exp(log_upper), special.ndtri_exp(log_lower))
    kept = np.isfinite(w) & (w > np.append(-np.inf, np.fmax.accumulate(w)[:-1]))
    spline, ends = CubicSpline(w[kept], x[kept]), w[kept][[0, -1]]
    return lambda v: np.asarray(spline(np.clip(v, *ends)))


def log_gamma(shape: float) -> Function:
    def quantile(w: Floats) -> Floats:
        small, nearer = (special.log_ndtr(w) + special.gammaln(shape + 1)) / shape, special.ndtr(-np.abs(w))
        exact = np.where(w < 0, special.gammaincinv(shape, nearer), special.gammainccinv(shape, nearer))
        return np.where(small < _LOG_SMALL, small, np.log(exact))

    return quantile


def log_stable(alpha: float) -> Function:
    """The positive stable variable with the Laplace transform exp(-s^alpha).

    By Kanter's representation its log is (1 - alpha) / alpha times a(U) - log E, for a uniform U and an exponential E.
    """
    from scipy.interpolate import CubicSpline

    rest = 1 - alpha
    least = alpha / rest * math.log(alpha) + math.log(rest)
    logits = np.sinh(np.linspace(math.asinh(-6.0), math.asinh(_DEEPEST - 20), 2 * _POINTS))
    angle, log_sine = math.pi * special.expit(logits), np.log(np.sin(math.pi * special.expit(-np.abs(logits))))
    above_least = (alpha * np.log(np.sin(alpha * angle)) - log_sine) / rest + np.log(np.sin(rest * angle)) - least
    spline = CubicSpline(np.log(above_least), logits)
    gaps = np.append(np.linspace(-6.6, 4, _POINTS // 2, endpoint=False), np.geomspace(4, _DEEPEST / rest, _POINTS // 2))
    # Given a(U) - log E = least + gap, E is e^-gap plus another exponential, whose log is y.
    y = np.arange(max(-40 / alpha, -_DEEPEST), 4.5, _STEP)
    logs = np.log(np.logaddexp(0.0, y + gaps[:, None]))
    inside = logs.clip(spline.x[0], spline.x[-1])
    logit = spline(inside) + np.minimum(logs - inside, 0.0) / 2
    lower, upper = (
        log_sum_exp(y - np.exp(y) + special.log_expit(sign * logit), axis=1) + math.log(_STEP) - np.exp(-gaps)
        for sign in (1, -1)
    )
    at_once = np.where(gaps > 30, -gaps, np.log(-np.expm1(-np.exp(-gaps))))
    return _of_normal(rest / alpha * (least + gaps), np.logaddexp(upper, at_once), lower)


def log_series(theta: float) -> Function:
    """A variable that gives Frank's logarithmic frailty when it is rounded up.

    Its tail at k is the mean of (1 - e^-s)^k over s from 0 to theta.
    """
    graded = min(theta / 2, 1.0) * 2.0 ** -np.arange(40.0)
    edges = np.unique(np.concatenate([graded, np.linspace(0, theta, math.ceil(2 * theta) + 2), theta - graded]))
    s = (edges[:-1, None] + np.diff(edges)[:, None] * GAUSS_POINTS).ravel()
    log_weights = np.log(np.outer(np.diff(edges), GAUSS_WEIGHTS).ravel() / theta)
    logs = np.where(s < 1, np.log(-np.expm1(-s)), np.log1p(-np.exp(-s)))
    v = np.linspace(-3.0, math.log(-_DEEPEST / logs.max()) + 0.1, _POINTS + int(8 * theta))
    powers = np.exp(v)[:, None] * logs
    return _of_normal(v, *(log_sum_exp(log_weights + own, axis=1) for own in (powers, np.log(-np.expm1(powers)))))
