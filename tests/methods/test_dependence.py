"""Parts that a copula or a shared frequency joins."""

import math
import pickle
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import special, stats
from support.reference import ask, assert_near, label, model_of, questions

import gpurare as gr
from gpurare.estimation.status import Result, Status
from gpurare.evaluators.solved import BySolver
from gpurare.laws import links

QUESTIONS = questions("copulas")
SIMULATED = [q for q in QUESTIONS if q["function"] == "tail_probability" and "Shared" not in q["model"]]
BLENDED = next(q for q in SIMULATED if "weibull_min(c=0.6), 30" in q["model"])  # see the limits in docs/dependence.md
BOOK = gr.Portfolio(a=stats.lognorm(1), b=stats.gamma(3), c=stats.lomax(3, scale=4))
NORMALS = gr.Dependent(
    gr.Portfolio(*(stats.norm(0, s) for s in (1, 2, 3))), gr.GaussianCopula(loadings=[[0.6, 0.8], [0.5, 0], [0, -0.7]])
)
COVARIANCES = np.array([[1, 0.3, -0.56], [0.3, 1, 0], [-0.56, 0, 1]]) * np.outer([1, 2, 3], [1, 2, 3])


@pytest.mark.parametrize("question", QUESTIONS, ids=label)
def test_reference_cases(question):
    found = ask(question, rtol=0.003, rng=1)
    # That reference is 3.3e-4 off: see `test_gumbel_against_plain_convolution`.
    assert_near(
        found, question["truth"], 0.003, 2e-4 if "10), Gumbel" in question["model"] else question["relative_error"]
    )


def test_gumbel_against_plain_convolution():
    """With theta = 2 the frailty is Levy's law, and given it the parts are independent."""
    cells, logs = 2**13, np.arange(0.0, 70, 0.2)
    edges = np.append(0, (np.arange(cells) + 0.5) * 1e5 / (cells - 0.5))
    fine = np.union1d(edges, np.geomspace(1e-3, 1e5, 20_000))
    rates, places = np.log1p(-stats.lomax(2.5).sf(fine[1:])) ** 2, (fine[1:] + fine[:-1]) / 2 / (edges[2] - edges[1])
    damping, tails = np.exp(-8 * np.arange(cells + 1) / cells), []
    for v in np.exp(logs):
        masses, at = np.diff(np.exp(-v * rates), prepend=0), places.astype(int)
        lattice = np.bincount(at, masses * (at + 1 - places), cells + 1) + np.bincount(
            at + 1, masses * (places - at), cells + 1
        )
        tails.append(1 - (np.fft.irfft(np.fft.rfft(lattice * damping, 4 * cells) ** 10)[:cells] / damping[:-1]).sum())
    tails, density = np.array(tails), stats.levy(scale=0.5).pdf(np.exp(logs)) * np.exp(logs) * 0.2
    first = np.argmax(tails > 1e-7)  # below that rounding hides it, and it is in proportion to the frailty
    tails[:first] = tails[first] * np.exp(logs[:first] - logs[first])
    found = gr.tail_probability(gr.Dependent(gr.Sum(stats.lomax(2.5), 10), gr.GumbelCopula(2)), 1e5)
    assert_near(found, tails @ density + stats.levy(scale=0.5).sf(math.exp(69.9)), 1e-4, 1e-5)


@pytest.mark.parametrize("theta", [1.002, 1.1, 1.3])
def test_a_weak_gumbel_copula_far_out_where_any_blend_of_frailty_and_jump_is_likely(theta):
    """So far out, two Lomax parts pass as their limit does, whose spectral density is the logistic one."""
    share = special.expit(np.linspace(-40, 40, 80_001))
    rest = share[::-1]
    density = (theta - 1) * (share * rest) ** -theta * (share**-theta + rest**-theta) ** (1 / theta - 2)
    truth = 1e-12 * (2 + ((share**0.5 + rest**0.5) ** 2 - 1) @ density * 0.001)
    model = gr.Dependent(gr.Sum(stats.lomax(2), 2), gr.GumbelCopula(theta))
    assert_near(gr.tail_probability(model, 1e6, method="shifted", replicates=10**6, rng=1), truth, 0.01, 1e-4)


def test_the_kernel_is_slower_but_right_where_a_jump_and_a_rise_blend():
    assert_near(ask(BLENDED, method="shifted", replicates=500_000, rng=1), BLENDED["truth"], 0.1, 2e-4)


@pytest.mark.parametrize("question", [q for q in SIMULATED if q is not BLENDED], ids=label)
def test_the_kernel_on_reference_cases(question):
    assert_near(ask(question, method="shifted", replicates=500_000, rng=1), question["truth"], 0.04, 2e-4)


@pytest.mark.parametrize(
    "link",
    [links.Gumbel(1.001), links.Gumbel(30), links.Clayton(0.01), links.Clayton(20), links.Frank(0.01), links.Frank(40)],
    ids=repr,
)
def test_a_frailty_leaves_each_part_its_own_law(link):
    factors, logs = link.factor_at(np.arange(*link.factor_range(15), 1e-3))
    factors, weights = (
        np.append(factors, link.factor_atoms[0]),
        np.exp(np.append(logs + math.log(1e-3), link.factor_atoms[1])),
    )
    for logit in (-40.0, -3.0, 0.0, 20.0):
        rates = np.exp(np.minimum(factors - link.coordinate(np.array([logit])), 700))
        assert math.log(weights @ -np.expm1(-rates) / (weights @ np.exp(-rates))) == pytest.approx(logit, abs=1e-6)


@pytest.mark.parametrize("method", ["transform", "shifted"])
def test_no_correlation_is_the_plain_portfolio(method):
    found = gr.tail_probability(gr.Dependent(BOOK, gr.GaussianCopula(0)), 300, method=method, rtol=0.005, rng=1)
    assert_near(found, gr.tail_probability(BOOK, 300, rtol=1e-6).value, 0.005, 1e-6)


@pytest.mark.parametrize(
    "copula", [gr.GaussianCopula(1), gr.StudentTCopula(1 - 1e-9, 4), gr.GaussianCopula(np.ones((3, 3)))], ids=repr
)
def test_at_a_correlation_of_1_the_quantiles_add_up(copula):
    found = gr.value_at_risk(gr.Dependent(BOOK, copula), 0.9999, rtol=0.003, rng=1)
    assert_near(found, sum(part.isf(1e-4) for _, part in BOOK.parts), 0.003)


def test_every_measure_under_several_factors():
    spread, z, options = math.sqrt(COVARIANCES.sum()), special.ndtri(0.999), {"rtol": 0.01, "rng": 1}
    shortfall = spread * stats.norm.pdf(z) / 0.001
    assert_near(gr.value_at_risk(NORMALS, 0.999, **options), spread * z, 0.01)
    assert_near(gr.expected_shortfall(NORMALS, 0.999, **options), shortfall, 0.01)
    assert_near(
        gr.expected_value(gr.Layer(NORMALS, attachment=spread * z), **options), (shortfall - spread * z) / 1000, 0.01
    )
    for estimate, z in zip(
        gr.tail_curve(NORMALS, spread * np.array([-1, 2, 2.2, 9]), **options), (-1, 2, 2.2, 9), strict=True
    ):
        assert_near(estimate, special.ndtr(-z), 0.01)
    for share, row in zip(gr.contributions(NORMALS, 0.999, **options).values(), COVARIANCES, strict=True):
        assert_near(share, shortfall * row.sum() / COVARIANCES.sum(), 0.01)
    assert_near(gr.tail_probability(NORMALS, spread, method="crude", **options), special.ndtr(-1), 0.01)


def test_a_shortfall_of_parts_with_infinite_variance():
    found = gr.expected_shortfall(
        gr.Dependent(gr.Sum(stats.t(1.3), 4), gr.StudentTCopula(0.5, 1.3)), 0.999, rtol=0.005, rng=1
    )
    x = stats.t(1.3).isf(0.001)
    assert_near(found, math.sqrt(10) * (1.3 + x**2) / 0.3 * stats.t(1.3).pdf(x) / 0.001, 0.005)


@pytest.mark.parametrize("method", ["transform", "shifted"])
def test_parts_with_atoms(method):
    """Under this copula, every count of heads among the coins is equally likely."""
    coins = gr.Dependent(gr.Sum(gr.Empirical([0, 0.1]), 9), gr.GaussianCopula(0.5))
    assert_near(gr.tail_probability(coins, 0.7, method=method, rtol=0.005, rng=1), 0.2, 0.005)
    assert gr.value_at_risk(coins, 0.85, method=method, rng=1).value == pytest.approx(0.8, rel=1e-12, abs=0)


def test_a_shared_frequency_splits_its_shortfall_by_the_rates_of_like_parts():
    parts = {name: gr.Sum(stats.expon(), stats.poisson(rate)) for name, rate in (("a", 1), ("b", 3))}
    shares = gr.contributions(gr.Dependent(gr.Portfolio(**parts), gr.SharedFrequency(1)), 0.999)
    shortfall = 5 * math.log(0.8 / 0.001) + 5  # a geometric sum of exponentials
    assert_near(shares["a"], shortfall / 4, 2e-3)
    assert_near(shares["b"], 3 * shortfall / 4, 2e-3)


def test_a_matrix_with_labels_is_matched_by_name():
    class Frame(SimpleNamespace):
        def __array__(self, dtype=None, copy=None):
            return np.array([[1, 0.1, 0.2], [0.1, 1, 0.3], [0.2, 0.3, 1]])

        def __iter__(self):
            return iter(self.columns)

        def __getitem__(self, _):
            return self

    loadings = gr.Dependent(
        BOOK, gr.GaussianCopula(Frame(index=list("cab"), columns=list("cab"), to_numpy=None))
    ).joint.loadings
    np.testing.assert_allclose(loadings @ loadings.T, [[1, 0.3, 0.1], [0.3, 1, 0.2], [0.1, 0.2, 1]], atol=1e-12)


def test_from_the_command_line_a_pickle_and_an_executor(cli, tmp_path):
    (tmp_path / "parts.csv").write_text("name,model\na,norm()\nb,norm()\n")
    status, out, _ = cli("tail", "--parts", tmp_path / "parts.csv", "--dependence", "GaussianCopula(0.5)", 9)
    assert status == 0 and float(out.split()[4]) == pytest.approx(special.ndtr(-9 / math.sqrt(3)), rel=1e-3, abs=0)
    with ThreadPoolExecutor(2) as pool:
        spread = gr.tail_probability(pickle.loads(pickle.dumps(NORMALS)), 20, replicates=50_000, rng=1, executor=pool)
    assert spread.value == pytest.approx(
        gr.tail_probability(NORMALS, 20, replicates=50_000, rng=1).value, rel=1e-12, abs=0
    )


@pytest.mark.parametrize(
    ("dependence", "cause"),
    [
        ("GaussianCopula([[1, 0], [0, 1]])", "2 rows, but there are 3 parts"),
        ("GaussianCopula([[1, 0.5, 0], [0.4, 1, 0], [0, 0, 1]])", "not symmetric"),
        ("GaussianCopula(-0.6)", "least eigenvalue is -0.2"),
        ("GaussianCopula(loadings=[[0.8, 0.8], [0, 0], [0, 0]])", "add up to 1.28"),
        ("GaussianCopula(1.5)", "from -1 to 1"),
        ("StudentTCopula(0.3)", "needs df"),
        ("GumbelCopula(0.5)", "from 1 to"),
        ("FrankCopula(-2)", "two parts only"),
        ("SharedFrequency(0.3)", "Poisson means"),
        ("0.3", "must be a copula"),
    ],
)
def test_bad_input_names_its_cause(dependence, cause):
    with pytest.raises(gr.InputError, match=cause):
        model_of(f"Dependent(Sum(expon(), 3), {dependence})")


@pytest.mark.parametrize(("method", "rtol"), [("auto", 1e-3), ("shifted", 0.01)])
@pytest.mark.parametrize(
    "case", [q for q in QUESTIONS if "contributions" in q and q["function"] == "value_at_risk"], ids=label
)
def test_reference_shares(case, method, rtol):
    shares = gr.contributions(model_of(case["model"]), case["level"], method=method, rtol=rtol, rng=1)
    for share, truth in zip(shares.values(), case["contributions"], strict=True):
        assert_near(share, truth, rtol, case["relative_error"])


def test_a_run_whose_audit_the_clock_cuts_short_says_so(monkeypatch):
    def too_late(self, request):
        monkeypatch.setattr(type(self.session), "expired", property(lambda _: True))
        return [Result(math.nan, math.inf, status=Status.OUT_OF_TIME)]

    monkeypatch.setattr(BySolver, "evaluate", too_late)
    with pytest.warns(gr.AccuracyWarning, match="before the solver could check"):
        gr.tail_probability(gr.Dependent(BOOK, gr.GumbelCopula(2)), 100, method="shifted", rtol=0.05, rng=1)


def test_parts_that_cancel_exactly_do_not_pass_their_total_by_rounding():
    hedged = gr.Dependent(gr.Sum(stats.norm(), 2), gr.GaussianCopula(-1))
    with pytest.raises(gr.InputError, match="below 1e-300"):
        gr.tail_probability(hedged, 0, replicates=10_000, rng=1)
