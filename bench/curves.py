"""A whole curve beside one tail, each on a law not seen before."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from support.reference import model_of

import gpurare as gr
from bench.timing import afresh, table

_RANGES = {
    "Sum(lognorm(s=2), poisson(100))": (300, 1e7),
    "Sum(gamma(2), poisson(50))": (40, 260),
    "Sum(lomax(1.5), geom(0.25))": (1, 1e6),
    "Sum(lognorm(1), zipf(4))": (1, 1e3),
    "Sum(Layer(lognorm(s=1.5, scale=exp(10)), limit=500000), poisson(50))": (1e6, 1e7),
}


def _rows() -> Iterator[tuple[Any, ...]]:
    for text, ends in _RANGES.items():
        model, thresholds = model_of(text), np.geomspace(*ends, 1000)
        one = afresh(partial(gr.tail_probability, model, thresholds[500]))[0]
        curve = afresh(partial(gr.tail_curve, model, thresholds))[0]
        levels = afresh(partial(gr.value_at_risk, model, np.arange(1, 100) / 100))[0]
        yield f"`{text}`", 1e3 * one, curve / one, levels / one


def run() -> None:
    table("Whole curves", ["model", "one tail, ms", "1,000 thresholds over it", "99 levels over it"], _rows())
