"""The `dcpanel` command."""

from __future__ import annotations

import argparse
import ast
import io
import os
import sys
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

import dcpanel as dc
from dcpanel.datasets import GROUPINGS
from dcpanel.demo import Demo
from dcpanel.replication import Replication
from dcpanel.report.page import Section, fit_sections, write_page
from dcpanel.report.table import Table
from dcpanel.selection.methods import SELECTORS
from dcpanel.simulation.studies import STUDIES

_FIT_OPTIONS = (
    *("entity", "time", "estimator", "vcov", "subset", "time_effects", "unidentified", "freq"),
    *("first_stage", "error_factors", "cce_lags"),
)
_FILE_OPTIONS = (
    "sheet",
    "header",
    "encoding",
    "delimiter",
    "decimal",
    "dayfirst",
    "missing",
    "text",
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    arguments = _parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    arguments.warnings = []

    def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in arguments.warnings:
            arguments.warnings.append(str(message))
            print(f"warning: {message}", file=sys.stderr)

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", dc.DcpanelWarning)
            warnings.showwarning = show_warning
            arguments.run(arguments)
    except BrokenPipeError:  # as in: dcpanel demo | head
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 130
    except Exception as error:
        known = isinstance(error, dc.DcpanelError)
        print(
            f"error: {error if known else f'unexpected {error!r}. Please report it.'}",
            file=sys.stderr,
        )
        return 1
    return 0


def _demo(arguments: argparse.Namespace) -> None:
    demo = Demo()
    print(f"Simulated data: every number and asset name is invented.\n\n{demo.main.formula}\n")
    _print(demo.tables())
    if arguments.out:
        sections = {
            "Against the truth": [demo.against_truth()],
            **fit_sections(demo.main, GROUPINGS, demo.wide),
        }
        _write(arguments, f"Simulated data: {demo.main.formula}", sections)


def _fit(arguments: argparse.Namespace) -> None:
    for source in filter(None, (arguments.file, arguments.proxies)):
        if arguments.out and Path(arguments.out).resolve() == Path(source).resolve():
            raise dc.DcpanelError(f"--out would replace the input {source}. Name another file.")
    stage2 = _given(arguments, ("candidates", "method", "aggregate"))
    if stage2 and not arguments.proxies:
        raise dc.DcpanelError(f"--{next(iter(stage2))} is for Stage 2. Add --proxies FILE.")
    data = _read(arguments.file, arguments, {name: name for name in _FILE_OPTIONS})
    res = dc.fit(arguments.formula, data, **_given(arguments, _FIT_OPTIONS))
    by = [name for item in arguments.by for name in ([item] if item in data else item.split(","))]
    wide = None
    if arguments.proxies:
        flags = {"sheet": "proxies_sheet", "dayfirst": "dayfirst", "transform": "transform"}
        wide = res.economy_wide(_read(arguments.proxies, arguments, flags), **stage2)

    tables = []
    for stage in (res,) if wide is None else (res, wide):
        tables += [stage.summary(), *([stage.mean_group(by).summary()] if by else [])]
    _print(
        [table.styled(**_given(arguments, ("digits", "tails"))) for table in tables],
        arguments.format,
    )
    if arguments.out:
        _write(arguments, res.formula, fit_sections(res, by or None, wide))


def _replicate(arguments: argparse.Namespace) -> None:
    replication = Replication(arguments.folder)
    tables = list(replication.tables())
    _print(tables, arguments.format)
    if arguments.out:
        sections = {
            "Beside the paper": tables,
            **fit_sections(replication.main, GROUPINGS, replication.wide),
        }
        _write(arguments, "Replication of Aslanidis, Bariviera, Kapetanios and Sarafidis", sections)


def _montecarlo(arguments: argparse.Namespace) -> None:
    options = _given(arguments, ("design", "methods", "draws", "seed", "n_jobs", "checkpoint"))
    _print([dc.monte_carlo(grid=dict(arguments.grid), **options).summary()], arguments.format)


def _read(path: str, arguments: argparse.Namespace, flags: dict[str, str]) -> pd.DataFrame:
    """`flags` maps each option of `read_table` to the argument that sets it for this file."""
    given = _given(arguments, flags.values())
    try:
        frame = dc.read_table(
            path, **{name: given[flag] for name, flag in flags.items() if flag in given}
        )
    except dc.DcpanelError as error:
        named = [
            f"--{flag.replace('_', '-')}"
            for name, flag in flags.items()
            if f"{name}=" in str(error)
        ]
        hint = " or ".join(named).replace("--dayfirst", "--dayfirst or --no-dayfirst")
        raise dc.DcpanelError(f"{error} On the command line: {hint}." if named else error) from None
    for note in frame.attrs["notes"]:
        print(f"note: {Path(path).name}: {note}", file=sys.stderr)
    return frame


def _given(arguments: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    """The options that the user set; the library has the defaults."""
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def _print(tables: Iterable[Table], form: str = "text") -> None:
    print("\n\n".join(getattr(table, f"to_{form}")() for table in tables))


def _write(arguments: argparse.Namespace, title: str, sections: dict[str, Section]) -> None:
    write_page(arguments.out, title, sections, arguments.warnings)
    print(f"Wrote {arguments.out}", file=sys.stderr)


def _number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _axis(text: str) -> tuple[str, Any]:
    name, _, values = text.partition("=")
    try:
        return name, ast.literal_eval(values)
    except (SyntaxError, ValueError) as error:
        raise argparse.ArgumentTypeError(f"write an axis as T=25,50, not {text!r}") from error


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="dcpanel", description=dc.__doc__)
    parser.add_argument("--version", action="version", version=f"dcpanel {dc.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, run: Any, summary: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary)
        sub.set_defaults(run=run)
        if name != "montecarlo":
            sub.add_argument("--out", metavar="REPORT.html", help="also write a one-page report")
        if name != "demo":
            sub.add_argument(
                "--format", choices=["text", "markdown", "latex", "html"], default="text"
            )
        return sub

    command("demo", _demo, "run both stages on simulated data, beside the truth")
    _add_fit_arguments(command("fit", _fit, "estimate a model on a file"))
    replicate = command(
        "replicate", _replicate, "rebuild the source paper's tables from daily files"
    )
    replicate.add_argument("folder", metavar="DIR", help="holds crypto/ and macro/")

    add = command("montecarlo", _montecarlo, "run a simulation study").add_argument
    add("--design", choices=list(STUDIES), help="default: paper")
    add("--methods", nargs="+", metavar="METHOD", help="selectors (default: mtb joint)")
    add("--draws", type=int, help="per cell (default: 500)")
    add("--seed", type=int)
    add(
        "--grid", nargs="+", type=_axis, default=[], metavar="AXIS=VALUES", help="as in T=25,50 r=2"
    )
    add("--n-jobs", type=int, help="workers; -1 for all cores")
    add("--checkpoint", metavar="FILE", help="keeps finished cells, so that a rerun resumes")
    return parser


def _add_fit_arguments(parser: argparse.ArgumentParser) -> None:
    switch: dict[str, Any] = {"action": "store_true", "default": None}
    add = parser.add_argument
    add(
        "file",
        metavar="FILE",
        help="CSV, TSV, Excel, Stata or Parquet; one row per entity and period",
    )
    add("formula", metavar="FORMULA", help='in quotes: "y ~ L.y + x | instruments(z, lags=2)"')
    add("--entity", required=True, metavar="COLUMN")
    add("--time", required=True, metavar="COLUMN")
    add("--by", nargs="+", action="extend", default=[], metavar="COLUMN", help="compare groups")
    add("--digits", type=int, help="significant digits")
    add("--tails", type=int, choices=[1, 2])

    add = parser.add_argument_group("model").add_argument
    add("--estimator", choices=["mg", "pooled", "cce"])
    add("--vcov", choices=["mean_group", "two_way"])
    add("--subset", metavar="CONDITION", help='as in "year >= 2000"')
    add("--time-effects", **switch)
    add("--unidentified", choices=["omit", "zero"])
    add("--freq", type=_number_or_text, help="the time step, if the inferred one is wrong")
    add("--first-stage", **switch, help="pooled: stop at the first stage")
    add("--error-factors", type=int, metavar="K", help="pooled: factors in the errors")
    add("--cce-lags", type=int, metavar="P", help="cce: lags of the averages")

    add = parser.add_argument_group("Stage 2").add_argument
    add("--proxies", metavar="FILE", help="low-frequency indicators, with a column of dates")
    add("--candidates", metavar="TERMS", help='as in "log(gepu) + D.umcsent"')
    add("--method", choices=list(SELECTORS))
    add("--aggregate", choices=["mean", "median"])
    add("--proxies-sheet", metavar="NAME")
    add("--transform", **switch, help="apply the proxies' FRED-MD codes")

    add = parser.add_argument_group("reading FILE, where a message asks for it").add_argument
    add("--sheet", metavar="NAME")
    add("--header", type=int, metavar="LINE")
    add("--encoding")
    add("--delimiter")
    add("--decimal", choices=[".", ","], metavar="MARK")
    add("--dayfirst", action=argparse.BooleanOptionalAction)
    add("--missing", nargs="+", metavar="VALUE")
    add("--text", nargs="+", metavar="COLUMN")
