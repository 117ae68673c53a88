"""Sums whose law is known, as (model, tail function) pairs."""

import math

import mpmath
import numpy as np
from scipy import optimize, special, stats

import gpurare as gr


def _inverse_gaussian_tail(x, mean, shape):
    with mpmath.workdps(60):
        root = mpmath.sqrt(mpmath.mpf(shape) / x)
        far = mpmath.exp(2 * mpmath.mpf(shape) / mean) * mpmath.ncdf(-root * (mpmath.mpf(x) / mean + 1))
        return float(mpmath.ncdf(-root * (mpmath.mpf(x) / mean - 1)) - far)


# For each stable-under-addition family: the increment in a given unit, and P(S_n > x) in that unit.
FAMILIES = {
    "gamma": (lambda unit: stats.gamma(2, scale=unit), lambda n, x: special.gammaincc(2 * n, max(x, 0))),
    "small gamma": (lambda unit: stats.gamma(0.2, scale=unit), lambda n, x: special.gammaincc(0.2 * n, max(x, 0))),
    "normal": (lambda unit: stats.norm(unit / 2, unit), lambda n, x: special.ndtr((n / 2 - x) / np.sqrt(n))),
    "falling normal": (lambda unit: stats.norm(-unit, unit), lambda n, x: special.ndtr((-n - x) / np.sqrt(n))),
    "levy": (lambda unit: stats.levy(scale=unit), lambda n, x: special.erf(n / np.sqrt(2 * max(x, 1e-300)))),
    "cauchy": (lambda unit: stats.cauchy(scale=unit), lambda n, x: np.arctan2(n, x) / np.pi),
    "inverse gaussian": (
        lambda unit: stats.invgauss(4, scale=unit),
        np.vectorize(lambda n, x: _inverse_gaussian_tail(x, 4 * n, n * n) if x > 0 else 1.0),
    ),
}


def closed_sum(family, count, unit=1.0):
    """The model, and its tail as a function of the threshold in units of `unit`."""
    increment, tail = FAMILIES[family]
    if isinstance(count, int):
        return gr.Sum(increment(unit), count), lambda x: float(tail(count, x))
    n = np.arange(1, 4000)
    n = n[count.pmf(n) > 0]
    masses, empty = count.pmf(n), count.pmf(0)
    return gr.Sum(increment(unit), count), lambda x: float(masses @ tail(n, x) + empty * (x < 0))


def threshold_for(tail, probability):
    def gap(u):
        return math.log(max(tail(math.sinh(u)), 1e-320) / probability)

    return math.sinh(optimize.brentq(gap, -20, 690, xtol=1e-12))
