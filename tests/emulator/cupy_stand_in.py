"""The few CuPy calls that the back end makes, with CuPy's rules for arguments."""

import ctypes
import itertools
import re
import struct
import weakref
from types import SimpleNamespace

import numpy as np
from support import nvrtc

from emulator.build import cached_file, entry_point, simulator

_libc = ctypes.CDLL(None)
_libc.malloc.restype, _libc.malloc.argtypes, _libc.free.argtypes = ctypes.c_void_p, [ctypes.c_size_t], [ctypes.c_void_p]


class DeviceArray:
    """Its own block from malloc, whose ends AddressSanitizer guards. It starts as NaN."""

    def __init__(self, shape, dtype):
        self._shape, self._dtype = shape, np.dtype(dtype)
        self._bytes = int(np.prod(shape)) * self._dtype.itemsize
        self.data = SimpleNamespace(ptr=_libc.malloc(self._bytes))
        ctypes.memset(self.data.ptr, 0xFF, self._bytes)
        weakref.finalize(self, self._release, self.data.ptr, self._bytes)

    @staticmethod
    def _release(address, size):
        ctypes.memset(address, 0xFF, size)
        _libc.free(address)

    @classmethod
    def of(cls, a):
        array = cls(a.shape, a.dtype)
        ctypes.memmove(array.data.ptr, a.tobytes(), a.nbytes)
        return array

    def get(self):
        return np.frombuffer(ctypes.string_at(self.data.ptr, self._bytes), self._dtype).reshape(self._shape).copy()


def _marshalled(argument):
    if isinstance(argument, DeviceArray):
        return struct.pack("Q", argument.data.ptr)
    if isinstance(argument, np.ndarray | np.generic) and argument.size == 1:
        return argument.tobytes()
    if type(argument) in (int, float):
        return struct.pack("q" if isinstance(argument, int) else "d", argument)
    raise TypeError(f"CuPy cannot pass {type(argument)} to a kernel")


def _signature(code, name):
    """The size of each parameter and the most threads in a block, as NVRTC compiles the kernel."""
    ptx = cached_file(code, ".ptx", lambda path: path.write_text(nvrtc.ptx(code))).read_text()
    parameters, most = re.search(rf"\.entry {name}\((.*?)\)\s*\.maxntid (\d+)", ptx, re.DOTALL).groups()
    return [int(size) for size in re.findall(r"\.b8 \w+\[(\d+)\]", parameters)], int(most)


class CompileException(Exception):
    pass


def stand_in(seed=0, sanitized=False, devices=1, edit=lambda code: code):
    """A module to put in place of `cupy`. `seed` shuffles the threads, and `edit` may corrupt the kernels."""
    seeds, selected = itertools.count(seed * 10**6), [0]
    launches = []

    class Device:
        def __init__(self, device):
            self._id = device

        def __enter__(self):
            selected.append(self._id)

        def __exit__(self, *_):
            selected.pop()

        def synchronize(self):
            pass

    class RawKernel:
        def __init__(self, code, name):
            self._code, self._name = edit(code), name

        def compile(self):
            self._entry = entry_point(self._code, self._name, sanitized)
            self._signature = None if sanitized else _signature(self._code, self._name)  # NVRTC fails under ASan

        def __call__(self, grid, block, args, *, shared_mem=0):
            arguments = [_marshalled(argument) for argument in args]
            if self._signature:
                assert [len(argument) for argument in arguments] == self._signature[0]
                assert block[0] <= self._signature[1]
            assert all(type(size) is int for size in (*grid, *block, shared_mem))
            launches.append((self._name, selected[-1]))
            if fault := simulator(sanitized)(self._entry, *arguments, *grid, *block, shared_mem, next(seeds)):
                raise RuntimeError(fault.decode())

    runtime = SimpleNamespace(
        getDeviceCount=lambda: devices,
        getDevice=lambda: selected[-1],
        getDeviceProperties=lambda device: {"name": b"emulator", "major": 8, "minor": 0, "multiProcessorCount": 1},
    )
    return SimpleNamespace(
        __version__="stand-in",
        RawKernel=RawKernel,
        asarray=DeviceArray.of,
        empty=DeviceArray,
        cuda=SimpleNamespace(
            runtime=runtime, Device=Device, compiler=SimpleNamespace(CompileException=CompileException)
        ),
        _launches=launches,
    )
