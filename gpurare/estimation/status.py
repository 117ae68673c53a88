"""A value in the making, and how it came out. Code acts on the status; warnings are for the user alone."""

import math
from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

from gpurare.core.limits import TooSmall
from gpurare.errors import InputError


class Status(IntEnum):
    """How a result came out, from best to worst. One made of several has the worst of theirs."""

    MET = 0  # the error is within the tolerance
    SHORT = 1  # it is above the tolerance, for no known cause
    LIMITED = 2  # it is above the tolerance, and more work would not help
    OUT_OF_TIME = 3
    DOUBTFUL = 4  # the error may not hold
    DECLINED = 5  # there is no value, since the work is left to another evaluator
    REFUSED = 6  # there is no value, and the error bounds it
    TOO_SMALL = 7  # likewise, and no evaluator has one


class Result(NamedTuple):
    """An `Estimate` in the making."""

    value: float
    error: float = 0.0
    replicates: int = 0
    method: str = "exact"
    status: Status = Status.MET
    warnings: tuple[str, ...] = ()

    @classmethod
    def refusing(cls, refusal: InputError, method: str) -> "Result":
        status = Status.TOO_SMALL if isinstance(refusal, TooSmall) else Status.REFUSED
        return cls(0.0, getattr(refusal, "at_most", math.inf), 0, method, status, (str(refusal),))

    @classmethod
    def made_of(cls, value: float, error: float, sources: Sequence["Result"]) -> "Result":
        """A value that rests on several results, named for the method behind the largest of them."""
        methods = [source.method for source in sorted(sources, key=lambda r: -abs(r.value)) if source.method != "exact"]
        status = max((source.status for source in sources), default=Status.MET)
        if status >= Status.DECLINED:
            return next(source for source in sources if source.status is status)._replace(error=math.inf)
        found = cls(value, error, sum(source.replicates for source in sources), (*methods, "exact")[0], status)
        return found.warned(status, *(warning for source in sources for warning in source.warnings))

    @property
    def has_value(self) -> bool:
        return self.status < Status.DECLINED and not math.isnan(self.value)

    def warned(self, status: Status, *warnings: str) -> "Result":
        return self._replace(status=max(self.status, status), warnings=tuple(dict.fromkeys(self.warnings + warnings)))

    def judged(self, allowed: float) -> "Result":
        """The result with the status that its own error gives it. What limited its sources may not limit it."""
        if self.status >= Status.DOUBTFUL:
            return self
        if self.error <= allowed:
            return self if self.status is Status.MET else self._replace(status=Status.MET, warnings=())
        return self.warned(Status.SHORT)

    def negligible(self, allowed: float) -> "Result":
        """The result as a 0 with an error, if it is a refusal that bounds the value within `allowed`."""
        is_bounded = self.status >= Status.REFUSED and self.error <= allowed
        return Result(0.0, self.error, 0, self.method) if is_bounded else self
