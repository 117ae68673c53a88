"""The evaluators that compute their values on the host: a solver, an expansion, or a look-up in a table."""

import copy
import math

from gpurare.core.limits import MIN_PROBABILITY, too_small
from gpurare.estimation import messages
from gpurare.estimation.status import Result, Status
from gpurare.evaluators.base import Evaluator
from gpurare.execution.session import Session
from gpurare.methods.base import Request, Solution, Solver, Solving
from gpurare.methods.registry import LookUp, settled
from gpurare.problems import LargestTerm
from gpurare.problems.base import EXACT, Problem, What


class Computing(Evaluator):
    """An evaluator of a problem. The ends of its support settle some thresholds, and `_compute` the others."""

    def __init__(self, problem: Problem, session: Session, name: str):
        self.problem = self.facts = problem
        self.session, self.name = session, name

    def _compute(self, request: Request) -> list[Result]:
        raise NotImplementedError

    def _result(self, solution: Solution, name: str) -> Result:
        value, error, obstacle, refusal = solution
        if refusal is not None:
            return Result.refusing(refusal, name)
        if obstacle is None:
            return Result(value, error, 0, name)
        if not math.isnan(value):
            warning = messages.unsolved(name, obstacle, messages.advice(self.problem, name))
            return Result(value, error, 0, name, Status.LIMITED, (warning,))
        if self.session.expired:
            return Result(math.nan, math.inf, 0, name, Status.OUT_OF_TIME, (messages.NOT_REACHED,))
        return Result(math.nan, math.inf, 0, name, Status.DECLINED, (messages.unsolved(name, obstacle, "use 'auto'"),))

    def evaluate(self, request: Request) -> list[Result]:
        if request.what is What.BY_LINE:
            return self._compute(request)
        known, low = settled(self.problem, request), self.problem.support[0]
        places = [k for k, solution in enumerate(known) if solution is None]
        rest = request.only(places) if len(places) < len(known) else request
        found = self._compute(rest._replace(thresholds=rest.thresholds.clip(min=low))) if places else []
        if request.what is What.STOP_LOSS:  # below the support it is a straight line
            gaps = (low - rest.thresholds).clip(min=0.0).tolist()
            found = [result._replace(value=result.value + gap) for result, gap in zip(found, gaps, strict=True)]
        others = iter(found)
        return [next(others) if solution is None else self._result(solution, "exact") for solution in known]


class Solved(Computing):
    """The values of a `Solving`. With `quick`, it gives up where a short simulation might be faster."""

    def __init__(self, problem: Problem, session: Session, name: str, solving: Solving, quick: bool = False):
        super().__init__(problem, session, name)
        self.solving, self.quick = solving, quick

    def _compute(self, request: Request) -> list[Result]:
        return [self._result(solution, self.name) for solution in self.solving.solve(request, self.quick)]


class LookedUp(Solved):
    """The values of a problem whose law is in a table."""

    def __init__(self, problem: Problem, session: Session, table: LookUp):
        super().__init__(problem, session, "exact", table)
        self._table = table

    def quantiles(self, tails: list[float]) -> list[Result]:
        found = (self._result(self._table.quantile(p), self.name) for p in tails)
        return [result._replace(value=max(result.value, self.problem.support[0])) for result in found]

    def reflected(self) -> Evaluator | None:
        mirror = self.problem.reflected()
        return None if mirror is None else LookedUp(mirror, self.session, LookUp(self._table.law.reflected()))


class BySolver(Solved):
    """The values of a solver."""

    def __init__(self, problem: Problem, session: Session, solver: Solver, quick: bool = False):
        super().__init__(problem, session, solver.name, solver.prepare(solver.form_of(problem)), quick)
        self._solver = solver

    def supports(self, what: What) -> bool:
        return what is not What.STOP_LOSS or self.solving.gives_stop_loss

    def hurried(self) -> "BySolver":
        """A quick evaluator that shares its work with this one."""
        twin = copy.copy(self)
        twin.quick = True
        return twin

    def reflected(self) -> Evaluator | None:
        mirror = self.problem.reflected()
        return None if mirror is None else BySolver(mirror, self.session, self._solver, self.quick)


class ByFormula(Evaluator):
    """The tail of a largest term."""

    def __init__(self, largest: LargestTerm, session: Session):
        self.facts = self._largest = largest
        self.session = session

    def supports(self, what: What) -> bool:
        return what is What.TAIL

    def evaluate(self, request: Request) -> list[Result]:
        values, errors = self._largest.tails(request.thresholds)
        errors[errors <= EXACT * values] = 0.0
        is_lost = (values < MIN_PROBABILITY) & (self.facts.nudged(request.thresholds) < self.facts.support[1])
        return [
            Result.refusing(too_small(), "exact") if lost else Result(value, error).judged(allowed)
            for value, error, allowed, lost in zip(
                values.tolist(), errors.tolist(), request.allowed(values), is_lost, strict=True
            )
        ]
