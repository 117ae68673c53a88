import dataclasses
import json
import multiprocessing
import os
import signal
import threading
import tracemalloc
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import gpurare as gr
from gpurare.backends.base import Range
from gpurare.check import plan_of
from gpurare.core.moments import Tally
from gpurare.estimation.results import with_error
from gpurare.estimation.run import Run
from gpurare.execution import progress
from gpurare.execution.session import Session
from gpurare.execution.settings import Settings

MODEL = gr.Sum(stats.weibull_min(0.6), stats.poisson(20))


def outcome(**options):
    estimate = gr.tail_probability(MODEL, 200, **{"rtol": 0.004, "rng": 9, "backend": "cpu"} | options)
    return estimate.value, estimate.standard_error, estimate.replicates


@pytest.mark.parametrize("options", [{}, {"method": "banded", "replicates": 400_001}], ids=str)
def test_threads_and_executors_do_not_change_the_answer(options):
    with ThreadPoolExecutor(3) as threads, ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as processes:
        places = [{"threads": 1}, {"threads": 2}, {"threads": 5}, {"executor": threads}, {"executor": processes}]
        assert len({outcome(**options, **place) for place in places}) == 1


def test_numpy_gives_the_same_estimate():
    assert outcome(backend="numpy", rtol=0.02) == pytest.approx(outcome(backend="cpu", rtol=0.02), rel=1e-9, abs=0)


@pytest.mark.parametrize(
    "rng", [None, np.random.default_rng(1), np.random.SeedSequence(1), np.random.RandomState(1), [1, 2], 2**100]
)
def test_the_reported_seed_repeats_the_run(rng):
    first = gr.tail_probability(MODEL, 200, method="banded", rtol=0.05, rng=rng)
    assert gr.tail_probability(MODEL, 200, method="banded", rtol=0.05, rng=first.seed).value == first.value
    assert gr.tail_probability(MODEL, 200, method="banded", rtol=0.05, rng=first.seed + 1).value != first.value


def test_a_generator_moves_on_and_global_state_is_left_alone():
    generator, before = np.random.default_rng(1), np.random.get_state()[1].copy()
    assert outcome(rng=generator, rtol=0.05) != outcome(rng=generator, rtol=0.05)
    np.testing.assert_array_equal(np.random.get_state()[1], before)


@pytest.mark.parametrize("method", ["auto", "conditional", gr.methods.Conditional("stratified")], ids=str)
def test_replicates_is_exact_and_outlasts_max_seconds(method):
    estimate = gr.tail_probability(
        gr.Sum(stats.lomax(2), stats.poisson(9)), 2000, method=method, replicates=123_457, max_seconds=1e-6, rng=1
    )
    assert (estimate.replicates, estimate.converged) == (123_457, True)


@pytest.mark.parametrize("seconds", [1e-6, 0.3])
@pytest.mark.parametrize("backend", ["cpu", "numpy"])
def test_max_seconds_returns_what_there_is(seconds, backend):
    with pytest.warns(gr.AccuracyWarning) as caught:
        estimate = gr.tail_probability(
            gr.Sum(stats.gamma(2), 10), 40, method="banded", rtol=1e-7, max_seconds=seconds, backend=backend, rng=1
        )
    assert not estimate.converged and "max_seconds" in str(caught[-1].message)
    assert abs(estimate.value - stats.gamma(20).sf(40)) < 4 * estimate.standard_error < estimate.value / 2


def test_a_deadline_keeps_an_unbroken_run_of_walks_long_or_short():
    (stratum,) = plan_of("siegmund", gr.Maximum(stats.norm(-0.1)), 5).strata
    session, cut_short, whole = Session(Settings.checked(max_seconds=0.2, threads=2)), Tally(1), Tally(1)
    session.run([Range(stratum, 1, 0, 10**12)], [cut_short], first_round=False)
    assert cut_short.count > 0
    Session(Settings.checked()).run([Range(stratum, 1, 0, cut_short.count)], [whole], first_round=True)
    assert cut_short.total().mean == pytest.approx(whole.total().mean, rel=1e-12, abs=0)


@pytest.mark.parametrize("options", [{"threads": 1}, {"threads": 2}, {"backend": "numpy"}], ids=str)
def test_ctrl_c_ends_an_endless_run_and_its_threads(options):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background starts with it ignored
    threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        gr.tail_probability(MODEL, 200, replicates=10**15, **options)
    assert outcome(threads=2) == outcome(threads=1)


def test_work_is_cut_up_lazily():
    (stratum,) = plan_of("conditional", MODEL, 200).strata
    tracemalloc.start()
    Session(Settings.checked(max_seconds=0.1)).run([Range(stratum, 1, 0, 10**18)], [Tally(1)], first_round=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6


def test_progress_goes_to_standard_error_when_asked(capsys, monkeypatch):
    monkeypatch.setattr(progress, "_DELAY", 0.0)
    outcome()
    assert capsys.readouterr() == ("", "")
    outcome(progress=True)
    out, err = capsys.readouterr()
    assert not out and "% |" in err


def test_an_estimate_is_frozen_plain_data():
    estimate = gr.tail_probability(MODEL, 200, rtol=0.02, rng=3)
    record = json.loads(json.dumps(estimate.to_dict()))
    assert (record["seed"], record["warnings"], record["converged"], record["threshold"]) == (3, [], True, 200)
    assert record["relative_error"] == estimate.standard_error / estimate.value
    assert estimate.confidence_interval(0.99) == pytest.approx(
        stats.norm(estimate.value, estimate.standard_error).interval(0.99), rel=1e-6, abs=0
    )
    assert (f"{estimate:.3e}", f"{estimate}") == (f"{estimate.value:.3e}", repr(estimate))
    with pytest.raises(dataclasses.FrozenInstanceError):
        estimate.value = 0


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (3.845712e-14, 2.13e-17, "3.8457e-14 ± 2.1e-17"),
        (5853.0602, 1.42, "5853.1 ± 1.4"),
        (0.5, 0.0012, "0.5000 ± 0.0012"),
        (1.0, 0.0, "1 (exact)"),
    ],
)
def test_only_supported_digits_are_shown(value, error, text):
    assert with_error(value, error) == text


def test_converged_says_whether_rtol_was_met_also_with_set_replicates():
    found = [gr.tail_probability(MODEL, 200, replicates=3000, rtol=rtol, rng=1) for rtol in (0.1, 1e-4)]
    assert [(estimate.converged, estimate.warnings) for estimate in found] == [(True, ()), (False, ())]


def test_strata_share_the_work_when_their_errors_are_far_below_what_is_allowed():
    plan = plan_of("banded", gr.Sum(stats.lognorm(1), 10), 300)
    run = Run(plan, Session(Settings.checked(rng=1, progress=False)))
    run.extend_to(np.full(len(plan.strata), 100))
    np.testing.assert_allclose(run.proportions(np.array([1e200]), 1e6), run.proportions(np.array([1e-6]), 1e6), 1e-9)
