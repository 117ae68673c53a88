"""SciPy's discrete laws as atoms. Where those are too many to list, the far ones become a density."""

import math
from typing import Any

import numpy as np

from gpurare.core.arrays import Floats
from gpurare.errors import InputError
from gpurare.laws import scipy_laws
from gpurare.laws.calls import tolerant
from gpurare.laws.components import Components, Piece
from gpurare.laws.fit.sides import Function
from gpurare.laws.fit.source import tabulate_density
from gpurare.laws.payout import Payout

_FIRST_RADIUS, _MOST_RADIUS = 64, 2**17  # past the second, half a step is 1e-5 of a power tail
_LOG_NOTHING = -712.0
_FOUND, _UNSOUND = 1e-9, 1e-5  # distances of the total from 1
_MASS_ERROR = 1e-12  # of SciPy's probabilities, at the least
_KNOTS = np.append(0.0, np.geomspace(1, 1e17, 120))  # distances past the list


def _rest(name: str, log_pmf: Function, last: float, end: float, way: int) -> Piece:
    """The whole numbers past `last`, in the direction `way`, as a density."""

    def log_density(y: Floats) -> Floats:
        whole = np.clip(np.floor(y), way * last, way * end - 1)
        before, after = log_pmf(way * whole), log_pmf(way * (whole + 1))
        return np.fmax(before + (y - whole) * (after - before), -np.inf)

    start, stop = way * last + 0.5, way * end + 0.5
    law = tabulate_density(name, log_density, start, stop, np.append(start + _KNOTS, min(stop, start + _KNOTS[-1])))
    law.widen_errors(lambda y: np.fmin(np.exp(law.table.log_density(y) - law.table.log_tail(y)), 1.0) / 2)
    law = law if way > 0 else law.reflected()
    return Piece(law, law.log_total, law.low, law.high, is_discrete=True)


def _listed(distribution: Any) -> Components:
    name, family = scipy_laws.describe(distribution), getattr(distribution, "dist", distribution)
    if hasattr(family, "xk"):
        values = np.asarray(family.xk + (distribution.support()[0] - family.xk[0]), dtype=float)
        return Components((), values, np.asarray(family.pk / family.pk.sum(), dtype=float))
    shift = 0.0
    if (parameters := scipy_laws.parameters_of(distribution)) is not None:  # SciPy rounds a fractional shift away
        shift, distribution = float(parameters.pop("loc", 0)), family(**parameters)
    low, high = (float(end) for end in distribution.support())
    log_pmf, middle = tolerant(distribution.logpmf), scipy_laws.rough_middle(distribution)
    radius = _FIRST_RADIUS
    while True:
        values = middle + np.arange(max(-radius, low - middle), min(radius, high - middle) + 1)
        logs = log_pmf(values)
        if np.isnan(logs).any():
            raise InputError(f"{name} has an invalid probability mass function")
        rim = radius // 4
        open_ends = [
            (values[k], end, way)
            for k, end, way, edge in ((0, low, -1, logs[:rim]), (-1, high, 1, logs[-rim:]))
            if values[k] != end and edge.max() > _LOG_NOTHING
        ]
        if radius >= _MOST_RADIUS or (not open_ends and np.exp(logs).sum() > 1 - _FOUND) or len(values) > high - low:
            break
        radius = min(4 * radius, _MOST_RADIUS)
    rest = tuple(_rest(name, log_pmf, *end) for end in open_ends)
    ends = (low if math.isinf(low) else math.inf), (high if math.isinf(high) else -math.inf)
    components = Components(rest, values[logs > _LOG_NOTHING], np.exp(logs[logs > _LOG_NOTHING]), ends)
    if not abs((total := components.mass) - 1) < _UNSOUND:
        raise InputError(f"the probabilities of {name} add up to {total:.6g}, not 1")
    return (
        components._replace(error=_MASS_ERROR + abs(total - 1))
        .times(1 / total)
        .paid(Payout((0.0,), (shift,), (1.0, 1.0)))
    )


def _fingerprint(distribution: Any, components: Components) -> Floats:
    points = components.values[:: len(components.values) // _FIRST_RADIUS + 1]
    return np.append(distribution.support(), tolerant(distribution.logpmf)(points))


def discrete_components(distribution: Any) -> Components:
    return scipy_laws.cached(distribution, _listed, _fingerprint)
