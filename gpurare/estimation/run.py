"""The replicates of one plan so far, and how further ones are shared among its strata."""

import numpy as np

from gpurare.backends.base import Range
from gpurare.core.arrays import Floats
from gpurare.core.cached import cached_property
from gpurare.core.limits import HUGE_RATIO, MAX_REPLICATES, TINY
from gpurare.core.moments import Tally
from gpurare.core.plan import Plan
from gpurare.estimation.summary import Summary
from gpurare.execution.session import Session

_EVEN_SHARE = 0.03  # of the work goes to all strata alike, in case one hides rare large values
_RESERVED, _FEWEST = 1 / 8, (2, 32)  # of a fixed number of replicates likewise, within these bounds for each stratum
_ALLOCATION_ROUNDS = 6  # of a fixed-point iteration that gains a digit in two
ROUND_DOWN = 1 - 1e-12  # keeps rounding from lifting a whole number of replicates to the next


def _whole_shares(weights: Floats, total: int, least: int) -> list[int]:
    """Whole numbers near the proportions of `weights` that sum to `total`, or are all `least`."""
    spare = max(total - least * len(weights), 0)
    counts = np.diff(np.round(np.cumsum(weights / weights.sum()) * spare), prepend=0).astype(np.int64).tolist()
    counts[int(np.argmax(counts))] += spare - sum(counts)
    return [least + count for count in counts]


class Run:
    def __init__(self, plan: Plan, session: Session, pilot: Summary | None = None):
        self.plan, self.session, self.pilot = plan, session, pilot
        self.costs = np.array([stratum.cost for stratum in plan.strata])
        self._shares = np.array([stratum.share for stratum in plan.strata])
        self._keys = session.keys(len(plan.strata))
        self._tallies = [Tally(stratum.kernel.outputs) for stratum in plan.strata]

    @cached_property
    def summary(self) -> Summary:
        return Summary.of(self.plan, [tally.total() for tally in self._tallies])

    @property
    def counts(self) -> Floats:
        return np.array([tally.count for tally in self._tallies], dtype=float)

    @property
    def work(self) -> float:
        return float(self.counts @ self.costs)

    @property
    def replicates(self) -> int:
        return sum(tally.count * stratum.paths for tally, stratum in zip(self._tallies, self.plan.strata, strict=True))

    @property
    def independent(self) -> int:
        """The replicates that the error rests on: a subgroup of particles is one."""
        return sum(tally.count for tally, stratum in zip(self._tallies, self.plan.strata, strict=True) if stratum.paths)

    def extend_to(self, counts: Floats | list[int], ahead: float = 1.0) -> None:
        spans = [
            Range(stratum, key, tally.count, max(int(min(-(-count // 1), MAX_REPLICATES)) - tally.count, 0))
            for stratum, key, tally, count in zip(self.plan.strata, self._keys, self._tallies, counts, strict=True)
        ]
        self.session.run(spans, self._tallies, not self.work, ahead)
        vars(self).pop("summary", None)

    def proportions(self, allowed: Floats, work: float) -> Floats:
        """Replicates of each stratum per unit of work: Neyman's allocation, for errors in units of `allowed`."""
        known = [summary for summary in (self.pilot, self.summary if self.work else None) if summary is not None]
        weights = self._shares
        if known and not self.plan.fixed_shares:
            outputs, unit = len(allowed), np.maximum(allowed, TINY)
            spreads = np.max([summary.spreads[:, :outputs] for summary in known], axis=0)
            gaps = np.nan_to_num(known[-1].gaps[:, :outputs], posinf=0.0)
            spreads, gaps = (
                np.hypot.reduce(np.minimum(x, HUGE_RATIO * np.minimum(unit, HUGE_RATIO**2)) / unit, axis=1)
                for x in (spreads, gaps)
            )
            if largest := max(spreads.max(), gaps.max()):
                spreads, gaps = spreads / largest, gaps / largest  # or all their squares might underflow
                # A stratum's error is sqrt(spread^2 / n + gap^2 / n^2), so its best n depends on the total.
                n = np.full(len(spreads), work / self.costs.sum())
                for _ in range(_ALLOCATION_ROUNDS):
                    weights = np.sqrt((spreads**2 + 2 * gaps**2 / n) / self.costs)
                    weights = weights / (weights @ self.costs) + _EVEN_SHARE / self.costs.sum()
                    n = np.sqrt(n * weights * work)
        return np.asarray(weights / (weights @ self.costs))

    def complete(self, replicates: int, allowed: Floats) -> None:
        """Run exactly this many, or the next whole subgroups, or two for each stratum if that is more."""
        if all(stratum.paths == 1 for stratum in self.plan.strata):
            weights = self.proportions(allowed, replicates * float(self.costs.mean()))
            least = int(np.clip(replicates * _RESERVED // len(weights), *_FEWEST))
            self.extend_to(_whole_shares(weights, replicates, 0 if len(weights) == 1 else least))
        else:
            self.extend_to(np.maximum(self._shares * replicates * ROUND_DOWN, 1))
