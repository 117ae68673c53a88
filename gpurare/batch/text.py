"""Turns the bytes of a text file into lines, whatever program saved it."""

import codecs
import io
import logging

from gpurare.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    if head.count(0) > len(head) / 4:  # UTF-16 with no mark: every other byte of ASCII is zero
        return "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    return None


def _decoded(data: bytes, encoding: str | None) -> str:
    if encoding := _marked_encoding(data) or encoding:
        try:
            return data.decode(encoding)
        except LookupError:
            raise InputError(f"unknown encoding {encoding!r:.60}") from None
        except UnicodeError as error:
            raise InputError(f"the jobs file is not valid {encoding}: {error}") from None
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        # Models and numbers are ASCII, so a wrong guess can only garble the text that passes through.
        logging.getLogger("gpurare").warning(
            "the jobs file is not UTF-8, so it is read as Windows-1252. If names come out garbled, give --encoding."
        )
        return data.decode("cp1252", "replace")


def lines_of(data: bytes, encoding: str | None) -> list[str]:
    """The lines, with their ends."""
    text = _decoded(data, encoding).lstrip("\ufeff").rstrip("\x1a\0")
    return io.StringIO(text, newline="").readlines()
