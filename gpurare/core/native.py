"""Lets the extension stand in for the NumPy functions that set-up spends its time in. See kernels/cpu/host.hpp."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])
_is_wanted: ContextVar[bool] = ContextVar("is_wanted", default=True)


def native(function: Function) -> Function:
    """Calls the extension's function of the same name instead, where that has been built."""
    try:
        compiled = getattr(import_module("gpurare._cpu"), function.__name__.lstrip("_"))
    except (ImportError, AttributeError):
        return function

    @functools.wraps(function)
    def either(*arguments: Any) -> Any:
        return (compiled if _is_wanted.get() else function)(*arguments)

    return cast(Function, either)


@contextmanager
def numpy_only() -> Iterator[None]:
    """The oracle must share no code with the kernels that it checks."""
    token = _is_wanted.set(False)
    try:
        yield
    finally:
        _is_wanted.reset(token)
