"""Finds the mixture of shifts for dependent parts: one for each part's big jump, and two for a rise of many.

Each starts at the likeliest point that passes the threshold along its direction, so no way into the event rests on a
pilot's having seen it. A few pilots then move the shifts to the event's own means.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from gpurare.core import clock
from gpurare.core.arrays import Floats, log_sum_exp
from gpurare.core.limits import TINY
from gpurare.laws.links import REACH, Joint
from gpurare.problems.base import What
from gpurare.problems.dependent import DependentEstimand, DependentProblem, Rays, angles_of

DENSE = 3  # shifts of all the normals. The first is common to the jumps.
_BISECTIONS = 9
_MOST_WORK = 2**17  # values in one step of the search for the jumps. Past that, like parts share a result.
_MAIN_FACTORS, _APART = 4, 0.9  # that are tried both ways; and the cosine below which two directions differ
_PILOT_WORK, _PILOT_SIZES = 2**18, (1000, 16_000)
_ROUNDS, _ROUGH = (2, 4), 0.01  # pilots, for a tolerance above that and for a finer one
_AMPLE, _GROWTH = 48.0, 4  # after a pilot with fewer effective draws, the others are this much larger
_FEWEST = 12.0  # effective draws that may move a shift
_KEPT, _EVEN, _PLAIN = 0.1, 0.08, 0.02  # shares that stay as at the start, are spread evenly, and have no shift
_LARGEST = 1e300


class Shifts(NamedTuple):
    """The components are the parts' jumps, the dense shifts after the first, and no shift."""

    shares: Floats
    jumps: Floats  # along each part's own normal
    common: Floats  # of the common normal, for each component
    dense: Floats  # (DENSE, factors + parts)
    log_tail: float

    @classmethod
    def none(cls, joint: Joint) -> "Shifts":
        n, k = joint.loadings.shape
        return cls(
            np.eye(1, n + DENSE, n + DENSE - 1)[0], np.zeros(n), np.zeros(n + DENSE), np.zeros((DENSE, k + n)), 0.0
        )

    def squares(self, joint: Joint) -> Floats:
        """The squared length of each component's shift."""
        lengths, moved = (self.dense**2).sum(axis=1), _normals(joint, self.dense[0][:, None])[:, 0]
        return np.concatenate([lengths[0] + self.jumps * (2 * moved + self.jumps), lengths[1:], [0.0]]) + self.common**2


def cap_of(estimand: DependentEstimand) -> float:
    """A part above this all but surely passes the thresholds. Its mean there is known, so no heavy tail is drawn."""
    problem = estimand.problem
    if estimand.what is What.TAIL:
        return _LARGEST
    lows = {law: min(max(law.low, law.centre - 10 * law.scale), 0.0) for law in problem.laws}
    return max(float(estimand.thresholds[-1]), 0.0) - sum(map(lows.__getitem__, problem.parts))


def _normals(joint: Joint, latent: Floats) -> Floats:
    """The parts' normals, from columns of factors and own normals."""
    k = joint.loadings.shape[1]
    return np.asarray(joint.loadings @ latent[:k] + joint.own_weights[:, None] * latent[k:])


def _latent(joint: Joint, weights: Floats) -> Floats:
    """The shift of factors and own normals that is these multiples of the parts' normals."""
    return np.concatenate([joint.loadings.T @ weights, joint.own_weights * weights])


def _nearest(problem: DependentProblem, directions: Floats, threshold: float) -> tuple[Floats, Floats]:
    """For each direction of the parts' normals, the least shift along it and of the common normal that passes."""
    angles = angles_of(problem.joint)
    rays = Rays(
        (directions[:, :, None] * np.cos(angles)).reshape(len(directions), -1),
        np.tile(np.sin(angles), directions.shape[1]),
    )
    low, high = np.zeros(len(rays.w)), np.full(len(rays.w), REACH + 1)
    for _ in range(_BISECTIONS):
        clock.check()
        middle = (low + high) / 2
        passes = problem.totals_along(rays, middle) > threshold
        low, high = np.where(passes, low, middle), np.where(passes, middle, high)
    radii = high.reshape(-1, len(angles))
    best = radii.argmin(axis=1)
    return radii.min(axis=1) * np.cos(angles[best]), radii.min(axis=1) * np.sin(angles[best])


def _first_jumps(problem: DependentProblem, threshold: float) -> tuple[Floats, Floats]:
    joint, (firsts, classes, _) = problem.joint, problem.classes
    n, signs = len(problem.parts), np.where(joint.flips, -1.0, 1.0)
    reaches = np.array([problem.parts[k].upper_quantile(1e-9) - problem.parts[k].centre for k in firsts.tolist()])
    order, most = np.argsort(-reaches), max(_MOST_WORK // (n * len(angles_of(joint))), 4)
    picked = (
        np.unique(np.geomspace(1, len(order), most).astype(int) - 1) if len(order) > most else np.arange(len(order))
    )
    parts = firsts[order[picked]]
    along, common = _nearest(problem, problem.effect(signs[:, None] * (np.arange(n)[:, None] == parts)), threshold)
    rank = np.argsort(order)[classes]
    return signs * np.interp(rank, picked, along), np.interp(rank, picked, common)


def _first_dense(problem: DependentProblem, threshold: float) -> tuple[Floats, Floats]:
    """The two nearest shifts that differ, among a rise of all, its refinement, and each main factor either way."""
    joint, n = problem.joint, len(problem.parts)
    found = [_latent(joint, problem.rising(np.zeros(n), 0.0))]
    unit = found[0] / max(float(np.linalg.norm(found[0])), TINY)
    along, common = _nearest(problem, _normals(joint, unit[:, None]), threshold)
    found.append(_latent(joint, problem.rising(_normals(joint, along * unit[:, None])[:, 0], float(common[0]))))
    main: Any = np.linalg.svd(joint.loadings, full_matrices=False)[2][:_MAIN_FACTORS] if joint.loadings.size else []
    for direction in (sign * own for own in main for sign in (1, -1)):
        found.append(
            _latent(
                joint,
                problem.rising(3 * joint.loadings @ direction, 0.0)
                * (joint.loadings @ direction * np.where(joint.flips, -1, 1) > 0),
            )
        )
    found = [own for own in found if own.any()] or found[:1]  # no part may rise one way along a factor
    units = np.array([own / max(float(np.linalg.norm(own)), TINY) for own in found])
    along, common = _nearest(problem, _normals(joint, units.T), threshold)
    order = np.argsort(np.hypot(along, common), kind="stable")
    chosen = [order[0], next((k for k in order if units[k] @ units[order[0]] < _APART), 0)]
    return along[chosen, None] * units[chosen], common[chosen]


def _first(problem: DependentProblem, threshold: float) -> tuple[Shifts, Floats]:
    """The shifts to start from, and the shares that every later mixture keeps some of."""
    (jumps, common), (dense, dense_common) = _first_jumps(problem, threshold), _first_dense(problem, threshold)
    radii = np.hypot(np.append(jumps, np.linalg.norm(dense, axis=1)), np.append(common, dense_common))
    logs, n = special.log_ndtr(-radii), len(jumps)
    # A way that is rarer by e^-20 at its nearest point may still count, since many lead there.
    even = (
        np.append(np.full(n, 1 / n), np.ones(DENSE - 1) / 2)
        * (logs > logs.max() - 20 - math.log(n))
        * (radii <= max(REACH, radii.min()))
    )
    likely = np.exp(logs - log_sum_exp(logs))
    floor = np.append(_KEPT * likely + _EVEN * even / even.sum(), _PLAIN)
    shares = floor + (1 - floor.sum()) * np.append(likely + even / even.sum(), 0.0) / 2
    log_tail = float(np.clip(log_sum_exp(logs), math.log(TINY), 0.0))
    return Shifts(
        shares, jumps, np.concatenate([common, dense_common, [0.0]]), np.vstack([0 * dense[0], dense]), log_tail
    ), floor


def _moved(problem: DependentProblem, old: Floats, mean: Floats, draws: float) -> Floats:
    """A dense shift, moved to a pilot's mean as far as that stands out from its noise."""
    (_, classes, sizes), k = problem.classes, problem.joint.loadings.shape[1]
    is_drawn = problem.joint.own_weights > 0  # a kernel leaves the others out
    change = np.append(mean[:k], (np.bincount(classes, mean[k:]) / sizes)[classes] * is_drawn) - old
    basis = np.linalg.qr(np.column_stack([old, _latent(problem.joint, problem.rising(np.zeros(len(classes)), 0.0))]))[0]
    rest = change - (plain := basis @ (basis.T @ change))
    return np.asarray(old + plain + rest * max(1 - 1.5 * (k + len(sizes)) / draws / max(rest @ rest, TINY), 0.0))


def _refined(
    estimand: DependentEstimand, shifts: Shifts, floor: Floats, random: np.random.Generator, growth: int
) -> tuple[Shifts, float]:
    """One round of expectation and maximisation on the weighted hits of a pilot, and their effective number."""
    problem, joint = estimand.problem, estimand.problem.joint
    (n, k), (_, classes, _) = joint.loadings.shape, problem.classes
    size = growth * max(min(int(np.clip(_PILOT_WORK / n, *_PILOT_SIZES)), 16 * _PILOT_WORK // n), 32)
    component = random.choice(n + DENSE, size, p=shifts.shares / shifts.shares.sum())
    latent = (
        random.standard_normal((k + n, size))
        + np.vstack([shifts.dense, np.zeros(k + n)])[np.maximum(component - n + 1, 0)].T
    )
    part, columns = component[component < n], np.flatnonzero(component < n)
    latent[:k, columns] += joint.loadings[part].T * shifts.jumps[part]
    latent[k + part, columns] += joint.own_weights[part] * shifts.jumps[part]
    z, w = _normals(joint, latent), random.standard_normal(size) + shifts.common[component]
    x = problem.values(z, w)
    if not len(hits := np.flatnonzero(x.sum(axis=0) > estimand.threshold)):
        return shifts, 0.0
    latent, z, w, dense = latent[:, hits], z[:, hits], w[hits], shifts.dense @ latent[:, hits]
    logs = np.vstack([dense[0] + shifts.jumps[:, None] * z, dense[1:], 0 * w]) + np.outer(shifts.common, w)
    logs += (np.log(shifts.shares) - shifts.squares(joint) / 2)[:, None]
    log_density = log_sum_exp(logs, axis=0)
    log_tail, weights = float(log_sum_exp(-log_density)) - math.log(size), np.exp(log_density.min() - log_density)
    if estimand.is_stop_loss:  # the hits count by their size too, but no one of them for much
        sizes = np.abs(np.minimum(x[:, hits], cap_of(estimand)).sum(axis=0) - estimand.threshold)
        weights *= 1 + np.minimum(sizes / max(np.median(sizes), TINY), 10.0)
    owned = np.exp(logs - log_density) * weights

    def draws(own: Floats) -> float:
        return float(own.sum() ** 2 / max(own @ own, TINY))

    dense, jumps, common, by_jump = (
        shifts.dense.copy(),
        shifts.jumps.copy(),
        shifts.common.copy(),
        owned[:n].sum(axis=0),
    )
    for m, own in enumerate([by_jump, *owned[n:-1]]):
        if draws(own) > _FEWEST:
            mean = (latent @ own - (m == 0) * _latent(joint, owned[:n].sum(axis=1) * jumps)) / own.sum()
            dense[m] = _moved(problem, dense[m], mean, draws(own))
            common[n + m - 1] = w @ own / own.sum() if m and joint.link.mixing.kind else common[n + m - 1]
    totals, squares, of_z, of_w = (
        np.bincount(classes, own.sum(axis=1))[classes]
        for own in (owned[:n], owned[:n] ** 2, owned[:n] * z, owned[:n] * w)
    )
    is_seen, before, after = (
        totals**2 > _FEWEST * squares,
        *_normals(joint, np.column_stack([shifts.dense[0], dense[0]])).T,
    )
    jumps = np.where(is_seen, of_z / totals, jumps + before) - after
    common[:n] = np.where(is_seen & bool(joint.link.mixing.kind), of_w / totals, common[:n])
    fitted = np.append(totals / np.bincount(classes)[classes], owned[n:].sum(axis=1))
    trust = draws(weights) / (draws(weights) + 4 * _FEWEST)
    shares = floor + (1 - floor.sum()) * (trust * fitted / fitted.sum() + (1 - trust) * shifts.shares)
    return Shifts(shares, jumps, common, dense, float(np.clip(log_tail, math.log(TINY), 0.0))), draws(weights)


def shifts_for(estimand: DependentEstimand) -> Shifts:
    """The pilots have a seed of their own, so the plan rests on the problem alone."""
    with np.errstate(all="ignore"):
        (shifts, floor), random = _first(estimand.problem, estimand.threshold), np.random.default_rng(0)
        is_fine, growth = estimand.rtol < _ROUGH, 1
        for _ in range(_ROUNDS[is_fine]):
            clock.check()
            shifts, draws = _refined(estimand, shifts, floor, random, growth)
            growth = _GROWTH if is_fine and draws < _AMPLE else growth
    return shifts
