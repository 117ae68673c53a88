"""A mixture of shifts of the normals behind a copula, and the slab of the event that it serves."""

import math
from typing import NamedTuple

import numpy as np

from gpurare.core.arrays import Floats
from gpurare.laws.links import Joint
from gpurare.problems.base import What
from gpurare.problems.dependent import DependentEstimand

DENSE = 3  # shifts of all the normals. The first is common to the jumps, and the second is the main rise.
_LARGEST = 1e300


class Slab(NamedTuple):
    """The draws whose common normal lies from `low` up to `high`."""

    low: float = -math.inf
    high: float = math.inf


class Shifts(NamedTuple):
    """The components are the parts' jumps, the dense shifts after the first, and no shift."""

    shares: Floats
    jumps: Floats  # along each part's own normal
    common: Floats  # of the common normal, for each component
    dense: Floats  # (DENSE, factors + parts)
    log_tail: float
    slab: Slab = Slab()

    @classmethod
    def none(cls, joint: Joint) -> "Shifts":
        n, k = joint.loadings.shape
        only_the_last = np.eye(1, n + DENSE, n + DENSE - 1)[0]
        return cls(only_the_last, np.zeros(n), np.zeros(n + DENSE), np.zeros((DENSE, k + n)), 0.0)

    def squares(self, joint: Joint) -> Floats:
        """The squared length of each component's shift."""
        lengths, moved = (self.dense**2).sum(axis=1), normals_of(joint, self.dense[0][:, None])[:, 0]
        return np.concatenate([lengths[0] + self.jumps * (2 * moved + self.jumps), lengths[1:], [0.0]]) + self.common**2

    def log_densities(self, joint: Joint, latent: Floats, w: Floats) -> Floats:
        """Each component's share times its density over the normals' own, at columns of draws."""
        products = self.dense @ latent
        of_jumps = products[0] + self.jumps[:, None] * normals_of(joint, latent)
        exponents = np.vstack([of_jumps, products[1:], 0 * w]) + np.outer(self.common, w)
        return np.asarray(exponents + (np.log(self.shares) - self.squares(joint) / 2)[:, None])


def cap_of(estimand: DependentEstimand) -> float:
    """A part above this all but surely passes the thresholds. Its mean there is known, so no heavy tail is drawn."""
    problem = estimand.problem
    if estimand.what is What.TAIL:
        return _LARGEST
    lows = {law: min(max(law.low, law.centre - 10 * law.scale), 0.0) for law in problem.laws}
    return max(float(estimand.thresholds[-1]), 0.0) - sum(map(lows.__getitem__, problem.parts))


def normals_of(joint: Joint, latent: Floats) -> Floats:
    """The parts' normals, from columns of factors and own normals."""
    k = joint.loadings.shape[1]
    return np.asarray(joint.loadings @ latent[:k] + joint.own_weights[:, None] * latent[k:])


def latent_of(joint: Joint, weights: Floats) -> Floats:
    """The shift of factors and own normals that is these multiples of the parts' normals."""
    return np.concatenate([joint.loadings.T @ weights, joint.own_weights * weights])
