"""`banded` for ruin within a time. The claims are banded and tilted as a walk's gains are, and the waits tilted too.

With the claims tilted by theta and the premiums between them by -eta, a path that crosses b with the premiums y
weighs at most e^(-theta b + (eta - theta) y), if eta is such that the two normalising constants cancel. At
Lundberg's theta, eta = theta. A larger one hurries the claims, so that the tilted walk crosses within the horizon.
"""

import math

import numpy as np
from scipy.special import log_ndtr

from gpurare.core.arrays import Floats, log_sum_exp
from gpurare.core.limits import TINY
from gpurare.core.plan import Stratum
from gpurare.laws.counts import Counts
from gpurare.laws.device.alias import Choice
from gpurare.laws.device.cells import CHOICE_BITS, Cells
from gpurare.methods.banded.walks import LATE_LOG_SHARE, STEP_COST, Costs, WalkBands, log_steps
from gpurare.problems.ruin import RuinEstimand, RuinProblem

_LOG_LUMPS = (-25.0, -12.0)  # of the waits: a tilt seeks out the short ones
_HURRIES = np.geomspace(1e-9, 1e9, 400)  # eta, times the typical cost
_ENDLESS = 2**62  # steps: only the budget ends the walk
_STEPS_PER_CLAIM = 1.6  # the cost of a step with a wait, beside one without


class _Waits:
    """The premiums between two claims, as cells."""

    def __init__(self, problem: RuinProblem):
        self.cells, self.budget = Cells.of(problem.cost, *_LOG_LUMPS), problem.budget
        count = len(self.cells.masses)
        # All waits past the horizon end the walk alike.
        self.x = np.clip(self.cells.at(np.arange(count), np.zeros(count)), 0.0, self.budget)
        self.log_masses = np.log(self.cells.masses)
        self._etas = _HURRIES / problem.typical_cost
        logs = self.log_masses - self._etas[:, None] * self.x
        totals = log_sum_exp(logs, axis=1)
        self._means = np.exp(logs - totals[:, None]) @ self.x
        falls = np.where(
            totals > -1e-3,
            -np.log1p(np.maximum(np.expm1(-self._etas[:, None] * self.x) @ self.cells.masses, -0.5)),
            -totals,
        )
        self._log_falls = np.maximum.accumulate(np.log(np.maximum(falls, TINY)))
        self.plain = self.choice(0.0)

    def balancing(self, log_phi: Floats) -> tuple[Floats, Floats]:
        """The eta with log E e^(-eta Y) = -`log_phi`, or 0 if that would be negative; and the mean of Y under it."""
        logs = np.log(np.maximum(log_phi, TINY))
        etas = np.exp(np.interp(logs, self._log_falls, np.log(self._etas), left=-np.inf, right=np.inf))
        return etas, np.interp(logs, self._log_falls, self._means)

    def choice(self, eta: float) -> Choice:
        return Choice.of(self.log_masses, self.log_masses - eta * self.x, CHOICE_BITS)

    def moments(self, eta: float) -> tuple[float, float]:
        weights = np.exp((logs := self.log_masses - eta * self.x) - log_sum_exp(logs))
        mean = float(weights @ self.x)
        return mean, float(np.hypot.reduce(np.sqrt(weights) * (self.x - mean)))


def _log_short_of(limit: float, steps: Floats, mean: float, deviation: float) -> Floats:
    """About the log chance that a sum of so many steps is below `limit`."""
    return np.asarray(log_ndtr((limit - steps * mean) / np.maximum(deviation * np.sqrt(steps), TINY + 1e-9 * limit)))


def ruin_strata(estimand: RuinEstimand, most_bands: int) -> tuple[tuple[Stratum, ...], float]:
    """With the relative error that they leave."""
    problem, b, n = estimand.problem, estimand.threshold, max(estimand.problem.claims, 1.0)
    drift, deviation = problem.moments()
    lowest = min(max(-drift, 0.0) * n + 2 * deviation * math.sqrt(n), problem.budget)
    walk, waits = WalkBands(problem.gain, n, b, b + lowest, most_bands, estimand.is_stop_loss), _Waits(problem)

    def per_step(tilts: Floats, log_phi: Floats) -> tuple[Floats, Floats, Floats]:
        """eta, the steps within the horizon, and by how much each changes the log weight of a crossing."""
        etas, means = waits.balancing(log_phi)
        return etas, np.maximum(problem.budget / means, 1.0), (etas - tilts) * means + np.minimum(log_phi, 0.0)

    def log_bounds(tilts: Floats) -> Floats:
        in_band, log_phi = walk.bands.log_mgfs(tilts)
        etas, steps, change = per_step(tilts[:, None], log_phi)
        hurried = np.maximum(etas - tilts[:, None], 0.0) * problem.budget
        forcing = np.where(
            np.arange(len(walk.bands)) > 0, in_band - log_phi + log_steps(np.minimum(change, 0.0), steps), 0.0
        )
        # The bottom band's bound rests on at least one claim, which matters where the tilt is gentle.
        return np.asarray(forcing + hurried - tilts[:, None] * b + np.minimum(log_phi, 0.0))

    (thetas, bounds), steps, strata = walk.best_tilts(log_bounds), Counts(0, np.zeros(problem.most_claims)), []
    etas, counts, changes = per_step(thetas, np.diagonal(walk.bands.log_mgfs(thetas)[1]))
    for band, (theta, eta, count, change) in enumerate(zip(thetas, etas, counts, changes, strict=True)):
        cost, cost_deviation = waits.moments(eta)
        gain, gain_deviation = walk.bands.tilted_moments(0, walk.bands.edges[min(band + 1, len(walk.bands) - 1)], theta)
        # The forced claim must come within the horizon, and before the others have crossed.
        decay, i = min(change, 0.0) * steps.sizes, steps.sizes
        in_time = _log_short_of(problem.budget, i + 1, cost, cost_deviation)
        before = _log_short_of(b, i, gain - cost, math.hypot(gain_deviation, cost_deviation))
        reached = min(count, 1 + (b + deviation) / (gain - cost)) if gain > cost else count
        late = LATE_LOG_SHARE - 2 * np.log1p(-decay) - 3 * np.log1p(i / reached)
        forced = steps.table(np.logaddexp(decay + (in_time + before) / 2, late))
        costs = Costs(True, waits.cells, waits.choice(eta), waits.plain, problem.budget)
        work = STEP_COST * _STEPS_PER_CLAIM * (1 + (count if estimand.is_stop_loss else reached))
        strata.append(walk.stratum(band, theta, bounds[band], forced, _ENDLESS, costs, work))
    return tuple(strata), walk.lost_share
