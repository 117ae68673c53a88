"""Seeded models made of a few amounts of money on no useful lattice. Their truths are enumerated in whole cents."""

import math
from collections import defaultdict

import numpy as np
from scipy import special

from support.everyday import Subject, between, count_table, pick

LIGHTEST = 1e-19


def _count(random):
    mean = between(random, 0.01, 3)
    choices = [f"poisson({mean})"] * 3 + [
        f"bernoulli({between(random, 0.002, 0.6)})",
        f"binom({random.integers(2, 12)}, {between(random, 0.005, 0.5)})",
        f"nbinom({between(random, 0.5, 5)}, {between(random, 0.6, 0.97)})",
        f"{random.integers(1, 6)}",
    ]
    return pick(random, choices)


def _added(first, second):
    """Each maps the cents, and the number of gamma terms, to a probability."""
    total = defaultdict(float)
    heaviest = sorted(second.items(), key=lambda item: -item[1])
    for (cents, terms), p in first.items():
        for (more_cents, more_terms), q in heaviest:
            if p * q < LIGHTEST:
                break
            total[cents + more_cents, terms + more_terms] += p * q
    return total


def _line(random, unit, most_amounts, gamma):
    size = between(random, 1e4, 1e7)
    cents = np.unique([int(size * between(random, 0.01, 30) * random.uniform(1, 1.1)) for _ in range(most_amounts)])
    weights = random.dirichlet(np.full(len(cents) + bool(gamma), 0.6)).round(3) + 0.001
    weights /= weights.sum()
    amounts = [f"{c / 100 * unit:.12g}" for c in cents]
    term = {(int(c), 0): w for c, w in zip(cents, weights, strict=False)} | ({(0, 1): weights[-1]} if gamma else {})
    if gamma:
        law = f"Mixture([{', '.join([*amounts, gamma])}], {weights.tolist()})"
    else:
        law = amounts[0] if len(amounts) == 1 else f"Empirical([{', '.join(amounts)}], {weights.tolist()})"
    sizes, masses, *_ = count_table(count := _count(random))
    chances, power, total = dict(zip(sizes, masses, strict=True)), {(0, 0): 1.0}, defaultdict(float)
    for n in range(sizes[masses > LIGHTEST].max() + 1):
        for key, p in power.items():
            total[key] += p * chances.get(n, 0.0)
        worth = masses[sizes > n].sum()
        power = {key: p for key, p in _added(power, term).items() if p * worth > LIGHTEST}
    return f"Sum({law}, {count})", {key: p for key, p in total.items() if p}


def _subject(random, unit, lines, a=1.0, scale=1.0):
    texts, total = [text for text, _ in lines], {(0, 0): 1.0}
    for _, outcomes in lines:
        total = _added(total, outcomes)
    (cents, terms), masses = np.array(list(total)).T, np.array(list(total.values()))
    atoms, is_atom, lost = np.unique(cents[terms == 0]) / 100, terms == 0, 1e3 * LIGHTEST * len(masses)
    shapes = a * np.maximum(terms, 1)

    def tail(x):
        gaps = np.maximum(x - cents / 100, 0) / scale
        value = masses @ np.where(is_atom, cents > 100 * x + 1e-10 * abs(x), special.gammaincc(shapes, gaps))
        return float(value), 1e-10 * value + lost

    def stop_loss(x):
        gaps = (x - cents / 100) / scale
        smooth = shapes * special.gammaincc(shapes + 1, gaps.clip(0)) - gaps * special.gammaincc(shapes, gaps.clip(0))
        value = scale * masses @ np.where(is_atom, (-gaps).clip(0), smooth)
        return float(value), 1e-10 * value + lost * cents.max()

    def rounded(x):
        """An atom if one is near, as a user would ask about a sum of the amounts."""
        atom = float(atoms[np.abs(atoms - x).argmin()]) if len(atoms) else math.inf
        return atom if abs(atom - x) < 0.003 * abs(x) else float(f"{x:.6g}")

    text = texts[0] if len(texts) == 1 else f"Portfolio({', '.join(texts)})"
    return Subject(text, unit, tail, stop_loss, 1e-9, rounded=rounded, has_layers=True)


def few_amounts(random, unit):
    return _subject(random, unit, [_line(random, unit, random.integers(1, 6), None)])


def lines_of_amounts(random, unit):
    lines = random.integers(2, 5)
    return _subject(random, unit, [_line(random, unit, random.integers(1, 6 - lines), None) for _ in range(lines)])


def loans(random, unit):
    cents = [int(between(random, 1e5, 1e8) * random.uniform(1, 1.1)) for _ in range(random.integers(2, 15))]
    chances = [between(random, 0.001, 0.3) for _ in cents]
    pairs = zip(cents, chances, strict=True)
    lines = [(f"Sum({c / 100 * unit:.12g}, bernoulli({p}))", {(0, 0): 1 - p, (c, 0): p}) for c, p in pairs]
    return _subject(random, unit, lines)


def amounts_beside_small_claims(random, unit):
    a, scale = between(random, 0.7, 9), between(random, 1, 3e4)
    gamma = f"gamma({a}, scale={scale * unit:.12g})"
    lines = [_line(random, unit, random.integers(1, 3), gamma)]
    return _subject(random, unit, lines + [_line(random, unit, 1, None)] * int(random.integers(2)), a, scale)


KINDS = [few_amounts, lines_of_amounts, loans, amounts_beside_small_claims]
