"""The variance of a tabulated law, with what lies past its tables."""

import math

import numpy as np

from gpurare.laws.law import Law
from gpurare.laws.smooth import SmoothLaw

_BORDER = 2.002  # a tail index that a table cannot tell from 2, where the variance ends
_NOISE = 30.0  # a slope's error over that of the table's last values


def _past_table(law: SmoothLaw, unit: float) -> tuple[float, float]:
    """What the right tail past the table adds to the last point of a quadrature, and the error of that."""
    if math.isfinite(law.high):
        return 0.0, 0.0
    distance, index = (law.reach - law.centre) / unit, -float(law.table.right.tail.rows[-1, 1])
    at_end, noise = math.exp(min(law.log_depth + 2 * math.log(distance), 700.0)), _NOISE * law.tail_error(-math.inf)
    if law.tail_index < _BORDER + min(noise, 0.05):
        return math.inf, 0.0
    value = 2 * at_end / max(index - 2, _BORDER - 2)
    return value, value * (1.0 if math.isinf(law.tail_index) else min(noise / (law.tail_index - 2), 1.0))


def variance(law: Law) -> tuple[float, tuple[float, float, float]]:
    """In units of the law's scale, with its errors: from the tables, and from past their left and right ends."""
    if not math.isfinite(law.mean):
        return math.inf, (0.0, 0.0, 0.0)
    value, smooth = float(law.masses @ ((law.values - law.mean) / law.scale) ** 2), law.smooth
    if smooth is None:
        return value, (value * law.bulk_error, 0.0, 0.0)
    x, log_weights = smooth.quadrature
    with np.errstate(all="ignore"):
        terms = law.weight * np.exp(log_weights + 2 * np.log(np.abs(x - law.mean) / law.scale))
    (left, right), (left_error, right_error) = (
        law.weight * np.array([_past_table(own, law.scale) for own in (smooth.reflected(), smooth)]).T
    )
    return float(value + terms.sum() + left + right), (
        float(terms[1:-1] @ smooth.error_at(x[1:-1])),
        left_error,
        right_error,
    )
