"""Lists the values that the atoms of independent sums add up to. With a few amounts, that is the whole staircase."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import gammaln

from gpurare.core import clock
from gpurare.core.arrays import Floats, log_sum_exp, ragged_range
from gpurare.core.cached import cached_property
from gpurare.laws.count_law import CountLaw
from gpurare.laws.counts import Counts
from gpurare.laws.generating import Poisson
from gpurare.laws.law import Law
from gpurare.laws.mixed import spacing_of
from gpurare.problems.base import Among, Lattice, Places

FIRST_FLOOR = 1e-13  # lighter sums are dropped at first. That serves tails down to about 1e-6.
_MOST_WORK = 2**20  # sums formed in one listing, which takes about 0.1 s
_STEP_WORK = 2**10  # what a convolution costs beside its sums
_MOST_ENTROPY = 10.0  # past this, a listing would run out of work before it held most of the probability
_MOST_GROUPS = 64  # each has a smooth rest of its own to solve
_MOST_SPLIT_COUNT = 2000  # of a line with both atoms and a smooth part, whose counts fill a square table
_SAME = 2.0**-48  # relative: sums this near differ only by the order of their additions


class TooManySums(Exception):
    """The atoms add up to more values than are worth listing."""


class Line(Protocol):
    @property
    def law(self) -> Law: ...

    @property
    def count(self) -> CountLaw: ...


class Staircase(NamedTuple):
    """Ascending values. Each has a row of weights: its probability, and then E[S_l; S = value] for any lines l."""

    values: Floats
    weights: Floats

    @property
    def masses(self) -> Floats:
        return self.weights[:, 0]


class Group(NamedTuple):
    """Outcomes in which the atoms' sum is independent of the other terms, which are smooth lines."""

    atoms: Staircase
    rest: tuple[tuple[Law, CountLaw], ...]


def _merged(values: Floats, weights: Floats) -> Staircase:
    order = np.argsort(values, kind="stable")
    values = values[order]
    size = np.abs(values) + max(-values[:1].sum(), 0.0)  # negative terms cancel
    starts = np.flatnonzero(np.diff(values, prepend=-np.inf) > _SAME * size)
    return Staircase(values[starts], np.add.reduceat(weights[order], starts) if len(starts) else weights)


class Listing:
    """The sums of atoms with a probability above `floor`. `dropped` bounds the probability of all the others."""

    def __init__(self, lines: Sequence[Line], floor: float, by_line: bool = False):
        if _entropy(lines) > _MOST_ENTROPY:
            raise TooManySums
        self.floor, self.dropped, self._work = floor, 0.0, 0
        self._columns = 1 + by_line * len(lines)
        self.groups = [Group(self._staircase(np.zeros(1), np.ones(1), 0), ())]
        for place, line in enumerate(lines):
            own = self._groups_of(line.law, line.count, (place + 1) * by_line)
            if len(own) * len(self.groups) > _MOST_GROUPS:
                raise TooManySums
            pairs = ((self._added(a.atoms, b.atoms), a.rest + b.rest) for a in self.groups for b in own)
            self.groups = [Group(atoms, rest) for atoms, rest in pairs if len(atoms.values)]

    def _staircase(self, values: Floats, masses: Floats, column: int) -> Staircase:
        """These atoms, as terms of the line in `column` if that is not 0."""
        weights = np.zeros((len(values), self._columns))
        weights[:, column] = masses * values
        weights[:, 0] = masses
        return Staircase(values, weights)

    def _added(self, first: Staircase, second: Staircase, worth: float = 1.0) -> Staircase:
        """The sums of one value from each, where only the share `worth` of their probability will count."""
        clock.check()
        order = np.argsort(-second.masses)
        partners = np.searchsorted(-second.masses[order], -self.floor / (worth * first.masses))
        self._work += int(partners.sum()) * (1 + self._columns // 4) + _STEP_WORK
        if self._work > _MOST_WORK:
            raise TooManySums
        lighter = np.append(np.cumsum(second.masses[order][::-1])[::-1], 0.0)
        self.dropped += worth * float(first.masses @ lighter[partners])
        i, place = ragged_range(partners)
        a, b = first.weights[i], second.weights[order[place]]
        weights = a * b[:, :1]
        weights[:, 1:] += a[:, :1] * b[:, 1:]
        return _merged(first.values[i] + second.values[order[place]], weights)

    def _counts(self, count: CountLaw) -> Counts:
        if count.is_fixed:
            return Counts(count.low, np.zeros(1))
        if count.last_needed(math.log(self.floor)) - count.mean > _MOST_WORK / 8:
            raise TooManySums
        counts = count.down_to(math.log(self.floor))
        self.dropped += 3 * self.floor * (counts.first > count.low or counts.last < count.high)
        return counts

    def _multiples(self, value: float, counts: Counts, column: int) -> Staircase:
        masses = np.exp(counts.log_pmf)
        values = value * np.arange(counts.first, counts.last + 1.0)
        return self._staircase(values[masses > 0], masses[masses > 0], column)

    def _powers(self, term: Staircase, counts: Counts) -> list[Staircase]:
        """For each count n, the sums of n terms, weighted by the probability of n."""
        masses = np.exp(counts.log_pmf)
        worths = np.cumsum(masses[::-1])[::-1]
        power, found = self._staircase(np.zeros(1), np.ones(1), 0), []
        for n in range(counts.last + 1):
            power = self._added(power, term, worths[max(n - counts.first, 0)]) if n else power
            if n >= counts.first:
                weights = power.weights * masses[n - counts.first]
                found.append(Staircase(power.values[weights[:, 0] > 0], weights[weights[:, 0] > 0]))
        return found

    def _groups_of(self, law: Law, count: CountLaw, column: int) -> list[Group]:
        smooth, atomic = law.smooth, float(law.masses.sum())
        if not len(law.values):
            return [Group(self._staircase(np.zeros(1), np.ones(1), 0), ((law, count),))]
        if isinstance(count.generating, Poisson):  # its terms of each kind are independent Poisson sums
            rates = count.mean * law.masses
            by_atom = [self._counts(CountLaw.of(count.name, Poisson(rate))) for rate in rates.tolist()]
            each = [self._multiples(value, own, column) for value, own in zip(law.values, by_atom, strict=True)]
            rest = () if smooth is None else ((smooth, CountLaw.of(count.name, Poisson(count.mean * law.weight))),)
            return [Group(reduce(self._added, each), rest)]
        counts, term = self._counts(count), self._staircase(law.values, law.masses / atomic, column)
        if smooth is None and len(law.values) == 1:
            return [Group(self._multiples(law.values[0], counts, column), ())]
        if smooth is None:
            return [Group(_merged(*map(np.concatenate, zip(*self._powers(term, counts), strict=True))), ())]
        if counts.last > _MOST_SPLIT_COUNT:
            raise TooManySums
        # P(k terms are atoms and m are smooth), by k and m.
        k, m = np.ogrid[: counts.last + 1, : counts.last + 1]
        logs = np.append(np.full(counts.first, -np.inf), np.append(counts.log_pmf, np.full(counts.last, -np.inf)))[
            k + m
        ]
        logs += gammaln(k + m + 1) - gammaln(k + 1) - gammaln(m + 1) + k * math.log(atomic) + m * math.log(law.weight)
        by_atoms = Counts.trimmed(0, log_sum_exp(logs, axis=1), math.log(self.floor))
        self.dropped += self.floor * (counts.last + 1 - len(by_atoms.log_pmf))
        if len(by_atoms.log_pmf) > _MOST_GROUPS:
            raise TooManySums
        rests = [Counts.trimmed(0, row) for row in logs[by_atoms.first : by_atoms.last + 1]]
        return [
            Group(atoms, ((smooth, CountLaw.listed(count.name, rest)),) if rest.last > 0 else ())
            for atoms, rest in zip(self._powers(term, by_atoms), rests, strict=True)
            if len(atoms.values)
        ]


def _entropy(lines: Sequence[Line]) -> float:
    """Roughly the log of the number of likely sums, as if each atom came a Poisson number of times."""
    total = 0.0
    for line in lines:
        rates = np.maximum(line.count.mean * line.law.masses[line.law.values != 0], 1e-300)
        each = np.where(rates < 1, rates * (1 - np.log(rates)), np.log(2 * math.pi * math.e * rates) / 2)
        total += each.sum() - line.count.is_fixed * (1 - line.law.weight) * each.max(initial=0.0)
    return total


class SumsOfAtoms(Places):
    """The atoms of the lines' total: in a listing if one can be made, and else on their lattice."""

    def __init__(self, lines: Sequence[Line]):
        self._lines = lines

    def _listed(self, floor: float) -> Among | None:
        try:
            groups = Listing(self._lines, floor).groups
        except TooManySums:
            return None
        alone = [atoms.values for atoms, rest in groups if all(count.low == 0 for _, count in rest)]
        return Among(np.unique(np.concatenate([np.empty(0), *alone])))

    @cached_property
    def _likely(self) -> Places:
        return self._listed(FIRST_FLOOR) or Places()

    @cached_property
    def _lattice(self) -> Lattice:
        spacings = [line.law.spacing for line in self._lines if line.law.values.any()]
        return Lattice(None if None in spacings else spacing_of(np.array(spacings)))

    def nearest(self, low: float, high: float, x: float) -> float | None:
        found = self._likely.nearest(low, high, x)
        return self._lattice.nearest(low, high, x) if found is None else found

    def within(self, low: float, high: float, floor: float) -> Floats:
        found = self._lattice.within(low, high, floor)
        return found if len(found) else (self._listed(floor) or self._likely).within(low, high, floor)
