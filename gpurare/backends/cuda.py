"""The kernels as CuPy RawKernels."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from gpurare.backends.base import Checkpoint, Range, carry_on
from gpurare.backends.compiled import CompiledBackend, Launch, Packed, Shape
from gpurare.backends.cuda_source import cuda_source
from gpurare.core.arrays import Floats
from gpurare.core.moments import Moments
from gpurare.core.quiet import quietly
from gpurare.errors import BackendError

_TEAMS_PER_PROCESSOR = 4


def _first_line(error: Exception) -> str:
    return (str(error).strip() or type(error).__name__).splitlines()[0]


def _cupy() -> Any:
    try:
        with quietly():
            return import_module("cupy")
    except ModuleNotFoundError:
        raise BackendError("the cuda back end needs CuPy: install the extra 'cuda13' or 'cuda12'") from None
    except (ImportError, OSError, RuntimeError) as error:
        raise BackendError(f"the cuda back end cannot load CuPy: {_first_line(error)}") from None


def device_count() -> int:
    cupy = _cupy()
    try:
        return int(cupy.cuda.runtime.getDeviceCount())
    except RuntimeError as error:
        raise BackendError(f"the cuda back end found no usable GPU and driver ({_first_line(error)})") from None


def _by_value(words: bytes) -> Any:
    """CuPy passes a NumPy array of one element by value."""
    return np.frombuffer(words, dtype=[("words", np.uint64, len(words) // 8)])


@dataclass(eq=False)
class _Buffer:
    on_device: Any
    on_host: Any = None  # held so that its id is not reused


class CudaBackend(CompiledBackend):
    name = "cuda"
    uses_threads = False
    launch_work = 2**29  # about 100 ms on a GPU that is slow at FP64
    chunk_work = (launch_work, launch_work)
    chunk_values = 2**22
    moments_block = 2**13

    def __init__(self, device: int | None = None):
        super().__init__()
        self._cupy, count = _cupy(), device_count()
        if (device or 0) >= count:
            raise BackendError(f"the cuda back end has no GPU number {device or 0}: it found {count}")
        self._kernels: dict[str, Any] = {}
        self._uploaded: WeakValueDictionary[int, _Buffer] = WeakValueDictionary()
        self._device_id = self._cupy.cuda.runtime.getDevice() if device is None else device
        with self._device():
            self._properties = self._cupy.cuda.runtime.getDeviceProperties(self._device_id)
            self._kernel(Packed("moments", bytes(24)))  # fails now if NVRTC is missing

    @contextmanager
    def _device(self) -> Iterator[None]:
        try:
            with self._cupy.cuda.Device(self._device_id):
                yield
        except (RuntimeError, OSError, MemoryError, self._cupy.cuda.compiler.CompileException) as error:
            raise BackendError(f"the cuda back end failed: {_first_line(error)}") from error

    def describe(self) -> str:
        gpu = self._properties
        model = f"{gpu['name'].decode()}, sm_{gpu['major']}{gpu['minor']}"
        return f"GPU {self._device_id}: {model}, CuPy {self._cupy.__version__}"

    def _kernel(self, arguments: Packed) -> Any:
        if arguments.name not in self._kernels:
            kernel = self._cupy.RawKernel(
                cuda_source(arguments.name, len(arguments.words)), f"gpurare_{arguments.name}"
            )
            kernel.compile()
            self._kernels[arguments.name] = kernel
        return self._kernels[arguments.name]

    def _upload(self, array: Any) -> tuple[Any, int]:
        if (buffer := self._uploaded.get(id(array))) is None:  # a plan's parts share most tables
            buffer = self._uploaded[id(array)] = _Buffer(self._cupy.asarray(np.ascontiguousarray(array)), array)
        return buffer, buffer.on_device.data.ptr

    def _allocate(self, words: int) -> tuple[Any, int]:
        buffer = _Buffer(self._cupy.empty(words, dtype=np.float64))
        return buffer, buffer.on_device.data.ptr

    def _download(self, buffer: Any) -> Floats:
        return np.asarray(buffer.on_device.get())

    def _shape(self, lanes: int, lanes_per_team: int = 256) -> Shape:
        resident = self._properties["multiProcessorCount"] * _TEAMS_PER_PROCESSOR * 256 // lanes_per_team
        return Shape(min(-(-lanes // lanes_per_team), resident), lanes_per_team)

    def _launch(self, arguments: Packed, launch: Launch, shape: Shape) -> None:
        values = (_by_value(launch.packed()), _by_value(arguments.words))
        self._kernel(arguments)((shape.teams,), (shape.lanes_per_team,), values, shared_mem=8 * shape.shared_words)
        self._cupy.cuda.Device(self._device_id).synchronize()  # so that Ctrl-C waits for one launch at most

    def values(self, span: Range, checkpoint: Checkpoint = carry_on) -> Floats:
        with self._device():
            return super().values(span, checkpoint)

    def moments(self, span: Range, checkpoint: Checkpoint = carry_on) -> Moments:
        with self._device():
            return super().moments(span, checkpoint)
