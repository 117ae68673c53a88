"""Conditional Monte Carlo, stratified on the second largest increment and tilted in each stratum.

P(S_n > b) = n E P(X > max(M, b - S)), with M and S over n - 1 increments. In band k of M, one of
them is drawn from the band and the rest from the law cut off above it, all tilted by theta_k.
Dividing by J, the number that lie in the band, undoes the forcing.
"""

import math
from dataclasses import dataclass

import numpy as np

from gpurare.arrays import Floats, Ints, Words, log_sum_exp
from gpurare.laws.cells import Cells
from gpurare.laws.choice import Choice
from gpurare.laws.counts import CountTable
from gpurare.limits import whole_number
from gpurare.methods import banded_strata
from gpurare.methods.banded_walk import walk_parts
from gpurare.methods.bands import Bands
from gpurare.methods.base import Method
from gpurare.methods.line import Line
from gpurare.methods.payoff import Payoff
from gpurare.plan import Kernel, Part, Plan, Schedule
from gpurare.problems import Goal, Problem, SumGoal, WalkGoal, WalkProblem
from gpurare.problems.kinds import FIXED_SUM, HORIZON, RANDOM_SUM
from gpurare.stream import Purpose, Stream


@dataclass(frozen=True, eq=False)
class BandedKernel(Kernel):
    name = "banded"
    schedule = Schedule.SUMS

    cells: Cells
    below_cut: Choice
    in_band: Choice
    first_in_band: int
    count: CountTable  # its weight includes the factor n (n - 1)
    left_to_other: Line  # see `Stratum`
    payoff: Payoff

    @property
    def outputs(self) -> int:
        return self.payoff.outputs

    def replicates(self, stream: Stream) -> Floats:
        n, log_weight = self.count.draw(stream)
        total, members = np.zeros((2, len(stream)))
        largest = np.full(len(stream), -np.inf)

        def add(owner: Ints, words: Words, choice: Choice, first: int) -> None:
            item = choice.pick(words)
            x = self.cells.draw(first + item, words)
            np.add.at(total, owner, x)
            np.maximum.at(largest, owner, x)
            np.add.at(log_weight, owner, choice.log_weights[item])
            np.add.at(members, owner, 1.0 * (first + item >= self.first_in_band))

        for owner, words in stream.increments(n - 2):
            add(owner, words, self.below_cut, 0)
        add(np.arange(len(stream)), stream.words(Purpose.SPECIAL)[0], self.in_band, self.first_in_band)
        if self.left_to_other.slope:
            members *= 1 + np.exp(np.minimum(self.left_to_other.at(total), 600.0))
        return self.payoff(self.cells.table, total, largest, log_weight - np.log(members), stream)


@dataclass(frozen=True)
class Banded(Method):
    """Stays efficient whether one big jump, several, or a shift of all increments brings the event about.

    `bands` is the most bands between the typical maximum and half the threshold.
    """

    name = "banded"
    _reach = (FIXED_SUM, RANDOM_SUM, HORIZON)
    _shares_draws = _gives_excess = True

    bands: int = 16

    def __post_init__(self) -> None:
        self._set("bands", whole_number(self.bands, "bands", 1, 256))

    def _accept(self, problem: Problem) -> Problem:
        return super()._accept((problem.as_sum or problem) if isinstance(problem, WalkProblem) else problem)

    def _plan(self, goal: Goal) -> Plan:
        if isinstance(goal, WalkGoal):
            return Plan(self.name, walk_parts(goal, 2 * self.bands), needs_pilot=True)
        parts = tuple(part for some in goal.by_count(2) for part in self._sum_parts(some, goal.size_biased.total))
        return Plan(self.name, parts, goal.up_to_one_term, needs_pilot=True)

    def _sum_parts(self, goal: SumGoal, mean_count: float) -> tuple[Part, ...]:
        pairs, mean = goal.counts.between(2).times(lambda n: n * (n - 1)), goal.moments[0]
        n = pairs.mean_drawn()
        # Above half the gap M alone sets the value; and two increments beyond `rare` do not matter.
        half_gap = (goal.threshold - (pairs.first - 2 if mean > 0 else n - 2) * mean) / 2
        rare = (goal.log_low_guess - 14 - log_sum_exp(pairs.log_pmf)) / 2
        # Few bands do where the value changes little with M, as it does for a power tail.
        change = np.nan_to_num(goal.law.log_tail(half_gap) - goal.law.log_tail(2 * half_gap), nan=np.inf)
        most = int(min(2 + 2 * min(abs(change), 256), self.bands))
        bands = Bands.of(goal.law, n, max(goal.law.log_tail(half_gap), rare), most)
        with np.errstate(over="ignore", invalid="ignore"):
            strata = banded_strata.strata(goal, bands, pairs)
            tilted = bands.log_mgfs(np.array([stratum.theta for stratum in strata]))
        payoff, parts = Payoff.of(goal), []
        for stratum, in_bands, below_cuts in zip(strata, *tilted, strict=True):
            band = stratum.band
            log_bias = (pairs.sizes - 2) * below_cuts[band]
            if pairs.first < pairs.last and stratum.matters:
                tuned = log_bias + banded_strata.count_importance(goal, bands, stratum, pairs.sizes)
                tuned -= np.log1p((pairs.sizes - 2) * math.exp(in_bands[band] - below_cuts[band]))  # the mean of J
                # A share of the untuned proposal keeps the weights bounded where the tuning is wrong.
                tuned, log_bias = (logs - log_sum_exp(logs + pairs.log_masses) for logs in (tuned, log_bias))
                log_bias = np.logaddexp(tuned + math.log(15), log_bias)
            choices = bands.choices(band, stratum.theta)
            kernel = BandedKernel(bands.cells, *choices, pairs.table(log_bias), stratum.left_to_other, payoff)
            ceiling = 0.0 if goal.excess else math.exp(min(stratum.log_bound, 0.0))
            chance = pairs.total / mean_count * bands.masses[band]
            parts.append(Part(kernel, 2 * pairs.mean_drawn(log_bias) + 12, ceiling=ceiling, label=chance))
        return tuple(parts)
