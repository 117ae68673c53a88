"""Exponential tilts, worked out on a quadrature rule."""

import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from gpurare.core.arrays import Floats, log_sum_exp
from gpurare.core.limits import HUGE_RATIO

# In log theta.
_STRIDE, _TOLERANCE = 2.0, 1e-12
_GENTLEST, _STEEPEST = -670.0, 70.0  # the second is beyond the start: a function still negative there has no root


def log_mgf(x: Floats, log_weights: Floats, theta: float) -> float:
    with np.errstate(over="ignore", invalid="ignore"):
        return float(np.nan_to_num(log_sum_exp(log_weights + theta * x), nan=np.inf))


def tilted_mean(x: Floats, log_weights: Floats, theta: float) -> float:
    logs = log_weights + theta * x
    weights = np.exp(logs - logs.max())
    return float(weights @ x / weights.sum())


def increasing_root(function: Callable[[float], float], start: float) -> float:
    """Where `function` turns positive on theta > 0, searching outwards in log theta from `start`."""

    def of_log(log_theta: float) -> float:
        return min(function(math.exp(log_theta)), HUGE_RATIO)

    low = high = math.log(start)
    while of_log(low) > 0:
        if low < _GENTLEST:
            return math.exp(low)
        low, high = low - _STRIDE, low
    while not of_log(high) > 0:
        if high > math.log(start) + _STEEPEST:
            return math.exp(high)
        low, high = high, high + _STRIDE
    return math.exp(brentq(of_log, low, high, xtol=_TOLERANCE, disp=False))


def chernoff_tilt(x: Floats, log_weights: Floats, mean: float, start: float) -> float:
    """The theta >= 0 that moves the law's mean up to `mean`, and so minimises Chernoff's bound."""
    if tilted_mean(x, log_weights, 0.0) >= mean:
        return 0.0
    return increasing_root(lambda theta: tilted_mean(x, log_weights, theta) - mean, start)
