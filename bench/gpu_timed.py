"""The cuda back end beside plain CuPy arrays, wherever there is a GPU."""

from collections.abc import Iterator
from importlib import import_module
from typing import Any

from bench.kernels import LAWS, first_stratum, runner
from bench.timing import rates, table
from gpurare.backends import open_backend
from gpurare.errors import BackendError


def _plain_cupy(n: int = 100, b: float = 1e5, chunk: int = 2**18) -> float:
    cupy = import_module("cupy")
    random, total = cupy.random.default_rng(1), 0.0
    for _ in range(16):
        x = random.random((chunk, n - 1)) ** (-1 / 1.5) - 1
        total += float(n * ((1 + cupy.maximum(x.max(axis=1), b - x.sum(axis=1))) ** -1.5).sum())
    return 16 * chunk * (n - 1)


def _rows() -> Iterator[tuple[Any, ...]]:
    text, threshold = LAWS["lomax"]
    try:
        (plain,) = rates(_plain_cupy, rounds=3)
    except (ImportError, RuntimeError, OSError) as error:
        print(f"Plain CuPy did not run; it needs cuda-toolkit[curand] ({error})")
        plain = float("nan")
    for method in ("conditional", "twist", "banded"):
        stratum = first_stratum(method, f"Sum({text}, 100)", threshold)
        gpu, cpu = rates(runner(stratum, 99, 2**32, backend="cuda"), runner(stratum, 99), rounds=3)
        yield method, gpu / 1e6, gpu / plain, gpu / cpu


def run() -> None:
    try:
        device = open_backend("cuda").describe()
    except BackendError as error:
        print(f"\nNo GPU timings: {error}")
        return
    table(
        f"Lomax draws at n = 100 on {device}", ["kernel", "million draws/s", "x plain CuPy", "x cpu back end"], _rows()
    )
