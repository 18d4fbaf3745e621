"""Tables as a Word document, with real tables that can be edited there."""

import re
from collections.abc import Sequence
from typing import Any

from dcpanel.errors import require
from dcpanel.report.cells import Printed, Sheet, panels
from dcpanel.support.files import FilePath, replace_office_file

# In points.
_LINE = 468
_MARGIN = 72
_NARROWEST_LABELS = 85
_TYPE = 9
_SMALL_TYPE = 8
_CHARACTER = 5.7  # enough for a wider font than ours, if the reader lacks it
_PADDING = 8

_CELL_MARGIN = "50"  # in twentieths of a point

# In characters.
_LONGEST_LABEL = 26  # a longer label wraps
_LONGEST_TEXT = 13  # the same for text in the other columns
_STAR = 0.6


def write_docx(sheets: Sequence[Sheet], path: FilePath) -> None:
    docx = require("docx", "Writing a Word file")
    document = _new_document(docx)
    points = docx.shared.Pt
    for sheet in sheets:
        document.add_paragraph(sheet.title, document.styles["Caption"])
        widths = _widths(sheet)
        for run in panels(widths[1:], sheet.families, _LINE - widths[0]):
            _add_table(document, sheet.with_columns(run), [widths[k] for k in (0, *run)])
            is_last = len(widths) - 1 in run
            document.add_paragraph().paragraph_format.line_spacing = points(4 if is_last else 16)
        for note in (*sheet.fact_line, *sheet.notes):
            document.add_paragraph().add_run(note).font.size = points(_SMALL_TYPE)
    replace_office_file(path, document)


def _new_document(docx: Any) -> Any:
    """An empty document with our margins and styles."""
    document = docx.Document()
    points = docx.shared.Pt
    document.core_properties.author = document.core_properties.comments = ""
    section = document.sections[0]
    section.left_margin = section.right_margin = points(_MARGIN)

    normal = document.styles["Normal"]
    normal.font.name = "Times New Roman"
    normal.font.size = points(_TYPE)
    normal.paragraph_format.space_after = points(0)
    normal.paragraph_format.line_spacing = 1

    caption = document.styles["Caption"]
    caption.font.size = points(10)
    caption.font.color.rgb = docx.shared.RGBColor(0, 0, 0)
    caption.paragraph_format.space_before = points(14)
    caption.paragraph_format.space_after = points(4)
    caption.paragraph_format.keep_with_next = True
    return document


def _add_table(document: Any, sheet: Sheet, widths: list[float]) -> None:
    """Add a table with rules only above and below the header and the footer, as in journals."""
    from docx.enum.table import WD_ALIGN_VERTICAL
    from docx.enum.text import WD_ALIGN_PARAGRAPH as Align
    from docx.shared import Pt

    lines = [sheet.header, *sheet.rows, *sheet.footer]
    table = document.add_table(0, len(widths))
    table.autofit = False
    xml = document.element.body.tbl_lst[-1]  # python-docx has no options for rules and margins
    margins = _set(xml.tblPr, "tblCellMar")
    xml.tblPr.insert_element_before(margins, "w:tblLook")  # Word insists on the order
    for side in ("left", "right"):
        _set(margins, side, w=_CELL_MARGIN, type="dxa")
    for column, width in zip(table.columns, widths, strict=True):
        column.width = Pt(width)
    numbers = Align.CENTER if sheet.is_stacked else Align.RIGHT
    for number, line in enumerate(lines):
        row, row_xml = table.add_row(), xml.tr_lst[-1]
        _set(row_xml.get_or_add_trPr(), "cantSplit")
        if number == 0:
            _set(row_xml.get_or_add_trPr(), "tblHeader")  # which repeats on every page
        edges = ["top"] if number == 0 else []
        if number in (0, len(sheet.rows), len(lines) - 1):
            edges.append("bottom")
        has_error_below = number + 1 < len(lines) and not lines[number + 1][0].text
        for k, (cell, printed) in enumerate(zip(row.cells, line, strict=True)):
            paragraph = cell.paragraphs[0]
            paragraph.alignment = Align.LEFT if sheet.is_text(k) else numbers
            if has_error_below or line[0].is_heading:
                paragraph.paragraph_format.keep_with_next = True
            _write(paragraph, printed)
            if edges:
                borders = _set(row_xml.tc_lst[k].get_or_add_tcPr(), "tcBorders")
                for edge in edges:
                    _set(borders, edge, val="single", sz="6", color="000000")
            if has_error_below:  # keep an estimate next to its error, even if the label wraps
                cell.vertical_alignment = WD_ALIGN_VERTICAL.BOTTOM


def _write(paragraph: Any, printed: Printed) -> None:
    is_number = printed.value is not None
    text = printed.text.replace("-", "\N{MINUS SIGN}") if is_number else printed.text
    run = paragraph.add_run(text)
    run.italic = True if printed.is_heading else None  # None leaves it to the style
    if printed.raised:
        paragraph.add_run(printed.raised).font.superscript = True


def _set(parent: Any, tag: str, **attributes: str) -> Any:
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn

    element = OxmlElement(
        f"w:{tag}", {qn(f"w:{name}"): value for name, value in attributes.items()}
    )
    parent.append(element)
    return element


def _widths(sheet: Sheet) -> list[float]:
    """In points. A column of sentences takes what the others leave."""

    def characters(cell: Printed, column: int) -> float:
        if cell.value is not None:
            return len(cell.text) + _STAR * len(cell.raised)
        longest_word = max(map(len, re.split(r"(?<=-)| ", cell.text)), default=0)
        wrapped = min(len(cell.text), _LONGEST_TEXT if column else _LONGEST_LABEL)
        return min(max(longest_word + 0.5, 0.75 * wrapped), _LONGEST_LABEL)

    widths = [
        _PADDING + _CHARACTER * max(characters(cell, k) for cell in (head, *sheet.column(k)))
        for k, head in enumerate(sheet.header)
    ]
    # Labels can wrap, which is better than a second panel.
    room_for_labels = max(_LINE - sum(widths[1:]) - 1, _NARROWEST_LABELS)
    widths[0] = min(widths[0], room_for_labels)
    if sheet.prose:
        widths[-1] = max(widths[-1], _LINE - sum(widths[:-1]) - 1)
    return widths
