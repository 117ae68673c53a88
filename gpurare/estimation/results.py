"""What the public functions return."""

import math
import numbers
import operator
from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass, fields, replace
from statistics import NormalDist
from typing import Any, overload

from gpurare.core.limits import number_between
from gpurare.models import Model

_MOST_DIGITS = 17  # of a double


def with_error(value: float, error: float) -> str:
    """The value to the second digit of its error, and the error."""
    if not error:
        return f"{value:.10g} (exact)"
    if not (math.isfinite(value) and math.isfinite(error) and value):
        return f"{value:g} ± {error:.2g}"
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2
    shown = f"{value:#.{min(max(digits, 1), _MOST_DIGITS)}g}".replace(".e", "e").rstrip(".")
    return f"{shown} ± {error:.2g}"


def _of_value(operation: Callable[[Any, Any], Any], is_reflected: bool = False) -> Callable[["Estimate", Any], Any]:
    def method(self: "Estimate", other: Any) -> Any:
        other = other.value if isinstance(other, Estimate) else other
        return operation(other, self.value) if is_reflected else operation(self.value, other)

    return method


@numbers.Real.register
@dataclass(frozen=True, repr=False)
class Estimate:
    """A value and its standard error, as the functions return it. In arithmetic and formats it is its value.

    Parameters
    ----------
    quantity : str
        "tail_probability", "value_at_risk", "expected_shortfall", "expected_value" or "contribution".
    threshold, level : float or None
        Where it was asked for.
    value, standard_error : float
        The error includes that of the tabulated laws. It is 0 only for an exact value.
    replicates : int
        0 if nothing was simulated.
    method, backend : str
        Those that ran. The method is "exact" if none was needed.
    seed : int
        Passed as `rng`, it repeats the call.
    seconds : float
        How long the call took.
    converged : bool
        Whether the relative error is within `rtol`, also in a run with a set number of `replicates`.
    warnings : tuple of str
        Every doubt about the result. Read them before trusting the error.

    Examples
    --------
    >>> import gpurare as gr
    >>> from scipy import stats
    >>> estimate = gr.tail_probability(gr.Sum(stats.expon(), 2), 70, rng=1)
    >>> f"{estimate:.1e}", estimate.converged, estimate.warnings
    ('2.8e-29', True, ())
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
        """The standard error over the size of the value."""
        if not self.standard_error:
            return 0.0
        return self.standard_error / abs(self.value) if abs(self.value) > 0 else math.inf

    def confidence_interval(self, level: float = 0.95) -> tuple[float, float]:
        """The normal interval; for a probability, cut off at 0 and 1.

        Parameters
        ----------
        level : float
            The chance that it holds the true value.

        Returns
        -------
        low, high : float
        """
        reach = -NormalDist().inv_cdf((1 - number_between(level, "level", 0, 1)) / 2) * self.standard_error
        low, high = (-math.inf, math.inf) if math.isinf(reach) else (self.value - reach, self.value + reach)
        return (low, high) if self.threshold is None else (max(low, 0.0), min(high, 1.0))

    def to_dict(self) -> dict[str, Any]:
        """The fields and `relative_error`.

        Returns
        -------
        dict
            Of plain Python values.
        """
        record = {}
        for field in fields(self):
            record[field.name] = getattr(self, field.name)
            if field.name == "standard_error":
                record["relative_error"] = self.relative_error
        return record | {"warnings": list(self.warnings)}

    def __float__(self) -> float:
        return self.value

    __add__, __radd__ = _of_value(operator.add), _of_value(operator.add, True)
    __sub__, __rsub__ = _of_value(operator.sub), _of_value(operator.sub, True)
    __mul__, __rmul__ = _of_value(operator.mul), _of_value(operator.mul, True)
    __truediv__, __rtruediv__ = _of_value(operator.truediv), _of_value(operator.truediv, True)
    __floordiv__, __rfloordiv__ = _of_value(operator.floordiv), _of_value(operator.floordiv, True)
    __pow__, __rpow__ = _of_value(operator.pow), _of_value(operator.pow, True)
    __lt__, __le__, __gt__, __ge__ = map(_of_value, (operator.lt, operator.le, operator.gt, operator.ge))

    def __eq__(self, other: object) -> Any:
        """Two estimates are equal if all their fields are."""
        return astuple(self) == astuple(other) if isinstance(other, Estimate) else self.value == other

    def __hash__(self) -> int:
        return hash(self.value)

    def __neg__(self) -> float:
        return -self.value

    def __pos__(self) -> float:
        return self.value

    def __abs__(self) -> float:
        return abs(self.value)

    def __int__(self) -> int:
        return int(self.value)

    def __round__(self, digits: int | None = None) -> Any:
        return round(self.value, digits)

    def __array_ufunc__(self, function: Any, method: str, *inputs: Any, **keywords: Any) -> Any:
        return getattr(function, method)(*(x.value if isinstance(x, Estimate) else x for x in inputs), **keywords)

    def __format__(self, specification: str) -> str:
        """With a specification, such as ".3e", that of the value."""
        is_numeric = specification[-1:] in tuple("eEfFgGn%") or "." in specification or "," in specification
        return format(self.value if is_numeric else str(self), specification)

    def __repr__(self) -> str:
        notes = "" if self.converged else ", converged=False"
        notes += f", warnings={len(self.warnings)}" if self.warnings else ""
        return f"Estimate({with_error(self.value, self.standard_error)}, method={self.method!r}{notes})"


def with_warnings(estimate: Estimate, warnings: tuple[str, ...]) -> Estimate:
    """Adds warnings about how the question was read."""
    return replace(estimate, warnings=warnings + estimate.warnings)


def aligned(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _row(estimate: Estimate) -> list[str]:
    notes = ["not converged"] * (not estimate.converged) + ["see its warnings"] * bool(estimate.warnings)
    place = f"{estimate.threshold:.10g}" if estimate.level is None else str(estimate.level)
    return [place, with_error(estimate.value, estimate.standard_error), ", ".join([estimate.method, *notes])]


@dataclass(frozen=True, repr=False)
class Curve(Sequence[Estimate]):
    """A sequence of estimates, one for each threshold or level in the order given. It prints as a table,
    and ``pandas.DataFrame`` takes it.

    Neighbouring thresholds may share draws, so their errors are correlated.

    Parameters
    ----------
    model : model
        The one that was asked about.
    estimates : tuple of Estimate

    Examples
    --------
    >>> import gpurare as gr
    >>> from scipy import stats
    >>> gr.tail_curve(gr.Sum(stats.lomax(2), 1), [9, 999])
    threshold  tail probability  method
    9          0.01 (exact)      exact
    999        1e-06 (exact)     exact
    """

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

    def __repr__(self) -> str:
        if not self.estimates:
            return f"Curve({self.model!r}, ())"
        header = ["threshold" if self[0].level is None else "level", self[0].quantity.replace("_", " "), "method"]
        return aligned([header, *map(_row, self)])

    def plot(self, ax: Any = None, *, return_periods: bool = False, **keywords: Any) -> Any:
        """Draw the curve with its 95% band. A tail gets the one-big-jump approximation, and a portfolio's parts.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            By default, those of a new figure. This needs the extra 'plot'. Pass those of one curve to another to
            overlay them, as for gross and net.
        return_periods : bool
            Whether to draw the loss against its return period.
        **keywords
            For Matplotlib's ``plot``, such as `label` and `color`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from gpurare.plot import plot_curve, plot_levels

        points = [(e.level or e.threshold or 0.0, e.value, *e.confidence_interval()) for e in self]
        if self.estimates and self[0].level is not None:
            return plot_levels(self.model, points, self[0].quantity.replace("_", " "), ax, return_periods, keywords)
        return plot_curve(self.model, points, ax, return_periods, keywords)
