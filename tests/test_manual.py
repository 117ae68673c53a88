"""The manual's examples, and those of the docstrings."""

import doctest
import inspect
import math
import re
import shlex
import shutil
from pathlib import Path

import pytest

import gpurare as gr

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PUBLIC = [getattr(home, name) for home in (gr, gr.methods) for name in home.__all__ if name != "methods"]
_MAY_DIFFER = re.compile(r"[\d.e+-]+ ± [\d.e+-]+ *|[\d,]+ replicates|(?<=  ) +")


def agree(shown, printed):
    """Another processor rounds differently, which can change a run's length. Its estimates are then as good."""
    pairs = zip(*(re.findall(r"([\d.e+-]+) ± ([\d.e+-]+)", text) for text in (shown, printed)), strict=False)
    numbers = [[float(number) for pair in both for number in pair] for both in pairs]
    are_near = all(abs(a - b) <= 4 * math.hypot(da, db) and da / 3 < db < 3 * da for a, da, b, db in numbers)
    return are_near and _MAY_DIFFER.sub("", shown) == _MAY_DIFFER.sub("", printed)


class Checker(doctest.OutputChecker):
    def check_output(self, want, got, flags):
        return super().check_output(want, got, flags) or agree(want, got)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(ROOT / "examples", tmp_path / "examples").parent)


def assert_runs(text, name):
    examples = doctest.DocTestParser().get_doctest(text, {}, name, name, 0)
    failed, attempted = doctest.DocTestRunner(Checker(), optionflags=doctest.ELLIPSIS).run(examples)
    assert attempted and not failed


def test_a_stale_example_does_not_pass():
    shown = "Estimate(5850.1 ± 3.8, method='banded')"
    assert agree(shown, shown.replace("0.1", "3.0"))
    assert not any(agree(shown, shown.replace(*edit)) for edit in [("585", "590"), ("3.8", "38"), ("banded", "crude")])


@pytest.mark.parametrize("page", [page for page in PAGES if "```pycon" in page.read_text()], ids=lambda page: page.name)
def test_python_examples(page, folder):
    assert_runs("\n".join(re.findall(r"```pycon\n(.*?)```", page.read_text(), re.DOTALL)), page.name)


@pytest.mark.parametrize("page", [p for p in PAGES if "\n$ gpurare" in p.read_text()], ids=lambda page: page.name)
def test_command_examples(page, cli, folder):
    for command, shown in re.findall(r"^\$ gpurare (.*)\n((?:[^$`].*\n)*)", page.read_text(), re.MULTILINE):
        status, out, err = cli(*shlex.split(command))
        assert status == 0 and agree(shown, out + err), out + err


@pytest.mark.parametrize("thing", PUBLIC, ids=lambda thing: thing.__name__)
def test_a_docstring_names_every_parameter_and_its_example_runs(thing, folder):
    text = inspect.getdoc(thing)
    assert_runs(text, thing.__name__)
    if not (isinstance(thing, type) and issubclass(thing, Exception)):
        entries = re.findall(r"^([*\w, ]+?)(?: : .*)?$", text.partition("Parameters\n")[2], re.MULTILINE)
        listed = set(re.findall(r"\w+", " ".join(entries)))
        options = set(inspect.signature(gr.tail_probability).parameters) if "options" in listed else set()
        assert set(inspect.signature(thing).parameters) <= listed | options
    assert "Returns\n" in text or isinstance(thing, type)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"(\w+)$", (ROOT / "docs" / "api.rst").read_text(), re.MULTILINE)
    assert {thing.__name__ for thing in PUBLIC} <= set(listed)
