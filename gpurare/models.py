"""The models: frozen data that say which quantity's tail is wanted."""

import math
import numbers
import re
from collections.abc import Hashable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from gpurare.core.limits import MAX_COUNT, MAX_PARTS, number_between, real_number, whole_number
from gpurare.core.records import Record, explains_keywords
from gpurare.core.remarks import remark
from gpurare.errors import InputError
from gpurare.laws.components import Components
from gpurare.laws.composite import given
from gpurare.laws.resolve import Composite, checked_count, checked_law, components_of, describe, is_law

KINDS_OF_MODEL = "a Sum, Portfolio, Layer, Maximum, Queue or Ruin"
_WIDTH = "'limit', which is the layer's width and not its top: 750 xs 250 is limit=750, attachment=250"
_LAYER_WORDS = dict.fromkeys(("deductible", "excess", "retention", "priority", "xs"), "'attachment'") | dict.fromkeys(
    ("cover", "width", "cap", "top", "exhaustion", "exhaustionpoint", "exitpoint", "detachment"), _WIDTH
)
# Names that a user more likely means as a setting than as a constant loss.
_SETTING = re.compile(
    r"corr\w*|rho|tau|theta|df|cov|covariance|copula|dependen\w+|independent|loadings?|weights?|limit|attachment|"
    r"deductible|retention|share|level|threshold|rtol|seed|rng|replicates|count|n|size|scale"
)


@dataclass(frozen=True, repr=False)
class Model(Record):
    def __repr__(self) -> str:
        values = (getattr(self, field.name) for field in fields(self))
        return f"{type(self).__name__}({', '.join(describe(value) for value in values if value is not None)})"

    def __add__(self, other: Any) -> "Portfolio":
        """The total of the two, taken as independent."""
        return Portfolio._joining(self, other)

    def __radd__(self, other: Any) -> "Model":
        return self if type(other) is int and not other else Portfolio._joining(other, self)  # `sum` starts from 0

    def _check_interarrival(self, interarrival: Any) -> None:
        if is_law(interarrival):
            checked_law(interarrival, "interarrival")
        else:
            self._set("interarrival", number_between(interarrival, "a constant interarrival time"))


@dataclass(frozen=True, repr=False)
class Sum(Model):
    """X1 + ... + XN, for independent increments of one law. A sum of no terms is 0.

    Parameters
    ----------
    increment : law
        A SciPy distribution, a number, or one of gpurare's laws.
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
        self._set("increment", checked_law(self.increment, "the increment"))
        self._set("count", checked_count(self.count))


@dataclass(frozen=True, repr=False)
class Maximum(Model):
    """The largest of the partial sums 0, X1, X1 + X2, ...

    Parameters
    ----------
    increment : law
        With no horizon its mean must be negative, or the maximum is infinite.
    horizon : int, optional
        The number of steps, up to 1e7. By default the walk goes on for ever.

    Examples
    --------
    >>> import gpurare as gr
    >>> from scipy import stats
    >>> print(f"{gr.tail_probability(gr.Maximum(stats.norm(-0.5)), 20, rng=1):.1e}")
    1.2e-09
    """

    increment: Any
    horizon: int | None = None

    def __post_init__(self) -> None:
        self._set("increment", checked_law(self.increment, "the increment"))
        if self.horizon is not None:
            self._set("horizon", whole_number(self.horizon, "the horizon", 1, MAX_COUNT))


@dataclass(frozen=True, repr=False)
class Queue(Model):
    """The steady-state wait before service in a G/G/1 queue.

    Parameters
    ----------
    service : law
        The time that a customer needs.
    interarrival : law or float
        The time between two customers. Exponential ones let the methods for sums apply.

    Examples
    --------
    >>> import gpurare as gr
    >>> from scipy import stats
    >>> queue = gr.Queue(stats.expon(scale=1), stats.expon(scale=2))
    >>> round(gr.value_at_risk(queue, 0.999, rng=1).value)
    12
    """

    service: Any
    interarrival: Any

    def __post_init__(self) -> None:
        self._set("service", checked_law(self.service, "service"))
        self._check_interarrival(self.interarrival)


@dataclass(frozen=True, repr=False)
class Ruin(Model):
    """An insurer's largest net loss, claims less premiums. Its tail at the initial capital is the ruin probability.

    Parameters
    ----------
    claims : law
        The size of one.
    interarrival : law or float
        The time between two claims.
    premium_rate : float
        What is earned in a unit of time.
    horizon : float, optional
        The time within which ruin counts, with up to 1e7 claims in it on average. By default there is no end.

    Examples
    --------
    >>> import gpurare as gr
    >>> from scipy import stats
    >>> insurer = gr.Ruin(stats.lomax(2), stats.expon(), premium_rate=1.25, horizon=20)
    >>> print(f"{gr.tail_probability(insurer, 1000, rng=1):.1e}")
    2.0e-05
    """

    claims: Any
    interarrival: Any
    premium_rate: float
    horizon: float | None = None

    def __post_init__(self) -> None:
        self._set("claims", checked_law(self.claims, "claims"))
        self._check_interarrival(self.interarrival)
        self._set("premium_rate", number_between(self.premium_rate, "premium_rate"))
        if self.horizon is not None:
            is_endless = real_number(self.horizon, "the horizon") == math.inf
            self._set("horizon", None if is_endless else number_between(self.horizon, "the horizon"))


@explains_keywords(_LAYER_WORDS)
@dataclass(frozen=True, repr=False)
class Layer(Model, Composite):
    """min(max(X - attachment, 0), limit): what a policy or a treaty pays of a loss X.

    On a law it is a law, the payment on each claim. On a model it is a model, a cover on the total.

    Parameters
    ----------
    of : law or model
        The loss.
    limit : float
        The layer's width, as in "750 xs 250".
    attachment : float
        The deductible.
    per_payment : bool
        Whether X is first conditioned on X > attachment.

    Examples
    --------
    >>> import gpurare as gr
    >>> from scipy import stats
    >>> claims = gr.Sum(gr.Layer(stats.lomax(3, scale=10), limit=10, attachment=10), stats.poisson(10))
    >>> round(gr.expected_value(gr.Layer(claims, limit=20), method="transform").value, 3)
    6.615
    """

    of: Any
    limit: float = math.inf
    attachment: float = 0.0
    per_payment: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.of, Model):
            self._set("of", checked_law(self.of, "what a layer covers"))
        self._nest(self.of)
        self._set("limit", math.inf if self.limit is None else real_number(self.limit, "the limit"))
        self._set("attachment", real_number(self.attachment, "the attachment"))
        if not self.limit > 0:
            raise InputError(f"the limit is the layer's width and must be above 0, not {self.limit:g}")
        if math.isinf(self.attachment):
            raise InputError("the attachment must be finite")
        if self.attachment + self.limit == self.attachment:
            raise InputError(f"the limit {self.limit:g} is lost to rounding beside the attachment {self.attachment:g}")
        if not isinstance(self.per_payment, bool | np.bool_):
            raise InputError(f"per_payment must be True or False, not {self.per_payment!r:.60}")
        if self.per_payment and self.is_law:
            components_of(self)

    def __repr__(self) -> str:
        return self._written(describe(self.of), named_from=1)

    @property
    def is_law(self) -> bool:
        return not isinstance(self.of, Model) or is_law(self.of)

    def ingredients(self) -> tuple[Any, ...]:
        return (self.of,)

    def parameters(self) -> Hashable:
        return self.limit, self.attachment, self.per_payment

    def combined(self, components: list[Components]) -> Components:
        (loss,), top = components, self.attachment + self.limit
        if self.per_payment:
            loss = given(loss, self.attachment, math.inf, f"with per_payment, {describe(self.of)}")
        within = loss.between(self.attachment, top).shifted(-self.attachment)
        pieces = tuple(piece._replace(high=min(piece.high, self.limit)) for piece in within.pieces)
        within = within._replace(pieces=pieces, values=np.minimum(within.values, self.limit))
        below, above = loss.between(-math.inf, self.attachment), loss.between(top, math.inf)
        return Components.joined([below.lumped(0.0), within, above.lumped(self.limit)])


@dataclass(frozen=True, repr=False, init=False)
class Portfolio(Model):
    """The total of independent parts. ``a + b`` makes one too.

    A part that is given twice stands for two independent copies.

    Parameters
    ----------
    *parts, **named_parts : Sum, law or Portfolio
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
        if isinstance(part, Sum | Portfolio):
            return part
        if isinstance(part, list | tuple | dict):
            raise InputError(
                f"give the parts one by one, as in Portfolio({'**' if isinstance(part, dict) else '*'}parts)"
            )
        if isinstance(part, Model) and not is_law(part):
            what = "a layer on a total" if isinstance(part, Layer) else f"a {type(part).__name__}"
            raise InputError(
                f"part {name!r:.60} is {what}, but a part of a portfolio must be a Sum, a law or a portfolio"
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
        return joined

    def __repr__(self) -> str:
        return (
            f"Portfolio({', '.join(f'{name}=' * isinstance(name, str) + describe(part) for name, part in self.parts)})"
        )


def uncovered(model: Any) -> Any:
    """The model under all the covers on its total."""
    return uncovered(model.of) if isinstance(model, Layer) and not model.is_law else model
