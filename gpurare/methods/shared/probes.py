"""Kernels that estimate nothing, for checking and timing the layers underneath."""

from dataclasses import dataclass

import numpy as np

from gpurare.core.arrays import Floats
from gpurare.core.plan import Kernel, Schedule
from gpurare.core.stream import Stream
from gpurare.laws.counts import CountTable
from gpurare.laws.device.law_table import uniform
from gpurare.methods.sisr.particles import draw_ancestors, quantised


@dataclass(frozen=True, eq=False)
class UniformsKernel(Kernel):
    """Sums of bare uniforms."""

    name = "uniforms"
    schedule = Schedule.SUMS

    count: CountTable
    unused: int = 0  # a C++ member cannot be empty

    def replicates(self, stream: Stream) -> Floats:
        total = np.zeros(len(stream))
        for owner, words in stream.increments(self.count.draw(stream)[0]):
            np.add.at(total, owner, uniform(words))
        return total


@dataclass(frozen=True, eq=False)
class AncestorsKernel(Kernel):
    """The ancestors that one resampling step picks."""

    name = "ancestors"
    schedule = Schedule.PARTICLES

    size: int
    log_weights: Floats  # the largest is 0

    @property
    def outputs(self) -> int:
        return self.size

    @property
    def subgroup(self) -> tuple[int, int]:
        return self.size, 1

    def replicates(self, stream: Stream) -> Floats:
        return draw_ancestors(np.tile(quantised(-self.log_weights), (len(stream), 1)), stream, 0).T.astype(float)
