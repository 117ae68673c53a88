"""Seeded everyday models, each with a question and an answer that owes nothing to gpurare.

The answers come from closed forms, or from SciPy's distribution functions on a lattice of two widths.
"""

import math
import time
import warnings
from collections.abc import Callable
from fractions import Fraction
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import fft, integrate, optimize, signal, special, stats

import gpurare as gr
from gpurare.text.expression import parse_model

POINTS = 2**14
MOST_ERRORS_OFF = 4.5


class Subject(NamedTuple):
    """A model whose tail and stop-loss are known, in units of `unit`, each with its own error."""

    text: str
    unit: float
    tail: Callable  # x -> (P(X > x), error)
    excess: Callable | None  # x -> (E max(X - x, 0), error)
    deepest: float  # the smallest probability at which they hold
    start: float = 1.0  # a threshold to search from
    rounded: Callable = lambda x: float(f"{x:.9g}")  # as a user would choose a threshold
    has_layers: bool = False  # whether covers on its total are asked about too


class Question(NamedTuple):
    text: str
    function: str
    at: float | list[float] | None
    truths: list[tuple[float, float]]

    def __str__(self):
        return f"{self.function}({self.text}, {self.at!r})"


def between(random, low, high):
    """Log-uniform, to three digits."""
    return float(f"{math.exp(random.uniform(math.log(low), math.log(high))):.3g}")


def pick(random, choices):
    return choices[random.integers(len(choices))]


def frozen(text):
    return parse_model(f"Sum({text}, 1)").increment


def positive_law(random):
    """Text with a place for the unit."""
    shapes = {
        "lognorm": (0.2, 2.5),
        "gamma": (0.3, 20),
        "weibull_min": (0.3, 3),
        "lomax": (0.8, 6),
        "pareto": (0.9, 6),
        "genpareto": (0.05, 1.1),
        "fisk": (1, 6),
        "invgauss": (0.2, 5),
        "invgamma": (1, 6),
        "invweibull": (1, 6),
        "triang": (0.05, 0.95),
        "burr12": (1, 3, 0.7, 3),
        "beta": (0.7, 5, 1, 5),
        "truncpareto": (0.5, 3, 5, 1000),
        "expon": (),
        "uniform": (),
        "halfnorm": (),
    }
    name = pick(random, list(shapes))
    ranges = np.reshape(shapes[name], (-1, 2))
    return f"{name}({''.join(f'{between(random, *ends)}, ' for ends in ranges)}scale={{unit}})"


def count(random, largest_mean):
    mean = between(random, 0.02, largest_mean)
    size = between(random, 0.3, 50)
    choices = [
        f"{math.ceil(mean)}",
        f"{math.ceil(mean) + 1}",
        f"poisson({mean})",
        f"poisson({mean})",
        f"nbinom({size}, {size / (size + mean):.6g})",
        f"binom({math.ceil(mean * between(random, 1.2, 30))}, {between(random, 0.01, 0.9)})",
        f"geom({1 / (1 + mean):.6g}, loc={pick(random, [0, -1])})",
        f"zipf({between(random, 2.5, 8)})",
        f"yulesimon({between(random, 1.5, 8)})",
        f"betanbinom({math.ceil(size)}, {between(random, 3, 12)}, {between(random, 0.5, 4)})",
        f"logser({between(random, 0.2, 0.99)})",
        f"randint(0, {math.ceil(2 * mean) + 1})",
        f"rv_discrete(values=([0, 1, 3, {math.ceil(mean) + 5}], [0.4, 0.4, 0.199, 0.001]))",
    ]
    return pick(random, choices)


def count_table(text, most=2**17):
    """The counts, their probabilities, and the probability and mean of those past `most`."""
    law = parse_model(f"Sum(norm(), {text})").count
    if isinstance(law, int):
        return np.array([law]), np.ones(1), 0.0, 0.0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        middle = int(law.mean())
        n = np.arange(max(middle - most, 0), min(middle + most, law.support()[1]) + 1).astype(int)
        masses = law.pmf(n)
    rest = rest_mean = 0.0
    if masses[-1] > 0 and n[-1] < law.support()[1]:  # a power law, or nothing to speak of
        exponent = -math.log(masses[-1] / masses[-2]) / math.log(n[-1] / n[-2])
        rest = masses[-1] * n[-1] / (exponent - 1)
        rest_mean = rest * n[-1] * (exponent - 1) / (exponent - 2)
    return n[masses > 0], masses[masses > 0], rest, rest_mean


def closed_sum(random, unit):
    """Terms whose sums stay in their family, with any count, to any depth."""
    a, shift = between(random, 0.3, 10), pick(random, [-1, 0, 0.5, 3])

    def gamma_excess(n, x):
        return a * n * special.gammaincc(a * n + 1, max(x, 0)) - x * special.gammaincc(a * n, max(x, 0))

    def normal_excess(n, x):
        z = (x - shift * n) / np.sqrt(n)
        return np.sqrt(n) * (stats.norm.pdf(z) - z * special.ndtr(-z))

    law, tail, excess, drift = pick(
        random,
        [
            (f"gamma({a}, scale={unit})", lambda n, x: special.gammaincc(a * n, max(x, 0)), gamma_excess, a),
            (
                f"norm({shift * unit}, {unit})",
                lambda n, x: special.ndtr((shift * n - x) / np.sqrt(n)),
                normal_excess,
                shift,
            ),
            (f"levy(scale={unit})", lambda n, x: special.erf(n / np.sqrt(2 * max(x, 1e-300))), None, 0),
            (f"cauchy(scale={unit})", lambda n, x: np.arctan2(n, x) / np.pi, None, 0),
        ],
    )
    text = count(random, 3000)
    n, masses, rest, rest_mean = count_table(text)
    empty, n, masses = masses[n == 0].sum(), n[n > 0], masses[n > 0]

    def total(x):
        last = float(tail(n[-1:], x)[0])
        value = float(masses @ tail(n, x) + empty * (x < 0) + rest * last)
        return value, 1e-7 * value + rest * (1e-3 if last > 0.999 else 1)

    def stop_loss(x):
        value = float(masses @ excess(n, x) + empty * max(-x, 0) + max(drift * rest_mean - x * rest, 0))
        return value, 1e-7 * value + rest_mean * (1e-3 * drift if drift * n[-1] > 2 * abs(x) else 1 + abs(drift))

    return Subject(f"Sum({law}, {text})", unit, total, excess and stop_loss, max(1e-60, 1e3 * rest))


def far_apart_parts(random, unit):
    """A mixture of two normal laws: given how many terms come from the far one, the sum is normal."""
    n, weight = math.ceil(between(random, 1, 40)), between(random, 1e-6, 0.5)
    far, spread = between(random, 8, 1e5) * pick(random, [1, 1, 1, -1]), between(random, 0.2, 20)
    k = np.arange(n + 1)
    masses, deviations = stats.binom.pmf(k, n, weight), np.sqrt(n - k + k * spread**2)

    def tail(x):
        value = float(masses @ special.ndtr((k * far - x) / deviations))
        return value, 1e-7 * value

    def excess(x):
        z = (x - k * far) / deviations
        value = float(masses @ (deviations * (stats.norm.pdf(z) - z * special.ndtr(-z))))
        return value, 1e-7 * value

    parts = f"Normal(mu=0, sigma={unit}), Normal(mu={far * unit}, sigma={spread * unit})"
    return Subject(f"Sum(Mixture([{parts}], weights=[{1 - weight}, {weight}]), {n})", unit, tail, excess, 1e-20)


def large_book(random, unit):
    """Gamma or normal terms, up to ten million of them, down to 1e-300."""
    a, mean = between(random, 0.1, 10), between(random, 2, 9e6)
    law, log_tail, drift = pick(
        random,
        [
            (f"gamma({a}, scale={unit})", lambda n, x: np.log(special.gammaincc(a * n, max(x, 0))), a),
            (f"norm({a * unit}, {unit})", lambda n, x: special.log_ndtr((a * n - x) / np.sqrt(n)), a),
            (f"norm({unit}, {a * unit / 1000})", lambda n, x: special.log_ndtr((n - x) / np.sqrt(n) * 1000 / a), 1),
        ],
    )
    text, log_pmf = pick(random, [(f"{int(mean)}", None), (f"poisson({mean})", stats.poisson(mean).logpmf)])
    reach = 0 if log_pmf is None else 40 * math.sqrt(mean) + 400
    n = np.arange(max(int(mean - reach), 1), int(mean + reach) + 1.0)
    log_masses = log_pmf(n) if log_pmf else np.zeros(1)

    def tail(x):
        with np.errstate(divide="ignore"):
            value = math.exp(special.logsumexp(log_masses + log_tail(n, x))) + (x < 0) * math.exp(-mean) * bool(reach)
        return value, (1e-8 + 1e-13 * mean) * value + 1e-307

    return Subject(f"Sum({law}, {text})", unit, tail, None, 1e-298, drift * mean)


def bounded_terms(random, unit):
    """Irwin and Hall's law, often right at one of its kinks."""
    text = pick(random, [str(random.integers(2, 12)), f"poisson({between(random, 0.05, 6)})", "binom(5, 0.3)"])
    n, masses = (column[:60] for column in count_table(text)[:2])

    def partial_moment(x, order):
        def of(k):  # by symmetry, from the lower tail at k - x
            gap = k - Fraction(x)
            terms = ((-1) ** j * math.comb(k, j) * (gap - j) ** (k + order) for j in range(min(math.ceil(gap), k + 1)))
            return float(sum(terms, Fraction(0)) / math.factorial(k + order))

        value = float(masses @ [of(int(k)) for k in n])
        return value, 1e-9 * value

    def rounded(x):
        return float(round(x)) if abs(x - round(x)) < 0.3 and round(x) < n[-1] and unit in (1, 250) else x

    tail, excess = (partial(partial_moment, order=order) for order in (0, 1))
    return Subject(f"Sum(uniform(0, {unit}), {text})", unit, tail, excess, 1e-12, 1.0, rounded)


def shift_or_jump(random, unit):
    """Many normal terms, a few of them from a far wider law: a shift of the whole sum competes with a jump."""
    n = int(between(random, 30, 1e7))
    weight, wide = between(random, 1e-12, 1) / n, math.sqrt(n) * between(random, 0.2, 3)
    k = np.arange(30)
    log_masses, deviations = stats.binom.logpmf(k, n, weight), np.sqrt(n - k + k * wide**2)

    def tail(x):
        value = math.exp(special.logsumexp(log_masses + special.log_ndtr(-x / deviations)))
        return value, 1e-7 * value

    parts = f"Normal(mu=0, sigma={unit}), Normal(mu=0, sigma={wide * unit})"
    return Subject(f"Sum(Mixture([{parts}], weights=[{1 - weight}, {weight}]), {n})", unit, tail, None, 1e-35)


def on_lattice(sf, width, first, points):
    """Mean-preserving masses at (first + k) * width, from the tail's mean over each cell by Gauss's rule."""
    nodes, weights = np.polynomial.legendre.leggauss(8)
    starts = width * np.arange(first - 1, first + points)
    means = sf(starts[:, None] + width * (0.5 + np.array([-1, 1]) / math.sqrt(12))).mean(axis=1)
    steep = np.flatnonzero(np.abs(np.diff(means, 2, prepend=means[0], append=means[-1])) > 1e-9)
    means[steep] = sf(starts[steep, None] + width * (nodes + 1) / 2) @ weights / 2
    if first <= 0 < first + points:  # a law can be far narrower than the cell that starts at 0
        edges = np.append(0, width * 2.0 ** np.arange(-60, 1))
        means[1 - first] = np.diff(edges) @ (sf(edges[:-1, None] + np.outer(np.diff(edges), nodes + 1) / 2) @ weights)
        means[1 - first] /= 2 * width
    return -np.diff(means)


def two_widths(solve, floor=1e-11):
    """`solve(x, points)` with its error, which is at most the change from a lattice of half as many points."""

    def with_error(x):
        rough, fine = solve(x, POINTS // 2), solve(x, POINTS)
        return fine, abs(fine - rough) + floor * max(abs(x), 1) + 1e-6 * abs(fine)

    return with_error


def compound(masses_of, generating, mean):
    """The tail and stop-loss of a sum of terms that are not negative, from its probabilities up to x."""

    def below(x, points):
        width = x / (points - 0.5)
        damping = np.exp(-7.0 * np.arange(points) / points)  # against wrapping round
        spectrum = generating(fft.rfft(masses_of(width, points) * damping, 4 * points))
        return width * np.arange(points), fft.irfft(spectrum)[:points] / damping

    def tail(x, points):
        return 1 - below(x, points)[1].sum() if x > 0 else 1 - float(generating(np.zeros(1))[0].real) * (x == 0)

    def excess(x, points):
        places, masses = below(x, points) if x > 0 else (np.zeros(0), np.zeros(0))
        return mean - x + (x - places) @ masses

    return two_widths(tail), two_widths(excess) if math.isfinite(mean) else None


def generating_function(text):
    law = parse_model(f"Sum(norm(), {text})").count
    if isinstance(law, int):
        return lambda z: z**law
    name, arguments, shift = law.dist.name, law.args, law.kwds.get("loc", 0)
    return {
        "poisson": lambda z: np.exp(arguments[0] * (z - 1)),
        "nbinom": lambda z: (arguments[1] / (1 - (1 - arguments[1]) * z)) ** arguments[0],
        "binom": lambda z: (1 + arguments[1] * (z - 1)) ** arguments[0],
        "geom": lambda z: arguments[0] * z ** (1 + shift) / (1 - (1 - arguments[0]) * z),
    }[name]


def closed_count(random, largest_mean):
    while not (text := count(random, largest_mean)).startswith((*"123456789", "poisson", "nbinom", "binom", "geom")):
        pass
    law = parse_model(f"Sum(norm(), {text})").count
    return text, law if isinstance(law, int) else float(law.mean())


def any_sum(random, unit):
    law, (text, mean_count) = positive_law(random), closed_count(random, 300)
    plain = frozen(law.format(unit=1))
    mean = mean_count * float(np.nan_to_num(plain.mean(), nan=np.inf, posinf=np.inf))
    answers = compound(lambda width, points: on_lattice(plain.sf, width, 0, points), generating_function(text), mean)
    return Subject(f"Sum({law.format(unit=unit)}, {text})", unit, *answers, 1e-5, 1 + mean_count)


def law_with_mean(random):
    while True:
        law = positive_law(random)
        plain = frozen(law.format(unit=1))
        if plain.sf(1e3 * plain.median()) < 1e-4:
            return law, plain, float(plain.mean())


def renewal_text(random, gains, waits, unit, mean_wait):
    """A queue, or the same walk as an insurer's. `waits` has the mean `mean_wait` at unit 1."""
    if random.random() < 0.5:
        return f"Queue({gains}, {waits.format(unit=unit * mean_wait)})"
    rate = between(random, 0.01, 100)
    return f"Ruin({gains}, {waits.format(unit=mean_wait / rate)}, {rate * unit})"


def poisson_arrivals(random, unit):
    """Pollaczek and Khinchine's geometric sum."""
    (law, plain, mean), load = law_with_mean(random), round(random.uniform(0.3, 0.99), 2)

    def ladder(width, points):
        cells = 1 - np.cumsum(on_lattice(plain.sf, width / 2, 0, 2 * points))
        return np.add.reduceat(cells, np.append(0, np.arange(1, 2 * points, 2)))[:points] * width / (2 * mean)

    def allowing_for_wide_cells(answer):
        """Gauss's rule then misses part of the ladder law, and the geometric sum magnifies that."""

        def with_error(x):
            value, error = answer(x)
            if x < POINTS * mean / 20:
                return value, error
            edges = np.geomspace(x, 1e60 * x, 20_001)
            with np.errstate(all="ignore"):
                beyond = integrate.simpson(np.nan_to_num(edges * plain.sf(edges)), x=np.log(edges)) / mean
            lost = abs(1 - ladder(x / (POINTS - 0.5), POINTS).sum() - beyond)
            return value, error + lost / (1 - load) * (1 if answer is answers[0] else x)

        return answer and with_error

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        wait = load / (1 - load) * (float(np.nan_to_num(plain.var(), nan=np.inf, posinf=np.inf)) + mean**2) / (2 * mean)
    answers = compound(ladder, lambda z: (1 - load) / (1 - load * z), wait if wait > 0 else math.inf)
    text = renewal_text(random, law.format(unit=unit), "expon(scale={unit})", unit, mean / load)
    return Subject(text, unit, *map(allowing_for_wide_cells, answers), 1e-5)


def exponential_gains(random, unit):
    """With any waits, the tail is s exp(-(1 - s) x), where s = E exp(-(1 - s) wait)."""
    load, (law, plain, mean) = round(random.uniform(0.3, 0.97), 2), law_with_mean(random)
    if random.random() < 0.25:
        law, mean, transform = "{unit}", 1.0, lambda t: math.exp(-t / load)
    else:

        def transform(t):
            t, cuts = t / (load * mean), plain.ppf([0, 0.01, 0.5, 0.99, 1 - 1e-6, 1 - 1e-12])
            cuts = np.sort(np.minimum([*cuts, *np.geomspace(1e-4, 100, 7) / t], plain.support()[1]))
            pieces = zip([0, *cuts], [*cuts, plain.support()[1]], strict=True)
            return 1 - sum(integrate.quad(lambda x: t * math.exp(-t * x) * plain.sf(x), *ends)[0] for ends in pieces)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        s = optimize.brentq(lambda s: transform(1 - s) - s, 0, 1 - 1e-4, xtol=1e-12)

    def tail(x):
        value = s * math.exp(-(1 - s) * x) if x >= 0 else 1.0
        return value, 1e-6 * value * (1 + abs(x))

    text = renewal_text(random, f"expon(scale={unit})", law, unit, 1 / (load * mean))
    return Subject(text, unit, tail, lambda x: tuple(value / (1 - s) for value in tail(x)), 1e-30)


def finite_horizon(random, unit):
    """Lindley's recursion on a lattice."""
    law, plain, mean = law_with_mean(random)
    steps, shift = math.ceil(between(random, 1, 60)), float(f"{mean * random.uniform(0.8, 2):.3g}")

    def solve(x, points):
        points //= 2
        top = x + steps * shift  # a walk higher than this cannot come back below x
        width = max(x, 1e-3 * top) / (math.ceil(points * max(x, 1e-3 * top) / top) - 0.5)
        size, lowest = int(top / width) + 2, -math.ceil(shift / width) - 1
        masses = on_lattice(lambda y: plain.sf(y + shift), width, lowest, size - lowest)
        state = np.ones(1)
        for _ in range(steps):
            moved = signal.fftconvolve(state, masses)
            state = np.append(moved[: 1 - lowest].sum(), moved[1 - lowest : size - lowest])
        return 1 - state[: int(x / width) + 1].sum() if x >= 0 else 1.0

    def with_error(x):
        value, error = two_widths(solve)(x)
        return value, error + (0.02 if x < 0.02 * steps * shift else 2e-4) * value

    text = f"Maximum({law[:-1].format(unit=unit)}, loc={-shift * unit}), {steps})"
    return Subject(text, unit, with_error, None, 1e-5)


KINDS = [closed_sum, any_sum, closed_sum, any_sum, poisson_arrivals, exponential_gains, finite_horizon, far_apart_parts]
SUMS = [closed_sum, any_sum, poisson_arrivals, far_apart_parts, large_book, bounded_terms, shift_or_jump]


def quantile(subject, p, xtol=1e-9):
    """The least x with a tail of at most p, and its error."""
    if subject.tail(0.0)[0] <= p <= subject.tail(-1e-300)[0]:
        return 0.0, 0.0

    def gap(u):
        return math.log(max(subject.tail(math.sinh(u) * 1e-3)[0], 1e-300) / p)

    low = high = math.asinh(1e3 * subject.start)
    while gap(high) > 0:
        low, high = high, high + 1 + high / 8
    while gap(low) < 0:
        low, high = low - 1 - abs(low) / 8, low
    x = math.sinh(optimize.brentq(gap, low, high, xtol=xtol)) * 1e-3
    if xtol > 1e-6:
        return x, math.inf
    if (
        abs((atom := subject.rounded(x)) - x) < 1e-7 * abs(x)
        and subject.tail(x - 1e-6 * abs(x))[0] > 1.001 * subject.tail(atom)[0]
    ):
        return atom, 0.0
    step = 1e-5 * abs(x)
    density = (subject.tail(x - step)[0] - subject.tail(x + step)[0]) / (2 * step)
    return x, (subject.tail(x)[1] / density if density > 0 else abs(x)) + 1e-8 * abs(x)


def layer_question(random, subject):
    p = between(random, max(subject.deepest, 1e-30) * 30, 0.9)
    low = subject.rounded(quantile(subject, p, 1e-2)[0])
    width = float(f"{(abs(low) + 1) * between(random, 1e-2, 10):.2g}")
    (first, first_error), (last, last_error) = subject.excess(low), subject.excess(low + width)
    text = f"Layer({subject.text}, {width * subject.unit}, {low * subject.unit})"
    return Question(
        text, "expected_value", None, [((first - last) * subject.unit, (first_error + last_error) * subject.unit)]
    )


def question(seed, kinds=KINDS):
    random = np.random.default_rng([2026, seed])
    subject = kinds[seed % len(kinds)](random, pick(random, [1e-6, 1e-3, 1, 1, 250, 1e6, 1e9]))
    if subject.has_layers and subject.excess is not None and random.random() < 0.3:
        return layer_question(random, subject)
    function = pick(random, ["tail_probability"] * 2 + ["tail_curve", "value_at_risk", "expected_shortfall"])
    if function.startswith("tail"):
        depths = [between(random, subject.deepest, 0.9) for _ in range(3 if function == "tail_curve" else 1)]
        xs = [subject.rounded(quantile(subject, p, 1e-2 if subject.deepest >= 1e-5 else 1e-9)[0]) for p in depths]
        at = [x * subject.unit for x in xs]
        return Question(subject.text, function, at if function == "tail_curve" else at[0], list(map(subject.tail, xs)))
    levels = [0.01, 0.05, 0.3, 0.6, 0.9, 0.95, 0.99, 0.995, 0.999, 0.9997, 0.99999]
    level = pick(random, [level for level in levels if 1 - level > 0.99 * min(subject.deepest, 0.1)])
    x, error = quantile(subject, 1 - level)
    if function == "expected_shortfall" and subject.excess is not None:
        excess, excess_error = subject.excess(x)
        x, error = x + excess / (1 - level), excess_error / (1 - level) + min(error, 1e-3 * abs(x))
    else:
        function = "value_at_risk"
    return Question(subject.text, function, level, [(x * subject.unit, error * subject.unit)])


class Verdict(NamedTuple):
    kind: str  # "right", "warned", "refused" or "wrong"
    seconds: float
    errors_off: list[float]
    detail: str
    estimates: tuple = ()


def verdict(asked, seed, **options):
    """Any exception but an InputError passes through."""
    started = time.perf_counter()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", gr.AccuracyWarning)
            found = getattr(gr, asked.function)(
                parse_model(asked.text), *[asked.at][: asked.at is not None], rng=seed, **options
            )
    except gr.InputError as error:
        return Verdict("refused", time.perf_counter() - started, [], str(error))
    seconds, found = time.perf_counter() - started, list(found) if asked.function == "tail_curve" else [found]
    off = [
        (estimate.value - truth) / (math.hypot(estimate.standard_error, error) + 1e-9 * abs(truth) + 1e-305)
        for estimate, (truth, error) in zip(found, asked.truths, strict=True)
    ]
    doubts = [doubt for estimate in found for doubt in estimate.warnings]
    is_wrong = any(not (abs(z) < MOST_ERRORS_OFF or e.warnings) for z, e in zip(off, found, strict=True))
    kind = "wrong" if is_wrong else "warned" if doubts else "right"
    return Verdict(kind, seconds, off, f"{found} for {asked.truths} {doubts[:1]}", tuple(found))
