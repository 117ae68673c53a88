"""Splits a model's shortfall among its parts, whichever kind they are."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats

from gpurare.core.arrays import Floats
from gpurare.errors import InputError
from gpurare.estimation.results import Estimate
from gpurare.estimation.status import Result
from gpurare.evaluators.base import Evaluator
from gpurare.execution.session import Session
from gpurare.execution.settings import Settings
from gpurare.laws.law import Law
from gpurare.laws.resolve import describe, law_of
from gpurare.measures.answers import CONTRIBUTION, answered
from gpurare.measures.contributions import contributions
from gpurare.measures.quantile import values_at_risk
from gpurare.measures.search import just_below
from gpurare.measures.shortfall import shortfalls
from gpurare.methods.base import Request
from gpurare.methods.registry import loan_shares
from gpurare.models import Dependent, Events, Loans, Portfolio, SharedFrequency, Sum, plain, reduced
from gpurare.models.dependent import poisson_sums
from gpurare.problems import lines_of, problem_of, total_of
from gpurare.problems.base import What

Function = Callable[[Floats], Floats]
Split = tuple[Floats, Floats]  # shares that add up to 1, and their errors

_RULE_WORK, _RULE_SIZES = 2**23, (24, 4000)  # points for all the events of a table, and for each
_LAW_POINTS = 2**15  # in each of two tails, for a mean over a part's terms
_PAST_ATOM = 1e-13  # relative
_FINER = 0.1  # of the tolerance, for the quantile that the shares are taken at


def has_parts(model: Any) -> bool:
    return isinstance(plain(model), Portfolio | Dependent | Events | Loans)


def _names(model: Any) -> Any:
    if isinstance(model, Portfolio):
        return [name for name, _ in model.parts]
    return model.names if isinstance(model, Dependent) else model.ids


def _by_lines(model: Any, level: float, session: Session) -> list[Estimate]:
    """From the means of lines that a method gives together."""
    count, lines = len(_names(model)), list[Any]()

    def total() -> Any:
        if not isinstance(model, Portfolio):
            problem = problem_of(model)
            lines[:] = ([mean] for mean in getattr(problem, "line_means", [1.0]))
            return problem
        own = [lines_of(part) for _, part in model.parts]
        lines[:] = ([line.first_moment for line in some] for some in own)
        return total_of([line for some in own for line in some])

    def measure(evaluator: Evaluator, chosen: list[int]) -> list[Result]:
        owners = np.repeat(np.eye(count), list(map(len, lines)), axis=1)
        means = np.array([mean for own in lines for mean in own])
        if len(means) <= 1:
            (whole,) = shortfalls(evaluator, [level], session.settings.rtol, session.settings.replicates)
            return [whole if owners[k].any() else Result(0.0) for k in chosen]
        if not (means > -math.inf).all():
            raise InputError("a part whose left tail has no mean has no share of the shortfall")
        found = contributions(evaluator, level, means, owners, session.settings.rtol, session.settings.replicates)
        return [found[k] for k in chosen]

    return answered(total, CONTRIBUTION, [level] * count, session, measure)


def _ends(evaluator: Evaluator, level: float, rtol: float) -> tuple[Floats, Floats]:
    """Thresholds and weights, so that the outcomes in the shortfall are a weighted sum of those that pass each."""
    (at,) = values_at_risk(evaluator, [level], rtol * (1 if evaluator.is_random else _FINER), None)
    if at.error or not math.isfinite(at.value):
        return np.array([at.value]), np.ones(1)
    ends = np.array([just_below(evaluator.facts, at.value), at.value])
    reaching, passing = (result.value for result in evaluator.evaluate(Request.of(What.TAIL, ends, rtol)))
    inside = float(np.clip((1 - level - passing) / (reaching - passing), 0.0, 1.0)) if reaching > passing else 0.0
    return ends, np.array([inside, 1 - inside])


def _worth(others: Law, ends: Floats, weights: Floats) -> Function:
    """What one more term of a given size adds to the shortfall, beside `others`. This is Palm's formula."""
    if len(others.values) and len(ends) > 1:  # the last end is an atom, which rounding must not let pass
        ends = np.append(ends[:-1], ends[-1] + _PAST_ATOM * abs(ends[-1]))
    return lambda x: x * sum(weight * others.table.tail(end - x) for end, weight in zip(ends, weights, strict=True))


def _of_law(law: Law, worth: Function, threshold: float) -> tuple[float, float]:
    """The mean worth of a term and its error. Past twice the threshold a term is worth its own size."""
    value, smooth, cap = float(law.masses @ worth(law.values)), law.smooth, 2 * abs(threshold)
    if smooth is None:
        return value, 0.0
    edges = np.linspace(-20.0, min(-smooth.log_tail(cap), 700.0), _LAW_POINTS + 1)
    tails = 1 / (1 + np.exp(edges))
    terms = -np.diff(tails) * worth(smooth.table.upper_quantile(np.log((tails[1:] + tails[:-1]) / 2)))
    top = smooth.upper_quantile(float(tails[-1]))
    above = smooth.stop_loss(top) + top * float(tails[-1])
    error = abs(float(terms[::2].sum() - terms[1::2].sum()))
    return value + law.weight * (float(terms.sum()) + above), law.weight * error


def _of_events(events: Events, worth: Function) -> tuple[Floats, Floats]:
    def of_loss(x: Floats) -> Floats:
        for cover in events.covers:
            x = cover.payout(x)
        return worth(x)

    amounts, chances, places, laws = events.loss.kinds
    values = np.tile(chances * of_loss(amounts), (2, 1))
    sizes = np.full(len(places), int(np.clip(_RULE_WORK / max(len(places), 1), *_RULE_SIZES)))
    for seed in (0, 1) if len(places) else ():
        for owner, x, masses in laws.rules(sizes, seed):
            values[seed] += np.bincount(places[owner], masses * of_loss(x), len(amounts))
    return events.loss.columns[0] * values.mean(axis=0), events.loss.columns[0] * np.abs(values[0] - values[1]) / 2


def _poisson_split(model: Any, ends: Floats, weights: Floats) -> Split:
    """For terms that come at Poisson rates, with or without a factor that they share."""
    whole, inner = reduced(model), plain(getattr(model, "of", model))
    if whole.count.dist.name == "nbinom":  # given one term, the factor is weighted by its size
        whole = Sum(whole.increment, stats.nbinom(whole.count.args[0] + 1, whole.count.args[1]))
    others = law_of(whole)
    worth = _worth(others, ends, weights)
    if isinstance(inner, Events):
        values, errors = _of_events(inner, worth)
    elif isinstance(inner, Loans):
        values, errors = inner.chances * worth(inner.amounts), np.zeros(len(inner.amounts))
    else:
        parts = inner.parts if isinstance(inner, Portfolio) else [(0, inner)]
        each = [
            [rate * np.array(_of_law(law_of(law), worth, ends[-1])) for law, rate in poisson_sums(*part)]
            for part in parts
        ]
        values, errors = np.array([np.sum([np.zeros(2), *own], axis=0) for own in each]).T
    of_table = others.bulk_error + float(others.error_at(ends[-1:])[0]) * (ends[-1] > others.low)
    return values / values.sum(), (errors + values * of_table) / values.sum()


def _loan_split(model: Any, evaluator: Evaluator, ends: Floats, weights: Floats) -> Split:
    loans = plain(getattr(model, "of", model))
    found, kept = np.zeros((2, len(loans.amounts))), (loans.amounts > 0) & (loans.chances > 0)
    facts: Any = evaluator.facts
    found[:, kept] = (
        loan_shares(facts, ends, weights, evaluator.session.keys(1)[0])[:2] if kept.sum() > 1 else [[1.0], [0.0]]
    )
    return found[0], found[1]


def _by_splitting(model: Any, level: float, session: Session, is_poisson: bool) -> list[Estimate]:
    """The shortfall to the tolerance, split in proportions that have errors of their own."""
    splits: list[Split] = []

    def measure(evaluator: Evaluator, _: list[int]) -> list[Result]:
        (whole,) = shortfalls(evaluator, [level], session.settings.rtol, session.settings.replicates)
        if (
            whole.has_value
            and 0 < whole.value < math.inf
            and (whole.error <= session.settings.rtol * whole.value or evaluator.is_random or not splits)
        ):
            ends = _ends(evaluator, level, session.settings.rtol)
            splits.append(_poisson_split(model, *ends) if is_poisson else _loan_split(model, evaluator, *ends))
        return [whole]

    (whole,) = answered(lambda: model, CONTRIBUTION, [level], session, measure)
    shares, errors = splits[-1] if splits else (np.ones(len(_names(model))), np.zeros(1))
    errors = np.hypot(errors * whole.value, shares * whole.standard_error) if splits else shares * whole.standard_error
    head, tail = (whole.quantity, whole.threshold, whole.level), tuple(vars(whole).values())[5:]
    return [
        Estimate(*head, value, error, *tail)
        for value, error in zip((shares * whole.value).tolist(), errors.tolist(), strict=True)
    ]


def shares_of(model: Any, level: float, settings: Settings) -> dict[str | int, Estimate]:
    """Each part's share of the shortfall, by its name."""
    if not has_parts(model):
        raise InputError(
            f"contributions are those of a Portfolio's parts or a table's rows, and {describe(model):.60} is not one"
        )
    model, session = plain(model), Session(settings)
    is_poisson = isinstance(model, Events) or isinstance(getattr(model, "dependence", None), SharedFrequency)
    is_table = is_poisson or (
        isinstance(plain(getattr(model, "of", model)), Loans) and not hasattr(problem_of(model), "line_means")
    )
    found = _by_splitting(model, level, session, is_poisson) if is_table else _by_lines(model, level, session)
    return dict(zip(_names(model), found, strict=True))
