"""Calls functions that are not ours, which may be slow, noisy, failing, or changed since the last call."""

import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

import numpy as np

from gpurare.core import clock
from gpurare.core.arrays import Floats
from gpurare.core.quiet import quietly
from gpurare.laws.fit.sides import Function

T = TypeVar("T")

# Points in one call. A function that integrates for each point needs milliseconds and megabytes for
# each, so calls start small and grow only while they stay short.
_FIRST_BATCH, _LARGEST_BATCH, _BATCH_GROWTH = 32, 2**16, 8
_FIRST_QUICK_BATCH = 2**11  # for a function that is known to be a formula
_SHORT_CALL = 0.02  # seconds
_FAILURES = (ArithmeticError, ValueError, RuntimeError)


def tolerant(function: Callable[[Any], Any], is_quick: bool = False) -> Function:
    """`function` over arrays: quietly, with NaN at points where it fails, and in calls that a deadline can end."""
    batch = _FIRST_QUICK_BATCH if is_quick else _FIRST_BATCH

    def at_point(x: float) -> float:
        clock.check()
        try:
            return float(function(x))
        except _FAILURES:
            return np.nan

    def over_array(x: Floats) -> Floats:
        nonlocal batch
        points, values, done = x.ravel(), np.empty(x.size), 0
        with np.errstate(all="ignore"), quietly():
            while done < len(points):
                clock.check()
                chosen, started = slice(done, done + batch), time.perf_counter()
                try:
                    values[chosen] = function(points[chosen])
                except (*_FAILURES, TypeError):
                    values[chosen] = [at_point(point) for point in points[chosen]]
                done += batch
                if done <= len(points) and time.perf_counter() - started < _SHORT_CALL:
                    batch = min(_BATCH_GROWTH * batch, _LARGEST_BATCH)
        return values.reshape(x.shape)

    return over_array


class Memory(Generic[T]):
    """The last few results, each kept with the object that it was made from and a fingerprint of that."""

    def __init__(self, size: int):
        self._size, self._lock = size, threading.Lock()
        self._entries: OrderedDict[Hashable, tuple[Any, T, bytes]] = OrderedDict()

    def get(self, key: Hashable, source: Any, build: Callable[[], T], fingerprint: Callable[[T], bytes]) -> T:
        with self._lock:
            entry = self._entries.pop(key, None)
            if entry is not None:
                self._entries[key] = entry
        if entry is not None and fingerprint(entry[1]) == entry[2]:
            return entry[1]
        result = build()
        entry = source, result, fingerprint(result)  # holding the source keeps its id from being reused
        with self._lock:
            self._entries[key] = entry
            while len(self._entries) > self._size:
                self._entries.popitem(last=False)
        return result

    def clear(self) -> None:
        with self._lock:
            self._entries.clear()
