"""Lays a kernel's fields out as the words of its C++ struct."""

import struct
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from gpurare.core.plan import Kernel
from gpurare.core.structs import Holds, layout_of

_SHARED_RECORDS = 24  # a plan's strata share most tables
Upload = Callable[[Any], tuple[Any, int]]  # gives what keeps an array readable by kernels, and its address


class Packed(NamedTuple):
    words: bytes
    kept: tuple[Any, ...] = ()  # what the words point into


class _Same:
    """Hashes a record by identity, and keeps it alive so that its id is not reused."""

    def __init__(self, record: Any):
        self.record = record

    def __hash__(self) -> int:
        return id(self.record)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.record is self.record


class Packer:
    def __init__(self, upload: Upload, in_place: Callable[[Any, Any, list[Any]], bytes] | None = None):
        """`in_place` is the extension's quicker way, for kernels that read the host's memory."""
        self._upload, self._in_place = upload, in_place
        self._kernels: WeakKeyDictionary[Kernel, Packed] = WeakKeyDictionary()
        self._recent = lru_cache(maxsize=_SHARED_RECORDS)(lambda same: self._packed(same.record))

    def __call__(self, kernel: Kernel) -> Packed:
        if (packed := self._kernels.get(kernel)) is None:
            packed = self._kernels[kernel] = self._packed(kernel)
        return packed

    def _packed(self, record: Any) -> Packed:
        words, kept = [], list[Any]()
        if self._in_place is not None:
            return Packed(self._in_place(layout_of(record.__class__), record, kept), tuple(kept))
        for name, holds, _ in layout_of(record.__class__):
            value = getattr(record, name)
            if holds in (Holds.FLOAT, Holds.INTEGER):
                words.append(struct.pack(holds, value))
            elif holds is Holds.ARRAY:
                if value.dtype not in (np.float64, np.uint64):
                    raise TypeError(f"{name} is an array of {value.dtype}, which no kernel reads")
                copy, address = self._upload(value)
                words.append(struct.pack("Q", address))
                kept.append(copy)
            elif holds is Holds.RECORDS:
                each = [self._packed(item) for item in value]
                copy, address = self._upload(np.frombuffer(b"".join(item.words for item in each), dtype=np.uint64))
                words.append(struct.pack("Q", address))
                kept.append((copy, each))
            else:
                inner = self._recent(_Same(value))
                words.append(inner.words)
                kept.append(inner.kept)
        return Packed(b"".join(words), tuple(kept))
