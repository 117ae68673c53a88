"""One function for each command. Each returns the exit status."""

import logging
import math
import platform
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from gpurare import __version__
from gpurare.backends import BACKENDS, open_backend
from gpurare.backends.cuda_device import device_count
from gpurare.cli.summary import Summary, periods_of
from gpurare.core.limits import real_number
from gpurare.errors import BackendError, InputError
from gpurare.estimation.results import Curve, Estimate, with_error, with_warnings
from gpurare.execution.settings import Settings, usable_threads
from gpurare.measures.answers import (
    MEAN,
    SHORTFALL,
    TAIL,
    VALUE_AT_RISK,
    checked_level,
    estimates,
)
from gpurare.measures.shares import has_parts, shares_of
from gpurare.models import Dependent
from gpurare.plot import matplotlib_module, plot_shares
from gpurare.text.expression import DataFiles, Reading, read_model
from gpurare.text.json_lines import json_line
from gpurare.text.numerals import Numerals, decimal_comma_warning
from gpurare.text.register import read_register

_log = logging.getLogger("gpurare")
_read = Numerals().read


@contextmanager
def _options(arguments: Namespace) -> Iterator[dict[str, Any]]:
    """The keyword arguments of an estimate, with the cluster connected for as long as they are used."""
    options = {name: getattr(arguments, name) for name in ("method", "backend", "device", "threads", "precision")} | {
        "rtol": _read(arguments.rtol, "--rtol", fraction=True),
        "max_seconds": _read(arguments.max_seconds, "--max-seconds"),
        "replicates": None if arguments.replicates is None else _read(arguments.replicates, "--replicates", whole=True),
        "rng": None if arguments.seed is None else _read(arguments.seed, "--seed", whole=True),
    }
    Settings.checked(**options)
    if arguments.scheduler is None:
        yield options
        return
    try:
        client = import_module("distributed").Client(arguments.scheduler, timeout=10, set_as_default=False)
    except ModuleNotFoundError:
        raise BackendError("--scheduler needs Dask: install the extra 'dask'") from None
    except ValueError as error:
        raise InputError(f"--scheduler {arguments.scheduler!r:.80} is not an address: {error}") from None
    except OSError as error:
        raise BackendError(f"no Dask scheduler answers: {error}") from None
    with client:
        if not client.nthreads():
            _log.warning("the cluster has no workers yet, so the run waits for one")
        yield options | {"executor": client}


def _model(arguments: Namespace) -> Reading:
    if arguments.parts is None:
        found = read_model(arguments.model, files=DataFiles(sheet=arguments.sheet, encoding=arguments.encoding))
    else:
        found = read_register(Path(arguments.parts), arguments.encoding, arguments.sheet)
    if arguments.dependence is None:
        return found
    joined: Any = read_model(arguments.dependence, may_be_law=True)
    return Reading(Dependent(found.model, joined.model), found.warnings + joined.warnings)


def _show(found: list[Estimate], as_json: bool, part: str | int | None = None) -> None:
    labels = {
        TAIL: "P(X > {0.threshold:.10g})",
        VALUE_AT_RISK: "VaR({0.level})",
        SHORTFALL: "ES({0.level})",
        MEAN: "E[X]",
    }
    for estimate in found:
        label = labels[estimate.quantity].format(estimate) if part is None else f"  share of {part}"
        run = f"  [{estimate.method} on {estimate.backend}, {estimate.replicates:,} replicates, seed {estimate.seed}]"
        if not estimate.replicates:
            run = "" if estimate.method == "exact" else f"  [{estimate.method}]"
        text = f"{label} = {with_error(estimate.value, estimate.standard_error)}{run}"
        print(json_line(estimate.to_dict() | ({} if part is None else {"part": part})) if as_json else text, flush=True)
        for warning in estimate.warnings:
            _log.warning("warning: %s: %s", label, warning)


def _figure_for(path: Path) -> Any:
    """Fails before the run, not after it."""
    figure = matplotlib_module("figure").Figure(layout="constrained")
    if path.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
        raise InputError(f"--plot needs a file name that ends in .png, .svg or .pdf, not {path.name!r}")
    if not path.parent.is_dir():
        raise InputError(f"--plot cannot write to {path}: there is no folder {path.parent}")
    return figure


def tail(arguments: Namespace) -> int:
    model, warnings = _model(arguments)
    thresholds = [real_number(_read(text, "the threshold"), "the threshold") for text in arguments.thresholds]
    figure = None if arguments.plot is None else _figure_for(Path(arguments.plot))
    with _options(arguments) as options:
        found = estimates(model, TAIL, thresholds, Settings.checked(**options))
    for k, text in enumerate(arguments.thresholds):
        found[k] = with_warnings(found[k], warnings + decimal_comma_warning(text, "the threshold", thresholds[k]))
    _show(found, arguments.json)
    if figure is not None:
        Curve(model, tuple(found)).plot(figure.subplots())
        figure.savefig(arguments.plot, dpi=130)
    return 0


def risk(arguments: Namespace) -> int:
    model, warnings = _model(arguments)
    levels = [checked_level(_read(text, "the level", fraction=True)) for text in arguments.levels]
    if arguments.plot is not None and not arguments.contributions:
        raise InputError("risk --plot draws the shares, so it needs --contributions")
    if arguments.contributions and not has_parts(model):
        raise InputError("--contributions needs a Portfolio, a sum of models, a table, or --parts")
    figure, shares = None if arguments.plot is None else _figure_for(Path(arguments.plot)), {}
    with _options(arguments) as options:
        settings = Settings.checked(**options)
        for level in levels:
            for quantity in (VALUE_AT_RISK, SHORTFALL):
                _show([with_warnings(estimates(model, quantity, [level], settings)[0], warnings)], arguments.json)
            shares[level] = shares_of(model, level, settings) if arguments.contributions else {}
            for part, share in shares[level].items():
                _show([with_warnings(share, warnings)], arguments.json, part)
    if figure is not None:
        bars = {level: {str(k): (e.value, e.standard_error) for k, e in own.items()} for level, own in shares.items()}
        plot_shares(bars, figure.subplots())
        figure.savefig(arguments.plot, dpi=130)
    return 0


def mean(arguments: Namespace) -> int:
    model, warnings = _model(arguments)
    with _options(arguments) as options:
        _show(
            [with_warnings(estimates(model, MEAN, [math.nan], Settings.checked(**options))[0], warnings)],
            arguments.json,
        )
    return 0


def summary(arguments: Namespace) -> int:
    model, warnings = _model(arguments)
    periods = periods_of(arguments.periods)
    figure = None if arguments.plot is None else _figure_for(Path(arguments.plot))
    with _options(arguments) as options:
        found = Summary.of(model, periods, options)
    print("\n".join(map(json_line, found.records())) if arguments.json else found.table(), flush=True)
    for warning in (*warnings, *found.warnings):
        _log.warning("warning: %s", warning)
    if figure is not None:
        found.plot(figure.subplots())
        figure.savefig(arguments.plot, dpi=130)
    return 0


def batch(arguments: Namespace) -> int:
    from gpurare.batch import run_batch

    files = {name: getattr(arguments, name) for name in ("resume", "overwrite", "encoding", "sheet")}
    with _options(arguments) as options:
        report = run_batch(arguments.jobs, arguments.output, **files, **options)
    done = report.jobs - len(report.errors)
    earlier = f" ({report.resumed:,} from an earlier run)" if report.resumed else ""
    _log.warning(
        "%s", f"{done:,} of {report.jobs:,} jobs done{earlier} with seed {report.seed}: see {arguments.output}"
    )
    return 2 if report.errors else 0


def _availability(device: int | None = None) -> dict[str, str | None]:
    """Why each back end is unavailable, or None if it works."""
    reasons: dict[str, str | None] = dict.fromkeys(BACKENDS)
    for name in BACKENDS:
        try:
            open_backend(name, device if name == "cuda" else None)
        except BackendError as error:
            reasons[name] = str(error)
    return reasons


def check(arguments: Namespace) -> int:
    from gpurare.check import findings

    if arguments.backend not in (None, "auto") or arguments.device is not None:
        settings = Settings.checked(backend=arguments.backend or "auto", device=arguments.device)
        names = [open_backend(settings.backend, settings.device).name]
    else:
        reasons = _availability()
        names = [name for name, reason in reasons.items() if reason is None]
        for name in BACKENDS:
            if name not in names:
                _log.warning("%s is NOT checked: %s", name, reasons[name])
    row = "{:15} {:39.39} {:8} {:>10} {:>9} {:>13} {:>13}  {}"
    if not arguments.json:
        print(
            row.format("method", "model", "back end", "vs oracle", "vs known", "vs transform", "replicates/s", "result")
        )
    failures = 0
    for found in findings(names, arguments.device):
        failures += not found.passed
        is_kernel, apart = found.replicates_per_second > 0, found.errors_from_transform
        figures = (
            f"{found.largest_difference:.1e}"
            if is_kernel and found.backend != "numpy" and found.largest_difference >= 0
            else "-",
            "-" if math.isnan(found.errors_off) else f"{found.errors_off:+.1f} SE",
            "-" if math.isnan(apart) else f"{apart:+.1f} SE",
            f"{found.replicates_per_second:.2e}" if is_kernel else "-",
        )
        verdict = "ok" if found.passed else f"FAILED: {found.error}"
        print(json_line(found._asdict()) if arguments.json else row.format(*found[:3], *figures, verdict), flush=True)
    _log.warning("%s", f"{failures} checks FAILED" if failures else f"all checks passed on {', '.join(names)}")
    return 1 if failures else 0


def info(arguments: Namespace) -> int:
    versions = {
        "gpurare": __version__,
        "python": platform.python_version(),
        "numpy": np.__version__,
        "scipy": scipy.__version__,
    }
    backends = {}
    for name, reason in _availability().items():
        devices = [None] if name != "cuda" or reason else range(device_count())
        detail = reason or "; ".join(open_backend(name, device).describe() for device in devices)
        backends[name] = {"available": reason is None, "detail": detail}
    default, threads = open_backend("auto").name, usable_threads()
    if arguments.json:
        print(json_line({"versions": versions, "backends": backends, "default": default, "threads": threads}))
        return 0
    print(", ".join(f"{name} {version}" for name, version in versions.items()))
    for name, state in backends.items():
        print(f"{name:6} {'available' if state['available'] else 'unavailable'}: {state['detail']}")
    print(f"default: {default}, with {threads} CPU threads")
    return 0
