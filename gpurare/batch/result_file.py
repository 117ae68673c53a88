"""The result file: written record by record, and read back to resume."""

import codecs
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
from gpurare.text.decoding import decoded
from gpurare.text.json_lines import json_line

FORMAT_VERSION = 1
FIRST_COLUMNS = ("job", "name", "model")
LAST_COLUMNS = (
    *("quantity", "threshold", "level", "value", "standard_error", "relative_error", "replicates", "method"),
    *("backend", "seed", "seconds", "converged", "warnings", "error", "batch_seed", "job_key", "version"),
    "format_version",  # last, so that a record which has it is whole
)
Record = dict[str, Any]

_PLAIN_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?%?")
_DECIMALS = ("threshold", "level", "value", "standard_error", "relative_error", "seconds")
_TRUTHS = {"TRUE": "True", "FALSE": "False"}


def _csv_cell(value: Any) -> str:
    if value is None or isinstance(value, int | float):
        return "" if value is None else str(value)
    text = value if isinstance(value, str) else json.dumps(value, default=str)
    start = unicodedata.normalize("NFKC", text.lstrip()[:1])
    is_formula = (start in ("=", "+", "-", "@") or text[:1] in ("\t", "\r")) and not _PLAIN_NUMBER.fullmatch(text)
    return f"'{text}" if is_formula else text


def _text_of(data: bytes) -> str:
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError("it has been saved as a workbook")
    try:
        return codecs.getincrementaldecoder("utf-8-sig")().decode(data)  # a kill may cut the last character in two
    except UnicodeDecodeError:
        return decoded(data, None).lstrip("\ufeff")


def _whole(number: Any) -> Any:
    """The cell as an integer, unless a spreadsheet has rounded it, as to 1.37942E+14."""
    return int(number) if str(number).isdecimal() else number


def _as_written(record: Record, delimiter: str) -> Record:
    """Undoes what a spreadsheet does to numbers and truth values when it saves the file again."""
    if delimiter != "," and not record["error"]:
        record |= {name: record[name].replace(",", ".") for name in _DECIMALS}
    converged = record["converged"]
    if converged not in ("", *_TRUTHS.values()):  # in capitals, and perhaps translated
        short = any(cause in record["warnings"] for cause in ("max_seconds", "rtol"))
        converged = _TRUTHS.get(converged, str(not short))
    return record | {"converged": converged}


class ResultFile:
    def __init__(self, path: Path, passed_through: list[str]):
        if path.suffix.lower() not in (".csv", ".jsonl", ".ndjson"):
            raise InputError(f"the result file's name must end in .csv or .jsonl, not {path.name!r}")
        self.path, self._is_csv = path, path.suffix.lower() == ".csv"
        self.was_saved_again = False  # by another program, as `read` has found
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
        text = re.sub(r"\Asep=.\r?\n", "", text)
        delimiter = next((mark for mark in ";\t" if re.match(rf'"?job"?{mark}', text)), ",")
        header, *rows = (row for row in csv.reader(io.StringIO(text, newline=""), delimiter=delimiter) if any(row))
        if lost := [column for column in (*FIRST_COLUMNS, *LAST_COLUMNS) if column not in header]:
            raise ValueError(f"it has no column {lost[0]!r}")
        end = header.index("format_version")
        if rows and (len(rows[-1]) <= end or not rows[-1][end]):  # cut off by a kill
            rows.pop()
        if uneven := [row for row in rows if not end < len(row) <= len(header)]:
            raise ValueError(f"the record of job {uneven[0][0]:.20} has {len(uneven[0])} cells, not {len(header)}")
        unescaped = {_csv_cell(column): column for column in self._columns}
        names = [unescaped.get(name, name) for name in header]
        records = [{name: cell for name, cell in zip(names, row, strict=False) if name or cell} for row in rows]
        self.was_saved_again = delimiter != "," or any(r["converged"] not in ("", *_TRUTHS.values()) for r in records)
        return [_as_written(record, delimiter) for record in records]

    def read(self) -> list[Record]:
        """The whole records. Columns that the jobs file no longer has are kept."""
        try:
            data = self.path.read_bytes()
            if self._text([], header=True).startswith(data):
                return []
            records = self._parsed(_text_of(data))
            versions = [int(record["format_version"]) for record in records]
            if max(versions, default=0) <= FORMAT_VERSION:
                records = [
                    r | {"job": int(r["job"]), "batch_seed": _whole(r["batch_seed"]), "job_key": r["job_key"]}
                    for r in records
                ]
        except OSError as error:
            raise InputError(f"cannot read {self.path}: {error.strerror}") from None
        except (ValueError, KeyError, TypeError, csv.Error) as error:
            cause = f"it has no column {error}" if isinstance(error, KeyError) else str(error)
            raise InputError(f"cannot resume: {self.path} is not a result file as gpurare wrote it: {cause}") from None
        if max(versions, default=0) > FORMAT_VERSION:
            raise InputError(f"cannot resume: {self.path} has format version {max(versions)}, from a newer gpurare")
        others = dict.fromkeys(column for record in records for column in record if column not in self._columns)
        self._columns[-len(LAST_COLUMNS) : -len(LAST_COLUMNS)] = others
        return records
