"""What both kernels of `shifted` end with, and start from."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from gpurare.core.arrays import Floats
from gpurare.laws.device.sampler import Sampler
from gpurare.laws.resolve import law_of
from gpurare.problems import Estimand

_STANDARD = stats.norm()
NO_SHARE = -1e4  # the log of a component that is never picked


def normal() -> Sampler:
    return law_of(_STANDARD).sampler


class Outcomes(NamedTuple):
    """What a replicate is worth at each threshold. Mirrors its namesake in kernels/schedules/factors.cuh."""

    is_stop_loss: bool
    threshold_count: int
    thresholds: Floats

    @classmethod
    def of(cls, estimand: Estimand) -> "Outcomes":
        return cls(estimand.is_stop_loss, len(estimand.thresholds), estimand.thresholds)

    def __call__(self, total: Floats, known: Floats | float, weight: Floats) -> Floats:
        """`known` is the part of a stop-loss whose mean the plan adds itself."""
        over = total - self.thresholds[:, None]
        return np.asarray(weight * (np.maximum(over, -known) if self.is_stop_loss else over > 0))
