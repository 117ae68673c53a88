"""The extension's host functions give what their NumPy namesakes do."""

import numpy as np
import pytest
from scipy import stats

import gpurare as gr
from gpurare.core.arrays import log_mgfs, log_sum_exp
from gpurare.core.native import numpy_only
from gpurare.laws.device.alias import Choice
from gpurare.laws.device.piecewise import horner, interpolate, nodes_of
from gpurare.laws.resolve import forget_tables, law_of


def both(function, *arguments):
    with numpy_only(), np.errstate(all="ignore"):
        expected = function(*arguments)
    return function(*arguments), expected


@pytest.mark.parametrize("law", [stats.lognorm(2), stats.t(3), stats.beta(0.5, 2), stats.lomax(0.1)], ids=range(4))
def test_tables(law):
    table, logs = law_of(law).table, -np.geomspace(1e-12, 690, 303).reshape(3, -1).T
    x = np.concatenate([table.upper_quantile(logs).ravel(), table.lower_quantile(logs).ravel(), [-np.inf, np.inf]])
    np.testing.assert_allclose(*both(table.upper_quantile, logs), 1e-10)
    for function in (table.log_tail, table.log_density):
        np.testing.assert_allclose(*(np.fmax(logs, -1e3) for logs in both(function, x)), 1e-11, 1e-12)


@pytest.mark.parametrize("size", [0, 1, 3, 8, 61])
def test_sums_of_exponentials(size):
    logs = np.random.default_rng(size).normal(scale=300, size=(4, size))
    logs[0], logs[1, :1], logs[2, -1:] = -np.inf, -np.inf, np.nan
    for axis in (None, 0, 1):
        np.testing.assert_allclose(*both(log_sum_exp, logs, axis), 1e-14)
    np.testing.assert_allclose(*both(log_mgfs, logs[3], logs[1], np.array([-1, 0.0, 3]), [0, size // 2, size]), 1e-14)


def test_interpolation_of_smooth_kinked_and_broken_panels():
    nodes = nodes_of(np.linspace(0, 3, 8))
    values = np.where(nodes < 2, np.sin(3 * nodes), nodes > 2.3)
    values[-1, 5] = np.nan
    (rows, errors), (expected_rows, expected_errors) = both(interpolate, nodes, values)
    np.testing.assert_allclose(errors, expected_errors, 1e-5, 1e-15)
    np.testing.assert_allclose(*(horner(own[:, None], nodes - nodes[:, :1]) for own in (rows, expected_rows)), 0, 1e-12)


@pytest.mark.parametrize("bits", [36, 62])
@pytest.mark.parametrize("size", [1, 2, 5, 64, 1000])
def test_alias_tables(size, bits):
    uneven = np.append(0.0, np.random.default_rng(size).choice([-np.inf, -90, -3.3, 1e-3, 2], size - 1))
    for logs in (uneven, np.full(size, 1e4), np.log(2.0) * (np.arange(size) // 8 % 20)):
        found, expected = both(Choice.of, logs, logs, bits)
        np.testing.assert_array_equal(found.entries, expected.entries)
        np.testing.assert_allclose(found.log_weights, expected.log_weights, 1e-14, 1e-14)


def test_an_estimate_is_the_same_without_them():
    def estimate():
        forget_tables()
        return gr.value_at_risk(gr.Sum(stats.lognorm(2), stats.poisson(100)), 0.999, rng=1).value

    found, expected = both(estimate)
    assert found == pytest.approx(expected, rel=1e-7, abs=0)
