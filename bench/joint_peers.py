"""Dependent tails beside GEMAct and PAL, and a whole distribution beside aggregate."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import gemact
import numpy as np
from pal import config, copulas, distributions
from scipy import stats

import gpurare as gr
from bench.fft_peers import RTOL, Book, by_aggregate, silence
from bench.timing import afresh, table, timed

PARTS, CORRELATION, DRAWS = 10, 0.3, 10**7
_MATRIX = CORRELATION + (1 - CORRELATION) * np.eye(PARTS)
_DEGREES = {"Gaussian": None, "t, 4 degrees": 4}


def _by_gemact(df: int | None, thresholds: Any) -> Any:
    copula = (
        gemact.Copula("tstudent", {"corr": _MATRIX, "df": df}) if df else gemact.Copula("gaussian", {"corr": _MATRIX})
    )
    margins = gemact.Margins(["lognormal"] * PARTS, [{"shape": 1.0, "scale": 1.0}] * PARTS)
    total = gemact.LossAggregation(copula, margins, n_sim=DRAWS, random_state=1)
    return [float(total.sf(float(threshold))) for threshold in thresholds]


def _by_pal(df: int | None, thresholds: Any) -> Any:
    config.n_sims = DRAWS
    uniforms = (copulas.StudentsTCopula(_MATRIX, df) if df else copulas.GaussianCopula(_MATRIX)).generate()
    total = sum(distributions.LogNormal(0, 1).invcdf(own).values for own in uniforms)
    return [float(np.mean(total > threshold)) for threshold in thresholds]


def _dependent() -> Iterator[tuple[Any, ...]]:
    for name, df in _DEGREES.items():
        copula = gr.StudentTCopula(CORRELATION, df=df) if df else gr.GaussianCopula(CORRELATION)
        model, tails = gr.Dependent(gr.Sum(stats.lognorm(1), PARTS), copula), (1e-3, 1e-8)
        thresholds = [round(gr.value_at_risk(model, 1 - tail, rng=1).value) for tail in tails]
        with silence():
            peers = [timed(partial(solve, df, thresholds)) for solve in (_by_gemact, _by_pal)]
        for k, threshold in enumerate(thresholds):
            seconds, ours = afresh(partial(gr.tail_probability, model, threshold, rng=2))
            theirs = (f"{took:.0f} s, {found[k]:.3e}" for took, found in peers)
            yield name, threshold, f"{seconds:.2f} s, {ours.value:.3e} ± {ours.relative_error:.2%}", *theirs


def _whole() -> Iterator[tuple[Any, ...]]:
    """aggregate gets the least grid on which all its answers are within 0.1% of ours."""
    for model, highest in (
        (gr.Sum(stats.lognorm(2), stats.poisson(100)), 1e6),
        (gr.Sum(stats.gamma(2), stats.poisson(50)), 220),
    ):
        levels, thresholds = np.arange(1, 100) / 100, np.geomspace(gr.value_at_risk(model, 0.01).value, highest, 1000)

        def ours(model: Any = model, thresholds: Any = thresholds, levels: Any = levels) -> Any:
            whole = gr.distribution(model)
            return np.append(whole.sf(thresholds), whole.ppf(levels))

        seconds, expected = afresh(ours)
        for log2 in range(10, 25):
            step = 1.1 * highest / 2**log2
            with silence():
                took, below = min(
                    (timed(partial(by_aggregate, Book.of(model), log2, step, True)) for _ in range(2)),
                    key=lambda run: run[0],
                )
            edges, below = step * (np.arange(2**log2) + 0.5), np.asarray(below)
            found = np.append(np.interp(thresholds, edges, 1 - below), np.interp(levels, below, edges))
            if (error := float(np.abs(found / expected - 1).max())) <= RTOL:
                break
        yield f"`{model}`", expected[999], 1e3 * seconds, 1e3 * took, f"2^{log2}", error


def run() -> None:
    table("Ten lognormal parts", ["copula", "threshold", "default call", "GEMAct", "PAL"], _dependent())
    header = ["model", "least tail", "`distribution`, ms", "aggregate, ms", "its grid", "its largest error"]
    table("1,000 tails and 99 quantiles", header, _whole())
