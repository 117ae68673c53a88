"""Laws made from other laws: tilted, integrated, and differences."""

import math
from functools import lru_cache

import numpy as np

from gpurare.core.arrays import Floats
from gpurare.laws.fit.convolution import log_tail_of_sum
from gpurare.laws.fit.source import Source, tabulate, tabulate_density
from gpurare.laws.law import Law


def tilted(law: Law, theta: float, cap: float = math.inf) -> Law:
    """The law with density proportional to exp(theta (min(x, cap) - centre)) f(x).

    Its `log_total` is the log of that product's integral. With no cap within the table, the
    law is cut off where its table ends, since a tilt would blow up the power law beyond.
    """
    if law.low and math.isfinite(law.low):  # doubles resolve an infinite density only at 0
        return tilted(law.affine(1.0, -law.low), theta, cap - law.low).affine(1.0, law.low)
    centre = law.table.centre
    high = law.high if cap < law.reach or math.isfinite(law.high) else law.reach
    knots = law.knots()
    if cap < law.reach and theta > 0:  # the density climbs to the cap at the rate theta
        knots = np.append(knots, cap - np.array([0, 0.3, 1, 2, 4, 8, 16, 32]) / theta)
    return tabulate_density(
        f"{law.name}, tilted",
        lambda x: law.table.log_density(x) + theta * (np.minimum(x, cap) - centre),
        law.low,
        high,
        knots,
    )


@lru_cache(maxsize=32)
def integrated_tail(law: Law, start: float) -> Law:
    """The law with density proportional to P(X > x) for x > `start`.

    Its `log_total` is log E[max(X - start, 0)].
    """
    reach = law.high if math.isfinite(law.high) else law.reach
    return tabulate_density(
        f"the integrated tail of {law.name}",
        lambda x: np.where(x <= reach, law.table.log_tail(x), -np.inf),
        start,
        law.high,
        np.append(law.knots(), start),
    )


@lru_cache(maxsize=16)
def difference(gain: Law, cost: Law | float, rate: float) -> Law:
    """The law of gain - rate * cost, for independent terms."""
    if not isinstance(cost, Law):
        return gain.affine(1.0, -rate * cost)
    cost = cost.affine(rate, 0.0)
    minus_gain, minus_cost = gain.reflected(), cost.reflected()
    levels = np.log((np.arange(128) + 0.5) / 128)
    grid = np.subtract.outer(gain.table.upper_quantile(levels), cost.table.upper_quantile(levels))
    reach = math.inf if math.isfinite(gain.high) else gain.reach - cost.table.centre

    def log_sf(x: Floats) -> Floats:
        return np.where(x <= reach, log_tail_of_sum(gain, minus_cost, x), -np.inf)

    return tabulate(
        Source(
            f"{gain.name} - {cost.name}",
            gain.low - cost.high,
            gain.high - cost.low,
            tuple(np.quantile(grid, [0.25, 0.5, 0.75])),
            log_sf,
            lambda x: log_tail_of_sum(minus_gain, cost, -x),
            None,
        )
    )
