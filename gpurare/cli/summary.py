"""What `gpurare summary` computes and prints."""

import math
import re
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

from gpurare.core.limits import number_between
from gpurare.distributions import Distribution
from gpurare.estimation.results import Curve, Estimate, aligned, with_error
from gpurare.execution.settings import Settings
from gpurare.measures.answers import MEAN, SHORTFALL, VALUE_AT_RISK, estimates
from gpurare.models import Dependent, Events, Largest, Portfolio, SharedFrequency, plain, reduced
from gpurare.text.numerals import Numerals

_PERIODS = [2.0, 5.0, 10.0, 20.0, 50.0, 100.0, 200.0, 250.0, 500.0, 1000.0]
_LONGEST_PERIOD = 1e15  # past this, its level is 1 to a double
_STD_RTOL = 0.01  # a whole distribution by simulation takes many runs


def periods_of(texts: list[str] | None) -> list[float]:
    """The return periods that were typed, with spaces or commas between them."""
    words = [word for text in texts or () for word in re.split(r",(?!000)", text) if word]
    return [
        number_between(Numerals().read(word, "a return period"), "a return period", 1, _LONGEST_PERIOD)
        for word in words
    ] or _PERIODS


def _has_events(model: Any) -> bool:
    """Whether it has an event table, and terms that are independent given any shared frequency."""
    if isinstance(model := plain(model), Dependent):
        return isinstance(model.dependence, SharedFrequency) and _has_events(model.of)
    parts = [part for _, part in model.parts] if isinstance(model, Portfolio) else []
    return isinstance(model, Events) or (
        any(map(_has_events, parts)) and not any(isinstance(reduced(part), Dependent) for part in parts)
    )


class Summary(NamedTuple):
    mean: Estimate
    std: float
    periods: list[float]
    curves: dict[str, Curve]  # by their headings
    warnings: list[str]

    @classmethod
    def of(cls, model: Any, periods: list[float], options: dict[str, Any]) -> "Summary":
        settings, levels = Settings.checked(**options), [1 - 1 / period for period in periods]
        asked = {"VaR": (model, VALUE_AT_RISK), "shortfall": (model, SHORTFALL)}
        if _has_events(model):
            asked |= {
                "occurrence VaR": (Largest(model), VALUE_AT_RISK),
                "occurrence shortfall": (Largest(model), SHORTFALL),
            }
        (mean,) = estimates(model, MEAN, [math.nan], settings)
        curves = {
            name: Curve(own, tuple(estimates(own, what, levels, settings))) for name, (own, what) in asked.items()
        }
        found = [estimate for curve in curves.values() for estimate in curve]
        rtol = max(settings.rtol, _STD_RTOL * any(estimate.replicates for estimate in found))
        with warnings.catch_warnings(record=True, action="always") as caught:
            own: Any = options | {"rtol": rtol, "rng": settings.seed, "replicates": None}
            std = Distribution(model, **own).std() if math.isfinite(mean.value) else math.inf
        doubts = [text for estimate in (mean, *found) for text in estimate.warnings] + [str(w.message) for w in caught]
        return cls(mean, std, periods, curves, list(dict.fromkeys(doubts)))

    def records(self) -> Iterator[dict[str, Any]]:
        yield self.mean.to_dict()
        yield {"quantity": "standard_deviation", "value": self.std}
        for name, curve in self.curves.items():
            for period, estimate in zip(self.periods, curve, strict=True):
                basis = "occurrence" if name.startswith("occurrence") else "aggregate"
                yield estimate.to_dict() | {"return_period": period, "basis": basis}

    def table(self) -> str:
        columns = [[f"{period:.10g}" for period in self.periods]]
        columns += [[with_error(e.value, e.standard_error) for e in curve] for curve in self.curves.values()]
        moments = [
            ["mean", with_error(self.mean.value, self.mean.standard_error)],
            ["standard deviation", f"{self.std:.4g}"],
        ]
        return (
            f"{aligned(moments)}\n{aligned([['return period', *self.curves], *map(list, zip(*columns, strict=True))])}"
        )

    def plot(self, ax: Any) -> None:
        for name, curve in self.curves.items():
            curve.plot(ax, return_periods=True, label=name)
        ax.set_ylabel("loss")
