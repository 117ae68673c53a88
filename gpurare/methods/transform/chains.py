"""Markov steps. A sum has the transform pi (diag(phi) P)^n 1, and a maximum a recursion on a lattice."""

import math
from typing import NamedTuple

import numpy as np

from gpurare.core import clock
from gpurare.core.arrays import Floats
from gpurare.core.limits import TINY
from gpurare.laws.law import Law
from gpurare.methods.base import Request
from gpurare.methods.transform.rule import Points, Rule, Spectrum, gauss_points
from gpurare.methods.transform.spectral import Aim, ByLevels, Grid, inverse
from gpurare.problems.base import What
from gpurare.problems.chains import ChainProblem

_CELLS, _FINER = 2**10, 6  # at first, and the growth by level
_MOST_ENTRIES = 2**22  # of the matrices at all frequencies
_MARGIN, _SPREADS, _DOUBLINGS = 1.25, 8.0, 12  # a first cap is this much more than the gap and that many spreads
_RISK = 1e-3  # of the tolerance: the share of the steps above the cap that may fail to pass
_RISK_TILTS = np.geomspace(1.0, 1e5, 40)  # over the cap
_LOG_UNSEEN = -60.0
_POINTS = 768  # of a maximum's coarser lattice at first
_MOST_PRODUCTS = 4e10  # in one recursion, which takes some seconds
_TRACE = 1e-150  # smaller chances are dropped, since their products would be subnormal, and slow
_ROOM = 1.2  # a lattice is laid out for a threshold this much higher, so that it serves a search


class ChainSum(ByLevels):
    """A step above the cap passes the thresholds alone, but for a risk that is bounded."""

    problem: ChainProblem

    def _risk(self, rules: list[Rule], overs: Floats, cap: float, threshold: float) -> float:
        """Chernoff's bound on the chance of a step above the cap and a sum that is low all the same."""
        tilts = -_RISK_TILTS / abs(cap)
        below = np.array([rule.rough().log_mgf(tilts) for rule in rules]).T
        above = np.log(overs) + (tilts * cap)[:, None]
        top = np.logaddexp(below, above).max(axis=1, keepdims=True)
        # The weight of the first such step is kept apart, since it may underflow.
        first = np.broadcast_to(overs / overs.max(), below.shape)
        blocks = np.array([[np.exp(below - top), first], [0 * first, np.exp(np.logaddexp(below, above) - top)]])
        logs, weights = self.problem.through(np.moveaxis(blocks, 2, 0))
        bounds = (
            logs
            + np.log(weights[:, 1])
            + (self.problem.steps - 1) * top[:, 0]
            + np.log(overs.max())
            + tilts * (cap - threshold)
        )
        return float(np.exp(np.nanmin(np.append(bounds, 0.0))))

    def _capped(self, threshold: float, rtol: float) -> tuple[list[Rule], Floats, float, float]:
        """Each state's rule up to a cap and its chance above it, the cap, and the risk."""
        problem, (centre, spread) = self.problem, self.problem.typical
        lowest = min(law.low for law in problem.states)
        sure = lowest + _MARGIN * (threshold - problem.steps * lowest) if math.isfinite(lowest) else math.inf
        cap = centre / problem.steps + _MARGIN * (max(threshold - centre, 0.0) + _SPREADS * spread)
        for _ in range(_DOUBLINGS):
            cap = min(cap, sure)
            rules = [Rule.between(law, high=cap) for law in problem.states]
            overs = np.array([float(law.table.tail(cap)) for law in problem.states])
            risk = (
                0.0
                if cap == sure or not overs.any()
                else min(self._risk(rules, overs, cap, threshold), float(problem.visits @ overs))
            )
            if risk <= _RISK * rtol * float(problem.visits @ [law.table.tail(cap / 2) for law in problem.states]):
                break
            cap += abs(cap) + spread
        else:
            cap = (cap - spread) / 2
        return rules, overs, cap, risk

    def _known(self, rules: list[Rule], overs: Floats, cap: float, order: int) -> Floats:
        """The probability with no step above the cap and with some, and then the mean of the sum on each."""
        laws, zero = self.problem.states, 0 * overs
        chances = np.array([[1 - overs, overs], [zero, zero + 1]])
        below = np.array(
            [np.exp(own.log_weights) @ own.x for own in (Points.joined(rule.smooth, rule.atoms) for rule in rules)]
        )
        above = np.array([law.stop_loss(cap) for law in laws]) + cap * overs if order == 2 else zero
        means = np.array([[below, above], [zero, below + above]]) / abs(cap)
        log, weights = self.problem.through(
            np.concatenate([np.concatenate([chances, means], 1), np.concatenate([0 * chances, chances], 1)])
        )
        return np.asarray(np.exp(log) * weights * [1, 1, abs(cap), abs(cap)])

    def _at(self, request: Request, level: int) -> tuple[Floats, Floats]:
        problem, b, order = self.problem, request.thresholds, 1 + (request.what is What.STOP_LOSS)
        rules, overs, cap, risk = self._capped(float(b[0]), float(request.rtols.min()))
        rough, known = [rule.rough() for rule in rules], self._known(rules, overs, cap, order)
        within, beyond = (np.full(len(b), known[k]) if order == 1 else known[2 + k] - b * known[k] for k in (0, 1))

        def powers(logs: Floats, ratios: Floats) -> tuple[Floats, Floats]:
            top = logs.max(axis=-1, keepdims=True)
            factors, weights = problem.through((np.exp(logs - top) * ratios)[:, None, None, :])
            return factors + problem.steps * top[..., 0], weights[:, 0]

        def cumulant(tilts: Floats) -> Floats:
            factors, weights = powers(np.array([own.log_mgf(tilts) for own in rough]).T, np.ones(1))
            return np.asarray(factors + np.log(np.maximum(weights, TINY)))

        centre, spread = problem.typical
        aim = Aim.of(cumulant, float(b[0]), abs(float(b[0]) - centre) + _SPREADS * spread)
        most = max(_MOST_ENTRIES // len(rules) ** 2, _CELLS)
        grid = Grid.of(
            aim.period,
            min(_CELLS * _FINER**level, 2 * most),
            problem.spacing if problem.is_on_lattice else None,
            min(16 * _CELLS * _FINER**level, most),
        )
        spectra = []
        for rule, own in zip(rules, rough, strict=True):
            floor = float(own.log_mgf(np.array([aim.theta]))[0]) + _LOG_UNSEEN if len(own.x) else 0.0
            points = Points.joined(rule.resolving(grid.period / grid.cells, aim.theta, floor), rule.atoms)
            spectra.append(Spectrum.of(points, aim.theta, grid.period, grid.cells))
        factors, weights = powers(
            np.array([[own.log_total for own in spectra]]), 1 + np.array([own.change for own in spectra]).T
        )
        values, errors = inverse(
            aim, grid, float(factors[0]), np.exp(factors - factors[0]) * weights, b, order, problem.steps
        )
        values = values[0] + beyond + within * (aim.theta < 0)
        tables = [problem.table_error(value, order == 2) for value in np.abs(values).tolist()]
        of_cap = risk * (abs(cap) if order == 2 else 1.0)
        return values, errors[0] + aim.aliasing(b, order, grid.period) + of_cap + tables


def _on_lattice(law: Law, step: float, count: int) -> Floats:
    """The law on the multiples of `step` from -count to count, with each cell's mean. The ends hold the rest."""
    grid = step * np.arange(-count, count + 1.0)
    rule = Rule.between(law, grid[0], grid[-1])
    edges = np.union1d(rule.edges, grid[(grid > rule.edges[0]) & (grid < rule.edges[-1])])
    x, logs = Points.joined(gauss_points(law, edges), rule.atoms)
    places = x / step + count
    places = np.where(np.abs(places - places.round()) < 1e-9, places.round(), places)
    cells, weights = np.minimum(places.astype(int), 2 * count - 1), np.exp(logs)
    masses = np.bincount(cells, weights * (cells + 1 - places), len(grid)) + np.bincount(
        cells + 1, weights * (places - cells), len(grid)
    )
    masses[0] += law.table.reflected().tail(np.nextafter(-grid[0], -np.inf))
    masses[-1] += law.table.tail(grid[-1])
    return np.asarray(masses, dtype=float)


class _Crossings(NamedTuple):
    """The chance of crossing from each gap (k + 1/2) step below the threshold."""

    step: float
    chances: Floats

    def at(self, gaps: Floats, is_exact: bool) -> Floats:
        from scipy.interpolate import CubicSpline

        if is_exact:
            return self.chances[(gaps / self.step).astype(int)]
        logs = np.log(np.maximum(self.chances, TINY))
        return np.asarray(np.exp(CubicSpline((np.arange(len(logs)) + 0.5) * self.step, logs)(gaps)))


class ChainMaximum(ByLevels):
    """Steps back from the horizon by plain convolutions, whose positive terms keep a tiny tail's digits."""

    problem: ChainProblem
    levels = (2, 5)
    gives_stop_loss = False

    def __init__(self, problem: ChainProblem):
        super().__init__(problem)
        self._kept: dict[tuple[float, int, bool], _Crossings] = {}

    def _crossings(self, step: float, count: int, is_high: bool = False) -> _Crossings:
        """A walk that falls off the lattice is taken never to cross, or if `is_high` to stay on its last point."""
        problem = self.problem
        if (step, count, is_high) not in self._kept:
            masses = [_on_lattice(law, step, count) for law in problem.states]
            at_once = [np.cumsum(own[::-1])[::-1][count + 1 :] for own in masses]
            falling = [np.cumsum(own)[:count] * is_high for own in masses]
            # Leading zeros, as of a law that is bounded below, need no products.
            firsts = [min(int(np.flatnonzero(own)[0]), count) for own in masses]
            chances = np.zeros((len(masses), count))
            for _ in range(problem.steps):
                clock.check()
                later = problem.moves @ np.where(chances > _TRACE, chances, 0.0)
                for k, (own, first) in enumerate(zip(masses, firsts, strict=True)):
                    moved = np.convolve(np.where(own[first:-1] > _TRACE, own[first:-1], 0.0), later[k])
                    chances[k] = at_once[k] + moved[count - first : 2 * count - first] + falling[k] * later[k, -1]
            self._kept[step, count, is_high] = _Crossings(step, problem.start @ chances)
        return self._kept[step, count, is_high]

    def _at(self, request: Request, level: int) -> tuple[Floats, Floats]:
        problem, b, (centre, spread) = self.problem, request.thresholds, self.problem.typical
        # Ranges are powers of one number, so that nearby thresholds share them.
        reach = _ROOM ** math.ceil(
            math.log(_ROOM * float(b[0]) + max(-centre, 0.0) + _SPREADS / 2 * spread * (1 + level // 2), _ROOM)
        )
        count, step = _POINTS * 2**level, problem.spacing or 0.0
        is_exact = problem.is_on_lattice and reach <= 2 * count * step
        count = math.ceil(reach / step) if is_exact else count
        if problem.steps * len(problem.states) * 8.0 * count**2 > _MOST_PRODUCTS:
            return np.full(len(b), np.nan), np.full(len(b), np.inf)
        step = step if is_exact else reach / count
        coarse, high = (self._crossings(step, count, is_high).at(b, is_exact) for is_high in (False, True))
        fine = coarse if is_exact else self._crossings(step / 2, 2 * count).at(b, False)
        values, errors = fine + (fine - coarse) / 3, np.abs(fine - coarse) / 2 + (high - coarse)
        if not is_exact and problem.jumps.largest:  # an atom near the threshold is smeared alike on both lattices
            width = step * math.sqrt(problem.steps)
            near, far = (
                np.subtract(
                    *self._crossings(step / 2, 2 * count).at(np.array([(b - own).clip(min=0.0), b + own]), False)
                )
                for own in (width / 2, width)
            )
            errors = errors + np.abs(near - far / 2)
        return values, errors + [
            problem.table_error(value, False) + _TRACE * problem.steps * count for value in values.tolist()
        ]
