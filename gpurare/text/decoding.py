"""Turns the bytes of a text file into lines, whatever program saved it."""

import codecs
import io
import logging
import re
from contextlib import suppress

from gpurare.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_HEAD = 4096  # characters that show what a file is
_CONTROLS = re.compile("[\0-\x08\x0e-\x19\x1b-\x1f]")
_MOST_CONTROLS = 0.02  # of a text's characters; random bytes have five times as many
_NOT_TEXT = "the file is not text: save it as CSV or xlsx"


def _is_binary(head: str) -> bool:
    return len(_CONTROLS.findall(head.rstrip("\0"))) > max(_MOST_CONTROLS * len(head), 1)


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:_HEAD]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:  # UTF-16 with no mark: every other byte of ASCII is zero
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def decoded(data: bytes, encoding: str | None) -> str:
    if encoding := _marked_encoding(data) or encoding:
        try:
            return data.decode(encoding)
        except LookupError:
            raise InputError(f"unknown encoding {encoding!r:.60}") from None
        except UnicodeError as error:
            raise InputError(f"the file is not valid {encoding}: {error}") from None
    with suppress(UnicodeDecodeError):
        return data.decode("utf-8")
    if _is_binary(data[:_HEAD].decode("latin-1")):
        raise InputError(_NOT_TEXT)
    lines, guessed = [], []
    for number, line in enumerate(data.splitlines(keepends=True), 1):  # rows pasted together can differ
        try:
            lines.append(line.decode("utf-8"))
        except UnicodeDecodeError:
            # Models and numbers are ASCII, so a wrong guess can only garble the text that passes through.
            lines.append(line.decode("cp1252", "replace"))
            guessed.append(number)
    if guessed:
        logging.getLogger("gpurare").warning(
            "line %d is not UTF-8, so it and any like it are read as Windows-1252. "
            "If names come out garbled, give --encoding.",
            guessed[0],
        )
    return "".join(lines)


def lines_of(data: bytes, encoding: str | None) -> list[str]:
    """The lines, with their ends."""
    text = decoded(data, encoding).lstrip("\ufeff").rstrip("\x1a\0")
    if _is_binary(text[:_HEAD]):
        raise InputError(_NOT_TEXT)
    return io.StringIO(text, newline="").readlines()
