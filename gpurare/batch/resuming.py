"""Decides which of an earlier run's records are kept, and which jobs run again."""

import logging
import math
from collections import defaultdict
from decimal import Decimal, InvalidOperation
from pathlib import Path

from gpurare.batch.jobs import Job
from gpurare.batch.result_file import Record
from gpurare.errors import InputError

_log = logging.getLogger("gpurare")
_FULL_DIGITS = 15  # what a spreadsheet keeps of a number that it does not round for display
_HARMLESS_ROUNDING = 0.01  # of the standard error


def stored_seed(stored: list[Record], path: Path) -> int:
    """That of the earlier run."""
    seed = stored[0]["batch_seed"]
    if not isinstance(seed, int):
        raise InputError(
            f"cannot resume: a spreadsheet has saved {path} again and rounded its seed to {seed!r:.40}. "
            "Give the seed that the first run printed, with --seed"
        )
    return seed


def _is_rounded(record: Record) -> bool:
    """Whether a spreadsheet has saved the value as it showed it, with fewer digits than its error supports."""
    text = record["value"]
    try:
        if not isinstance(text, str) or repr(float(text)) == text or not math.isfinite(float(text)):
            return False
        _, digits, exponent = Decimal(text).as_tuple()
        return len(digits) < _FULL_DIGITS and 10.0 ** int(exponent) > _HARMLESS_ROUNDING * float(
            record["standard_error"]
        )
    except (ValueError, InvalidOperation, OverflowError):
        return True


def _seconds_before_time_out(records: list[Record]) -> float | None:
    """How long the job had, if that was too short."""
    late = [r for r in records if str(r["converged"]) == "False" and "max_seconds" in str(r["warnings"])]
    return min(float(record["seconds"]) for record in late) if late else None


def finished(stored: list[Record], jobs: dict[int, Job], max_seconds: float, path: Path) -> list[Record]:
    """The stored results that are whole. Refused rows are tried again, since they may have been mended."""
    by_job = defaultdict(list)
    for record in stored:
        if record.get("error"):
            continue
        if record["job"] not in jobs or jobs[record["job"]].key != record["job_key"]:
            raise InputError(
                f"cannot resume: job {record['job']} in {path} was run from another row, seed, options or data. "
                "Restore them, or write to a new file"
            )
        by_job[record["job"]].append(record)
    kept, rounded = [], 0
    for number, records in by_job.items():
        records = list({record["quantity"]: record for record in records}.values())
        if len(records) < len(jobs[number].quantities):
            continue
        if any(map(_is_rounded, records)):
            rounded += 1
            continue
        if (seconds := _seconds_before_time_out(records)) is not None:
            if seconds < max_seconds:
                _log.warning("job %d ran out of time after %.3g s, and now runs again with more", number, seconds)
                continue
            _log.warning(
                "job %d ran out of time after %.3g s and is kept as it is: a larger --max-seconds runs it again",
                number,
                seconds,
            )
        kept += [record | {"seed": jobs[number].seed} for record in records]
    if rounded:
        _log.warning("a spreadsheet has rounded the values of %d jobs in %s, so they run again", rounded, path)
    return kept
