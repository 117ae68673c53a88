"""Silences other libraries' warnings in one thread.

`warnings.catch_warnings` swaps the filters of the whole process. Two threads that overlap in it
can leave an "ignore" behind for good, and every later AccuracyWarning would be lost.
"""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

_is_quiet: ContextVar[bool] = ContextVar("is_quiet", default=False)


class _MatchesWhileQuiet(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return _is_quiet.get()


class _WhileQuiet(Warning, metaclass=_MatchesWhileQuiet):
    """Every category inside `quietly`, and none outside it. A filter on it is harmless wherever it is copied to."""


_FILTER = ("ignore", None, _WhileQuiet, None, 0)


@contextmanager
def quietly() -> Iterator[None]:
    if getattr(sys.flags, "context_aware_warnings", False):  # then it keeps to this thread, and hides the global list
        with warnings.catch_warnings(action="ignore"):
            yield
        return
    filters: Any = warnings.filters
    token = _is_quiet.set(True)
    filters.insert(0, _FILTER)
    try:
        yield
    finally:
        _is_quiet.reset(token)
        with suppress(ValueError):  # another thread has reset the filters
            filters.remove(_FILTER)
