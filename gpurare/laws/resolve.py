"""Makes tables of anything that stands for a law: a SciPy distribution, a number, or one of our own."""

import math
import numbers
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import fields
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from gpurare.core.arrays import Floats
from gpurare.core.limits import MAX_COUNT, real_number, whole_number
from gpurare.core.records import Record
from gpurare.errors import InputError
from gpurare.laws import count_law, scipy_laws
from gpurare.laws.calls import Memory
from gpurare.laws.components import Components
from gpurare.laws.count_law import CountLaw
from gpurare.laws.discrete import discrete_components
from gpurare.laws.law import Law
from gpurare.laws.mixed import merged

_LARGEST = 1e280  # a table's limit
_WHOLE = 1e-9  # the rounding that a layer's shift may leave in a count
_made: Memory[Any] = Memory(96)


class Composite:
    """A law that is made from data or from other laws."""

    def ingredients(self) -> tuple[Any, ...]:
        """The laws that it is made from."""
        raise NotImplementedError

    def parameters(self) -> Hashable:
        """All else that defines it."""
        raise NotImplementedError

    def combined(self, components: list[Components]) -> Components:
        """From those of its ingredients."""
        raise NotImplementedError

    @property
    def is_law(self) -> bool:
        return True


class NeedsSolver(InputError):
    """A model stands for a law where nothing is there to tabulate it."""


def _no_tabulator(model: Any) -> Components:
    raise NeedsSolver(f"{describe(model):.60} is a total, which cannot be used here")


_tabulator: ContextVar[Callable[[Any], Components]] = ContextVar("tabulator", default=_no_tabulator)


class _Made(NamedTuple):
    key: Hashable  # equal for equal laws, and changed when a user's law is
    components: Components


def is_law(value: Any) -> bool:
    return value.is_law if isinstance(value, Composite) else scipy_laws.is_distribution(value)


def describe(value: Any) -> str:
    return scipy_laws.describe(value) if scipy_laws.is_distribution(value) else repr(value)


def checked_law(value: Any, role: str) -> Any:
    """`value`, with a number as a float."""
    if isinstance(value, numbers.Real | Decimal) or getattr(value, "shape", None) == ():
        if not abs(number := real_number(value, role)) < _LARGEST:
            raise InputError(f"{role} must be finite and below {_LARGEST:g} in size, not {number:g}")
        return number
    if reason := getattr(value, "_no_law", None):
        raise InputError(f"{role} must be a law or a model, but {reason}")
    if not isinstance(value, Composite | Record):
        scipy_laws.check_distribution(value, role)
    return value


def checked_count(value: Any) -> Any:
    """`value`, with a number as an int."""
    if isinstance(value, Composite) and value.is_law:
        count_law_of(value)
    elif isinstance(value, Record):
        raise InputError(f"the count must be a number or a discrete law, and {value!r:.60} is a model")
    elif not scipy_laws.is_distribution(value):
        return whole_number(value, "the count", 0, MAX_COUNT)
    else:
        scipy_laws.check_distribution(value, "the count")
        if not scipy_laws.is_discrete(value):
            raise InputError(f"the count must be a discrete distribution, but {describe(value)} is continuous")
    return value


def _remembered(key: Hashable, source: Any, build: Any) -> Any:
    return _made.get(key, source, build, lambda _: b"")


def _made_of(value: Any) -> _Made:
    if isinstance(value, float):
        return _Made(value, Components.atom(value))
    if isinstance(value, Composite):
        inner = [_made_of(law) for law in value.ingredients()]
        key = (type(value).__name__, value.parameters(), *(made.key for made in inner))
        return _Made(key, _remembered(key, inner, lambda: value.combined([made.components for made in inner])))
    if isinstance(value, Record):
        components = _tabulator.get()(value)
        return _Made(("total", id(components)), components)
    if scipy_laws.is_discrete(value):
        components = discrete_components(value)
        return _Made(("listed", id(components)), components)
    components = scipy_laws.components_of(value)
    return _Made(components.pieces[0].law, components)


@contextmanager
def totals_by(tabulator: Callable[[Any], Components]) -> Iterator[None]:
    """Lets models stand for laws. Their tables take a solver, which lies above this layer."""
    token = _tabulator.set(tabulator)
    try:
        yield
    finally:
        _tabulator.reset(token)


def _changeable(value: Any) -> Iterator[Any]:
    """The SciPy distributions within a model. A user's own may be changed in place."""
    if isinstance(value, Record | tuple):
        for inner in value if isinstance(value, tuple) else (getattr(value, field.name) for field in fields(value)):
            yield from _changeable(inner)
    elif scipy_laws.is_distribution(value) and scipy_laws.parameters_of(value) is None:
        yield value


def remembered_total(model: Any, accuracy: Hashable, build: Callable[[], Components]) -> Components:
    """`build()`, kept for as long as the model's laws stay the same."""
    inner = [_made_of(law) for law in _changeable(model)]
    found: Components = _remembered(
        ("total", id(model), accuracy, *(made.key for made in inner)), (model, inner), build
    )
    return found


def check_now(law: Any) -> None:
    """Refuses a composite law that cannot be made. One of a total is left until it is used."""
    with suppress(NeedsSolver):
        _made_of(law)


def components_of(value: Any) -> Components:
    return _made_of(value).components


def law_of(value: Any) -> Law:
    """The tables of what `checked_law` has passed."""
    made = _made_of(value)
    if isinstance(made.key, Law) and not len(made.components.values):
        return made.key
    law: Law = _remembered((Law, made.key), made, lambda: made.components.law(describe(value)))
    return law


def _as_count(name: str, components: Components) -> CountLaw:
    values, masses = merged(components.values.round(), components.masses)
    if (
        not all(piece.is_discrete for piece in components.pieces)
        or (np.abs(components.values.round() - components.values) > _WHOLE).any()
    ):
        raise InputError(f"the count {name} takes values that are not whole numbers")
    low = min([*values[:1].tolist(), *(piece.low + 0.5 for piece in components.pieces)])
    high = max([*values[-1:].tolist(), *(piece.high for piece in components.pieces)])
    if low < 0:
        raise InputError(f"the count {name} can be negative: its support starts at {low:g}")
    if not len(values) or values[-1] > MAX_COUNT:
        raise InputError(f"the count {name} is past the limit of {MAX_COUNT:,} terms")
    if low == high:
        return CountLaw.fixed(int(low))

    def log_pmf(counts: Floats) -> Floats:
        place = np.minimum(np.searchsorted(values, counts), len(values) - 1)
        logs = np.where(values[place] == counts, np.log(masses[place]), -np.inf)
        for piece in components.pieces:
            logs = np.logaddexp(logs, piece.log_density(np.asarray(counts, dtype=float)))
        return logs

    last = math.floor(high) if math.isfinite(high) else high
    return CountLaw(name, log_pmf, int(low), last, int(values[masses.argmax()]), has_gaps=not components.pieces)


def count_law_of(value: Any) -> CountLaw:
    """The law of what `checked_count` has passed."""
    if not isinstance(value, Composite):
        return count_law.count_law_of(value)
    made = _made_of(value)
    law: CountLaw = _remembered((CountLaw, made.key), made, lambda: _as_count(describe(value), made.components))
    return law


def forget_tables() -> None:
    """Derived tables are kept by the identity of these."""
    _made.clear()
    scipy_laws.forget_tables()
