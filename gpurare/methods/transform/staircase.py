"""Solves sums of a few amounts by listing them, and conditions on their total where other terms are smooth."""

import math
from typing import NamedTuple

import numpy as np

from gpurare.core.arrays import Floats
from gpurare.core.limits import MIN_PROBABILITY
from gpurare.methods.base import NO_SOLUTION, Request, Solution, Solving
from gpurare.methods.shared.lookup import LookUp, Settled
from gpurare.methods.transform.windows import Windows
from gpurare.problems import total_of
from gpurare.problems.base import What
from gpurare.problems.enumeration import FIRST_FLOOR, Group, Listing, Staircase, TooManySums
from gpurare.problems.portfolios import PortfolioProblem
from gpurare.problems.sums import SumProblem

_MASS_ERROR = 1e-12  # relative, of a product of a few probabilities
_MARGIN = 1e-2  # of the allowed error, for each kind of thing that is left out
_DEEPEST_STEP = 1e-12  # on the floor, where nothing listed passes the threshold
_MOST_POINTS = 2**15  # at which a smooth rest is solved for one request
_MOST_DOUBLINGS = 60
_OBSTACLE = "the atoms add up to too many values to list"


def _beyond(atoms: Staircase, request: Request) -> Floats:
    """What atoms alone add to each output."""
    values, after = atoms.values, np.searchsorted(atoms.values, request.thresholds, side="right")
    sums = np.cumsum(np.vstack([atoms.weights, 0 * atoms.weights[:1]])[::-1], axis=0)[::-1]
    if request.what is not What.STOP_LOSS:
        return np.asarray(sums[after].ravel())
    at_atoms = np.append(np.cumsum((sums[1:-1, 0] * np.diff(values))[::-1])[::-1], [0.0, 0.0])
    return np.asarray(at_atoms[after] + sums[after, 0] * (np.append(values, values[-1])[after] - request.thresholds))


class _Rest(NamedTuple):
    """The smooth terms beside some sums of atoms."""

    problem: SumProblem | PortfolioProblem
    solving: Solving

    @classmethod
    def of(cls, group: Group) -> "_Rest":
        problem = total_of([SumProblem(law, count) for law, count in group.rest])
        return cls(problem, Settled(problem, LookUp(problem.as_law) if problem.as_law else Windows(problem)))

    def _at(self, request: Request) -> tuple[Floats, Floats]:
        found = self.solving.solve(request, quick=True)
        return np.array([s.value for s in found]), np.array([s.error for s in found])

    def _far(self, what: What, negligible: float) -> tuple[float, float]:
        """A point past which the rest adds about `negligible` at the most, and a bound on what it adds there."""
        centre, spread, x = self.problem.guess(min(negligible, 1 / 4))
        for _ in range(_MOST_DOUBLINGS):
            (bound,) = np.add(*self._at(Request.of(what, [x], 1 / 4, negligible)))
            if not bound > 2 * negligible:
                return x, bound
            x += max(x - centre, spread)
        return math.inf, 0.0

    def least(self, atoms: Staircase, request: Request) -> Floats:
        """A rough lower bound on what it and the atoms add: from the last atom below each threshold on."""
        below = np.maximum(np.searchsorted(atoms.values, request.thresholds, side="right") - 1, 0)
        masses = atoms.masses[below]
        values, errors = self._at(
            Request.of(request.what, request.thresholds - atoms.values[below], 1 / 4, request.floors / masses)
        )
        return masses * np.fmax(values - errors, 0.0) + _beyond(atoms, request) * (self.problem.support[0] >= 0)

    def beside(self, atoms: Staircase, request: Request, least: Floats) -> tuple[Floats, Floats]:
        """The values and errors that it and the atoms add to outputs which are about `least` or more."""
        gaps, allowed = request.thresholds[:, None] - atoms.values, request.allowed(least)[:, None]
        far, bound = self._far(request.what, max(_MARGIN * float(allowed.min()), MIN_PROBABILITY))
        largest = 1.0 if request.what is What.TAIL else np.maximum(-gaps, 0.0) + abs(self.problem.mean.value)
        is_light = (atoms.masses * largest < _MARGIN * allowed / len(atoms.values)) & (self.problem.support[0] >= 0)
        values, errors = np.zeros(gaps.shape), np.where(gaps > far, bound, largest)
        if (is_open := (gaps <= far) & ~is_light).sum() <= _MOST_POINTS:
            floors = np.maximum(least, request.floors)[:, None] / (len(atoms.values) * atoms.masses)
            rtols = np.broadcast_to(request.rtols[:, None] / 4, gaps.shape)
            values[is_open], errors[is_open] = self._at(
                Request(request.what, gaps[is_open], rtols[is_open], floors[is_open])
            )
        return values @ atoms.masses, errors @ atoms.masses


class Enumeration(Solving):
    """Lists the sums of atoms, and lighter ones too while what is dropped matters."""

    def __init__(self, problem: SumProblem | PortfolioProblem):
        self.problem, self._lines = problem, problem.lines
        self._listings: dict[bool, tuple[Listing, list[_Rest | None]]] = {}  # by whether they are by line
        self._too_deep = {False: 0.0, True: 0.0}  # floors that have failed

    def _list(self, floor: float, by_line: bool) -> bool:
        """Whether a listing down to that floor could be made."""
        try:
            if floor > self._too_deep[by_line]:
                listing = Listing(self._lines, floor, by_line)
                self._listings[by_line] = listing, [_Rest.of(group) if group.rest else None for group in listing.groups]
                return True
        except TooManySums:
            self._too_deep[by_line] = floor
        return False

    def _dropped(self, listing: Listing, request: Request) -> Floats:
        """A bound on what the sums that are not listed add to each output."""
        if request.what is What.TAIL or not listing.dropped:
            return np.full(len(request.rtols), listing.dropped)
        # They are rare by one term more than a listed sum has, and terms are no larger than their laws allow.
        largest = max(float(np.abs(atoms.values).max()) for atoms, _ in listing.groups)
        for law, count in ((line.law, line.count) for line in self._lines):
            largest += np.abs(law.values).max(initial=0.0) + (count.mean + 1) * (abs(law.mean) + law.scale)
        sizes = 2 * largest + np.abs(request.thresholds)
        return listing.dropped * (
            np.append(1.0, np.repeat(sizes, len(self._lines))) if request.what is What.BY_LINE else sizes
        )

    def _outputs(self, request: Request) -> tuple[Floats, Floats, Floats]:
        """The values, their errors but for the dropped sums, and the bound on those."""
        listing, rests = self._listings[request.what is What.BY_LINE]
        values, least, errors = np.zeros((3, len(request.rtols)))
        for (atoms, _), rest in zip(listing.groups, rests, strict=True):
            least += (
                _beyond(atoms, request)
                if rest is None
                else rest.least(atoms, request._replace(floors=np.maximum(request.floors, least)))
            )
        for (atoms, _), rest in zip(listing.groups, rests, strict=True):
            value, error = (_beyond(atoms, request), 0.0) if rest is None else rest.beside(atoms, request, least)
            values, errors = values + value, errors + error
        terms = sum((line.count.mean + 1) * line.law.bulk_error for line in self._lines)
        return values, errors + (_MASS_ERROR + terms) * np.abs(values), self._dropped(listing, request)

    def solve(self, request: Request, quick: bool = False) -> list[Solution]:
        by_line = request.what is What.BY_LINE
        is_refused = by_line and any(line.law.weight for line in self._lines)
        if is_refused or not (by_line in self._listings or self._list(FIRST_FLOOR, by_line)):
            return [NO_SOLUTION] * len(request.rtols)
        if request.what is not What.STOP_LOSS:
            request = request._replace(thresholds=self.problem.nudged(request.thresholds))
        while True:
            values, errors, dropped = self._outputs(request)
            allowed, floor = request.allowed(values), self._listings[by_line][0].floor
            if not (matters := 2 * dropped > allowed).any():
                break
            deeper = floor * max(_MARGIN * float((allowed[matters] / dropped[matters]).min()), _DEEPEST_STEP)
            if deeper < MIN_PROBABILITY or not self._list(deeper, by_line):
                break
        errors = np.fmin(errors + dropped, np.inf)
        obstacles = [None if is_met else _OBSTACLE for is_met in (errors <= allowed).tolist()]
        return list(map(Solution, values.tolist(), errors.tolist(), obstacles))
