"""The models: frozen data that say which quantity's tail is wanted."""

from dataclasses import dataclass, fields
from typing import Any

from gpurare.core.limits import MAX_COUNT, number_between, whole_number
from gpurare.laws.scipy_laws import check_distribution, describe, is_distribution


@dataclass(frozen=True, repr=False)
class Model:
    def __repr__(self) -> str:
        values = (getattr(self, field.name) for field in fields(self))
        shown = (describe(value) if is_distribution(value) else repr(value) for value in values if value is not None)
        return f"{type(self).__name__}({', '.join(shown)})"

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def _check_interarrival(self, interarrival: Any) -> None:
        if is_distribution(interarrival):
            check_distribution(interarrival, "interarrival")
        else:
            self._set("interarrival", number_between(interarrival, "a constant interarrival time"))


@dataclass(frozen=True, repr=False)
class Sum(Model):
    """X1 + ... + XN, for independent increments with a continuous SciPy law.

    `count` is a whole number or a discrete SciPy law, with SciPy's meaning: `geom(p)` starts at 1,
    and `geom(p, loc=-1)` at 0. A sum of no terms is 0.
    """

    increment: Any
    count: Any

    def __post_init__(self) -> None:
        check_distribution(self.increment, "the increment")
        if is_distribution(self.count):
            check_distribution(self.count, "the count", discrete=True)
        else:
            self._set("count", whole_number(self.count, "the count", 0, MAX_COUNT))


@dataclass(frozen=True, repr=False)
class Maximum(Model):
    """The largest of the partial sums 0, X1, X1 + X2, ..., over `horizon` steps or for ever."""

    increment: Any
    horizon: int | None = None

    def __post_init__(self) -> None:
        check_distribution(self.increment, "the increment")
        if self.horizon is not None:
            self._set("horizon", whole_number(self.horizon, "the horizon", 1, MAX_COUNT))


@dataclass(frozen=True, repr=False)
class Queue(Model):
    """The steady-state wait before service in a G/G/1 queue. `interarrival` is a law or a constant."""

    service: Any
    interarrival: Any

    def __post_init__(self) -> None:
        check_distribution(self.service, "service")
        self._check_interarrival(self.interarrival)


@dataclass(frozen=True, repr=False)
class Ruin(Model):
    """An insurer's largest net loss, claims less premiums. Its tail at the initial capital is the ruin probability.

    `interarrival`, the time between claims, is a law or a constant.
    """

    claims: Any
    interarrival: Any
    premium_rate: float

    def __post_init__(self) -> None:
        check_distribution(self.claims, "claims")
        self._check_interarrival(self.interarrival)
        self._set("premium_rate", number_between(self.premium_rate, "premium_rate"))
