"""Tables as LaTeX that fits an article's page, with no package but booktabs.

A wide table shrinks to the line, or breaks into panels if that would be too small to read. A
long one continues in a second float.
"""

from __future__ import annotations

import itertools
import re
import textwrap
from collections.abc import Iterator
from dataclasses import replace

from dcpanel.errors import warn
from dcpanel.report.cells import MARK, Printed
from dcpanel.report.latex_text import ems, escaped, unprintable, with_math
from dcpanel.report.sheet import Sheet, blocks, panels
from dcpanel.support.wording import listing

# The article class at \footnotesize.
_PAGE_WIDTH = 40  # ems
_PAGE_HEIGHT = 44  # lines, less a caption

# Lengths in characters, beyond which text wraps.
_LONGEST_LINE = 26
_LONGEST_ROOMY_LINE = 40
_LONGEST_HEADING = 10  # above stacked estimates
_MOST_ROOMY_COLUMNS = 5  # a table with no more columns has room for the longer lines
_MOST_UNCROWDED_COLUMNS = 4  # with more, the headings above stacked estimates wrap early

# Widths in ems.
_SURE_TO_FIT = 33
_WIDEST_PANEL = 44
_WIDEST_SHRUNK = 58  # which gives 6-point type
_PROSE = 22  # a column of sentences
_STAR = 0.42
_GAP = 0.6
_DIGIT = 0.5
_NUMERAL = {"-": 0.78, ".": 0.28, ",": 0.28, "(": 0.39, ")": 0.39}
_POWER_OF_TEN = 2.9
_AFTER_POWER = 0.4  # a second digit in the exponent, or a closing parenthesis

_UNSEEN = str.maketrans("", "", "${}^_")
# LaTeX's kernel can do what \resizebox does, so no preamble needs graphicx.
_SHRINK = r"\ifdim\wd0>\linewidth\csname box_resize_to_wd:Nn\endcsname0{\linewidth}\fi\usebox0"


def latex(sheet: Sheet) -> str:
    _warn_of_fonts(sheet)
    stub, *widths = _widths(sheet)
    room = _WIDEST_PANEL - stub
    if sheet.prose or stub + sum(widths) <= _WIDEST_SHRUNK or max(widths, default=0) > room:
        room = float("inf")
    parts = [sheet.with_columns(run) for run in panels(widths, sheet.families, room)]
    notes = [*sheet.fact_line, *sheet.notes]
    floats = []
    for number, (tabulars, footnotes) in enumerate(_pages(parts, notes)):
        caption = rf"\caption{{{escaped(sheet.title)}}}"
        if sheet.label:
            caption += rf"\label{{{sheet.label}}}"
        lines = [
            r"\begin{table}[htbp]",
            r"\centering",
            r"\tablename~\thetable{} (continued)\par" if number else caption,
            r"\smallskip",
            r"\footnotesize\setlength{\tabcolsep}{3pt}\medmuskip=0mu",
            "\n\\par\\medskip\n".join(map(_tabular, tabulars)),
            r"\par\smallskip\raggedright",
            *(escaped(note) + r"\par" for note in footnotes),
            r"\end{table}",
        ]
        floats.append("\n".join(lines))
    return "\n\n".join(floats)


def _pages(parts: list[Sheet], notes: list[str]) -> Iterator[tuple[list[Sheet], list[str]]]:
    """What goes in each float. A term stays with its standard error."""
    page: list[Sheet] = []
    used = 0.0
    for part in parts:
        scale = min(1, _WIDEST_PANEL / sum(_widths(part)))
        frame = 2 + scale * sum(_height(part, row) for row in (part.header, *part.footer))
        whole = frame + scale * sum(_height(part, row) for row in part.rows)
        if page and used + whole > _PAGE_HEIGHT:
            yield page, []
            page, used = [], 0
        rows: list[list[Printed]] = []
        used += frame
        for numbers in blocks(part.rows):
            block = [part.rows[k] for k in numbers]
            height = scale * sum(_height(part, row) for row in block)
            if rows and used + height > _PAGE_HEIGHT:
                yield [*page, replace(part, rows=rows, footer=[])], []
                page, rows, used = [], [], frame
            rows += block
            used += height
        page.append(replace(part, rows=rows))
    heights = (1 + ems(note) // _PAGE_WIDTH for note in notes)
    fitting = sum(used + height <= _PAGE_HEIGHT for height in itertools.accumulate(heights))
    yield page, notes[:fitting]
    if notes[fitting:]:
        yield [], notes[fitting:]


def _tabular(sheet: Sheet) -> str:
    from tabulate import DataRow, TableFormat, tabulate

    def source(row: list[Printed]) -> list[str]:
        sides = ("l" if sheet.is_text(k) else "c" for k in range(len(row)))
        return [_cell(row[k], _lines(sheet, row, k), side) for k, side in enumerate(sides)]

    row = DataRow("", "&", r"\\")
    plain = TableFormat(None, None, None, None, row, row, 1, None)
    cells = [source(each) for each in (sheet.header, *sheet.rows, *sheet.footer)]
    header, *body = tabulate(cells, tablefmt=plain, disable_numparse=True).splitlines()
    rows, footer = body[: len(sheet.rows)], body[len(sheet.rows) :]
    numbers = "c" if sheet.is_stacked else "r"
    columns = ["l" if sheet.is_text(k) else numbers for k in range(len(sheet.header))]
    if sheet.prose:
        columns[-1] = f"p{{{_PROSE}em}}"
    lines = [r"\sloppy"] if sheet.prose else []
    lines += [rf"\begin{{tabular}}{{{''.join(columns)}}}", r"\toprule", header, r"\midrule", *rows]
    if footer:
        lines += [r"\midrule", *footer]
    lines += [r"\bottomrule", r"\end{tabular}"]
    tabular = "\n".join(lines)
    width = sum(_widths(sheet))
    if width <= _SURE_TO_FIT:
        return tabular
    # Normal type that is shrunk takes less width than small type of the same height.
    size = r"\normalsize" if width > _PAGE_WIDTH else ""
    return f"\\sbox0{{{size}%\n{tabular}}}\n{_SHRINK}"


def _cell(printed: Printed, lines: list[str], alignment: str) -> str:
    if printed.math is not None:
        return with_math(printed.math)
    if printed.value is not None:
        text = re.sub(r"e([-+]\d+)", lambda m: rf"\times 10^{{{int(m[1])}}}", printed.text)
        raised = printed.raised.replace(MARK, r"\dagger")
        text = text.replace(",", "{,}").replace("inf", r"\infty")
        return f"${text}{{}}^{{{raised}}}$" if raised else f"${text}$"
    if printed.is_heading:
        return rf"\emph{{{escaped(printed.text)}}}"
    if len(lines) == 1:
        return escaped(lines[0])
    stack = r"\\".join(map(escaped, lines))
    return rf"\begin{{tabular}}[t]{{@{{}}{alignment}@{{}}}}{stack}\end{{tabular}}"


def _lines(sheet: Sheet, row: list[Printed], column: int) -> list[str]:
    """A cell's text, wrapped at spaces if it would widen its column."""
    text = row[column].text
    if sheet.prose or row[column].math is not None:
        return [text]
    columns = len(sheet.header)
    if sheet.is_stacked and not sheet.is_text(column) and columns > _MOST_UNCROWDED_COLUMNS:
        longest = _LONGEST_HEADING
    elif columns <= _MOST_ROOMY_COLUMNS:
        longest = _LONGEST_ROOMY_LINE
    else:
        longest = _LONGEST_LINE
    return textwrap.wrap(text, longest, break_long_words=False, break_on_hyphens=False) or [""]


def _height(sheet: Sheet, row: list[Printed]) -> int:
    if sheet.prose:
        return 1 + int(ems(row[-1].text) / _PROSE)
    return max(len(_lines(sheet, row, k)) for k in range(len(row)))


def _widths(sheet: Sheet) -> list[float]:
    def width(row: list[Printed], column: int) -> float:
        cell = row[column]
        if sheet.prose and column == len(row) - 1:
            return _PROSE
        if cell.math is not None:
            return ems(re.sub(r"\\[a-zA-Z]+", "M", cell.math).translate(_UNSEEN))
        if cell.value is None:
            return max(map(ems, _lines(sheet, row, column)))
        return _number_width(cell)

    rows = (sheet.header, *sheet.rows, *sheet.footer)
    return [_GAP + max(width(row, k) for row in rows) for k in range(len(sheet.header))]


def _number_width(cell: Printed) -> float:
    mantissa, _, exponent = cell.text.partition("e")
    width = sum(_NUMERAL.get(c, _DIGIT) for c in mantissa)
    if exponent:
        has_two_digits = exponent[1] != "0"  # as in "-12", but not "-05"
        width += _POWER_OF_TEN
        width += _AFTER_POWER * sum([has_two_digits, exponent.endswith(")")])
    return width + _STAR * len(cell.raised)


def _warn_of_fonts(sheet: Sheet) -> None:
    rows = (sheet.header, *sheet.rows, *sheet.footer)
    cells = (cell.text for row in rows for cell in row if cell.math is None)
    lacking = unprintable("".join([sheet.title, *sheet.fact_line, *sheet.notes, *cells]))
    if lacking:
        warn(
            f"pdflatex has no font for {listing(lacking)}. Compile with lualatex and a font that "
            "has these characters, or use labels to rename the terms."
        )
