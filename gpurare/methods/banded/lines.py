"""`banded` for a portfolio: P(S > b) is the sum over lines j of E[N_j] E P(X_j is the largest, and passes b - S').

S' is over all the other terms. Bands and tilts are common to the lines. Each replicate picks the line j of the
largest term, and the line i of the term that is forced into the band, and weighs that choice. The bottom band
forces none, since dividing by its random number of members would be most of the variance.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpurare.core import clock
from gpurare.core.arrays import Floats, Ints, Words, log_sum_exp
from gpurare.core.limits import TINY
from gpurare.core.plan import Kernel, Schedule, Stratum
from gpurare.core.stream import Purpose, Stream
from gpurare.laws.counts import Counts, CountTable
from gpurare.laws.device.alias import Choice
from gpurare.laws.device.cells import Cells
from gpurare.laws.device.law_table import LARGEST_VALUE
from gpurare.laws.law import Law
from gpurare.methods.banded.bands import RARE, Bands
from gpurare.methods.banded.splitting import TiltedBand, tilted_bands
from gpurare.methods.banded.tilts import LOOSEST_CEILING, NEGLIGIBLE, best_tilts, grouped_for_tuning
from gpurare.methods.shared.payoff import LARGEST_EXPONENT, STOP_LOSS, TAIL, Payoff
from gpurare.methods.shared.ramp import Ramp
from gpurare.problems.base import What
from gpurare.problems.portfolios import PortfolioEstimand

_LINE_COST, _END_COST = 16, 30  # in draws
_LEAST_SHARE = 0.15  # of its plain chance that a line keeps, which bounds the weights where the tuning is wrong
_DISTANCES = 2.0 ** np.arange(-80, 1, 0.5)  # of the gap to the threshold, among which the first cut is looked for
_NARROWEST = 1.2  # the least ratio of a band's ends
_NOTHING = -1e250


class OneLine(NamedTuple):
    cells: Cells
    below_cut: Choice
    in_band: Choice
    first_in_band: int
    # Of the further terms, when the line gives none, one or both of the two that are set apart.
    none_apart: CountTable
    one_apart: CountTable
    both_apart: CountTable
    payoff: Payoff

    def others(self, stream: Stream, is_forced: Ints, is_largest: Ints) -> Floats:
        """Rows: the sum, the log weight, the terms in the band, the largest, and the tail that it inverts."""
        drawn = np.array([table.draw(stream) for table in self[4:7]])
        n, log_weight = drawn[is_forced + is_largest, :, np.arange(len(stream))].T
        total, members = np.zeros((2, len(stream)))
        largest, least = np.full(len(stream), -np.inf), np.ones(len(stream))

        def add(owner: Ints, words: Words, choice: Choice, first: int) -> None:
            item = choice.pick(words)
            np.add.at(total, owner, x := self.cells.draw(first + item, words))
            np.maximum.at(largest, owner, x)
            np.minimum.at(least, owner, self.cells.tail_at(first + item, words))
            np.add.at(log_weight, owner, choice.log_weights[item])
            np.add.at(members, owner, 1.0 * (first + item >= self.first_in_band))

        for owner, words in stream.increments(n.astype(np.int64)):
            add(owner, words, self.below_cut, 0)
        forced = np.flatnonzero(is_forced)
        add(forced, stream[forced].words(Purpose.SPECIAL, 1)[0], self.in_band, self.first_in_band)
        return np.array([total, log_weight, members, largest, least])


@dataclass(frozen=True, eq=False)
class BandedLinesKernel(Kernel):
    name = "banded_lines"
    schedule = Schedule.LINES

    lines: tuple[OneLine, ...]
    line_count: int
    by_line: bool
    forced_line: Choice  # the item after the last line stands for none
    largest_line: Choice
    left_to_other: Ramp  # see `TiltedBand`

    @property
    def sums(self) -> int:
        return self.line_count

    @property
    def outputs(self) -> int:
        return self.lines[0].payoff.threshold_count + self.by_line * self.line_count

    def replicates(self, stream: Stream) -> Floats:
        first, second = stream.words(Purpose.RESAMPLING)
        forced, largest = self.forced_line.pick(first), self.largest_line.pick(second)
        sums, log_weights, members, tops, tails = np.stack(
            [
                line.others(replace(stream, line=k), 1 * (forced == k), 1 * (largest == k))
                for k, line in enumerate(self.lines)
            ],
            axis=1,
        )
        total = sums.sum(axis=0)
        top = tops.max(axis=0, initial=-LARGEST_VALUE)
        members = np.maximum(members.sum(axis=0), 1.0)
        tail = np.where(tops == top, tails, 1.0).min(axis=0)
        if self.left_to_other.slope:
            members *= 1 + np.exp(np.minimum(self.left_to_other.at(total), LARGEST_EXPONENT))
        log_weight = log_weights.sum(axis=0) - np.log(members)
        log_weight += self.forced_line.log_weights[forced] + self.largest_line.log_weights[largest]
        values = np.zeros((self.outputs, len(stream)))
        for k in np.unique(largest).tolist():
            own, (cells, *_, payoff) = largest == k, self.lines[k]
            # An equal term wins if it inverts a smaller probability.
            above, reaching = (
                cells.table.tail(top[own] - side * (np.abs(top[own]) * 2.0**-52 + 1e-300)) for side in (0, 1)
            )
            given = (
                cells.table,
                total[own],
                np.log(np.minimum(np.maximum(tail[own], above), reaching)),
                log_weight[own],
                stream[own],
            )
            if not self.by_line:
                values[:, own] = self.lines[k].payoff(*given)
                continue
            payoff = self.lines[k].payoff
            values[0, own] = value = payoff._replace(kind=TAIL)(*given)[0]
            values[1:, own] = sums[:, own] * value
            if payoff.kind == STOP_LOSS:
                values[1 + k, own] += payoff(*given)[0]
            values[1 + k, own] += value * (payoff.thresholds[0] - total[own])
        return values


class _Banding:
    """One line's cells, cut where the portfolio's bands are. It may have nothing in some."""

    def __init__(self, law: Law, counts: Counts, cuts: Floats, log_rare: float):
        self.law, self.counts = law, counts
        n = max(counts.mean / counts.total, 1)
        whole = Bands.of(law, n, max(law.log_tail(law.centre + cuts[-1]), log_rare), 1)
        lump = len(whole.x) - 1
        inner = np.clip(np.searchsorted(whole.x, law.centre + cuts[:-1]), 1, lump)
        edges = np.concatenate([[0], inner, [lump, lump + 1]])
        self.bands = replace(whole, edges=np.unique(edges))
        self.own = np.searchsorted(self.bands.edges, edges[1:]) - 1  # its own last band within each of the portfolio's
        self.is_empty = np.diff(edges) == 0
        self.sizes, self.log_masses = grouped_for_tuning(counts, *law.typical_moments(n))

    def cumulants(self, tilts: Floats) -> Floats:
        """(3, tilts, bands): the logs of E e^(t S), of the tilted mean count over phi, and of that in the band."""
        in_band, below = (logs[:, self.own] for logs in self.bands.log_mgfs(tilts))
        logs = self.log_masses + self.sizes * below[..., None]
        whole = log_sum_exp(logs, axis=-1)
        slope = log_sum_exp(logs + np.log(np.maximum(self.sizes, TINY)), axis=-1) - whole - below
        return np.array([whole, slope, slope + np.where(self.is_empty, _NOTHING, in_band)])

    def line(self, band: int, theta: float, payoff: Payoff) -> tuple[OneLine, float]:
        """With its mean count."""
        own = int(self.own[band])
        below, within, first = self.bands.choices(own, theta)
        log_phi = self.bands.log_mgfs(np.array([theta]))[1][0, own]
        tables, counts = [], self.counts
        for _ in range(3):
            tables.append(CountTable.fixed(0, -math.inf) if counts.is_empty else counts.table(counts.sizes * log_phi))
            fewer = counts.between(1).times(lambda n: n)
            counts = Counts(fewer.first - 1, fewer.log_pmf)
        if self.is_empty[band] or not band:  # it is never forced, and none of its cells counts as in the band
            within, first = Choice.of(np.array([-np.inf]), np.zeros(1)), int(self.bands.edges[own + 1])
        drawn = self.counts.mean_drawn(self.counts.sizes * log_phi)
        return OneLine(self.bands.cells, below, within, first, tables[0], tables[1], tables[2], payoff), drawn


def _choice(logs: Floats, plain: Floats) -> Choice:
    """Picks a line by its tuned log weight. None that can be picked falls far below its `plain` share of the terms."""
    logs = np.where(plain > 0, np.nan_to_num(logs, nan=_NOTHING, neginf=_NOTHING), -np.inf)
    tuned = np.exp(logs - logs.max())
    proposal = np.maximum(tuned / tuned.sum(), _LEAST_SHARE * plain / plain.sum())
    return Choice.of(np.log(1.0 * (plain > 0)), np.log(proposal))


class _Combination:
    """The strata of one range of each line's counts."""

    def __init__(self, estimand: PortfolioEstimand, ranges: list[Counts], most: int):
        self.estimand, self.laws = estimand, [line.law for line in estimand.problem.lines]
        self.numbers = np.array([counts.mean / counts.total for counts in ranges])
        centres = np.array([law.typical_moments(n)[0] for law, n in zip(self.laws, self.numbers, strict=True)])
        self.gap = max(estimand.threshold - self.numbers @ centres, 0.0) + estimand.problem.spread
        distances = self.gap * _DISTANCES
        beyond = sum(n * law.table.tail(law.centre + distances) for law, n in zip(self.laws, self.numbers, strict=True))
        log_rare = (estimand.log_low_guess - NEGLIGIBLE) / 2 - math.log1p(self.numbers.sum())
        common = RARE * min(self.numbers.sum(), 1.0)
        near, far = (
            distances[min(np.sum(beyond > level), len(distances) - 1)] for level in (common, math.exp(2 * log_rare))
        )
        far = max(far, _NARROWEST * near)
        self.cuts = np.geomspace(near, far, int(np.clip(math.log(far / near, _NARROWEST), 1, most)) + 1)
        self.lines = []
        for law, counts in zip(self.laws, ranges, strict=True):
            clock.check()
            self.lines.append(_Banding(law, counts, self.cuts, 2 * log_rare))

    def _cumulants(self, tilts: Floats) -> Floats:
        clock.check()
        whole, _, in_band = np.stack([line.cumulants(tilts) for line in self.lines], axis=1)
        return np.asarray(
            whole.sum(axis=0) + np.where(np.arange(whole.shape[-1]) > 0, log_sum_exp(in_band, axis=0), 0.0)
        )

    def _log_payoffs(self, x: Floats) -> Floats:
        """By line."""
        return np.array(
            [np.log(n + TINY) + law.log_reaching(x) for law, n in zip(self.laws, self.numbers, strict=True)]
        )

    def strata(self, payoffs: list[Payoff]) -> list[Stratum]:
        centre = float(np.average([law.centre for law in self.laws], weights=self.numbers + TINY))
        least = centre + np.concatenate([[self.cuts[0] / 4], self.cuts])
        positive = max((line.bands.tilts(self.gap) for line in self.lines), key=lambda tilts: -tilts[-1])
        positive = np.geomspace(positive[0], max(positive[-1], 100 / self.cuts[0]), len(positive) + 8)
        profile, best, log_bounds = best_tilts(
            self._cumulants,
            lambda x: log_sum_exp(self._log_payoffs(x), axis=0),
            self.estimand.threshold,
            positive,
            lambda _: least,
        )
        aims = tilted_bands(profile, best, log_bounds, 1)
        # The sum that matters most in each band says how large the largest term must be there.
        likely = np.nan_to_num(profile.log_masses + profile.log_payoffs, nan=-np.inf).argmax(axis=0)
        needed = np.fmax(least, self.estimand.threshold - profile.sums[likely, np.arange(len(least))])
        return [stratum for aim in aims if (stratum := self._stratum(aim, needed[aim.band], payoffs)) is not None]

    def _stratum(self, aim: TiltedBand, needed: float, payoffs: list[Payoff]) -> Stratum | None:
        clock.check()
        band, theta = aim.band, aim.theta
        has_terms = np.array([line.counts.last > 0 for line in self.lines]) * (self.numbers + TINY)
        if band and not (has_terms * [not line.is_empty[band] for line in self.lines]).any():
            return None
        _, slopes, in_band = np.array([line.cumulants(np.array([theta]))[:, 0, band] for line in self.lines]).T
        by_line = slopes + np.array([law.log_reaching(np.array(needed)) for law in self.laws])
        lines, drawn = zip(
            *(line.line(band, theta, payoff) for line, payoff in zip(self.lines, payoffs, strict=True)), strict=True
        )
        may_force = np.append(has_terms * [bool(band) and not line.is_empty[band] for line in self.lines], not band)
        choices = _choice(np.append(in_band, 0.0), may_force), _choice(by_line, has_terms)
        kernel = BandedLinesKernel(lines, len(lines), self.estimand.by_line, *choices, aim.left_to_other)
        ceiling = math.exp(min(aim.log_bound, 0.0)) * (
            self.estimand.problem.spread if self.estimand.is_stop_loss else 1.0
        )
        cost = 3 * sum(drawn) + _LINE_COST * len(lines) + _END_COST
        return Stratum(kernel, cost, ceiling=ceiling, log_miss=-LOOSEST_CEILING)


def portfolio_strata(estimand: PortfolioEstimand, most_bands: int) -> tuple[Stratum, ...]:
    with_means = replace(estimand, what=What.STOP_LOSS)
    payoffs = [
        Payoff.of(with_means if estimand.by_line and line.has_mean else estimand, line.law)
        for line in estimand.problem.lines
    ]
    combinations = [[counts for counts in ranges if counts is not None] for ranges in estimand.count_ranges]
    with np.errstate(all="ignore"):
        combinations = [ranges for ranges in combinations if sum(counts.last for counts in ranges) > 0]
        return tuple(
            stratum for ranges in combinations for stratum in _Combination(estimand, ranges, most_bands).strata(payoffs)
        )
