"""Counts the FP64 instructions that a kernel's PTX executes on the emulator."""

import ctypes
from unittest import mock

from support import nvrtc

from emulator import emulated_gpu
from emulator.build import from_ptx
from gpurare.backends import open_backend

_FP64 = r"(add|sub|mul|fma|div|rcp|min|max|abs|neg|setp|cvt)\..*f64.*"


def fp64_executed(span):
    """By all threads, in running the span's replicates."""
    name = span.stratum.kernel.name
    with emulated_gpu() as gpu:
        backend, libraries = open_backend("cuda"), []

        def compile_counting(_, source):
            libraries.append(from_ptx(nvrtc.ptx(source), _FP64))
            gpu._kernels[name] = libraries[0][f"gpurare_{name}"]

        with mock.patch.object(gpu, "compile", compile_counting):
            backend.compile(span.stratum.kernel)
        executed = ctypes.c_uint64.in_dll(libraries[0], "executed")
        executed.value = 0
        backend.values(span)
        return executed.value
