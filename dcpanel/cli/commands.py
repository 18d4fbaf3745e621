"""What each command does."""

from __future__ import annotations

import argparse
import io
import os
import sys
import textwrap
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

import dcpanel as dc
from dcpanel.cli.advice import FILE_FLAGS, FIT_FLAGS, STAGE2_FLAGS, flag, in_flags
from dcpanel.cli.demo import INTRODUCTION, Demo
from dcpanel.cli.output import Page, advised, check_ending, show, write
from dcpanel.cli.parser import parse
from dcpanel.cli.replication import Replication
from dcpanel.datasets import GROUPINGS
from dcpanel.inference.hypothesis import Statement
from dcpanel.report.spreadsheet import inert_frame
from dcpanel.report.table import Table
from dcpanel.report.text import WIDTH
from dcpanel.results.report_page import diagnostics, entity_tables
from dcpanel.support.files import replace_file


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    arguments = parse(sys.argv[1:] if argv is None else argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    arguments.warnings = []
    worded = in_flags if "file" in arguments else str  # other commands lack those flags

    def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
        if (text := worded(str(message))) not in arguments.warnings:
            arguments.warnings.append(text)
            print(f"warning: {text}", file=sys.stderr)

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
        text = worded(str(error)) if known else f"unexpected {error!r}. Please report it."
        print(f"error: {text}", file=sys.stderr)
        return 1
    return 0


def _demo(arguments: argparse.Namespace) -> None:
    check_ending(arguments.out)
    demo = Demo()
    print(INTRODUCTION)
    print(textwrap.fill(demo.main.formula, WIDTH, subsequent_indent="    "), end="\n\n")
    tables = list(demo.tables())
    show(tables)
    if arguments.out:
        page = Page(f"Simulated data: {demo.main.formula}", demo.main, GROUPINGS, demo.wide)
        write(arguments.out, tables, page, arguments.warnings, {"Against the truth": tables[-1:]})


def _fit(arguments: argparse.Namespace) -> None:
    check_ending(arguments.out)
    _protect(arguments.out, arguments.file, arguments.proxies, arguments.spatial_weights)
    stage2 = _given(arguments, STAGE2_FLAGS)
    if stage2 and not arguments.proxies:
        raise dc.DcpanelError(f"{flag(next(iter(stage2)))} is for Stage 2. Add --proxies FILE.")
    data = _read(arguments.file, arguments, {name: name for name in FILE_FLAGS})
    res = dc.fit(arguments.formula, data, **_given(arguments, FIT_FLAGS))
    by: list[str] = []
    for item in arguments.by:  # a comma separates names, unless it is part of a column's name
        by += [item] if item in data else item.split(",")
    wide = None
    if arguments.proxies:
        flags = {"sheet": "proxies_sheet", "dayfirst": "dayfirst", "transform": "transform"}
        wide = res.economy_wide(_read(arguments.proxies, arguments, flags), **stage2)

    parts: list[Table | Statement] = []
    for stage in (res,) if wide is None else (res, wide):
        parts.append(stage.summary())
        if by or arguments.average:
            parts.append(stage.mean_group(by or None, **_given(arguments, ["average"])).summary())
        if arguments.long_run and stage is res:
            effects = res.impacts() if arguments.spatial_weights else res.long_run()
            parts.append(effects.summary())
        if arguments.check:
            parts.append(stage.check())
        if arguments.entities:
            parts += entity_tables(stage)
    if arguments.diagnostics:
        parts += diagnostics(res)
    style = _given(arguments, ("digits", "decimals", "tails", "cautions"))
    parts = [advised(part.styled(**style) if isinstance(part, Table) else part) for part in parts]
    show(parts, arguments.format)
    if arguments.out:
        page = Page(res.formula, res, by or None, wide, has_flags=True)
        write(arguments.out, parts, page, arguments.warnings)


def _to_long(arguments: argparse.Namespace) -> None:
    _protect(arguments.out, arguments.file)
    if arguments.out and Path(arguments.out).suffix.lower() not in (".csv", ".txt"):
        raise dc.DcpanelError("to-long writes comma-separated text. End the name in .csv.")
    table = _read(arguments.file, arguments, {name: name for name in FILE_FLAGS})
    long = dc.to_long(table, **_given(arguments, ("value", "entity", "time", "indicator")))
    for note in long.attrs.get("notes", ()):
        print(f"note: {note}", file=sys.stderr)
    text = inert_frame(long).to_csv(index=False, lineterminator="\n")
    if arguments.out:
        print(f"Wrote {replace_file(arguments.out, text.encode())}", file=sys.stderr)
    else:
        print(text, end="")


def _replicate(arguments: argparse.Namespace) -> None:
    check_ending(arguments.out)
    replication = Replication(arguments.folder)
    tables = list(replication.tables())
    show(tables, arguments.format)
    if arguments.out:
        title = "Replication of Aslanidis, Bariviera, Kapetanios and Sarafidis"
        page = Page(title, replication.main, GROUPINGS, replication.wide, replication.verdict())
        write(arguments.out, tables, page, arguments.warnings, {"Beside the paper": tables})


def _montecarlo(arguments: argparse.Namespace) -> None:
    options = _given(arguments, ("design", "methods", "draws", "seed", "n_jobs", "checkpoint"))
    show([dc.monte_carlo(grid=dict(arguments.grid), **options).summary()], arguments.format)


def _read(path: str, arguments: argparse.Namespace, flags: dict[str, str]) -> pd.DataFrame:
    """`flags` maps each option of `read_table` to the argument that sets it for this file."""
    given = _given(arguments, flags.values())
    try:
        frame = dc.read_table(
            path, **{name: given[key] for name, key in flags.items() if key in given}
        )
    except dc.DcpanelError as error:
        raise dc.DcpanelError(in_flags(str(error), flags)) from None
    for note in frame.attrs["notes"]:
        print(f"note: {Path(path).name}: {in_flags(note, flags)}", file=sys.stderr)
    return frame


def _given(arguments: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    """The options that the user set; the library has the defaults."""
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def _protect(out: str | None, *sources: str | None) -> None:
    for source in filter(None, sources):
        if out and Path(out).expanduser().resolve() == Path(source).expanduser().resolve():
            raise dc.DcpanelError(f"--out would replace the input {source}. Name another file.")


_COMMANDS = {
    "demo": _demo,
    "fit": _fit,
    "to-long": _to_long,
    "replicate": _replicate,
    "montecarlo": _montecarlo,
}
