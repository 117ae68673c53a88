"""Random everyday models, each against an independent value. Anything but a right answer is listed."""

import os
import statistics
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
from support import everyday

from bench.timing import table

MODELS = int(os.environ.get("MODELS", "3000"))
OPTIONS = {"rtol": 0.01, "max_seconds": 5, "threads": 1}


def _judged(seed: int) -> tuple[str, Any]:
    asked = everyday.question(seed)
    return str(asked), everyday.verdict(asked, seed, **OPTIONS)


def run() -> None:
    by_kind = defaultdict(list)
    with ProcessPoolExecutor() as pool:
        for seed, (asked, verdict) in enumerate(pool.map(_judged, range(MODELS), chunksize=10)):
            by_kind[everyday.KINDS[seed % len(everyday.KINDS)].__name__].append(verdict)
            if verdict.kind != "right":
                print(f"{seed} {verdict.kind}: {asked}: {verdict.detail}", flush=True)
    rows = []
    for name, verdicts in by_kind.items():
        kinds, seconds = Counter(verdict.kind for verdict in verdicts), [verdict.seconds for verdict in verdicts]
        off = np.array([z for verdict in verdicts if verdict.kind == "right" for z in verdict.errors_off])
        outcomes = [kinds[kind] for kind in ("right", "warned", "refused", "wrong")]
        rows.append((name, *outcomes, f"{np.mean(np.abs(off) < 1.96):.1%}", statistics.median(seconds), max(seconds)))
    header = ["kind", "right", "warned", "refused", "wrong", "covered", "median s", "longest s"]
    table(f"{MODELS} random models with {OPTIONS}", header, rows)
