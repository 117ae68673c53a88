"""Parts that are not independent."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from gpurare.core.cached import cached_property
from gpurare.errors import InputError
from gpurare.laws.composite import Mixture
from gpurare.laws.events import Listed
from gpurare.laws.links import Joint
from gpurare.laws.resolve import describe
from gpurare.laws.scipy_laws import is_distribution, parameters_of
from gpurare.models.base import Model
from gpurare.models.copulas import Dependence, SharedFrequency
from gpurare.models.covers import Cover, plain, reduced
from gpurare.models.sums import Portfolio, Sum
from gpurare.models.tables import Loans

_MOST_TERMS = 100_000  # of a sum that a copula joins: each has its own normal
_POISSON = 1e-10  # a variance this little above the mean, relatively, is lost in a negative binomial's p


def poisson_sums(name: Any, part: Any) -> Iterator[tuple[Any, float]]:
    """The law and the mean count of each Poisson sum in a part."""
    part = reduced(part)
    if isinstance(part, Portfolio):
        for _, inner in part.parts:
            yield from poisson_sums(name, inner)
    elif isinstance(part, Loans):
        if (rate := float(part.chances.sum())) > 0:
            yield Listed(part.amounts, part.chances), rate
    elif (
        isinstance(part, Sum)
        and is_distribution(count := part.count)
        and getattr(getattr(count, "dist", None), "name", "") == "poisson"
        and not (parameters_of(count) or {}).get("loc")
    ):
        yield part.increment, float(count.mean())
    else:
        raise InputError(
            f"SharedFrequency multiplies Poisson means, and part {name!r} has none: add it outside, as in "
            "Dependent(...) + part"
        )


@dataclass(frozen=True, repr=False)
class Dependent(Model):
    """The total of parts that a copula or a shared frequency joins. Each part keeps its own law.

    Parameters
    ----------
    of : Portfolio, Loans or Sum
        A sum must have a fixed count, and its terms are joined.
    dependence : copula or SharedFrequency

    Examples
    --------
    >>> import gpurare as gr
    >>> from scipy import stats
    >>> book = gr.Portfolio(a=stats.lognorm(1), b=stats.gamma(3), c=stats.lomax(3, scale=4))
    >>> round(gr.value_at_risk(gr.Dependent(book, gr.GumbelCopula(2)), 0.999).value)
    67
    """

    of: Any
    dependence: Dependence

    def __post_init__(self) -> None:
        if not isinstance(self.dependence, Dependence):
            raise InputError(
                "the dependence must be a copula, such as GaussianCopula(0.3), or SharedFrequency, not "
                f"{describe(self.dependence):.60}"
            )
        self._nest(self.of)
        if isinstance(self.dependence, SharedFrequency):
            self._reduced()
        elif not (
            isinstance(inner := plain(self.of), Portfolio | Loans)
            or (isinstance(inner, Sum) and isinstance(inner.count, int))
        ):
            raise InputError(
                "a copula joins the parts of a Portfolio or of Loans, or the terms of a Sum with a fixed "
                f"count, not {describe(self.of):.60}"
            )
        elif isinstance(inner, Sum) and (
            getattr(inner.increment, "_no_law", None) or not 0 < inner.count <= _MOST_TERMS
        ):
            raise InputError(f"a copula joins from 1 to {_MOST_TERMS:,} terms of one law")
        else:
            _ = self.joint

    @property
    def names(self) -> Any:
        inner = plain(self.of)
        if isinstance(inner, Portfolio):
            return [name for name, _ in inner.parts]
        return (
            range(inner.count)
            if isinstance(inner, Sum) and isinstance(inner.count, int)
            else getattr(inner, "ids", [0])
        )

    @cached_property
    def joint(self) -> Joint:
        inner = plain(self.of)
        return self.dependence.joint(self.names, inner.column if isinstance(inner, Loans) else None)

    def _termwise(self, cover: Cover) -> Model:
        return Dependent(cover.on_terms(self.of), self.dependence)

    @cached_property
    def _as_sum(self) -> Sum:
        """Poisson sums with a shared gamma factor are one negative binomial sum of their mixture."""
        assert isinstance(self.dependence, SharedFrequency)
        parts = inner.parts if isinstance(inner := plain(self.of), Portfolio) else [(0, inner)]
        if not (sums := [pair for name, part in parts for pair in poisson_sums(name, part) if pair[1]]):
            return Sum(0.0, 0)
        rates, variance = np.array([rate for _, rate in sums]), self.dependence.cv**2
        law, mean = Mixture([law for law, _ in sums], rates / rates.sum()), float(rates.sum())
        return Sum(
            law,
            stats.nbinom(1 / variance, 1 / (1 + variance * mean))
            if variance * mean > _POISSON
            else stats.poisson(mean),
        )

    def _reduced(self) -> Model:
        return self._as_sum if isinstance(self.dependence, SharedFrequency) else self
