"""Cross-checks this machine's back ends against the NumPy oracle and against closed forms."""

import math
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from gpurare.backends import open_backend
from gpurare.backends.base import Backend, Range
from gpurare.core.limits import TINY
from gpurare.core.moments import Moments
from gpurare.core.plan import Plan, Stratum
from gpurare.errors import BackendError, InputError
from gpurare.estimation.results import Estimate
from gpurare.execution.session import TooMuchWork
from gpurare.execution.settings import Settings, method_of
from gpurare.measures.answers import TAIL, estimates
from gpurare.methods.base import Simulator
from gpurare.methods.registry import SOLVER
from gpurare.problems import problem_of
from gpurare.text.expression import parse_model

AGREEMENT = 1e-9
_MOST_ERRORS_OFF = 4.5
_SIMULATED_RTOL, _SOLVED_RTOL = 0.02, 1e-6
_MOST_WORK = 2**31  # draws: over ten times what any case needs
_ENDLESS = f"the estimate does not reach its tolerance within {_MOST_WORK:.0e} draws"
_KEY, _FIRST = 0x9E3779B97F4A7C15, 2**32 - 5  # the replicates straddle a word boundary of the counter


class Case(NamedTuple):
    method: str
    model: str
    threshold: float
    probability: float


def _cases() -> list[Case]:
    n = np.arange(1, 200)
    levy = ("Sum(levy(), geom(p=0.25))", 1e8, float(0.25 * 0.75 ** (n - 1) @ special.erf(n / math.sqrt(2e8))))
    cauchy = ("Sum(cauchy(), 300)", 1e6, math.atan2(300, 1e6) / math.pi)
    gamma = ("Sum(gamma(a=2), 12)", 45.0, float(special.gammaincc(24, 45)))
    dice = ("Sum(randint(1, 7), 4)", 21.0, 15 / 6**4)
    lines = ("Sum(gamma(a=2), 5) + Sum(expon(), 14)", *gamma[1:])
    symmetric = ("Maximum(t(df=3), horizon=6)", 0.0, 1 - math.comb(12, 6) / 4**6)  # Sparre Andersen
    normals = ("Dependent(Sum(norm(), 4), GaussianCopula(0.5))", 20.0, float(special.ndtr(-20 / math.sqrt(10))))
    book = f"Loans({{'exposure': {[1] * 40}}}, pd=0.5)"  # at 1/2, all counts of defaults are then equally likely
    loans = (f"Dependent({book}, GaussianCopula(0.5))", 36.0, 4 / 41)
    chain = ("Sum(Markov([expon(), gamma(a=3)], [[0, 1], [1, 0]]), 12)", *gamma[1:])
    return [
        Case("crude", "Sum(norm(), 9)", 3.0, float(special.ndtr(-1))),
        *(Case(method, *symmetric) for method in ("crude", "banded", "sisr")),
        *(Case(method, *cauchy) for method in ("twist", "conditional")),
        *(Case(method, *levy) for method in ("conditional", "asymmetric", "dynamic", "banded")),
        *(Case(method, *gamma) for method in ("banded", "sisr")),
        Case("twist", "Sum(norm(), 100)", 50.0, float(special.ndtr(-5))),
        *(Case("transform", *known) for known in (gamma, levy, cauchy)),
        *(Case(method, *dice) for method in ("banded", "conditional", "transform")),
        *(Case(method, *lines) for method in ("banded", "transform")),
        Case("crude", "Sum(norm(), 5) + Sum(norm(), 4)", 3.0, float(special.ndtr(-1))),
        Case("banded", "Ruin(expon(), expon(), 2, horizon=400)", 10.0, math.exp(-5) / 2),  # as good as for ever
        *(Case(method, *normals) for method in ("shifted", "transform")),
        Case("shifted", "Dependent(Sum(t(df=3), 80), StudentTCopula(1, df=3))", 8e3, float(special.stdtr(3, -100))),
        Case("crude", normals[0], 2.0, float(special.ndtr(-2 / math.sqrt(10)))),
        *(Case(method, *loans) for method in ("shifted", "transform")),
        *(Case(method, *chain) for method in ("sisr", "transform")),
        Case("sisr_guided", "Sum(norm(), 4)", 4.0, float(special.ndtr(-2))),
        Case("siegmund", "Maximum(laplace_asymmetric(kappa=2))", 20.0, math.exp(-30) / 4),  # M/M/1
        Case("blanchet_glynn", "Queue(lomax(c=5), expon())", 0.0, 0.25),  # M/G/1: the load
    ]


class Finding(NamedTuple):
    method: str
    model: str
    backend: str
    largest_difference: float  # from the oracle, relative
    errors_off: float  # from the known value, in standard errors
    replicates_per_second: float
    passed: bool
    error: str | None = None  # why it failed
    errors_from_transform: float = math.nan  # where that method applies


def plan_of(method: object, model: object, threshold: float) -> Plan:
    chosen = method_of(method)
    assert isinstance(chosen, Simulator)
    return chosen.plan(chosen.form_of(problem_of(model)).estimand(np.array([float(threshold)])))


def largest_difference(backend: Backend, *spans: Range) -> float:
    """The largest relative difference from the oracle, over every replicate of each range and over its moments."""
    return max(_difference(backend, *pair) for pair in zip(spans, backend.moments(spans), strict=True))


def _difference(backend: Backend, span: Range, its_moments: Moments) -> float:
    expected, found = open_backend("numpy").values(span), backend.values(span)
    # Values far below the largest count for nothing, and have lost digits to their exponent.
    size = np.maximum(np.abs(expected), 1e-6 * np.abs(expected).max() + 1e-300)
    ours, theirs = np.array(Moments.of(expected)), np.array(its_moments)
    moments = np.abs(theirs - ours) / np.maximum(
        np.abs(ours), np.array([1, 1e-300, 1e-6, *[1e-2 * span.size] * 3])[:, None]
    )
    return float(np.nan_to_num(np.append(np.abs(found - expected) / size, moments), nan=np.inf, posinf=np.inf).max())


def _throughput(backend: Backend, stratum: Stratum) -> float:
    """Replicates per second in one call, made long enough to time."""
    size, most = int(2**14 / stratum.cost) + 1, backend.cutting.chunk_size(stratum, 2**62)
    while True:
        started = time.perf_counter()
        backend.moments([Range(stratum, _KEY, 0, size)])
        seconds = time.perf_counter() - started
        if seconds > 0.01 or size >= most:
            return size * stratum.paths / seconds
        size = min(4 * size, most)


def _errors_off(estimate: Estimate, value: float, error: float = 0.0) -> float:
    return (estimate.value - value) / max(math.hypot(estimate.standard_error, error), TINY)


def _faults(estimate: Estimate, difference: float, off: float, apart: float) -> str | None:
    """Every reason why a finding fails, or None if it passes."""
    reasons = {
        f"a replicate differs from the oracle's by {difference:.1e}": not difference <= AGREEMENT,
        f"the estimate {estimate.value:.6g} is {off:+.1f} standard errors from the known value": not abs(off)
        <= _MOST_ERRORS_OFF,
        f"it is {apart:+.1f} standard errors from that of {SOLVER.name!r}": abs(apart) > _MOST_ERRORS_OFF,
        f"its relative error is {estimate.relative_error:.2g}, above the tolerance": not estimate.converged,
    }
    return "; ".join([*(reason for reason, holds in reasons.items() if holds), *estimate.warnings]) or None


def _finding(case: Case, name: str, device: int | None) -> Finding:
    backend, model = open_backend(name, device), parse_model(case.model)

    def estimate_by(method: str, rtol: float) -> Estimate:
        """Its work is bounded and its time is not, so a busy machine gets the same verdict."""
        settings = Settings.checked(method, rtol, max_seconds=None, backend=name, device=device, rng=1, progress=False)
        return estimates(model, TAIL, [case.threshold], replace(settings, most_work=_MOST_WORK))[0]

    if case.method == SOLVER.name:
        solved = estimate_by(case.method, _SOLVED_RTOL)
        faults = _faults(solved, 0.0, off := _errors_off(solved, case.probability), math.nan)
        return Finding(case.method, case.model, name, 0.0, off, 0.0, faults is None, faults)
    strata = plan_of(case.method, model, case.threshold).strata
    singles = (replace(stratum, kernel=kernel) for stratum in strata if (kernel := stratum.kernel.in_single()))
    strata = (*strata, *singles)
    sizes = (int(np.clip(2**18 / len(strata) / stratum.cost, 11, 1001)) for stratum in strata)
    spans = (Range(stratum, _KEY, _FIRST, size) for stratum, size in zip(strata, sizes, strict=True))
    difference = 0.0 if name == "numpy" else largest_difference(backend, *spans)
    estimate, apart = estimate_by(case.method, _SIMULATED_RTOL), math.nan
    with suppress(InputError):  # it does not apply
        solved = estimate_by(SOLVER.name, _SOLVED_RTOL)
        apart = _errors_off(estimate, solved.value, solved.standard_error)
    faults = _faults(estimate, difference, off := _errors_off(estimate, case.probability), apart)
    rate = _throughput(backend, strata[0])
    return Finding(case.method, case.model, name, difference, off, rate, faults is None, faults, apart)


def findings(backends: list[str], device: int | None = None) -> Iterator[Finding]:
    for case in _cases():
        for name in backends[: 1 if case.method == SOLVER.name else None]:  # it runs on the host
            try:
                yield _finding(case, name, device if name == "cuda" else None)
            except (BackendError, ValueError, TooMuchWork) as error:  # a broken kernel can fail in any way
                reason = _ENDLESS if isinstance(error, TooMuchWork) else str(error)
                yield Finding(case.method, case.model, name, math.nan, math.nan, math.nan, False, reason)
