"""What the two compiled back ends share: many ranges run together, in rounds of bounded launches."""

import itertools
import math
import struct
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any, ClassVar, NamedTuple

import numpy as np

from gpurare.backends.base import Backend, Checkpoint, Range, carry_on
from gpurare.backends.layouts import SCRATCH_WORDS, TEAM_LANES, Layout, Machine, layouts
from gpurare.backends.packing import Packed, Packer
from gpurare.core.arrays import Floats
from gpurare.core.moments import Moments
from gpurare.core.plan import Schedule
from gpurare.core.stream import round_keys

MOMENTS_BYTES = 24  # of that kernel's arguments
_FIELDS = len(Moments._fields)


@lru_cache(maxsize=256)
def _packed_key(key: int) -> bytes:
    return struct.pack("20I", *(half for pair in round_keys(key) for half in pair))


class Job(NamedTuple):
    """One range in a launch. The last three are addresses."""

    name: str
    arguments: Packed
    layout: Layout
    key: int
    first: int
    size: int
    values: int
    saved: int = 0
    tickets: int = 0

    def teams(self, round_: int) -> int:
        return self.layout.teams // (self.layout.slices if round_ else 1)

    def launch(self, round_: int, first_team: int = 0) -> bytes:
        """Mirrors `Launch` in kernels/schedules/launch.cuh."""
        own = self.layout
        places = (round_, own.budget, own.warp_share, first_team, self.teams(round_), own.slices)
        return struct.pack("11Q", *self[-5:], *places) + _packed_key(self.key)


class Round(NamedTuple):
    number: int
    jobs: list[Job]


class CompiledBackend(Backend):
    moments_block: ClassVar[int]
    batch_values: ClassVar[int]  # words of replicates held at once, unless one range has more
    machine: Machine
    pack: Packer

    def _upload(self, array: Any) -> tuple[Any, int]:
        """A copy that kernels can use for as long as it is kept, and its address."""
        raise NotImplementedError

    def _allocate(self, words: int) -> tuple[Any, int]:
        raise NotImplementedError

    def _download(self, buffer: Any) -> Floats:
        """Waits for the launches so far."""
        raise NotImplementedError

    def _launch(self, rounds: list[Round]) -> None:
        """Each of them starts once the one before has ended."""
        raise NotImplementedError

    def _batches(self, spans: Sequence[Range]) -> Iterator[list[Range]]:
        """Sums run in one go, so their work bounds a batch. The other schedules stop and resume."""
        batch: list[Range] = []
        work, words = 0.0, 0
        for span in spans:
            own_work = span.work * (span.stratum.kernel.schedule not in (Schedule.WALKS, Schedule.PARTICLES))
            work, words = work + own_work, words + span.size * span.stratum.kernel.outputs
            if batch and (
                words > self.batch_values or work > max(self.machine.processors, 1) * self.machine.launch_work
            ):
                yield batch
                batch, work, words = [], own_work, span.size * span.stratum.kernel.outputs
            batch.append(span)
        if batch:
            yield batch

    def _jobs(self, spans: Sequence[Range]) -> tuple[list[Job], list[Any]]:
        """And the buffers that they write to: their values first."""
        jobs, values, saved = [], [], []
        for span, layout in zip(spans, layouts(spans, self.machine), strict=True):
            kernel = span.stratum.kernel
            values.append(self._allocate(kernel.outputs * span.size))
            saved.append(self._allocate(layout.saved_words) if layout.saved_words else (None, 0))
            jobs.append(Job(kernel.name, self.pack(kernel), layout, *span[1:], values[-1][1], saved[-1][1]))
        return jobs, [buffer for buffer, _ in values + saved]

    def _finish(self, jobs: list[Job], last: list[Job], checkpoint: Checkpoint) -> None:
        """Launches rounds of `jobs` until all are done, and then `last`. It waits only between long rounds."""
        if all(job.layout.rounds == 1 or job.layout.slices > 1 for job in jobs):
            sliced = [job for job in jobs if job.layout.slices > 1]
            return self._launch([Round(0, jobs), Round(1, sliced), Round(0, last)])
        tickets, address = self._upload(np.zeros(len(jobs), dtype=np.uint64))
        unfinished = {place: job._replace(tickets=address + 8 * place) for place, job in enumerate(jobs)}
        for number in itertools.count():
            self._launch([Round(number, list(unfinished.values()))])
            taken = self._download(tickets).view(np.uint64).tolist()
            unfinished = {
                place: job
                for place, job in unfinished.items()
                if (taken[place] < job.layout.last_ticket if job.layout.last_ticket else number + 1 < job.layout.rounds)
            }
            if not unfinished:
                return self._launch([Round(0, last)])
            checkpoint()

    def values(self, span: Range, checkpoint: Checkpoint = carry_on) -> Floats:
        jobs, buffers = self._jobs([span])
        self._finish(jobs, [], checkpoint)
        return self._download(buffers[0]).reshape(-1, span.size)

    def _moments_of_batch(self, spans: list[Range], checkpoint: Checkpoint) -> Iterator[Moments]:
        jobs, _buffers = self._jobs(spans)
        shapes = [(span.stratum.kernel.outputs, math.ceil(span.size / self.moments_block)) for span in spans]
        starts = [0, *itertools.accumulate(_FIELDS * outputs * blocks for outputs, blocks in shapes)]
        results, address = self._allocate(starts[-1])
        reductions = []
        for job, (outputs, blocks), start in zip(jobs, shapes, starts, strict=False):
            arguments = Packed(struct.pack("3Q", job.values, job.size, self.moments_block))
            layout = Layout(outputs * blocks, TEAM_LANES, SCRATCH_WORDS)
            reductions.append(Job("moments", arguments, layout, 0, 0, outputs * blocks, address + 8 * start))
        self._finish(jobs, reductions, checkpoint)
        found = self._download(results)
        for shape, (start, end) in zip(shapes, itertools.pairwise(starts), strict=True):
            by_block = found[start:end].reshape(_FIELDS, *shape)
            yield Moments(*by_block[:, :, 0]) if shape[1] == 1 else Moments.merged(by_block)

    def moments(self, spans: Sequence[Range], checkpoint: Checkpoint = carry_on) -> list[Moments]:
        found: list[Moments] = []
        for batch in self._batches(spans):
            checkpoint()
            found += self._moments_of_batch(batch, checkpoint)
        return found
