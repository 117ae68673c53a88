"""One GPU, through CuPy. No other module knows CuPy."""

import re
from importlib import import_module
from typing import Any

import numpy as np

from gpurare.backends import cuda_cache
from gpurare.core.arrays import Floats, Words
from gpurare.core.quiet import quietly
from gpurare.errors import BackendError

_OLDEST, _OLDEST_FOR_CUDA_13 = (6, 0), (7, 5)  # compute capabilities


class NoGpu(BackendError):
    """The machine shows no GPU, as opposed to one that cannot be used."""


def cause(error: BaseException) -> str:
    """In one line. A compiler's log may open with warnings, so its first error is looked for."""
    lines = (str(error).strip() or type(error).__name__).splitlines()
    return next((line.strip() for line in lines if re.search(r"\berror\b.*:", line)), lines[0])


def _cupy() -> Any:
    try:
        with quietly(), cuda_cache.with_a_folder():
            return import_module("cupy")
    except ModuleNotFoundError:
        raise BackendError("the cuda back end needs CuPy: install the extra 'cuda13' or 'cuda12'") from None
    except (ImportError, OSError, RuntimeError) as error:
        raise BackendError(f"the cuda back end cannot load CuPy: {cause(error)}") from None


def device_count() -> int:
    cupy = _cupy()
    try:
        return int(cupy.cuda.runtime.getDeviceCount())
    except RuntimeError as error:
        kind = NoGpu if "cudaErrorNoDevice" in str(error) else BackendError
        raise kind(f"the cuda back end found no usable GPU and driver ({cause(error)})") from None


class Gpu:
    """Made in the caller's thread, whose current GPU is the default. All the rest is for one other thread."""

    def __init__(self, device: int | None):
        self._cupy, count = _cupy(), device_count()
        if (device or 0) >= count:
            raise NoGpu(f"the cuda back end has no GPU number {device or 0}: it found {count}")
        runtime = self._cupy.cuda.runtime
        self.errors = (RuntimeError, OSError, MemoryError, self._cupy.cuda.compiler.CompileException)
        self._id = runtime.getDevice() if device is None else device
        self._kernels: dict[str, Any] = {}

    def open(self) -> None:
        """The device is never switched back, since that would open a context on GPU 0."""
        self._cupy.cuda.Device(self._id).use()
        properties = self._cupy.cuda.runtime.getDeviceProperties(self._id)
        model, capability = properties["name"].decode(), (properties["major"], properties["minor"])
        self.processors: int = properties["multiProcessorCount"]
        self.description = f"GPU {self._id}: {model}, sm_{capability[0]}{capability[1]}, CuPy {self._cupy.__version__}"
        nvrtc = ".".join(map(str, self._cupy.cuda.nvrtc.getVersion()))
        self.toolchain = f"sm_{capability[0]}{capability[1]}-nvrtc{nvrtc}-cupy{self._cupy.__version__}"
        has = f"the {model} has compute capability {capability[0]}.{capability[1]}"
        if capability < _OLDEST:
            raise BackendError(f"the cuda back end needs compute capability 6.0 or more, and {has}")
        if capability < _OLDEST_FOR_CUDA_13 and self._cupy.cuda.nvrtc.getVersion()[0] >= 13:
            raise BackendError(
                f"{has}, which CUDA 13 does not compile for, whatever version nvidia-smi shows: "
                "uninstall cupy-cuda13x, and install the extra 'cuda12' in place of 'cuda13'"
            )

    def compile(self, name: str, source: str) -> None:
        kernel = self._cupy.RawKernel(cuda_cache.owner() + source, f"gpurare_{name}")
        try:
            kernel.compile()
        except OSError:  # the cache cannot be read or written
            with cuda_cache.in_memory():
                kernel.compile()
        self._kernels[name] = kernel

    def allocate(self, words: int) -> tuple[Any, int]:
        buffer = self._cupy.empty(words, dtype=np.uint64)
        return buffer, buffer.data.ptr

    def write(self, buffer: Any, start: int, words: Words) -> None:
        buffer[start : start + len(words)].set(words)

    def read(self, buffer: Any, start: int, end: int) -> Floats:
        return np.asarray(buffer[start:end].get().view(np.float64))

    def launch(self, name: str, teams: int, lanes: int, shared_bytes: int, addresses: tuple[int, int]) -> None:
        self._kernels[name]((teams,), (lanes,), tuple(map(np.uint64, addresses)), shared_mem=shared_bytes)

    def release(self) -> None:
        """Returns the memory that is not in use to the device."""
        self._cupy.get_default_memory_pool().free_all_blocks()
