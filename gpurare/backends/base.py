"""What the driver asks of a back end."""

import math
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from gpurare.core.arrays import Floats
from gpurare.core.moments import Moments
from gpurare.core.native import numpy_only
from gpurare.core.plan import Kernel, Schedule, Stratum
from gpurare.core.stream import Stream

_WARP = 32  # lanes, which may share a replicate
_CHUNKS = 16  # of a middling range, so that threads finish together
Checkpoint = Callable[[], None]  # called often; raises to abandon the range


class Range(NamedTuple):
    """Replicates `first` to `first + size` of a stratum, on the stream `key`."""

    stratum: Stratum
    key: int
    first: int
    size: int

    @property
    def work(self) -> float:
        return self.size * self.stratum.cost

    @property
    def lanes(self) -> float:
        """How many it can keep busy. The terms of a sum can be shared among any number."""
        kernel = self.stratum.kernel
        if kernel.schedule in (Schedule.SUMS, Schedule.LINES):
            return math.inf
        if kernel.schedule is Schedule.FACTORS:
            return self.size * _WARP
        return self.size * (kernel.subgroup[0] if kernel.schedule is Schedule.PARTICLES else 1)


class Cutting(NamedTuple):
    """How a back end likes ranges cut up. That depends on neither the threads nor the clock."""

    chunk_work: tuple[float, float]  # the least and most draws worth one chunk
    chunk_values: int  # the most replicates in one, which bounds memory
    task_work: float = 2**19  # draws worth handing to a thread
    lanes: int = 0  # that a task should fill, however much work that is

    def chunk_size(self, stratum: Stratum, replicates: int) -> int:
        least, most = self.chunk_work
        if stratum.kernel.schedule is Schedule.WALKS:  # lanes idle while a chunk's longest walk ends
            least, most = 4 * least, 32 * most
        size = min(max(replicates / _CHUNKS, least / stratum.cost), most / stratum.cost)
        return int(min(max(size, self.lanes / Range(stratum, 0, 0, 1).lanes, 1), self.chunk_values))


def carry_on() -> None:
    """The checkpoint of a run that nothing stops."""


class Backend:
    name: ClassVar[str]
    uses_threads: ClassVar[bool] = True
    cutting: Cutting
    toolchain = "*"  # what its compiled kernels are kept under, if it compiles any

    def describe(self) -> str:
        raise NotImplementedError

    def values(self, span: Range, checkpoint: Checkpoint = carry_on) -> Floats:
        """Each replicate's value, with a row for each output."""
        raise NotImplementedError

    def moments(self, spans: Sequence[Range], checkpoint: Checkpoint = carry_on) -> list[Moments]:
        return [Moments.of(self.values(span, checkpoint)) for span in spans]

    def uncompiled(self, kernels: Sequence[Kernel]) -> list[Kernel]:
        """One of each kind that must be compiled or loaded before it can run."""
        return []

    def compile(self, kernel: Kernel) -> None:
        raise NotImplementedError


class NumpyBackend(Backend):
    """The oracle and the fallback: runs each kernel's own NumPy code."""

    name = "numpy"
    uses_threads = False  # its arrays are too small for threads to gain on the GIL
    cutting = Cutting((2**20, 2**21), 2**14)

    def describe(self) -> str:
        return f"NumPy {np.__version__}"

    def values(self, span: Range, checkpoint: Checkpoint = carry_on) -> Floats:
        stream = Stream(span.key, np.uint64(span.first) + np.arange(span.size, dtype=np.uint64), checkpoint)
        with np.errstate(all="ignore"), numpy_only():
            return np.atleast_2d(span.stratum.kernel.replicates(stream))
