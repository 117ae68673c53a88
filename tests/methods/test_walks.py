import math

import numpy as np
import pytest
from scipy import linalg, special, stats
from support.reference import assert_near, assert_solves, cases, coefficient_of_variation, label

import gpurare as gr
from gpurare import methods

TABLE_2 = cases("blanchet-glynn table 2")


@pytest.mark.parametrize("case", cases("blanchet-glynn"), ids=label)
def test_blanchet_glynn(case):
    estimate = assert_solves(case, 0.005, method="blanchet_glynn", replicates=300 if case["threshold"] > 700 else 2000)
    assert estimate.method == "blanchet_glynn"
    assert coefficient_of_variation(estimate) < 1.25 * case.get("printed_cv", 1)


@pytest.mark.parametrize("case", TABLE_2, ids=label)
def test_the_papers_approximation(case):
    estimate = assert_solves(case, 0.01, method=methods.BlanchetGlynn(solve=False))
    assert coefficient_of_variation(estimate) < 1.25 * case["printed_cv"]


def test_a_given_shift():
    assert_solves(TABLE_2[0], 0.01, method=methods.BlanchetGlynn(a_star=-10))


@pytest.mark.parametrize(("service", "threshold"), [(stats.weibull_min(0.85), 80), (stats.lognorm(0.4), 12)])
def test_the_walk_and_the_geometric_sum_agree_on_nearly_light_tails(service, threshold):
    model = gr.Queue(service, stats.expon(scale=1.4))
    by_sum = gr.tail_probability(model, threshold, method="banded", rtol=0.005, rng=1)
    assert by_sum.method == "banded"
    assert_near(
        gr.tail_probability(model, threshold, method="blanchet_glynn", rtol=0.005, rng=1), by_sum.value, 0.005, 0.005
    )


def test_the_papers_approximation_warns_where_it_is_far_off():
    with pytest.warns(gr.AccuracyWarning) as caught:
        gr.tail_probability(
            gr.Maximum(stats.weibull_min(0.9, loc=-1.5)), 60, method=methods.BlanchetGlynn(a_star=0), replicates=500
        )
    assert "far from the true tail" in str(caught[0].message)


@pytest.mark.parametrize("method", ["siegmund", "auto"])
def test_the_mm1_queue_at_1e_30(method):
    threshold = math.log(0.5 / 1e-30) / 0.5
    estimate = gr.tail_probability(
        gr.Queue(stats.expon(), stats.expon(scale=2)), threshold, method=method, rtol=0.005, rng=1
    )
    assert_near(estimate, 1e-30, 0.005)


def test_the_dm1_queue():
    sigma = 0.20318786997997995  # the root of s = exp(-2 (1 - s))
    assert sigma == pytest.approx(math.exp(-2 * (1 - sigma)), rel=1e-6, abs=0)
    estimate = gr.tail_probability(gr.Queue(stats.expon(), 2), 30, rtol=0.003, rng=1)
    assert_near(estimate, sigma * math.exp(-(1 - sigma) * 30), 0.003)


def test_ruin_with_exponential_claims():
    model = gr.Ruin(stats.expon(scale=2), stats.expon(scale=0.5), premium_rate=5)
    assert_near(gr.tail_probability(model, 100, rtol=0.005, rng=1), 0.8 * math.exp(-0.1 * 100), 0.005)
    assert gr.tail_probability(model, 0).value == pytest.approx(0.8, rel=1e-9, abs=0)


@pytest.mark.parametrize("method", ["conditional", "dynamic", "asymmetric"])
def test_sum_methods_take_poisson_arrivals(method):
    assert assert_solves(cases("blanchet-glynn table 1")[2], 0.01, method=method).method == method


@pytest.mark.parametrize("method", ["crude", "sisr", "banded"])
def test_sparre_andersens_law(method):
    estimate = gr.tail_probability(gr.Maximum(stats.cauchy(), horizon=12), 0, method=method, rtol=0.004, rng=1)
    assert_near(estimate, 1 - math.comb(24, 12) / 4**12, 0.004)


def test_a_long_horizon_with_a_light_tail_is_the_all_time_maximum():
    estimate = gr.tail_probability(gr.Maximum(stats.laplace_asymmetric(2), horizon=200), 20, rtol=0.01, rng=1)
    assert_near(estimate, math.exp(-30) / 4, 0.01)


@pytest.mark.parametrize(
    ("model", "why"),
    [
        (gr.Queue(stats.expon(), stats.expon()), "load is 1"),
        (gr.Queue(stats.lomax(2.5), 0.5), "load is 1.33"),
        (gr.Ruin(stats.lognorm(1), stats.expon(), 1.5), "premium rate does not exceed 1.648"),
        (gr.Ruin(stats.lomax(0.9), 1, 1e6), "infinite mean"),
        (gr.Maximum(stats.t(3)), "mean is 0"),
    ],
    ids=str,
)
def test_a_drift_that_is_not_negative_gives_exactly_1(model, why):
    with pytest.warns(gr.AccuracyWarning, match=why):
        estimate = gr.tail_probability(model, 1e9)
    assert (estimate.value, estimate.standard_error) == (1, 0)


@pytest.mark.parametrize(("index", "threshold"), [(1.9, 5), (1.5, 50), (1.2, 1e12)])
def test_walks_of_infinite_variance_end_and_agree_with_the_geometric_sum(index, threshold):
    model = gr.Queue(stats.lomax(index), stats.expon(scale=3 / (index - 1)))
    by_sum = gr.tail_probability(model, threshold, method="banded", rtol=5e-4, rng=1)
    by_walk = gr.tail_probability(model, threshold, method="blanchet_glynn", rtol=0.005, rng=1)
    assert_near(by_walk, by_sum.value, 0.005, 5e-4)


def test_service_times_with_an_infinite_density():
    n = np.arange(1, 5000)
    waits = -np.expm1(-(stats.gamma(0.1 * n).sf(0.3 * n) / n).sum())  # Spitzer's identity
    assert_near(gr.tail_probability(gr.Queue(stats.gamma(0.1), 0.3), 0, rtol=0.005, rng=1), waits, 0.005)


def test_steps_that_are_nearly_all_alike():
    model = gr.Queue(stats.weibull_min(0.15), 5200.0)
    solved = gr.tail_probability(model, 1e7, replicates=400, rng=1)
    paper = gr.tail_probability(model, 1e7, method=gr.methods.BlanchetGlynn(solve=False), replicates=4000, rng=2)
    assert paper.relative_error < 0.004 and solved.relative_error < 0.004
    assert abs(solved.value - paper.value) < 4 * np.hypot(solved.standard_error, paper.standard_error)


def zipf_queue_tail(a, served, threshold, states=3000):
    """Solves Lindley's equation on the whole numbers. Past `states`, one big jump stands in for the tail."""
    law, gaps = stats.zipf(a), np.arange(states)
    steps = linalg.toeplitz(law.pmf(gaps + served), law.pmf(served - gaps))
    far = special.zeta(a - 1, states + served) / (a - 1) / special.zeta(a) / (served - law.mean())
    leaving = law.cdf(gaps + served - states)
    return linalg.solve(np.eye(states) - steps, law.sf(gaps + served) + far * leaving)[threshold]


@pytest.mark.parametrize(("a", "served"), [(5, 2), (4.5, 3), (5, 40)])
@pytest.mark.parametrize(("method", "rtol"), [("auto", 1e-3), ("transform", 1e-5)])
def test_a_heavy_walk_on_a_lattice(a, served, method, rtol):
    truth = zipf_queue_tail(a, served, 20)
    for model in (gr.Queue(stats.zipf(a), served), gr.Maximum(stats.zipf(a, loc=-served))):
        assert_near(gr.tail_probability(model, 20, method=method, rtol=rtol, rng=1), truth, rtol, 1e-6)


def test_a_lattice_finer_than_the_claims():
    """With steps of X - 1.5, twice the walk has steps of 2 X - 3."""
    gaps, law = np.arange(3000), stats.zipf(6)
    steps = linalg.toeplitz(law.pmf((gaps + 3) / 2), law.pmf((3 - gaps) / 2))
    truth = linalg.solve(np.eye(len(gaps)) - steps, law.sf((gaps + 3) // 2))[21]
    model = gr.Ruin(law, 0.5, premium_rate=3)
    assert_near(gr.tail_probability(model, 10.7, method="transform", rtol=1e-5), truth, 1e-5, 1e-7)


def test_a_short_lattice_under_a_continuous_tail_meets_the_tolerance():
    weight, tail = 1e-6, stats.lomax(4, loc=150, scale=100)
    body = gr.Empirical([0, 1, 150], weights=[0.6, 0.4 - 1e-12, 1e-12])
    queue = gr.Queue(gr.Mixture([body, tail], weights=[1 - weight, weight]), 1)
    # The body never rises, so one big jump is all but exact. Summing over whole steps takes off half of one.
    one_big_jump = weight * (tail.mean() - 100.5) / (0.6 - weight * tail.mean())
    assert_near(gr.tail_probability(queue, 100, rtol=0.005, rng=1), one_big_jump, 0.005, 1e-3)


def test_a_walk_with_too_many_atoms_to_sum_over_warns_of_its_wider_error():
    data = gr.Empirical(np.random.default_rng(1).lognormal(size=10**5))
    claims = gr.Splice(data, stats.genpareto(0.3, loc=3, scale=2), threshold=3)
    with pytest.warns(gr.AccuracyWarning, match="tables limit"):
        for_ever = gr.tail_probability(gr.Ruin(claims, 1, 2.4), 24, rng=1)
    assert for_ever.relative_error < 0.03
    assert_near(gr.tail_probability(gr.Ruin(claims, 1, 2.4, 3000), 24, rtol=0.005, rng=1), for_ever.value, 0.005, 0.003)


def test_a_difference_whose_table_ends_early_is_refused():
    with pytest.raises(gr.InputError, match="too irregular to tabulate"):
        gr.tail_probability(gr.Queue(stats.zipf(6), stats.gamma(2, scale=0.763)), 15)


# In the first, the correction to Poisson arrivals is over twice what the test lets pass.
FAR_WALKS = [
    (gr.Queue(stats.lomax(2.5, scale=1.5), 1.05), 2500),
    (gr.Queue(stats.lognorm(1.5), stats.gamma(0.3, scale=13)), 3e4),
    (gr.Ruin(stats.lomax(1.8), stats.uniform(), premium_rate=3.2), 2000),
    (gr.Maximum(stats.lomax(2.5, loc=-0.8)), 1000),
]


@pytest.mark.parametrize(("model", "threshold"), FAR_WALKS)
def test_the_expansion_of_a_far_walk_agrees_with_its_simulation(model, threshold):
    expanded = gr.tail_probability(model, threshold, rtol=0.005)
    simulated = gr.tail_probability(model, threshold, method="blanchet_glynn", rtol=0.001, rng=1)
    assert (expanded.method, expanded.replicates) == ("transform", 0)
    assert_near(simulated, expanded.value, 0.001, expanded.relative_error / 4)


def test_the_expansion_gives_a_stop_loss():
    layer = gr.Layer(gr.Queue(stats.lomax(3, scale=2), 1.25), attachment=1500)
    expanded = gr.expected_value(layer, rtol=0.005)
    assert expanded.method == "transform"
    simulated = gr.expected_value(layer, method="blanchet_glynn", rtol=0.002, rng=1)
    assert_near(simulated, expanded.value, 0.002, expanded.relative_error / 4)


def test_a_walk_too_long_to_simulate():
    service, wait = stats.lomax(2.5), stats.gamma(2, scale=0.5)
    one_big_jump = 1e9**-1.5 / 1.5 / (1 - service.mean())
    assert_near(gr.tail_probability(gr.Queue(service, wait), 1e9), one_big_jump, 1e-3, 1e-7)
    # With I(b) = 4 b^-0.25 and a drift of -4, the second order moves this quantile by 0.3%.
    assert_near(gr.value_at_risk(gr.Queue(stats.lomax(1.25), 8), 0.999), 1e12, 1e-3, 2e-3)


def test_a_quantile_stays_with_the_expansion_when_that_declines_only_further_digits():
    service, wait = stats.lomax(1.75), stats.invweibull(4.29, scale=1.1757)
    found = gr.value_at_risk(gr.Queue(service, wait), 0.99, rng=1)
    assert found.method == "transform"
    # With u the chance of one big jump, the tail is u + c u^2. The walk's own drift moves that quantile by about 1%.
    c = -(special.gamma(0.25) ** 2) / special.gamma(-0.5)
    u = (math.sqrt(1 + 4 * c * 0.01) - 1) / (2 * c)
    assert_near(found, (u * 0.75 * (wait.mean() - service.mean())) ** (-1 / 0.75), 1e-3, 0.01 / 2)


def test_blanchet_glynn_finds_a_rare_heavy_part_far_from_the_rest():
    service = gr.Mixture([stats.gamma(2, scale=0.2), stats.lognorm(1, loc=1e4)], [1 - 1e-8, 1e-8])
    found = gr.tail_probability(
        gr.Queue(service, stats.gamma(2, scale=0.5)), 200, method="blanchet_glynn", rtol=0.02, rng=1
    )
    # One such job keeps the queue above 200 until its work is done, at the rate that the others leave free.
    assert_near(found, 1e-8 * (1e4 + np.exp(0.5) - 200) / (1 - 0.4), 0.02, 1e-3)
