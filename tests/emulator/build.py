"""Compiles CUDA source for the emulator, and keeps the results by their content."""

import ctypes
import hashlib
import os
import subprocess
from functools import cache
from pathlib import Path

HERE = Path(__file__).parent
CACHE = HERE.parents[1] / "build" / "emulator"
COMPILER = os.environ.get("CXX", "g++")
_FLAGS = ["-std=c++17", "-shared", "-fPIC", "-O1", "-fno-strict-aliasing", "-w", f"-I{HERE}", "-x", "c++", "-"]
_SANITIZERS = ["-O0", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]


def cached_file(content, suffix, make):
    """`make(path)` writes it. Tests run in parallel, so it appears all at once."""
    path = CACHE / (hashlib.sha256(content.encode()).hexdigest()[:20] + suffix)
    if not path.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(f".{os.getpid()}")
        make(draft)
        draft.replace(path)
    return path


def _library(source, sanitized):
    command = [COMPILER, *_FLAGS, *(_SANITIZERS if sanitized else [])]

    def make(path):
        subprocess.run([*command, "-o", path], input=source.encode(), check=True)

    return str(cached_file(source + (HERE / "cuda_names.hpp").read_text() + str(command), ".so", make))


@cache
def simulator(sanitized):
    launch = ctypes.CDLL(_library((HERE / "simt.cpp").read_text(), sanitized), ctypes.RTLD_GLOBAL).launch
    launch.argtypes = [ctypes.c_void_p, ctypes.c_char_p, ctypes.c_char_p, *[ctypes.c_uint] * 3, ctypes.c_uint64]
    launch.restype = ctypes.c_char_p
    return launch


@cache
def entry_point(source, name, sanitized):
    """The kernel, from its source as it stands."""
    simulator(sanitized)
    entry = f'extern "C" void entry(const void* a, const void* b) {{ call_kernel({name}, a, b); }}'
    return ctypes.CDLL(_library(f'#include "cuda_names.hpp"\n{source}\n{entry}', sanitized)).entry
