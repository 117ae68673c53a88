"""The time limit on set-up, which is spread over code that knows nothing of the call it serves."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

POLL_SECONDS = 0.1  # an endless wait does not see Ctrl-C on every platform
_limit: ContextVar[Callable[[], float]] = ContextVar("limit", default=lambda: math.inf)


class OutOfTime(Exception):
    """Set-up has outlasted the call's `max_seconds`."""


@contextmanager
def limited_to(moment: Callable[[], float]) -> Iterator[None]:
    """Within this, `check` raises once `time.monotonic()` passes `moment()`."""
    token = _limit.set(moment)
    try:
        yield
    finally:
        _limit.reset(token)


def check() -> None:
    """Every loop of the set-up whose length depends on the input calls this."""
    if time.monotonic() > _limit.get()():
        raise OutOfTime
