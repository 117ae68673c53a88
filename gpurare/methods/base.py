"""What all methods have in common."""

from dataclasses import dataclass
from typing import Any, ClassVar

from gpurare.errors import InputError
from gpurare.plan import Plan
from gpurare.problems import Problem, SumProblem, WalkProblem


@dataclass(frozen=True)
class Method:
    """An estimator and its options."""

    name: ClassVar[str]
    _reach: ClassVar[tuple[str, ...]]
    _shares_draws: ClassVar[bool] = False  # among the thresholds of a sum
    _gives_excess: ClassVar[bool] = False  # E max(S - b, 0) of a sum

    def _plan(self, goal: Any) -> Plan:
        raise NotImplementedError

    def _accept(self, problem: Problem) -> Problem:
        """The form of `problem` that this method runs on."""
        if problem.kind in self._reach:
            return problem
        if isinstance(problem, WalkProblem) and problem.as_sum is not None and problem.as_sum.kind in self._reach:
            return problem.as_sum
        raise InputError(f"method {self.name!r} does not apply to {problem.kind}: use {fitting_method(problem)!r}")

    def _set(self, option: str, value: Any) -> None:
        object.__setattr__(self, option, value)


def fitting_method(problem: Problem) -> str:
    """The name of a method that is sound on `problem`."""
    if isinstance(problem, SumProblem) or problem.horizon is not None or problem.as_sum is not None:
        return "banded"
    return "blanchet_glynn" if problem.big_jumps is None or problem.big_jumps.is_heavy else "siegmund"
