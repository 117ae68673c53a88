"""Finds the law of a SciPy family that has given moments or quantiles."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize, special, stats

from gpurare.core.arrays import Floats
from gpurare.core.limits import did_you_mean, number_between, real_number, real_numbers
from gpurare.core.quiet import quietly
from gpurare.errors import InputError

_MET = 1e-8  # relative: the most by which a figure may be missed
_STARTS, _MOST_TRIES = (0.0, 1.0, 2.0, 4.0, -1.5, 8.0), 5  # of each free shape, on its unbounded scale
_FAR = 1e6  # the miss of a figure that a member does not have


def _figures(mean: Any, std: Any, cv: Any, median: Any, interval: Any, coverage: Any) -> dict[Any, float]:
    """By "mean", "std" or "cv", or by a quantile's level."""
    found: dict[Any, float] = {}
    for key, name, value, low in (
        ("mean", "mean", mean, -math.inf),
        ("std", "std", std, 0),
        ("cv", "cv", cv, 0),
        (0.5, "median", median, -math.inf),
    ):
        if value is not None:
            found[key] = number_between(value, name, low)
    if interval is not None:
        ends, outside = real_numbers(interval, "the interval"), (1 - number_between(coverage, "coverage", 0, 1)) / 2
        if len(ends) != 2 or not -math.inf < ends[0] < ends[1] < math.inf:
            raise InputError(f"the interval must be a lower and a higher number, not {ends}")
        found |= {outside: ends[0], 1 - outside: ends[1]}
    return found


def _bounded(low: float, high: float) -> Callable[[float], float]:
    """Maps all numbers onto the range."""
    if math.isfinite(low):
        return lambda t: low + ((high - low) * float(special.expit(t)) if math.isfinite(high) else float(np.exp(t)))
    return lambda t: t if math.isinf(high) else high - float(np.exp(t))


def _free(family: Any, fixed: dict[str, float], count: int, unit: float) -> dict[str, Callable[[float], float]]:
    """The parameters to find, each with its map from an unbounded number."""
    names = (family.shapes or "").replace(",", " ").split()
    domains = {info.name: info.endpoints for info in family._shape_info()} if hasattr(family, "_shape_info") else {}
    known = [*names, "loc", *["scale"] * isinstance(family, stats.rv_continuous)]
    if unknown := [name for name in fixed if name not in known]:
        figures = ["mean", "std", "cv", "median", "interval", "coverage"]
        raise InputError(
            f"{family.name} has no parameter {unknown[0]!r}{did_you_mean(unknown[0], known + figures, {'sd': 'std'})}"
        )
    free = {name: _bounded(*domains.get(name, (0.0, math.inf))) for name in names if name not in fixed}
    if isinstance(family, stats.rv_continuous):
        is_bounded = math.isfinite(family.a + family.b)
        if "scale" not in fixed and not (is_bounded and len(free) >= count):
            free["scale"] = lambda t: unit * float(np.exp(t))
        if "loc" not in fixed and (math.isinf(family.a) or (is_bounded and not names and count > 1)):
            free["loc"] = lambda t: unit * t
    return free


def _count(family: Any, figures: dict[Any, float], fixed: dict[str, float]) -> dict[str, float] | None:
    """The parameters of a binomial or negative binomial count, whose n no search would leave whole or exact."""
    if family.name not in ("nbinom", "binom") or fixed or "mean" not in figures or len(figures) < 2:
        return None
    mean = figures["mean"]
    ratio = figures.get("std", figures.get("cv", 0.0) * mean) ** 2 / mean if mean > 0 else math.nan
    if not (ratio > 1 if family.name == "nbinom" else ratio < 1):
        way = "above" if family.name == "nbinom" else "below"
        raise InputError(f"no {family.name} law has these figures: its variance is {way} its mean, which is above 0")
    return {"n": mean / (ratio - 1), "p": 1 / ratio} if ratio > 1 else {"n": round(mean / (1 - ratio)), "p": 1 - ratio}


def _misses(family: Any, parameters: dict[str, float], figures: dict[Any, float], unit: float) -> Floats:
    """How far each figure is off, relative to its size."""
    try:
        found = {level: float(family.ppf(level, **parameters)) for level in figures if not isinstance(level, str)}
        if len(found) < len(figures):
            mean, variance = np.array(family.stats(**parameters), dtype=float)
            found |= {"mean": mean, "std": np.sqrt(variance), "cv": np.sqrt(variance) / mean}
    except (ArithmeticError, ValueError):
        return np.full(len(figures), _FAR)
    wanted, got = np.array([[value, found[key]] for key, value in figures.items()]).T
    sizes = np.where(wanted == 0, unit, np.abs(wanted)) / 2
    misses = np.arcsinh(got / sizes) - np.arcsinh(wanted / sizes)
    if family.a >= 0 and (wanted > 0).all() and not parameters.get("loc"):
        misses = np.log(got / wanted)
    return np.where(np.isfinite(misses), misses, _FAR)


def matching(
    family: Any,
    *,
    mean: float | None = None,
    std: float | None = None,
    cv: float | None = None,
    median: float | None = None,
    interval: Any = None,
    coverage: float = 0.9,
    **fixed: float,
) -> Any:
    """The law of a SciPy family that has the figures given. It serves counts too.

    Parameters
    ----------
    family : SciPy family
        Such as ``stats.lognorm``, with no parameters.
    mean, std, cv, median : float, optional
        `cv` is the standard deviation over the mean.
    interval : pair of float, optional
        A central interval, such as an expert's low and high estimate.
    coverage : float
        The probability within the interval.
    **fixed : float
        Parameters to hold. `loc` stays 0 unless it is given or the family needs it.

    Returns
    -------
    frozen SciPy distribution

    Examples
    --------
    >>> import gpurare as gr
    >>> from scipy import stats
    >>> claim = gr.matching(stats.lognorm, mean=5e4, cv=2)
    >>> round(claim.std())
    100000
    """
    if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
        raise InputError(f"matching takes a SciPy family with no parameters, such as lognorm, not {family!r:.60}")
    figures = _figures(mean, std, cv, median, interval, coverage)
    fixed = {k: real_number(v, k) for k, v in fixed.items()}
    if isinstance(family, stats.rv_discrete) and (median is not None or interval is not None):
        raise InputError(f"many {family.name} laws share a median or an interval: give a mean, and a std or cv")
    unit = next((abs(value) for key, value in reversed(figures.items()) if key != "cv" and value), 1.0)
    count = len(figures) - ({"mean", "std", "cv"} <= figures.keys())
    free = _free(family, fixed, count, unit)
    if count < len(free) or not figures or ("scale" in free and set(figures) == {"cv"}):
        raise InputError(
            f"too few figures: {family.name} has {', '.join(free)} to find, from {count}. Give more, or fix one"
        )

    def parameters(t: Any) -> dict[str, float]:
        return {name: to_range(own) for (name, to_range), own in zip(free.items(), t, strict=True)} | fixed

    def misses(t: Any) -> Floats:
        return _misses(family, parameters(t), figures, unit)

    def tries() -> Any:
        if (closed := _count(family, figures, fixed)) is not None or not free:
            yield closed or fixed
            return
        starts = itertools.product(*((0.0,) if name in ("loc", "scale") else _STARTS for name in free))
        for start in sorted(starts, key=lambda t: float(np.abs(misses(t)).sum()))[:_MOST_TRIES]:
            yield parameters(
                optimize.least_squares(misses, start, xtol=1e-15, ftol=1e-15, gtol=1e-15, max_nfev=200).x.tolist()
            )

    with np.errstate(all="ignore"), quietly():
        for found in tries():
            if np.abs(_misses(family, found, figures, unit)).max() < _MET:
                return family(**found)
    shown = ", ".join(
        f"{key if isinstance(key, str) else f'the {key:.4g} quantile'} {value:g}" for key, value in figures.items()
    )
    raise InputError(
        f"no {family.name} law{f' with {fixed}' if fixed else ''} has {shown}: try another family, or fewer figures"
    )
