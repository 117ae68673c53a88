"""The back ends. Each runs a range of a plan's replicates, and knows no estimator by name."""

import ctypes
import sys
from functools import cache

from gpurare.backends.base import Backend, NumpyBackend
from gpurare.backends.cpu import CpuBackend
from gpurare.backends.cuda import CudaBackend
from gpurare.errors import BackendError

BACKENDS: dict[str, type[Backend]] = {"cuda": CudaBackend, "cpu": CpuBackend, "numpy": NumpyBackend}


def _may_have_gpu() -> bool:
    """Looking for the driver takes a millisecond, and importing CuPy half a second."""
    try:
        return "cupy" in sys.modules or bool(ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1"))
    except OSError:
        return False


@cache
def open_backend(name: str, device: int | None = None) -> Backend:
    """The back end of that name, or for "auto" the first that works."""
    if name == "cuda" or (name == "auto" and device is not None):
        return CudaBackend(device)
    if name != "auto":
        return BACKENDS[name]()
    for candidate in ("cuda", "cpu") if _may_have_gpu() else ("cpu",):
        try:
            return open_backend(candidate)
        except BackendError:
            continue
    return open_backend("numpy")
