"""State-dependent importance sampling of an all-time maximum: Blanchet and Glynn, Algorithm 1.

With d the distance to the threshold plus |a*|, a step has the density f(x) v(d - x) / w(d).
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from gpurare.core.arrays import Bools, Floats
from gpurare.core.limits import MIN_PROBABILITY, real_number, too_small
from gpurare.core.plan import Kernel, Part, Plan, Schedule
from gpurare.core.stream import Stream
from gpurare.errors import InputError
from gpurare.laws.device.law_table import Axis, LawTable
from gpurare.laws.device.piecewise import Piecewise, horner
from gpurare.laws.device.sampler import Sampler
from gpurare.laws.law import Law
from gpurare.methods.base import Simulator
from gpurare.methods.blanchet_glynn.ladder import (
    DEEPEST,
    Envelope,
    Ladder,
    Steering,
    asymptote,
    integrated_tail_ladder,
    solved_ladder,
)
from gpurare.methods.shared.oracle import run_walks
from gpurare.problems import Problem
from gpurare.problems.base import Kind
from gpurare.problems.walks import WalkGoal, WalkProblem

_DEPTH_STEP = 4.0  # in log v: thresholds this close share their tables
_SOLVED_MARGIN = 8.0  # in log v, as the true tail may lie this far below the integrated one
_BIAS_SHARE = 0.25  # of the tolerance, for finishing walks by the asymptote
_STEP_COST, _LEAST_STEPS = 10, 4  # a step in draws, and the steps of the shortest walks
_FEWEST = 1024  # replicates: its weights are even
_DEPTH = 15.0  # the tables reach this far in log v beyond the start, which one walk in e^15 does
_LONGEST_WALK = 2e7  # steps, or about a second
_MOST_DOUBLINGS = 200
_UNEVEN = 10.0  # a log second moment at which runs of a usual length miss the large weights


@dataclass(frozen=True, eq=False)
class BlanchetGlynnKernel(Kernel):
    name = "blanchet_glynn"
    schedule = Schedule.WALKS

    law: Sampler
    axis: Axis
    log_v: Piecewise  # of the coordinate on `axis`
    log_ratio: Floats  # log(w / v), on the same panels
    first_far_row: int  # from here on w is the tail's asymptote, and the walk ends
    ladder: LawTable  # the law whose tail is v, for the last step
    envelope: Envelope
    shift: float  # -a*
    first_distance: float
    first_log_v: float
    first_log_w: float

    def _step(self, walk: Floats, stream: Stream, step: int) -> Bools:
        """One attempt of the rejection sampler."""
        x, height = self.envelope.propose(self.law, walk[1], stream, step)
        distance = walk[0] - x
        crossed = distance < self.shift
        row, offset = self.log_v.locate(self.axis.coordinate(distance))
        log_v = horner(self.log_v.rows[row], offset)
        log_v[crossed] = self.ladder.log_tail(distance[crossed])
        change = np.where(crossed, -log_v, horner(self.log_ratio[row], offset))
        accepted = np.log(height) < log_v
        walk[:] = np.where(accepted, [distance, log_v, walk[2] + change], walk)
        return np.asarray(accepted & (crossed | (row >= self.first_far_row)))

    def replicates(self, stream: Stream) -> Floats:
        return np.exp(run_walks(stream, [self.first_distance, self.first_log_v, self.first_log_w], self._step)[2])


@lru_cache(maxsize=16)
def _tables(ladder: Ladder, shift: float, log_depth: float, far: float) -> tuple[Steering, Envelope]:
    steering = ladder.tabulate(shift, log_depth + _DEPTH, log_depth, far)
    return steering, Envelope.of(ladder.increment, ladder.law, log_depth)


def _far_gap(law: Law, gap: float, log_v: float, rtol: float) -> tuple[float, float]:
    """The gap at which a walk is finished by the asymptote, and a bound on the relative error that this makes.

    With increments of infinite variance a walk has an infinite expected length. But the further it
    falls, the less it adds to the answer and the closer the asymptote is.
    """
    if law.has_moment(2):
        return math.inf, 0.0
    gaps = law.scale * 2.0 ** np.arange(_MOST_DOUBLINGS)
    gaps = gaps[(gaps <= gap - _LONGEST_WALK * law.mean) & (gaps < law.reach)]
    log_tails, errors = asymptote(law, np.maximum(gaps, gap))
    errors = errors * np.exp(np.minimum(log_tails - log_v, 0.0))
    chosen = int(np.append(errors[:-1] < _BIAS_SHARE * rtol, True).argmax())
    return float(gaps[chosen]), float(errors[chosen])


def _depth_for(log_v: float) -> float:
    """Rounded, so that nearby thresholds share their tables."""
    return max(_DEPTH_STEP * math.floor((log_v - _DEPTH) / _DEPTH_STEP), DEEPEST)


@dataclass(frozen=True)
class BlanchetGlynn(Simulator):
    """Conditions every step on an approximation v of the chance to cross later.

    For long-tailed increments with a negative mean.

    solve: take v from a rough numerical solution, which holds in heavy traffic and for nearly light
        tails too. Otherwise v is the paper's integrated tail, shifted by an a* that is found for it.
    a_star: the paper's v with this shift, at most 0 and in the increments' unit.
    """

    name = "blanchet_glynn"
    reach = (Kind.FOR_EVER,)

    a_star: float | None = None
    solve: bool = True

    def __post_init__(self) -> None:
        if self.a_star is not None:
            self._set("a_star", real_number(self.a_star, "a_star"))
            if not -math.inf < self.a_star <= 0:
                raise InputError(f"a_star must be finite and at most 0, not {self.a_star:g}")

    def form_of(self, problem: Problem) -> Problem:
        if isinstance(problem, WalkProblem) and problem.big_jumps is not None:
            if not problem.big_jumps.is_heavy:
                raise InputError(
                    f"method 'blanchet_glynn' needs a long tail, and that of {problem.big_jumps.name} is light: "
                    "use 'siegmund'"
                )
            if math.isinf(problem.drift):
                raise InputError(
                    "a walk with heavy upward jumps needs a finite drift, and this one's is minus infinity"
                )
        return super().form_of(problem)

    def plan(self, goal: WalkGoal) -> Plan:
        law, b = goal.law, goal.threshold
        ladder, cautions = integrated_tail_ladder(law), []
        solved = (
            solved_ladder(law, _depth_for(ladder.law.log_tail(b)) - _SOLVED_MARGIN)
            if self.solve and self.a_star is None
            else None
        )
        if solved is not None:
            ladder, shift = solved, 0.0
        else:
            shift = ladder.best_shift() if self.a_star is None else -self.a_star
            if ladder.log_cost(shift) > _UNEVEN:
                cautions.append(
                    "the integrated tail with this a* is far from the true tail, so rare large weights may be "
                    "missed and the value be too low: use 'blanchet_glynn' with its default options"
                )
        if ladder.law.log_tail(b) < math.log(MIN_PROBABILITY):
            raise too_small()
        distance = b + shift
        start = ladder.law.log_tail(distance)
        far, far_error = _far_gap(law, b, start, goal.rtol)
        (axis, log_v, log_ratio, far_row, error), envelope = _tables(ladder, shift, _depth_for(start), far)
        first = distance, start, float(ladder.log_w(np.array([distance]))[0])
        tables = axis, log_v, log_ratio, far_row, ladder.law.table, envelope
        kernel = BlanchetGlynnKernel(law.sampler, *tables, shift, *first)
        # The walk drifts until v has fallen by a factor of about e.
        steps = _LEAST_STEPS + 2 * (float(ladder.law.table.upper_quantile(start - 1)) - distance) / -law.mean
        if far < b:  # only a first step that jumps most of the way goes on
            error *= math.exp(min(law.log_tail(b - far) - start, 0.0))
        if math.isfinite(far):
            gaps = b + np.geomspace(law.scale, max(far - b, law.scale), 64)
            steps = (
                _LEAST_STEPS
                + float(np.trapezoid(np.exp(ladder.law.table.log_tail(gaps + shift) - start), gaps)) / -law.mean
            )
        return Plan(
            self.name,
            (Part(kernel, _STEP_COST * steps, ceiling=1.0),),
            table_error=error + far_error + steps * ladder.law.bulk_error + math.exp(-_DEPTH),
            fewest=_FEWEST,
            cautions=tuple(cautions),
        )
