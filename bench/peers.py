"""Time to 0.1% beside other packages."""

import math
import statistics
from collections.abc import Iterator
from functools import partial
from typing import Any

import openturns as ot
from support.reference import RISK, TAILS, model_of

import gpurare as gr
from bench.fft_peers import by_aggregate, by_gemact, tuned
from bench.timing import table, timed
from gpurare.laws.resolve import forget_tables

_POISSON, _GEOMETRIC = "Sum(lognorm(s=2), poisson(mu=100))", "Sum(lomax(c=1.5), geom(p=0.5))"
_PLACES = [
    ("Sum(lognorm(s=1), 100)", 664.8721270700128),
    ("Sum(lognorm(s=1), 1000)", 6648.721270700128),
    *((_POISSON, at) for at in (1e5, 1e7, 0.999)),
    *((_GEOMETRIC, at) for at in (1e3, 1e8)),
]
_KNOWN = {(c["model"], c["threshold"]): c | {"function": "tail_probability", "truth": c["probability"]} for c in TAILS}
_KNOWN |= {(c["model"], c["level"]): c | {"function": "value_at_risk", "truth": c["value_at_risk"]} for c in RISK}


def _subset_sampling(model: gr.Sum, threshold: float, truth: float) -> str:
    """One short run. The time to 0.1% follows from its reported error, which falls as the root of the time."""
    if not isinstance(n := model.count, int):
        return "no random count"
    total = ot.LinearFunction([0.0] * n, [0.0], ot.Matrix([[1.0] * n]))
    terms = ot.RandomVector(ot.JointDistribution([ot.LogNormal(0, model.increment.kwds["s"])] * n))
    algorithm = ot.SubsetSampling(ot.ThresholdEvent(ot.CompositeRandomVector(total, terms), ot.Greater(), threshold))
    algorithm.setMaximumOuterSampling(2000)
    algorithm.setBlockSize(1)
    seconds, result = timed(algorithm.run)[0], algorithm.getResult()
    error, projected = result.getProbabilityEstimate() / truth - 1, (result.getCoefficientOfVariation() / 1e-3) ** 2
    return f"{seconds:.1f} s, {abs(error):.0e} (0.1% in {seconds * projected / 3600:.0f} h)"


def _ours(question: dict[str, Any], at: float, fresh: bool = True, **options: Any) -> str:
    call, runs = partial(getattr(gr, question["function"]), model_of(question["model"]), at, **options), []
    for seed in range(9):
        if fresh:
            forget_tables()
        runs.append(timed(partial(call, rng=seed)))
    error = math.sqrt(statistics.mean((estimate.value / question["truth"] - 1) ** 2 for _, estimate in runs))
    return f"{1e3 * statistics.median(seconds for seconds, _ in runs):.0f} ms, {error:.0e}"


def _rows() -> Iterator[tuple[Any, ...]]:
    for text, at in _PLACES:
        question = _KNOWN[text, at]
        ours = _ours(question, at), _ours(question, at, fresh=False), _ours(question, at, method="transform")
        ffts = (tuned(question, solve, 18) for solve in (by_aggregate, by_gemact))
        sampled = _subset_sampling(model_of(text), at, question["truth"])
        yield f"`{text}` at {at:.4g}", question["truth"], *ours, *ffts, sampled


def run() -> None:
    header = [
        "case",
        "truth",
        "default call",
        "on a law seen before",
        "`transform`",
        "aggregate",
        "GEMAct",
        "OpenTURNS",
    ]
    table("Time and relative error made", header, _rows())
