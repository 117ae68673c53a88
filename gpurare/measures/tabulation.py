"""Turns a model's total into a law: its atoms, and a table of the rest with an error at each point."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gpurare.core import clock
from gpurare.core.arrays import Floats
from gpurare.core.limits import MIN_PROBABILITY, Unresolved
from gpurare.errors import InputError
from gpurare.estimation.status import Status
from gpurare.evaluators.base import Evaluator
from gpurare.evaluators.choice import choose
from gpurare.execution.session import Session
from gpurare.execution.settings import Settings
from gpurare.laws.components import Components
from gpurare.laws.fit.sampled import Half, Tail, fit_sampled
from gpurare.laws.resolve import describe, remembered_total, totals_by
from gpurare.measures.search import just_below
from gpurare.methods.base import Request
from gpurare.problems.base import Facts, What

_CRUMBS = 1e-9  # of probability, in atoms too light to have been listed, that no table is made of
Found = TypeVar("Found")

_MOST_STEPS, _STEP = 400, 2.0  # outwards from a guess, to where the tail is small enough
_SURELY = 4.0  # errors above 0, from which a jump is an atom and what the atoms leave is a smooth part
_ROUNDING = 1e-13  # relative, of a difference of tails
_ROUGH = 0.02
_POOR = 1e-3  # a relative error that is worth a slower solver
_PROBES = np.array([-30.0, -3, -1, -0.3, 0, 0.3, 1, 3, 30])  # spreads from the centre
_FINER = (0.03, 1e-4)  # an inner total's tolerance over the answer's: at first, and if its errors add up to too much
_IN_BULK = 0.01  # of the tolerance, for a tail from which 1 - tail is taken
_BY_MIRROR = 1e-5  # a left tail below this takes the solver on -X, which is slow where the right tail is heavy
_FINEST = 1e-10
# Depths are powers of this, so that calls share tables: from these powers on, at the left and the right.
_RUNG, _LEAST_RUNGS = 1e-4, (1, 3)


class Depth(NamedTuple):
    """How much probability a table may leave out on each side."""

    left: float = _RUNG ** _LEAST_RUNGS[0]
    right: float = _RUNG ** _LEAST_RUNGS[1]

    def reaching(self, left: float = 1.0, right: float = 1.0) -> "Depth":
        """A depth that is at least this one and the ones given."""
        wanted = (max(min(own, other), MIN_PROBABILITY) for own, other in zip(self, (left, right), strict=True))
        return Depth(*(max(_RUNG ** math.ceil(math.log(p, _RUNG) - 1e-9), MIN_PROBABILITY) for p in wanted))


class _Tails:
    """The tails of a quantity as arrays, each from the first of some evaluators that does well."""

    def __init__(self, evaluators: list[Evaluator], rtol: float):
        self.evaluators, self.rtol, self.facts = evaluators, rtol, evaluators[0].facts

    def __call__(self, x: Floats, rtol: float = 0.0) -> tuple[Floats, Floats]:
        values, errors, rtol = np.zeros(len(x)), np.full(len(x), np.inf), rtol or self.rtol
        places = np.arange(len(x))
        for evaluator in self.evaluators:
            found = evaluator.evaluate(Request.of(What.TAIL, x[places], rtol)) if len(places) else []
            for k, result in zip(places.tolist(), found, strict=True):
                if (result.has_value or result.status >= Status.REFUSED) and result.error <= errors[k]:
                    values[k], errors[k] = result.value, result.error
            places = places[errors[places] > max(_POOR, rtol) * values[places]]
        clock.check()  # or a lack of time would pass for a tail that cannot be known
        return values, errors + _ROUNDING * values

    def reflected(self) -> "_Tails | None":
        mirrors = [mirror for evaluator in self.evaluators if (mirror := evaluator.reflected())]
        return _Tails(mirrors, self.rtol) if mirrors else None

    def far(self, depth: float, is_needed: bool) -> float:
        """Where the tail is down to `depth`: surely if that `is_needed`, and else by a guess."""
        (centre, spread, x), high = self.facts.guess(depth), self.facts.support[1]
        for _ in range(_MOST_STEPS * is_needed):
            if x >= high or not self(np.array([x]), _ROUGH)[0][0] > depth:
                break
            x = centre + _STEP * max(x - centre, spread)
        return min(x, high)


def _candidates(facts: Facts, low: float, high: float, depth: float) -> Floats:
    """The points from `low` to `high` at which the tail may jump."""
    marked = [x for x in (*facts.jumps.marked, *facts.support) if math.isfinite(x)]
    points = np.union1d(marked, facts.jumps.places.within(low, high, _RUNG * depth) if facts.jumps.largest else [])
    return points[np.append(True, points[1:] > facts.nudged(points[:-1]))] if len(points) else points


def _atoms(tails: _Tails, mirror: _Tails | None, points: Floats) -> tuple[Floats, Floats, Floats]:
    """The points that are atoms, with their masses and the errors of those. Each comes from the smaller tail."""
    below = np.array([just_below(tails.facts, x) for x in points.tolist()])
    (before, after), errors = (own.reshape(2, -1) for own in tails(np.append(below, points)))
    masses, errors = before - after, errors.sum(axis=0)
    low = (after > 1 / 2) & (errors > tails.rtol * masses) & (points > tails.facts.support[0])
    if mirror is not None and low.any():
        below = np.array([just_below(mirror.facts, -x) for x in points[low].tolist()])
        (before, after), others = (own.reshape(2, -1) for own in mirror(np.append(below, -points[low])))
        masses[low], errors[low] = before - after, others.sum(axis=0)
    is_atom = masses > _SURELY * errors
    return points[is_atom], masses[is_atom], errors[is_atom]


def _less_atoms(
    tails: Callable[..., tuple[Floats, Floats]], facts: Facts, atoms: tuple[Floats, ...], rtol: float = 0.0
) -> Tail:
    """The tail of the smooth part. Neighbouring atoms' errors cancel in a sum, so the largest stands for all."""
    beyond = np.append(np.cumsum(atoms[1][::-1])[::-1], 0.0)
    doubts = np.append(np.maximum.accumulate(atoms[2][::-1])[::-1], 0.0)

    def tail(x: Floats) -> tuple[Floats, Floats]:
        (values, errors), after = tails(x, rtol), np.searchsorted(atoms[0], facts.nudged(x), side="right")
        return values - beyond[after], errors + doubts[after]

    return tail


def tabulated(name: str, evaluators: list[Evaluator], rtol: float, depth: Depth) -> Components:
    """The law of what the evaluators give, to about `rtol` in both tails."""
    tails = _Tails(evaluators, rtol)
    facts, mirror, (low, high) = tails.facts, tails.reflected(), tails.facts.support
    if facts.caveats.why_infinite:
        raise InputError(f"{name:.60} is infinite, since {facts.caveats.why_infinite}")
    if low == high:
        return Components.atom(low)
    (centre, spread, _), has_atoms = facts.guess(1 / 2), facts.jumps.largest > depth.right
    top = tails.far(depth.right, has_atoms)
    bottom = low
    if math.isinf(low):
        bottom = -mirror.far(depth.left, has_atoms) if mirror else centre + _PROBES[0] * spread
    left_tails = mirror if math.isinf(low) or depth.left < _BY_MIRROR else None
    atoms = _atoms(tails, left_tails, _candidates(facts, bottom, top, depth.right))
    right, weight = _less_atoms(tails, facts, atoms), 1 - float(atoms[1].sum())
    doubt = float(atoms[2].max(initial=0.0))
    if math.isfinite(low) and len(atoms[0]):  # this keeps the digits of a small weight
        value, error = (float(own[0]) for own in right(np.array([low])))
        if abs(value - weight) > _POOR + _SURELY * (error + float(atoms[2].sum())):
            raise InputError(f"{name:.100} cannot be tabulated: its atoms and the rest do not add up to 1")
        weight, doubt = (value, error) if error < _POOR else (weight, doubt)
    listed = Components((), *atoms[:2], (low, high), min(doubt, rtol * _SURELY) if len(atoms[0]) else 0.0)
    if weight <= _SURELY * doubt + 2 * depth.right * has_atoms:
        return listed
    if weight < _CRUMBS and len(atoms[0]) > 2 and float(right(np.array([atoms[0][1]]))[0][0]) > weight / 2:
        return listed._replace(missing=weight)

    def left(y: Floats) -> tuple[Floats, Floats]:
        values, errors = _less_atoms(tails, facts, atoms, rtol * (1 if evaluators[0].is_random else _IN_BULK))(-y)
        values, errors = weight - values, errors + doubt
        if left_tails is not None and (far := ~(errors < rtol * values)).any():
            mirrored = -atoms[0][::-1], atoms[1][::-1], atoms[2][::-1]
            own, own_errors = _less_atoms(left_tails, left_tails.facts, mirrored)(y[far])
            values[far], errors[far] = np.where(own_errors < errors[far], [own, own_errors], [values[far], errors[far]])
        return values, errors

    guesses = [facts.guess(p * weight).quantile for p in (0.49, 0.1, 1e-3)]
    probes = np.unique(np.clip([*centre + spread * _PROBES, *guesses, bottom], low, high))
    halves = Half(right, high, top, depth.right), Half(left, -low, -bottom, min(depth.left, _FINER[1] ** 2))
    law = fit_sampled(
        name,
        halves,
        _less_atoms(tails, facts, atoms, _ROUGH * (weight if has_atoms else 1)),
        weight,
        probes,
        rtol,
        atoms[0],
    )
    law.known_indices = tuple(math.inf if own is None or own.facts.has_mean else 1.0 for own in (tails, mirror))  # type: ignore[assignment]
    law.missing = facts.caveats.missing
    return Components.joined([listed, Components.of(law).times(weight)])


def solvers_of(model: Any, session: Session) -> Iterator[Evaluator]:
    return (evaluator for evaluator in choose(model, session) if not evaluator.is_random)


class InnerTotals:
    """Tabulates the totals that stand for laws inside a model."""

    def __init__(self, session: Session, depth: Depth | None = None):
        self.session, self.depth, self.uses, self._finer = session, depth or Depth(), 0, _FINER[0]
        self._solvers: dict[int, list[Evaluator]] = {}  # with the windows that they keep

    def __call__(self, model: Any) -> Components:
        self.uses, rtol = self.uses + 1, max(self._finer * min(self.session.settings.rtol, _POOR), _FINEST)

        def build() -> Components:
            settings = replace(Settings.checked(rng=0, progress=False), max_seconds=self.session.settings.max_seconds)
            uses = self.uses
            if not (solvers := self._solvers.get(id(model)) or list(solvers_of(model, Session(settings)))):
                raise InputError(
                    f"only simulation can answer {describe(model):.80}, so it cannot stand for a law inside "
                    "another model"
                )
            if uses == self.uses:  # it has no inner total of its own, whose depth might change
                self._solvers[id(model)] = solvers
            return tabulated(describe(model), solvers, rtol, self.depth)

        return remembered_total(model, (rtol, self.depth), build)

    def is_improved_for(self, left: float, right: float, is_short: bool) -> bool:
        """Makes the tables as deep as an answer needs, or else finer if it fell short. Says whether they changed."""
        before = self.depth, self._finer
        self.depth = self.depth.reaching(left, right)
        self._finer = _FINER[-1] if is_short and self.depth == before[0] else self._finer
        return (self.depth, self._finer) != before

    def repeating(self, work: Callable[[], Found]) -> Found:
        """The result of `work`, which is done again whenever it has improved the tables or found them too shallow."""
        while True:
            before = self.depth, self._finer
            try:
                with totals_by(self):
                    found = work()
            except Unresolved:
                if not (self.uses and self.is_improved_for(1.0, self.depth.right**2, False)):
                    raise
                continue
            if (self.depth, self._finer) == before:
                return found
