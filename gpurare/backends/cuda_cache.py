"""CuPy's cache of compiled kernels: where it is, what it holds, and how to do without it."""

import hashlib
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from gpurare.backends.cuda_source import kernel_text


def _folder() -> Path:
    return Path(os.environ.get("CUPY_CACHE_DIR") or os.path.expanduser("~/.cupy/kernel_cache"))


def owner() -> str:
    """A comment for the source. CuPy's files can be read by their writer alone, so each user needs other keys."""
    return f"// for user {os.getuid() if hasattr(os, 'getuid') else 0}\n"


@contextmanager
def _environment(name: str, value: str) -> Iterator[None]:
    before, os.environ[name] = os.environ.get(name), value
    try:
        yield
    finally:
        del os.environ[name]
        os.environ.update({} if before is None else {name: before})


@contextmanager
def with_a_folder() -> Iterator[None]:
    """Importing CuPy makes the cache's folder, and fails if it cannot."""
    with suppress(OSError):
        _folder().mkdir(parents=True, exist_ok=True)
    if os.path.isdir(_folder()):
        yield
    else:
        with _environment("CUPY_CACHE_DIR", tempfile.mkdtemp(prefix="gpurare-")):
            yield


@contextmanager
def in_memory() -> Iterator[None]:
    with _environment("CUPY_CACHE_IN_MEMORY", "1"):
        yield


def _stem(name: str) -> str:
    return f"gpurare-{name}-{hashlib.sha256((owner() + kernel_text(name)).encode()).hexdigest()[:16]}"


def mark(name: str, toolchain: str) -> None:
    """CuPy cannot say what its cache holds without compiling, so an empty file there marks each kernel."""
    with suppress(OSError):  # a cache that cannot be written holds no kernel either
        (_folder() / f"{_stem(name)}-{toolchain}").touch()


def is_cached(name: str, toolchain: str = "*") -> bool:
    """Whether an earlier process has compiled the kernel: with that toolchain, or by default with any."""
    with suppress(OSError):
        return any(_folder().glob(f"{_stem(name)}-{toolchain}"))
    return False
