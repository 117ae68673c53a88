"""Sequential importance sampling with resampling: Chan, Deng and Lai, Section 5.2.

A replicate is one subgroup of particles. Mirrors kernels/schedules/particles.cuh.
"""

from dataclasses import dataclass

import numpy as np

from gpurare.core.arrays import Floats, Ints, Words
from gpurare.core.limits import real_number, whole_number
from gpurare.core.plan import Kernel, Schedule
from gpurare.core.stream import Purpose, Stream
from gpurare.errors import InputError
from gpurare.laws.device.law_table import uniform
from gpurare.methods.base import Simulator

_QUANTA = 2.0**42
_MOST_PARTICLES = 1024  # fit in one block's shared memory
_NEVER = 1e6  # a CV that no weights reach
FEWEST_SUBGROUPS = 128  # from which their spread can be trusted


def quantised(log_weights: Floats) -> Floats:
    """Whole numbers, so that prefix sums are exact in any order and a zero is never picked."""
    return np.rint(np.exp(log_weights) * _QUANTA)


def draw_ancestors(weights: Floats, stream: Stream, step: int) -> Ints:
    """Multinomial draws, within each row of `weights`."""
    size = weights.shape[1]
    cumulative = np.cumsum(weights, axis=1)
    targets = cumulative[:, -1:] * uniform(stream[:, None].words(Purpose.RESAMPLING, step * size + np.arange(size))[0])
    return np.array(
        [np.searchsorted(row, target, side="right") for row, target in zip(cumulative, targets, strict=True)]
    )


@dataclass(frozen=True, eq=False)
class ParticleKernel(Kernel):
    schedule = Schedule.PARTICLES

    size: int
    steps: int
    cv_threshold: float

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
            weights = quantised(log_weights - peak[:, None])
            total = weights.sum(axis=1)
            uneven = self.size * (weights**2).sum(axis=1) > (1 + self.cv_threshold**2) * total**2
            chosen = np.flatnonzero((total > 0) & (uneven | (self.cv_threshold == 0)))
            if len(chosen) and step < self.steps - 1:
                particles[:, chosen] = particles[
                    :, chosen[:, None], draw_ancestors(weights[chosen], stream[chosen], step)
                ]
                log_scale[chosen, 0] += peak[chosen] + np.log(total[chosen] / (_QUANTA * self.size))
                log_weights[chosen] = 0.0
        return np.asarray(np.exp(log_scale + log_weights + self.log_payoff(particles)).mean(axis=1))


@dataclass(frozen=True)
class ParticleMethod(Simulator):
    subgroup_size: int = 100
    cv_threshold: float = 0.5

    def __post_init__(self) -> None:
        self._set("subgroup_size", whole_number(self.subgroup_size, "subgroup_size", 2, _MOST_PARTICLES))
        self._set("cv_threshold", min(real_number(self.cv_threshold, "cv_threshold"), _NEVER))
        if self.cv_threshold < 0:
            raise InputError(f"cv_threshold must be 0 (resample at every step) or more, not {self.cv_threshold:g}")
