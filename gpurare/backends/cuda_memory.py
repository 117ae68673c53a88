"""Gathers many small tables into few copies to a GPU, and keeps each there for as long as the host keeps it."""

import weakref
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from gpurare.backends.cuda_device import Gpu

_ALIGNMENT = 8  # words: a row of coefficients is one cache line


@dataclass(eq=False)
class _Slab:
    buffer: Any
    address: int
    size: int
    used: int = 0
    unsent: list[tuple[int, Any]] = field(default_factory=list)  # arrays, each after its start


class Stretch(NamedTuple):
    """Of a buffer on the device, in words."""

    buffer: Any
    start: int
    end: int


class Uploads:
    slab_words = 2**17  # holds a law and a plan. A law that is kept holds its whole slab.

    def __init__(self, gpu: Gpu):
        self._gpu = gpu
        self._open: _Slab | None = None
        self._waiting: list[_Slab] = []
        self._in_flight: list[Any] = []  # what a copy, which is asynchronous, may still be reading
        self._resident: dict[int, tuple[Any, tuple[Stretch, int]]] = {}

    def _slab_for(self, words: int) -> _Slab:
        if self._open is not None and self._open.used + words <= self._open.size:
            return self._open
        size = max(words, self.slab_words)
        slab = _Slab(*self._gpu.allocate(size), size)
        self._open = slab if words < size else self._open
        return slab

    def put(self, array: Any) -> tuple[Stretch, int]:
        """Where the array will be after `flush`, and that address."""
        if (key := id(array)) not in self._resident:
            slab = self._slab_for(max(array.size, 1))
            start, slab.used = slab.used, slab.used + -(-max(array.size, 1) // _ALIGNMENT) * _ALIGNMENT
            self._waiting += [] if slab.unsent else [slab]
            slab.unsent.append((start, array))
            place = Stretch(slab.buffer, start, start + array.size), slab.address + 8 * start
            self._resident[key] = weakref.ref(array, lambda _: self._resident.pop(key, None)), place
        return self._resident[key][1]

    def forget_sent(self) -> None:
        """To be called once the device has finished all that it was given."""
        self._in_flight.clear()

    def flush(self) -> None:
        while self._waiting:
            slab = self._waiting[-1]
            first = slab.unsent[0][0]
            words = np.zeros(min(slab.used, slab.size) - first, dtype=np.uint64)
            for start, array in slab.unsent:
                words[start - first : start - first + array.size] = array.ravel().view(np.uint64)
            self._in_flight.append(words)
            self._gpu.write(slab.buffer, first, words)
            self._waiting.pop().unsent.clear()
