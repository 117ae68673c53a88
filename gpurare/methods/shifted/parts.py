"""Parts that a copula joins, with their normals shifted by a mixture. Mirrors kernels/methods/copula.cuh."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from gpurare.core.arrays import Floats, Ints, Words
from gpurare.core.limits import TINY
from gpurare.core.plan import Kernel, Plan, Schedule, Stratum
from gpurare.core.stream import Purpose, Stream
from gpurare.laws.device.alias import Choice
from gpurare.laws.device.chart import Chart, Mixing
from gpurare.laws.device.law_table import LawTable
from gpurare.laws.device.sampler import Sampler
from gpurare.laws.device.singles import SingleSampler, single_sampler
from gpurare.methods.shifted.outcomes import NO_SHARE, Outcomes, normal
from gpurare.methods.shifted.shifts import DENSE, Shifts, Slab, cap_of
from gpurare.problems.base import What
from gpurare.problems.dependent import DependentEstimand

_WARP = 32
_MOST_IN_A_LANE = 64, 40  # parts, past which a warp is kept busy; and factors, which then fit in shared memory
_PART_COST, _LOADING_COST, _END_COST = 4.0, 0.06, 20.0  # in plain draws
_VALUES_AT_ONCE = 2**16
_HEADROOM = 3.0  # a weight over the tail, for a replicate that a run has not seen


@dataclass(frozen=True, eq=False)
class CopulaKernel(Kernel):
    """Part 4 c + q lies in the slot q * calls + c."""

    name = "copula"
    schedule = Schedule.FACTORS
    counts_hits = True

    normal: Sampler
    warp_words: int
    is_shared: bool
    parts: int
    calls: int
    factors: int
    has_own: bool
    loadings: Floats  # (factors, slots)
    own_weights: Floats
    first_rows: Words
    law_numbers: Words
    mixing: Mixing
    quantiles: Chart
    logit: Chart
    laws: tuple[LawTable, ...]
    choice: Choice  # among the jumps by slot, the other dense shifts, and no shift
    jumps: Floats
    common_shifts: Floats
    log_shares: Floats  # less half the squared shift, and the log of `unit`
    factor_shifts: Floats  # for each dense shift, and zeros
    own_shifts: Floats  # likewise
    slab: Slab
    unit: float
    cap: float
    by_line: bool
    outcomes: Outcomes

    @property
    def outputs(self) -> int:
        return self.outcomes.threshold_count + self.by_line * self.parts

    @property
    def scratch(self) -> tuple[int, int]:
        return self.warp_words, 0

    def in_single(self) -> Kernel | None:
        return self._as(SingleCopulaKernel, normal=single_sampler(self.normal)) if self.has_own else None

    @property
    def _exact(self) -> Sampler:
        return self.normal

    def _own_normals(self, stream: Stream) -> Floats:
        """(parts, replicates)."""
        words = stream[None, :].words(Purpose.INCREMENTS, np.arange(math.ceil(self.parts / 2))[:, None])
        return self.normal.draw(np.stack(words, axis=1).reshape(-1, len(stream))[: self.parts])

    def _values(self, y: Floats, slots: Ints) -> Floats:
        x, numbers = self.quantiles(y, self.first_rows[slots, None].astype(np.int64)), self.law_numbers[slots]
        for number in np.unique(numbers[np.isnan(x).any(axis=1)]).tolist():
            cold = np.isnan(x) & (numbers == number)[:, None]
            logits = self.logit(y[cold]) * (-1 if number % 2 else 1)
            x[cold] = self.laws[number // 2].quantile(logits < 0, np.maximum(special.expit(-np.abs(logits)), TINY))
        return x

    def _some(self, stream: Stream) -> Floats:
        count, slots = 4 * self.calls, np.arange(self.parts) % 4 * self.calls + np.arange(self.parts) // 4
        first, second = stream.words(Purpose.COUNT)
        component = self.choice.pick(first)
        dense, slot = np.where(component < count, 0, component - count + 1), np.where(component < count, component, 0)
        w, jump = self._exact.draw(second) + self.common_shifts[component], self.jumps[component]
        factors = self._exact.draw(stream[None, :].words(Purpose.SPECIAL, np.arange(self.factors)[:, None])[0])
        factors += self.factor_shifts[dense, : self.factors].T + jump * self.loadings[: self.factors, slot]
        z = self.loadings[: self.factors, slots].T @ factors
        exponents = self.factor_shifts[:DENSE, : self.factors] @ factors
        if self.has_own:
            weights = self.own_weights[slots, None]
            own = (
                self._own_normals(stream)
                + self.own_shifts[dense][:, slots].T
                + (slots[:, None] == slot) * jump * weights
            )
            z, exponents = z + weights * own, exponents + self.own_shifts[:DENSE, slots] @ own
        x = self._values(self.mixing.coordinate(z, self.mixing.of_common(w)), slots)
        jumps = np.exp(z * self.jumps[slots, None] + w * self.common_shifts[slots, None] + self.log_shares[slots, None])
        others = exponents[1:] + w * self.common_shifts[count:-1, None] + self.log_shares[count:-1, None]
        density = (
            np.exp(exponents[0] + np.log(jumps.sum(axis=0)))
            + np.exp(others).sum(axis=0)
            + math.exp(self.log_shares[-1])
        )
        weight, capped = self.unit / np.maximum(density, 1e-300), np.minimum(x, self.cap)
        weight *= (w >= self.slab.low) & (w < self.slab.high)
        excess = (x - self.cap).clip(min=0.0).sum(axis=0)
        total = capped.sum(axis=0) + excess
        found = self.outcomes(capped.sum(axis=0) if self.outcomes.is_stop_loss else total, excess, weight)
        if not self.by_line:
            return found
        return np.vstack(
            [found, weight * np.where(total > self.outcomes.thresholds[0], capped, np.minimum(self.cap - x, 0.0))]
        )

    def replicates(self, stream: Stream) -> Floats:
        size = max(_VALUES_AT_ONCE // self.parts, 64)
        return np.hstack([self._some(stream[start : start + size]) for start in range(0, len(stream), size)])


@dataclass(frozen=True, eq=False)
class SingleCopulaKernel(CopulaKernel):
    name = "copula_single"

    normal: SingleSampler  # type: ignore[assignment]

    @property
    def _exact(self) -> Sampler:
        return self.normal.exact

    def _own_normals(self, stream: Stream) -> Floats:
        words = stream[:, None].words(Purpose.INCREMENTS, np.arange(math.ceil(self.parts / 4)))
        halves = np.stack(words, axis=2).view(np.uint32).reshape(len(stream), -1)[:, : self.parts]
        e = self.normal.centre + self.normal.scale * self.normal.draw(halves).astype(float)
        owner, part = np.nonzero(np.isnan(e))
        e[owner, part] = self._exact.draw(
            self.normal.widened(halves[owner, part], stream[owner].words(Purpose.REFINING, part)[0])
        )
        return np.asarray(e.T)


def _stratum(estimand: DependentEstimand, shifts: Shifts) -> Stratum:
    problem, joint = estimand.problem, estimand.problem.joint
    n, k = joint.loadings.shape
    is_shared = n > _MOST_IN_A_LANE[0] or k > _MOST_IN_A_LANE[1]
    calls = -(-n // (4 * _WARP)) * _WARP if is_shared else -(-n // 4)
    slots, padded = np.arange(n) % 4 * calls + np.arange(n) // 4, -(-k // _WARP) * _WARP

    def by_slot(values: Floats, others: float = 0.0) -> Floats:
        """The parts' entries in the last axis, each at its slot, and then any further entries."""
        found = np.full((*values.shape[:-1], 4 * calls), others)
        found[..., slots] = values[..., :n]
        return np.concatenate([found, values[..., n:]], axis=-1)

    with np.errstate(divide="ignore"):
        log_shares = by_slot(np.log(shifts.shares), -np.inf)
    choice = Choice.of(log_shares, log_shares)
    with np.errstate(invalid="ignore"):
        constants = log_shares - choice.log_weights - by_slot(shifts.squares(joint)) / 2 + shifts.log_tail
    dense = np.vstack([shifts.dense, np.zeros(k + n)])
    chart, first_rows = problem.quantiles
    kernel = CopulaKernel(
        normal(),
        max(padded if is_shared else k * _WARP, 1),
        is_shared,
        n,
        calls,
        k,
        bool(joint.own_weights.any()),
        by_slot(joint.loadings.T) if k else np.zeros((1, 4 * calls)),
        by_slot(joint.own_weights),
        by_slot(first_rows.astype(float)).astype(np.uint64),
        by_slot(problem.law_numbers.astype(float)).astype(np.uint64),
        joint.link.mixing,
        chart,
        joint.link.logit,
        tuple(law.table for law in problem.laws),
        choice,
        by_slot(np.append(shifts.jumps, np.zeros(DENSE))),
        by_slot(shifts.common),
        np.fmax(constants, NO_SHARE),
        np.pad(dense[:, :k], ((0, 0), (0, padded - k + (not k)))),
        by_slot(dense[:, k:]),
        shifts.slab,
        math.exp(shifts.log_tail),
        cap_of(estimand),
        estimand.by_line,
        Outcomes.of(estimand),
    )
    size = 1.0 if estimand.what is What.TAIL else problem.guess(1 / 2).spread
    ceiling = 0.0 if estimand.by_line else min(_HEADROOM * kernel.unit, 1.0) * size
    return Stratum(kernel, n * (_PART_COST + _LOADING_COST * k) + 2 * k + _END_COST, ceiling=ceiling)


def plan_of_parts(name: str, estimand: DependentEstimand, mixtures: list[Shifts]) -> Plan:
    problem, cap = estimand.problem, cap_of(estimand)
    above = {law: law.stop_loss(cap) for law in problem.laws if estimand.what is not What.TAIL and law.has_moment(1)}
    known = np.array([above.get(law, 0.0) for law in problem.parts])
    strata = tuple(_stratum(estimand, shifts) for shifts in mixtures)
    return Plan(name, strata, np.append(0.0, known) if estimand.by_line else float(known.sum()))
