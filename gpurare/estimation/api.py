"""The public functions."""

import math
import time
import warnings
from collections.abc import Iterable
from typing import Any

from gpurare import clock
from gpurare.errors import AccuracyWarning, InputError
from gpurare.estimation import doubts
from gpurare.estimation.job import Result
from gpurare.estimation.quantile import quantile
from gpurare.estimation.results import Curve, Estimate
from gpurare.estimation.session import Session
from gpurare.estimation.settings import Settings
from gpurare.estimation.shortfall import shortfall
from gpurare.estimation.tails import Tails, no_time
from gpurare.limits import is_sequence, number_between, real_number, real_numbers
from gpurare.methods.base import Method
from gpurare.models import Model
from gpurare.problems import problem_of

TAIL, VALUE_AT_RISK, SHORTFALL = "tail_probability", "value_at_risk", "expected_shortfall"


def _estimate(session: Session, quantity: str, at: float, result: Result) -> Estimate:
    settings, found = session.settings, list(result.doubts)
    converged = settings.replicates is not None or result.error <= settings.rtol * abs(result.value)
    if not converged and result.error < float("inf"):
        relative = result.error / abs(result.value) if result.value else float("inf")
        if session.expired:
            found.append(doubts.out_of_time(settings.max_seconds, relative, settings.rtol))
        elif not found:
            found.append(doubts.short_of_tolerance(relative, settings.rtol))
    if session.abandoned and result.replicates:
        found.append(doubts.ABANDONED)
    threshold, level = (at, None) if quantity == TAIL else (None, at)
    run = (result.replicates, result.method, session.backend_name, settings.seed, time.monotonic() - session.started)
    return Estimate(
        quantity, threshold, level, float(result.value), float(result.error), *run, bool(converged), tuple(found)
    )


def _allowing_for_missing_mass(result: Result, quantity: str, at: float, chance: float, rtol: float) -> Result:
    """`chance` is that of a draw from the probability which the tables never found."""
    if quantity == TAIL:
        result = result._replace(error=math.hypot(result.error, chance))
    harmless = {TAIL: rtol * result.value / 2, VALUE_AT_RISK: rtol * min(at, 1 - at) / 4, SHORTFALL: 0.0}[quantity]
    return result if chance <= harmless else result._replace(doubts=(*result.doubts, doubts.missing_mass(chance)))


def _results(model: Model, quantity: str, places: list[float], session: Session) -> list[Result]:
    settings, tails = session.settings, Tails(problem_of(model), session)
    if quantity == TAIL:
        results = tails.at(places, [settings.rtol] * len(places), settings.replicates)
    elif quantity == VALUE_AT_RISK:
        results = [quantile(tails, level).result for level in places]
    else:
        results = [shortfall(tails, level) for level in places]
    if not (chance := tails.problem.missing):
        return results
    pairs = zip(results, places, strict=True)
    return [_allowing_for_missing_mass(result, quantity, at, chance, settings.rtol) for result, at in pairs]


def estimates(model: Model, quantity: str, places: list[float], settings: Settings) -> list[Estimate]:
    """A quantity at each threshold or level. Doubts are recorded, not raised."""
    session = Session(settings)
    try:
        with clock.limited_to(session.limit):
            results = _results(model, quantity, places, session)
    except clock.OutOfTime:
        results = [no_time(session)] * len(places)
    finally:
        session.progress.close()
    return [_estimate(session, quantity, at, result) for at, result in zip(places, results, strict=True)]


def checked_level(level: Any) -> float:
    return number_between(level, "the level (0.999 for 99.9%)", 0, 1)


def _warned(found: list[Estimate]) -> list[Estimate]:
    for message in dict.fromkeys(message for estimate in found for message in estimate.warnings):
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    return found


def tail_probability(
    model: Model,
    threshold: float,
    *,
    method: str | Method = "auto",
    rtol: float = 1e-3,
    replicates: int | None = None,
    max_seconds: float | None = 60,
    backend: str = "auto",
    device: int | None = None,
    threads: int | None = None,
    rng: Any = None,
    executor: Any = None,
    progress: bool | None = None,
) -> Estimate:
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
    settings = Settings.checked(
        method, rtol, replicates, max_seconds, backend, device, threads, rng, executor, progress
    )
    return _warned(estimates(model, TAIL, [real_number(threshold, "the threshold")], settings))[0]


def tail_curve(
    model: Model,
    thresholds: Iterable[float],
    *,
    method: str | Method = "auto",
    rtol: float = 1e-3,
    replicates: int | None = None,
    max_seconds: float | None = 60,
    backend: str = "auto",
    device: int | None = None,
    threads: int | None = None,
    rng: Any = None,
    executor: Any = None,
    progress: bool | None = None,
) -> Curve:
    """`tail_probability` at each threshold, sharing the set-up and, where that pays, the draws.

    `rtol` and `replicates` hold for each threshold, and `max_seconds` for the whole curve.
    """
    settings = Settings.checked(
        method, rtol, replicates, max_seconds, backend, device, threads, rng, executor, progress
    )
    return Curve(model, tuple(_warned(estimates(model, TAIL, real_numbers(thresholds, "the thresholds"), settings))))


def value_at_risk(
    model: Model,
    level: float,
    *,
    method: str | Method = "auto",
    rtol: float = 1e-3,
    replicates: int | None = None,
    max_seconds: float | None = 60,
    backend: str = "auto",
    device: int | None = None,
    threads: int | None = None,
    rng: Any = None,
    executor: Any = None,
    progress: bool | None = None,
) -> Estimate:
    """The least x with P(X <= x) >= level. The options are those of `tail_probability`.

    `rtol` refers to x. `replicates` is the size of the last run, which follows a short search.
    """
    settings = Settings.checked(
        method, rtol, replicates, max_seconds, backend, device, threads, rng, executor, progress
    )
    return _warned(estimates(model, VALUE_AT_RISK, [checked_level(level)], settings))[0]


def expected_shortfall(
    model: Model,
    level: float,
    *,
    method: str | Method = "auto",
    rtol: float = 1e-3,
    replicates: int | None = None,
    max_seconds: float | None = 60,
    backend: str = "auto",
    device: int | None = None,
    threads: int | None = None,
    rng: Any = None,
    executor: Any = None,
    progress: bool | None = None,
) -> Estimate:
    """The mean of the value at risk over the levels from `level` to 1; infinity if X has no mean.

    Unless the level lies in an atom, that is E[X | X > VaR]. The options are those of `value_at_risk`.
    """
    settings = Settings.checked(
        method, rtol, replicates, max_seconds, backend, device, threads, rng, executor, progress
    )
    return _warned(estimates(model, SHORTFALL, [checked_level(level)], settings))[0]
