"""Checks, names and tabulates SciPy's distributions, of both its APIs."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from scipy import stats

from gpurare.core.arrays import Floats
from gpurare.core.quiet import quietly
from gpurare.errors import InputError
from gpurare.laws.calls import Memory, tolerant
from gpurare.laws.components import Components
from gpurare.laws.fit.sides import Function
from gpurare.laws.fit.source import Source, tabulate, tabulate_tails
from gpurare.laws.fit.stable import stable_source
from gpurare.laws.smooth import SmoothLaw

T = TypeVar("T")
_FAMILIES = (stats.rv_continuous, stats.rv_discrete)
# These integrate their density once per point, a hundred times slower than we integrate it.
_TAILS_BY_QUADRATURE = {"genhyperbolic", "geninvgauss", "norminvgauss", "skewnorm"}
# These take up to milliseconds for each point.
_SLOW = {"studentized_range", "kstwo", "ksone", "ncx2", "ncf", "nct", "irwinhall", "gausshyper", *_TAILS_BY_QUADRATURE}
# Those of the newer kind's transformations that keep the tails of what they transform as formulas.
_KEEP_TAILS = {"ShiftedScaledDistribution", "MonotonicTransformedDistribution"}
_PART_LEVELS = np.array([1e-30, 1e-15, 1e-8, 1e-4, 0.01, 0.1, 0.3, 0.5])  # where a mixture's parts are marked
_FINGERPRINT_POINTS = 200
# What counts as at an end point: a share of that point, a share of the law's size, and in any unit.
_UNRESOLVED, _NEGLIGIBLE, _LEAST = 1e-11, 1e-250, 1e-290
_MOSTLY, _SOME = 0.45, 1e-3  # of probability there: past the first no table holds it, and past the second one may not
_LOG_SHALLOW = -100.0  # a table that ends above this has its trouble in the tail
_END_KNOTS = 600  # from each end through the rest
_cache: Memory[Any] = Memory(48)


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


def _shapes(family: Any) -> list[str]:
    return list((family.shapes or "").replace(",", " ").split())


def parameters_of(distribution: Any) -> dict[str, Any] | None:
    """By name, for a frozen law of one of SciPy's own families."""
    family = _family(distribution)
    if family is None or not _is_built_in(family):
        return None
    return dict(zip([*_shapes(family), "loc", "scale"], distribution.args, strict=False)) | dict(distribution.kwds)


def is_discrete(distribution: Any) -> bool:
    if (family := _family(distribution)) is not None:
        return isinstance(family, stats.rv_discrete)
    return any(base.__name__ == "DiscreteDistribution" for base in type(distribution).__mro__)


def describe(distribution: Any) -> str:
    """A distribution as it is written in a model expression."""
    family = _family(distribution)
    if family is None:
        return " ".join(str(distribution).split()).replace("( [ ", "([").replace(", ]", "]").replace(", )", ")")
    name = family.name if _is_built_in(family) or family.name != "Distribution" else type(family).__name__
    arguments = [str(value) for value in getattr(distribution, "args", ())]
    arguments += [f"{key}={value}" for key, value in getattr(distribution, "kwds", {}).items()]
    return f"{name}({', '.join(arguments)})"


def rough_middle(distribution: Any) -> float:
    """A value in the bulk of a discrete law."""
    low, high = (float(end) for end in distribution.support())
    with np.errstate(all="ignore"), quietly():
        mean = float(distribution.mean()) if has_own_mean(distribution) else math.nan
    start = low if math.isfinite(low) else 0.0
    return min(start + math.floor(mean - start), high) if math.isfinite(mean) else min(start, high)


def check_distribution(value: Any, role: str) -> None:
    """Refuse anything but one fully specified distribution."""
    if isinstance(value, type):
        raise InputError(f"{role} is the class {value.__name__}: call it with its parameters")
    if not is_distribution(value):
        raise InputError(f"{role} must be a SciPy distribution such as lognorm(s=1), or another law, not {value!r:.60}")
    if isinstance(value, _FAMILIES) and (value.numargs or _is_built_in(value)):
        raise InputError(
            f"{role} is the unfrozen family {value.name}: call it with its parameters, "
            f"as in {value.name}({', '.join(f'{s}=...' for s in _shapes(value))})"
        )
    try:
        with np.errstate(all="ignore"):
            support = np.array(value.support(), dtype=float)
            parameters = [*getattr(value, "args", ()), *getattr(value, "kwds", {}).values()]
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{role} {describe(value)} has invalid parameters: {error}") from None
    if support.shape != (2,) or (not is_discrete(value) and any(np.ndim(p) for p in parameters)):
        raise InputError(f"{role} {describe(value)} has array parameters: give one distribution")
    if not (support[0] <= support[1] and support[0] < np.inf and support[1] > -np.inf):
        raise InputError(f"{role} {describe(value)} has invalid parameters")


def cached(distribution: Any, build: Callable[[Any], T], fingerprint: Callable[[Any, T], Floats]) -> T:
    """`build(distribution)`, remembered by parameters for SciPy's own families.

    Any other law can be changed in place, so it is remembered only while its `fingerprint` stays the same.
    """
    family = _family(distribution)
    if family is None or not _is_built_in(family):
        key: Any = (build, id(distribution))
        return _cache.get(
            key, distribution, lambda: build(distribution), lambda made: fingerprint(distribution, made).tobytes()
        )
    parameters = [*enumerate(distribution.args), *sorted(distribution.kwds.items())]
    settings = [(name, value) for name, value in vars(family).items() if isinstance(value, str)]
    values = tuple((name, np.asarray(value, dtype=float).tobytes()) for name, value in parameters)
    key = (build, type(family), family.a, family.b, values, repr(settings) if "stable" in family.name else "")
    return _cache.get(key, distribution, lambda: build(distribution), lambda _: b"")


def _formula(distribution: Any, family: Any, name: str) -> Callable[[Any], Any]:
    """A frozen law's method of that name. Inside the support, SciPy's checks cost far more than its formulas."""
    public, parameters = getattr(distribution, name), parameters_of(distribution)
    if parameters is None or getattr(type(family), name) is not getattr(stats.rv_continuous, name):
        return public
    loc, scale = parameters.get("loc", 0), parameters.get("scale", 1)
    shapes = [np.asarray(parameters[shape]) for shape in _shapes(family)]
    (low, high), formula = family._get_support(*shapes), getattr(family, f"_{name}")

    def inside_quickly(x: Any) -> Any:
        z = (x - loc) / scale
        if not (np.ndim(z) and low < z.min() and z.max() < high):
            return public(x)
        values = formula(z, *(np.full(z.shape, shape) for shape in shapes))
        return values - math.log(scale) if name == "logpdf" else values / scale if name == "pdf" else values

    return inside_quickly


def _classic_functions(distribution: Any, family: Any) -> list[Function | None]:
    def defines(*names: str) -> bool:
        return any(getattr(type(family), name) is not getattr(stats.rv_continuous, name) for name in names)

    def logarithm(name: str) -> Function:
        # SciPy's generic logsf and logcdf search for the median on every call.
        if defines(f"_log{name}"):
            return tolerant(_formula(distribution, family, f"log{name}"), is_quick)
        plain = _formula(distribution, family, name)
        return tolerant(lambda x: np.log(plain(x)), is_quick)

    is_quick = _is_built_in(family) and family.name not in _SLOW

    if family.name in _TAILS_BY_QUADRATURE and _is_built_in(family):
        return [None, None, logarithm("pdf")]
    # Without `_cdf` SciPy integrates point by point; without `_pdf` it takes rough differences.
    return [
        logarithm("sf") if defines("_sf", "_logsf", "_cdf") else None,
        logarithm("cdf") if defines("_cdf", "_logcdf") else None,
        logarithm("pdf") if defines("_pdf", "_logpdf") else None,
    ]


def _has_tail_formulas(distribution: Any) -> bool:
    """Otherwise the newer kind integrates for each point, which far out never converges."""
    if hasattr(distribution, "components"):
        return all(map(_has_tail_formulas, distribution.components))
    if hasattr(distribution, "_dist"):
        return type(distribution).__name__ in _KEEP_TAILS and _has_tail_formulas(distribution._dist)
    overrides = getattr(distribution, "_overrides", lambda name: True)
    return all(overrides(f"_{tail}_formula") or overrides(f"_log{tail}_formula") for tail in ("cdf", "ccdf"))


def _functions(distribution: Any) -> list[Function | None]:
    """The log survival function, log distribution function and log density, each where it is worth calling."""
    if (family := _family(distribution)) is not None:
        return _classic_functions(distribution, family)
    if not _has_tail_formulas(distribution):
        return [None, None, tolerant(distribution.logpdf)]
    return [
        tolerant(lambda x: np.log(distribution.ccdf(x))),
        tolerant(lambda x: np.log(distribution.cdf(x))),
        tolerant(distribution.logpdf),
    ]


def _breaks(distribution: Any) -> Floats:
    """The edges of a histogram, or points through each part of a mixture."""
    points = [np.empty(0)]
    if (bins := getattr(_family(distribution), "_hbins", None)) is not None:
        low, high = distribution.support()
        points.append(low + (bins - bins[0]) * ((high - low) / (bins[-1] - bins[0])))
    for part in getattr(distribution, "components", ()):
        points += [tolerant(inverse)(_PART_LEVELS) for inverse in (part.icdf, part.iccdf)] + [part.support()]
    joined = np.concatenate(points)
    return np.unique(joined[np.isfinite(joined)])


def _tabulate(distribution: Any) -> SmoothLaw:
    name, family = describe(distribution), _family(distribution)
    is_built_in = family is not None and _is_built_in(family)
    if is_built_in and family.name == "levy_stable":
        return tabulate(stable_source(name, distribution))
    log_sf, log_cdf, log_pdf = _functions(distribution)
    if log_pdf is None and log_cdf is None:
        raise InputError(f"{name} must define _cdf or _pdf")
    low, high = (float(end) for end in distribution.support())
    quantile = tolerant(distribution.icdf if family is None else distribution.ppf)
    first, median, third = quantile(np.array([0.25, 0.5, 0.75])).tolist()
    return tabulate(
        Source(
            name, low, high, (first, median, third), log_sf, log_cdf, log_pdf, _breaks(distribution), not is_built_in
        )
    )


def _fingerprint(distribution: Any, components: Components) -> Floats:
    knots = components.pieces[0].law.knots()
    points = knots[:: len(knots) // _FINGERPRINT_POINTS + 1]
    return np.concatenate([distribution.support(), *(f(points) for f in _functions(distribution) if f is not None)])


def _with_atoms_at_ends(distribution: Any, least_mass: float) -> Components | None:
    """The law with the mass that no double can tell from an end point as an atom there, if that is `least_mass`."""
    if (parameters := parameters_of(distribution)) is None or np.isinf(ends := distribution.support()).all():
        return None
    (low, high), (log_sf, log_cdf, log_pdf) = map(float, ends), _functions(distribution)
    if log_sf is None or log_cdf is None or log_pdf is None:
        return None
    size = high - low if math.isfinite(high - low) else float(parameters.get("scale", 1.0))
    gaps = [max(_UNRESOLVED * abs(end), _NEGLIGIBLE * size, _LEAST) for end in (low, high)]
    inner = [
        end + way * gap if math.isfinite(end) else end for end, gap, way in zip((low, high), gaps, (1, -1), strict=True)
    ]
    masses = np.exp([log_cdf(np.array(inner[:1]))[0], log_sf(np.array(inner[1:]))[0]])
    if not (masses.sum() > least_mass and inner[0] < inner[1]):
        return None
    steps = size * np.geomspace(_NEGLIGIBLE, 1e4, _END_KNOTS)
    knots = np.concatenate([end + way * steps for end, way in ((low, 1), (high, -1)) if math.isfinite(end)])
    way, log_tail = (1, log_sf) if masses[0] > masses[1] else (-1, log_cdf)  # the smaller tail keeps more digits
    outer = way * np.exp(log_tail(np.array(inner)))
    if not (weight := float(outer[0] - outer[1])) > 0:
        return None

    def log_share(end: int) -> Function:
        return lambda x: np.log(np.abs(way * np.exp(log_tail(np.clip(x, inner[0], inner[1]))) - outer[end]) / weight)

    law = tabulate_tails(describe(distribution), (inner[0], inner[1]), log_share(1), log_share(0), np.empty(0), knots)
    if law.is_shallow and law.log_depth > _LOG_SHALLOW:
        return None
    atoms = [Components.atom(end, mass) for end, mass in zip((low, high), masses.tolist(), strict=True)]
    return Components.joined([Components.of(law).times(weight), *atoms])


def _components(distribution: Any) -> Components:
    try:
        return _with_atoms_at_ends(distribution, _MOSTLY) or Components.of(_tabulate(distribution))
    except InputError:
        if (components := _with_atoms_at_ends(distribution, _SOME)) is None:
            raise
        return components


def components_of(distribution: Any) -> Components:
    """The tables of a continuous distribution that `check_distribution` has passed."""
    return cached(distribution, _components, _fingerprint)


def forget_tables() -> None:
    _cache.clear()
