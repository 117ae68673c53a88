"""The commands and their flags."""

import argparse
import re

from gpurare import __version__

_MODEL = 'as in Python without prefixes, such as "Sum(lognorm(s=2), poisson(mu=100))"'


def _estimating_flags(command: argparse.ArgumentParser) -> None:
    command.add_argument("--method", default="auto", help="an estimator's name (default: auto)")
    command.add_argument("--rtol", default="1e-3", help="run until this relative standard error (default: 1e-3)")
    command.add_argument("--replicates", help="run this many instead")
    command.add_argument("--max-seconds", default="60", help="stop here and warn; inf lifts it (default: 60)")
    command.add_argument("--seed", help="repeats a run")
    command.add_argument(
        "--backend", default="auto", help="cuda, cpu or numpy (default: the GPU where it pays, else the CPU)"
    )
    command.add_argument("--precision", default="auto", help="single or double (default: single where it is safe)")
    command.add_argument("--device", type=int, help="which GPU")
    command.add_argument("--threads", type=int, help="how many CPU threads (default: all)")
    command.add_argument("--scheduler", metavar="ADDRESS", help="spread the work over a Dask cluster")


def _model_or_parts(command: argparse.ArgumentParser, has_parts: bool) -> None:
    if not has_parts:
        command.add_argument("model", help=_MODEL)
    command.add_argument(
        "--parts", metavar="FILE", help="in place of the model: a portfolio, with a name and a model in each row"
    )
    command.add_argument("--dependence", metavar="COPULA", help='joins the parts, such as "GaussianCopula(0.3)"')
    command.add_argument("--encoding", help="of a parts or data file that is neither Unicode nor Windows-1252")
    command.add_argument("--sheet", help="of a workbook with parts or data on several")


def parsed(argv: list[str]) -> argparse.Namespace:
    """An optional positional argument would keep flags from standing between the others, so there are two parsers."""
    return parser(any(word.partition("=")[0] == "--parts" for word in argv)).parse_args(argv)


def parser(has_parts: bool = False) -> argparse.ArgumentParser:
    root = argparse.ArgumentParser(
        prog="gpurare",
        description="Very small tail probabilities of heavy-tailed sums and random walks.",
        epilog='example: gpurare tail "Sum(lognorm(s=2), poisson(mu=100))" 1e5 1e7',
        allow_abbrev=False,
    )
    root.add_argument("--version", action="version", version=f"gpurare {__version__}")
    commands = root.add_subparsers(dest="command", required=True)

    def add(name: str, purpose: str) -> argparse.ArgumentParser:
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        command._negative_number_matcher = re.compile(r"-(\.?\d|inf)")  # argparse takes -1e5 for a flag
        return command

    tail = add("tail", "the probability of exceeding each threshold")
    _model_or_parts(tail, has_parts)
    tail.add_argument("thresholds", nargs="+", metavar="threshold")
    tail.add_argument("--plot", metavar="FILE", help="also draw the curve, as PNG, SVG or PDF")

    risk = add("risk", "value at risk and expected shortfall at each level")
    _model_or_parts(risk, has_parts)
    risk.add_argument("levels", nargs="+", metavar="level", help="such as 0.999 or 99.9%%")
    risk.add_argument("--contributions", action="store_true", help="also each part's share of the shortfall")
    risk.add_argument("--plot", metavar="FILE", help="draw those shares, as PNG, SVG or PDF")

    mean = add("mean", "the expected value, such as a layer's pure premium")
    _model_or_parts(mean, has_parts)

    summary = add("summary", "the mean, the standard deviation, and VaR and shortfall by return period")
    _model_or_parts(summary, has_parts)
    summary.add_argument("--periods", nargs="+", metavar="YEARS", help="return periods (default: 2 to 1000)")
    summary.add_argument("--plot", metavar="FILE", help="also draw the table, as PNG, SVG or PDF")

    batch = add("batch", "run a file of jobs")
    batch.add_argument("jobs", help="CSV, TSV, xlsx or JSON Lines, with a model and a threshold or level in each row")
    batch.add_argument("-o", "--output", required=True, metavar="RESULTS", help="a .csv or .jsonl file")
    batch.add_argument("--resume", action="store_true", help="run only what RESULTS lacks")
    batch.add_argument("--overwrite", action="store_true", help="replace RESULTS")
    batch.add_argument("--encoding", help="of a text file that is neither Unicode nor Windows-1252")
    batch.add_argument("--sheet", help="of a workbook with jobs on several")

    check = add("check", "compare this machine's back ends with the NumPy oracle and with known values")
    check.add_argument("--backend", help="only this one (default: all that are available)")
    check.add_argument("--device", type=int, help="which GPU")

    info = add("info", "back ends, devices and versions")
    for command in (tail, risk, mean, summary, batch):
        _estimating_flags(command)
    for command in (tail, risk, mean, summary, check, info):
        command.add_argument("--json", action="store_true", help="print one JSON object per line")
    return root
