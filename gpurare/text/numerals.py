"""Reads numbers as people write them, and refuses those that could mean two things."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal

from gpurare.errors import InputError

_PARTS = re.compile(r"([-+]?)([\d.,_ ']*\d[.,]?)(e[-+]?\d{1,4})? ?(%?)", re.ASCII)
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,_ '])(?:\d{2,3}\1)*\d{3}")
_SAME_SHAPE = str.maketrans("023456789", "111111111")
_EITHER = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")


def _parts(text: str) -> tuple[str, ...] | None:
    """The sign, the digits, the exponent and the per cent sign."""
    # NFKC would turn the power in 10^3, written as a superscript, into a digit.
    plain = (
        text
        if text.isascii()
        else "".join(c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c) for c in text)
    )
    match = _PARTS.fullmatch(plain.replace("\u2212", "-").replace("\u2019", "'").strip().lstrip("'").lower())
    return match.groups("") if match else None


def is_numeral(text: str) -> bool:
    return _parts(text) is not None


def _decimal_mark(digits: str) -> str:
    """The last point or comma, unless it occurs twice and so groups thousands."""
    marks = [c for c in digits if c in ".,"]
    return marks[-1] if marks and marks.count(marks[-1]) == 1 else ""


@dataclass(frozen=True)
class Numerals:
    """`marks` holds the decimal marks that the surrounding numbers are known to use."""

    marks: frozenset[str] = frozenset(".")

    @classmethod
    def judging_by(cls, texts: Iterable[str], otherwise: str) -> "Numerals":
        shapes = {text[:2] + text[2:].translate(_SAME_SHAPE) for text in texts}  # a million values have few
        found = (parts for parts in map(_parts, shapes) if parts)
        marks = {_decimal_mark(digits) for _, digits, *rest in found if any(rest) or not _EITHER.fullmatch(digits)}
        return cls(frozenset(marks - {""} or otherwise))

    def read(self, text: str, name: str, *, whole: bool = False, fraction: bool = False) -> float | int:
        """`fraction` is for a number below 1, which may be a percentage and has no thousands."""
        if text.strip().lower().lstrip("+-") in ("inf", "infinity", "nan") and text.count("-") + text.count("+") < 2:
            return float(text)
        parts = _parts(text)
        if parts is None or (parts[3] and not fraction):
            raise InputError(f"{name} must be a number, not {text!r:.60}")
        sign, digits, exponent, percent = parts
        mark = _decimal_mark(digits)
        if _EITHER.fullmatch(digits) and not (fraction or exponent):
            is_round = digits.endswith("000")
            if whole or self.marks != {mark} or (mark == "," and is_round):
                both = f"{digits.replace(mark, '')} or {float(digits.replace(mark, '.')):g}"
                raise InputError(
                    f"{name} {text.strip()!r} is ambiguous: it could be {both}. "
                    "Write it without a thousands separator, or with more or fewer decimals"
                )
        integer, _, decimals = digits.rpartition(mark) if mark else (digits, "", "")
        if not (re.fullmatch(r"\d*", integer) or _GROUPED.fullmatch(integer)) or not re.fullmatch(r"\d*", decimals):
            raise InputError(f"{name} must be a number, not {text!r:.60}")
        integer = re.sub(r"\D", "", integer)
        number = Decimal(f"{sign}{integer or 0}.{decimals}{exponent}")
        if whole and number == number.to_integral_value() and abs(number) < 1e300:
            return int(number)
        return float(number / 100 if percent else number)


def decimal_comma_warning(text: str, name: str, value: float) -> tuple[str, ...]:
    """For a place where commas also separate things: how a number with a decimal comma was read."""
    parts = _parts(text)
    if parts is None or _decimal_mark(parts[1]) != "," or "." in parts[1]:
        return ()
    return (f"{name} {text.strip()!r} was read as the one number {value!r}, with a decimal comma",)
