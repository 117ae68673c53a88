"""The public functions."""

import math
import warnings
from collections.abc import Iterable
from typing import Unpack, overload

from gpurare.core.limits import is_sequence, real_number, real_numbers
from gpurare.errors import AccuracyWarning, InputError
from gpurare.estimation.results import Curve, Estimate
from gpurare.execution.settings import Options, Settings, takes_options
from gpurare.measures.answers import MEAN, SHORTFALL, TAIL, VALUE_AT_RISK, checked_level, estimates
from gpurare.measures.shares import shares_of
from gpurare.models import Model


def _warned(found: list[Estimate]) -> list[Estimate]:
    for message in dict.fromkeys(message for estimate in found for message in estimate.warnings):
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    return found


def _at_levels(model: Model, quantity: str, level: object, settings: Settings) -> list[Estimate]:
    levels = real_numbers(level, "the levels") if is_sequence(level) else [level]
    return estimates(model, quantity, list(map(checked_level, levels)), settings)


@takes_options
def tail_probability(model: Model, threshold: float, **options: Unpack[Options]) -> Estimate:
    """P(X > threshold) for the model's quantity X, down to 1e-300.

    Parameters
    ----------
    model : model
        Any of gpurare's models, such as a `Sum`, or one of its laws.
    threshold : float
        An outcome that equals it does not count.
    method : str or method object
        "auto", a method's name, or an object from `gpurare.methods` that carries options.
    rtol : float
        Run until the relative standard error is at most this.
    replicates : int, optional
        Run this many instead, however long they take.
    max_seconds : float or None
        Stop here, warn, and return what there is. None lifts the limit.
    backend : {"auto", "cuda", "cpu", "numpy"}
        "auto" takes the GPU where the work repays it, and else the CPU. A named one never falls back.
    precision : {"auto", "single", "double"}
        That of a simulation's draws. "auto" takes single where a bound on its bias is below a tenth of `rtol`.
    device, threads : int, optional
        Which GPU, and how many CPU threads (by default all that the process may use).
    rng : int or numpy.random.Generator, optional
        One seed gives one answer, whatever the threads or workers.
    executor : dask.distributed.Client or concurrent.futures.Executor, optional
        To spread the replicates over.
    progress : bool, optional
        Whether to show a bar on long runs. By default, on a terminal or in a notebook.

    Returns
    -------
    Estimate
        The probability and its standard error.

    Raises
    ------
    InputError
        On bad input.
    BackendError
        If a back end that was asked for cannot run.

    Warns
    -----
    AccuracyWarning
        Of any doubt about the result. It also stands in the estimate's `warnings`.

    Examples
    --------
    >>> import gpurare as gr
    >>> from scipy import stats
    >>> losses = gr.Sum(stats.lognorm(s=2), stats.poisson(mu=100))
    >>> print(f"{gr.tail_probability(losses, 1e5, rng=1):.1e}")
    4.4e-07
    """
    if is_sequence(threshold):
        raise InputError(f"the threshold must be a number, not {threshold!r:.60}: for several, use tail_curve")
    settings = Settings.of(options)
    return _warned(estimates(model, TAIL, [real_number(threshold, "the threshold")], settings))[0]


@takes_options
def tail_curve(model: Model, thresholds: Iterable[float], **options: Unpack[Options]) -> Curve:
    """`tail_probability` at each threshold, sharing the set-up and, where that pays, the draws.

    Parameters
    ----------
    model : model
        As for `tail_probability`.
    thresholds : sequence of float
        In any order.
    **options
        Those of `tail_probability`. `rtol` and `replicates` hold for each threshold, and `max_seconds` for all.

    Returns
    -------
    Curve
        An estimate for each threshold.

    Examples
    --------
    >>> import gpurare as gr
    >>> from scipy import stats
    >>> curve = gr.tail_curve(gr.Sum(stats.expon(), 2), [10, 70], rng=1)
    >>> [f"{estimate:.1e}" for estimate in curve]
    ['5.0e-04', '2.8e-29']
    """
    settings = Settings.of(options)
    return Curve(model, tuple(_warned(estimates(model, TAIL, real_numbers(thresholds, "the thresholds"), settings))))


@overload
def value_at_risk(model: Model, level: float, **options: Unpack[Options]) -> Estimate: ...
@overload
def value_at_risk(model: Model, level: Iterable[float], **options: Unpack[Options]) -> Curve: ...
@takes_options
def value_at_risk(model: Model, level: float | Iterable[float], **options: Unpack[Options]) -> Estimate | Curve:
    """The least x with P(X <= x) >= level.

    Parameters
    ----------
    model : model
        As for `tail_probability`. For a `Ruin`, x is the capital whose ruin probability is 1 - level.
    level : float or sequence of float
        Such as 0.995. Several share their set-up.
    **options
        Those of `tail_probability`. `rtol` refers to x. `replicates` is the size of the last run, which follows a
        short search.

    Returns
    -------
    Estimate or Curve
        A curve for a sequence of levels. A quantile that lies in an atom is that atom, with no error.

    Examples
    --------
    >>> import gpurare as gr
    >>> from scipy import stats
    >>> losses = gr.Sum(stats.lognorm(s=2), stats.poisson(mu=100))
    >>> [round(estimate.value) for estimate in gr.value_at_risk(losses, [0.99, 0.999], method="transform")]
    [2488, 5853]
    """
    found = _warned(_at_levels(model, VALUE_AT_RISK, level, Settings.of(options)))
    return Curve(model, tuple(found)) if is_sequence(level) else found[0]


@overload
def expected_shortfall(model: Model, level: float, **options: Unpack[Options]) -> Estimate: ...
@overload
def expected_shortfall(model: Model, level: Iterable[float], **options: Unpack[Options]) -> Curve: ...
@takes_options
def expected_shortfall(model: Model, level: float | Iterable[float], **options: Unpack[Options]) -> Estimate | Curve:
    """The mean of the value at risk over the levels from `level` to 1.

    Unless the level lies in an atom, that is E[X | X > VaR]. It is also called TVaR.

    Parameters
    ----------
    model : model
        As for `tail_probability`.
    level : float or sequence of float
        Such as 0.975. Several share their set-up.
    **options
        Those of `value_at_risk`.

    Returns
    -------
    Estimate or Curve
        A curve for a sequence of levels. The value is infinite if X has no mean.

    Examples
    --------
    >>> import gpurare as gr
    >>> from scipy import stats
    >>> round(gr.expected_shortfall(gr.Sum(stats.norm(), 100), 0.975, rng=1).value)
    23
    """
    found = _warned(_at_levels(model, SHORTFALL, level, Settings.of(options)))
    return Curve(model, tuple(found)) if is_sequence(level) else found[0]


@takes_options
def expected_value(model: Model, **options: Unpack[Options]) -> Estimate:
    """E X. For a `Layer` that is the pure premium, with relative accuracy however remote the layer is.

    Parameters
    ----------
    model : model
        As for `tail_probability`.
    **options
        Those of `tail_probability`.

    Returns
    -------
    Estimate
        Exact where a formula gives it, and infinite if X has no mean.

    Examples
    --------
    >>> import gpurare as gr
    >>> from scipy import stats
    >>> losses = gr.Sum(stats.lognorm(s=2), stats.poisson(mu=100))
    >>> round(gr.expected_value(gr.Layer(losses, attachment=5000), rng=1).value, 1)
    4.7
    """
    return _warned(estimates(model, MEAN, [math.nan], Settings.of(options)))[0]


@takes_options
def contributions(portfolio: Model, level: float, **options: Unpack[Options]) -> dict[str | int, Estimate]:
    """Each part's share of the expected shortfall: E[part | total > VaR].

    An atom at the value at risk is weighted as in the shortfall, so the shares add up to it.

    Parameters
    ----------
    portfolio : Portfolio, Dependent, Events or Loans
        A table's parts are its rows.
    level : float
        That of the shortfall.
    **options
        Those of `tail_probability`. `rtol` holds for each share of a portfolio, and for the total of a table's.

    Returns
    -------
    dict of Estimate
        By each part's name or id, or its position if it has none.

    Examples
    --------
    >>> import gpurare as gr
    >>> from scipy import stats
    >>> motor = gr.Sum(stats.gamma(2), stats.poisson(50))
    >>> storm = gr.Sum(stats.lomax(2.5, scale=30), stats.poisson(0.4))
    >>> shares = gr.contributions(gr.Portfolio(motor=motor, storm=storm), 0.99)
    >>> {name: int(share.value) for name, share in shares.items()}
    {'motor': 105, 'storm': 194}
    """
    shares = shares_of(portfolio, checked_level(level), Settings.of(options))
    _warned(list(shares.values()))
    return shares
