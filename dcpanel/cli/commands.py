"""What each command does."""

import argparse
import contextlib
import io
import os
import sys
import textwrap
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

import dcpanel as dc
from dcpanel import datasets
from dcpanel.cli.advice import Flags, flag
from dcpanel.cli.parser import parse
from dcpanel.cli.replication import Replication
from dcpanel.datasets import GROUPINGS
from dcpanel.errors import DcpanelError
from dcpanel.estimators.method import OPTIONS
from dcpanel.fitted import FitResults
from dcpanel.hypothesis import Statement
from dcpanel.model import fit
from dcpanel.report.spreadsheet import inert_frame
from dcpanel.report.table import Table, frame_table
from dcpanel.report.text import WIDTH
from dcpanel.report_page import (
    Section,
    diagnostics,
    entity_tables,
    fit_sections,
    verdict,
    write_page,
)
from dcpanel.stage2.results import EconomyWideResults
from dcpanel.support.files import replace_file

INTRODUCTION = """\
Simulated data: every number and asset name is invented.

We follow 40 crypto assets over 156 weeks. Stage 1 relates an asset's return (r)
to its last return (L.r), its illiquidity (ILQ), its volatility (VLT) and ten
market series. An unobserved factor moves all the assets at once, so Stage 1
removes it from the instruments, which are volume (VLM) and volatility. Stage 2
then searches 35 monthly indicators for those that track the factor.

docs/summary.md explains every line below. The formula is:
"""
_FIT_FLAGS = ("entity", "time", "estimator", "subset", "freq", "spatial_weights", *OPTIONS)
_STAGE2_FLAGS = ("candidates", "method", "aggregate", "net_of_market")
_FILE_FLAGS = {
    name: name
    for name in (
        *("sheet", "block", "header", "rows", "names", "encoding", "delimiter", "decimal"),
        *("dayfirst", "missing", "text"),
    )
}
_TEXTS = {".tex": "latex", ".md": "markdown", ".txt": "text"}
_FILES = {".csv": Table.to_csv, ".xlsx": Table.to_excel, ".docx": Table.to_docx}


class Demo:
    def __init__(self) -> None:
        panel = datasets.simulated_panel()
        self.main = fit(datasets.SIMULATED_FORMULA, panel, entity="asset", time="week")
        self.wide = self.main.economy_wide(datasets.simulated_proxies())

    def tables(self) -> Iterator[Table]:
        yield self.main.summary()
        yield self.main.mean_group("stable").summary()
        yield self.wide.summary()
        yield self.against_truth()

    def against_truth(self) -> Table:
        truth = datasets.simulated_truth().mean().drop("Intercept")
        estimates = pd.concat([self.main.tidy(), self.wide.tidy()]).drop("Intercept")
        drivers = truth.index.difference(self.main.params.index)
        terms = truth.index.union(estimates.index, sort=False)
        frame = estimates.reindex(terms)[["estimate", "std_error", "lower", "upper"]]
        frame.insert(0, "truth", truth.reindex(terms, fill_value=0.0))
        notes = [
            "The truth is the mean of the 40 simulated assets' coefficients.",
            f"Proxies that drive the latent risk: {', '.join(drivers)}.",
            f"Proxies that Stage 2 selected: {', '.join(sorted(self.wide.selected))}.",
        ]
        title = "Simulated data: estimates and 95% intervals beside the truth"
        return frame_table(title, frame, notes=notes).styled(digits=3)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    arguments = parse(sys.argv[1:] if argv is None else argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    arguments.warnings = []
    # Only the commands that read a file have the flags that advice would name.
    wording = Flags().in_force() if "file" in arguments else contextlib.nullcontext()

    def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
        if (text := str(message)) not in arguments.warnings:
            arguments.warnings.append(text)
            print(f"warning: {text}", file=sys.stderr)

    try:
        with wording, warnings.catch_warnings():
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
        text = str(error) if known else f"unexpected {error!r}. Please report it."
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
    stage2 = _given(arguments, _STAGE2_FLAGS)
    if stage2 and not arguments.proxies:
        raise dc.DcpanelError(f"{flag(next(iter(stage2)))} is for Stage 2. Add --proxies FILE.")
    data = _read(arguments.file, arguments, _FILE_FLAGS)
    res = dc.fit(arguments.formula, data, **_given(arguments, _FIT_FLAGS))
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
    parts = [part.styled(**style) if isinstance(part, Table) else part for part in parts]
    show(parts, arguments.format)
    if arguments.out:
        page = Page(res.formula, res, by or None, wide)
        write(arguments.out, parts, page, arguments.warnings)


def _to_long(arguments: argparse.Namespace) -> None:
    _protect(arguments.out, arguments.file)
    if arguments.out and Path(arguments.out).suffix.lower() not in (".csv", ".txt"):
        raise dc.DcpanelError("to-long writes comma-separated text. End the name in .csv.")
    table = _read(arguments.file, arguments, _FILE_FLAGS)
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
    with Flags(flags).in_force():
        frame = dc.read_table(
            path, **{name: given[key] for name, key in flags.items() if key in given}
        )
    for note in frame.attrs["notes"]:
        print(f"note: {Path(path).name}: {note}", file=sys.stderr)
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


@dataclass(frozen=True)
class Page:
    title: str
    res: FitResults
    by: Any
    wide: EconomyWideResults | None
    verdict: Sequence[str] = ()


def show(parts: Sequence[Table | Statement], form: str = "text") -> None:
    print(_text(parts, form))


def check_ending(path: str | None) -> None:
    endings = [*_TEXTS, *_FILES, ".html", ".htm"]
    if path is not None and Path(path).suffix.lower() not in endings:
        raise DcpanelError(
            f"--out cannot write {path}. End the name in one of {', '.join(endings)}."
        )


def write(
    path: str,
    parts: Sequence[Table | Statement],
    page: Page,
    warnings: Sequence[str],
    opening: Mapping[str, Section] | None = None,
) -> None:
    """Write `parts` in the format that the file's ending names. For HTML, write the `page`."""
    ending = Path(path).suffix.lower()
    if ending in _TEXTS:
        replace_file(path, f"{_text(parts, _TEXTS[ending])}\n".encode())
    elif ending in _FILES:
        first, *others = _tables(parts)
        book = replace(first, more=[*first.more, *others])
        _FILES[ending](book, path)
    else:
        checks = [stage.check() for stage in (page.res, page.wide) if stage is not None]
        sections = {**(opening or {}), **fit_sections(page.res, page.by, page.wide, checks)}
        write_page(path, page.title, sections, [*page.verdict, *verdict(checks)], warnings)
    print(f"Wrote {path}", file=sys.stderr)


def _text(parts: Sequence[Table | Statement], form: str) -> str:
    if form == "text":
        return "\n\n".join(map(str, parts))
    return "\n\n".join(getattr(table, f"to_{form}")() for table in _tables(parts))


def _tables(parts: Sequence[Table | Statement]) -> list[Table]:
    """The tables among `parts`, then one that holds the tests that are given as sentences."""
    tables = [part for part in parts if isinstance(part, Table)]
    rows = [[part.name, part.outcome] for part in parts if isinstance(part, Statement)]
    if rows:
        tables.append(Table("Tests", ["Test", "Result"], rows, pd.DataFrame(rows), prose=True))
    return tables
