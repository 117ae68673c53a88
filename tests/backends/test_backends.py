"""Every compiled back end computes the oracle's replicates."""

import pickle

import numpy as np
import pytest
from scipy import stats
from support.plans import NAMES, spans_of

import gpurare as gr
from gpurare import methods
from gpurare.backends import layouts, open_backend
from gpurare.backends.base import Range
from gpurare.check import largest_difference, plan_of
from gpurare.core.moments import Moments, Tally
from gpurare.core.stream import philox
from gpurare.laws.device.law_table import uniform
from gpurare.problems import problem_of


@pytest.mark.parametrize(
    ("counter", "key", "output"),
    [
        ((0, 0), 0, (0x6627E8D5E169C58D, 0xBC57AC4C9B00DBD8)),
        ((0x85A308D3243F6A88, 0x0370734413198A2E), 0x299F31D0A4093822, (0xD16CFE0994FDCCEB, 0x5001E42024126EA1)),
    ],
)
def test_philox_known_answers(counter, key, output):
    assert tuple(int(word[0]) for word in philox(key, *np.array(counter, dtype=np.uint64)[:, None])) == output


def test_uniforms_are_never_0_or_1():
    assert uniform(np.array([0, 2**64 - 1], dtype=np.uint64)).tolist() == [2.0**-53, 1 - 2.0**-53]


@pytest.mark.parametrize("name", NAMES)
def test_every_variant_agrees_with_the_oracle(compiled, name):
    spans = spans_of(name)
    assert any(np.ptp(open_backend("numpy").values(span)) > 0 for span in spans)
    assert largest_difference(compiled, *spans) < 1e-9


@pytest.mark.parametrize("n", [1, 2, 31, 32, 33, 256, 257, 1000])
@pytest.mark.parametrize("method", ["crude", "twist", "conditional"])
def test_sums_of_every_length_agree(compiled, method, n):
    threshold = 0.4 * n if method == "crude" else 20.0 * n
    (stratum,) = plan_of(method, gr.Sum(stats.lomax(3), n), threshold).strata
    for first, size in ((0, 1), (2**32 - 40, 77), (2**40, 531 if n < 100 else 35)):
        assert largest_difference(compiled, Range(stratum, 7, first, size)) < 1e-9


@pytest.mark.parametrize("name", ["blanchet_glynn", "siegmund", "dynamic", "banded walk", "sisr", "sisr_guided"])
def test_a_launch_may_end_in_the_middle_of_a_replicate(compiled, name, monkeypatch):
    span = spans_of(name, work=2**15)[0]
    launches, launch = [], compiled._launch
    monkeypatch.setattr(compiled, "machine", compiled.machine._replace(launch_work=300))
    monkeypatch.setattr(compiled, "_launch", lambda *arguments: launches.append(launch(*arguments)))
    assert largest_difference(compiled, span) < 1e-9
    assert len(launches) > 6


@pytest.mark.parametrize("size", [2, 31, 33, 100, 257, 1024])
def test_subgroups_of_every_size_agree(compiled, size):
    stratum = plan_of(methods.Sisr(subgroup_size=size, cv_threshold=0), gr.Sum(stats.t(4), 6), 12).strata[0]
    assert largest_difference(compiled, Range(stratum, 3, 0, 5)) < 1e-9


@pytest.mark.parametrize("name", ["long and short", "banded two-sided", "long lines", "kinked law"])
def test_sums_that_several_teams_share_agree(cuda, name, monkeypatch):
    monkeypatch.setattr(layouts, "_LEAST_TEAM_WORK", 1)
    monkeypatch.setattr(layouts, "_LONG", 4)
    spans = [span._replace(size=3) for span in spans_of(name)[:2]]
    assert min(layout.slices for layout in layouts.layouts(spans, cuda.machine)) > 1
    assert largest_difference(cuda, *spans) < 1e-9


def test_ranges_of_unlike_kernels_run_together(compiled):
    spans = [span for name in ("sisr walk", "dynamic", "long and short", "siegmund") for span in spans_of(name, 2**15)]
    assert largest_difference(compiled, *spans) < 1e-9


def test_a_plan_survives_pickling(compiled):
    span = spans_of("banded")[0]
    np.testing.assert_allclose(compiled.values(pickle.loads(pickle.dumps(span))), compiled.values(span), 1e-15)


def test_moments_of_many_blocks_agree(compiled):
    estimand = problem_of(gr.Sum(stats.lomax(2), 2)).estimand(np.array([10.0, 1e60]))
    assert largest_difference(compiled, Range(methods.Conditional().plan(estimand).strata[0], 1, 0, 20_001)) < 1e-9


@pytest.mark.parametrize(("unit", "spread"), [(1e-170, 1.0), (1.0, 1e-9)])
def test_moments_neither_underflow_nor_cancel(unit, spread):
    noise = np.random.default_rng(1).exponential(size=3000)
    tally = Tally(1)
    for chunk in np.array_split(unit * (1 + spread * noise), 700):
        tally.add(Moments.of(chunk[None]))
    total = tally.total()
    assert np.sqrt(total.squares[0] / 3000) * total.unit[0] / unit / spread == pytest.approx(
        noise.std(), rel=1e-6, abs=0
    )
    assert total.cubes[0] / total.squares[0] ** 1.5 * 3000**0.5 == pytest.approx(stats.skew(noise), rel=1e-5, abs=0)
