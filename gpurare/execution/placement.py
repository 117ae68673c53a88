"""Which back end runs a round. `auto` takes the GPU only where the work repays it, and leaves it if it fails.

All back ends compute the same replicates, so this changes a result by rounding at most.
"""

import logging
import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass

from gpurare import backends
from gpurare.backends import host_backend, open_backend
from gpurare.backends.base import Backend, Range
from gpurare.backends.cuda import CudaBackend
from gpurare.backends.cuda_cache import is_cached
from gpurare.backends.cuda_device import NoGpu
from gpurare.errors import BackendError

_THREAD_RATES = {"cpu": 4e8, "numpy": 2e7}  # draws a second
_SINGLE_GAIN = {"cpu": 1.7, "numpy": 1.0}
# No GPU has been timed. These are a fifth of the lowest bounds in docs/gpu.md, in double and in single precision.
_GPU_RATES, _LANE_RATE = (1e10, 3e10), 5e6
_ROUND_SECONDS, _OPENING_SECONDS, _COMPILING_SECONDS = 1e-3, 1.0, 5.0

Waiting = Callable[[str | None], AbstractContextManager[None]]  # stops the clock, and may say what for


@dataclass
class _Record:
    """What this process knows of its GPU."""

    opened: Backend | None = None
    is_unusable: bool = False
    forgone: float = 0.0  # seconds that it would have saved. Many middling calls so repay a compile too.


record = _Record()


class Placement:
    def __init__(self, name: str, device: int | None, threads: int, waiting: Waiting):
        self._threads, self._waiting = threads, waiting
        self._may_choose = name == "auto" and device is None
        self.warnings: tuple[str, ...] = ()
        with waiting(None):
            self.default = host_backend() if self._may_choose else open_backend(name, device)

    def _saving(self, spans: Sequence[Range]) -> float:
        double, single = (sum(s.work for s in spans if s.stratum.kernel.is_single == kind) for kind in (False, True))
        work = double + single / _SINGLE_GAIN[self.default.name]
        threads = self._threads if self.default.uses_threads else 1
        longest = max(span.stratum.cost / span._replace(size=1).lanes for span in spans)  # of one lane's steps
        on_gpu = _ROUND_SECONDS + max(double / _GPU_RATES[0] + single / _GPU_RATES[1], longest / _LANE_RATE)
        return work / (threads * _THREAD_RATES[self.default.name]) - on_gpu

    def _is_repaid(self, spans: Sequence[Range], ahead: float, most_wait: float) -> bool:
        if (saving := self._saving(spans)) <= 0:
            return False
        kernels = [span.stratum.kernel for span in spans]
        names = {kernel.name for kernel in (record.opened.uncompiled(kernels) if record.opened else kernels)}
        to_compile = sum(not is_cached(name, (record.opened or self.default).toolchain) for name in names)
        wait = _OPENING_SECONDS * (record.opened is None) + _COMPILING_SECONDS * to_compile
        if record.forgone + saving * ahead < wait or wait > most_wait:
            record.forgone += saving
            return False
        record.forgone = max(record.forgone - wait, 0.0)
        return True

    def _gpu(self) -> Backend | None:
        try:
            with self._waiting(None):
                record.opened = open_backend("cuda")
        except BackendError as error:
            record.is_unusable = True
            if not isinstance(error, NoGpu):
                logging.getLogger("gpurare").warning("running on the CPU, since %s", error)
        return record.opened

    def for_round(self, spans: Sequence[Range], ahead: float = 1.0, most_wait: float = math.inf) -> Backend:
        """With its kernels compiled. The run expects `ahead` times this much work."""
        may_take_gpu = self._may_choose and not self.warnings and not record.is_unusable and backends.may_have_gpu()
        backend = (may_take_gpu and self._is_repaid(spans, ahead, most_wait) and self._gpu()) or self.default
        try:
            for kernel in backend.uncompiled([span.stratum.kernel for span in spans]):
                is_known = is_cached(kernel.name, backend.toolchain)
                with self._waiting(None if is_known else f"compiling {kernel.name} for the GPU, once"):
                    backend.compile(kernel)
        except BackendError as error:
            self.give_up(backend, error)
            return self.default
        return backend

    def give_up(self, backend: Backend, error: BackendError) -> None:
        """Leaves the GPU for the rest of this call; and for good, unless it was only short of memory."""
        if backend is self.default or not isinstance(backend, CudaBackend):
            raise error
        self.warnings = (f"{error}. The run went on with the CPU",)
        record.is_unusable = not isinstance(error.__cause__, MemoryError)
        if not record.is_unusable:
            backend.release()
