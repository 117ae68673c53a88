"""A tilted walk, run until it passes the threshold or its horizon: `siegmund`, and with no tilt `crude`."""

from dataclasses import dataclass

import numpy as np

from gpurare.core.arrays import Bools, Floats
from gpurare.core.plan import Kernel, Schedule
from gpurare.core.stream import Purpose, Stream
from gpurare.laws.device.sampler import Sampler
from gpurare.methods.shared.oracle import run_walks


@dataclass(frozen=True, eq=False)
class PassageKernel(Kernel):
    name = "passage"
    schedule = Schedule.WALKS

    tilted: Sampler
    theta: float
    log_mgf: float
    threshold: float
    horizon: float

    def _step(self, walk: Floats, stream: Stream, step: int) -> Bools:
        total, steps = walk
        over = np.zeros(len(stream), dtype=bool)
        for words in stream.words(Purpose.INCREMENTS, step):
            total += np.where(over, 0.0, self.tilted.draw(words))
            steps += ~over
            over = (total > self.threshold) | (steps >= self.horizon)
        return over

    def replicates(self, stream: Stream) -> Floats:
        total, steps = run_walks(stream, [0.0, 0.0], self._step)
        return np.where(total > self.threshold, np.exp(steps * self.log_mgf - self.theta * total), 0.0)
