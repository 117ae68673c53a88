"""Chooses how a model is evaluated. This is the whole policy."""

from collections.abc import Callable, Iterator
from typing import Any

from gpurare.estimation import messages
from gpurare.estimation.status import Result, Status
from gpurare.evaluators.audited import Audited
from gpurare.evaluators.base import Evaluator, better
from gpurare.evaluators.covers import Given, Paid
from gpurare.evaluators.simulated import Simulated
from gpurare.evaluators.solved import ByFormula, BySolver, LookedUp, Solved
from gpurare.execution.session import Session
from gpurare.methods.base import Simulator, Solver, sound_method
from gpurare.methods.registry import BY_NAME, SOLVER, SURVEYOR, LookUp
from gpurare.models import Cover, Largest, plain
from gpurare.problems import Problem, largest_of, problem_of
from gpurare.problems.base import Kind


def choose(model: Any, session: Session) -> Iterator[Evaluator]:
    """The evaluators to try on a model, in order. Each is made only when those before it have fallen short."""
    if isinstance(model := plain(model), Cover) and not model.is_law:
        for inner in choose(model.of, session):
            yield Paid(inner if model.condition is None else Given(inner, model.condition), model.payout)
        return
    if isinstance(model, Largest):
        yield ByFormula(largest_of(model), session)
        return
    settings, problem = session.settings, model if isinstance(model, Problem) else problem_of(model)
    method = settings.method or BY_NAME[sound_method(problem)]()
    form = method.form_of(problem)  # refuses a method that does not apply, even where none is needed
    if law := problem.as_law or form.as_law:
        yield LookedUp(problem, session, LookUp(law))
        return
    if isinstance(method, Solver):
        yield BySolver(problem, session, method)
        return
    assert isinstance(method, Simulator)
    solver = BySolver(problem, session, SOLVER) if SOLVER.applies_to(problem) else None
    if settings.method is None and settings.replicates is None:
        if expansion := SOLVER.expansion(problem):
            yield Solved(problem, session, SOLVER.name, expansion)
        is_cross_check = settings.backend != "auto" or settings.device is not None
        # A cross-check with no survey to foresee its work goes straight to the simulation.
        if solver is not None and (not is_cross_check or method.name == SURVEYOR.name):
            if not is_cross_check:
                yield solver.hurried()
            yield Simulated(problem, session, method, most_work=solver.solving.work)
            yield solver
    simulation, advice = Simulated(problem, session, method), messages.advice(problem, method.name)
    is_needed = problem.kind is Kind.ONE_FACTOR  # nothing else checks that the mixture has every way into the event
    yield simulation if solver is None else Audited(simulation, solver.hurried(), advice, is_needed)


def by_first_that_meets(
    evaluators: Iterator[Evaluator],
    measure: Callable[[Evaluator, list[int]], list[Result]],
    count: int,
    is_left: Callable[[list[Result], Evaluator], bool],
) -> tuple[list[Result], Evaluator]:
    """Answers `count` questions, each by one evaluator throughout. Also returns the last that was tried.

    `measure` answers the questions at some places. Those that fall short start again with the next evaluator,
    unless the caller says that the work `is_left` there.
    """
    found: dict[int, Result] = {}
    for evaluator in evaluators:
        open_ = [k for k in range(count) if k not in found or found[k].status not in (Status.MET, Status.TOO_SMALL)]
        if places := [k for k in open_ if k not in found or evaluator.may_improve(found[k])]:
            for k, result in zip(places, measure(evaluator, places), strict=True):
                found[k] = better(found[k], result) if k in found else result
        if is_left([found[k] for k in range(count)], evaluator):
            break
        if all(result.status in (Status.MET, Status.TOO_SMALL) for result in found.values()):
            break
        if evaluator.session.expired and all(result.status is not Status.DECLINED for result in found.values()):
            break
    return [found[k] for k in range(count)], evaluator
