"""A plan for every kernel and variant, to run on each back end."""

from functools import cache

import numpy as np

from gpurare import methods
from gpurare.backends.base import Range
from gpurare.backends.compiled import Packed
from gpurare.backends.cpu import CpuBackend
from gpurare.backends.cuda_source import cuda_source
from gpurare.check import plan_of
from gpurare.core.plan import Part
from gpurare.laws.counts import CountTable
from gpurare.methods.shared.probes import AncestorsKernel, UniformsKernel
from gpurare.problems import problem_of
from support.reference import model_of

GEOMETRIC = "Sum(lomax(c=1.5), geom(p=0.25))"
VARIANTS = {
    "crude": ("crude", "Sum(t(df=3), poisson(mu=6))", 2),
    "crude walk": ("crude", "Maximum(t(df=3), horizon=20)", 4),
    "twist": ("twist", "Sum(pareto_exponential(), 50)", 100),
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
}
NAMES = [*VARIANTS, "excess", "curve", "uniforms", "ancestors"]


@cache
def parts_of(name):
    if name == "uniforms":
        return (Part(UniformsKernel(CountTable.fixed(7)), 7),)
    if name == "ancestors":
        return (Part(AncestorsKernel(45, np.log(np.arange(1.0, 46))), 500),)
    if name in ("excess", "curve"):
        goal = problem_of(model_of("Sum(t(df=3), poisson(mu=4))")).goal(np.array([-1.0, 3.0, 9.0]), name == "excess")
        return methods.Banded().plan(goal).parts
    method, model, threshold = VARIANTS[name]
    return plan_of(method, model_of(model), threshold).parts


def spans_of(name, work=2**17):
    """Ranges that fill no whole block, and whose indices pass 2^32."""
    parts = parts_of(name)
    sizes = (int(np.clip(work / len(parts) / part.cost, 5, 1100)) | 1 for part in parts)
    return [Range(part, 2**63 + 12345, 2**32 - 3, size) for part, size in zip(parts, sizes, strict=True)]


@cache
def kernel_sources():
    """The CUDA source of every kernel, by name."""
    packed = [CpuBackend().pack(part.kernel) for name in NAMES for part in parts_of(name)]
    return {p.name: cuda_source(p.name, len(p.words)) for p in [*packed, Packed("moments", bytes(24))]}
