"""The random stream that all back ends share: Philox4x32-10. Mirrors kernels/philox.cuh."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np

from gpurare.core.arrays import Ints, Words

_LOW, _HALF = np.uint64(2**32 - 1), np.uint64(32)
_CALLS_AT_ONCE = 2**13  # keeps the temporaries in cache


class Purpose(IntEnum):
    """The top byte of a counter's index, so that different uses never share a word."""

    INCREMENTS = 0
    COUNT = 1
    SPECIAL = 2
    RESAMPLING = 3
    REFINING = 4


def round_keys(key: int) -> list[tuple[int, int]]:
    return [((key + i * 0x9E3779B9) % 2**32, ((key >> 32) + i * 0xBB67AE85) % 2**32) for i in range(10)]


def philox(key: int, replicate: Words, index: Words) -> tuple[Words, Words]:
    """The two 64-bit words of each counter (replicate, index), low halves first."""
    c0, c1, c2, c3 = np.broadcast_arrays(replicate & _LOW, replicate >> _HALF, index & _LOW, index >> _HALF)
    for k0, k1 in round_keys(key):
        p0, p1 = c0 * np.uint64(0xD2511F53), c2 * np.uint64(0xCD9E8D57)
        c0, c1, c2, c3 = p1 >> _HALF ^ c1 ^ np.uint64(k0), p1 & _LOW, p0 >> _HALF ^ c3 ^ np.uint64(k1), p0 & _LOW
    return c0 << _HALF | c1, c2 << _HALF | c3


@dataclass(frozen=True)
class Stream:
    """The random words of some replicates."""

    key: int
    replicates: Words
    checkpoint: Callable[[], None] = lambda: None  # may raise, to end a long run
    line: int = 0  # of a portfolio

    def __len__(self) -> int:
        return len(self.replicates)

    def __getitem__(self, chosen: Any) -> "Stream":
        return Stream(self.key, self.replicates[chosen], self.checkpoint, self.line)

    def words(self, purpose: Purpose, index: Ints | int = 0) -> tuple[Words, Words]:
        self.checkpoint()
        return philox(
            self.key, self.replicates, np.asarray(index).astype(np.uint64) | np.uint64(purpose << 56 | self.line << 32)
        )

    def increments(self, counts: Ints) -> Iterator[tuple[Ints, Words]]:
        """counts[i] words for replicate i, in blocks, each word beside the i that owns it."""
        calls = (counts + 1) // 2
        ends = np.cumsum(calls)
        for start in range(0, int(ends[-1]), _CALLS_AT_ONCE):
            position = np.arange(start, min(start + _CALLS_AT_ONCE, ends[-1]))
            owner = np.searchsorted(ends, position, side="right")
            index = position - (ends[owner] - calls[owner])
            first, second = self[owner].words(Purpose.INCREMENTS, index)
            both = 2 * index + 1 < counts[owner]
            yield np.concatenate([owner, owner[both]]), np.concatenate([first, second[both]])
