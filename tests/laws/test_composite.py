"""Laws with atoms, and laws made from other laws."""

import math
import pickle
from functools import partial

import numpy as np
import pytest
from scipy import stats
from support.reference import ask, assert_near, label, model_of, questions

import gpurare as gr
from gpurare import methods

LOMAX = stats.lomax(1.5)
CAPPED = gr.Sum(gr.Layer(LOMAX, limit=10), 3)
SIMULATORS = ["banded", "conditional", "asymmetric", "twist", "sisr", "crude"]


@pytest.mark.parametrize("question", questions("atoms"), ids=label)
def test_reference_cases_by_the_default_call(question):
    assert_near(ask(question, rng=1), question["truth"], 1e-3, question["relative_error"])


@pytest.mark.parametrize("method", [*SIMULATORS, "transform"])
@pytest.mark.parametrize("question", questions("atoms")[:2], ids=label)
def test_every_method_is_strict_at_a_multiple_of_the_limit(question, method):
    assert_near(ask(question, method=method, rtol=0.002, rng=1), question["truth"], 0.002, question["relative_error"])


@pytest.mark.parametrize("method", [*SIMULATORS, "transform"])
def test_every_method_settles_ties(method):
    dice = gr.Sum(stats.randint(1, 7), 4)
    assert_near(gr.tail_probability(dice, 21, method=method, rtol=0.005, rng=1), 15 / 6**4, 0.005)


@pytest.mark.parametrize("method", ["auto", "banded", "crude", "transform"])
def test_decimal_atoms_add_up_as_on_paper(method):
    model = gr.Sum(gr.Empirical([0.1, 0.2, 0.7]), 3)
    assert_near(gr.tail_probability(model, 0.3, method=method, rng=1), 26 / 27, 1e-3)


@pytest.mark.parametrize("method", ["auto", "banded", "transform"])
@pytest.mark.parametrize("unit", [0.1, 1, 2.5e6])
def test_a_quantile_in_an_atom_is_that_atom(method, unit):
    estimate = gr.value_at_risk(gr.Sum(unit, stats.poisson(3)), 0.99, method=method, rng=1)
    assert (estimate.value, estimate.standard_error) == (float(f"{8 * unit:.12g}"), 0)


def test_a_quantile_in_the_atom_at_the_limit():
    model = gr.Sum(gr.Layer(LOMAX, limit=10), stats.poisson(0.05))
    assert gr.value_at_risk(model, 0.999, rng=1).value == 10


def test_the_md1_queue():
    load, x = 0.7, 4.5
    k = np.arange(5)  # Erlang's formula
    waits = 1 - (1 - load) * ((load * (k - x)) ** k / [math.factorial(j) for j in k]) @ np.exp(load * (x - k))
    model = gr.Queue(1.0, stats.expon(scale=1 / load))
    for method in ("auto", "siegmund"):
        assert_near(gr.tail_probability(model, x, method=method, rtol=0.003, rng=1), waits, 0.003)


def test_a_walk_of_whole_steps():
    coin = gr.Empirical([-1, 1], weights=[0.7, 0.3])
    assert_near(gr.tail_probability(gr.Maximum(coin), 20, rng=1), (3 / 7) ** 21, 1e-3)
    assert_near(gr.tail_probability(gr.Maximum(coin, 9), 8, rtol=0.005, rng=1), 0.3**9, 0.005)


@pytest.mark.parametrize(
    ("law", "x", "tail"),
    [
        (gr.Layer(LOMAX, 750, 250), 0, 251**-1.5),
        (gr.Layer(LOMAX, 750, 250), 749, 1000**-1.5),
        (gr.Layer(LOMAX, 750, 250), 750, 0),
        (gr.Layer(LOMAX, attachment=1e20, per_payment=True), 1e20, 2**-1.5),
        (gr.Layer(gr.Layer(LOMAX, 100, 10), 50, 20), 5, 36**-1.5),
        (gr.Truncated(stats.norm(), 30, 31), 30.5, (stats.truncnorm(30, 31).sf(30.5))),
        (gr.Truncated(stats.poisson(2), 0, 2), 1, 0.5),
        (gr.Mixture([stats.expon(), stats.norm(1e7, 1)], [1, 1e-40]), 1e7, 0.5e-40),
        (gr.Mixture([3, gr.Mixture([5, stats.uniform(4, 2)])]), 5, 1 / 8),
        (gr.Splice(stats.expon(), stats.pareto(2), 3), 30, math.exp(-3) / 100),
        (gr.Splice(stats.uniform(0, 2), stats.pareto(2), 2, body_weight=0.9), 1, 0.55),
    ],
    ids=str,
)
def test_a_laws_own_tail(law, x, tail):
    for same in (law, model_of(repr(pickle.loads(pickle.dumps(law))))):
        estimate = gr.tail_probability(same, x)
        assert (
            abs(estimate.value - tail) <= 4 * estimate.standard_error + 1e-9 * tail and estimate.relative_error < 1e-5
        )


def test_a_remote_attachment_takes_no_more_replicates_than_a_low_one():
    found = []
    for attachment, claims in ((1, 2), (1e4, 1e6)):
        model = gr.Sum(gr.Layer(LOMAX, attachment=attachment), stats.poisson(claims))
        found.append(gr.tail_probability(model, 1e3 * attachment, method="banded", rng=1))
        assert_near(found[-1], gr.tail_probability(model, 1e3 * attachment, method="transform").value, 1e-3, 1e-4)
    assert found[1].replicates < 3 * found[0].replicates


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: gr.Layer(LOMAX, limit=-1), "must be above 0"),
        (lambda: gr.Layer(LOMAX, deductible=5), "'attachment'"),
        (lambda: gr.Layer(LOMAX, cover=5), "width and not its top"),
        (lambda: gr.Layer(stats.uniform(), attachment=2, per_payment=True), "no probability above 2"),
        (lambda: gr.Truncated(LOMAX, 3, 3), "empty"),
        (lambda: gr.Truncated(stats.poisson(2), 0.2, 0.8), "no probability"),
        (lambda: gr.Mixture([LOMAX, 1], [0.5, 0.6]), "add up to 1"),
        (lambda: gr.Mixture([LOMAX, 1], [1.5, -0.5]), "negative"),
        (lambda: gr.Mixture([LOMAX], [0.5, 0.5]), "1 laws but 2 weights"),
        (lambda: gr.Splice(stats.uniform(), LOMAX, 2), "give body_weight"),
        (lambda: gr.Splice(LOMAX, LOMAX, 2, body_weight=1.5), "from 0 to 1"),
        (lambda: gr.Sum(LOMAX, gr.Mixture([0.5, 2])), "not whole numbers"),
        (lambda: gr.tail_probability(CAPPED, 20, method=methods.Dynamic()), "regularly varying"),
    ],
)
def test_bad_terms(make, message):
    with pytest.raises(gr.InputError, match=message):
        make()


@pytest.mark.parametrize("end", [10, math.inf], ids=["stops short", "jumps"])
def test_a_law_of_ones_own_with_an_atom_is_pointed_to_layer(end):
    class Capped(stats.rv_continuous):
        def _cdf(self, x):
            return np.where(x < 10, 1 - (1 + x) ** -1.5, 1.0)

    with pytest.raises(gr.InputError, match="use Layer"):
        gr.tail_probability(gr.Sum(Capped(a=0, b=end), 3), 20)


def test_a_cliff_that_doubles_cannot_resolve_does_not_make_the_table_swing():
    parts, weights = [stats.truncpareto(2.92, 961), stats.weibull_min(0.807)], [0.9875, 0.0125]
    law = gr.Mixture(parts, weights)
    assert gr.tail_probability(law, 961 - 1e-10).value < parts[0].sf(961 - 1e-8)
    shortfall = partial(gr.expected_shortfall, gr.Sum(law, 3), 0.999, rng=1)
    assert_near(shortfall(method="banded"), shortfall(method="transform", rtol=1e-6).value, 1e-3)


def test_a_far_part_below_zero_does_not_spoil_a_low_quantile():
    far, weight, k = stats.norm(-198, 2.66), 0.0243, np.arange(13)
    model = gr.Sum(gr.Mixture([stats.norm(), far], [1 - weight, weight]), 12)
    level = stats.binom.pmf(k, 12, weight) @ stats.norm.cdf(-5, k * far.mean(), np.sqrt(12 - k + k * far.var()))
    assert_near(gr.value_at_risk(model, level, rtol=0.01, rng=1), -5, 0.01)
