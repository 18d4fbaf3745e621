"""Tables for spreadsheets, where a label that starts with `=` must stay a label."""

import csv
import io
import math
from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

from dcpanel.errors import DcpanelError, require
from dcpanel.report.cells import Printed, Sheet
from dcpanel.support.files import FilePath, protect, replace_file, replace_office_file


def inert(value: Any) -> Any:
    """`value`, behind an apostrophe if a spreadsheet would run it as a formula."""
    is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_formula else value


def inert_frame(frame: pd.DataFrame) -> pd.DataFrame:
    """`frame` with no name or text that a spreadsheet would run."""
    safe = frame.copy()
    for name, column in frame.items():
        if column.dtype.kind == "O":
            safe[name] = column.map(inert)
    return safe.rename(columns=inert)


def write_csv(sheets: list[Sheet], path: FilePath) -> None:
    # Unlike a file of data, ours end in a blank line.
    protect(path, lambda file: file.read_bytes().endswith(b"\r\n\r\n"))
    buffer = io.StringIO()
    csv.writer(buffer).writerows([inert(value) for value in row] for row in _rows(sheets))
    replace_file(path, buffer.getvalue(), "utf-8-sig")  # Excel needs the byte order mark


def write_excel(sheets: list[Sheet], path: FilePath) -> None:
    if isinstance(path, pd.ExcelWriter):
        if path.engine != "openpyxl":
            raise DcpanelError('Make the ExcelWriter with engine="openpyxl".')
        _fill(path.book.create_sheet("Table"), sheets)  # openpyxl numbers a name that is taken
        return
    workbook = require("openpyxl", "Writing a workbook").Workbook()
    _fill(workbook.active, sheets)
    remedy = ' To add the table as a new sheet, pass pd.ExcelWriter(path, mode="a").'
    replace_office_file(path, workbook, remedy)


def _fill(worksheet: Any, sheets: list[Sheet]) -> None:
    for number, row in enumerate(_rows(sheets), start=1):
        for column, value in enumerate(row, start=1):
            cell = worksheet.cell(number, column, value)
            if isinstance(value, str):
                cell.data_type = "s"


def _rows(sheets: list[Sheet]) -> Iterator[Sequence[str | float | None]]:
    """Numbers stay numbers, so stars go in a column of their own."""
    for sheet in sheets:
        body = [sheet.header, *sheet.rows, *sheet.footer]
        starred = [any(cell.raised for cell in column) for column in zip(*body, strict=True)]
        yield [sheet.title]
        yield from ([name, value] for name, value in sheet.facts)
        for row in body:
            values: list[str | float | None] = []
            for cell, has_stars in zip(row, starred, strict=True):
                values.append(_value(cell))
                if has_stars:
                    values.append(cell.raised or None)
            yield values
        yield from ([note] for note in sheet.notes)
        yield []


def _value(cell: Printed) -> str | float | None:
    if cell.value is None:
        return cell.text or None
    return float(cell.value) if math.isfinite(cell.value) else None
