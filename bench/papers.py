"""Each paper's tables, beside the printed and the true values."""

import warnings
from collections.abc import Iterator
from typing import Any

from support.reference import TAILS, cases, coefficient_of_variation, errors_off, label, model_of

import gpurare as gr
from bench.timing import table
from gpurare import methods

# The group, the method as the paper sets it, and the replicates.
TABLES: list[tuple[str, Any, int]] = [
    ("murthy-juneja", "twist", 10**5),
    ("asmussen-kroese", methods.Conditional("plain"), 10**7),
    ("dupuis-leder-wang", methods.Dynamic(tolerance=0.01), 20_000),
    ("chan-deng-lai", "sisr", 10_000),
    ("chan-deng-lai table 2", "sisr_guided", 10_000),
    ("blanchet-glynn table 1", methods.BlanchetGlynn(solve=False), 1000),
    ("blanchet-glynn table 2", methods.BlanchetGlynn(a_star=-10), 20_000),
    ("blanchet-glynn table 2", "blanchet_glynn", 20_000),
]


def _rows(group: str, method: Any, replicates: int) -> Iterator[tuple[Any, ...]]:
    for case in cases(group):
        found = gr.tail_probability(
            model_of(case["model"]), case["threshold"], method=method, replicates=replicates, rng=TAILS.index(case)
        )
        if "printed_cv" in case:
            spread = f"CV {coefficient_of_variation(found):.3g} / {case['printed_cv']}"
        elif "printed_se" in case:
            spread = f"SE {found.standard_error:.2g} / {case['printed_se']:.2g}"
        else:
            spread = f"half-width % {196 * found.relative_error:.3g} / {case.get('printed_half_width_percent', '-')}"
        values = (f"{value:.4e}" for value in (case["probability"], case.get("printed", float("nan")), found.value))
        off = float(errors_off(found, case["probability"], case["relative_error"]))
        yield label(case), *values, off, spread, "warned" if found.warnings else ""


def run() -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gr.AccuracyWarning)
        for group, method, replicates in TABLES:
            header = ["case", "true", "printed", "ours", "SEs off", "ours / printed", ""]
            table(f"{group}: {method}, {replicates:,} replicates", header, _rows(group, method, replicates))
