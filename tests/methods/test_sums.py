"""The published estimators for sums, on their papers' cases."""

import math

import numpy as np
import pytest
from scipy import stats
from support.closed_forms import closed_sum, threshold_for
from support.reference import assert_near, assert_solves, cases, coefficient_of_variation, label

import gpurare as gr
from gpurare import methods

LOMAX = cases("asmussen-kroese lomax")


@pytest.mark.parametrize("case", cases("murthy-juneja"), ids=label)
def test_twist(case):
    assert 1.5 < coefficient_of_variation(assert_solves(case, 0.005, method="twist")) < 3.3


@pytest.mark.parametrize(
    ("family", "n", "p"), [("gamma", 50, 1e-15), ("falling normal", 7, 1e-40), ("levy", 5, 1e-9), ("normal", 20, 0.7)]
)
def test_twist_takes_any_mean_and_tail(family, n, p):
    model, tail = closed_sum(family, n)
    assert_near(gr.tail_probability(model, threshold_for(tail, p), method="twist", rtol=0.005, rng=1), p, 0.005)


@pytest.mark.parametrize(
    "case",
    cases(
        "chan-deng-lai",
        "dupuis",
        "asmussen-kroese lomax",
        "asmussen-kroese weibull 0.25",
        "asmussen-kroese weibull 0.5",
    ),
    ids=label,
)
def test_conditional(case):
    assert_solves(
        case, 0.01 if "weibull" in case["model"] or "laplace" in case["model"] else 0.003, method="conditional"
    )


@pytest.mark.parametrize("case", LOMAX, ids=label)
def test_the_plain_count_gives_the_printed_half_widths(case):
    estimate = assert_solves(case, 0.003, method=methods.Conditional("plain"), replicates=10**6)
    assert 196 * estimate.relative_error / math.sqrt(10) == pytest.approx(
        case["printed_half_width_percent"], rel=0.15, abs=0
    )


@pytest.mark.parametrize("count", ["control_variate", "stratified", "size_biased"])
def test_the_other_counts_take_most_of_the_variance_out(count):
    for case in LOMAX[1::4]:
        variant, plain = (
            assert_solves(case, 0.005, method=methods.Conditional(c), replicates=10**5) for c in (count, "plain")
        )
        assert variant.standard_error < plain.standard_error / 3


@pytest.mark.parametrize("case", LOMAX, ids=label)
def test_asymmetric(case):
    assert_solves(case, 0.01, method="asymmetric")


@pytest.mark.parametrize("case", cases("dupuis"), ids=label)
def test_dynamic(case):
    assert assert_solves(case, 0.001, method="dynamic").value == pytest.approx(case["probability"], rel=0.005, abs=0)


def test_dynamic_takes_a_fixed_count_and_a_given_tail_index():
    model, tail = closed_sum("cauchy", 10)
    for method in ("dynamic", methods.Dynamic(tail_index=1.3, tolerance=0.1)):
        assert_near(gr.tail_probability(model, 1e6, method=method, rng=1), tail(1e6), 0.001)


@pytest.mark.parametrize("method", ["crude", "conditional", "asymmetric", "dynamic", "banded"])
@pytest.mark.parametrize(
    "count",
    [
        stats.poisson(1e-4),
        stats.nbinom(3, 0.4),
        stats.binom(12, 0.3),
        stats.poisson(2, loc=3),
        stats.geom(0.5, loc=-1),
        stats.rv_discrete(values=([0, 2, 40], [0.5, 0.45, 0.05])),
    ],
    ids=["rare", "nbinom", "binom", "shifted", "from zero", "table"],
)
def test_any_count(method, count):
    model, tail = closed_sum("levy", count)
    threshold = 100.0 if method == "crude" else 1e9
    assert_near(gr.tail_probability(model, threshold, method=method, rtol=0.005, rng=2), tail(threshold), 0.005)


@pytest.mark.parametrize("method", ["crude", "conditional", "banded"])
def test_no_terms_count_below_zero(method):
    model, tail = closed_sum("normal", stats.poisson(0.7))
    for threshold in (-0.3, 0.0):
        assert_near(gr.tail_probability(model, threshold, method=method, rtol=0.002, rng=3), tail(threshold), 0.002)


@pytest.mark.parametrize("method", ["auto", "conditional"])
def test_a_very_large_count(method):
    n = np.arange(97_000, 103_000)
    truth = stats.poisson(1e5).pmf(n) @ np.arctan(n / 1e12) / math.pi
    assert_near(
        gr.tail_probability(gr.Sum(stats.cauchy(), stats.poisson(1e5)), 1e12, method=method, rtol=0.01, rng=1),
        truth,
        0.01,
    )


@pytest.mark.parametrize(
    ("model", "threshold", "probability"),
    [
        (gr.Sum(stats.lomax(2), 5), -1, 1),
        (gr.Sum(stats.pareto(2), 5), 5, 1),
        (gr.Sum(stats.uniform(), 5), 5, 0),
        (gr.Sum(stats.norm(), 5), math.inf, 0),
        (gr.Sum(stats.norm(), 5), -math.inf, 1),
        (gr.Sum(stats.norm(), 0), 0, 0),
        (gr.Sum(stats.norm(), 0), -1e-9, 1),
        (gr.Sum(stats.fisk(2), 1), 1e9, 1e-18),
        (gr.Sum(stats.lomax(2), stats.poisson(0.5)), 0, -math.expm1(-0.5)),
        (gr.Sum(stats.lomax(2), stats.bernoulli(0.25)), 9, 0.0025),
    ],
    ids=str,
)
@pytest.mark.parametrize("method", ["auto", "crude"])
def test_exact_answers(model, threshold, probability, method):
    estimate = gr.tail_probability(model, threshold, method=method)
    assert (estimate.standard_error, estimate.method, estimate.converged) == (0, "exact", True)
    assert estimate.value == pytest.approx(probability, rel=1e-10, abs=0)


def test_twisting_an_infinite_density():
    estimate = gr.tail_probability(gr.Sum(stats.gamma(0.05), 20), 25, method="twist", rtol=0.01, rng=1)
    assert_near(estimate, stats.expon.sf(25), 0.01)


def test_a_law_too_narrow_to_centre_is_refused():
    with pytest.raises(gr.InputError, match="cannot be shifted"):
        gr.tail_probability(gr.Sum(stats.gamma(0.01), 20), 25, method="twist")


@pytest.mark.parametrize("lines", [1, 2])
def test_a_count_far_wider_than_its_sum_can_tell_apart(lines):
    count, threshold, n = stats.nbinom(0.3, 5e-4), 150_000, np.arange(1, 150_000)
    model = gr.Sum(stats.gamma(4), count)
    model = model if lines == 1 else model + gr.Sum(stats.gamma(2), 2)
    truth = count.pmf(n) @ stats.gamma.sf(threshold, 4 * (n + lines - 1))
    assert_near(gr.tail_probability(model, threshold, method="banded", rtol=0.02, rng=1), truth, 0.02)


def test_falling_terms_whose_best_tilt_is_beside_the_pole_of_the_count():
    count, n = stats.nbinom(0.922, 0.0035), np.arange(1, 5000)
    found = gr.tail_probability(gr.Sum(stats.norm(-1), count), 37, method="banded", rtol=0.02, rng=1)
    assert_near(found, count.pmf(n) @ stats.norm.sf(37, -n, np.sqrt(n)), 0.02)


@pytest.mark.parametrize("count", [stats.zipf(7.88), stats.randint(628, 629)], ids=["rare count", "second member"])
def test_a_rare_weight_among_equal_ones_is_in_the_error(count):
    n = np.arange(1, 1000)
    truth = count.pmf(n) @ stats.levy.sf(1e40, scale=n**2.0)
    for seed in range(20):
        assert_near(gr.tail_probability(gr.Sum(stats.levy(), count), 1e40, rtol=0.01, rng=seed), truth, 0.01)


def test_a_far_part_below_zero_does_not_hold_back_the_tilt():
    weight, n = 0.00222, 20
    model = gr.Sum(gr.Mixture([stats.norm(), stats.norm(-13500, 2.5)], [1 - weight, weight]), n)
    found = gr.tail_probability(model, 37, method="banded", rtol=0.005, rng=1)
    assert_near(found, (1 - weight) ** n * stats.norm.sf(37, 0, math.sqrt(n)), 0.005)
