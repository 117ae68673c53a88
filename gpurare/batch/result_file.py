"""The result file: written record by record, and read back to resume."""

import csv
import io
import json
import os
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from gpurare.errors import InputError
from gpurare.json_text import json_line

FORMAT_VERSION = 1
FIRST_COLUMNS = ("job", "name", "model")
LAST_COLUMNS = (
    *("quantity", "threshold", "level", "value", "standard_error", "relative_error", "replicates", "method"),
    *("backend", "seed", "seconds", "converged", "warnings", "error", "batch_seed", "job_key", "version"),
    "format_version",  # last, so that a record which has it is whole
)
Record = dict[str, Any]

_PLAIN_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?%?")


def _csv_cell(value: Any) -> str:
    if value is None or isinstance(value, int | float):
        return "" if value is None else str(value)
    text = value if isinstance(value, str) else json.dumps(value, default=str)
    start = unicodedata.normalize("NFKC", text.lstrip()[:1])
    is_formula = (start in ("=", "+", "-", "@") or text[:1] in ("\t", "\r")) and not _PLAIN_NUMBER.fullmatch(text)
    return f"'{text}" if is_formula else text


class ResultFile:
    def __init__(self, path: Path, passed_through: list[str]):
        if path.suffix.lower() not in (".csv", ".jsonl", ".ndjson"):
            raise InputError(f"the result file's name must end in .csv or .jsonl, not {path.name!r}")
        self.path, self._is_csv = path, path.suffix.lower() == ".csv"
        self._columns = [*FIRST_COLUMNS, *passed_through, *LAST_COLUMNS]

    def _text(self, records: Iterable[Record], header: bool = False) -> bytes:
        text = io.StringIO()
        writer = csv.writer(text)
        if header and self._is_csv:
            writer.writerow(map(_csv_cell, self._columns))
        for record in records:
            if not self._is_csv:
                text.write(json_line({column: record.get(column) for column in self._columns}) + "\n")
                continue
            if isinstance(record.get("warnings"), list):
                record = record | {"warnings": " | ".join(record["warnings"])}
            writer.writerow(_csv_cell(record.get(column)) for column in self._columns)
        return text.getvalue().encode(errors="backslashreplace")

    def create(self, overwrite: bool) -> None:
        try:
            with self.path.open("wb" if overwrite else "xb") as file:
                file.write(self._text([], header=True))
        except FileExistsError:
            raise InputError(f"{self.path} exists: give --resume to finish it, or --overwrite to replace it") from None
        except OSError as error:
            raise InputError(f"cannot write {self.path}: {error.strerror}") from None

    def append(self, records: list[Record]) -> None:
        with self.path.open("ab") as file:
            file.write(self._text(records))

    def replace(self, records: list[Record]) -> None:
        """All at once, so that a kill leaves either the old file or the new one."""
        target = self.path.resolve()
        draft = target.with_name(f".{target.name}.{os.getpid()}.tmp")
        try:
            with draft.open("wb") as file:
                file.write(self._text(records, header=True))
                file.flush()
                os.fsync(file.fileno())
            draft.chmod(target.stat().st_mode)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)

    def _parsed(self, text: str) -> list[Record]:
        if not self._is_csv:
            *whole, last = text.split("\n")
            records = [json.loads(line) for line in whole if line.strip()]
            try:
                return [*records, json.loads(last)]
            except ValueError:
                if '{"job": '.startswith(last[:8]):  # cut off by a kill
                    return records
                raise
        csv.field_size_limit(max(csv.field_size_limit(), len(text)))
        header, *rows = (row for row in csv.reader(io.StringIO(text, newline="")) if row)
        if header[-1] != "format_version":
            raise ValueError
        if rows and (len(rows[-1]) < len(header) or not rows[-1][-1]):  # cut off by a kill
            rows.pop()
        unescaped = {_csv_cell(column): column for column in self._columns}
        return [dict(zip((unescaped.get(name, name) for name in header), row, strict=True)) for row in rows]

    def read(self) -> list[Record]:
        """The whole records. Columns that the jobs file no longer has are kept."""
        try:
            data = self.path.read_bytes()
            if self._text([], header=True).startswith(data):
                return []
            records = self._parsed(data.decode("utf-8-sig", "replace"))
            versions = [int(record["format_version"]) for record in records]
            if max(versions, default=0) <= FORMAT_VERSION:
                records = [
                    r | {"job": int(r["job"]), "batch_seed": int(r["batch_seed"]), "job_key": r["job_key"]}
                    for r in records
                ]
        except OSError as error:
            raise InputError(f"cannot read {self.path}: {error.strerror}") from None
        except (ValueError, KeyError, TypeError, csv.Error):
            raise InputError(f"cannot resume: {self.path} is not a result file as gpurare wrote it") from None
        if max(versions, default=0) > FORMAT_VERSION:
            raise InputError(f"cannot resume: {self.path} has format version {max(versions)}, from a newer gpurare")
        others = dict.fromkeys(column for record in records for column in record if column not in self._columns)
        self._columns[-len(LAST_COLUMNS) : -len(LAST_COLUMNS)] = others
        return records
