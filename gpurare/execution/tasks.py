"""Cuts ranges of replicates into tasks for threads or workers.

Chunks are the unit of summation, and their bounds depend only on the ranges. A task is a few whole
chunks, so how tasks are sized and where they run cannot change a result.
"""

import heapq
import time
from collections.abc import Iterator
from typing import NamedTuple

from gpurare.backends import open_backend
from gpurare.backends.base import Backend, Checkpoint, Range
from gpurare.core.moments import Moments

_MOST_CHUNKS = 256  # in one piece, which bounds a task's reply


class Abandoned(Exception):
    """Raised at a checkpoint to give up a task."""


class Piece(NamedTuple):
    owner: int  # the index of the range it was cut from
    span: Range
    chunk: int


Task = list[Piece]
Reply = tuple[str, list[list[Moments]]]  # the back end's name, and each piece's chunks


def work_of(span: Range) -> float:
    return span.size * span.part.cost


def _pieces(owner: int, span: Range, rule: type[Backend], work: float) -> Iterator[tuple[float, Piece]]:
    chunk = rule.chunk_size(span.part, span.size)
    size = chunk * int(min(max(work / (chunk * span.part.cost), 1), _MOST_CHUNKS))
    for start in range(0, span.size, size):
        piece = span._replace(first=span.first + start, size=min(size, span.size - start))
        yield start / span.size, Piece(owner, piece, chunk)


def tasks_of(spans: list[Range], rule: type[Backend], work: float) -> Iterator[Task]:
    """Tasks of about `work` draws. The ranges advance together, so that a run cut short has some of each."""
    task: Task = []
    gathered = 0.0
    cut = (_pieces(owner, span, rule, work) for owner, span in enumerate(spans) if span.size)
    for _, piece in heapq.merge(*cut, key=lambda pair: pair[0]):
        task.append(piece)
        gathered += work_of(piece.span)
        if gathered >= work / 2:
            yield task
            task, gathered = [], 0.0
    if task:
        yield task


def run_task(backend: Backend, task: Task, checkpoint: Checkpoint) -> Reply:
    reply: list[list[Moments]] = []
    for _, span, chunk in task:
        if backend.name == "cuda":  # a worker's GPU may have been handed chunks sized for a CPU
            chunk = max(chunk, backend.chunk_size(span.part, span.size))
        reply.append([])
        for start in range(0, span.size, chunk):
            checkpoint()
            part_of_span = span._replace(first=span.first + start, size=min(chunk, span.size - start))
            reply[-1].append(backend.moments(part_of_span, checkpoint))
    return backend.name, reply


def run_on_worker(backend: str, device: int | None, task: Task, seconds: float) -> Reply | None:
    """What an executor runs. It returns None if the task outlasts `seconds`."""
    limit = time.monotonic() + seconds

    def checkpoint() -> None:
        if time.monotonic() > limit:
            raise Abandoned

    try:
        return run_task(open_backend(backend, device), task, checkpoint)
    except Abandoned:
        return None
