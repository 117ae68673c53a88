"""Value at risk: the least threshold at which the tail is at most 1 - level. Levels share their searches' points."""

from bisect import bisect_left
from collections.abc import Callable

import numpy as np

from gpurare.estimation import messages
from gpurare.estimation.status import Result, Status
from gpurare.evaluators.base import Evaluator
from gpurare.measures.scale import Scale
from gpurare.measures.search import SURE, Allowed, Probe, Quantile, Sample, Search
from gpurare.methods.base import Request
from gpurare.problems.base import What, rounded_up

_LOW_LEVEL = 1e-3  # from here up, a solver has digits enough for 1 - P, and a tie at an atom has the right quantile
_NEAR_ZERO = {True: 0.25, False: 1e-4}  # of the spread: the size that a quantile near 0 is taken to have, if simulated


def _sampled(evaluator: Evaluator, asked: list[tuple[Search, Probe]], replicates: int | None) -> list[Sample]:
    """The tail at each probe. Its error is relative to the search's p, since only its height there matters."""
    found: dict[int, Result] = {}
    for runs in {replicates if probe.is_last_run else None for _, probe in asked}:
        places = [k for k, (_, probe) in enumerate(asked) if (replicates if probe.is_last_run else None) == runs]
        x, rtols, floors = np.array([(q.x, q.rtol * (1 - s.p), s.p) for s, q in (asked[k] for k in places)]).T
        found.update(zip(places, evaluator.evaluate(Request(What.TAIL, x, rtols, floors, runs)), strict=True))
    return [Sample(probe.x, found[k]) for k, (_, probe) in enumerate(asked)]


def _share(samples: list[Sample], searches: list[Search]) -> None:
    """Offers each search the nearest of the samples that are surely on each side of its quantile."""
    samples = sorted(sample for sample in samples if sample.tail.has_value)
    values, margins = np.array([(s.tail.value, SURE * s.tail.error) for s in samples]).reshape(-1, 2).T
    least_before = (-np.maximum.accumulate((values - margins)[::-1])[::-1]).tolist()
    most_after = (-np.minimum.accumulate(values + margins)).tolist()
    for search in searches:
        low, high = bisect_left(least_before, -rounded_up(search.p)) - 1, bisect_left(most_after, -search.p)
        search.offer(samples[low] if low >= 0 else None, samples[high] if high < len(samples) else None)


def upper_quantiles(
    evaluator: Evaluator, tails: list[float], allowed: Allowed, rtol: float, replicates: int | None = None
) -> list[Quantile]:
    """The least x with P(X > x) <= p, for each p of `tails`."""
    low, high = evaluator.facts.support
    if low == high or not tails:
        return [Quantile.at(Result(low))] * len(tails)
    if (looked_up := evaluator.quantiles(tails)) is not None:
        return list(map(Quantile.at, looked_up))
    scale = Scale(low, high, *evaluator.facts.guess(1 / 2)[:2])
    searches = open_ = [Search(evaluator, scale, p, allowed, rtol, replicates) for p in tails]
    while open_:
        # Once the outermost levels have brackets, all those between them have.
        lost = sorted((search for search in open_ if not search.is_bracketed), key=lambda search: search.p)
        active = [search for search in open_ if search.is_bracketed or search in (lost[0], lost[-1])]
        probes = [search.probes() for search in active]
        samples = _sampled(evaluator, [(s, q) for s, own in zip(active, probes, strict=True) for q in own], replicates)
        each = iter(samples)
        for search, own in zip(active, probes, strict=True):
            search.take([next(each) for _ in own])
        if len(open_ := [search for search in open_ if search.found is None]) and len(searches) > 1:
            _share(samples, open_)
        if evaluator.session.expired:
            for search in open_:
                search.finish()
            break
    return [search.found for search in searches if search.found is not None]


def mirror_for(evaluator: Evaluator, level: float) -> bool:
    """Whether the level is better found in the tail of -X, since 1 - P would need far more digits than P."""
    return level < _LOW_LEVEL or (level < 1 / 2 and evaluator.is_random and not evaluator.facts.jumps.largest)


def quantiles(
    evaluator: Evaluator, levels: list[float], allowed: Allowed, rtol: float, replicates: int | None = None
) -> list[Quantile]:
    """The least x with P(X <= x) >= level, for each level."""
    low = [k for k, level in enumerate(levels) if mirror_for(evaluator, level)]
    found: dict[int, Quantile] = {}
    if low and (mirror := evaluator.reflected()) is not None:
        # The mirror's quantile is the largest of a flat stretch, unless its level is lowered past the tie.
        tails = [2 * levels[k] - rounded_up(rounded_up(levels[k])) for k in low]
        for k, (result, below, above, excess) in zip(
            low, upper_quantiles(mirror, tails, allowed, rtol, replicates), strict=True
        ):
            if above - below > 0 == result.error:  # an atom, which the bracket must still hold at its top
                below, above = above, 2 * above - below
            found[k] = Quantile(result._replace(value=0.0 - result.value), -above, 0.0 - below, excess)
    high = [k for k in range(len(levels)) if k not in found]
    found.update(
        zip(high, upper_quantiles(evaluator, [1 - levels[k] for k in high], allowed, rtol, replicates), strict=True)
    )
    return [found[k] for k in range(len(levels))]


def size_of(evaluator: Evaluator) -> Callable[[float], float]:
    """What a quantile's error is measured against: its own size, unless it may be 0 without being an atom there."""
    low, high = evaluator.facts.support
    least = _NEAR_ZERO[evaluator.is_random] * evaluator.facts.guess(1 / 2).spread if low < 0 < high else 0.0
    return lambda x: max(abs(x), least)


def values_at_risk(evaluator: Evaluator, levels: list[float], rtol: float, replicates: int | None) -> list[Result]:
    size, results = size_of(evaluator), []
    for quantile in quantiles(evaluator, levels, lambda x, _: rtol * size(x), rtol, replicates):
        result = quantile.result.judged(rtol * size(quantile.result.value))
        is_near_zero = result.status is Status.MET and result.error > rtol * abs(result.value) and not replicates
        results.append(result.warned(Status.MET, messages.NEAR_ZERO) if is_near_zero else result)
    return results
