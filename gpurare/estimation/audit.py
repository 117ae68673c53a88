"""Compares a method that was chosen by name with a solver or, failing that, with a survey."""

import numpy as np

from gpurare.core.arrays import Bools, Floats
from gpurare.estimation.survey import Survey

DISAGREEMENT = 3.8  # standard errors: a sound method is accused once in 7,000 runs
_SUSPICION = 3.0  # standard errors from which the survey gets its second round
_ROUNDS = ((1 / 32, 2**23), (1 / 4, 2**26))  # each as a share of the audited run's work, and its least draws
_ROUGHEST = 0.05  # the survey aims at this relative error, however large the run's own is
_FINER = 6.0  # times the work for the run's error, so that the survey adds little to the noise


def differs(value: Floats, error: Floats, other: Floats, other_error: Floats, errors: float = DISAGREEMENT) -> Bools:
    return np.asarray(np.abs(value - other) > errors * np.hypot(error, other_error))


def contradicts(survey: Survey, value: Floats, error: Floats) -> bool:
    """Whether a survey speaks against a solver's values. It gets more work only if it seems to."""
    is_suspect = differs(value, error, survey.value, survey.error, _SUSPICION).any()
    return bool(is_suspect and disagreement(survey, value, error, 0.0).any())


def disagreement(survey: Survey, value: Floats, error: Floats, work: float) -> Floats:
    """The distance from the survey where that is more than chance explains, and 0 elsewhere."""
    for share, least in _ROUNDS:
        enough = _FINER * survey.work_for(np.minimum(error, _ROUGHEST * survey.value))
        survey.deepen(min(max(share * work, least), enough))
        if not differs(value, error, survey.value, survey.error, _SUSPICION).any():
            break
    return np.where(differs(value, error, survey.value, survey.error), np.abs(value - survey.value), 0.0)
