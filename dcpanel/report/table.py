"""One description of a table, from which every format is drawn."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import wraps
from typing import Any

import numpy as np
import pandas as pd

from dcpanel.report import markup, spreadsheet, text
from dcpanel.report.cells import (
    ERRORS_BELOW,
    ERRORS_LEGEND,
    MARK,
    Cell,
    Heading,
    Number,
    Printed,
    Sheet,
    Style,
    one_line,
    with_shared_rows,
)
from dcpanel.report.latex import latex
from dcpanel.report.word import write_docx
from dcpanel.support.files import FilePath, replace_file
from dcpanel.support.findings import Finding
from dcpanel.support.validation import check_names
from dcpanel.support.wording import listed, renamed, show

# These options apply to a table itself, and not to the tables that follow it in `more`.
_FOR_THE_FIRST = ("keep", "drop", "caption", "label", "notes")
MARKS = "See note"  # the last row of a footer, which ties the notes to the columns


@dataclass(frozen=True, repr=False)
class Table:
    """A table of results. It prints as text, shows as HTML in a notebook, and exports.

    Whatever makes or exports a table takes the options below. An export is for a paper's
    reader, so its footnotes state the findings and leave out the advice on how to refit.

    Parameters
    ----------
    digits, decimals
        The number of significant digits, or instead a fixed number of decimals.
    stars, tails
        Whether to mark significance, or the stars' levels, such as `[0.05, 0.01, 0.001]`. And
        whether tests have 1 tail or 2.
    keep, drop
        The terms to show, in that order, or the terms to hide.
    labels
        A dict of new names for terms and columns. They are text, so `$` and `_` print as such.
    math
        New names for LaTeX only, which may hold mathematics: `{"L.r": "Return $r_{t-1}$"}`.
    caption, label, notes
        The title, the key for LaTeX's `\\ref`, and your own footnotes.
    cautions
        False leaves out the failed checks and the warnings. They still hold, so read them first.

    Attributes
    ----------
    title, facts, header, rows, footer, notes
        The printed parts, from top to bottom.
    frame, more
        The numbers behind `tidy()`, and the further tables that print after this one.
    style, families, prose, terms_across
        The options in force, and the layout of the columns. Change the options with `styled`.

    See Also
    --------
    to_latex, to_docx, to_excel : Export the table.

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
    terms_across: int = 0  # if the terms head the columns, the number of counts that follow them
    _findings: Sequence[Finding] = ()  # the notes that were given as findings, kept as such

    def __post_init__(self) -> None:
        given = [note for note in self.notes if isinstance(note, Finding)]
        object.__setattr__(self, "_findings", (*self._findings, *given))
        object.__setattr__(self, "notes", list(dict.fromkeys(map(str, self.notes))))

    def styled(self, **options: Any) -> Table:
        """Change the table's options.

        Parameters
        ----------
        **options
            Any option of `Table`, such as `digits=3`.

        Returns
        -------
        Table
            A new table. This one stays as it is.
        """
        check_names(options, [option.name for option in fields(Style)], "Tables have no option")
        if "digits" in options:
            options.setdefault("decimals", None)
        shared = {name: value for name, value in options.items() if name not in _FOR_THE_FIRST}
        more = [table.styled(**shared) for table in self.more]
        table = replace(self, style=replace(self.style, **options), more=more)
        table._shown()  # a misspelt term is refused now, not when the table prints
        return table

    def tidy(self) -> pd.DataFrame:
        """Give the table's numbers, unrounded.

        Returns
        -------
        DataFrame
            It leaves out the terms that `keep` and `drop` hide.
        """
        hidden = set(self._terms) - set(self._shown())
        terms = self.frame.get("term", self.frame.index)
        if not hidden:
            return self.frame.copy()
        return self.frame[~np.asarray(terms.isin(hidden))].copy()

    def to_text(self, **options: Any) -> str:
        """Give the table as plain text.

        Parameters
        ----------
        **options
            Any option of `Table`, such as `digits=3`.

        Returns
        -------
        str
            The text is at most 80 columns wide.
        """
        return "\n\n".join(map(text.render, self._sheets(options)))

    def to_latex(self, path: FilePath | None = None, **options: Any) -> str:
        """Export the table to LaTeX.

        Parameters
        ----------
        path
            A file or buffer to write the text to as well. By default none is written.
        **options
            Any option of `Table`, such as `digits=3`.

        Returns
        -------
        str
            A `table` that fits an article's page and needs only the booktabs package.
        """
        return _kept("\n\n".join(map(latex, self._exported(options))), path)

    def to_html(self, path: FilePath | None = None, **options: Any) -> str:
        """Export the table to HTML.

        Parameters
        ----------
        path
            A file or buffer to write the text to as well. By default none is written.
        **options
            Any option of `Table`, such as `digits=3`.

        Returns
        -------
        str
            A fragment to put in a page.
        """
        return _kept("\n".join(map(markup.html, self._exported(options))), path)

    def to_markdown(self, path: FilePath | None = None, **options: Any) -> str:
        """Export the table to Markdown.

        Parameters
        ----------
        path
            A file or buffer to write the text to as well. By default none is written.
        **options
            Any option of `Table`, such as `digits=3`.

        Returns
        -------
        str
            A pipe table with its notes.
        """
        return _kept("\n\n".join(map(markup.markdown, self._exported(options))), path)

    def to_csv(self, path: FilePath, **options: Any) -> None:
        """Write the table to a CSV file, with numbers unrounded. No label acts as a formula.

        Parameters
        ----------
        path
            The file to write, or an open file or buffer.
        **options
            Any option of `Table`, such as `digits=3`.
        """
        spreadsheet.write_csv(list(self._exported(options, ERRORS_BELOW)), path)

    def to_excel(self, path: FilePath, **options: Any) -> None:
        """Write the table to a workbook, with numbers unrounded. This needs openpyxl.

        Parameters
        ----------
        path
            The file to write, or an open file or buffer. A `pandas.ExcelWriter` gets a new sheet.
        **options
            Any option of `Table`, such as `digits=3`.
        """
        spreadsheet.write_excel(list(self._exported(options, ERRORS_BELOW)), path)

    def to_docx(self, path: FilePath, **options: Any) -> None:
        """Write the table to a Word document. This needs python-docx.

        Parameters
        ----------
        path
            The file to write, or an open file or buffer.
        **options
            Any option of `Table`, such as `digits=3`.
        """
        write_docx(list(self._exported(options)), path)

    def __repr__(self) -> str:
        return self.to_text()

    def _repr_html_(self) -> str:
        return with_advice_as_html(self)

    @property
    def _terms(self) -> list[str]:
        names: Sequence[Cell]
        if self.terms_across:
            names = self.header[1 : -self.terms_across]
        else:
            names = [row[0] for row in self.rows]
        return [
            name
            for name in names
            if isinstance(name, str) and name and not isinstance(name, Heading)
        ]

    def _shown(self) -> list[str]:
        keep = self.style.keep
        drop = list(map(str, listed(self.style.drop or ())))
        chosen = self._terms if keep is None else list(map(str, listed(keep)))
        check_names([*chosen, *drop], dict.fromkeys(self._terms), "The table has no term")
        return [name for name in dict.fromkeys(chosen) if name not in drop]

    def _trimmed(self) -> Table:
        """Without the terms that `keep` and `drop` hide, or the findings on those alone."""
        if self.style.keep is None and not self.style.drop:
            return self
        shown = self._shown()
        hidden = set(self._terms) - set(shown)
        unwanted = {
            str(finding)
            for finding in self._findings
            if {finding.term, *finding.other_terms} <= hidden
        }
        table = replace(self, notes=[note for note in self.notes if note not in unwanted])
        if self.terms_across:
            term_columns = [self._terms.index(term) + 1 for term in shown]
            order = [0, *term_columns, *range(-self.terms_across, 0)]
            header = [self.header[k] for k in order]
            rows = [[row[k] for k in order] for row in self.rows]
            return replace(table, header=header, rows=rows, families=())
        starts = [k for k, row in enumerate(self.rows) if k == 0 or isinstance(row[0], Heading)]
        blocks = (self.rows[a:b] for a, b in itertools.pairwise([*starts, len(self.rows)]))
        return replace(table, rows=[row for block in blocks for row in _in_order(block, shown)])

    def _exported(self, options: dict[str, Any], errors: str = ERRORS_LEGEND) -> Iterator[Sheet]:
        return self._sheets(options, lambda finding: finding.for_a_paper, errors)

    def _sheets(
        self,
        options: dict[str, Any],
        word: Callable[[Finding], str] = str,
        errors: str = ERRORS_LEGEND,
    ) -> Iterator[Sheet]:
        """This table and those in `more`, printed.

        `word` gives the text of a finding, and `errors` says where the standard errors are.
        """
        table = self.styled(**options)._trimmed()
        style = table.style
        notes = [
            *listed(style.notes or ()),
            *table._legend(errors),
            *self._worded_notes(table, word),
        ]

        def printed(rows: Sequence[Sequence[Cell]]) -> list[list[Printed]]:
            return [[style.print(cell) for cell in row] for row in rows]

        sheet = Sheet(
            title=one_line(self.title if style.caption is None else style.caption),
            facts=[(one_line(name), one_line(value)) for name, value in self.facts],
            header=printed([table.header])[0],
            rows=printed(table.rows),
            footer=printed(self._footer_for(notes)),
            notes=[one_line(note) for note in notes if note],
            families=list(table.families or range(len(table.header) - 1)),
            prose=self.prose,
            label=style.label,
        )
        if sheet.is_stacked and (style.labels or style.math):
            sheet = with_shared_rows(sheet)
        yield sheet
        for more in table.more:
            yield from more._sheets({}, word, errors)

    def _worded_notes(self, shown: Table, word: Callable[[Finding], str]) -> list[str]:
        """The distinct notes of `shown`, which is this table styled and trimmed.

        A finding uses the labels of all terms, even hidden ones. A caution that is left out
        becomes empty.
        """
        style = shown.style
        labels = {term: str(style.labels[term]) for term in self._terms if term in style.labels}
        worded: dict[str, list[str]] = {}
        for each in self._findings:
            words = word(replace(each, fact=renamed(each.fact, labels)))
            worded.setdefault(str(each), []).append(words * (style.cautions or not each.serious))
        notes = (words for note in map(str, shown.notes) for words in worded.get(note, [note]))
        return list(dict.fromkeys(notes))

    def _footer_for(self, notes: list[str]) -> list[Sequence[Cell]]:
        """Without the columns' marks whose `notes` are not shown."""
        if not self.footer or self.footer[-1][0] != MARKS:
            return list(self.footer)
        *rows, (_, *marks) = self.footer
        shown = {note.partition(" ")[0] for note in notes}
        left = [" ".join(mark for mark in str(cell).split() if mark in shown) for cell in marks]
        return [*rows, [MARKS, *left]] if any(left) else rows

    def _legend(self, errors: str) -> Iterator[str]:
        numbers = [cell for row in self.rows for cell in row if isinstance(cell, Number)]
        parts = []
        if any(cell.kind == "error" for cell in numbers):
            parts.append(errors)
        levels = [f"{'*' * k} {100 * p:g}%" for k, p in enumerate(self.style.star_levels, 1)]
        if levels and any(pd.notna(cell.pvalue) for cell in numbers):
            parts.append(f"Significance ({self.style.sidedness}): {', '.join(levels)}.")
        if any(self.style.print(cell).marked for cell in numbers):
            parts.append(f"{MARK} The group differs from the rest at 5% ({self.style.sidedness}).")
        if parts:
            yield " ".join(parts)


def _in_order(rows: Sequence[Sequence[Cell]], terms: list[str]) -> list[Sequence[Cell]]:
    """The rows of `terms`, each with its standard errors, under their heading if any are left."""
    by_term: dict[Cell, list[Sequence[Cell]]] = {}
    owner: Cell = ""
    for row in rows:
        owner = row[0] or owner  # a row without a label belongs to the term above it
        by_term.setdefault(owner, []).append(row)
    kept = [row for term in terms for row in by_term.get(term, ())]
    return [rows[0], *kept] if kept and isinstance(rows[0][0], Heading) else kept


def with_advice_as_html(table: Table) -> str:
    """HTML for whoever runs the code. Unlike `to_html`, it keeps the advice on how to refit."""
    return "\n".join(map(markup.html, table._sheets({})))


def _kept(source: str, path: FilePath | None) -> str:
    """`source`, after writing it to `path` if there is one."""
    if path is not None:
        replace_file(path, f"{source}\n")
    return source


def _of_the_summary(export: Callable[..., Any]) -> Callable[..., Any]:
    """An `export` of `Table`, with its docstring, as a method of whatever has a `summary()`."""

    @wraps(export)
    def method(self: Tabular, path: FilePath | None = None, **options: Any) -> Any:
        return export(self.summary(**options), path)

    return method


class Tabular:
    """Gives anything with a `summary()` the printing and the exports of that table."""

    def summary(self, **options: Any) -> Table:
        """Make a table of the results.

        Parameters
        ----------
        **options
            Any option of `Table`, such as `digits=3`.

        Returns
        -------
        Table
            You can print it or export it.
        """
        return self._table().styled(**options)

    to_latex = _of_the_summary(Table.to_latex)
    to_html = _of_the_summary(Table.to_html)
    to_markdown = _of_the_summary(Table.to_markdown)
    to_docx = _of_the_summary(Table.to_docx)

    def _table(self) -> Table:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self.summary().to_text()

    def _repr_html_(self) -> str:
        return with_advice_as_html(self.summary())


def frame_table(
    title: str, frame: pd.DataFrame, kinds: dict[str, str] | None = None, **parts: Any
) -> Table:
    """A table that shows `frame` as it is. `kinds` gives the `Number` kind of some columns."""

    def cell(column: object, value: Any) -> Cell:
        if isinstance(value, bool) or not isinstance(value, int | float):
            return "" if value is None else str(value)
        default = "count" if isinstance(value, int) else "value"
        return Number(value, (kinds or {}).get(str(column), default))

    # The index becomes text, or a year would print as the count 2,020.
    flat = frame.rename(index=show).reset_index(allow_duplicates=True)
    names = [name or "" for name in frame.index.names] + list(frame.columns)
    rows = [
        [cell(name, value) for name, value in zip(names, row, strict=True)]
        for row in flat.astype(object).itertuples(index=False)
    ]
    parts.setdefault("style", Style(digits=4))
    return Table(title, [str(name) for name in names], rows, frame, **parts)
