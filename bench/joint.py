"""Nested, dependent and Markov models, and tables: times to an answer, and kernels beside NumPy."""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import special, stats
from support.reference import ask, model_of, questions

import gpurare as gr
from bench.kernels import first_stratum, runner
from bench.timing import afresh, rates, table, timed
from gpurare.check import plan_of

_CHAIN = "Markov([expon(), lomax(2.5, scale=6)], [[0.95, 0.05], [0.4, 0.6]])"


def _references() -> Iterator[tuple[Any, ...]]:
    for group in ("nested", "copulas", "tables", "markov"):
        seconds = defaultdict(list)
        for question in questions(group):
            took, found = afresh(partial(ask, question, rng=1))
            seconds["simulated" if found.replicates else "solved"].append(took)
        yield from ((group, how, len(own), float(np.median(own)), max(own)) for how, own in seconds.items())


def _copula_script(n: int, size: int = 2**15) -> float:
    """Lognormal parts under one factor, with a mixture of their jumps, as a user would write it."""
    random, rho, jump = np.random.default_rng(1), 0.3, 6.5
    z = np.sqrt(rho) * random.standard_normal((size, 1)) + np.sqrt(1 - rho) * random.standard_normal((size, n))
    z += jump * np.where(random.integers(n, size=(size, 1)) == np.arange(n), 1, rho)
    np.mean((stats.lognorm(1).isf(special.ndtr(-z)).sum(axis=1) > 2000) / np.exp(jump * z - jump**2 / 2).mean(axis=1))
    return size


def _loans_script(amounts: Any, chances: Any, loadings: Any, threshold: float, size: int = 64) -> float:
    random, shift = np.random.default_rng(1), np.eye(loadings.shape[1])[0] * 3
    z, theta = random.standard_normal((size, len(shift))) + shift, np.zeros((size, 1))
    p = special.ndtr((z @ loadings.T + special.ndtri(chances)) / np.sqrt(1 - (loadings**2).sum(axis=1)))
    for _ in range(4):
        q = p * np.exp(theta * amounts) / (1 + p * np.expm1(theta * amounts))
        theta = (
            theta + (np.log(threshold / (q @ amounts)) * (q @ amounts) / ((q * (1 - q)) @ amounts**2))[:, None]
        ).clip(0, 50 / amounts.max())
    totals = 1 + p * np.expm1(theta * amounts)
    losses = (random.random(p.shape) * totals < p * np.exp(theta * amounts)) @ amounts
    np.mean((losses > threshold) * np.exp(np.log(totals).sum(axis=1) - theta[:, 0] * losses - z @ shift + 4.5))
    return size


def _book(n: int, factors: int = 0) -> tuple[Any, Any, Any]:
    random, loadings = np.random.default_rng(1), np.zeros((n, factors))
    if factors:
        loadings[:, 0], loadings[np.arange(n), random.integers(1, factors, n)] = 0.4, 0.35
    return random.lognormal(10, 1, n).round(2), random.uniform(0.001, 0.05, n), loadings


def _loans(amounts: Any, chances: Any, loadings: Any) -> Any:
    book = gr.Loans({"exposure": amounts, "pd": chances})
    return gr.Dependent(book, gr.GaussianCopula(loadings=loadings)) if loadings.size else book


def _events(n: int) -> gr.Events:
    random = np.random.default_rng(1)
    means = random.lognormal(13, 1.8, n)
    spreads, exposures = means * random.uniform([[0.3], [6]], [[2], [60]], (2, n))
    return gr.Events({"rate": random.uniform(0, 4 / n, n), "mean": means, "std": spreads, "exposure": exposures})


def _ratios() -> Iterator[tuple[Any, ...]]:
    def copula(n: int) -> Any:
        return runner(first_stratum("shifted", f"Dependent(Sum(lognorm(1), {n}), GaussianCopula(0.3))", 200 * n), 1)

    ten, script, hundred, thousand = rates(copula(10), partial(_copula_script, 10), copula(100), copula(1000), rounds=3)
    yield "the copula kernel over a NumPy script, on 10 parts", ten / script
    yield "a replicate of 1,000 parts over one of 100", hundred / thousand
    book = _book(10_000, 20)
    kernel, script = rates(
        runner(plan_of("shifted", _loans(*book), 8e7).strata[0], 1, 2**27), partial(_loans_script, *book, 8e7), rounds=3
    )
    yield "the loan kernel over a NumPy script, on 10,000 loans and 20 factors", kernel / script
    chain, plain = rates(
        *(runner(first_stratum("sisr", f"Sum({law}, 100)", 2000), 1) for law in (_CHAIN, "lomax(2.5, scale=6)")),
        rounds=3,
    )
    yield "a Markov particle's step over a plain one", plain / chain
    short, long = (
        afresh(partial(gr.tail_probability, model_of(f"Sum({_CHAIN}, {n})"), 2000.0 * n))[0] for n in (100, 10**6)
    )
    yield "solving 1e6 Markov steps over 100", long / short
    flat, nested = (
        afresh(partial(gr.tail_probability, model_of(f"Sum({law}, poisson(4))"), 2000))[0]
        for law in ("lognorm(1.5)", "Sum(lognorm(1.5), geom(0.1))")
    )
    yield "a sum of sums over a plain sum", nested / flat


def _jobs() -> Iterator[tuple[Any, ...]]:
    def whole() -> None:
        found = gr.distribution(model_of("Sum(lognorm(2), poisson(100))"))
        found.sf(np.geomspace(300, 1e6, 1000))
        found.ppf(np.arange(1, 100) / 100)

    yield "`distribution` of a sum, with 1,000 tails and 99 quantiles", afresh(whole)[0]
    rows = np.random.default_rng(1).normal(0.5, 1, (40, 45))
    parts = gr.Portfolio(*(stats.lognorm(s) for s in np.linspace(0.5, 1.2, 40)))
    matrix = gr.Dependent(parts, gr.GaussianCopula(np.corrcoef(rows) * 0.7 + 0.3))
    seconds, found = timed(partial(gr.tail_probability, matrix, 3000, rtol=0.005, rng=1))
    yield f"40 parts under a full matrix, to 0.5% at {found:.0e}", seconds
    for n in (30_000, 10**6):
        yield f"VaR of {n:,} beta events", timed(lambda n=n: gr.value_at_risk(_events(n), 0.996))[0]  # type: ignore[misc]
    yield "VaR of 1,000,000 independent loans", timed(lambda: gr.value_at_risk(_loans(*_book(10**6)), 0.999))[0]
    yield (
        "VaR of 10,000 loans under 20 factors, to 0.5%",
        timed(lambda: gr.value_at_risk(_loans(*_book(10_000, 20)), 0.999, rtol=0.005, rng=1))[0],
    )


def run() -> None:
    table("Ratios", ["what", "ratio"], _ratios())
    table("Jobs", ["job", "seconds"], _jobs())
    table("The default call on the reference cases", ["group", "how", "cases", "median s", "longest s"], _references())
