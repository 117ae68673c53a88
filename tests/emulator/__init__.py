"""Runs the real cuda back end with no GPU: simt.cpp plays the device, and cupy_stand_in.py plays CuPy."""

import sys
from contextlib import contextmanager

from emulator.cupy_stand_in import stand_in
from gpurare.backends import open_backend


@contextmanager
def emulated_gpu(**options):
    """Within it, `backend="cuda"` runs on the emulator. Yields that back end."""
    before, sys.modules["cupy"] = sys.modules.get("cupy"), stand_in(**options)
    open_backend.cache_clear()
    try:
        yield open_backend("cuda", None)
    finally:
        open_backend.cache_clear()
        del sys.modules["cupy"]
        if before is not None:
            sys.modules["cupy"] = before
