"""The loss from one event of a table, tabulated from its arrays."""

import hashlib
import math
from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from gpurare.core import clock
from gpurare.core.arrays import Floats, Ints, ragged_range
from gpurare.core.cached import cached_property
from gpurare.laws.components import Components
from gpurare.laws.fit.sampled import Half, fit_sampled
from gpurare.laws.mixed import merged
from gpurare.laws.resolve import Composite

_EXACT_EVENTS = 1500  # those that weigh most in some stretch of the tail. Each costs a special function at every point.
_TOLERANCE, _DEPTHS = 2e-5, (1e-40, 1e-7)  # of the table, and how far it goes on the right and the left
_POINTS, _POINTS_EACH, _POINTS_AT_ONCE = 8 * 10**6, (24, 2000), 2**19  # of the other events' rules
_SHARED_EACH = 32  # points that each event adds to what is shared out by importance, so a long table is no noisier
_CELLS, _SMALLEST = 2**16, 1e-9  # of a grid in the log of the loss, from this share of a typical one
_LOG_DROP, _LOGIT_REACH = 25.0, 22.0  # a rule ends where the density has fallen this far, or this far from the mean
_AS_GAMMA = 1e9  # an exposure this many times a law's size makes its beta law a gamma law
_NARROW = 1e-9  # a spread below this share of the mean is none
_AT_ENDS = 1e-9  # shapes that add up to less leave all or nothing


def digest(*arrays: Floats) -> str:
    return hashlib.sha256(b"".join(np.ascontiguousarray(array).tobytes() for array in arrays)).hexdigest()


class Listed(Composite):
    """Values with probabilities in any unit. Unlike observations, they are all that can happen."""

    def __init__(self, values: Floats, masses: Floats):
        self._values, self._masses = merged(values, masses / masses.sum())

    def __repr__(self) -> str:
        return f"<{len(self._values):,} amounts>"

    def ingredients(self) -> tuple[()]:
        return ()

    def parameters(self) -> Hashable:
        return digest(self._values, self._masses)

    def combined(self, components: list[Components]) -> Components:
        return Components((), self._values, self._masses)


class Betas(NamedTuple):
    """Scaled beta laws, and gamma laws where the top is infinite."""

    weights: Floats
    a: Floats
    b: Floats
    scales: Floats
    tops: Floats

    def only(self, chosen: Ints | slice) -> "Betas":
        return Betas(*(own[chosen] for own in self))

    @property
    def means(self) -> Floats:
        return self.scales * self.a / (self.a + self.b)

    def tails(self, x: Floats) -> Floats:
        """The weighted sum of their tails."""
        found, is_gamma = np.zeros(len(x)), np.isinf(self.tops)
        for k, point in enumerate(x.tolist()):
            clock.check()
            own = self.only(np.flatnonzero((self.tops > point) & ~is_gamma))
            t = point / own.scales
            each = special.betainc(own.b, own.a, 1 - t)
            if (is_small := t < 1e-6).any():  # 1 - t has lost its digits
                each[is_small] = special.betaincc(own.a[is_small], own.b[is_small], t[is_small])
            gammas = self.only(np.flatnonzero(is_gamma))
            found[k] = own.weights @ each + gammas.weights @ special.gammaincc(
                gammas.a, point * gammas.b / gammas.scales
            )
        return found

    def rules(self, sizes: Ints, seed: int) -> Iterator[tuple[Ints, Floats, Floats]]:
        """The law, the loss and the probability of points, in blocks.

        Each law has a trapezoid rule in the logit with a random offset, which is unbiased for any function.
        """
        random, ends = np.random.default_rng(seed), np.cumsum(sizes)
        for chosen in np.split(
            np.arange(len(sizes)), np.searchsorted(ends, np.arange(_POINTS_AT_ONCE, ends[-1], _POINTS_AT_ONCE))
        ):
            clock.check()
            _, a, b, scales, _ = self.only(chosen)
            mode = np.log(a / b)
            rise = sum(np.log1p((_LOG_DROP + np.sqrt(2 * _LOG_DROP * own)) / own) for own in (a, b))
            low = np.maximum(mode - rise - _LOG_DROP / a, np.minimum(mode, 0.0) - _LOGIT_REACH / 2)
            high = np.minimum(mode + rise + _LOG_DROP / b, np.maximum(mode, 0.0) + _LOGIT_REACH / 2)
            owner, place = ragged_range(sizes[chosen])
            step = (high - low) / sizes[chosen]
            t = (low + step * random.random(len(chosen)))[owner] + place * step[owner]
            log_share = special.log_expit(t)
            masses = np.exp((a + b)[owner] * log_share - b[owner] * t + (np.log(step) - special.betaln(a, b))[owner])
            yield chosen[owner], scales[owner] * np.exp(log_share), masses
            yield chosen, scales * special.expit(low) * a / (a + 1), special.betainc(a, b, special.expit(low))
            yield chosen, scales * special.expit(high), special.betainc(b, a, special.expit(-high))


def _importance(laws: Betas) -> Floats:
    """Each law's weight over that of the laws which reach as far: about the most of a tail that it makes up."""
    means, total = laws.means, laws.a + laws.b
    spreads = means * np.sqrt(laws.b / (laws.a * (total + 1)))
    found = np.zeros(len(means))
    for reach in (means + spreads, np.minimum(means + 8 * spreads + 10 * spreads**2 / means, laws.tops)):
        order, weights = np.argsort(-reach), laws.weights * np.minimum(laws.a, 1.0)
        found[order] = np.maximum(found[order], weights[order] / np.cumsum(weights[order]))
    return found


class _Binned:
    """The tail of many light laws together. Two halves of them have rules of their own, whose noise is the error."""

    def __init__(self, laws: Betas, importance: Floats):
        sizes = np.clip(
            max(_POINTS / 2, _SHARED_EACH * len(importance)) * importance / importance.sum(), *_POINTS_EACH
        ).astype(np.int64)
        self._start = math.log(_SMALLEST * np.median(laws.means))
        self._step = (math.log(laws.scales.max()) + 1e-9 - self._start) / (_CELLS - 1)
        masses = np.zeros((2, _CELLS + 1))
        for seed in (0, 1):
            for owner, x, own in laws.rules(sizes, seed):
                cells = ((np.log(x + 1e-300) - self._start) / self._step + 1).clip(0, _CELLS).astype(np.int64)
                masses[seed] += np.bincount(cells, own * laws.weights[owner], _CELLS + 1)
        tails = np.cumsum(masses[:, ::-1], axis=1)[:, ::-1][:, 1:]
        self._tails, window = tails.mean(axis=0), np.ones(_CELLS // 256) / (_CELLS // 256)
        self._errors = np.sqrt(np.convolve((np.diff(tails, axis=0)[0] / 2) ** 2, window, "same"))

    def __call__(self, x: Floats) -> tuple[Floats, Floats]:
        place, cells = (np.log(x + 1e-300) - self._start) / self._step, np.arange(_CELLS)
        return np.interp(place, cells, self._tails, right=0.0), np.interp(place, cells, self._errors, right=0.0)


class EventLoss(Composite):
    """The loss from an event that is picked by its rate."""

    def __init__(self, name: str, rates: Floats, means: Floats, stds: Floats, exposures: Floats):
        self._name, self.columns = name, (rates, means, stds, exposures)

    def __repr__(self) -> str:
        return f"the loss from an event of {self._name}"

    def __getstate__(self) -> dict[str, object]:
        return {"_name": self._name, "columns": self.columns}

    def ingredients(self) -> tuple[()]:
        return ()

    @cached_property
    def _digest(self) -> str:
        return digest(*self.columns)

    def parameters(self) -> Hashable:
        return self._digest

    @cached_property
    def kinds(self) -> tuple[Floats, Floats, Ints, Betas]:
        """Each event's amount and the chance of it, where it has no smooth law; and the others with their laws."""
        rates, means, stds, exposures = self.columns
        with np.errstate(all="ignore"):
            scales = np.where(np.isinf(exposures), _AS_GAMMA * (means + stds * (stds / means)), exposures)
            share, is_fixed = means / scales, (stds <= _NARROW * means) | (means == 0)
            total = (means / stds) ** 2 * (1 - share) / share - 1
            is_smooth = ~is_fixed & (total > _AT_ENDS)
            amounts, chances = np.where(is_fixed, means, exposures), np.where(is_fixed, 1.0, share)
        places = np.flatnonzero(is_smooth & (rates > 0))
        laws = Betas(rates / rates.sum(), share * total, (1 - share) * total, scales, exposures).only(places)
        return np.where(is_smooth, 0.0, amounts), np.where(is_smooth, 0.0, chances), places, laws

    def _smooth(self, laws: Betas) -> Components:
        order = np.argsort(-(importance := _importance(laws)))
        exact, light = laws.only(order[:_EXACT_EVENTS]), order[_EXACT_EVENTS:]
        binned = _Binned(laws.only(light), importance[light]) if len(light) else None

        def tail(x: Floats) -> tuple[Floats, Floats]:
            values, (others, errors) = exact.tails(x), binned(x) if binned else (0.0, 0.0)
            return values + others, errors + 1e-14 * values

        # What lies too near 0 to matter beside the mean is an atom there.
        floor = _SMALLEST * float(min(laws.weights @ laws.means / laws.weights.sum(), np.median(laws.means)))
        weight, top = float(tail(np.array([floor]))[0][0]), float(laws.tops.max())
        ceiling = top * (1 - 1e-11)
        at_top = float(tail(np.array([ceiling]))[0][0]) if math.isfinite(top) else 0.0
        at_top *= at_top > _TOLERANCE * float(laws.weights[laws.tops == top].sum())

        def right(x: Floats) -> tuple[Floats, Floats]:
            values, errors = tail(x)
            return values - at_top, errors

        def left(y: Floats) -> tuple[Floats, Floats]:
            values, errors = tail(-y)
            return weight - values, errors + 1e-14 * weight

        far = min(top, 100 * float((laws.scales / laws.b + laws.means).max()))
        probes = np.union1d(np.geomspace(floor, far, 30), np.quantile(laws.means, [0.1, 0.5, 0.9]))
        halves = Half(right, ceiling if at_top else top, far, _DEPTHS[0]), Half(left, -floor, -floor, _DEPTHS[1])
        kinks = np.unique(exact.tops[exact.b < 2]) if len(exact.tops) < 100 else np.empty(0)
        law = fit_sampled(repr(self), halves, right, weight - at_top, probes, _TOLERANCE, kinks[kinks < top])
        ends = Components.atom(0.0, max(float(laws.weights.sum()) - weight, 0.0)), Components.atom(top, at_top)
        return Components.joined([Components.of(law).times(weight - at_top), *ends])

    def combined(self, components: list[Components]) -> Components:
        amounts, chances, places, laws = self.kinds
        weights = self.columns[0] / self.columns[0].sum()
        nothing = np.delete(weights * (1 - chances), places).sum()
        atoms = Components((), *merged(np.append(amounts, 0.0), np.append(weights * chances, nothing)))
        return Components.joined([atoms, self._smooth(laws)]) if len(places) else atoms
