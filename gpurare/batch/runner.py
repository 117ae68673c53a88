"""Runs a batch: checks every row, keeps what an earlier run finished, and does the rest."""

import logging
import os
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gpurare import __version__
from gpurare.backends import open_backend
from gpurare.batch.jobs import Job, jobs_of, run_job
from gpurare.batch.reading import JOB_COLUMNS, Row, read_table
from gpurare.batch.result_file import FIRST_COLUMNS, FORMAT_VERSION, LAST_COLUMNS, Record, ResultFile
from gpurare.errors import InputError
from gpurare.estimation.pools import as_finished, standard_executor
from gpurare.estimation.progress import Progress
from gpurare.estimation.results import Estimate
from gpurare.estimation.settings import Settings
from gpurare.methods.base import Method

_log = logging.getLogger("gpurare")
Outcome = list[Estimate] | str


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


def _finished(stored: list[Record], jobs: dict[int, Job], path: Path) -> list[Record]:
    """The stored results that are whole. Refused rows are tried again, since they may have been mended."""
    results = [record for record in stored if not record.get("error")]
    for record in results:
        if record["job"] not in jobs or jobs[record["job"]].key != record["job_key"]:
            raise InputError(
                f"cannot resume: job {record['job']} in {path} was run from another row, seed or options. "
                "Restore them, or write to a new file"
            )
    written = Counter(record["job"] for record in results)
    return [record for record in results if written[record["job"]] >= len(jobs[record["job"]].quantities)]


def _outcomes(jobs: dict[int, Job], where: dict[str, Any], executor: Any) -> Iterator[tuple[int, Outcome]]:
    if executor is None:
        return ((number, run_job(job, where)) for number, job in jobs.items())
    pool, workers = standard_executor(executor)
    where = where | {"threads": where["threads"] or 1}
    return as_finished(lambda number: pool.submit(run_job, jobs[number], where), jobs, 2 * workers)


def run_batch(
    jobs: str | os.PathLike[str],
    results: str | os.PathLike[str],
    *,
    resume: bool = False,
    overwrite: bool = False,
    encoding: str | None = None,
    sheet: str | None = None,
    method: str | Method = "auto",
    rtol: float = 1e-3,
    replicates: int | None = None,
    max_seconds: float | None = 60,
    backend: str = "auto",
    device: int | None = None,
    threads: int | None = None,
    rng: Any = None,
    executor: Any = None,
    progress: bool | None = None,
) -> BatchReport:
    """Run the rows of a CSV, TSV, xlsx or JSON Lines file, and write CSV or JSON Lines as they finish.

    resume: keep the finished jobs in `results` and run the others. overwrite: replace `results`.
    encoding: that of a text file which is neither Unicode nor Windows-1252. sheet: that of a workbook.

    The other options are those of `tail_probability`, and hold for each row that does not give its
    own. `rng` seeds the whole batch, and an `executor` takes whole rows. A bad row does not raise:
    it is logged to the logger "gpurare", and stands in the `error` column and in the report.
    """
    settings = Settings.checked(
        method, rtol, replicates, max_seconds, backend, device, threads, rng, executor, progress
    )
    if not all(isinstance(path, str | os.PathLike) for path in (jobs, results)):
        raise InputError("jobs and results must be the paths of files")
    source, target = Path(jobs), Path(results)
    if resume and overwrite:
        raise InputError("give either --resume or --overwrite, not both")
    table = read_table(source, encoding, sheet)
    if target.exists() and target.samefile(source):
        raise InputError("the result file cannot be the jobs file")
    if executor is None:
        open_backend(settings.backend, settings.device)
    renamed = _passed_through(table.rows)
    file, resuming = ResultFile(target, list(renamed.values())), resume and target.exists()
    stored = file.read() if resuming else []
    seed = stored[0]["batch_seed"] if stored and rng is None else settings.seed
    checked = dict(enumerate(jobs_of(table, {"method": method, "rtol": rtol, "replicates": replicates}, seed), 1))
    waiting = {number: job for number, job in checked.items() if isinstance(job, Job)}
    kept, errors = _finished(stored, waiting, target), {}
    file.replace(kept) if resuming else file.create(overwrite)
    resumed = {record["job"] for record in kept}
    order = [record["job"] for record in kept]

    def write(number: int, outcome: Outcome) -> None:
        row, job = table.rows[number - 1], checked[number]
        record = {"job": number, "batch_seed": seed, "version": __version__, "format_version": FORMAT_VERSION}
        record |= {name: row.cells.get(name) for name in ("name", "model", "threshold", "level")}
        record |= {name: row.cells.get(column) for column, name in renamed.items()}
        record["job_key"] = job.key if isinstance(job, Job) else None
        if isinstance(outcome, str):
            errors[number] = f"line {row.line}: {outcome}"
            _log.error("%s", errors[number])
            file.append([record | {"error": errors[number]}])
        else:
            for warning in dict.fromkeys(warning for estimate in outcome for warning in estimate.warnings):
                _log.warning("line %d: %s", row.line, warning)
            file.append([record | estimate.to_dict() for estimate in outcome])
        order.append(number)

    for number, job in checked.items():
        if isinstance(job, str):
            write(number, job)
    waiting = {number: job for number, job in waiting.items() if number not in resumed}
    where = {"max_seconds": max_seconds, "backend": backend, "device": device, "threads": threads}
    bar = Progress(progress)
    try:
        for count, (number, outcome) in enumerate(_outcomes(waiting, where, executor), 1):
            write(number, outcome)
            bar.show(count / len(waiting))
    finally:
        bar.close()
    if order != sorted(order):
        file.replace(sorted(file.read(), key=lambda record: record["job"]))
    return BatchReport(len(checked), len(resumed), tuple(errors[number] for number in sorted(errors)), seed)
