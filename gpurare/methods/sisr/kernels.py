"""The kernels of `sisr`, on standardised increments. Equation numbers are Chan, Deng and Lai's."""

from dataclasses import dataclass

import numpy as np

from gpurare.core.arrays import Bools, Floats, Words
from gpurare.core.plan import Kernel, Schedule
from gpurare.core.stream import Purpose, Stream
from gpurare.laws.counts import CountTable
from gpurare.laws.device.alias import Choice
from gpurare.laws.device.cells import Cells
from gpurare.laws.device.law_table import uniform
from gpurare.laws.device.sampler import Sampler
from gpurare.methods.shared.oracle import run_walks
from gpurare.methods.shared.ramp import Ramp
from gpurare.methods.sisr.particles import ParticleKernel

_STOPPED = 1.7e308


@dataclass(frozen=True, eq=False)
class SisrKernel(ParticleKernel):
    """The paths with no increment above the cut, and for a sum also those with one up to `top`."""

    name = "sisr"

    cells: Cells
    proposal: Choice  # (3.4), cell by cell
    theta: float
    cut: Ramp
    boundary: Ramp
    is_maximum: bool
    first_step: int = 0  # of a maximum: the class starts here
    top: float = 0.0

    def start(self) -> list[float]:
        return [0.0]

    def move(self, particles: Floats, step: int, first: Words, second: Words) -> Floats:
        cell = self.proposal.pick(first)
        x = self.cells.draw(cell.ravel(), first.ravel()).reshape(cell.shape)
        log_weight = np.where(
            x <= self.cut.at(step), self.theta * x + self.proposal.log_weights[cell], -np.inf
        )  # (3.5)
        stopped = particles[0] == _STOPPED
        particles[0] += x
        if not self.is_maximum:
            return log_weight
        crosses = particles[0] > self.boundary.at(step)
        overshoot = (
            np.inf if step < self.first_step else self.theta * (particles[0] - self.boundary.at(self.first_step))
        )
        particles[0][stopped | crosses] = _STOPPED
        return np.where(stopped, 0.0, log_weight - np.where(crosses, overshoot, 0.0))  # (3.22)

    def log_payoff(self, particles: Floats) -> Floats:
        total, tail = particles[0], self.cells.table.tail
        if self.is_maximum:
            return np.where(total == _STOPPED, -self.theta * self.boundary.at(self.first_step), -np.inf)
        # The last increment is integrated out: below the cut for A1, and up to `top` for A3.
        needed, at_cut = tail(self.boundary.start - total), tail(self.cut.start)
        a1, a3 = np.maximum(needed - at_cut, 0.0), np.maximum(np.minimum(needed, at_cut) - tail(self.top), 0.0)
        return np.asarray(np.log(a1 + (self.steps + 1) * a3) - self.theta * total)


@dataclass(frozen=True, eq=False)
class JumpsKernel(Kernel):
    """(3.18) and the estimate of A4: sums with one or two increments forced into (cut, top]."""

    name = "sisr_jumps"
    schedule = Schedule.SUMS

    law: Sampler
    count: CountTable  # its weight is that of the forced increments
    forced: int
    cut: float
    top: float
    tail_at_cut: float
    tail_at_top: float
    threshold: float

    def replicates(self, stream: Stream) -> Floats:
        n, log_weight = self.count.draw(stream)
        total, members, too_large = np.zeros((3, len(stream)))
        for owner, words in stream.increments(n - self.forced):
            x = self.law.draw(words)
            np.add.at(total, owner, x)
            np.add.at(members, owner, 1.0 * (x > self.cut))
            too_large[owner[x > self.top]] = 1
        for words in stream.words(Purpose.SPECIAL)[: self.forced]:
            tail = self.tail_at_top + (self.tail_at_cut - self.tail_at_top) * uniform(words)
            total += self.law.table.upper_quantile(np.log(tail))
            members += 1
        ways = members * (members - 1) / 2 if self.forced == 2 else members
        return np.where((total > self.threshold) & (too_large == 0), np.exp(log_weight) / ways, 0.0)


@dataclass(frozen=True, eq=False)
class WalkJumpKernel(Kernel):
    """(3.23): a walk with one increment forced above its cut."""

    name = "sisr_walk_jump"
    schedule = Schedule.WALKS

    law: Sampler
    forced_step: CountTable
    cut: Ramp
    boundary: Ramp
    horizon: int

    def _step(self, walk: Floats, stream: Stream, step: int) -> Bools:
        total, log_weight, members, forced, jump = walk
        x = np.where(forced == step, jump, self.law.draw(stream.words(Purpose.INCREMENTS, step)[0]))
        total += x
        members += (forced == step) | (x > self.cut.at(step))
        crossed = total > self.boundary.at(step)
        over = crossed | (step + 1 >= self.horizon)
        log_weight[over & ~(crossed & (step >= forced))] = -np.inf
        return np.asarray(over)

    def replicates(self, stream: Stream) -> Floats:
        forced, log_weight = self.forced_step.draw(stream)
        log_tail = self.law.table.log_tail(self.cut.at(forced)) + np.log(uniform(stream.words(Purpose.SPECIAL)[0]))
        walk = run_walks(stream, [0.0, log_weight, 0.0, forced, self.law.table.upper_quantile(log_tail)], self._step)
        return np.asarray(np.exp(walk[1]) / np.maximum(walk[2], 1))
