"""Seeded everyday models with atoms, limits and several lines. Their answers owe nothing to gpurare."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import fft, integrate, signal, special, stats

from support.everyday import (
    Subject,
    between,
    closed_count,
    count,
    count_table,
    frozen,
    generating_function,
    law_with_mean,
    on_lattice,
    pick,
    positive_law,
    two_widths,
)


def whole_terms(random, unit):
    """Text for a law on whole multiples of the unit, its lowest value, and its masses."""
    values = np.sort(random.choice(np.arange(pick(random, [0, 0, 1, -6]), 25), random.integers(1, 7), replace=False))
    weights = random.dirichlet(np.ones(len(values))).round(3) + 0.001
    if unit == 1 and random.random() < 0.6:
        text = pick(random, [f"poisson({between(random, 0.01, 9)})", "binom(7, 0.2)", "geom(0.6)", "randint(2, 9)"])
        return text, 0, frozen(text).pmf(np.arange(120))
    masses = np.bincount(values - values[0], weights / weights.sum())
    return f"Empirical({[float(f'{v * unit:.12g}') for v in values]}, {weights.tolist()})", int(values[0]), masses


def _on_whole_numbers(text, unit, values, masses, deepest):
    def tail(x):
        return (value := float(masses[values > x + 1e-10].sum())), 1e-9 * value

    def excess(x):
        return (value := float(masses @ np.maximum(values - x, 0))), 1e-9 * value

    return Subject(text, unit, tail, excess, deepest, rounded=lambda x: float(round(x)), has_layers=True)


def lattice_sum(random, unit):
    """By direct convolution, which adds only positive numbers."""
    law, lowest, masses = whole_terms(random, unit)
    while (table := count_table(text := count(random, 12)))[2] > 0 or table[0][table[1] > 1e-45].max() > 300:
        pass
    weights, most = dict(zip(*table[:2], strict=True)), int(table[0][table[1] > 1e-45].max())
    start = most * min(lowest, 0)
    total, power = np.zeros(most * (len(masses) + abs(lowest)) + 1), np.ones(1)
    for n in range(most + 1):
        total[n * lowest - start :][: len(power)] += weights.get(n, 0.0) * power
        power = np.convolve(power, masses)
    return _on_whole_numbers(f"Sum({law}, {text})", unit, start + np.arange(len(total)), total, 1e-25)


def lattice_walk(random, unit):
    """Lindley's recursion on whole numbers, over a horizon or until it settles."""
    values = np.append(random.choice(np.arange(-6, 0), 2, replace=False), random.integers(1, 8))
    weights = random.dirichlet(np.ones(3)).round(2) + 0.02
    weights /= weights.sum()
    steps = pick(random, [2, 7, 40, None]) if weights @ values < -0.5 else pick(random, [2, 7, 40])
    masses, state = np.bincount(values + 6, weights), np.ones(1)
    for _ in range(steps or 6000):
        moved = np.convolve(state, masses)[:1500]
        state = np.append(moved[:7].sum(), moved[7:])
    text = f"Maximum(Empirical({[float(f'{v * unit:.12g}') for v in values]}, {weights.tolist()}), {steps})"
    return _on_whole_numbers(text, unit, np.arange(len(state)), state, 1e-10)


class Claim(NamedTuple):
    text: str
    sf: Callable  # at the unit 1
    limit: float = math.inf
    cuts: tuple = ()  # where the tail has a kink


def _base(random, unit):
    """A law, or a mixture, truncation or splice of some."""
    (text, a, _), other = law_with_mean(random), positive_law(random)
    b, text, other = frozen(other.format(unit=1)), text.format(unit=unit), other.format(unit=unit)
    weight, cut = between(random, 1e-3, 0.9), float(f"{min(a.isf(between(random, 0.01, 0.7)), b.isf(0.01)):.3g}")
    ends = (*a.support(), *b.support(), cut)

    def spliced(x):
        return np.where(x < cut, 1 - (1 - weight) * a.cdf(x) / a.cdf(cut), weight * b.sf(x) / b.sf(cut))

    choices = [
        Claim(text, a.sf),
        Claim(
            f"Mixture([{text}, {other}], [{1 - weight}, {weight}])", lambda x: (1 - weight) * a.sf(x) + weight * b.sf(x)
        ),
        Claim(f"Mixture([0, {text}], [{1 - weight}, {weight}])", lambda x: np.where(x < 0, 1.0, weight * a.sf(x))),
        Claim(f"Truncated({text}, {cut * unit})", lambda x: a.sf(np.maximum(x, cut)) / a.sf(cut)),
        Claim(f"Splice({text}, {other}, {cut * unit}, {1 - weight})", spliced),
    ]
    return pick(random, choices if a.cdf(cut) > 0 and a.sf(cut) > 0 and b.sf(cut) > 0 else choices[:3])._replace(
        cuts=ends
    ), a


def layered_claim(random, unit):
    base, plain = _base(random, unit)
    attachment = pick(random, [0.0, float(f"{plain.isf(between(random, 1e-4, 0.8)):.2g}")])
    attachment = attachment if base.sf(np.array(attachment)) > 0 else 0.0
    limit = pick(random, [math.inf, *[float(f"{plain.median() * between(random, 0.3, 30):.2g}")] * 3])
    per_payment = bool(random.random() < 0.4)
    chance = float(base.sf(np.array(attachment))) if per_payment else 1.0
    text = f"Layer({base.text}, {limit * unit}, {attachment * unit}, per_payment={per_payment})"

    def sf(x):
        with np.errstate(all="ignore"):
            return np.where(x < 0, 1.0, np.where(x < limit, base.sf(attachment + np.maximum(x, 0)) / chance, 0.0))

    return Claim(text, sf, limit, tuple(cut - attachment for cut in base.cuts))


def _mean(claim):
    if math.isinf(claim.limit):
        return math.inf  # only to say that the stop-loss is not asked for
    cuts = np.unique(np.clip([*claim.cuts, 0, *(claim.limit * 2.0 ** -np.arange(20))], 0, claim.limit))
    return sum(integrate.quad(claim.sf, *ends)[0] for ends in pairwise(cuts))


def of_lines(lines, step):
    """The tail and stop-loss of (claim, count text, mean count) added up. Atoms lie at multiples of `step`."""
    mean = sum(n * _mean(claim) for claim, _, n in lines)

    def below(x, points):
        """On a lattice that holds the atoms: all the masses, and those of the sums of atoms alone."""
        is_fine = math.isfinite(step) and points * step > 8 * x
        width = step / 2 ** math.floor(math.log2(points * step / x / 1.1)) if is_fine else x / (points - 2.5)
        damping, spectra = np.exp(-7.0 * np.arange(points) / points), np.ones((2, 2 * points + 1), dtype=complex)
        for claim, text, _ in lines:
            atoms = np.zeros(points)
            atoms[0] = 1 - claim.sf(np.array(0.0))
            if is_fine and claim.limit < (points - 1) * width:
                atoms[round(claim.limit / width)] = claim.sf(np.array(claim.limit * (1 - 1e-12)))
            masses = np.array([on_lattice(claim.sf, width, 0, points), atoms])
            spectra *= generating_function(text)(fft.rfft(masses * damping, 4 * points))
        return width * np.arange(points), *(fft.irfft(spectra)[:, :points] / damping)

    def tail(x, points):
        if x <= 0:
            return 1 - (x == 0) * _chance_of_zero(lines)
        places, masses, atoms = below(x, points)
        spread_out = np.interp(x, places + places[1] / 2, np.cumsum(masses - atoms))
        return 1 - atoms[places <= x * (1 + 1e-11)].sum() - spread_out

    def excess(x, points):
        places, masses, _ = below(x, points) if x > 0 else np.zeros((3, 0))
        return mean - x + np.maximum(x - places, 0) @ masses

    def at_kinks(x):  # there the error falls only as the width, so the change from twice the width may be all of it
        value, error = two_widths(tail)(x)
        return value, 2 * error

    return at_kinks, two_widths(excess, 1e-9 * (1 + mean)) if math.isfinite(mean) else None


def _chance_of_zero(lines):
    return math.prod(float(generating_function(text)(1 - claim.sf(np.zeros(1)))[0]) for claim, text, _ in lines)


def _rounded_to(step):
    return lambda x: step * round(x / step) if x > step and round(x * 1e3 / step) % 2 else float(f"{x:.6g}")


def layered_sum(random, unit):
    """Half of the thresholds are multiples of the limit."""
    claim, (text, mean_count) = layered_claim(random, unit), closed_count(random, 60)
    answers = of_lines([(claim, text, mean_count)], claim.limit)
    deepest = min(1e-5, 0.01 * (1 - _chance_of_zero([(claim, text, mean_count)])))
    return Subject(
        f"Sum({claim.text}, {text})", unit, *answers, max(deepest, 1e-7), 1.0, _rounded_to(claim.limit), True
    )


def modified_count(random, unit):
    """Gamma terms, and a count that is cut, shifted or mixed."""
    mu, low, weight, a = (
        between(random, 0.1, 40),
        int(random.integers(0, 4)),
        between(random, 1e-6, 0.9),
        between(random, 0.3, 5),
    )
    n = np.arange(700)
    plain = stats.poisson(mu).pmf(n)
    text, masses = pick(
        random,
        [
            (f"Truncated(poisson({mu}), {low})", plain * (n > low) / plain[n > low].sum()),
            (f"Mixture([300, poisson({mu})], [{weight}, {1 - weight}])", (1 - weight) * plain + weight * (n == 300)),
            (f"Layer(poisson({mu}), 9, {low})", np.bincount(np.clip(n - low, 0, 9), plain, len(n))),
        ],
    )

    def tail(x):
        return (value := float(masses[1:] @ stats.gamma.sf(x, a * n[1:]) + masses[0] * (x < 0))), 1e-8 * value

    def excess(x):
        each = a * n[1:] * stats.gamma.sf(x, a * n[1:] + 1) - x * stats.gamma.sf(x, a * n[1:])
        return (value := float(masses[1:] @ each + masses[0] * max(-x, 0))), 1e-8 * value

    return Subject(f"Sum(gamma({a}, scale={unit}), {text})", unit, tail, excess, 1e-30, has_layers=True)


ATOMS = [lattice_sum, layered_sum, layered_sum, lattice_walk, modified_count]


def unlike_lines(random, unit):
    """Two to four lines of any laws, with one limit or none."""
    step, lines = between(random, 0.5, 30), []
    for _ in range(random.integers(2, 5)):
        claim = _base(random, unit)[0]
        if random.random() < 0.4:
            claim = Claim(
                f"Layer({claim.text}, {step * unit})", lambda x, sf=claim.sf: sf(x) * (x < step), step, claim.cuts
            )
        lines.append((claim, *closed_count(random, 60)))
    text = f"Portfolio({', '.join(f'Sum({claim.text}, {n})' for claim, n, _ in lines)})"
    return Subject(text, unit, *of_lines(lines, step), 1e-5, 1.0, _rounded_to(step), True)


def gamma_lines(random, unit):
    """Lines of gamma terms with one scale, and any counts: given the counts, the total is gamma too."""
    texts, shapes = [], np.ones(1)
    for _ in range(random.integers(2, 5)):
        while (table := count_table(text := count(random, 30)))[0][table[1] > 1e-60].max() > 2000:
            pass
        halves, kept = int(random.integers(1, 9)), table[1] > 1e-60
        shapes = np.convolve(shapes, np.bincount(halves * table[0][kept], table[1][kept]))
        texts.append(f"Sum(gamma({halves / 2}, scale={unit}), {text})")
    a = np.arange(1, len(shapes)) / 2

    def tail(x):
        return (value := float(shapes[1:] @ special.gammaincc(a, max(x, 0)) + shapes[0] * (x < 0))), 1e-8 * value

    def excess(x):
        each = a * special.gammaincc(a + 1, max(x, 0)) - x * special.gammaincc(a, max(x, 0))
        return (value := float(shapes[1:] @ each + shapes[0] * max(-x, 0))), 1e-8 * value

    return Subject(" + ".join(texts), unit, tail, excess, 1e-40, has_layers=True)


def stable_lines(random, unit):
    """Fixed counts of Cauchy, Levy or normal terms, whose scales differ by up to 1e9."""
    name, power = pick(random, [("cauchy", 1), ("levy", 0.5), ("norm", 2)])
    lines = [(between(random, 3e-5, 3e4), math.ceil(between(random, 0.3, 300))) for _ in range(random.integers(2, 6))]
    total = frozen(f"{name}(scale={sum(n * scale**power for scale, n in lines) ** (1 / power)})")
    text = " + ".join(f"Sum({name}(scale={scale * unit}), {n})" for scale, n in lines)
    return Subject(text, unit, lambda x: (total.sf(x), 1e-7 * total.sf(x)), None, 1e-30 if name == "norm" else 1e-8)


PORTFOLIOS = [unlike_lines, gamma_lines, stable_lines]


def within_time(random, unit):
    """Poisson claims on a lattice, in periods that each earn one step of it: Lindley's recursion is then exact."""
    law, plain, mean = law_with_mean(random)
    cap = pick(random, [math.inf, math.inf, float(f"{mean * between(random, 1, 20):.2g}")])
    rate, claims = between(random, 0.01, 100), between(random, 0.3, 60)
    earned = claims * mean * random.uniform(0.7, 1.6)

    def solve(x, points):
        periods = max(int(points / 16 * earned / (earned + x)), points // 2048)
        width = earned / periods
        size = min(int((x + earned) / width) + 3, 4 * points)
        masses = on_lattice(lambda y: plain.sf(y) * (y < cap), width, 0, size)
        damping = np.exp(-9.0 * np.arange(size) / size)
        period = fft.irfft(np.exp(claims / periods * (fft.rfft(masses * damping, 4 * size) - 1)))[:size] / damping
        state = np.ones(1)
        for _ in range(periods):
            moved = signal.fftconvolve(state, period)[:size]
            state = np.append(moved[:2].sum(), moved[2:])
        return float(np.interp(x / width, np.arange(1, len(state) + 1), 1 - np.cumsum(state), right=0.0))

    def tail(x):
        value, error = two_widths(solve)(x) if x >= 0 else (1.0, 0.0)
        return value, 2 * error + (0.1 if x < 0.004 * earned else 0.0) * value

    horizon, capped = claims / rate, f"Layer({law.format(unit=unit)}, {cap * unit})"
    text = f"Ruin({capped}, expon(scale={1 / rate}), {earned / horizon * unit}, {horizon})"
    return Subject(text, unit, tail, None, 1e-5)


KINDS = [*ATOMS, *PORTFOLIOS, within_time]
