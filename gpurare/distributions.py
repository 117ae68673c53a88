"""A model's whole distribution, with the methods of SciPy's."""

import math
import warnings
from collections.abc import Callable, Hashable
from typing import Any, Unpack

import numpy as np

from gpurare.core import clock
from gpurare.core.arrays import Floats
from gpurare.core.limits import MIN_PROBABILITY
from gpurare.errors import AccuracyWarning, InputError
from gpurare.evaluators.choice import choose
from gpurare.execution.session import Session
from gpurare.execution.settings import Options, Settings, seed_of, takes_options
from gpurare.laws.components import Components
from gpurare.laws.composite import Multiplies
from gpurare.laws.law import Law
from gpurare.laws.resolve import Composite, checked_law, components_of, describe, is_law
from gpurare.measures.answers import MEAN, estimates
from gpurare.measures.moments import variance
from gpurare.measures.tabulation import Depth, InnerTotals, solvers_of, tabulated
from gpurare.models import Model
from gpurare.problems.base import rounded_up, tie_width

_FINER = {False: 0.04, True: 0.3}  # a table's tolerance over `rtol`, by whether it is simulated
_DENSITY_GAIN = 10.0  # how much less well a table's slope is known than its values
_SIMULATED_DEPTH = Depth(1e-3, 1e-8)  # each further power of ten costs a run
_MARGIN = 0.1  # by which a table is deeper than what is read from it
_NOT_KEPT = ("executor", "progress", "rng")


class Distribution(Multiplies, Composite):
    """The law of a model's quantity, as `distribution` returns it. It goes wherever a law does.

    The methods take numbers or arrays, as SciPy's do. The tables grow when more of a tail is asked for.

    Parameters
    ----------
    model : model or law
    **options
        Those of `tail_probability`.

    Examples
    --------
    >>> import gpurare as gr
    >>> from scipy import stats
    >>> total = gr.distribution(gr.Sum(stats.expon(), 4))
    >>> round(total.mean(), 3), round(total.std(), 3), total.support()
    (4.0, 2.0, (0.0, inf))
    """

    def __init__(self, model: Any, **options: Unpack[Options]):
        self.model, settings = checked_law(model, "the model"), Settings.of(options)
        self._options: Any = {k: v for k, v in options.items() if k not in _NOT_KEPT} | {"rng": settings.seed}
        self._begin(settings)
        self._table()

    def _begin(self, settings: Settings) -> None:
        self._settings, self._extent, self._is_simulated = settings, Depth(), False
        self._made: tuple[Components, Law] | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the model and the options, from which the tables are made again."""
        return {"model": self.model, "_options": self._options}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._begin(Settings.of(self._options))

    def __repr__(self) -> str:
        return f"distribution({describe(self.model)})"

    def _tabulated(self, session: Session) -> Components:
        if not isinstance(self.model, Model) or is_law(self.model):
            return components_of(self.model)
        evaluators = list(solvers_of(self.model, session)) or list(choose(self.model, session))[-1:]
        if evaluators[0].is_random and not self._is_simulated:
            self._is_simulated, self._extent = True, _SIMULATED_DEPTH
        return tabulated(
            describe(self.model), evaluators, _FINER[self._is_simulated] * session.settings.rtol, self._extent
        )

    def _table(self) -> tuple[Components, Law]:
        if self._made is None:
            session = Session(self._settings)
            inner = InnerTotals(session, Depth().reaching(*self._extent))
            try:
                with clock.limited_to(lambda: session.limit):
                    components = inner.repeating(lambda: self._tabulated(session))
            except clock.OutOfTime:
                raise InputError(
                    "max_seconds ran out before the distribution was tabulated: raise it, or rtol"
                ) from None
            finally:
                session.progress.close()
            self._made = components, components.law(describe(self.model))
        return self._made

    def _reaching(self, needs: Callable[[Law], tuple[float, float]]) -> Law:
        """The law, with tables down to the left and right probabilities that it `needs`."""
        while True:
            law = self._table()[1]
            wanted = [p * _MARGIN for p in needs(law)]
            wanted = [max(p, own**3, MIN_PROBABILITY) for p, own in zip(wanted, self._extent, strict=True)]
            if all(p >= own for p, own in zip(wanted, self._extent, strict=True)):
                return law
            pairs = zip(wanted, self._extent, strict=True)
            self._extent = Depth(*(max(p * _MARGIN**2, MIN_PROBABILITY) if p < own else own for p, own in pairs))
            self._made = None

    def _doubt(self, errors: Floats, what: str) -> None:
        if (worst := float(np.nanmax(np.append(errors, 0.0)))) > self._settings.rtol:
            message = (
                f"{what} has a relative error of up to {worst:.1g} at some of these points, above "
                f"rtol={self._settings.rtol:g}"
            )
            warnings.warn(message, AccuracyWarning, stacklevel=4)

    @staticmethod
    def _numbers(values: Any) -> Floats:
        try:
            return np.asarray(values, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"a distribution's methods take numbers, not {values!r:.60}") from None

    @staticmethod
    def _errors(law: Law, x: Floats, upper: bool) -> Floats:
        """The relative error of one tail. Past a table's left end nothing is known."""
        above, below, errors = law.table.tail(x), law.table.reflected().tail(-x), law.error_at(x)
        if not upper and law.smooth is not None:
            errors = np.maximum(errors, law.reflected().error_at(-x) * (below < 1 / 2))
        own = above if upper else 1 - above if law.smooth is None else below
        return np.where((own > 0) & (x > law.low), errors * np.minimum(above, below) / own, 0.0)

    def _at(self, points: Any, what: str) -> Any:
        given = self._numbers(points)
        x = np.nan_to_num(given.ravel(), nan=0.0, posinf=1e300, neginf=-1e300)

        def needs(law: Law) -> tuple[float, float]:
            inside = x[(x > law.low) & (x < law.high) & np.isfinite(given.ravel())]
            left, right = (
                float(t.tail(y).min(initial=1.0)) for t, y in ((law.table.reflected(), -inside), (law.table, inside))
            )
            return 1.0 if what == "sf" else left, 1.0 if what == "cdf" else right

        with np.errstate(all="ignore"):
            law = self._reaching(needs)
            x = x + tie_width(x, 1) * (len(law.values) > 0 and what != "pdf")
            if what == "pdf":
                values = law.weight * np.exp(law.smooth.table.log_density(x)) if law.smooth else np.zeros(len(x))
                errors = _DENSITY_GAIN * law.error_at(x) * (values > 0)
            else:
                table, y = (law.table, x) if what == "sf" else (law.table.reflected(), np.nextafter(-x, -np.inf))
                values, errors = table.tail(y), self._errors(law, x, what == "sf")
        self._doubt(errors[(values > MIN_PROBABILITY) & np.isfinite(given.ravel())], what)
        values = np.where(np.abs(x) >= 1e300, values.round() * (what != "pdf"), values)
        return np.where(np.isnan(given), np.nan, values.reshape(given.shape))[()]

    def sf(self, x: Any) -> Any:
        """P(X > x)."""
        return self._at(x, "sf")

    def cdf(self, x: Any) -> Any:
        """P(X <= x)."""
        return self._at(x, "cdf")

    def pdf(self, x: Any) -> Any:
        """The density of the part without atoms."""
        return self._at(x, "pdf")

    def _quantiles(self, below: Floats, above: Floats, what: str | None) -> Any:
        """The least x with P(X <= x) >= below, where `above` is 1 - below with its own digits."""
        shape, below, above = below.shape, below.ravel(), above.ravel()
        inside = (below > 0) & (above > 0)
        law = (
            self._reaching(lambda _: (below[inside].min(initial=1.0), above[inside].min(initial=1.0)))
            if what
            else self._table()[1]
        )
        p, q = np.where(inside, above, 0.5), np.where(inside, below, 0.5)
        with np.errstate(all="ignore"):
            x = law.table.quantile(p <= q, np.minimum(p, q))
            if len(law.values):
                atoms = law.table.upper_quantile(np.log(np.minimum(np.vectorize(rounded_up, [float])(p), 1 - 1e-16)))
                x = np.where(law.table.atoms.holds(atoms), atoms, x)
            if what and law.smooth is not None:
                slack = np.minimum(p, q) * law.error_at(x) / (law.weight * np.exp(law.smooth.table.log_density(x)))
                is_smooth = ~law.table.atoms.holds(x) if len(law.values) else True
                self._doubt((slack / np.maximum(np.abs(x), law.scale))[inside & is_smooth], what)
        ends = np.where(below == 0, law.low, np.where(above == 0, law.high, np.nan))
        return np.where(inside, x, ends).reshape(shape)[()]

    def ppf(self, q: Any) -> Any:
        """The least x with P(X <= x) >= q, which is the value at risk."""
        return self._quantiles(self._numbers(q), 1 - self._numbers(q), "ppf")

    def isf(self, q: Any) -> Any:
        """The least x with P(X > x) <= q. For a return period T, q is 1 / T."""
        return self._quantiles(1 - self._numbers(q), self._numbers(q), "isf")

    def rvs(self, size: Any = None, random_state: Any = None, *, rng: Any = None) -> Any:
        """Independent draws, such as simulated years. `random_state` and `rng` both take a seed or a generator."""
        try:
            u = np.asarray(np.random.default_rng(seed_of(random_state if rng is None else rng)).random(size)) + 2.0**-54
        except (TypeError, ValueError, MemoryError) as error:
            raise InputError(f"cannot draw with size={size!r:.40}: {error}") from None
        return self._quantiles(u, np.maximum(1 - u, 2.0**-54), None)

    def mean(self) -> float:
        """E X, which may be infinite."""
        if not isinstance(self.model, Model | Composite):
            return self._table()[1].mean
        (found,) = estimates(self.model, MEAN, [math.nan], self._settings)  # type: ignore[arg-type]
        for message in found.warnings:
            warnings.warn(message, AccuracyWarning, stacklevel=2)
        return found.value

    def var(self) -> float:
        """The variance, which may be infinite."""
        return self.std() * self.std()

    def std(self) -> float:
        """The standard deviation, which may be infinite."""
        while True:
            law = self._table()[1]
            value, errors = variance(law)
            lacking = [error > self._settings.rtol * value for error in errors[1:]]
            deeper = [
                max(own**2, MIN_PROBABILITY) if lacks else own for own, lacks in zip(self._extent, lacking, strict=True)
            ]
            if Depth(*deeper) == self._extent or (self._is_simulated and self._extent.right < _SIMULATED_DEPTH.right):
                self._doubt(np.array([sum(errors) / value / 2 if 0 < value < math.inf else 0.0]), "std")
                return law.scale * math.sqrt(value)
            self._extent, self._made = Depth(*deeper), None

    def support(self) -> tuple[float, float]:
        """The least and the largest value."""
        law = self._table()[1]
        return law.low + 0.0, law.high + 0.0

    def plot(self, ax: Any = None, *, return_periods: bool = False, **keywords: Any) -> Any:
        """Draws the tail down to 1e-6, and returns the axes. The keywords are those of `Curve.plot`."""
        from gpurare.plot import plot_distribution

        x = np.unique(self.isf(np.append(np.linspace(0.99, 0.1, 60), np.geomspace(0.1, 1e-6, 200))))
        return plot_distribution(
            self.model, x, self.sf(x), bool(len(self._table()[1].values) > 1), ax, return_periods, keywords
        )

    def ingredients(self) -> tuple[Any, ...]:
        return () if self._table() and self._is_simulated else (self.model,)

    def parameters(self) -> Hashable:
        return self._table()[1] if self._is_simulated else None

    def combined(self, components: list[Components]) -> Components:
        return components[0] if components else self._table()[0]


@takes_options
def distribution(model: Any, **options: Unpack[Options]) -> Distribution:
    """The whole distribution of a model, with relative accuracy in both tails.

    Parameters
    ----------
    model : model or law
        As for `tail_probability`. One that only simulation can answer takes many runs, so give it a loose `rtol`.
    **options
        Those of `tail_probability`. A method warns where it does not meet `rtol`.

    Returns
    -------
    Distribution
        With SciPy's `sf`, `cdf`, `pdf`, `ppf`, `isf`, `rvs`, `mean`, `std` and `support`, and `plot`.

    Examples
    --------
    >>> import gpurare as gr
    >>> from scipy import stats
    >>> losses = gr.distribution(gr.Sum(stats.lognorm(s=2), stats.poisson(mu=100)))
    >>> losses.isf([1 / 100, 1 / 1000]).round(-1).tolist()
    [2490.0, 5850.0]
    """
    return Distribution(model, **options)
