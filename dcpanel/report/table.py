"""One description of a table, from which every format is drawn."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import pandas as pd

from dcpanel.findings import Finding
from dcpanel.report import markup, spreadsheet, text
from dcpanel.report.cells import Cell, Number, Printed, Style, one_line
from dcpanel.validation import check_names


@dataclass(frozen=True, repr=False)
class Table:
    """A table of results. It prints as text, shows as HTML in a notebook, and exports.

    Every export takes the options `digits` (significant digits), `labels` (a dict of new
    names for terms and columns), `stars` and `tails` (1 or 2).

    Examples
    --------
    >>> res = dc.fit("log(GSP) ~ UNEMP", dc.datasets.munnell(), entity="STATE", time="YR")
    >>> print(res.summary().to_latex(digits=2, labels={"UNEMP": "Jobless %"}))
    \\begin{table}...Jobless \\%...
    """

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    frame: pd.DataFrame
    footer: Sequence[Sequence[Cell]] = ()
    facts: Sequence[tuple[str, str]] = ()
    notes: Sequence[str | Finding] = ()
    families: Sequence[object] = ()  # columns of one family stay together when text wraps
    more: Sequence[Table] = ()
    style: Style = field(default_factory=Style)
    prose: bool = False  # whether the last column holds sentences, which wrap
    _findings: Sequence[Finding] = ()  # behind those of the notes that were given as findings

    def __post_init__(self) -> None:
        given = [note for note in self.notes if isinstance(note, Finding)]
        object.__setattr__(self, "_findings", (*self._findings, *given))
        object.__setattr__(self, "notes", [str(note) for note in self.notes])

    def styled(self, **options: Any) -> Table:
        """The same table with other options."""
        known = [option.name for option in fields(Style)]
        check_names(options, known, "Tables have no option")
        more = [table.styled(**options) for table in self.more]
        return replace(self, style=replace(self.style, **options), more=more)

    def tidy(self) -> pd.DataFrame:
        """The table's numbers, unrounded."""
        return self.frame.copy()

    def to_text(self, **options: Any) -> str:
        """Plain text, at most 80 columns wide."""
        return "\n\n".join(map(text.render, self._sheets(options)))

    def to_latex(self, **options: Any) -> str:
        """A LaTeX `table`, which needs the booktabs package."""
        return "\n\n".join(map(markup.latex, self._sheets(options)))

    def to_html(self, **options: Any) -> str:
        """An HTML fragment."""
        return "\n".join(map(markup.html, self._sheets(options)))

    def to_markdown(self, **options: Any) -> str:
        """A Markdown pipe table."""
        return "\n\n".join(map(markup.markdown, self._sheets(options)))

    def to_csv(self, path: str | os.PathLike[str], **options: Any) -> None:
        """Write a CSV file for a spreadsheet, in which no label can act as a formula."""
        spreadsheet.write_csv(list(self._sheets(options)), path)

    def to_excel(self, path: str | os.PathLike[str], **options: Any) -> None:
        """Write an Excel workbook, with labels as text and numbers unrounded."""
        spreadsheet.write_excel(list(self._sheets(options)), path)

    def __repr__(self) -> str:
        return self.to_text()

    def _repr_html_(self) -> str:
        return self.to_html()

    def _sheets(self, options: dict[str, Any]) -> Iterator[text.Sheet]:
        table = self.styled(**options)
        style = table.style

        def printed(rows: Sequence[Sequence[Cell]]) -> list[list[Printed]]:
            return [[style.print(cell) for cell in row] for row in rows]

        yield text.Sheet(
            title=one_line(self.title),
            facts=[(one_line(name), one_line(value)) for name, value in self.facts],
            header=printed([self.header])[0],
            rows=printed(self.rows),
            footer=printed(self.footer),
            notes=[one_line(note) for note in (*table._legend(), *self.notes)],
            families=list(self.families or range(len(self.header) - 1)),
            prose=self.prose,
        )
        for more in table.more:
            yield from more._sheets({})

    def _legend(self) -> Iterator[str]:
        numbers = [cell for row in self.rows for cell in row if isinstance(cell, Number)]
        parts = []
        if any(cell.kind == "error" for cell in numbers):
            parts.append("Standard errors in parentheses.")
        if self.style.stars and any(pd.notna(cell.pvalue) for cell in numbers):
            parts.append(f"Significance ({self.style.sidedness}): * 10%, ** 5%, *** 1%.")
        if any(pd.notna(cell.difference_pvalue) for cell in numbers):
            parts.append(
                f"{text.MARK} The group differs from the rest at 5% ({self.style.sidedness})."
            )
        if parts:
            yield " ".join(parts)


def reworded(table: Table, word: Callable[[Finding], str]) -> Table:
    """`table` with each of its findings put in words for another reader."""
    known = {str(finding): word(finding) for finding in table._findings}
    notes = dict.fromkeys(known.get(str(note), note) for note in table.notes)
    more = [reworded(part, word) for part in table.more]
    rows = table.rows
    if table.prose:
        rows = [[*row[:-1], known.get(str(row[-1]), row[-1])] for row in rows]
    return replace(table, rows=rows, notes=list(filter(None, notes)), more=more)


class Tabular:
    """Gives anything with a `summary()` the printing and the exports of that table."""

    def summary(self, **options: Any) -> Table:
        """The results as a `Table`, with its options `digits`, `labels`, `stars` and `tails`."""
        return self._table().styled(**options)

    def to_latex(self, **options: Any) -> str:
        return self.summary(**options).to_latex()

    def to_html(self, **options: Any) -> str:
        return self.summary(**options).to_html()

    def to_markdown(self, **options: Any) -> str:
        return self.summary(**options).to_markdown()

    def _table(self) -> Table:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self.summary().to_text()

    def _repr_html_(self) -> str:
        return self.to_html()


def frame_table(
    title: str, frame: pd.DataFrame, kinds: dict[str, str] | None = None, **parts: Any
) -> Table:
    """A table that shows `frame` as it is. `kinds` gives the `Number` kind of some columns."""

    def cell(column: object, value: Any) -> Cell:
        if isinstance(value, bool) or not isinstance(value, int | float):
            return "" if value is None else str(value)
        default = "count" if isinstance(value, int) else "value"
        return Number(value, (kinds or {}).get(str(column), default))

    flat = frame.reset_index(allow_duplicates=True)
    names = [name or "" for name in frame.index.names] + list(frame.columns)
    rows = [
        [cell(name, value) for name, value in zip(names, row, strict=True)]
        for row in flat.astype(object).itertuples(index=False)
    ]
    parts.setdefault("style", Style(digits=4))
    return Table(title, [str(name) for name in names], rows, frame, **parts)
