"""The loss of a loan book, whose defaults may hang on common factors."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from gpurare.core.arrays import Floats
from gpurare.core.cached import cached_property
from gpurare.core.limits import DEFAULT_RTOL, TINY
from gpurare.core.plan import MOST_THRESHOLDS
from gpurare.laws.count_law import CountLaw
from gpurare.laws.device.chart import NORMAL, STUDENT
from gpurare.laws.generating import Binomial
from gpurare.laws.law import Law
from gpurare.laws.links import Joint, Normal, remembered
from gpurare.laws.mixed import MixedLaw, spacing_of
from gpurare.problems.base import Caveats, Estimand, Guess, Jumps, Kind, Lattice, Mean, Point, Problem, What, tie_width
from gpurare.problems.dependent import RADII, angles_of
from gpurare.problems.portfolios import PortfolioProblem
from gpurare.problems.sums import SumProblem

_FEW_LOANS, _FEW_OUTCOMES = 200, 10.0  # up to these, and this entropy, the outcomes can be listed
_MOST_BY_QUADRATURE = 20_000  # loans under one factor: with more, simulation is the faster
_SKETCHED, _KEPT_WHOLE = 2048, 512  # loans that stand for a larger book in tuning, and the largest among them
_LEAST_OWN = 1e-9  # the weight of a loan's own normal, so that a chance of 0 or 1 needs no other formula
_TILTS = np.geomspace(1e-4, 1e4, 65)  # over the largest amount
_CHART_ERROR = 1e-7


class Book(NamedTuple):
    """Loans whose chance of default is `chance` of offset * stretch + drift + loadings . factors."""

    amounts: Floats
    offsets: Floats
    loadings: Floats
    counts: Floats  # how many loans each stands for


@dataclass(frozen=True, eq=False)
class LoanProblem(Problem):
    """The total of the amounts of the loans that default. Amounts and chances are above 0."""

    most_thresholds = MOST_THRESHOLDS

    amounts: Floats
    chances: Floats
    joint: Joint

    @classmethod
    def of(cls, amounts: Floats, chances: Floats, joint: Joint | None = None) -> "LoanProblem":
        joint = joint or Joint(remembered(Normal()), np.zeros((len(amounts), 0)), np.zeros(len(amounts), dtype=bool))
        kept = (amounts > 0) & (chances > 0)
        return cls(amounts[kept], chances[kept], joint.only(kept))

    @property
    def is_independent(self) -> bool:
        return self.joint.link.mixing.kind == NORMAL and not self.joint.loadings.any()

    @property
    def kind(self) -> Kind:
        is_solved = self.is_independent or (self.joint.has_one_factor and len(self.amounts) <= _MOST_BY_QUADRATURE)
        return Kind.ONE_FACTOR if is_solved else Kind.FACTORS

    @property
    def laws(self) -> tuple[Law, ...]:
        return ()

    @property
    def terms(self) -> float:
        return max(float(self.chances.sum()), 1.0)

    @cached_property
    def support(self) -> tuple[float, float]:
        return float(self.amounts[self.chances == 1].sum()), float(self.amounts.sum())

    @property
    def has_mean(self) -> bool:
        return True

    @cached_property
    def mean(self) -> Mean:
        return Mean(float(self.amounts @ self.chances))

    @cached_property
    def spacing(self) -> float | None:
        return spacing_of(np.unique(self.amounts))

    @cached_property
    def _as_lines(self) -> PortfolioProblem | None:
        """The loans as independent lines, if they have few enough likely outcomes to list."""
        if (
            not 1 < len(self.amounts) <= _FEW_LOANS
            or (special.entr(self.chances) + special.entr(1 - self.chances)).sum() > _FEW_OUTCOMES
        ):
            return None
        pairs = zip(self.amounts.tolist(), self.chances.tolist(), strict=True)
        return PortfolioProblem(
            tuple(
                SumProblem(
                    MixedLaw("a loan", np.array([amount]), np.ones(1)),
                    CountLaw.fixed(1) if p == 1 else CountLaw.of("a default", Binomial(1, p), 1),
                )
                for amount, p in pairs
            )
        )

    @property
    def as_sum(self) -> PortfolioProblem | None:
        return self._as_lines if self.is_independent else None

    @cached_property
    def jumps(self) -> Jumps:
        with np.errstate(divide="ignore"):
            likeliest = math.exp(np.log(np.maximum(self.chances, 1 - self.chances)).sum())
        on_lattice = min((self.spacing or 0.0) / self.guess(1 / 2).spread, 1.0)
        places = self._as_lines.jumps.places if self._as_lines else Lattice(self.spacing)
        return Jumps(self.support, max(likeliest, on_lattice, TINY), places)

    def nudged(self, threshold: Point) -> Point:
        return threshold + tie_width(threshold, self.terms)

    @property
    def caveats(self) -> Caveats:
        return Caveats()

    def one_big_jump(self, thresholds: Floats) -> Floats:
        return np.array([self.chances[self.amounts > b].sum() for b in thresholds.tolist()])

    @property
    def frailty_sign(self) -> float:
        return 0.0 if self.joint.link.mixing.kind in (NORMAL, STUDENT) else -1.0 if self.joint.flips[0] else 1.0

    def chance(self, argument: Any) -> Floats:
        """A loan's chance of default given the factors."""
        if not self.frailty_sign:
            return np.asarray(special.ndtr(argument))
        rate = np.exp(np.minimum(self.frailty_sign * argument, 700.0))
        return np.asarray(-np.expm1(-rate) if self.frailty_sign > 0 else np.exp(-rate))

    @cached_property
    def book(self) -> Book:
        link, sign, ones = self.joint.link, self.frailty_sign, np.ones(len(self.amounts))
        with np.errstate(divide="ignore"):
            y = link.coordinate((sign or 1.0) * special.logit(self.chances))
        if sign:
            return Book(self.amounts, -sign * y, self.joint.loadings, ones)
        own = np.maximum(self.joint.own_weights, _LEAST_OWN)
        y = np.sign(y) * np.expm1(np.abs(y)) if link.mixing.kind == STUDENT else y
        return Book(self.amounts, -y / own, self.joint.loadings / own[:, None], ones)

    @cached_property
    def sketch(self) -> Book:
        """The book, or for a large one its largest loans and a sample of the rest by their mean loss."""
        if len(self.amounts) <= _SKETCHED:
            return self.book
        order = np.argsort(-self.amounts, kind="stable")
        losses, size = (self.amounts * np.sqrt(self.chances))[order[_KEPT_WHOLE:]], _SKETCHED - _KEPT_WHOLE
        picked = np.searchsorted(np.cumsum(losses), (np.arange(size) + 0.5) / size * losses.sum())
        counts = np.append(np.ones(_KEPT_WHOLE), losses.sum() / size / losses[picked])
        rows, book = np.append(order[:_KEPT_WHOLE], order[_KEPT_WHOLE + picked]), self.book
        return Book(book.amounts[rows], book.offsets[rows], book.loadings[rows], counts)

    def arguments(self, book: Book, factors: Floats, mixed: Floats) -> Floats:
        """What `chance` takes, for each loan and each draw of the factors (factors, draws)."""
        stretch = 1 / mixed if self.joint.link.mixing.kind == STUDENT else np.ones(len(mixed))
        return np.asarray(np.outer(book.offsets, stretch) + self.frailty_sign * mixed + book.loadings @ factors)

    @cached_property
    def _rough_quantiles(self) -> tuple[Floats, Floats]:
        """Ascending losses and their log tails, by a saddlepoint given the factors along their main direction."""
        book, mixing = self.sketch, self.joint.link.mixing
        direction = (book.amounts * book.counts * np.sqrt(self.chance(book.offsets))) @ book.loadings
        radii, angles = (np.zeros(1) if self.is_independent else RADII[::3]), angles_of(self.joint)[::3]
        factors = np.outer(
            direction / max(float(np.linalg.norm(direction)), TINY), np.outer(np.cos(angles), radii).ravel()
        )
        chances = self.chance(self.arguments(book, factors, mixing.of_common(np.outer(np.sin(angles), radii).ravel())))
        thetas = np.append(0.0, _TILTS[:: 1 if self.is_independent else 4]) / book.amounts.max()
        found, logits = [], special.logit(chances.clip(TINY, 1 - 1e-16))
        for theta in thetas.tolist():
            tilted = logits + theta * book.amounts[:, None]
            losses = (book.counts * book.amounts) @ special.expit(tilted)
            entropy = theta * losses - book.counts @ (special.log_expit(-logits) - special.log_expit(-tilted))
            found.append([losses, np.sqrt(np.maximum(2 * entropy, 0.0) + np.tile(radii, len(angles)) ** 2)])
        losses, reach = np.hstack(found)
        order = np.argsort(reach)
        losses, reach = np.maximum.accumulate(losses[order]), reach[order]
        is_new = np.append(True, np.diff(losses) > 0)
        return losses[is_new], special.log_ndtr(-reach[is_new]).clip(min=math.log(TINY))

    def guess(self, p: float) -> Guess:
        losses, logs = self._rough_quantiles
        centre, above, far = np.interp(-np.log([0.5, 0.16, p]), -logs, losses).tolist()
        return Guess(centre, max(above - centre, float(np.median(self.amounts[:_SKETCHED])) / 4), far)

    def rough_log_tail(self, thresholds: Floats) -> Floats:
        return np.interp(thresholds, *self._rough_quantiles)

    def estimand(self, thresholds: Floats, what: What = What.TAIL, rtol: float = DEFAULT_RTOL) -> "LoanEstimand":
        return LoanEstimand(self, thresholds if what is What.STOP_LOSS else self.nudged(thresholds), what, rtol)

    def table_error(self, value: float, threshold: float, is_stop_loss: bool) -> float:
        return abs(value) * _CHART_ERROR * (not self.is_independent)


@dataclass(frozen=True, eq=False)
class LoanEstimand(Estimand):
    problem: LoanProblem
    thresholds: Floats
    what: What
    rtol: float

    def table_error(self, value: float) -> float:
        return abs(value) * _CHART_ERROR
