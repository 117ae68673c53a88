"""The loops that the methods' NumPy code shares. They mirror kernels/schedules."""

from collections.abc import Callable
from itertools import count

import numpy as np

from gpurare.core.arrays import Bools, Floats, Ints
from gpurare.core.stream import Stream
from gpurare.laws.device.sampler import Sampler
from gpurare.laws.device.singles import SingleSampler


def sum_and_least_tail(law: Sampler | SingleSampler, stream: Stream, counts: Ints) -> tuple[Floats, Floats]:
    """The sum of the draws, and the log of the tail probability that the largest of them inverts."""
    if isinstance(law, SingleSampler):
        total, _, least = law.totals(stream, counts)
        return total, np.log(least)
    total, least = np.zeros(len(stream)), np.ones(len(stream))
    for owner, words in stream.increments(counts):
        np.add.at(total, owner, law.draw(words))
        np.minimum.at(least, owner, law.tail_at(words))
    return total, np.log(least)


def run_walks(
    stream: Stream, start: list[Floats | Ints | float], step: Callable[[Floats, Stream, int], Bools]
) -> Floats:
    """Apply `step`, which updates the state's rows in place and says which walks are over, until all are."""
    state = np.array([np.broadcast_to(row, len(stream)) for row in start], dtype=float)
    final, active = np.empty_like(state), np.arange(len(stream))
    for index in count():
        over = step(state, stream, index)
        if over.any():
            final[:, active[over]] = state[:, over]
            state, stream, active = state[:, ~over], stream[~over], active[~over]
        if not len(active):
            break
    return final
