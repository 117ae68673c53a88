"""Laws and counts that hide their mass, change, or are slow to evaluate."""

import itertools
import math
import threading
import time
import warnings

import numpy as np
import pytest
from scipy import integrate, special, stats
from support.reference import assert_near

import gpurare as gr


def with_far_part(weight, place, width, defines):
    def density(self, x):
        return (1 - weight) * np.exp(-x) + weight * stats.norm.pdf(x, place, width)

    def distribution(self, x):
        return -(1 - weight) * np.expm1(-x) + weight * stats.norm.cdf(x, place, width)

    functions = {"_pdf": density, "_cdf": distribution}
    return type("FarPart", (stats.rv_continuous,), {name: functions[name] for name in defines})(a=0)


@pytest.mark.parametrize("defines", [["_pdf"], ["_cdf"], ["_pdf", "_cdf"]], ids="".join)
@pytest.mark.parametrize(("weight", "place", "width"), [(1e-5, 1000, 5), (0.3, 1000, 5), (1e-4, 1e6, 1)])
def test_a_far_part_is_found(weight, place, width, defines):
    estimate = gr.tail_probability(gr.Sum(with_far_part(weight, place, width, defines), 5), 500, rtol=0.01, rng=1)
    assert_near(estimate, 1 - (1 - weight) ** 5, 0.01)


def test_several_terms_from_a_far_part():
    estimate = gr.tail_probability(gr.Sum(with_far_part(1e-5, 1000, 5, ["_pdf"]), 5), 2500, rtol=0.003, rng=1)
    assert_near(estimate, stats.binom.sf(2, 5, 1e-5), 0.003)


@pytest.mark.parametrize("measure", [gr.tail_probability, gr.value_at_risk, gr.expected_shortfall])
def test_mass_that_stays_missing_is_warned_of(measure):
    model = gr.Sum(with_far_part(1e-6, 1e12, 1, ["_pdf"]), 5)
    with pytest.warns(gr.AccuracyWarning, match="may lie anywhere"):
        estimate = measure(model, 500 if measure is gr.tail_probability else 0.999999, rtol=0.02, rng=1)
    assert measure is not gr.tail_probability or abs(estimate.value - 5e-6) < 2 * estimate.standard_error


def test_one_terms_quantile_stays_within_the_table():
    class Rounded(stats.rv_continuous):
        def _cdf(self, x):
            return 1 - np.exp(-x * x)

    model = gr.Sum(Rounded(a=0), 1)
    assert gr.value_at_risk(model, 0.999).value == pytest.approx(math.sqrt(math.log(1000)), rel=1e-8, abs=0)
    for measure in (gr.value_at_risk, gr.expected_shortfall):
        with pytest.raises(gr.InputError, match="sound only down to"):
            measure(model, 1 - 1e-15)


def test_laws_that_are_changed_get_new_tables():
    class Exponential(stats.rv_continuous):
        rate = 1.0

        def _pdf(self, x):
            return self.rate * np.exp(-self.rate * x)

    class Coin(stats.rv_discrete):
        heads = 0.5

        def _pmf(self, k):
            return np.where(k == 1, self.heads, 1 - self.heads)

    model = gr.Sum(Exponential(a=0), Coin(a=0, b=1))
    for model.increment.rate, model.count.heads in ((1.0, 0.5), (2.0, 0.5), (2.0, 0.1)):
        truth = model.count.heads * math.exp(-9 * model.increment.rate)
        assert gr.tail_probability(model, 9).value == pytest.approx(truth, rel=1e-8, abs=0)


@pytest.mark.parametrize("mean", [1e-30, 1e-200])
def test_a_count_that_is_almost_always_0(mean):
    model = gr.Sum(stats.lomax(2), stats.poisson(mean))
    for threshold, tail in ((0, 1), (9, 0.01)):
        assert gr.tail_probability(model, threshold).value == pytest.approx(mean * tail, rel=1e-9, abs=0)
    assert gr.value_at_risk(model, 0.999).value == 0
    assert gr.expected_shortfall(model, 0.999).value == pytest.approx(mean / (1 - 0.999), rel=1e-8, abs=0)


@pytest.mark.parametrize("method", ["banded", "auto"])
@pytest.mark.parametrize(
    "count",
    [stats.zipf(6.6), stats.zipf(3.5), stats.rv_discrete(values=([3, 45, 400], [1 - 1e-7 - 1e-14, 1e-7, 1e-14]))],
)
def test_counts_that_make_the_big_jump(count, method):
    n, model = np.arange(1, 10**6), gr.Sum(stats.gamma(2), count)
    masses = count.pmf(n) if hasattr(count, "dist") else np.bincount(count.xk, count.pk, 10**6)[1:]
    tail = masses @ special.gammaincc(2 * n, 100)
    assert_near(gr.tail_probability(model, 100, method=method, rtol=0.005, rng=1), tail, 0.005, 1e-6)
    shortfall = masses @ (2 * n * special.gammaincc(2 * n + 1, 100)) / tail
    assert_near(gr.expected_shortfall(model, 1 - tail, method=method, rtol=0.005, rng=1), shortfall, 0.005, 1e-4)


def test_a_histogram_as_service_time():
    random = np.random.default_rng(1)
    service = stats.rv_histogram(np.histogram(random.lognormal(size=2000), 20), density=False)
    steps = service.ppf(random.random((20_000, 400))) - random.gamma(2, 2, (20_000, 400))
    plain = np.mean(np.cumsum(steps, axis=1).max(axis=1) > 3)
    estimate = gr.tail_probability(gr.Queue(service, stats.gamma(2, scale=2)), 3, rtol=0.01, rng=1)
    assert_near(estimate, plain, 0.01, math.sqrt((1 - plain) / plain / 20_000))


def test_set_up_ends_at_max_seconds():
    class Slow(stats.rv_continuous):
        def _pdf(self, x):
            time.sleep(0.002 * np.size(x))
            return np.exp(-x)

        def _ppf(self, p):
            return -np.log1p(-p)

    with pytest.warns(gr.AccuracyWarning, match="during the set-up"):
        estimate = gr.value_at_risk(gr.Sum(Slow(a=0), 3), 0.99, max_seconds=0.01)
    assert math.isnan(estimate.value) and not estimate.converged


def test_overlapping_threads_leave_the_warning_filters_alone():
    inside, may_leave = [threading.Event(), threading.Event()], [threading.Event(), threading.Event()]

    def tabulate(k):
        class Held(stats.rv_continuous):
            def _pdf(self, x):
                inside[k].set()
                may_leave[k].wait()
                warnings.warn("noise from the law", stacklevel=1)
                return np.exp(-x)

        gr.tail_probability(gr.Sum(Held(a=0), 1), 3)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        before, threads = list(warnings.filters), [threading.Thread(target=tabulate, args=(k,)) for k in (0, 1)]
        for thread, event in zip(threads, inside, strict=True):
            thread.start()
            event.wait()
        warnings.warn("heard meanwhile", gr.AccuracyWarning, stacklevel=1)
        for thread, event in zip(threads, may_leave, strict=True):  # the first in is the first out
            event.set()
            thread.join()
        assert warnings.filters == before and [str(warning.message) for warning in caught] == ["heard meanwhile"]


def by_distribution_alone(law):
    """Rounding in 1 - F ends its table near a tail of 1e-9."""
    return type("Shallow", (stats.rv_continuous,), {"_cdf": lambda self, x: law.cdf(x)})(a=0)


@pytest.mark.parametrize("method", ["banded", "conditional", "transform"])
@pytest.mark.parametrize("attachment", [100, 270, 700])
def test_a_stop_loss_near_the_end_of_a_shallow_table(method, attachment):
    def excess_given(y):
        return 0.5 / (1 + attachment - y) ** 2 if y < attachment else 0.5 + y - attachment

    law, edges = stats.lomax(3), [0, 10, attachment - 10, attachment, math.inf]
    truth = sum(
        integrate.quad(lambda y: law.pdf(y) * excess_given(y), *ends, epsabs=0)[0] for ends in itertools.pairwise(edges)
    )
    layer = gr.Layer(gr.Sum(by_distribution_alone(law), 2), attachment=attachment)
    assert_near(gr.expected_value(layer, method=method, rtol=0.003, rng=1), truth, 0.003)


@pytest.mark.parametrize("model", [gr.Sum, gr.Maximum, lambda law, n: gr.Portfolio(law, gr.Sum(law, n - 1))])
def test_a_shortfall_allows_for_what_lies_past_a_shallow_table(model):
    law = stats.weibull_min(0.5)
    truth = gr.expected_shortfall(gr.Sum(law, 5), 1 - 1e-6, method="transform", rtol=1e-6).value
    shallow = model(by_distribution_alone(law), 5)
    with pytest.warns(gr.AccuracyWarning, match="tables limit"):
        found = gr.expected_shortfall(shallow, 1 - 1e-6, method="banded", rtol=0.003, rng=1)
    assert abs(found.value - truth) < found.standard_error < 0.02 * truth


def test_a_queue_on_a_shallow_table():
    queue = gr.Queue(by_distribution_alone(stats.expon()), stats.expon(scale=2))
    assert_near(gr.value_at_risk(queue, 0.99, rtol=0.003, rng=1), 2 * math.log(50), 0.003)


def test_many_terms_allow_for_the_mass_below_a_shallow_table():
    found = gr.value_at_risk(gr.Sum(by_distribution_alone(stats.gamma(3)), 10**6), 1e-4, method="transform", rtol=1e-7)
    assert_near(found, stats.gamma(3e6).ppf(1e-4), 1e-7, 1e-13)
