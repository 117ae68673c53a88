"""Time to a tolerance with the default call, in a warm process and with every table made afresh."""

import statistics
from collections.abc import Iterator
from functools import partial
from typing import Any

from scipy import stats
from support.reference import RISK, TAILS, errors_off, label, model_of

import gpurare as gr
from bench.timing import table, timed
from gpurare.laws import scipy_laws
from gpurare.laws.resolve import forget_tables, law_of


def _all_cases(rtol: float, fresh: bool) -> tuple[Any, ...]:
    runs = []
    forget_tables()
    for seed, case in enumerate(TAILS):
        if fresh:
            forget_tables()
        seconds, estimate = timed(
            partial(gr.tail_probability, model_of(case["model"]), case["threshold"], rtol=rtol, rng=seed)
        )
        runs.append(
            (
                seconds,
                label(case),
                abs(errors_off(estimate, case["probability"], case["relative_error"])),
                estimate.converged,
            )
        )
    seconds, _, off, converged = zip(*runs, strict=True)
    slowest = f"{max(runs)[0]:.1f} s, {max(runs)[1]}"
    return (
        rtol,
        "for each case" if fresh else "once per law",
        sum(seconds),
        1e3 * statistics.median(seconds),
        slowest,
        float(max(off)),
        sum(converged),
    )


def _set_up() -> Iterator[tuple[Any, ...]]:
    for law in (
        stats.lomax(1.5),
        stats.lognorm(1),
        stats.weibull_min(0.5),
        stats.t(3),
        stats.gamma(2),
        stats.burr(2, 3),
    ):
        times = []
        for _ in range(3):
            forget_tables()
            times.append(timed(lambda law=law: law_of(law).sampler)[0])  # type: ignore[misc]
        yield scipy_laws.describe(law), 1e3 * min(times)


def _risk() -> Iterator[tuple[Any, ...]]:
    for case in RISK:
        model, row = model_of(case["model"]), [label(case)]
        for measure in (gr.value_at_risk, gr.expected_shortfall):
            runs = [timed(partial(measure, model, case["level"], rng=seed)) for seed in range(5)]
            row += [
                1e3 * statistics.median(seconds for seconds, _ in runs),
                float(errors_off(runs[0][1], case[measure.__name__], case["relative_error"])),
            ]
        yield tuple(row)


def run() -> None:
    table("Setting up a new law", ["law", "ms"], _set_up())
    header = ["rtol", "laws tabulated", "total s", "median ms", "slowest", "most SEs off", "converged"]
    table(
        f"The {len(TAILS)} reference cases",
        header,
        (_all_cases(*way) for way in ((0.01, False), (1e-3, False), (1e-3, True))),
    )
    table("Risk measures to 0.1%", ["case", "VaR ms", "SEs off", "ES ms", "SEs off"], _risk())
