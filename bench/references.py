"""Recomputes the reference sums, which came from direct convolution, with `transform`."""

import statistics
from functools import partial

from support.reference import TAILS, label, model_of

import gpurare as gr
from bench.timing import table, timed


def run() -> None:
    rows = []
    for case in (case for case in TAILS if case["model"].startswith("Sum")):
        call = partial(gr.tail_probability, model_of(case["model"]), case["threshold"], method="transform", rtol=1e-6)
        estimate, seconds = call(), min(timed(call)[0] for _ in range(3))
        difference = abs(estimate.value / case["probability"] - 1)
        rows.append((label(case), f"{estimate.value:.7e}", difference, case["relative_error"], 1e3 * seconds))
    table("The reference sums by `transform`", ["case", "value", "difference", "reference's error", "ms"], rows)
    beyond = sum(difference > max(1e-6, error) for _, _, difference, error, _ in rows)
    median = statistics.median(row[-1] for row in rows)
    print(f"\n{beyond} of {len(rows)} differ by more than 1e-6 and the reference's error. Median {median:.1f} ms.")
