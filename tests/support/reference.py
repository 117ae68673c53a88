"""The reference cases, and the three laws in them that SciPy lacks."""

import json
from pathlib import Path

import numpy as np
from scipy import special, stats

import gpurare as gr
from gpurare.text.expression import DataFiles, parse_model


class ParetoExponential(stats.rv_continuous):
    """Murthy and Juneja's increment, with mean 0."""

    def _sf(self, x):
        return np.where(x < 0, 1 - np.exp(2 * np.minimum(x, 0)) / 2, (1 + np.abs(x)) ** -3 / 2)

    def _cdf(self, x):
        return np.where(x < 0, np.exp(2 * np.minimum(x, 0)) / 2, 1 - (1 + np.abs(x)) ** -3 / 2)

    def _pdf(self, x):
        return np.where(x < 0, np.exp(2 * np.minimum(x, 0)), 1.5 * (1 + np.abs(x)) ** -4)


class ParetoLaplace(stats.rv_continuous):
    """Chan, Deng and Lai's product of a Pareto and a Laplace variable."""

    def _sf(self, x):
        size = np.maximum(np.abs(x), 1e-30)
        tail = 12 * special.gammainc(4, size) / size**4
        return np.where(x < 0, 1 - tail, tail)

    def _cdf(self, x):
        return self._sf(-x)

    def _pdf(self, x):
        size = np.maximum(np.abs(x), 1e-30)
        return 48 * special.gammainc(5, size) / size**5


class LogLomax(stats.rv_continuous):
    """Dupuis, Leder and Wang's tail with a logarithmic factor."""

    def _sf(self, x):
        return (1 + x / 2) ** -2.15 * np.log(2 + x) / np.log(2)

    def _cdf(self, x):
        return -np.expm1(-2.15 * np.log1p(x / 2) + np.log1p(np.log1p(x / 2) / np.log(2)))

    def _pdf(self, x):
        return (1 + x / 2) ** -3.15 * (2.15 * np.log(2 + x) - 1) / (2 * np.log(2))


_FAMILIES = {
    "pareto_exponential": ParetoExponential(name="pareto_exponential"),
    "pareto_laplace": ParetoLaplace(name="pareto_laplace"),
    "log_lomax": LogLomax(a=0, name="log_lomax"),
}
_CASES = json.loads(Path(__file__).with_name("cases.json").read_text(encoding="utf-8"))
TAILS, RISK = _CASES["tails"], _CASES["risk"]
BOOKS = [
    case
    for name in ("books.json", "atoms.json", "models.json")
    for case in json.loads(Path(__file__).with_name(name).read_text(encoding="utf-8"))
]
MEASURES = {"probability": "tail_probability"} | {
    name: name for name in ("value_at_risk", "expected_shortfall", "expected_value")
}


def model_of(text):
    return parse_model(text, _FAMILIES, DataFiles(Path(__file__).parent))


def cases(*groups):
    """The tail cases whose group starts with one of `groups`."""
    return [case for case in TAILS if case["group"].startswith(groups)]


def questions(group):
    """Each value of the cases in one group, as a case with a `function` and its `truth`."""
    chosen = (case for case in BOOKS if case["group"] == group)
    return [
        case | {"function": MEASURES[key], "truth": case[key]} for case in chosen for key in MEASURES if key in case
    ]


def ask(question, **options):
    place = [question[key] for key in ("threshold", "level") if key in question]
    return getattr(gr, question["function"])(model_of(question["model"]), *place, **options)


def label(case):
    place = case.get("threshold", case.get("level"))
    return f"{case.get('function', '')} {case['model']}{'' if place is None else f' at {place:g}'}".strip()


def errors_off(estimate, truth, relative_error=0.0):
    """How many standard errors an estimate lies from a value that has its own relative error."""
    return (estimate.value - truth) / np.hypot(estimate.standard_error, relative_error * truth)


def assert_near(estimate, truth, most_error, relative_error=1e-9):
    """Within four standard errors, which must themselves be small."""
    assert estimate.relative_error <= most_error, estimate
    assert abs(errors_off(estimate, truth, relative_error)) < 4, (estimate, truth)


def assert_solves(case, most_error, **options):
    """Runs a reference case, with a seed that follows from the case."""
    options = {"rtol": most_error} | options
    estimate = gr.tail_probability(model_of(case["model"]), case["threshold"], rng=TAILS.index(case), **options)
    assert_near(estimate, case["probability"], most_error, case["relative_error"])
    return estimate


def coefficient_of_variation(estimate):
    return estimate.relative_error * np.sqrt(estimate.replicates)
