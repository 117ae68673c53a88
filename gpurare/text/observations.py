"""Reads observed values, from a table's column or from what a program holds."""

import logging
import math
import re
from typing import Any

import numpy as np

from gpurare.core.arrays import Floats
from gpurare.core.limits import is_sequence, real_number
from gpurare.errors import InputError
from gpurare.text.columns import LARGEST, Columns, naming, place_of, width_of
from gpurare.text.grids import Grid, grid_of, is_number, is_path
from gpurare.text.lines import heading

_COUNTER = re.compile(r"#|(?:.*[ _])?(?:id|nr|no|number|index|key|ref|year|jahr)\.?|(?:claim|event|policy)(?:id|no|nr)")


def observations_in(data: Any, name: str) -> Floats:
    if not is_sequence(data) or isinstance(data, dict):
        raise InputError(f"{name} must be a sequence of numbers, not {data!r:.60}")
    if np.ma.is_masked(data):
        raise InputError(f"{name} have masked values: pass data.compressed()")
    try:
        array = np.asarray(data if hasattr(data, "__len__") and not isinstance(data, set) else list(data))
    except ValueError:
        raise InputError(f"{name} must be one column of numbers") from None
    if array.ndim != 1 and array.shape[1:] != (1,):
        raise InputError(f"{name} must be one column of numbers, not of the shape {array.shape}")
    if array.dtype.kind not in "iuf":
        items = data if isinstance(data, list | tuple) else array.ravel().tolist()
        array = np.array([real_number(item, f"value {place} of {name}") for place, item in enumerate(items, 1)])
    values = array.ravel().astype(float)
    if not len(values):
        raise InputError(f"{name} are empty")
    if (unusable := ~(np.abs(values) < LARGEST)).any():
        value = values[unusable][0]
        raise InputError(f"value {unusable.argmax() + 1} of {name} is {'NaN' if math.isnan(value) else 'not finite'}")
    return values


def _only_numbers(grid: Grid, taken: list[int]) -> int:
    """The position of the one column of numbers, unless that may only count the rows."""
    cells = {k: [row.cell(k) for row in grid.head] for k in range(width_of(grid)) if k not in taken}
    numeric = [k for k, own in cells.items() if any(map(is_number, own))]
    shown = {k: repr(grid.names[k]) if k < len(grid.names) and grid.names[k] else str(k) for k in cells}
    if len(numeric) > 1:
        raise InputError(
            f"several columns hold numbers ({', '.join(map(shown.__getitem__, numeric)):.200}): pick one with column="
        )
    if not numeric:
        raise InputError("it has no column of numbers")
    (place,) = numeric
    texts = [str(cell).strip() for cell in cells[place]]
    steps = set(np.diff([float(text) for text in texts]).tolist()) if all(map(str.isdecimal, texts)) else set()
    is_named = place < len(grid.names) and _COUNTER.fullmatch(heading(grid.names[place]))
    unread = [k for k in cells if k > place and any(re.search(r"\d", str(cell or "")) for cell in cells[k])]
    if len(cells) > 1 and (is_named or (steps == {1} and unread)):
        raise InputError(
            f"its only column of plain numbers, {shown[place]}, looks like an id: pick the amounts with column="
        )
    return place


def read_observations(
    data: Any, column: Any, weights: str | None, where: Any, **file: Any
) -> tuple[Floats, Floats | None]:
    """A column's values, and their weights if a column of those is named. `file` has the sheet and the encoding."""
    with naming(data):
        grid = grid_of(data, [column] if isinstance(column, str) else [], **file)
        others = [] if weights is None else [place_of(grid, weights)]
        filters = [place_of(grid, name) for name in where] if isinstance(where, dict) else []
        place = _only_numbers(grid, others + filters) if column is None else place_of(grid, column)
        table = Columns(grid, place, others, where)
        is_filled = ~np.isnan(table.numbers(place, may_be_blank=is_path(data)))
        if not is_filled.any():
            raise InputError("its column is empty")
        gaps = table.empty_lines if width_of(grid) == 1 else 0  # in one column, an empty cell is an empty line
        if skipped := int(gaps + np.sum(~is_filled)):
            logging.getLogger("gpurare").warning(
                "%s: skipped %s empty cell%s", grid.source, f"{skipped:,}", "s" * (skipped > 1)
            )
        table.keep(is_filled)
        return table.numbers(place), table.numbers(others[0], "the weight") if others else None
