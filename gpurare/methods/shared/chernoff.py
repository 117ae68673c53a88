"""Exponential tilts, worked out on a quadrature rule."""

import math
from collections.abc import Callable

import numpy as np

from gpurare.core.arrays import Floats, log_sum_exp


def log_mgf(x: Floats, log_weights: Floats, theta: float) -> float:
    with np.errstate(over="ignore", invalid="ignore"):
        return float(np.nan_to_num(log_sum_exp(log_weights + theta * x), nan=np.inf))


def tilted_mean(x: Floats, log_weights: Floats, theta: float) -> float:
    logs = log_weights + theta * x
    weights = np.exp(logs - logs.max())
    return float(weights @ x / weights.sum())


def increasing_root(function: Callable[[float], float], start: float, steps: int = 40) -> float:
    """Where `function` turns positive on theta > 0, by bisection in log theta from near `start`."""
    low = high = start
    while function(low) > 0 and low > 1e-290:
        low, high = low / 16, low
    while not function(high) > 0 and high < 1e30 * start:
        low, high = high, high * 4
    for _ in range(steps):
        middle = math.sqrt(low) * math.sqrt(high)
        low, high = (low, middle) if function(middle) > 0 else (middle, high)
    return high


def chernoff_tilt(x: Floats, log_weights: Floats, mean: float, start: float) -> float:
    """The theta >= 0 that moves the law's mean up to `mean`, and so minimises Chernoff's bound."""
    if tilted_mean(x, log_weights, 0.0) >= mean:
        return 0.0
    return increasing_root(lambda theta: tilted_mean(x, log_weights, theta) - mean, start, steps=14)
