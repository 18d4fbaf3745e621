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
from dcpanel.report.cells import Printed
from dcpanel.report.latex_text import ems, escaped, unprintable, with_math
from dcpanel.report.sheet import Sheet, blocks, panels
from dcpanel.wording import listing

# The article class at \footnotesize: ems across, and lines down less a caption.
_PAGE_WIDTH, _PAGE_HEIGHT = 40, 44
_SURE_TO_FIT, _WIDEST_PANEL, _WIDEST_SHRUNK = 33, 44, 58  # ems; the last gives 6-point type
_LONGEST_LINE = 26  # characters of a label, beyond which it wraps
_LONGEST_HEADING = 10
_PROSE = 22  # ems for a column of sentences
_STAR, _GAP = 0.42, 0.6  # ems
_NUMERAL = {"-": 0.78, ".": 0.28, ",": 0.28, "(": 0.39, ")": 0.39}  # ems; a digit has 0.5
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
        caption += rf"\label{{{sheet.label}}}" if sheet.label else ""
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
            rows, used = rows + block, used + height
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
    lines = [
        *[r"\sloppy"] * sheet.prose,
        rf"\begin{{tabular}}{{{''.join(columns)}}}",
        *[r"\toprule", header, r"\midrule", *rows],
        *([r"\midrule", *footer] if footer else []),
        r"\bottomrule",
        r"\end{tabular}",
    ]
    tabular, width = "\n".join(lines), sum(_widths(sheet))
    if width <= _SURE_TO_FIT:
        return tabular
    size = r"\normalsize" * (width > _PAGE_WIDTH)  # shrunk, it is narrower than small type
    return f"\\sbox0{{{size}%\n{tabular}}}\n{_SHRINK}"


def _cell(printed: Printed, lines: list[str], alignment: str) -> str:
    if printed.math is not None:
        return with_math(printed.math)
    if printed.value is not None:
        text = re.sub(r"e([-+]\d+)", lambda m: rf"\times 10^{{{int(m[1])}}}", printed.text)
        raised = printed.stars + r"\dagger" * printed.marked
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
    is_narrow = sheet.is_stacked and not sheet.is_text(column) and len(sheet.header) > 4
    longest = _LONGEST_HEADING if is_narrow else _LONGEST_LINE + 14 * (len(sheet.header) < 6)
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
        mantissa, _, exponent = cell.text.partition("e")
        count = sum(_NUMERAL.get(c, 0.5) for c in mantissa) + 2.9 * bool(exponent)
        count += 0.4 * exponent.endswith(")") + 0.4 * exponent[1:2].strip("0").isdigit()
        return count + _STAR * (len(cell.stars) + cell.marked)

    rows = (sheet.header, *sheet.rows, *sheet.footer)
    return [_GAP + max(width(row, k) for row in rows) for k in range(len(sheet.header))]


def _warn_of_fonts(sheet: Sheet) -> None:
    rows = (sheet.header, *sheet.rows, *sheet.footer)
    cells = (cell.text for row in rows for cell in row if cell.math is None)
    if lacking := unprintable("".join([sheet.title, *sheet.fact_line, *sheet.notes, *cells])):
        warn(
            f"pdflatex has no font for {listing(lacking)}. Compile with lualatex and a font that "
            "has them, or give other labels."
        )
