"""NVRTC's PTX for every kernel, through the real CuPy, on the emulator. `make test-ptx` runs these alone."""

import logging

import pytest
from emulator import driver as mocked_driver
from emulator import new_process_with_gpu
from scipy import stats
from support.plans import EXAMPLES, KERNELS, NAMES, spans_of, strata_of

import gpurare as gr
from gpurare.backends import cuda, open_backend
from gpurare.backends.base import Range
from gpurare.backends.cuda_source import cuda_source
from gpurare.check import largest_difference, plan_of
from gpurare.execution import placement
from gpurare.methods import Sisr

pytestmark = pytest.mark.ptx
MODEL = gr.Sum(stats.lognorm(1), stats.poisson(8))


@pytest.fixture(scope="session")
def installed():
    with new_process_with_gpu():
        mocked = mocked_driver.install()
        import cupy  # noqa: F401  (it takes its cache folder now)

        yield mocked


@pytest.fixture
def driver(installed):
    for record in (installed.faults, installed.counts, installed.contexts):
        record.clear()
    return installed


@pytest.fixture
def edited(driver, monkeypatch):
    """Opens the back end afresh, with one piece of its kernels' source replaced."""

    def edit(old, new):
        assert old in cuda_source("moments", 24)
        monkeypatch.setattr(cuda, "cuda_source", lambda *kernel: cuda_source(*kernel).replace(old, new))

    with new_process_with_gpu():
        yield edit


@pytest.fixture
def eager(monkeypatch):
    """`auto` wants the GPU for every round."""
    monkeypatch.setitem(placement._THREAD_RATES, "cpu", 1.0)


@pytest.mark.parametrize("kernel", [kernel for kernel in KERNELS if kernel != "moments"])
def test_every_kernel_gives_the_oracles_replicates_and_moments_with_no_race(driver, kernel):
    having = [name for name in NAMES if any(stratum.kernel.name == kernel for stratum in strata_of(name))]
    assert EXAMPLES.get(kernel, kernel) in having
    for name in having:
        spans = [span for span in spans_of(name, 2**13) if span.stratum.kernel.name == kernel]
        assert largest_difference(open_backend("cuda"), *spans[:: len(spans) // 3 + 1]) < 1e-9, name
    assert driver.counts["launches"] and not driver.faults


def test_a_sum_that_several_blocks_share(driver):
    (stratum,) = plan_of("conditional", gr.Sum(stats.lomax(3), 40_001), 1e5).strata
    assert largest_difference(open_backend("cuda"), Range(stratum, 1, 0, 3)) < 1e-9
    assert not driver.faults


def test_a_round_of_all_strata_is_two_launches_and_one_copy_each_way(driver):
    backend, spans = open_backend("cuda"), spans_of("banded", 2**13)
    backend.moments(spans)
    driver.counts.clear()
    backend.moments(spans)
    assert len(spans) > 5 and driver.counts["synchronisations"] <= 1
    assert [driver.counts[name] for name in ("launches", "uploads", "downloads")] == [2, 1, 1]


def test_another_device_leaves_gpu_0_alone(driver):
    options = {"method": "crude", "replicates": 3001, "rng": 5}
    on_gpu, oracle = (gr.tail_probability(MODEL, 20, **options, **o) for o in ({"device": 1}, {"backend": "numpy"}))
    assert (on_gpu.backend, driver.contexts, driver.getDevice()) == ("cuda", {1}, 0)
    assert on_gpu.value == pytest.approx(oracle.value, rel=1e-9, abs=0)


@pytest.mark.parametrize(
    ("device", "message"),
    [
        (2, "7.0, which CUDA 13 does not compile for.*'cuda12'"),
        (3, "needs compute capability 6.0"),
        (4, "no GPU number"),
    ],
)
def test_a_gpu_that_cannot_serve_is_refused_with_the_cause(driver, device, message):
    with pytest.raises(gr.BackendError, match=message):
        gr.tail_probability(MODEL, 200, device=device)


def test_a_gpu_out_of_memory_hands_the_run_to_the_cpu_unless_it_was_named(driver, eager):
    import cupy

    options, pool = {"method": "crude", "replicates": 10**6, "rng": 1}, cupy.get_default_memory_pool()
    expected = gr.tail_probability(MODEL, 20, backend="cpu", **options)
    pool.free_all_blocks()
    pool.set_limit(pool.total_bytes() + 2**20)
    try:
        with pytest.warns(gr.AccuracyWarning, match="Out of memory.*went on with the CPU"):
            assert gr.tail_probability(MODEL, 20, **options).value == pytest.approx(expected.value, rel=1e-9, abs=0)
        with pytest.raises(gr.BackendError, match="Out of memory"):
            gr.tail_probability(MODEL, 20, backend="cuda", **options)
    finally:
        pool.set_limit(0)


def test_an_unusable_gpu_is_mentioned_once_with_the_compilers_error(edited, eager, caplog):
    edited("constexpr int kWarp = 32;", "#warning harmless\nconstexpr int kWarp = no_such_name;")
    with caplog.at_level(logging.WARNING, "gpurare"):
        assert [gr.tail_probability(MODEL, 200, method="banded", rtol=0.05, rng=1).backend for _ in range(2)] == [
            "cpu",
            "cpu",
        ]
    (message,) = caplog.messages
    assert 'error: identifier "no_such_name" is undefined' in message


def test_the_emulator_catches_a_count_that_is_not_atomic(driver, edited):
    edited("atomicAdd(counters + index, 1ull)", "counters[index]++")

    def stop():  # the faulty launch leaves its walks unfinished
        assert driver.faults
        raise InterruptedError

    with pytest.raises(gr.BackendError, match="InterruptedError"):
        open_backend("cuda").values(spans_of("crude walk", 2**10)[0], stop)
    assert "data race" in driver.faults[0]


@pytest.mark.parametrize("barrier", ["__syncwarp();", ""])
def test_the_emulator_catches_a_missing_syncwarp(driver, edited, barrier):
    edited("__syncwarp();", barrier)
    stratum = plan_of(Sisr(subgroup_size=20, cv_threshold=0), gr.Sum(stats.t(4), 6), 12).strata[0]
    open_backend("cuda").values(Range(stratum, 3, 0, 5))
    assert ["data race" in fault for fault in driver.faults] == [True] * (not barrier)
