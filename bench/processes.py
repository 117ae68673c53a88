"""Whole processes: the cold start, Ctrl-C, memory, and long batches."""

import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from bench.timing import table, timed

GPURARE = [sys.executable, "-m", "gpurare"]
DEMO = "Sum(lognorm(s=2), poisson(mu=100))"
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
    with tempfile.TemporaryDirectory() as folder:
        for rows in (100, 1000):
            jobs = Path(folder, f"{rows}.csv")
            jobs.write_text(
                "model;threshold\n" + "".join(f"Sum(lomax(c={2 + k / rows}), 10);1e4\n" for k in range(rows))
            )
            yield f"a batch of {rows} different laws", *_cost([*GPURARE, "batch", str(jobs), "-o", f"{jobs}.jsonl"])


def run() -> None:
    table("Processes", ["what", "seconds", "peak MB"], _rows())
