"""The default call on the reference books, with every table made afresh, beside tuned FFT."""

import statistics
from collections.abc import Iterator
from functools import partial
from typing import Any

from support.reference import ask, errors_off, label, questions

from bench.fft_peers import by_aggregate, by_gemact, tuned
from bench.timing import afresh, table

# With the largest grid that the FFT packages get, as a power of 2, if they are tried.
GROUPS = {"faults": 0, "large": 22, "atoms": 18, "means": 18, "portfolios": 0, "ruin within a time": 0}


def _rows(group: str, times: list[float]) -> Iterator[tuple[Any, ...]]:
    for question in questions(group):
        seconds, estimate = afresh(partial(ask, question, rtol=0.01 if group == "faults" else 1e-3, rng=1))
        off = float(errors_off(estimate, question["truth"], question["relative_error"]))
        peers = [tuned(question, solve, GROUPS[group]) for solve in (by_aggregate, by_gemact) if GROUPS[group]]
        times.append(seconds)
        yield f"`{label(question):.130}`", estimate.method, 1e3 * seconds, estimate.relative_error, off, *peers


def run() -> None:
    for group, most_log2 in GROUPS.items():
        times: list[float] = []
        header = ["case", "method", "ms", "relative error", "SEs off", *["aggregate", "GEMAct"] * bool(most_log2)]
        table(group, header, _rows(group, times))
        print(f"\nMedian {1e3 * statistics.median(times):.0f} ms, longest {1e3 * max(times):.0f} ms.")
