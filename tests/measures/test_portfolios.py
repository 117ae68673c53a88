import json

import numpy as np
import pytest
from scipy import stats
from support.reference import BOOKS, ask, assert_near, label, model_of, questions

import gpurare as gr

CASES = questions("portfolios")
MOTOR, STORM = gr.Sum(stats.gamma(2), stats.poisson(50)), gr.Sum(stats.lomax(2.5, scale=30), stats.poisson(0.4))
PARTS = "name;model\nmotor;Sum(gamma(2), poisson(50))\n=storm;Sum(lomax(2.5, scale=30), poisson(0.4))\n"


@pytest.mark.parametrize("question", CASES, ids=label)
def test_reference_cases_by_the_default_call(question):
    assert_near(ask(question, rng=1), question["truth"], 1e-3, question["relative_error"])


@pytest.mark.parametrize("question", [c for c in CASES if "threshold" in c and "500000" not in c["model"]], ids=label)
def test_reference_tails_by_banded(question):
    assert_near(ask(question, method="banded", rtol=0.005, rng=1), question["truth"], 0.005, question["relative_error"])


@pytest.mark.parametrize(("method", "rtol"), [("auto", 1e-3), ("banded", 0.02)])
@pytest.mark.parametrize(
    "case", [case for case in BOOKS if "contributions" in case and case["group"] != "copulas"], ids=label
)
def test_shares_match_the_references_and_add_up(case, method, rtol):
    shares = gr.contributions(model := model_of(case["model"]), case["level"], method=method, rtol=rtol, rng=1)
    assert list(shares) == [name for name, _ in model.parts]
    for share, truth in zip(shares.values(), case["contributions"], strict=True):
        assert_near(share, truth, rtol, 1e-5)
    assert sum(map(float, shares.values())) == pytest.approx(case["expected_shortfall"], rel=2 * rtol, abs=0)


def test_shares_in_an_atom():
    shares = gr.contributions(gr.Sum(1, stats.poisson(1)) + gr.Sum(1, stats.poisson(3)), 0.99)
    n = np.arange(100)
    shortfall = 9 + stats.poisson(4).pmf(n) @ np.maximum(n - 9, 0) / 0.01
    assert_near(shares[0], shortfall / 4, 1e-3)
    assert_near(shares[1], shortfall * 3 / 4, 1e-3)


def test_one_part_equals_that_part():
    alone, held = (gr.tail_probability(model, 500, rng=1) for model in (STORM, gr.Portfolio(STORM)))
    assert (held.value, held.standard_error) == (alone.value, alone.standard_error)


@pytest.mark.parametrize(("method", "threshold"), [("transform", 300), ("banded", 300), ("crude", 30)])
def test_splitting_a_poisson_sum_changes_nothing(method, threshold):
    whole, *halves = (gr.Sum(stats.lognorm(1), stats.poisson(mean)) for mean in (10, 3, 7))
    truth = gr.tail_probability(whole, threshold, method="transform", rtol=1e-6).value
    assert_near(gr.tail_probability(sum(halves), threshold, method=method, rtol=0.005, rng=1), truth, 0.005, 1e-6)


@pytest.mark.parametrize("method", ["auto", "banded", "transform"])
def test_parts_that_differ_by_1e9_in_scale(method):
    book = gr.Portfolio(gr.Sum(stats.cauchy(scale=1e-4), 50), gr.Sum(stats.cauchy(scale=1e5), 2), -7)
    truth = stats.cauchy(-7, 2e5 + 5e-3).sf(1e12)
    assert_near(gr.tail_probability(book, 1e12, method=method, rtol=0.005, rng=1), truth, 0.005)


def test_a_layer_on_a_portfolio():
    book = gr.Portfolio(gr.Sum(stats.gamma(2), 4), gr.Portfolio(stats.gamma(5), stats.gamma(7)))
    truth = 20 * stats.gamma(21).sf(50) - 50 * stats.gamma(20).sf(50)
    assert_near(gr.expected_value(gr.Layer(book, attachment=50), rng=1), truth, 1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gr.tail_probability(MOTOR + gr.Queue(stats.expon(), 2), 500), "only simulation can answer Queue"),
        (lambda: gr.Portfolio([MOTOR, STORM]), "one by one"),
        (lambda: gr.Portfolio(), "at least one"),
        (lambda: gr.Portfolio(*[MOTOR] * 1001), "limit of 1,000"),
        (lambda: gr.Portfolio(a=MOTOR) + gr.Portfolio(a=STORM), "named 'a'"),
        (lambda: gr.contributions(MOTOR, 0.99), "is not one"),
        (lambda: gr.tail_probability(MOTOR + STORM, 500, method="conditional"), "'conditional' does not apply"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(gr.InputError, match=message):
        call()


def test_a_register_on_the_command_line(cli, tmp_path):
    (parts := tmp_path / "parts.csv").write_text(PARTS)
    status, out, _ = cli("risk", "--parts", parts, "99%", "--contributions", "--json", "--plot", tmp_path / "bars.svg")
    shares = {row["part"]: row["value"] for row in map(json.loads, out.splitlines()) if "part" in row}
    assert status == 0 and shares == pytest.approx({"motor": 105.9646, "=storm": 194.4947}, rel=3e-3, abs=0)
    assert "=storm" in (tmp_path / "bars.svg").read_text()
    assert cli("mean", "--parts", parts)[1] == "E[X] = 108 (exact)\n"
    parts.write_text(PARTS + "late;Sum(expon(), -2)\n")
    status, _, err = cli("tail", "--parts", parts, 500)
    assert status == 2 and "parts.csv, line 4" in err


def test_the_tail_plot_shows_the_parts():
    axes = gr.tail_curve(gr.Portfolio(motor=MOTOR, storm=STORM), [150, 300, 900], rtol=0.05, rng=1).plot()
    assert {"motor alone", "storm alone"} <= {line.get_label() for line in axes.lines}


@pytest.mark.parametrize("other", [1.0, 1.000001], ids=["one law", "two laws"])
def test_a_poisson_sum_split_in_two_keeps_its_variance(other):
    whole = gr.Sum(stats.lomax(1.5), stats.poisson(10))
    split = gr.Sum(stats.lomax(1.5), stats.poisson(3)) + gr.Sum(stats.lomax(1.5, scale=other), stats.poisson(7))
    first, second = (gr.tail_probability(m, 1e4, method="banded", replicates=100_000, rng=1) for m in (whole, split))
    assert (second.standard_error / first.standard_error) ** 2 < 4
    assert_near(second, gr.tail_probability(whole, 1e4, method="transform", rtol=1e-6).value, 1e-3, 2e-6)
