"""The default call is right, or says that it is not."""

import math
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support.closed_forms import closed_sum, threshold_for
from support.reference import TAILS, assert_near, assert_solves, cases, label, model_of

import gpurare as gr
from gpurare.methods.base import Solving

COUNTS = [2, 3, 17, 150, stats.poisson(0.2), stats.poisson(12), stats.geom(0.3)]


@pytest.mark.parametrize("case", TAILS, ids=label)
def test_every_reference_case(case):
    assert assert_solves(case, 0.01).converged


@pytest.mark.parametrize("family", ["gamma", "normal", "levy", "cauchy"])
@given(count=st.sampled_from(COUNTS), digits=st.floats(0.3, 100), unit=st.sampled_from([1e-6, 1, 1e6]))
def test_closed_forms_from_one_half_to_1e_100(family, count, digits, unit):
    model, tail = closed_sum(family, count, unit)
    threshold = threshold_for(tail, 10**-digits)
    rtol = 0.001
    assert_near(
        gr.tail_probability(model, threshold * unit, rtol=rtol, rng=int(1000 * digits)),
        tail(threshold * unit / unit),
        rtol,
    )


@pytest.mark.parametrize("method", ["auto", "twist", "conditional", "asymmetric", "dynamic", "sisr", "sisr_guided"])
def test_the_unit_changes_nothing(method):
    found = [
        gr.tail_probability(
            gr.Sum(stats.lomax(2.5, scale=unit), 8), 300 * unit, method=method, replicates=10_000, rng=4
        )
        for unit in (1, 1e6, 1e-6)
    ]
    for other in found[1:]:
        assert other.value == pytest.approx(found[0].value, abs=found[0].standard_error / 10, rel=0)
        assert other.standard_error == pytest.approx(found[0].standard_error, rel=0.1, abs=0)


@pytest.mark.parametrize("gap", [0.9, 0.1, 1e-4])
def test_a_bounded_law_near_its_end(gap):
    assert_near(gr.tail_probability(gr.Sum(stats.uniform(), 6), 6 - gap, rtol=0.005, rng=1), gap**6 / 720, 0.005)


def test_a_density_that_is_infinite_at_its_end():
    # Two terms with the tail sqrt(1 - x) pass 2 - gap with probability gap pi / 4.
    model = gr.Sum(stats.beta(1, 0.5), 2)
    assert_near(gr.tail_probability(model, 2 - 1e-5, rtol=0.005, rng=1), 1e-5 * math.pi / 4, 0.005)


def test_a_random_sum_of_bounded_negative_terms():
    n = np.arange(1, 4)  # each term is at most -1
    truth = stats.poisson(9).pmf(0) + stats.poisson(9).pmf(n) @ [stats.irwinhall(k).sf(2 * k - 3.7) for k in n]
    model = gr.Sum(stats.uniform(-2), stats.poisson(9))
    assert_near(gr.tail_probability(model, -3.7, rtol=0.005, rng=1), truth, 0.005)


@pytest.mark.parametrize("case", [case for case in cases("hard") if case["threshold"] in (2100, 2300)], ids=label)
def test_a_jump_and_a_shift_of_the_sum_are_both_sampled_well(case):
    estimate = gr.tail_probability(model_of(case["model"]), case["threshold"], replicates=20_000, rng=1)
    assert_near(estimate, case["probability"], 2e-3)


def test_a_rough_pilot_does_not_fool_the_choice():
    model, tail = closed_sum("gamma", 1000)
    for seed in range(4):
        assert_near(gr.tail_probability(model, threshold_for(tail, 1e-20), rtol=0.03, rng=seed), 1e-20, 0.03)


def test_a_very_wide_range_of_scales():
    model, tail = closed_sum("levy", stats.geom(0.25))
    assert_near(gr.tail_probability(model, 1e22, rng=1), tail(1e22), 1e-3)


def test_auto_picks_a_cheaper_simulation_where_there_is_one(monkeypatch):
    monkeypatch.setattr(Solving, "work", 2**40)
    model, tail = closed_sum("cauchy", 20)
    far, near = (
        gr.tail_probability(model, 1e9, rtol=1e-6, backend="cpu", rng=1),
        gr.tail_probability(model, -5, rtol=3e-4, backend="cpu", rng=1),
    )
    assert_near(far, tail(1e9), 1e-6)
    assert_near(near, tail(-5), 3e-4)
    assert (far.method, near.method) == ("conditional", "crude")


@pytest.mark.parametrize("case", [cases("hard")[i] for i in (0, 3, 8, 11)], ids=label)
def test_intervals_cover(case):
    model = model_of(case["model"])
    found = [gr.tail_probability(model, case["threshold"], method="banded", rtol=0.02, rng=seed) for seed in range(60)]
    errors = np.array([(e.value - case["probability"]) / e.standard_error for e in found])
    assert (np.abs(errors) < 1.96).sum() >= stats.binom(60, 0.95).ppf(0.002)
    assert abs(errors.mean()) < 4 / math.sqrt(60) and errors.std() < 1.3


@pytest.mark.parametrize("case", cases("hard")[2:4], ids=label)
@pytest.mark.parametrize("options", [{"replicates": 100_000}, {"max_seconds": 2}], ids=str)
def test_conditional_warns_outside_its_range(case, options):
    with pytest.warns(gr.AccuracyWarning) as caught:
        estimate = gr.tail_probability(
            model_of(case["model"]), case["threshold"], method="conditional", rng=1, **options
        )
    assert "use method 'banded'" in estimate.warnings[0] == str(caught[0].message)
    assert abs(estimate.value - case["probability"]) < 4 * estimate.standard_error


@pytest.mark.parametrize("seed", range(5))
def test_conditional_does_not_warn_inside_its_range(seed):
    assert not gr.tail_probability(gr.Sum(stats.lognorm(1), 100), 665, method="conditional", rng=seed).warnings


@pytest.mark.parametrize(
    "method",
    ["crude", "twist", "conditional", "asymmetric", gr.methods.Dynamic(tail_index=3), "sisr", "sisr_guided"],
    ids=str,
)
def test_an_error_bar_holds_even_where_a_method_is_out_of_its_depth(method):
    for case in cases("hard")[:4]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", gr.AccuracyWarning)
            estimate = gr.tail_probability(
                model_of(case["model"]), case["threshold"], method=method, replicates=3000, rng=1
            )
        assert abs(estimate.value - case["probability"]) < 4 * estimate.standard_error, (case, estimate)


def test_no_hits_is_not_an_error_of_zero():
    with pytest.warns(gr.AccuracyWarning, match="no replicate of 'crude' reached"):
        estimate = gr.tail_probability(gr.Sum(stats.norm(), 4), 20, method="crude", replicates=1000, rng=1)
    assert estimate.value == 0 and estimate.confidence_interval()[1] == pytest.approx(3e-3, rel=0.1, abs=0)


def test_equal_values_are_not_an_error_of_zero():
    estimate = gr.tail_probability(gr.Sum(stats.lomax(1.5), 3), 1e100, method="conditional", rng=1)
    assert estimate.value == pytest.approx(3e-150, rel=1e-9, abs=0) and 1e-11 < estimate.relative_error < 1e-8


def test_a_short_run_warns():
    with pytest.warns(gr.AccuracyWarning, match="too few"):
        gr.tail_probability(gr.Sum(stats.lomax(1.5), 3), 1e4, method="twist", replicates=40, rng=1)


def test_a_tolerance_below_the_tables_error_is_not_claimed():
    with pytest.warns(gr.AccuracyWarning, match="tables limit"):
        assert not gr.tail_probability(
            gr.Sum(stats.lomax(1.5), 3), 1e100, method="conditional", rtol=1e-13, rng=1
        ).converged
