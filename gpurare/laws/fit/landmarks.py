"""Looks for the parts of a density that lie apart from its bulk, which a sparse fit would step over."""

import math

import numpy as np

from gpurare.core.arrays import Floats
from gpurare.laws.device.law_table import Axis
from gpurare.laws.fit.sides import Function, last_coordinate, per_coordinate

# Points on each side: for every law that is not SciPy's own, and for one whose mass does not add up.
# The second finds a normal bump whose deviation is a millionth of its distance.
FIRST_LOOK, CLOSE_LOOK = 2**13, 2**21
_FARTHEST = 40.0  # the coordinate of 1e17 times the scale, past which doubles hold no narrow part
_PROMINENCE = 0.5  # the rise in log density from which a peak counts as a part of its own
_MOST_PEAKS = 64
_ZOOM_POINTS, _ZOOMS = 17, 10  # each zoom narrows a peak's place eightfold
_FLANKS = 2.0 ** np.arange(0, 48)  # in units of a peak's own width
_NOTHING = -1e300


def _peak_marks(axis: Axis, log_density: Function, low: float, high: float) -> Floats:
    """Coordinates at the peak between `low` and `high`, and at doubling distances from it."""
    reach = 8 * (high - low)
    for _ in range(_ZOOMS):
        z = np.linspace(low, high, _ZOOM_POINTS)
        logs = np.maximum(per_coordinate(axis, log_density, z)[1], _NOTHING)
        top = int(logs.argmax())
        low, high = z[max(top - 1, 0)], z[min(top + 1, _ZOOM_POINTS - 1)]
        if np.sum(logs > logs[top] - 1) > 2:
            break
    distances = (z[1] - z[0]) * _FLANKS
    distances = distances[distances < reach]
    return np.concatenate([z[top] - distances, [z[top]], z[top] + distances])


def landmarks(axis: Axis, log_density: Function, points: int) -> Floats:
    """Points in and around each outlying peak on one side of a law."""
    z = np.expm1(np.linspace(0, math.log1p(min(last_coordinate(axis), _FARTHEST)), points))
    logs = np.maximum(per_coordinate(axis, log_density, z)[1], _NOTHING)
    turns = np.flatnonzero((logs[1:-1] > logs[:-2]) & (logs[1:-1] >= logs[2:])) + 1
    if not len(turns):
        return np.empty(0)
    valleys = np.minimum.reduceat(logs, np.append(0, turns))[:-1]
    peaks = turns[logs[turns] > valleys + _PROMINENCE]
    peaks = peaks[np.argsort(-logs[peaks], kind="stable")[:_MOST_PEAKS]]
    marks = np.concatenate([np.empty(0), *(_peak_marks(axis, log_density, z[k - 1], z[k + 1]) for k in peaks)])
    return axis.position(marks[marks > 0])


def rough_quartiles(log_density: Function, low: float, high: float) -> tuple[float, float, float]:
    """From a dense grid about zero and the ends of the support, for a density that defeats SciPy's quadrature."""
    distances = np.geomspace(1e-15, 1e15, CLOSE_LOOK // 4)
    around = [anchor + way * distances for anchor, way in ((low, 1), (high, -1), (0.0, 1), (0.0, -1))]
    x = np.unique(np.concatenate(around))
    x = x[(x > low) & (x < high)]
    masses = np.nan_to_num(np.exp(log_density(x[:-1] + np.diff(x) / 2)), posinf=0.0) * np.diff(x)
    cumulative = np.append(0.0, np.cumsum(masses))
    first, median, third = np.interp(cumulative[-1] * np.array([0.25, 0.5, 0.75]), cumulative, x).tolist()
    return first, median, third
