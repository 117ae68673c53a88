"""Value at risk: the least threshold at which the tail is at most 1 - level."""

import math

from gpurare.estimation import messages
from gpurare.estimation.results import Result
from gpurare.measures.finding.bracket import Bracket
from gpurare.measures.finding.jumps import in_atom
from gpurare.measures.finding.root import Root
from gpurare.measures.finding.scale import Scale
from gpurare.measures.finding.search import COARSE, SIDE, Quantile, Search
from gpurare.measures.tails import Tails
from gpurare.problems.base import rounded_up

_SURE = 4.0  # standard errors between the level and an edge of the atom
_FINER = 8  # the second look at that edge is this much more accurate than the first
_FAINT = 0.01  # of the tolerance: atoms or steps this small leave the tail as good as smooth
_LOW_LEVEL = 1e-3  # from here up, a sum with atoms keeps its own side, where a tie has the right quantile
_LEAST_SIZE = 0.1  # of the spread, for a quantile near 0
_NEAR = 1e-4  # of the first step: where a bracket around a jump starts
_FIRST_STRIDES = 2  # in a first step, where a bracket is all of the search
_PROBE, _NARROWEST_PROBE = 3, 30  # the first slope is measured over a step this many times shorter, or as guessed
_STEPS = (1e-9, 1.0)  # the least and most of a search's first step, in its own coordinate


def _beside_atom(tails: Tails, p: float, atom: float) -> tuple[int, bool, Result]:
    """Whether the quantile is above 0 (1), below it (-1) or in the atom there (0); whether surely; and P(X > 0)."""
    for rtol in (COARSE, COARSE / _FINER, min(tails.session.settings.rtol, COARSE / _FINER) / 2):
        above = tails.at([0.0], [rtol])[0]
        if is_sure := min(abs(above.value - p), abs(above.value + atom - p)) >= _SURE * above.error:
            break
    return int(above.value > rounded_up(p)) - int(above.value + atom < p), is_sure, above


def upper_quantile(tails: Tails, p: float, log_error: float | None = None, rtol: float = 0.0) -> Quantile:
    """The least x with P(X > x) <= p: to `rtol` (by default the session's), or to `log_error` in log odds."""
    problem, settings = tails.form, tails.session.settings
    if why := tails.problem.why_infinite:
        return Quantile(Result(math.inf, warnings=(f"the maximum is infinite, because {why}",)))
    low, high = problem.support
    if low == high:
        return Quantile(Result(low))
    if (looked_up := problem.exact_quantile(p)) is not None:
        return Quantile(Result(*looked_up))
    if problem.atom_at_zero:
        side, is_sure, above = _beside_atom(tails, p, problem.atom_at_zero)
        if side == 0 and is_sure:
            return Quantile(above._replace(value=0.0, error=0.0))
        if side == 0:
            error = problem.guess(p).spread * above.error / min(p, 1 - p)
            return Quantile(above._replace(value=0.0, error=error).warned(messages.ATOM_EDGE))
        low, high = (0.0, high) if side > 0 else (low, 0.0)
    (centre, spread, guess), rtol = problem.guess(p), rtol or settings.rtol
    jumps = problem.largest_atom > _FAINT * rtol * min(p, 1 - p)
    if jumps:  # an end of the support may be the quantile, so the search must be able to pass it
        low, high = (low if problem.atom_at_zero and not low else low - spread - abs(low)), high + spread + abs(high)
        guess = min(guess, problem.support[1])
    scale = Scale(low, high, centre, spread)
    guess = scale.inside(guess)
    u, reach = scale.u(guess), max(spread, abs(guess - centre)) / 2
    step = max(abs(scale.u(scale.inside(near)) - u) for near in (guess - reach / 2, guess + reach))
    step = min(max(step, _STEPS[0]), _STEPS[1])
    span = scale.u(scale.inside(problem.guess(p * math.exp(-SIDE)).quantile)) - u
    search, span = Search(tails, p, scale), span if step / _NARROWEST_PROBE < span < step else step / _PROBE
    # An error e in the tail is one of about e * reach in the quantile.
    needed = log_error or min(rtol * max(abs(guess) / reach, _LEAST_SIZE), COARSE)
    is_stepped = jumps and not (problem.spacing or math.inf) < _FAINT * rtol * abs(guess)
    if (is_stepped and problem.spacing and tails.may_solve) or tails.is_solved_near(
        search.places(u, span), needed * (1 - p)
    ):
        solved = Root(tails, p, scale).find(u, step, rtol, log_error)
        if jumps and (exact := in_atom(tails, p, solved.result)) is not None:
            return Quantile(exact)
        if settings.method is not None or not solved.result.warnings:
            return solved
    replicates = None if log_error else settings.replicates
    if is_stepped:
        return Bracket(tails, p, scale, replicates, jumps=True).find(u, step / _FIRST_STRIDES, rtol)
    if tails.shares_surveys and not replicates and (found := search.at_once(u, span, rtol, log_error)) is not None:
        return found
    near, slope = search.approach(u, step, span)
    settled = search.settle(near, slope, rtol, log_error, replicates) if math.isfinite(slope) else None
    return settled or Bracket(tails, p, scale, replicates, jumps).find(
        near, min(max(1 / slope, _NEAR * step), step), rtol
    )


def mirror_for(tails: Tails, level: float) -> Tails | None:
    """The tails of -X, if the level is better found there: 1 - P would need far more digits than P."""
    reflected = tails.problem.reflected() if level < (_LOW_LEVEL if tails.problem.largest_atom else 1 / 2) else None
    return None if reflected is None else Tails(reflected, tails.session)


def quantile(tails: Tails, level: float, log_error: float | None = None, rtol: float = 0.0) -> Quantile:
    if (mirrored := mirror_for(tails, level)) is None:
        return upper_quantile(tails, 1 - level, log_error, rtol)
    result, hazard = upper_quantile(mirrored, level, log_error, rtol)
    return Quantile(result._replace(value=0.0 - result.value), hazard * level / (1 - level))
