"""Takes the place of gpurare.backends.cuda_device.Gpu, and counts what is asked of it."""

import ctypes
import itertools
import weakref
from collections import Counter

import numpy as np

from emulator.build import from_source, simulator

_libc = ctypes.CDLL(None)
_libc.malloc.restype, _libc.malloc.argtypes, _libc.free.argtypes = ctypes.c_void_p, [ctypes.c_size_t], [ctypes.c_void_p]


class Buffer:
    """Its own block from malloc, whose ends AddressSanitizer guards. It starts and ends as NaN."""

    def __init__(self, words):
        self.address = _libc.malloc(8 * words)
        ctypes.memset(self.address, 0xFF, 8 * words)
        weakref.finalize(self, self._release, self.address, 8 * words)

    @staticmethod
    def _release(address, size):
        ctypes.memset(address, 0xFF, size)
        _libc.free(address)


class EmulatedGpu:
    errors = (RuntimeError, MemoryError)
    description = toolchain = "emulator"

    def __init__(self, seed=0, processors=2, sanitized=False, edit=lambda code: code):
        """`seed` shuffles the threads, and `edit` may corrupt the kernels."""
        self.processors, self._sanitized, self._edit = processors, sanitized, edit
        self._seeds, self._kernels = itertools.count(seed * 10**6), {}
        self.counts, self.grids = Counter(), []

    def open(self):
        self.counts["openings"] += 1

    def compile(self, name, source):
        self._kernels[name] = from_source(self._edit(source), f"gpurare_{name}", self._sanitized)

    def allocate(self, words):
        buffer = Buffer(words)
        return buffer, buffer.address

    def write(self, buffer, start, words):
        self.counts["uploads"] += 1
        self.counts["uploaded words"] += len(words)
        ctypes.memmove(buffer.address + 8 * start, words.tobytes(), words.nbytes)

    def read(self, buffer, start, end):
        self.counts["synchronisations"] += 1
        return np.frombuffer(ctypes.string_at(buffer.address + 8 * start, 8 * (end - start)))

    def launch(self, name, teams, lanes, shared_bytes, addresses):
        self.counts["launches"] += 1
        self.grids.append((name, teams, lanes))
        run = simulator(self._sanitized)
        if fault := run(self._kernels[name], *addresses, teams, lanes, shared_bytes, next(self._seeds)):
            raise RuntimeError(fault.decode())

    def release(self):
        self.counts["releases"] += 1
