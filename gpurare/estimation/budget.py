"""The parts of a run's error, and how much more work they ask for."""

from typing import NamedTuple

import numpy as np

from gpurare.core.arrays import Bools, Floats

_LARGEST_RATIO = 1e50  # its fourth power is still a double
_TABLES_FILL = 0.95  # of the squared tolerance: past this, sampling cannot bring the error within it
_LESSER_PART = 0.25  # so it stops at this share of the tables' squared error instead


class Budget(NamedTuple):
    """Standard errors, one for each threshold."""

    sampled: Floats  # what the sample variance shows
    least: Floats  # what the survey shows that this must be at least
    missed: Floats  # what one more replicate of the largest likely size would change
    tables: Floats

    @property
    def total(self) -> Floats:
        return np.hypot(np.hypot(np.maximum(self.sampled, self.least), self.missed), self.tables)

    @property
    def rests_on_sample(self) -> Bools:
        return np.asarray(self.sampled > np.maximum(np.hypot(self.tables, self.missed), self.least))

    def growth(self, allowed: Floats) -> float:
        """The factor g on the work that would bring every total within `allowed`.

        In units of `allowed`, the squared total becomes s / g + m / g^2 + t, where s, m and t are the squares of
        `sampled`, `missed` and `tables`. Setting that to 1 gives (1 - t) g^2 - s g - m = 0.
        """
        s, m, t = (
            np.minimum(error / allowed, _LARGEST_RATIO) ** 2
            for error in (np.maximum(self.sampled, self.least), self.missed, self.tables)
        )
        room = np.where(t < _TABLES_FILL, 1 - t, t * _LESSER_PART)
        return float(((s + np.sqrt(s**2 + 4 * room * m)) / (2 * room)).max())
