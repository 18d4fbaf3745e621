"""From a text file or a workbook to rows of cells, before anything is interpreted."""

import csv
import datetime
import inspect
import io
import itertools
import re
import string
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from dcpanel.errors import DataError, require
from dcpanel.io.dates import is_period, looks_like_date
from dcpanel.io.formats import chosen
from dcpanel.support.findings import Notes
from dcpanel.support.wording import arg

MISSING = frozenset(
    {"", ".", "..", "...", "-", "--", "\N{EN DASH}", "\N{EM DASH}", ":", "na", "n/a", "n.a.", "nan"}
    | {"null", "none", "<na>", "nat", "#n/a", "#n/a n/a", "#na", "#nv", "#div/0!", "#value!"}
    | {"#num!", "#ref!", "#null!", "#name?", "(na)", "(n/a)", "\\n"}
    | {f".{letter}" for letter in string.ascii_lowercase}  # Stata's
)

_POWERS = {"%": -2, "K": 3, "k": 3, "M": 6, "B": 9, "T": 12}
_SPACES = (
    " '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}\N{RIGHT SINGLE QUOTATION MARK}"
)
_MINUS = "-\N{MINUS SIGN}"
_CURRENCY = r"(?:[$€£¥]\s?)?"
Cell = str | float

# How much of a file is looked at to choose its delimiter or its sheet.
_SAMPLE_ROWS = 200
_SAMPLE_COLUMNS = 50
_SAMPLE_CHARACTERS = 200_000
SEARCHED = 100  # rows that are looked at to tell what a table is like
TOTAL = re.compile(r"(?i)(grand )?totals?:?|sum|summe")
REMARK = re.compile(r"(?i)#|(sources?|notes?|quelle|downloaded|retrieved|copyright)\b|[\w ]+:$")


def _grammar(decimal: str, group: str) -> re.Pattern[str]:
    thousands = rf"[1-9]\d{{0,2}}(?:[{group}{_SPACES}]\d{{3}})+"
    lakhs = rf"[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    whole = rf"{thousands}|{lakhs}|\d*"
    return re.compile(
        rf"(?P<open>\()?{_CURRENCY}(?P<sign>[{_MINUS}+])?{_CURRENCY}(?=[{decimal}]?\d)"
        rf"(?P<whole>{whole})(?:[{decimal}](?P<fraction>\d*))?(?:[eE](?P<power>[-+]?\d{{1,3}}))?"
        rf"(?:(?<=\d)\s?(?P<unit>[{''.join(_POWERS)}$€£]))?(?(open)\)|(?P<behind>-)?)"
    )


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_GROUPED = {
    mark: re.compile(rf"-?[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+(?:[{mark}]\d*)?")
    for mark, group in (".,", ",.")
}
BOUND = re.compile(r"[<>]=?\s?[\d.,]+")
_PLAIN = {mark: re.compile(rf"-?\d+(?:[{mark}]\d*)?(?:[eE][-+]?\d{{1,3}})?") for mark in ".,"}
# Statistical offices' flags, such as e for estimated. Letters that could be units are not flags.
_FLAGGED = re.compile(
    r"(.*\d)(?: ([bdefprsu]{1,3}|\d[)/])| ?\(([a-z]{1,2}|[A-Z]|est\.?)\)| ?([*\N{DAGGER}¹²³]{1,3}))"
    r"|(:) ([a-z]{1,3})"
)
_INFINITY = re.compile(r"(?i)[-+]?inf(inity)?")


def looks_like_number(text: str) -> bool:
    return any(grammar.fullmatch(text) for grammar in _GRAMMARS.values())


def is_plain_number(text: str, decimal: str) -> bool:
    """Whether any compiled parser would read `text` as this module does."""
    return bool(_PLAIN[decimal].fullmatch(text) or _GROUPED[decimal].fullmatch(text))


def split_flag(text: str) -> tuple[str, str]:
    """`2.4 e` as the number and its flag. Other text comes back whole."""
    if match := _FLAGGED.fullmatch(text):
        value, flag = filter(None, match.groups())
        if value == ":" or looks_like_number(value):
            return value, flag
    return text, ""


def parse_number(text: str, decimal: str) -> float | None:
    """The value of `text` with this decimal mark, or None if it is not a number that way."""
    if _PLAIN[decimal].fullmatch(text):
        return float(text.replace(",", "."))
    match = _GRAMMARS[decimal].fullmatch(text)
    if match is None:
        return float(text) if _INFINITY.fullmatch(text) else None
    negative = match["open"] or match["behind"] or match["sign"] in tuple(_MINUS)
    sign = "-" if negative else ""
    whole = re.sub(r"\D", "", match["whole"])
    power = int(match["power"] or 0) + _POWERS.get(match["unit"], 0)
    # Through text, so that 67.74K is exactly 67740.
    return float(f"{sign}0{whole}.{match['fraction'] or 0}e{power}")


class Row(NamedTuple):
    line: int
    cells: list[Cell]
    after_gap: bool = False  # whether an empty line comes before it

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


@lru_cache(maxsize=1 << 13)  # the search for the layout asks many times
def is_value(cell: Cell) -> bool:
    """Whether `cell` is a number or a date, as opposed to a name or a remark."""
    if not isinstance(cell, str):
        return True
    return (
        looks_like_number(split_flag(cell)[0])
        or looks_like_date(cell)
        or bool(BOUND.fullmatch(cell))
    )


def text_rows(content: bytes, delimiter: str | None, first_line: int = 1) -> tuple[list[Row], str]:
    """The rows of a delimited file that are not empty, and its delimiter."""
    text = content.decode().replace("\ufeff", "").rstrip("\x1a")
    if hint := re.match(r'"?sep=(.)"?.*', text):  # Excel's first line
        delimiter = delimiter or hint[1]
        text = text[hint.end() :]
    if not delimiter:
        sample = text[:_SAMPLE_CHARACTERS]
        delimiter = max(",\t;|", key=lambda option: _tidiness(sample, option))
        if not _tidiness(sample, delimiter) and re.match(
            r"\S+( +\S+)+\r?\n.* +-?\d[^:]*\n", sample
        ):
            delimiter = " "
    try:
        rows = _split(text, delimiter, first_line=first_line)
    except (csv.Error, TypeError) as error:
        raise DataError(
            f"The file cannot be split into cells ({error}). Check its quotes, or set "
            f"{arg(delimiter=...)}."
        ) from error
    # A quote that is never closed shows as one cell that has swallowed whole lines.
    for row in rows if '"' in text else []:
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
    # Version 0.12 warns unless it gets this argument. Earlier ones, as for Python 3.10, lack it.
    takes = inspect.signature(workbook.get_sheet_by_name).parameters
    options = {"load_merged_cells": True} if "load_merged_cells" in takes else {}

    def read(name: str) -> list[Row]:
        found = workbook.get_sheet_by_name(name, **options)
        grid = found.to_python(skip_empty_area=False)
        if sum(datetime.time(0) in row for row in grid[:SEARCHED]) > 1 and zipfile.is_zipfile(path):
            # This is what calamine makes of dates before 1900.
            book = require("openpyxl", "Reading such dates").load_workbook(
                io.BytesIO(path.read_bytes()), data_only=True
            )
            grid = [["" if cell is None else cell for cell in row] for row in book[name].values]
        for (top, left), (bottom, right) in getattr(found, "merged_cell_ranges", None) or ():
            for row in grid[top + 1 : bottom + 1] if left == right else []:
                if any(map(is_value, row[left + 1 :])):  # a label that stands for rows of data
                    row[left] = grid[top][left]
        return _filled((line, list(map(_plain, cells))) for line, cells in enumerate(grid, 1))

    if sheet is not None:
        return read(chosen(names, sheet, f"The workbook has no sheet {sheet!r}, but"))
    sheets = {name: read(name) for name in names}
    tables = _sheets_with_data(sheets)
    name = chosen(tables or names[:1], None, "Several sheets hold data:")
    if len(names) > 1:
        notes.add(f"The sheet {name!r} was read, because the others hold no table.")
    return sheets[name]


def _sheets_with_data(sheets: dict[str, list[Row]]) -> list[str]:
    tables = [name for name, rows in sheets.items() if _share_of_rows(rows, values=1) > 0.3]
    if not tables:
        tables = [name for name, rows in sheets.items() if rows]
    if not any(_share_of_rows(sheets[name], values=3) > 0.3 for name in tables):
        return tables
    # Beside a wide table, drop any sheet that only describes the data. Such a sheet has a date
    # or a year here and there, but seldom two in a row.
    return [
        name
        for name in tables
        if _share_of_rows(sheets[name], values=2) > 0.1
        or _share_of_rows(sheets[name], values=1, start=1) > 0.6
    ]


def counts_from_1904(path: Path) -> bool:
    """Whether a workbook numbers its days from 1904, as Excel for the Mac once did."""
    if not zipfile.is_zipfile(path):
        return b"\x22\x00\x02\x00\x01\x00" in path.read_bytes()[:20_000]  # the DATEMODE record
    with zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            return False
        settings = archive.read("xl/workbook.xml")
    return re.search(rb"date1904=.(1|true)", settings) is not None


def _share_of_rows(rows: list[Row], values: int, start: int = 0) -> float:
    """The share of the first rows that hold at least so many values from column `start` on."""
    counts = [sum(map(is_value, row.cells[start:_SAMPLE_COLUMNS])) for row in rows[:_SAMPLE_ROWS]]
    return sum(count >= values for count in counts) / max(len(counts), 1)


def _filled(lines: Iterable[tuple[int, list[Cell]]]) -> list[Row]:
    rows, after_gap = [], False
    for line, cells in lines:
        is_filled = cells.count("") < len(cells)
        if is_filled:
            rows.append(Row(line, cells, after_gap))
        after_gap = not is_filled
    return rows


def _plain(cell: object) -> Cell:
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        return float(cell)
    return cell.isoformat() if isinstance(cell, datetime.date) else str(cell).strip()


def _split(text: str, delimiter: str, limit: int | None = None, first_line: int = 1) -> list[Row]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)

    def lines() -> Iterator[tuple[int, list[Cell]]]:
        line = first_line
        for cells in itertools.islice(reader, limit):
            yield line, list(map(str.strip, cells))
            line = first_line + reader.line_num

    return _filled(lines())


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
    fitting = [row[:_SAMPLE_COLUMNS] for row in rows if len(row) == width]
    cells = [cell for row in fitting for cell in row]
    sample = [cell for row in fitting[:: 1 + len(fitting) // 40] for cell in row]
    values = sum(cell == "" or is_value(cell) for cell in sample) * len(cells) / len(sample)
    uncut = sum(";" in str(cell) or "\t" in str(cell) for cell in cells)
    # Roughly the number of good rows: any cell scores a little, and a number or a date in full.
    return (values - uncut + 0.2 * len(cells)) / min(width, _SAMPLE_COLUMNS)


def quoted(rows: Iterable[Row]) -> str:
    """Some lines with their numbers, to end an error message."""
    return "".join(f"\n{r.line:>6}: {' | '.join(map(as_text, r.cells))[:70]}" for r in rows)


class Pattern:
    """Which columns hold values. A row counts by its values, so remarks cannot outvote the data."""

    def __init__(self, rows: Sequence[Row]) -> None:
        votes: Counter[int] = Counter()
        dates, extents = 0, []
        for row in rows[:SEARCHED]:
            kinds = {k: is_value(cell) for k, cell in enumerate(row.cells) if not is_gap(cell)}
            weight = sum(kinds.values())
            votes.update({k: weight if kind else -weight for k, kind in kinds.items()})
            dates += weight if looks_like_date(as_text(row.cells[0])) else -weight
            extents += [row.extent] * weight
        self.values = {k for k, vote in votes.items() if vote > 0}
        self.is_dated = dates > 0
        extents = sorted(extents or [row.extent for row in rows[:SEARCHED]])
        self.width = extents[len(extents) // 2]
        self._labels = Counter(row.cells[0] for row in rows[:SEARCHED])

    def fits(self, row: Row) -> bool:
        """Whether `row` is data: it has a value where the others do, or all their labels."""
        first = as_text(row.cells[0])
        if first == "" and all(map(is_gap, row.cells)):
            return False  # such as dashes in place of units
        cells = [
            row.cells[k] for k in self.values - {0} if k < len(row.cells) and row.cells[k] != ""
        ]
        values = sum(is_value(cell) or is_gap(cell) for cell in cells)
        if self.is_dated:
            return looks_like_date(first) or (values > 0 and (first == "" or is_period(first)))
        if TOTAL.fullmatch(first):  # with all its labels and values, it could be a firm
            is_incomplete = "" in row.cells[:2] and len(cells) < self.width - 1
            return 0 not in self.values and not is_incomplete
        if values or cells:
            return values > 1 or (values == 1 and not REMARK.match(first))
        if 0 in self.values:
            return is_value(first)
        has_labels = row.extent > 1 and row.extent >= min(self.values, default=self.width / 2)
        if (is_value(first) or is_gap(first)) and len(row.cells) < self.width:
            return False  # a numbered footnote, or a legend
        is_a_name = " " not in first and not REMARK.match(first) and len(row.cells) >= self.width
        return has_labels or is_a_name or self.width == 1 or self._labels[first] > 1

    def may_fit(self, row: Row) -> bool:
        """Whether `row` could be data with a misprint, which must not be dropped as a remark."""
        first = as_text(row.cells[0])
        if TOTAL.fullmatch(first) or REMARK.match(first):
            return False
        if self.is_dated:
            return first[:1].isdigit() and any(map(is_value, row.cells[1:]))
        is_key = is_value(first) if 0 in self.values else " " not in first
        return (is_key or self._labels[first] > 1) and row.extent >= self.width

    def is_filled_by(self, row: Row) -> bool:
        """Whether `row` is as wide as the data and, unless they are narrow, over half full."""
        filled = len(row.cells) - row.cells.count("")
        return row.extent >= self.width and filled > (self.width / 2 if self.width > 2 else 0)


def is_gap(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.lower() in MISSING
