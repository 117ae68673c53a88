"""What a method hands to the driver and the back ends: plain, picklable data."""

import math
from dataclasses import dataclass
from enum import Enum
from typing import Any, ClassVar

from gpurare.core.arrays import Floats
from gpurare.core.stream import Stream

_EVEN_FEWEST = 1024
MOST_THRESHOLDS = 8  # that share one kernel's draws


class Schedule(Enum):
    """How replicates are laid over lanes: see kernels/schedules."""

    SUMS = "sums"
    LINES = "lines"
    WALKS = "walks"
    PARTICLES = "particles"
    FACTORS = "factors"


@dataclass(frozen=True, eq=False)
class Kernel:
    """A kernel's arguments. Its fields are those of `Kernel` in kernels/methods/<name>.cuh, in order."""

    name: ClassVar[str]
    schedule: ClassVar[Schedule]
    counts_hits: ClassVar[bool] = False  # whether a replicate jumps as its sum passes a threshold

    @property
    def outputs(self) -> int:
        return 1

    @property
    def sums(self) -> int:
        """How many independent sums one replicate has, on the schedule for lines."""
        return 1

    @property
    def subgroup(self) -> tuple[int, int]:
        """The particles and steps of one replicate, on the particle schedule."""
        raise NotImplementedError

    @property
    def scratch(self) -> tuple[int, int]:
        """On the schedule for factors: the words of shared memory that a warp needs, and those more that a CPU has."""
        raise NotImplementedError

    @property
    def is_single(self) -> bool:
        return self.name.endswith("_single")

    def _as(self, kind: type["Kernel"], **changes: Any) -> "Kernel":
        """A kernel of another class with the same fields, but for `changes`."""
        return kind(**vars(self) | changes)

    def in_single(self) -> "Kernel | None":
        """The same estimator with its draws in single precision, if it has such a form for this law."""
        return None

    def replicates(self, stream: Stream) -> Floats:
        """The oracle: the value of each of the stream's replicates, with a row for each output."""
        raise NotImplementedError


@dataclass(frozen=True)
class Stratum:
    """One stratum. The means of a plan's strata add up."""

    kernel: Kernel
    cost: float  # of one replicate, in plain draws
    share: float = 1.0  # replicates of this stratum for each one the user asks for, unless a pilot decides
    ceiling: float = 0.0  # a rough bound on its values, if a replicate can also come out near 0
    paths: int = 1  # how many one replicate counts as; 0 for a stratum that only assists
    chance: float = 0.0  # that a plain replicate falls in this stratum, where a survey needs to know
    fall: float = 1.0  # with a ceiling, the share of its value that a replicate can lose
    log_miss: float = -math.inf  # and the log share of the ceiling below which a value counts as 0


@dataclass(frozen=True)
class Plan:
    method: str
    strata: tuple[Stratum, ...]
    constant: Floats | float = 0.0  # what is known exactly
    table_error: float = 0.0  # relative, beyond that of the law's own tables
    fixed_shares: bool = False  # even when running to a tolerance
    needs_pilot: bool = False  # the shares mean nothing
    fewest: int = 4096  # replicates from which a run to a tolerance may stop
    warnings: tuple[str, ...] = ()
    least_value: float = 0.0  # a bound that the answer is known to reach

    @property
    def cost_of_one_each(self) -> float:
        return sum(stratum.cost for stratum in self.strata)


def fewest_for_even_weights(rtol: float) -> int:
    """`Plan.fewest` for long replicates that are much alike. The rough steps of a search then stay cheap."""
    return int(min(1 / rtol, _EVEN_FEWEST))
