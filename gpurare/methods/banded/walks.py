"""`banded` for a maximum over a horizon, stratified on the largest increment up to the crossing.

In each band one step, picked at random, is drawn from the band and the others from the law cut
off above it, all tilted. A crossing weighs at most Chernoff's bound, which the tilt minimises.
"""

import math
from dataclasses import dataclass

import numpy as np

from gpurare.core.arrays import Bools, Floats
from gpurare.core.limits import TINY
from gpurare.core.plan import Kernel, Part, Schedule
from gpurare.core.stream import Purpose, Stream
from gpurare.laws.counts import Counts, CountTable
from gpurare.laws.device.alias import Choice
from gpurare.laws.device.cells import Cells
from gpurare.methods.banded.bands import Bands
from gpurare.methods.banded.tilts import NEGLIGIBLE
from gpurare.methods.shared.oracle import run_walks
from gpurare.problems.walks import WalkGoal

_RARE_JUMP = 20.0  # the lump starts where a jump is this much rarer, in log, than one across the threshold
_ZOOMS, _ZOOM_POINTS = 4, 7  # each makes the grid of tilts three times finer near the best ones
_LATE_LOG_SHARE = -3.0  # of the proposal for the forced step, which goes to a slow decay
_STEP_COST, _END_COST = 5, 8  # in draws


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

    def _step(self, walk: Floats, stream: Stream, step: int) -> Bools:
        total, log_weight, members, forced = walk
        words, is_forced = stream.words(Purpose.INCREMENTS, step)[0], forced == step
        below, within = self.below_cut.pick(words), self.in_band.pick(words)
        cell = np.where(is_forced, self.first_in_band + within, below)
        total += self.cells.draw(cell, words)
        log_weight += np.where(is_forced, self.in_band.log_weights[within], self.below_cut.log_weights[below])
        members += cell >= self.first_in_band
        crossed = total > self.threshold
        log_weight[crossed & (step < forced)] = -np.inf
        return np.asarray(crossed | (step + 1 >= self.horizon))

    def replicates(self, stream: Stream) -> Floats:
        forced, log_weight = self.forced_step.draw(stream)
        total, log_weight, members, _ = run_walks(stream, [0.0, log_weight, 0.0, forced], self._step)
        return np.where(total > self.threshold, np.exp(log_weight) / np.maximum(members, 1), 0.0)


def _log_bounds(bands: Bands, tilts: Floats, n: int, b: float) -> tuple[Floats, Floats]:
    """Chernoff's bound by tilt and band, with step i forced in proportion to max(phi^i, phi^(n - 1)); and log phi."""
    in_band, log_phi = bands.log_mgfs(tilts)
    decay = np.minimum(log_phi, -TINY)
    steps = np.where(log_phi < 0, np.log(np.expm1(n * decay) / np.expm1(decay)), math.log(n) + (n - 1) * log_phi)
    bounds = in_band + steps - tilts[:, None] * b
    bounds[tilts > 0, -1] = np.inf  # the lump has no cells to tilt
    return np.nan_to_num(bounds, nan=np.inf, posinf=np.inf), log_phi


def walk_parts(goal: WalkGoal, most_bands: int) -> tuple[Part, ...]:
    law, n, b = goal.law, goal.problem.horizon or 0, goal.threshold
    mean, deviation = law.typical_moments(n)
    enough = b + max(-mean, 0.0) * n + deviation * math.sqrt(n)  # for one jump to cross at any step
    bands = Bands.of(law, n, max(law.log_tail(enough), law.log_tail(b) - math.log(n) - _RARE_JUMP), most_bands)
    tilts = np.append(0.0, bands.tilts(enough))
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(_ZOOMS):
            bounds, log_phi = _log_bounds(bands, tilts, n, b)
            best, tried = bounds.argmin(axis=0), tilts
            near = np.clip(best[bounds.min(axis=0) > bounds.min(axis=0).max() - NEGLIGIBLE], 1, len(tilts) - 2)
            tilts = np.union1d(tilts, np.linspace(tilts[near - 1], tilts[near + 1], _ZOOM_POINTS))
    parts = []
    for band, row in enumerate(best):
        steps = Counts(0, np.zeros(n))
        # A little of a slower decay covers late crossings, which the tilt makes light of.
        decay = min(log_phi[row, band], 0.0) * steps.sizes
        forced = steps.table(np.logaddexp(decay, _LATE_LOG_SHARE - 2 * np.log1p(-decay)))
        kernel = BandedWalkKernel(bands.cells, *bands.choices(band, tried[row]), forced, n, b)
        parts.append(Part(kernel, _STEP_COST * n + _END_COST, ceiling=math.exp(min(bounds[row, band], 0.0))))
    return tuple(parts)
