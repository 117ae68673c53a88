"""A law cut into narrow cells, so that it can be reweighted cell by cell without a new table."""

import math
from typing import NamedTuple

import numpy as np

from gpurare.core.arrays import Floats, Ints, Words, cache_aligned
from gpurare.laws.device.atoms import Guide
from gpurare.laws.device.law_table import LawTable
from gpurare.laws.device.piecewise import horner
from gpurare.laws.device.quantile_rows import row_probabilities
from gpurare.laws.law import Law

CHOICE_BITS = 36  # of a word; the other 28 place the draw in its cell
_PLACE_BITS = 64 - CHOICE_BITS
_LOPSIDED = 4.0  # a cell this many times as long as a neighbour holds a gap in the law
_GAP_PIECES = 16
_MOST_ATOM_EDGES = 2**12  # with more, atoms are so close that a cell may hold several
_INSIDE = 2.0 ** -(_PLACE_BITS + 1)  # of a cell: its outermost draw


def _cut_at_gaps(table: LawTable, rows: Floats, starts: Floats, masses: Floats) -> tuple[Floats, Floats, Floats]:
    """Cuts the upper cells that span a gap in the law into pieces of equal length, as no one tilt suits both sides."""
    unfitted = np.isnan(rows[1:, 0])
    if not unfitted.any():
        return rows, starts, masses
    edges = table.upper_quantile(np.log(np.append(starts[1:], 0.5)))
    lengths = -np.diff(edges)
    neighbours = np.minimum(np.append(np.inf, lengths[:-1]), np.append(lengths[1:], np.inf))
    wide = np.flatnonzero(unfitted & (lengths > _LOPSIDED * neighbours))
    cuts = table.tail(edges[wide + 1, None] + lengths[wide, None] * np.arange(1, _GAP_PIECES) / _GAP_PIECES)
    inside = (cuts > starts[wide + 1, None]) & (cuts < (starts + masses)[wide + 1, None])
    finer = np.union1d(starts, cuts[inside])
    return rows[np.searchsorted(starts, finer, side="right") - 1], finer, np.diff(finer, append=0.5)


def _cut_at_atoms(table: LawTable, rows: Floats, starts: Floats, sign: int) -> tuple[Floats, Floats, Floats]:
    """Cuts the upper cells at the edges of atoms, and gives those within an atom a row that needs no search."""
    edges = -table.atoms.up.edges
    edges = edges[(edges > starts[1]) & (edges < 0.5)]
    finer = np.union1d(starts, edges) if len(edges) <= _MOST_ATOM_EDGES else starts
    rows, masses = rows[np.searchsorted(starts, finer, side="right") - 1], np.diff(finer, append=0.5)
    outer, inner = (table.atoms.at(finer + share * masses)[0] for share in (_INSIDE, 1 - _INSIDE))
    rows[outer == inner] = sign * outer[outer == inner, None] * np.eye(8)[0]
    return rows, finer, masses


def _place(words: Words) -> Floats:
    return ((words & np.uint64(2**_PLACE_BITS - 1)).astype(np.float64) + 0.5) * 2.0**-_PLACE_BITS - 0.5


class Cells(NamedTuple):
    """The law's quantile rows in ascending order, with one lump at each end for the rest."""

    table: LawTable
    rows: Floats
    starts: Floats  # the probability beyond a cell's outer edge
    masses: Floats
    first_upper: int  # the first cell above the median
    guide: Guide

    @classmethod
    def of(cls, law: Law, log_lower_lump: float, log_upper_lump: float) -> "Cells":
        """Cells out to where the lumps have at most the given log probabilities."""
        halves = []
        for upper, log_lump in ((False, log_lower_lump), (True, log_upper_lump)):
            octaves = max(math.ceil(-log_lump / math.log(2)), 2)
            starts, masses = row_probabilities(octaves)
            rows = np.vstack([np.full(8, np.nan), law.quantile_rows(upper, octaves)])
            outward = law.table if upper else law.table.reflected()
            half = _cut_at_gaps(outward, rows, np.append(0.0, starts), np.append(starts[0], masses))
            if outward.atoms.size:
                half = _cut_at_atoms(outward, *half[:2], 1 if upper else -1)
            if upper:  # so that in every cell the draw rises with its place
                half[0][:, 1::2] *= -1
            halves.append([column[:: -1 if upper else 1] for column in half])
        rows, starts, masses = (np.concatenate(pair) for pair in zip(*halves, strict=True))
        return cls(law.table, cache_aligned(rows), starts, masses, len(halves[0][0]), law.guide)

    def _beyond(self, cell: Ints, t: Floats) -> Floats:
        return self.starts[cell] + (0.5 + np.where(cell >= self.first_upper, -t, t)) * self.masses[cell]

    def at(self, cell: Ints, t: Floats) -> Floats:
        """The point at t, from -1/2 (lower edge) to 1/2 (upper edge), of each cell."""
        x = horner(self.rows.take(cell, axis=0), t)
        unfitted = np.isnan(x)
        if unfitted.any():
            cell, t = cell[unfitted], t[unfitted]
            x[unfitted] = self.table.quantile(cell >= self.first_upper, self._beyond(cell, t))
        return x

    def draw(self, cell: Ints, words: Words) -> Floats:
        return self.at(cell, _place(words))

    def tail_at(self, cell: Ints, words: Words) -> Floats:
        """The tail probability that each draw inverts. It orders equal draws too."""
        beyond = self._beyond(cell, _place(words))
        return np.where(cell >= self.first_upper, beyond, 1 - beyond)
