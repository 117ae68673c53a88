"""Single precision beside double, on one thread."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from support.reference import TAILS, errors_off, model_of

import gpurare as gr
from bench.kernels import runner
from bench.timing import rates, table
from gpurare.check import plan_of
from gpurare.core.plan import Stratum


def _middle(method: str, model: Any, threshold: float) -> tuple[Stratum, Stratum]:
    strata = plan_of(method, model, threshold).strata
    stratum = strata[len(strata) // 2]
    return stratum, replace(stratum, kernel=stratum.kernel.in_single() or stratum.kernel)


def _speeds() -> Iterator[tuple[Any, ...]]:
    for n in (100, 1000):
        methods, model = ("conditional", "twist", "banded"), model_of(f"Sum(lognorm(1), {n})")
        found = rates(*(runner(own, n, threads=1) for method in methods for own in _middle(method, model, 6.6 * n)))
        for method, double, single in zip(methods, found[::2], found[1::2], strict=True):
            yield method, n, single / 1e6, single / double, found[1] / single


def _biases() -> Iterator[tuple[Any, ...]]:
    """The reference tails that `banded` takes to 1e-4 within a few seconds."""
    offs = []
    for seed, case in enumerate(TAILS):
        model, at = model_of(case["model"]), case["threshold"]
        if isinstance(model, gr.Sum) and case["relative_error"] < 3e-5:
            trial = gr.tail_probability(model, at, method="banded", precision="single", rtol=0.003, rng=seed)
            if trial.relative_error**2 * trial.seconds < 1e-8 * 8:
                found = gr.tail_probability(model, at, method="banded", precision="single", rtol=1e-4, rng=seed)
                offs.append(errors_off(found, case["probability"], case["relative_error"]))
    yield len(offs), float(np.mean(offs)), float(np.std(offs)), float(np.abs(offs).max())


def run() -> None:
    table("Draws", ["kernel", "terms", "million/s in single", "over double", "cost over `conditional`"], _speeds())
    data = gr.Empirical(np.random.default_rng(1).lognormal(size=20_000))
    strata = (_middle("banded", model, 2100)[0] for model in (model_of("Sum(lognorm(1), 1000)"), gr.Sum(data, 1000)))
    smooth, atoms = rates(*(runner(stratum, 1, threads=1) for stratum in strata))
    table("A draw of `banded` from 20,000 values, in double", ["over a lognormal's"], [[smooth / atoms]])
    table("Standard errors off at rtol=1e-4, in single", ["cases", "mean", "deviation", "largest"], _biases())
