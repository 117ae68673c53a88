"""A CUDA driver and runtime for the real CuPy, with the emulator as their GPUs.

CuPy makes every such call through two Cython modules. Its other modules look the C functions up in those two's
`__pyx_capi__` tables as they load, so `install` must come before `import cupy`, in a process of its own.
All above that is real: NVRTC, the kernel cache, the memory pool, and the marshalling of arguments.
"""

import ctypes
import itertools
import os
import sys
import threading
from collections import Counter

from emulator.build import from_ptx, simulator

_C_TYPES = {"int": ctypes.c_int, "unsigned int": ctypes.c_uint, "size_t": ctypes.c_size_t, "intptr_t": ctypes.c_ssize_t}
_C_TYPES |= {"PyObject *": ctypes.py_object}
_CAPABILITY_ATTRIBUTES = {75: 0, 76: 1}  # cudaDevAttrComputeCapabilityMajor and Minor
_DEVICE_TO_HOST = 2  # a cudaMemcpyKind
_ALIGNMENT = 512  # of cudaMalloc


class Driver:
    """Its methods have the names and arguments of those in `cupy_backends.cuda.api`."""

    def __init__(self):
        self.capabilities = [(8, 0), (8, 0), (7, 0), (5, 2)]  # of its GPUs
        self.contexts = set()  # the GPUs on which one has been opened
        self.counts, self.faults = Counter(), []
        self._current, self._handles, self._objects = threading.local(), itertools.count(1), {}

    def _handle(self, thing):
        self._objects[handle := next(self._handles)] = thing
        return handle

    def _ensure_context(self):
        self.contexts.add(self.getDevice())

    # Devices.
    def getDeviceCount(self):
        return len(self.capabilities)

    def getDevice(self):
        return getattr(self._current, "device", 0)

    def setDevice(self, device):
        self._current.device = device
        self._ensure_context()

    def getDeviceProperties(self, device):
        major, minor = self.capabilities[device]
        return {"name": b"emulator", "major": major, "minor": minor, "multiProcessorCount": 2}

    def deviceGetAttribute(self, attribute, device):
        return (
            self.capabilities[device][_CAPABILITY_ATTRIBUTES[attribute]] if attribute in _CAPABILITY_ATTRIBUTES else 0
        )

    def driverGetVersion(self):
        return 13000

    runtimeGetVersion = driverGetVersion

    # Memory. It starts as NaN.
    def malloc(self, size):
        self._ensure_context()
        block = ctypes.create_string_buffer(b"\xff" * (size + _ALIGNMENT))
        address = -(-ctypes.addressof(block) // _ALIGNMENT) * _ALIGNMENT
        self._objects[address] = block
        return address

    def hostAlloc(self, size, flags):
        return self.malloc(size)

    def free(self, address):
        del self._objects[address]

    freeHost = moduleUnload = free

    def memcpy(self, target, source, size, kind):
        self.counts["downloads" if kind == _DEVICE_TO_HOST else "uploads"] += 1
        ctypes.memmove(target, source, size)

    def memcpyAsync(self, target, source, size, kind, stream):
        self.memcpy(target, source, size, kind)

    # Launches run at once, so there is never anything to wait for.
    def streamSynchronize(self, stream):
        self.counts["synchronisations"] += 1

    def streamIsCapturing(self, stream):
        return False

    def moduleLoadData(self, ptx):
        self._ensure_context()
        return self._handle(ptx.decode())

    def moduleGetFunction(self, module, name):
        return self._handle(from_ptx(self._objects[module])[name])

    def launchKernel(self, function, blocks, _y, _z, lanes, _lanes_y, _lanes_z, shared, stream, parameters, extra):
        self.counts["launches"] += 1
        addresses = [ctypes.c_uint64.from_address(at).value for at in (ctypes.c_uint64 * 2).from_address(parameters)]
        if fault := simulator()(self._objects[function], *addresses, blocks, lanes, shared, next(self._handles)):
            self.faults.append(fault.decode())  # no exception can pass through ctypes


def _capsule(method, signature):
    """A table entry that calls `method`. Cython's own last argument, `skip_dispatch`, is dropped."""
    result, _, rest = signature.decode().partition("(")
    kinds = [_C_TYPES[kind] for kind in rest.split(", ")[:-1]]
    callback = ctypes.PYFUNCTYPE(_C_TYPES[result.strip()], *kinds)(method)
    new = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.c_char_p, ctypes.c_void_p)
    for kept in (callback, signature):  # CuPy uses them until the process ends
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(kept))
    return new(("PyCapsule_New", ctypes.pythonapi))(ctypes.cast(callback, ctypes.c_void_p), signature, None)


def install():
    assert "cupy" not in sys.modules, "the driver must be mocked before CuPy loads: run make test-ptx"
    os.environ["CUPY_COMPILE_WITH_PTX"] = "1"
    from cupy_backends.cuda.api import driver, runtime

    mocked = Driver()
    signature_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    for module in (runtime, driver):
        table = module.__pyx_capi__
        for name in table.keys() & vars(Driver).keys():
            table[name] = _capsule(getattr(mocked, name), signature_of(table[name]))
            setattr(module, name, getattr(mocked, name))
    return mocked
