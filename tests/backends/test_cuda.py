"""The CUDA path, as far as it can be tested with no GPU. test_backends.py runs every kernel on it."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from emulator import emulated_gpu
from emulator.build import COMPILER
from scipy import stats
from support import nvrtc
from support.plans import KERNELS, kernel_source, spans_of

import gpurare as gr
from gpurare.backends import open_backend
from gpurare.check import largest_difference

MODEL = gr.Sum(stats.lognorm(1), stats.poisson(8))


@pytest.mark.parametrize("architecture", [75, 90])
@pytest.mark.parametrize("kernel", KERNELS)
def test_nvrtc_compiles_it_without_spills(kernel, architecture):
    code, report = nvrtc.cubin(kernel_source(kernel), architecture)
    assert code.startswith(b"\x7fELF")
    assert nvrtc.spilled_bytes(report) == 0
    assert "warning" not in report


@pytest.mark.parametrize("kernel", ["conditional", "conditional_single", "banded", "banded_single", "banded_lines"])
def test_the_largest_kernels_for_sums_fill_half_of_an_a100_without_spills(kernel):
    _, report = nvrtc.cubin(kernel_source(kernel), 80)
    assert nvrtc.registers(report) <= 64
    assert nvrtc.spilled_bytes(report) == 0


def test_an_estimate_on_cuda_equals_that_on_numpy(cuda):
    on_gpu, oracle = (gr.tail_probability(MODEL, 200, replicates=3001, backend=b, rng=5) for b in ("cuda", "numpy"))
    assert (on_gpu.backend, on_gpu.replicates) == ("cuda", 3001)
    assert (on_gpu.value, on_gpu.standard_error) == pytest.approx(
        (oracle.value, oracle.standard_error), rel=1e-9, abs=0
    )


def test_cuda_by_name_never_falls_back():
    code = "import gpurare.cli as c; raise SystemExit(c.main(['tail', 'Sum(norm(), 3)', '4', '--backend', 'cuda']))"
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, env=os.environ | {"CUDA_VISIBLE_DEVICES": ""}
    )
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (1, "", 1)
    assert "no usable GPU" in done.stderr


@pytest.mark.parametrize("seed", range(1, 4))
def test_thread_order_changes_nothing(seed):
    with emulated_gpu(seed=seed):
        for name in ("ancestors", "sisr", "size_biased", "siegmund"):
            assert largest_difference(open_backend("cuda"), spans_of(name)[0]) < 1e-9


def test_the_emulator_exposes_a_missing_barrier():
    with emulated_gpu(edit=lambda code: code.replace("{ __syncthreads(); }", "{}")):
        assert largest_difference(open_backend("cuda"), spans_of("uniforms")[0]) > 1e-3


def test_the_emulator_fails_a_shuffle_with_an_absent_lane():
    entry = "[blockIdx.x]], shared);"
    with (
        emulated_gpu(edit=lambda code: code.replace(entry, entry + " if (threadIdx.x == 7) return;")),
        pytest.raises(gr.BackendError, match="absent lane"),
    ):
        open_backend("cuda").values(spans_of("uniforms")[0])


def _sanitized(names, edit=("", "")):
    library = subprocess.check_output([COMPILER, "-print-file-name=libasan.so"], text=True).strip()
    code = f"""
import os
del os.environ["LD_PRELOAD"]
from emulator import emulated_gpu
from gpurare.backends import cuda_memory, open_backend
from gpurare.check import largest_difference
from support.plans import spans_of
cuda_memory.Uploads.slab_words = 0  # each table gets its own guards
with emulated_gpu(sanitized=True, edit=lambda code: code.replace(*{edit})):
    backend = open_backend("cuda")
    backend.machine = backend.machine._replace(launch_work=2**13)
    print(max(largest_difference(backend, *spans_of(name, 2**13)[:3]) for name in {names}))
"""
    standard = subprocess.check_output([COMPILER, "-print-file-name=libstdc++.so"], text=True).strip()
    environment = {
        "LD_PRELOAD": f"{library} {standard}",
        "ASAN_OPTIONS": "detect_leaks=0",
        "PYTHONPATH": str(Path(__file__).parents[1]),
    }
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, env=os.environ | environment)


@pytest.mark.parametrize(
    "names",
    [
        ["crude", "twist", "kinked law", "long and short", "wide count", "asymmetric", "banded", "excess", "uniforms"],
        ["dynamic", "banded walk", "sisr", "sisr walk", "sisr_guided", "siegmund", "blanchet_glynn", "ancestors"],
        ["banded capped", "conditional on a lattice", "long lines", "banded shares", "crude shares", "excess of ruin"],
    ],
    ids=["sums", "walks and particles", "atoms and lines"],
)
def test_kernels_are_clean_under_the_sanitizers(names):
    done = _sanitized(names)
    assert done.returncode == 0, done.stderr[-3000:]
    assert float(done.stdout) < 1e-9


def test_the_sanitizer_sees_a_write_past_a_buffer():
    report = _sanitized(["uniforms"], ("output.put(0,", "output.put(1,")).stderr
    assert "AddressSanitizer: heap-" in report and "WRITE of size 8" in report  # past it may lie freed memory
