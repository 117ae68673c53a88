"""Independent sums added up, cut off where one term passes the threshold alone."""

import math
from typing import Any, NamedTuple

import numpy as np

from gpurare.core import clock
from gpurare.core.arrays import Floats, log_sum_exp, sums_of_others
from gpurare.core.cached import cached_property
from gpurare.core.limits import TINY
from gpurare.errors import InputError
from gpurare.laws.generating import Generating
from gpurare.laws.law import Law
from gpurare.laws.mixed import spacing_of
from gpurare.methods.transform.rule import Points, Rule

_CAP_MARGIN = 1.1  # keeps the cut's kink away from the threshold, and serves thresholds a little higher
_LEAST_GAP = 0.05  # of the sum's spread, from the cap's start to the cap
_LOG_SURE = -25.0  # the other terms fall below their floor with at most this log probability,
_LOG_RISKS = np.linspace(-1.0, _LOG_SURE, 13)  # or with a heavy left tail, the first of these that the tolerance allows
_RISK_SHARE = 0.02  # of the tolerance
_UNFELT = 4.0  # over the gentlest of these tilts: a larger term counts as no larger
_FLOOR_TILTS = np.geomspace(1, 1e3, 10)  # over the spread, or the depth at which the left tail is cut
_GENTLEST = 1e-12  # over the problem's length


class Compound(NamedTuple):
    """One line: the law of its terms, and the generating function of their count."""

    law: Law
    generating: Generating


class CappedTotal:
    """Independent lines with a cap on each one's terms. A term past its cap is taken to imply S > b."""

    def __init__(self, lines: tuple[Compound, ...], threshold: float, rtol: float):
        self.lines, self.threshold = lines, threshold
        self.log_total = sum(float(count.log_value(np.zeros(1))[0]) for _, count in lines)
        self._terms = np.array([count.mean / math.exp(count.log_value(np.zeros(1))[0]) for _, count in lines])
        means, deviations = np.array([law.typical_moments(n) for (law, _), n in zip(lines, self._terms, strict=True)]).T
        self.centre = float(self._terms @ means)
        self.spread = float(np.hypot.reduce(deviations * np.sqrt(np.maximum(self._terms, 1))))
        self.length = max(abs(threshold), float(self._terms @ np.abs(means)), self.spread)
        self._log_risk = self._tolerable_risk(rtol)
        self._floors, self._depths = self._floors_of_others()
        self._starts = np.array(
            [min(law.centre, threshold - floor) for (law, _), floor in zip(lines, self._floors, strict=True)]
        )
        gaps = np.maximum(
            threshold - self._floors - self._starts, _LEAST_GAP * min(self.spread, abs(threshold) or math.inf)
        )
        room = np.array([law.high for law, _ in lines]) - self._starts
        self._is_whole = _CAP_MARGIN * gaps >= room  # a line whose terms cannot reach their cap
        self._gaps = np.minimum(_CAP_MARGIN * gaps, np.maximum(2 * room, _LEAST_GAP * self.spread))
        self.caps = self.cuts(1.0)
        self._errors_by_order: dict[int, tuple[float, float]] = {}

    def cuts(self, height: float) -> Floats:
        """Each line's bound on its terms, at a fraction of the way from its median to its cap."""
        return np.minimum(self._starts + height * self._gaps, [law.mesh[-1] for law, _ in self.lines])

    @cached_property
    def spacing(self) -> float | None:
        """The step of a lattice on which lie all the sums of atoms alone."""
        spacings = [law.spacing for law, _ in self.lines if law.values.any()]
        return None if None in spacings else spacing_of(np.array(spacings))

    @cached_property
    def is_smooth_anywhere(self) -> bool:
        return any(law.weight for law, _ in self.lines)

    @property
    def widest_gap(self) -> float:
        return max(float(self._gaps.max()), TINY)

    @cached_property
    def highest_threshold(self) -> float:
        return float((self._starts + self._gaps + self._floors)[~self._is_whole].min(initial=np.inf))

    def _left_depths(self, log_risks: Floats) -> Floats:
        """(lines, risks): the points below which a term lies with half of each risk, over all lines together."""
        shares = np.log(
            2
            * len(self.lines)
            * np.array([max(count.others.mean, n, 1) for (_, count), n in zip(self.lines, self._terms, strict=True)])
        )
        return np.array(
            [law.table.lower_quantile(log_risks - share) for (law, _), share in zip(self.lines, shares, strict=True)]
        )

    def _tolerable_risk(self, rtol: float) -> float:
        """The log chance that a negative term may have of undoing a large one: rare beside one jump past b."""
        if not any(math.isinf(law.low) and law.reflected().is_heavy for law, _ in self.lines):
            return _LOG_SURE
        jump = max(self.threshold - self.centre, self.spread)
        points = np.append(jump, jump - np.minimum(self._left_depths(_LOG_RISKS).min(axis=0), 0.0))
        tails: Any = sum(
            n * law.table.tail(law.centre + points) for (law, _), n in zip(self.lines, self._terms, strict=True)
        )
        is_rare = np.exp(_LOG_RISKS) * tails[1:] <= _RISK_SHARE * rtol * min(tails[0], 1.0)
        return float(_LOG_RISKS[np.append(is_rare[:-1], True).argmax()])

    def _floors_of_others(self) -> tuple[Floats, Floats]:
        """For a term of each line, what all other terms add up to at least, but for the risk. By Chernoff's bound."""
        depths = self._left_depths(np.array([self._log_risk]))[:, 0]
        is_positive = all(law.low >= 0 for law, _ in self.lines)
        if is_positive and self.centre < self.threshold * (_CAP_MARGIN - 1):
            return np.zeros(len(self.lines)), depths
        centres = np.array([law.centre for law, _ in self.lines])
        tilts = _FLOOR_TILTS / max(self.spread, float((centres - depths).max()), abs(self.centre) / 100)
        while not np.isfinite(floors := self._floors_by(tilts, depths, 0.0 if is_positive else -math.inf)).all():
            if tilts[0] * self.length < _GENTLEST:
                raise InputError("method 'transform' finds no lower bound on this sum: use 'banded'")
            tilts = tilts / _FLOOR_TILTS[-1]  # negative terms make a count's generating function diverge
        return floors, depths

    def _floors_by(self, tilts: Floats, depths: Floats, least: float) -> Floats:
        own, others = np.empty((2, len(self.lines), len(tilts)))
        for j, (law, count) in enumerate(self.lines):
            clock.check()
            (x, log_weights), top = Rule.between(law).rough(), law.centre + _UNFELT / tilts[0]
            # The terms past `top` are lowered to it, which keeps the bound a bound.
            lump = Points(np.array([top]), np.array([log_sum_exp(log_weights[x > top])]))
            logs = Points.joined(Points(np.maximum(x[x <= top], depths[j]), log_weights[x <= top]), lump).log_mgf(
                -tilts
            )
            own[j], others[j] = count.log_value(logs) - count.log_value(np.zeros(1)), count.others.log_value(logs)
        floors = (self._log_risk - math.log(2) - (sums_of_others(own) + others)) / tilts
        return np.asarray(np.fmax.reduce(floors, axis=1, initial=least))

    @cached_property
    def log_singles(self) -> tuple[float, Floats]:
        """The log probability of no term at all, and of exactly one, from each line."""
        none, one = np.array([count.log_first_two for _, count in self.lines]).T
        return float(none.sum()), sums_of_others(none) + one

    @cached_property
    def _beyond(self) -> Floats:
        return np.array([math.exp(law.log_tail(cap)) for (law, _), cap in zip(self.lines, self.caps, strict=True)])

    @cached_property
    def _log_none_beyond(self) -> tuple[Floats, Floats]:
        """For each line, the log chance that none of its terms passes the cap; and given one term, none of the rest."""
        changes, zero = np.log1p(-np.minimum(self._beyond, 1 - 1e-16))[:, None], np.zeros(1)
        pairs = zip(self.lines, changes, strict=True)
        own, others = np.array([[c.log_gain(zero, d)[0], c.others.log_gain(zero, d)[0]] for (_, c), d in pairs]).T
        return own, (sums_of_others(own) + others)

    @cached_property
    def chance_beyond(self) -> float:
        """The probability that some term passes its cap."""
        return -math.exp(self.log_total) * math.expm1(self._log_none_beyond[0].sum())

    @cached_property
    def means_beyond(self) -> Floats:
        """E[the line's sum; some term passes its cap], for each line."""
        above = np.array([law.stop_loss(cap) for (law, _), cap in zip(self.lines, self.caps, strict=True)])
        above += self.caps * self._beyond
        below, some = np.array([law.mean for law, _ in self.lines]) - above, -np.expm1(self._log_none_beyond[1])
        below[np.isinf(above)] = 0.0
        return np.asarray(math.exp(self.log_total) * self._terms * (above + np.where(some > 0, below, 0.0) * some))

    def known(self, thresholds: Floats, order: int) -> tuple[Floats, Floats]:
        """What the outcomes with a term past its cap, or with at most one term, add to the answers; and its error."""
        log_none, log_ones = self.log_singles
        value = math.exp(log_none) * (np.maximum(-thresholds, 0.0) if order == 2 else 1.0 * (thresholds < 0))
        error = np.zeros(len(thresholds))
        if chance := self.chance_beyond:
            passing = chance if order == 1 else self.means_beyond.sum() - thresholds * chance
            relative, deficit = self._cap_errors(order)
            # Where a table ends before its cap, nothing says that a term past it suffices.
            risks = np.where(self.caps + self._floors >= thresholds[:, None], math.exp(self._log_risk), 1.0)
            value, error = value + passing, np.abs(passing) * relative + chance * (risks @ self._cap_shares) * deficit
        for (law, _), log_one, cap, beyond in zip(self.lines, log_ones, self.caps, self._beyond, strict=True):
            if weight := math.exp(log_one):
                if order == 1:
                    whole, counted = law.table.tail(thresholds), beyond
                else:
                    whole, counted = law.stop_losses(thresholds), law.stop_loss(cap) + (cap - thresholds) * beyond
                value += weight * (whole - counted)
                error += weight * whole * law.error_at(thresholds)
        return value, error

    @cached_property
    def _cap_shares(self) -> Floats:
        """The chance that a term past its cap is from each line."""
        shares = self._terms * self._beyond
        return np.asarray(shares / max(shares.sum(), TINY))

    def _cap_errors(self, order: int) -> tuple[float, float]:
        """The tables' relative error past the caps, and what a sum with such a term loses by not passing."""
        if order not in self._errors_by_order:
            errors = [
                law.error_at(cap)[0] if order == 1 else law.stop_loss_error(cap[0])
                for (law, _), cap in zip(self.lines, self.caps[:, None], strict=True)
            ]
            deficit = 1.0
            if order == 2:  # how far below the threshold such a sum ends
                pulls = sum(
                    n * law.reflected().stop_loss(-depth) if depth > law.low else 0.0
                    for (law, _), n, depth in zip(self.lines, self._terms, self._depths, strict=True)
                )
                deficit = self.length + self.widest_gap + pulls / math.exp(self._log_risk)
            self._errors_by_order[order] = float(self._cap_shares @ errors), deficit
        return self._errors_by_order[order]
