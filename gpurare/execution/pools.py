"""Thread pools and users' executors, behind maps that Ctrl-C interrupts."""

import math
import os
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Executor, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import lru_cache
from itertools import islice
from typing import Any, TypeVar

from gpurare.core.clock import POLL_SECONDS
from gpurare.errors import BackendError
from gpurare.execution.settings import usable_threads

Item = TypeVar("Item")
Result = TypeVar("Result")

_QUEUED_PER_WORKER = 2
_RECOUNT_SECONDS = 0.5  # between two questions to a cluster's scheduler
_LOST = (
    "the executor cancelled the work, as Dask does when it loses its scheduler. "
    "A batch keeps its finished rows, and --resume goes on from them"
)


@lru_cache(maxsize=4)
def _threads_of_process(threads: int, process: int) -> Executor:
    return ThreadPoolExecutor(threads, thread_name_prefix="gpurare")


def thread_pool(threads: int) -> Executor:
    return _threads_of_process(threads, os.getpid())  # threads do not survive a fork


class Workers:
    """A user's executor, with the standard library's interface. A Dask cluster may grow while it is in use."""

    def __init__(self, executor: Any):
        self._client = executor if hasattr(executor, "get_executor") else None
        self._executor: Executor = executor if self._client is None else executor.get_executor(pure=False)
        self._slots, self._counted = getattr(executor, "_max_workers", None) or usable_threads(), -math.inf

    def submit(self, function: Callable[..., Result], *arguments: Any) -> Future[Result]:
        with self._connected():
            return self._executor.submit(function, *arguments)

    @contextmanager
    def _connected(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if getattr(self._client, "status", "running") == "running" and not isinstance(
                error, CancelledError | OSError
            ):
                raise
            raise BackendError(_LOST) from error

    @property
    def slots(self) -> int:
        """How many tasks it runs at once."""
        if self._client is not None and time.monotonic() > self._counted + _RECOUNT_SECONDS:
            with self._connected():
                self._slots, self._counted = max(sum(self._client.nthreads().values()), 1), time.monotonic()
        return self._slots

    def window(self) -> int:
        return _QUEUED_PER_WORKER * self.slots


def _not_cancelled(future: Future[Result]) -> Future[Result]:
    """The finished future. Dask cancels all of them when it loses its scheduler."""
    if future.cancelled() or isinstance(future.exception(), CancelledError):
        raise BackendError(_LOST)
    return future


def in_order(
    submit: Callable[[Item], Future[Result]],
    items: Iterable[Item],
    window: Callable[[], int],
    checkpoint: Callable[[], None],
) -> Iterator[Result]:
    """The results in the items' order, with at most `window()` of them under way."""
    pending: deque[Future[Result]] = deque()
    waiting = iter(items)
    try:
        while True:
            pending.extend(map(submit, islice(waiting, max(window() - len(pending), 0))))
            if not pending:
                return
            if pending[0].done() or wait([pending[0]], POLL_SECONDS).done:
                yield _not_cancelled(pending.popleft()).result()
            else:
                checkpoint()
    finally:
        for future in pending:
            future.cancel()


def as_finished(
    submit: Callable[[Item], Future[Result]], items: Iterable[Item], window: Callable[[], int]
) -> Iterator[tuple[Item, Future[Result]]]:
    """Each item with its future as soon as that is done, with at most `window()` under way."""
    pending: dict[Future[Result], Item] = {}
    waiting = iter(items)
    try:
        while True:
            pending.update((submit(item), item) for item in islice(waiting, max(window() - len(pending), 0)))
            if not pending:
                return
            for future in wait(pending, POLL_SECONDS, FIRST_COMPLETED).done:
                yield pending.pop(future), _not_cancelled(future)
    finally:
        for future in pending:
            future.cancel()
