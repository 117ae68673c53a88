"""What the two compiled back ends share: argument packing, and the rounds of bounded launches."""

import struct
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any, ClassVar, NamedTuple, get_origin, get_type_hints
from weakref import WeakKeyDictionary

import numpy as np

from gpurare.backends.base import Backend, Checkpoint, Range, carry_on
from gpurare.core.arrays import Floats
from gpurare.core.moments import Moments
from gpurare.core.plan import Kernel, Schedule
from gpurare.core.stream import round_keys

_WALK_SAVED_WORDS = 8
_SCRATCH_WORDS = 32
_TILE_WORDS = 128 + 3 * 512


class Launch(NamedTuple):
    """Mirrors `Launch` in kernels/schedules/launch.cuh."""

    first: int
    size: int
    values: int
    saved: int = 0
    tickets: int = 0
    round: int = 0
    budget: int = 0
    warp_share: int = 32
    key: int = 0

    def packed(self) -> bytes:
        return struct.pack("8Q", *self[:-1]) + _packed_key(self.key)


class Shape(NamedTuple):
    """A launch's size on the GPU. The CPU is one team of one warp."""

    teams: int
    lanes_per_team: int
    shared_words: int = 0


@dataclass(frozen=True, eq=False)
class Packed:
    """A kernel's arguments as 8-byte words, and the arrays that they point into."""

    name: str
    words: bytes
    arrays: tuple[Any, ...] = ()


@lru_cache(maxsize=256)
def _packed_key(key: int) -> bytes:
    return struct.pack("20I", *(half for pair in round_keys(key) for half in pair))


@cache
def _field_types(kind: type) -> list[tuple[str, Any]]:
    names = getattr(kind, "_fields", None) or [n for n in kind.__dataclass_fields__ if n not in ("name", "schedule")]  # type: ignore[attr-defined]
    hints = get_type_hints(kind)
    return [(name, hints[name]) for name in names]


class _Same:
    """Hashes a record by identity, and keeps it alive so that its id is not reused."""

    def __init__(self, record: Any):
        self.record = record

    def __hash__(self) -> int:
        return id(self.record)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.record is self.record


class CompiledBackend(Backend):
    launch_work: ClassVar[int]  # draws in one round of a launch that can resume
    moments_block: ClassVar[int]

    def __init__(self) -> None:
        self._packed: WeakKeyDictionary[Kernel, Packed] = WeakKeyDictionary()
        self._recent_words = lru_cache(maxsize=24)(self._words)  # a plan's parts share most tables

    def _upload(self, array: Any) -> tuple[Any, int]:
        """A copy that kernels can read for as long as it is kept, and its address."""
        raise NotImplementedError

    def _allocate(self, words: int) -> tuple[Any, int]:
        raise NotImplementedError

    def _download(self, buffer: Any) -> Floats:
        raise NotImplementedError

    def _shape(self, lanes: int, lanes_per_team: int = 256) -> Shape:
        """The launch that comes nearest to running `lanes` at once."""
        raise NotImplementedError

    def _launch(self, arguments: Packed, launch: Launch, shape: Shape) -> None:
        raise NotImplementedError

    def _words(self, same: _Same) -> tuple[bytes, tuple[Any, ...]]:
        """By each field's declared type, so that a whole number where a float belongs is still a float."""
        words, kept = [], []
        record_type: type = type(same.record)
        for name, kind in _field_types(record_type):
            value = getattr(same.record, name)
            if kind in (float, int, bool):
                words.append(struct.pack("d" if kind is float else "q", value))
            elif isinstance(value, np.ndarray):
                if value.dtype not in (np.float64, np.uint64):
                    raise TypeError(f"{name} is an array of {value.dtype}, which no kernel reads")
                copy, address = self._upload(value)
                words.append(struct.pack("Q", address))
                kept.append(copy)
            elif get_origin(kind) is tuple:  # an array of records
                inners, each = zip(*(self._words(_Same(record)) for record in value), strict=True)
                copy, address = self._upload(np.frombuffer(b"".join(inners), dtype=np.uint64))
                words.append(struct.pack("Q", address))
                kept.append((copy, each))
            else:
                inner, arrays = self._recent_words(_Same(value))
                words.append(inner)
                kept.append(arrays)
        return b"".join(words), tuple(kept)

    def pack(self, kernel: Kernel) -> Packed:
        if (packed := self._packed.get(kernel)) is None:
            packed = self._packed[kernel] = Packed(kernel.name, *self._words(_Same(kernel)))
        return packed

    def _run_sums(self, span: Range, arguments: Packed, launch: Launch, checkpoint: Checkpoint) -> None:
        # With few, long replicates each warp takes fewer than 32, so that more warps have work.
        resident = self._shape(2**62)
        warps = resident.teams * resident.lanes_per_team // 32
        share = min(span.size // warps + 1, 32) if warps and span.part.cost > 512 else 32
        shape = self._shape(256 * -(-span.size // (16 * share)))
        self._launch(arguments, launch._replace(warp_share=share), shape._replace(shared_words=_TILE_WORDS))

    def _run_walks(self, span: Range, arguments: Packed, launch: Launch, checkpoint: Checkpoint) -> None:
        shape = self._shape(span.size)
        lanes = shape.teams * shape.lanes_per_team
        _saved, saved_at = self._allocate(lanes * _WALK_SAVED_WORDS)
        tickets, tickets_at = self._upload(np.zeros(1, dtype=np.uint64))
        launch = launch._replace(
            saved=saved_at, tickets=tickets_at, budget=min(self.launch_work // (8 * lanes) + 1, 2**15)
        )
        while True:
            self._launch(arguments, launch, shape)
            if int(self._download(tickets)[0]) == span.size + lanes:
                return
            checkpoint()
            launch = launch._replace(round=launch.round + 1)

    def _run_particles(self, span: Range, arguments: Packed, launch: Launch, checkpoint: Checkpoint) -> None:
        particles, steps = span.part.kernel.subgroup
        padded = -(-particles // 32) * 32
        shape = self._shape(span.size * min(padded, 256), min(padded, 256))
        budget = min(int(self.launch_work * steps / (span.size * span.part.cost)) + 1, 2**12)
        _saved, saved_at = self._allocate(4 * padded * span.size if budget < steps else 1)
        for round_ in range(-(-steps // budget)):
            checkpoint()
            this_round = launch._replace(saved=saved_at, round=round_, budget=budget)
            self._launch(arguments, this_round, shape._replace(shared_words=_SCRATCH_WORDS + 4 * padded))

    def _replicates(self, span: Range, checkpoint: Checkpoint) -> tuple[Any, int]:
        kernel = span.part.kernel
        values, values_at = self._allocate(kernel.outputs * span.size)
        run = {Schedule.SUMS: self._run_sums, Schedule.WALKS: self._run_walks, Schedule.PARTICLES: self._run_particles}
        run[kernel.schedule](
            span, self.pack(kernel), Launch(span.first, span.size, values_at, key=span.key), checkpoint
        )
        return values, values_at

    def values(self, span: Range, checkpoint: Checkpoint = carry_on) -> Floats:
        return self._download(self._replicates(span, checkpoint)[0]).reshape(-1, span.size)

    def moments(self, span: Range, checkpoint: Checkpoint = carry_on) -> Moments:
        _values, values_at = self._replicates(span, checkpoint)
        outputs, blocks = span.part.kernel.outputs, -(-span.size // self.moments_block)
        results, results_at = self._allocate(6 * outputs * blocks)
        arguments = Packed("moments", struct.pack("3Q", values_at, span.size, self.moments_block))
        shape = self._shape(256 * outputs * blocks)._replace(shared_words=_SCRATCH_WORDS)
        self._launch(arguments, Launch(0, outputs * blocks, results_at), shape)
        by_block = self._download(results).reshape(6, outputs, blocks)
        return Moments(*by_block[:, :, 0]) if blocks == 1 else Moments.merged(by_block)
