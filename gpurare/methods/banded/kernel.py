"""One band of a sum, in either precision. Mirrors kernels/methods/banded.cuh."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpurare.core.arrays import Floats, Ints, Words
from gpurare.core.plan import Kernel, Schedule
from gpurare.core.stream import Purpose, Stream
from gpurare.laws.counts import CountTable
from gpurare.laws.device.alias import Choice
from gpurare.laws.device.cells import Cells
from gpurare.laws.device.singles import SingleBelowCut, group_sums, groups_of
from gpurare.methods.shared.payoff import LARGEST_EXPONENT, Payoff
from gpurare.methods.shared.ramp import Ramp


class BelowCut(NamedTuple):
    """The law cut off above the band, and tilted."""

    cells: Cells
    choice: Choice


class _Totals(NamedTuple):
    sum: Floats
    least_tail: Floats
    log_weight: Floats
    members: Floats  # of the band


@dataclass(frozen=True, eq=False)
class BandedKernel(Kernel):
    name = "banded"
    schedule = Schedule.SUMS

    law: BelowCut
    in_band: Choice
    first_in_band: int
    count: CountTable  # its weight includes the factor n (n - 1)
    left_to_other: Ramp  # see `TiltedBand`
    payoff: Payoff

    @property
    def outputs(self) -> int:
        return self.payoff.outputs

    def in_single(self) -> Kernel | None:
        law = SingleBelowCut.of(*self.law, self.first_in_band)
        return law and self._as(SingleBandedKernel, law=law)

    def _add(self, totals: _Totals, owner: Ints, words: Words, choice: Choice, first: int = 0) -> None:
        item, cells = choice.pick(words), self.law.cells
        np.add.at(totals.sum, owner, cells.draw(first + item, words))
        np.minimum.at(totals.least_tail, owner, cells.tail_at(first + item, words))
        np.add.at(totals.log_weight, owner, choice.log_weights[item])
        np.add.at(totals.members, owner, 1.0 * (first + item >= self.first_in_band))

    def _add_others(self, totals: _Totals, stream: Stream, counts: Ints) -> None:
        for owner, words in stream.increments(counts):
            self._add(totals, owner, words, self.law.choice)

    def replicates(self, stream: Stream) -> Floats:
        n, log_weight = self.count.draw(stream)
        totals = _Totals(np.zeros(len(stream)), np.ones(len(stream)), log_weight, np.zeros(len(stream)))
        self._add_others(totals, stream, n - 2)
        self._add(totals, np.arange(len(stream)), stream.words(Purpose.SPECIAL)[0], self.in_band, self.first_in_band)
        total, least, log_weight, members = totals
        if self.left_to_other.slope:
            members *= 1 + np.exp(np.minimum(self.left_to_other.at(total), LARGEST_EXPONENT))
        return self.payoff(self.law.cells.table, total, np.log(least), log_weight - np.log(members), stream)


@dataclass(frozen=True, eq=False)
class SingleBandedKernel(BandedKernel):
    name = "banded_single"

    law: SingleBelowCut  # type: ignore[assignment]

    def _add_others(self, totals: _Totals, stream: Stream, counts: Ints) -> None:
        law = self.law
        for groups in groups_of(stream, counts):
            keys, x, log_weights = law.draw(groups.halves)
            is_hot = groups.is_wanted & ~np.isnan(x)
            keys = np.where(is_hot, keys, 0).astype(np.int64)
            np.add.at(totals.sum, groups.owner, law.scale * group_sums(x, is_hot) + law.centre * is_hot.sum(axis=1))
            np.minimum.at(totals.least_tail, groups.owner, law.tail_at(keys.max(axis=1)))
            np.add.at(totals.log_weight, groups.owner, group_sums(log_weights, is_hot))
            np.add.at(totals.members, groups.owner, 1.0 * (keys > law.last_outside).sum(axis=1))
            self._add(totals, *groups.refining(stream, groups.is_wanted & ~is_hot), law.among_cold)
