"""What all models have in common, their arithmetic included."""

from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

from gpurare.core.records import Record
from gpurare.laws.composite import Multiplies
from gpurare.laws.resolve import describe

if TYPE_CHECKING:
    from gpurare.models.covers import Cover

KINDS_OF_MODEL = "a Sum, Portfolio, Layer, Maximum, Queue or Ruin, or another of gpurare's models"


@dataclass(frozen=True, repr=False)
class Model(Record, Multiplies):
    """A random quantity. Each use of the object is an independent draw."""

    def __repr__(self) -> str:
        values = (getattr(self, field.name) for field in fields(self))
        return f"{type(self).__name__}({', '.join(describe(value) for value in values if value is not None)})"

    def __add__(self, other: Any) -> Any:
        """The total of the two, taken as independent."""
        from gpurare.models.sums import Portfolio

        return Portfolio._joining(self, other)

    def __radd__(self, other: Any) -> Any:
        from gpurare.models.sums import Portfolio

        return self if type(other) is int and not other else Portfolio._joining(other, self)  # `sum` starts from 0

    def _times(self, factor: float) -> Any:
        from gpurare.models.covers import Scaled

        return Scaled(self, factor)

    def _termwise(self, cover: "Cover") -> "Model | None":
        """The model with the cover on each of its terms, if it is made of terms."""
        return None

    def _reduced(self) -> "Model":
        """A simpler model with the same law."""
        return self

    def _event_ids(self) -> list[Any]:
        """Those of each event table that it is made of."""
        inner = getattr(self, "of", None)
        return inner._event_ids() if isinstance(inner, Model) else []
