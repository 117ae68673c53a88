import math

import mpmath as mp
import numpy as np
import pytest
from scipy import stats
from support.reference import assert_near

import gpurare as gr
from gpurare.laws.derived import difference, integrated_tail, tilted
from gpurare.laws.device.alias import Choice
from gpurare.laws.device.law_table import uniform
from gpurare.laws.resolve import law_of

DEPTHS = np.log(10.0) * -np.array([0.4, 1, 3, 8, 14, 20, 50, 100, 200, 299])


def student_tail(df, x):
    return mp.betainc(df / 2, 0.5, 0, df / (df + x * x), regularized=True) / 2


class OnlyDensity(stats.rv_continuous):
    def _pdf(self, x):
        return 3 * (1 + x) ** -4


RIGHT_TAILS = {
    "lognorm": (stats.lognorm(2), lambda x: mp.ncdf(-mp.log(x) / 2)),
    "lomax": (stats.lomax(1.5), lambda x: (1 + x) ** -1.5),
    "weibull": (stats.weibull_min(0.25), lambda x: mp.exp(-(x**0.25))),
    "norm": (stats.norm(3, 2), lambda x: mp.ncdf((3 - x) / 2)),
    "gamma": (stats.gamma(0.3), lambda x: mp.gammainc(0.3, x, regularized=True)),
    "t": (stats.t(3), lambda x: student_tail(3, x)),
    # SciPy's own sf, logsf or isf fails far out for these.
    "fisk": (stats.fisk(2), lambda x: 1 / (1 + x * x)),
    "burr": (stats.burr(2, 3), lambda x: -mp.expm1(-3 * mp.log1p(x**-2))),
    "pareto": (stats.pareto(1.5), lambda x: x**-1.5),
    "f": (stats.f(4, 6), lambda x: mp.betainc(3, 2, 0, 6 / (6 + 4 * x), regularized=True)),
    "betaprime": (stats.betaprime(2, 3), lambda x: mp.betainc(3, 2, 0, 1 / (1 + x), regularized=True)),
    "mielke": (stats.mielke(2, 4), lambda x: -mp.expm1(-mp.log1p(x**-4) / 2)),
    "newer kind": (stats.Normal(mu=1, sigma=2), lambda x: mp.ncdf((1 - x) / 2)),
    "made": (stats.make_distribution(stats.lomax)(c=2.5), lambda x: (1 + x) ** -2.5),
    "truncated": (stats.truncate(stats.Normal(), lb=1), lambda x: mp.ncdf(-x) / mp.ncdf(-1)),
    "mixture": (
        stats.Mixture([stats.Normal(), stats.Normal(mu=5, sigma=3)], weights=[0.75, 0.25]),
        lambda x: 0.75 * mp.ncdf(-x) + 0.25 * mp.ncdf((5 - x) / 3),
    ),
    "only a density": (OnlyDensity(a=0)(), lambda x: (1 + x) ** -3),
}


@pytest.mark.parametrize("name", RIGHT_TAILS)
def test_right_tail_and_quantile_match_mpmath(name):
    distribution, tail = RIGHT_TAILS[name]
    law = law_of(distribution)
    assert law.log_depth < math.log(1e-100)
    depths = DEPTHS[law.log_depth + 25 < DEPTHS] if law.log_depth > -690 else DEPTHS
    x = law.table.upper_quantile(depths)
    with mp.workdps(50):
        truth = [float(mp.log(tail(mp.mpf(point)))) for point in x]
    np.testing.assert_allclose(depths, truth, rtol=0, atol=1e-10)
    np.testing.assert_allclose(law.table.log_tail(x), truth, rtol=0, atol=1e-10)


@pytest.mark.parametrize("name", ["lognorm", "lomax", "weibull", "norm", "t", "pareto"])
def test_tables_reach_1e_300(name):
    assert law_of(RIGHT_TAILS[name][0]).log_depth < math.log(1e-300)


@pytest.mark.parametrize(
    ("distribution", "cdf"),
    [(stats.t(3), lambda x: student_tail(3, x)), (stats.lognorm(1), lambda x: mp.ncdf(mp.log(x)))],
)
def test_left_tail_has_relative_accuracy_too(distribution, cdf):
    x = law_of(distribution).table.lower_quantile(DEPTHS[:-1])
    with mp.workdps(50):
        np.testing.assert_allclose([float(mp.log(cdf(mp.mpf(v)))) for v in x], DEPTHS[:-1], rtol=0, atol=1e-10)


@pytest.mark.parametrize(("alpha", "beta"), [(1.5, 0), (0.7, 0.5), (1.9, 1), (1.1, -0.6)])
def test_stable_laws_match_scipy_in_the_bulk_and_the_power_law_beyond(alpha, beta):
    distribution, x = stats.levy_stable(alpha, beta, loc=1, scale=2), np.array([-6.0, 0, 2, 9, 40])
    law = law_of(distribution)
    np.testing.assert_allclose(law.table.tail(x), distribution.sf(x), 1e-7)
    power_law = (1 + beta) * math.gamma(alpha) * math.sin(alpha * math.pi / 2) / math.pi
    far = np.array([1e17, 1e100])
    np.testing.assert_allclose(law.table.tail(2 * far), power_law * far**-alpha, 1e-9)


@pytest.mark.parametrize(
    ("stable", "same"), [(stats.levy_stable(0.5, 1), stats.levy()), (stats.levy_stable(2, 0), stats.norm(0, 2**0.5))]
)
def test_stable_laws_with_closed_forms(stable, same):
    table = law_of(stable).table
    np.testing.assert_allclose(same.logsf(table.upper_quantile(DEPTHS[:7])), DEPTHS[:7], rtol=0, atol=1e-9)
    np.testing.assert_allclose(same.logcdf(table.lower_quantile(DEPTHS[:7])), DEPTHS[:7], rtol=0, atol=1e-9)


def test_a_shallow_law_is_refused_where_it_ends():
    class Rounded(stats.rv_continuous):
        def _cdf(self, x):
            return 1 - (1 + x) ** -2

    model = gr.Sum(Rounded(a=0)(), 2)
    assert_near(
        gr.tail_probability(model, 30, rng=1),
        gr.tail_probability(gr.Sum(stats.lomax(2), 2), 30, rng=1, rtol=1e-5).value,
        1e-3,
    )
    with pytest.raises(gr.InputError, match="sound only down to"):
        gr.tail_probability(model, 1e12)


@pytest.mark.parametrize(
    "distribution", [stats.lognorm(2), stats.lomax(0.1), stats.t(3), stats.gamma(0.1), stats.laplace_asymmetric(2)]
)
def test_draws_invert_the_tail(distribution):
    random = np.random.default_rng(1)
    words = random.integers(0, 2**52, 50_000, dtype=np.uint64) >> random.integers(0, 50, 50_000, dtype=np.uint64)
    sampler = law_of(distribution).sampler
    np.testing.assert_allclose(distribution.sf(sampler.draw(words | np.uint64(2**63))), uniform(words) / 2, 1e-10)
    if distribution.support()[0] < 0:
        np.testing.assert_allclose(distribution.cdf(sampler.draw(words)), uniform(words) / 2, 1e-10)


def test_a_tilted_law_matches_quadrature():
    theta, cap = 0.1, 100
    law = tilted(law_of(stats.lomax(3)), theta, cap)

    def integral(x):
        capped = mp.exp(theta * cap) * (1 + mp.mpf(max(x, cap))) ** -3
        return capped + (
            mp.quad(lambda y: 3 * mp.exp(theta * y) / (1 + y) ** 4, np.geomspace(x + 1, cap + 1, 9) - 1)
            if x < cap
            else 0
        )

    for x in (0.01, 1, 30, 99, 101, 1e5, 1e90):
        assert law.log_tail(x) == pytest.approx(float(mp.log(integral(x) / integral(0))), abs=1e-10)


def test_the_integrated_tail_of_a_lomax_is_a_lomax():
    law, x = integrated_tail(law_of(stats.lomax(2.5)), 0.0), np.geomspace(1e-3, 1e100, 30)
    np.testing.assert_allclose(law.table.log_tail(x), -1.5 * np.log1p(x), rtol=0, atol=1e-10)
    assert law.log_total == pytest.approx(math.log(1 / 1.5), abs=1e-10)


def test_the_difference_of_exponentials_is_laplace():
    law, x = difference(law_of(stats.expon()), law_of(stats.expon()), 2.0), np.geomspace(1e-3, 600, 30)
    np.testing.assert_allclose(law.table.log_tail(x), -x - math.log(3), rtol=0, atol=1e-9)
    np.testing.assert_allclose(law.reflected().table.log_tail(x), -x / 2 + math.log(2 / 3), rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("distribution", "index", "heavy"),
    [
        (stats.lomax(1.5), 1.5, True),
        (stats.t(4), 4, True),
        (stats.weibull_min(0.9), math.inf, True),
        (stats.gamma(0.5), math.inf, False),
    ],
)
def test_tails_are_classified(distribution, index, heavy):
    law = law_of(distribution)
    assert (law.tail_index, law.is_heavy, law.mean) == (
        pytest.approx(index, rel=1e-6, abs=0),
        heavy,
        pytest.approx(distribution.mean(), abs=1e-9),
    )


def test_a_rounded_proposal_keeps_every_mass():
    log_masses = np.log([0.5, 0.3, 1e-40, 0.2, 1e-3])
    choice = Choice.of(log_masses, log_masses * 0.5, bits=12)
    picked = choice.pick(np.arange(2**12, dtype=np.uint64) << np.uint64(52))
    np.testing.assert_allclose(
        np.bincount(picked, np.exp(choice.log_weights[picked])) / 2**12, np.exp(log_masses), 1e-12
    )
