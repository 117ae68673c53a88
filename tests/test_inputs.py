"""Bad input gets one clear message."""

import math

import pytest
from scipy import stats

import gpurare as gr
from gpurare import methods
from gpurare.text.expression import parse_model, read_model

LAW = stats.lomax(2)
SUM = gr.Sum(LAW, 3)


def tail(model=SUM, threshold=10, **options):
    return lambda: gr.tail_probability(model, threshold, **options)


REFUSALS = [
    (tail(threshold=math.nan), "not NaN"),
    (tail(threshold="10"), "must be a number"),
    (tail(threshold=[1, 2]), "use tail_curve"),
    (tail(threshold=1e200), "below 1e-300"),
    (tail(gr.Sum(stats.norm(), 3), 1e4), "below 1e-300"),
    (tail(gr.Sum(stats.norm(), 1), 1e4), "below 1e-300"),
    (tail(gr.Maximum(stats.norm(-1)), 1e4), "below 1e-300"),
    (tail(LAW), "must be a Sum"),
    (tail(method="twsit"), "did you mean 'twist'"),
    (tail(method=methods.Twist), r"write Twist\(\)"),
    (tail(backend="cdua"), "did you mean 'cuda'"),
    (tail(backend="gpu"), "did you mean 'cuda'"),
    (tail(backend="cpu", device=0), "picks a GPU"),
    (tail(rtol=0), "rtol must be above 0"),
    (tail(replicates=0.5), "whole number"),
    (tail(replicates=1e30), "whole number"),
    (tail(threads=0), "whole number"),
    (tail(max_seconds=-1), "above 0"),
    (tail(rng=-1), "seed"),
    (tail(rng=1.5), "seed"),
    (tail(executor=4), "executor must be"),
    (tail(gr.Sum(LAW, stats.poisson(2)), method="twist"), "does not apply to a random sum: use 'banded'"),
    (tail(gr.Maximum(stats.norm(-1)), method="crude"), "use 'siegmund'"),
    (tail(gr.Maximum(stats.norm(-1)), method="blanchet_glynn"), "use 'siegmund'"),
    (tail(gr.Maximum(stats.t(3, -1)), method="siegmund"), "use 'blanchet_glynn'"),
    (tail(gr.Sum(stats.lognorm(1), 3), method="dynamic"), "regularly varying"),
    (tail(gr.Sum(LAW, stats.poisson(3, loc=-1))), "can be negative"),
    (tail(gr.Sum(LAW, stats.zipf(1.8))), "no finite mean"),
    (tail(gr.Sum(stats.expon(), stats.zipf(2.5)), 1e9), "comes from values of the count"),
    (tail(gr.Sum(LAW, stats.poisson(1e9))), "past the limit"),
    (tail(gr.Queue(stats.norm(1), 3)), "cannot be negative"),
    (tail(gr.Maximum(stats.cauchy())), "no drift"),
    (lambda: gr.Sum(LAW, 0.5), "whole number"),
    (lambda: gr.Sum(LAW, -1), "whole number"),
    (lambda: gr.Sum(LAW, 10**7 + 1), "10,000,000"),
    (lambda: gr.Sum(LAW, LAW), "must be a discrete"),
    (lambda: gr.Sum(stats.lomax(-1), 3), "invalid parameters"),
    (lambda: gr.Sum(stats.lomax([1, 2]), 3), "array parameters"),
    (lambda: gr.Sum(stats.lomax, 3), "unfrozen family"),
    (lambda: gr.Maximum(LAW, 0), "whole number"),
    (lambda: gr.Ruin(LAW, 1, 0), "premium_rate"),
    (lambda: gr.value_at_risk(SUM, 99.9), "0.999 for 99.9%"),
    (lambda: gr.tail_curve(SUM, []), "empty"),
    (lambda: methods.Conditional("size-biased"), "did you mean 'size_biased'"),
    (lambda: methods.Sisr(subgroup_size=1025), "from 2 to 1,024"),
    (lambda: methods.BlanchetGlynn(a_star=3), "at most 0"),
]


@pytest.mark.parametrize(("call", "message"), REFUSALS, ids=[message for _, message in REFUSALS])
def test_refusals(call, message):
    with pytest.raises(gr.InputError, match=message):
        call()


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        (" Sum( lognorm(s=2),\n poisson(mu=100) ) ", "Sum(lognorm(s=2), poisson(mu=100))"),
        ("gr.Sum(stats.lognorm(1, scale=np.exp(0)), count=1e3)", "Sum(lognorm(1, scale=1.0), 1000)"),
        ("Maximum(t(3, loc=\u22121/4), horizon=2**3)", "Maximum(t(3, loc=-0.25), 8)"),
        ("Ruin(lomax(2), 1, premium_rate=sqrt(4))", "Ruin(lomax(2), 1.0, 2.0)"),
    ],
)
def test_expressions(text, shown):
    assert repr(parse_model(text)) == shown


def test_a_model_is_shown_as_written_whatever_was_read_before():
    for text in ("Sum(lomax(7.0, scale=3), 2)", "Sum(lomax(7, scale=3), 2)", "Sum(lomax(7, scale=3.0), 2)"):
        assert repr(parse_model(text)) == text


def test_expressions_take_the_newer_laws_and_tables_of_counts():
    law = "Mixture([2 * Normal(), truncate(make_distribution(lomax)(c=2), ub=9)], weights=[0.25, 0.75])"
    model = parse_model(f"Sum({law}, rv_discrete(values=([0, 1], [0.5, 0.5])))")
    assert gr.tail_probability(model, 10).value == pytest.approx(stats.norm.sf(5) / 8, rel=1e-8, abs=0)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Sum(lognormal(s=1), 3)", "did you mean 'lognorm'"),
        ("Sum(weibull(0.5), 3)", "did you mean 'weibull_min'"),
        ("Sum(loglogistic(2), 3)", "did you mean 'fisk'"),
        ("Sum(GPD(0.5), 3)", "did you mean 'genpareto'"),
        ("Sum(pareto(alpha=2), 3)", r"pareto\(b\), which starts at 1.* lomax\(c\), which starts at 0"),
        ("Sum(norm(), poisson(1,000))", "'1,000' in the model has a comma inside a number"),
        ("Sum(lognorm(1, scale=2,000,000.5), 3)", "'2,000,000.5' in the model has a comma inside a number"),
        ("Sum(lognorm(1, scale=2,500), 3)", "If '2,500' is one number"),
        ("Sum(norm(), 1,500)", "If '1,500' is one number"),
        ("sum(norm(), 3)", "did you mean 'Sum'"),
        ("Sum(lognorm(sigma=1), 3)", "lognorm takes s, and optionally loc and scale"),
        ("Sum(lognorm(s=1, s=2), 3)", "twice"),
        ("Sum(norm())", "missing 1 required"),
        ("Sum(norm(), 3", "does not parse"),
        ("norm()", "must be a Sum"),
        ("", "does not parse"),
        ("Sum(norm(), 10^3)", r"with \*\*"),
        ("Sum(norm(), 9**9**9)", "has no value"),
        ("Sum(norm(), 1/0)", "has no value"),
        ("Sum(norm(), [1] * 10)", "not arithmetic"),
        ("Sum(-2 * norm(), 3)", "above 0"),
        ("Sum(norm(), 'a')", "cannot contain"),
        ("Sum(norm().dist, 3)", "cannot contain"),
        ("Sum(norm()(), 3)", "cannot contain"),
        ("Sum(norm(), (lambda: 3)())", "cannot contain"),
        ("print(1)", "unknown name"),
        ("-" * 5000 + "1", "nested too deeply|does not parse"),
        ("1+" * 4000 + "1", "nested too deeply"),
        ("Sum(norm(), 3)" + " " * 10_000, "past the limit"),
    ],
    ids=lambda value: value[:40],
)
def test_bad_expressions(text, message):
    with pytest.raises(gr.InputError, match=message):
        parse_model(text)


@pytest.mark.parametrize(
    ("law", "reading"),
    [
        ("lomax(2,5)", "lomax(c=2, loc=5)"),
        ("beta(2,3,5)", "beta(a=2, b=3, loc=5)"),
        ("norm(1,500)", "norm(loc=1, scale=500)"),
        *((law, None) for law in ("lomax(2, 5)", "norm(0,1)", "beta(2,3)", "lomax(2,loc=5)", "lomax(2,-5)")),
    ],
)
def test_a_comma_between_digits_keeps_its_reading_and_says_so(law, reading):
    model, doubts = read_model(f"Sum({law},3)")
    assert repr(model) == repr(parse_model(f"Sum({law.replace(',', ', ')}, 3)"))
    assert [reading in doubt for doubt in doubts] == ([True] if reading else [])
