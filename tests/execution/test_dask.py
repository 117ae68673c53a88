"""A real cluster of processes, on loopback."""

import json
import os
import signal
import threading
import time

import pytest
from distributed import Client, LocalCluster
from scipy import stats

import gpurare as gr

MODEL = gr.Sum(stats.lognorm(1), stats.poisson(100))


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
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
