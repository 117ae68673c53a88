import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # tests run in parallel already
os.environ.setdefault("MPLBACKEND", "agg")

import pytest
from emulator import emulated_gpu
from hypothesis import settings

from gpurare.backends import open_backend
from gpurare.backends.cpu import CpuBackend, instruction_sets
from gpurare.cli import main

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")

CUDA = ["emulated", pytest.param("device", marks=pytest.mark.gpu)]


def _backend(name):
    if name == "emulated":
        with emulated_gpu():
            yield open_backend("cuda")
    else:
        yield open_backend("cuda", None) if name == "device" else CpuBackend(name)


@pytest.fixture(params=CUDA)
def cuda(request):
    """The cuda back end: on the emulator, and under `-m gpu` on a real device."""
    yield from _backend(request.param)


@pytest.fixture(params=[*instruction_sets(), *CUDA])
def compiled(request):
    """Every compiled back end that this machine can run."""
    yield from _backend(request.param)


@pytest.fixture
def cli(capsys):
    """Runs a command, and returns its exit status, output and error output."""

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return run
