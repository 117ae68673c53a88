"""What a user would write instead. Each function returns the draws, replicates or steps that it did."""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from scipy import special

random = np.random.default_rng(1)
DRAW: dict[str, Callable[[Any], Any]] = {
    "lomax": lambda shape: random.random(shape) ** (-1 / 1.5) - 1,
    "lognorm": lambda shape: np.exp(random.standard_normal(shape)),
}
TAIL: dict[str, Callable[[Any], Any]] = {
    "lomax": lambda x: (1 + x) ** -1.5,
    "lognorm": lambda x: special.ndtr(-np.log(x)),
}


def conditional(law: str, n: int, b: float) -> float:
    """Asmussen and Kroese's estimator, in chunks that stay in cache."""
    total, chunk = 0.0, 2**16 // n
    for _ in range(64):
        x = DRAW[law]((chunk, n - 1))
        total += n * TAIL[law](np.maximum(x.max(axis=1), b - x.sum(axis=1))).sum()
    return 64 * chunk * (n - 1)


@numba.njit(parallel=True, fastmath=True)
def conditional_numba(is_lomax: bool, n: int, b: float, replicates: int) -> float:
    total = 0.0
    for _replicate in numba.prange(replicates):
        running, largest = 0.0, 0.0
        for _ in range(n - 1):
            x = np.random.random() ** (-1 / 1.5) - 1 if is_lomax else math.exp(np.random.standard_normal())
            running, largest = running + x, max(largest, x)
        c = max(largest, b - running)
        total += n * ((1 + c) ** -1.5 if is_lomax else math.erfc(math.log(c) / math.sqrt(2)) / 2)
    return total


def geometric_sum(p: float, b: float) -> float:
    """The same for a geometric count of Lomax terms, as replicates."""
    total, chunk = 0.0, 2**14
    for _ in range(32):
        n = random.geometric(p, chunk)
        x, starts = DRAW["lomax"](n.sum()), np.cumsum(n) - n
        x[starts] = 0.0  # the term that is integrated out
        total += n @ TAIL["lomax"](np.maximum(np.maximum.reduceat(x, starts), b - np.add.reduceat(x, starts)))
    return 32 * chunk


def sisr(n: int, b: float, groups: int = 200, size: int = 100) -> float:
    """Section 3.1 for lognormal terms, resampling all subgroups at once at every step, as particle steps."""
    cut, theta, r = 0.4 * b, -math.log(TAIL["lognorm"](b)) / b, 0.9
    total, log_scale, offsets = np.zeros((groups, size)), np.zeros(groups), np.arange(groups)[:, None]
    for _ in range(n):
        far = 1 / (1 - random.random(total.shape) * (1 - 1 / cut))
        x = np.where(random.random(total.shape) < r, DRAW["lognorm"](total.shape), far)
        density = np.exp(-(np.log(x) ** 2) / 2) / (x * math.sqrt(2 * math.pi))
        weights = (
            (x <= cut) * np.exp(theta * x) * density / (r * density + (1 - r) * (x >= 1) / (x * x * (1 - 1 / cut)))
        )
        cumulative = np.cumsum(weights, axis=1)
        log_scale += np.log(cumulative[:, -1] / size)
        targets = random.random(total.shape) + offsets
        total = (total + x).ravel()[np.searchsorted((cumulative / cumulative[:, -1:] + offsets).ravel(), targets)]
    return n * groups * size


def plain_walk(b: float, steps: int = 100, walks: int = 2**14) -> float:
    """Lomax steps with no change of measure, which would never reach a rare threshold: a lower bound on any walk."""
    position = np.zeros(walks)
    for _ in range(steps):
        position += random.random(len(position)) ** -0.4 - 2
        position = position[position <= b]
    return steps * walks


def tilted_ruin(b: float, steps: int = 100, walks: int = 2**14) -> float:
    """Weighted claims and waits, with a clock: the least that a tilted walk within a horizon must do."""
    total, spent, log_weight = np.zeros((3, walks))
    for _ in range(steps):
        claim, wait = random.random(len(total)) ** -0.45 - 1, random.exponential(0.9, len(total))
        total, spent = total + claim - wait, spent + wait
        log_weight = log_weight - 0.28 * np.log1p(claim) + 0.11 * wait
        going = (total <= b) & (spent <= 2 * steps)
        total, spent, log_weight = total[going], spent[going], log_weight[going]
    return steps * walks
