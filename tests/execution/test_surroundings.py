"""Where Python, CuPy, Dask or the file system behave in ways of their own."""

import errno
import fcntl
import gc
import os
import threading
import warnings
import weakref
from concurrent.futures import Future
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import gpurare as gr
from gpurare.backends import cuda_cache
from gpurare.backends.cuda_device import Gpu
from gpurare.backends.cuda_memory import Uploads
from gpurare.batch.lock import sole_writer
from gpurare.core.cached import cached_property
from gpurare.core.quiet import quietly


def test_one_cached_property_does_not_wait_for_another():
    inside, leave = threading.Event(), threading.Event()

    class Slow(SimpleNamespace):
        @cached_property
        def value(self):
            inside.set()
            return not self.waits or leave.wait(60)

    first = Slow(waits=True)
    thread = threading.Thread(target=lambda: first.value)
    thread.start()
    assert inside.wait(60) and Slow(waits=False).value and "value" not in vars(first)
    leave.set()
    thread.join()
    sources = [path for path in Path(gr.__file__).parent.rglob("*.py") if path.name != "cached.py"]
    assert not [p for p in sources for line in p.read_text().splitlines() if "functools" in line and "cached_p" in line]


def test_marks_are_for_one_user_and_one_toolchain(tmp_path, monkeypatch):
    monkeypatch.setenv("CUPY_CACHE_DIR", str(tmp_path))
    cuda_cache.mark("crude", "sm_80-nvrtc12.9")
    assert cuda_cache.is_cached("crude", "sm_80-nvrtc12.9") and cuda_cache.is_cached("crude")
    assert not cuda_cache.is_cached("crude", "sm_89-nvrtc12.9")
    monkeypatch.setattr(os, "getuid", lambda: 4321)
    assert not cuda_cache.is_cached("crude")


def test_a_cache_that_cannot_be_used_does_not_stop_a_compile(tmp_path, monkeypatch):
    def compile_():
        if os.environ.get("CUPY_CACHE_IN_MEMORY") != "1":
            raise PermissionError

    gpu = object.__new__(Gpu)
    gpu._cupy, gpu._kernels = SimpleNamespace(RawKernel=lambda *_: SimpleNamespace(compile=compile_)), {}
    gpu.compile("crude", "")
    assert "crude" in gpu._kernels and "CUPY_CACHE_IN_MEMORY" not in os.environ
    (tmp_path / "file").touch()
    monkeypatch.setenv("CUPY_CACHE_DIR", str(tmp_path / "file" / "cache"))
    with cuda_cache.with_a_folder():
        assert os.path.isdir(os.environ["CUPY_CACHE_DIR"])


def test_a_host_array_outlives_its_copy():
    sent = []
    uploads = Uploads(SimpleNamespace(allocate=lambda _: (None, 0), write=lambda _, __, w: sent.append(weakref.ref(w))))
    uploads.put(np.ones(4))
    uploads.flush()
    gc.collect()
    assert sent[0]() is not None
    uploads.forget_sent()
    assert sent[0]() is None


def test_work_that_the_executor_cancels_is_explained(tmp_path):
    def submit(*_):
        future = Future()
        future.cancel()
        future.set_running_or_notify_cancel()
        return future

    (tmp_path / "jobs.csv").write_text('model,threshold\n"Sum(expon(), 3)",9\n')
    with pytest.raises(gr.BackendError, match=r"loses its scheduler.*--resume"):
        gr.run_batch(tmp_path / "jobs.csv", tmp_path / "out.csv", executor=SimpleNamespace(submit=submit))


@pytest.mark.parametrize("is_aware", [False, True])
def test_quietly_lets_nothing_through(monkeypatch, is_aware):
    monkeypatch.setattr(
        "gpurare.core.quiet.sys", SimpleNamespace(flags=SimpleNamespace(context_aware_warnings=is_aware))
    )
    with warnings.catch_warnings(record=True, action="always") as caught:
        with quietly():
            warnings.warn("inside", stacklevel=1)
        warnings.warn("outside", stacklevel=1)
    assert [str(warning.message) for warning in caught] == ["outside"]


def test_a_file_system_without_locks_is_mentioned(tmp_path, monkeypatch, caplog):
    def lockf(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "lockf", lockf)
    with sole_writer(tmp_path / "results.csv"):
        assert "has no locks" in caplog.text
