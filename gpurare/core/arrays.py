"""Array types, and helpers that every layer uses."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpurare.core.native import native

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Words = NDArray[np.uint64]
Bools = NDArray[np.bool_]


def cache_aligned(values: Floats) -> Floats:
    """Copy to a 64-byte boundary, so that a row of eight doubles is one cache line."""
    buffer = np.empty(values.size + 8)
    start = -buffer.ctypes.data % 64 // 8
    aligned = buffer[start : start + values.size].reshape(values.shape)
    aligned[...] = values
    return aligned


@native
def _log_row_sums(logs: Floats) -> Any:
    top = np.max(logs, axis=-1, initial=-1e300)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(np.log(np.exp(logs - top[..., None]).sum(axis=-1)) + top)


def log_sum_exp(logs: Floats, axis: int | None = None) -> Any:
    """SciPy's `logsumexp` costs 100 microseconds a call, and plans make hundreds."""
    return _log_row_sums(logs.ravel() if axis is None else logs if axis == -1 else np.moveaxis(logs, axis, -1))[()]


@native
def log_mgfs(x: Floats, log_weights: Floats, tilts: Floats, edges: Sequence[int] | Ints) -> Floats:
    """(tilts, groups): the log of the sum of weights * e^(tilt x) over the points between each two `edges`."""
    with np.errstate(over="ignore", invalid="ignore"):
        logs = log_weights[: edges[-1]] + np.multiply.outer(tilts, x[: edges[-1]])
    return np.stack([_log_row_sums(logs[:, first:end]) for first, end in pairwise(edges)], axis=1)


def log_complement(logs: Any) -> Any:
    """log(1 - e^x)."""
    with np.errstate(divide="ignore"):
        return np.log(-np.expm1(np.minimum(logs, 0.0)))


def ragged_range(counts: Ints) -> tuple[Ints, Ints]:
    """For groups of the given sizes: each member's group, and its place in that group."""
    group = np.repeat(np.arange(len(counts)), counts)
    return group, np.arange(len(group)) - (np.cumsum(counts) - counts)[group]


def log1p(z: Any) -> Any:
    """log(1 + z), finite at -1. NumPy's complex version loses the digits of a small z."""
    if np.isrealobj(z):
        return np.log1p(z)
    x, y = z.real, z.imag
    growth = x * (2 + x) + y * y  # of the squared modulus
    result = np.empty(z.shape, dtype=complex)
    result.real, result.imag = np.log1p(np.maximum(growth, -0.5)) / 2, np.arctan2(y, 1 + x)
    if (is_far := (growth < -0.5) | (growth > 1e300)).any():
        result.real[is_far] = np.log(np.maximum(np.abs(1 + z[is_far]), 1e-300))
    return result


def sums_of_others(rows: Floats) -> Floats:
    """Row j: the sum of all rows but the j-th. No subtraction loses digits, or meets an infinity."""
    zero = np.zeros_like(rows[:1])
    before, after = np.cumsum(np.concatenate([zero, rows[:-1]]), 0), np.cumsum(np.concatenate([zero, rows[:0:-1]]), 0)
    return np.asarray(before + after[::-1])
