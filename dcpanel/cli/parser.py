"""The commands' flags."""

import argparse
import ast
from collections.abc import Callable, Sequence
from dataclasses import Field
from typing import Any

import dcpanel as dc
from dcpanel.cli.advice import flag
from dcpanel.estimators.method import OPTIONS
from dcpanel.estimators.table import ESTIMATORS, owners
from dcpanel.simulation.studies import STUDIES
from dcpanel.stage2.selectors import SELECTORS

_BY_PRESET = {"iv": "fuller", "vcov": "two_way"}


def _number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _count_or_text(text: str) -> int | str:
    return int(text) if text.isdigit() else text


def _names(text: str) -> str | list[str]:
    return text.split(",") if "," in text else text


def _axis(text: str) -> tuple[str, Any]:
    name, _, values = text.partition("=")
    try:
        return name, ast.literal_eval(values)
    except (SyntaxError, ValueError) as error:
        raise argparse.ArgumentTypeError(f"write an axis as T=25,50, not {text!r}") from error


def _switch(add: Callable[..., Any], name: str, help: str) -> None:
    add(name, action="store_true", default=None, help=f"{help} (default: off)")


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """`--time-effects` is a switch that may precede FILE, so only `demean` joins it."""
    words = "\0".join(argv).replace("--time-effects\0demean", "--time-effects=demean")
    return make_parser().parse_args(words.split("\0") if argv else [])


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="dcpanel", description=dc.__doc__)
    parser.add_argument("--version", action="version", version=f"dcpanel {dc.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary)
        if name in ("demo", "fit", "replicate"):
            sub.add_argument(
                "--out",
                metavar="FILE",
                help="also write the tables to a .tex, .md, .txt, .csv, .xlsx or .docx file, or "
                "a one-page report to a .html file (default: print only)",
            )
        if name in ("fit", "replicate", "montecarlo"):
            sub.add_argument(
                "--format",
                choices=["text", "markdown", "latex", "html"],
                default="text",
                help="how to print the tables (default: text)",
            )
        return sub

    command("demo", "run both stages on simulated data, beside the truth")
    fit = command("fit", "estimate a model on a file")
    for add_arguments in (_add_model, _add_output, _add_stage2, _add_reading):
        add_arguments(fit)
    _add_to_long(command("to-long", "turn a wide file into one row per entity and period"))
    replicate = command("replicate", "rebuild the source paper's tables from daily files")
    replicate.add_argument("folder", metavar="DIR", help="holds crypto/ and macro/")
    _add_study(command("montecarlo", "run a simulation study"))
    return parser


def _add_model(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", help="text, Excel, Stata and more; one row per entity and period")
    add("formula", metavar="FORMULA", help='in quotes: "y ~ L.y + x | instruments(z, lags=2)"')
    add("--entity", required=True, metavar="COLUMN", help="the column of entities (required)")
    add("--time", required=True, metavar="COLUMN", help="the column of periods (required)")

    add = parser.add_argument_group("model").add_argument
    described = "; ".join(
        f"{name}: {kind.instrumented_title or kind.title}" for name, kind in ESTIMATORS.items()
    )
    add("--estimator", choices=list(ESTIMATORS), help=f"{described} (default: mg)")
    add("--subset", metavar="CONDITION", help='as in "year >= 2000" (default: all rows)')
    add("--freq", type=_number_or_text, help="the time step, such as 5 or M (default: inferred)")
    add("--spatial-weights", metavar="FILE", help="the matrix behind W.x (default: none)")
    for name, option in OPTIONS.items():
        _add_option(add, name, option)


def _add_option(add: Callable[..., Any], name: str, option: Field[Any]) -> None:
    """The flag for one option of the estimators."""
    takes, help = option.metadata["takes"], option.metadata["help"]
    if len(owners(name)) < len(ESTIMATORS):
        help = f"{', '.join(owners(name))}: {help}"
    inferred = f"{help} (default: from the model)"
    if takes is list:
        add(flag(name), help=inferred, metavar="TERMS")
    elif takes is str:
        add(flag(name), help=f"{help} (default: none)", metavar="COLUMN")
    elif takes is set:
        add(
            flag(name),
            help=f"{help} (default: none)",
            metavar="A[,B]",
            type=_names,
            action="extend",
        )
    elif takes == (True, False):
        add(flag(name), help=f"{help} (default: on)", action=argparse.BooleanOptionalAction)
    elif takes == (None, False, True):
        add(flag(name), help=f"{help} (default: neither)", action=argparse.BooleanOptionalAction)
    elif takes is int:
        add(flag(name), help=inferred, metavar="N", type=int)
    elif takes is dict:
        add(flag(name), help=inferred, metavar="N", type=_counts)
    elif takes[:2] == (False, True):
        _switch(add, flag(name), help)
        for word in takes[2:]:
            named = f"{flag(name)}={word}"
            add(named, dest=name, action="store_const", const=word, help="see above (default: off)")
    else:
        default = _BY_PRESET.get(name, option.default)
        add(flag(name), choices=takes, help=f"{help} (default: {default})")


def _counts(text: str) -> int | dict[str, int]:
    """One number, or one for each variable."""
    if "=" not in text:
        return int(text)
    pairs = (item.rpartition("=") for item in text.split(","))
    return {name.strip(): int(count) for name, _, count in pairs}


def _add_output(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("what to print").add_argument
    _switch(add, "--check", "whether the numbers can be trusted")
    _switch(add, "--diagnostics", "the tests, and the entities left out")
    _switch(add, "--entities", "each entity's coefficients and standard errors")
    _switch(add, "--long-run", "long-run effects, or a spatial model's impacts")
    add(
        "--by",
        nargs="+",
        action="extend",
        default=[],
        metavar="COLUMN",
        help="compare these groups (default: none)",
    )
    add(
        "--average",
        choices=["mean", "median", "trimmed", "robust"],
        help="of the entities' coefficients (default: mean)",
    )
    add("--digits", type=int, metavar="N", help="significant digits (default: 5; 3 for groups)")
    add("--decimals", type=int, metavar="N", help="fixed decimals instead (default: none)")
    add(
        "--no-cautions",
        dest="cautions",
        action="store_const",
        const=False,
        help="leave the failed checks and warnings out of the tables (default: off)",
    )
    add("--tails", type=int, choices=[1, 2], help="of the tests (default: 2)")


def _add_stage2(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("Stage 2").add_argument
    add("--proxies", metavar="FILE", help="slow indicators, with a column of dates (default: none)")
    add("--candidates", metavar="TERMS", help='as in "log(gepu) + D.umcsent" (default: all)')
    add(
        "--method",
        choices=list(SELECTORS),
        help="the selector (default: combined; mtb with --preset paper)",
    )
    add("--aggregate", choices=["mean", "median"], help="over a proxy's period (default: mean)")
    add(
        "--net-of-market",
        action=argparse.BooleanOptionalAction,
        help="take the market terms out of the proxies (default: on; off with --preset paper)",
    )
    add("--proxies-sheet", metavar="NAME", help="their sheet in a workbook (default: detected)")
    _switch(add, "--transform", "apply the proxies' FRED-MD codes")


def _add_reading(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading FILE, where a message asks for it")

    def add(name: str, help: str, default: str = "detected", **options: Any) -> None:
        group.add_argument(name, help=f"{help} (default: {default})", **options)

    add("--sheet", "a workbook's sheet or an archive's file", metavar="NAME")
    add("--block", "one of several tables, by title or from 0", "the first", type=_count_or_text)
    add("--header", "the line of column names, from 1", type=int, metavar="LINE")
    add("--rows", "the first and last line of the data", type=int, nargs=2, metavar="LINE")
    add("--names", "for a file without a header", "the header's", nargs="+", metavar="COLUMN")
    add("--encoding", "such as cp1250")
    add("--delimiter", "such as ';'")
    add("--decimal", "a point or a comma", choices=[".", ","], metavar="MARK")
    add("--dayfirst", "whether 01/02 is in February", action=argparse.BooleanOptionalAction)
    add("--missing", "more values that mark a gap", "none", nargs="+", metavar="VALUE")
    add("--text", "columns to keep as text", "none", nargs="+", metavar="COLUMN")


def _add_to_long(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", help="dates by entities, or entities by years")
    add("--out", metavar="FILE.csv", help="where to write the panel (default: print it)")
    add("--value", metavar="NAME", help="for the column of values (default: value)")
    add("--entity", metavar="NAME", help="of the entities' column, old or new (default: detected)")
    add("--time", metavar="NAME", help="for a new column of periods (default: year or date)")
    add(
        "--indicator",
        action="append",
        metavar="COLUMN",
        help="names each row's indicator; may be repeated (default: detected)",
    )
    _add_reading(parser)


def _add_study(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--design", choices=list(STUDIES), help="the study (default: paper)")
    add("--methods", nargs="+", metavar="METHOD", help="to compare (default: the design's own)")
    add("--draws", type=int, help="per cell (default: 500)")
    add("--seed", type=int, help="of the random numbers (default: 0)")
    add(
        "--grid",
        nargs="+",
        type=_axis,
        default=[],
        metavar="AXIS=VALUES",
        help="as in T=25,50 r=2 (default: the design's own)",
    )
    add("--n-jobs", type=int, help="workers; -1 for all cores (default: 1)")
    add(
        "--checkpoint",
        metavar="FILE",
        help="keeps finished cells, so a rerun resumes (default: none)",
    )
