"""Models that nothing was tuned on. `make bench SECTIONS=everyday` runs thousands of them."""

import pytest
from support import everyday, everyday_amounts, everyday_books, everyday_joint
from support.reference import ask, assert_near, label, questions


@pytest.mark.parametrize("question", questions("faults"), ids=label)
def test_cases_that_are_easy_to_get_wrong(question):
    assert_near(ask(question, rtol=0.01, rng=1), question["truth"], 0.01, question["relative_error"])


@pytest.mark.parametrize(
    "kind",
    dict.fromkeys(everyday.KINDS + everyday_books.KINDS + everyday_amounts.KINDS),
    ids=lambda kind: kind.__name__,
)
def test_random_models_are_right_or_say_why_not(kind):
    verdicts = [everyday.verdict(everyday.question(seed, [kind]), seed, rtol=0.02, max_seconds=5) for seed in range(8)]
    assert [verdict.detail for verdict in verdicts if verdict.kind == "wrong"] == []
    assert sum(verdict.kind == "right" for verdict in verdicts) >= 7


def test_a_value_that_is_a_tenth_off_is_found_wrong():
    asked = everyday.Question("Sum(expon(), 2)", "tail_probability", 1.0, [(1.1 * 0.7357588823, 0.0)])
    assert everyday.verdict(asked, 1, rtol=0.02).kind == "wrong"


@pytest.mark.parametrize(
    ("kind", "method"),
    [(kind, "auto") for kind in everyday_joint.NESTED + everyday_joint.DEPENDENT + everyday_joint.CHAINS]
    + [(kind, "shifted") for kind in everyday_joint.DEPENDENT]
    + [(kind, "sisr") for kind in everyday_joint.CHAINS],
    ids=lambda own: getattr(own, "__name__", own),
)
def test_random_nested_dependent_and_markov_models_are_right(kind, method):
    for seed in range(5):
        verdict = everyday.verdict(everyday_joint.question(seed, [kind]), seed, method=method, rtol=0.02)
        assert verdict.kind == "right", verdict.detail
