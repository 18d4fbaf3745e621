"""Tables as LaTeX that fits an article's page, with no package but booktabs.

A wide table shrinks to the line, or breaks into panels if that would be too small to read. A
long one continues in a second float.
"""

import itertools
import re
import textwrap
import unicodedata
from collections.abc import Iterator
from dataclasses import replace

from dcpanel.errors import DcpanelError, warn
from dcpanel.report.cells import MARK, Printed, Sheet, blocks, panels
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
_SURE_TO_FIT = 22  # even in capitals
_WIDEST_PANEL = 44
_WIDEST_SHRUNK = 58  # which gives 6-point type
_PROSE = 22  # a column of sentences
_GAP = 0.6
_CHARACTER = 0.52  # on average; LaTeX itself measures a table before it shrinks it
_UNSEEN = str.maketrans("", "", "${}^_")
# LaTeX's kernel can do what \resizebox does, so no preamble needs graphicx.
_SHRINK = r"\ifdim\wd0>\linewidth\csname box_resize_to_wd:Nn\endcsname0{\linewidth}\fi\usebox0"
_SYMBOLS = r"""
≥\geq ≤\leq ⩾\geq ⩽\leq ≠\neq ≈\approx ≃\simeq ≡\equiv ∼\sim −- ∞\infty →\rightarrow ←\leftarrow
↔\leftrightarrow ⇒\Rightarrow ⇐\Leftarrow ∑\Sigma ∏\Pi ∂\partial ∈\in ∩\cap ∪\cup ∝\propto ⋅\cdot
∗\ast ′{}' √\surd ∆\Delta ≫\gg ≪\ll ϵ\epsilon ϕ\phi ℓ\ell ς\varsigma
"""
_ESCAPED = {
    **{character: "\\" + character for character in "&%$#_{}"},
    # In braces, so that a row's first character is not read as an argument of the \\ before it.
    **{character: "{" + character + "}" for character in "[]*"},
    **{pair[0]: f"${pair[1:]}$" for pair in _SYMBOLS.split()},
    # The default font encoding lacks these.
    **{c: rf"{{\fontencoding{{T1}}\selectfont {c}}}" for c in "ąĄęĘįĮųŲðÐþÞđĐŋŊ«»‹›„‚"},
    **dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΥΧο", "ABEZHIKMNOPTYXo", strict=True)),
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
    MARK: r"\dag{}",
}
_GREEK = re.compile(r"GREEK (SMALL|CAPITAL) LETTER (\w+)")
_SCRIPT = re.compile(r"<(super|sub)> (00[2-7]\w|2212)")
_BUILT_IN = re.compile(r"[ -ĥĨ-ķĹ-ľŁ-ňŌ-ťŨ-žȘ-ț–—‘’“”‡•…‰€₩₦₱₫№™]")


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
    heights = (1 + _ems(note) // _PAGE_WIDTH for note in notes)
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
        return 1 + int(_ems(row[-1].text) / _PROSE)
    return max(len(_lines(sheet, row, k)) for k in range(len(row)))


def _widths(sheet: Sheet) -> list[float]:
    def width(row: list[Printed], column: int) -> float:
        cell = row[column]
        if sheet.prose and column == len(row) - 1:
            return _PROSE
        if cell.math is not None:
            return _ems(re.sub(r"\\[a-zA-Z]+", "M", cell.math).translate(_UNSEEN))
        return max(map(_ems, _lines(sheet, row, column))) + _ems(cell.raised)

    rows = (sheet.header, *sheet.rows, *sheet.footer)
    return [_GAP + max(width(row, k) for row in rows) for k in range(len(sheet.header))]


def _ems(text: str) -> float:
    return _CHARACTER * len(text)


def _warn_of_fonts(sheet: Sheet) -> None:
    rows = (sheet.header, *sheet.rows, *sheet.footer)
    cells = (cell.text for row in rows for cell in row if cell.math is None)
    lacking = unprintable("".join([sheet.title, *sheet.fact_line, *sheet.notes, *cells]))
    if lacking:
        warn(
            f"pdflatex has no font for {listing(lacking)}. Compile with lualatex and a font that "
            "has these characters, or use labels to rename the terms."
        )


def escaped(text: str) -> str:
    source = "".join(_spelled(c) or c for c in unicodedata.normalize("NFC", text))
    return re.sub(r"-(?=-)", "-{}", source)  # two hyphens would become a dash


def unprintable(text: str) -> list[str]:
    """The characters of `text` that pdflatex has no font for."""
    distinct = dict.fromkeys(unicodedata.normalize("NFC", text))
    return [c for c in distinct if not (_spelled(c) or _BUILT_IN.match(c))]


def with_math(source: str) -> str:
    """Mathematics between dollar signs and text around it, or all mathematics without them."""
    parts = re.split(r"(?<!\\)\$", source if "$" in source else f"${source}$")
    if len(parts) % 2 == 0:
        raise DcpanelError(
            f"The dollar signs in the math label {source!r} do not pair up. Add the missing one."
        )
    return "".join(
        f"${p}$" if k % 2 else escaped(p.replace(r"\$", "$")) for k, p in enumerate(parts)
    )


def _spelled(character: str) -> str | None:
    """The LaTeX source for `character`, or None if it has no special spelling."""
    if character in _ESCAPED:
        return _ESCAPED[character]
    if greek := _GREEK.fullmatch(unicodedata.name(character, "")):
        name = greek[2].lower() if greek[1] == "SMALL" else greek[2].capitalize()
        if "α" <= character.lower() <= "ω":  # pdflatex has no Greek text
            return "$\\" + name.replace("amda", "ambda") + "$"
    if script := _SCRIPT.fullmatch(unicodedata.decomposition(character)):
        sign = "^" if script[1] == "super" else "_"
        plain = chr(int(script[2], 16)).replace("−", "-")
        return f"${{}}{sign}{{{plain}}}$"
    return None
