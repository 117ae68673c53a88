"""How the time grows with the terms, the data and the parts."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import aggregate
import numpy as np
from scipy import stats
from support.registers import register

import gpurare as gr
from bench.fft_peers import RTOL, Book, aggregate_of, silence
from bench.timing import afresh, table, timed


def _time(function: Any, *arguments: Any, **options: Any) -> float:
    return afresh(partial(function, *arguments, rng=1, **options))[0]


def _pairs() -> Iterator[tuple[str, float, float]]:
    def terms(n: float) -> float:
        return _time(gr.tail_probability, gr.Sum(stats.lognorm(1), stats.poisson(n)), 1.65 * n + 14 * n**0.5)

    def attached(chance: float) -> float:
        layer = gr.Layer(stats.lomax(1.5), attachment=(at := stats.lomax(1.5).isf(chance)))
        return _time(gr.tail_probability, gr.Sum(layer, stats.poisson(5 / chance)), 1e3 * at)

    def data(size: int) -> float:
        values = np.random.default_rng(1).lognormal(size=size)
        return afresh(lambda: gr.expected_value(gr.Sum(gr.Empirical(values), 10)))[0]

    yield "a tail of 1e3 and of 1e7 terms", terms(1e3), terms(1e7 - 1e5)
    yield "an attachment that 1 claim in 2, and in 1e6, reaches", attached(0.5), attached(1e-6)
    yield "setting up `Empirical` of 1e3 and of 1e6 values", data(10**3), data(10**6)
    yield "VaR of 100 and of 1,000 parts", *(_time(gr.value_at_risk, register(n), 0.999) for n in (100, 1000))
    queue, insurer = gr.Queue(stats.expon(scale=0.99), stats.expon()), gr.Ruin(stats.expon(), stats.expon(), 1.1)
    yield "M/M/1 at load 0.99, and exponential ruin", *(_time(gr.tail_probability, m, 1e3) for m in (queue, insurer))


def _by_aggregate(book: gr.Portfolio, truth: float) -> str:
    def solve(log2: int) -> float:
        whole = aggregate.Portfolio("peer", [aggregate_of(Book.of(part), f"c{name}") for name, part in book.parts])
        whole.update(log2, 2 * truth / 2**log2, add_exa=False, normalize=False)
        return float(whole.q(0.999))

    for log2 in range(10, 21, 2):
        with silence():
            seconds, value = timed(partial(solve, log2))
        if (error := abs(value / truth - 1)) <= RTOL:
            break
    return f"{seconds:.2f} s, {error:.0e} off, with 2^{log2} buckets"


def run() -> None:
    table("Seconds, with new tables", ["what", "first", "second", "ratio"], ((*r, r[2] / r[1]) for r in _pairs()))
    seconds, found = afresh(partial(gr.value_at_risk, book := register(56), 0.999, rng=1))
    row = f"{seconds:.2f} s, {found.relative_error:.0e}", _by_aggregate(book, found.value)
    table("VaR at 99.9% of 56 unlike cells", ["gpurare", "aggregate"], [row])
