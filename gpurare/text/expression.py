"""Reads a model from text. The text is parsed and checked against allowed names, and never evaluated."""

import ast
import inspect
import math
import operator
import re
from collections.abc import Callable, Iterable, Mapping
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from scipy import stats

import gpurare
from gpurare import models
from gpurare.core.limits import MAX_EXPRESSION_LENGTH, did_you_mean
from gpurare.core.quiet import quietly
from gpurare.core.remarks import collected, remark
from gpurare.errors import InputError
from gpurare.laws.composite import Empirical, Mixture, Pert, ScaledLaw, Splice, Truncated
from gpurare.laws.matching import matching
from gpurare.laws.resolve import Composite
from gpurare.models import (
    KINDS_OF_MODEL,
    Events,
    GaussianCopula,
    Loans,
    Model,
    StudentTCopula,
)
from gpurare.text import commas
from gpurare.text.files import content

_EXAMPLE = '"Sum(lognorm(s=2), poisson(mu=100))"'
_PREFIXES = {"gr", "gpurare", "stats", "scipy.stats", "np", "numpy", "math"}  # left in when pasted from Python
_CONSTANTS = {"pi": math.pi, "e": math.e, "inf": math.inf}
_NEWER_API = ("Normal", "Uniform", "Logistic", "truncate", "make_distribution")
_MODELS = (getattr(models, name) for name in models.__all__ if name in gpurare.__all__)
_OURS = (*_MODELS, Empirical, Mixture, Pert, Splice, Truncated, matching)
_READERS = (Empirical, Events, Loans)
_FILES = ""  # the key of the `DataFiles` among the names, which no text can spell
_QUOTED = re.compile(r"""("[^"]*"|'[^']*')""")
_TYPESET = str.maketrans("\u2212\u201c\u201d\u2018\u2019", "-\"\"''")  # as word processors and PDFs write them
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,  # in floating point, so that 9**9**9 fails at once
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_FAMILIES = (stats.rv_continuous, stats.rv_discrete)
_PARETOS = "pareto(b), which starts at 1 with the tail x^-b, or lomax(c), which starts at 0 with the tail (1 + x)^-c"
# What textbooks, R and other packages call SciPy's laws.
_SYNONYMS = {
    synonym: meant
    for meant, synonyms in {
        "'weibull_min'": "weibull",
        "'fisk'": "loglogistic llogis",
        "'genpareto'": "gpd generalizedpareto generalisedpareto",
        "'genextreme', whose c is minus the usual shape": "gev",
        "'invweibull'": "frechet",
        "'gumbel_r'": "gumbel",
        "'lognorm'": "lognormal lnorm",
        "'expon'": "exponential",
        "'norm'": "gaussian",
        "'t'": "student studentt",
        "'invgauss'": "inversegaussian",
        "'nbinom'": "negativebinomial negbin",
        _PARETOS: "pareto1 pareto2 paretoi paretoii",
    }.items()
    for synonym in synonyms.split()
}


class Reading(NamedTuple):
    model: Model
    warnings: tuple[str, ...]  # where the text may mean something else


class DataFiles:
    """Reads each file that models name once, relative to `folder`. It holds the data, so a worker needs no file.

    `defaults` are a sheet and an encoding, for the files that they suit and whose call gives none.
    """

    def __init__(self, folder: Path | None = None, known: dict[Any, Any] | None = None, **defaults: str | None):
        self.folder, self.known, self._defaults = folder or Path(), known or {}, defaults
        self.used: dict[Any, Any] = {}
        self._remarks: dict[Any, list[str]] = {}

    def read(self, kind: Any, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
        given = inspect.signature(kind).bind(*arguments, **keywords).arguments
        if not isinstance(given["data"], str):
            return kind(**given)
        key, path = repr((kind.__name__, sorted(given.items()))), self.folder / Path(given["data"]).expanduser()
        if key not in self.known:
            defaults = {name: value for name, value in self._defaults.items() if value is not None}
            if "sheet" in defaults and not content(path)[1]:
                del defaults["sheet"]
            with collected() as self._remarks[key]:
                self.known[key] = kind(**defaults | given | {"data": path})
        for text in self._remarks.get(key, ()):
            remark(text)
        self.used[key] = self.known[key]
        return self.known[key]


def _table_of_counts(*, values: Any) -> Any:
    return stats.rv_discrete(values=values)


@cache
def _allowed() -> dict[str, Any]:
    families = {name: value for name, value in vars(stats).items() if isinstance(value, _FAMILIES)}
    newer = {name: getattr(stats, name) for name in _NEWER_API if hasattr(stats, name)}
    functions = {"exp": math.exp, "log": math.log, "sqrt": math.sqrt, "rv_discrete": _table_of_counts}
    return families | newer | functions | {kind.__name__: kind for kind in _OURS}


@lru_cache(maxsize=64, typed=True)  # typed, since a law is shown with its numbers as they were written
def _frozen(family: Any, /, *arguments: float, **keywords: float) -> Any:
    """Freezing takes SciPy a millisecond, and a batch repeats its laws."""
    return family(*arguments, **keywords)


def _is_among(value: Any, others: Iterable[Any]) -> bool:
    return any(value is other for other in others)  # not by ==, which a law or an array answers in its own way


def _shown(node: ast.AST) -> str:
    return f"{ast.unparse(node)!r:.80}"


def _name(node: ast.Name | ast.Attribute, names: Mapping[str, Any]) -> Any:
    if isinstance(node, ast.Attribute) and ast.unparse(node.value) not in _PREFIXES:
        raise InputError(f"a model cannot contain {_shown(node)}")
    name = node.id if isinstance(node, ast.Name) else node.attr
    if name in _CONSTANTS:
        return _CONSTANTS[name]
    if name not in names:
        raise InputError(f"unknown name {name!r:.60} in the model{did_you_mean(name[:60], list(names), _SYNONYMS)}")
    return names[name]


def _call(node: ast.Call, names: Mapping[str, Any]) -> Any:
    function = _value(node.func, names)
    made = isinstance(node.func, ast.Call) and ast.unparse(node.func.func).endswith("make_distribution")

    is_ours, reads_files = _is_among(function, _OURS), _is_among(function, _READERS)
    takes_text = reads_files or _is_among(function, (GaussianCopula, StudentTCopula))

    def argument_of(child: ast.AST) -> Any:
        """Only what reads a file or names its columns takes text, and only our own classes take True and False."""
        if isinstance(child, ast.Constant) and {str: takes_text, bool: is_ours}.get(type(child.value)):
            return child.value
        if isinstance(child, ast.List | ast.Tuple) and takes_text:
            return list(map(argument_of, child.elts))
        if isinstance(child, ast.Dict) and reads_files and all(isinstance(key, ast.Constant) for key in child.keys):
            return {
                ast.literal_eval(key): argument_of(value)
                for key, value in zip(child.keys, child.values, strict=True)
                if key
            }
        return _value(child, names)

    keywords = {keyword.arg or "": argument_of(keyword.value) for keyword in node.keywords}
    if not (made or _is_among(function, names.values())) or "" in keywords:
        raise InputError(f"a model cannot contain {_shown(node)}")
    if len(keywords) < len(node.keywords):
        raise InputError(f"{_shown(node)} gives a parameter twice")
    arguments = tuple(map(argument_of, node.args))
    try:
        if isinstance(function, _FAMILIES) and all(type(x) in (int, float) for x in (*arguments, *keywords.values())):
            return _frozen(function, *arguments, **keywords)
        return names[_FILES].read(function, arguments, keywords) if reads_files else function(*arguments, **keywords)
    except InputError:
        raise
    except Exception as error:  # SciPy raises many kinds on bad parameters
        if isinstance(function, _FAMILIES) and isinstance(error, TypeError):
            optional = "loc and scale" if isinstance(function, stats.rv_continuous) else "loc"
            takes = f"{function.shapes}, and optionally {optional}" if function.shapes else f"only {optional}"
            which = f". The two Paretos are {_PARETOS}" if function.name in ("pareto", "lomax") else ""
            raise InputError(f"{_shown(node)} has the wrong parameters: {function.name} takes {takes}{which}") from None
        reason = str(error).replace(".__init__()", "").replace("_table_of_counts()", "rv_discrete").splitlines()
        raise InputError(f"{_shown(node)} is invalid: {''.join(reason[:1]):.200}") from None


def _arithmetic(node: ast.BinOp | ast.UnaryOp, names: Mapping[str, Any]) -> Any:
    sides = (node.left, node.right) if isinstance(node, ast.BinOp) else (node.operand,)
    operands = [_value(side, names) for side in sides]
    if isinstance(node.op, ast.Mult | ast.Div | ast.Sub):  # SciPy's classic laws have no arithmetic of their own
        operands = [ScaledLaw(own, 1.0) if hasattr(own, "dist") else own for own in operands]
    try:
        if not any(isinstance(operand, list) for operand in operands):
            return _OPERATORS[type(node.op)](*operands)
    except InputError:
        raise
    except (ArithmeticError, ValueError) as error:
        raise InputError(f"{_shown(node)} has no value: {error}") from None
    except (TypeError, NotImplementedError):
        pass
    raise InputError(
        f"{_shown(node)} is not arithmetic on numbers; "
        "shift a law with loc, scale it with a number, and add laws with Portfolio"
    )


def _value(node: ast.AST, names: Mapping[str, Any]) -> Any:
    match node:
        case ast.Constant(value=value) if value is None or type(value) in (int, float):
            if isinstance(value, int) and value > 2**53:
                return float(value) if value < 1e308 else math.inf
            return value
        case ast.Name() | ast.Attribute():
            return _name(node, names)
        case ast.Call():
            return _call(node, names)
        case ast.BinOp() | ast.UnaryOp() if type(node.op) in _OPERATORS:
            return _arithmetic(node, names)
        case ast.BinOp(op=ast.BitXor()):
            raise InputError(f"{_shown(node)}: write a power with ** and not ^")
        case ast.List() | ast.Tuple():
            return [_value(item, names) for item in node.elts]
    raise InputError(f"a model cannot contain {_shown(node)}")


def _comma_warnings(tree: ast.AST, names: Mapping[str, Any], text: str) -> tuple[str, ...]:
    found = []
    for call in ast.walk(tree):
        if isinstance(call, ast.List):
            found.append(commas.reading_of_list(call, text))
        if isinstance(call, ast.Call) and isinstance(call.func, ast.Name | ast.Attribute):
            family = _name(call.func, names)
            if isinstance(family, _FAMILIES):
                parameters = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
                found.append(commas.reading(call, parameters, text))
            elif _is_among(family, _OURS):
                found.append(commas.reading(call, list(inspect.signature(family).parameters), text))
    return tuple(dict.fromkeys(warning for warning in found if warning))


def _tidied(text: str) -> tuple[str, str]:
    """The text on one line, and that without its quoted names. A backslash in a path stays a backslash."""
    pieces = _QUOTED.split(text.translate(_TYPESET))
    plain = [re.sub(r"\s+", " ", piece) for piece in pieces[::2]]
    quoted = [repr(piece[1:-1]) for piece in pieces[1::2]]
    return "".join(a + b for a, b in zip(plain, [*quoted, ""], strict=True)).strip(), "''".join(plain)


def read_model(
    text: str, more_names: Mapping[str, Any] | None = None, files: DataFiles | None = None, may_be_law: bool = False
) -> Reading:
    if len(text) > MAX_EXPRESSION_LENGTH:
        raise InputError(f"the model is {len(text):,} characters long, past the limit of {MAX_EXPRESSION_LENGTH:,}")
    (text, unquoted), names = _tidied(text), _allowed() | {_FILES: files or DataFiles()} | dict(more_names or {})
    commas.refuse_separators(unquoted)
    try:
        with quietly(), collected() as remarks:
            tree = ast.parse(text, mode="eval").body
            model = _value(tree, names)
    except SyntaxError as error:
        advice = commas.hint(text) or f". Write one like {_EXAMPLE}"
        raise InputError(f"the model {text!r:.80} does not parse ({error.msg}){advice}") from None
    except (RecursionError, MemoryError):
        raise InputError("the model is nested too deeply") from None
    except InputError as error:
        raise InputError(f"{error}{commas.hint(text)}") from None
    except ValueError as error:
        raise InputError(f"the model {text!r:.80} does not parse ({error})") from None
    if not (isinstance(model, Model | Composite) or may_be_law):
        if reason := getattr(model, "_no_law", None):
            raise InputError(reason)
        raise InputError(f"the model must be {KINDS_OF_MODEL}, such as {_EXAMPLE}, not {text!r:.80}")
    return Reading(model, (*remarks, *_comma_warnings(tree, names, text)))


def parse_model(text: str, more_names: Mapping[str, Any] | None = None, files: DataFiles | None = None) -> Model:
    return read_model(text, more_names, files).model
