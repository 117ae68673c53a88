"""Reads a portfolio from a table with a name and a model in each row."""

from pathlib import Path
from typing import Any

from gpurare.core.limits import MAX_PARTS
from gpurare.errors import InputError
from gpurare.models import Portfolio
from gpurare.text.commas import refuse_decimal_commas
from gpurare.text.expression import DataFiles, Reading, read_model
from gpurare.text.tables import Layout, Row, is_blank, read_table, trimmed

_PARTS = Layout("the parts file", "parts", ("name", "model"), ("name",), MAX_PARTS)


def _part(row: Row, delimiter: str, files: DataFiles) -> tuple[str, Reading]:
    name, text = row.cells.get("name"), row.cells.get("model")
    if row.fault or is_blank(name) or is_blank(text):
        raise InputError(row.fault or f"it has no {'name' if is_blank(name) else 'model'}")
    if delimiter == ";":
        refuse_decimal_commas(str(text))
    reading = read_model(trimmed(str(text)), files=files, may_be_law=True)
    Portfolio(reading.model)
    return trimmed(str(name)), reading


def read_register(path: Path, encoding: str | None = None, sheet: str | None = None) -> Reading:
    """One bad row refuses the file, since the total would be too low without it. Paths are relative to the file."""
    table, files = read_table(path, _PARTS, encoding, sheet), DataFiles(path.parent)
    parts: dict[str, Any] = {}
    warnings: list[str] = []
    for row in table.rows:
        try:
            name, reading = _part(row, table.delimiter, files)
            if name in parts:
                raise InputError(f"the name {name!r:.60} is used twice")
        except InputError as error:
            raise InputError(f"{path.name}, line {row.line}: {error}") from None
        parts[name] = reading.model
        warnings += reading.warnings
    return Reading(Portfolio(**parts), tuple(warnings))
