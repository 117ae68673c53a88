"""Random nested, dependent and Markov models whose tails have closed forms or short exact recursions."""

import math

import numpy as np
from scipy import optimize, stats

from support.everyday import Question, between, pick


def _question(random, text, tail, low, high):
    """At a tail from 0.5 to 1e-12, which lies between `low` and `high`."""
    wanted = -random.uniform(0.7, 27.6)
    at = optimize.brentq(lambda x: math.log(max(tail(x), 1e-300)) - wanted, low, high, rtol=1e-4)
    return Question(text, "tail_probability", at, [(tail(at), 1e-6 * tail(at))])


def _correlations(random, n):
    """A copula's argument and its matrix: one number, a few factors, or a full matrix that may be singular."""
    kind = random.integers(3)
    if kind == 0:
        rho = round(random.uniform(-1 / n, 0.999), 3)
        return str(rho), rho + (1 - rho) * np.eye(n)
    rows = random.normal(random.uniform(0, 1), 1, (n, random.integers(1, 5 if kind == 1 else n + 2)))
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    if kind == 1:
        rows = np.trunc(1000 * rows * random.uniform(0.1, 1, (n, 1))) / 1000
        return f"loadings={rows.tolist()}", rows @ rows.T + np.diag(1 - (rows**2).sum(axis=1))
    matrix = (rows @ rows.T).round(12)
    return str(matrix.tolist()), matrix


def elliptical(random):
    """Normal parts under a Gaussian copula, or t parts under their own, add up to a law of that family."""
    n, df, unit = random.integers(2, 16), pick(random, [None, 1.5, 3, 8, 30]), between(random, 1e-6, 1e9)
    scales, (argument, matrix) = np.array([between(random, 0.1, 10) * unit for _ in range(n)]), _correlations(random, n)
    parts = ", ".join(f"{'norm(' if df is None else f't({df}, '}{unit!r}, {scale!r})" for scale in scales.tolist())
    copula = f"GaussianCopula({argument})" if df is None else f"StudentTCopula({argument}, df={df})"
    whole = (stats.norm if df is None else lambda *place: stats.t(df, *place))(
        n * unit, math.sqrt(scales @ matrix @ scales)
    )
    return _question(random, f"Dependent(Portfolio({parts}), {copula})", whole.sf, whole.isf(0.6), whole.isf(1e-13))


def _copula(random):
    """Text, and the distribution function of one uniform given the other."""
    name, survival = pick(random, ["Clayton", "Gumbel", "Frank"]), bool(random.integers(2))
    theta = between(random, 0.05, 8) + (name == "Gumbel")

    def log_given(log_u, log_v):
        if name == "Clayton":
            return -(1 + 1 / theta) * np.log1p(np.exp(theta * log_u) * np.expm1(-theta * log_v))
        if name == "Gumbel":
            rise = np.log1p((log_v / log_u) ** theta) / theta
            return log_u * np.expm1(rise) + (1 - theta) * rise
        odds = np.exp(theta * (np.exp(log_u) - np.exp(log_v))) * np.expm1(theta * np.expm1(log_v))
        return -np.log1p(odds / np.expm1(-theta * np.exp(log_v)))

    return f"{name}Copula({theta!r}, survival={survival})", log_given, survival


def archimedean_pair(random):
    """P(X + Y > b) is an integral over X of the copula's derivative."""
    (copula, log_given, survival), shapes = _copula(random), [between(random, 0.5, 4) for _ in range(2)]
    families = [pick(random, ["lomax", "weibull_min"]) for _ in range(2)]
    t = np.linspace(-60, 60, 12001)

    def log_tail(k, x):
        return -shapes[k] * np.log1p(x) if families[k] == "lomax" else -(x ** shapes[k])

    def log_uniform(k, x):
        tail = np.maximum(log_tail(k, x), -600)
        return tail if survival else np.where(tail < -1, np.log1p(-np.exp(tail)), np.log(-np.expm1(tail)))

    def tail(b):
        x, y = b / (1 + np.exp(-t)), b / (1 + np.exp(t))
        with np.errstate(all="ignore"):
            hazard = shapes[0] * (1 / (1 + x) if families[0] == "lomax" else x ** (shapes[0] - 1))
            below = log_given(log_uniform(0, x), log_uniform(1, y))
            passes = np.exp(below) if survival else -np.expm1(below)
            terms = passes * hazard * np.exp(log_tail(0, x)) * x * y / b
        return float(np.nansum(terms) * (t[1] - t[0]) + math.exp(log_tail(0, b)))

    parts = ", ".join(f"{family}({shape})" for family, shape in zip(families, shapes, strict=True))
    highest = 3 * max(getattr(stats, f)(s).isf(1e-14) for f, s in zip(families, shapes, strict=True))
    found = _question(
        random, f"Dependent(Portfolio({parts}), {copula})", lambda z: tail(math.exp(z)), -9, math.log(highest)
    )
    return found._replace(at=math.exp(found.at))


def _chain(random):
    """A transition matrix and a start: ordinary, periodic, with a transient state, or with a rare last state."""
    size, kind = random.integers(2, 5), random.integers(4)
    moves = (
        np.roll(np.eye(size), 1, axis=1)
        if kind == 1
        else random.random((size, size)) + np.diag(random.uniform(0, 9, size))
    )
    moves[:-1, -1] *= [1, 1, 0, between(random, 1e-9, 1e-3)][kind]
    moves /= moves.sum(axis=1, keepdims=True)
    return moves, np.eye(size)[random.integers(size)]


def markov_sum(random):
    """Given the visits, gamma steps of one scale add up to a gamma law, and Levy steps to a Levy law."""
    (moves, start), steps, is_heavy = _chain(random), int(between(random, 1.5, 150)), random.integers(2)
    sizes, unit = np.sort(random.integers(1, 9, len(start))), between(random, 1e-6, 1e6)
    weights = np.zeros((len(start), sizes.max() * steps + 1))
    weights[:, 0] = start
    for _ in range(steps):
        weights = moves.T @ np.array([np.roll(row, size) for row, size in zip(weights, sizes, strict=True)])
    totals, masses = np.arange(1, weights.shape[1]), weights.sum(axis=0)[1:]
    laws = ", ".join(
        f"levy(scale={size**2 * unit!r})" if is_heavy else f"gamma({size}, scale={unit!r})" for size in sizes.tolist()
    )
    whole = stats.levy(scale=totals**2 * unit) if is_heavy else stats.gamma(totals, scale=unit)
    text = f"Sum(Markov([{laws}], {moves.tolist()}, {start.argmax()}), {steps})"
    found = _question(random, text, lambda z: float(masses @ whole.sf(unit * math.exp(z))), -9, 90)
    return found._replace(at=unit * math.exp(found.at))


def markov_maximum(random):
    """Steps of whole numbers, by following the walk's law until it crosses."""
    (moves, start), steps, at = _chain(random), int(between(random, 2, 60)), int(random.integers(0, 25))
    values = np.array([-2, -1, 1, 3])
    chances = random.dirichlet([3, 3, 1, 0.5], len(start)).round(4) + 1e-4
    weights, crossed = np.outer(start, np.arange(-2 * steps, at + 4) == 0), 0.0
    for _ in range(steps):
        weights = sum(
            own[:, None] * np.roll(weights, value, axis=1)
            for value, own in zip(values, (chances / chances.sum(axis=1, keepdims=True)).T, strict=True)
        )
        crossed, weights[:, -3:] = crossed + weights[:, -3:].sum(), 0.0
        weights = moves.T @ weights
    laws = ", ".join(f"Empirical({values.tolist()}, {own.tolist()})" for own in chances)
    return Question(
        f"Maximum(Markov([{laws}], {moves.tolist()}, {start.argmax()}), {steps})",
        "tail_probability",
        at,
        [(crossed, 0.0)],
    )


def sum_of_sums(random):
    """Given the count of all its gamma terms, it is a gamma law."""
    outer, inner, shape = between(random, 0.05, 30), between(random, 0.05, 20), between(random, 0.4, 9)
    unit, clusters, counts = between(random, 1e-6, 1e9), np.arange(400)[:, None], np.arange(1, 6000)
    masses = stats.poisson(outer).pmf(clusters[:, 0]) @ stats.poisson.pmf(counts, inner * clusters)
    text = f"Sum({unit!r} * Sum(gamma({shape}), poisson({inner})), poisson({outer}))"
    at = (outer * inner + random.uniform(0, 12) * (math.sqrt(outer * inner * (inner + 2)) + 1)) * shape
    return Question(text, "tail_probability", unit * at, [(float(masses @ stats.gamma(shape * counts).sf(at)), 0.0)])


NESTED, DEPENDENT, CHAINS = [sum_of_sums], [elliptical, archimedean_pair], [markov_sum, markov_maximum]


def question(seed, kinds):
    return kinds[seed % len(kinds)](np.random.default_rng([seed, 25]))
