"""The models that are made of independent terms."""

import numbers
import re
from dataclasses import dataclass
from typing import Any

from gpurare.core.limits import (
    MAX_PARTS,
)
from gpurare.core.remarks import remark
from gpurare.errors import InputError
from gpurare.laws.resolve import checked_count, checked_law, describe
from gpurare.models.base import Model
from gpurare.models.covers import Cover
from gpurare.models.markov import Markov, checked_step

# Names that a user more likely means as a setting than as a constant loss.
_SETTING = re.compile(
    r"corr\w*|rho|tau|theta|df|cov|covariance|copula|dependen\w+|independent|loadings?|weights?|limit|attachment|"
    r"deductible|retention|share|level|threshold|rtol|seed|rng|replicates|count|n|size|scale"
)


@dataclass(frozen=True, repr=False)
class Sum(Model):
    """X1 + ... + XN, for independent increments of one law. A sum of no terms is 0.

    Parameters
    ----------
    increment : law
        A SciPy distribution, a number, or one of gpurare's laws or models. With a fixed count, `Markov` steps too.
    count : int or law
        Up to 1e7, and independent of the increments. A law has SciPy's meaning: ``geom(p)`` starts at 1, and
        ``geom(p, loc=-1)`` at 0.

    Examples
    --------
    >>> import gpurare as gr
    >>> from scipy import stats
    >>> losses = gr.Sum(stats.gamma(2, scale=500), stats.poisson(30))
    >>> round(gr.expected_value(losses).value)
    30000
    """

    increment: Any
    count: Any

    def __post_init__(self) -> None:
        self._set("count", checked_count(self.count))
        self._set("increment", checked_step(self.increment, isinstance(self.count, int)))
        self._nest(self.increment)

    def _termwise(self, cover: Cover) -> Model:
        step = self.increment
        return Sum(step.covered(cover) if isinstance(step, Markov) else cover.on(step), self.count)


@dataclass(frozen=True, repr=False, init=False)
class Portfolio(Model):
    """The total of independent parts. ``a + b`` makes one too.

    A part that is given twice stands for two independent copies.

    Parameters
    ----------
    *parts, **named_parts : model or law
        Up to 1,000 in all. `contributions` reports each by its name, or else by its position.

    Examples
    --------
    >>> import gpurare as gr
    >>> from scipy import stats
    >>> book = gr.Portfolio(motor=gr.Sum(stats.gamma(2), stats.poisson(50)), storm=stats.lomax(2.5, scale=30))
    >>> round(gr.expected_value(book).value, 6)
    120.0
    """

    parts: tuple[tuple[str | int, Any], ...]

    def __init__(self, /, *parts: Any, **named_parts: Any):
        for name, part in named_parts.items():
            if isinstance(part, numbers.Real) and _SETTING.fullmatch(name.lower().replace("_", "")):
                remark(
                    f"{name}={part!r} was read as a part of the portfolio, a constant loss. The parts are independent: "
                    "to join them, use Dependent. Options and covers go outside the portfolio"
                )
        self._hold([*((None, part) for part in parts), *named_parts.items()])
        self._remark_on_shared_events()

    def _event_ids(self) -> list[Any]:
        return [ids for _, part in self.parts if isinstance(part, Model) for ids in part._event_ids()]

    def _remark_on_shared_events(self) -> None:
        tables = self._event_ids()
        if len(tables) > 1 and (shared := sum(map(len, tables)) - len(set().union(*tables))):
            remark(
                f"the event tables of this portfolio share {shared:,} event ids, which are taken for unlike events. "
                "If those are the same events, add their losses up in one table"
            )

    def _hold(self, parts: list[tuple[str | None, Any]]) -> None:
        if not parts:
            raise InputError("a portfolio needs at least one part")
        named = [(place if name is None else name, part) for place, (name, part) in enumerate(parts)]
        self._set("parts", tuple((name, self._checked(name, part)) for name, part in named))
        self._nest(*(part for _, part in self.parts))
        if (size := self._size) > MAX_PARTS:
            raise InputError(f"the portfolio has {size:,} parts, past the limit of {MAX_PARTS:,}")

    @staticmethod
    def _checked(name: str | int, part: Any) -> Any:
        if isinstance(part, list | tuple | dict):
            raise InputError(
                f"give the parts one by one, as in Portfolio({'**' if isinstance(part, dict) else '*'}parts)"
            )
        return checked_law(part, f"part {name!r:.60}")

    @property
    def _size(self) -> int:
        return sum(part._size if isinstance(part, Portfolio) else 1 for _, part in self.parts)

    @classmethod
    def _joining(cls, *sides: Any) -> "Portfolio":
        """With the parts of each side that is a portfolio as its own."""
        pairs = [pair for side in sides for pair in (side.parts if isinstance(side, Portfolio) else [(0, side)])]
        names = [name for name, _ in pairs if isinstance(name, str)]
        if len(set(names)) < len(names):
            twice = next(name for name in names if names.count(name) > 1)
            raise InputError(
                f"both sides have a part named {twice!r:.60}: write Portfolio(a=..., b=...) to keep them apart"
            )
        joined = object.__new__(cls)
        joined._hold([(name if isinstance(name, str) else None, part) for name, part in pairs])
        joined._remark_on_shared_events()
        return joined

    def _with_parts(self, parts: list[Any]) -> "Portfolio":
        """A portfolio of other parts under the same names."""
        other = object.__new__(Portfolio)
        other._hold(
            [(name if isinstance(name, str) else None, new) for (name, _), new in zip(self.parts, parts, strict=True)]
        )
        return other

    def _termwise(self, cover: Cover) -> Model:
        return self._with_parts([cover.on_terms(part) for _, part in self.parts])

    def __repr__(self) -> str:
        return (
            f"Portfolio({', '.join(f'{name}=' * isinstance(name, str) + describe(part) for name, part in self.parts)})"
        )


@dataclass(frozen=True, repr=False)
class Largest(Model):
    """The largest term of a sum, table or portfolio, or 0 if it has none. Its tail is the occurrence exceedance curve.

    Parameters
    ----------
    model : Sum, Events, Loans or Portfolio
        The terms of a portfolio are those of its parts.

    Examples
    --------
    >>> import gpurare as gr
    >>> from scipy import stats
    >>> storms = gr.Sum(stats.lomax(2), stats.poisson(3))
    >>> print(f"{gr.tail_probability(gr.Largest(storms), 999):.2e}")
    3.00e-06
    """

    model: Any

    def __post_init__(self) -> None:
        self._set("model", checked_law(self.model, "what Largest takes"))
        self._nest(self.model)
