"""A batch on all cores."""

import json
import os
import signal

import pytest
from emulator import emulated_gpu

import gpurare as gr
from gpurare.batch import jobs as job_module
from gpurare.batch import spreading

ROWS = "model;threshold;rtol\n" + "".join(f"Sum(lomax(2), {n});{100 * n};0.01\n" for n in range(2, 10))


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.setattr(spreading, "usable_threads", lambda: 2)
    (tmp_path / "jobs.csv").write_text(ROWS)

    def records(**options):
        gr.run_batch(tmp_path / "jobs.csv", tmp_path / "results.jsonl", overwrite=True, rng=1, **options)
        return [json.loads(line) | {"seconds": None} for line in (tmp_path / "results.jsonl").read_text().splitlines()]

    return records


def before_each_row(monkeypatch, action):
    estimates = job_module.estimates
    monkeypatch.setattr(job_module, "estimates", lambda *asked: action(asked[2][0]) or estimates(*asked))


@pytest.mark.parametrize("light_work", [2**28, 1], ids=["light rows", "heavy rows"])
def test_rows_run_in_other_processes_with_the_same_results(run, monkeypatch, light_work):
    alone, here = run(threads=1, method="banded"), []
    monkeypatch.setattr(spreading, "_LIGHT_WORK", light_work)
    before_each_row(monkeypatch, here.append)
    assert run(method="banded") == alone and len(here) == (8 if light_work == 1 else 0)


def test_a_row_that_kills_its_process_is_that_rows_error(run, monkeypatch):
    alone = run(threads=1)
    before_each_row(monkeypatch, lambda threshold: threshold == 400 and os.kill(os.getpid(), signal.SIGKILL))
    found = run()
    assert "line 4: the process that ran this row died" in found.pop(2)["error"]
    assert found == alone[:2] + alone[3:]


def test_spawned_workers_need_no_guard_and_hand_back_rows_that_they_cannot_run(tmp_path, caplog, monkeypatch):
    """The emulated GPU is in this process alone, so the workers find none."""
    monkeypatch.setattr("gpurare.batch.spreading.usable_threads", lambda: 2)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    (tmp_path / "jobs.csv").write_text("model,threshold\n" + '"Sum(expon(), 3)",9\n' * 64)
    with emulated_gpu():
        report = gr.run_batch(
            tmp_path / "jobs.csv", tmp_path / "out.csv", backend="cuda", method="transform", threads=2
        )
    assert (report.jobs, report.errors) == (64, ()) and "going on in one process" in caplog.text
