"""Where a command's tables go: the terminal, a file of tables, or the report page."""

from __future__ import annotations

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from dcpanel.cli.advice import for_the_command_line, in_flags
from dcpanel.errors import DcpanelError
from dcpanel.fitting.fitted import FitResults
from dcpanel.inference.hypothesis import Statement
from dcpanel.report.page import Section, write_page
from dcpanel.report.table import Table, reworded
from dcpanel.results.report_page import fit_sections, verdict
from dcpanel.results.stage2.results import EconomyWideResults
from dcpanel.support.files import replace_file
from dcpanel.support.findings import Finding

_TEXTS = {".tex": "latex", ".md": "markdown", ".txt": "text"}
_FILES = {".csv": Table.to_csv, ".xlsx": Table.to_excel, ".docx": Table.to_docx}


@dataclass(frozen=True)
class Page:
    title: str
    res: FitResults
    by: Any
    wide: EconomyWideResults | None
    verdict: Sequence[str] = ()
    has_flags: bool = False  # whether the command has the flags that advice would name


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
        if page.has_flags:
            sections = {name: list(map(advised, section)) for name, section in sections.items()}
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


def advised(part: Any) -> Any:
    """A part of the output with its advice in flags."""
    if isinstance(part, Table):
        return reworded(part, for_the_command_line)
    if isinstance(part, Finding):
        return for_the_command_line(part)
    if isinstance(part, Statement):
        return replace(part, outcome=in_flags(part.outcome))
    return in_flags(part) if isinstance(part, str) else part
