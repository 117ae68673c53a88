"""The all-time maximum of a heavy-tailed walk on a lattice, as a geometric sum of its ladder heights.

With steps p(j) for j >= -k, let D be the law of the first fall below 0, and H the defective law of the first
return to 0 or above. Wiener and Hopf's factorisation (Feller, volume II, chapter XII) gives

    H(j) = p(j) + sum over i of D(i) H(j + i),      D(i) = sum over x of U(x) p(-i - x),

where U is the renewal measure of H. Grassmann and Jain's iteration solves these in turn, and scales D to add up to 1.
Every term is positive, so H has relative accuracy.
"""

import math
from functools import lru_cache

import numpy as np

from gpurare.core import clock
from gpurare.core.arrays import Floats
from gpurare.laws.count_law import CountLaw
from gpurare.laws.derived import integrated_tail
from gpurare.laws.law import Law
from gpurare.laws.mixed import MixedLaw
from gpurare.problems.sums import SumProblem

_MOST_POINTS, _MOST_WORK = 2**22, 2**27  # of the lattice, which bounds memory; and that times k, a round's cost
_FAR_FALLS = 100  # times k: from here on, a density may stand for the lattice's points
_LEAST_POINTS = 10**4  # before a continuous tail, or rounding it to the lattice would cost the default tolerance
_MOST_ROUNDS, _SETTLED = 200, 1e-14


def _ladder_heights(down: Floats, up: Floats, beyond: float) -> tuple[Floats, float] | None:
    """H and the mean of D. `down` is p(-1), p(-2), ...; `up` is p(0), p(1), ...; and `beyond` is the rest."""
    from scipy.signal import lfilter

    k, falls = len(down), down / down.sum()
    for _ in range(_MOST_ROUNDS):
        clock.check()
        mean_fall = float(falls @ np.arange(1, k + 1))
        heights = lfilter([1.0], np.append(1.0, -falls), up[::-1])[::-1] + beyond / mean_fall
        visits = lfilter([1.0], np.append(1 - heights[0], -heights[1:k]), np.eye(1, k)[0])
        before, falls = falls, np.convolve(down[::-1], visits)[:k][::-1]
        falls = falls / falls.sum()
        if np.abs(falls - before).sum() < _SETTLED:
            return heights, mean_fall
    return None


@lru_cache(maxsize=4)
def ladder_sum(law: Law) -> SumProblem | None:
    """For increments with a negative mean. None unless they are as above, on a lattice that is not too fine."""
    far = law.smooth
    if not (len(law.values) and far and law.is_heavy and law.low == law.values[0] and (spacing := law.spacing)):
        return None
    places = np.rint(law.values / spacing).astype(np.int64)
    k, last = -int(places[0]), int(places[-1])
    is_sized = max(_FAR_FALLS * k, _LEAST_POINTS) < last < min(_MOST_POINTS, _MOST_WORK / k)
    if not (is_sized and far.low >= law.values[-1]):
        return None
    masses = np.bincount(places + k, law.masses).astype(float)
    if (found := _ladder_heights(masses[k - 1 :: -1], masses[k:], law.weight)) is None:
        return None
    heights, mean_fall = found[0], found[1] * spacing
    rest = integrated_tail(far, (last + 1 / 2) * spacing).affine(1.0, 0.0)
    weight = law.weight * math.exp(rest.log_total) / mean_fall
    rest.widen_errors(
        lambda x: far.error_at(x) + k * spacing * np.exp(far.table.log_density(x) - far.table.log_tail(x))
    )
    rises = 1 + law.mean / mean_fall  # by Wald's identity, which checks the heights' total
    error = law.bulk_error + abs((heights.sum() + weight) / rises - 1)
    ladder = MixedLaw(
        f"the ladder heights of {law.name}",
        spacing * np.arange(last + 1, dtype=float),
        heights,
        rest,
        weight,
        error=error,
    )
    return SumProblem.of(ladder, CountLaw.geometric(rises, error))
