"""The kinds of dependence: five copulas, and a frequency that all parts share."""

import math
from dataclasses import InitVar, dataclass, field
from typing import Any, ClassVar

import numpy as np

from gpurare.core.arrays import Floats
from gpurare.core.limits import MAX_FACTORS, MAX_PARTS, is_sequence, number_between, real_number
from gpurare.core.records import Record, explains_keywords
from gpurare.errors import InputError
from gpurare.laws import links
from gpurare.laws.links import Joint, remembered

_ROUNDING = 1e-8  # in a matrix's symmetry, its diagonal and its eigenvalues, and in a sum of squares
_INDEPENDENT = 1e-7  # a parameter this near to independence is taken for it
_MOST_THETA = 200.0  # Kendall's tau is 0.98 or more there, and the parts as good as move together
_LEAST_DF, _NORMAL_DF = 0.5, 1e8
_SHOWN = 100  # numbers of an array, in a repr
_WORDS = dict.fromkeys(("rho", "correlation", "cov", "sigma"), "'corr'") | dict.fromkeys(("nu", "dof"), "'df'")


@dataclass(frozen=True, repr=False)
class Dependence(Record):
    """A way to join the parts of a portfolio."""

    _no_law: ClassVar[str] = "a kind of dependence goes in Dependent(portfolio, dependence)"

    def __repr__(self) -> str:
        return self._written(named_from=0)

    def joint(self, names: Any, table: Any) -> Joint:
        """For the parts with these names. `table` gives the columns of a loan book."""
        raise NotImplementedError


def _array(values: Any, name: str) -> Floats:
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold numbers, in rows of one length") from None
    if array.ndim > 2 or not array.size or not np.isfinite(array).all():
        raise InputError(f"{name} must be a number, a list or a matrix, with no NaN")
    return array


def _root(matrix: Floats) -> Floats:
    """Loadings that give a correlation matrix, with a column for each of its dimensions."""
    values, vectors = np.linalg.eigh(matrix)
    if values[0] < -_ROUNDING:
        raise InputError(
            f"the correlation matrix is not positive semi-definite: its least eigenvalue is {values[0]:.3g}"
        )
    root = (vectors * np.sqrt(values.clip(min=0.0)))[:, values > _ROUNDING][:, ::-1]
    return np.asarray(root / np.linalg.norm(root, axis=1, keepdims=True))


def _check_matrix(matrix: Floats) -> None:
    if matrix.ndim != 2 or len(matrix) != matrix.shape[1]:
        raise InputError(f"corr must be one number or a square matrix, not of the shape {matrix.shape}")
    if len(matrix) > MAX_PARTS:
        raise InputError(
            f"the correlation matrix has {len(matrix):,} rows, past the limit of {MAX_PARTS:,}: give loadings"
        )
    if np.abs(np.diag(matrix) - 1).max() > _ROUNDING:
        raise InputError("a correlation matrix has 1 on its diagonal: scale a covariance matrix first")
    i, j = np.unravel_index(np.abs(matrix - matrix.T).argmax(), matrix.shape)
    if abs(matrix[i, j] - matrix[j, i]) > _ROUNDING:
        raise InputError(
            f"the correlation matrix is not symmetric: [{i}][{j}] is {matrix[i, j]:g}, and [{j}][{i}] is "
            f"{matrix[j, i]:g}"
        )
    _root(matrix)


def _checked_loadings(loadings: Floats, names: Any = None) -> Floats:
    if loadings.shape[1] > MAX_FACTORS:
        raise InputError(f"the loadings have {loadings.shape[1]} factors, past the limit of {MAX_FACTORS}")
    if (squares := (loadings**2).sum(axis=1)).max() > 1 + _ROUNDING:
        k = int(squares.argmax())
        raise InputError(
            f"the squares of the loadings of part {k if names is None else names[k]!r} add up to "
            f"{squares[k]:.6g}, which is more than 1"
        )
    return np.asarray(loadings / np.sqrt(np.maximum(squares, 1.0))[:, None])


class _Elliptical(Dependence):
    """What the Gaussian and the t copula share. Arrays are kept as tuples, and a DataFrame's labels beside them."""

    corr: Any
    loadings: Any
    _labels: tuple[Any, ...] | None = None

    def _check(self) -> None:
        if (self.corr is None) == (self.loadings is None):
            raise InputError(f"{type(self).__name__} takes either corr or loadings")
        name = "corr" if self.loadings is None else "loadings"
        given: Any = [value] if isinstance(value := getattr(self, name), str) and name == "loadings" else value
        if hasattr(given, "to_numpy") and hasattr(given, "index"):
            if name == "corr" and sorted(map(str, given.index)) == sorted(map(str, getattr(given, "columns", ()))):
                given = given[list(given.index)] if set(given.index) == set(given.columns) else given
            self._set("_labels", tuple(given.columns if name == "corr" and hasattr(given, "columns") else given.index))
        elif (
            name == "loadings"
            and isinstance(given, list | tuple)
            and given
            and all(isinstance(own, str) for own in given)
        ):
            return self._set(name, tuple(given))
        if not is_sequence(given):
            if not abs(number := real_number(given, name)) <= 1:
                raise InputError(f"{name} must be from -1 to 1, not {number:g}")
            return self._set(name, number)
        array = _array(given, name)
        _check_matrix(array) if name == "corr" else _checked_loadings(array.reshape(len(array), -1))
        return self._set(name, tuple(array.tolist() if array.ndim == 1 else map(tuple, array.tolist())))

    def __repr__(self) -> str:
        name, value = ("", self.corr) if self.loadings is None else ("loadings=", self.loadings)
        shown = repr(np.array(value).tolist()) if np.size(value) <= _SHOWN else f"<{np.size(value):,} numbers>"
        return f"{type(self).__name__}({name}{shown}{f', df={self.df!r}' if hasattr(self, 'df') else ''})"

    def _order(self, names: Any, rows: int, what: str) -> Any:
        """The row of each part: by its name if the rows have labels."""
        if rows != len(names):
            raise InputError(f"{what} has {rows:,} rows, but there are {len(names):,} parts")
        places = {str(label): k for k, label in enumerate(self._labels or ())}
        if list(places) == list(map(str, range(len(places)))) or list(names) == list(range(rows)):
            return np.arange(rows)
        if missing := [name for name in names if str(name) not in places]:
            raise InputError(f"{what} has no row for the part {missing[0]!r}: its labels are {', '.join(places):.200}")
        return np.array([places[str(name)] for name in names])

    def _loadings(self, names: Any, table: Any) -> Floats:
        n = len(names)
        if isinstance(self.loadings, float):
            return np.full((n, 1), self.loadings)
        if self.loadings is not None and isinstance(self.loadings[0], str):
            if table is None:
                raise InputError("loadings can name columns only for Loans: for a portfolio, give their numbers")
            return _checked_loadings(np.column_stack([table(name) for name in self.loadings]), names)
        if self.loadings is not None:
            rows = np.array(self.loadings).reshape(len(self.loadings), -1)
            return _checked_loadings(rows[self._order(names, len(rows), "the table of loadings")])
        pairs = self.corr
        if not isinstance(pairs, float):
            order = self._order(names, len(pairs), "the correlation matrix")
            matrix = np.array(pairs)[np.ix_(order, order)]
            if np.ptp(others := matrix[~np.eye(n, dtype=bool)] if n > 1 else np.zeros(1)):
                return _root(matrix)
            pairs = float(others[0])
        if pairs >= 0 or n <= 2:
            return np.asarray(math.sqrt(abs(pairs)) * np.append(1.0, np.full(n - 1, np.sign(pairs)))[:, None])
        if n > MAX_PARTS:
            raise InputError(f"a negative correlation needs a matrix, which is for up to {MAX_PARTS:,} parts")
        return _root(np.full((n, n), pairs) + (1 - pairs) * np.eye(n))

    def joint(self, names: Any, table: Any) -> Joint:
        df = getattr(self, "df", math.inf)
        link = links.Student(df) if df < _NORMAL_DF else links.Normal()
        return Joint(remembered(link), self._loadings(names, table), np.zeros(len(names), dtype=bool))


@explains_keywords(_WORDS)
@dataclass(frozen=True, repr=False)
class GaussianCopula(_Elliptical):
    """The dependence of correlated normals.

    Parameters
    ----------
    corr : float, matrix or DataFrame
        One number for every pair, or a matrix in the parts' order. A DataFrame is matched by the parts' names.
    loadings : array or list of str
        In place of `corr`: a row for each part and a column for each independent factor, or flat for one factor.
        For `Loans` it may list the table's columns.

    Examples
    --------
    >>> import gpurare as gr
    >>> from scipy import stats
    >>> four = gr.Dependent(gr.Sum(stats.norm(), 4), gr.GaussianCopula(0.5))
    >>> print(f"{gr.tail_probability(four, 20):.2e}")
    1.27e-10
    """

    corr: Any = None
    loadings: Any = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        self._check()


@explains_keywords(_WORDS)
@dataclass(frozen=True, repr=False)
class StudentTCopula(_Elliptical):
    """The dependence of correlated normals over one chi-square, under which large losses come together.

    Parameters
    ----------
    corr, loadings
        As for `GaussianCopula`.
    df : float
        The degrees of freedom, from 0.5 up. It is required.

    Examples
    --------
    >>> import gpurare as gr
    >>> from scipy import stats
    >>> five = gr.Dependent(gr.Sum(stats.lomax(2), 5), gr.StudentTCopula(0.3, df=4))
    >>> print(f"{gr.tail_probability(five, 1e5, rtol=0.003, rng=1):.0e}")
    1e-09
    """

    corr: Any = None
    df: Any = None
    loadings: Any = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.df is None:
            raise InputError("StudentTCopula needs df, its degrees of freedom")
        self._set("df", real_number(self.df, "df"))
        if self.df < _LEAST_DF:
            raise InputError(f"df must be at least {_LEAST_DF}, not {self.df:g}")
        self._check()


@dataclass(frozen=True, repr=False)
class _Archimedean(Dependence):
    _link: ClassVar[type[links.Archimedean]]
    _independent: ClassVar[float] = 0.0  # the theta of independence
    _may_be_negative: ClassVar[bool] = False

    theta: Any = None
    survival: bool = field(default=False, kw_only=True)
    tau: InitVar[float | None] = field(default=None, kw_only=True)

    def __post_init__(self, tau: float | None) -> None:
        name = type(self).__name__
        if (self.theta is None) == (tau is None):
            raise InputError(f"{name} takes either theta or tau")
        if tau is not None:
            tau = number_between(tau, "Kendall's tau", -1, 1)
        self._set("theta", real_number(self.theta, "theta") if tau is None else self._theta_of(tau))
        if not (least := -_MOST_THETA if self._may_be_negative else self._independent) <= self.theta <= _MOST_THETA:
            raise InputError(f"the theta of a {name} must be from {least:g} to {_MOST_THETA:g}, not {self.theta:.6g}")
        if not isinstance(self.survival, bool | np.bool_):
            raise InputError(f"survival must be True or False, not {self.survival!r:.60}")

    @staticmethod
    def _theta_of(tau: float) -> float:
        raise NotImplementedError

    def joint(self, names: Any, table: Any) -> Joint:
        flips = np.full(len(names), self.survival)
        if abs(self.theta - self._independent) < _INDEPENDENT:
            return Joint(remembered(links.Normal()), np.zeros((len(names), 0)), flips)
        if self.theta < 0 and len(names) > 2:
            raise InputError(f"a negative theta is a copula of two parts only, and there are {len(names):,}")
        flips[1:] ^= self.theta < 0
        return Joint(remembered(self._link(abs(self.theta))), np.zeros((len(names), 0)), flips)


_PARAMETERS = """

    Parameters
    ----------
    theta : float
        As in statsmodels: {}.
    survival : bool
        Whether each uniform u is turned into 1 - u, which swaps the dependence of small and large losses.
    tau : float
        Kendall's tau, in place of `theta`.

    Examples
    --------
    >>> import gpurare as gr
    >>> round(gr.{}Copula(tau=0.5).theta, 3)
    {}
    """


class ClaytonCopula(_Archimedean):
    __doc__ = "Small losses come together; with `survival`, large ones." + _PARAMETERS.format(
        "from 0 up", "Clayton", 2.0
    )
    _link = links.Clayton

    @staticmethod
    def _theta_of(tau: float) -> float:
        return 2 * tau / (1 - tau)


class GumbelCopula(_Archimedean):
    __doc__ = "Large losses come together." + _PARAMETERS.format("from 1 up", "Gumbel", 2.0)
    _link, _independent = links.Gumbel, 1.0

    @staticmethod
    def _theta_of(tau: float) -> float:
        return 1 / (1 - tau)


class FrankCopula(_Archimedean):
    __doc__ = "Dependence that fades in both tails." + _PARAMETERS.format("below 0 for two parts only", "Frank", 5.736)
    _link, _may_be_negative = links.Frank, True

    @staticmethod
    def _theta_of(tau: float) -> float:
        from scipy import integrate, optimize, special

        def miss(theta: float) -> float:
            debye = integrate.quad(lambda t: 1 / special.exprel(t), 0, min(theta, 60.0))[0] / theta
            return float(1 - 4 * (1 - debye) / theta - abs(tau))

        return (
            9 * tau
            if abs(tau) < 1e-3
            else math.copysign(optimize.brentq(miss, 8 * abs(tau), 5 / (1 - abs(tau)) + 9), tau)
        )


@dataclass(frozen=True, repr=False)
class SharedFrequency(Dependence):
    """One gamma factor of mean 1 that multiplies the Poisson means of all the parts.

    On `Loans` it is a sector of CreditRisk+, where each loan has a Poisson number of defaults.

    Parameters
    ----------
    cv : float
        The factor's standard deviation.

    Examples
    --------
    >>> import gpurare as gr
    >>> from scipy import stats
    >>> book = gr.Sum(1, stats.poisson(3)) + gr.Sum(1, stats.poisson(1))
    >>> round(gr.tail_probability(gr.Dependent(book, gr.SharedFrequency(cv=1)), 0).value, 6)
    0.8
    """

    cv: float

    def __post_init__(self) -> None:
        self._set("cv", real_number(self.cv, "cv"))
        if not 0 <= self.cv < math.inf:
            raise InputError(f"cv must be finite and at least 0, not {self.cv:g}")
