"""The picture of a tail curve."""

from importlib import import_module
from typing import Any

import numpy as np

from gpurare.core.arrays import Floats
from gpurare.models import Layer, Model
from gpurare.problems import problem_of


def matplotlib_module(name: str) -> Any:
    try:
        return import_module(f"matplotlib.{name}")
    except ModuleNotFoundError:
        raise ModuleNotFoundError("plotting needs matplotlib: install the extra 'plot'") from None


def _one_big_jump(model: Model, thresholds: Floats) -> Floats | None:
    if isinstance(model, Layer) and not model.is_law:
        return None
    problem = problem_of(model)
    if problem.support[1] <= 0 or problem.why_infinite:
        return None
    return np.minimum(problem.one_big_jump(thresholds), 1.0)


def plot_curve(model: Model, points: list[tuple[float, float, float, float]], ax: Any) -> Any:
    """`points` holds each threshold with its value and the ends of its interval."""
    if ax is None:
        ax = matplotlib_module("pyplot").subplots(layout="constrained")[1]
    shown = sorted(point for point in points if point[1] > 0 and np.isfinite(point[0]))
    ax.set(xlabel="threshold", ylabel="probability of exceeding it", yscale="log")
    ax.set_title(repr(model), fontsize="medium", wrap=True, parse_math=False)
    if not shown:
        return ax
    x, value, low, high = np.array(shown).T
    ax.set_xscale("log" if x[0] > 0 else "linear")
    (line,) = ax.plot(x, value, marker="o", markersize=3.5, label="estimate")
    ax.fill_between(
        x, np.maximum(low, value / 100), high, color=line.get_color(), alpha=0.3, label="95% confidence band"
    )
    limits = ax.get_ylim()
    grid = np.geomspace(x[0], x[-1], 48) if x[0] > 0 else np.linspace(x[0], x[-1], 48)
    if (approximation := _one_big_jump(model, grid)) is not None:
        ax.plot(grid, np.where(approximation > 0, approximation, np.nan), "--", color="0.4", label="one big jump")
        ax.set_ylim(limits)  # with a light tail the approximation lies far below
    ax.grid(alpha=0.25)
    ax.legend()
    return ax
