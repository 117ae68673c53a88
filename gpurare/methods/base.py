"""The interface between the driver and the methods. Of a method, only its options are public."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from gpurare.core.arrays import Floats
from gpurare.core.plan import Plan
from gpurare.errors import InputError
from gpurare.problems.base import Estimand, Kind, Problem, What


class Findings(NamedTuple):
    """What a survey has found out about an estimand, with a column for each threshold."""

    value: Floats
    error: Floats
    shares: Floats  # of the value, by stratum
    chances: Floats  # that a plain replicate falls in each stratum
    log_squares: Floats | None  # log E[N P(X > max(M, b - S))^2], the second moment behind `conditional`


def sound_method(problem: Problem) -> str:
    """The name of a simulator that theory shows to be sound on the problem."""
    if problem.kind in (Kind.ONE_FACTOR, Kind.FACTORS, Kind.CHAIN):
        return "sisr" if problem.kind is Kind.CHAIN else "shifted"
    if problem.kind is not Kind.FOR_EVER or problem.as_sum is not None:
        return "banded"
    return "blanchet_glynn" if all(law.is_heavy for law in problem.laws) else "siegmund"


@dataclass(frozen=True)
class Method:
    """An estimator and its options."""

    name: ClassVar[str]
    kinds: ClassVar[tuple[Kind, ...]]
    shares_draws: ClassVar[bool] = False  # among the thresholds of one estimand
    gives_stop_loss: ClassVar[bool] = False  # E max(X - b, 0)

    def _form_of(self, problem: Problem | None) -> Problem | None:
        return problem if problem is None or problem.kind in self.kinds else self._form_of(problem.as_sum)

    def applies_to(self, problem: Problem) -> bool:
        return self._form_of(problem) is not None

    def form_of(self, problem: Problem) -> Problem:
        """The form of `problem` that this method runs on. Refuses one of another kind."""
        if (form := self._form_of(problem)) is None:
            raise InputError(f"method {self.name!r} does not apply to {problem.kind}: use {sound_method(problem)!r}")
        return form

    def _set(self, option: str, value: Any) -> None:
        object.__setattr__(self, option, value)


@dataclass(frozen=True)
class Simulator(Method):
    """A method that the driver runs, replicate by replicate, until the error is small enough."""

    needs_trial: ClassVar[bool] = True  # False if `least_spread` is the spread itself

    def plan(self, estimand: Any) -> Plan:
        """The strata that estimate an estimand of a problem that `form_of` has returned."""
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


class Request(NamedTuple):
    """Values wanted at thresholds, each with an error of at most its `rtols` times the larger of it and its floor.

    By line there is one threshold, and a tolerance and a floor for each output.
    """

    what: What
    thresholds: Floats
    rtols: Floats
    floors: Floats
    replicates: int | None = None  # to run in place of meeting the tolerances

    @classmethod
    def of(cls, what: What, thresholds: Any, rtols: Any, floors: Any = 0.0, replicates: int | None = None) -> "Request":
        points = np.asarray(thresholds, dtype=float)
        return cls(what, points, np.zeros(len(points)) + rtols, np.zeros(len(points)) + floors, replicates)

    def only(self, chosen: Any) -> "Request":
        return self._replace(thresholds=self.thresholds[chosen], rtols=self.rtols[chosen], floors=self.floors[chosen])

    def allowed(self, values: Floats) -> Floats:
        return self.rtols * np.maximum(np.abs(values), self.floors)


class Solution(NamedTuple):
    """What a solver makes of one output."""

    value: float
    error: float
    obstacle: str | None = None  # why the error is above the tolerance, if it is
    refusal: InputError | None = None


NO_SOLUTION = Solution(math.nan, math.inf, "it does not apply here")


def refused(refusal: InputError) -> Solution:
    """No value, and as its error any bound that the refusal puts on it."""
    return Solution(0.0, getattr(refusal, "at_most", math.inf), None, refusal)


class Solving(ABC):
    """A solver at work on one problem. It may keep what one request can pass on to the next."""

    work: float = 2**25  # the draws that take about as long as its finest grids: 0.1 s of one core
    gives_stop_loss: bool = True

    @abstractmethod
    def solve(self, request: Request, quick: bool = False) -> list[Solution]:
        """One solution for each output. With `quick`, it gives up where it would take as long as a short simulation."""


@dataclass(frozen=True)
class Solver(Method):
    """A method that computes its answers and their errors on the host, with no replicates."""

    def prepare(self, problem: Any) -> Solving:
        raise NotImplementedError

    def expansion(self, problem: Problem) -> Solving | None:
        """An approximation of the far tail of a problem that this solver does not apply to, if it has one."""
        return None
