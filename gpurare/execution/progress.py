"""A progress bar that appears only on runs long enough to need one."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_DELAY = 1.0


def _has_watcher() -> bool:
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


class Progress:
    def __init__(self, wanted: bool | None):
        self._wanted = _has_watcher() if wanted is None else wanted
        self._started = time.monotonic()
        self._bar: Any = None

    def show(self, fraction: float) -> None:
        if self._bar is None:
            if not self._wanted or time.monotonic() - self._started < _DELAY:
                return
            from tqdm import tqdm

            self._bar = tqdm(total=1.0, leave=False, bar_format="{percentage:3.0f}% |{bar}| {elapsed}")
        self._bar.update(min(fraction, 1.0) - self._bar.n)

    @contextmanager
    def doing(self, what: str | None) -> Iterator[None]:
        """Shows a line of text for as long as something takes that has no fraction to show."""
        if not (what and self._wanted):
            yield
            return
        from tqdm import tqdm

        with tqdm(desc=what, leave=False, bar_format="{desc} ..."):
            yield

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *error: object) -> None:
        self.close()
