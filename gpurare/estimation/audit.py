"""Compares a method that was chosen by name with a survey."""

import numpy as np

from gpurare.core.arrays import Floats
from gpurare.estimation.survey import Survey

DISAGREEMENT = 3.8  # standard errors: a sound method is accused once in 7,000 runs
_SUSPICION = 3.0  # standard errors from which the survey gets its second round
_ROUNDS = ((1 / 32, 2**23), (1 / 4, 2**26))  # each as a share of the audited run's work, and its least draws
_ROUGHEST = 0.05  # the survey aims at this relative error, however large the run's own is
_FINER = 6.0  # times the work for the run's error, so that the survey adds little to the noise


def disagreement(survey: Survey, value: Floats, error: Floats, work: float) -> Floats:
    """The distance from the survey where that is more than chance explains, and 0 elsewhere."""
    for share, least in _ROUNDS:
        enough = _FINER * survey.work_for(np.minimum(error, _ROUGHEST * survey.value))
        survey.deepen(min(max(share * work, least), enough))
        difference, noise = np.abs(value - survey.value), np.hypot(error, survey.error)
        if not (difference > _SUSPICION * noise).any():
            break
    return np.where(difference > DISAGREEMENT * noise, difference, 0.0)
