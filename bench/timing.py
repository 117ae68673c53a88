"""Timers and tables."""

import time
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from gpurare.laws.resolve import forget_tables

Result = TypeVar("Result")


def timed(work: Callable[[], Result]) -> tuple[float, Result]:
    started = time.perf_counter()
    result = work()
    return time.perf_counter() - started, result


def afresh(work: Callable[[], Result]) -> tuple[float, Result]:
    """With no table kept from before. Short work gets the best of three tries."""
    runs: list[tuple[float, Result]] = []
    while len(runs) < 3 and sum(seconds for seconds, _ in runs) < 1:
        forget_tables()
        runs.append(timed(work))
    return min(runs, key=lambda run: run[0])


def rates(*contenders: Callable[[], float], rounds: int = 7) -> list[float]:
    """Each contender returns how much it did. They take turns, so that a busy machine slows all alike."""
    best = [0.0] * len(contenders)
    for _ in range(rounds):
        for k, contender in enumerate(contenders):
            seconds, amount = timed(contender)
            best[k] = max(best[k], amount / seconds)
    return best


def table(title: str, header: list[str], rows: Iterable[Iterable[Any]]) -> None:
    """In Markdown, row by row as the results come."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(f'{cell:.3g}' if isinstance(cell, float) else str(cell) for cell in row)} |", flush=True)
