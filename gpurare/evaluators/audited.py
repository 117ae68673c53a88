"""Checks one evaluator's values against another's."""

import numpy as np

from gpurare.estimation import audit, messages
from gpurare.estimation.status import Result, Status
from gpurare.evaluators.base import Evaluator, Wrapper
from gpurare.methods.base import Request
from gpurare.problems.base import What

_FINER = 0.2  # of the audited run's relative error, so that the check adds little to the noise
_ROUGHEST = 0.03  # a check with a larger relative error shows no fault that the run's own tests would miss
_UNCHECKED = "max_seconds ran out before the solver could check this run, so its error may not hold: raise it"


class Audited(Wrapper):
    """Widens an error to the distance from the auditor's value, where chance does not explain that."""

    def __init__(self, inner: Evaluator, auditor: Evaluator, advice: str, is_needed: bool = False):
        """If the audit `is_needed`, a result is in doubt when the clock cuts it short."""
        super().__init__(inner)
        self.auditor, self._advice, self._is_needed = auditor, advice, is_needed

    def supports(self, what: What) -> bool:
        return self.inner.supports(what)

    def reflected(self) -> Evaluator | None:
        inner, auditor = self.inner.reflected(), self.auditor.reflected()
        return inner and auditor and Audited(inner, auditor, self._advice, self._is_needed)

    def evaluate(self, request: Request) -> list[Result]:
        results = self.inner.evaluate(request)
        places = [k for k, result in enumerate(results) if result.replicates and result.value]
        if request.what is What.BY_LINE or not places:
            return results
        if self.session.expired:
            return list(map(self._unchecked, results))
        rtols = np.array([min(_FINER * results[k].error / results[k].value, _ROUGHEST) for k in places])
        checks = self.auditor.evaluate(request.only(places)._replace(rtols=rtols, replicates=None))
        for k, check in zip(places, checks, strict=True):
            own, is_useful = results[k], check.has_value and check.error <= _ROUGHEST * check.value
            if is_useful and audit.differs(own.value, own.error, check.value, check.error):
                warning = messages.disagrees(own.method, check.value, check.error, self._advice)
                results[k] = own._replace(error=abs(own.value - check.value)).warned(Status.DOUBTFUL, warning)
            elif not is_useful and self.session.expired:
                results[k] = self._unchecked(own)
        return results

    def _unchecked(self, result: Result) -> Result:
        is_in_doubt = self._is_needed and result.replicates and result.status is Status.MET
        return result.warned(Status.DOUBTFUL, _UNCHECKED) if is_in_doubt else result
