"""Reads chosen columns of a table as numbers, without its comments, its totals and the rows that `where` rules out."""

import math
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from gpurare.core.arrays import Bools, Floats
from gpurare.core.limits import MAX_OBSERVATIONS, did_you_mean, real_number
from gpurare.core.remarks import remark, rows_named
from gpurare.errors import InputError
from gpurare.text.grids import TOO_MANY, Grid, is_number, is_path
from gpurare.text.lines import Aggregate, Line, Uncomputed, heading, is_blank, remark_on_hashed, trimmed
from gpurare.text.numerals import Numerals, currency_of, shapes_of
from gpurare.text.totals import totals_among

LARGEST = 1e280  # a table's limit
_PLAIN = re.compile(r"-?(?:\d+|(?:0|\d{4,})\.\d+|\d*\.(?:\d{1,2}|\d{4,}))(?:[eE][-+]?\d{1,3})?", re.ASCII)
_LABELS = 2  # columns of text that are looked at for a total's label


@contextmanager
def naming(data: Any) -> Iterator[None]:
    """Starts each refusal with the name of the file, if the data are one."""
    try:
        yield
    except InputError as error:
        name = Path(data).name if is_path(data) else "the table"
        raise InputError(str(error) if str(error).startswith(f"{name} is") else f"{name}: {error}") from None


def width_of(grid: Grid) -> int:
    return max([len(grid.names), *(len(row.cells) for row in grid.head if not row.is_hashed)])


def place_of(grid: Grid, column: Any) -> int:
    """The position of a column that is given by its heading or its position."""
    if not isinstance(column, str):
        if isinstance(column, bool) or not isinstance(column, int | np.integer) or not 0 <= column < width_of(grid):
            raise InputError(
                f"column must be a heading, or a position from 0 to {width_of(grid) - 1}, not {column!r:.60}"
            )
        return int(column)
    places = [k for k, name in enumerate(grid.names) if heading(name) == heading(column)]
    places = [k for k in places if grid.names[k] == column] or places
    if len(places) > 1:
        raise InputError(f"it has the column {column!r:.60} twice")
    if not places:
        has = f"{did_you_mean(column, grid.names)} Its columns are {', '.join(grid.names):.200}"
        raise InputError(f"it has no column {column!r:.60}{has if grid.names else ', nor a header'}")
    return places[0]


def _matches(cell: Any, wanted: Any) -> bool:
    if heading(cell) == heading(wanted):
        return True
    with suppress(InputError, TypeError, ValueError):
        if not isinstance(wanted, str):
            return bool((Numerals(frozenset(".,")).read(cell, "") if isinstance(cell, str) else cell) == wanted)
    return False


class Columns:
    """Some columns of a table. Totals are looked for in that at `amounts`."""

    def __init__(self, grid: Grid, amounts: int, others: list[int], where: Any = None):
        if not (where is None or isinstance(where, Mapping)):
            raise InputError(
                f"where must be a dict from a heading to the value that a row must have, not {where!r:.60}"
            )
        self._grid, conditions = grid, {place_of(grid, name): value for name, value in (where or {}).items()}
        has_text = (
            k
            for k in range(width_of(grid))
            if any(isinstance(c := r.cell(k), str) and not is_number(c) and not is_blank(c) for r in grid.head)
        )
        labels = [k for k in has_text if k != amounts][:_LABELS] or [0] * (amounts != 0 and 0 not in others)
        self._labels, places = labels, list(dict.fromkeys([amounts, *others, *labels, *conditions]))
        self._parsed: dict[int, tuple[Floats, dict[int, str]]] = {}
        if grid.columns is None:
            self._load(places, amounts)
        else:
            self._cells = {place: grid.columns[place] for place in places}
            self._rows = np.arange(1, len(grid.columns[0]) + 1)
        self._kept = np.arange(len(self._rows))
        if (
            by_formula := [k for k, cell in enumerate(self._cells[amounts]) if type(cell) is Aggregate]
            if not grid.delimiter and grid.rows
            else []
        ):
            remark(
                f"{grid.source}: left out {rows_named(self._rows[by_formula].tolist())}, whose formula is a "
                "total of other rows"
            )
            self._kept = np.delete(self._kept, by_formula)
        self._drop_totals(amounts)
        for place, wanted in conditions.items():
            verdicts = {cell: _matches(cell, wanted) for cell in set(self._cells[place])}
            self.keep(np.array([verdicts.get(cell, False) for cell in self.cells(place)], dtype=bool))
            if not len(self._kept):
                shown = ", ".join(sorted(map(str, verdicts))[:8])
                raise InputError(f"no row has {wanted!r:.40} under {grid.names[place]!r}, which holds {shown:.100}")
        if conditions:
            self._drop_totals(amounts)
        if len(self._kept) > MAX_OBSERVATIONS:
            raise InputError(TOO_MANY)

    def _is_comment(self, row: Line, amounts: int, width: int, hashed: tuple[list[int], list[int]]) -> bool:
        """A # with an id right after it marks no comment."""
        first, cell = trimmed(row.cells[0]), row.cell(amounts)
        has_shape = is_number(cell if amounts else first.lstrip("# ")) and (
            len(row.cells) == width or not self._grid.delimiter
        )
        is_kept = has_shape and amounts > 0 and first[1:2].strip() != ""
        if has_shape:
            hashed[is_kept].append(row.line)
        return not is_kept

    def _load(self, places: list[int], amounts: int) -> None:
        grid, rows = self._grid, []
        assert grid.rows is not None
        width = len(grid.names) or next((len(row.cells) for row in grid.head if not row.is_hashed), width_of(grid))
        hashed: tuple[list[int], list[int]] = [], []
        self._cells = {place: [] for place in places}
        appends, needed = [(place, own.append) for place, own in self._cells.items()], max(places) + 1
        for row in grid.rows():
            line, cells, fault, _ = row
            if fault:
                raise InputError(f"row {line}: {fault}")
            if row.is_hashed and self._is_comment(row, amounts, width, hashed):
                continue
            if len(cells) > width and grid.delimiter and not all(map(is_blank, cells[width:])):
                raise InputError(f"row {line} has more cells than the first: quote any with {grid.delimiter!r} in it")
            cells = cells if len(cells) >= needed else cells + [None] * needed
            rows.append(line)
            for place, append in appends:
                append(cells[place])
        self._rows = np.array(rows, dtype=int)
        remark_on_hashed(grid.source, *hashed)

    def _drop_totals(self, amounts: int) -> None:
        def label(k: int) -> str:
            cells = (self._cells[place][self._kept[k]] for place in self._labels)
            return " ".join(str(cell) for cell in cells if not is_blank(cell) and cell == cell)

        values = self._read(amounts, False)[0][self._kept]
        self.keep(~totals_among(values, label, lambda k: int(self._rows[self._kept[k]]), self._grid.source))

    def _read(self, place: int, fraction: bool) -> tuple[Floats, dict[int, str]]:
        """Each row's value or NaN, and what is wrong with those that are neither numbers nor blank."""
        if place in self._parsed:
            return self._parsed[place]
        cells, faults = self._cells[place], {}
        name = (
            repr(self._grid.names[place]) if place < len(self._grid.names) and self._grid.names[place] else "the value"
        )
        if getattr(cells, "dtype", np.dtype(object)).kind in "iuf":
            return np.ma.filled(cells.astype(float), np.nan), {}
        texts = [cell for cell in cells if isinstance(cell, str)]
        numerals, guess = Numerals.of_amounts(texts, "" if self._grid.delimiter == ";" else ".")
        if len(currencies := set(map(currency_of, shapes_of(texts))) - {""}) > 1:
            remark(
                f"{self._grid.source}: {name} has several currencies ({', '.join(sorted(currencies))}), and "
                "none was converted"
            )
        values, is_plain = [math.nan] * len(cells), _PLAIN.fullmatch
        for k, cell in enumerate(cells):
            try:
                if type(cell) is str and is_plain(cell):
                    values[k] = float(cell)
                elif isinstance(cell, Uncomputed):
                    faults[k] = f"{name} is {cell.advice}"
                elif not is_blank(cell):
                    read = numerals.read(trimmed(cell), name, fraction=fraction) if isinstance(cell, str) else cell
                    values[k] = real_number(read, name)
            except InputError as error:
                faults[k] = str(error)
        if guess and not fraction and not faults:
            remark(f"{self._grid.source}: {guess}. To be sure, write them with no separator or with two decimals")
        return self._parsed.setdefault(place, (np.array(values), faults))

    @property
    def rows(self) -> Any:
        """The number of each row that is kept."""
        return self._rows[self._kept]

    @property
    def empty_lines(self) -> int:
        """How many lines among the rows held nothing."""
        return int(self._rows[-1]) - self._grid.first_line + 1 - len(self._rows)

    def keep(self, chosen: Bools) -> None:
        self._kept = self._kept[chosen]

    def cells(self, place: int) -> list[Any]:
        own = self._cells[place]
        return list(own[self._kept].tolist()) if hasattr(own, "dtype") else [own[k] for k in self._kept.tolist()]

    def refuse(self, is_bad: Bools, cause: str, *values: Floats) -> None:
        """Refuses the first bad row by its number. `cause` has a field for each array of `values`."""
        if is_bad.any():
            k, more = int(is_bad.argmax()), int(is_bad.sum()) - 1
            also = f" ({more:,} more like it)" if more else ""
            raise InputError(f"row {self.rows[k]}: {cause.format(*(f'{own[k]:.10g}' for own in values))}{also}")

    def numbers(
        self, place: int, role: str = "the value", fraction: bool = False, may_be_blank: bool = False
    ) -> Floats:
        """The column's values. A `fraction` may be a percentage. Blank cells are NaN, where they are allowed."""
        values, faults = self._read(place, fraction)
        if faults and len(bad := np.intersect1d(self._kept, list(faults))):
            raise InputError(f"row {self._rows[bad[0]]}: {faults[int(bad[0])]}")
        values = values[self._kept]
        self.refuse(np.isnan(values) & (not may_be_blank), f"{role} is empty or NaN")
        self.refuse(np.abs(values) >= LARGEST, f"{role} must be finite, not {{}}", values)
        return values
