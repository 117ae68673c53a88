"""Ruin within a time, and the risk measures of walks."""

import math

import numpy as np
import pytest
from scipy import stats
from support.reference import ask, assert_near, label, questions

import gpurare as gr

CASES = questions("ruin within a time")


@pytest.mark.parametrize("question", CASES, ids=label)
def test_reference_cases(question):
    assert_near(ask(question, rtol=0.003, rng=1), question["truth"], 0.003, question["relative_error"])


def test_crude_beside_it():
    assert_near(ask(CASES[2], method="crude", rtol=0.003, rng=1), CASES[2]["truth"], 0.003)


def test_constant_waits_are_a_maximum_with_that_many_steps():
    timed = gr.tail_probability(gr.Ruin(stats.lomax(2), 0.1, 15, horizon=0.7), 40, rtol=0.003, rng=1)
    stepped = gr.tail_probability(gr.Maximum(stats.lomax(2, loc=-1.5), 7), 40, rtol=0.003, rng=2)
    assert_near(timed, stepped.value, 0.003, 0.003)


def test_a_long_horizon_meets_the_all_time_value():
    model = gr.Ruin(stats.expon(), stats.expon(), 1.5, horizon=1000)
    assert_near(gr.tail_probability(model, 30, rtol=0.003, rng=1), math.exp(-10) / 1.5, 0.003)


@pytest.mark.parametrize("rate", [0.5, 3.0], ids=["too small a premium", "enough"])
def test_gamma_waits_agree_with_plain_simulation(rate):
    random, size = np.random.default_rng(1), (200_000, 30)
    times = np.cumsum(random.gamma(3, 1 / 3, size), axis=1)
    peaks = np.where(times <= 8, np.cumsum(random.lognormal(size=size), axis=1) - rate * times, 0).max(
        axis=1, initial=0
    )
    model, plain = gr.Ruin(stats.lognorm(1), stats.gamma(3, scale=1 / 3), rate, 8), np.mean(peaks > 10)
    assert_near(gr.tail_probability(model, 10, rtol=0.005, rng=1), plain, 0.005, (plain * size[0]) ** -0.5)
    assert_near(gr.expected_value(model, rtol=0.005, rng=1), peaks.mean(), 0.005, stats.sem(peaks) / peaks.mean())


def test_the_capital_for_a_ruin_probability():
    case = CASES[5]
    model = gr.Ruin(stats.lognorm(1), stats.expon(scale=0.1), 20, horizon=5)
    assert_near(gr.value_at_risk(model, 1 - case["truth"], rng=1), case["threshold"], 1e-3)


@pytest.mark.parametrize(("horizon", "message"), [(0, "above 0"), (1e9, "past the limit")])
def test_bad_horizons(horizon, message):
    with pytest.raises(gr.InputError, match=message):
        gr.tail_probability(gr.Ruin(stats.expon(), stats.expon(), 2, horizon), 5)


def test_a_heavy_walks_shortfall_from_one_run_equals_the_geometric_sums():
    model = gr.Queue(stats.lomax(3.5), stats.expon(scale=0.8))
    by_sum = gr.expected_shortfall(model, 0.99, method="transform", rtol=1e-5)
    by_walk = gr.expected_shortfall(model, 0.99, method="blanchet_glynn", rtol=0.005, rng=1)
    assert_near(by_walk, by_sum.value, 0.005, 1e-5)
    pollaczek_khinchine = stats.lomax(3.5).moment(2) / 0.8 / (2 * (1 - 0.5))
    assert_near(gr.expected_value(model, method="blanchet_glynn", rtol=0.005, rng=1), pollaczek_khinchine, 0.005)
