"""Find the table among a file's rows: its header, its body, and what surrounds them."""

from __future__ import annotations

import re
from dataclasses import dataclass

from dcpanel.dates.parse import looks_like_date
from dcpanel.errors import DataError
from dcpanel.findings import Notes
from dcpanel.io.cells import Cell, Row, as_text, is_value
from dcpanel.io.numbers import MISSING
from dcpanel.wording import counted, listing

_KEYWORD = re.compile(r"(?i)(sources?|notes?|quelle|downloaded|retrieved|copyright)\b|[\w ]+:$")
_TOTAL = re.compile(r"(?i)(grand )?totals?:?|sum|summe")
_SEARCHED = 100


@dataclass(frozen=True)
class Body:
    names: list[str]
    rows: list[Row]
    codes: dict[str, int]  # FRED-MD's transformation codes, if the file has them


def find_table(rows: list[Row], header: int | None, notes: Notes) -> Body:
    """`header` is the line that holds the column names, or None to look for it."""
    if not rows:
        raise DataError("It is empty. Check that the download finished.")
    rows = _unstack_yfinance(rows)
    start = _find_header(rows) if header is None else _line_position(rows, header)
    head, body = rows[start], rows[start + 1 :]
    end = len(body)
    while end and _is_remark(body[end - 1], body[: min(end - 1, _SEARCHED)]):
        end -= 1
    skipped, body = [*rows[:start], *body[end:]], body[:end]
    skipped += [row for row in body if row.cells == head.cells]
    body = [row for row in body if row.cells != head.cells]

    codes: list[Cell] = []
    while body and re.fullmatch(r"(?i)transform:?|factors", str(body[0].cells[0])):
        codes = body[0].cells if str(body[0].cells[0]).lower() != "factors" else codes
        skipped.append(body.pop(0))
    if body and _is_units(body[0], body[1:_SEARCHED]):
        notes.warn(f"Line {body[0].line} ({listing(body[0].cells)}) is skipped as a row of units.")
        body.pop(0)
    if not body:
        raise DataError(f"It has no data below line {head.line}. Check the file, or set header=.")
    if skipped:
        lines = listing(f"line {row.line} ({str(row.cells[0])[:30]!r})" for row in skipped)
        notes.add(f"Skipped {counted(len(skipped), 'line')} outside the table: {lines}.")

    _check_widths(head, body, notes)
    width = max(row.extent for row in (head, *body))
    padded = [Row(row.line, (row.cells + [""] * width)[:width]) for row in (head, *body)]
    used = [k for k in range(width) if any(row.cells[k] != "" for row in padded)]
    if len(used) < width:
        padded = [Row(row.line, [row.cells[k] for k in used]) for row in padded]
        codes = [codes[k] for k in used if k < len(codes)]
    names = _names(padded[0].cells, notes)
    numbered = zip(names[1:], map(str, codes[1:]), strict=False)
    return Body(
        names, padded[1:], {n: int(c[0]) for n, c in numbered if re.fullmatch(r"[1-7](\.0)?", c)}
    )


def _line_position(rows: list[Row], line: int) -> int:
    for position, row in enumerate(rows):
        if row.line == line:
            return position
    raise DataError(f"header={line!r} names a line that is empty or absent. Lines count from 1.")


def _find_header(rows: list[Row]) -> int:
    """The first row as wide as the data, unless it is a remark or a title set apart."""
    top = rows[:_SEARCHED]
    extents = sorted(
        [row.extent for row in top if any(map(is_value, row.cells))] or [r.extent for r in top]
    )
    width = extents[len(extents) // 2]
    wide = [
        position
        for position, row in enumerate(top)
        if row.extent >= width and sum(cell != "" for cell in row.cells) > (width > 2) * width / 2
    ] or [0]
    position = wide[0]
    for later in wide[1:]:
        row, below = rows[position], rows[later]
        first = str(row.cells[0])
        is_title = (
            below.line - row.line > later - position  # an empty line sets it apart
            or (first.startswith("#") or (":" in first and _KEYWORD.match(first)))
            or below.extent > row.extent
            or any(map(is_value, row.cells))
        )
        if not is_title or any(map(is_value, below.cells)):
            break
        position = later
    if not _is_names(rows[position].cells):
        row = rows[position]
        raise DataError(
            f"Line {row.line} ({listing(row.cells, 3)}) looks like data, and no line above it "
            "names every column. Add the names, or set header= and delimiter=."
        )
    return position


def _is_names(cells: list[Cell]) -> bool:
    """Names are text, or a rising run of years or dates after the first column."""
    values = [as_text(cell) for cell in cells if cell != "" and is_value(cell)]
    if not values:
        return True
    periods = all(text.isdigit() for text in values) or all(map(looks_like_date, values))
    in_order = len(set(map(len, values))) == 1 and values == sorted(set(values))
    return periods and in_order and len(values) > 1 and not is_value(cells[0])


def _is_remark(row: Row, above: list[Row]) -> bool:
    """Whether a row at the foot is a note or a total, rather than data with values missing."""
    filled = [str(cell) for cell in row.cells if cell != ""]
    if not above or any(other.cells[0] == filled[0] for other in above):
        return False
    dated, incomplete = is_value(above[0].cells[0]), len(filled) < above[0].extent
    if _TOTAL.fullmatch(filled[0]):
        return dated or incomplete
    if values := sum(is_value(cell) or cell.lower() in MISSING for cell in filled):
        return values == 1 and (dated or incomplete) and bool(_KEYWORD.match(filled[0]))
    return any(map(is_value, above[0].cells)) and (dated or " " in filled[0])


def _is_units(row: Row, below: list[Row]) -> bool:
    """Whether a row under the header has words, and only words, where the data have values."""
    columns = (
        [k for k, cell in enumerate(below[0].cells) if cell != "" and is_value(cell)]
        if below
        else []
    )
    words = [row.cells[k] for k in columns if k < len(row.cells)]
    if any(map(is_value, row.cells)) or any(
        other.cells[0] == row.cells[0] != "" for other in below
    ):
        return False
    return row.cells[0] == "" or any(str(word).lower() not in MISSING for word in words)


def _check_widths(head: Row, body: list[Row], notes: Notes) -> None:
    for row in body:
        if len(row.cells) > len(head.cells) and row.extent > len(head.cells):
            raise DataError(
                f"Line {row.line} has {row.extent} cells and the header {len(head.cells)}. A "
                "value that holds the delimiter needs quotes; or set delimiter= or header=."
            )
    if short := [row.line for row in body if len(row.cells) < head.extent]:
        notes.warn(
            f"Fewer cells than the header in {counted(len(short), 'line')} ({listing(short)}). "
            "Their last columns are read as missing; check that the file is complete."
        )


def _names(cells: list[Cell], notes: Notes) -> list[str]:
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


def _unstack_yfinance(rows: list[Row]) -> list[Row]:
    """yfinance saves a row of fields, a row of tickers and a row for the dates' name."""
    levels = {row.cells[0]: row.cells for row in rows[:2]}
    if set(levels) != {"Price", "Ticker"} or len(rows) < 4 or rows[2].extent != 1:
        return rows
    place = {pair: k for k, pair in enumerate(zip(levels["Ticker"], levels["Price"], strict=False))}
    tickers, fields = (list(dict.fromkeys(levels[level][1:])) for level in ("Ticker", "Price"))
    long = [Row(rows[0].line, [rows[2].cells[0], "Ticker", *fields])]
    for ticker in tickers:
        for row in rows[3:]:
            cells = dict(enumerate(row.cells))
            values = [cells.get(place.get((ticker, field), -1), "") for field in fields]
            long.append(Row(row.line, [row.cells[0], ticker, *values]))
    return long
