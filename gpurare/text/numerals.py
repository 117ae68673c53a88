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
_CODES = (
    "AED ARS AUD BGN BMD BRL CAD CHF CLP CNY COP CZK DKK EGP EUR GBP HKD HUF IDR ILS INR ISK JPY KES KRW "
    "MXN MYR NGN NOK "
    "NZD PEN PHP PKR PLN QAR RMB RON RSD RUB SAR SEK SGD THB TRY TWD UAH USD VND ZAR"
)
_SIGNS = r"(?:US|AU?|CA?|HK|NZ|S|R|MX|NT)?\$|[¢-¥\u20a0-\u20bf฿円元]|kr\.?|S?Fr\.|Rs\.?|zł|Kč|Ft|lei|Euro?s?"
CURRENCY = f"{_CODES.replace(' ', '|')}|{_SIGNS}"
_MONEY = re.compile(
    rf"(?P<sign>[-+]?) ?(?P<before>{CURRENCY})? ?(?P<number>[-+]?[\d.,_ ']*\d[.,]?(?:e[-+]?\d+)?|"
    r"-)(?:(?<=[.,])[-\u2013]+)?"
    rf"(?P<minus>-?) ?(?P<after>{CURRENCY})?",
    re.IGNORECASE,
)
_BRACKETED = re.compile(r"([^\d()]*)\(([^()+-]*)\)([^\d()]*)")


def _plain(text: str) -> str:
    # NFKC would turn the power in 10^3, written as a superscript, into a digit.
    if not text.isascii():
        text = "".join(c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c) for c in text)
    return text.replace("\u2212", "-").replace("\u2019", "'").strip().lstrip("'")


def _money(text: str) -> tuple[str, str] | None:
    """An amount as accounts write it, with a plain sign and no currency; and that currency."""
    brackets = _BRACKETED.fullmatch(text)
    if not (found := _MONEY.fullmatch("".join(brackets.groups()).strip() if brackets else text)):
        return None
    currency = (found["before"] or found["after"] or "").upper()
    if found["number"] == "-":
        return ("0", currency) if currency else None
    return "-" * bool(brackets) + found["sign"] + found["minus"] + found["number"].strip(), currency


def currency_of(text: str) -> str:
    return (_money(_plain(text)) or ("", ""))[1]


def shapes_of(texts: Iterable[str]) -> set[str]:
    """The texts with most digits made alike. A million values have few shapes."""
    return {text[:2] + text[2:].translate(_SAME_SHAPE) for text in texts}


def _parts(text: str) -> tuple[str, ...] | None:
    """The sign, the digits, the exponent and the per cent sign."""
    plain = _plain(text)
    match = _PARTS.fullmatch(plain.lower()) or _PARTS.fullmatch((_money(plain) or ("",))[0].lower())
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
    groups: frozenset[str] = frozenset()  # the marks that they are known to use for thousands

    @classmethod
    def judging_by(cls, texts: Iterable[str], otherwise: str) -> "Numerals":
        found = (parts for parts in map(_parts, shapes_of(texts)) if parts)
        marks = {_decimal_mark(digits) for _, digits, *rest in found if any(rest) or not _EITHER.fullmatch(digits)}
        return cls(frozenset(marks - {""} or otherwise))

    @classmethod
    def of_amounts(cls, texts: list[str], otherwise: str) -> tuple["Numerals", str | None]:
        """The numerals of a column of amounts, and a remark if how 1.250 is read there rests on a guess."""
        shapes = shapes_of(texts)
        marks = cls.judging_by(shapes, "").marks
        digits = {parts[1] for parts in map(_parts, shapes) if parts and not any(parts[2:])}
        unclear = {_decimal_mark(own) for own in digits if _EITHER.fullmatch(own)}
        groups = {c for own in digits for c in ".," if c in own and c != _decimal_mark(own)} - marks
        if len(marks) == 1 or any(map(currency_of, shapes)):  # money has no third decimal
            groups |= unclear - marks
        if marks or groups or len(unclear) != 1:
            return cls(marks or frozenset(otherwise), frozenset(groups)), None
        typed = [text.strip() for text in texts if _EITHER.fullmatch(text.strip().lstrip("-"))]
        # Whoever writes 250 for 250.000 would write 1.25 for 1.250.
        if any(own.isdigit() and len(own) < 4 and int(own) for own in digits) and any(t.endswith("0") for t in typed):
            return cls(groups=frozenset(unclear)), f"{typed[0]!r} and its like were read with a thousands separator"
        guess = (
            f"{typed[0]!r} and its like were read with a decimal point, which might group thousands" if typed else None
        )
        return cls(frozenset(otherwise)), guess

    def read(self, text: str, name: str, *, whole: bool = False, fraction: bool = False) -> float | int:
        """`fraction` is for a number below 1, which may be a percentage and has no thousands."""
        if text.strip().lower().lstrip("+-") in ("inf", "infinity", "nan") and text.count("-") + text.count("+") < 2:
            return float(text)
        parts = _parts(text)
        if parts is None or (parts[3] and not fraction):
            raise InputError(f"{name} must be a number, not {text!r:.60}")
        sign, digits, exponent, percent = parts
        mark = _decimal_mark(digits)
        if _EITHER.fullmatch(digits) and not (fraction or exponent) and mark in self.groups:
            mark = ""
        elif _EITHER.fullmatch(digits) and not (fraction or exponent):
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
