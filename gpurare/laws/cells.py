"""A law cut into narrow cells, so that it can be reweighted cell by cell without a new table."""

import math
from typing import NamedTuple

import numpy as np

from gpurare.arrays import Floats, Ints, Words, cache_aligned
from gpurare.laws.law import Law
from gpurare.laws.piecewise import horner
from gpurare.laws.rows import row_probabilities
from gpurare.laws.tables import LawTable

CHOICE_BITS = 36  # of a word; the other 28 place the draw in its cell
_PLACE_BITS = 64 - CHOICE_BITS


class Cells(NamedTuple):
    """The law's quantile rows in ascending order, with one lump at each end for the rest."""

    table: LawTable
    rows: Floats
    starts: Floats  # the probability beyond a cell's outer edge
    masses: Floats
    first_upper: int  # the first cell above the median

    @classmethod
    def of(cls, law: Law, log_lower_lump: float, log_upper_lump: float) -> "Cells":
        """Cells out to where the lumps have at most the given log probabilities."""
        halves = []
        for upper, log_lump in ((False, log_lower_lump), (True, log_upper_lump)):
            octaves = max(math.ceil(-log_lump / math.log(2)), 2)
            starts, masses = row_probabilities(octaves)
            rows = np.vstack([np.full(8, np.nan), law.quantile_rows(upper, octaves)])
            order = slice(None, None, -1 if upper else 1)
            halves.append((rows[order], np.append(0.0, starts)[order], np.append(starts[0], masses)[order]))
        rows, starts, masses = (np.concatenate(pair) for pair in zip(*halves, strict=True))
        return cls(law.table, cache_aligned(rows), starts, masses, len(halves[0][0]))

    def at(self, cell: Ints, t: Floats) -> Floats:
        """The point at t, from -1/2 (outer edge) to 1/2 (inner edge), of each cell."""
        x = horner(self.rows.take(cell, axis=0), t)
        unfitted = np.isnan(x)
        if unfitted.any():
            cell, t = cell[unfitted], t[unfitted]
            beyond = self.starts[cell] + (t + 0.5) * self.masses[cell]
            x[unfitted] = self.table.quantile(cell >= self.first_upper, beyond)
        return x

    def draw(self, cell: Ints, words: Words) -> Floats:
        place = (words & np.uint64(2**_PLACE_BITS - 1)).astype(np.float64)
        return self.at(cell, (place + 0.5) * 2.0**-_PLACE_BITS - 0.5)
