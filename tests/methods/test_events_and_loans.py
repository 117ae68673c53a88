"""Event tables and loan books."""

import itertools
import math
import pickle
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from support.reference import ask, assert_near, label, model_of, questions

import gpurare as gr
from gpurare.backends import open_backend
from gpurare.backends.base import Range
from gpurare.check import plan_of
from gpurare.core.stream import Purpose, Stream
from gpurare.laws import events as event_laws
from gpurare.laws.device.law_table import uniform

SUPPORT = Path(__file__).parents[1] / "support"
ONE_FACTOR = 'Dependent(Loans("loans.csv"), GaussianCopula(0.2))'
# The reference's two tails under one factor are 0.5% and 1% off. `tail_by_recursion` stands in for them.
QUESTIONS = [q for q in questions("tables") if (q["model"], q["function"]) != (ONE_FACTOR, "tail_probability")]
FEW = {"id": list("abcde"), "exposure": [125.17, 98.5, 310.03, 47.99, 505.5], "pd": [0.02, 0.05, 0.01, 0.11, 0.004]}


def tail_by_recursion(units, chances, most):
    """P(S > most) for each column of chances, by adding the loans one at a time."""
    masses, passed = np.outer(np.arange(most + 1) == 0, np.ones(chances.shape[1])), 0.0
    for size, p in zip(units, chances, strict=True):
        passed = passed + masses[max(most + 1 - size, 0) :].sum(axis=0) * p
        masses, moved = masses * (1 - p), masses[: max(most + 1 - size, 0)] * p
        masses[size:] += moved
    return passed


@pytest.mark.parametrize("question", QUESTIONS, ids=label)
def test_reference_cases(question):
    rtol = 0.01 if "loadings" in question["model"] else 1e-3
    assert_near(ask(question, rtol=rtol, rng=1), question["truth"], rtol, question["relative_error"])


@pytest.mark.parametrize("threshold", [800_000, 3_500_000])
def test_one_factor_against_a_recursion(threshold):
    _, amounts, chances = np.loadtxt(SUPPORT / "loans.csv", delimiter=",", skiprows=1, usecols=(0, 1, 2)).T
    z = np.arange(1.0, 8.5, 0.125)
    given = stats.norm.cdf((stats.norm.ppf(chances)[:, None] + math.sqrt(0.2) * z) / math.sqrt(0.8))
    truth = tail_by_recursion((amounts // 1000).astype(int), given, threshold // 1000) @ stats.norm.pdf(z) * 0.125
    assert_near(gr.tail_probability(model_of(ONE_FACTOR), threshold), truth, 1e-3, 1e-5)
    assert_near(gr.tail_probability(model_of(ONE_FACTOR), threshold, method="shifted", rtol=0.01, rng=1), truth, 0.01)


def test_glasserman_and_lis_21_factors():
    k, loadings = np.arange(1000), np.zeros((1000, 21))
    loadings[:, 0], loadings[k, 1 + k // 100], loadings[k, 11 + k // 10 % 10] = 0.8, 0.4, 0.4
    book = gr.Loans({"exposure": 1 + 99 * k / 999, "pd": 0.01 * (1 + np.sin(16 * np.pi * (k + 1) / 1000))})
    curve = gr.tail_curve(gr.Dependent(book, gr.GaussianCopula(loadings=loadings)), [1e4, 3e4], rtol=0.01, rng=1)
    assert_near(curve[0], 0.01117, 0.01, 0.009)
    assert_near(curve[1], 6.11e-4, 0.01, 0.007)


@pytest.mark.parametrize(
    "copula",
    [
        "StudentTCopula(0.2, 4)",
        "ClaytonCopula(0.5)",
        "ClaytonCopula(0.5, survival=True)",
        "GumbelCopula(1.3)",
        "GumbelCopula(1.3, survival=True)",
        "FrankCopula(4)",
    ],
)
def test_loans_under_every_copula_are_parts_with_two_values(copula):
    loans, parts = (
        model_of(f"Dependent({of}, {copula})")
        for of in (f"Loans({{'ead': {[7] * 30}}}, pd=0.03)", "Sum(Empirical([0, 7], [97, 3]), 30)")
    )
    other = gr.tail_probability(parts, 56, rtol=0.005, rng=2)
    for method in ("auto", "shifted"):
        assert_near(
            gr.tail_probability(loans, 56, method=method, rtol=0.01, rng=1), other.value, 0.01, other.relative_error
        )


def test_a_large_book_with_likely_and_sure_defaults():
    random = np.random.default_rng(1)
    units, chances = random.integers(1, 4, 5000), np.append(random.uniform(0, 1, 4990), [0, 1] * 5)
    book, most = gr.Loans({"exposure": 0.07 * units, "pd": chances}), int(units @ chances + 400)
    assert_near(gr.tail_probability(book, 0.07 * most), tail_by_recursion(units, chances[:, None], most)[0], 1e-3)


def test_each_loans_share_by_its_id():
    defaults = np.array(list(itertools.product([0, 1], repeat=5)))
    losses, masses = defaults @ FEW["exposure"], np.where(defaults, FEW["pd"], 1 - np.array(FEW["pd"])).prod(axis=1)
    x = min(loss for loss in losses if masses[losses > loss].sum() <= 0.01)
    weights = masses * (losses > x) + (losses == x) * (0.01 - masses[losses > x].sum())
    shares = gr.contributions(gr.Loans(FEW), 0.99, rng=1)
    for name, truth in zip("abcde", weights @ (defaults * FEW["exposure"]) / 0.01, strict=True):
        assert_near(shares[name], truth, 0.03)


def test_each_events_share_by_its_id():
    """Gamma losses of one scale: given the counts, an event's share of a total is that of its shapes."""
    events = gr.Events({"Event ID": [7, 9], "Rate": [0.5, 0.1], "Mean": [2.0, 12.0], "SD": [2.0, math.sqrt(24)]})
    i, j = np.ogrid[:40, :40]
    masses, shapes = stats.poisson(0.5).pmf(i) * stats.poisson(0.1).pmf(j), np.maximum(i + 6 * j, 1e-9)
    x, shares = gr.value_at_risk(events, 0.999, rtol=1e-4).value, gr.contributions(events, 0.999)
    for name, own in ((7, i), (9, 6 * j)):
        assert_near(shares[name], (masses * 2 * own * stats.gamma(shapes + 1, scale=2).sf(x)).sum() / 0.001, 0.01, 1e-3)


def test_light_events_on_rules_agree_with_their_exact_tails(monkeypatch):
    monkeypatch.setattr(event_laws, "_EXACT_EVENTS", 20)
    _, rates, means, stds, exposures = np.loadtxt(SUPPORT / "events.csv", delimiter=",", skiprows=1).T
    events = gr.Events({"rate": 2 * rates, "mean": means, "std": stds, "exposure": exposures})
    share, total = means / exposures, means * (exposures - means) / stds**2 - 1
    for x in (1e5, 1e7, 1e8):
        truth = -math.expm1(-2 * rates @ stats.beta(share * total, (1 - share) * total, scale=exposures).sf(x))
        assert_near(gr.tail_probability(gr.Largest(events), x), truth, 1e-3)


def test_tables_are_models_like_any_other():
    events, loans = gr.Events({"rate": [0.3, 0.01], "loss": [10.1, 500.0]}), gr.Loans(FEW)
    assert_near(gr.expected_value(gr.Net(0.5 * events, attachment=100, each=True)), 0.3 * 5.05 + 1, 1e-9)
    assert_near(gr.tail_probability(gr.Largest(events + loans), 400), 1 - math.exp(-0.01) * 0.996, 1e-9)
    assert_near(gr.tail_probability(gr.Sum(gr.Layer(loans, 1, each=True), 2), 9), np.prod(FEW["pd"]) ** 2, 1e-3)
    assert_near(gr.tail_probability(gr.Dependent(loans, gr.SharedFrequency(1)), 0), 1 - 1 / (1 + sum(FEW["pd"])), 1e-9)
    assert pickle.loads(pickle.dumps([events, loans])) == [events, loans]


def test_files_as_vendors_write_them(tmp_path, cli):
    path = tmp_path / "elt.csv"
    path.write_text("EventId;Type;Rate;PerspValue;StdDevI;StdDevC;ExpValue\n1;1;0,5;10;1;2;100\n1;2;0,5;20;60;30;100\n")
    with pytest.raises(gr.InputError, match=r"row 3: the event 1 is in row 2 too.*where="):
        gr.Events(path)
    assert gr.distribution(gr.Events(path, where={"Type": 1})).std() == pytest.approx(math.sqrt(54.5), rel=1e-3, abs=0)
    with pytest.warns(gr.AccuracyWarning, match="1 of 1 events have a spread that no beta law has"):
        wide = gr.Events(path, where={"Type": 2})
    assert_near(gr.tail_probability(wide, 99), -math.expm1(-0.1), 1e-9)
    with pytest.warns(gr.AccuracyWarning, match="share 1 event ids"):
        _ = wide + 2 * wide
    assert "occurrence VaR" in cli("summary", f"Events('{path}', where={{'Type': 1}})", "--periods", 10)[1]
    path.write_text("Loan,EAD,PD,LGD\na,$100,2.5%,40%\nb,$300,1%,50%\nTotal,$400,,\n")
    with pytest.warns(gr.AccuracyWarning, match="row 4, as a total"):
        assert_near(gr.expected_value(gr.Loans(path)), 2.5, 1e-9)


@pytest.mark.parametrize(
    ("kind", "columns", "cause"),
    [
        (gr.Events, {"rate": [1, 1], "mean": [5, 9], "exposure": [8, 8]}, "row 2: the mean 9 is above the exposure 8"),
        (gr.Events, {"rate": [1, -1], "mean": [5, 9]}, "row 2: the rate is -1"),
        (gr.Events, {"rate": [math.nan], "mean": [5]}, "row 1.*give rate="),
        (gr.Events, {"mean": [5]}, "no column for the rate"),
        (gr.Loans, {"exposure": [5, 6], "pd": [0.1, 2.5]}, "row 2: the pd is 2.5"),
        (gr.Loans, {"exposure": [5, "tbc"], "pd": [0.1, 0.2]}, "row 2: 'exposure' must be a number"),
        (gr.Loans, {"exposure": [5, 6], "pd": [0.1]}, "differ in length"),
    ],
)
def test_a_bad_row_is_refused_by_its_number(kind, columns, cause):
    with pytest.raises(gr.InputError, match=cause):
        kind(columns)


def test_a_default_that_32_bits_leave_open_is_settled_by_more(compiled):
    halves = Stream(7, np.arange(4000, dtype=np.uint64)).words(Purpose.INCREMENTS, 0)[0] & 0xFFFFFFFF
    replicate = int(halves.argmin())
    more = float(uniform(Stream(7, np.array([replicate], dtype=np.uint64)).words(Purpose.REFINING, 0)[0])[0])
    for fraction, defaults in ((more / 2, False), ((1 + more) / 2, True)):
        book = gr.Loans({"exposure": [5.0, 1.0], "pd": [(int(halves.min()) + fraction) * 2.0**-32, 1e-3]})
        span = Range(plan_of("crude", book, 4).strata[0], 7, replicate, 1)
        assert compiled.values(span).item() == open_backend("numpy").values(span).item() == defaults
