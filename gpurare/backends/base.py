"""What the driver asks of a back end."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np

from gpurare.core.arrays import Floats
from gpurare.core.moments import Moments
from gpurare.core.plan import Part, Schedule
from gpurare.core.stream import Stream

Checkpoint = Callable[[], None]  # called often; raises to abandon the range


class Range(NamedTuple):
    """Replicates `first` to `first + size` of a part, on the stream `key`."""

    part: Part
    key: int
    first: int
    size: int


def carry_on() -> None:
    """The checkpoint of a run that nothing stops."""


class Backend:
    name: ClassVar[str]
    uses_threads: ClassVar[bool] = True
    chunk_work: ClassVar[tuple[int, int]]  # the least and most draws worth one call
    chunk_values: ClassVar[int]  # the most replicates in one call, which bounds memory

    @classmethod
    def chunk_size(cls, part: Part, replicates: int) -> int:
        """How to cut up a range. It depends on neither the threads nor the clock."""
        least, most = cls.chunk_work
        if part.kernel.schedule is Schedule.WALKS:  # lanes idle while a chunk's longest walk ends
            least, most = 4 * least, 32 * most
        return int(np.clip(np.clip(replicates / 16, least / part.cost, most / part.cost), 1, cls.chunk_values))

    def describe(self) -> str:
        raise NotImplementedError

    def values(self, span: Range, checkpoint: Checkpoint = carry_on) -> Floats:
        """Each replicate's value, with a row for each output."""
        raise NotImplementedError

    def moments(self, span: Range, checkpoint: Checkpoint = carry_on) -> Moments:
        return Moments.of(self.values(span, checkpoint))


class NumpyBackend(Backend):
    """The oracle and the fallback: runs each kernel's own NumPy code."""

    name = "numpy"
    uses_threads = False  # its arrays are too small for threads to gain on the GIL
    chunk_work = (2**20, 2**21)
    chunk_values = 2**14

    def describe(self) -> str:
        return f"NumPy {np.__version__}"

    def values(self, span: Range, checkpoint: Checkpoint = carry_on) -> Floats:
        stream = Stream(span.key, np.uint64(span.first) + np.arange(span.size, dtype=np.uint64), checkpoint)
        with np.errstate(all="ignore"):
            return np.atleast_2d(span.part.kernel.replicates(stream))
