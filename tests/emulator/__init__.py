"""Runs the real cuda back end with no GPU. simt.cpp plays the device, and races.hpp watches its memory.

There are two ways in. gpu.py compiles the kernels' source for it, in the place of CuPy, so that the sanitizers
can see them. driver.py stands under the real CuPy, and ptx.py translates what NVRTC has compiled.
"""

import os
import tempfile
from contextlib import ExitStack, contextmanager
from unittest import mock

from emulator.gpu import EmulatedGpu
from gpurare import backends
from gpurare.execution import placement


@contextmanager
def new_process_with_gpu():
    """Within it gpurare finds a driver, and has opened and compiled nothing."""
    with ExitStack() as stack:
        stack.enter_context(mock.patch.object(backends, "may_have_gpu", lambda: True))
        stack.enter_context(mock.patch.object(placement, "record", placement._Record()))
        stack.enter_context(
            mock.patch.dict(os.environ, CUPY_CACHE_DIR=stack.enter_context(tempfile.TemporaryDirectory()))
        )
        stack.callback(backends._opened.cache_clear)
        backends._opened.cache_clear()
        yield


@contextmanager
def emulated_gpu(**options):
    """Within it, the cuda back end runs on an `EmulatedGpu`, which this yields."""
    gpu = EmulatedGpu(**options)
    with new_process_with_gpu(), mock.patch("gpurare.backends.cuda.Gpu", lambda device: gpu):
        yield gpu
