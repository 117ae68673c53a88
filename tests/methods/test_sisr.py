import numpy as np
import pytest
from scipy import stats
from support.closed_forms import closed_sum, threshold_for
from support.reference import assert_near, assert_solves, cases, label

import gpurare as gr
from gpurare import methods
from gpurare.backends import open_backend
from gpurare.backends.base import Range
from gpurare.check import plan_of
from gpurare.core.plan import Stratum
from gpurare.methods.shared.probes import AncestorsKernel
from gpurare.methods.sisr.particles import quantised

TABLE_2 = cases("chan-deng-lai table 2")
WEIGHTS = {
    "uneven": np.arange(1.0, 101),
    "with zeros": np.array([0, 0, 3, 0, 1, 2] * 6 + [0]),
    "one dominant": np.array([1.0] * 32 + [900.0]),
}


@pytest.mark.parametrize("case", cases("chan-deng-lai"), ids=label)
def test_sisr_is_as_precise_as_printed(case):
    assert assert_solves(case, 0.03, method="sisr", replicates=10_000).standard_error < 1.5 * case["printed_se"]


@pytest.mark.parametrize("case", TABLE_2, ids=label)
def test_sisr_guided_is_as_precise_as_printed(case):
    assert assert_solves(case, 0.03, method="sisr_guided", replicates=10_000).standard_error < 1.5 * case["printed_se"]


def test_sisr_guided_on_the_papers_grid():
    grid = [100 * i / 180 for i in range(1, 91)] + [50 + 5 * i for i in range(1, 11)]  # (5.3)
    assert_solves(TABLE_2[0], 0.03, method=methods.SisrGuided(grid=grid), replicates=5000)


@pytest.mark.parametrize("case", cases("walks")[:3], ids=label)
def test_sisr_over_a_horizon(case):
    assert_solves(case, 0.01, method="sisr")


@pytest.mark.parametrize(
    "method",
    [
        methods.Sisr(subgroup_size=2),
        methods.Sisr(subgroup_size=1024),
        methods.Sisr(cv_threshold=0, parts=2),
        methods.Sisr(cv_threshold=3, parts=4, cut=0.3, mixture=0.8, theta=0.5),
        methods.SisrGuided(subgroup_size=7, cv_threshold=0),
    ],
    ids=str,
)
def test_every_option_leaves_the_estimate_unbiased(method):
    model, tail = closed_sum("inverse gaussian", 6)
    assert_near(gr.tail_probability(model, threshold_for(tail, 1e-4), method=method, rtol=0.007, rng=1), 1e-4, 0.007)


def test_weights_do_not_underflow():
    for method in ("sisr", methods.SisrGuided(ratio=1e3)):
        estimate = gr.tail_probability(gr.Sum(stats.lomax(3), 5), 1e90, method=method, rtol=0.01, rng=1)
        assert_near(estimate, 5e-270, 0.01)


def test_a_subgroup_that_dies_out_counts_as_zero():
    stratum = plan_of(methods.Sisr(subgroup_size=2, cut=0.01, mixture=0.5), gr.Sum(stats.lognorm(1), 60), 120).strata[0]
    values = open_backend("cpu").values(Range(stratum, 1, 0, 2000))
    assert np.isfinite(values).all() and (values == 0).any() and (values > 0).any()


def test_replicates_round_up_to_whole_subgroups():
    assert gr.tail_probability(gr.Sum(stats.t(4), 5), 9, method="sisr", replicates=9901, rng=1).replicates == 10_000


def _ancestors(backend, name):
    with np.errstate(divide="ignore"):
        kernel = AncestorsKernel(len(WEIGHTS[name]), np.log(WEIGHTS[name] / WEIGHTS[name].max()))
    return backend.values(Range(Stratum(kernel, 1000), 11, 0, 400)).astype(int)


@pytest.mark.parametrize("name", WEIGHTS)
def test_the_oracles_resampling_is_multinomial(name):
    ancestors, weights = _ancestors(open_backend("numpy"), name), WEIGHTS[name]
    counts, p = np.bincount(ancestors.ravel(), minlength=len(weights)), weights / weights.sum()
    assert not counts[p == 0].any()
    assert stats.chisquare(counts[p > 0], p[p > 0] * ancestors.size).pvalue > 1e-3
    # Systematic resampling has the same means, but too little spread in each particle's offspring.
    offspring, law = (ancestors == p.argmax()).sum(axis=0), stats.binom(len(p), p.max())
    assert 1e-3 < stats.chi2(400).sf(((offspring - law.mean()) ** 2).sum() / law.var()) < 1 - 1e-3


@pytest.mark.parametrize("name", WEIGHTS)
def test_every_back_end_picks_the_oracles_ancestors(compiled, name):
    np.testing.assert_array_equal(_ancestors(compiled, name), _ancestors(open_backend("numpy"), name))


def test_whole_weights_are_the_exponentials():
    depths = np.linspace(0, 8, 200_001)
    errors = quantised(depths) * 2.0**-42 * np.exp(depths) - 1
    assert np.abs(errors).max() < 4e-9 and abs(errors.mean()) < 2e-10
    assert not quantised(np.array([30.0, 45.0, 1e4, 1e290, np.inf, np.nan])).any()
