"""Fits a quantile function row by row. A row is one polynomial in t from -1/2 to 1/2, on a slice of an octave."""

from functools import cache

import numpy as np

from gpurare.core.arrays import Bools, Floats
from gpurare.laws.device.law_table import LawTable
from gpurare.laws.device.piecewise import horner

ROWS_PER_OCTAVE = 8
ROW_TOLERANCE = 6e-11  # in log probability
_TESTED = np.array([-0.5, -0.19, 0.0, 0.35, 0.5])


def row_probabilities(octaves: int, per_octave: int = ROWS_PER_OCTAVE) -> tuple[Floats, Floats]:
    """Where each row starts, and its width, from 2^-(octaves + 1) up to 1/2."""
    octave = np.repeat(2.0 ** np.arange(-octaves - 1, -1), per_octave)
    width = octave / per_octave
    return octave + width * np.tile(np.arange(per_octave), octaves), width


@cache
def row_nodes(coefficients: int) -> Floats:
    """The t that a row is fitted at, and then those it is tested at."""
    return np.append(np.cos(np.pi * (np.arange(coefficients) + 0.5) / coefficients) / 2, _TESTED)


@cache
def _to_coefficients(count: int) -> Floats:
    return np.asarray(np.linalg.inv(np.vander(row_nodes(count)[:count], increasing=True)).T, dtype=float)


def fit_rows(x: Floats, coefficients: int) -> Floats:
    """The polynomials through `x`, which has a column for each of `row_nodes`."""
    rows = (x[:, :coefficients] - x[:, -3:-2]) @ _to_coefficients(coefficients)
    rows[:, 0] += x[:, -3]
    return rows


def unfitted(x: Floats, fitted: Floats, relative_width: Floats, tolerance: float) -> Bools:
    """Which rows' `fitted` values at the test nodes are off by more than `tolerance` in log probability."""
    tested = np.ascontiguousarray(x[:, -len(_TESTED) :].T)
    per_log_probability = np.abs(np.diff(tested, axis=0) / np.diff(_TESTED)[:, None]).min(axis=0) / relative_width
    rounding = 2e-15 * (np.abs(tested[2]) + 1e-290)
    return np.asarray(~(np.abs(fitted.T - tested).max(axis=0) <= tolerance * per_log_probability + rounding))


def upper_quantile_rows(table: LawTable, octaves: int) -> Floats:
    """Rows of eight coefficients, NaN where no polynomial fits."""
    start, width = row_probabilities(octaves)
    x = table.upper_quantile(np.log(start[:, None] + width[:, None] * (row_nodes(8) + 0.5)))
    with np.errstate(all="ignore"):
        rows = fit_rows(x, 8)
        rows[unfitted(x, horner(rows[:, None, :], _TESTED), width / start, ROW_TOLERANCE)] = np.nan
    return rows
