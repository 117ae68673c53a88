"""Where a tail may jump, and whether a quantile lies in such a jump."""

import math

from gpurare.estimation.results import Result
from gpurare.measures.tails import Tails
from gpurare.problems import Problem
from gpurare.problems.base import rounded_up

_DIGITS, _LAST_PLACES = 13, 16  # a value this few units in the last place from a short decimal is that decimal
_TIES_APART = 3
_TOLERANCES = (1e-3, 1e-7)  # on the tail beside an atom: the second is for a level near one of its edges
_TIED = 1e-6  # a tail that is known this well, and equals p within its error, is taken to equal it


def tidy(x: float) -> float:
    """0.3 for 3 * 0.1."""
    decimal = float(f"{x:.{_DIGITS}g}")
    return decimal if abs(decimal - x) <= _LAST_PLACES * math.ulp(x) else x


def just_below(problem: Problem, atom: float) -> float:
    """A threshold that the atom passes."""
    return atom - _TIES_APART * (problem.nudged(atom) - atom)


def lattice_point(problem: Problem, near: float) -> float | None:
    spacing = problem.spacing
    return None if spacing is None or not math.isfinite(near / spacing) else tidy(spacing * round(near / spacing))


def in_atom(tails: Tails, p: float, found: Result) -> Result | None:
    """The solver's quantile as an exact one, if the tail surely jumps across p at a lattice point beside it."""
    points = {lattice_point(tails.form, found.value + way * found.error) for way in (-1, 0, 1)}
    for rtol in _TOLERANCES:
        is_unsure = False
        for atom in sorted(point for point in points if point is not None):
            before, at = (tails.solved_beside(p, x, rtol) for x in (just_below(tails.form, atom), atom))
            margin = -at.error if at.error < _TIED * p else at.error
            if before.value - before.error > rounded_up(p) >= at.value + margin:
                return found._replace(value=atom, error=0.0, warnings=())
            is_unsure |= before.value + before.error > p >= at.value - at.error and before.value > at.value + at.error
        if not is_unsure:
            break
    return None
