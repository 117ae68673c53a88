"""All that the measures know of how a value is found."""

from abc import ABC, abstractmethod

from gpurare.estimation.status import Result, Status
from gpurare.execution.session import Session
from gpurare.methods.base import Request
from gpurare.problems.base import Facts, What

_USEFUL = 0.1  # a relative error


class Evaluator(ABC):
    """The tail, or the stop-loss, of one quantity X at an array of thresholds."""

    facts: Facts
    session: Session
    is_random: bool = False  # whether its errors are noise that more work shrinks
    errors_are_shared: bool = True  # whether those at nearby thresholds tend to have one sign

    def supports(self, what: What) -> bool:
        return what is not What.BY_LINE

    @abstractmethod
    def evaluate(self, request: Request) -> list[Result]:
        """One result for each output. What goes wrong at one threshold is in its status, and spares the others."""

    def quantiles(self, tails: list[float]) -> list[Result] | None:
        """The least x with P(X > x) <= p for each p, if that needs no search."""
        return None

    def reflected(self) -> "Evaluator | None":
        """The evaluator of -X, if there is one."""
        return None

    def may_improve(self, result: Result) -> bool:
        """Whether it is worth trying where an earlier evaluator has given this."""
        return True


class Wrapper(Evaluator):
    """An evaluator that is made from another."""

    def __init__(self, inner: Evaluator):
        self.inner, self.facts, self.session = inner, inner.facts, inner.session
        self.is_random, self.errors_are_shared = inner.is_random, inner.errors_are_shared

    def may_improve(self, result: Result) -> bool:
        return self.inner.may_improve(result)


def better(earlier: Result, later: Result) -> Result:
    """The one to keep of two evaluators' results for one question."""
    if later.status is Status.MET or earlier.status is Status.DECLINED:
        return later
    if later.status >= Status.REFUSED:
        return earlier if earlier.has_value and earlier.error <= _USEFUL * abs(earlier.value) else later
    if not (earlier.has_value and later.has_value):
        return earlier if earlier.has_value or later.status is Status.DECLINED else later
    return later if later.error < earlier.error else earlier
