"""The layers and the packaging."""

import ast
import os
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import gpurare as gr

ROOT = Path(__file__).parents[1]
LAYERS = [
    {"errors"},
    {"core"},
    {"text"},
    {"laws"},
    {"models", "backends"},
    {"problems", "text.expression"},
    {"text.register"},
    {"methods"},
    {"execution", "plot"},
    {"estimation"},
    {"evaluators"},
    {"measures"},
    {"api", "batch", "check", "distributions"},
    {"cli"},
    {"__init__", "__main__"},
]
MODULES = sorted((ROOT / "gpurare").rglob("*.py"))


def test_no_import_runs_up_the_layers():
    height = {name: level for level, names in enumerate(LAYERS) for name in names}

    def layer(parts):
        return ".".join(parts[:2]) if ".".join(parts[:2]) in height else parts[0]

    for path in MODULES:
        own = layer(path.relative_to(ROOT / "gpurare").with_suffix("").parts)
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("gpurare."):
                other = layer(node.module.split(".")[1:])
                assert other == own or height[other] < height[own], f"{path} imports {node.module}"


def test_the_driver_knows_no_particular_method_or_problem():
    allowed = {"gpurare.methods.base", "gpurare.methods.registry", "gpurare.problems", "gpurare.problems.base"}
    for path in (path for path in MODULES if path.parent.name in ("execution", "estimation", "evaluators", "measures")):
        imported = {node.module for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)}
        assert {name for name in imported if name.startswith(("gpurare.methods", "gpurare.problems"))} <= allowed, path


def test_no_check_keeps_the_absolute_tolerance_that_lets_0_pass_for_a_tiny_probability():
    for path in (ROOT / "tests").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            name = ast.unparse(node.func).split(".") if isinstance(node, ast.Call) else [""]
            if name[-1] == "approx" or name in (["np", "allclose"], ["np", "isclose"]):
                assert {"abs", "atol"} & {keyword.arg for keyword in node.keywords}, f"{path}:{node.lineno}"


def test_the_public_names_and_the_version():
    assert all(getattr(gr, name) is not None for name in gr.__all__)
    assert gr.__version__ == tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]


def test_with_no_compiler_the_wheel_builds_and_runs_on_numpy(tmp_path):
    build = [sys.executable, "-m", "pip", "wheel", "-q", "--no-build-isolation", "--no-deps", "-w", tmp_path, ROOT]
    subprocess.run(build, env=os.environ | {"CXX": "/bin/false"}, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert {"gpurare/kernels/methods/twist.cuh", "gpurare/py.typed"} <= set(wheel.namelist())
        wheel.extractall(tmp_path / "site")

    def run(*arguments):  # -S keeps an editable install out of the way
        path = os.pathsep.join([str(tmp_path / "site"), *(entry for entry in sys.path if "site-packages" in entry)])
        command = [sys.executable, "-S", "-m", "gpurare", *arguments]
        return subprocess.check_output(command, cwd=tmp_path, env=os.environ | {"PYTHONPATH": path}, text=True)

    assert "no working C++17 compiler" in run("info")
    assert "on numpy" in run("tail", "Sum(lomax(2), 5)", "1e4", "--replicates", "1000")
