"""Time to 0.1% beside other packages.

Each FFT is given the quickest of many grids that comes within 0.1% of the truth, or else its most
accurate one. A user who does not know the truth cannot tune that well, and the search is not timed.
"""

import itertools
import logging
import math
import statistics
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import aggregate
import gemact
import numpy as np
import openturns as ot
import twiggy
from support.reference import RISK, TAILS, model_of

import gpurare as gr
from bench.timing import table, timed
from gpurare.laws.door import forget_tables


class Case(NamedTuple):
    law: str
    shape: float
    count: str
    size: float
    at: float  # a threshold, or below 1 a level

    @property
    def model(self) -> str:
        count = {"fixed": "{:g}", "poisson": "poisson(mu={:g})", "geom": "geom(p={:g})"}[self.count].format(self.size)
        return f"Sum({self.law}({'s' if self.law == 'lognorm' else 'c'}={self.shape:g}), {count})"

    @property
    def truth(self) -> float:
        if self.at < 1:
            return next(c["value_at_risk"] for c in RISK if (c["model"], c["level"]) == (self.model, self.at))
        return next(c["probability"] for c in TAILS if (c["model"], c["threshold"]) == (self.model, self.at))

    @property
    def reach(self) -> float:
        return self.truth if self.at < 1 else self.at


CASES = [
    Case("lognorm", 1, "fixed", 100, 664.8721270700128),
    Case("lognorm", 1, "fixed", 1000, 6648.721270700128),
    *(Case("lognorm", 2, "poisson", 100, at) for at in (1e5, 1e7, 0.999)),
    *(Case("lomax", 1.5, "geom", 0.5, at) for at in (1e3, 1e8)),
]


def by_aggregate(case: Case, log2: int, span: float, robust: bool) -> float:
    severity = {"sev_name": case.law, "sev_a": case.shape, "sev_scale": 1}
    if case.count == "geom":  # its geometric count starts at 0, so this one goes in as a table
        n = np.arange(1, 61)
        count = {"freq_name": "empirical", "freq_a": n, "freq_b": case.size * (1 - case.size) ** (n - 1)}
        model = aggregate.Aggregate("peer", exp_en=-1, **count, **severity)
    else:
        model = aggregate.Aggregate("peer", exp_en=case.size, freq_name=case.count, **severity)
    step = case.reach / (math.floor(2**log2 / span) + 0.5)  # the threshold falls between two buckets
    model.update(log2=log2, bs=step, padding=1 + robust, normalize=False)
    below = model.agg_density.cumsum()
    return float(step * below.searchsorted(case.at) if case.at < 1 else 1 - below[int(case.at / step)])


def by_gemact(case: Case, log2: int, span: float, robust: bool) -> float:
    # It has no fixed count, so a binomial one stands in; and its ztgeom has a wrong generating function.
    frequency = {"fixed": ("binom", {"n": int(case.size), "p": 1 - 1e-12}), "poisson": ("poisson", {"mu": case.size})}
    count = frequency.get(case.count, ("ztnbinom", {"n": 1, "p": case.size}))
    lomax = ("genpareto", {"c": 1 / case.shape, "scale": 1 / case.shape})
    severity = ("lognormal", {"shape": case.shape, "scale": 1.0}) if case.law == "lognorm" else lomax
    step = case.reach / (math.floor(2**log2 / span / 2) + 0.5)
    model = gemact.LossModel(
        gemact.Severity(*severity),
        gemact.Frequency(*count),
        aggr_loss_dist_method="fft",
        n_aggr_dist_nodes=2**log2,
        n_sev_discr_nodes=2 ** (log2 - 1),
        sev_discr_step=step,
        sev_discr_method="localmoments" if robust else "massdispersal",
    )
    return float(model.ppf(case.at) if case.at < 1 else 1 - model.cdf(case.at - step / 2 * 0.999))


def _tuned(case: Case, solve: Callable[[Case, int, float, bool], float]) -> str:
    found = []
    for log2 in range(8, 21, 2):
        for span, robust in itertools.product((1.1, 2, 4), (False, True)):
            try:
                seconds, value = timed(partial(solve, case, log2, span, robust))
            except ValueError:  # GEMAct refuses grids on which rounding makes a probability negative
                continue
            found.append((abs(value / case.truth - 1), seconds, (log2, span, robust)))
        if good := [run for run in found if run[0] <= 1e-3]:
            error, _, grid = min(good, key=lambda run: run[1])
            seconds = statistics.median(timed(partial(solve, case, *grid))[0] for _ in range(5))
            return f"{1e3 * seconds:.0f} ms, {error:.1e}"
    if not found:
        return "fails on every grid"
    error, seconds, _ = min(run for run in found if not math.isnan(run[0]))
    return f"misses: {1e3 * seconds:.0f} ms, {error:.1e}"


def _subset_sampling(case: Case) -> str:
    """One short run. The time to 0.1% follows from its reported error, which falls as the root of the time."""
    if case.count != "fixed":
        return "no random count"
    n = int(case.size)
    total = ot.LinearFunction([0.0] * n, [0.0], ot.Matrix([[1.0] * n]))
    terms = ot.RandomVector(ot.JointDistribution([ot.LogNormal(0, case.shape)] * n))
    algorithm = ot.SubsetSampling(ot.ThresholdEvent(ot.CompositeRandomVector(total, terms), ot.Greater(), case.at))
    algorithm.setMaximumOuterSampling(2000)
    algorithm.setBlockSize(1)
    seconds, result = timed(algorithm.run)[0], algorithm.getResult()
    error, projected = (
        result.getProbabilityEstimate() / case.truth - 1,
        seconds * (result.getCoefficientOfVariation() / 1e-3) ** 2,
    )
    return f"{seconds:.1f} s, {abs(error):.1e} (0.1% projected: {projected / 3600:.0f} h)"


def _ours(case: Case, fresh: bool) -> str:
    measure, runs = gr.value_at_risk if case.at < 1 else gr.tail_probability, []
    for seed in range(9):
        if fresh:
            forget_tables()
        runs.append(timed(partial(measure, model_of(case.model), case.at, backend="cpu", rng=seed)))
    error = math.sqrt(statistics.mean((estimate.value / case.truth - 1) ** 2 for _, estimate in runs))
    return f"{1e3 * statistics.median(seconds for seconds, _ in runs):.0f} ms, {error:.1e}"


def _rows() -> Iterator[tuple[Any, ...]]:
    for case in CASES:
        ffts = (_tuned(case, solve) for solve in (by_aggregate, by_gemact))
        yield (
            f"`{case.model}` at {case.at:.4g}",
            case.truth,
            _ours(case, True),
            _ours(case, False),
            *ffts,
            _subset_sampling(case),
        )


def run() -> None:
    twiggy.emitters.clear()  # GEMAct's log
    logging.disable(logging.CRITICAL)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        table(
            "Time and relative error made",
            ["case", "truth", "gpurare", "on a law seen before", "aggregate", "GEMAct", "OpenTURNS"],
            _rows(),
        )
    logging.disable(logging.NOTSET)
