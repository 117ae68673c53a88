"""What the runs behind one call share: the seed's streams, the clock, and somewhere to run."""

import math
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import takewhile
from typing import NamedTuple, TypeVar

import numpy as np

from gpurare.backends import BACKENDS
from gpurare.backends.base import Backend, Checkpoint, Cutting, Range, carry_on
from gpurare.core.moments import Tally
from gpurare.errors import BackendError
from gpurare.execution.lockstep import Lockstep
from gpurare.execution.placement import Placement
from gpurare.execution.pools import Workers, in_order, thread_pool
from gpurare.execution.progress import Progress
from gpurare.execution.settings import Settings
from gpurare.execution.tasks import Abandoned, Reply, Task, compile_on_worker, run_on_worker, run_task, tasks_of

Result = TypeVar("Result")

_WORTH_THREADS = 2**20  # draws: below this, threads mostly wait for one another
_WORKER_TASK = (2**24, 2**28)  # draws: enough to outweigh sending the tables, and few enough to end soon
_TASKS_PER_WORKER = 8  # in a round, so that workers finish together
_QUEUED_PER_THREAD = 4
_GRACE_SECONDS, _GRACE_SHARE = 1.0, 0.05  # past max_seconds, for work that is under way


class TooMuchWork(Exception):
    """The call would pass its settings' `most_work`."""


class _Order(NamedTuple):
    span: Range
    tally: Tally
    first_round: bool
    ahead: float


class Session:
    def __init__(self, settings: Settings):
        self.settings = settings
        self.started = self._clock_start = time.monotonic()
        self.progress = Progress(settings.progress)
        self.abandoned = False  # whether unfinished replicates were dropped
        self._streams, self._work = 0, 0.0
        self._backends: set[str] = set()
        self._lockstep = Lockstep(self._serve)
        self._workers_warnings: tuple[str, ...] = ()
        self._compiled_on_workers: set[str] = set()
        self._placement = None
        if settings.executor is None:
            self._placement = Placement(settings.backend, settings.device, settings.threads, self._off_the_clock)
        else:
            self._workers = Workers(settings.executor)

    @property
    def _usual(self) -> Backend | type[Backend]:
        return self._placement.default if self._placement else BACKENDS.get(self.settings.backend, BACKENDS["cpu"])

    @property
    def backend_name(self) -> str:
        return "+".join(sorted(self._backends)) or self._usual.name

    @property
    def warnings(self) -> tuple[str, ...]:
        return self._placement.warnings if self._placement else self._workers_warnings

    @property
    def _deadline(self) -> float:
        return self._clock_start + self.settings.max_seconds

    @property
    def limit(self) -> float:
        return self._deadline + _GRACE_SECONDS + _GRACE_SHARE * self.settings.max_seconds

    @property
    def expired(self) -> bool:
        return time.monotonic() > self._deadline

    @contextmanager
    def _off_the_clock(self, what: str | None) -> Iterator[None]:
        started = time.monotonic()
        try:
            with self.progress.doing(what):
                yield
        finally:
            self._clock_start += time.monotonic() - started

    def keys(self, count: int) -> list[int]:
        """Philox keys that no other run of this call has."""
        self._streams += 1
        sequence = np.random.SeedSequence(self.settings.seed, spawn_key=(self._streams,))
        return list(sequence.generate_state(count, np.uint64).tolist())

    def together(self, tasks: Sequence[Callable[[], Result]]) -> list[Result]:
        """The results of several estimations, whose rounds share launches and threads."""
        return self._lockstep.together(tasks)

    def run(self, spans: list[Range], tallies: list[Tally], first_round: bool, ahead: float = 1.0) -> None:
        """Add each range's moments to its tally, in index order. The run expects `ahead` times this much work.

        At the deadline no task starts, but those under way finish: dropping them would drop the long
        replicates and keep the short ones. Only a task that overruns a period of grace is abandoned.
        A first round goes on through that period.
        """
        self._lockstep.order([_Order(*pair, first_round, ahead) for pair in zip(spans, tallies, strict=True)])

    def _serve(self, orders: list[_Order]) -> None:
        if not (orders := [order for order in orders if order.span.size]):
            return
        work, expected = sum(o.span.work for o in orders), sum(o.span.work * o.ahead for o in orders)
        if self._work + expected > self.settings.most_work:
            raise TooMuchWork
        self._work += work
        if self._placement is None:
            self._compile_on_workers(orders)
            return self._round(orders, None, expected / work)
        backend = self._placement.for_round([order.span for order in orders], expected / work)
        counts = [order.tally.count for order in orders]
        try:
            self._round(orders, backend, expected / work)
        except BackendError as error:
            self._placement.give_up(backend, error)
            for place, (order, count) in enumerate(zip(orders, counts, strict=True)):
                span, done = order.span, order.tally.count - count
                orders[place] = order._replace(span=span._replace(first=span.first + done, size=span.size - done))
            self._serve(orders)

    def _compile_on_workers(self, orders: list[_Order]) -> None:
        strata = {o.span.stratum.kernel.name: o.span.stratum for o in orders}
        if self.settings.backend == "cuda" and not strata.keys() <= self._compiled_on_workers:
            self._compiled_on_workers.update(strata)
            asked = (compile_on_worker, self.settings.backend, self.settings.device, list(strata.values()))
            with self._off_the_clock("the workers are compiling for their GPUs"):
                slots = self._workers.slots
                list(in_order(lambda _: self._workers.submit(*asked), range(slots), lambda: slots, carry_on))

    def _cutting(self, backend: Backend | None, work: float) -> Cutting:
        if backend is not None:
            return backend.cutting
        usual, wanted = self._usual.cutting, work / _TASKS_PER_WORKER / self._workers.slots
        return usual._replace(task_work=max(float(np.clip(wanted, *_WORKER_TASK)), usual.task_work))

    def _replies(
        self, tasks: Iterator[Task], backend: Backend | None, work: float, checkpoint: Checkpoint
    ) -> Iterator[Reply | None]:
        settings, limit = self.settings, self.limit
        if backend is None:
            where = (run_on_worker, settings.backend, settings.device)
            return in_order(
                lambda task: self._workers.submit(*where, task, limit - time.monotonic()),
                tasks,
                self._workers.window,
                checkpoint,
            )
        if work > _WORTH_THREADS and settings.threads > 1 and backend.uses_threads:
            pool, window = thread_pool(settings.threads), _QUEUED_PER_THREAD * settings.threads
            return in_order(
                lambda task: pool.submit(run_task, backend, task, checkpoint), tasks, lambda: window, checkpoint
            )
        return (run_task(backend, task, checkpoint) for task in tasks)

    def _round(self, orders: list[_Order], backend: Backend | None, ahead: float) -> None:
        """With no `backend`, on the executor."""
        spans, limit, leaving = [order.span for order in orders], self.limit, False
        total, done = sum(span.work for span in spans), 0.0
        before = sum(order.tally.count * order.span.stratum.cost for order in orders)
        last_start = limit - _GRACE_SECONDS / 2 if any(order.first_round for order in orders) else self._deadline
        handed_out: deque[Task] = deque()

        def checkpoint() -> None:
            if leaving or time.monotonic() > limit:
                raise Abandoned

        def tasks() -> Iterator[Task]:
            for task in takewhile(
                lambda _: time.monotonic() < last_start, tasks_of(spans, self._cutting(backend, total))
            ):
                handed_out.append(task)
                yield task

        try:
            for reply in self._replies(tasks(), backend, total, checkpoint):
                if reply is None:
                    raise Abandoned
                self._backends.add(reply.backend)
                self._workers_warnings = self._workers_warnings or reply.warnings
                for piece, chunks in zip(handed_out.popleft(), reply.moments, strict=True):
                    for moments in chunks:
                        orders[piece.owner].tally.add(moments)
                    done += piece.span.work
                elapsed = (time.monotonic() - self._clock_start) / self.settings.max_seconds
                self.progress.show(max((before + done) / (before + total) / ahead, elapsed * math.isfinite(limit)))
        except Abandoned:
            self.abandoned = True
        finally:
            leaving = True
