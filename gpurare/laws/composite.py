"""Laws that are made from other laws, or from data."""

import hashlib
import math
import numbers
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from gpurare.core.arrays import Floats
from gpurare.core.limits import (
    MAX_OBSERVATIONS,
    MAX_PARTS,
    MIN_PROBABILITY,
    is_sequence,
    number_between,
    real_number,
    real_numbers,
)
from gpurare.core.records import Record, WrongType, explains_keywords
from gpurare.errors import InputError
from gpurare.laws.components import Components
from gpurare.laws.mixed import merged
from gpurare.laws.payout import Payout
from gpurare.laws.resolve import Composite, check_now, checked_law, describe
from gpurare.text.grids import is_path, is_table
from gpurare.text.observations import observations_in, read_observations

_WEIGHTS_OFF = 1.001e-5  # from a total of 1, as SciPy's Mixture allows
_SHOWN_VALUES = 12
_SAMPLE = 30  # fewer weighted values are a table of probabilities, whose largest is meant as a bound


def given(components: Components, low: float, high: float, name: str, chance: float = 1.0) -> Components:
    """The law given low < X <= high, with the total mass `chance`."""
    within = components.between(low, high)
    if chance and not (mass := within.mass) >= MIN_PROBABILITY:
        bounds = [f"{word} {end:.12g}" for word, end in (("above", low), ("up to", high)) if math.isfinite(end)]
        raise InputError(f"{name} has no probability {' and '.join(bounds)}")
    return within.times(chance / mass) if chance else Components()


class Multiplies:
    """The arithmetic of a law or a model with a number."""

    __array_ufunc__ = None  # so that a NumPy number leaves the product to us

    def _times(self, factor: float) -> Any:
        return ScaledLaw(self, factor)

    def __mul__(self, factor: Any) -> Any:
        if not isinstance(factor, numbers.Real | Decimal):
            return NotImplemented
        return self._times(number_between(factor, "the factor that scales a loss"))

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> Any:
        if not isinstance(divisor, numbers.Real | Decimal):
            return NotImplemented
        return self * (1 / number_between(divisor, "the divisor that scales a loss"))

    def __sub__(self, other: Any) -> Any:
        if isinstance(other, numbers.Real) and hasattr(self, "__add__"):
            return self + -other
        return self.__rsub__(other)

    def __rsub__(self, other: Any) -> Any:
        raise WrongType(
            "losses cannot be subtracted, since each use of a model is an independent draw: "
            "for a loss less its own layer, write Net(loss, limit, attachment)"
        )


@dataclass(frozen=True, repr=False)
class ScaledLaw(Record, Multiplies, Composite):
    """A multiple of a law, as ``factor * law`` makes it."""

    law: Any
    factor: float

    def __post_init__(self) -> None:
        self._set("law", checked_law(self.law, "a law that is scaled"))
        self._nest(self.law)

    def __repr__(self) -> str:
        return f"{self.factor!r} * {describe(self.law)}"

    def _times(self, factor: float) -> Any:
        return ScaledLaw(self.law, number_between(factor * self.factor, "the factor that scales a loss"))

    def ingredients(self) -> tuple[Any, ...]:
        return (self.law,)

    def parameters(self) -> Hashable:
        return self.factor

    def combined(self, components: list[Components]) -> Components:
        return components[0].paid(Payout.scaling(self.factor))


@explains_keywords({"lb": "'low'", "ub": "'high'", "lower": "'low'", "upper": "'high'"})
@dataclass(frozen=True, repr=False)
class Truncated(Record, Multiplies, Composite):
    """A law given that low < X <= high.

    Parameters
    ----------
    law : law
        A SciPy distribution, or one of gpurare's laws.
    low, high : float
        The range, which leaves out `low` and takes in `high`.

    Examples
    --------
    A count that is never 0:

    >>> import gpurare as gr
    >>> from scipy import stats
    >>> count = gr.Truncated(stats.poisson(2), low=0)
    >>> round(gr.expected_value(count).value, 4)
    2.313
    """

    law: Any
    low: float = -math.inf
    high: float = math.inf

    def __post_init__(self) -> None:
        self._set("law", checked_law(self.law, "the truncated law"))
        self._nest(self.law)
        for end in ("low", "high"):
            self._set(end, real_number(getattr(self, end), end))
        if not self.low < self.high:
            raise InputError(f"the range of Truncated is empty: low ({self.low:g}) must be below high ({self.high:g})")
        check_now(self)

    def __repr__(self) -> str:
        return self._written(describe(self.law), named_from=1)

    def ingredients(self) -> tuple[Any, ...]:
        return (self.law,)

    def parameters(self) -> Hashable:
        return self.low, self.high

    def combined(self, components: list[Components]) -> Components:
        return given(components[0], self.low, self.high, describe(self.law))


@explains_keywords({"probs": "'weights'", "p": "'weights'"}, aliases={"components": "laws"})
@dataclass(frozen=True, repr=False)
class Mixture(Record, Multiplies, Composite):
    """One of several laws, picked at random.

    Parameters
    ----------
    laws : sequence of laws
        SciPy distributions, numbers, or gpurare's laws.
    weights : sequence of float, optional
        The chance of each, adding up to 1. By default they are equal.

    Examples
    --------
    A count that is 0 in two years of five, and otherwise Poisson:

    >>> import gpurare as gr
    >>> from scipy import stats
    >>> count = gr.Mixture([0, stats.poisson(10)], weights=[0.4, 0.6])
    >>> round(gr.expected_value(count).value, 9)
    6.0
    """

    laws: Iterable[Any]
    weights: Iterable[float] | None = None

    def __post_init__(self) -> None:
        if not is_sequence(self.laws) or not (laws := list(self.laws)):
            raise InputError(f"Mixture takes a list of laws, as in Mixture([a, b]), not {describe(self.laws):.60}")
        if len(laws) > MAX_PARTS:
            raise InputError(f"the mixture has {len(laws):,} laws, past the limit of {MAX_PARTS:,}")
        self._set("laws", tuple(checked_law(law, "each law of a mixture") for law in laws))
        self._nest(*self.laws)
        if self.weights is not None:
            self._set("weights", weights := tuple(real_numbers(self.weights, "the weights")))
            if len(weights) != len(laws):
                raise InputError(f"the mixture has {len(laws)} laws but {len(weights)} weights")
            if min(weights) < 0:
                raise InputError(f"the weights of a mixture cannot be negative, as {min(weights):g} is")
            if not abs(sum(weights) - 1) <= _WEIGHTS_OFF:
                raise InputError(f"the weights of a mixture must add up to 1, not {sum(weights):.9g}")

    def __repr__(self) -> str:
        weights = "" if self.weights is None else f", weights={list(self.weights)}"
        return f"Mixture([{', '.join(map(describe, self.laws))}]{weights})"

    def ingredients(self) -> tuple[Any, ...]:
        return tuple(self.laws)

    def parameters(self) -> Hashable:
        return tuple(self.weights or ())

    def combined(self, components: list[Components]) -> Components:
        weights = list(self.weights or [1.0] * len(components))
        return Components.joined(
            [part.times(weight / sum(weights)) for part, weight in zip(components, weights, strict=True)]
        )


@explains_keywords({"weight": "'body_weight'"})
@dataclass(frozen=True, repr=False)
class Splice(Record, Multiplies, Composite):
    """`body` given X <= threshold, or else `tail` given X > threshold.

    Parameters
    ----------
    body, tail : law
        Such as `Empirical` claims, and a generalised Pareto law with ``loc=threshold``.
    threshold : float
        Where the one gives way to the other.
    body_weight : float, optional
        P(X <= threshold). By default it is the body's own.

    Examples
    --------
    >>> import gpurare as gr
    >>> from scipy import stats
    >>> claim = gr.Splice(gr.Empirical([1, 2, 4, 30]), stats.genpareto(0.5, loc=10, scale=7), threshold=10)
    >>> round(gr.tail_probability(claim, 24).value, 9)
    0.0625
    """

    body: Any
    tail: Any
    threshold: float
    body_weight: float | None = None

    def __post_init__(self) -> None:
        for role in ("body", "tail"):
            self._set(role, checked_law(getattr(self, role), f"the {role} of a splice"))
        self._nest(self.body, self.tail)
        self._set("threshold", real_number(self.threshold, "the threshold of a splice"))
        if math.isinf(self.threshold):
            raise InputError("the threshold of a splice must be finite")
        if self.body_weight is not None:
            self._set("body_weight", weight := real_number(self.body_weight, "body_weight"))
            if not 0 <= weight <= 1:
                raise InputError(f"body_weight must be from 0 to 1, not {weight:g}")
        check_now(self)

    def __repr__(self) -> str:
        return self._written(describe(self.body), describe(self.tail), named_from=2)

    def ingredients(self) -> tuple[Any, ...]:
        return self.body, self.tail

    def parameters(self) -> Hashable:
        return self.threshold, self.body_weight

    def combined(self, components: list[Components]) -> Components:
        (body, tail), below, above = components, (-math.inf, self.threshold), (self.threshold, math.inf)
        if self.body_weight is not None:
            weights = [self.body_weight, 1 - self.body_weight]
        elif not (weights := [body.between(*ends).mass for ends in (below, above)])[1]:
            raise InputError(
                f"the body {describe(self.body)} has no probability above {self.threshold:.12g}, which leaves none "
                "for the tail: give body_weight"
            )
        body = given(body, *below, f"the body {describe(self.body)}", weights[0])
        return Components.joined([body, given(tail, *above, f"the tail {describe(self.tail)}", weights[1])])


class Empirical(Multiplies, Composite):
    """The law of observed values.

    It has nothing above the largest of them. For a tail beyond the data, use it as the body of a `Splice`.

    Parameters
    ----------
    data : sequence, array, Series, DataFrame or path
        Up to a million values, or a CSV, TSV or xlsx file of them. A file's empty cells and totals are left out.
    weights : sequence of float, optional
        One for each value, in any unit. For a file it may be the name of a column.
    column : str or int, optional
        The file's column, by its heading or its position from 0. It is needed if several hold numbers.
    sheet, encoding : str, optional
        That of a workbook with numbers on several; that of a text file which is neither Unicode nor Windows-1252.
    where : dict, optional
        From a heading to the value that a row must have.

    Examples
    --------
    >>> import gpurare as gr
    >>> claims = gr.Empirical([1, 2, 3], weights=[0.5, 0.3, 0.2])
    >>> round(gr.tail_probability(gr.Sum(claims, 2), 5, method="transform").value, 9)
    0.04
    """

    def __init__(
        self,
        data: Any,
        weights: Any = None,
        column: str | int | None = None,
        *,
        sheet: str | None = None,
        encoding: str | None = None,
        where: dict[str, Any] | None = None,
    ):
        chosen = {"column": column, "sheet": sheet, "where": where}
        named = "".join(f", {name}={value!r}" for name, value in chosen.items() if value is not None)
        self._source = f"{Path(data).name!r}{named}" if is_path(data) else None
        if is_table(data) and (is_path(data) or named or isinstance(weights, str)):
            column = str(column) if not is_path(data) and column in list(getattr(data, "columns", data)) else column
            by_name = weights if isinstance(weights, str) else None
            values, read = read_observations(data, column, by_name, where, sheet=sheet, encoding=encoding)
            weights = weights if read is None else read
        elif named or encoding is not None:
            raise InputError("column, sheet, encoding and where pick from a file or a table, and the data are not one")
        else:
            values = observations_in(data, "the data")
        if len(values) > MAX_OBSERVATIONS:
            raise InputError(f"the data have {len(values):,} values, past the limit of {MAX_OBSERVATIONS:,}")
        self._size, self._is_sample = len(values), weights is None or len(values) >= _SAMPLE
        self._values, self._masses = merged(values, self._checked(weights, len(values)))
        self._masses /= self._masses.sum()
        self._digest = hashlib.sha256(self._values.tobytes() + self._masses.tobytes()).hexdigest()

    @staticmethod
    def _checked(weights: Any, size: int) -> Floats:
        if weights is None:
            return np.ones(size)
        masses = observations_in(weights, "the weights")
        if len(masses) != size:
            raise InputError(f"the data have {size:,} values but {len(masses):,} weights")
        if masses.min() < 0 or not masses.any():
            raise InputError("the weights of the data cannot be negative, nor all 0")
        return np.asarray(masses / masses.max())

    def __repr__(self) -> str:
        if self._source or len(self._values) > _SHOWN_VALUES:
            return f"Empirical({self._source or f'<{self._size:,} values>'})"
        weights = f", weights={self._masses.tolist()}" if np.ptp(self._masses) else ""
        return f"Empirical({self._values.tolist()}{weights})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Empirical) and other.parameters() == self.parameters()

    def __hash__(self) -> int:
        return hash(self._digest)

    def ingredients(self) -> tuple[Any, ...]:
        return ()

    def parameters(self) -> Hashable:
        return self._digest, self._is_sample

    def combined(self, components: list[Components]) -> Components:
        largest = float(self._values[-1]) if self._is_sample else -math.inf
        return Components((), self._values, self._masses, largest_observation=largest)


@explains_keywords({"min": "'low'", "max": "'high'", "mostlikely": "'mode'", "lamb": "'shape'", "gamma": "'shape'"})
@dataclass(frozen=True, repr=False)
class Pert(Record, Multiplies, Composite):
    """The beta law of a three-point estimate, with the mean (low + shape mode + high) / (shape + 2).

    Parameters
    ----------
    low, mode, high : float
        The least, the likeliest and the largest value.
    shape : float
        How much of the probability lies near the mode.

    Examples
    --------
    >>> import gpurare as gr
    >>> round(gr.expected_value(gr.Pert(10, 30, 110)).value, 6)
    40.0
    """

    low: float
    mode: float
    high: float
    shape: float = 4.0

    def __post_init__(self) -> None:
        for name in ("low", "mode", "high"):
            self._set(name, number_between(getattr(self, name), name, -math.inf))
        self._set("shape", number_between(self.shape, "the shape of a Pert law"))
        if not self.low <= self.mode <= self.high:
            raise InputError(f"Pert needs low <= mode <= high, not {self.low:g}, {self.mode:g} and {self.high:g}")

    def __repr__(self) -> str:
        return self._written(*map(repr, (self.low, self.mode, self.high)), named_from=3)

    def ingredients(self) -> tuple[Any, ...]:
        if not (width := self.high - self.low):
            return (self.low,)
        shapes = (1 + self.shape * gap / width for gap in (self.mode - self.low, self.high - self.mode))
        return (stats.beta(*shapes, loc=self.low, scale=width),)

    def parameters(self) -> Hashable:
        return ()

    def combined(self, components: list[Components]) -> Components:
        return components[0]
