"""Pictures: of a tail curve, of risk measures by level, and of a portfolio's shares."""

import math
import textwrap
from contextlib import suppress
from importlib import import_module
from typing import Any

import numpy as np

from gpurare.core.arrays import Floats
from gpurare.laws.resolve import NeedsSolver
from gpurare.methods.base import Request
from gpurare.methods.registry import SOLVER
from gpurare.methods.shared.lookup import Settled
from gpurare.models import Cover, Largest, Model, Portfolio, plain
from gpurare.problems import Problem, lines_of, problem_of, total_of
from gpurare.problems.base import What

Points = list[tuple[float, float, float, float]]
_MOST_PARTS, _MOST_BARS = 8, 20  # that a reader can tell apart
_PART_POINTS, _PART_RTOL = 16, 0.02
_LONGEST_TITLE, _TITLE_WIDTH, _LONGEST_NAME = 160, 70, 30


def matplotlib_module(name: str) -> Any:
    try:
        return import_module(f"matplotlib.{name}")
    except ModuleNotFoundError:
        raise ModuleNotFoundError("plotting needs matplotlib: install the extra 'plot'") from None


def _one_big_jump(model: Model, thresholds: Floats) -> Floats | None:
    if isinstance(model := plain(model), Largest) or (isinstance(model, Cover) and not model.is_law):
        return None
    problem = problem_of(model)
    if problem.support[1] <= 0 or problem.caveats.why_infinite:
        return None
    return np.minimum(problem.one_big_jump(thresholds), 1.0)


def _tail_of_part(problem: Problem, thresholds: Floats) -> list[float]:
    """The tail at each threshold, and NaN where the solver has no quick answer."""
    found = Settled(problem, SOLVER.prepare(problem)).solve(Request.of(What.TAIL, thresholds, _PART_RTOL), quick=True)
    return [math.nan if solution.obstacle else solution.value or math.nan for solution in found]


def _plot_parts(portfolio: Portfolio, thresholds: Floats, ax: Any) -> None:
    """Each of those that reach furthest, on its own."""
    problems = [(str(name), total_of(lines_of(part))) for name, part in portfolio.parts]
    problems = [pair for pair in problems if pair[1].support[0] < pair[1].support[1]]
    for name, problem in sorted(problems, key=lambda pair: -pair[1].guess(1e-4).quantile)[:_MOST_PARTS]:
        ax.plot(thresholds, _tail_of_part(problem, thresholds), ":", label=f"{_plain(name)} alone")


def _plain(name: str) -> str:
    """Matplotlib would read dollar signs as mathematics, and hide a label that starts with an underscore."""
    return " " * name.startswith("_") + name[:_LONGEST_NAME].replace("$", r"\$")


def plot_shares(by_level: dict[float, dict[str, tuple[float, float]]], ax: Any) -> None:
    """Bars with their 95% intervals, from each level's values and errors by part. The smallest parts share a bar."""
    last = list(by_level.values())[-1]
    names = sorted(last, key=lambda name: -abs(last[name][0]))
    groups = [[name] for name in names[:_MOST_BARS]] + [names[_MOST_BARS:]] * (len(names) > _MOST_BARS)
    height = 0.8 / len(by_level)
    for k, (level, shares) in enumerate(by_level.items()):
        values, errors = np.nan_to_num(
            [np.sum([shares[name] for name in group], axis=0) for group in groups], posinf=0
        ).T
        ax.barh(np.arange(len(groups)) + k * height, values, height, xerr=1.96 * errors, label=f"level {level}")
    labels = [
        _plain(g[0]) + " (infinite)" * math.isinf(last[g[0]][0]) if len(g) == 1 else f"{len(g)} others" for g in groups
    ]
    ax.set_yticks(np.arange(len(groups)) + 0.4 - height / 2, labels)
    ax.set_xlabel("share of the expected shortfall")
    ax.invert_yaxis()
    ax.legend()


def _titled(ax: Any, model: Model) -> Any:
    if ax is None:
        ax = matplotlib_module("pyplot").subplots(layout="constrained")[1]
    title = textwrap.shorten(repr(model), _LONGEST_TITLE, placeholder=" ...")
    title = "" if ax.lines else title  # an overlay shows several models
    ax.set_title(textwrap.fill(title, _TITLE_WIDTH), fontsize="medium", parse_math=False)  # `wrap` would parse a $
    ax.grid(alpha=0.25)
    return ax


def _line(ax: Any, x: Floats, y: Floats, model: Model, style: dict[str, Any]) -> Any:
    """Draws one curve. In an overlay, those with no label of their own are named after their models."""
    earlier = [line for line in ax.lines if line.get_gid()]
    for line in earlier:
        line.set_label(line.get_gid() if line.get_label() == "estimate" else line.get_label())
    name, normalised = _plain(repr(model)), matplotlib_module("cbook").normalize_kwargs
    style = {"label": name if earlier else "estimate", "gid": name} | normalised(
        style, matplotlib_module("lines").Line2D
    )
    return ax.plot(x, y, **style)[0]


def _with_band(ax: Any, model: Model, rows: Floats, style: dict[str, Any], is_sideways: bool = False) -> None:
    """`rows` holds the places, the values, and the ends of their intervals."""
    at, value, low, high = rows
    label = None if ax.collections else "95% confidence band"
    marks = {"marker": "o"} | ({} if "ms" in style else {"markersize": 3.5})
    line = _line(ax, *((value, at) if is_sideways else (at, value)), model, marks | style)
    (ax.fill_betweenx if is_sideways else ax.fill_between)(
        at, low, high, color=line.get_color(), alpha=0.3, label=label
    )


def _tail_axes(ax: Any, x: Floats, periods: bool) -> None:
    if periods:
        ax.set(xlabel="return period", ylabel="loss", xscale="log")
    else:
        ax.set(xlabel="threshold", ylabel="probability of exceeding it", yscale="log")
        ax.set_xscale("log" if len(x) and x[0] > 0 else "linear")


def plot_levels(model: Model, points: Points, quantity: str, ax: Any, periods: bool, style: dict[str, Any]) -> Any:
    """Draws a risk measure. `points` holds each level with its value and the ends of its interval."""
    ax, rows = _titled(ax, model), np.array(sorted(points)).T
    ax.set(xlabel="return period" if periods else "level", ylabel=quantity, xscale="log" if periods else "logit")
    rows[0] = 1 / (1 - rows[0]) if periods else rows[0]
    _with_band(ax, model, rows, style)
    ax.legend()
    return ax


def plot_distribution(
    model: Model, x: Floats, tails: Floats, has_steps: bool, ax: Any, periods: bool, style: dict[str, Any]
) -> Any:
    ax, x, tails = _titled(ax, model), x[tails > 0], tails[tails > 0]
    _tail_axes(ax, x, periods)
    steps = {"drawstyle": "steps-pre" if periods else "steps-post"} if has_steps else {}
    _line(ax, *((1 / tails, x) if periods else (x, tails)), model, steps | style)
    ax.legend()
    return ax


def _plot_beside(model: Model, x: Floats, ax: Any) -> None:
    """The one-big-jump approximation, and a portfolio's parts."""
    limits = ax.get_ylim()
    grid = np.geomspace(x[0], x[-1], 48) if x[0] > 0 else np.linspace(x[0], x[-1], 48)
    if (approximation := _one_big_jump(model, grid)) is not None and (approximation > limits[0]).any():
        ax.plot(grid, np.where(approximation > 0, approximation, np.nan), "--", color="0.4", label="one big jump")
        ax.set_ylim(limits)  # with a light tail the approximation lies far below
    if isinstance(model, Portfolio):
        _plot_parts(model, grid[np.linspace(0, len(grid) - 1, _PART_POINTS).astype(int)], ax)
        ax.set_ylim(limits[0] / 100, limits[1])


def plot_curve(model: Model, points: Points, ax: Any, periods: bool, style: dict[str, Any]) -> Any:
    """Draws a tail. `points` holds each threshold with its value and the ends of its interval."""
    ax, shown = _titled(ax, model), sorted(point for point in points if point[1] > 0 and np.isfinite(point[0]))
    rows, is_alone = np.array(shown).reshape(-1, 4).T, not (ax.lines or periods or "label" in style)
    _tail_axes(ax, rows[0], periods)
    if not shown:
        return ax
    rows[2] = np.maximum(rows[2], rows[1] / 100)
    rows[1:] = 1 / rows[1:] if periods else rows[1:]
    ax.autoscale()
    _with_band(ax, model, rows, style, is_sideways=periods)
    with suppress(NeedsSolver):
        if is_alone:
            _plot_beside(model, rows[0], ax)
    ax.legend()
    return ax
