"""The door for SciPy's distributions, of both its APIs: checks, names and cached tables."""

import threading
import warnings
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np
from scipy import stats

from gpurare.arrays import Floats
from gpurare.errors import InputError
from gpurare.laws.fitting import Function
from gpurare.laws.law import Law
from gpurare.laws.stable import stable_source
from gpurare.laws.tabulate import Source, tabulate

T = TypeVar("T")
_FAMILIES = (stats.rv_continuous, stats.rv_discrete)
# These integrate their density once per point, a hundred times slower than we integrate it.
_TAILS_BY_QUADRATURE = {"genhyperbolic", "geninvgauss", "norminvgauss", "skewnorm"}
_CACHE_SIZE = 48
_cache: OrderedDict[Hashable, tuple[Any, Any]] = OrderedDict()
_cache_lock = threading.Lock()


def _family(distribution: Any) -> Any:
    """The classic family behind a distribution, or None for the newer kind."""
    family = getattr(distribution, "dist", distribution)
    return family if isinstance(family, _FAMILIES) else None


def _is_built_in(family: Any) -> bool:
    return type(getattr(stats, str(family.name), None)) is type(family)


def is_distribution(value: Any) -> bool:
    newer = all(hasattr(value, name) for name in ("logccdf", "icdf", "support"))
    return newer or _family(value) is not None


def has_own_mean(distribution: Any) -> bool:
    """Whether `mean()` is a formula, and not SciPy's sum, which gives up after 1,000 terms."""
    family = _family(distribution)
    return family is None or type(family)._stats is not stats.rv_discrete._stats or _is_built_in(family)


def is_discrete(distribution: Any) -> bool:
    if (family := _family(distribution)) is not None:
        return isinstance(family, stats.rv_discrete)
    return any(base.__name__ == "DiscreteDistribution" for base in type(distribution).__mro__)


def describe(distribution: Any) -> str:
    """A distribution as it is written in a model expression."""
    family = _family(distribution)
    if family is None:
        return " ".join(str(distribution).split())
    name = family.name if _is_built_in(family) or family.name != "Distribution" else type(family).__name__
    arguments = [str(value) for value in getattr(distribution, "args", ())]
    arguments += [f"{key}={value}" for key, value in getattr(distribution, "kwds", {}).items()]
    return f"{name}({', '.join(arguments)})"


def check_distribution(value: Any, role: str, *, discrete: bool = False) -> None:
    """Refuse anything but one fully specified distribution of the right kind."""
    kind, example = ("discrete", "poisson(mu=100)") if discrete else ("continuous", "lognorm(s=1)")
    if isinstance(value, type):
        raise InputError(f"{role} is the class {value.__name__}: call it with its parameters")
    if not is_distribution(value):
        raise InputError(f"{role} must be a {kind} SciPy distribution such as {example}, not {value!r:.60}")
    if isinstance(value, _FAMILIES) and (value.numargs or _is_built_in(value)):
        raise InputError(
            f"{role} is the unfrozen family {value.name}: call it with its parameters, "
            f"as in {value.name}({', '.join(f'{s}=...' for s in (value.shapes or '').replace(',', ' ').split())})"
        )
    if is_discrete(value) != discrete:
        found = "continuous" if discrete else "discrete"
        raise InputError(f"{role} must be a {kind} distribution, but {describe(value)} is {found}")
    try:
        with np.errstate(all="ignore"):
            support = np.array(value.support(), dtype=float)
            parameters = [*getattr(value, "args", ()), *getattr(value, "kwds", {}).values()]
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{role} {describe(value)} has invalid parameters: {error}") from None
    if support.shape != (2,) or (not discrete and any(np.ndim(p) for p in parameters)):
        raise InputError(f"{role} {describe(value)} has array parameters: give one distribution")
    if not (support[0] <= support[1] and support[0] < np.inf and support[1] > -np.inf):
        raise InputError(f"{role} {describe(value)} has invalid parameters")


def cached(distribution: Any, build: Callable[[Any], T]) -> T:
    """`build(distribution)`, remembered by parameters for SciPy's own families, else by identity."""
    family = _family(distribution)
    key: tuple[Any, ...] = (build, id(distribution))
    if family is not None and _is_built_in(family):
        parameters = [*enumerate(distribution.args), *sorted(distribution.kwds.items())]
        settings = [(name, value) for name, value in vars(family).items() if isinstance(value, str)]
        values = tuple((name, np.asarray(value, dtype=float).tobytes()) for name, value in parameters)
        key = (build, type(family), family.a, family.b, values, repr(settings) if "stable" in family.name else "")
    with _cache_lock:
        if key in _cache:
            _cache.move_to_end(key)
            return _cache[key][1]
    result = build(distribution)
    with _cache_lock:
        _cache[key] = distribution, result  # holding the distribution keeps its id from being reused
        while len(_cache) > _CACHE_SIZE:
            _cache.popitem(last=False)
    return result


def tolerant(function: Callable[[Any], Any]) -> Function:
    """`function` over arrays, quietly, with NaN at points where it fails."""

    def at_point(x: float) -> float:
        try:
            return float(function(x))
        except (ArithmeticError, ValueError, RuntimeError):
            return np.nan

    def over_array(x: Floats) -> Floats:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                values = function(x.ravel())
            except (ArithmeticError, ValueError, RuntimeError, TypeError):
                values = [at_point(point) for point in x.ravel()]
        return np.array(values, dtype=float).reshape(x.shape)

    return over_array


def _classic_source(distribution: Any, family: Any) -> list[Function | None]:
    def defines(*names: str) -> bool:
        return any(getattr(type(family), name) is not getattr(stats.rv_continuous, name) for name in names)

    def logarithm(name: str) -> Function:
        # SciPy's generic logsf and logcdf search for the median on every call.
        if defines(f"_log{name}"):
            return tolerant(getattr(distribution, f"log{name}"))
        return tolerant(lambda x: np.log(getattr(distribution, name)(x)))

    if family.name in _TAILS_BY_QUADRATURE and _is_built_in(family):
        return [None, None, logarithm("pdf")]
    # Without `_cdf` SciPy integrates point by point; without `_pdf` it takes rough differences.
    return [
        logarithm("sf") if defines("_sf", "_logsf", "_cdf") else None,
        logarithm("cdf") if defines("_cdf", "_logcdf") else None,
        logarithm("pdf") if defines("_pdf", "_logpdf") else None,
    ]


def _tabulate(distribution: Any) -> Law:
    name, family = describe(distribution), _family(distribution)
    if family is not None and family.name == "levy_stable" and _is_built_in(family):
        return tabulate(stable_source(name, distribution))
    if family is None:
        quantile = distribution.icdf
        log_sf, log_cdf, log_pdf = (
            tolerant(lambda x: np.log(distribution.ccdf(x))),
            tolerant(lambda x: np.log(distribution.cdf(x))),
            tolerant(distribution.logpdf),
        )
        functions: list[Function | None] = [log_sf, log_cdf, log_pdf]
    else:
        quantile, functions = distribution.ppf, _classic_source(distribution, family)
        if functions[2] is None and functions[1] is None:
            raise InputError(f"{name} must define _cdf or _pdf")
    low, high = (float(end) for end in distribution.support())
    first, median, third = (float(x) for x in tolerant(quantile)(np.array([0.25, 0.5, 0.75])))
    return tabulate(Source(name, low, high, (first, median, third), *functions))


def law_of(distribution: Any) -> Law:
    """The tables of a continuous distribution that `check_distribution` has passed."""
    return cached(distribution, _tabulate)
