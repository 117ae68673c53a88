"""Copulas as maps from independent normals to one coordinate for each part, whose law is the same for all."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from gpurare.core.arrays import Bools, Floats, log_complement
from gpurare.core.cached import cached_property
from gpurare.laws import frailties
from gpurare.laws.device.chart import FRAILTY, STUDENT, WHOLE_FRAILTY, Chart, Mixing

REACH = 37.0  # of a standard normal, in doubles
_STEP = 1 / 32  # of a chart of a normal
_LOGIT_REACH, _LOGIT_ROWS, _MOST_ROWS = 690.0, 2048, 2**15
_LOG_ROOT_2PI = math.log(2 * math.pi) / 2
_DISCRETE, _BLEND = 16.0, 0.3  # about where a whole frailty gives way to a density, and how slowly in its log


class Link(ABC):
    """A family of copulas, but for its correlations. With one common `factor`, the parts are independent given it."""

    @abstractmethod
    def log_tails(self, y: Floats) -> tuple[Floats, Floats]:
        """The logs of a coordinate's upper and lower tail."""

    @cached_property
    def mixing(self) -> Mixing:
        return Mixing()

    def _logit(self, y: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.asarray(np.subtract(*self.log_tails(y)))

    @cached_property
    def logit(self) -> Chart:
        """The log of the upper tail over the lower, as far as doubles hold it."""
        points = np.geomspace(0.01, 1e6, 2000)
        low, high = (
            sign * points[int((np.abs(self._logit(sign * points)) < _LOGIT_REACH).argmin()) - 1] for sign in (-1, 1)
        )
        return Chart.of(self._logit, low, high, max(min((high - low) / _LOGIT_ROWS, 1 / 4), (high - low) / _MOST_ROWS))

    def coordinate(self, logits: Floats) -> Floats:
        """The inverse of `logit`, within its reach."""
        chart, step = self.logit, 1 / self.logit.per_step
        middles = chart.start + step * np.arange(len(chart.rows))
        y = np.interp(-logits, -chart.rows[:, 0], middles)
        slopes = np.interp(y, middles, chart.rows[:, 1]) / step
        wanted = logits.clip(chart.rows[-1, 0], chart.rows[0, 0])
        for _ in range(4):
            y = y - (chart(y) - wanted) / slopes
        return y

    def log_density(self, y: Floats) -> Floats:
        """Roughly that of a coordinate."""
        logits, step = self.logit(y), 0.1 / self.logit.per_step
        slopes = np.maximum((self.logit(y - step) - self.logit(y + step)) / (2 * step), 1e-300)
        return np.asarray(special.log_expit(logits) + special.log_expit(-logits) + np.log(slopes))

    def given(self, y: Floats, factor: float, loading: float) -> tuple[Floats, Floats]:
        """A coordinate's upper and lower tail given the one factor."""
        raise NotImplementedError

    def log_density_given(self, y: Floats, factor: float, loading: float) -> Floats:
        """A coordinate's density given the one factor, but for a constant."""
        raise NotImplementedError

    def factor_at(self, u: Floats) -> tuple[Floats, Floats]:
        """The one factor at points of a smooth scale, and the log density of that scale."""
        return u, -(u**2) / 2 - _LOG_ROOT_2PI

    def factor_range(self, reach: float) -> tuple[float, float]:
        """The stretch of that scale that holds as much as a normal does within `reach`."""
        return -reach, reach

    @property
    def factor_atoms(self) -> tuple[Floats, Floats]:
        """Further values of the factor, and their log probabilities."""
        return np.empty(0), np.empty(0)


@dataclass(frozen=True)
class Normal(Link):
    def log_tails(self, y: Floats) -> tuple[Floats, Floats]:
        return special.log_ndtr(-y), special.log_ndtr(y)

    def given(self, y: Floats, factor: float, loading: float) -> tuple[Floats, Floats]:
        z = (y - loading * factor) / math.sqrt(1 - loading**2)
        return special.ndtr(-z), special.ndtr(z)

    def log_density_given(self, y: Floats, factor: float, loading: float) -> Floats:
        return (y - loading * factor) ** 2 / (2 * (loading**2 - 1))


@dataclass(frozen=True)
class Student(Link):
    """Its coordinate is log(1 + |t|), with the sign of t."""

    df: float

    def log_tails(self, y: Floats) -> tuple[Floats, Floats]:
        t = np.sign(y) * np.expm1(np.abs(y))
        return np.log(special.stdtr(self.df, -t)), np.log(special.stdtr(self.df, t))

    @cached_property
    def mixing(self) -> Mixing:
        gamma = frailties.log_gamma(self.df / 2)
        return Mixing(STUDENT, Chart.of(lambda w: (math.log(self.df / 2) - gamma(-w)) / 2, -REACH, REACH, _STEP))


@cache
def _minus_log_exponential() -> Chart:
    return Chart.of(lambda z: -np.log(-special.log_ndtr(z)), -REACH, REACH, _STEP)


@dataclass(frozen=True)
class Archimedean(Link):
    """Marshall and Olkin's construction. The coordinate is log(V / E), for the frailty V and an exponential E."""

    theta: float

    @abstractmethod
    def _log_frailty(self) -> frailties.Function: ...

    @cached_property
    def mixing(self) -> Mixing:
        with np.errstate(all="ignore"):
            common = Chart.of(self._log_frailty(), -REACH, REACH, _STEP)
        return Mixing(WHOLE_FRAILTY if isinstance(self, Frank) else FRAILTY, common, _minus_log_exponential())

    def given(self, y: Floats, factor: float, loading: float) -> tuple[Floats, Floats]:
        rate = np.exp(np.minimum(factor - y, 700.0))
        return -np.expm1(-rate), np.exp(-rate)

    def log_density_given(self, y: Floats, factor: float, loading: float) -> Floats:
        return factor - y - np.exp(np.minimum(factor - y, 30.0))

    def factor_at(self, u: Floats) -> tuple[Floats, Floats]:
        return self.mixing.common(u), super().factor_at(u)[1]


@dataclass(frozen=True)
class Clayton(Archimedean):
    def log_tails(self, y: Floats) -> tuple[Floats, Floats]:
        lower = special.log_expit(y) / self.theta
        return log_complement(lower), lower

    def _log_frailty(self) -> frailties.Function:
        return frailties.log_gamma(1 / self.theta)


@dataclass(frozen=True)
class Gumbel(Archimedean):
    def log_tails(self, y: Floats) -> tuple[Floats, Floats]:
        lower = -np.exp(-y / self.theta)
        return log_complement(lower), lower

    def _log_frailty(self) -> frailties.Function:
        return frailties.log_stable(1 / self.theta)


@dataclass(frozen=True)
class Frank(Archimedean):
    def log_tails(self, y: Floats) -> tuple[Floats, Floats]:
        t = np.exp(-y)
        log_rest = np.where(y > 30, -y, log_complement(-t))
        upper = np.logaddexp(0.0, self.theta + self._log_p + log_rest) / self.theta
        lower = -np.where(
            t - self._log_p < 1, np.logaddexp(log_rest, -self.theta - t), np.log1p(-np.exp(self._log_p - t))
        )
        return np.log(upper), np.log(lower / self.theta)

    @property
    def _log_p(self) -> float:
        return math.log(-math.expm1(-self.theta)) if self.theta < 1 else math.log1p(-math.exp(-self.theta))

    def _log_frailty(self) -> frailties.Function:
        return frailties.log_series(self.theta)

    def _blended(self, v: Floats, sign: int) -> Floats:
        """The log of k P(V = k) at k = e^v, times the share of it that the density or the atoms take."""
        blend = special.log_ndtr(sign * (v - math.log(_DISCRETE)) / _BLEND)
        return np.asarray(np.exp(v) * self._log_p - math.log(self.theta) + blend)

    def factor_at(self, u: Floats) -> tuple[Floats, Floats]:
        return u / 2, self._blended(u / 2, 1) - math.log(2)

    def factor_range(self, reach: float) -> tuple[float, float]:
        return 1.0, max(2 * math.log(reach**2 / -self._log_p), 3.0)

    @property
    def factor_atoms(self) -> tuple[Floats, Floats]:
        v = np.log(np.arange(1.0, _DISCRETE * math.exp(6 * _BLEND)))
        return v, self._blended(v, -1) - v


@lru_cache(maxsize=16)
def remembered(link: Link) -> Link:
    """An equal link that has made its tables already, if there is one."""
    return link


class Joint(NamedTuple):
    """How some parts are joined. A part's normal is its loadings times the factors, plus a normal of its own."""

    link: Link
    loadings: Floats  # (parts, factors)
    flips: Bools  # the parts that fall as their uniform rises

    @property
    def own_weights(self) -> Floats:
        rest = 1 - (self.loadings**2).sum(axis=1)
        return np.sqrt(np.where(rest > 1e-12, rest, 0.0))

    @property
    def signs(self) -> Floats:
        """The way that each part goes as its normal rises."""
        return np.where(self.flips, -1.0, 1.0)

    @property
    def has_one_factor(self) -> bool:
        """Whether the parts are independent given one variable, and far enough from fixed by it for a quadrature."""
        return (
            not isinstance(self.link, Student) and self.loadings.shape[1] <= 1 and bool((self.own_weights > 0.05).all())
        )

    def only(self, chosen: Bools) -> "Joint":
        return Joint(self.link, self.loadings[chosen], self.flips[chosen])
