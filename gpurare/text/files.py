"""Opens a user's file by its content, since file names often lie. What is no table is named for what it is."""

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from pathlib import Path
from typing import Any

from gpurare.errors import InputError

_MOST_BYTES = 2**30  # once unpacked: ten times a million ordinary rows
_PACKED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ\x00": lzma.open}
_AS_FRAME = "save it as CSV, or load it with pandas.{} and pass the DataFrame"
_R = "an R data file: save it from R with write.csv"
_FOREIGN = {
    (b"\xd0\xcf\x11\xe0",): "an old .xls or an encrypted workbook: save it as plain .xlsx or CSV",
    (b"PAR1\x15",): f"a Parquet file: {_AS_FRAME.format('read_parquet')}",
    (b"ARROW1\x00", b"FEA1\x00"): f"a Feather file: {_AS_FRAME.format('read_feather')}",
    (b"\x89HDF",): f"an HDF5 file: {_AS_FRAME.format('read_hdf')}",
    (b"SQLite format 3",): f"an SQLite database: {_AS_FRAME.format('read_sql')}",
    (b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n", b"X\n\x00\x00", b"B\n\x02\x00", b"B\n\x03\x00"): _R,
    (b"\x93NUMPY",): "a NumPy file: load it with numpy.load and pass the array",
    (b"%PDF-",): "a PDF: export its table as CSV",
    (b"\x28\xb5\x2f\xfd",): "packed with Zstandard: unpack it, or use gzip",
}
_ARCHIVES = {
    "content.xml": "an OpenDocument (ODS) file: save it as .xlsx or CSV",
    "xl/workbook.bin": "a binary workbook (xlsb): save it as .xlsx or CSV",
    "word/document.xml": "a Word document: save its table as .xlsx or CSV",
}


def _unpacked(data: bytes, name: str) -> bytes:
    for mark, opened in _PACKED.items():
        if data.startswith(mark):
            try:
                data = opened(io.BytesIO(data)).read(_MOST_BYTES + 1)
            except (OSError, EOFError, zlib.error, lzma.LZMAError):
                raise InputError(f"{name} is a packed file that is damaged or cut short") from None
            if len(data) > _MOST_BYTES:
                raise InputError(f"{name} unpacks to more than the limit of {_MOST_BYTES:,} bytes")
    return data


def _refuse_other_archives(data: bytes, name: str) -> None:
    try:
        members = zipfile.ZipFile(io.BytesIO(data)).namelist()
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        return  # the workbook's reader says what is wrong
    if kinds := [kind for member, kind in _ARCHIVES.items() if member in members]:
        raise InputError(f"{name} is {kinds[0]}")
    if "[Content_Types].xml" not in members:
        raise InputError(f"{name} is a zip archive and not a readable xlsx workbook: unpack it")


def content(path: Path) -> tuple[bytes, bool]:
    """The file's bytes, unpacked, and whether they are a workbook."""
    try:
        data = path.read_bytes()
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    data = _unpacked(data, path.name)
    if kinds := [kind for marks, kind in _FOREIGN.items() if data.startswith(marks)]:
        raise InputError(f"{path.name} is {kinds[0]}")
    if is_archive := data.startswith(b"PK\x03\x04"):
        _refuse_other_archives(data, path.name)
    return data, is_archive
