"""Expected shortfall, as x + E max(X - x, 0) / p at the quantile x.

That expression is least at the true quantile, so an error in x enters only by its square.
"""

import math

import numpy as np

from gpurare.arrays import Floats
from gpurare.estimation.job import Result
from gpurare.estimation.quantile import Quantile, mirror_for, quantile, upper_quantile
from gpurare.estimation.tails import Tails
from gpurare.problems import SumProblem

_ROUGH = 0.03
_MOST_NODES = 48


def _integral(u: Floats, log_g: Floats, degree: int = 3) -> tuple[float, float]:
    """The integral of g over the nodes, and beyond them if it goes on falling at its last rate."""
    from scipy.integrate import simpson
    from scipy.interpolate import make_interp_spline

    fine = np.linspace(u[0], u[-1], 1025)
    within = simpson(np.exp(make_interp_spline(u, log_g, k=min(degree, len(u) - 1))(fine)), x=fine)
    rate = (log_g[-2] - log_g[-1]) / (u[-1] - u[-2])
    return float(within), math.exp(log_g[-1]) / max(rate, 1e-3)


class _TailIntegral:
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
        values = np.maximum([node.value for node in self.nodes], 1e-305)
        return np.asarray(np.log(values / values[0]) + self.u)

    def _add_node(self) -> None:
        u = 0.0
        if self.u:
            step = min(0.3 + 0.15 * self.u[-1], 1.0)
            if len(self.u) > 1:  # a light tail falls ever faster
                last = self.u[-1] - self.u[-2]
                step = min(step, 2 * last / max(self._log_g[-2] - self._log_g[-1] + last, 1e-9))
            end = math.log1p((self.tails.form.support[1] - self.x) / self.width)
            u = self.u[-1] + min(step, (end - self.u[-1]) / 2)
        self.nodes.append(self._estimate(u, _ROUGH))
        self.u.append(u)

    def _state(self) -> tuple[float, Floats, float, float]:
        """The integral, each node's weight in it, and the relative errors of the far end and of the spline."""
        u, log_g = np.array(self.u), self._log_g
        within, beyond = _integral(u, log_g)
        total = within + beyond
        weights = np.array([sum(_integral(u, log_g + 1e-4 * row)) - total for row in np.eye(len(u))]) / (1e-4 * total)
        rates = -np.diff(log_g[-3:]) / np.diff(u[-3:])
        errors = np.array([node.error / max(node.value, 1e-305) for node in self.nodes[-3:]])
        noise = np.hypot.reduce(errors * [1, 2, 1]) / (u[-1] - u[-2])
        drift = max(abs(rates[1] - rates[0]) - noise, math.exp(-u[-1]) * rates[1], 0.0) / max(rates[1], 1e-3)
        return total, weights, beyond * min(drift, 1.0) / total, abs(_integral(u, log_g, 5)[0] - within) / total

    def run(self, rtol: float, replicates: int | None) -> Result:
        session = self.tails.session
        while len(self.u) < 6:
            self._add_node()
        tightened: dict[int, float] = {}
        for _ in range(4 * _MOST_NODES):
            if any(not node.value > 0 for node in self.nodes):
                return next(node for node in self.nodes if not node.value > 0)._replace(value=math.nan, error=math.inf)
            total, weights, far, spline = self._state()
            if session.expired:
                break
            if far > rtol / 3 and len(self.u) < _MOST_NODES:
                self._add_node()
                continue
            # Errors of sqrt(1 / weight) cost least, if each node costs the same.
            wanted = np.minimum(0.8 * rtol / np.sqrt(np.abs(weights) * np.abs(weights).sum() + 1e-12), _ROUGH)
            loose = [
                k
                for k, node in enumerate(self.nodes)
                if k not in tightened or (replicates is None and tightened[k] > 1.1 * wanted[k])
            ]
            if not loose:
                break
            for k in loose:
                tightened[k] = wanted[k]
                if replicates is not None or self.nodes[k].error > wanted[k] * self.nodes[k].value:
                    self.nodes[k] = self._estimate(self.u[k], wanted[k], replicates)
        sampled = np.hypot.reduce(weights * [node.error / node.value for node in self.nodes])
        value = total * self.width * self.nodes[0].value
        doubts = dict.fromkeys(
            d for node, weight in zip(self.nodes, weights, strict=True) if abs(weight) > 0.01 for d in node.doubts
        )
        spent = sum(node.replicates for node in self.nodes)
        return Result(value, value * math.hypot(sampled, far, spline), spent, self.nodes[1].method, tuple(doubts))


def _width(tails: Tails, at: Quantile, p: float) -> float:
    """The distance over which the tail falls by about e."""
    if at.hazard > 0 and p < 0.5:
        return 1 / at.hazard
    x, form = at.result.value, tails.form
    start = tails.at([x], [_ROUGH])[0].value
    return (
        max(upper_quantile(tails, start / math.e, _ROUGH).result.value - x, 1e-9 * abs(x))
        if form.support[1] > x
        else 0.0
    )


def shortfall(tails: Tails, level: float) -> Result:
    settings, form, p = tails.session.settings, tails.form, 1 - level
    if tails.certain:
        return quantile(tails, level).result
    if not form.has_mean:
        return Result(math.inf)
    at = quantile(tails, level, min(math.sqrt(settings.rtol) / 4, 0.02))
    x = at.result.value
    if x >= form.support[1] or math.isinf(at.result.error):
        return at.result
    misplaced = at.hazard * at.result.error**2 if at.hazard > 0 else 0.0
    # Far from zero, the excess is a small part of the answer and may be known less well.
    share = 1 / (1 + max(x * at.hazard, 0.0)) if at.hazard > 0 else 1.0
    rtol = min(0.9 * settings.rtol / share, _ROUGH)
    # At a low level, E max(X - x, 0) = E X - x + E max(x - X, 0), whose last term is the small one.
    mirrored, known = mirror_for(tails, level), 0.0
    if mirrored is not None and isinstance(form, SumProblem) and tails.method._gives_excess and mirrored.form.has_mean:
        tails, known, rtol = mirrored, form.count.mean * form.law.mean - x, _ROUGH
    for _ in range(4):
        if isinstance(form, SumProblem) and (tails.method._gives_excess or form.count.high <= 1):
            excess = tails.at([-x if tails is mirrored else x], [rtol], settings.replicates, excess=True)[0]
        else:
            excess = _TailIntegral(tails, x, _width(tails, at, p)).run(rtol, settings.replicates)
        value, error = x + (known + excess.value) / p, math.hypot(excess.error / p, misplaced)
        if settings.replicates or not error > settings.rtol * abs(value) or excess.doubts or tails.session.expired:
            break
        if not excess.error > 0 < excess.value:
            break
        rtol = min(rtol, excess.error / excess.value) * max(0.8 * settings.rtol * abs(value) / error, 1e-3)
    if not excess.replicates:
        excess = excess._replace(replicates=at.result.replicates, method=at.result.method)
    return excess._replace(value=value, error=error, doubts=tuple(dict.fromkeys(at.result.doubts + excess.doubts)))
