"""Steps whose law follows the state of a Markov chain."""

import numbers
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from gpurare.core.arrays import Floats
from gpurare.core.limits import MAX_STATES, is_sequence, real_numbers, whole_number
from gpurare.core.records import Record
from gpurare.errors import InputError
from gpurare.laws.resolve import checked_law, describe
from gpurare.models.covers import Cover

_OFF = 1.001e-5  # from a total of 1, as for a mixture's weights


def _probabilities(values: Any, name: str, size: int) -> tuple[float, ...]:
    found = real_numbers(values, name)
    if len(found) != size:
        raise InputError(f"{name} has {len(found)} entries, but there are {size} states")
    if min(found) < 0:
        raise InputError(f"{name} has the negative entry {min(found):g}")
    return tuple(found)


def _stationary(moves: Floats) -> Floats:
    """By Grassmann, Taksar and Heyman's elimination, which subtracts nothing and so keeps a rare state's digits."""
    size = len(moves)
    reaches = np.linalg.matrix_power((moves > 0) + np.eye(size), size) > 0
    recurrent = np.flatnonzero((reaches <= reaches.T).all(axis=1))
    if not reaches[np.ix_(recurrent, recurrent)].all():
        raise InputError("the chain has several stationary laws, since some states never reach others: give start")
    table, weights = moves[np.ix_(recurrent, recurrent)], np.ones(len(recurrent))
    for k in range(len(table) - 1, 0, -1):
        table[:k, k] /= table[k, :k].sum()
        table[:k, :k] += np.outer(table[:k, k], table[k, :k])
    for k in range(1, len(table)):
        weights[k] = weights[:k] @ table[:k, k]
    return np.bincount(recurrent, weights / weights.sum(), size).astype(float)


@dataclass(frozen=True, repr=False)
class Markov(Record):
    """The increment of a `Sum` with a fixed count, or of a `Maximum` with a horizon, that follows a chain's state.

    Each step has the law of the chain's state, and then the chain moves.

    Parameters
    ----------
    laws : sequence of laws or models
        One for each of up to 32 states.
    transition : matrix
        Row i holds the chances of moving from state i to each state.
    start : int or sequence of float, optional
        A state's position, or the chance of each. By default the stationary law, which must then be unique.

    Examples
    --------
    >>> import gpurare as gr
    >>> from scipy import stats
    >>> seasons = gr.Markov([stats.expon(), stats.lomax(2.5, scale=6)], [[0.95, 0.05], [0.4, 0.6]])
    >>> print(f"{gr.tail_probability(gr.Sum(seasons, 50), 300):.2e}")
    6.16e-04
    """

    _no_law: ClassVar[str] = "Markov steps go only in a Sum with a fixed count, or in a Maximum with a horizon"

    laws: Any
    transition: Any
    start: Any = None

    def __post_init__(self) -> None:
        if not is_sequence(self.laws) or not (laws := list(self.laws)):
            raise InputError(f"Markov takes a list of laws, one for each state, not {describe(self.laws):.60}")
        if (size := len(laws)) > MAX_STATES:
            raise InputError(f"the chain has {size} states, past the limit of {MAX_STATES}")
        self._set("laws", tuple(checked_law(law, "each state's law") for law in laws))
        self._nest(*self.laws)
        matrix = np.asarray(self.transition).tolist() if hasattr(self.transition, "shape") else self.transition
        if not is_sequence(matrix) or len(rows := list(matrix)) != size:
            raise InputError(f"the transition matrix must have {size} rows of {size} entries, one for each state")
        self._set(
            "transition",
            tuple(_probabilities(row, f"row {k} of the transition matrix", size) for k, row in enumerate(rows)),
        )
        totals, columns = np.sum(self.transition, axis=1), np.sum(self.transition, axis=0)
        if (is_off := ~(np.abs(totals - 1) <= _OFF)).any():
            hint = ". Its columns do, so it looks transposed" * bool((np.abs(columns - 1) <= _OFF).all())
            raise InputError(
                f"row {is_off.argmax()} of the transition matrix must add up to 1, not {totals[is_off][0]:.9g}{hint}"
            )
        if isinstance(self.start, numbers.Real):
            self._set("start", whole_number(self.start, "start, as a state's position,", 0, size - 1))
        elif self.start is not None:
            self._set("start", start := _probabilities(self.start, "start", size))
            if not abs(sum(start) - 1) <= _OFF:
                raise InputError(f"the probabilities in start must add up to 1, not {sum(start):.9g}")
        self.chain()

    def chain(self) -> tuple[Floats, Floats]:
        """The chances of the first state, and of each move."""
        moves = np.array(self.transition) / np.sum(self.transition, axis=1, keepdims=True)
        if self.start is None:
            return _stationary(moves), moves
        if isinstance(self.start, int):
            return np.eye(len(moves))[self.start], moves
        return np.divide(self.start, sum(self.start)), moves

    def covered(self, cover: Cover) -> "Markov":
        return replace(self, laws=[cover.on(law) for law in self.laws])

    def __repr__(self) -> str:
        return self._written(
            f"[{', '.join(map(describe, self.laws))}]", repr(list(map(list, self.transition))), named_from=2
        )


def checked_step(increment: Any, has_fixed_count: bool) -> Any:
    return increment if isinstance(increment, Markov) and has_fixed_count else checked_law(increment, "the increment")
