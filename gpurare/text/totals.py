"""Finds the rows of a table that sum up other rows. Arithmetic decides, and a label is only a hint."""

import re
from collections import Counter
from collections.abc import Callable
from itertools import islice

import numpy as np

from gpurare.core.arrays import Bools, Floats
from gpurare.core.remarks import remark, rows_named

_TOTAL = re.compile(
    r"tota|summ|sum\b|suma|somm|soma|gesamt|ergebnis|insgesamt|totaal|razem|celkem|összes|yhteensä|toplam|"
    r"i alt|\ball\b|"
    r"overall|итог|всего|σύνολο|合計|合计|总计|小計|小计|総計|합계|소계|المجموع|jumlah|tổng",
    re.IGNORECASE,
)
_MEAN = re.compile(r"mean|average|avg|mittel|durchschnitt|moyenne|m[eé]dia|promedio|gemiddeld|平均", re.IGNORECASE)
_SAMPLE = 200  # rows that show what labels usually look like
_USUAL = 0.5  # the share of them that makes a shape the usual one
_MOST_ROUNDING = 0.01  # of a total, that the rounding of its terms may explain
_NEAR = 0.05  # a row that is called a total and lies this near one may be out of date
_UNLIKELY = 1e-3  # the chance of a coincidence below which a sum with no hint is worth a remark
_MOST_STARTS = 64  # earlier totals from which a higher one may count
_MOST_DECIMALS = 6


def shape(label: str) -> str:
    """What a label looks like, whatever its letters and digits."""
    return re.sub(r"\d+", "9", re.sub(r"[^\W\d]+(?:[ '-]+[^\W\d]+)*", "a", label.strip()))


def _decimals(values: Floats) -> int:
    return next((k for k in range(_MOST_DECIMALS) if (values.round(k) == values).all()), _MOST_DECIMALS)


class _Search:
    """Passes over the values once, and matches each with the sums since the start and since earlier totals."""

    def __init__(self, values: Floats, label: Callable[[int], str]):
        self.values, self.label = values, label
        sample = values[:_SAMPLE]
        self.unit = 10.0 ** -_decimals(sample)
        self.step = self.unit * float(np.gcd.reduce(np.minimum(np.abs(sample / self.unit), 2**60).round().astype(int)))
        self.shapes = Counter(shape(label(k)) for k in range(len(sample)))
        self.found: dict[int, None] = {}
        self.suspects: dict[int, None] = {}

    def _is_odd(self, k: int) -> bool:
        usual, count = self.shapes.most_common(1)[0]
        return count >= _USUAL * self.shapes.total() and shape(self.label(k)) != usual

    def _is_total(self, k: int, total: float, terms: int, is_end: bool, after: str | None) -> bool:
        value, is_called = float(self.values[k]), bool(_TOTAL.search(self.label(k)))
        gap, is_exact = abs(value - total), abs(value - total) <= 1e-9 * abs(value)
        is_like_last = after is not None and shape(self.label(k)) == after and self._is_odd(k)
        if gap <= min(self.unit * (1 + terms**0.5), _MOST_ROUNDING * abs(value)) or is_exact:
            if is_called or is_like_last or (terms > 1 and self._is_odd(k) and (is_exact or self.unit < 1)):
                return True
            if terms > 1 and is_exact and (self.step < _UNLIKELY * abs(value) or (is_end and terms > 2)):
                self.suspects[k] = None
        elif is_called and terms > 1 and gap <= _NEAR * abs(value):
            self.suspects[k] = None
        return False

    def run(self, order: list[int]) -> None:
        starts, total, terms, after = [(0.0, 0)], 0.0, 0, None
        values, since = self.values.tolist(), 0.0
        for k in order:
            value = values[k]
            if terms and value and abs(value) >= (1 - 2 * _NEAR) * abs(since):
                spans = [(total - start, terms - count) for start, count in (starts[0], *starts[-_MOST_STARTS:])]
                near = (span for span in spans if abs(span[0] - value) <= _NEAR * abs(value))
                if any(self._is_total(k, *span, k == order[-1], after) for span in near):
                    self.found[k], since, after = None, 0.0, shape(self.label(k))
                    starts.append((total, terms))
                    continue
            total, terms, since = total + value, terms + 1, since + value

    def means(self, order: list[int]) -> None:
        """A row of means stands among the last few."""
        called = [k for k in order[-3:] if _MEAN.search(self.label(k))]
        if called and len(others := [k for k in order if k not in called]) > 1:
            mean = self.values[others].mean()
            self.found |= {k: None for k in called if abs(self.values[k] - mean) <= _MOST_ROUNDING * abs(mean)}


def totals_among(values: Floats, label: Callable[[int], str], rows: Callable[[int], int], source: str) -> Bools:
    """Which values are totals of those above or below them. It remarks on these, and on those that only may be.

    NaN stands for a row with no value. `label` and `rows` give the text and the row number at a place.
    """
    places, is_total = np.flatnonzero(np.isfinite(values)), np.zeros(len(values), dtype=bool)
    if len(places) < 3:
        return is_total
    search = _Search(values[places], lambda k: label(int(places[k])))
    search.run(list(range(len(places))))
    search.run([k for k in range(len(places) - 1, -1, -1) if k not in search.found])
    # Where most rows with such a label are no sums, it names a kind of claim, and a match is a coincidence.
    called = Counter(search.label(k) for k in islice(search.found, _SAMPLE))
    others = Counter(search.label(k) for k in range(min(len(places), 50 * _SAMPLE)) if k not in search.found)
    for k in [k for k in search.found if others[search.label(k)] > called[search.label(k)] > 0]:
        del search.found[k]
    search.means([k for k in range(len(places)) if k not in search.found])
    is_total[places[list(search.found)]] = True
    if search.found:
        remark(
            f"{source}: left out {rows_named(sorted(rows(int(places[k])) for k in search.found))}, as a "
            "total of other rows"
        )
    if suspects := sorted(rows(int(places[k])) for k in search.suspects if k not in search.found):
        remark(
            f"{source}: kept {rows_named(suspects)}, though it looks like the total of other rows. Remove "
            "it if it is one"
        )
    return is_total
