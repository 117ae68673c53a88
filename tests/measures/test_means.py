"""Expected values, and layers on a total."""

import json
import math

import pytest
from scipy import stats
from support.reference import ask, assert_near, label, questions

import gpurare as gr

TOTAL, ITS_LAW = gr.Sum(stats.gamma(2), 10), stats.gamma(20)


def excess(x):
    return 20 * stats.gamma(21).sf(x) - x * ITS_LAW.sf(x)


@pytest.mark.parametrize("question", questions("means"), ids=label)
def test_reference_cases_by_the_default_call(question):
    assert_near(ask(question, rng=1), question["truth"], 1e-3, question["relative_error"])


@pytest.mark.parametrize(
    ("model", "mean"),
    [
        (gr.Sum(stats.lognorm(2), stats.poisson(100)), 100 * math.exp(2)),
        (gr.Sum(stats.lomax(0.9), 2), math.inf),
        (gr.Sum(stats.t(3), 5), 0),
        (gr.Layer(stats.lomax(0.5), limit=99), 18),
        (TOTAL + stats.norm(-3), 17),
    ],
    ids=str,
)
def test_a_formula_is_used_where_there_is_one(model, mean):
    estimate = gr.expected_value(model)
    assert (estimate.value, estimate.method) == (pytest.approx(mean, rel=1e-8, abs=0), "exact")


def test_no_mean_at_all_is_refused():
    with pytest.raises(gr.InputError, match="no expected value"):
        gr.expected_value(gr.Sum(stats.cauchy(), 2))


@pytest.mark.parametrize(
    ("model", "mean"),
    [
        (gr.Queue(stats.expon(), stats.expon(scale=2)), 1.0),
        (gr.Queue(stats.expon(), 2.0), 0.20318786997997995 / (1 - 0.20318786997997995)),
        (gr.Maximum(stats.norm(), 4), sum(k**-0.5 for k in range(1, 5)) / math.sqrt(2 * math.pi)),  # Spitzer
    ],
    ids=str,
)
def test_the_mean_of_a_walk(model, mean):
    assert_near(gr.expected_value(model, rtol=0.003, rng=1), mean, 0.003)


@pytest.mark.parametrize("method", ["auto", "transform", "twist"])
@pytest.mark.parametrize(("limit", "attachment"), [(5, 20), (1e-6, 30), (10, 150), (math.inf, 40)])
def test_a_layers_mean_has_relative_accuracy_however_thin_or_remote(method, limit, attachment):
    thin = limit * ITS_LAW.sf(attachment)
    truth = thin if limit < 1e-3 else excess(attachment) - (excess(attachment + limit) if limit < math.inf else 0)
    layer = gr.Layer(TOTAL, limit, attachment)
    assert_near(gr.expected_value(layer, method=method, rtol=0.01, rng=1), truth, 0.01, 1e-6)


def test_every_measure_of_a_layer():
    layer, options = gr.Layer(TOTAL, limit=10, attachment=25), {"rtol": 0.003, "rng": 1}
    below, inside, top = gr.tail_curve(layer, [-1, 4, 10], **options)
    assert (below.value, top.value) == (1, 0)
    assert_near(inside, ITS_LAW.sf(29), 0.003)
    assert [gr.value_at_risk(layer, level, **options).value for level in (0.5, 0.9999)] == [0, 10]
    x = ITS_LAW.ppf(0.95)
    assert_near(gr.value_at_risk(layer, 0.95, **options), x - 25, 0.003)
    assert_near(gr.expected_shortfall(layer, 0.95, **options), x - 25 + (excess(x) - excess(35)) / 0.05, 0.003)
    paid = gr.Layer(TOTAL, attachment=40, per_payment=True)
    assert_near(gr.expected_value(paid, **options), excess(40) / ITS_LAW.sf(40), 0.003)


def test_the_command_and_the_batch_row(cli, tmp_path):
    assert cli("mean", "Sum(gamma(2), 10)") == (0, "E[X] = 20 (exact)\n", "")
    (tmp_path / "jobs.csv").write_text("model;level\nSum(gamma(2), 10); Mean\n")
    assert cli("batch", tmp_path / "jobs.csv", "-o", tmp_path / "results.jsonl")[0] == 0
    record = json.loads((tmp_path / "results.jsonl").read_text())
    assert (record["quantity"], record["value"]) == ("expected_value", pytest.approx(20, rel=1e-9, abs=0))


@pytest.mark.parametrize("method", ["auto", "banded"])
@pytest.mark.parametrize("attachment", [2 - 1e-9, 2, 2 + 1e-6])
def test_a_stop_loss_beside_a_multiple_of_the_limit(method, attachment):
    full, part, count = 0.999, stats.uniform(), stats.poisson(1e-4)
    model = gr.Layer(gr.Sum(gr.Mixture([1.0, part], [full, 1 - full]), count), attachment=attachment)
    third = full**3 * (3 - attachment) + 3 * full**2 * (1 - full) / 2
    truth = count.pmf([2, 3, 4]) @ [full**2 * max(2 - attachment, 0), third, 2]
    assert_near(gr.expected_value(model, method=method, rtol=0.01, rng=1), truth, 0.01, 1e-5)


def test_a_layer_that_no_replicate_reaches_is_warned_of():
    layer = gr.Layer(gr.Sum(stats.lomax(3), 2), attachment=1e4)
    with pytest.warns(gr.AccuracyWarning, match="no replicate"):
        assert not gr.expected_value(layer, method="crude", replicates=1000, rng=1).converged
