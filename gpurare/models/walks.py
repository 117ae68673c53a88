"""The models that are the maximum of a random walk."""

import math
from dataclasses import dataclass
from typing import Any

from gpurare.core.limits import (
    MAX_COUNT,
    number_between,
    real_number,
    whole_number,
)
from gpurare.laws.resolve import checked_law, is_law
from gpurare.models.base import Model
from gpurare.models.markov import checked_step


def _checked_interarrival(interarrival: Any) -> Any:
    if is_law(interarrival) or isinstance(interarrival, Model):
        return checked_law(interarrival, "interarrival")
    return number_between(interarrival, "a constant interarrival time")


@dataclass(frozen=True, repr=False)
class Maximum(Model):
    """The largest of the partial sums 0, X1, X1 + X2, ...

    Parameters
    ----------
    increment : law
        With no horizon its mean must be negative, or the maximum is infinite. With one, it may be `Markov` steps.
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
        self._set("increment", checked_step(self.increment, self.horizon is not None))
        if self.horizon is not None:
            self._set("horizon", whole_number(self.horizon, "the horizon", 1, MAX_COUNT))
        self._nest(self.increment)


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
        self._nest(self.service, self.interarrival)
        self._set("interarrival", _checked_interarrival(self.interarrival))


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
        self._nest(self.claims, self.interarrival)
        self._set("interarrival", _checked_interarrival(self.interarrival))
        self._set("premium_rate", number_between(self.premium_rate, "premium_rate"))
        if self.horizon is not None:
            is_endless = real_number(self.horizon, "the horizon") == math.inf
            self._set("horizon", None if is_endless else number_between(self.horizon, "the horizon"))
