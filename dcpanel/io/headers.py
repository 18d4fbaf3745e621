"""Find the row that names the columns, and make sense of the rows around it."""

import itertools
import re
from collections import Counter

from dcpanel.errors import DataError
from dcpanel.io.cells import REMARK, SEARCHED, Cell, Pattern, Row, as_text, is_value, quoted
from dcpanel.io.dates import YEAR, is_period, looks_like_date, month_of, names_a_time
from dcpanel.support.findings import Notes
from dcpanel.support.wording import arg

_SHORTEST_RIVAL = 5  # rows
_MOST_LEVELS = 4  # rows of a header that names tickers and fields
_LEVELS = ("year", "date", "period", "var", "variable")  # names of levels, and not of an index
_PRICE_FIELD = re.compile(r"(?i)open|high|low|close|price|px_|volume")


def find_header(rows: list[Row], pattern: Pattern) -> int:
    """The position of the header: what stands just above the first run of data."""
    top = rows[: 2 * SEARCHED]
    fitting = [pattern.fits(row) for row in top]
    found, start = [], 0
    for k in (k for k, fits in enumerate(fitting) if fits):
        length = len(list(itertools.takewhile(bool, fitting[k:])))
        if (header := among(top[start:k], pattern)) is not None:
            found.append((top.index(header), length))
        elif length > 2 and not (found or is_names(top[k].cells)):
            break  # these are data, and have no header
        start = k + 1 if header is not None or not is_names(top[k].cells) else start
    if not found and not any(fitting) and (header := among(top, pattern)) is not None:
        return top.index(header)
    if not found:
        first = fitting.index(True) if any(fitting) else 0
        raise DataError(
            f"Line {top[first].line} looks like data, and no line above it names every column. "
            f"Give the names with {arg(names=...)}, or say where the table is with "
            f"{arg(header=...)} or {arg(rows=...)}. If the cells are cut wrongly, set "
            f"{arg(delimiter=...)}.{quoted(top[max(first - 2, 0) : first + 2])}"
        )
    # A lone row above a long table, such as the date of the download, is not a table of its own.
    longest = max(length for _, length in found)
    return next(place for place, length in found if length > 1 or longest < _SHORTEST_RIVAL)


def among(above: list[Row], pattern: Pattern) -> Row | None:
    """Of the rows `above` the data, the nearest group's fullest one. Of equals, the first."""
    names: list[Row] = []
    for row in reversed(above):
        is_words = is_names(row.cells) or (pattern.is_dated and _has_only_codes(row))
        if is_words and pattern.is_filled_by(row):
            names.insert(0, row)
        if names and row.after_gap:
            break

    def rank(row: Row) -> tuple[bool, int, bool]:
        first = str(row.cells[0])
        is_remark = first.startswith("#") or (":" in first and bool(REMARK.match(first)))
        return not is_remark, sum(cell != "" for cell in row.cells[1:]), names_a_time(first)

    return max(names, key=rank, default=None)


def _has_only_codes(row: Row) -> bool:
    """Above dates, a row without a date is no data, so 7203 in it is a stock's code."""
    values = [as_text(cell) for cell in row.cells if cell != "" and is_value(cell)]
    return not is_value(row.cells[0]) and all(len(v) > 3 and v.isdigit() for v in values)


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
    if is_value(cells[0]) or any(is_value(each) and not is_period(each) for each in labels[::-1]):
        return False
    periods = [label for label in labels if is_period(label)]
    once = list(dict.fromkeys(periods))  # they may come again under each of several measures
    is_ordered = not all(map(str.isdigit, once)) or sorted(once) in (once, once[::-1])
    return is_ordered and len(once) > 1 and periods == once * (len(periods) // len(once))


def with_levels_below(
    above: list[Row], head: Row, body: list[Row]
) -> tuple[list[Row], Row, list[Row]]:
    """pandas writes each level of the columns' names in a row, and the index's name in the next."""
    if body and _recurring(head) and has_periods(body[0].cells):
        above, head, body = [*above, head], body[0], body[1:]
    is_a_level = above and above[-1].line == head.line - 1 and above[-1].extent > 1
    is_a_name = body and body[0].extent == 1 and not is_value(body[0].cells[0])
    has_no_corner = head.cells[0] == "" or str(head.cells[0]).lower() in _LEVELS
    if is_a_level and is_a_name and has_no_corner and _recurring(head):
        head, body = head._replace(cells=[body[0].cells[0], *head.cells[1:]]), body[1:]
    return above, head, body


def _recurring(head: Row) -> list[int]:
    counts = Counter(head.cells)
    return [k for k, cell in enumerate(head.cells) if cell != "" and counts[cell] > 1]


def with_rows_above(head: Row, above: list[Row]) -> Row:
    """The header, in which a month or a name that recurs takes on the year or words above it."""
    cells, recurring = list(head.cells), _recurring(head)
    parts = {k: month for k, cell in enumerate(cells) if (month := month_of(cell))}
    if above and len(parts) > 1 and above[-1].line == head.line - 1:
        years = list(map(as_text, _filled_forward(above[-1], len(cells))))
        is_remark = years[0] != "" and len(set(years[1:])) == 1  # such as a base year
        if re.fullmatch(YEAR, years[max(parts)]) and not is_remark:
            _check_years(above[-1], head, [(years[k], month) for k, month in parts.items()])
            recurring = sorted({*recurring, *parts})
    for distance, row in enumerate(reversed(above), 1):
        if row.line != head.line - distance:
            break
        words = _filled_forward(row, len(cells)) if distance == 1 else row.cells + [""] * len(cells)
        for k in recurring:
            pair = [as_text(words[k]), as_text(cells[k])]
            cells[k] = " ".join(pair[::-1] if is_period(pair[0]) else pair).strip()
        if len({cells[k] for k in recurring}) == len(recurring):
            break
    return Row(head.line, cells)


def _check_years(top: Row, head: Row, columns: list[tuple[str, int]]) -> None:
    """A year that is fiscal, or is centered over its months, would misdate some of them."""
    for year, run in itertools.groupby(columns, key=lambda column: column[0]):
        months = [month for _, month in run]
        if not re.fullmatch(YEAR, year) or sorted(months) not in (months, months[::-1]):
            raise DataError(
                f"Line {top.line} does not give each column its calendar year. Name the columns "
                f"with {arg(header=head.line)} and {arg(names=...)}, as in 2020Q1 or "
                f"2020-01.{quoted([top, head])}"
            )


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
    """A table of dates by tickers and fields as one row per date and ticker, if it is one."""
    first = next(
        (k for k, row in enumerate(rows[:SEARCHED]) if looks_like_date(str(row.cells[0]))), 0
    )
    band: list[Row] = []  # the rows of words above the dates, back to an empty line
    for row in rows[max(first - _MOST_LEVELS, 0) : first]:
        band = [row] if row.after_gap else [*band, row]
        if any(map(is_value, row.cells)):
            band = []
    if (levels := _tickers_and_fields(band)) is None:
        return None
    tickers, fields = levels
    place = {pair: k + 1 for k, pair in enumerate(zip(tickers, fields, strict=True))}
    is_dates = [looks_like_date(str(cell)) for cell in rows[first].cells[1:]]
    if any(is_dates) or len(place) < len(tickers) or "" in tickers or "" in fields:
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


def _tickers_and_fields(band: list[Row]) -> tuple[list[Cell], list[Cell]] | None:
    """The ticker and the field of each column after the dates, if the header has both."""
    width = max((row.extent for row in band), default=0)
    levels = [
        (row.cells[0], _filled_forward(row._replace(cells=["", *row.cells[1:]]), width)[1:])
        for row in band
        if row.extent > 1
    ]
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
    if _share_of_fields(top) > max(_share_of_fields(bottom), 0.5):
        return bottom, top
    return top, bottom


def _share_of_fields(cells: list[Cell]) -> float:
    """One ticker may be called OPEN, but most of a row of fields are prices or volumes."""
    return sum(bool(_PRICE_FIELD.search(str(cell))) for cell in set(cells)) / len(set(cells))


def _filled_forward(row: Row, width: int) -> list[Cell]:
    """A merged cell holds its text only in its first column."""
    cells = (row.cells + [""] * width)[:width]
    for k in range(1, len(cells)):
        cells[k] = cells[k] or cells[k - 1]
    return cells
