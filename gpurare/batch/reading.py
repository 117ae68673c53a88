"""Reads CSV, TSV, xlsx and JSON Lines into rows of named cells."""

import csv
import io
import json
import re
import unicodedata
import zipfile
from collections.abc import Iterable, Iterator
from itertools import islice, zip_longest
from pathlib import Path
from typing import Any, NamedTuple

from gpurare.core.limits import MAX_BATCH_ROWS
from gpurare.core.quiet import quietly
from gpurare.errors import InputError
from gpurare.text.decoding import lines_of

JOB_COLUMNS = ("name", "model", "threshold", "level", "method", "rtol", "replicates", "seed")
_DELIMITERS = ",;\t|"
_HEADER_WITHIN = 100  # rows
_XML_BLOCK = 2**22  # bytes
_EMPTY_ROW = re.compile(rb'<row r="[^>]*+>(?:(?<=/>)|(?:<c [^>]*+>(?:(?<=/>)|</c>|<v ?/></c>))*+</row>)')
_NO_HEADER = "the jobs file has no header with the column 'model' and one of 'threshold' and 'level'"


class Row(NamedTuple):
    line: int
    cells: dict[str, Any]  # under the names in JOB_COLUMNS, or else as the file has them
    fault: str | None = None


class Table(NamedTuple):
    rows: list[Row]
    delimiter: str = ""


class _Record(NamedTuple):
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


def _column(heading: Any) -> str:
    text = "" if heading is None else trimmed(str(heading))
    plain = unicodedata.normalize("NFKC", text).casefold()
    return plain if plain in JOB_COLUMNS else text


def _is_header(cells: list[Any]) -> bool:
    names = set(map(_column, cells))
    return "model" in names and bool(names & {"threshold", "level"})


def _names(header: _Record) -> list[str]:
    names: dict[str, None] = {}
    for place, name in enumerate(map(_column, header.cells), 1):
        if name in names and name in JOB_COLUMNS:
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


def _rows(records: Iterator[_Record], delimiter: str = "") -> Iterator[Row]:
    """The rows under the first header, which the caller has found to be there."""
    header = next(record for record in records if _is_header(record.cells))
    names, unnamed = _names(header), [is_blank(cell) for cell in header.cells]
    model = names.index("model")
    for line, cells, fault, text in records:
        if fault is None and (all(map(is_blank, cells)) or _is_header(cells)):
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
        for name in JOB_COLUMNS[1:]:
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


def _delimited(lines: list[str], delimiter: str) -> Iterator[_Record]:
    start = 0
    while start < len(lines):
        reader = csv.reader((lines[i] for i in range(start, len(lines))), delimiter=delimiter, skipinitialspace=True)
        try:
            cells = next(reader)
            if reader.line_num > 1:  # a stray quote must not swallow the rows below
                own_lines = lines[start : start + reader.line_num]
                next(csv.reader(own_lines, delimiter=delimiter, skipinitialspace=True, strict=True))
        except csv.Error as error:
            yield _Record(start + 1, [], "a cell is too long" if "limit" in str(error) else "a quote is not closed")
            start += 1
        else:
            yield _Record(start + 1, cells, text=lines[start])
            start += reader.line_num


def _json_row(line: int, value: Any) -> Row:
    if not isinstance(value, dict):
        return Row(line, {}, "it is not a JSON object")
    cells = {_column(key): cell for key, cell in value.items()}
    return Row(line, cells, "it names a column twice" if len(cells) < len(value) else None)


def _json_lines(lines: list[str]) -> Iterator[Row]:
    for line, text in enumerate(map(trimmed, lines), 1):
        try:
            if text and not text.startswith(("#", "//")):
                yield _json_row(line, json.loads(text))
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


def _sheet(values: Any, formulas: Any) -> Iterator[_Record]:
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # some programs store a wrong size
    for line, (stored, typed) in enumerate(zip(values.values, formulas.values, strict=False), 1):
        if not typed:
            continue
        cells = [
            _Uncomputed(t) if s is None and str(t).startswith("=") else s for s, t in zip(stored, typed, strict=False)
        ]
        yield _Record(line, [cell.isoformat() if hasattr(cell, "isoformat") else cell for cell in cells])


def _has_header(records: Iterable[_Record]) -> bool:
    return any(_is_header(record.cells) for record in islice(records, _HEADER_WITHIN))


def _limited(rows: Iterable[Row]) -> list[Row]:
    found = list(islice(rows, MAX_BATCH_ROWS + 1))
    if len(found) > MAX_BATCH_ROWS:
        raise InputError(f"the jobs file has more than the limit of {MAX_BATCH_ROWS:,} rows: split it")
    if not found:
        raise InputError("the jobs file has no jobs")
    return found


def _workbook(data: bytes, sheet: str | None) -> list[Row]:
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
            with_jobs = [title for title in titles if _has_header(_sheet(values[title], formulas[title]))]
            if len(with_jobs) > 1:
                raise InputError(f"several sheets hold jobs ({', '.join(with_jobs)}): pick one with --sheet")
            if not with_jobs:
                raise InputError(_NO_HEADER)
            return _limited(_rows(_sheet(values[with_jobs[0]], formulas[with_jobs[0]])))
    except InputError:
        raise
    except Exception as error:  # a damaged archive raises many kinds
        raise InputError(f"the jobs file is not a readable xlsx workbook ({error})") from None


def read_table(path: Path, encoding: str | None = None, sheet: str | None = None) -> Table:
    """The format is told by the content, since file names often lie."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if data.startswith(b"PK\x03\x04"):
        return Table(_workbook(data, sheet))
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("the jobs file is an old .xls or an encrypted workbook: save it as plain .xlsx or CSV")
    lines = lines_of(data, encoding)
    first = next((text for text in map(trimmed, lines) if text and not text.startswith(("#", "//"))), "")
    if first.startswith("{"):
        return Table(_limited(_json_lines(lines)))
    for delimiter in _DELIMITERS:
        if _has_header(_delimited(lines, delimiter)):
            return Table(_limited(_rows(_delimited(lines, delimiter), delimiter)), delimiter)
    if first.startswith("["):
        raise InputError("the jobs file is a JSON array: write one object to a line (JSON Lines)")
    raise InputError(f"{_NO_HEADER}. It starts with {first!r:.80}" if first else "the jobs file is empty")
