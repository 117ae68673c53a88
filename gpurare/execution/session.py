"""What the runs behind one call share: the seed's streams, the clock, and somewhere to run."""

import math
import time
from collections.abc import Iterator
from itertools import takewhile

import numpy as np

from gpurare.backends import BACKENDS, open_backend
from gpurare.backends.base import Checkpoint, Range
from gpurare.core.moments import Tally
from gpurare.execution.pools import in_order, standard_executor, thread_pool
from gpurare.execution.progress import Progress
from gpurare.execution.settings import Settings
from gpurare.execution.tasks import Abandoned, Reply, Task, run_on_worker, run_task, tasks_of, work_of

_THREAD_TASK = 2**19  # draws
_WORTH_THREADS = 2**20  # below this, threads mostly wait for one another
_WORKER_TASK = (2**24, 2**28)  # draws: enough to outweigh sending the tables, and few enough to end soon
_TASKS_PER_WORKER = 8  # in a round, so that workers finish together
_QUEUED_PER_THREAD = 4
_GRACE_SECONDS, _GRACE_SHARE = 1.0, 0.05  # past max_seconds, for work that is under way


class Session:
    def __init__(self, settings: Settings):
        self.settings = settings
        self.started = time.monotonic()
        self.progress = Progress(settings.progress)
        self.abandoned = False  # whether unfinished replicates were dropped
        self._deadline = self.started + settings.max_seconds
        self.limit = self._deadline + _GRACE_SECONDS + _GRACE_SHARE * settings.max_seconds
        self._streams = 0
        self._backends: set[str] = set()
        if settings.executor is None:
            self._local = open_backend(settings.backend, settings.device)
            self._rule = type(self._local)
        else:
            self._executor, self._workers = standard_executor(settings.executor)
            self._rule = BACKENDS.get(settings.backend, BACKENDS["cpu"])

    @property
    def backend_name(self) -> str:
        return "+".join(sorted(self._backends)) or self._rule.name

    @property
    def expired(self) -> bool:
        return time.monotonic() > self._deadline

    def keys(self, count: int) -> list[int]:
        """Philox keys that no other run of this call has."""
        self._streams += 1
        sequence = np.random.SeedSequence(self.settings.seed, spawn_key=(self._streams,))
        return list(sequence.generate_state(count, np.uint64).tolist())

    def _replies(
        self, tasks: Iterator[Task], total_work: float, limit: float, checkpoint: Checkpoint
    ) -> Iterator[tuple[Task, Reply | None]]:
        settings, handed_out = self.settings, []

        def noted(task: Task) -> Task:
            handed_out.append(task)
            return task

        replies: Iterator[Reply | None]
        tasks = map(noted, tasks)
        if settings.executor is not None:
            where = (run_on_worker, settings.backend, settings.device)
            replies = in_order(
                lambda task: self._executor.submit(*where, task, limit - time.monotonic()),
                tasks,
                2 * self._workers,
                checkpoint,
            )
        elif total_work > _WORTH_THREADS and settings.threads > 1 and self._local.uses_threads:
            pool = thread_pool(settings.threads)
            replies = in_order(
                lambda task: pool.submit(run_task, self._local, task, checkpoint),
                tasks,
                _QUEUED_PER_THREAD * settings.threads,
                checkpoint,
            )
        else:
            replies = (run_task(self._local, task, checkpoint) for task in tasks)
        for reply in replies:
            yield handed_out.pop(0), reply

    def run(self, spans: list[Range], tallies: list[Tally], first_round: bool, ahead: float = 1.0) -> None:
        """Add each range's moments to its tally, in index order.

        At the deadline no task starts, but those under way finish: dropping them would drop the long
        replicates and keep the short ones. Only a task that overruns a period of grace is abandoned.
        A first round goes on through that period. The run expects `ahead` times this much work.
        """
        total, done, leaving = sum(map(work_of, spans)), 0.0, False
        limit = self.limit

        def checkpoint() -> None:
            if leaving or time.monotonic() > limit:
                raise Abandoned

        work = (
            _THREAD_TASK
            if self.settings.executor is None
            else float(np.clip(total / _TASKS_PER_WORKER / self._workers, *_WORKER_TASK))
        )
        last_start = limit - _GRACE_SECONDS / 2 if first_round else self._deadline
        tasks = takewhile(lambda _: time.monotonic() < last_start, tasks_of(spans, self._rule, work))
        before = sum(tally.count * span.part.cost for tally, span in zip(tallies, spans, strict=True))
        try:
            for task, reply in self._replies(tasks, total, limit, checkpoint):
                if reply is None:
                    raise Abandoned
                self._backends.add(reply[0])
                for piece, chunks in zip(task, reply[1], strict=True):
                    for moments in chunks:
                        tallies[piece.owner].add(moments)
                    done += work_of(piece.span)
                elapsed = (time.monotonic() - self.started) / self.settings.max_seconds
                self.progress.show(
                    max((before + done) / (before + total) / ahead, elapsed if math.isfinite(limit) else 0)
                )
        except Abandoned:
            self.abandoned = True
        finally:
            leaving = True
