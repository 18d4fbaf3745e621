"""Tables as HTML and Markdown. Every piece of text is escaped on its way in."""

import re
from collections.abc import Callable
from html import escape

from dcpanel.report.cells import Printed, Sheet, panels

_BLUE = "#2a85c7"  # which can be read on white and on a dark theme's black
_ROOM = 125  # characters across a laptop's screen
_PADDING = 2
_WIDEST_TEXT = 14  # longer text wraps
# Inline, so that a notebook shows the grid too. JupyterLab has its own widths for <dt> and <dd>,
# and aligns every cell right, so neither is left to the page.
_FACTS = "columns: 21rem 2; column-gap: 1.5rem; max-width: 52rem; margin: .4rem 0 .8rem"
_FACT = "display: flex; justify-content: space-between; gap: 1rem; break-inside: avoid"
_NOTE = "margin: .2rem 0; line-height: 1.3"


def html(sheet: Sheet) -> str:
    def cell(printed: Printed) -> str:
        text = escape(printed.text)
        if printed.raised:
            text += f"<sup>{printed.raised}</sup>"
        if printed.is_heading:
            return f"<em>{text}</em>"
        return f'<span style="color: {_BLUE}">{text}</span>' if printed.marked else text

    facts = "".join(
        f'<div style="{_FACT}"><span>{escape(name)}</span> <b>{escape(value)}</b></div>'
        for name, value in sheet.facts
    )
    widths = [_width(sheet, k) for k in range(len(sheet.header))]
    runs = panels(widths[1:], sheet.families, _ROOM - widths[0])
    tables = (_padded(_tabulate(sheet.with_columns(run), cell, "unsafehtml")) for run in runs)
    classes = "dcpanel prose" if sheet.prose else "dcpanel"
    lines = [
        # Jupyter would typeset the text between two dollar signs as mathematics.
        f'<div class="{classes} tex2jax_ignore mathjax_ignore">',
        f"<h4>{escape(sheet.title)}</h4>",
        *([f'<div style="{_FACTS}">{facts}</div>'] if facts else []),
        *(f'<div style="overflow-x: auto">{table}</div>' for table in tables),
        *(
            f'<p class="note" style="{_NOTE}"><small>{escape(note)}</small></p>'
            for note in sheet.notes
        ),
        "</div>",
    ]
    return "\n".join(lines)


def markdown(sheet: Sheet) -> str:
    def cell(printed: Printed) -> str:
        text = printed.text if printed.value is not None else _markdown_text(printed.text)
        if printed.is_heading:
            return f"*{text}*"
        return text + printed.raised.replace("*", r"\*")

    parts = [
        f"**{_markdown_text(sheet.title)}**",
        *map(_markdown_text, sheet.fact_line),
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


def _padded(table: str) -> str:
    """Pad the cells inline, since a page without a style sheet would let the columns touch."""
    style = "padding: .15em .6em; vertical-align: top; "
    table = re.sub(r"<(t[dh]) *>", r'<\1 style="text-align: left;">', table)
    return re.sub(r'(<t[dh] style=")', rf"\1{style}", table)


def _width(sheet: Sheet, column: int) -> float:
    """In characters, once text has wrapped."""
    cells = [sheet.header[column], *sheet.column(column)]
    words = [len(word) + len(cell.stars) for cell in cells for word in cell.text.split()]
    wrapped = min(max(len(cell.text) for cell in cells), _WIDEST_TEXT)
    return _PADDING + max([wrapped, *words])


def _markdown_text(text: str) -> str:
    text = re.sub(r"[\\`*_\[\]|~$]", r"\\\g<0>", escape(text, quote=False))
    # At the start of a line, these would open a heading, a bullet list or a numbered list.
    text = re.sub(r"^[#+-]", r"\\\g<0>", text)
    return re.sub(r"^\d+(?=[.)] )", r"\g<0>\\", text)
