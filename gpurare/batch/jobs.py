"""Turns rows into checked jobs, and runs one."""

import hashlib
import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpurare.core.limits import MAX_BATCH_ROWS, real_number
from gpurare.errors import BackendError, InputError
from gpurare.estimation.results import Estimate, with_warnings
from gpurare.execution.session import TooMuchWork
from gpurare.execution.settings import PRECISIONS, SEED_LIMIT, Settings
from gpurare.laws.resolve import NeedsSolver, count_law_of
from gpurare.measures.answers import MEAN, SHORTFALL, TAIL, VALUE_AT_RISK, checked_level, estimates
from gpurare.models import Largest, Sum, uncovered
from gpurare.problems import problem_of
from gpurare.text.commas import refuse_decimal_commas
from gpurare.text.expression import DataFiles, parse_model, read_model
from gpurare.text.lines import heading, is_blank, trimmed
from gpurare.text.numerals import Numerals, decimal_comma_warning
from gpurare.text.tables import Layout, Row, Table

JOB_COLUMNS = ("name", "model", "threshold", "level", "method", "rtol", "replicates", "seed")
JOBS = Layout("the jobs file", "jobs", JOB_COLUMNS, ("threshold", "level"), MAX_BATCH_ROWS)
Outcome = list[Estimate] | str
_NUMBERS = ("threshold", "level", "rtol", "replicates", "seed")


class Job(NamedTuple):
    """Plain data, so that a worker can take it."""

    model: str
    quantities: tuple[str, ...]
    at: float
    method: Any
    rtol: float
    replicates: int | None
    seed: int
    warnings: tuple[str, ...] = ()  # about how the row was read
    data: tuple[tuple[Any, Any], ...] = ()  # what the model's files held
    precision: str = "auto"

    @property
    def key(self) -> str:
        """Tells whether a stored result belongs to this job. Result files hold it, so it must not change."""
        method = self.method if isinstance(self.method, str) else repr(self.method)
        fields = (
            "".join(self.model.split()),
            self.quantities[0],
            self.at,
            method,
            self.rtol,
            self.replicates,
            self.seed,
            *(law.parameters() for _, law in self.data),
            *[self.precision] * (self.precision != "auto"),
        )
        return "k" + hashlib.sha256("|".join(map(str, fields)).encode(errors="replace")).hexdigest()[:12]


def _row_seed(batch_seed: int, number: int) -> int:
    return int(np.random.SeedSequence(batch_seed, spawn_key=(0, number)).generate_state(1, np.uint64)[0]) % SEED_LIMIT


def _job(
    row: Row, numerals: Numerals, commas_separate: bool, defaults: dict[str, Any], row_seed: int, files: DataFiles
) -> Job:
    if row.fault:
        raise InputError(row.fault)
    given = {name: trimmed(c) if isinstance(c, str) else c for name, c in row.cells.items() if not is_blank(c)}
    is_mean = heading(given.get("level")) == "mean"
    for name in _NUMBERS:
        if isinstance(value := given.get(name), str) and not (is_mean and name == "level"):
            given[name] = numerals.read(
                value, name, whole=name in ("replicates", "seed"), fraction=name in ("level", "rtol")
            )
    if not isinstance(text := given.get("model"), str):
        raise InputError("it has no model" if text is None else f"the model must be text, not {text!r:.60}")
    if ("threshold" in given) == ("level" in given):
        raise InputError(f"it needs either a threshold or a level, and has {'both' if 'level' in given else 'neither'}")
    if numerals.marks != {"."}:
        refuse_decimal_commas(text)
    files.used = {}
    model, warnings = read_model(text, files=files)
    if commas_separate and "threshold" in given and isinstance(written := row.cells["threshold"], str):
        warnings += decimal_comma_warning(written, "threshold", float(given["threshold"]))
    method, seed = given.get("method", defaults["method"]), given.get("seed", row_seed)
    if isinstance(method, str):
        method = re.sub(r"[- ]", "_", method.lower())
    if not isinstance(seed, int | float):
        raise InputError(f"seed must be a whole number, not {seed!r:.60}")
    replicates = given.get("replicates", None if "rtol" in given else defaults["replicates"])
    seed = int(seed) if isinstance(seed, float) and seed.is_integer() else seed
    settings = Settings.checked(method, given.get("rtol", defaults["rtol"]), replicates, threads=1, rng=seed)
    if settings.method is not None:
        with suppress(NeedsSolver):  # such a row is checked as it runs
            if not isinstance(inner := uncovered(model), Largest):
                settings.method.form_of(problem_of(inner))
    elif isinstance(model, Sum):
        count_law_of(model.count)
    quantities: tuple[str, ...]
    if "threshold" in given:
        quantities, at = (TAIL,), real_number(given["threshold"], "threshold")
    else:
        quantities, at = ((MEAN,), math.nan) if is_mean else ((VALUE_AT_RISK, SHORTFALL), checked_level(given["level"]))
    # The column passes through as the user's own too, since files may use that heading for something else.
    typed = next((heading(cell) for name, cell in given.items() if heading(name) == "precision"), "")
    data, precision = tuple(files.used.items()), typed if typed in PRECISIONS else defaults["precision"]
    return Job(
        text, quantities, at, method, settings.rtol, settings.replicates, settings.seed, warnings, data, precision
    )


def _row_error(error: Exception) -> str:
    """Whatever goes wrong with one row is that row's error. A back end that fails would fail them all."""
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, BackendError | TooMuchWork) or os.environ.get("GPURARE_TRACEBACK"):
        raise error
    return f"unexpected {type(error).__name__}: {error}. Set GPURARE_TRACEBACK=1 to see where"


def jobs_of(table: Table, defaults: dict[str, Any], batch_seed: int, folder: Path) -> Iterator[Job | str]:
    """Each row's job, or what is wrong with it. The paths of data are relative to `folder`."""
    files = DataFiles(folder)
    texts = (cell for row in table.rows for name in _NUMBERS if isinstance(cell := row.cells.get(name), str))
    numerals = Numerals.judging_by(texts, otherwise="" if table.delimiter == ";" else ".")
    commas_separate = table.delimiter == "," or numerals.marks != {","}
    for number, row in enumerate(table.rows, 1):
        try:
            yield _job(row, numerals, commas_separate, defaults, _row_seed(batch_seed, number), files)
        except Exception as error:
            yield _row_error(error)


def run_job(job: Job, where: dict[str, Any], most_work: float = math.inf) -> Outcome:
    """The job's estimates, or why it has none."""
    try:
        settings = Settings.checked(
            job.method, job.rtol, job.replicates, rng=job.seed, progress=False, precision=job.precision, **where
        )
        settings = replace(settings, most_work=most_work)
        model = parse_model(job.model, files=DataFiles(known=dict(job.data)))
        return [with_warnings(estimates(model, what, [job.at], settings)[0], job.warnings) for what in job.quantities]
    except Exception as error:
        return _row_error(error)
