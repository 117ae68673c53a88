import json
import math
import subprocess
import sys
from unittest import mock

import pytest
from emulator import emulated_gpu
from scipy import stats

import gpurare as gr
from gpurare import check
from gpurare.cli import commands
from gpurare.methods.registry import BY_NAME

MODEL = "Sum(gamma(a=2), 10)"


def strict_json(text):
    return [json.loads(line, parse_constant=pytest.fail) for line in text.splitlines()]


def test_tail_prints_what_python_returns(cli):
    status, out, err = cli("tail", MODEL, "40", "--seed", 3, "--rtol", "1%", "--json")
    expected = gr.tail_probability(gr.Sum(stats.gamma(2), 10), 40, rtol=0.01, rng=3).to_dict()
    assert (status, err) == (0, "")
    assert strict_json(out)[0] | {"seconds": 0} == expected | {"seconds": 0}


def test_tail_takes_negative_thresholds_and_draws_a_plot(cli, tmp_path):
    status, out, _ = cli("tail", MODEL, "-1e5", "30", "40", "--replicates", "1e4", "--plot", tmp_path / "tail.png")
    assert status == 0 and out.splitlines()[0] == "P(X > -100000) = 1 (exact)" and "10,000 replicates" in out
    assert (tmp_path / "tail.png").read_bytes().startswith(b"\x89PNG")


def test_risk_gives_both_measures(cli):
    status, out, _ = cli("risk", "Sum(levy(), 2)", "99.9%", "--json", "--seed", 1)
    quantile, shortfall = strict_json(out)
    assert (status, quantile["level"], shortfall["quantity"], shortfall["value"]) == (
        0,
        0.999,
        "expected_shortfall",
        math.inf,
    )
    assert (
        abs(quantile["value"] - stats.levy(scale=4).ppf(0.999))
        < 4 * quantile["standard_error"]
        < 0.004 * quantile["value"]
    )


def test_commas_that_may_mean_something_else_are_warned_of(cli):
    status, out, err = cli("tail", "Sum(lomax(2,5), 1)", "1000,2000")
    assert status == 0 and out.startswith("P(X > 1000.2) = ")
    assert "lomax(c=2, loc=5)" in err and "the one number 1000.2" in err


def test_warnings_go_to_standard_error(cli):
    status, out, err = cli("tail", "Queue(expon(), 0.5)", 3)
    assert (status, out) == (0, "P(X > 3) = 1 (exact)\n") and "load is 2" in err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("tail", MODEL, "nan"), "not NaN"),
        (("tail", MODEL, "1,000"), "ambiguous"),
        (("tail", "Sum(gama(2), 3)", 3), "did you mean 'gamma'"),
        (("tail", MODEL, 3, "--method", "best"), "unknown method"),
        (("tail", MODEL, 3, "--seed", "1.5"), "seed"),
        (("tail", MODEL, 3, "--plot", "tail.doc"), ".png"),
        (("risk", MODEL, 99.9), "below 1"),
        (("batch", "absent.csv", "-o", "results.csv"), "cannot read absent.csv"),
    ],
)
def test_bad_input_is_one_line_and_status_2(cli, arguments, message):
    status, out, err = cli(*arguments)
    assert (status, out, err.count("\n")) == (2, "", 1) and message in err


def test_info_says_what_works(cli):
    with emulated_gpu(), mock.patch.object(commands, "device_count", lambda: 2):
        status, out, _ = cli("info", "--json")
    (info,) = strict_json(out)
    assert (status, info["default"], info["versions"]["gpurare"]) == (0, "cuda", gr.__version__)
    assert info["backends"]["cuda"]["detail"] == "emulator; emulator" and info["backends"]["cpu"]["available"]


def test_help_and_import_load_nothing_heavy():
    code = (
        "import sys, gpurare.cli.arguments as c; c.parser().format_help(); print({'numpy', 'scipy'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_check_passes_for_every_method_on_every_back_end(cli, cuda):
    status, out, _ = cli("check", "--json")
    found = strict_json(out)
    simulated = [row for row in found if row["method"] != "transform"]
    assert status == 0 and all(row["passed"] for row in found) and len(simulated) < len(found)
    assert {(row["method"], row["backend"]) for row in simulated if row["replicates_per_second"] > 0} == {
        (m, b) for m in BY_NAME.keys() - {"transform"} for b in ("cuda", "cpu", "numpy")
    }
    assert all(abs(row["errors_from_transform"]) < 4.5 for row in simulated if row["model"].startswith("Sum"))


def test_check_catches_a_corrupted_kernel(cli, monkeypatch):
    cases = [case for case in check._cases() if case.method in ("twist", "asymmetric")][:2]
    monkeypatch.setattr(check, "_cases", lambda: cases)
    with emulated_gpu(
        edit=lambda code: code.replace("theta * totals.capped_sum", "1.0000001 * theta * totals.capped_sum")
    ):
        status, out, _ = cli("check", "--backend", "cuda")
    assert status == 1 and ["FAILED: " in line for line in out.splitlines()[1:]] == [True, False]


def test_check_catches_a_wrong_value(cli, monkeypatch):
    case = check._cases()[0]
    monkeypatch.setattr(check, "_cases", lambda: [case._replace(probability=1.15 * case.probability)])
    assert cli("check", "--backend", "numpy")[0] == 1
