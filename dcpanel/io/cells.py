"""From a text file or a workbook to rows of cells, before anything is interpreted."""

from __future__ import annotations

import codecs
import csv
import datetime
import io
import itertools
import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from dcpanel.dates.parse import looks_like_date
from dcpanel.errors import DataError
from dcpanel.findings import Notes
from dcpanel.io.numbers import looks_like_number
from dcpanel.validation import check_names
from dcpanel.wording import listing

Cell = str | float

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_OTHER_SCRIPTS = ["cp1251", "cp1253", "cp932", "gb18030", "cp949", "cp950"]
_SAMPLE_ROWS = 200


class Row(NamedTuple):
    line: int
    cells: list[Cell]

    @property
    def extent(self) -> int:
        """The number of cells up to the last that holds something."""
        extent = len(self.cells)
        while extent and self.cells[extent - 1] == "":
            extent -= 1
        return extent


def as_text(cell: Cell) -> str:
    """A workbook stores 2020 as 2020.0."""
    return cell if isinstance(cell, str) else str(cell).removesuffix(".0")


def is_value(cell: Cell) -> bool:
    """Whether `cell` is a number or a date, as opposed to a name or a remark."""
    return not isinstance(cell, str) or looks_like_number(cell) or looks_like_date(cell)


def text_rows(
    content: bytes, encoding: str | None, delimiter: str | None, notes: Notes
) -> tuple[list[Row], str]:
    """The rows of a delimited file that are not empty, and its delimiter."""
    text = _decode(content, encoding, notes).lstrip("\ufeff").rstrip("\x1a")
    if hint := re.match(r'"?sep=(.)"?.*', text):  # Excel's first line
        delimiter, text = delimiter or hint[1], text[hint.end() :]
    delimiter = delimiter or max(",\t;|", key=lambda option: _tidiness(text[:200_000], option))
    try:
        rows = _split(text, delimiter)
    except (csv.Error, TypeError) as error:
        raise DataError(
            f"It cannot be split ({error}). Check its quotes and delimiter=."
        ) from error
    for row in rows if '"' in text else ():
        for cell in map(str, row.cells):
            if "\n" in cell and cell.count(delimiter) >= max(len(rows[0].cells) - 1, 2):
                raise DataError(f'A quote (") in line {row.line} is never closed. Correct it.')
    return rows, delimiter


def sheet_rows(path: Path, sheet: str | int | None, notes: Notes) -> list[Row]:
    """The rows of the chosen sheet, or of the only one that holds data."""
    from python_calamine import CalamineWorkbook

    with path.open("rb") as file:
        workbook = CalamineWorkbook.from_filelike(file)
    names = workbook.sheet_names

    def read(name: str) -> list[Row]:
        grid = workbook.get_sheet_by_name(name).to_python(skip_empty_area=False)
        rows = (Row(line, [_plain(cell) for cell in cells]) for line, cells in enumerate(grid, 1))
        return [row for row in rows if row.extent]

    if sheet is not None:
        name = names[sheet] if isinstance(sheet, int) and 0 <= sheet < len(names) else sheet
        check_names([name], names, "It has no sheet")
        return read(str(name))
    sheets = {name: read(name) for name in names}
    tables = [
        name
        for name, rows in sheets.items()
        if sum(any(map(is_value, row.cells)) for row in rows[:_SAMPLE_ROWS])
        > 0.3 * len(rows[:_SAMPLE_ROWS])
    ] or [name for name, rows in sheets.items() if rows]
    if len(tables) > 1:
        raise DataError(f"Several sheets hold data: {listing(tables, 12)}. Choose one with sheet=.")
    if tables and len(names) > 1:
        notes.add(f"Read sheet {tables[0]!r}; the others hold no table.")
    return sheets[tables[0]] if tables else []


def _plain(cell: object) -> Cell:
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        return float(cell)
    return cell.isoformat() if isinstance(cell, datetime.date) else str(cell).strip()


def _decode(content: bytes, encoding: str | None, notes: Notes) -> str:
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    start = content[:2000]
    if marked is None and start.count(0) > len(start) / 4:
        marked = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    if not (encoding or marked) and 0 in start:
        raise DataError("This is not a text table. Save it as CSV, Excel, Stata or Parquet.")
    try:
        return content.decode(encoding or marked or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding or marked:
            raise DataError(f"It is not {encoding or marked} text. Set encoding=.") from error
    return _decode_legacy(content, notes)


def _decode_legacy(content: bytes, notes: Notes) -> str:
    """Text that is not UTF-8, in the Windows code page that suits it best."""
    from charset_normalizer import from_bytes

    before, *after = content.decode(errors="replace").split("\ufffd")
    if len(after) == 1 and not (before + after[0]).isascii():
        line = before.count("\n") + 1
        raise DataError(
            f"It is UTF-8 but for a stray byte in line {line}. Correct it, or set encoding=."
        )

    # Scattered accents fit several code pages equally well, and the Western one is likeliest.
    # Whole words of high bytes are another script, which a detector can tell.
    runs = re.findall(rb"[\x80-\xff]+", content)
    words = re.findall(rb"[\x80-\xff][\x40-\xff]*", content)
    scattered = sum(map(len, runs)) <= 2 * len(runs)
    match = None if scattered else from_bytes(b" ".join(words), cp_isolation=_OTHER_SCRIPTS).best()
    guess = match.encoding if match else "cp1252"
    try:
        text = content.decode(guess)
    except UnicodeError as error:
        raise DataError(
            "Its encoding cannot be told. Set encoding=, or save it as UTF-8."
        ) from error
    example = re.search(r"\w{0,12}[^\0-\x7f]\w{0,12}", text)
    notes.warn(
        f"The file is not UTF-8 and was read as {guess}, giving {example and example[0]!r}. "
        "If that looks wrong, set encoding=."
    )
    return text


def _split(text: str, delimiter: str, limit: int | None = None) -> list[Row]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    rows, line = [], 1
    for cells in itertools.islice(reader, limit):
        stripped: list[Cell] = [cell.strip() for cell in cells]
        if any(stripped):
            rows.append(Row(line, stripped))
        line = reader.line_num + 1
    return rows


def _tidiness(text: str, delimiter: str) -> float:
    """The right delimiter gives rows of one length, whose cells are numbers and dates.

    csv.Sniffer is no help here: title rows and decimal commas mislead it.
    """
    try:
        rows = [row.cells for row in _split(text, delimiter, _SAMPLE_ROWS) if len(row.cells) > 1]
    except csv.Error:
        return 0.0
    if not rows:
        return 0.0
    width = Counter(map(len, rows)).most_common(1)[0][0]
    cells = [cell for row in rows if len(row) == width for cell in row[:50]]
    values = sum(cell == "" or is_value(cell) for cell in cells)
    uncut = sum(";" in str(cell) or "\t" in str(cell) for cell in cells)
    return (values - uncut + 0.2 * len(cells)) / min(width, 50)
