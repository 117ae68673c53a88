"""Whole processes: the cold start, Ctrl-C, memory, and long batches."""

import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import gpurare as gr
from bench.timing import rates, table, timed

GPURARE = [sys.executable, "-m", "gpurare"]
DEMO = "Sum(lognorm(s=2), poisson(mu=100))"
ROWS = 400
QUIET: dict[str, Any] = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
# Linux hands a parent's peak memory down to its child, so a small process in between does the measuring.
_MEASURE = """
import resource, subprocess, sys, time
started = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
print(time.perf_counter() - started, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024)
"""


def _cost(command: list[str], repeats: int = 1) -> tuple[float, ...]:
    """Seconds, and peak memory in MB."""
    runs = (subprocess.check_output([sys.executable, "-c", _MEASURE, *command]).split() for _ in range(repeats))
    return min(tuple(map(float, run)) for run in runs)


def _ctrl_c() -> float:
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it, and so would its child
    process = subprocess.Popen([*GPURARE, "tail", DEMO, "1e5", "--replicates", "1e13"], **QUIET)
    time.sleep(5)
    os.kill(process.pid, signal.SIGINT)
    return timed(process.wait)[0]


def _rows() -> Iterator[tuple[Any, ...]]:
    yield "`gpurare --help`", *_cost([*GPURARE, "--help"], 5)
    yield "`gpurare tail` on the demo", *_cost([*GPURARE, "tail", DEMO, "1e5", "1e7"], 5)
    yield "`import scipy.stats` alone", *_cost([sys.executable, "-c", "import scipy.stats"], 5)
    yield "`gpurare check`", *_cost([*GPURARE, "check"])
    yield "from Ctrl-C to exit", _ctrl_c(), ""
    many = ["tail", "Sum(lomax(c=1.5), 100)", "1e5", "--method", "conditional", "--replicates", "1e8"]
    yield "1e8 replicates at n = 100", *_cost([*GPURARE, *many])
    for what, call in (
        ("a tail of 1e7 terms", "tail_probability(gr.Sum(stats.lognorm(1), 10**7), 1.66e7)"),
        ("VaR of 1,000 parts", "value_at_risk(register(1000), 0.999)"),
    ):
        code = (
            f"import bench, gpurare as gr; from scipy import stats; from support.registers import register; gr.{call}"
        )
        yield what, *_cost([sys.executable, "-c", code])


def _batch() -> Iterator[tuple[Any, ...]]:
    with tempfile.TemporaryDirectory() as folder:
        jobs, results = Path(folder, "jobs.csv"), Path(folder, "results.jsonl")
        jobs.write_text("model;threshold\n" + "".join(f"Sum(lomax(c={2 + k / ROWS}), 100);1e3\n" for k in range(ROWS)))

        def in_python(cores: int) -> int:
            return gr.run_batch(jobs, results, overwrite=True, threads=cores, progress=False).jobs

        def by_command(cores: int) -> int:
            command = [*GPURARE, "batch", str(jobs), "-o", str(results), "--overwrite", "--threads", str(cores)]
            subprocess.run(command, check=True, **QUIET)
            return ROWS

        for what, way in (("`run_batch`", in_python), ("`gpurare batch`, with its start", by_command)):
            one, two = rates(partial(way, 1), partial(way, 2), rounds=3)
            yield what, ROWS / one, ROWS / two, two / one


def run() -> None:
    table("Processes", ["what", "seconds", "peak MB"], _rows())
    table(f"A batch of {ROWS} different laws", ["by", "seconds on 1 core", "on 2", "ratio"], _batch())
