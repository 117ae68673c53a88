"""The models that are a rising function of another: layers, net amounts and multiples."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gpurare.core.limits import (
    is_sequence,
    real_number,
    real_numbers,
)
from gpurare.core.records import explains_keywords
from gpurare.errors import InputError
from gpurare.laws.components import Components
from gpurare.laws.composite import given
from gpurare.laws.payout import Payout
from gpurare.laws.resolve import Composite, check_now, checked_law, describe, is_law
from gpurare.models.base import Model

_WIDTH = "'limit', which is the layer's width and not its top: 750 xs 250 is limit=750, attachment=250"
_LAYER_WORDS = dict.fromkeys(("deductible", "excess", "retention", "priority", "xs"), "'attachment'") | dict.fromkeys(
    ("cover", "width", "cap", "top", "exhaustion", "exhaustionpoint", "exitpoint", "detachment"), _WIDTH
)
_MOST_LAYERS = 100
_ROUNDING = 1e-9  # by which shares such as thirds may add up to more than 1


@dataclass(frozen=True, repr=False)
class Cover(Model, Composite):
    """A payout of one loss. On a law it is a law."""

    of: Any

    @property
    def payout(self) -> Payout:
        raise NotImplementedError

    @property
    def condition(self) -> float | None:
        """The point that the loss is given to pass, if any."""
        return None

    @property
    def is_termwise(self) -> bool:
        return bool(getattr(self, "each", False))

    def _hold_loss(self) -> None:
        self._set("of", checked_law(self.of, f"what a {type(self).__name__} is taken of"))
        self._nest(self.of)

    def on(self, loss: Any) -> Any:
        """The same cover on the whole of another loss."""
        changes: dict[str, Any] = {"each": False} if hasattr(self, "each") else {}
        return replace(self, of=loss, **changes)

    def on_terms(self, loss: Any) -> Any:
        """The same cover on each term of another loss, or on all of one that has no terms."""
        loss = plain(loss)
        return (isinstance(loss, Model) and loss._termwise(self)) or self.on(loss)

    @property
    def is_law(self) -> bool:
        return not isinstance(self.of, Model) or is_law(self.of)

    def ingredients(self) -> tuple[Any, ...]:
        return (self.of if (own := plain(self)) is self else own,)

    def parameters(self) -> Hashable:
        return self.payout, self.condition, self.is_termwise

    def combined(self, components: list[Components]) -> Components:
        (loss,) = components
        if plain(self) is not self:
            return loss
        if self.condition is not None:
            loss = given(loss, self.condition, math.inf, f"with per_payment, {describe(self.of)}")
        return loss.paid(self.payout)


def _checked_flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r:.60}")
    return bool(value)


class _Tower:
    """The terms that `Layer` and `Net` share."""

    limit: Any
    attachment: Any
    share: Any
    each: bool

    def _check_terms(self: Any) -> None:
        self._hold_loss()
        for name in ("limit", "attachment", "share"):
            value = getattr(self, name)
            value = math.inf if value is None and name == "limit" else value
            self._set(
                name,
                tuple(real_numbers(value, f"the {name}s")) if is_sequence(value) else real_number(value, f"the {name}"),
            )
        sizes = {len(own) for own in (self.limit, self.attachment, self.share) if isinstance(own, tuple)}
        if len(sizes) > 1 or max(sizes, default=0) > _MOST_LAYERS:
            raise InputError(
                f"the lists of a tower must have one length, up to {_MOST_LAYERS}, not "
                f"{' and '.join(map(str, sorted(sizes)))}"
            )
        for limit, attachment, share in self._layers:
            if not limit > 0:
                raise InputError(f"the limit is the layer's width and must be above 0, not {limit:g}")
            if math.isinf(attachment):
                raise InputError("the attachment must be finite")
            if attachment + limit == attachment:
                raise InputError(f"the limit {limit:g} is lost to rounding beside the attachment {attachment:g}")
            if not 0 <= share <= 1:
                raise InputError(f"a share must be from 0 to 1 (0.4 for 40%), not {share:g}")
        for start, end, slope in Payout.tower(self._layers).stretches:
            if slope > 1 + _ROUNDING and end - start > _ROUNDING * abs(start):
                raise InputError(
                    f"the layers overlap, and cede {slope:.4g} times the loss from {start:.10g} to "
                    f"{end:.10g}, which is more than the whole"
                )
        self._set("each", _checked_flag(self.each, "each"))
        if (
            self.each
            and not self.is_law
            and (not isinstance(loss := plain(self.of), Model) or loss._termwise(self) is None)
        ):
            raise InputError(
                f"each=True is for a sum, a table or a portfolio, and {describe(self.of):.60} has no terms"
            )

    @property
    def _layers(self) -> list[tuple[float, float, float]]:
        columns = np.broadcast_arrays(*map(np.atleast_1d, (self.limit, self.attachment, self.share)))
        return list(zip(*(column.tolist() for column in columns), strict=True))


@explains_keywords(_LAYER_WORDS)
@dataclass(frozen=True, repr=False)
class Layer(_Tower, Cover):
    """min(max(X - attachment, 0), limit): what a policy or a treaty pays of a loss X.

    On a law it is a law, the payment on each claim. On a model it is a model, a cover on the total.

    Parameters
    ----------
    of : law or model
        The loss.
    limit : float or list
        The layer's width, as in "750 xs 250". Lists make a tower: the sum of those layers of one loss.
    attachment : float or list
        The deductible.
    per_payment : bool
        Whether X is first conditioned on X > attachment.
    share : float or list
        The part of the layer that is taken, above 0 and up to 1.
    each : bool
        Whether the terms apply to each term of a sum, table or portfolio, and not to its total.

    Examples
    --------
    >>> import gpurare as gr
    >>> from scipy import stats
    >>> claims = gr.Sum(gr.Layer(stats.lomax(3, scale=10), limit=10, attachment=10), stats.poisson(10))
    >>> round(gr.expected_value(gr.Layer(claims, limit=20), method="transform").value, 3)
    6.615
    """

    limit: Any = math.inf
    attachment: Any = 0.0
    per_payment: bool = False
    share: Any = field(default=1.0, kw_only=True)
    each: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        _checked_flag(self.per_payment, "per_payment")
        self._check_terms()
        if self.per_payment:
            check_now(self)

    def __repr__(self) -> str:
        return self._written(describe(self.of), named_from=1)

    @property
    def payout(self) -> Payout:
        return Payout.tower(self._layers)

    @property
    def condition(self) -> float | None:
        return float(np.min(self.attachment)) if self.per_payment else None


@explains_keywords(_LAYER_WORDS)
@dataclass(frozen=True, repr=False)
class Net(_Tower, Cover):
    """A loss less a `Layer` of that same loss: what is kept after reinsurance.

    Parameters
    ----------
    of : law or model
        The gross loss.
    limit, attachment, share : float or list
        Those of the layer, or of a tower. Layers that cede more than the whole are refused.
    each : bool
        Whether the layer is on each term of a sum, table or portfolio, and not on its total.

    Examples
    --------
    >>> import gpurare as gr
    >>> from scipy import stats
    >>> claims = gr.Sum(stats.uniform(0, 100), stats.poisson(10))
    >>> round(gr.expected_value(gr.Net(claims, attachment=50, each=True)).value, 6)
    375.0
    """

    limit: Any = math.inf
    attachment: Any = 0.0
    share: Any = field(default=1.0, kw_only=True)
    each: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        self._check_terms()

    def __repr__(self) -> str:
        return self._written(describe(self.of), named_from=1)

    @property
    def payout(self) -> Payout:
        return Payout.tower(self._layers).rest()


@dataclass(frozen=True, repr=False)
class Scaled(Cover):
    """A multiple of a model, as ``factor * model`` makes it."""

    factor: float

    def __post_init__(self) -> None:
        self._hold_loss()

    def __repr__(self) -> str:
        return f"{self.factor!r} * {describe(self.of)}"

    @property
    def is_termwise(self) -> bool:
        return True

    @property
    def payout(self) -> Payout:
        return Payout.scaling(self.factor)

    def _times(self, factor: float) -> Any:
        return self.of * (factor * self.factor)


def plain(model: Any) -> Any:
    """The model, with an outermost cover that is on each term moved in to the terms."""
    if not (isinstance(model, Cover) and model.is_termwise and isinstance(model.of, Model)):
        return model
    if "_plain" not in vars(model):  # kept, since tables are remembered by the identity of their models
        loss = plain(model.of)
        model._set("_plain", loss._termwise(model) if isinstance(loss, Model) else None)
    return vars(model)["_plain"] or model


def reduced(model: Any) -> Any:
    """The simplest model with the same law."""
    return model._reduced() if isinstance(model := plain(model), Model) else model


def uncovered(model: Any) -> Any:
    """The model under all the covers on its total."""
    model = plain(model)
    return uncovered(model.of) if isinstance(model, Cover) and not model.is_law else model
