"""`banded` for a walk with a horizon, stratified on the largest gain up to the crossing.

In each band one step, picked at random, has its gain drawn from the band and the others from the law cut
off above it, all tilted. A crossing weighs at most Chernoff's bound, which the tilt minimises.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpurare.core.arrays import Bools, Floats, Ints, Words
from gpurare.core.limits import LARGEST_LOG, TINY
from gpurare.core.plan import Kernel, Schedule, Stratum
from gpurare.core.stream import Purpose, Stream
from gpurare.laws.counts import Counts, CountTable
from gpurare.laws.device.alias import Choice
from gpurare.laws.device.cells import CHOICE_BITS, Cells
from gpurare.laws.law import Law
from gpurare.methods.banded.bands import RARE, Bands
from gpurare.methods.banded.tilts import NEGLIGIBLE
from gpurare.methods.shared.oracle import run_walks
from gpurare.problems.walks import WalkEstimand

_RARE_JUMP = 20.0  # the lump starts where a jump is this much rarer, in log, than one across the threshold
_ZOOMS, _ZOOM_POINTS = 4, 7  # each makes the grid of tilts three times finer near the best ones
LATE_LOG_SHARE = -3.0  # of the proposal for the forced step, which goes to a slow decay
STEP_COST, END_COST = 5, 8  # in draws


class Costs(NamedTuple):
    """What each step takes from its gain, and the budget at which these end the walk."""

    are_drawn: bool
    cells: Cells
    tilted: Choice
    plain: Choice
    budget: float


def _picked(words: Words, usual: Choice, *others: tuple[Bools, Choice, int]) -> tuple[Ints, Floats]:
    """Cells and their log weights. Each of `others` takes over where it holds, counting from its first cell."""
    cell = usual.pick(words)
    log_weight = usual.log_weights[cell]
    for holds, choice, first in others:
        item = choice.pick(words[holds])
        cell[holds], log_weight[holds] = first + item, choice.log_weights[item]
    return cell, log_weight


@dataclass(frozen=True, eq=False)
class BandedWalkKernel(Kernel):
    name = "banded_walk"
    schedule = Schedule.WALKS

    cells: Cells
    below_cut: Choice
    in_band: Choice
    first_in_band: int
    forced_step: CountTable
    horizon: int
    threshold: float
    costs: Costs
    is_stop_loss: bool  # the walk then goes on past the threshold, by the choice `after`
    after: Choice

    def _step(self, walk: Floats, stream: Stream, step: int) -> Bools:
        total, log_weight, members, forced, spent, peak = walk
        (first, second), is_past = stream.words(Purpose.INCREMENTS, step), peak > self.threshold
        special = (forced == step, self.in_band, self.first_in_band), (is_past, self.after, 0)
        cell, change = _picked(first, self.below_cut, *special)
        x = self.cells.draw(cell, first)
        if self.costs.are_drawn:
            cost_cell, cost_change = _picked(second, self.costs.tilted, (is_past, self.costs.plain, 0))
            x -= (cost := self.costs.cells.draw(cost_cell, second))
            spent += cost
            log_weight += cost_change
        is_late = spent > self.costs.budget
        total += x
        log_weight += change
        members += ~is_past & (cell >= self.first_in_band) & (step < self.forced_step.span)
        peak[:] = np.where(is_late, peak, np.maximum(total, peak))
        crossed = peak > self.threshold
        log_weight[(too_soon := crossed & (step < forced))] = -np.inf
        return np.asarray((too_soon if self.is_stop_loss else crossed) | is_late | (step + 1 >= self.horizon))

    def replicates(self, stream: Stream) -> Floats:
        forced, log_weight = self.forced_step.draw(stream)
        _, log_weight, members, _, _, peak = run_walks(stream, [0.0, log_weight, 0.0, forced, 0.0, 0.0], self._step)
        if self.is_stop_loss:
            log_weight += np.log(np.maximum(peak - self.threshold, 0.0))
        return np.where(peak > self.threshold, np.exp(log_weight) / np.maximum(members, 1), 0.0)


class WalkBands:
    """The bands of a walk's gains. `enough` is a gain that crosses at any step."""

    def __init__(self, law: Law, n: float, b: float, enough: float, most: int, is_stop_loss: bool):
        self.b, self.is_stop_loss = b, is_stop_loss
        depth = max(law.log_tail(enough), law.log_tail(b) - math.log(n) - _RARE_JUMP)
        self.bands = bands = Bands.of(law, n, depth, most)
        self.after = bands.choices(0, 0.0)[0]
        if is_stop_loss:  # the value grows with the largest gain, so the lump is cut into cells and drawn by size
            self.bands = bands = bands.with_lump_to(law.log_depth if law.is_heavy else depth - _RARE_JUMP, n)
            large = max(law.upper_quantile(RARE / max(n, 1.0)) - law.centre, law.scale)
            self._by_size = bands.log_masses + np.log(np.maximum((bands.x - law.centre) / large, 1.0))
            self.after = Choice.of(bands.log_masses, self._by_size, CHOICE_BITS)
        self.tilts = np.append(0.0, bands.tilts(enough))

    def best_tilts(self, log_bounds: Callable[[Floats], Floats]) -> tuple[Floats, Floats]:
        """Each band's, and its bound. `log_bounds` gives those by tilt and band."""
        tilts = self.tilts
        for _ in range(_ZOOMS):
            with np.errstate(all="ignore"):
                bounds = np.nan_to_num(log_bounds(tilts), nan=np.inf, posinf=np.inf)
            bounds[tilts > 0, -1] = np.inf  # the lump has no cells to tilt
            best, least, tried = bounds.argmin(axis=0), bounds.min(axis=0), tilts
            near = np.clip(best[least > least.max() - NEGLIGIBLE], 1, len(tilts) - 2)
            tilts = np.union1d(tilts, np.linspace(tilts[near - 1], tilts[near + 1], _ZOOM_POINTS))
        return tried[best], least

    def stratum(
        self, band: int, theta: float, log_bound: float, forced: CountTable, horizon: int, costs: Costs, work: float
    ) -> Stratum:
        below, within, first = self.bands.choices(band, theta)
        if band == 0:  # every gain lies in it, so none need be forced
            forced, first = CountTable.fixed(-1), len(self.bands.x)
        elif self.is_stop_loss and band == len(self.bands) - 1:
            below, within = self.after, Choice.of(self.bands.log_masses[first:], self._by_size[first:], CHOICE_BITS)
        kernel = BandedWalkKernel(
            self.bands.cells, below, within, first, forced, horizon, self.b, costs, self.is_stop_loss, self.after
        )
        ceiling = math.exp(min(log_bound, 0.0)) * (self.bands.law.scale if self.is_stop_loss else 1.0)
        return Stratum(kernel, work + END_COST, ceiling=ceiling)

    @property
    def lost_share(self) -> float:
        """Of a stop-loss, at the most: what lies in the last cell, which its few draws cannot be trusted to show."""
        law = self.bands.law
        if not self.is_stop_loss or not law.is_heavy:
            return 0.0
        return law.stop_loss(float(self.bands.x[-1])) / max(law.stop_loss(self.b), TINY)


def log_steps(log_ratio: Floats, n: Floats | float) -> Floats:
    """The log of the sum of max(ratio^i, ratio^(n - 1)) over n steps."""
    decay = np.minimum(log_ratio, -TINY)
    falling = np.log(np.expm1(np.maximum(n * decay, -LARGEST_LOG)) / np.expm1(decay))
    return np.asarray(np.where(log_ratio < 0, falling, np.log(n) + (n - 1) * log_ratio))


def walk_strata(estimand: WalkEstimand, most_bands: int) -> tuple[tuple[Stratum, ...], float]:
    """With the relative error that they leave."""
    law, n, b = estimand.law, estimand.problem.horizon or 0, estimand.threshold
    mean, deviation = law.typical_moments(n)
    walk = WalkBands(law, n, b, b + max(-mean, 0.0) * n + deviation * math.sqrt(n), most_bands, estimand.is_stop_loss)

    def log_bounds(tilts: Floats) -> Floats:
        in_band, log_phi = walk.bands.log_mgfs(tilts)
        return in_band + log_steps(log_phi, n) - tilts[:, None] * b

    (thetas, bounds), steps, strata = walk.best_tilts(log_bounds), Counts(0, np.zeros(n)), []
    costs = Costs(False, walk.bands.cells, walk.after, walk.after, math.inf)
    for band, log_phi in enumerate(np.diagonal(walk.bands.log_mgfs(thetas)[1])):
        # A little of a slower decay covers late crossings, which the tilt makes light of.
        decay = min(log_phi, 0.0) * steps.sizes
        forced = steps.table(np.logaddexp(decay, LATE_LOG_SHARE - 2 * np.log1p(-decay)))
        strata.append(walk.stratum(band, thetas[band], bounds[band], forced, n, costs, STEP_COST * n))
    return tuple(strata), walk.lost_share
