"""Programs written against a release keep working. Each folder of tests/formats is a format version and a commit."""

import inspect
import json
import math
import pickle
import pydoc
from pathlib import Path

import pytest
from scipy import stats
from support.surface import surface

import gpurare as gr

RELEASES = sorted((Path(__file__).parent / "formats").iterdir())
REQUIRED = repr(inspect.Parameter.empty)


def breaks(released, today):
    """The names that have gone, or whose parameters have changed in more than new optional ones at the end."""

    def by_position(parameters):
        return [parameter for parameter in parameters if "KEYWORD_ONLY" not in parameter]

    def holds(old, new):
        added = [parameter for parameter in new if parameter not in old]
        in_place = by_position(new)[: len(by_position(old))] == by_position(old)
        return (
            in_place
            and all(parameter in new for parameter in old)
            and not any(REQUIRED in p and "VAR_KEYWORD" not in p for p in added)
        )

    return [name for name, old in released.items() if name not in today or not holds(old, today[name])]


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_signatures_and_flags(release):
    assert breaks(json.loads((release / "surface.json").read_text()), surface()) == []


def test_a_changed_default_a_new_order_and_a_lost_flag_are_breaks():
    released, today = surface(), surface()
    today["tail_curve"][-1][-1] = "True"
    today["Sum"].reverse()
    del today["gpurare tail --seed"]
    assert set(breaks(released, today)) == {"tail_curve", "Sum", "gpurare tail --seed"}


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_pickles(release):
    estimate, report, *methods = pickle.loads((release / "objects.pickle").read_bytes())
    assert (type(estimate), estimate.threshold, report.jobs) == (gr.Estimate, 1.0, 1)
    assert len(methods) >= 10 and all(method == type(method)() for method in methods)
    assert {model.__module__ for model in (gr.Sum, gr.Maximum, gr.Queue, gr.Ruin)} == {"gpurare.models"}


@pytest.mark.parametrize("path", [p for release in RELEASES for p in release.glob("curves.pickle")], ids=str)
def test_pickled_models_give_the_answers_that_were_stored_with_them(path):
    for curve in pickle.loads(path.read_bytes()):
        (stored,), today = curve, gr.tail_probability(curve.model, curve[0].threshold, rng=2)
        assert repr(curve.model) and today.relative_error <= 1e-3
        assert abs(today.value - stored.value) <= 4 * math.hypot(stored.standard_error, today.standard_error)


def test_help_shows_the_options_and_a_wrong_one_is_a_type_error():
    assert "rtol: float = 0.001" in pydoc.render_doc(gr.value_at_risk, renderer=pydoc.plaintext)
    with pytest.raises(TypeError, match="'seed'; did you mean 'rng'"):
        gr.tail_probability(gr.Sum(stats.expon(), 2), 3, seed=1)
