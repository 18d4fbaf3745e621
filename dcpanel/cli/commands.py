"""What each command does."""

from __future__ import annotations

import argparse
import io
import os
import sys
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

import dcpanel as dc
from dcpanel.cli.demo import ROBUST, Demo
from dcpanel.cli.parser import make_parser
from dcpanel.cli.replication import Replication
from dcpanel.datasets import GROUPINGS
from dcpanel.estimators.table import all_options
from dcpanel.report.page import Section, write_page
from dcpanel.report.table import Table
from dcpanel.results.sections import fit_sections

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
    arguments = make_parser().parse_args(argv)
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
            _COMMANDS[arguments.command](arguments)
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
    print(f"{ROBUST}\n")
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
    options = ("entity", "time", "estimator", "subset", "freq", *all_options())
    res = dc.fit(arguments.formula, data, **_given(arguments, options))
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


_COMMANDS = {"demo": _demo, "fit": _fit, "replicate": _replicate, "montecarlo": _montecarlo}
