"""The sizes past which input is refused, and the checks on plain numbers."""

import math
import numbers
from collections.abc import Iterable, Mapping
from decimal import Decimal
from typing import TypeGuard

from gpurare.errors import InputError

DEFAULT_RTOL = 1e-3
MAX_COUNT = 10**7
MIN_PROBABILITY = 1e-300
MAX_REPLICATES = 2**62
MAX_EXPRESSION_LENGTH = 10_000
MAX_BATCH_ROWS = 100_000
MAX_PARTS = 1000
MAX_NESTING = 32
MAX_FACTORS = 64
MAX_STATES = 32
MAX_OBSERVATIONS = 10**6

# What doubles can hold.
TINY = 1e-305  # stands in for 0 under a division or a logarithm
LARGEST_LOG = 700.0  # whose exponential is finite
HUGE_RATIO = 1e100  # whose square is finite


def real_number(value: object, name: str) -> float:
    """`value` as a float. Infinities pass; NaN, booleans and text do not."""
    if getattr(value, "shape", None) == ():
        value = value.item()  # type: ignore[attr-defined]
    if isinstance(value, bool) or not isinstance(value, numbers.Real | Decimal):
        raise InputError(f"{name} must be a number, not {value!r:.60}")
    try:
        number = math.nan if isinstance(value, Decimal) and value.is_nan() else float(value)
    except OverflowError:
        raise InputError(f"{name} is too large for a floating-point number") from None
    if math.isnan(number):
        raise InputError(f"{name} must be a number, not NaN")
    return number


def number_between(value: object, name: str, low: float = 0.0, high: float = math.inf) -> float:
    """`value` as a float strictly between `low` and `high`."""
    number = real_number(value, name)
    if not low < number < high:
        bounds = f"finite and above {low:g}" if high == math.inf else f"above {low:g} and below {high:g}"
        raise InputError(f"{name} must be {bounds}, not {number:g}")
    return number


def whole_number(value: object, name: str, low: int, high: int) -> int:
    """`value` as an int from `low` to `high`. A float such as 1e6 counts if it is whole."""
    number = real_number(value, name)
    if not (low <= number <= high and number.is_integer()):
        raise InputError(f"{name} must be a whole number from {low} to {high:,}, not {number:.12g}")
    return int(value) if isinstance(value, numbers.Integral) else int(number)


def did_you_mean(name: str, known: list[str], synonyms: Mapping[str, str] | None = None) -> str:
    """A hint to append to the message about an unknown name. `synonyms` words it for other tools' names."""
    from difflib import get_close_matches

    if meant := (synonyms or {}).get(name.lower().replace("_", "")):
        return f"; did you mean {meant}?"
    by_lowercase = {candidate.lower(): candidate for candidate in known}
    close = get_close_matches(name.lower(), by_lowercase, n=3)
    return f"; did you mean {' or '.join(repr(by_lowercase[c]) for c in close)}?" if close else "."


def is_sequence(values: object) -> TypeGuard[Iterable[object]]:
    return not isinstance(values, str | bytes) and isinstance(values, Iterable) and getattr(values, "shape", None) != ()


def real_numbers(values: object, name: str) -> list[float]:
    """A non-empty sequence of numbers, as floats."""
    if not is_sequence(values):
        raise InputError(f"{name} must be a sequence of numbers, not {values!r:.60}")
    floats = [real_number(value, f"each of {name}") for value in values]
    if not floats:
        raise InputError(f"{name} is empty")
    return floats


class Unresolved(InputError):
    """A refusal that still bounds the tail, so that a search for a quantile can step back from it."""

    at_most = math.inf


class TooSmall(Unresolved):
    at_most = 0.0


def too_small() -> TooSmall:
    return TooSmall(f"the probability is below {MIN_PROBABILITY:g}, the smallest that gpurare estimates")
