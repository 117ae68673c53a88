"""Parts that are independent given one factor: a trapezoid rule over that factor, with an inversion at each node."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import fft, special

from gpurare.core import clock
from gpurare.core.arrays import Floats, log_sum_exp
from gpurare.core.limits import TINY
from gpurare.laws.device.piecewise import subdivide
from gpurare.laws.law import Law
from gpurare.laws.links import REACH, Link
from gpurare.laws.mixed import spacing_of
from gpurare.methods.base import Request
from gpurare.methods.transform.rule import NOTHING, Points, Rule, Spectrum, change_of, gauss_points
from gpurare.methods.transform.spectral import Aim, ByLevels, Grid, inverse
from gpurare.problems.base import What
from gpurare.problems.dependent import DependentProblem

_FIRST_STEP, _MOST_HALVINGS = 0.5, 7
_IGNORED = 1e-3  # of the tolerance: a node's inversion that cannot add this much is skipped, and counted as error
_LOG_BEYOND = 25.0  # how far below the rough tail the factor's density and the parts' tails are followed
_LOG_FLOOR = -45.0  # a part is taken never to lie below its quantile there
_MARGIN = 1.25  # of the gap that a part must fill, so that the edge at its cap lies well past the threshold
_CELLS, _FINER, _MOST_CELLS = 128, 4, 2**16  # across the widest part: at first, the growth by level, and in a period
_MOST_WORK = 2**16  # points of all the classes' rules at the first level. With more, simulation is the quicker.
_EDGES_APART = 0.7  # deviations of a coordinate given the factor


class Node(NamedTuple):
    """What is known given the factor at once, a bound on the rest, and how to compute that rest and its error."""

    known: Floats
    bound: Floats
    rest: Callable[[], tuple[Floats, Floats]]


def over_factor(
    link: Link, node_at: Callable[[float], Node], log_tail: float, allowed: Callable[[Floats], Floats]
) -> tuple[Floats, Floats]:
    """The mean of some outputs over the factor, and its error. The step is halved where the integrand matters."""
    low, high = link.factor_range(min(math.sqrt(2 * (_LOG_BEYOND - log_tail)), REACH))
    total = errors = np.zeros(1)

    def weighted(factors: Floats, log_weights: Floats, so_far: Floats) -> tuple[Floats, Floats]:
        """Each node's weighted outputs and errors. The weightiest are inverted first, to judge the rest by."""
        nodes, weights = [clock.check() or node_at(factor) for factor in factors.tolist()], np.exp(log_weights)[:, None]  # type: ignore[func-returns-value]
        values, doubts = (weights * np.array(own) for own in zip(*(node[:2] for node in nodes), strict=True))
        for k in np.argsort(-doubts[:, 0]).tolist():
            if (doubts[k] > _IGNORED * allowed(np.maximum(np.abs(so_far), np.abs(values.sum(axis=0))))).any():
                clock.check()
                rest, error = weights[k] * np.array(nodes[k].rest())
                is_better = error < doubts[k]
                values[k], doubts[k] = values[k] + np.where(is_better, rest, 0.0), np.where(is_better, error, doubts[k])
        return values, doubts

    if len(link.factor_atoms[0]):
        total, errors = (own.sum(axis=0) for own in weighted(*link.factor_atoms, total))
    step, u = _FIRST_STEP, np.arange(low, high + _FIRST_STEP / 2, _FIRST_STEP)
    factors, logs = link.factor_at(u)
    values, doubts = weighted(factors, logs + math.log(step), total)
    last = np.abs(values[::2].sum(axis=0) - values[1::2].sum(axis=0))
    errors = errors + np.abs(values[[0, -1]]).sum(axis=0)
    for _ in range(_MOST_HALVINGS):
        before = total + values.sum(axis=0)
        matters = (np.abs(values) > _IGNORED * step * allowed(before)).any(axis=1)
        first, end = np.flatnonzero(matters)[[0, -1]] if matters.any() else (0, 1)
        inside = slice(max(first - 1, 0), end + 2)
        outside = (
            np.abs(values).sum(axis=0)
            - np.abs(values[inside]).sum(axis=0)
            + doubts.sum(axis=0)
            - doubts[inside].sum(axis=0)
        )
        u, values, doubts, step = u[inside], values[inside] / 2, doubts[inside] / 2, step / 2
        factors, logs = link.factor_at(u[1:] - step)
        new = (u[1:] - step, *weighted(factors, logs + math.log(step), before))
        u, values, doubts = (
            np.insert(old, np.arange(1, len(old)), own, axis=0)
            for old, own in zip((u, values, doubts), new, strict=True)
        )
        after, errors = total + values.sum(axis=0), errors + np.abs(outside)
        # Each halving squares the error at least, so a small change after a large one is luck.
        change = np.maximum(np.abs(after - before), last * np.minimum(last / np.maximum(np.abs(after), TINY), 1.0))
        last = np.abs(after - before)
        if (change <= np.maximum(allowed(after) / 2, doubts.sum(axis=0))).all():
            break
    return after, errors + change + doubts.sum(axis=0)


class _Class:
    """Like parts up to their cap, as points whose weights can be had given any factor."""

    def __init__(self, law: Law, link: Link, loading: float, is_flipped: bool, cap: float, width: float):
        self.law, self.link, self.loading, self.sign, self.cap = law, link, loading, -1 if is_flipped else 1, cap
        rule = Rule.between(law, high=cap)
        self.atoms, edges = rule.atoms.x, rule.edges
        if len(edges) > 1:
            ends = self._coordinates(edges[[0, -1]])
            steps = np.linspace(
                ends[0], ends[1], min(math.ceil(np.ptp(ends) / (_EDGES_APART * math.sqrt(1 - loading**2))), 400) + 2
            )
            logits = self.sign * link.logit(steps)
            inner = np.append(law.table.quantile(logits < 0, special.expit(-np.abs(logits))), self.atoms)
            edges = np.union1d(edges, inner[(inner > edges[0]) & (inner < edges[-1])])
            edges = subdivide(edges, np.ceil(np.diff(edges) / (3 * width)).astype(np.int64))
        self.smooth = gauss_points(law, edges)
        self.x = np.append(self.smooth.x, self.atoms)
        self._y = self._coordinates(self.smooth.x)
        self._logs = self.smooth.log_weights - link.log_density(self._y)
        # Each interval and each atom holds what lies between two coordinates, and the first all that is below.
        starts = np.append(edges[:-1], np.nextafter(self.atoms, -np.inf))
        ends = np.append(np.nextafter(edges[1:], -np.inf), self.atoms)
        starts[:1] = -np.inf if len(edges) > 1 and not (self.atoms <= edges[0]).any() else starts[:1]
        self._ends = self._coordinates(np.concatenate([starts, ends, [cap]]))

    def _coordinates(self, x: Floats) -> Floats:
        logits = self.law.table.log_tail(x) - self.law.table.reflected().log_tail(np.nextafter(-x, -np.inf))
        return self.link.coordinate(self.sign * logits)

    def given(self, factor: float) -> tuple[Points, float]:
        """The points, and the chance of lying above the cap."""
        above, below = self.link.given(self._ends, factor, self.loading)[:: self.sign]
        (a, b), (c, d) = above[:-1].reshape(2, -1), below[:-1].reshape(2, -1)
        masses = np.log(np.where(a < 1 / 2, a - b, d - c).clip(min=0.0))
        logs = np.fmax(self._logs + self.link.log_density_given(self._y, factor, self.loading), -1e200)
        if len(logs):
            logs = logs - logs.max(axis=1, keepdims=True)
            logs += (masses[: len(logs)] - log_sum_exp(logs, axis=1))[:, None]
        return Points(self.x, np.fmax(np.append(logs, masses[len(logs) :]), NOTHING)), float(above[-1]) * (
            self.cap < self.law.high
        )


class OneFactor(ByLevels):
    """A part above its cap passes the thresholds alone, so only the rest needs inverting."""

    problem: DependentProblem

    def _caps(self, threshold: float, log_tail: float) -> tuple[Floats, Floats, Floats]:
        """Each class's floor and cap, and the probability that these may misplace."""
        firsts, _, counts = self.problem.classes
        laws = [self.problem.parts[k] for k in firsts.tolist()]
        floors = np.array(
            [
                law.low
                if law.low > law.centre - 1e3 * law.scale
                else -law.reflected().upper_quantile(math.exp(_LOG_FLOOR))
                for law in laws
            ]
        )
        caps, rare = floors + _MARGIN * (threshold - counts @ floors), max(math.exp(log_tail - _LOG_BEYOND), TINY)
        far = np.array([law.upper_quantile(rare) for law in laws])
        risks = [
            float(law.table.tail(top))
            if top < cap
            else min(float(law.table.tail(cap)), math.exp(_LOG_FLOOR)) * (floor > law.low)
            for law, floor, cap, top in zip(laws, floors, caps, far, strict=True)
        ]
        return floors, np.minimum(caps, far), counts * np.array(risks)

    def _at(self, request: Request, level: int) -> tuple[Floats, Floats]:
        problem, joint, b = self.problem, self.problem.joint, request.thresholds
        (firsts, members, counts), log_tail = problem.classes, float(problem.rough_log_tail(b[:1])[0])
        floors, caps, risks = self._caps(float(b[0]), log_tail)
        width, order = float((caps - floors).max()) / (_CELLS * _FINER**level), 1 + (request.what is What.STOP_LOSS)
        if len(firsts) * 8 * _CELLS + sum(len(law.values) for law in problem.laws) > _MOST_WORK or not width > 0:
            return np.full(len(request.rtols), np.nan), np.full(len(request.rtols), np.inf)
        classes = [
            _Class(problem.parts[k], joint.link, float(joint.loadings[k].sum()), bool(joint.flips[k]), cap, width)
            for k, cap in zip(firsts.tolist(), caps.tolist(), strict=True)
        ]
        spacings = [law.spacing for law in problem.laws if law.values.any()]
        spacing = (
            None if None in spacings or any(law.smooth for law in problem.laws) else spacing_of(np.array(spacings))
        )
        size, by_line = float(counts @ (caps - floors)), request.what is What.BY_LINE
        sizes = np.append(1.0, np.maximum(np.abs(caps), np.abs(floors))[members]) if by_line else np.ones(1)

        def outputs(masses: Floats, moments: Floats) -> Floats:
            """What is asked, of outcomes that all pass: from their probability, and one part's mean there by class."""
            if by_line:
                return np.append(masses, moments[members])
            return np.full(len(b), masses) if order == 1 else counts @ moments - b * masses

        def node_at(factor: float) -> Node:
            points, overs = zip(*(own.given(factor) for own in classes), strict=True)
            log_stay = np.maximum(np.log1p(-np.array(overs)), -700.0)
            means, log_all = np.array([np.exp(own.log_weights) @ own.x for own in points]), counts @ log_stay
            known = outputs(-np.expm1(log_all), means * -np.expm1(log_all - log_stay))
            aim = Aim.of(lambda tilts: counts @ np.array([own.log_mgf(tilts) for own in points]), float(b[0]), size)
            if aim.theta < 0:
                known = known + outputs(np.exp(log_all), means * np.exp(log_all - log_stay))

            def rest() -> tuple[Floats, Floats]:
                cells = 2 * fft.next_fast_len(
                    int(np.clip(aim.period / width / 2, _CELLS * _FINER**level // 2, _MOST_CELLS)), True
                )
                grid = Grid.of(aim.period, cells, spacing, _MOST_CELLS // 4)
                spectra = [Spectrum.of(own, aim.theta, grid.period, grid.cells) for own in points]
                logs = np.log(1 + np.array([spectrum.change for spectrum in spectra]) + 1e-300)
                ratios = [np.exp(whole := counts @ logs)]
                for own, spectrum, own_log in zip(points, spectra, logs, strict=True) if by_line else ():
                    weights = own.x * np.exp(own.log_weights + aim.theta * own.x - spectrum.log_total)
                    ratios.append(
                        (weights.sum() + change_of(weights, own.x * grid.cells / grid.period, grid.cells)[0])
                        * np.exp(whole - own_log)
                    )
                log_total = float(counts @ [spectrum.log_total for spectrum in spectra])
                values, errors = inverse(aim, grid, log_total, np.array(ratios), b, order, problem.terms)
                rows = np.append(0, 1 + members) if by_line else 0
                return values[rows].ravel(), errors[rows].ravel() + sizes * aim.aliasing(b, order, grid.period)

            return Node(known, sizes * aim.bound(b, order), rest)

        # What a part has above its cap is known from its own law.
        above = np.array(
            [
                own.law.stop_loss(own.cap) + own.cap * own.law.table.tail(own.cap)
                if request.what is not What.TAIL and own.law.has_moment(1)
                else 0.0
                for own in classes
            ]
        )
        exact = outputs(np.zeros(()), above)
        values, errors = over_factor(joint.link, node_at, log_tail, lambda found: request.allowed(found + exact))
        values, unit = values + exact, sizes * (size if order == 2 else 1.0)
        tables = [
            problem.table_error(value, float(b[0]), order == 2 or (by_line and k > 0))
            for k, value in enumerate(values.tolist())
        ]
        return values, errors + unit * risks.sum() + tables
