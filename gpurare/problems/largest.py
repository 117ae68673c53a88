"""The largest term of independent sums, whose law has a closed form."""

import math
from dataclasses import dataclass

import numpy as np

from gpurare.core.arrays import Floats
from gpurare.core.cached import cached_property
from gpurare.core.limits import TINY
from gpurare.laws.count_law import CountLaw
from gpurare.laws.law import Law
from gpurare.problems.base import Among, Caveats, Facts, Guess, Jumps, Point, tie_width


@dataclass(frozen=True)
class LargestTerm(Facts):
    """The largest of the terms of all the lines, or 0 if there is none."""

    lines: tuple[tuple[Law, CountLaw], ...]

    @cached_property
    def _none(self) -> float:
        return math.prod(count.empty for _, count in self.lines)

    @cached_property
    def support(self) -> tuple[float, float]:
        sure = [law.low for law, count in self.lines if count.low]
        low = max(sure) if sure else min([0.0, *(law.low for law, _ in self.lines)])
        return low, max([*(law.high for law, _ in self.lines), -math.inf if sure else 0.0])

    @property
    def has_mean(self) -> bool:
        return all(law.has_moment(1) for law, _ in self.lines)

    def guess(self, p: float) -> Guess:
        low, centre, high, far = (
            max((law.upper_quantile(min(max(q / count.mean, TINY), 0.9)) for law, count in self.lines), default=0.0)
            for q in (1.4, 0.7, 0.1, p)
        )
        return Guess(centre, high - low or max((law.scale for law, _ in self.lines), default=1.0), far)

    @cached_property
    def jumps(self) -> Jumps:
        values = np.unique(np.concatenate([np.empty(0), *(law.values for law, _ in self.lines)]))
        largest = max((count.mean * law.masses.max(initial=0.0) for law, count in self.lines), default=0.0)
        return Jumps((0.0,) * (self._none > 0), min(float(largest), 1.0), Among(values))

    def nudged(self, threshold: Point) -> Point:
        return threshold + tie_width(threshold, 1) if self.jumps.largest else threshold

    @property
    def caveats(self) -> Caveats:
        return Caveats(min(sum(law.missing * count.mean for law, count in self.lines), 1.0))

    def tails(self, thresholds: Floats) -> tuple[Floats, Floats]:
        """P(X > b) and its error."""
        x, (logs, errors) = self.nudged(thresholds), np.zeros((2, len(thresholds)))
        with np.errstate(all="ignore"):
            for law, count in self.lines:
                tail = law.table.tail(x)
                log_below = np.maximum(np.log1p(-tail), math.log(TINY))
                if count.generating is not None:
                    logs += count.generating.log_value(log_below).real
                else:
                    sizes, masses = count.positive
                    logs += np.log1p(-np.minimum([-np.expm1(sizes * own) @ masses for own in log_below], 1.0))
                errors += count.mean * np.minimum(tail, 1 - tail) * law.error_at(x)
        return (-np.expm1(logs) + self._none * (x < 0)).clip(0.0, 1.0), errors * np.exp(logs)
