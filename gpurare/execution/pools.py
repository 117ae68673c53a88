"""Thread pools and users' executors, behind maps that Ctrl-C interrupts."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from functools import lru_cache
from itertools import islice
from typing import Any, TypeVar

from gpurare.execution.settings import usable_threads

Item = TypeVar("Item")
Result = TypeVar("Result")

POLL_SECONDS = 0.1  # an endless wait does not see Ctrl-C on every platform


@lru_cache(maxsize=4)
def _threads_of_process(threads: int, process: int) -> Executor:
    return ThreadPoolExecutor(threads, thread_name_prefix="gpurare")


def thread_pool(threads: int) -> Executor:
    return _threads_of_process(threads, os.getpid())  # threads do not survive a fork


def standard_executor(executor: Any) -> tuple[Executor, int]:
    """`executor` with the standard library's interface, and how many tasks it runs at once."""
    if hasattr(executor, "get_executor"):  # a Dask client
        return executor.get_executor(pure=False), max(sum(executor.nthreads().values()), 1)
    return executor, getattr(executor, "_max_workers", None) or usable_threads()


def in_order(
    submit: Callable[[Item], Future[Result]], items: Iterable[Item], window: int, checkpoint: Callable[[], None]
) -> Iterator[Result]:
    """The results in the items' order, with at most `window` of them under way."""
    pending: deque[Future[Result]] = deque()

    def first_result() -> Result:
        while not pending[0].done() and not wait([pending[0]], POLL_SECONDS).done:
            checkpoint()
        return pending.popleft().result()

    try:
        for item in items:
            pending.append(submit(item))
            if len(pending) >= window:
                yield first_result()
        while pending:
            yield first_result()
    finally:
        for future in pending:
            future.cancel()


def as_finished(
    submit: Callable[[Item], Future[Result]], items: Iterable[Item], window: int
) -> Iterator[tuple[Item, Result]]:
    """Each item with its result as soon as that is there, with at most `window` under way."""
    pending: dict[Future[Result], Item] = {}
    waiting = iter(items)
    try:
        while True:
            pending.update((submit(item), item) for item in islice(waiting, window - len(pending)))
            if not pending:
                return
            for future in wait(pending, POLL_SECONDS, FIRST_COMPLETED).done:
                yield pending.pop(future), future.result()
    finally:
        for future in pending:
            future.cancel()
