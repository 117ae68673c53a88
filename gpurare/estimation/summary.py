"""The value of a run so far, its error, and how far that error can be trusted."""

from typing import NamedTuple

import numpy as np

from gpurare.core.arrays import Floats
from gpurare.core.moments import SMALLEST_UNIT, Moments
from gpurare.core.plan import Plan

_NO_HITS = 1.6  # with it, 1.96 standard errors are the rule of three
_STEADY_SKEWNESS, _STEADY_NOISE = 0.2, 0.05


class Summary(NamedTuple):
    """One column per output. Errors are standard errors, since their squares would underflow."""

    value: Floats
    sampled: Floats  # the error that the sample variance shows
    missed: Floats  # what one more replicate of the largest likely size would change
    skewness: Floats  # of the estimate
    variance_noise: Floats  # the squared relative error of the sample variance
    means: Floats  # by stratum
    spreads: Floats  # the standard deviation of one replicate, by stratum
    gaps: Floats  # the largest likely distance of one replicate from the mean, by stratum

    @classmethod
    def of(cls, plan: Plan, totals: list[Moments]) -> "Summary":
        count, largest, mean, squares, cubes, fourths = np.array(totals).transpose(1, 0, 2)
        unit, n = np.maximum(largest, SMALLEST_UNIT), np.maximum(count, 1)
        ceilings, falls, log_misses = np.array([(p.ceiling, p.fall, p.log_miss) for p in plan.strata]).T[..., None]
        means, spreads = mean * unit, unit * np.sqrt(squares / np.maximum(count - 1, 1))
        # A stratum with a ceiling can also fall short, or miss. The ceiling may be loose, so any hit replaces it.
        gaps = np.where(count < 2, largest, np.maximum(largest - means, (ceilings > 0) * falls * largest))
        has_hit = largest > ceilings * np.exp(log_misses)
        gaps = np.where(count > 0, np.where(has_hit, gaps, _NO_HITS * ceilings), np.inf)
        sampled = np.hypot.reduce(spreads / np.sqrt(n), axis=0)
        with np.errstate(all="ignore"):
            weight = np.where(spreads > 0, unit / n / sampled, 0.0)
        skewness = (cubes * weight**3).sum(axis=0)
        noise = ((fourths - squares**2 / n) * weight**4).sum(axis=0)
        # A variance that rests on a few values is more often too low than too high.
        sampled = sampled * np.sqrt(1 + 2 * np.maximum(np.sqrt(np.maximum(noise, 0.0)) - _STEADY_NOISE**0.5, 0.0))
        value = means.sum(axis=0) + plan.constant
        return cls(value, sampled, np.hypot.reduce(gaps / n, axis=0), skewness, noise, means, spreads, gaps)

    @property
    def error(self) -> Floats:
        return np.hypot(self.sampled, self.missed)

    def unsteadiness(self) -> Floats:
        """Below 1 a normal interval holds; it falls as 1 / replicates."""
        return np.maximum((self.skewness / _STEADY_SKEWNESS) ** 2, self.variance_noise / _STEADY_NOISE)
