"""A real cluster of processes, on loopback."""

import json
import os
import signal
import threading
import time

import dask
import pytest
from distributed import Client, LocalCluster
from scipy import stats

import gpurare as gr
from gpurare.batch import jobs as job_module

MODEL = gr.Sum(stats.lognorm(1), stats.poisson(100))


ON_LOOPBACK = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}


@pytest.fixture(scope="module")
def client():
    with LocalCluster(n_workers=2, threads_per_worker=1, **ON_LOOPBACK) as cluster, Client(cluster) as client:
        yield client


def outcome(**options):
    return gr.tail_probability(MODEL, 600, rng=1, **options).to_dict() | {"seconds": None}


def test_one_estimate_is_the_same_also_when_a_worker_is_killed(client):
    assert outcome(executor=client, rtol=0.002) == outcome(rtol=0.002)
    processes, killed = client.run(os.getpid), []

    def kill_a_busy_worker():
        while not (busy := [worker for worker, tasks in client.processing().items() if len(tasks) > 1]):
            time.sleep(0.01)
        os.kill(processes[busy[0]], signal.SIGKILL)
        killed.append(busy[0])

    threading.Thread(target=kill_a_busy_worker, daemon=True).start()
    spread = outcome(executor=client, replicates=2_000_000)
    assert killed and spread == outcome(replicates=2_000_000)


def test_a_batch_is_the_same_through_the_scheduler_flag(client, cli, tmp_path):
    (tmp_path / "jobs.csv").write_text(
        "model;threshold\n" + "".join(f"Sum(lomax(2), {n});99\n" for n in range(30, 0, -3))
    )

    def values(name, *flags):
        assert cli("batch", tmp_path / "jobs.csv", "-o", tmp_path / name, "--seed", 5, *flags)[0] == 0
        return [json.loads(line) | {"seconds": None} for line in (tmp_path / name).read_text().splitlines()]

    assert values("spread.jsonl", "--scheduler", client.scheduler.address) == values("local.jsonl")


def test_workers_that_join_late_get_work(tmp_path, monkeypatch):
    (tmp_path / "jobs.csv").write_text("model;threshold\n" + "Sum(expon(), 1);3\n" * 5)
    all_at_once, estimates = threading.Barrier(5, timeout=60), job_module.estimates
    monkeypatch.setattr(job_module, "estimates", lambda *asked: (all_at_once.wait(), estimates(*asked))[1])
    options = ON_LOOPBACK | {"processes": False, "protocol": "tcp://", "threads_per_worker": 5}
    with LocalCluster(n_workers=0, **options) as cluster, Client(cluster, set_as_default=False) as client:
        threading.Timer(0.3, cluster.scale, [1]).start()
        assert not gr.run_batch(tmp_path / "jobs.csv", tmp_path / "results.csv", executor=client).errors


def test_a_row_that_kills_its_workers_is_that_rows_error(tmp_path):
    (tmp_path / "jobs.csv").write_text("model;threshold\n" + "".join(f"Sum(expon(), 1);{b}\n" for b in (1, 2, 3)))
    fatal = """
import os
from gpurare.batch import jobs
jobs.estimates = lambda *asked, real=jobs.estimates: os._exit(1) if asked[2] == [2] else real(*asked)
"""
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        LocalCluster(n_workers=1, threads_per_worker=1, preload=[fatal], **ON_LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        (error,) = gr.run_batch(tmp_path / "jobs.csv", tmp_path / "results.csv", executor=client).errors
    assert error.startswith("line 3: the process that ran this row died")
