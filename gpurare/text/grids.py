"""Finds the table of numbers in a file or a DataFrame: its headings, and the rows below them."""

import os
import re
from collections.abc import Callable, Iterator, Mapping
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from gpurare.core.limits import MAX_OBSERVATIONS, is_sequence
from gpurare.core.remarks import remark
from gpurare.errors import InputError
from gpurare.text.decoding import lines_of
from gpurare.text.files import content
from gpurare.text.lines import (
    HEADER_WITHIN,
    Line,
    Uncomputed,
    delimited,
    delimiter_of,
    filled,
    heading,
    is_blank,
    trimmed,
)
from gpurare.text.numerals import CURRENCY, is_numeral
from gpurare.text.totals import shape
from gpurare.text.workbook import sheets_of

TOO_MANY = f"it has more than the limit of {MAX_OBSERVATIONS:,} values"
_LOOKED_AT = 200  # lines, to find the header and the columns of numbers
_UNITS = re.compile(
    (
        rf"[(\[]?(?:in |en )?(?:(?:{CURRENCY}|[kmt%]|mn|bn|tsd\.?|mio\.?|thousands?|millions?|of|x ?1|"
        rf"[', ]?000)s? ?){{1,5}}[)\]]?"
    ),
    re.IGNORECASE,
)
_DIRECTIVE = re.compile(r"\s*sep=.\s*$")
_YEARS = range(1900, 2101)


class Grid(NamedTuple):
    """A table whose cells have not been read as numbers yet."""

    source: str  # as messages name it
    names: list[str]  # empty if there is no header
    head: list[Line]  # the first rows
    rows: Callable[[], Iterator[Line]] | None = None  # of a file
    delimiter: str = ""
    columns: list[Any] | None = None  # of a DataFrame or a dict
    first_line: int = 1  # below the header


def is_number(cell: Any) -> bool:
    if isinstance(cell, str):
        return isinstance(cell, Uncomputed) or is_numeral(cell)
    return hasattr(cell, "__float__") and not isinstance(cell, bool)


def is_missing(cell: Any) -> bool:
    return isinstance(cell, str) and trimmed(cell).lower() in ("nan", "na", "n/a", "#n/a", "inf", "null")


def _texts(line: Line) -> list[str]:
    return [trimmed(str(cell)) for cell in line.cells if not is_blank(cell)]


def _is_units(line: Line) -> bool:
    cells = _texts(line)
    is_called = bool(cells) and heading(cells[0]).rstrip("s:") in ("unit", "einheit", "unité", "currency")
    return len(cells) > is_called and all(_UNITS.fullmatch(cell) for cell in cells[is_called:])


def _is_like(line: Line, row: Line) -> bool:
    """Whether a line with no number is a row of data all the same, by its labels or by a number that is mistyped."""
    pairs = [(str(a), str(b)) for a, b in zip(line.cells, row.cells, strict=False) if not is_blank(a)]
    has_like_label = any("9" in shape(a) and shape(a) == shape(b) for a, b in pairs if not is_number(b))
    is_mistyped = any(re.match(rf"(?:{CURRENCY})?[-(]?\d\S*$", a.strip()) for a, b in pairs if is_number(b))
    return has_like_label or is_mistyped or all(map(is_missing, _texts(line)))


def _header_of(lines: list[Line], wanted: set[str], source: str) -> int | None:
    """The index of the line with a wanted heading, or else of the last one of text above the numbers."""
    for index, line in enumerate(lines):
        if not wanted.isdisjoint(heading(cell).lstrip("# ") or heading(cell) for cell in line.cells) and (
            len(wanted) == 1 or len(_texts(line)) >= len(_texts(lines[-1])) / 2
        ):
            return index
    plain = [k for k, line in enumerate(lines) if not line.is_hashed] or list(range(len(lines)))
    first = next(
        (
            k
            for k in range(len(lines))
            if any(map(is_number, lines[k].cells))
            and (k in plain or len(lines[k].cells) > 1)
            and not (k and _is_units(lines[k]))
        ),
        None,
    )
    if first is None:
        return plain[0]
    row, width = lines[first], len(lines[first].cells)
    above = [k for k in range(first) if k in plain or len(lines[k].cells) == width > 1]
    while above and (_is_like(lines[above[-1]], row) or (len(above) > 1 and _is_units(lines[above[-1]]))):
        above.pop()
    if not above and first + 1 < len(lines):  # a heading may be a year
        years, labels = ([cell for cell in _texts(row) if is_number(cell) == kind] for kind in (True, False))
        is_unlike = any(
            not is_number(a) and shape(str(a)) != shape(str(b))
            for a, b in zip(row.cells, lines[first + 1].cells, strict=False)
        )
        if labels and is_unlike and all(cell.isdecimal() and int(cell) in _YEARS for cell in years):
            remark(f"{source}: row {row.line} was read as the header, with a year for a heading")
            return first
    if len(above) > 1 and len(_texts(lines[above[-2]])) == len(_texts(lines[above[-1]])) == len(_texts(row)) > 1:
        remark(f"{source}: row {lines[above[-1]].line} has no number, and was read as the header")
    return above[-1] if above else None


def _lines(
    path: Path, wanted: set[str], sheet: str | None, encoding: str | None
) -> tuple[Callable[[], Iterator[Line]], str]:
    """What gives the file's lines that are not blank, and their delimiter."""
    data, is_workbook = content(path)

    def suits(lines: Iterator[Line]) -> bool:
        cells = [cell for line in islice(lines, HEADER_WITHIN) for cell in line.cells]
        return sheet is not None or (
            any(map(is_number, cells)) and not (wanted and wanted.isdisjoint(map(heading, cells)))
        )

    if is_workbook:
        if len(sheets := sheets_of(data, sheet, suits, MAX_OBSERVATIONS, TOO_MANY)) > 1:
            raise InputError(f"several sheets hold numbers ({', '.join(sheets)}): pick one with sheet=")
        if not sheets:
            raise InputError(f"no sheet has {f'the column {min(wanted)!r:.60}' if wanted else 'numbers'}")
        return sheets.popitem()[1].__iter__, ""
    if sheet is not None:
        raise InputError(f"it is not a workbook, so it has no sheet {sheet!r:.60}")
    texts = lines_of(data, encoding)
    if len(texts) > MAX_OBSERVATIONS + HEADER_WITHIN:
        rows = (text for text in texts if text.strip(',;|"\t \r\n') and text[0] != "#" and not text.count('"') % 2)
        if next(islice(rows, MAX_OBSERVATIONS + HEADER_WITHIN, None), None):
            raise InputError(TOO_MANY)
    delimiter = delimiter_of(texts)
    texts[:1] = ["" if _DIRECTIVE.match(text) else text for text in texts[:1]]
    return lambda: filled(delimited(texts, delimiter)), delimiter


def _of_file(path: Path, wanted: set[str], sheet: str | None, encoding: str | None) -> Grid:
    lines, delimiter = _lines(path, wanted, sheet, encoding)
    if not (top := list(islice(lines(), _LOOKED_AT))):
        raise InputError("it is empty")
    header = _header_of(top, wanted, path.name)
    cells = [] if header is None else top[header].cells
    names = [trimmed(str("" if cell is None else cell)) for cell in cells]
    names[:1] = [name.lstrip("# ") or name for name in names[:1]]
    start = 0 if header is None else header + 1
    if start and start + 1 < len(top) and _is_units(top[start]):
        units, start = top[start], start + 1
        remark(
            f"{path.name}: left out row {units.line}, which gives units ({' '.join(_texts(units))!r:.40}). "
            "The values are read as written"
        )

    def rows() -> Iterator[Line]:
        return (line for line in islice(lines(), start, None) if line.cells != cells or line.fault)

    first_line = top[start - 1].line + 1 if start else next((line.line for line in top if not line.is_hashed), 1)
    return Grid(path.name, names, list(islice(rows(), _LOOKED_AT)), rows, delimiter, None, first_line)


def _of_columns(data: Any) -> Grid:
    names = list(data if isinstance(data, Mapping) else data.columns)
    if len(set(names)) < len(names):
        raise InputError("two columns have the same heading")
    columns = [data[name] for name in names]
    if not columns or not all(map(is_sequence, columns)):
        raise InputError("each column must be a sequence")
    columns = [
        own.to_numpy() if hasattr(own, "to_numpy") else own if hasattr(own, "dtype") else list(own) for own in columns
    ]
    if len(sizes := set(map(len, columns))) > 1:
        raise InputError(f"its columns differ in length, from {min(sizes):,} to {max(sizes):,}")
    if sizes.pop() > MAX_OBSERVATIONS:
        raise InputError(TOO_MANY)
    index: Any = getattr(data, "index", None)
    if hasattr(index, "dtype") and (index.name or index.dtype.kind == "O"):
        names, columns = [*names, index.name or ""], [*columns, index.to_numpy()]
    head = [Line(k, list(cells)) for k, cells in enumerate(islice(zip(*columns, strict=True), _LOOKED_AT), 1)]
    return Grid("the table", list(map(str, names)), head, columns=columns)


def is_path(data: Any) -> bool:
    return isinstance(data, str | os.PathLike)


def is_table(data: Any) -> bool:
    return is_path(data) or isinstance(data, Mapping) or hasattr(data, "columns")


def grid_of(data: Any, wanted: list[str], sheet: Any = None, encoding: Any = None) -> Grid:
    """The table in a file, a DataFrame or a dict of columns. Its header is the first line with a `wanted` heading."""
    for name, value in (("sheet", sheet), ("encoding", encoding)):
        if value is not None and not (isinstance(value, str) and is_path(data)):
            raise InputError(f"{name} must be a name, and is for a file")
    if not is_table(data):
        raise InputError(f"the data must be a file's path, a DataFrame or a dict of columns, not {data!r:.60}")
    return (
        _of_file(Path(data).expanduser(), set(map(heading, wanted)), sheet, encoding)
        if is_path(data)
        else _of_columns(data)
    )
