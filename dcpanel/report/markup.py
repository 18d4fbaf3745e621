"""Tables as LaTeX, HTML and Markdown. Every piece of text is escaped on its way in."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable
from html import escape

from dcpanel.report.cells import Printed
from dcpanel.report.text import MARK, Sheet

_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    # In braces, so that a row's first character is not read as an argument of the \\ before it.
    **{character: "{" + character + "}" for character in "[]*"},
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
_GREEK_IN_LATEX = re.compile(
    r"GREEK (?:SMALL LETTER (?!OMICRON)(\w+)"
    r"|CAPITAL LETTER (GAMMA|DELTA|THETA|LAMDA|XI|PI|SIGMA|PHI|PSI|OMEGA))"
)
_BLUE = "#0072b2"


def latex(sheet: Sheet) -> str:
    from tabulate import DataRow, TableFormat

    def cell(printed: Printed) -> str:
        if printed.value is None:
            return _latex_text(printed.text)
        text = re.sub(r"e([-+]\d+)", lambda m: rf"\times 10^{{{int(m[1])}}}", printed.text)
        raised = printed.stars + r"\dagger" * printed.marked
        return "$" + text.replace(",", "{,}") + (f"{{}}^{{{raised}}}$" if raised else "$")

    row = DataRow("", "&", r"\\")
    plain = TableFormat(None, None, None, None, row, row, 1, None)
    header, *body = _tabulate(sheet, cell, plain).splitlines()
    rows, footer = body[: len(sheet.rows)], body[len(sheet.rows) :]
    alignment = "".join("l" if sheet.is_text(k) else "r" for k in range(len(sheet.header)))
    notes = ([_fact_line(sheet)] if sheet.facts else []) + sheet.notes
    lines = [
        r"\begin{table}[htbp]",
        r"\centering",
        rf"\caption{{{_latex_text(sheet.title)}}}",
        r"\footnotesize\setlength{\tabcolsep}{3pt}",
        rf"\begin{{tabular}}{{{alignment}}}",
        *[r"\toprule", header, r"\midrule", *rows],
        *([r"\midrule", *footer] if footer else []),
        r"\bottomrule",
        r"\end{tabular}",
        r"\par\smallskip\raggedright",
        *(_latex_text(note) + r"\par" for note in notes),
        r"\end{table}",
    ]
    return "\n".join(lines)


def html(sheet: Sheet) -> str:
    def cell(printed: Printed) -> str:
        raised = printed.stars + MARK * printed.marked
        text = escape(printed.text) + (f"<sup>{raised}</sup>" if raised else "")
        return f'<span style="color: {_BLUE}">{text}</span>' if printed.marked else text

    facts = "; ".join(f"{escape(name)} = <b>{escape(value)}</b>" for name, value in sheet.facts)
    lines = [
        # Jupyter would typeset the text between two dollar signs as mathematics.
        '<div class="dcpanel tex2jax_ignore mathjax_ignore">',
        f"<h4>{escape(sheet.title)}</h4>",
        *([f"<p>{facts}</p>"] if facts else []),
        _tabulate(sheet, cell, "unsafehtml"),
        *(f'<p class="note"><small>{escape(note)}</small></p>' for note in sheet.notes),
        "</div>",
    ]
    return "\n".join(lines)


def markdown(sheet: Sheet) -> str:
    def cell(printed: Printed) -> str:
        text = printed.text if printed.value is not None else _markdown_text(printed.text)
        return text + printed.stars.replace("*", r"\*") + MARK * printed.marked

    parts = [
        f"**{_markdown_text(sheet.title)}**",
        *([_markdown_text(_fact_line(sheet))] if sheet.facts else []),
        _tabulate(sheet, cell, "pipe"),
        *map(_markdown_text, sheet.notes),
    ]
    return "\n\n".join(parts)


def _tabulate(sheet: Sheet, cell: Callable[[Printed], str], form: object) -> str:
    from tabulate import tabulate

    rows = [[cell(printed) for printed in row] for row in (*sheet.rows, *sheet.footer)]
    alignment = ["left" if sheet.is_text(k) else "right" for k in range(len(sheet.header))]
    headers = [cell(printed) for printed in sheet.header]
    return tabulate(
        rows or [[""] * len(headers)], headers, form, disable_numparse=True, colalign=alignment
    )


def _fact_line(sheet: Sheet) -> str:
    return "; ".join(f"{name} = {value}" for name, value in sheet.facts) + "."


def _latex_text(text: str) -> str:
    def spelled(character: str) -> str:
        greek = _GREEK_IN_LATEX.fullmatch(unicodedata.name(character, ""))
        if greek is None:
            return _LATEX.get(character, character)
        name = greek[1].lower() if greek[1] else greek[2].capitalize()
        return "$\\" + name.replace("amda", "ambda") + "$"  # pdflatex has no Greek text

    return "".join(map(spelled, text))


def _markdown_text(text: str) -> str:
    text = re.sub(r"[\\`*_\[\]|~$]", r"\\\g<0>", escape(text, quote=False))
    return re.sub(
        r"^([#+-]|\d+(?=[.)] ))", lambda m: m[1] + "\\" if m[1].isdigit() else "\\" + m[1], text
    )
