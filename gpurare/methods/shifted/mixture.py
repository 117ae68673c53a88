"""Tunes the mixtures of shifts for dependent parts: a few pilots move them to the event's own means."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from gpurare.core import clock
from gpurare.core.arrays import Floats, log_sum_exp
from gpurare.core.limits import TINY
from gpurare.laws.device.chart import NORMAL
from gpurare.laws.links import Archimedean, Joint
from gpurare.methods.shifted.shifts import DENSE, Shifts, cap_of, latent_of, normals_of
from gpurare.methods.shifted.starts import Start, start_of_whole, starts_of_slabs
from gpurare.problems.dependent import DependentEstimand, DependentProblem

_PILOT_WORK, _PILOT_SIZES = 2**18, (1000, 16_000)
_ROUNDS, _ROUGH = (2, 4), 0.01  # pilots, for a tolerance above that and for a finer one
_AMPLE, _GROWTH = 48.0, 4  # after a pilot with fewer effective draws, the others are this much larger
_FEWEST = 12.0  # effective draws that may move a shift
_MOST_SIZE = 10.0  # of a hit of a stop-loss, in medians, so that no one hit counts for much
# What `_log_variance_near` may show before the event is cut into slabs. Where one mixture does well it is 10 to 80.
_MOST_VARIANCE = 150.0


class _Hits(NamedTuple):
    """The draws of a pilot that passed the threshold, as columns."""

    latent: Floats
    w: Floats
    owned: Floats  # each hit's weight, shared out among the components
    log_tail: float


def _effective_draws(weights: Floats) -> float:
    return float(weights.sum() ** 2 / max(weights @ weights, TINY))


def _pilot(estimand: DependentEstimand, shifts: Shifts, random: np.random.Generator, growth: int) -> _Hits | None:
    problem, joint = estimand.problem, estimand.problem.joint
    n, k = joint.loadings.shape
    size = growth * max(min(int(np.clip(_PILOT_WORK / n, *_PILOT_SIZES)), 16 * _PILOT_WORK // n), 32)
    component = random.choice(n + DENSE, size, p=shifts.shares / shifts.shares.sum())
    latent = random.standard_normal((k + n, size))
    latent += np.vstack([shifts.dense, np.zeros(k + n)])[np.maximum(component - n + 1, 0)].T
    part, columns = component[component < n], np.flatnonzero(component < n)
    latent[:k, columns] += joint.loadings[part].T * shifts.jumps[part]
    latent[k + part, columns] += joint.own_weights[part] * shifts.jumps[part]
    w = random.standard_normal(size) + shifts.common[component]
    x = problem.values(normals_of(joint, latent), w)
    hits = (x.sum(axis=0) > estimand.threshold) & (w >= shifts.slab.low) & (w < shifts.slab.high)
    if not hits.any():
        return None
    logs = shifts.log_densities(joint, latent[:, hits], w[hits])
    log_density = log_sum_exp(logs, axis=0)
    weights = np.exp(log_density.min() - log_density)
    if estimand.is_stop_loss:
        sizes = np.abs(np.minimum(x[:, hits], cap_of(estimand)).sum(axis=0) - estimand.threshold)
        weights *= 1 + np.minimum(sizes / max(np.median(sizes), TINY), _MOST_SIZE)
    log_tail = float(np.clip(log_sum_exp(-log_density) - math.log(size), math.log(TINY), 0.0))
    return _Hits(latent[:, hits], w[hits], np.exp(logs - log_density) * weights, log_tail)


def _moved(problem: DependentProblem, old: Floats, mean: Floats, draws: float) -> Floats:
    """A dense shift, moved to a pilot's mean as far as that stands out from its noise."""
    (_, classes, sizes), k = problem.classes, problem.joint.loadings.shape[1]
    is_drawn = problem.joint.own_weights > 0  # a kernel leaves the others out
    change = np.append(mean[:k], (np.bincount(classes, mean[k:]) / sizes)[classes] * is_drawn) - old
    basis = np.linalg.qr(np.column_stack([old, latent_of(problem.joint, problem.rising(np.zeros(len(classes)), 0.0))]))[
        0
    ]
    rest = change - (plain := basis @ (basis.T @ change))
    return np.asarray(old + plain + rest * max(1 - 1.5 * (k + len(sizes)) / draws / max(rest @ rest, TINY), 0.0))


def _with_dense_moved(problem: DependentProblem, shifts: Shifts, hits: _Hits) -> Shifts:
    n, joint = len(problem.parts), problem.joint
    dense, common = shifts.dense.copy(), shifts.common.copy()
    of_jumps = latent_of(joint, hits.owned[:n].sum(axis=1) * shifts.jumps)
    for m, own in enumerate([hits.owned[:n].sum(axis=0), *hits.owned[n:-1]]):
        if (draws := _effective_draws(own)) > _FEWEST:
            dense[m] = _moved(problem, dense[m], (hits.latent @ own - (m == 0) * of_jumps) / own.sum(), draws)
            if m and joint.link.mixing.kind != NORMAL:
                common[n + m - 1] = hits.w @ own / own.sum()
    return shifts._replace(dense=dense, common=common)


def _refined(problem: DependentProblem, shifts: Shifts, floor: Floats, hits: _Hits) -> Shifts:
    """One step of expectation and maximisation. Parts of one class pool their hits."""
    n, joint, (_, classes, sizes) = len(problem.parts), problem.joint, problem.classes
    moved, owned = _with_dense_moved(problem, shifts, hits), hits.owned[:n]

    def pooled(values: Floats) -> Floats:
        return np.asarray(np.bincount(classes, values.sum(axis=1)), dtype=float)[classes]

    totals = pooled(owned)
    is_seen = totals**2 > _FEWEST * pooled(owned**2)
    before, after = normals_of(joint, np.column_stack([shifts.dense[0], moved.dense[0]])).T
    jumps = np.where(is_seen, pooled(owned * normals_of(joint, hits.latent)) / totals, shifts.jumps + before) - after
    if joint.link.mixing.kind != NORMAL:
        moved.common[:n] = np.where(is_seen, pooled(owned * hits.w) / totals, shifts.common[:n])
    fitted, draws = np.append(totals / sizes[classes], hits.owned[n:].sum(axis=1)), _effective_draws(hits.owned.sum(0))
    trust = draws / (draws + 4 * _FEWEST)
    shares = floor + (1 - floor.sum()) * (trust * fitted / fitted.sum() + (1 - trust) * shifts.shares)
    return moved._replace(shares=shares, jumps=jumps, log_tail=hits.log_tail)


def _tuned(estimand: DependentEstimand, start: Start) -> Shifts:
    """The pilots have a seed of their own, so the plan rests on the problem alone."""
    shifts, random, growth = start.shifts, np.random.default_rng(0), 1
    is_fine = estimand.rtol < _ROUGH
    for _ in range(_ROUNDS[is_fine]):
        clock.check()
        if hits := _pilot(estimand, shifts, random, growth):
            shifts = _refined(estimand.problem, shifts, start.floor, hits)
        if is_fine and (not hits or _effective_draws(hits.owned.sum(axis=0)) < _AMPLE):
            growth = _GROWTH
    return shifts


def _log_variance_near(joint: Joint, blend: Shifts, whole: Shifts) -> float:
    """The log of the relative variance that `whole` gets from around the likeliest jump of `blend`."""
    n = len(blend.jumps)
    part = int(blend.squares(joint)[:n].argmin())
    latent = blend.dense[0] + latent_of(joint, blend.jumps * (np.arange(n) == part))
    log_density = log_sum_exp(whole.log_densities(joint, latent[:, None], blend.common[part, None]))
    log_chance = log_sum_exp(special.log_ndtr(-np.sqrt(np.maximum(blend.squares(joint)[:n], 0.0))))
    return float(log_chance - log_density - 2 * whole.log_tail)


def shifts_for(estimand: DependentEstimand) -> list[Shifts]:
    """One mixture for the whole event; or one for each slab of a frailty, if that would seldom draw a likely blend."""
    problem, threshold = estimand.problem, estimand.threshold
    with np.errstate(all="ignore"):
        start = start_of_whole(problem, threshold)
        whole = _tuned(estimand, start)
        if not isinstance(problem.joint.link, Archimedean):
            return [whole]
        slabs = starts_of_slabs(problem, threshold, start.shifts)
        worst = max(_log_variance_near(problem.joint, slab.shifts, whole) for slab in slabs)
        return [_tuned(estimand, slab) for slab in slabs] if worst > math.log(_MOST_VARIANCE) else [whole]
