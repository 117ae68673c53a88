"""A straight line, such as a boundary that moves with the step. Mirrors `Ramp` in kernels/tables.cuh."""

from typing import Any, NamedTuple


class Ramp(NamedTuple):
    start: float
    slope: float = 0.0

    def at(self, x: Any) -> Any:
        return self.start + self.slope * x
