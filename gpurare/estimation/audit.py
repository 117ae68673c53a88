"""Compares a run with an independent value, such as a survey's."""

from typing import Any

import numpy as np

from gpurare.core.arrays import Bools, Floats
from gpurare.estimation.survey import Survey

DISAGREEMENT = 3.8  # standard errors: a sound method is accused once in 7,000 runs
_SUSPICION = 3.0  # standard errors from which the survey gets its second round
_ROUNDS = ((1 / 32, 2**23), (1 / 4, 2**26))  # each as a share of the audited run's work, and its least draws
_ROUGHEST = 0.05  # the survey aims at this relative error, however large the run's own is
_FINER = 6.0  # times the work for the run's error, so that the survey adds little to the noise


def differs(value: Any, error: Any, other: Any, other_error: Any, errors: float = DISAGREEMENT) -> Bools:
    return np.asarray(np.abs(value - other) > errors * np.hypot(error, other_error))


def disagreement(survey: Survey, value: Floats, error: Floats, work: float) -> Floats:
    """The distance from the survey where that is more than chance explains, and 0 elsewhere."""
    for share, least in _ROUNDS:
        enough = _FINER * survey.work_for(np.minimum(error, _ROUGHEST * survey.value))
        survey.deepen(min(max(share * work, least), enough))
        if not differs(value, error, survey.value, survey.error, _SUSPICION).any():
            break
    return np.where(differs(value, error, survey.value, survey.error), np.abs(value - survey.value), 0.0)
