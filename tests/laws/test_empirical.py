"""Observed values, from programs and from files."""

import json
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from openpyxl import Workbook
from scipy import stats
from support.reference import assert_near

import gpurare as gr

VALUES = [1250.5, 30.25, 7.0, 1250.5]
SAVED = {
    "bare": "1250.5\n30.25\n7\n1250.5\n",
    "a header and a title": "Fire claims\n\nyear,Loss \n2020,1250.5\n2021,30.25\n2021,7\n2022,1250.5\n",
    "decimal commas": "year;loss\r\n2020;1.250,5\r\n2021;30,25\r\n2021;7\r\n2022;1.250,50\r\n",
    "one column of decimal commas": "loss\n1250,5\n30,25\n7\n1250,5",
    "thousands": 'loss\n"1,250.50"\n30.25\n7\n"1,250.50"\n',
    "tabs and comments": "# exported\nyear\tloss\n1\t1250.5\n2\t30.25\n# checked\n3\t7\n4\t1.2505E+03\n",
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("form", SAVED)
def test_files_as_people_save_them(tmp_path, form, encoding):
    (path := tmp_path / "claims.csv").write_bytes(SAVED[form].encode(encoding))
    assert gr.Empirical(path, column="loss" if "year" in SAVED[form] else None) == gr.Empirical(VALUES)


def test_a_workbook_with_weights(tmp_path):
    book = Workbook()
    for row in [["loss", "times"], [1250.5, 2], [30.25, 1], [7, 1]]:
        book.active.append(row)
    book.save(tmp_path / "claims.xlsx")
    assert gr.expected_value(gr.Empirical(tmp_path / "claims.xlsx", weights="times")).value == np.mean(VALUES)


def test_empty_cells_are_skipped_with_a_count(tmp_path, caplog):
    (path := tmp_path / "claims.csv").write_text("name,loss\na,1\nb,\nc, \nd,3\n")
    assert gr.Empirical(path) == gr.Empirical([1, 3])
    assert caplog.messages == ["claims.csv: skipped 2 empty cells"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("loss\n1\nopen\n3\n", "row 3: 'loss' must be a number"),
        ("loss\n1\nNaN\n3\n", "row 3: .*NaN"),
        ("year,loss\n2020,1\n", "several columns hold numbers"),
        ("loss\n1,000\n2,500\n", "ambiguous"),
        ("", "empty"),
    ],
)
def test_a_doubtful_file_is_refused_by_row(tmp_path, text, message):
    (path := tmp_path / "claims.csv").write_text(text)
    with pytest.raises(gr.InputError, match=message):
        gr.Empirical(path)


@pytest.mark.parametrize(
    ("data", "message"),
    [([1, np.nan], "value 2 .* NaN"), ([1, "2"], "value 2"), ([], "empty"), (np.ones(10**6 + 1), "past the limit")],
)
def test_bad_data(data, message):
    with pytest.raises(gr.InputError, match=message):
        gr.Empirical(data)


@pytest.mark.parametrize("method", ["auto", "transform"])
def test_a_million_values(method):
    values = stats.gamma(2).ppf((np.arange(10**6) + 0.5) / 10**6)
    estimate = gr.tail_probability(gr.Sum(gr.Empirical(values), 50), 125, method=method, rtol=0.005, rng=1)
    assert_near(estimate, stats.gamma(100).sf(125), 0.005, 1e-3)


def test_an_answer_that_rests_on_the_largest_observation_is_warned_of():
    claims = gr.Empirical(stats.lomax(1.5).ppf((np.arange(200) + 0.5) / 200))
    assert not gr.value_at_risk(gr.Sum(claims, stats.poisson(20)), 0.6, rtol=0.01, rng=1).warnings
    with pytest.warns(gr.AccuracyWarning, match="Splice"):
        gr.value_at_risk(gr.Sum(claims, stats.poisson(20)), 0.9999, rtol=0.01, rng=1)


def test_a_batch_finds_data_beside_its_jobs_sends_them_to_workers_and_notices_a_change(tmp_path):
    (data := tmp_path / "claims.csv").write_text("1\n2\n6\n")
    (jobs := tmp_path / "jobs.csv").write_text("model;level\nSum(Empirical('claims.csv'), 10);mean\n")
    results = tmp_path / "results.jsonl"

    class WithoutFile(ProcessPoolExecutor):
        def submit(self, *task):
            data.unlink()
            return super().submit(*task)

    with WithoutFile(1, multiprocessing.get_context("spawn")) as executor:
        assert not gr.run_batch(jobs, results, executor=executor).errors
    assert json.loads(results.read_text())["value"] == pytest.approx(30, rel=1e-12, abs=0)
    data.write_text("6\n1\n2\n")
    assert gr.run_batch(jobs, results, resume=True).resumed == 1
    data.write_text("1\n2\n7\n")
    with pytest.raises(gr.InputError, match="or data"):
        gr.run_batch(jobs, results, resume=True)
