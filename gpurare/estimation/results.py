"""What an estimation finds, and what the public functions return."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from statistics import NormalDist
from typing import Any, NamedTuple, overload

from gpurare.core.limits import number_between
from gpurare.models import Model

_MOST_DIGITS = 17  # of a double


class Result(NamedTuple):
    """An `Estimate` in the making."""

    value: float
    error: float = 0.0
    replicates: int = 0
    method: str = "exact"
    doubts: tuple[str, ...] = ()

    def doubting(self, *doubts: str) -> "Result":
        return self._replace(doubts=tuple(dict.fromkeys((*self.doubts, *doubts))))


def with_error(value: float, error: float) -> str:
    """The value to the second digit of its error, and the error."""
    if not error:
        return f"{value:.10g} (exact)"
    if not (math.isfinite(value) and math.isfinite(error) and value):
        return f"{value:g} ± {error:.2g}"
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2
    shown = f"{value:#.{min(max(digits, 1), _MOST_DIGITS)}g}".replace(".e", "e").rstrip(".")
    return f"{shown} ± {error:.2g}"


@dataclass(frozen=True, repr=False)
class Estimate:
    """A value and its standard error, which includes the error of the tabulated laws.

    `quantity` is "tail_probability" (at `threshold`), or "value_at_risk" or "expected_shortfall" (at
    `level`). `method` is the one that ran, or "exact". `seed`, passed as `rng`, repeats the call.
    `converged` is false if the run stopped short of `rtol`. Read `warnings` before trusting the error.
    """

    quantity: str
    threshold: float | None
    level: float | None
    value: float
    standard_error: float
    replicates: int
    method: str
    backend: str
    seed: int
    seconds: float
    converged: bool
    warnings: tuple[str, ...]

    @property
    def relative_error(self) -> float:
        if not self.standard_error:
            return 0.0
        return self.standard_error / abs(self.value) if abs(self.value) > 0 else math.inf

    def confidence_interval(self, level: float = 0.95) -> tuple[float, float]:
        """The normal interval; for a probability, cut off at 0 and 1."""
        reach = -NormalDist().inv_cdf((1 - number_between(level, "level", 0, 1)) / 2) * self.standard_error
        low, high = (-math.inf, math.inf) if math.isinf(reach) else (self.value - reach, self.value + reach)
        return (low, high) if self.threshold is None else (max(low, 0.0), min(high, 1.0))

    def to_dict(self) -> dict[str, Any]:
        """The fields and `relative_error`, as plain Python values."""
        record = {}
        for field in fields(self):
            record[field.name] = getattr(self, field.name)
            if field.name == "standard_error":
                record["relative_error"] = self.relative_error
        return record | {"warnings": list(self.warnings)}

    def __float__(self) -> float:
        return self.value

    def __format__(self, specification: str) -> str:
        """With a specification, such as ".3e", that of the value."""
        is_numeric = specification[-1:] in tuple("eEfFgGn%") or "." in specification or "," in specification
        return format(self.value if is_numeric else str(self), specification)

    def __repr__(self) -> str:
        notes = "" if self.converged else ", converged=False"
        notes += f", warnings={len(self.warnings)}" if self.warnings else ""
        return f"Estimate({with_error(self.value, self.standard_error)}, method={self.method!r}{notes})"


def with_doubts(estimate: Estimate, doubts: tuple[str, ...]) -> Estimate:
    """Adds doubts about how the question was read."""
    return replace(estimate, warnings=doubts + estimate.warnings)


@dataclass(frozen=True)
class Curve(Sequence[Estimate]):
    """A sequence of estimates, one for each threshold in the order given. Neighbours may share draws."""

    model: Model
    estimates: tuple[Estimate, ...]

    @overload
    def __getitem__(self, index: int) -> Estimate: ...
    @overload
    def __getitem__(self, index: slice) -> "Curve": ...
    def __getitem__(self, index: int | slice) -> "Estimate | Curve":
        return Curve(self.model, self.estimates[index]) if isinstance(index, slice) else self.estimates[index]

    def __len__(self) -> int:
        return len(self.estimates)

    def plot(self, ax: Any = None) -> Any:
        """Draw the curve, its 95% band and the one-big-jump approximation, and return the axes."""
        from gpurare.plot import plot_curve

        points = [(e.threshold or 0.0, e.value, *e.confidence_interval()) for e in self]
        return plot_curve(self.model, points, ax)
