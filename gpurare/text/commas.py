"""Finds the commas in a model's text that were meant as part of a number, as in `poisson(1,000)`."""

import ast
import re

from gpurare.errors import InputError

# Digits that can only continue a number: no argument is written with a leading zero.
_CONTINUED = re.compile(r"(?<![\w.])\d{1,3}(?:, ?\d{3})*, ?0\d+(?:,\d{3})*(?:\.\d+)?")
_JOINED = re.compile(r"(?<![\w.])\d+(?:,\d+)+(?:\.\d+)?")
_THOUSANDS = re.compile(r"[1-9]\d{0,2},\d{3}")
_ADVICE = "write numbers with a decimal point and no thousands separator"


def refuse_separators(text: str) -> None:
    if found := _CONTINUED.search(text):
        raise InputError(f"{found[0]!r} in the model has a comma inside a number: {_ADVICE}")


def refuse_decimal_commas(text: str) -> None:
    """For a file whose other numbers may have them."""
    if unclear := re.search(r"(?<![\d.])\d+,\d+(?![\d.])", text):
        raise InputError(
            f"{unclear[0]!r} in the model is ambiguous: write a decimal with a point, and a space after a comma"
        )


def hint(text: str) -> str:
    """To append to a refusal that such a comma may have caused."""
    found = _JOINED.search(text)
    return f". If {found[0]!r} is one number: {_ADVICE}" if found else ""


def reading(call: ast.Call, parameters: list[str], text: str) -> str | None:
    """How a call's arguments were read, if a comma between digits has put one into `loc`, or may group thousands."""
    source = text.encode()  # the syntax tree counts bytes
    for name, before, after in zip(parameters[1:], call.args, call.args[1:], strict=False):
        pair = source[before.col_offset : after.end_col_offset].decode()
        joint = source[(before.end_col_offset or 0) - 1 : after.col_offset + 1]
        if re.fullmatch(rb"\d,\d", joint) and (name == "loc" or _THOUSANDS.fullmatch(pair)):
            named = ", ".join(f"{p}={ast.unparse(a)}" for p, a in zip(parameters, call.args, strict=False))
            return (
                f"{pair!r:.60} in the model was read as two numbers, which makes it {ast.unparse(call.func)}({named}). "
                f"If it is one number, {_ADVICE}; if not, put a space after the comma"
            )
    return None


def reading_of_list(items: ast.List, text: str) -> str | None:
    """How a list was read, if its other commas have a space after them and one that may group thousands has none."""
    source = text.encode()[items.col_offset : items.end_col_offset].decode()
    found = re.search(r"(?<![\w.,])[1-9]\d{0,2}(?:,\d{3})+(?![\d])", source) if re.search(r"\d, ", source) else None
    return found and f"{found[0]!r} in the model was read as several numbers. If it is one number, {_ADVICE}"
