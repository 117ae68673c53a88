"""Draws in single precision give the same answers, or say by how much they may not."""

import math

import numpy as np
import pytest
from emulator import emulated_gpu
from scipy import special, stats
from support.plans import spans_of
from support.reference import assert_near, model_of

import gpurare as gr
from gpurare.backends import open_backend
from gpurare.check import largest_difference, plan_of
from gpurare.estimation.precision import in_precision
from gpurare.laws.device.singles import ROUNDING, SingleSampler
from gpurare.laws.resolve import law_of
from gpurare.problems import problem_of

AWKWARD = {
    "tiny units": ("Sum(gamma(2, scale=1e-200), 50)", 160e-200, stats.gamma(100).sf(160)),
    "huge units": ("Sum(gamma(2, scale=1e200), 50)", 160e200, stats.gamma(100).sf(160)),
    "a far location": ("Sum(norm(1e9, 1), 100)", 1e11 + 50, special.ndtr(-5)),
    "a tail of 1e-200": ("Sum(norm(), 400)", 604, special.ndtr(-30.2)),
    "a long sum": ("Sum(expon(), 5000)", 6000, stats.gamma(5000).sf(6000)),
}


def is_single(method, text, threshold, precision="auto", rtol=1e-3):
    estimand = problem_of(model_of(text)).estimand(np.array([float(threshold)]))
    plan = in_precision(plan_of(method, model_of(text), threshold), estimand, precision, rtol)
    return any(stratum.kernel.is_single for stratum in plan.strata)


@pytest.mark.parametrize("method", ["banded", "twist"])
@pytest.mark.parametrize("case", AWKWARD)
def test_what_breaks_floats(case, method):
    text, threshold, truth = AWKWARD[case]
    assert is_single(method, text, threshold, "single")
    options = {"method": method, "precision": "single", "rtol": 0.015, "rng": 1}
    assert_near(gr.tail_probability(model_of(text), threshold, **options), truth, 0.015, 1e-4)


def test_draws_past_the_largest_float():
    found = gr.tail_probability(
        gr.Sum(stats.levy(scale=1e36), 50), 1e44, method="conditional", precision="single", rng=1
    )
    assert_near(found, special.erf(50 / math.sqrt(2e8)), 1e-3)


def test_no_bias_at_1e_4():
    options = {"method": "conditional", "precision": "single", "rtol": 2.5e-5, "rng": 1}
    assert is_single("conditional", "Sum(cauchy(), 30)", 3e5, "single")
    assert_near(gr.tail_probability(gr.Sum(stats.cauchy(), 30), 3e5, **options), math.atan2(30, 3e5) / math.pi, 2.5e-5)


@pytest.mark.parametrize("law", [stats.lognorm(2), stats.t(3), stats.weibull_min(0.5), stats.norm(1e6)], ids=range(4))
def test_a_draws_mean_error_is_within_its_bound(law):
    single = SingleSampler.of(law_of(law).sampler)
    halves = np.random.default_rng(1).integers(2**32, size=10**6, dtype=np.uint32)
    found, truth = single.scale * single.draw(halves).astype(float), law.isf((halves + 0.5) / 2**32) - single.centre
    is_hot = ~np.isnan(found)
    assert is_hot.mean() > 0.99
    assert abs(np.mean((found - truth)[is_hot])) < ROUNDING * np.abs(truth[is_hot]).mean()


def test_auto_takes_single_only_where_its_bound_allows():
    assert is_single("banded", "Sum(lognorm(1), 100)", 665)
    assert not is_single("banded", "Sum(lognorm(1), 100)", 665, rtol=1e-5)
    assert not is_single("banded", "Sum(lognorm(1), 100)", 665, "double")
    assert not is_single("banded", "Sum(norm(), 1000000)", 6000)
    assert not is_single("banded", "Sum(Empirical([0.1, 0.2, 0.7]), 100)", 50, "single")


def test_the_bound_is_in_the_error():
    model, options = gr.Sum(stats.norm(1, 1e-3), 100), {"method": "crude", "replicates": 1000, "rng": 1}
    estimand = problem_of(model).estimand(np.array([100.01]))
    assert in_precision(plan_of("crude", model, 100.01), estimand, "single", 1e-3).table_error > ROUNDING
    with pytest.raises(gr.InputError, match="did you mean 'single'"):
        gr.tail_probability(model, 100.01, precision="float32", **options)


def test_a_fault_in_the_single_kernels_is_caught():
    with emulated_gpu(edit=lambda code: code.replace("both(0x3ffff)", "both(0x3fffe)")):
        assert largest_difference(open_backend("cuda"), *spans_of("single long and short")) > 1e-9


def test_a_batch_takes_the_precision_from_its_row(tmp_path):
    rows = "".join(f'"Sum(lognorm(1), 100)",665,banded,1,{word}\n' for word in ("single", "double", "high"))
    (tmp_path / "jobs.csv").write_text("model,threshold,method,seed,precision\n" + rows)
    assert not gr.run_batch(tmp_path / "jobs.csv", tmp_path / "out.csv", precision="double").errors
    single, double, other = np.genfromtxt(tmp_path / "out.csv", str, delimiter="|", skip_header=1)
    value = repr(
        gr.tail_probability(model_of("Sum(lognorm(1), 100)"), 665, method="banded", precision="double", rng=1).value
    )
    assert value in double and value in other and value not in single
