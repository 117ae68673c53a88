"""The options that every estimate takes, checked once."""

import inspect
import numbers
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypedDict, TypeVar

import numpy as np

from gpurare.backends import BACKENDS
from gpurare.core.limits import DEFAULT_RTOL, MAX_REPLICATES, did_you_mean, number_between, real_number, whole_number
from gpurare.errors import InputError
from gpurare.methods.base import Method
from gpurare.methods.registry import BY_NAME

SEED_LIMIT = 10**15  # a spreadsheet keeps 15 digits
_MOST_DEVICES, _MOST_THREADS = 1024, 4096  # more is a slip of the finger
PRECISIONS = ["auto", "single", "double"]
Function = TypeVar("Function", bound=Callable[..., Any])
_SYNONYMS = (
    {"float32": "'single'", "float64": "'double'"}
    | dict.fromkeys(("gpu", "cupy", "nvidia"), "'cuda'")
    | dict.fromkeys(("mc", "montecarlo"), "'crude'")
)


def usable_threads() -> int:
    """The cores this process may use: a container's quota is often far below its host's count."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    try:
        with open("/sys/fs/cgroup/cpu.max", encoding="ascii") as limits:
            quota, period = limits.read().split()
        return max(min(cores, -(-int(quota) // int(period))), 1)
    except (OSError, ValueError):
        return cores


def seed_of(rng: Any) -> int:
    """An integer that repeats the run. A generator is advanced, as in SciPy."""
    if isinstance(rng, numbers.Integral) and not isinstance(rng, bool) and int(rng) >= 0:
        return int(rng)
    if isinstance(rng, np.random.RandomState):
        return int(rng.randint(SEED_LIMIT, dtype=np.int64))
    try:
        if not isinstance(rng, bool | str):
            return int(np.random.default_rng(rng).integers(SEED_LIMIT))
    except (TypeError, ValueError):
        pass
    raise InputError(f"the seed (rng) must be a whole number from 0, or a NumPy generator, not {rng!r:.60}")


def _one_of(name: Any, known: list[str], role: str) -> str:
    if not isinstance(name, str) or name not in known:
        hint = did_you_mean(str(name)[:60], known, _SYNONYMS)
        raise InputError(f"unknown {role} {name!r:.60}{hint} The choices are {', '.join(known)}.")
    return name


def method_of(method: Any) -> Method | None:
    """The method object, or None for "auto"."""
    if isinstance(method, Method):
        return method
    if isinstance(method, type) and method in BY_NAME.values():
        raise InputError(f"method must be an object, not a class: write {method.__name__}()")
    name = _one_of(method, ["auto", *BY_NAME], "method")
    return None if name == "auto" else BY_NAME[name]()


class Options(TypedDict, total=False):
    """The keywords of every public function, for type checkers. `Settings.checked` has their defaults."""

    method: str | Method
    rtol: float
    replicates: int | None
    max_seconds: float | None
    backend: str
    device: int | None
    threads: int | None
    rng: Any
    executor: Any
    progress: bool | None
    precision: str


@dataclass(frozen=True)
class Settings:
    method: Method | None
    rtol: float
    replicates: int | None
    max_seconds: float
    backend: str
    device: int | None
    threads: int
    seed: int
    executor: Any
    progress: bool | None
    precision: str = "auto"
    most_work: float = np.inf  # draws, past which the call gives up so that it can be run with more threads

    @classmethod
    def checked(
        cls,
        method: Any = "auto",
        rtol: Any = DEFAULT_RTOL,
        replicates: Any = None,
        max_seconds: Any = 60,
        backend: Any = "auto",
        device: Any = None,
        threads: Any = None,
        rng: Any = None,
        executor: Any = None,
        progress: Any = None,
        precision: Any = "auto",
    ) -> "Settings":
        seconds = np.inf if max_seconds is None else real_number(max_seconds, "max_seconds")
        if seconds <= 0:
            raise InputError(f"max_seconds must be above 0, not {seconds:g}")
        if executor is not None and not hasattr(executor, "submit"):
            raise InputError(f"executor must be a Dask Client or a concurrent.futures.Executor, not {executor!r:.60}")
        if progress not in (None, True, False):
            raise InputError(f"progress must be True, False or None, not {progress!r:.60}")
        backend = _one_of(backend, ["auto", *BACKENDS], "back end")
        if device is not None and backend not in ("auto", "cuda"):
            raise InputError(f"device picks a GPU, so it does not go with the {backend} back end")
        return cls(
            method_of(method),
            number_between(rtol, "rtol", 0, 1),
            None if replicates is None else whole_number(replicates, "replicates", 1, MAX_REPLICATES),
            seconds if replicates is None else np.inf,
            backend,
            None if device is None else whole_number(device, "device", 0, _MOST_DEVICES - 1),
            usable_threads() if threads is None else whole_number(threads, "threads", 1, _MOST_THREADS),
            seed_of(rng),
            executor,
            progress,
            _one_of(precision, PRECISIONS, "precision"),
        )

    @classmethod
    def of(cls, options: Options) -> "Settings":
        if unknown := [name for name in options if name not in Options.__annotations__]:
            hint = did_you_mean(unknown[0], list(Options.__annotations__), {"seed": "'rng'"})
            raise TypeError(f"got an unexpected keyword argument {unknown[0]!r}{hint}")
        return cls.checked(**options)


def default_options() -> dict[str, Any]:
    return {name: parameter.default for name, parameter in inspect.signature(Settings.checked).parameters.items()}


def takes_options(function: Function) -> Function:
    """Spells out a function's `**options` for `help` and `inspect.signature`."""
    signature, defaults = inspect.signature(function), inspect.signature(Settings.checked).parameters
    options = [
        defaults[name].replace(kind=inspect.Parameter.KEYWORD_ONLY, annotation=annotation)
        for name, annotation in Options.__annotations__.items()
    ]
    vars(function)["__signature__"] = signature.replace(parameters=[*[*signature.parameters.values()][:-1], *options])
    return function
