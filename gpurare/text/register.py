"""Reads a portfolio from a table with a name and a model in each row."""

from pathlib import Path
from typing import Any

import numpy as np

from gpurare.core.limits import MAX_PARTS
from gpurare.core.remarks import collected, remark, rows_named
from gpurare.errors import InputError
from gpurare.laws.resolve import describe
from gpurare.models import Portfolio
from gpurare.text.commas import refuse_decimal_commas
from gpurare.text.expression import DataFiles, Reading, read_model
from gpurare.text.lines import Aggregate, is_blank, trimmed
from gpurare.text.numerals import Numerals, currency_of
from gpurare.text.tables import Layout, Row, read_table
from gpurare.text.totals import totals_among

_PARTS = Layout("the parts file", "parts", ("name", "model"), ("name",), MAX_PARTS)


def _part(row: Row, delimiter: str, files: DataFiles) -> tuple[str, Reading]:
    name, text = row.cells.get("name"), row.cells.get("model")
    if row.fault or is_blank(name) or is_blank(text):
        raise InputError(row.fault or f"it has no {'name' if is_blank(name) else 'model'}")
    if isinstance(text, str) and currency_of(text):
        text = repr(Numerals.of_amounts([text], ".")[0].read(text, "the amount"))
    if delimiter == ";":
        refuse_decimal_commas(str(text))
    reading = read_model(trimmed(str(text)), files=files, may_be_law=True)
    Portfolio(reading.model)
    return trimmed(str(name)), reading


def _without_totals(parts: dict[str, Any], lines: list[int], source: str) -> dict[str, Any]:
    """The parts, less constants that add up others, and a portfolio that holds just the others."""
    names, written = list(parts), [describe(part) for part in parts.values()]
    constants = np.array([part if isinstance(part, int | float) else np.nan for part in parts.values()], dtype=float)
    is_total = totals_among(constants, names.__getitem__, lines.__getitem__, source)
    for k, part in enumerate(parts.values()):
        if isinstance(part, Portfolio) and len(part.parts) == len(parts) - 1 > 1:
            others = (
                describe(float(own)) if isinstance(own, int) else text
                for own, text in zip(parts.values(), written, strict=True)
                if own is not part
            )
            if sorted(describe(inner) for _, inner in part.parts) == sorted(others):
                remark(f"{source}: left out row {lines[k]}, as a total of other rows")
                is_total[k] = True
    return {name: parts[name] for name, is_left_out in zip(names, is_total, strict=True) if not is_left_out}


def read_register(path: Path, encoding: str | None = None, sheet: str | None = None) -> Reading:
    """The portfolio in a parts file. Paths in it are relative to the file.

    One bad row refuses the file, since the total would be too low without it.
    """
    with collected() as warnings:
        table, files = read_table(path, _PARTS, encoding, sheet), DataFiles(path.parent, encoding=encoding)
        rows = [row for row in table.rows if not isinstance(row.cells.get("model"), Aggregate)]
        if by_formula := [row.line for row in table.rows if isinstance(row.cells.get("model"), Aggregate)]:
            remark(f"{path.name}: left out {rows_named(by_formula)}, whose formula is a total of other rows")
        parts: dict[str, Any] = {}
        for row in rows:
            try:
                name, reading = _part(row, table.delimiter, files)
                if name in parts:
                    raise InputError(f"the name {name!r:.60} is used twice")
            except InputError as error:
                raise InputError(f"{path.name}, line {row.line}: {error}") from None
            parts[name] = reading.model
            warnings += reading.warnings
        portfolio = Portfolio(**_without_totals(parts, [row.line for row in rows], path.name))
    return Reading(portfolio, tuple(warnings))
