"""The atoms of a law, beside its smooth part."""

from typing import Any, NamedTuple

import numpy as np

from gpurare.core.arrays import Bools, Floats, cache_aligned

_LEAST, _MOST = 1e-307, 1 - 2.0**-53  # of a probability within the smooth part
_MANY, _MOST_SLOTS = 512, 2**20  # atoms from which a guide pays, and its most rows
_OVERLAP = 1e-6  # of a slot: a probability on its edge may be rounded to either side


class Steps(NamedTuple):
    """The atoms as seen from one end. Entry i is about the i-th of K atoms, and entry K about none."""

    values: Floats  # (K + 1,), ascending
    beyond: Floats  # (K + 1,): the mass of this atom and the later ones
    edges: Floats  # (2 K,): minus P(X >= atom) and minus P(X > atom) in turn, so ascending
    stop_losses: Floats  # (K + 1,): E max(X - atom, 0) over the later atoms

    @classmethod
    def of(cls, values: Floats, masses: Floats, smooth_tails: Floats) -> "Steps":
        """`smooth_tails` is the smooth part's probability above each atom."""
        beyond = np.append(np.cumsum(masses[::-1])[::-1], 0.0)
        edges = np.maximum.accumulate(-np.stack([beyond[:-1] + smooth_tails, beyond[1:] + smooth_tails], 1).ravel())
        # Rounding must not carry a probability past an atom at either end.
        edges[0] = -2.0 if edges[0] < 1e-14 - 1 else edges[0]
        edges[-1] = edges[-1] or 1.0
        stop_losses = np.append(np.cumsum((beyond[1:-1] * np.diff(values))[::-1])[::-1], [0.0, 0.0])
        return cls(np.append(values, values[-1]), beyond, edges, stop_losses)


class Atoms(NamedTuple):
    size: int
    smooth: float  # the probability of the rest
    up: Steps
    down: Steps  # those of -X

    def reflected(self) -> "Atoms":
        return self._replace(up=self.down, down=self.up) if self.size else self

    def _next(self, x: Any) -> Any:
        return np.searchsorted(self.up.values[:-1], x, side="right")

    def tail(self, x: Floats, smooth_tail: Floats) -> Floats:
        return np.asarray(self.up.beyond[self._next(x)] + self.smooth * smooth_tail)

    def stop_loss(self, x: Any) -> Floats:
        after = self._next(x)
        return np.asarray(self.up.stop_losses[after] + self.up.beyond[after] * (self.up.values[after] - x))

    def holds(self, x: Floats) -> Bools:
        return np.asarray(self.up.values[np.maximum(self._next(x) - 1, 0)] == x)

    def at(self, p: Floats) -> tuple[Floats, Floats]:
        """The atom at each tail probability, or NaN between atoms; and there, the smooth part's own tail."""
        edge = np.searchsorted(self.up.edges, -p, side="right")
        within = np.clip((p - self.up.beyond[edge // 2]) / (self.smooth or 1.0), _LEAST, _MOST)
        return np.where(edge % 2 == 1, self.up.values[edge // 2], np.nan), within


class Guide(NamedTuple):
    """Finds one of many atoms in one look, where a search would take a dozen. It only saves time.

    A slot of tail probabilities has an edge, the draw above it and the draw from there down, or NaN if there are more.
    """

    slots: int
    rows: Floats

    @classmethod
    def of(cls, atoms: Atoms) -> "Guide":
        if atoms.size < _MANY:
            return cls(0, np.zeros(4))
        slots, edges = min(1 << (atoms.size - 1).bit_length(), _MOST_SLOTS), -np.unique(atoms.up.edges)[::-1]
        slots *= 2 if slots < 1.1 * atoms.size else 1  # so that none has two edges of equal atoms
        ends = (np.arange(slots + 1) + np.array([[-_OVERLAP], [1 + _OVERLAP]])) / slots
        first, last = np.searchsorted(edges, ends).clip(0, len(edges) - 1)
        rows = np.stack([edges[first], atoms.at(ends[1])[0], atoms.at(ends[0])[0], np.zeros(slots + 1)], axis=1)
        rows[last > first + 1, 1:3] = np.nan
        return cls(slots, cache_aligned(rows))


_NO_STEPS = Steps(*[np.zeros(1)] * 4)
NO_ATOMS = Atoms(0, 1.0, _NO_STEPS, _NO_STEPS)
