import csv
import json
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from scipy import stats

import gpurare as gr
from gpurare.batch import jobs as job_module
from gpurare.batch import spreading
from gpurare.batch.lock import sole_writer

STORED = Path(__file__).parents[1] / "formats"
MODEL = "Sum(gamma(a=2), 10)"
JOBS = f"""name,model,threshold,level,rtol,seed,desk,value
one,"{MODEL}",40,,0.02,,=1+1,-5
two,"{MODEL}",40,,0.02,,"two
lines",@x
risk,"{MODEL}",,0.99,0.01,,,
own seed,"{MODEL}",45,,0.02,7,,
"""


def records(path):
    with open(path, newline="", encoding="utf-8") as file:
        found = list(csv.DictReader(file)) if path.suffix == ".csv" else [json.loads(line) for line in file]
    return [record | {"seconds": None} for record in found]


@pytest.fixture
def jobs(tmp_path):
    (tmp_path / "jobs.csv").write_text(JOBS)
    return tmp_path / "jobs.csv"


@pytest.fixture(params=["results.csv", "results.jsonl"])
def results(request, tmp_path):
    return tmp_path / request.param


def test_results_are_those_of_single_calls(jobs, results):
    report = gr.run_batch(jobs, results, rng=1)
    one, two, quantile, shortfall, own_seed = records(results)
    model = gr.Sum(stats.gamma(2), 10)
    assert (report.jobs, report.errors, report.seed) == (4, (), 1)
    assert one.keys() >= {*gr.tail_probability(model, -1).to_dict(), "error", "version", "format_version"}
    assert float(one["value"]) == gr.tail_probability(model, 40, rtol=0.02, rng=int(one["seed"])).value
    assert float(own_seed["value"]) == gr.tail_probability(model, 45, rtol=0.02, rng=7).value
    assert float(quantile["value"]) == gr.value_at_risk(model, 0.99, rtol=0.01, rng=int(quantile["seed"])).value
    assert shortfall["quantity"] == "expected_shortfall" and one["seed"] != two["seed"]
    assert (two["desk"], one["input_value"]) == ("two\nlines", "-5")


def test_text_never_becomes_a_formula(tmp_path):
    row = {"model": "=2+2", "threshold": "+A1", "name": " @SUM(A1)", "-header": "\t=1", "wide": "\uff1d1"}
    (tmp_path / "jobs.jsonl").write_text(json.dumps(row))
    gr.run_batch(tmp_path / "jobs.jsonl", tmp_path / "results.csv")
    (record,) = records(tmp_path / "results.csv")
    assert [record[column.replace("-", "'-")] for column in row] == ["'" + text for text in row.values()]


def test_bad_rows_are_reported_first_and_stop_nothing(cli, jobs, results):
    jobs.write_text(
        f'model,threshold,method\n"{MODEL}",1e6\n"{MODEL}",30\n"Sum(gama(2), 3)",1\n"{MODEL}",30,siegmund\n'
    )
    status, _, err = cli("batch", jobs, "-o", results, "--rtol", 0.05)
    assert status == 2 and [line.split(":")[1] for line in err.splitlines()[:3]] == [" line 4", " line 5", " line 2"]
    assert [(record["error"] or "")[:6] for record in records(results)] == ["line 2", "", "line 4", "line 5"]
    jobs.write_text(jobs.read_text().replace("gama", "gamma").replace("siegmund", "").replace("1e6", "50"))
    first = records(results)[1]
    assert cli("batch", jobs, "-o", results, "--rtol", 0.05, "--resume")[0] == 0
    assert records(results)[1] == first and all(record["value"] for record in records(results))


def test_an_existing_file_is_never_overwritten_unasked(cli, jobs, results):
    results.write_text("precious")
    assert [cli("batch", jobs, "-o", results, *flags)[0] for flags in ([], ["--resume"])] == [2, 2]
    assert results.read_text() == "precious"
    assert cli("batch", jobs, "-o", jobs, "--overwrite")[0] == 2 and jobs.read_text() == JOBS
    assert cli("batch", jobs, "-o", results, "--overwrite")[0] == 0 and len(records(results)) == 5


def test_resuming_from_a_cut_at_any_byte_ends_the_same(jobs, results, monkeypatch):
    outcomes, ran, run_job = {}, [], spreading.run_job

    def remembered(job, where):
        ran.append(job)
        return outcomes.get(job) or outcomes.setdefault(job, run_job(job, where))

    monkeypatch.setattr(spreading, "run_job", remembered)
    gr.run_batch(jobs, results, rng=1, threads=1)
    whole, expected = results.read_bytes(), records(results)
    for cut in [*range(0, len(whole), 13), *range(len(whole) - 4, len(whole) + 1)]:
        results.write_bytes(whole[:cut])
        ran.clear()
        report = gr.run_batch(jobs, results, resume=True, rng=1, threads=1)
        assert records(results) == expected and len(ran) == 4 - report.resumed
    assert not ran


def test_resuming_refuses_results_of_other_jobs(jobs, results):
    gr.run_batch(jobs, results, rng=1)
    before = results.read_bytes()
    with pytest.raises(gr.InputError, match="another row, seed, options or data"):
        gr.run_batch(jobs, results, resume=True, rng=2)
    jobs.write_text(JOBS.replace("45", "46"))
    with pytest.raises(gr.InputError, match="job 4"):
        gr.run_batch(jobs, results, resume=True)
    assert results.read_bytes() == before


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_stopped_batch_resumes_without_its_seed(tmp_path, stop):
    jobs, results, unbroken = tmp_path / "jobs.csv", tmp_path / "results.jsonl", tmp_path / "unbroken.jsonl"
    jobs.write_text("model,threshold,rtol\n" + f'"{MODEL}",40,0.02\n' * 150)
    process = subprocess.Popen(
        [sys.executable, "-m", "gpurare", "batch", jobs, "-o", results], stderr=subprocess.PIPE, text=True
    )
    while process.poll() is None and not (results.exists() and results.read_text().count("\n") >= 2):
        time.sleep(0.005)
    process.send_signal(stop)
    assert "Traceback" not in process.communicate()[1] and process.returncode
    report = gr.run_batch(jobs, results, resume=True)
    gr.run_batch(jobs, unbroken, rng=report.seed)
    assert 2 <= report.resumed < 150 and records(results) == records(unbroken)


@pytest.mark.parametrize(
    "stored", sorted(STORED.glob("*/results.*")), ids=lambda path: f"{path.parent.name}{path.suffix}"
)
def test_every_stored_format_opens_whole(stored, tmp_path):
    results = Path(shutil.copy(stored, tmp_path))
    report = gr.run_batch(stored.with_name("jobs.csv"), results, resume=True)
    assert report.resumed == report.jobs and records(results) == records(stored)


def test_a_newer_format_is_refused(tmp_path):
    (tmp_path / "results.jsonl").write_text('{"format_version": 2}\n')
    with pytest.raises(gr.InputError, match="newer gpurare"):
        gr.run_batch(STORED / "1-b08ad37" / "jobs.csv", tmp_path / "results.jsonl", resume=True)


def test_an_unexpected_error_is_its_rows_error(jobs, results, monkeypatch):
    estimates = job_module.estimates
    monkeypatch.setattr(job_module, "estimates", lambda *asked: 1 / 0 if asked[2] == [0.99] else estimates(*asked))
    report = gr.run_batch(jobs, results, rng=1)
    assert len(report.errors) == 1 and "line 5: unexpected ZeroDivisionError" in report.errors[0]
    assert [bool(record["value"]) for record in records(results)] == [True, True, False, True]
    monkeypatch.undo()
    assert gr.run_batch(jobs, results, resume=True).resumed == 3 and len(records(results)) == 5


def test_a_second_run_is_refused_until_the_first_is_killed(jobs, tmp_path):
    results = tmp_path / "results.csv"
    command = [sys.executable, "-m", "gpurare", "batch", tmp_path / "endless.csv", "-o", results]
    (tmp_path / "endless.csv").write_text(f'model,threshold,replicates\n"{MODEL}",40,1e15\n')
    with subprocess.Popen(command) as first:
        try:
            while first.poll() is None and not results.exists():
                time.sleep(0.01)
            for flag in ("resume", "overwrite"):
                with pytest.raises(gr.InputError, match="another run is writing"):
                    gr.run_batch(jobs, results, **{flag: True})
        finally:
            first.kill()
    assert not gr.run_batch(jobs, results, resume=True).errors
    assert not list(tmp_path.glob(".*"))


def test_a_second_run_in_the_same_process_is_refused(jobs, results):
    with sole_writer(results), pytest.raises(gr.InputError, match="another run is writing"):
        gr.run_batch(jobs, results)


def saved_again(path, encoding, delimiter, changes):
    with open(path, newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))[:-1]
    with open(path, "w", newline="", encoding=encoding, errors="replace") as file:
        writer = csv.DictWriter(file, [*rows[0], "note"], delimiter=delimiter)
        writer.writeheader()
        for row in rows:
            writer.writerow(row | {"converged": "TRUE"} | {name: change(row[name]) for name, change in changes.items()})


@pytest.mark.parametrize(
    ("encoding", "delimiter", "changes", "resumed"),
    [
        ("cp1252", ",", {}, 3),
        ("utf-16", "\t", {}, 3),
        ("utf-8-sig", ",", {"name": lambda text: text.encode().decode("cp1252", "replace")}, 3),
        ("cp1252", ";", dict.fromkeys(["value", "standard_error", "level"], lambda text: text.replace(".", ",")), 3),
        ("utf-8", ",", {"seed": lambda text: f"{int(text):.5E}"}, 3),
        ("utf-8", ",", {"value": lambda text: f"{float(text):.2E}"}, 0),
    ],
)
def test_resuming_a_file_that_a_spreadsheet_has_saved(jobs, tmp_path, encoding, delimiter, changes, resumed):
    results = tmp_path / "results.csv"
    jobs.write_text(JOBS.replace("one", "Zürich").replace("risk", "Łódź"), encoding="utf-8")
    gr.run_batch(jobs, results, rng=1)
    expected = records(results)
    saved_again(results, encoding, delimiter, changes)
    assert gr.run_batch(jobs, results, resume=True).resumed == resumed
    assert records(results) == [record | {"note": ""} for record in expected]


def test_a_rounded_batch_seed_is_named_as_the_cause(jobs, tmp_path):
    results, seed = tmp_path / "results.csv", 137941945874026
    gr.run_batch(jobs, results, rng=seed)
    saved_again(results, "utf-8", ",", {"batch_seed": lambda text: f"{int(text):.5E}"})
    with pytest.raises(gr.InputError, match=r"spreadsheet.*--seed"):
        gr.run_batch(jobs, results, resume=True)
    assert gr.run_batch(jobs, results, resume=True, rng=seed).resumed == 3
    assert {record["batch_seed"] for record in records(results)} == {str(seed)}


def test_a_row_that_ran_out_of_time_is_named_and_runs_again_with_more(cli, jobs, results):
    jobs.write_text(f'model,threshold\n"{MODEL}",40\n')
    command = ("batch", jobs, "-o", results, "--resume", "--method", "crude", "--rtol", 0.01)
    cli(*command, "--max-seconds", 1e-6)
    assert "job 1 ran out of time" in cli(*command, "--max-seconds", 1e-6)[2]
    assert str(records(results)[0]["converged"]) == "False"
    cli(*command)
    assert [str(record["converged"]) for record in records(results)] == ["True"]


def test_doubts_about_commas_stand_in_the_record(jobs, results):
    jobs.write_text('model,threshold\nSum(lomax(2,5), 1),9\n"Sum(lomax(2), 1)","1000,2000"\n')
    gr.run_batch(jobs, results)
    unquoted, threshold = (str(record["warnings"]) + str(record["error"]) for record in records(results))
    assert "'2,5' in the model" in unquoted and "the one number 1000.2" in threshold
