"""Totals of amounts of money that lie on no lattice, whose tails are staircases."""

import itertools
import math

import numpy as np
import pytest
from scipy import stats
from support.reference import ask, assert_near, label, questions

import gpurare as gr


@pytest.mark.parametrize("question", questions("atoms off a lattice"), ids=label)
def test_reference_cases_whatever_the_seed(question):
    for seed in (0, 2, 77):
        assert_near(ask(question, rng=seed), question["truth"], 1e-3, question["relative_error"])


def test_five_loans_against_their_32_outcomes():
    amounts, chances = [125_430.17, 98_211.5, 310_777.03, 47_000.99, 505_050.5], [0.02, 0.05, 0.01, 0.11, 0.004]
    book = gr.Portfolio(*(gr.Sum(amount, stats.bernoulli(p)) for amount, p in zip(amounts, chances, strict=True)))
    defaults = np.array(list(itertools.product([0, 1], repeat=5)))
    losses, masses = defaults @ amounts, np.where(defaults, chances, 1 - np.array(chances)).prod(axis=1)
    for level in (0.9, 0.99, 0.9999):
        truth = min(loss for loss in losses if masses[losses > loss].sum() <= 1 - level)
        assert gr.value_at_risk(book, level).value == pytest.approx(truth, rel=1e-12, abs=0)
        assert_near(gr.expected_shortfall(book, level), truth + masses @ (losses - truth).clip(0) / (1 - level), 1e-3)


def test_a_threshold_too_far_out_spares_the_rest_of_a_curve():
    counts = np.arange(1, 6000)
    with pytest.warns(gr.AccuracyWarning, match="no value.*1e-300"):
        curve = gr.tail_curve(gr.Sum(stats.gamma(2, scale=900), stats.poisson(2000)), [4e6, 5e6, 1e7])
    for estimate, at in zip(curve, (4e6, 5e6), strict=False):
        assert_near(estimate, stats.poisson(2000).pmf(counts) @ stats.gamma(2 * counts, scale=900).sf(at), 1e-3)
    assert math.isnan(curve[2].value) and not curve[2].converged
