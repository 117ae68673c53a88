"""The shifts that a mixture starts from: one for each part's big jump, and two for a rise of many.

Each is the likeliest point that passes the threshold along its direction, so no way into the event rests on a pilot's
having seen it.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import special

from gpurare.core import clock
from gpurare.core.arrays import Floats, Ints, log_sum_exp
from gpurare.core.limits import TINY
from gpurare.laws.links import REACH
from gpurare.methods.shifted.shifts import DENSE, Shifts, Slab, latent_of, normals_of
from gpurare.problems.dependent import DependentProblem, Rays, angles_of

_BISECTIONS = 9
_MOST_WORK = 2**17  # values in one step of the search for the jumps. Past that, like parts share a result.
_MAIN_FACTORS, _APART = 4, 0.9  # that are tried both ways; and the cosine below which two directions differ
_KEPT, _EVEN, _PLAIN = 0.1, 0.08, 0.02  # shares that stay as at the start, are spread evenly, and have no shift
_SLAB_WIDTH, _MOST_SLABS = 1.8, 12  # in standard deviations: a shift to a slab's middle lands in it 63% of the time
_MAY_COUNT = 20.0  # a way that is rarer by e^-20 at its nearest point may still count, since many lead there


class Start(NamedTuple):
    shifts: Shifts
    floor: Floats  # the shares that every later mixture keeps


def _radii(problem: DependentProblem, rays: Rays, threshold: float, w: float = 0.0) -> Floats:
    """How far each ray goes before it passes, from where the common normal is `w`."""
    low, high = np.zeros(len(rays.w)), np.full(len(rays.w), REACH + 1)
    for _ in range(_BISECTIONS):
        clock.check()
        middle = (low + high) / 2
        reached = Rays(rays.z * middle, w + rays.w * middle)
        passes = problem.totals_along(reached, np.ones(len(middle))) > threshold
        low, high = np.where(passes, low, middle), np.where(passes, middle, high)
    return high


def _nearest(problem: DependentProblem, directions: Floats, threshold: float) -> tuple[Floats, Floats]:
    """For each direction of the parts' normals, the least shift along it and of the common normal that passes."""
    angles = angles_of(problem.joint)
    z = (directions[:, :, None] * np.cos(angles)).reshape(len(directions), -1)
    rays = Rays(z, np.tile(np.sin(angles), directions.shape[1]))
    radii = _radii(problem, rays, threshold).reshape(-1, len(angles))
    best = angles[radii.argmin(axis=1)]
    return radii.min(axis=1) * np.cos(best), radii.min(axis=1) * np.sin(best)


class _Searched(NamedTuple):
    """The parts whose jumps are searched for. The others take a result from those that reach about as far."""

    directions: Floats  # of the parts' normals, in the jump of each
    ranks: Ints  # theirs, by their reach
    all_ranks: Ints

    @classmethod
    def of(cls, problem: DependentProblem) -> "_Searched":
        (firsts, classes, _), n = problem.classes, len(problem.parts)
        reaches = np.array([problem.parts[k].upper_quantile(1e-9) - problem.parts[k].centre for k in firsts.tolist()])
        order, most = np.argsort(-reaches), max(_MOST_WORK // (n * len(angles_of(problem.joint))), 4)
        ranks = np.arange(len(order))
        if len(order) > most:
            ranks = np.unique(np.geomspace(1, len(order), most).astype(int) - 1)
        weights = problem.joint.signs[:, None] * (np.arange(n)[:, None] == firsts[order[ranks]])
        return cls(problem.effect(weights), ranks, np.argsort(order)[classes])

    def for_all(self, values: Floats) -> Floats:
        return np.interp(self.all_ranks, self.ranks, values)


def _rises(problem: DependentProblem, threshold: float) -> tuple[Floats, Floats]:
    """The two nearest shifts that differ, among a rise of all, its refinement, and each main factor either way."""
    joint, n = problem.joint, len(problem.parts)
    found = [latent_of(joint, problem.rising(np.zeros(n), 0.0))]
    unit = found[0] / max(float(np.linalg.norm(found[0])), TINY)
    along, common = _nearest(problem, normals_of(joint, unit[:, None]), threshold)
    found.append(latent_of(joint, problem.rising(normals_of(joint, along * unit[:, None])[:, 0], float(common[0]))))
    for factor in np.linalg.svd(joint.loadings, full_matrices=False)[2][:_MAIN_FACTORS] if joint.loadings.size else ():
        for z in (joint.loadings @ factor, -joint.loadings @ factor):
            found.append(latent_of(joint, problem.rising(3 * z, 0.0) * (z * joint.signs > 0)))
    found = [own for own in found if own.any()] or found[:1]  # no part may rise one way along a factor
    units = np.array([own / max(float(np.linalg.norm(own)), TINY) for own in found])
    along, common = _nearest(problem, normals_of(joint, units.T), threshold)
    order = np.argsort(np.hypot(along, common), kind="stable")
    chosen = [order[0], next((k for k in order if units[k] @ units[order[0]] < _APART), 0)]
    return along[chosen, None] * units[chosen], common[chosen]


def _shared_out(problem: DependentProblem, shifts: Shifts) -> Start:
    """The shifts with shares and a tail that follow from their lengths."""
    n, radii = len(shifts.jumps), np.sqrt(np.maximum(shifts.squares(problem.joint)[:-1], 0.0))
    logs = special.log_ndtr(-radii)
    counts = (logs > logs.max() - _MAY_COUNT - math.log(n)) & (radii <= max(REACH, radii.min()))
    even = np.append(np.full(n, 1 / n), np.ones(DENSE - 1) / 2) * counts
    even, likely = even / even.sum(), np.exp(logs - log_sum_exp(logs))
    floor = np.append(_KEPT * likely + _EVEN * even, _PLAIN)
    shares = floor + (1 - floor.sum()) * np.append(likely + even, 0.0) / 2
    return Start(shifts._replace(shares=shares, log_tail=float(np.clip(log_sum_exp(logs), math.log(TINY), 0.0))), floor)


def start_of_whole(problem: DependentProblem, threshold: float) -> Start:
    searched, (rises, of_rises) = _Searched.of(problem), _rises(problem, threshold)
    jumps, of_jumps = map(searched.for_all, _nearest(problem, searched.directions, threshold))
    common, dense = np.concatenate([of_jumps, of_rises, [0.0]]), np.vstack([0 * rises[0], rises])
    return _shared_out(problem, Shifts(np.empty(0), problem.joint.signs * jumps, common, dense, 0.0))


def starts_of_slabs(problem: DependentProblem, threshold: float, whole: Shifts) -> list[Start]:
    """For each slab of the common normal, up to that of the main rise: the jumps that pass from its middle."""
    n, searched = len(problem.parts), _Searched.of(problem)
    middles = np.linspace(0, whole.common[n], min(round(max(whole.common[n], 0.0) / _SLAB_WIDTH) + 1, _MOST_SLABS))
    edges, found = [-math.inf, *((middles[1:] + middles[:-1]) / 2).tolist(), math.inf], []
    for middle, slab in zip(middles.tolist(), pairwise(edges), strict=True):
        radii = _radii(problem, Rays(searched.directions, np.zeros(len(searched.ranks))), threshold, middle)
        jumps, common = problem.joint.signs * searched.for_all(radii), np.append(np.full(n, middle), whole.common[n:])
        found.append(_shared_out(problem, whole._replace(jumps=jumps, common=common, slab=Slab(*slab))))
    return found
