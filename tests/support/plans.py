"""A plan for every kernel and variant, to run on each back end."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from gpurare import methods
from gpurare.backends.base import Range
from gpurare.backends.compiled import MOMENTS_BYTES
from gpurare.backends.cpu import CpuBackend
from gpurare.backends.cuda_source import cuda_source
from gpurare.check import plan_of
from gpurare.core.plan import Stratum
from gpurare.execution.settings import method_of
from gpurare.laws.counts import CountTable
from gpurare.methods.shared.probes import AncestorsKernel, UniformsKernel
from gpurare.problems import problem_of
from gpurare.problems.base import What
from support.reference import model_of

GEOMETRIC = "Sum(lomax(c=1.5), geom(p=0.25))"
CAPPED = "Sum(Layer(lomax(c=1.5), limit=10, attachment=0.5), poisson(mu=5))"
LATTICE = "Sum(Empirical([1, 2, 5], weights=[5, 3, 1]), poisson(mu=4))"
MANY_ATOMS = "Sum(Mixture([nbinom(2, 0.003), lognorm(s=1, scale=3000)], [0.99, 0.01]), 12)"
MIXED = "Portfolio(lognorm(1), gamma(3), Layer(lomax(1.5), 40, 1), t(3), poisson(4))"
LOANS = f"Loans({str(Path(__file__).with_name('loans.csv'))!r})"
SECTOR_LOANS = f"Loans({{'exposure': {list(range(1, 151))}}}, pd=0.01)"
SECTORS = [[k % 4 / 10 * (factor in (0, 1 + k % 5)) for factor in range(6)] for k in range(150)]
CHAIN = "Markov([expon(loc=-2), lomax(2.5, -2, 3), Empirical([-1, 4])], [[0.9, 0.1, 0], [0.3, 0.6, 0.1], [1, 0, 0]])"
BOOK = f"Portfolio(Sum(lognorm(s=1), poisson(mu=5)), {CAPPED}, t(df=4), {LATTICE})"
TIMED = "Ruin(lognorm(s=1), gamma(a=2, scale=0.5), premium_rate=2, horizon=12)"
VARIANTS = {
    "crude": ("crude", "Sum(t(df=3), poisson(mu=6))", 2),
    "crude walk": ("crude", "Maximum(t(df=3), horizon=20)", 4),
    "twist": ("twist", "Sum(pareto_exponential(), 50)", 100),
    "smooth twist": ("twist", "Sum(lomax(c=2.5), 300)", 900),
    "kinked law": ("conditional", "Sum(triang(c=0.3), 12)", 6),
    "long and short": ("conditional", "Sum(lognorm(s=1), nbinom(n=1, p=0.005))", 1e4),
    "wide count": ("conditional", "Sum(lognorm(s=2), zipf(a=4.5))", 1e3),
    **{count: (methods.Conditional(count), GEOMETRIC, 1e3) for count in methods.conditional.COUNT_VARIANTS},
    "asymmetric": ("asymmetric", GEOMETRIC, 1e3),
    "dynamic": ("dynamic", GEOMETRIC, 1e3),
    "dynamic fixed": ("dynamic", "Sum(t(df=2), 10)", 1e3),
    "banded": ("banded", "Sum(weibull_min(c=0.75), poisson(mu=5))", 80),
    "banded split": ("banded", "Sum(t(df=4), poisson(mu=50))", 50),
    "banded two-sided": ("banded", "Sum(t(df=3), 300)", 200),
    "banded walk": ("banded", "Maximum(lognorm(s=1, loc=-2), horizon=30)", 60),
    "sisr": ("sisr", "Sum(pareto_laplace(), 20)", 60),
    "sisr four parts": (methods.Sisr(cv_threshold=0), "Sum(lognorm(s=1), 10)", 66),
    "sisr walk": ("sisr", "Maximum(lomax(c=2.5, loc=-2), horizon=40)", 15),
    "sisr_guided": (methods.SisrGuided(subgroup_size=40), "Sum(pareto_laplace(), 8)", 60),
    "siegmund": ("siegmund", "Maximum(norm(loc=-0.5))", 20),
    "blanchet_glynn": ("blanchet_glynn", "Queue(weibull_min(c=0.5, scale=0.25), 1.0)", 10),
    "blanchet_glynn shifted": (methods.BlanchetGlynn(a_star=-10), "Queue(weibull_min(c=0.5, scale=0.25), 1.0)", 10),
    **{f"{method} capped": (method, CAPPED, 31) for method in ("banded", "conditional", "asymmetric")},
    "dynamic with a deductible": ("dynamic", "Sum(Layer(lomax(c=1.5), attachment=1), poisson(mu=5))", 300),
    **{f"{method} on a lattice": (method, LATTICE, 20) for method in ("banded", "conditional", "crude")},
    **{f"{method} with a cap": (method, "Sum(Layer(lomax(c=1.5), limit=10), 6)", 30) for method in ("twist", "sisr")},
    **{f"{method} on many atoms": (method, MANY_ATOMS, 9000) for method in ("banded", "crude")},
    "capped walk": ("siegmund", "Queue(Layer(lomax(c=3), limit=4), 1.0)", 10),
    "banded lines": ("banded", BOOK, 150),
    "crude lines": ("crude", BOOK, 30),
    "long lines": ("banded", "Sum(gamma(a=2), poisson(mu=900)) + Sum(lomax(c=3), 700)", 2600),
    "copula": ("shifted", f"Dependent({MIXED}, GaussianCopula(loadings=[0.8, -0.6, 0.5, 0.2, 0.3]))", 60),
    "copula of many": ("shifted", "Dependent(Sum(Layer(lomax(2), 30), 131), StudentTCopula(0.2, df=4))", 900),
    "copula of a matrix": ("shifted", "Dependent(Sum(t(4), 45), GaussianCopula(-0.02))", 60),
    "copula of a frailty": ("shifted", f"Dependent({MIXED}, ClaytonCopula(2, survival=True))", 200),
    "copula in slabs": ("shifted", "Dependent(Sum(lomax(2), 3), GumbelCopula(1.05))", 1e5),
    "copula of a whole frailty": ("crude", "Dependent(Sum(lognorm(1), 2), FrankCopula(-3))", 4),
    "loans": ("shifted", f"Dependent({LOANS}, GaussianCopula(loadings=['economy', 'energy', 'retail']))", 1e6),
    "loans under t": ("shifted", f"Dependent({LOANS}, StudentTCopula(0.1, df=5))", 2e6),
    "loans under a frailty": ("shifted", f"Dependent({LOANS}, GumbelCopula(1.2))", 2e6),
    "loans in sectors": ("shifted", f"Dependent({SECTOR_LOANS}, GaussianCopula(loadings={SECTORS}))", 900),
    "independent loans": ("shifted", LOANS, 4e5),
    "crude loans": ("crude", f"Dependent({LOANS}, GaussianCopula(0.2))", 1e5),
    "markov": ("sisr", f"Sum({CHAIN}, 90)", 300),
    "markov walk": ("sisr", f"Maximum({CHAIN}, 20)", 30),
    "crude markov": ("crude", f"Sum({CHAIN}, 9)", -3),
    "banded ruin": ("banded", TIMED, 40),
    "crude ruin": ("crude", TIMED, 2),
}
STOP_LOSSES = {
    "excess": ("banded", "Sum(t(df=3), poisson(mu=4))", [-1.0, 3.0, 9.0]),
    "excess of a copula": ("shifted", f"Dependent({MIXED}, GumbelCopula(2))", [40.0, 60.0]),
    "capped excess": ("banded", CAPPED, [0.0, 30.0]),
    "excess of lines": ("banded", BOOK, [150.0]),
    "excess of a walk": ("banded", "Maximum(lognorm(s=1, loc=-2), horizon=30)", [20.0]),
    "excess of ruin": ("banded", TIMED, [20.0]),
    "siegmund excess": ("siegmund", "Queue(gamma(a=2, scale=0.3), gamma(a=3, scale=0.3))", [5.0]),
    "blanchet_glynn excess": ("blanchet_glynn", "Queue(weibull_min(c=0.5, scale=0.25), 1.0)", [10.0]),
}
SINGLES = {
    f"single {name}": name
    for name in (
        "crude",
        "smooth twist",
        "kinked law",
        "long and short",
        "banded",
        "banded split",
        "banded two-sided",
        "excess",
        "copula",
        "copula of many",
    )
}
NAMES = [
    *VARIANTS,
    *STOP_LOSSES,
    *SINGLES,
    "curve",
    "banded shares",
    "shifted shares",
    "crude shares",
    "uniforms",
    "ancestors",
]
KERNELS = sorted(path.stem for path in (Path(__file__).parents[2] / "kernels" / "methods").glob("*.cuh"))
# A variant for each kernel that none is named after.
EXAMPLES = {name: name.replace("_", " ") for name in ("banded_lines", "banded_walk", "crude_lines")} | {
    "conditional": "kinked law",
    "conditional_single": "single kinked law",
    **{f"{name}_single": f"single {name}" for name in ("crude", "banded", "copula")},
    "twist_single": "single smooth twist",
    "passage": "siegmund",
    "sisr_jumps": "sisr four parts",
    "sisr_walk_jump": "sisr walk",
}


@cache
def strata_of(name):
    if name in SINGLES:
        pairs = ((stratum, stratum.kernel.in_single()) for stratum in strata_of(SINGLES[name]))
        return tuple(replace(stratum, kernel=kernel) for stratum, kernel in pairs if kernel)
    if name == "uniforms":
        return (Stratum(UniformsKernel(CountTable.fixed(7)), 7),)
    if name == "ancestors":
        return (Stratum(AncestorsKernel(45, np.log(np.arange(1.0, 46) / 45)), 500),)
    if name in STOP_LOSSES:
        method, model, thresholds = STOP_LOSSES[name]
        chosen = method_of(method)
        return chosen.plan(
            chosen.form_of(problem_of(model_of(model))).estimand(np.array(thresholds), What.STOP_LOSS)
        ).strata
    if name == "curve":
        return (
            methods.Banded()
            .plan(problem_of(model_of(STOP_LOSSES["excess"][1])).estimand(np.array([-1.0, 3, 9])))
            .strata
        )
    if name == "shifted shares":
        problems = (problem_of(model_of(VARIANTS[own][1])) for own in ("copula", "copula of many"))
        return tuple(
            methods.Shifted().plan(own.estimand(np.array([300.0]), What.BY_LINE)).strata[0] for own in problems
        )
    if name.endswith("shares"):
        return (
            method_of(name.split()[0]).plan(problem_of(model_of(BOOK)).estimand(np.array([40.0]), What.BY_LINE)).strata
        )
    method, model, threshold = VARIANTS[name]
    return plan_of(method, model_of(model), threshold).strata


def spans_of(name, work=2**17):
    """Ranges that fill no whole block, and whose indices pass 2^32."""
    strata = strata_of(name)
    sizes = (int(np.clip(work / len(strata) / stratum.cost, 5, 1100)) | 1 for stratum in strata)
    return [Range(stratum, 2**63 + 12345, 2**32 - 3, size) for stratum, size in zip(strata, sizes, strict=True)]


def example_of(kernel):
    """A stratum with the kernel of that name."""
    return next(stratum for stratum in strata_of(EXAMPLES.get(kernel, kernel)) if stratum.kernel.name == kernel)


@cache
def kernel_source(kernel):
    """Its CUDA source."""
    size = MOMENTS_BYTES if kernel == "moments" else len(CpuBackend().pack(example_of(kernel).kernel).words)
    return cuda_source(kernel, size)
