"""A tilted walk, run until it passes the threshold or its horizon: `siegmund`, and with no tilt `crude`."""

import math
from dataclasses import dataclass

import numpy as np

from gpurare.core.arrays import Bools, Floats
from gpurare.core.plan import Kernel, Schedule
from gpurare.core.stream import Purpose, Stream
from gpurare.laws.device.law_table import uniform
from gpurare.laws.device.sampler import Sampler
from gpurare.methods.shared.oracle import run_walks


@dataclass(frozen=True, eq=False)
class PassageKernel(Kernel):
    """A step is a gain less a cost, or without `has_cost` the gain alone.

    With a `spread`, each replicate raises the threshold by an exponential term of that mean and divides by its
    density. That estimates the integral of the tail from the threshold up, which is the stop-loss.
    """

    name = "passage"
    schedule = Schedule.WALKS

    gain: Sampler
    cost: Sampler
    has_cost: bool
    theta: float
    log_mgf: float
    threshold: float
    spread: float = 0.0
    horizon: float = math.inf  # on the steps
    budget: float = math.inf  # on their costs

    def _step(self, walk: Floats, stream: Stream, step: int) -> Bools:
        total, steps, spent, level = walk
        first, second = stream.words(Purpose.INCREMENTS, step)
        total += self.gain.draw(first)
        steps += 1
        if self.has_cost:
            total -= (cost := self.cost.draw(second))
            spent += cost
        else:
            goes_on = (total <= level) & (steps < self.horizon)
            total += np.where(goes_on, self.gain.draw(second), 0.0)
            steps += goes_on
        return np.asarray((total > level) | (steps >= self.horizon) | (spent > self.budget))

    def replicates(self, stream: Stream) -> Floats:
        raised = -np.log(uniform(stream.words(Purpose.SPECIAL)[0])) * (self.spread > 0)
        total, steps, spent, level = run_walks(
            stream, [0.0, 0.0, 0.0, self.threshold + self.spread * raised], self._step
        )
        log_weight = steps * self.log_mgf - self.theta * total + raised + math.log(self.spread or 1.0)
        return np.where((total > level) & (spent <= self.budget), np.exp(log_weight), 0.0)
