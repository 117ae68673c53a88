"""The interface between the driver and the methods. Of a method, only its options are public."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from gpurare.core.arrays import Floats
from gpurare.core.plan import Plan
from gpurare.errors import InputError
from gpurare.problems.base import Estimand, Kind, Problem


class Findings(NamedTuple):
    """What a survey has found out about an estimand, with a column for each threshold."""

    value: Floats
    error: Floats
    shares: Floats  # of the value, by stratum
    chances: Floats  # that a plain replicate falls in each stratum
    log_squares: Floats | None  # log E[N P(X > max(M, b - S))^2], the second moment behind `conditional`


@dataclass(frozen=True)
class Method:
    """An estimator and its options."""

    name: ClassVar[str]
    kinds: ClassVar[tuple[Kind, ...]]
    shares_draws: ClassVar[bool] = False  # among the thresholds of one estimand
    gives_stop_loss: ClassVar[bool] = False  # E max(X - b, 0)

    def form_of(self, problem: Problem) -> Problem:
        """The form of `problem` that this method runs on. Refuses one outside its reach."""
        form: Problem | None = problem
        while form is not None:
            if form.kind in self.kinds:
                return form
            form = form.as_sum
        raise InputError(f"method {self.name!r} does not apply to {problem.kind}: use {problem.sound_method!r}")

    def _set(self, option: str, value: Any) -> None:
        object.__setattr__(self, option, value)


@dataclass(frozen=True)
class Simulator(Method):
    """A method that the driver runs, replicate by replicate, until the error is small enough."""

    needs_trial: ClassVar[bool] = True  # False if `least_spread` is the spread itself

    def plan(self, estimand: Any) -> Plan:
        """`estimand` is one of a problem that `form_of` has returned."""
        raise NotImplementedError

    def least_spread(self, estimand: Any, findings: Findings) -> Floats:
        """A lower bound on the standard deviation of one replicate, where theory gives one."""
        return np.zeros(len(findings.value))

    def may_beat_survey(self, estimand: Estimand, findings: Findings) -> bool:
        """Whether `auto` should weigh this method against the one that made the survey."""
        return False


class Pilot(NamedTuple):
    """A plan's twin for a survey. It may have a second output for each threshold: squares, in units of e^log_unit."""

    plan: Plan
    log_unit: float | None = None


@dataclass(frozen=True)
class Surveyor(Simulator):
    """A simulator that visits every way in which the event can come about, so that a short run of it is a survey."""

    def pilot(self, estimand: Any, plan: Plan) -> Pilot:
        raise NotImplementedError


class Solution(NamedTuple):
    value: float
    error: float
    obstacle: str | None = None  # why the error is above the tolerance, if it is


Shortcut = Callable[[float, float, bool], Solution | None]  # as `Solving.at`, but None unless it meets the tolerance


class Solving(ABC):
    """A solver at work on one problem. It may keep what one threshold can pass on to the next."""

    @abstractmethod
    def at(self, threshold: float, rtol: float, is_stop_loss: bool = False, quick: bool = False) -> Solution:
        """With `quick`, it gives up where it would take about as long as a short simulation."""

    @abstractmethod
    def by_line(self, threshold: float, rtol: float) -> tuple[Floats, Floats, str | None]:
        """The answers to `Problem.estimand_by_line`, their errors, and any obstacle."""


@dataclass(frozen=True)
class Solver(Method):
    """A method that computes its answers and their errors on the host, with no replicates."""

    def prepare(self, problem: Any) -> Solving:
        raise NotImplementedError

    def shortcut(self, problem: Problem) -> Shortcut | None:
        """For a problem outside its reach, but near one within it."""
        return None
