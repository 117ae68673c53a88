"""Answers one question about a model, within its time, as estimates with every doubt recorded."""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from gpurare.core import clock
from gpurare.core.limits import number_between
from gpurare.errors import InputError
from gpurare.estimation import messages
from gpurare.estimation.results import Estimate, Result
from gpurare.execution.session import Session
from gpurare.execution.settings import Settings
from gpurare.laws.resolve import describe
from gpurare.measures.contributions import contributions
from gpurare.measures.cover import Cover, Covered, uncovered
from gpurare.measures.mean import mean
from gpurare.measures.quantile import quantile
from gpurare.measures.shortfall import shortfall
from gpurare.measures.tails import Tails, no_time
from gpurare.models import Model, Portfolio
from gpurare.problems import Problem, lines_of, problem_of, total_of

TAIL, VALUE_AT_RISK, SHORTFALL, MEAN = "tail_probability", "value_at_risk", "expected_shortfall", "expected_value"
CONTRIBUTION = "contribution"
_MOST_LEVELS = 8  # whose plans are held at once


def _estimate(session: Session, quantity: str, at: float, result: Result) -> Estimate:
    settings, found = session.settings, list(result.warnings)
    converged = result.error <= settings.rtol * abs(result.value)
    if not converged and settings.replicates is None and result.error < float("inf"):
        relative = result.error / abs(result.value) if result.value else float("inf")
        if session.expired:
            found.append(messages.out_of_time(settings.max_seconds, relative, settings.rtol))
        elif not found:
            found.append(messages.short_of_tolerance(relative, settings.rtol))
    if session.abandoned and result.replicates:
        found.append(messages.ABANDONED)
    found += session.warnings
    threshold, level = {TAIL: (at, None), MEAN: (None, None)}.get(quantity, (None, at))
    run = (result.replicates, result.method, session.backend_name, settings.seed, time.monotonic() - session.started)
    return Estimate(
        quantity, threshold, level, float(result.value), float(result.error), *run, bool(converged), tuple(found)
    )


def _allowing_for_missing_mass(result: Result, quantity: str, at: float, chance: float, rtol: float) -> Result:
    """`chance` is that of a draw from the probability which the tables never found."""
    if quantity == TAIL:
        result = result._replace(error=math.hypot(result.error, chance))
    harmless = {TAIL: rtol * result.value / 2, VALUE_AT_RISK: rtol * min(at, 1 - at) / 2}.get(quantity, 0.0)
    return result if chance <= harmless else result.warned(messages.missing_mass(chance))


def _each(session: Session, measure: Callable[[float], Result], levels: list[float]) -> list[Result]:
    """In step, so that the time limit cuts all short alike, and one that it stops in its set-up loses no other."""

    def in_time(level: float) -> Result:
        try:
            return measure(level)
        except clock.OutOfTime:
            return no_time(session)

    groups = (levels[start : start + _MOST_LEVELS] for start in range(0, len(levels), _MOST_LEVELS))
    return [result for group in groups for result in session.together([partial(in_time, level) for level in group])]


def _of_model(tails: Tails, quantity: str, places: list[float]) -> list[Result]:
    settings = tails.session.settings
    if quantity == TAIL:
        return tails.at(places, [settings.rtol] * len(places), settings.replicates)
    if quantity == VALUE_AT_RISK:
        return _each(tails.session, lambda level: quantile(tails, level).result, places)
    return _each(tails.session, partial(shortfall, tails), places) if quantity == SHORTFALL else [mean(tails)]


def _of_layer(covered: Covered, quantity: str, places: list[float]) -> list[Result]:
    if quantity in (TAIL, MEAN):
        return covered.tails_at(places) if quantity == TAIL else [covered.mean()]
    return _each(covered.tails.session, covered.quantile if quantity == VALUE_AT_RISK else covered.shortfall, places)


def _rests_on_data(problem: Problem, cover: Cover, quantity: str, at: float, result: Result) -> bool:
    if quantity == MEAN:  # of a remote layer, whose tail is about its mean over its spread
        spread = problem.guess(1 / 2).spread if cover.shift > 0 else math.nan
        return spread > 0 and problem.rests_on_largest_observation(cover.shift, result.value / spread)
    x, tail = (at, result.value) if quantity == TAIL else (result.value, 1 - at)
    return cover.low <= x < cover.high and problem.rests_on_largest_observation(cover.shift + x, tail)


def _with_warnings(
    problem: Problem, cover: Cover, quantity: str, at: float, result: Result, rtol: float, whole: Result
) -> Result:
    """Those that come from the laws, and not from the method. `result` is `whole`, or a share of it."""
    if problem.has_largest_observation and _rests_on_data(problem, cover, quantity, at, whole):
        result = result.warned(messages.LARGEST_OBSERVATION)
    return _allowing_for_missing_mass(result, quantity, at, problem.missing, rtol) if problem.missing else result


def _results(model: Model, quantity: str, places: list[float], session: Session) -> list[Result]:
    inner, cover = uncovered(model)
    tails, rtol = Tails(problem_of(inner), session), session.settings.rtol
    found = _of_model(tails, quantity, places) if cover is None else _of_layer(Covered(tails, cover), quantity, places)
    pairs = zip(places, found, strict=True)
    return [_with_warnings(tails.problem, cover or Cover(), quantity, at, result, rtol, result) for at, result in pairs]


def _within_time(session: Session, find: Callable[[], list[Result]], count: int) -> list[Result]:
    try:
        with clock.limited_to(lambda: session.limit):
            return find()
    except clock.OutOfTime:
        return [no_time(session)] * count
    finally:
        session.progress.close()


def estimates(model: Model, quantity: str, places: list[float], settings: Settings) -> list[Estimate]:
    """A quantity at each threshold or level. Warnings are recorded, not raised."""
    session = Session(settings)
    results = _within_time(session, lambda: _results(model, quantity, places, session), len(places))
    return [_estimate(session, quantity, at, result) for at, result in zip(places, results, strict=True)]


def shares_of(portfolio: Any, level: float, settings: Settings) -> dict[str | int, Estimate]:
    if not isinstance(portfolio, Portfolio):
        raise InputError(f"contributions are those of a Portfolio's parts, and {describe(portfolio):.60} is not one")
    session, names = Session(settings), [name for name, _ in portfolio.parts]

    def find() -> list[Result]:
        lines = [lines_of(part) for _, part in portfolio.parts]
        problem, owners = total_of([line for own in lines for line in own]), np.eye(len(lines))
        results = contributions(problem, session, level, np.repeat(owners, list(map(len, lines)), axis=1))
        total = Result(sum(result.value for result in results))
        return [
            _with_warnings(problem, Cover(), CONTRIBUTION, level, result, settings.rtol, total) for result in results
        ]

    results = _within_time(session, find, len(names))
    return {name: _estimate(session, CONTRIBUTION, level, result) for name, result in zip(names, results, strict=True)}


def checked_level(level: Any) -> float:
    return number_between(level, "the level (0.999 for 99.9%)", 0, 1)
