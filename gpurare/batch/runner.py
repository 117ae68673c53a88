"""Runs a batch: parses every row, keeps what an earlier run finished, and does the rest."""

import logging
import math
import os
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Unpack

from gpurare import __version__
from gpurare.backends import open_backend
from gpurare.batch.jobs import JOB_COLUMNS, JOBS, Job, Outcome, jobs_of
from gpurare.batch.lock import sole_writer
from gpurare.batch.result_file import FIRST_COLUMNS, FORMAT_VERSION, LAST_COLUMNS, Record, ResultFile
from gpurare.batch.resuming import finished, stored_seed
from gpurare.batch.spreading import outcomes
from gpurare.core.remarks import collected
from gpurare.errors import InputError
from gpurare.execution.progress import Progress
from gpurare.execution.settings import Options, Settings, default_options, takes_options
from gpurare.text.tables import Row, Table, read_table

_log = logging.getLogger("gpurare")
_MANY_ROWS = 2000  # checking them takes seconds, which a log with no progress bar should explain


@dataclass(frozen=True)
class BatchReport:
    jobs: int
    resumed: int  # the jobs that an earlier run had finished
    errors: tuple[str, ...]  # one for each refused row, with its line
    seed: int


def _passed_through(rows: list[Row]) -> dict[str, str]:
    """The result column of each of the user's own columns."""
    own = dict.fromkeys(column for row in rows for column in row.cells if column not in JOB_COLUMNS)
    renamed = {}
    for column in own:
        name = column
        while name.casefold() in (*FIRST_COLUMNS, *LAST_COLUMNS) or (name != column and name in own):
            name = f"input_{name}"
        renamed[column] = name
    return renamed


def _checked(
    table: Table, defaults: dict[str, Any], seed: int, folder: Path, progress: bool | None
) -> dict[int, Job | str]:
    if len(table.rows) >= _MANY_ROWS:
        _log.warning("checking %s jobs", f"{len(table.rows):,}")
    with Progress(progress) as bar:
        checked = {}
        for number, job in enumerate(jobs_of(table, defaults, seed, folder), 1):
            checked[number] = job
            bar.show(number / len(table.rows))
    if len(table.rows) >= _MANY_ROWS:
        _log.warning("running them: records are written as they finish")
    return checked


class _Writer:
    """Turns outcomes into records, and reports what is wrong with them."""

    def __init__(self, file: ResultFile, rows: list[Row], renamed: dict[str, str], seed: int):
        self.file, self.rows, self.seed = file, rows, seed
        self.errors: dict[int, str] = {}
        self.order: list[int] = []
        self._copied = {name: name for name in ("name", "model")} | renamed

    def _cells(self, number: int) -> Record:
        return {name: self.rows[number - 1].cells.get(column) for column, name in self._copied.items()}

    def keep(self, records: list[Record]) -> None:
        """Start the file with an earlier run's records. Text that another program may have garbled is restored."""
        for record in records:
            record["batch_seed"] = self.seed
            if self.file.was_saved_again:
                record |= {name: cell for name, cell in self._cells(record["job"]).items() if not str(cell).isascii()}
        self.file.replace(records)
        self.order = [record["job"] for record in records]

    def write(self, number: int, job: Job | str, outcome: Outcome) -> None:
        row = self.rows[number - 1]
        record = {"job": number, "batch_seed": self.seed, "version": __version__, "format_version": FORMAT_VERSION}
        record |= self._cells(number) | {name: row.cells.get(name) for name in ("threshold", "level")}
        record["job_key"] = job.key if isinstance(job, Job) else None
        if isinstance(outcome, str):
            self.errors[number] = f"line {row.line}: {outcome}"
            _log.error("%s", self.errors[number])
            self.file.append([record | {"error": self.errors[number]}])
        else:
            for warning in dict.fromkeys(warning for estimate in outcome for warning in estimate.warnings):
                _log.warning("line %d: %s", row.line, warning)
            self.file.append([record | estimate.to_dict() for estimate in outcome])
        self.order.append(number)

    def sort(self) -> None:
        if self.order != sorted(self.order):
            self.file.replace(sorted(self.file.read(), key=lambda record: record["job"]))


@takes_options
def run_batch(
    jobs: str | os.PathLike[str],
    results: str | os.PathLike[str],
    *,
    resume: bool = False,
    overwrite: bool = False,
    encoding: str | None = None,
    sheet: str | None = None,
    **options: Unpack[Options],
) -> BatchReport:
    """Run the rows of a CSV, TSV, xlsx or JSON Lines file, and write CSV or JSON Lines as they finish.

    A bad row does not raise: it is logged to the logger "gpurare", and stands in the `error` column and in the report.

    Parameters
    ----------
    jobs : path
        A file with a `model`, and a `threshold` or a `level`, in each row.
    results : path
        It ends in .csv or .jsonl.
    resume, overwrite : bool
        Keep the finished jobs in `results` and run the others; or replace `results`.
    encoding, sheet : str, optional
        That of a text file which is neither Unicode nor Windows-1252; that of a workbook with jobs on several.
    **options
        Those of `tail_probability`, for each row that does not give its own. `rng` seeds the whole batch, and an
        `executor` takes whole rows.

    Returns
    -------
    BatchReport
        With the number of `jobs`, how many were `resumed`, the rows' `errors`, and the batch's `seed`.

    Examples
    --------
    >>> import gpurare as gr
    >>> with open("jobs.csv", "w") as file:
    ...     print("model;level", "Sum(lognorm(s=2), poisson(mu=100));0.999", sep="\\n", file=file)
    >>> gr.run_batch("jobs.csv", "results.csv", rng=1)
    BatchReport(jobs=1, resumed=0, errors=(), seed=1)
    """
    settings = Settings.of(options)
    given: dict[str, Any] = default_options() | options
    executor, progress = settings.executor, settings.progress
    if not all(isinstance(path, str | os.PathLike) for path in (jobs, results)):
        raise InputError("jobs and results must be the paths of files")
    source, target = Path(jobs), Path(results)
    if resume and overwrite:
        raise InputError("give either --resume or --overwrite, not both")
    with collected() as remarks:
        table = read_table(source, JOBS, encoding, sheet)
    for remark in remarks:
        _log.warning("%s", remark)
    if target.exists() and target.samefile(source):
        raise InputError("the result file cannot be the jobs file")
    if executor is None and (settings.backend != "auto" or settings.device is not None):
        open_backend(settings.backend, settings.device)
    renamed = _passed_through(table.rows)
    file = ResultFile(target, list(renamed.values()))
    with sole_writer(target):
        resuming = resume and target.exists()
        stored = file.read() if resuming else []
        seed = stored_seed(stored, target) if stored and given["rng"] is None else settings.seed
        checked = _checked(table, given, seed, source.parent, progress)
        waiting = {number: job for number, job in checked.items() if isinstance(job, Job)}
        kept = finished(stored, waiting, given["max_seconds"] or math.inf, target)
        writer, resumed = _Writer(file, table.rows, renamed, seed), {record["job"] for record in kept}
        writer.keep(kept) if resuming else file.create(overwrite)
        for number, job in checked.items():
            if isinstance(job, str):
                writer.write(number, job, job)
        waiting = {number: job for number, job in waiting.items() if number not in resumed}
        where = {name: given[name] for name in ("max_seconds", "backend", "device", "threads")}
        with Progress(progress) as bar, closing(outcomes(waiting, where, executor)) as finishing:
            for count, (number, outcome) in enumerate(finishing, 1):
                writer.write(number, waiting[number], outcome)
                bar.show(count / len(waiting))
        writer.sort()
    errors = tuple(writer.errors[number] for number in sorted(writer.errors))
    return BatchReport(len(checked), len(resumed), errors, seed)
