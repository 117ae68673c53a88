"""Plain Monte Carlo, the baseline."""

from dataclasses import dataclass, replace
from functools import singledispatchmethod
from typing import NamedTuple

import numpy as np

from gpurare.core.arrays import Floats
from gpurare.core.plan import Kernel, Plan, Schedule, Stratum
from gpurare.core.stream import Stream
from gpurare.laws.counts import CountTable
from gpurare.laws.device.sampler import Sampler
from gpurare.laws.device.singles import SingleSampler, single_sampler
from gpurare.methods.base import Findings, Simulator
from gpurare.methods.shared.oracle import sum_and_least_tail
from gpurare.methods.shared.passage import PassageKernel
from gpurare.methods.shifted.loans import plan_of_loans
from gpurare.methods.shifted.parts import plan_of_parts
from gpurare.methods.shifted.shifts import Shifts
from gpurare.methods.sisr.markov import markov_plan
from gpurare.problems import Estimand
from gpurare.problems.base import Kind
from gpurare.problems.chains import ChainEstimand
from gpurare.problems.dependent import DependentEstimand
from gpurare.problems.loans import LoanEstimand
from gpurare.problems.portfolios import PortfolioEstimand
from gpurare.problems.ruin import RuinEstimand
from gpurare.problems.sums import SumEstimand
from gpurare.problems.walks import WalkEstimand

_END_COST = 4  # of a replicate's start and end, in draws
_CHAIN_PATHS = 32  # of a Markov walk, that run as one replicate on the schedule for particles
_COMMON = 0.02  # for a rarer event, counting hits never pays
_SURVEY_MARGIN = 3  # standard errors, which keep a bound a bound


@dataclass(frozen=True, eq=False)
class CrudeKernel(Kernel):
    name = "crude"
    schedule = Schedule.SUMS
    counts_hits = True

    law: Sampler
    count: CountTable
    threshold_count: int
    thresholds: Floats

    @property
    def outputs(self) -> int:
        return self.threshold_count

    def in_single(self) -> Kernel | None:
        law = single_sampler(self.law)
        return law and self._as(SingleCrudeKernel, law=law)

    def replicates(self, stream: Stream) -> Floats:
        n, log_weight = self.count.draw(stream)
        return np.exp(log_weight) * (sum_and_least_tail(self.law, stream, n)[0] > self.thresholds[:, None])


@dataclass(frozen=True, eq=False)
class SingleCrudeKernel(CrudeKernel):
    name = "crude_single"

    law: SingleSampler  # type: ignore[assignment]


class PlainLine(NamedTuple):
    law: Sampler
    number: CountTable


@dataclass(frozen=True, eq=False)
class CrudeLinesKernel(Kernel):
    name = "crude_lines"
    schedule = Schedule.LINES

    lines: tuple[PlainLine, ...]
    line_count: int
    by_line: bool
    threshold_count: int
    thresholds: Floats

    @property
    def sums(self) -> int:
        return self.line_count

    @property
    def outputs(self) -> int:
        return self.threshold_count + self.by_line * self.line_count

    def replicates(self, stream: Stream) -> Floats:
        sums, log_weights = np.zeros((2, self.line_count, len(stream)))
        for k, (law, count) in enumerate(self.lines):
            n, log_weights[k] = count.draw(own := replace(stream, line=k))
            sums[k] = sum_and_least_tail(law, own, n)[0]
        hits = np.exp(log_weights.sum(axis=0)) * (sums.sum(axis=0) > self.thresholds[:, None])
        return np.vstack([hits, sums * hits]) if self.by_line else hits


@dataclass(frozen=True)
class Crude(Simulator):
    """Plain Monte Carlo, for every model but a walk with no horizon.

    Notes
    -----
    A replicate is 1 if plain draws pass the threshold, and else 0. A probability p needs about 1 / (p rtol^2) of them.

    Examples
    --------
    >>> import gpurare as gr
    >>> from scipy import stats
    >>> model, method = gr.Sum(stats.norm(), 9), gr.methods.Crude()
    >>> print(f"{gr.tail_probability(model, 3, method=method, rtol=0.003, rng=1):.1e}")
    1.6e-01
    """

    name = "crude"
    kinds = (
        Kind.FIXED_SUM,
        Kind.RANDOM_SUM,
        Kind.PORTFOLIO,
        Kind.HORIZON,
        Kind.TIMED,
        Kind.ONE_FACTOR,
        Kind.FACTORS,
        Kind.CHAIN,
    )
    shares_draws = True
    needs_trial = False

    def least_spread(self, estimand: Estimand, findings: Findings) -> Floats:
        hits = np.maximum(findings.value - estimand.known, 0.0)
        return np.sqrt(hits) * np.sqrt(np.maximum(estimand.open_mass - hits - _SURVEY_MARGIN * findings.error, 0.0))

    def may_beat_survey(self, estimand: Estimand, findings: Findings) -> bool:
        return not estimand.is_stop_loss and bool(findings.value.min() > _COMMON)

    @singledispatchmethod
    def plan(self, estimand: Estimand) -> Plan:
        raise NotImplementedError

    @plan.register
    def _plan_parts(self, estimand: DependentEstimand) -> Plan:
        return plan_of_parts(self.name, estimand, [Shifts.none(estimand.problem.joint)])

    @plan.register
    def _plan_loans(self, estimand: LoanEstimand) -> Plan:
        return plan_of_loans(self.name, estimand, None)

    @plan.register
    def _plan_chain(self, estimand: ChainEstimand) -> Plan:
        return markov_plan(self.name, estimand, _CHAIN_PATHS, None)

    @plan.register
    def _plan_walk(self, estimand: WalkEstimand) -> Plan:
        horizon = float(estimand.problem.horizon or 0)
        walk = PassageKernel(
            estimand.law.sampler, estimand.law.sampler, False, 0.0, 0.0, estimand.threshold, horizon=horizon
        )
        return Plan(self.name, (Stratum(walk, 2 * horizon + _END_COST, ceiling=1.0),))

    @plan.register
    def _plan_ruin(self, estimand: RuinEstimand) -> Plan:
        problem = estimand.problem
        walk = PassageKernel(
            problem.gain.sampler, problem.cost.sampler, True, 0.0, 0.0, estimand.threshold, budget=problem.budget
        )
        return Plan(self.name, (Stratum(walk, 4 * problem.claims + 2 * _END_COST, ceiling=1.0),))

    @plan.register
    def _plan_sum(self, estimand: SumEstimand) -> Plan:
        counts = estimand.counts.between(1)
        kernel = CrudeKernel(estimand.law.sampler, counts.table(), len(estimand.thresholds), estimand.thresholds)
        return Plan(
            self.name, (Stratum(kernel, counts.mean_drawn() + _END_COST, ceiling=counts.total),), estimand.known
        )

    @plan.register
    def _plan_portfolio(self, estimand: PortfolioEstimand) -> Plan:
        pairs = [
            (line.law, counts) for line, counts in zip(estimand.problem.lines, estimand.counts, strict=True) if counts
        ]
        lines = tuple(PlainLine(law.sampler, counts.table()) for law, counts in pairs)
        kernel = CrudeLinesKernel(lines, len(lines), estimand.by_line, len(estimand.thresholds), estimand.thresholds)
        cost = sum(2 * counts.mean_drawn() + 2 * _END_COST for _, counts in pairs)
        return Plan(self.name, (Stratum(kernel, cost, ceiling=1.0),), estimand.known)
