"""Reads observed values, from a file's column or from what a program holds."""

import logging
import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from gpurare.core.arrays import Floats
from gpurare.core.limits import MAX_OBSERVATIONS, did_you_mean, is_sequence, real_number
from gpurare.errors import InputError
from gpurare.text.numerals import Numerals, is_numeral
from gpurare.text.tables import Line, heading, is_blank, read_grid, trimmed

_LARGEST = 1e280  # a table's limit
_PLAIN = re.compile(r"-?(?:\d+|(?:0|\d{4,})\.\d+|\d*\.(?:\d{1,2}|\d{4,}))(?:[eE][-+]?\d{1,3})?", re.ASCII)
_LOOKED_AT = 200  # lines, to find the header and the columns of numbers
_NOT_DATA = ("total", "sum", "grand total", "subtotal", "mean", "average")


def observations_in(data: Any, name: str) -> Floats:
    if not is_sequence(data) or isinstance(data, dict):
        raise InputError(f"{name} must be a sequence of numbers, not {data!r:.60}")
    if np.ma.is_masked(data):
        raise InputError(f"{name} have masked values: pass data.compressed()")
    try:
        array = np.asarray(data if hasattr(data, "__len__") and not isinstance(data, set) else list(data))
    except ValueError:
        raise InputError(f"{name} must be one column of numbers") from None
    if array.ndim != 1 and array.shape[1:] != (1,):
        raise InputError(f"{name} must be one column of numbers, not of the shape {array.shape}")
    if array.dtype.kind not in "iuf":
        items = data if isinstance(data, list | tuple) else array.ravel().tolist()
        array = np.array([real_number(item, f"value {place} of {name}") for place, item in enumerate(items, 1)])
    values = array.ravel().astype(float)
    if not len(values):
        raise InputError(f"{name} are empty")
    if (unusable := ~(np.abs(values) < _LARGEST)).any():
        value = values[unusable][0]
        raise InputError(f"value {unusable.argmax() + 1} of {name} is {'NaN' if math.isnan(value) else 'not finite'}")
    return values


def _is_number(cell: Any) -> bool:
    return is_numeral(cell) if isinstance(cell, str) else isinstance(cell, int | float) and not isinstance(cell, bool)


def _cell(line: Line, place: int) -> Any:
    return line.cells[place] if place < len(line.cells) else None


def _is_missing(cell: Any) -> bool:
    return isinstance(cell, str) and trimmed(cell).lower() in ("nan", "na", "n/a", "#n/a", "inf", "null")


def _header_of(lines: list[Line], column: Any) -> int | None:
    """The index of the line that has `column`, or else of the last one of text above the numbers."""
    if isinstance(column, str):
        for index, line in enumerate(lines[:_LOOKED_AT]):
            if heading(column) in map(heading, line.cells):
                return index
    first = next((k for k, line in enumerate(lines[:_LOOKED_AT]) if any(map(_is_number, line.cells))), len(lines))
    above = lines[first - 1].cells if first else []
    is_data = all(is_blank(cell) or _is_missing(cell) for cell in above)
    return None if is_data else min(first, _LOOKED_AT) - 1


def _place(column: Any, names: list[str], rows: list[Line], taken: int | None = None) -> int:
    width = max([len(names), *(len(row.cells) for row in rows[:_LOOKED_AT])])
    if isinstance(column, str):
        places = [k for k, name in enumerate(names) if heading(name) == heading(column)]
        if len(places) != 1:
            has = (
                f"{did_you_mean(column, names)} Its columns are {', '.join(names):.200}" if names else ", nor a header"
            )
            raise InputError(
                f"it has the column {column!r:.60} twice" if places else f"it has no column {column!r:.60}{has}"
            )
        return places[0]
    if column is not None:
        if isinstance(column, bool) or not isinstance(column, int | np.integer) or not 0 <= column < width:
            raise InputError(f"column must be a heading, or a position from 0 to {width - 1}, not {column!r:.60}")
        return int(column)
    numeric = [k for k in range(width) if k != taken and any(_is_number(_cell(row, k)) for row in rows[:_LOOKED_AT])]
    if len(numeric) > 1:
        shown = (repr(names[k]) if k < len(names) and names[k] else str(k) for k in numeric)
        raise InputError(f"several columns hold numbers ({', '.join(shown):.200}): pick one with column=")
    if not numeric:
        raise InputError("it has no column of numbers")
    return numeric[0]


def _numbers(rows: list[Line], place: int, numerals: Numerals) -> Floats:
    values, is_plain = np.empty(len(rows)), _PLAIN.fullmatch
    for k, row in enumerate(rows):
        cell = _cell(row, place)
        try:
            if isinstance(cell, str):
                cell = float(cell) if is_plain(cell) else numerals.read(trimmed(cell), "the value")
            values[k] = value = cell if type(cell) is float and cell == cell else real_number(cell, "the value")
            if not abs(value) < _LARGEST:
                raise InputError(f"the value must be finite, not {value:g}")
        except InputError as error:
            raise InputError(f"row {row.line}: {error}") from None
    return values


def _refuse_odd_rows(rows: list[Line], width: int, delimiter: str) -> None:
    for row in rows:
        if row.fault:
            raise InputError(f"row {row.line}: {row.fault}")
        if delimiter and len(row.cells) > width and not all(map(is_blank, row.cells[width:])):
            raise InputError(f"row {row.line} has more cells than the first: quote any with {delimiter!r} in it")
    if labels := [cell for cell in rows[-1].cells if heading(cell).rstrip(":") in _NOT_DATA]:
        raise InputError(f"row {rows[-1].line} is a {labels[0]!r:.40} and no observation: remove it")


def _read(path: Path, column: Any, weights: str | None) -> tuple[Floats, Floats | None]:
    lines, delimiter = read_grid(path, MAX_OBSERVATIONS, column if isinstance(column, str) else None)
    if not lines:
        raise InputError("it is empty")
    header = _header_of(lines, column)
    first = lines[header or 0]
    names = [] if header is None else [trimmed(str("" if cell is None else cell)) for cell in first.cells]
    rows = lines if header is None else [line for line in lines[header + 1 :] if line.cells != first.cells]
    weight_place = None if weights is None else _place(weights, names, rows)
    place = _place(column, names, rows, weight_place)
    filled = [row for row in rows if row.fault or not is_blank(_cell(row, place))]
    if not filled:
        raise InputError("its column is empty")
    _refuse_odd_rows(filled, len(first.cells), delimiter)
    if (
        skipped := filled[-1].line - first.line + (header is None) - len(filled)
        if len(first.cells) == 1
        else len(rows) - len(filled)
    ):
        logging.getLogger("gpurare").warning(
            "%s: skipped %s empty cell%s", path.name, f"{skipped:,}", "s" * (skipped > 1)
        )
    texts = (cell for row in filled if isinstance(cell := _cell(row, place), str))
    numerals = Numerals.judging_by(texts, otherwise="" if delimiter == ";" else ".")
    return _numbers(filled, place, numerals), None if weight_place is None else _numbers(filled, weight_place, numerals)


def read_observations(path: Path, column: Any, weights: str | None) -> tuple[Floats, Floats | None]:
    """A column's values, and their weights if a column of those is named."""
    try:
        return _read(path, column, weights)
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None
