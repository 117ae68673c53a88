"""Finds the columns of an event table or a loan book by their usual headings, and reads them."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from gpurare.core.arrays import Floats
from gpurare.core.limits import real_number
from gpurare.errors import InputError
from gpurare.text.columns import Columns, place_of
from gpurare.text.grids import Grid, grid_of, is_number
from gpurare.text.lines import heading, is_blank, trimmed


def squeezed(name: Any) -> str:
    """A heading in any case and spacing, less a unit in brackets."""
    return re.sub(r"\(.*\)|\[.*\]|[\W_]", "", heading(name))


class Fields:
    """A table whose columns are each given by a heading, by one number for every row, or by their usual headings."""

    def __init__(self, data: Any, usual: Mapping[str, str], given: Mapping[str, Any], **file: Any):
        wanted = [name for names in usual.values() for name in names.split()] + [
            own for own in given.values() if isinstance(own, str)
        ]
        self.grid: Grid = grid_of(data, wanted, **file)
        if not self.grid.head:
            raise InputError("it has no rows")
        self._usual, self._given = usual, given
        self.places = {role: place for role in usual if (place := self._place(role)) is not None}

    def _place(self, role: str) -> int | None:
        given, names = self._given.get(role), list(map(squeezed, self.grid.names))
        if isinstance(given, str):
            return names.index(squeezed(given)) if names.count(squeezed(given)) == 1 else place_of(self.grid, given)
        found = [k for name in self._usual[role].split() for k, own in enumerate(names) if own == squeezed(name)]
        if given is not None or not found:
            return None
        if len(found) > 1 and role in self._given:
            shown = " and ".join(repr(self.grid.names[k]) for k in found)
            raise InputError(f"{shown} could each be the {role}: pick one with {role}=")
        return found[0]

    def has(self, role: str) -> bool:
        return role in self.places or self._given.get(role) is not None

    def need(self, *roles: str) -> None:
        for role in roles:
            if not self.has(role):
                raise InputError(
                    f"it has no column for the {role} ({', '.join(self._usual[role].split())}): give "
                    f"{role}= a heading, or "
                    f"one number for every row. Its columns are {', '.join(self.grid.names) or 'unnamed':.200}"
                )

    def small_numbers(self) -> list[int]:
        """The other columns that might be loadings."""
        others = (k for k in range(len(self.grid.names)) if k not in self.places.values())
        cells = {k: [row.cell(k) for row in self.grid.head if not is_blank(row.cell(k))] for k in others}
        return [
            k
            for k, own in cells.items()
            if own and is_number(own[0]) and re.match(r"[-+]?(?:[01]?(?:[.,]|$)|.*[%e])", str(own[0]).strip())
        ]

    def load(self, amounts: str, where: Any, more: list[int] | None = None) -> Columns:
        """Reads the rows. Totals are looked for in the column of the role `amounts`."""
        places = [*self.places.values(), *(more or [])] or [0]
        self.table = Columns(self.grid, self.places.get(amounts, places[0]), places, where)
        return self.table

    def numbers(self, role: str, fraction: bool = False) -> Floats:
        if role not in self.places:
            values = np.full(len(self.table.rows), real_number(self._given[role], role))
        else:
            try:
                values = self.table.numbers(self.places[role], f"the {role}", fraction)
            except InputError as error:
                advice = f". If the column is not filled in, give {role}= one number for every row"
                raise InputError(f"{error}{advice * ('NaN' in str(error) and role in self._given)}") from None
        self.table.refuse(values < 0, f"the {role} is {{}}, which is negative", values)
        return values

    def ids(self, what: str) -> list[Any] | range:
        """Each row's id, as a whole number where all are; or else its position. A repeated one is refused."""
        if "id" not in self.places:
            return range(len(self.table.rows))
        ids: list[Any] = [
            trimmed(str(int(cell) if isinstance(cell, float) and cell.is_integer() else "" if cell is None else cell))
            for cell in self.table.cells(self.places["id"])
        ]
        if all(own.isdecimal() and own.isascii() and len(own) < 19 and (own[0] != "0" or own == "0") for own in ids):
            ids = list(map(int, ids))
        if len(set(ids)) < len(ids):
            first: dict[Any, int] = {}
            rows = self.table.rows.tolist()
            row, twice = next(
                (row, own) for row, own in zip(rows, ids, strict=True) if first.setdefault(own, row) != row
            )
            if what == "loan":  # one borrower may have several
                return [
                    own if first.setdefault(own, row) == row else f"{own} (row {row})"
                    for row, own in zip(rows, ids, strict=True)
                ]
            raise InputError(
                f"row {row}: the {what} {twice!r:.40} is in row {first[twice]} too. If the table has "
                "several rows for each, pick one kind with where="
            )
        return ids
