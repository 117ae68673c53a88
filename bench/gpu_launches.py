"""What the real cuda back end asks of a GPU with 128 multiprocessors, counted on the emulator. Nothing is timed."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from emulator import emulated_gpu
from scipy import stats

import gpurare as gr
from bench.timing import table
from gpurare.backends import open_backend
from gpurare.backends.base import Range
from gpurare.backends.layouts import layouts
from gpurare.check import plan_of
from gpurare.execution.tasks import tasks_of

PROCESSORS = 128
DEMO = gr.Sum(stats.lognorm(s=2), stats.poisson(mu=100))


def _calls() -> Iterator[tuple[Any, ...]]:
    for name, thresholds in (("the demo's tail at 1e7", [1e7]), ("50 thresholds", np.geomspace(1e4, 1e7, 50))):
        with emulated_gpu(processors=PROCESSORS) as gpu:
            gr.tail_curve(DEMO, thresholds, backend="cuda", max_seconds=None, rng=1)
        yield name, *(gpu.counts[kind] for kind in ("launches", "synchronisations", "uploads"))


def _blocks() -> Iterator[tuple[Any, ...]]:
    """The emulator would take hours over these, so they are only laid out."""
    with emulated_gpu(processors=PROCESSORS):
        backend: Any = open_backend("cuda")
    for method, n in (("banded", 10), ("banded", 10**7), ("dynamic", 10**4), ("sisr_guided", 100)):
        strata = plan_of(method, gr.Sum(stats.lomax(2.5), n), 50.0 * n).strata
        spans = [Range(stratum, 1, 0, max(int(1e9 / len(strata) / stratum.cost), 1)) for stratum in strata]
        tasks = ([chunk for piece in task for chunk in piece.chunks] for task in tasks_of(spans, backend.cutting))
        batches = [batch for task in tasks for batch in backend._batches(task)]
        blocks = [sum(layout.teams for layout in layouts(batch, backend.machine)) for batch in batches]
        yield method, n, len(blocks), min(blocks)


def run() -> None:
    table(f"Counts for {PROCESSORS} multiprocessors", ["call", "launches", "synchronisations", "uploads"], _calls())
    table("A run of 1e9 draws", ["method", "terms", "grids", "fewest blocks in one"], _blocks())
