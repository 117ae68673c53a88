"""Reads the sheets of an xlsx workbook, and knows a formula's value from a placeholder for one."""

import io
import re
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

from gpurare.core.quiet import quietly
from gpurare.errors import InputError
from gpurare.text.lines import HEADER_WITHIN, Aggregate, Line, Uncomputed, filled

_XML_BLOCK = 2**22  # bytes
_EMPTY_ROW = re.compile(rb'<row r="[^>]*+>(?:(?<=/>)|(?:<c [^>]*+>(?:(?<=/>)|</c>|<v ?/></c>))*+</row>)')
_RECOMPUTES = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)""")
_AGGREGATE = re.compile(
    r"=\+?(?:ROUND\()?(?:_xlfn\.)?(?:SUM|SUBTOTAL|AGGREGATE|AVERAGE|MEDIAN|COUNTA?|MAX|MIN|STDEV[.A-Z]*)\("
)
_COLUMN_RANGE = re.compile(r"(?<![!\w$])\$?([A-Z]+)\$?\d+:\$?\1\$?\d+")


def _without_empty_rows(data: bytes) -> tuple[bytes, Counter[str], bool]:
    """The workbook, the rows left in each of its parts, and whether it asks to be computed when it is opened.

    A column that was formatted to its end leaves a million empty rows, which take openpyxl minutes.
    """
    smaller, rows, recomputes = io.BytesIO(), Counter[str](), False
    with zipfile.ZipFile(io.BytesIO(data)) as archive, zipfile.ZipFile(smaller, "w") as copy:
        for name in archive.namelist():
            with archive.open(name) as member, copy.open(name, "w", force_zip64=True) as target:
                rest = b""
                while block := member.read(_XML_BLOCK):
                    whole, start, rest = (rest + block).rpartition(b"<row ")
                    target.write(kept := _EMPTY_ROW.sub(b"", whole) if "worksheets/" in name else whole)
                    rows[name] += kept.count(b"<row ")
                    rest = start + rest
                target.write(rest)
                recomputes |= name.endswith("workbook.xml") and bool(_RECOMPUTES.search(rest))
    return smaller.getvalue(), rows, recomputes


def _of_formula(stored: Any, formula: str, recomputes: bool) -> Any:
    """What a formula's cell holds. Programs that compute nothing store no value, or 0 and the wish to recompute."""
    is_empty_text = stored.value is None and stored.data_type in ("str", "s")
    is_missing = (stored.value is None and not is_empty_text) or (recomputes and stored.value == 0)
    if _AGGREGATE.match(formula) and getattr(stored, "column_letter", None) in _COLUMN_RANGE.findall(formula):
        return Aggregate(formula if is_missing else stored.value)
    return Uncomputed(formula) if is_missing else stored.value


def _sheet(values: Any, formulas: Any, recomputes: bool) -> Iterator[Line]:
    from openpyxl.utils import range_boundaries

    for sheet in (values, formulas):
        sheet.reset_dimensions()  # some programs store a wrong size
    spills: list[Any] = []  # the ranges of array formulas that were never computed
    for line, (stored, typed) in enumerate(zip(values.rows, formulas.rows, strict=False), 1):
        cells = [cell.value.isoformat() if hasattr(cell.value, "isoformat") else cell.value for cell in stored]
        for place, cell in enumerate(typed):
            if cell.data_type == "f":
                cells[place] = _of_formula(stored[place], str(getattr(cell.value, "text", cell.value)), recomputes)
                if isinstance(cells[place], Uncomputed) and getattr(cell.value, "ref", None):
                    spills.append((*range_boundaries(cell.value.ref), cells[place]))
        for left, _, right, _, formula in (spills := [spill for spill in spills if line <= spill[3]]):
            cells += [None] * (right - len(cells))
            cells[left - 1 : right] = [formula] * (right - left + 1)
        if cells:
            yield Line(line, cells)


def sheets_of(
    data: bytes, sheet: str | None, suits: Callable[[Iterator[Line]], bool], most_rows: int, too_many: str
) -> dict[str, list[Line]]:
    """The lines of each sheet that `suits`, or of the one named. A sheet far past `most_rows` is not read."""
    from openpyxl import load_workbook

    try:
        with quietly():
            data, rows, recomputes = _without_empty_rows(data)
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
            titles = [title for title in titles if suits(_sheet(values[title], formulas[title], recomputes))]
            if any(rows[values[title]._worksheet_path] > most_rows + HEADER_WITHIN for title in titles):
                raise InputError(too_many)
            return {title: list(filled(_sheet(values[title], formulas[title], recomputes))) for title in titles}
    except InputError:
        raise
    except Exception as error:  # a damaged archive raises many kinds
        raise InputError(f"the file is not a readable xlsx workbook ({str(error)!a:.100})") from None
