"""Every model is a law: sums of sums, multiples, net amounts and whole distributions."""

import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats
from support.reference import ask, assert_near, label, model_of, questions

import gpurare as gr

GAMMAS = gr.Sum(stats.gamma(2), stats.poisson(6))
COUNTS = np.arange(1, 400)
MODELS = [
    GAMMAS,
    gr.Sum(stats.lomax(2.5, scale=7.3), stats.nbinom(3, 0.4)),
    gr.Sum(gr.Empirical([10.5, 77.13]), stats.poisson(1.5)),
    gr.Portfolio(a=GAMMAS, b=stats.norm(3, 4)),
    gr.Queue(stats.gamma(2, scale=0.3), stats.expon()),
]


def tail_of_gammas(x):
    return stats.gamma(2 * COUNTS[:, None]).sf(x).T @ stats.poisson(6).pmf(COUNTS)


@pytest.mark.parametrize("question", questions("nested"), ids=label)
def test_reference_cases(question):
    assert_near(ask(question, rng=1), question["truth"], 1e-3, question["relative_error"])


@pytest.mark.parametrize("method", ["banded", "conditional"])
def test_a_simulator_runs_on_a_sum_of_sums(method):
    question = questions("nested")[2]
    found = ask(question, method=method, rtol=0.003, rng=1)
    assert found.replicates
    assert_near(found, question["truth"], 0.003)


@given(st.sampled_from(MODELS), st.floats(0.1, 30), st.floats(0, 20), st.floats(0.1, 1), st.booleans())
def test_ceded_and_net_means_add_up_to_the_gross(model, limit, attachment, share, each):
    terms = {"limit": limit, "attachment": attachment, "share": share, "each": each and not isinstance(model, gr.Queue)}
    gross, ceded, net = (gr.expected_value(m, rng=1) for m in (model, gr.Layer(model, **terms), gr.Net(model, **terms)))
    error = math.hypot(gross.standard_error, ceded.standard_error, net.standard_error, 1e-8 * gross)
    assert abs(ceded + net - gross) < 4 * error < 0.01 * gross


@given(st.sampled_from(MODELS), st.floats(-30, 30), st.floats(0.7, 0.99999))
def test_scaling_scales_every_quantile(model, digits, level):
    plain = gr.value_at_risk(model, level, rtol=1e-5)
    assert_near(gr.value_at_risk(10**digits * model, level), 10**digits * plain, 1e-3, 1e-5)


@settings(max_examples=8)
@given(st.floats(0.05, 8), st.floats(0.05, 8), st.floats(1, 12))
def test_a_poisson_sum_of_poisson_sums_matches_its_flat_form(outer, inner, times):
    threshold, clusters = times * (outer * inner + 2), np.arange(200)[:, None]
    counts = np.arange(1, 3000)
    flat = stats.poisson(outer).pmf(clusters[:, 0]) @ stats.poisson.pmf(counts, inner * clusters)
    nested = gr.Sum(gr.Sum(stats.expon(), stats.poisson(inner)), stats.poisson(outer))
    assert_near(gr.tail_probability(nested, threshold, rng=1), flat @ stats.gamma(counts).sf(threshold), 1e-3)


def test_a_total_serves_in_a_mixture_a_truncation_and_a_ruin():
    assert_near(gr.tail_probability(gr.Mixture([GAMMAS, 0.0]), 60), tail_of_gammas([60])[0] / 2, 1e-3)
    assert_near(gr.tail_probability(gr.Truncated(GAMMAS, low=200), 210), np.divide(*tail_of_gammas([210, 200])), 1e-3)
    flat, nested = (gr.Ruin(claim, stats.expon(), 4) for claim in (stats.gamma(3), gr.Sum(stats.expon(), 3)))
    assert_near(gr.tail_probability(nested, 100), gr.tail_probability(flat, 100, rtol=1e-6).value, 1e-3, 1e-6)


def test_atoms_of_an_inner_total_stay_atoms():
    dice = gr.Sum(gr.Sum(stats.randint(1, 7), 2), 2)
    assert_near(gr.tail_probability(dice, 21), 15 / 6**4, 1e-3)
    assert gr.value_at_risk(dice, 0.99).value == 22


def test_contributions_of_a_scaled_book_with_a_covered_line():
    book = gr.Portfolio(kept=gr.Net(GAMMAS, limit=10, attachment=15), other=stats.lomax(3, scale=9))
    shares = gr.contributions(book / 4, 0.99)
    assert_near(gr.expected_shortfall(book, 0.99), 4 * sum(shares.values()), 1e-3, 1e-3)


def test_a_distribution_has_relative_accuracy_in_both_tails():
    whole, truth = gr.distribution(gr.Sum(stats.gamma(2), 30)), stats.gamma(60)
    x, q = np.array([[8.0, 30, 60], [90, 200, 400]]), np.array([1e-40, 1e-9, 0.3, 0.9])
    for name, at in (("sf", x), ("cdf", x), ("pdf", x), ("ppf", q), ("isf", q)):
        np.testing.assert_allclose(getattr(whole, name)(at), getattr(truth, name)(at), rtol=1e-3)
    np.testing.assert_array_equal(whole.sf([-1, np.inf, np.nan]), [1, 0, np.nan])
    np.testing.assert_array_equal(whole.ppf([0, 1, 2]), [0, np.inf, np.nan])
    assert stats.kstest(whole.rvs(5000, random_state=1), truth.cdf).pvalue > 1e-3
    copy = pickle.loads(pickle.dumps(whole))
    assert_near(gr.tail_probability(gr.Sum(2 * copy, 2), 400), stats.gamma(120).sf(200), 1e-3)


@pytest.mark.parametrize(
    ("text", "std"),
    [
        ("Sum(lognorm(3), poisson(2))", math.sqrt(2 * math.exp(18))),
        ("Sum(lomax(2.2), poisson(5))", math.sqrt(5 * 2 / (1.2 * 0.2))),
        ("Sum(lomax(2), 3)", math.inf),
        ("Sum(lomax(0.8), 3)", math.inf),
        ("Sum(t(5), 4)", math.sqrt(4 * 5 / 3)),
        ("Sum(Empirical([349521, 673200]), poisson(0.3))", math.sqrt(0.15 * (349521**2 + 673200**2))),
        ("Queue(expon(scale=0.5), expon())", math.sqrt(0.75)),
    ],
)
def test_standard_deviations(text, std):
    assert gr.distribution(model_of(text)).std() == pytest.approx(std, rel=1e-3, abs=0)


def test_the_distribution_of_a_walk_by_simulation():
    walk = gr.distribution(gr.Maximum(stats.laplace_asymmetric(2)), rtol=0.02, rng=1)
    np.testing.assert_allclose(walk.sf([0, 1, 8]), np.exp(-1.5 * np.array([0, 1, 8])) / 4, rtol=4 * 0.02)


def test_the_largest_term():
    book = gr.Portfolio(gr.Sum(stats.expon(), stats.poisson(3)), gr.Sum(stats.expon(), stats.poisson(2)))
    assert_near(gr.value_at_risk(gr.Largest(book), 0.99), -math.log(-math.log(0.99) / 5), 1e-3)
    assert_near(gr.expected_value(gr.Largest(book)), np.euler_gamma + math.log(5) + special.exp1(5), 1e-3)
    assert_near(gr.tail_probability(gr.Sum(gr.Largest(gr.Sum(stats.bernoulli(0.5), 2)), 3), 2), 0.75**3, 1e-3)


@pytest.mark.parametrize(
    ("family", "figures"),
    [
        (stats.lognorm, {"mean": 5e-9, "std": 7e-8}),
        (stats.gamma, {"mean": 3e12, "std": 1e10}),
        (stats.weibull_min, {"mean": 1234.5, "median": 400}),
        (stats.lomax, {"mean": 10, "std": 30}),
        (stats.norm, {"mean": -4e6, "std": 2}),
        (stats.beta, {"mean": 0.03, "std": 0.05}),
        (stats.t, {"median": 3, "std": 2, "df": 5}),
        (stats.uniform, {"mean": 10, "std": 1}),
        (stats.poisson, {"mean": 0.004}),
        (stats.binom, {"mean": 8, "std": 2}),
        (stats.geom, {"mean": 40}),
    ],
)
def test_matching(family, figures):
    law = gr.matching(family, **figures)
    for name in figures.keys() - {"df"}:
        assert getattr(law, name)() == pytest.approx(figures[name], rel=1e-7, abs=0)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("Net(expon(), limit=[5, 5], attachment=[0, 3])", "overlap, and cede 2 times the loss from 3 to 5"),
        ("Layer(expon(), limit=[5, 5], attachment=[0, 3, 9])", "one length"),
        ("Layer(expon(), share=40)", "0.4 for 40%"),
        ("-2 * Sum(expon(), 3)", "above 0"),
        ("Sum(expon(), 3) - Layer(Sum(expon(), 3), 2)", "write Net"),
        ("Net(Queue(0.5, expon()), 3, each=True)", "has no terms"),
        ("Sum(matching(lognorm, mean=3), 2)", "too few figures"),
        ("Sum(matching(lomax, mean=3, cv=0.5), 2)", "no lomax law has"),
        ("Sum(1, matching(nbinom, mean=30, std=2))", "variance is above its mean"),
        ("Pert(3, 1, 9)", "low <= mode"),
        ("Sum(Maximum(norm(), horizon=5), 2)", "only simulation can answer"),
    ],
)
def test_bad_input_names_its_cause(text, cause):
    with pytest.raises(gr.InputError, match=cause):
        gr.tail_probability(model_of(text), 5)


def test_an_estimate_is_its_value_in_arithmetic():
    found = gr.value_at_risk(GAMMAS, 0.99)
    assert (2 * found - found / 2, 1 - found, round(found, 1)) == (
        1.5 * found.value,
        1 - found.value,
        round(found.value, 1),
    )
    assert found > 1 and found == found.value and np.log(found) == np.log(found.value)
    assert_near(gr.tail_probability(GAMMAS, found), 0.01, 1e-3, 1e-2)


def test_gross_and_net_are_overlaid_by_return_period():
    ax = gr.tail_curve(GAMMAS, [20, 40]).plot(return_periods=True, label="gross", c="k")
    gr.value_at_risk(gr.Net(GAMMAS, 10, 20), [0.9, 0.99]).plot(ax, return_periods=True, label="net")
    gr.distribution(GAMMAS).plot(ax, return_periods=True, label="whole")
    assert [line.get_label() for line in ax.lines] == ["gross", "net", "whole"] and ax.get_xlabel() == "return period"
    np.testing.assert_allclose(ax.lines[0].get_xdata(), 1 / tail_of_gammas([20, 40]), rtol=4e-3)


def test_summary(cli, tmp_path):
    status, out, _ = cli("summary", "Sum(expon(), 4)", "--periods", "10,200", "--plot", tmp_path / "a.png")
    mean, std, _, ten, _ = (line.split() for line in out.splitlines())
    assert (status, mean[1], std[2], ten[0]) == (0, "4", "2", "10") and (tmp_path / "a.png").exists()
    assert float(ten[1]) == pytest.approx(stats.gamma(4).isf(0.1), rel=1e-3, abs=0)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_a_net_total_keeps_its_atom_at_zero_and_its_small_amounts(unit):
    net = gr.Net(gr.Sum(stats.expon(scale=unit), stats.geom(0.3, loc=-1)), limit=30 * unit, attachment=10 * unit)
    amounts = np.array([-1e-20, 0.0, 1.0, 9.0])
    truths = np.where(amounts < 0, 1.0, 0.7 * np.exp(-0.3 * amounts))
    np.testing.assert_allclose(gr.distribution(net).sf(amounts * unit), truths, rtol=1e-3)
    np.testing.assert_allclose([own.value for own in gr.tail_curve(net, amounts * unit)], truths, rtol=1e-3)
    assert gr.value_at_risk(gr.Net(stats.expon(), 1, 1e9), 1e-9).value == pytest.approx(1e-9, rel=1e-3, abs=0)


def test_a_light_total_in_a_mixture_does_not_cut_a_heavier_component_short():
    mixture = gr.Mixture([gr.Sum(stats.gamma(2), 3), stats.lognorm(2)], [0.3, 0.7])
    for tail in (5e-3, 1e-14):
        assert_near(gr.value_at_risk(mixture, 1 - tail), stats.lognorm(2).isf((1 - (1 - tail)) / 0.7), 1e-3, 1e-9)


def test_a_dependent_total_is_tabulated_down_to_its_lowest_value():
    pair = gr.Dependent(gr.Sum(stats.expon(), 2), gr.ClaytonCopula(2))
    assert gr.tail_probability(pair, 0, method="transform").value == 1
    assert gr.distribution(pair, rtol=0.05).sf(1.6) == pytest.approx(
        gr.tail_probability(pair, 1.6).value, rel=0.01, abs=0
    )
