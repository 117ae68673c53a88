"""Answers one question about a model, within its time, as estimates with every warning recorded."""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from gpurare.core import clock
from gpurare.core.limits import number_between
from gpurare.errors import InputError
from gpurare.estimation import messages
from gpurare.estimation.results import Estimate
from gpurare.estimation.status import Result, Status
from gpurare.evaluators.base import Evaluator
from gpurare.evaluators.choice import by_first_that_meets, choose
from gpurare.execution.session import Session
from gpurare.execution.settings import Settings
from gpurare.measures.mean import mean
from gpurare.measures.quantile import values_at_risk
from gpurare.measures.shortfall import shortfalls
from gpurare.measures.tabulation import InnerTotals
from gpurare.methods.base import Request
from gpurare.models import Model
from gpurare.problems.base import Facts, What

TAIL, VALUE_AT_RISK, SHORTFALL, MEAN = "tail_probability", "value_at_risk", "expected_shortfall", "expected_value"
CONTRIBUTION = "contribution"
_UNSEEN = 0.01  # of the tolerance, that draws past an inner total's table may make up
_USUAL_TERMS = 1000.0  # where a model does not say how many it has

Measure = Callable[[Evaluator, list[float], float, int | None], list[Result]]  # at places, to an rtol or replicates
_MEASURES: dict[str, Measure] = {
    TAIL: lambda evaluator, x, rtol, replicates: evaluator.evaluate(Request.of(What.TAIL, x, rtol, 0.0, replicates)),
    VALUE_AT_RISK: values_at_risk,
    SHORTFALL: shortfalls,
    MEAN: lambda evaluator, _, rtol, replicates: [mean(evaluator, rtol, replicates)],
}


def _estimates(session: Session, quantity: str, places: list[float], results: list[Result]) -> list[Estimate]:
    """A refusal is raised only if it leaves no value at all."""
    if all(result.status >= Status.DECLINED for result in results):
        raise InputError(results[0].warnings[0])
    settings, found = session.settings, []
    run = session.backend_name, settings.seed, time.monotonic() - session.started
    for at, (value, error, replicates, method, status, warnings) in zip(places, results, strict=True):
        if status >= Status.DECLINED:
            value, error, warnings = math.nan, math.inf, tuple(map(messages.no_value, warnings))
        converged = bool(error <= settings.rtol * abs(value))
        if not converged and settings.replicates is None and status < Status.DECLINED and not math.isnan(value):
            relative = error / abs(value) if value else math.inf
            if session.expired:
                warnings += (messages.out_of_time(settings.max_seconds, relative, settings.rtol),)
            elif status is Status.SHORT:
                warnings += (messages.short_of_tolerance(relative, settings.rtol),)
        warnings += (messages.ABANDONED,) * bool(session.abandoned and replicates) + session.warnings
        threshold, level = (at, None) if quantity == TAIL else (None, None if quantity == MEAN else at)
        found.append(
            Estimate(
                quantity, threshold, level, float(value), float(error), replicates, method, *run, converged, warnings
            )
        )
    return found


def _with_caveats(facts: Facts, quantity: str, places: list[float], results: list[Result], rtol: float) -> list[Result]:
    """Adds the warnings that come from the laws, and not from the method."""
    missing, why_infinite, rests_on_data = facts.caveats
    values, at = np.array([result.value for result in results]), np.array(places)
    rests = np.zeros(len(at), dtype=bool)
    if rests_on_data is not None and quantity == MEAN:  # a remote layer's tail is about its mean over its spread
        rests = rests_on_data(np.array(facts.support[:1]), values / facts.guess(1 / 2).spread) & (facts.mean is None)
    elif rests_on_data is not None:
        x = np.full(len(at), values.sum()) if quantity == CONTRIBUTION else values
        rests = rests_on_data(*((at, values) if quantity == TAIL else (x, 1 - at)))
    found = list(results)
    for k in range(len(found)) if missing or why_infinite else np.flatnonzero(rests).tolist():
        result = found[k]
        harmless = {TAIL: values[k], VALUE_AT_RISK: min(at[k], 1 - at[k])}.get(quantity, 0.0) * rtol / 2
        warnings = [messages.LARGEST_OBSERVATION] * bool(rests[k]) + [messages.missing_mass(missing)] * bool(
            missing > harmless
        )
        if why_infinite and result.value:
            warnings.append(messages.infinite(why_infinite, quantity == TAIL))
        if result.has_value:
            error = math.hypot(result.error, missing * (quantity == TAIL))
            found[k] = result._replace(error=error).warned(Status.MET, *warnings)
    return found


def _needs(
    quantity: str, places: list[float], results: list[Result], last: Evaluator, inner: InnerTotals
) -> tuple[float, float]:
    """How much of an inner total's left and right tail these answers can do without."""
    share = _UNSEEN * inner.session.settings.rtol / getattr(last.facts, "terms", _USUAL_TERMS)
    if quantity not in (TAIL, MEAN):
        return min(places) * inner.session.settings.rtol, (1 - max(places)) * share
    if quantity == MEAN and last.facts.mean is not None:
        return 1.0, 1.0
    unit = 1.0 if quantity == TAIL else last.facts.guess(1 / 2).spread or 1.0
    # A value that is past the tables says only that they must be much deeper.
    sizes = [
        abs(r.value) / unit if r.has_value and r.value else inner.depth.right**2
        for r in results
        if (r[:2] != (0, 0) or not r.has_value) and r.status is not Status.DECLINED
    ]
    return 1.0, max(min(sizes, default=1.0) * share, inner.depth.right**3)


def answered(
    model: Any,
    quantity: str,
    places: list[float],
    session: Session,
    measure: Callable[[Evaluator, list[int]], list[Result]],
) -> list[Estimate]:
    inner = InnerTotals(session)

    def starts_again(results: list[Result], last: Evaluator) -> bool:
        """Whether better tables of the inner totals are called for. They come before any slower evaluator."""
        if not inner.uses or session.expired:
            return False
        is_short = any(result.status in (Status.SHORT, Status.LIMITED) for result in results)
        return inner.is_improved_for(*_needs(quantity, places, results, last, inner), is_short)

    try:
        with clock.limited_to(lambda: session.limit):
            results, last = inner.repeating(
                lambda: by_first_that_meets(choose(model(), session), measure, len(places), starts_again)
            )
            results = _with_caveats(last.facts, quantity, places, results, session.settings.rtol)
    except clock.OutOfTime:
        name = getattr(session.settings.method, "name", "auto")
        results = [Result(math.nan, math.inf, 0, name, Status.OUT_OF_TIME, (messages.SET_UP,))] * len(places)
    finally:
        session.progress.close()
    return _estimates(session, quantity, places, results)


def estimates(model: Model, quantity: str, places: list[float], settings: Settings) -> list[Estimate]:
    """A quantity at each threshold or level. Warnings are recorded, not raised."""

    def measure(evaluator: Evaluator, chosen: list[int]) -> list[Result]:
        return _MEASURES[quantity](evaluator, [places[k] for k in chosen], settings.rtol, settings.replicates)

    return answered(lambda: model, quantity, places, Session(settings), measure)


def checked_level(level: Any) -> float:
    return number_between(level, "the level (0.999 for 99.9%)", 0, 1)
