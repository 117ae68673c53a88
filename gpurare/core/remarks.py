"""Tells the user how input was read, where it may have meant something else."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from gpurare.errors import AccuracyWarning

_collector: ContextVar[list[str] | None] = ContextVar("collector", default=None)
_PACKAGE = str(Path(__file__).parents[1])


def _depth_of_user() -> int:
    from inspect import currentframe

    depth, frame = 0, currentframe()
    while frame is not None and frame.f_code.co_filename.startswith((_PACKAGE, "<string>")):
        depth, frame = depth + 1, frame.f_back
    return depth


def remark(text: str) -> None:
    """Warns, unless a caller is collecting remarks to pass them on with its results."""
    if (collector := _collector.get()) is None:
        warnings.warn(text, AccuracyWarning, stacklevel=_depth_of_user())
    elif text not in collector:
        collector.append(text)


@contextmanager
def collected() -> Iterator[list[str]]:
    found: list[str] = []
    token = _collector.set(found)
    try:
        yield found
    finally:
        _collector.reset(token)


def rows_named(rows: list[int], most: int = 5) -> str:
    """Row numbers as a message lists them."""
    more = f" and {len(rows) - most:,} more" if len(rows) > most else ""
    return f"row{'s' * (len(rows) > 1)} {', '.join(map(str, rows[:most]))}{more}"
