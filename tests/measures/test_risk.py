import math

import numpy as np
import pytest
from scipy import optimize, stats
from support.closed_forms import closed_sum
from support.reference import RISK, assert_near, label, model_of

import gpurare as gr

MM1 = gr.Queue(stats.expon(), stats.expon(scale=2))


@pytest.mark.parametrize("case", RISK, ids=label)
@pytest.mark.parametrize("measure", [gr.value_at_risk, gr.expected_shortfall])
def test_reference_cases(case, measure):
    assert_near(
        measure(model_of(case["model"]), case["level"], rng=1), case[measure.__name__], 1e-3, case["relative_error"]
    )


@pytest.mark.parametrize("level", [1e-9, 0.01, 0.3, 0.5, 0.99, 1 - 1e-12])
def test_every_level_of_a_gamma_sum(level):
    model = gr.Sum(stats.gamma(2), 10)
    x = stats.gamma(20).ppf(level) if level < 0.9 else stats.gamma(20).isf(1 - level)
    assert_near(gr.value_at_risk(model, level, rng=1), x, 1e-3)
    assert_near(gr.expected_shortfall(model, level, rng=1), 20 * stats.gamma(21).sf(x) / (1 - level), 1e-3)


@pytest.mark.parametrize(
    ("model", "level", "quantile", "shortfall"),
    [
        (gr.Sum(stats.uniform(), 5), 1 - 1e-6, 5 - 120e-6**0.2, 5 - 120e-6**0.2 * 5 / 6),
        (gr.Sum(stats.norm(-3), 9), 0.975, -27 + 3 * 1.959963985, -27 + 3 * stats.norm.pdf(1.959963985) / 0.025),
        (MM1, 0.999, 2 * math.log(500), 2 * math.log(500) + 2),
        (gr.Maximum(stats.laplace_asymmetric(2)), 0.99, math.log(25) / 1.5, (math.log(25) + 1) / 1.5),
        (gr.Maximum(stats.laplace_asymmetric(2), 60), 0.99, math.log(25) / 1.5, (math.log(25) + 1) / 1.5),
    ],
    ids=str,
)
def test_closed_forms(model, level, quantile, shortfall):
    assert_near(gr.value_at_risk(model, level, rtol=0.002, rng=1), quantile, 0.002)
    assert_near(gr.expected_shortfall(model, level, rtol=0.002, rng=1), shortfall, 0.002)


def test_a_power_tail_is_integrated_to_its_end():
    case = RISK[4]
    estimate = gr.expected_shortfall(model_of(case["model"]), case["level"], method="twist", rtol=0.003, rng=1)
    assert_near(estimate, case["expected_shortfall"], 0.003)


def test_the_error_of_a_quantile_is_honest():
    model = gr.Sum(stats.levy(), 10)
    found = [gr.value_at_risk(model, 0.8, method="banded", rtol=0.01, rng=seed) for seed in range(40)]
    errors = np.array([(e.value - stats.levy(scale=100).ppf(0.8)) / e.standard_error for e in found])
    assert abs(errors.mean()) < 4 / math.sqrt(40) and 0.5 < errors.std() < 1.35


@pytest.mark.parametrize(
    "model",
    [gr.Sum(stats.lomax(1), 3), gr.Sum(stats.cauchy(), stats.poisson(2)), gr.Ruin(stats.lomax(2), stats.expon(), 1.1)],
    ids=str,
)
def test_an_infinite_shortfall_is_infinite(model):
    estimate = gr.expected_shortfall(model, 0.99)
    assert (estimate.value, estimate.standard_error, estimate.converged) == (math.inf, 0, True)


def test_a_level_inside_the_atom_at_zero():
    losses = gr.Sum(stats.lognorm(2), stats.poisson(0.1))
    for model in (losses, MM1, gr.Sum(stats.norm(), stats.poisson(0.1)), gr.Maximum(stats.norm(-1))):
        estimate = gr.value_at_risk(model, 0.4, rng=1)
        assert (estimate.value, estimate.standard_error) == (0, 0)
    assert_near(gr.expected_shortfall(losses, 0.4, rng=1), 0.1 * math.exp(2) / 0.6, 1e-3)
    assert_near(gr.expected_shortfall(MM1, 0.4, method="siegmund", rtol=0.003, rng=1), 1 / 0.6, 0.003)


def test_an_unstable_queue_has_no_finite_quantile():
    with pytest.warns(gr.AccuracyWarning, match="load"):
        assert gr.value_at_risk(gr.Queue(stats.expon(), 0.5), 0.5).value == math.inf


@pytest.mark.parametrize(
    ("family", "thresholds"), [("gamma", np.linspace(90, -5, 20)), ("levy", [*np.geomspace(10, 1e12, 25), 10])]
)
def test_a_curve_is_right_at_every_threshold(family, thresholds):
    model, tail = closed_sum(family, stats.poisson(5))
    curve = gr.tail_curve(model, thresholds, rtol=0.01, rng=1)
    assert [estimate.threshold for estimate in curve] == list(thresholds)
    for estimate in curve:
        assert_near(estimate, tail(estimate.threshold), 0.01)


def test_a_quantile_where_one_jump_gives_way_to_two():
    model = gr.Sum(stats.truncpareto(2.67, 1350), 29)
    tail = gr.tail_probability(model, 1394, method="transform", rtol=1e-6).value
    assert_near(gr.value_at_risk(model, 1 - tail, method="banded", rtol=1e-4, rng=2), 1394, 1e-4)


def test_close_thresholds_share_draws():
    model, tail = closed_sum("gamma", 10)
    low, high = gr.tail_curve(model, [40, 40.001], method="banded", rtol=0.02, rng=1)
    assert low.value - high.value == pytest.approx(tail(40) - tail(40.001), rel=0.1, abs=0)


def test_the_plot():
    thresholds = [1e2, 1e3, 1e4]
    curve = gr.tail_curve(gr.Sum(stats.lomax(2), 10), thresholds, rtol=0.02, rng=1)
    axes = curve.plot()
    estimate, approximation = axes.lines
    assert (axes.get_xscale(), axes.get_yscale(), len(axes.collections)) == ("log", "log", 1)
    assert list(estimate.get_ydata()) == [e.value for e in curve]
    np.testing.assert_allclose(approximation.get_ydata(), 10 * stats.lomax(2).sf(approximation.get_xdata()), 1e-9)
    assert curve[1:].plot(axes) is axes


@pytest.mark.parametrize("method", ["auto", "transform"])
def test_several_levels_at_once(method):
    model, levels = gr.Sum(stats.gamma(2), 10), [0.999, 0.1, 0.9]
    quantiles, shortfalls = (f(model, levels, method=method, rng=1) for f in (gr.value_at_risk, gr.expected_shortfall))
    for level, x, quantile, shortfall in zip(levels, stats.gamma(20).ppf(levels), quantiles, shortfalls, strict=True):
        assert_near(quantile, x, 1e-3)
        assert_near(shortfall, 20 * stats.gamma(21).sf(x) / (1 - level), 1e-3)
    assert [line.split()[0] for line in str(shortfalls).splitlines()] == ["level", "0.999", "0.1", "0.9"]
    assert list(quantiles.plot().lines[0].get_xdata()) == sorted(levels)


@pytest.mark.parametrize("quantile", [1.002, 1.005, 1.01])
def test_a_quantile_just_past_a_cliff(quantile):
    mean = 1e-4  # so one term ends at 1, and only two or three go further
    tail = stats.poisson.pmf([2, 3], mean) @ [(2 - quantile) ** 2 / 2, 1 - quantile**3 / 6]
    found = gr.value_at_risk(gr.Sum(stats.uniform(), stats.poisson(mean)), 1 - tail, rtol=0.003, rng=1)
    assert_near(found, quantile, 0.003)


@pytest.mark.parametrize("seed", range(4))
def test_a_shortfall_that_comes_from_the_far_end_of_a_wide_count(seed):
    count, n, level = stats.nbinom(0.387, 0.0013), np.arange(1, 40_000), 1 - 2.0**-36
    masses = count.pmf(n) / (1 - level)
    quantile = optimize.brentq(lambda x: masses @ stats.gamma.sf(x, 2 * n) - 1, 1e3, 1e5)
    found = gr.expected_shortfall(gr.Sum(stats.gamma(2), count), level, rng=seed)
    assert_near(found, masses @ (2 * n * stats.gamma.sf(quantile, 2 * n + 1)), 1e-3)


def test_a_search_steps_back_from_past_the_end_of_the_tables():
    law = stats.Mixture([stats.Normal(sigma=0.001), stats.Normal(mu=51.4, sigma=0.00263)], weights=[0.728, 0.272])
    both_far = stats.norm(102.8, 0.00263 * math.sqrt(2))
    found = gr.value_at_risk(gr.Sum(law, 2), 0.95, method="transform", rtol=1e-5)
    assert_near(found, both_far.isf(0.05 / 0.272**2), 1e-5)


def test_a_level_at_the_edge_of_an_atom_is_named_and_a_smaller_tolerance_settles_it():
    walk = gr.Maximum(gr.Empirical([-2, -3, 5], [2 / 105, 15 / 105, 88 / 105]), 2)  # below 10 with chance 0.297596
    with pytest.warns(gr.AccuracyWarning, match="edge of an atom"):
        assert not gr.value_at_risk(walk, 0.298, rtol=0.01, rng=1).converged
    assert gr.value_at_risk(walk, 0.298, rtol=1e-4, rng=1).value == 10


@pytest.mark.parametrize("unit", [1e-250, 1e-160, 1e160, 1e250])
@pytest.mark.parametrize("method", ["banded", "transform"])
def test_a_shortfall_in_units_whose_square_no_double_holds(unit, method):
    total = stats.gamma(42)
    truth = unit * 42 * stats.gamma(43).sf(total.isf(0.001)) / 0.001
    law = stats.gamma(2, scale=unit)
    for model in (gr.Sum(law, 21), gr.Portfolio(gr.Sum(law, 20), law)):
        assert_near(gr.expected_shortfall(model, 0.999, method=method, rng=1), truth, 1e-3)
