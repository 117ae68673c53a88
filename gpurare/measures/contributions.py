"""Each line's share of the shortfall: E[S_l | S > VaR], with an atom at the VaR weighted as in the shortfall."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpurare.core.arrays import Floats
from gpurare.core.limits import TINY, TooSmall
from gpurare.errors import InputError
from gpurare.estimation import messages
from gpurare.estimation.results import Result
from gpurare.estimation.run import Run
from gpurare.execution.session import Session
from gpurare.measures.finding.jumps import just_below
from gpurare.measures.quantile import quantile
from gpurare.measures.shortfall import shortfall
from gpurare.measures.tails import Tails
from gpurare.methods.base import Simulator
from gpurare.methods.registry import SOLVER
from gpurare.problems import Problem

_AIM = 0.4  # of the tolerance, for each of the errors in the quantile, the shortfall and the means
_FIRST_REPLICATES = 1024  # of each stratum
_GROWTH = (1.3, 8.0)
_FAINT = 1e-3  # of the shortfall: a smaller share is sought only as well as one of this size


class _Means(NamedTuple):
    """P(S > b), and then E[S_l; S > b] for each line."""

    values: Floats
    errors: Floats
    replicates: int = 0
    warnings: tuple[str, ...] = ()


def _solved(tails: Tails, x: float, rtol: float) -> _Means:
    assert tails.solving is not None
    values, errors, obstacle = tails.solving.by_line(x, rtol)
    advice = messages.advice(tails.form, SOLVER.name)
    return _Means(values, errors, 0, (messages.unsolved(SOLVER.name, obstacle, advice),) if obstacle else ())


def _simulated(tails: Tails, x: float, rtol: float) -> _Means:
    assert isinstance(tails.method, Simulator)
    session, plan = tails.session, tails.method.plan(tails.form.estimand_by_line(x, rtol))
    pilot = Run(plan, session)
    pilot.extend_to([_FIRST_REPLICATES] * len(plan.strata))
    run, summary, work = Run(plan, session, pilot.summary), pilot.summary, pilot.work

    def allowed() -> Floats:
        sizes = np.nan_to_num(np.abs(summary.value), posinf=0.0)
        return rtol * np.maximum(np.append(sizes[0], np.maximum(sizes[1:], _FAINT * sizes[1:].sum())), TINY)

    if (replicates := session.settings.replicates) is not None:
        run.complete(replicates, allowed())
    while replicates is None and not session.expired and not session.abandoned:
        growth = float(np.nan_to_num(summary.error / allowed()).clip(max=_GROWTH[1]).max()) ** 2
        if growth <= 1 and run.work:
            break
        work *= float(np.clip(_GROWTH[0] * growth, *_GROWTH))
        run.extend_to(np.maximum(work * run.proportions(allowed(), work), _FIRST_REPLICATES))
        summary = run.summary
    run = run if run.counts.all() else pilot
    found = () if run.summary.value[0] else (messages.no_hits(plan.method, messages.advice(tails.form, plan.method)),)
    return _Means(run.summary.value, run.summary.error, run.replicates, found)


def _shares(
    tails: Tails, level: float, means_at: Callable[[Tails, float, float], _Means], owners: Floats
) -> list[Result]:
    form, p, rtol = tails.form, 1 - level, _AIM * tails.session.settings.rtol
    at, total = quantile(tails, level, rtol, rtol).result, shortfall(tails, level, rtol)
    if not math.isfinite(at.value + at.error):
        return [at._replace(value=math.nan, method=tails.method.name)] * len(owners)

    def above(x: float) -> _Means:
        means = np.append(1.0, form.line_means)
        if (chance := form.exact(x)) is not None and (not chance or x <= 0):
            return _Means(np.append(chance, means[1:] if chance else 0 * np.isfinite(means[1:])), np.zeros(len(means)))
        try:
            return means_at(tails, x, rtol)
        except TooSmall:
            return _Means(*np.zeros((2, len(means))))

    found = above(at.value)
    values, errors = found.values, found.errors
    if math.isinf(errors[0]):
        return [Result(math.nan, math.inf, 0, tails.method.name, (messages.NOTHING,))] * len(owners)
    if not at.error and at.value and (below := just_below(form, at.value)) < at.value:  # in an atom
        reaching = above(below)
        inside = float(np.clip((p - values[0]) / max(reaching.values[0] - values[0], TINY), 0.0, 1.0))
        with np.errstate(invalid="ignore"):
            values = np.where(np.isfinite(values), values + inside * (reaching.values - values), values)
        errors = np.hypot((1 - inside) * errors, inside * reaching.errors)
    # At a quantile of 0 the rest of the level lies in the atom there, which adds nothing.
    off = abs(values[0] / p - 1) if at.value else 0.0
    is_finite = np.isfinite(form.line_means)
    shares = owners @ np.where(is_finite, values[1:], 0.0) / p
    errors = np.hypot(owners @ np.where(is_finite, errors[1:], 0.0) / p, off * np.abs(shares))
    if math.isfinite(total.value):  # what the shares lack of the shortfall is error, and is spread over them
        weights = np.abs(shares) / max(np.abs(shares).sum(), TINY)
        lack = weights * (total.value - shares.sum())
        shares, errors = shares + lack, np.hypot(np.maximum(errors, np.abs(lack)), weights * total.error)
    endless = [
        sum(mean for mean, own in zip(form.line_means, row, strict=True) if own and mean == math.inf) for row in owners
    ]
    run = Result(0.0, 0.0, found.replicates, tails.method.name, at.warnings).warned(*total.warnings, *found.warnings)
    pairs = zip(shares.tolist(), errors.tolist(), endless, strict=True)
    return [
        Result(math.inf) if is_endless else run._replace(value=share, error=error) for share, error, is_endless in pairs
    ]


def contributions(problem: Problem, session: Session, level: float, owners: Floats) -> list[Result]:
    """`owners` has a row for each part, with 1 for each of its lines."""
    tails, settings = Tails(problem, session), session.settings
    if owners.shape[1] <= 1:
        whole = shortfall(tails, level)
        return [whole if row.any() else Result(0.0) for row in owners]
    if any(math.isnan(mean) or mean == -math.inf for mean in problem.line_means):
        raise InputError("a part whose left tail has no mean has no share of the shortfall")
    if tails.may_solve:
        session.settings = replace(settings, method=SOLVER)
        try:
            found = _shares(Tails(problem, session), level, _solved, owners)
        finally:
            session.settings = settings
        if settings.method is not None or not any(result.warnings for result in found):
            return found
    return _shares(tails, level, _solved if tails.method.name == SOLVER.name else _simulated, owners)
