"""What the frozen classes that users build have in common."""

import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any, TypeVar

from gpurare.core.limits import MAX_NESTING, did_you_mean
from gpurare.errors import InputError

Class = TypeVar("Class", bound=type)


class WrongType(InputError, TypeError):
    """Bad input, of the kind that Python reports as a TypeError."""


@dataclass(frozen=True, repr=False)
class Record:
    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the fields and the depth, and nothing that was worked out from them."""
        return {name: value for name, value in vars(self).items() if name not in ("_plain", "_as_sum", "joint")}

    def _nest(self, *inner: Any) -> None:
        """Notes how deep the record is, and refuses one past the limit."""
        self._set("_depth", depth := 1 + max((getattr(own, "_depth", 0) for own in inner), default=0))
        if depth > MAX_NESTING:
            raise InputError(f"the model is nested too deeply: more than the limit of {MAX_NESTING} levels")

    def _written(self, *leading: str, named_from: int) -> str:
        """As model text: `leading`, and then by name the later fields that are not at their defaults."""
        later = [(field, getattr(self, field.name)) for field in fields(self)[named_from:]]
        named = [
            f"{field.name}={list(value) if type(value) is tuple else value!r}"
            for field, value in later
            if value != field.default
        ]
        return f"{type(self).__name__}({', '.join([*leading, *named])})"


def explains_keywords(ours: Mapping[str, str], aliases: Mapping[str, str] | None = None) -> Callable[[Class], Class]:
    """Makes a class answer other packages' keywords with `ours`, and accept `aliases`."""

    def decorate(kind: Any) -> Any:
        initialise, known = kind.__init__, list(inspect.signature(kind).parameters)

        @functools.wraps(initialise)
        def checked(self: Any, *arguments: Any, **keywords: Any) -> None:
            keywords = {(aliases or {}).get(name, name): value for name, value in keywords.items()}
            if unknown := [name for name in keywords if name not in known]:
                raise WrongType(f"{kind.__name__} has no keyword {unknown[0]!r}{did_you_mean(unknown[0], known, ours)}")
            initialise(self, *arguments, **keywords)

        kind.__init__ = checked
        return kind

    return decorate
