"""Compiles kernels for the emulator, and keeps the results by their content."""

import ctypes
import hashlib
import os
import subprocess
from functools import cache
from pathlib import Path

from emulator.ptx import translated

HERE = Path(__file__).parent
CACHE = HERE.parents[1] / "build" / "emulator"
COMPILER = os.environ.get("CXX", "g++")
_FLAGS = ["-std=c++17", "-shared", "-fPIC", "-O1", "-fno-strict-aliasing", "-w", f"-I{HERE}", "-x", "c++", "-"]
_SANITIZERS = ["-O0", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]


def _cached_file(content, suffix, make):
    """`make(path)` writes it. Tests run in parallel, so it appears all at once."""
    path = CACHE / (hashlib.sha256(content.encode()).hexdigest()[:20] + suffix)
    if not path.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(f".{os.getpid()}")
        make(draft)
        draft.replace(path)
    return path


def _library(source, flags=()):
    command, headers = [COMPILER, *_FLAGS, *flags], "".join(path.read_text() for path in sorted(HERE.glob("*.hpp")))

    def make(path):
        subprocess.run([*command, "-o", path], input=source.encode(), check=True)

    return str(_cached_file(source + headers + str(command), ".so", make))


@cache
def simulator(sanitized=False):
    library = ctypes.CDLL(_library((HERE / "simt.cpp").read_text(), _SANITIZERS * sanitized), ctypes.RTLD_GLOBAL)
    library.launch.argtypes = [*[ctypes.c_void_p] * 3, *[ctypes.c_uint] * 3, ctypes.c_uint64]
    library.launch.restype = ctypes.c_char_p
    return library.launch


@cache
def from_source(source, name, sanitized):
    simulator(sanitized)
    return ctypes.CDLL(_library(f'#include "cuda_names.hpp"\n{source}', _SANITIZERS * sanitized))[name]


@cache
def from_ptx(text, counted=None):
    simulator()
    return ctypes.CDLL(_library(translated(text, counted), ["-O0", "-fwrapv"]))  # optimising would take minutes
