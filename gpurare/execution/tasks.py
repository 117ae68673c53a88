"""Cuts ranges of replicates into tasks for threads or workers.

Chunks are the unit of summation, and their bounds depend only on the ranges. A task is a few whole
chunks, so how tasks are sized and where they run cannot change a result.
"""

import heapq
import time
from collections.abc import Iterator
from contextlib import nullcontext
from typing import NamedTuple

from gpurare.backends.base import Backend, Checkpoint, Cutting, Range
from gpurare.core.moments import Moments
from gpurare.core.plan import Stratum
from gpurare.errors import BackendError
from gpurare.execution.placement import Placement

_MOST_CHUNKS = 256  # in one piece, which bounds a task's reply


class Abandoned(Exception):
    """Raised at a checkpoint to give up a task."""


class Piece(NamedTuple):
    owner: int  # the index of the range it was cut from
    span: Range
    chunk: int

    @property
    def chunks(self) -> list[Range]:
        stratum, key, first, size = self.span
        return [Range(stratum, key, first + at, min(self.chunk, size - at)) for at in range(0, size, self.chunk)]


Task = list[Piece]


class Reply(NamedTuple):
    backend: str
    moments: list[list[Moments]]  # of each piece's chunks
    warnings: tuple[str, ...] = ()


def _pieces(owner: int, span: Range, cutting: Cutting) -> Iterator[tuple[float, Piece]]:
    chunk = cutting.chunk_size(span.stratum, span.size)
    size = chunk * int(min(max(cutting.task_work / (chunk * span.stratum.cost), 1), _MOST_CHUNKS))
    for start in range(0, span.size, size):
        piece = Range(span.stratum, span.key, span.first + start, min(size, span.size - start))
        yield start / span.size, Piece(owner, piece, chunk)


def tasks_of(spans: list[Range], cutting: Cutting) -> Iterator[Task]:
    """The ranges advance together, so that a run cut short has some of each."""
    task: Task = []
    work = lanes = 0.0
    cut = (_pieces(owner, span, cutting) for owner, span in enumerate(spans) if span.size)
    for _, piece in heapq.merge(*cut, key=lambda pair: pair[0]):
        task.append(piece)
        work, lanes = work + piece.span.work, lanes + piece.span.lanes
        if work >= cutting.task_work / 2 and lanes >= cutting.lanes:
            yield task
            task, work, lanes = [], 0.0, 0.0
    if task:
        yield task


def run_task(backend: Backend, task: Task, checkpoint: Checkpoint) -> Reply:
    chunks = [piece.chunks for piece in task]
    found = iter(backend.moments([chunk for own in chunks for chunk in own], checkpoint))
    return Reply(backend.name, [[next(found) for _ in own] for own in chunks])


def _on_worker(backend: str, device: int | None) -> Placement:
    return Placement(backend, device, 1, lambda _: nullcontext())


def compile_on_worker(backend: str, device: int | None, strata: list[Stratum]) -> None:
    _on_worker(backend, device).for_round([Range(stratum, 0, 0, 1) for stratum in strata])


def run_on_worker(backend: str, device: int | None, task: Task, seconds: float) -> Reply | None:
    """What an executor runs. It returns None if the task outlasts `seconds`."""
    limit, placement = time.monotonic() + seconds, _on_worker(backend, device)

    def checkpoint() -> None:
        if time.monotonic() > limit:
            raise Abandoned

    while True:
        # The driver's clock runs on while a worker compiles.
        chosen = placement.for_round([piece.span for piece in task], most_wait=seconds / 2)
        try:
            return run_task(chosen, task, checkpoint)._replace(warnings=placement.warnings)
        except Abandoned:
            return None
        except BackendError as error:
            placement.give_up(chosen, error)
