"""When `auto` takes the GPU, and how a launch is laid over it."""

import time
from contextlib import nullcontext

import pytest
from emulator import emulated_gpu
from scipy import stats
from support.plans import strata_of

import gpurare as gr
from gpurare.backends import cuda, layouts
from gpurare.backends.base import Range
from gpurare.check import plan_of
from gpurare.execution import placement

MODEL = gr.Sum(stats.lognorm(1), stats.poisson(8))
LARGE_GPU = layouts.Machine(128, 2**24)


def estimate(replicates=3000, **options):
    return gr.tail_probability(MODEL, 20, method="crude", replicates=replicates, rng=1, threads=1, **options)


@pytest.fixture
def slow_cpu(monkeypatch):
    """A run of 30,000 replicates then takes it seconds."""
    monkeypatch.setitem(placement._THREAD_RATES, "cpu", 2e4)


def test_a_short_call_never_opens_the_gpu():
    with emulated_gpu() as gpu:
        assert gr.tail_probability(MODEL, 200, rng=1).backend == "cpu" and not gpu.counts


def test_the_gpu_takes_the_work_that_repays_its_compile_and_the_replicates_stay_the_same(slow_cpu):
    with emulated_gpu() as gpu:
        host = placement.Placement("auto", None, 1, lambda _: nullcontext())
        assert host.for_round([Range(strata_of("crude")[0], 1, 0, 2000)]).name == "cpu" and not gpu.counts
        found = estimate(30_000)
        assert "cuda" in found.backend and gpu.counts["launches"]
    assert found.value == pytest.approx(estimate(30_000, backend="cpu").value, rel=1e-9, abs=0)


def test_compiling_is_off_the_clock_and_shown(monkeypatch, capsys):
    now, compile_ = time.monotonic, cuda.CudaBackend.compile
    hours = []
    monkeypatch.setattr(time, "monotonic", lambda: now() + 3600 * len(hours))
    monkeypatch.setattr(cuda.CudaBackend, "compile", lambda *asked: hours.append(compile_(*asked)))
    with emulated_gpu():
        found = gr.tail_probability(MODEL, 200, rtol=0.1, backend="cuda", progress=True, rng=1)
    assert hours and found.converged and "compiling banded for the GPU" in capsys.readouterr().err


def test_a_gpu_that_fails_hands_the_run_to_the_cpu_unless_it_was_named(slow_cpu):
    def fail(*launch):
        raise RuntimeError("an illegal memory access")

    with emulated_gpu() as gpu:
        gpu.launch = fail
        with pytest.warns(gr.AccuracyWarning, match="illegal memory access.*went on with the CPU"):
            assert estimate(30_000).value == estimate(30_000, backend="cpu").value
        assert not estimate(30_000).warnings
        with pytest.raises(gr.BackendError, match="illegal memory access"):
            estimate(backend="cuda")


def test_a_tail_takes_few_launches_and_a_curve_few_more():
    model = gr.Sum(stats.lognorm(2), stats.poisson(10))
    with emulated_gpu() as gpu:
        gr.tail_probability(model, 1e7, backend="cuda", rng=1)
        assert gpu.counts["launches"] <= 6 and gpu.counts["synchronisations"] <= 4
        gpu.counts.clear()
        gr.tail_curve(model, [10.0**k for k in range(5, 12)], rtol=0.01, backend="cuda", rng=1)
        assert gpu.counts["launches"] <= 10


@pytest.mark.parametrize("terms", [10, 10**4, 10**7])
def test_a_long_run_of_sums_gives_every_multiprocessor_its_share(terms):
    (stratum,) = plan_of("conditional", gr.Sum(stats.lomax(3), terms), 100.0 * terms).strata
    (layout,) = layouts.layouts([Range(stratum, 1, 0, int(1e9 / stratum.cost))], LARGE_GPU)
    assert layout.teams >= 2 * LARGE_GPU.processors


@pytest.mark.parametrize("name", ["dynamic", "sisr_guided"])
def test_few_long_walks_or_subgroups_are_spread_and_each_launch_is_bounded(name):
    (layout,) = layouts.layouts([Range(strata_of(name)[0], 1, 0, 256)], LARGE_GPU)
    assert layout.teams == 256 and 0 < layout.budget <= 2**15
