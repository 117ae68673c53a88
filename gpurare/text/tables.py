"""Reads CSV, TSV, xlsx and JSON Lines into rows of named cells."""

import csv
import io
import json
import re
import unicodedata
import zipfile
from collections.abc import Callable, Iterable, Iterator
from itertools import islice, zip_longest
from pathlib import Path
from typing import Any, NamedTuple

from gpurare.core.quiet import quietly
from gpurare.errors import InputError
from gpurare.text.decoding import lines_of
from gpurare.text.numerals import is_numeral

_DELIMITERS = ",;\t|"
_HEADER_WITHIN = 100  # rows
_NOT_DATA = re.compile(r"\s*(?:#(?![A-Z/0]+[!?]|N/A)|sep=.\s*$)")  # a comment, but not a spreadsheet's error value
_SHORT_LINE = 1000
_XML_BLOCK = 2**22  # bytes
_EMPTY_ROW = re.compile(rb'<row r="[^>]*+>(?:(?<=/>)|(?:<c [^>]*+>(?:(?<=/>)|</c>|<v ?/></c>))*+</row>)')
_DECIMAL_COMMA = re.compile(r"[-+]?[\d. ']*\d,\d+(?:[eE][-+]?\d+)?")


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

    def has_header(self, lines: Iterable["Line"]) -> bool:
        return any(self.is_header(line.cells) for line in islice(lines, _HEADER_WITHIN))

    @property
    def no_header(self) -> str:
        others = " and ".join(map(repr, self.one_of))
        return f"{self.name} has no header with the column 'model' and {'one of ' * (len(self.one_of) > 1)}{others}"

    def limited(self, rows: Iterable["Row"]) -> list["Row"]:
        found = list(islice(rows, self.most_rows + 1))
        if len(found) > self.most_rows:
            raise InputError(f"{self.name} has more than the limit of {self.most_rows:,} rows: split it")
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


class Line(NamedTuple):
    line: int
    cells: list[Any]
    fault: str | None = None
    text: str = ""  # as typed


class _Uncomputed(str):
    """A formula whose value the workbook does not hold."""


def trimmed(text: str) -> str:
    return text.strip().strip("\ufeff\u200b").strip()


def is_blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not trimmed(cell))


def heading(cell: Any) -> str:
    """A cell as headings are compared."""
    return unicodedata.normalize("NFKC", "" if cell is None else trimmed(str(cell))).casefold()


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
    for line, cells, fault, text in records:
        if fault is None and (all(map(is_blank, cells)) or layout.is_header(cells)):
            continue
        has_model = model < len(cells) and "(" in str(cells[model]) and not str(cells[model]).lstrip().startswith("#")
        if cells and str(cells[0]).lstrip().startswith("#") and not has_model:
            continue
        cells = _rejoined(cells, model, delimiter, text)
        named = dict(zip_longest(names, cells[: len(names)]))
        extra = {
            f"column_{place}": cell for place, cell in enumerate(cells, 1) if place > len(names) and not is_blank(cell)
        }
        if extra and delimiter:
            fault = f"it has more cells than the header: quote any with {delimiter!r}, and write 1,000 as 1000"
        for name in layout.columns[1:]:
            if isinstance(named.get(name), _Uncomputed):
                fault = (
                    f"{name} is a formula with no stored value: open the workbook in a spreadsheet program and save it"
                )
        kept = {
            name: cell
            for (name, cell), nameless in zip(named.items(), unnamed, strict=True)
            if not (nameless and is_blank(cell))
        }
        yield Row(line, kept | extra, fault)


def _delimited(lines: list[str], delimiter: str) -> Iterator[Line]:
    start = 0
    while start < len(lines):
        text = lines[start]
        if '"' not in text and len(text) < _SHORT_LINE:  # a reader for each of a million lines would take seconds
            start += 1
            yield Line(start, [cell.lstrip(" ") for cell in text.rstrip("\r\n").split(delimiter)], None, text)
            continue
        reader = csv.reader((lines[i] for i in range(start, len(lines))), delimiter=delimiter, skipinitialspace=True)
        try:
            cells = next(reader)
            if reader.line_num > 1:  # a stray quote must not swallow the rows below
                own_lines = lines[start : start + reader.line_num]
                next(csv.reader(own_lines, delimiter=delimiter, skipinitialspace=True, strict=True))
        except csv.Error as error:
            yield Line(start + 1, [], "a cell is too long" if "limit" in str(error) else "a quote is not closed")
            start += 1
        else:
            yield Line(start + 1, cells, text=lines[start])
            start += reader.line_num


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


def _without_empty_rows(data: bytes) -> bytes:
    """A column that was formatted to its end leaves a million empty rows, which take openpyxl minutes."""
    smaller = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as archive, zipfile.ZipFile(smaller, "w") as copy:
        for name in archive.namelist():
            with archive.open(name) as member, copy.open(name, "w", force_zip64=True) as target:
                rest = b""
                while block := member.read(_XML_BLOCK):
                    whole, start, rest = (rest + block).rpartition(b"<row ")
                    target.write(_EMPTY_ROW.sub(b"", whole) if "worksheets/" in name else whole)
                    rest = start + rest
                target.write(rest)
    return smaller.getvalue()


def _sheet(values: Any, formulas: Any) -> Iterator[Line]:
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # some programs store a wrong size
    for line, (stored, typed) in enumerate(zip(values.values, formulas.values, strict=False), 1):
        if not typed:
            continue
        cells = [
            _Uncomputed(t) if s is None and str(t).startswith("=") else s for s, t in zip(stored, typed, strict=False)
        ]
        yield Line(line, [cell.isoformat() if hasattr(cell, "isoformat") else cell for cell in cells])


def _workbook(
    data: bytes, sheet: str | None, suits: Callable[[Iterator[Line]], bool], most: int
) -> dict[str, list[Line]]:
    """The first `most` lines of each sheet that `suits`."""
    from openpyxl import load_workbook

    try:
        with quietly():
            data = _without_empty_rows(data)
            values, formulas = (
                load_workbook(io.BytesIO(data), read_only=True, data_only=only) for only in (True, False)
            )
            titles = [
                s.title for s in values.worksheets if s.title == sheet or (sheet is None and s.sheet_state == "visible")
            ]
            if not titles:
                raise InputError(
                    f"the workbook has no sheet {sheet!r:.60}: its sheets are {', '.join(values.sheetnames)}"
                )
            suitable = [title for title in titles if suits(_sheet(values[title], formulas[title]))]
            return {title: list(islice(_filled(_sheet(values[title], formulas[title])), most)) for title in suitable}
    except InputError:
        raise
    except Exception as error:  # a damaged archive raises many kinds
        raise InputError(f"the file is not a readable xlsx workbook ({error})") from None


def _filled(lines: Iterable[Line]) -> Iterator[Line]:
    return (line for line in lines if line.fault or not all(map(is_blank, line.cells)))


def _content(path: Path) -> tuple[bytes, bool]:
    """The bytes, and whether they are a workbook. The content tells, since file names often lie."""
    try:
        data = path.read_bytes()
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path.name} is an old .xls or an encrypted workbook: save it as plain .xlsx or CSV")
    return data, data.startswith(b"PK\x03\x04")


def read_table(path: Path, layout: Layout, encoding: str | None = None, sheet: str | None = None) -> Table:
    data, is_workbook = _content(path)
    if is_workbook:
        sheets = _workbook(data, sheet, layout.has_header, 2 * layout.most_rows + _HEADER_WITHIN)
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
        if layout.has_header(_delimited(lines, delimiter)):
            return Table(layout.limited(_rows(_delimited(lines, delimiter), layout, delimiter)), delimiter)
    if first.startswith("["):
        raise InputError(f"{layout.name} is a JSON array: write one object to a line (JSON Lines)")
    raise InputError(f"{layout.no_header}. It starts with {first!r:.80}" if first else f"{layout.name} is empty")


def _delimiter_of(lines: list[str]) -> str:
    """The one that cuts most lines. A comma does not count if it only ever stands inside a lone number."""
    sample = [text for text in map(trimmed, lines[:_HEADER_WITHIN]) if text and not text.startswith("#")]
    if sample and (named := re.fullmatch("sep=(.)", sample[0])):
        return named[1]
    cuts = {mark: [len(line.cells) > 1 for line in _delimited(lines[:_HEADER_WITHIN], mark)] for mark in "\t;|,"}
    best = max(cuts, key=lambda mark: min(sum(cuts[mark]), len(sample) / 2))
    numbers = [text for text in sample if "," in text]
    return (
        ";"
        if best == "," and numbers and all(map(_DECIMAL_COMMA.fullmatch, numbers))
        else best
        if any(cuts[best])
        else ","
    )


def read_grid(path: Path, most_rows: int, wanted: str | None) -> tuple[list[Line], str]:
    """The lines that are neither blank nor comments, and their delimiter. A workbook's sheet must have `wanted`."""
    data, is_workbook = _content(path)
    most, delimiter = 2 * most_rows + _HEADER_WITHIN, ""

    def suits(lines: Iterator[Line]) -> bool:
        cells = [cell for line in islice(lines, _HEADER_WITHIN) for cell in line.cells]
        return any(isinstance(c, int | float) or is_numeral(str(c)) for c in cells) and (
            wanted is None or heading(wanted) in map(heading, cells)
        )

    if is_workbook:
        if len(sheets := _workbook(data, None, suits, most)) != 1:
            found = f"several sheets hold numbers ({', '.join(sheets)}): name a column that only one has"
            raise InputError(
                found if sheets else f"no sheet has {f'the column {wanted!r:.60}' if wanted else 'numbers'}"
            )
        lines = sheets.popitem()[1]
    else:
        texts = lines_of(data, None)
        delimiter = _delimiter_of(texts)
        lines = list(islice(_filled(_delimited(texts, delimiter)), most))
    if len(lines) == most:
        raise InputError(f"it has more than the limit of {most_rows:,} values")
    return [line for line in lines if not _NOT_DATA.match(line.text or str(line.cells[:1])[2:])], delimiter
