import math

import numpy as np
import pytest
from scipy import special, stats
from support import everyday
from support.closed_forms import closed_sum, threshold_for
from support.reference import RISK, TAILS, ask, assert_near, label, model_of, questions

import gpurare as gr
from gpurare.laws.counts import Counts
from gpurare.laws.generating import Binomial, Listed, NegativeBinomial, Poisson
from gpurare.methods.base import Solution
from gpurare.methods.transform.windows import Windows


def solved(model, threshold, rtol=1e-6):
    return gr.tail_probability(model, threshold, method="transform", rtol=rtol)


@pytest.mark.parametrize(
    "case", [c for c in TAILS if c["model"].startswith("Sum") or "expon(" in c["model"]], ids=label
)
def test_the_reference_cases_to_six_digits(case):
    estimate = solved(model_of(case["model"]), case["threshold"])
    assert (estimate.method, estimate.replicates) == ("transform", 0)
    assert_near(estimate, case["probability"], 1e-6, case["relative_error"])


@pytest.mark.parametrize("case", RISK, ids=label)
@pytest.mark.parametrize("measure", [gr.value_at_risk, gr.expected_shortfall])
def test_risk_measures_to_six_digits(case, measure):
    estimate = measure(model_of(case["model"]), case["level"], method="transform", rtol=1e-6)
    assert_near(estimate, case[measure.__name__], 1e-6, case["relative_error"])


@pytest.mark.parametrize("question", questions("large"), ids=label)
def test_large_books_by_the_default_call(question):
    assert_near(ask(question, rng=1), question["truth"], 1e-3, question["relative_error"])


@pytest.mark.parametrize("kind", everyday.SUMS, ids=lambda kind: kind.__name__)
def test_the_error_holds_on_random_models(kind):
    asked = [everyday.question(seed, [kind]) for seed in range(100, 110)]
    verdicts = [everyday.verdict(question, 0, method="transform", rtol=1e-4, max_seconds=10) for question in asked]
    right = [verdict for verdict in verdicts if verdict.kind == "right"]
    assert "wrong" not in [verdict.kind for verdict in verdicts] and len(right) >= 7
    assert max(abs(z) for verdict in right for z in verdict.errors_off) < 3


@pytest.mark.parametrize("family", ["gamma", "small gamma", "falling normal", "levy", "cauchy"])
@pytest.mark.parametrize("p", [0.6, 1e-3, 1e-30, 1e-140])
@pytest.mark.parametrize("count", [3, stats.geom(0.3), stats.randint(0, 300), stats.poisson(4, loc=2)], ids=range(4))
def test_any_count_and_two_sided_laws(family, p, count):
    model, tail = closed_sum(family, count)
    threshold = threshold_for(tail, min(p, tail(0.0) / 2))
    assert_near(solved(model, threshold, 1e-5), tail(threshold), 1e-5, 1e-8)


def test_the_smallest_probability_and_past_it():
    assert_near(solved(gr.Sum(stats.gamma(2), 5), 730.0, 1e-4), special.gammaincc(10, 730.0), 1e-4)
    with pytest.raises(gr.InputError, match="below 1e-300"):
        solved(gr.Sum(stats.gamma(2), 5), 800.0)


def test_a_comb_finer_than_the_first_grid_is_not_smoothed_over():
    n = np.arange(9000, 11500)
    truth = stats.poisson(1e4).pmf(n) @ special.ndtr((n - 10400.3) / (1e-4 * np.sqrt(n)))
    assert_near(solved(gr.Sum(stats.norm(1, 1e-4), stats.poisson(1e4)), 10400.3, 1e-3), truth, 1e-3, 1e-9)


def test_a_curve_and_a_queue_in_heavy_traffic():
    thresholds = np.geomspace(1, 6e4, 30)
    curve = gr.tail_curve(gr.Queue(stats.expon(scale=0.99), stats.expon()), thresholds, method="transform", rtol=1e-5)
    for estimate, b in zip(curve, thresholds, strict=True):
        assert_near(estimate, 0.99 * math.exp(-b / 99), 1e-5)


def test_a_tolerance_out_of_reach_is_warned_of_with_its_cause():
    with pytest.warns(gr.AccuracyWarning, match="because the law's tables"):
        assert not solved(gr.Sum(stats.gamma(2), 5), 30, 1e-14).converged


def test_the_solver_goes_first_unless_replicates_or_a_back_end_are_named():
    model, cpu = gr.Sum(stats.gamma(2), stats.poisson(50)), {"backend": "cpu"}
    options = [{"rtol": 0.02}, {"replicates": 20_000}, {"rtol": 0.02} | cpu, {"rtol": 1e-5} | cpu]
    methods = [gr.tail_probability(model, 200, rng=1, **chosen).method for chosen in options]
    assert methods == ["transform", "banded", "banded", "transform"]


@pytest.fixture
def wrong_by_half(monkeypatch):
    solve = Windows.solve
    monkeypatch.setattr(Windows, "solve", lambda *asked: [Solution(1.5 * own.value, 0.0) for own in solve(*asked)])


def test_a_simulation_that_the_solver_contradicts_gets_an_error_that_spans_both(wrong_by_half):
    with pytest.warns(gr.AccuracyWarning, match="an independent check gives"):
        estimate = gr.tail_probability(gr.Sum(stats.gamma(2), 50), 200, replicates=1e6, rng=1)
    truth = special.gammaincc(100, 200)
    assert estimate.method == "banded"
    assert estimate.value == pytest.approx(truth, rel=0.01, abs=0)
    assert estimate.standard_error == pytest.approx(1.5 * truth - estimate.value, rel=0.002, abs=0)


def test_a_named_method_is_audited_against_the_transform(wrong_by_half):
    with pytest.warns(gr.AccuracyWarning, match="an independent check gives"):
        gr.tail_probability(gr.Sum(stats.gamma(2), 5), 30, method="banded", rtol=0.02, rng=1)


@pytest.mark.parametrize(
    ("closed", "law"),
    [
        (Poisson(300), stats.poisson(300)),
        (Binomial(40, 0.3), stats.binom(40, 0.3)),
        (NegativeBinomial(2.5, 4), stats.nbinom(2.5, 0.2)),
        (NegativeBinomial(1, 4, from_one=True), stats.geom(0.2)),
    ],
)
def test_generating_functions_equal_their_series(closed, law):
    n, logs = np.arange(1000), np.array([-0.5, 0.1, 0.02 - 0.03j])
    series, listed = law.pmf(n) @ np.exp(np.outer(n, logs)), Listed(Counts.trimmed(0, law.logpmf(n)))
    slopes = n * law.pmf(n) @ np.exp(np.outer(n, logs)) / series
    for generating in (closed, listed):
        np.testing.assert_allclose(np.exp(generating.log_value(logs)), series, 1e-9)
        np.testing.assert_allclose(generating.log_gain(logs, np.full(3, 1e-30 + 0j)), 1e-30 * slopes, 1e-9)
        np.testing.assert_allclose(np.exp(generating.log_slope(logs) + logs), slopes, 1e-9)
        np.testing.assert_allclose(generating.log_first_two, law.logpmf([0, 1]), 1e-12)


@pytest.mark.parametrize("count", [stats.geom(0.01), stats.nbinom(0.3, 0.001)], ids=["geom", "nbinom"])
def test_negative_terms_with_a_count_whose_generating_function_diverges(count):
    n = np.arange(1, 10**5)
    truth = count.pmf(0) + count.pmf(n) @ special.ndtr((30 - n) / np.sqrt(n))
    assert_near(solved(gr.Sum(stats.norm(-1), count), -30, 1e-4), truth, 1e-4)
