"""Random everyday models, each against an independent value. Anything but a right answer is listed."""

import os
import statistics
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
from support import everyday, everyday_amounts, everyday_books, everyday_joint

from bench.timing import table

MODELS = int(os.environ.get("MODELS", "3000"))
RUNS = {
    "the default call": (everyday.KINDS, MODELS, {"rtol": 0.01}),
    "the default call, with atoms and lines": (everyday_books.KINDS, MODELS // 10, {"rtol": 0.01}),
    "the default call, with amounts off a lattice": (everyday_amounts.KINDS, 2 * MODELS // 3, {"rtol": 0.001}),
    "the default call, nested": (everyday_joint.NESTED, MODELS // 10, {"rtol": 0.001}),
    "`shifted`": (everyday_joint.DEPENDENT, MODELS // 3, {"rtol": 0.02, "method": "shifted"}),
    "the default call, dependent": (everyday_joint.DEPENDENT, MODELS // 10, {"rtol": 0.003}),
    "the default call, Markov": (everyday_joint.CHAINS, MODELS // 6, {"rtol": 0.001}),
    "`sisr`, Markov": (everyday_joint.CHAINS, MODELS // 6, {"rtol": 0.03, "method": "sisr"}),
    "`transform`": (everyday.SUMS, MODELS // 6, {"rtol": 1e-5, "method": "transform"}),
}


def _judged(run: str, seed: int) -> tuple[str, Any]:
    kinds, _, options = RUNS[run]
    asked = (everyday_joint if kinds[0].__module__ == everyday_joint.__name__ else everyday).question(seed, kinds)
    return str(asked), everyday.verdict(asked, seed, max_seconds=5, threads=1, **options)


def _row(name: str, verdicts: list[Any]) -> tuple[Any, ...]:
    kinds, seconds = Counter(verdict.kind for verdict in verdicts), [verdict.seconds for verdict in verdicts]
    off = np.abs([z for verdict in verdicts if verdict.kind == "right" for z in verdict.errors_off])
    outcomes = [kinds[kind] for kind in ("right", "warned", "refused", "wrong")]
    return name, *outcomes, f"{np.mean(off < 1.96):.1%}", float(off.max()), statistics.median(seconds), max(seconds)


def run() -> None:
    for name, (kinds, models, options) in RUNS.items():
        by_kind = defaultdict(list)
        with ProcessPoolExecutor() as pool:
            for seed, (asked, verdict) in enumerate(pool.map(partial(_judged, name), range(models), chunksize=10)):
                by_kind[kinds[seed % len(kinds)].__name__].append(verdict)
                if verdict.kind != "right":
                    print(f"{seed} {verdict.kind}: {asked}: {verdict.detail}", flush=True)
        header = ["kind", "right", "warned", "refused", "wrong", "covered", "most SEs off", "median s", "longest s"]
        table(f"{models} random models by {name}, with {options}", header, (_row(*pair) for pair in by_kind.items()))
