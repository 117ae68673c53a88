"""Laws in single precision. Each mirrors its namesake in kernels/singles.cuh, bit for bit."""

import math
from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from gpurare.core.arrays import Bools, Floats, Ints, Words, cache_aligned, log_sum_exp
from gpurare.core.stream import Purpose, Stream
from gpurare.laws.calls import Memory
from gpurare.laws.device.alias import Choice
from gpurare.laws.device.cells import CHOICE_BITS, Cells
from gpurare.laws.device.quantile_rows import fit_rows, row_nodes
from gpurare.laws.device.sampler import Sampler

ROUNDING = 2.0**-22  # bounds a draw's systematic error, relative to its distance from the centre plus the spread
GRAIN = 2.0**-19  # and that of the probability beyond any point, relative
MOST_COLD = 0.01  # of the draws: with more, single precision would be the slower

_GROUP, _GROUPS_AT_ONCE = 8, 2**12
_HOT_OCTAVES = range(18, 32)  # of a half's size. Smaller ones lie too far apart, and take more bits.
_ROWS_PER_OCTAVE, _ROWS = 32, 0x2400
_ROW_MASK, _ONE = 0x23FF, 0x3F800000
_LEAST_FLOAT = 1e-30  # smaller coefficients are 0, since subnormal numbers are slow
_PLACES, _CHOICE_BITS = 256, 24
_COLD_ROW = (math.nan, 0.0, 0.0, 0.0)  # no value, and no weight
_RARE_CELL = 2.0**-20  # 16 steps of a choice, which is as coarse as a weight should be
_SWING = 6.0  # a cubic's error swings about 0, so that its mean is a fifteenth of its size
_RESIDUAL = 2e-3  # of a cell's width. It has mean 0, so it enters only by its square.


def _packed(rows: Floats) -> Words:
    return cache_aligned(np.where(np.abs(rows) < _LEAST_FLOAT, 0, rows).astype(np.float32).view(np.float64)).view(
        np.uint64
    )


def _fused_horner(c: Any, t: Any) -> Any:
    """The polynomials with the columns of `c`, rounded once a step as by a fused multiply-add."""
    x = c[..., -1]
    for k in range(c.shape[-1] - 2, -1, -1):
        x = (x.astype(float) * t + c[..., k]).astype(np.float32)
    return x


def group_sums(x: Any, is_hot: Bools) -> Floats:
    """The sum of each row of eight floats, in the kernels' order."""
    x = np.where(is_hot, x, np.float32(0))
    halves = (x[:, 0:2] + x[:, 2:4]) + (x[:, 4:6] + x[:, 6:8])
    return np.asarray(halves[:, 0] + halves[:, 1], dtype=float)


class Groups(NamedTuple):
    """Groups of eight 32-bit halves, each of the replicate `owner`."""

    owner: Ints
    halves: Any
    is_wanted: Bools
    first: Ints  # the number of each group's first increment

    def refining(self, stream: Stream, is_cold: Bools) -> tuple[Ints, Words]:
        """The owner of each cold draw, and its further word."""
        group, place = np.nonzero(is_cold)
        return self.owner[group], stream[self.owner[group]].words(Purpose.REFINING, self.first[group] + place)[0]


def groups_of(stream: Stream, counts: Ints) -> Iterator[Groups]:
    sizes = -(-counts // _GROUP)
    ends = np.cumsum(sizes)
    for start in range(0, int(ends[-1]), _GROUPS_AT_ONCE):
        position = np.arange(start, min(start + _GROUPS_AT_ONCE, ends[-1]))
        owner = np.searchsorted(ends, position, side="right")
        index = position - (ends[owner] - sizes[owner])
        words = [word for call in (0, 1) for word in stream[owner].words(Purpose.INCREMENTS, 2 * index + call)]
        is_wanted = _GROUP * index[:, None] + np.arange(_GROUP) < counts[owner, None]
        yield Groups(owner, np.stack(words, axis=1).view(np.uint32), is_wanted, _GROUP * index)


def _unit_above(sizes: Floats) -> float:
    return 2.0 ** math.ceil(math.log2(np.nanmax(np.append(sizes[np.isfinite(sizes)], 1e-300))))


class SingleSampler(NamedTuple):
    """Draws by inversion from 32 bits, and from `exact` where those or a cubic will not do."""

    exact: Sampler
    rows: Words
    centre: float
    scale: float

    @classmethod
    def of(cls, exact: Sampler) -> "SingleSampler | None":
        """None for a law with atoms, whose sums must add up as on paper, and for one that cubics do not fit."""
        table, nodes = exact.table, row_nodes(4)
        if table.atoms.size:
            return None
        sign, octave, step = (own.ravel() for own in np.meshgrid([1, -1], _HOT_OCTAVES, range(_ROWS_PER_OCTAVE)))
        widths = 2.0 ** (octave - 32) / _ROWS_PER_OCTAVE * (octave < _HOT_OCTAVES[-1])
        starts = 2.0 ** (octave - 32) + widths * step + sign * 2.0**-33
        with np.errstate(all="ignore"):
            p = np.minimum(starts[:, None] + widths[:, None] * (nodes + 0.5), 0.5)
            x = table.quantile(np.repeat(sign[:, None] > 0, len(nodes), axis=1), p) - table.centre
            cubics, spread = fit_rows(x, 4), min(float(widths @ np.abs(x[:, -3])), 4 * table.right.axis.scale)
            misses = np.abs(cubics @ np.vander(nodes[4:], 4, True).T - x[:, 4:]).max(axis=1)
            is_hot = misses <= _SWING * ROUNDING * (np.abs(x[:, -3]) + spread)
            if widths @ ~is_hot > MOST_COLD:
                return None
            scale = _unit_above(np.abs(x[is_hot]))
            # From t about the row's middle to the float's last 18 bits, which run from 0 to 1/32.
            shifted = np.array([[math.comb(n, k) * (-0.5) ** (n - k) * 32.0**k for k in range(4)] for n in range(4)])
            rows = np.full((_ROWS, 4), np.nan)
            places = (sign < 0) << 13 | (octave + 127) % 32 << 5 | step
            rows[places[is_hot]] = cubics[is_hot] / scale @ shifted
        return cls(exact, _packed(rows), table.centre, scale)

    @property
    def table(self) -> Any:
        return self.exact.table

    @staticmethod
    def widened(halves: Any, more: Any) -> Words:
        """The word that `exact` turns into the same draw, with 21 `more` bits."""
        w = halves.astype(np.uint64)
        return np.where(w < 2**31, w << 21 | np.uint64(2**63), (w ^ 0xFFFFFFFF) << 21) | more & np.uint64(2**21 - 1)

    def draw(self, halves: Any) -> Any:
        bits = halves.view(np.int32).astype(np.float32).view(np.uint32)
        return _fused_horner(
            self.rows.view(np.float32)[bits >> 18 & _ROW_MASK], (bits & 0x3FFFF | _ONE).view(np.float32) - 1
        )

    def totals(self, stream: Stream, counts: Ints, cap: float = math.inf) -> tuple[Floats, Floats, Floats]:
        """The sum of each replicate's draws, that of the draws held to `cap`, and the least tail that one inverts."""
        total, capped = np.zeros((2, len(stream)))
        least, least_half = np.ones(len(stream)), np.full(len(stream), 2**32 - 1)
        for groups in groups_of(stream, counts):
            x = self.draw(groups.halves)
            is_hot, is_cold = groups.is_wanted & ~np.isnan(x), groups.is_wanted & np.isnan(x)
            owner, more = groups.refining(stream, is_cold)
            cold = self.exact.draw(words := self.widened(groups.halves[is_cold], more))
            for sums, most in ((total, math.inf), (capped, cap))[: 1 + math.isfinite(cap)]:
                own = group_sums(np.minimum(x, self.as_draw(most)), is_hot)
                np.add.at(sums, groups.owner, self.scale * own + self.centre * is_hot.sum(axis=1))
                np.add.at(sums, owner, np.minimum(cold, most))
            np.minimum.at(least_half, groups.owner, np.where(is_hot, groups.halves, 2**32 - 1).min(axis=1))
            np.minimum.at(least, owner, self.exact.tail_at(words))
        return total, capped, np.minimum(least, self.exact.tail_at(self.widened(least_half, np.uint64(2**20))))

    def as_draw(self, x: float) -> np.float32:
        """A value in the unit of the draws, none of which is above 1."""
        return np.float32(min((x - self.centre) / self.scale, 2.0))


_made: Memory[SingleSampler | None] = Memory(16)


def single_sampler(exact: Sampler) -> SingleSampler | None:
    return _made.get(id(exact), exact, lambda: SingleSampler.of(exact), lambda _: b"")


@cache
def _to_quadratic() -> tuple[Floats, Floats]:
    """What takes a cell's row to its least-squares quadratic in the place, and to the residuals at some places."""
    places = np.arange(_PLACES, dtype=float)
    values, basis = np.vander((places + 0.5) / _PLACES - 0.5, 8, True), np.vander(places, 3, True)
    fit = np.linalg.lstsq(basis, values, rcond=None)[0]
    return fit.T, (values - basis @ fit)[:: _PLACES // 4 - 1].T


class SingleBelowCut(NamedTuple):
    """Draws a likely cell and a place in it from 32 bits. All the other cells make one item, which is cold."""

    cells: Cells
    among_cold: Choice
    entries: Words
    rows: Words
    key_bits: int
    first_cell: int
    last_outside: int
    centre: float
    scale: float

    @classmethod
    def of(cls, cells: Cells, choice: Choice, first_in_band: int) -> "SingleBelowCut | None":
        """The law that `choice` picks from the cells. None where `SingleSampler` would be."""
        if cells.table.atoms.size:
            return None
        rows, (to_quadratic, to_residuals) = cells.rows[: len(choice.log_weights)], _to_quadratic()
        with np.errstate(all="ignore"):
            log_masses = np.log(cells.masses[: len(rows)])
            log_chances = np.fmax(log_masses - choice.log_weights, -np.inf)
            fits = np.abs(rows[:, 1:] @ to_residuals[1:]).max(axis=1) <= _RESIDUAL * np.abs(rows[:, 1])
            is_hot = fits & (log_chances > math.log(_RARE_CELL))
            if is_hot.all() or (log_cold := float(log_sum_exp(log_chances[~is_hot]))) > math.log(MOST_COLD):
                return None
            first, last = np.flatnonzero(is_hot)[[0, -1]].tolist()
            hot, span = np.where(is_hot, 0.0, -np.inf), slice(first, last + 1)
            proposal = np.append(max(log_cold, math.log(_RARE_CELL)), (log_chances + hot)[span])
            items = Choice.of(np.append(0.0, (log_masses + hot)[span]), proposal, _CHOICE_BITS)
            cold = np.where(is_hot, -np.inf, 0.0)
            among_cold = Choice.of(log_masses + cold + items.log_weights[0], log_chances + cold, CHOICE_BITS)
            centre = float(rows[is_hot, 0][np.searchsorted(np.cumsum(np.exp(log_chances[is_hot])), 0.5)])
            quadratics = (rows[span] - centre * np.eye(8)[0]) @ to_quadratic
            scale = _unit_above(np.abs(quadratics[is_hot[span], 0]))
            found = np.column_stack([quadratics / scale, items.log_weights[1:]])
        key_bits, slots = items.slot_bits + 8, np.uint64(2**items.slot_bits - 1)
        # The threshold is in the top bits, with the sign flipped for a signed comparison, and the alias in the item's.
        entries = (
            items.entries >> 32 >> key_bits << key_bits ^ np.uint64(2**31) | (items.entries & slots) << 8
        ).astype(np.uint32)
        last_outside = max(first_in_band - first + 1, 1) * _PLACES - 1
        packed = _packed(np.vstack([_COLD_ROW, np.where(is_hot[span, None], found, _COLD_ROW)]))
        return cls(cells, among_cold, entries.view(np.uint64), packed, key_bits, first, last_outside, centre, scale)

    def draw(self, halves: Any) -> tuple[Any, Any, Any]:
        """Each draw's key, value and log weight."""
        in_key = np.uint32(2**self.key_bits - 1)
        entry = self.entries.view(np.uint32)[(halves & in_key) >> 8]
        item = (np.where((halves | in_key).view(np.int32) < entry.view(np.int32), halves, entry) & in_key) >> 8
        c, place = self.rows.view(np.float32)[item], halves & 255
        return item << 8 | place, _fused_horner(c[..., :3], place), c[..., 3]

    def tail_at(self, keys: Ints) -> Floats:
        """The tail probability that the draw with each key inverts, and 1 for the key 0."""
        words = ((keys & 255) << 20 | 1 << 19).astype(np.uint64)
        return np.where(keys > 0, self.cells.tail_at((keys >> 8) + self.first_cell - 1, words), 1.0)
