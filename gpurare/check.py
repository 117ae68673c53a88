"""Cross-checks this machine's back ends against the NumPy oracle and against closed forms."""

import math
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from gpurare.backends import open_backend
from gpurare.backends.base import Backend, Range
from gpurare.core.moments import Moments
from gpurare.core.plan import Part, Plan
from gpurare.errors import BackendError
from gpurare.execution.settings import Settings, method_of
from gpurare.measures.answers import TAIL, estimates
from gpurare.methods.base import Simulator
from gpurare.problems import problem_of
from gpurare.text.expression import parse_model

AGREEMENT = 1e-9
_MOST_ERRORS_OFF = 4.5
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
    symmetric = ("Maximum(t(df=3), horizon=6)", 0.0, 1 - math.comb(12, 6) / 4**6)  # Sparre Andersen
    return [
        Case("crude", "Sum(norm(), 9)", 3.0, float(special.ndtr(-1))),
        *(Case(method, *symmetric) for method in ("crude", "banded", "sisr")),
        *(Case(method, *cauchy) for method in ("twist", "conditional")),
        *(Case(method, *levy) for method in ("conditional", "asymmetric", "dynamic", "banded")),
        *(Case(method, *gamma) for method in ("banded", "sisr")),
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
    error: str | None = None


def plan_of(method: object, model: object, threshold: float) -> Plan:
    chosen = method_of(method)
    assert isinstance(chosen, Simulator)
    return chosen.plan(chosen.form_of(problem_of(model)).goal(np.array([float(threshold)])))


def largest_difference(backend: Backend, span: Range) -> float:
    """Between a back end and the oracle, over every replicate of a range and over its moments."""
    expected, found = open_backend("numpy").values(span), backend.values(span)
    # Values far below the largest count for nothing, and have lost digits to their exponent.
    size = np.maximum(np.abs(expected), 1e-6 * np.abs(expected).max() + 1e-300)
    ours, theirs = np.array(Moments.of(expected)), np.array(backend.moments(span))
    moments = np.abs(theirs - ours) / np.maximum(
        np.abs(ours), np.array([1, 1e-300, 1e-6, *[1e-2 * span.size] * 3])[:, None]
    )
    return float(np.nan_to_num(np.append(np.abs(found - expected) / size, moments), nan=np.inf, posinf=np.inf).max())


def _throughput(backend: Backend, part: Part) -> float:
    """Replicates per second in one call, made long enough to time."""
    size, most = int(2**14 / part.cost) + 1, backend.chunk_size(part, 2**62)
    while True:
        started = time.perf_counter()
        backend.moments(Range(part, _KEY, 0, size))
        seconds = time.perf_counter() - started
        if seconds > 0.01 or size >= most:
            return size * part.paths / seconds
        size = min(4 * size, most)


def _finding(case: Case, name: str, device: int | None) -> Finding:
    backend, model = open_backend(name, device), parse_model(case.model)
    parts = plan_of(case.method, model, case.threshold).parts
    spans = (Range(part, _KEY, _FIRST, int(np.clip(2**18 / len(parts) / part.cost, 11, 1001))) for part in parts)
    difference = 0.0 if name == "numpy" else max(largest_difference(backend, span) for span in spans)
    settings = Settings.checked(case.method, 0.02, max_seconds=10, backend=name, device=device, rng=1, progress=False)
    (estimate,) = estimates(model, TAIL, [case.threshold], settings)
    off = (estimate.value - case.probability) / max(estimate.standard_error, 1e-300)
    passed = difference <= AGREEMENT and abs(off) <= _MOST_ERRORS_OFF and estimate.converged
    return Finding(case.method, case.model, name, difference, off, _throughput(backend, parts[0]), passed)


def findings(backends: list[str], device: int | None = None) -> Iterator[Finding]:
    for case in _cases():
        for name in backends:
            try:
                yield _finding(case, name, device if name == "cuda" else None)
            except (BackendError, ValueError) as error:  # a broken kernel can fail in any way
                yield Finding(case.method, case.model, name, math.nan, math.nan, math.nan, False, str(error))
