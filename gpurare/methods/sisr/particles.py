"""Sequential importance sampling with resampling: Chan, Deng and Lai, Section 5.2.

A replicate is one subgroup of particles. Mirrors kernels/schedules/particles.cuh.
"""

import math
from dataclasses import dataclass

import numpy as np

from gpurare.core.arrays import Floats, Ints, Words
from gpurare.core.limits import real_number, whole_number
from gpurare.core.plan import Kernel, Schedule
from gpurare.core.stream import Purpose, Stream
from gpurare.errors import InputError
from gpurare.laws.device.cells import Cells
from gpurare.laws.law import Law
from gpurare.methods.base import Simulator

_QUANTA, _LOW = 2.0**42, 2**32 - 1
# A least-squares fit of 2^(31 - f) as a series in -f, for f from 0 to 1, lowered by the mean of its truncations.
_SERIES = (2147483647, 1488522225, 515882289, 119192577, 20648706, 2850603, 315661, 23074)
_MOST_PARTICLES = 1024  # fit in one block's shared memory
NEVER = 1e6  # a CV that no weights reach
_LOG_LUMP, _LOG_DEEPEST = -40.0, -690.0  # of the cells at the two ends
FEWEST_SUBGROUPS = 128  # from which their spread can be trusted


def cells_up_to(law: Law, x: float) -> Cells:
    """The law in cells that are narrow as far as `x`, if a double reaches there."""
    return Cells.of(law, _LOG_LUMP, min(max(law.log_tail(x) - 1, law.log_depth, _LOG_DEEPEST), _LOG_LUMP))


def quantised(depths: Floats) -> Words:
    """exp(-depth) in units of 2^-42, as whole numbers, so that prefix sums are exact and a zero is never picked."""
    octaves = (depths * (math.log2(math.e) * 2.0**32) + 2.0**52).view(np.uint64) - np.uint64(1075 << 52)
    power = np.full(octaves.shape, _SERIES[-1], dtype=np.uint64)
    for coefficient in _SERIES[-2::-1]:
        power = coefficient - (power * (octaves & _LOW) >> 32)
    return np.where(octaves >> 38 == 0, ((power << 12 >> (octaves >> 32 & 63)) + 1) >> 1, np.uint64(0))


def evenness_of(size: int, cv_threshold: float) -> int:
    """A subgroup resamples once its weights' norm over their sum passes this, in units of 2^-32."""
    return int(min(math.sqrt((1 + cv_threshold**2) / size), 1.0) * 2**32) if cv_threshold else 0


def draw_ancestors(weights: Words, stream: Stream, step: int) -> Ints:
    """Multinomial draws, within each row of `weights`."""
    size = weights.shape[1]
    cumulative = np.cumsum(weights, axis=1)
    total, words = cumulative[:, -1:], stream[:, None].words(Purpose.RESAMPLING, step * size + np.arange(size))[0]
    targets = (
        (total >> 32) * (words >> 32) + ((total >> 32) * (words & _LOW) >> 32) + ((total & _LOW) * (words >> 32) >> 32)
    )
    return np.array(
        [np.searchsorted(row, target, side="right") for row, target in zip(cumulative, targets, strict=True)]
    )


@dataclass(frozen=True, eq=False)
class ParticleKernel(Kernel):
    schedule = Schedule.PARTICLES

    size: int
    steps: int
    evenness: int  # see `evenness_of`

    @property
    def subgroup(self) -> tuple[int, int]:
        return self.size, self.steps

    def start(self) -> list[float]:
        raise NotImplementedError

    def move(self, particles: Floats, step: int, first: Words, second: Words) -> Floats:
        """Update the particles' fields in place, and return the logs of their resampling weights."""
        raise NotImplementedError

    def log_payoff(self, particles: Floats) -> Floats:
        raise NotImplementedError

    def replicates(self, stream: Stream) -> Floats:
        particles = np.multiply.outer(self.start(), np.ones((len(stream), self.size)))
        log_weights, log_scale = np.zeros((len(stream), self.size)), np.zeros((len(stream), 1))
        for step in range(self.steps):
            words = stream[:, None].words(Purpose.INCREMENTS, step * self.size + np.arange(self.size))
            log_weights += self.move(particles, step, *words)
            peak = log_weights.max(axis=1, initial=-1e308)
            weights = quantised(peak[:, None] - log_weights)
            total = weights.sum(axis=1)
            chosen = np.flatnonzero(((weights >> 21) ** 2).sum(axis=1) > ((total >> 21) * self.evenness >> 32) ** 2)
            if len(chosen) and self.evenness <= _LOW and step < self.steps - 1:
                ancestors = draw_ancestors(weights[chosen], stream[chosen], step)
                particles[:, chosen] = particles[:, chosen[:, None], ancestors]
                log_scale[chosen, 0] += peak[chosen] + np.log(total[chosen] / (_QUANTA * self.size))
                log_weights[chosen] = 0.0
        return np.asarray(np.exp(log_scale + log_weights + self.log_payoff(particles)).mean(axis=1))


@dataclass(frozen=True)
class ParticleMethod(Simulator):
    subgroup_size: int = 100
    cv_threshold: float = 0.5

    def __post_init__(self) -> None:
        self._set("subgroup_size", whole_number(self.subgroup_size, "subgroup_size", 2, _MOST_PARTICLES))
        self._set("cv_threshold", min(real_number(self.cv_threshold, "cv_threshold"), NEVER))
        if self.cv_threshold < 0:
            raise InputError(f"cv_threshold must be 0 (resample at every step) or more, not {self.cv_threshold:g}")

    @property
    def _evenness(self) -> int:
        return evenness_of(self.subgroup_size, self.cv_threshold)
