"""Cuts the range of the largest increment into bands, and tilts the law within each."""

import math
from dataclasses import dataclass, replace

import numpy as np

from gpurare.core.arrays import Floats, Ints, log_mgfs, log_sum_exp
from gpurare.core.cached import cached_property
from gpurare.core.limits import LARGEST_LOG
from gpurare.laws.device.alias import Choice
from gpurare.laws.device.cells import CHOICE_BITS, Cells
from gpurare.laws.device.law_table import LARGEST_VALUE
from gpurare.laws.device.quantile_rows import ROWS_PER_OCTAVE
from gpurare.laws.law import Law

_NARROWEST = 1.2  # the least ratio of a band's ends, measured from the median
_NEAREST = 1 / 16  # of the law's scale: where bands start if the typical maximum is at the median
_STEEPEST = 16.0  # a tilt that gains this much in log over the shortest octave of the tail piles all mass at the top
_GENTLEST = 0.02  # and one that gains this little over the whole problem does nothing
_RESOLVED = 1e-13  # of the law's scale
_LEAST_RANGE = 10.0  # of the tilts
_TILTS = (8, 96)  # the least and most, at two for each factor of e
_INNER_EDGE = 0.5 - 1e-9  # of a lump, short of any atom that ends there
RARE = 0.05  # the chance that a replicate has an increment beyond the bottom band, or in the lower lump


@dataclass(frozen=True)
class Bands:
    """Band k holds the cells from edges[k] up to edges[k + 1]. The last band is the upper lump."""

    law: Law
    cells: Cells
    x: Floats  # the point whose tilt holds on each cell
    edges: Ints

    @classmethod
    def of(cls, law: Law, n: float, log_top_tail: float, most: int) -> "Bands":
        cells = Cells.of(law, math.log(RARE / n), max(log_top_tail, -LARGEST_LOG))
        lump = len(cells.masses) - 1
        places = np.zeros(lump + 1)
        places[[0, lump]] = _INNER_EDGE, -_INNER_EDGE
        x = np.maximum.accumulate(cells.at(np.arange(lump + 1), places))
        bottom = min(cells.first_upper + int(np.sum(cells.starts[cells.first_upper :] > RARE / n)), lump)
        near, far = np.maximum(x[[bottom, lump]] - law.centre, _NEAREST * law.scale)
        cuts = np.geomspace(near, far, int(np.clip(math.log(far / near, _NARROWEST), 1, most)) + 1)[1:-1]
        inner = np.clip(np.searchsorted(x, law.centre + cuts), bottom, lump)
        return cls(law, cells, x, np.unique([0, bottom, *inner, lump, lump + 1]))

    def with_lump_to(self, log_tail: float, n: float) -> "Bands":
        """With the last band cut into cells too, out to that depth."""
        deeper = Bands.of(self.law, n, min(log_tail, math.log(self.cells.masses[-1]) - 1), 1)
        tails = -deeper.cells.starts[deeper.cells.first_upper :]
        upper = deeper.cells.first_upper + np.searchsorted(
            tails, -self.cells.starts[self.edges[1:-1] - 1], side="right"
        )
        return replace(
            deeper,
            edges=np.unique(
                [0, *np.where(self.edges[1:-1] > self.cells.first_upper, upper, self.edges[1:-1]), len(deeper.x)]
            ),
        )

    def __len__(self) -> int:
        return len(self.edges) - 1

    @cached_property
    def log_masses(self) -> Floats:
        return np.log(self.cells.masses)

    @cached_property
    def masses(self) -> Floats:
        return np.add.reduceat(self.cells.masses, self.edges[:-1])

    def log_mgfs(self, tilts: Floats) -> tuple[Floats, Floats]:
        """log E[e^(t X); X in band k] and log E[e^(t X); X in band k or below], by tilt t and band k."""
        end = self.edges[-2] + 1  # the last band is never tilted, so its first cell stands for it
        log_masses = np.append(self.log_masses[: end - 1], np.log(self.masses[-1]))
        in_band = log_mgfs(self.x, log_masses, tilts, np.minimum(self.edges, end))
        return in_band, np.logaddexp.accumulate(in_band, axis=1)

    def tilts(self, widest: float) -> Floats:
        """Positive tilts, from one too small to matter over the distance `widest` to the law's steepest slope."""
        octaves = self.x[self.cells.first_upper :: ROWS_PER_OCTAVE]
        steepest = _STEEPEST / max(float(np.diff(octaves).min(initial=self.law.scale)), _RESOLVED * self.law.scale)
        gentlest = min(_GENTLEST / widest, steepest / _LEAST_RANGE)
        steepest = min(steepest, LARGEST_VALUE / max(np.abs(self.x[: self.edges[-2] + 1]).max(), 1.0))
        return np.geomspace(gentlest, steepest, int(np.clip(2 * (math.log(steepest) - math.log(gentlest)), *_TILTS)))

    def tilted_moments(self, first: int, end: int, theta: float) -> tuple[float, float]:
        """Mean and standard deviation of the tilted cells from `first` to `end`."""
        x = self.x[first:end]
        logs = self.log_masses[first:end] + theta * x
        weights, unit = np.exp(logs - log_sum_exp(logs)), max(abs(x[0]), abs(x[-1]), self.law.scale)
        mean = float(weights @ x)
        return mean, unit * math.sqrt(weights @ ((x - mean) / unit) ** 2)

    def choices(self, band: int, theta: float) -> tuple[Choice, Choice, int]:
        """The tilted law below the band's cut, the same within the band, and the band's first cell."""
        first, end = self.edges[band : band + 2]
        proposal = self.log_masses[:end] + theta * self.x[:end]
        below, within = (Choice.of(self.log_masses[start:end], proposal[start:], CHOICE_BITS) for start in (0, first))
        return below, within, int(first)
