"""The back ends. Each runs a range of a plan's replicates, and knows no estimator by name."""

import ctypes
import sys
from contextlib import suppress
from functools import cache

from gpurare.backends.base import Backend, NumpyBackend
from gpurare.backends.cpu import CpuBackend
from gpurare.backends.cuda import CudaBackend
from gpurare.errors import BackendError

BACKENDS: dict[str, type[Backend]] = {"cuda": CudaBackend, "cpu": CpuBackend, "numpy": NumpyBackend}


@cache
def may_have_gpu() -> bool:
    """Looking for the driver takes a millisecond, and importing CuPy half a second."""
    try:
        return bool(ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1"))
    except OSError:
        return False


def host_backend() -> Backend:
    try:
        return open_backend("cpu")
    except BackendError:
        return open_backend("numpy")


@cache
def _opened(name: str, device: int | None) -> Backend:
    return CudaBackend(device) if name == "cuda" else BACKENDS[name]()


def open_backend(name: str, device: int | None = None) -> Backend:
    """The back end of that name, or for "auto" the fastest that works."""
    if name != "auto" or device is not None:
        return _opened("cuda" if name == "auto" else name, device)
    with suppress(BackendError):
        if may_have_gpu():
            return _opened("cuda", None)
    return host_backend()
