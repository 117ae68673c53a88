"""Tails and risk measures of random queues and ruin models, by the default call."""

import statistics
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from support import everyday

import gpurare as gr
from bench.timing import table, timed
from gpurare.laws.resolve import forget_tables
from gpurare.text.expression import parse_model

MODELS, LEVEL = 40, 0.99


def _model(seed: int) -> str:
    random = np.random.default_rng([16, seed])
    (gains, _, gain), (waits, _, wait) = everyday.law_with_mean(random), everyday.law_with_mean(random)
    waits, wait = everyday.pick(random, [(waits, wait), (waits, wait), ("expon(scale={unit})", 1), ("{unit}", 1)])
    return everyday.renewal_text(random, gains.format(unit=1), waits, 1, gain / wait / random.uniform(0.3, 0.99))


def _rows(found: list[tuple[Any, ...]]) -> Iterator[tuple[Any, ...]]:
    for seed in range(MODELS):
        model = parse_model(text := _model(seed))
        threshold = gr.value_at_risk(model, LEVEL, rtol=0.05, rng=seed).value
        forget_tables()
        calls = [(gr.tail_probability, threshold)] * 2 + [(gr.value_at_risk, LEVEL), (gr.expected_shortfall, LEVEL)]
        times, estimates = zip(*(timed(partial(f, model, at, rng=seed)) for f, at in calls), strict=True)
        found.append((*times, all(estimate.converged for estimate in estimates)))
        yield f"`{text}`", *found[-1]


def run() -> None:
    found: list[tuple[Any, ...]] = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gr.AccuracyWarning)
        table("Seconds", ["model", "first call", "a tail", "VaR", "ES", "converged"], _rows(found))
    first, tail, *measures, converged = map(np.array, zip(*found, strict=True))
    ratios = " and ".join(f"{statistics.median(measure / tail):.1f}" for measure in measures)
    print(f"\n{converged.sum()} of {MODELS} converged. Median first call {statistics.median(first):.2f} s.")
    print(f"VaR and ES take a median of {ratios} times a tail.")
