"""The tail of independent sums added up. Each sum is a *line*."""

import math
from dataclasses import dataclass
from itertools import product
from statistics import NormalDist

import numpy as np

from gpurare.core import clock
from gpurare.core.arrays import Bools, Floats, sums_of_others
from gpurare.core.cached import cached_property
from gpurare.core.limits import DEFAULT_RTOL, TINY
from gpurare.core.plan import MOST_THRESHOLDS
from gpurare.errors import InputError
from gpurare.laws.count_law import Nodes
from gpurare.laws.counts import Counts
from gpurare.laws.device.law_table import LARGEST_VALUE
from gpurare.laws.law import Law
from gpurare.problems.base import (
    Caveats,
    Estimand,
    Guess,
    Jumps,
    Kind,
    Mean,
    Point,
    Problem,
    What,
    tie_width,
)
from gpurare.problems.enumeration import SumsOfAtoms
from gpurare.problems.sums import LOG_NEGLIGIBLE, SumProblem, log_low_guess, sure_above

_PLANNING = 15_000  # what it costs to plan a line's strata, as draws in each replicate of a survey
_LONG_LIST, _LONGEST_LIST = 2**12, 2**18  # of counts: past the first, the tolerance decides how far one is listed
_MOST_COMBINATIONS = 256  # combinations of ranges of counts
_JUMPS = 2.0 ** np.arange(-4, 200, 0.25)  # in spreads, among which a first guess is looked for


@dataclass(frozen=True)
class PortfolioProblem(Problem):
    """The total of independent lines."""

    most_thresholds = MOST_THRESHOLDS

    lines: tuple[SumProblem, ...]

    @property
    def kind(self) -> Kind:
        return Kind.PORTFOLIO

    @cached_property
    def support(self) -> tuple[float, float]:
        return sum(line.support[0] for line in self.lines), sum(line.support[1] for line in self.lines)

    @property
    def has_mean(self) -> bool:
        return all(line.has_mean for line in self.lines)

    @property
    def mean(self) -> Mean:
        return Mean(sum(self.line_means), sum(line.mean.error for line in self.lines))

    @property
    def laws(self) -> tuple[Law, ...]:
        return tuple(line.law for line in self.lines)

    @cached_property
    def line_means(self) -> list[float]:
        return [line.first_moment for line in self.lines]

    @cached_property
    def _has_atoms(self) -> bool:
        return any(len(line.law.values) for line in self.lines)

    @cached_property
    def _is_never_negative(self) -> bool:
        return all(line.law.low >= 0 for line in self.lines)

    @cached_property
    def jumps(self) -> Jumps:
        zeros = [1 - line.chance_of_any for line in self.lines]
        largest = math.prod(line.largest_atom + zero for line, zero in zip(self.lines, zeros, strict=True))
        return Jumps((0.0,) * (math.prod(zeros) > 0), largest - math.prod(zeros), SumsOfAtoms(self.lines))

    @cached_property
    def _cancelling(self) -> float:
        sizes = (line.count.mean * (abs(line.law.centre) + line.law.scale) for line in self.lines)
        return 0.0 if self._is_never_negative else sum(sizes)

    def nudged(self, threshold: Point) -> Point:
        return threshold + tie_width(threshold, self.terms, self._cancelling) if self._has_atoms else threshold

    def _rests_on_data(self, thresholds: Floats, tails: Floats) -> Bools:
        """Counts only a line whose largest observation is no rarer than a jump of that size from the others."""
        found, gaps = np.zeros(len(tails), dtype=bool), thresholds - self.centres.sum()
        by_others = sums_of_others(np.array([line.one_big_jump(gaps) for line in self.lines]))
        for line, centre, others in zip(self.lines, self.centres, by_others, strict=True):
            if line.law.largest_observation:
                found |= (others <= tails / 2) & line.rests_on_data(gaps + centre, tails)
        return found

    @property
    def caveats(self) -> Caveats:
        has_data = any(line.law.largest_observation for line in self.lines)
        missing = min(sum(line.caveats.missing for line in self.lines), 1.0)
        return Caveats(missing, None, self._rests_on_data if has_data else None)

    @cached_property
    def terms(self) -> float:
        return sum(line.count.mean for line in self.lines)

    @cached_property
    def centres(self) -> Floats:
        """Each line's typical sum."""
        return np.array([line.count.mean * line.law.typical_moments(line.count.mean)[0] for line in self.lines])

    @cached_property
    def spread(self) -> float:
        return float(np.hypot.reduce([line.guess(1 / 2).spread for line in self.lines]))

    def reflected(self) -> "PortfolioProblem":
        return PortfolioProblem(tuple(line.reflected() for line in self.lines))

    def one_big_jump(self, thresholds: Floats) -> Floats:
        return np.asarray(np.sum([line.one_big_jump(thresholds) for line in self.lines], axis=0))

    def guess(self, p: float) -> Guess:
        centre, jumps = float(self.centres.sum()), self.spread * _JUMPS[LARGEST_VALUE / self.spread > _JUMPS]
        with np.errstate(divide="ignore"):
            jump = float(np.interp(-math.log(p), -np.log(self.one_big_jump(jumps) + TINY), jumps))
        shift = -NormalDist().inv_cdf(p) * self.spread
        return Guess(centre, self.spread, centre + max(jump, shift) if p < 1 / 2 else centre)

    def exact(self, thresholds: Floats) -> Floats:
        found, nudged = super().exact(thresholds), self.nudged(thresholds)
        by_any = np.isnan(found)
        for line in self.lines:
            if not (by_any := by_any & line.is_passed_by_any(nudged)).any():
                found[np.isnan(found) & (nudged == self.support[0]) & (self.support[0] != 0)] = 1.0
                return found
        with np.errstate(divide="ignore"):
            found[by_any] = -math.expm1(np.log1p([-line.chance_of_any for line in self.lines]).sum())
        return found

    def refuse_if_too_shallow(self, threshold: float, value: float) -> None:
        for line in self.lines:
            line.refuse_if_too_shallow(threshold, value)

    def estimand(self, thresholds: Floats, what: What = What.TAIL, rtol: float = DEFAULT_RTOL) -> "PortfolioEstimand":
        thresholds = thresholds if what is What.STOP_LOSS else self.nudged(thresholds)
        return PortfolioEstimand(self, thresholds, what, rtol)


@dataclass(frozen=True)
class PortfolioEstimand(Estimand):
    """What is wanted of a portfolio. By line, there is one threshold."""

    problem: PortfolioProblem
    thresholds: Floats
    what: What
    rtol: float
    closed_are_listed: bool = True  # False for a method that takes a closed generating function as it is

    @property
    def outputs(self) -> int:
        return len(self.thresholds) + self.by_line * len(self.problem.lines)

    @property
    def draws(self) -> float:
        return self.problem.terms + _PLANNING * len(self.problem.lines)

    @cached_property
    def log_low_guess(self) -> float:
        gap, logs = float(self.thresholds[-1] - self.problem.centres.sum()), []
        for line, centre in zip(self.problem.lines, self.problem.centres.tolist(), strict=True):
            clock.check()
            logs.append(log_low_guess(line.law, line.count, gap + centre))
        return max(logs) - 1

    def _listing(self, line: SumProblem) -> tuple[Counts | None, Nodes, bool]:
        """The counts that are left to a method; those above them; and whether these are sure to pass."""
        count, nothing = line.count, Nodes(np.empty(0), np.empty(0))
        if count.generating is not None and not self.closed_are_listed:
            return None, nothing, False
        floor, sure = self.log_low_guess + LOG_NEGLIGIBLE, math.inf
        if (last := count.last_needed(floor)) > max(_LONG_LIST, 16 * count.mean):
            if self.problem.support[0] >= 0:
                sure = sure_above(line.law, float(self.thresholds[-1]))
            needed = count.last_needed(self.log_low_guess + math.log(self.rtol / 100))
            last = int(min(sure, max(min(needed, max(_LONGEST_LIST, 16 * count.mean)), _LONG_LIST)))
        return count.down_to(floor, last), count.above(last, floor), last == sure

    @cached_property
    def _listings(self) -> list[tuple[Counts | None, Nodes, bool]]:
        return [self._listing(line) for line in self.problem.lines]

    @property
    def counts(self) -> list[Counts | None]:
        return [counts for counts, _, _ in self._listings]

    @cached_property
    def count_ranges(self) -> list[tuple[Counts | None, ...]]:
        """Every way to pick from each line's counts a range that one tilt can serve."""
        ranges = [[None] if counts is None else counts.concave_ranges() for counts in self.counts]
        if math.prod(map(len, ranges)) > _MOST_COMBINATIONS:
            names = [line.count.name for line, own in zip(self.problem.lines, ranges, strict=True) if len(own) > 1]
            raise InputError(
                f"too many parts have counts with a long tail or several peaks ({', '.join(names):.200}): "
                "give some of them a Poisson or negative binomial count, or use method 'crude'"
            )
        return list(product(*ranges))

    def _answers(self, tails: Floats, by_line: Floats) -> Floats:
        """The outputs, from P(S > b, A) and E[S_l; S > b, A] by line and threshold b, for some event A."""
        if self.by_line:
            return np.append(tails, by_line)
        return by_line.sum(axis=0) - self.thresholds * tails if self.is_stop_loss else tails

    def _unlisted(self, is_sure: bool) -> Floats:
        """The outputs if all the counts above the lists passed: those that are sure to, or else the others."""
        chances, numbers = np.array(
            [(n.masses.sum(), n.masses @ n.sizes) if sure == is_sure else (0, 0) for _, n, sure in self._listings]
        ).T
        any_of, means = -np.expm1(np.log1p(-chances).sum()), np.zeros(len(chances))
        if any_of and (self.is_stop_loss or self.by_line):
            own = np.array([line.law.mean for line in self.problem.lines]) * numbers
            by_others = -np.expm1(sums_of_others(np.log1p(-chances)))
            means = np.nan_to_num(own + by_others * (np.array(self.problem.line_means) - own), posinf=0.0)
        ones = np.ones(len(self.thresholds))
        return self._answers(any_of * ones, np.outer(means, ones))

    @cached_property
    def known(self) -> Floats:
        return self._unlisted(is_sure=True)

    @cached_property
    def dropped(self) -> Floats:
        return np.abs(self._unlisted(is_sure=False))

    @property
    def with_no_term(self) -> Floats:
        """`known`, with the outcome in which no line has a term."""
        none = math.exp(sum(counts.log_probability(0) for counts in self.counts if counts))
        by_line = np.zeros((len(self.counts), len(self.thresholds)))
        return self.known + self._answers(np.where(self.thresholds < 0, none, 0.0), by_line)

    def table_error(self, value: float) -> float:
        lines, log_needed = self.problem.lines, math.log(max(value, TINY) / max(self.problem.terms, 1)) - 5
        if not self.is_stop_loss:
            self.problem.refuse_if_too_shallow(float(self.thresholds[-1]), value)
        relative = 2 * max(line.law.tail_error(log_needed) for line in lines)
        relative += sum(line.count.mean * line.law.bulk_error for line in lines)
        unknown = sum(line.count.mean * line.law.stop_loss_uncertainty for line in lines) if self.is_stop_loss else 0.0
        return value * relative + unknown + float(self.dropped[0])
