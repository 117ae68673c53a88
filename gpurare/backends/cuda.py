"""The kernels on a GPU: one launch for all the ranges of a kernel, and one download for all their moments."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from itertools import accumulate
from typing import Any, TypeVar

import numpy as np

from gpurare.backends import cuda_cache
from gpurare.backends.base import Checkpoint, Cutting, Range, carry_on
from gpurare.backends.compiled import MOMENTS_BYTES, CompiledBackend, Job, Round
from gpurare.backends.cuda_device import Gpu, cause
from gpurare.backends.cuda_memory import Stretch, Uploads
from gpurare.backends.cuda_source import cuda_source
from gpurare.backends.layouts import Machine
from gpurare.backends.packing import Packer
from gpurare.core.arrays import Floats
from gpurare.core.clock import POLL_SECONDS
from gpurare.core.moments import Moments
from gpurare.core.plan import Kernel
from gpurare.errors import BackendError

Result = TypeVar("Result")

# Draws for one multiprocessor. With two FP64 units at 1.5 GHz and 10 such operations a draw, that is 60 ms.
_LAUNCH_WORK = 2**24
_BUSY_LANES = 512  # on a multiprocessor
_USUAL_PROCESSORS = 128  # of a worker's GPU, which the driver cannot see


def _cutting(processors: int) -> Cutting:
    work = processors * _LAUNCH_WORK
    return Cutting((work / 2, work / 2), 2**21, work, processors * _BUSY_LANES)


class CudaBackend(CompiledBackend):
    name = "cuda"
    uses_threads = False
    cutting = _cutting(_USUAL_PROCESSORS)
    moments_block = 2**13
    batch_values = 2**25

    def __init__(self, device: int | None = None):
        self.pack = Packer(self._upload)
        self._gpu, self._process = Gpu(device), os.getpid()
        # A thread of its own leaves the caller's current GPU alone, and takes several callers in turn.
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="gpurare-gpu")
        self._uploads = Uploads(self._gpu)
        self._compiled: set[str] = set()
        self._on_device(lambda _: self._gpu.open())
        self.toolchain = self._gpu.toolchain
        self.machine, self.cutting = Machine(self._gpu.processors, _LAUNCH_WORK), _cutting(self._gpu.processors)
        self._on_device(lambda _: self._compile("moments", MOMENTS_BYTES))  # fails now if NVRTC is missing

    def _on_device(self, work: Callable[[Checkpoint], Result], checkpoint: Checkpoint = carry_on) -> Result:
        if os.getpid() != self._process:
            raise BackendError("the cuda back end was opened before a fork, which CUDA does not survive: use spawn")
        has_left = False

        def while_wanted() -> None:
            if has_left:
                raise KeyboardInterrupt
            checkpoint()

        future = self._thread.submit(work, while_wanted)
        try:
            while not wait([future], POLL_SECONDS).done:
                pass
            return future.result()
        except BackendError:
            raise
        except self._gpu.errors as error:
            raise BackendError(f"the cuda back end failed: {cause(error)}") from error
        finally:
            has_left = True

    def describe(self) -> str:
        return self._gpu.description

    def release(self) -> None:
        self._on_device(lambda _: self._gpu.release())

    def _compile(self, name: str, argument_bytes: int) -> None:
        if name not in self._compiled:
            self._gpu.compile(name, cuda_source(name, argument_bytes))
            self._compiled.add(name)
            cuda_cache.mark(name, self.toolchain)

    def uncompiled(self, kernels: Sequence[Kernel]) -> list[Kernel]:
        return list({kernel.name: kernel for kernel in kernels if kernel.name not in self._compiled}.values())

    def compile(self, kernel: Kernel) -> None:
        self._on_device(lambda _: self._compile(kernel.name, len(self.pack(kernel).words)))

    def _upload(self, array: Any) -> tuple[Any, int]:
        return self._uploads.put(array)

    def _allocate(self, words: int) -> tuple[Any, int]:
        buffer, address = self._gpu.allocate(words)
        return Stretch(buffer, 0, words), address

    def _download(self, buffer: Any) -> Floats:
        values = self._gpu.read(*buffer)
        self._uploads.forget_sent()
        return values

    def _launch(self, rounds: list[Round]) -> None:
        grids, kept = [], []
        for number, jobs in rounds:
            alike: dict[tuple[str, int], list[Job]] = {}
            for job in jobs:
                alike.setdefault((job.name, job.layout.lanes), []).append(job)
            for (name, lanes), own in alike.items():
                self._compile(name, len(own[0].arguments.words))
                teams = [job.teams(number) for job in own]
                firsts = zip(own, accumulate(teams, initial=0), strict=False)
                table = b"".join(job.launch(number, first) + job.arguments.words for job, first in firsts)
                arrays = np.frombuffer(table, dtype=np.uint64), np.repeat(np.arange(len(own), dtype=np.uint64), teams)
                kept += [self._upload(array) for array in arrays]
                shared_bytes = len(table) // len(own) + 8 * max(job.layout.shared_words for job in own)
                grids.append((name, sum(teams), lanes, shared_bytes, (kept[-2][1], kept[-1][1])))
        self._uploads.flush()
        for grid in grids:
            self._gpu.launch(*grid)

    def values(self, span: Range, checkpoint: Checkpoint = carry_on) -> Floats:
        return self._on_device(lambda check: CompiledBackend.values(self, span, check), checkpoint)

    def moments(self, spans: Sequence[Range], checkpoint: Checkpoint = carry_on) -> list[Moments]:
        return self._on_device(lambda check: CompiledBackend.moments(self, spans, check), checkpoint)
