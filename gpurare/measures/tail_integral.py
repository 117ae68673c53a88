"""A stop-loss from tail probabilities alone."""

import math

import numpy as np

from gpurare.core.arrays import Floats
from gpurare.core.limits import TINY
from gpurare.estimation.results import Result
from gpurare.measures.tails import Tails

ROUGH = 0.03  # the relative error of a node before its weight is known
_FEWEST_NODES, _MOST_NODES = 6, 48  # a quintic needs six
_FIRST_STEP, _STEP_GROWTH = 0.3, 0.15  # in u: the integrand is smoother further out
_FINE_POINTS = 1025  # on which the spline is integrated
_LEAST_RATE = 1e-3  # of the integrand's fall past the last node
_NUDGE = 1e-4  # in a node's log value, to find its weight
_FAR_SHARE, _SAMPLING_SHARE = 1 / 3, 0.8  # of the tolerance, for what lies past the nodes and for their noise
_SLACK = 1.1  # on a node's wanted error, before it is run again
_TELLING = 0.01  # the weight from which a node's warnings are passed on


def _integral(u: Floats, log_g: Floats, degree: int = 3) -> tuple[float, float]:
    """The integral of g over the nodes, and beyond them if it goes on falling at its last rate."""
    from scipy.integrate import simpson
    from scipy.interpolate import make_interp_spline

    fine = np.linspace(u[0], u[-1], _FINE_POINTS)
    within = simpson(np.exp(make_interp_spline(u, log_g, k=min(degree, len(u) - 1))(fine)), x=fine)
    rate = (log_g[-2] - log_g[-1]) / (u[-1] - u[-2])
    return float(within), math.exp(log_g[-1]) / max(rate, _LEAST_RATE)


class TailIntegral:
    """E max(X - x, 0) as the integral of the tail, for methods that give only probabilities.

    The nodes are x + width (e^u - 1), which makes a power tail fall exponentially in u.
    """

    def __init__(self, tails: Tails, x: float, width: float):
        self.tails, self.x, self.width = tails, x, width
        self.u: list[float] = []
        self.nodes: list[Result] = []

    def _estimate(self, u: float, rtol: float, replicates: int | None = None) -> Result:
        return self.tails.at([self.x + self.width * math.expm1(u)], [rtol], replicates)[0]

    @property
    def _log_g(self) -> Floats:
        values = np.maximum([node.value for node in self.nodes], TINY)
        return np.asarray(np.log(values / values[0]) + self.u)

    def _add_node(self) -> None:
        u = 0.0
        if self.u:
            step = min(_FIRST_STEP + _STEP_GROWTH * self.u[-1], 1.0)
            if len(self.u) > 1:  # a light tail falls ever faster
                last = self.u[-1] - self.u[-2]
                step = min(step, 2 * last / max(self._log_g[-2] - self._log_g[-1] + last, 1e-9))
            end = math.log1p((self.tails.form.support[1] - self.x) / self.width)
            u = self.u[-1] + min(step, (end - self.u[-1]) / 2)
        self.nodes.append(self._estimate(u, ROUGH))
        self.u.append(u)

    def _state(self) -> tuple[float, Floats, float, float]:
        """The integral, each node's weight in it, and the relative errors of the far end and of the spline."""
        u, log_g = np.array(self.u), self._log_g
        within, beyond = _integral(u, log_g)
        total = within + beyond
        weights = np.array([sum(_integral(u, log_g + _NUDGE * row)) - total for row in np.eye(len(u))]) / (
            _NUDGE * total
        )
        rates = -np.diff(log_g[-3:]) / np.diff(u[-3:])
        errors = np.array([node.error / max(node.value, TINY) for node in self.nodes[-3:]])
        noise = np.hypot.reduce(errors * [1, 2, 1]) / (u[-1] - u[-2])
        drift = max(abs(rates[1] - rates[0]) - noise, math.exp(-u[-1]) * rates[1], 0.0) / max(rates[1], _LEAST_RATE)
        return total, weights, beyond * min(drift, 1.0) / total, abs(_integral(u, log_g, 5)[0] - within) / total

    def run(self, rtol: float, replicates: int | None) -> Result:
        session = self.tails.session
        while len(self.u) < _FEWEST_NODES:
            self._add_node()
        tightened: dict[int, float] = {}
        for _ in range(4 * _MOST_NODES):
            if any(not node.value > 0 for node in self.nodes):
                return next(node for node in self.nodes if not node.value > 0)._replace(value=math.nan, error=math.inf)
            total, weights, far, spline = self._state()
            if session.expired:
                break
            if far > _FAR_SHARE * rtol and len(self.u) < _MOST_NODES:
                self._add_node()
                continue
            # Errors of sqrt(1 / weight) cost least, if each node costs the same.
            wanted = np.minimum(
                _SAMPLING_SHARE * rtol / np.sqrt(np.abs(weights) * np.abs(weights).sum() + 1e-12), ROUGH
            )
            loose = [
                k
                for k, node in enumerate(self.nodes)
                if k not in tightened or (replicates is None and tightened[k] > _SLACK * wanted[k])
            ]
            if not loose:
                break
            for k in loose:
                tightened[k] = wanted[k]
                if replicates is not None or self.nodes[k].error > wanted[k] * self.nodes[k].value:
                    self.nodes[k] = self._estimate(self.u[k], wanted[k], replicates)
        sampled = np.hypot.reduce(weights * [node.error / node.value for node in self.nodes])
        value = total * self.width * self.nodes[0].value
        warnings = dict.fromkeys(
            d for node, weight in zip(self.nodes, weights, strict=True) if abs(weight) > _TELLING for d in node.warnings
        )
        spent = sum(node.replicates for node in self.nodes)
        return Result(value, value * math.hypot(sampled, far, spline), spent, self.nodes[1].method, tuple(warnings))
