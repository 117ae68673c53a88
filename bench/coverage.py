"""How often the 95% interval of the default call holds the truth, on the hard cases."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from support.reference import cases, errors_off, label, model_of

import gpurare as gr
from bench.timing import table

SEEDS = 400


def _rows() -> Iterator[tuple[Any, ...]]:
    for number, case in enumerate(cases("hard")):
        model, seeds = model_of(case["model"]), range(number * SEEDS, (number + 1) * SEEDS)
        found = [gr.tail_probability(model, case["threshold"], rtol=0.02, rng=seed) for seed in seeds]
        off = np.array([errors_off(estimate, case["probability"]) for estimate in found])
        yield (
            label(case),
            f"{np.mean(np.abs(off) < 1.959964):.1%}",
            float(off.mean()),
            float(off.std()),
            sum(bool(e.warnings) for e in found),
        )


def run() -> None:
    table(
        f"Coverage over {SEEDS} seeds at rtol=0.02",
        ["case", "covered", "mean SEs off", "their spread", "warned"],
        _rows(),
    )
