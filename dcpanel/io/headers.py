"""Find the row that names the columns, and make sense of the rows around it."""

from __future__ import annotations

import itertools
import re

from dcpanel.errors import DataError
from dcpanel.io.cells import Cell, Row, as_text, is_value
from dcpanel.io.dates.labels import is_period
from dcpanel.io.dates.parse import looks_like_date
from dcpanel.io.numbers import MISSING
from dcpanel.support.findings import Notes
from dcpanel.support.wording import listing

KEYWORD = re.compile(r"(?i)(sources?|notes?|quelle|downloaded|retrieved|copyright)\b|[\w ]+:$")
SEARCHED = 100  # rows that are looked at to tell what a table is like
_MOST_LEVELS = 4  # rows of a header that names tickers and fields
_PRICE_FIELD = re.compile(r"(?i).*(open|close|price|px_|volume).*")


def line_position(rows: list[Row], line: int) -> int:
    for position, row in enumerate(rows):
        if row.line == line:
            return position
    raise DataError(f"header={line!r} names a line that is empty or absent. Lines count from 1.")


def find_header(rows: list[Row]) -> int:
    """The first row as wide as the data, unless it is a remark or a title set apart."""
    top = rows[:SEARCHED]
    data = [row for row in top if any(map(is_value, row.cells))] or top
    extents = sorted(row.extent for row in data)
    width = extents[len(extents) // 2]
    wide = [position for position, row in enumerate(top) if _fills(row, width)] or [0]
    position = wide[0]
    for later in wide[1:]:
        row, below = rows[position], rows[later]
        first = str(row.cells[0])
        is_title = (
            below.line - row.line > later - position  # an empty line sets it apart
            or (first.startswith("#") or (":" in first and KEYWORD.match(first)))
            or below.extent > row.extent
            or any(map(is_value, row.cells))
        )
        if not is_title or any(map(is_value, below.cells)):
            break
        position = later
    if not is_names(rows[position].cells):
        row = rows[position]
        raise DataError(
            f"Line {row.line} ({listing(row.cells, 3)}) looks like data, and no line above it "
            "names every column. Give the names with names=, or set header= and delimiter=."
        )
    return position


def _fills(row: Row, width: int) -> bool:
    """Whether `row` reaches `width` and, unless the table is narrow, fills over half of it."""
    filled = sum(cell != "" for cell in row.cells)
    return row.extent >= width and filled > (width / 2 if width > 2 else 0)


def is_names(cells: list[Cell]) -> bool:
    """Names are text, or else periods or a rising run of numbers after the first column."""
    values = [as_text(cell) for cell in cells if cell != "" and is_value(cell)]
    if not values or has_periods(cells):
        return True
    is_run = all(map(str.isdigit, values)) and len(set(map(len, values))) == 1
    return is_run and values == sorted(set(values)) and len(values) > 1 and not is_value(cells[0])


def has_periods(cells: list[Cell]) -> bool:
    """Whether a row names periods. Bare years could be data, so they must rise or fall."""
    labels = [as_text(cell) for cell in cells[1:]]
    periods = [label for label in labels if is_period(label)]
    if len(periods) < 2 or is_value(cells[0]) or any(is_value(x) for x in {*labels} - {*periods}):
        return False
    if all(map(str.isdigit, periods)):
        return periods in (sorted(set(periods)), sorted(set(periods), reverse=True))
    return len(set(periods)) == len(periods)


def is_units(row: Row, below: list[Row]) -> bool:
    """Whether a row under the header has words, and only words, where the data have values."""
    if any(map(is_value, row.cells)):
        return False
    if row.cells[0] != "" and any(other.cells[0] == row.cells[0] for other in below):
        return False  # its first cell is an entity that has more rows
    data = below[0].cells if below else []
    columns = [k for k, cell in enumerate(data) if cell != "" and is_value(cell)]
    words = [row.cells[k] for k in columns if k < len(row.cells)]
    return row.cells[0] == "" or any(str(word).lower() not in MISSING for word in words)


def column_names(cells: list[Cell], notes: Notes) -> list[str]:
    names: list[str] = []
    for position, cell in enumerate(cells):
        name = given = " ".join(as_text(cell).split()) or f"Unnamed: {position}"
        copy = 0
        while name in names or (copy and name in cells):
            copy += 1
            name = f"{given}.{copy}"
        if copy:
            notes.warn(f"Two columns are named {given!r}. The later one is now {name!r}.")
        names.append(name)
    return names


def unstack(rows: list[Row]) -> list[Row] | None:
    """A table of dates by tickers and fields as one row per date and ticker, if it is one.

    A merged header cell holds its text only in its first column.
    """
    first = next(
        (k for k, row in enumerate(rows[:SEARCHED]) if looks_like_date(str(row.cells[0]))), 0
    )
    band = _header_band(rows[max(first - _MOST_LEVELS, 0) : first])
    if (levels := _tickers_and_fields(band)) is None:
        return None
    tickers, fields = levels
    place = {pair: k + 1 for k, pair in enumerate(zip(tickers, fields, strict=True))}
    if len(place) < len(tickers) or "" in tickers or "" in fields:
        return None
    date = band[-1].cells[0] if band[-1].cells[0] not in ("", "Price", "Ticker") else "Date"
    fields = list(dict.fromkeys(fields))
    long = [Row(band[0].line, [date, "Ticker", *fields])]
    dated = [row for row in rows[first:] if row.extent > 1 or is_value(row.cells[0])]
    for ticker, row in itertools.product(dict.fromkeys(tickers), dated):
        cells = dict(enumerate(row.cells))
        values = [cells.get(place.get((ticker, field), -1), "") for field in fields]
        long.append(Row(row.line, [row.cells[0], ticker, *values]))
    return long


def _header_band(above_data: list[Row]) -> list[Row]:
    """The last of these rows that hold only words and have no empty line between them."""
    band: list[Row] = []
    for row in above_data:
        if any(map(is_value, row.cells)):
            band = []
        elif row.after_gap:
            band = [row]
        else:
            band.append(row)
    return band


def _tickers_and_fields(band: list[Row]) -> tuple[list[Cell], list[Cell]] | None:
    """The ticker and the field of each column after the dates, if the header has both."""
    width = max((row.extent for row in band), default=0)
    levels = [(row.cells[0], _filled_forward(row, width)) for row in band if row.extent > 1]
    labelled = dict(levels)
    if {"Price", "Ticker"} <= set(labelled):
        return labelled["Ticker"], labelled["Price"]
    if len(levels) < 2:
        return None
    (top_corner, top), (bottom_corner, bottom) = levels[0], levels[-1]
    # Under an empty corner, one ticker may stand over fields that are all different.
    must_repeat = levels[:1] if top_corner == bottom_corner == "" else levels
    if not all(len(set(cells)) < len(cells) for _, cells in must_repeat):
        return None
    if any(_PRICE_FIELD.fullmatch(str(cell)) for cell in top):
        return bottom, top
    return top, bottom


def _filled_forward(row: Row, width: int) -> list[Cell]:
    cells = (row.cells + [""] * width)[1:width]
    for k in range(1, len(cells)):
        cells[k] = cells[k] or cells[k - 1]
    return cells
