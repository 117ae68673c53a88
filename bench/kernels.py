"""Throughput of the kernels on the CPU, through the driver's threads."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from support.reference import model_of

from bench import baselines
from bench.timing import rates, table
from gpurare import methods
from gpurare.backends.base import Range
from gpurare.check import plan_of
from gpurare.core.moments import Tally
from gpurare.core.plan import Stratum
from gpurare.core.stream import Stream
from gpurare.execution.session import Session
from gpurare.execution.settings import Settings, usable_threads
from gpurare.laws.counts import CountTable
from gpurare.methods.registry import BY_NAME
from gpurare.methods.shared.probes import UniformsKernel

LAWS = {"lomax": ("lomax(c=1.5)", 1e5), "lognorm": ("lognorm(s=1)", 665.0)}
RUIN = "Ruin(lomax(c=2.5), expon(), premium_rate=1, horizon={})"
WALK = "Maximum(lomax(c=2.5, loc=-1))"


def runner(stratum: Stratum, each: float, work: float = 2**25, **options: Any) -> Callable[[], float]:
    """Runs about `work` draws, and counts `each` for a replicate."""
    size = int(work / stratum.cost) + 2

    def run_once() -> float:
        session = Session(Settings.checked(**{"backend": "cpu", "progress": False} | options))
        session.run([Range(stratum, 1, 0, size)], [Tally(stratum.kernel.outputs)], first_round=True)
        return size * each

    return run_once


def first_stratum(method: Any, model: str, threshold: float) -> Stratum:
    return plan_of(method, model_of(model), threshold).strata[0]


def _numba(law: str, threshold: float) -> float:
    baselines.conditional_numba(law == "lomax", 100, threshold, 2**16)
    return 99 * 2**16


def _against_numpy() -> Iterator[tuple[Any, ...]]:
    philox = runner(Stratum(UniformsKernel(CountTable.fixed(100)), 100), 100, threads=1)
    for law, (text, threshold) in LAWS.items():
        for method, draws in (("conditional", 99), ("twist", 100)):
            stratum = first_stratum(method, f"Sum({text}, 100)", threshold)
            others = (partial(baselines.conditional, law, 100, threshold), partial(_numba, law, threshold), philox)
            ours, one, plain, jitted, limit = rates(
                runner(stratum, draws, 2**26), runner(stratum, draws, threads=1), *others
            )
            yield method, text, ours / 1e6, ours / plain, ours / jitted, ours / one, limit / one


def _scaling() -> Iterator[tuple[Any, ...]]:
    for method in sorted(BY_NAME.keys() - {"transform", "shifted"}):
        if method in ("blanchet_glynn", "siegmund"):
            model = WALK if method == "blanchet_glynn" else "Maximum(norm(loc=-0.1))"
            strata, size = [first_stratum(method, model, b) for b in (100, 1000)], "threshold"
        else:
            strata, size = [first_stratum(method, f"Sum(lomax(c=2.5), {n})", 50 * n) for n in (100, 1000)], "n"
        small, large = rates(*(runner(stratum, stratum.paths) for stratum in strata), rounds=3)
        yield method, size, 1e6 / small, 1e6 / large, small / large
    small, large = rates(*(runner(first_stratum("banded", RUIN.format(time), 50 * time), 1) for time in (100, 1000)))
    yield "banded, ruin within a time", "horizon", 1e6 / small, 1e6 / large, small / large


def _relative_costs() -> Iterator[tuple[Any, ...]]:
    names = ["conditional", "banded", "dynamic"]
    plain, *others = rates(
        *(runner(first_stratum(name, "Sum(lomax(c=2.5), 100)", 5000), 1, threads=1) for name in names)
    )
    yield from ((name, plain / rate) for name, rate in zip(names[1:], others, strict=True))


def _counted_steps(stratum: Stratum) -> tuple[float, Callable[[], float]]:
    """The attempted steps of a mean walk, and the NumPy oracle as a contender."""
    steps, kernel = [], stratum.kernel

    class Counting(type(kernel)):  # type: ignore[misc]
        def _step(self, walk: Any, stream: Stream, step: int) -> Any:
            steps.append(len(stream))
            return super()._step(walk, stream, step)

    Counting(**vars(kernel)).replicates(Stream(1, np.arange(2**14, dtype=np.uint64)))
    return sum(steps) / 2**14, runner(replace(stratum, cost=1.0), sum(steps) / 2**14, 2**14 - 2, backend="numpy")


def _other_kernels() -> Iterator[tuple[Any, ...]]:
    stratum = first_stratum("conditional", "Sum(lomax(c=1.5), geom(p=0.25))", 1e5)
    ours, theirs = rates(runner(stratum, 1), partial(baselines.geometric_sum, 0.25, 1e5))
    yield "conditional, geometric count", "replicates", ours / 1e6, "plain NumPy", ours / theirs
    stratum = first_stratum(methods.Sisr(cv_threshold=0, parts=2, mixture=0.9), "Sum(lognorm(s=1), 100)", 665)
    ours, theirs = rates(runner(stratum, 9900), partial(baselines.sisr, 100, 500), rounds=3)
    yield "sisr, resampling at every step", "particle steps", ours / 1e6, "vectorised NumPy SISR", ours / theirs
    stratum = first_stratum("blanchet_glynn", "Queue(weibull_min(c=0.5, scale=0.25), 1.0)", 250)
    steps, oracle = _counted_steps(stratum)
    ours, same, plain = rates(runner(stratum, steps), oracle, partial(baselines.plain_walk, 100), rounds=3)
    yield "blanchet_glynn", "steps", ours / 1e6, "the same walk in vectorised NumPy", ours / same
    yield "blanchet_glynn", "steps", ours / 1e6, "NumPy walk with no change of measure", ours / plain
    stratum = first_stratum("banded", RUIN.format(100), 5000)
    steps, oracle = _counted_steps(stratum)
    ours, same, plain = rates(runner(stratum, steps), oracle, partial(baselines.tilted_ruin, 5000), rounds=3)
    yield "ruin within a time", "steps", ours / 1e6, "the same walk in vectorised NumPy", ours / same
    yield "ruin within a time", "steps", ours / 1e6, "plain NumPy with closed-form tilted draws", ours / plain


def run() -> None:
    threads = usable_threads()
    header = [
        "kernel",
        "law",
        "million draws/s",
        "x NumPy",
        "x parallel Numba",
        f"{threads} threads / 1",
        "cost / bare Philox",
    ]
    table("Draws at n = 100", header, _against_numpy())
    table("The cost of a replicate over that of `conditional`", ["kernel", "ratio"], _relative_costs())
    table("Other kernels", ["kernel", "unit", "million/s", "beside", "ratio"], _other_kernels())
    table("Microseconds per replicate", ["method", "size", "at 100", "at 1000", "ratio"], _scaling())
