"""aggregate and GEMAct, each on the quickest of many grids that comes within 0.1% of the truth.

A user who does not know the truth cannot tune that well, and the search is not timed.
"""

import itertools
import logging
import math
import statistics
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import aggregate
import gemact
import numpy as np
import twiggy
from support.reference import model_of

import gpurare as gr
from bench.timing import timed

RTOL = 1e-3
_GEMACT_LAWS = {
    "lognorm": lambda s, scale: ("lognormal", {"shape": s, "scale": scale}),
    "lomax": lambda c, scale: ("genpareto", {"c": 1 / c, "scale": scale / c}),
    "gamma": lambda a, scale: ("gamma", {"a": a, "scale": scale}),
    "weibull_min": lambda c, scale: ("weibull", {"c": c, "scale": scale}),
}


class Book(NamedTuple):
    """A sum in the words that both packages have."""

    law: str
    shapes: list[float]
    loc: float
    scale: float
    layer: gr.Layer
    count: str
    parameters: list[float]

    @classmethod
    def of(cls, model: Any) -> "Book":
        layer = model.increment if isinstance(model.increment, gr.Layer) else gr.Layer(model.increment)
        if layer.per_payment or not hasattr(layer.of, "pdf") or layer.of.support()[0] < 0:
            raise NotImplementedError
        given = dict(layer.of.kwds)
        loc, scale = given.pop("loc", 0), given.pop("scale", 1)
        if isinstance(model.count, int):
            count = "fixed", [model.count]
        elif hasattr(model.count, "dist"):
            count = model.count.dist.name, [*model.count.args, *model.count.kwds.values()]
        else:
            raise NotImplementedError
        return cls(layer.of.dist.name, [*layer.of.args, *given.values()], loc, scale, layer, *count)


def aggregate_of(book: Book, name: str = "peer") -> Any:
    severity = {"sev_name": book.law, "sev_loc": book.loc, "sev_scale": book.scale, "sev_conditional": False}
    severity |= dict(zip(("sev_a", "sev_b"), book.shapes, strict=False))
    if book.layer != gr.Layer(book.layer.of):
        severity |= {"exp_limit": book.layer.limit, "exp_attachment": book.layer.attachment}
    n, p = book.parameters[0], book.parameters[-1]
    if book.count == "geom":  # its geometric count starts at 0, so this one goes in as a table
        sizes = np.arange(1, 61)
        count = {"freq_name": "empirical", "exp_en": -1, "freq_a": sizes, "freq_b": p * (1 - p) ** (sizes - 1)}
    elif book.count == "nbinom":
        count = {"freq_name": "negbin", "exp_en": n * (1 - p) / p, "freq_a": 1 / p}
    elif book.count == "binom":
        count = {"freq_name": "binomial", "exp_en": n * p, "freq_a": p}
    else:
        count = {"freq_name": book.count, "exp_en": n}
    return aggregate.Aggregate(name, **count, **severity)


def by_aggregate(book: Book, log2: int, step: float, robust: bool) -> Any:
    """The distribution function on the grid."""
    model = aggregate_of(book)
    model.update_work(step * np.arange(2**log2), padding=1 + robust, normalize=False)  # `update` vets the grid first
    return model.agg_density.cumsum()


def by_gemact(book: Book, log2: int, step: float, robust: bool) -> Any:
    if book.law not in _GEMACT_LAWS:
        raise NotImplementedError
    n, p = book.parameters[0], book.parameters[-1]
    # It has no fixed count, so a binomial one stands in; and its ztgeom has a wrong generating function.
    count = {
        "fixed": ("binom", {"n": int(n), "p": 1 - 1e-12}),
        "poisson": ("poisson", {"mu": n}),
        "geom": ("ztnbinom", {"n": 1, "p": p}),
    }.get(book.count, (book.count, {"n": int(n), "p": p}))
    model = gemact.LossModel(
        gemact.Severity(*_GEMACT_LAWS[book.law](*book.shapes, book.scale)),
        gemact.Frequency(*count),
        gemact.PolicyStructure(gemact.Layer(cover=book.layer.limit, deductible=book.layer.attachment)),
        aggr_loss_dist_method="fft",
        n_aggr_dist_nodes=2 ** (log2 + 1),
        n_sev_discr_nodes=2**log2 if math.isinf(book.layer.limit) else round(book.layer.limit / step) + 1,
        sev_discr_step=step,
        sev_discr_method="localmoments" if robust else "massdispersal",
    )
    return model.dist[0].cdf(step * (np.arange(2**log2) + 1e-3))


def _answer(question: dict[str, Any], model: Any, below: Any, step: float) -> float:
    if question["function"] == "tail_probability":
        return float(1 - below[int(question["threshold"] / step + 1e-6)])
    if question["function"] == "value_at_risk":
        return float(step * below.searchsorted(question["level"]))
    integral = step * np.append(0.0, np.cumsum(1 - below))
    ends = np.interp([model.attachment, model.attachment + model.limit], step * np.arange(len(integral)), integral)
    return float(ends[1] - ends[0])


def _steps(question: dict[str, Any], model: Any, book: Book, log2: int) -> Iterator[float]:
    reach = question.get("threshold", question["truth"])
    if isinstance(model, gr.Layer):
        reach = model.attachment + model.limit if math.isfinite(model.limit) else 1e3 * model.attachment
    for span in (1.1, 2, 4) if log2 <= 16 else (1.1,):
        step = reach / (math.floor(2**log2 / span) + 0.5)  # the threshold falls between two buckets
        yield step if math.isinf(book.layer.limit) else book.layer.limit / max(math.floor(book.layer.limit / step), 1)


@contextmanager
def silence() -> Iterator[None]:
    twiggy.emitters.clear()  # GEMAct's log
    logging.disable(logging.CRITICAL)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield
    logging.disable(logging.NOTSET)


def tuned(question: dict[str, Any], solve: Callable[..., Any], most_log2: int = 20) -> str:
    """The time and the relative error, on the best grid."""
    model, found = model_of(question["model"]), []
    try:
        if question["function"] == "expected_shortfall" or isinstance(model, gr.Portfolio):
            raise NotImplementedError
        book = Book.of(model.of if isinstance(model, gr.Layer) else model)
        for log2 in range(8, most_log2 + 1, 2):
            for grid in itertools.product([log2], _steps(question, model, book, log2), (False, True)):
                try:
                    with silence():
                        seconds, below = timed(partial(solve, book, *grid))
                    error = abs(_answer(question, model, below, grid[1]) / question["truth"] - 1)
                except (ValueError, IndexError, AssertionError):  # GEMAct refuses a grid with a negative probability
                    continue
                found.append((math.inf if math.isnan(error) else error, seconds, grid))
            if good := [run for run in found if run[0] <= RTOL]:
                error, seconds, grid = min(good, key=lambda run: run[1])
                with silence():
                    again = [timed(partial(solve, book, *grid))[0] for _ in range(4 * (seconds < 0.2))]
                return f"{1e3 * statistics.median([seconds, *again]):.0f} ms, {error:.0e}"
    except NotImplementedError:
        return "not tried"
    return f"misses: {min(found)[0]:.0e}" if found else "fails"
