"""Lays a kernel's fields out as the words of its C++ struct."""

import struct
from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any, NamedTuple, get_origin, get_type_hints
from weakref import WeakKeyDictionary

import numpy as np

from gpurare.core.plan import Kernel

_SHARED_RECORDS = 24  # a plan's parts share most tables
Upload = Callable[[Any], tuple[Any, int]]  # gives what keeps an array readable by kernels, and its address


class Packed(NamedTuple):
    words: bytes
    kept: tuple[Any, ...] = ()  # what the words point into


@cache
def _field_types(kind: type) -> list[tuple[str, Any]]:
    names = getattr(kind, "_fields", None) or [n for n in kind.__dataclass_fields__ if n not in ("name", "schedule")]  # type: ignore[attr-defined]
    hints = get_type_hints(kind)
    return [(name, hints[name]) for name in names]


class _Same:
    """Hashes a record by identity, and keeps it alive so that its id is not reused."""

    def __init__(self, record: Any):
        self.record = record

    def __hash__(self) -> int:
        return id(self.record)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.record is self.record


class Packer:
    def __init__(self, upload: Upload):
        self._upload = upload
        self._kernels: WeakKeyDictionary[Kernel, Packed] = WeakKeyDictionary()
        self._recent = lru_cache(maxsize=_SHARED_RECORDS)(lambda same: self._packed(same.record))

    def __call__(self, kernel: Kernel) -> Packed:
        if (packed := self._kernels.get(kernel)) is None:
            packed = self._kernels[kernel] = self._packed(kernel)
        return packed

    def _packed(self, record: Any) -> Packed:
        """By each field's declared type, so that a whole number where a float belongs is still a float."""
        words, kept = [], []
        record_type: type = type(record)
        for name, kind in _field_types(record_type):
            value = getattr(record, name)
            if kind in (float, int, bool):
                words.append(struct.pack("d" if kind is float else "q", value))
            elif isinstance(value, np.ndarray):
                if value.dtype not in (np.float64, np.uint64):
                    raise TypeError(f"{name} is an array of {value.dtype}, which no kernel reads")
                copy, address = self._upload(value)
                words.append(struct.pack("Q", address))
                kept.append(copy)
            elif get_origin(kind) is tuple:  # an array of records
                each = [self._packed(item) for item in value]
                copy, address = self._upload(np.frombuffer(b"".join(item.words for item in each), dtype=np.uint64))
                words.append(struct.pack("Q", address))
                kept.append((copy, each))
            else:
                inner = self._recent(_Same(value))
                words.append(inner.words)
                kept.append(inner.kept)
        return Packed(b"".join(words), tuple(kept))
