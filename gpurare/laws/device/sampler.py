"""Draws by inversion, from short rows of coefficients that the uniform's own bits pick."""

from typing import NamedTuple

import numpy as np

from gpurare.core.arrays import Bools, Floats, Words, cache_aligned
from gpurare.laws.device.atoms import Guide
from gpurare.laws.device.law_table import MANTISSA, LawTable, uniform
from gpurare.laws.device.quantile_rows import fit_rows, row_nodes, row_probabilities, unfitted

OCTAVES = 53
_ROW_BITS = 5  # of the mantissa
_SUBROWS = 16
_MOST_SPLIT = 128
_UNUSED_OCTAVES = 10  # with these in front, the exponent's low six bits index the table
_TOLERANCE = 3e-11
_NODES = row_nodes(6)


def _packed(coefficients: Floats) -> Floats:
    """Six coefficients in four words: the higher ones need few digits. Half the loads make a draw faster."""
    c = np.where(np.abs(coefficients) < 1e-307, 1e-307, coefficients).view(np.uint64).T  # subnormals are slow
    words = [c[0], c[1], c[2] >> 24 << 24 | c[5] >> 40, c[3] >> 32 << 32 | c[4] >> 32]
    return np.stack(words, axis=-1).view(np.float64)


def _polynomial(rows: Floats, t: Floats) -> Floats:
    c0, c1, c2, c3 = (rows[..., k] for k in range(4))
    c4, c5 = (c3.view(np.uint64) << 32).view(np.float64), (c2.view(np.uint64) << 40).view(np.float64)
    return c0 + t * (c1 + t * (c2 + t * (c3 + t * (c4 + t * c5))))


def _fitted(x: Floats, relative_width: Floats) -> Floats:
    rows = _packed(fit_rows(x, 6))
    rows[unfitted(x, _polynomial(rows[:, None, :], _NODES[6:]), relative_width, _TOLERANCE)] = [np.nan, 0, 0, 0]
    return rows


class Sampler(NamedTuple):
    """Mirrors its namesake in kernels/tables.cuh.

    A word's top bit says which tail, and its low 52 bits give twice the probability beyond the
    draw. A row that no polynomial fits (a kink, a gap) holds NaN and the index of its subrows.
    Where those fail too, the draw falls back on `table`.
    """

    table: LawTable
    rows: Floats
    guide: Guide

    @classmethod
    def of(cls, table: LawTable, wide_rows: list[Floats], guide: Guide) -> "Sampler":
        """`wide_rows` are the lower and upper quantile rows, each of which makes four here."""
        start, width = (np.repeat(v, 2) for v in row_probabilities(OCTAVES, 2**_ROW_BITS))
        upper = np.arange(len(start)) % 2 == 1

        def exact(upper: Bools, start: Floats, width: Floats) -> Floats:
            probability = start[:, None] + width[:, None] * (_NODES + 0.5)
            return table.quantile(np.repeat(upper[:, None], len(_NODES), axis=1), probability)

        with np.errstate(all="ignore"):
            powers = np.vander(((np.arange(4)[:, None] + _NODES + 0.5) / 4 - 0.5).ravel(), 8, increasing=True)
            x = np.stack([np.einsum("ik,jk->ij", rows, powers).reshape(-1, len(_NODES)) for rows in wide_rows], axis=1)
            x = x.reshape(-1, len(_NODES))
            missing = np.isnan(x[:, 0])
            x[missing] = exact(upper[missing], start[missing], width[missing])
            rows, front = _fitted(x, width / start), np.tile([np.nan, 0, 0, 0], (_UNUSED_OCTAVES << _ROW_BITS + 1, 1))
            split = np.flatnonzero(np.isnan(rows[:, 0]) & (width > 1e-7))[-_MOST_SPLIT:]
            rows[split, 1] = len(front) + len(rows) + _SUBROWS * np.arange(len(split))
            narrow = np.repeat(width[split] / _SUBROWS, _SUBROWS)
            start = np.repeat(start[split], _SUBROWS) + narrow * np.tile(np.arange(_SUBROWS), len(split))
            subrows = _fitted(exact(np.repeat(upper[split], _SUBROWS), start, narrow), narrow / start)
        return cls(table, cache_aligned(np.vstack([front, rows, subrows])), guide)

    @staticmethod
    def tail_at(words: Words) -> Floats:
        """The tail probability that each draw inverts. It orders equal draws too."""
        return np.where(words >> 63 == 1, uniform(words) / 2, 1 - uniform(words) / 2)

    def draw(self, words: Words) -> Floats:
        upper, doubled = words >> 63, uniform(words)
        bits = doubled.view(np.uint64)
        rows = self.rows.take((bits >> 46 & 0xFFE | upper).view(np.int64), axis=0)
        t = (bits << _ROW_BITS & MANTISSA).astype(np.float64) * 2.0**-52 - 0.5
        x = _polynomial(rows, t)
        if (split := np.isnan(x)).any():
            subrow, place = np.divmod((t[split] + 0.5) * _SUBROWS, 1)
            x[split] = _polynomial(self.rows[(rows[split, 1] + subrow).astype(np.int64)], place - 0.5)
            if (rest := np.isnan(x)).any():
                x[rest] = self.table.quantile(upper[rest] == 1, doubled[rest] / 2)
        return x
