"""The public functions."""

import math
import warnings
from collections.abc import Iterable
from typing import Unpack

from gpurare.core.limits import is_sequence, real_number, real_numbers
from gpurare.errors import AccuracyWarning, InputError
from gpurare.estimation.results import Curve, Estimate
from gpurare.execution.settings import Options, Settings, takes_options
from gpurare.measures.answers import MEAN, SHORTFALL, TAIL, VALUE_AT_RISK, checked_level, estimates, shares_of
from gpurare.models import Model, Portfolio


def _warned(found: list[Estimate]) -> list[Estimate]:
    for message in dict.fromkeys(message for estimate in found for message in estimate.warnings):
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    return found


@takes_options
def tail_probability(model: Model, threshold: float, **options: Unpack[Options]) -> Estimate:
    """P(X > threshold) for the model's quantity X, down to 1e-300.

    method: "auto", a method's name, or an object from `gpurare.methods` that carries options.
    rtol: run until the relative standard error is at most this.
    replicates: run this many instead, however long they take.
    max_seconds: stop here, warn, and return what there is. None lifts the limit.
    backend: "cuda", "cpu" or "numpy". "auto" takes the first that works; a named one never falls back.
    device, threads: which GPU, and how many CPU threads (by default all that the process may use).
    rng: a seed or a NumPy generator. One seed gives one answer, whatever the threads or workers.
    executor: a Dask `Client` or a `concurrent.futures.Executor` to spread the replicates over.
    progress: whether to show a bar on long runs. By default, on a terminal or in a notebook.

    Raises `InputError` on bad input and `BackendError` on an unusable back end. Doubt about the result
    is an `AccuracyWarning`, and also stands in its `warnings`.
    """
    if is_sequence(threshold):
        raise InputError(f"the threshold must be a number, not {threshold!r:.60}: for several, use tail_curve")
    settings = Settings.of(options)
    return _warned(estimates(model, TAIL, [real_number(threshold, "the threshold")], settings))[0]


@takes_options
def tail_curve(model: Model, thresholds: Iterable[float], **options: Unpack[Options]) -> Curve:
    """`tail_probability` at each threshold, sharing the set-up and, where that pays, the draws.

    `rtol` and `replicates` hold for each threshold, and `max_seconds` for the whole curve.
    """
    settings = Settings.of(options)
    return Curve(model, tuple(_warned(estimates(model, TAIL, real_numbers(thresholds, "the thresholds"), settings))))


@takes_options
def value_at_risk(model: Model, level: float, **options: Unpack[Options]) -> Estimate:
    """The least x with P(X <= x) >= level. The options are those of `tail_probability`.

    `rtol` refers to x. `replicates` is the size of the last run, which follows a short search.
    """
    settings = Settings.of(options)
    return _warned(estimates(model, VALUE_AT_RISK, [checked_level(level)], settings))[0]


@takes_options
def expected_shortfall(model: Model, level: float, **options: Unpack[Options]) -> Estimate:
    """The mean of the value at risk over the levels from `level` to 1; infinity if X has no mean.

    Unless the level lies in an atom, that is E[X | X > VaR]. The options are those of `value_at_risk`.
    """
    settings = Settings.of(options)
    return _warned(estimates(model, SHORTFALL, [checked_level(level)], settings))[0]


@takes_options
def expected_value(model: Model, **options: Unpack[Options]) -> Estimate:
    """E X, exact where a formula gives it. The options are those of `tail_probability`."""
    return _warned(estimates(model, MEAN, [math.nan], Settings.of(options)))[0]


@takes_options
def contributions(portfolio: Portfolio, level: float, **options: Unpack[Options]) -> dict[str | int, Estimate]:
    """Each part's share of the expected shortfall."""
    shares = shares_of(portfolio, checked_level(level), Settings.of(options))
    _warned(list(shares.values()))
    return shares
