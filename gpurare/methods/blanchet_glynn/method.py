"""State-dependent importance sampling of an all-time maximum: Blanchet and Glynn, Algorithm 1.

With d the distance to the threshold plus |a*|, a step has the density f(x) v(d - x) / w(d).
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from gpurare.core.arrays import Bools, Floats
from gpurare.core.limits import MIN_PROBABILITY, TINY, real_number, too_small
from gpurare.core.plan import Kernel, Plan, Schedule, Stratum, fewest_for_even_weights
from gpurare.core.stream import Purpose, Stream
from gpurare.errors import InputError
from gpurare.laws.derived import integrated_tail
from gpurare.laws.device.law_table import Axis, LawTable, uniform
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
from gpurare.problems.walks import WalkEstimand, WalkProblem

_DEPTH_STEP = 4.0  # in log v: thresholds this close share their tables
_SOLVED_MARGIN = 8.0  # in log v, as the true tail may lie this far below the integrated one
_CUT_SHORT = 8.0  # in the log tail: a difference's table that ends this far before its gain's has failed
_BIAS_SHARE = 0.25  # of the tolerance, for finishing walks by the asymptote
_STEP_COST, _LEAST_STEPS = 10, 4  # a step in draws, and the steps of the shortest walks
_DEPTH = 15.0  # the tables reach this far in log v beyond the start, which one walk in e^15 does
_LONGEST_WALK = 2e7  # steps, or about a second
_MOST_DOUBLINGS = 200
_GAP_GROWTH = 1.5
_SOME_STARTS = (np.arange(16) + 0.5) / 16
_FAR_OFF = (
    "the integrated tail with this a* is far from the true tail, so rare large weights may be "
    "missed and the value be too low: use 'blanchet_glynn' with its default options"
)
_ASTRAY = 0.1  # of a lower bound on the tail: a v below this does not lead the walks to the jumps that matter
_UNEVEN = 10.0  # a log second moment at which runs of a usual length miss the large weights


class Starts(NamedTuple):
    """For a stop-loss, each replicate draws its first distance from the density proportional to v."""

    are_drawn: bool
    law: LawTable
    least_tail: float = 0.0
    most_tail: float = 0.0
    log_total: float = 0.0  # of v between those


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
    starts: Starts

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
        start: list[Any] = [self.first_distance, self.first_log_v, self.first_log_w]
        are_drawn, law, least, most, log_total = self.starts
        if are_drawn:
            distance = law.upper_quantile(np.log(least + (most - least) * uniform(stream.words(Purpose.COUNT)[0])))
            row, offset = self.log_v.locate(self.axis.coordinate(distance))
            start = [distance, horner(self.log_v.rows[row], offset), log_total + horner(self.log_ratio[row], offset)]
        return np.exp(run_walks(stream, start, self._step)[2])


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


def _last_threshold(ladder: Ladder, shift: float, b: float, rtol: float) -> tuple[float, float, float]:
    """Where a stop-loss passes from walks to the tail's asymptote; its integral from there; and its error."""
    law, integrated = ladder.increment, integrated_tail(ladder.increment, 0.0)
    first_step = ladder.law.upper_quantile(math.exp(ladder.law.log_tail(b + shift) - 1)) - b - shift
    gaps = b + first_step * _GAP_GROWTH ** np.arange(_MOST_DOUBLINGS)
    gaps = np.append(gaps[0], gaps[1:][(gaps[1:] < law.reach) & (gaps[1:] < b - _LONGEST_WALK * law.mean)])
    allowed = _BIAS_SHARE * rtol * ladder.law.stop_loss(b + shift)
    for gap, relative in zip(gaps.tolist(), asymptote(law, gaps)[1].tolist(), strict=True):
        rest = math.exp(integrated.log_total) / -law.mean * integrated.stop_loss(gap)
        # Where the asymptote has not taken hold, the tail may be as high as v says.
        error = rest * (min(relative, 1.0) + integrated.stop_loss_error(gap)) + max(
            ladder.law.stop_loss(gap) - 2 * rest, 0.0
        )
        if error <= allowed:
            break
    return gap, rest, error


def _steps(ladder: Ladder, b: float, shift: float, far: float) -> float:
    """About those of one walk. It drifts until v has fallen by a factor of about e, or to the gap `far`."""
    law, start = ladder.increment, ladder.law.log_tail(b + shift)
    if math.isinf(far):
        return _LEAST_STEPS + 2 * (float(ladder.law.table.upper_quantile(start - 1)) - b - shift) / -law.mean
    gaps = b + np.geomspace(law.scale, max(far - b, law.scale), 64)
    return _LEAST_STEPS + float(np.trapezoid(np.exp(ladder.law.table.log_tail(gaps + shift) - start), gaps)) / -law.mean


def _depth_for(log_v: float) -> float:
    """Rounded, so that nearby thresholds share their tables."""
    return max(_DEPTH_STEP * math.floor((log_v - _DEPTH) / _DEPTH_STEP), DEEPEST)


@dataclass(frozen=True)
class BlanchetGlynn(Simulator):
    """Conditions every step on an approximation v of the chance to cross later.

    For the all-time maximum of long-tailed increments with a negative mean.

    Parameters
    ----------
    a_star : float, optional
        Use the paper's v with this shift, at most 0 and in the increments' unit.
    solve : bool
        Take v from a rough numerical solution, which holds in heavy traffic and for nearly light tails too.
        Otherwise v is the paper's integrated tail, shifted by an a* that is found for it.

    Notes
    -----
    At the distance d from the threshold, a step has the density f(x) v(d - x) / w(d), where w(d) = E v(d - X).
    A replicate is the product of w(d) / v(d - x) along the path.

    References
    ----------
    J. Blanchet and P. Glynn, Efficient rare-event simulation for the maximum of heavy-tailed random walks, Annals of
    Applied Probability 18(4), 1351-1378, 2008. Algorithm 1.

    Examples
    --------
    >>> import gpurare as gr
    >>> from scipy import stats
    >>> model, method = gr.Queue(stats.weibull_min(0.5, scale=0.25), 1), gr.methods.BlanchetGlynn()
    >>> print(f"{gr.tail_probability(model, 250, method=method, rtol=0.003, rng=1):.1e}")
    6.9e-13
    """

    name = "blanchet_glynn"
    kinds = (Kind.FOR_EVER,)
    gives_stop_loss = True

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

    def _ladder(self, law: Law, deepest: float) -> tuple[Ladder, float, tuple[str, ...]]:
        """One that serves thresholds up to `deepest`, its shift, and any caution."""
        ladder = integrated_tail_ladder(law)
        depth = _depth_for(ladder.law.log_tail(deepest)) - _SOLVED_MARGIN
        if self.solve and self.a_star is None and (solved := solved_ladder(law, depth)) is not None:
            return solved, 0.0, ()
        shift = ladder.best_shift() if self.a_star is None else -self.a_star
        return ladder, shift, (_FAR_OFF,) if ladder.log_cost(shift) > _UNEVEN else ()

    def plan(self, estimand: WalkEstimand) -> Plan:
        law, b, gain = estimand.law.coarse, estimand.threshold, estimand.problem.gain_and_cost[0]
        if law.log_depth > max(gain.log_depth + _CUT_SHORT, gain.log_tail(b) - _DEPTH):
            raise InputError(
                f"{law.name} is too irregular to tabulate past {law.reach:.3g}. A heavy discrete law needs "
                "exponential or constant times between arrivals"
            )
        ladder, shift, warnings = self._ladder(law, b)
        if ladder.law.log_tail(b) < math.log(MIN_PROBABILITY):
            raise too_small()
        last, rest, rest_error = (
            _last_threshold(ladder, shift, b, estimand.rtol) if estimand.is_stop_loss else (b, 0.0, 0.0)
        )
        if ladder.law.log_tail(last + shift) < ladder.law.log_tail(b + shift) - _SOLVED_MARGIN:
            ladder, shift, warnings = self._ladder(law, last)
        distance = b + shift
        start, starts = ladder.law.log_tail(distance), Starts(False, ladder.law.table)
        far, far_error = _far_gap(law, b, start, estimand.rtol)
        first = distance, start, float(ladder.log_w(np.array([distance]))[0])
        # A walk from the last threshold is rare, so its tables need less depth.
        depth = _depth_for(min(*first[1:], ladder.law.log_tail(last + shift) + _DEPTH / 2))
        (axis, log_v, log_ratio, far_row, error), envelope = _tables(ladder, shift, depth, far)
        steps = _steps(ladder, b, shift, far)
        if estimand.is_stop_loss:
            weighed = integrated_tail(ladder.law, 0.0)
            least, most = weighed.table.tail([last + shift, distance]).tolist()
            starts = Starts(True, weighed.table, least, most, weighed.log_total + math.log(most - least))
            far_error = rest_error / (math.exp(starts.log_total) + rest) + weighed.tail_error(
                math.log(max(least, TINY))
            )
            places = weighed.table.upper_quantile(np.log(least + (most - least) * _SOME_STARTS))
            steps = float(np.mean([_steps(ladder, place - shift, shift, far) for place in places.tolist()]))
        if far < b:  # only a first step that jumps most of the way goes on
            error *= math.exp(min(law.log_tail(b - far) - start, 0.0))
        tables = axis, log_v, log_ratio, far_row, ladder.law.table, envelope
        stratum = Stratum(
            BlanchetGlynnKernel(law.sampler, *tables, shift, *first, starts), _STEP_COST * steps, ceiling=1.0
        )
        error += far_error + steps * (ladder.law.bulk_error + law.bulk_error) + math.exp(-_DEPTH)
        least = 0.0 if estimand.is_stop_loss else ladder.least_tail(b)
        if estimand.is_stop_loss and math.exp(start) < _ASTRAY * ladder.least_tail(b) and ladder.solution:
            raise InputError(f"{gain.name} has a heavy part too far from the rest for 'blanchet_glynn': give a horizon")
        fewest = fewest_for_even_weights(estimand.rtol)
        return Plan(self.name, (stratum,), rest, error, fewest=fewest, warnings=warnings, least_value=least)
