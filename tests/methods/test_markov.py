"""Steps that follow a Markov chain."""

import numpy as np
import pytest
from scipy import stats
from support.reference import ask, assert_near, label, model_of, questions

import gpurare as gr

MOVES = [[0.9, 0.1], [0.3, 0.7]]


@pytest.mark.parametrize(("method", "rtol"), [("auto", 1e-3), ("sisr", 0.02)])
@pytest.mark.parametrize("question", questions("markov"), ids=label)
def test_reference_cases(question, method, rtol):
    assert_near(ask(question, method=method, rtol=rtol, rng=1), question["truth"], rtol, question["relative_error"])


@pytest.mark.parametrize("steps", [1, 7, 10**4, 10**7])
def test_states_that_are_alike_give_the_independent_answer(steps):
    model, whole = gr.Sum(gr.Markov([stats.gamma(2)] * 2, MOVES), steps), stats.gamma(2 * steps)
    assert_near(gr.tail_probability(model, whole.isf(1e-9), rtol=0.003), 1e-9, 0.003, 1e-7)
    x = whole.isf(0.01)
    assert_near(gr.value_at_risk(model, 0.99), x, 1e-3)
    assert_near(gr.expected_shortfall(model, 0.99), 2 * steps * stats.gamma(2 * steps + 1).sf(x) / 0.01, 1e-3)


def test_a_maximum_of_like_states_is_the_plain_one():
    step = stats.t(3, loc=-0.5)
    plain, chain = gr.Maximum(step, 30), gr.Maximum(gr.Markov([step, step], MOVES), 30)
    for function, at in ((gr.tail_probability, 0), (gr.tail_probability, 40), (gr.expected_shortfall, 0.99)):
        other = function(plain, at, rtol=0.003, rng=1)
        assert_near(function(chain, at, rtol=0.003, rng=1), other.value, 0.003, other.relative_error)


def test_crude_and_the_mean():
    model = gr.Sum(gr.Markov([1.0, 0.0], MOVES, start=1), 3)
    assert_near(gr.tail_probability(model, 1, method="crude", rtol=0.01, rng=1), 0.3 * 0.9, 0.01)
    assert_near(gr.expected_value(2 * model), 2 * (0.3 + 0.3 * 0.9 + 0.7 * 0.3), 1e-9)


def test_a_state_may_be_a_whole_sum_and_the_walk_a_part():
    years = gr.Sum(gr.Markov([gr.Sum(stats.expon(), 2), gr.Sum(stats.expon(), 5)], [[0, 1], [1, 0]]), 4)
    assert_near(gr.tail_probability(years + stats.gamma(6), 50), stats.gamma(20).sf(50), 1e-3)
    np.testing.assert_allclose(gr.distribution(years).isf([0.5, 1e-9]), stats.gamma(14).isf([0.5, 1e-9]), rtol=1e-3)


def test_the_stationary_law_keeps_a_rare_states_digits():
    start, _ = gr.Markov([1, 2], [[1 - 1e-15, 1e-15], [0.5, 0.5]]).chain()
    assert start[1] == pytest.approx(2e-15, rel=1e-12, abs=0)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("Sum(Markov([1, 2], [[0.9, 0.3], [0.1, 0.7]]), 5)", "looks transposed"),
        ("Sum(Markov([1, 2], [[1.1, -0.1], [0.5, 0.5]]), 5)", "negative entry"),
        ("Sum(Markov([1, 2, 3], [[0.9, 0.1], [0.3, 0.7]]), 5)", "must have 3 rows"),
        ("Sum(Markov([1, 2], [[1, 0], [0, 1]]), 5)", "several stationary laws.*give start"),
        ("Sum(Markov([1, 2], [[1, 0], [0, 1]], 2), 5)", "from 0 to 1"),
        ("Sum(Markov([1], [[1]]), poisson(3))", "only in a Sum with a fixed count"),
        ("Maximum(Markov([1], [[1]]))", "Maximum with a horizon"),
        ("Markov([1], [[1]])", "only in a Sum"),
        ("Sum(Markov([expon()], [[1]]), 4)", "'banded' does not apply to Markov steps: use 'sisr'"),
    ],
)
def test_bad_input_names_its_cause(text, cause):
    with pytest.raises(gr.InputError, match=cause):
        gr.tail_probability(model_of(text), 5, method="banded")
