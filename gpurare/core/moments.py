"""Mergeable moments of replicates. Mirrors kernels/methods/moments.cuh."""

from typing import NamedTuple

import numpy as np

from gpurare.core.arrays import Floats

SMALLEST_UNIT = 1e-305


class Moments(NamedTuple):
    """One entry per output. The mean and the central sums are in units of the largest value."""

    count: Floats  # type: ignore[assignment]
    largest: Floats
    mean: Floats
    squares: Floats
    cubes: Floats
    fourths: Floats

    @classmethod
    def of(cls, values: Floats) -> "Moments":
        """Of an array with a row for each output."""
        largest = np.abs(values).max(axis=1)
        scaled = values / np.maximum(largest, SMALLEST_UNIT)[:, None]
        mean = scaled.mean(axis=1)
        deviation = scaled - mean[:, None]
        square = deviation * deviation
        sums = (power.sum(axis=1) for power in (square, square * deviation, square * square))
        return cls(np.full(len(values), float(values.shape[1])), largest, mean, *sums)

    @classmethod
    def merged(cls, blocks: Floats) -> "Moments":
        """Of an array indexed by field, output and block."""
        count, largest, mean, squares, cubes, fourths = blocks
        top = largest.max(axis=1, keepdims=True)
        ratio = np.maximum(largest, SMALLEST_UNIT) / np.maximum(top, SMALLEST_UNIT)
        mean, squares, cubes, fourths = mean * ratio, squares * ratio**2, cubes * ratio**3, fourths * ratio**4
        total = count.sum(axis=1)
        overall = (count * mean).sum(axis=1) / np.maximum(total, 1)
        d = mean - overall[:, None]
        return cls(
            total,
            top[:, 0],
            overall,
            (squares + count * d**2).sum(axis=1),
            (cubes + 3 * d * squares + count * d**3).sum(axis=1),
            (fourths + 4 * d * cubes + 6 * d**2 * squares + count * d**4).sum(axis=1),
        )

    @property
    def unit(self) -> Floats:
        return np.maximum(self.largest, SMALLEST_UNIT)


class Tally:
    """Merges moments in the order given, in bounded memory."""

    def __init__(self, outputs: int):
        self._blocks = [Moments(*[np.zeros(outputs)] * len(Moments._fields))]
        self.count = 0

    def add(self, moments: Moments) -> None:
        self._blocks = [*self._blocks, moments] if self.count else [moments]
        self.count += int(moments.count[0])
        if len(self._blocks) == 256:
            self.total()

    def total(self) -> Moments:
        if len(self._blocks) > 1:
            self._blocks = [Moments.merged(np.array(self._blocks).transpose(1, 2, 0))]
        return self._blocks[0]
