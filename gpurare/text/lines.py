"""The lines of a table and their cells, and how a text is cut into them."""

import csv
import re
import unicodedata
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from gpurare.core.remarks import remark, rows_named

HEADER_WITHIN = 100  # rows
_SHORT_LINE = 1000
_DECIMAL_COMMA = re.compile(
    r"[-+(]?(?:[€£$] ?)?[\d. '\xa0\u202f]*\d,\d+(?:[eE][-+]?\d+)?(?: ?[€£$]|[ \xa0]\D{1,3})?\)?"
)


class Line(NamedTuple):
    """A row of a file, with its number there."""

    line: int
    cells: list[Any]
    fault: str | None = None
    text: str = ""  # as typed

    def cell(self, place: int) -> Any:
        return self.cells[place] if place < len(self.cells) else None

    @property
    def is_hashed(self) -> bool:
        """Whether it starts as a comment does. A spreadsheet's error value does not count."""
        first = self.cells[0] if self.cells else None
        return type(first) is str and "#" in first and bool(re.match(r"\s*#(?![A-Z/0]+[!?]|N/A|##+$)", first))


class Uncomputed(str):
    """A formula whose value the workbook does not hold."""

    advice = (
        "a formula with no stored value, since it was never computed: open the workbook in a spreadsheet "
        "program and save it"
    )


class Aggregate(str):
    """A formula that sums up other cells of its own column, as the text of its value."""


def trimmed(text: str) -> str:
    return text.strip().strip("\ufeff\u200b").strip()


def is_blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not trimmed(cell))


def heading(cell: Any) -> str:
    """A cell as headings are compared."""
    return unicodedata.normalize("NFKC", "" if cell is None else trimmed(str(cell))).casefold()


def delimited(lines: list[str], delimiter: str) -> Iterator[Line]:
    start = 0
    while start < len(lines):
        text = lines[start]
        if '"' not in text and len(text) < _SHORT_LINE:  # a reader for each of a million lines would take seconds
            start, cells = start + 1, text.rstrip("\r\n").split(delimiter)
            yield Line(start, [cell.lstrip(" ") for cell in cells] if " " in text else cells, None, text)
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


def filled(lines: Iterable[Line]) -> Iterator[Line]:
    return (line for line in lines if line.fault or not all(map(is_blank, line.cells)))


def delimiter_of(lines: list[str]) -> str:
    """The one that cuts most lines. A comma does not count if it only ever stands inside a lone number."""
    sample = [text for text in map(trimmed, lines[:HEADER_WITHIN]) if text and not text.startswith("#")]
    if sample and (named := re.fullmatch("sep=(.)", sample[0])):
        return named[1]
    cuts = {mark: [len(line.cells) > 1 for line in delimited(lines[:HEADER_WITHIN], mark)] for mark in "\t;|,"}
    best = max(cuts, key=lambda mark: min(sum(cuts[mark]), len(sample) / 2))
    numbers = [text for text in map(trimmed, lines[:HEADER_WITHIN]) if "," in text and not re.match("# [^,]* ", text)]
    if best == "," and numbers and all(map(_DECIMAL_COMMA.fullmatch, numbers)):
        return ";"
    return best if any(cuts[best]) else ","


def remark_on_hashed(source: str, left_out: list[int], kept: list[int]) -> None:
    """Says what became of the rows that start with # and yet have the table's shape."""
    if left_out:
        remark(
            f"{source}: left out {rows_named(left_out)} as a comment, though it has the table's shape. "
            "Remove the # if it is data"
        )
    if kept:
        remark(f"{source}: read {rows_named(kept)} as data, though it starts with #. Remove the row if it is a comment")
