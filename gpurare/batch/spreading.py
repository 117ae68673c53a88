"""Spreads a batch's rows over this machine's cores, or over a user's executor."""

import ctypes
import logging
import math
import multiprocessing
import os
import signal
import sys
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor
from contextlib import contextmanager, nullcontext, suppress
from types import ModuleType
from typing import Any

from gpurare.batch.jobs import Job, Outcome, run_job
from gpurare.core.quiet import quietly
from gpurare.errors import BackendError
from gpurare.execution import placement
from gpurare.execution.pools import Workers, as_finished
from gpurare.execution.session import TooMuchWork
from gpurare.execution.settings import usable_threads

_FEWEST_ROWS = {"fork": 4, "spawn": 64}  # fewer do not repay starting processes
_MOST_ON_GPU = 16  # processes, each of which holds some hundreds of megabytes of the device
_LIGHT_WORK = 2**28  # draws, under a second of one core. A heavier row waits to have all the threads, or the GPU.
_SET_DEATH_SIGNAL = 1  # PR_SET_PDEATHSIG of Linux
_DIED = "the process that ran this row died, also when it ran nothing else: the row may need more memory than there is"


def _start_worker(parent: int, is_forked: bool) -> None:
    """A worker dies with the batch, however that ends, and leaves Ctrl-C to it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    placement.record.is_unusable = is_forked  # a CUDA context does not survive a fork
    ctypes.CDLL(None).prctl(_SET_DEATH_SIGNAL, int(signal.SIGKILL))
    if os.getppid() != parent:
        os._exit(1)


@contextmanager
def _without_main() -> Iterator[None]:
    """A spawned process runs the user's script again, unless it finds none. Rows need nothing from it."""
    main, sys.modules["__main__"] = sys.modules["__main__"], ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = main


class _Processes:
    """Workers that a script needs no guard for, and that are replaced when one dies.

    Forked ones start at once. Only spawned ones can use a GPU.
    """

    def __init__(self, size: int, start: str):
        self._size, self._start = size, start
        self._pool: Any = None

    def submit(self, function: Callable[..., Outcome], *arguments: Any) -> Future[Outcome]:
        with _without_main() if self._start == "spawn" else nullcontext():
            return self._submit(function, *arguments)

    def _submit(self, function: Callable[..., Outcome], *arguments: Any) -> Future[Outcome]:
        with suppress(BrokenExecutor):
            if self._pool is not None:
                return self._pool.submit(function, *arguments)
        self.close()
        self._pool = ProcessPoolExecutor(
            self._size, multiprocessing.get_context(self._start), _start_worker, (os.getpid(), self._start == "fork")
        )
        with quietly():  # Python warns of a fork beside threads. Ours are idle, and the workers use none.
            return self._pool.submit(function, *arguments)

    def window(self) -> int:
        return 2 * self._size

    def close(self) -> None:
        if self._pool is not None:
            for process in list((self._pool._processes or {}).values()):  # shutting down would wait for their rows
                process.kill()
            self._pool.shutdown(cancel_futures=True)


def _has_died(future: Future[Outcome]) -> bool:
    error = future.exception()
    return isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker"  # Dask's


def _spread(
    jobs: dict[int, Job], where: dict[str, Any], workers: Workers | _Processes, most_work: float = math.inf
) -> Iterator[tuple[int, Outcome]]:
    """The rows within `most_work`. One whose worker dies is tried again alone, since another may be to blame."""

    def submit(number: int) -> Future[Outcome]:
        try:
            return workers.submit(run_job, jobs[number], where, most_work)
        except BrokenExecutor as error:
            raise BackendError(f"the executor has lost a worker, and takes no more rows: {error}") from None

    suspects: list[int] = []
    for numbers, window in ((jobs, workers.window), (suspects, lambda: 1)):
        for number, future in as_finished(submit, numbers, window):
            if _has_died(future) and numbers is jobs:
                suspects.append(number)
            elif not isinstance(future.exception(), TooMuchWork):
                yield number, _DIED if _has_died(future) else future.result()


def outcomes(jobs: dict[int, Job], where: dict[str, Any], executor: Any) -> Generator[tuple[int, Outcome], None, None]:
    """Each job's number and outcome, as it finishes. `where` has the options that hold for all rows."""
    if executor is not None:
        yield from _spread(jobs, where | {"threads": where["threads"] or 1}, Workers(executor))
        return
    left, cores = dict(jobs), min(where["threads"] or usable_threads(), usable_threads(), len(jobs))
    is_on_gpu = where["backend"] == "cuda" or where["device"] is not None
    start = "spawn" if is_on_gpu else "fork"
    may_start = sys.platform == "linux" and not multiprocessing.current_process().daemon
    if cores > 1 and len(jobs) >= _FEWEST_ROWS[start] and may_start:
        workers = _Processes(min(cores, _MOST_ON_GPU) if is_on_gpu else cores, start)
        most_work = math.inf if is_on_gpu or where["backend"] == "numpy" else _LIGHT_WORK  # threads would not help
        try:
            for number, outcome in _spread(jobs, where | {"threads": 1}, workers, most_work):
                del left[number]
                yield number, outcome
        except BackendError as error:
            if not is_on_gpu:
                raise
            logging.getLogger("gpurare").warning("going on in one process, since in several %s", error)
        finally:
            workers.close()
    yield from ((number, run_job(job, where)) for number, job in left.items())
