"""The integral of a tail between two points, from tail probabilities alone.

The nodes are low + length (e^u - 1), which makes a power tail fall exponentially in u. Panels of five nodes are
halved where their error is large, and added at the far end while what lies beyond them matters.
"""

import math
from itertools import pairwise

import numpy as np

from gpurare.core.arrays import Floats
from gpurare.core.limits import LARGEST_LOG, TINY
from gpurare.estimation.status import Result, Status
from gpurare.evaluators.base import Evaluator
from gpurare.methods.base import Request
from gpurare.problems.base import EXACT, What

ROUGH = 0.03  # the relative error of a value whose weight is not yet known
_PANEL = 1.5  # in u
_SIMPSON = np.array([1, 4, 2, 4, 1]) / 12  # twice over
_FOURTH_DIFFERENCE = np.array([1, -4, 6, -4, 1]) / 12  # from the rule taken once; 15 times the error, if smooth
_BOUND = 3.0  # standard errors that a bound counts as
_FAINT = 0.1  # of the tolerance: smaller atoms leave the tail as good as smooth
_RULE_SHARE, _FAR_SHARE, _NOISE_SHARE = 0.5, 0.3, 0.75  # of the allowed error. They add in squares.
_SLACK = 1.2  # on a node's wanted error, before it is run again
_LEAST_RATE = 1e-3  # of the integrand's fall past the last node
_LEAST_WIDTH = 1e-9  # of the range, or of the point that it starts from
_MOST_ROUNDS, _MOST_NODES = 400, 8000


class _Integral:
    def __init__(self, evaluator: Evaluator, low: float, high: float, first: Result, rtol: float):
        self.evaluator, self.low, self.high = evaluator, low, high
        facts, tail = evaluator.facts, min(max(first.value, TINY), 1 / 2)
        near, far = facts.guess(tail), facts.guess(tail / math.e)
        length = far.quantile - near.quantile if far.quantile > near.quantile else near.spread
        self.length = min(max(length, _LEAST_WIDTH * abs(low)), high - low)
        self.end = min(math.log1p((high - low) / self.length), LARGEST_LOG - math.log(max(self.length, 1.0)))
        self.has_jumps = facts.jumps.largest > _FAINT * rtol * first.value or any(
            low < x < high for x in facts.jumps.marked
        )
        self.edges = [0.0, min(_PANEL, self.end)]
        self.nodes: dict[float, Result] = {0.0: first}
        self.asked = {0.0: ROUGH}

    def x(self, u: Floats) -> Floats:
        """An atom at the top is within the range, so the last node lies just short of it."""
        top = self.high - _LEAST_WIDTH * (self.high - self.low) if math.isfinite(self.high) else math.inf
        return np.minimum(self.low + self.length * np.expm1(u), top)

    def evaluate(self, u: Floats, rtols: Floats, floors: Floats, replicates: int | None) -> None:
        request = Request(What.TAIL, self.x(u), rtols, floors, replicates)
        for place, rtol, floor, result in zip(u.tolist(), rtols, floors, self.evaluator.evaluate(request), strict=True):
            self.nodes[place], self.asked[place] = result.negligible(ROUGH * floor), rtol

    @property
    def panels(self) -> Floats:
        """The u of each panel's five nodes."""
        return np.array([[a, (3 * a + b) / 4, (a + b) / 2, (a + 3 * b) / 4, b] for a, b in pairwise(self.edges)])

    def rule(self, u: Floats, tails: Floats, errors: Floats) -> tuple[Floats, Floats]:
        """Each node's weight and each panel's error. What noise explains of that is left out."""
        if self.has_jumps:  # between two nodes a tail lies between their values, wherever it jumps
            widths = np.diff(self.x(u))
            falls = np.maximum(np.abs(np.diff(tails)) - 2 * np.hypot(errors[:, 1:], errors[:, :-1]), 0.0)
            weights = (np.pad(widths, ((0, 0), (1, 0))) + np.pad(widths, ((0, 0), (0, 1)))) / 2
            return weights, (widths * falls).sum(axis=1) / (2 * _BOUND)
        factors = self.length * np.exp(u) * (u[:, -1:] - u[:, :1])
        noise = np.hypot.reduce(_FOURTH_DIFFERENCE * factors * errors, axis=1)
        return factors * _SIMPSON, np.maximum(np.abs((factors * tails) @ _FOURTH_DIFFERENCE) - 2 * noise, 0.0) / _BOUND

    def beyond(self, u: Floats, tails: Floats, errors: Floats) -> tuple[float, float]:
        """The integral past the last panel and its error, from that panel's nodes."""
        if (u[-1] >= self.end and math.isfinite(self.high)) or not tails[-1]:
            return 0.0, errors[-1] * self.length * math.exp(u[-1]) * (u[-1] < self.end)
        if math.isfinite(self.high):
            return 0.0, tails[-1] * (self.high - float(self.x(u[-1:])[0]))
        step, tails = u[2] - u[0], np.maximum(tails[::2], TINY)
        earlier, rate = (-np.diff(np.log(tails)) / step - 1).tolist()
        noise = float(np.hypot.reduce(errors[::2] / tails * [1, 2, 1])) / step
        drift = 1.0 if self.has_jumps else max(abs(rate - earlier) + noise / 2, math.exp(-u[-1]) * rate)
        rest = self.length * math.exp(u[-1]) * tails[-1] / max(rate, _LEAST_RATE)
        return rest, rest * min(drift / max(rate, _LEAST_RATE), 1.0)


def integrated(
    evaluator: Evaluator, low: float, high: float, rtol: float, floor: float, replicates: int | None
) -> Result:
    """E min(max(X - low, 0), high - low), with relative accuracy however remote the range is."""
    (first,) = evaluator.evaluate(Request.of(What.TAIL, [low], ROUGH, replicates=replicates))
    if not (first.has_value and first.value):
        return first.negligible(rtol * floor / (high - low)) if first.status >= Status.REFUSED else first
    integral, power = _Integral(evaluator, low, high, first, rtol), 1 if evaluator.errors_are_shared else 2
    size = first.value * integral.length
    for _ in range(_MOST_ROUNDS):
        u, places = np.unique(panels := integral.panels, return_inverse=True)
        places, least = places.reshape(panels.shape), rtol * size / (integral.length * np.exp(u))
        if (is_new := np.array([place not in integral.nodes for place in u.tolist()])).any():
            integral.evaluate(u[is_new], np.full(is_new.sum(), ROUGH), least[is_new], replicates)
        nodes = [integral.nodes[place] for place in u.tolist()]
        if not all(node.has_value for node in nodes):
            return Result.made_of(math.nan, math.inf, nodes)
        tails, errors = np.array([node[:2] for node in nodes]).T
        weights, misfits = integral.rule(panels, tails[places], errors[places])
        weights = np.bincount(places.ravel(), weights.ravel()).astype(float)
        rest, rest_error = integral.beyond(panels[-1], tails[places[-1]], errors[places[-1]])
        value = float(weights @ tails) + rest
        size = max(value - rest, floor, TINY)
        allowed, noise = rtol * size, size * float(np.linalg.norm(weights * errors / size, power))
        shares = np.maximum(weights * tails / size, rtol / len(u))
        # Errors that fall as this power of a node's share cost least.
        wanted = shares ** (-power / (power + 2)) / np.sum(shares ** (2 * power / (power + 2))) ** (1 / power)
        wanted = np.minimum(_NOISE_SHARE * rtol * wanted / _SLACK, ROUGH)
        is_loose = (errors > _SLACK * wanted * np.maximum(tails, least)) & (
            np.array([integral.asked[place] for place in u.tolist()]) > _SLACK * wanted
        )
        if evaluator.session.expired or len(u) > _MOST_NODES:
            break
        if rest_error > _FAR_SHARE * rtol * max(value, floor) and integral.edges[-1] < integral.end:
            integral.edges.append(min(integral.edges[-1] + _PANEL, integral.end))
        elif misfits.sum() > _RULE_SHARE * allowed:
            integral.edges = sorted([*integral.edges, *panels[misfits >= misfits.mean(), 2].tolist()])
        elif is_loose.any() and replicates is None:
            integral.evaluate(u[is_loose], wanted[is_loose], least[is_loose], None)
        else:
            break
    error = max(math.hypot(noise, misfits.sum(), rest_error), EXACT * value)
    return Result.made_of(
        value, error, [node for node, share in zip(nodes, shares, strict=True) if share > rtol / len(u)]
    )
