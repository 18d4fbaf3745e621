"""The commands' flags."""

from __future__ import annotations

import argparse
import ast
from typing import Any

import dcpanel as dc
from dcpanel.estimators.table import ESTIMATORS, all_options, owners
from dcpanel.selection.methods import SELECTORS
from dcpanel.simulation.studies import STUDIES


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


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="dcpanel", description=dc.__doc__)
    parser.add_argument("--version", action="version", version=f"dcpanel {dc.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary)
        if name != "montecarlo":
            sub.add_argument("--out", metavar="REPORT.html", help="also write a one-page report")
        if name != "demo":
            sub.add_argument(
                "--format", choices=["text", "markdown", "latex", "html"], default="text"
            )
        return sub

    command("demo", "run both stages on simulated data, beside the truth")
    _add_fit_arguments(command("fit", "estimate a model on a file"))
    replicate = command("replicate", "rebuild the source paper's tables from daily files")
    replicate.add_argument("folder", metavar="DIR", help="holds crypto/ and macro/")

    add = command("montecarlo", "run a simulation study").add_argument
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
    add("--estimator", choices=list(ESTIMATORS))
    add("--subset", metavar="CONDITION", help='as in "year >= 2000"')
    add("--freq", type=_number_or_text, help="the time step, if the inferred one is wrong")
    for name, option in all_options().items():
        takes = option.metadata["takes"]
        kind = (
            switch
            if takes == (False, True)
            else {"type": int}
            if takes is int
            else {"choices": takes}
        )
        add(
            f"--{name.replace('_', '-')}",
            help=f"{', '.join(owners(name))}: {option.metadata['help']}",
            **kind,
        )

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
