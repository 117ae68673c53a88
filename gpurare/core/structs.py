"""How the fields of a record lie in the C++ struct that mirrors it: one word each, in order."""

from enum import StrEnum
from functools import cache
from typing import Any, NamedTuple, get_args, get_origin, get_type_hints

import numpy as np


class Holds(StrEnum):
    FLOAT, INTEGER = "d", "q"  # as `struct` writes them
    ARRAY = "a"  # an address
    RECORD = "r"  # its own words
    RECORDS = "s"  # the address of an array of them


class Field(NamedTuple):
    name: str
    holds: Holds
    inner: tuple["Field", ...] = ()


def _field(name: str, kind: Any) -> Field:
    if kind in (float, int, bool):
        return Field(name, Holds.FLOAT if kind is float else Holds.INTEGER)
    if get_origin(kind) is tuple:
        return Field(name, Holds.RECORDS, layout_of(get_args(kind)[0]))
    if getattr(get_origin(kind), "__name__", None) in (np.ndarray.__name__, "NDArray"):
        return Field(name, Holds.ARRAY)
    return Field(name, Holds.RECORD, layout_of(kind))


@cache
def layout_of(kind: Any) -> tuple[Field, ...]:
    """By each field's declared type, so that a whole number where a float belongs is still a float."""
    names = getattr(kind, "_fields", None) or [
        n for n in kind.__dataclass_fields__ if n not in ("name", "schedule", "counts_hits")
    ]
    hints = get_type_hints(kind)
    return tuple(_field(name, hints[name]) for name in names)
