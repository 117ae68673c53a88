"""Keeps a second run away from a result file that is being written."""

import errno
import logging
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from gpurare.errors import InputError

_held: set[Path] = set()  # a record lock does not keep out the threads of its own process
_held_lock = threading.Lock()


def _take(descriptor: int) -> bool:
    """The system drops a record lock when its process dies. Unlike `flock`, forked workers do not inherit it."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in (errno.EACCES, errno.EAGAIN):
            return False
        logging.getLogger("gpurare").warning(
            "this file system has no locks (%s), so nothing keeps a second run from writing the same results",
            error.strerror,
        )
    return True


def _opened(path: Path) -> int | None:
    """A descriptor that holds the lock, or None if another process has it."""
    while True:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        if not _take(descriptor):
            os.close(descriptor)
            return None
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), os.stat(path)):
                return descriptor
        os.close(descriptor)  # its last holder removed it in the meantime


@contextmanager
def sole_writer(results: Path) -> Iterator[None]:
    """The lock is on a file beside the results, since those are replaced as a whole."""
    target = results.resolve()
    path = target.with_name(f".{target.name}.lock")
    with _held_lock:
        try:
            descriptor = None if path in _held else _opened(path)
        except OSError as error:
            raise InputError(f"cannot write {results}: {error.strerror}") from None
        if descriptor is None:
            raise InputError(f"another run is writing {results}: wait for it, stop it, or write to another file")
        _held.add(path)
    try:
        yield
    finally:
        with _held_lock:
            with suppress(OSError):
                path.unlink()
            os.close(descriptor)
            _held.remove(path)
