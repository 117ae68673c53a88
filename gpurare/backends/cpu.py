"""The kernels compiled for SIMD, in the extension gpurare._cpu."""

from importlib import import_module
from typing import Any

import numpy as np

from gpurare.backends.base import Cutting
from gpurare.backends.compiled import CompiledBackend, Round
from gpurare.backends.layouts import Machine
from gpurare.backends.packing import Packer
from gpurare.core.arrays import Floats
from gpurare.errors import BackendError

_LAUNCH_WORK = 2**24  # draws between two looks at the clock and at Ctrl-C


def _extension() -> Any:
    try:
        return import_module("gpurare._cpu")
    except ModuleNotFoundError:
        raise BackendError(
            "the cpu back end was not built: installing found no working C++17 compiler (GCC or Clang). "
            "Install one, then reinstall gpurare."
        ) from None
    except ImportError as error:
        raise BackendError(f"the cpu back end does not load: {error}") from None


def instruction_sets() -> list[str]:
    """Those that this machine can run, best first."""
    return list(_extension().instruction_sets())


class CpuBackend(CompiledBackend):
    name = "cpu"
    cutting = Cutting((2**19, 2**22), 2**16)
    moments_block = batch_values = 2**16  # so that they are still in cache for their moments

    def __init__(self, instruction_set: str | None = None):
        self._extension = _extension()
        self.pack = Packer(self._upload, self._extension.packed)
        self.instruction_set = instruction_set or instruction_sets()[0]
        self.machine = Machine(0, _LAUNCH_WORK, self._extension.instruction_sets()[self.instruction_set])

    def describe(self) -> str:
        return f"{self.instruction_set}, {self.machine.warp} lanes"

    def _upload(self, array: Any) -> tuple[Any, int]:
        array = np.ascontiguousarray(array)
        return array, array.ctypes.data

    def _allocate(self, words: int) -> tuple[Any, int]:
        return self._upload(np.empty(words))

    def _download(self, buffer: Any) -> Floats:
        return np.asarray(buffer)

    def _launch(self, rounds: list[Round]) -> None:
        for number, jobs in rounds:
            for job in jobs:
                self._extension.run(self.instruction_set, job.name, job.launch(number), job.arguments.words)
