"""Reads a file with a model in each row, as CSV, TSV, xlsx or JSON Lines, into rows of named cells."""

import json
import re
from collections.abc import Iterable, Iterator
from itertools import islice, zip_longest
from pathlib import Path
from typing import Any, NamedTuple

from gpurare.errors import InputError
from gpurare.text.decoding import lines_of
from gpurare.text.files import content
from gpurare.text.lines import HEADER_WITHIN, Line, Uncomputed, delimited, heading, is_blank, remark_on_hashed, trimmed
from gpurare.text.numerals import is_numeral
from gpurare.text.workbook import sheets_of

_DELIMITERS = ",;\t|"


class Layout(NamedTuple):
    """A kind of file with a model in each row."""

    name: str  # as messages call it
    items: str
    columns: tuple[str, ...]
    one_of: tuple[str, ...]  # the header has one of these beside "model"
    most_rows: int

    def column(self, cell: Any) -> str:
        return heading(cell) if heading(cell) in self.columns else "" if cell is None else trimmed(str(cell))

    def is_header(self, cells: list[Any]) -> bool:
        names = set(map(heading, cells))
        return "model" in names and not names.isdisjoint(self.one_of)

    def has_header(self, lines: Iterable[Line]) -> bool:
        return any(self.is_header(line.cells) for line in islice(lines, HEADER_WITHIN))

    @property
    def no_header(self) -> str:
        others = " and ".join(map(repr, self.one_of))
        return f"{self.name} has no header with the column 'model' and {'one of ' * (len(self.one_of) > 1)}{others}"

    @property
    def too_many(self) -> str:
        return f"{self.name} has more than the limit of {self.most_rows:,} rows: split it"

    def limited(self, rows: Iterable["Row"]) -> list["Row"]:
        found = list(islice(rows, self.most_rows + 1))
        if len(found) > self.most_rows:
            raise InputError(self.too_many)
        if not found:
            raise InputError(f"{self.name} has no {self.items}")
        return found


class Row(NamedTuple):
    line: int
    cells: dict[str, Any]  # under the names of the layout, or else as the file has them
    fault: str | None = None


class Table(NamedTuple):
    rows: list[Row]
    delimiter: str = ""


def _names(header: Line, layout: Layout) -> list[str]:
    names: dict[str, None] = {}
    for place, name in enumerate(map(layout.column, header.cells), 1):
        if name in names and name in layout.columns:
            raise InputError(f"line {header.line}: the header has the column {name!r} twice")
        while name in names or not name:
            name = f"{name or 'column'}_{place}"
        names[name] = None
    return list(names)


def _rejoined(cells: list[Any], place: int, delimiter: str, text: str) -> list[Any]:
    """A model typed without quotes is cut at its commas."""
    depth = 0
    for end in range(place, len(cells) if delimiter == "," else 0):
        depth += cells[end].count("(") - cells[end].count(")")
        if depth <= 0:
            typed = end > place and re.search(", *".join(map(re.escape, cells[place : end + 1])), text)
            return [*cells[:place], typed[0] if typed else ", ".join(cells[place : end + 1]), *cells[end + 1 :]]
    return cells


def _rows(records: Iterator[Line], layout: Layout, delimiter: str = "") -> Iterator[Row]:
    """The rows under the first header, which the caller has found to be there."""
    header = next(record for record in records if layout.is_header(record.cells))
    names, unnamed = _names(header, layout), [is_blank(cell) for cell in header.cells]
    model = names.index("model")
    hashed: tuple[list[int], list[int]] = [], []  # the rows that are left out, and those that are kept
    for record in records:
        line, cells, fault, text = record
        if fault is None and (all(map(is_blank, cells)) or layout.is_header(cells)):
            continue
        if record.is_hashed:
            written = trimmed(str(record.cell(model) or ""))
            has_shape = "(" in written or (is_numeral(written.lstrip("# ")) and len(cells) >= len(names))
            is_kept = has_shape and not written.startswith("#")
            if has_shape:
                hashed[is_kept].append(line)
            if not is_kept:
                continue
        cells = _rejoined(cells, model, delimiter, text)
        named = dict(zip_longest(names, cells[: len(names)]))
        extra = {
            f"column_{place}": cell for place, cell in enumerate(cells, 1) if place > len(names) and not is_blank(cell)
        }
        if extra and delimiter:
            fault = f"it has more cells than the header: quote any with {delimiter!r}, and write 1,000 as 1000"
        for name in layout.columns[1:]:
            if isinstance(named.get(name), Uncomputed):
                fault = f"{name} is {Uncomputed.advice}"
        kept = {
            name: cell
            for (name, cell), nameless in zip(named.items(), unnamed, strict=True)
            if not (nameless and is_blank(cell))
        }
        yield Row(line, kept | extra, fault)
    remark_on_hashed(layout.name, *hashed)


def _json_row(line: int, value: Any, layout: Layout) -> Row:
    if not isinstance(value, dict):
        return Row(line, {}, "it is not a JSON object")
    cells = {layout.column(key): cell for key, cell in value.items()}
    return Row(line, cells, "it names a column twice" if len(cells) < len(value) else None)


def _json_lines(lines: list[str], layout: Layout) -> Iterator[Row]:
    for line, text in enumerate(map(trimmed, lines), 1):
        try:
            if text and not text.startswith(("#", "//")):
                yield _json_row(line, json.loads(text), layout)
        except (ValueError, RecursionError) as error:
            yield Row(line, {}, f"it is not valid JSON ({getattr(error, 'msg', error)})")


def read_table(path: Path, layout: Layout, encoding: str | None = None, sheet: str | None = None) -> Table:
    data, is_workbook = content(path)
    if is_workbook:
        sheets = sheets_of(data, sheet, layout.has_header, layout.most_rows, layout.too_many)
        if len(sheets) > 1:
            raise InputError(f"several sheets hold {layout.items} ({', '.join(sheets)}): pick one with --sheet")
        if not sheets:
            raise InputError(layout.no_header)
        return Table(layout.limited(_rows(iter(sheets.popitem()[1]), layout)))
    lines = lines_of(data, encoding)
    first = next((text for text in map(trimmed, lines) if text and not text.startswith(("#", "//"))), "")
    if first.startswith("{"):
        return Table(layout.limited(_json_lines(lines, layout)))
    for delimiter in _DELIMITERS:
        if layout.has_header(delimited(lines, delimiter)):
            return Table(layout.limited(_rows(delimited(lines, delimiter), layout, delimiter)), delimiter)
    if first.startswith("["):
        raise InputError(f"{layout.name} is a JSON array: write one object to a line (JSON Lines)")
    raise InputError(f"{layout.no_header}. It starts with {first!r:.80}" if first else f"{layout.name} is empty")
