"""How often the 95% interval of a simulation holds the truth, on random models that nothing was tuned on.

The truth of a sum or a portfolio is that of `transform`, which shares no sampling with it. That of a walk is
a closed form or Lindley's recursion.
"""

import os
import warnings
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
from support import everyday, everyday_books

import gpurare as gr
from bench.timing import table
from gpurare.text.expression import parse_model

MODELS, FIRST_SEED = int(os.environ.get("MODELS", "3000")), int(os.environ.get("FIRST_SEED", "200000"))
_SHARP = 1 / 3  # of the estimate's error: a truth with more does not count
_FUNCTIONS = ["tail_probability", "tail_probability", "value_at_risk", "expected_shortfall"]


def _by_transform(lines: tuple[int, int], seed: int) -> everyday.Question:
    random = np.random.default_rng([18, seed])
    laws = [everyday.positive_law(random).format(unit=1) for _ in range(random.integers(*lines))]
    text = " + ".join(f"Sum({law}, {everyday.closed_count(random, 300)[0]})" for law in laws)
    function, at = everyday.pick(random, _FUNCTIONS), 1 - everyday.between(random, 1e-12, 0.05)
    exact = {"method": "transform", "rtol": 1e-5, "max_seconds": 2}
    if function == "tail_probability":
        at = gr.value_at_risk(parse_model(text), at, **exact | {"rtol": 1e-3}).value
    truth = getattr(gr, function)(parse_model(text), at, **exact)
    return everyday.Question(text, function, at, [(truth.value, truth.standard_error)])


# How to make a question, the share of the models, and the options.
RUNS = {
    "sums": (partial(_by_transform, (1, 2)), 1, {"method": "banded", "rtol": 0.003}),
    "portfolios by `banded`": (partial(_by_transform, (2, 5)), 1 / 10, {"method": "banded", "rtol": 0.01}),
    "queues": (partial(everyday.question, kinds=[everyday.exponential_gains]), 1 / 15, {"rtol": 0.005}),
    "ruin within a time": (partial(everyday.question, kinds=[everyday_books.within_time]), 1 / 50, {"rtol": 0.02}),
}


def _errors_off(run: str, seed: int) -> list[tuple[str, float]]:
    """Of the simulated answers with no warning. A walk's truth is slow to find, so it serves several seeds."""
    make, _, options = RUNS[run]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            asked = make(seed)
    except gr.InputError:
        return []
    seeds = range(5 * seed, 5 * seed + (5 if run == "ruin within a time" else 1))
    return [
        (asked.function.replace("curve", "probability"), off)
        for verdict in (everyday.verdict(asked, own, max_seconds=3, threads=1, **options) for own in seeds)
        for off, found, (_, error) in zip(verdict.errors_off, verdict.estimates, asked.truths, strict=False)
        if found.replicates and not found.warnings and error < _SHARP * found.standard_error
    ]


def _row(run: str, function: str, offs: list[float]) -> tuple[Any, ...]:
    off = np.array(offs)
    covered = f"{np.mean(np.abs(off) < 1.959964):.1%}"
    return run, function, len(off), covered, float(off.mean()), float(off.std()), float(np.abs(off).max())


def run() -> None:
    found = defaultdict(list)
    with ProcessPoolExecutor() as pool:
        for name, (_, share, _) in RUNS.items():
            for pairs in pool.map(partial(_errors_off, name), range(FIRST_SEED, FIRST_SEED + int(share * MODELS))):
                for function, off in pairs:
                    found[name, function if name == "sums" else "all"].append(off)
    header = ["models", "function", "intervals", "covered", "mean SEs off", "their spread", "most"]
    table("Coverage", header, (_row(*key, offs) for key, offs in found.items()))
