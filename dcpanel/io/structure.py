"""Find the table among a file's rows: its header, its body, and what surrounds them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from dcpanel.errors import DataError
from dcpanel.io import headers
from dcpanel.io.cells import Cell, Row, as_text, is_value
from dcpanel.io.declarations import declared_missing
from dcpanel.io.headers import KEYWORD, SEARCHED
from dcpanel.io.numbers import MISSING
from dcpanel.support.findings import Notes
from dcpanel.support.wording import counted, listing

TOTAL = re.compile(r"(?i)(grand )?totals?:?|sum|summe")
_MOST_EXTRA_HEADERS = 5
_MOST_TITLES = 4  # lines above the header of a later table
_LONGEST_LEGEND = 30  # lines
_LONGEST_NAME = 60  # characters; a longer cell is prose


@dataclass(frozen=True)
class Where:
    """What the user said about where the table is."""

    header: int | None = None
    names: Sequence[str] | None = None
    block: int | str | None = None


@dataclass(frozen=True)
class Body:
    names: list[str]
    rows: list[Row]
    positions: list[int]  # of the columns among the file's
    codes: dict[str, int]  # FRED-MD's transformation codes, if the file has them
    missing: list[str]  # the values that the file says mark a gap
    is_plain: bool  # whether `rows` are all the file's lines from the first to the last


def find_table(rows: list[Row], where: Where, notes: Notes) -> Body:
    if not rows:
        raise DataError("The file is empty. Check that the download finished.")
    long = headers.unstack(rows) if where == Where() else None
    above, head, body = _split_at_header(long or rows, where, notes)
    titles = [row.cells for row in above if row.extent < head.extent]  # joined exports repeat them
    has_pages = any(row.cells in titles for row in body)
    if has_pages:
        body = [row for row in body if row.cells not in titles]
    blocks = _blocks(above, head, body)
    title, head, body = blocks[_choose_block(blocks, where.block, notes)]
    end = _end_of_data(body)
    body, foot = body[:end], body[end:]
    repeated = [row for row in body if row.cells == head.cells]
    body = [row for row in body if row.cells != head.cells]
    own_title = [] if title is above else title
    skipped = [*above, *own_title, *foot, *repeated]
    missing = declared_missing(skipped)

    codes: list[Cell] = []
    while body and re.fullmatch(r"(?i)transform:?|factors", str(body[0].cells[0])):
        if str(body[0].cells[0]).lower() != "factors":
            codes = body[0].cells
        skipped.append(body.pop(0))
    for row in _extra_headers(body):
        notes.warn(f"Line {row.line} ({listing(row.cells)}) is skipped as a row of units or codes.")
        body.pop(0)
    if not body:
        raise DataError(f"The file has no data below line {head.line}. Check it, or set header=.")
    if skipped:
        lines = listing(f"line {row.line} ({str(row.cells[0])[:30]!r})" for row in skipped)
        notes.add(f"Skipped {counted(len(skipped), 'line')} outside the table: {lines}.")

    _check_widths(head, body, notes)
    padded, used = _rectangle([head, *body])
    names = headers.column_names(padded[0].cells, notes)
    fred = _codes_by_name(names, [codes[k] for k in used if k < len(codes)])
    is_plain = not (long or repeated or has_pages) and len(blocks) == 1
    return Body(names, padded[1:], used, fred, missing, is_plain)


def _rectangle(rows: list[Row]) -> tuple[list[Row], list[int]]:
    """The `rows` at one length and without empty columns, and the positions of those kept."""
    width = max(row.extent for row in rows)
    padded = [Row(row.line, (row.cells + [""] * width)[:width]) for row in rows]
    used = [k for k in range(width) if any(row.cells[k] != "" for row in padded)]
    if len(used) < width:
        padded = [Row(row.line, [row.cells[k] for k in used]) for row in padded]
    return padded, used


def _codes_by_name(names: list[str], codes: list[Cell]) -> dict[str, int]:
    """FRED-MD's transformation codes, which run from 1 to 7. The first column holds the dates."""
    pairs = zip(names[1:], map(str, codes[1:]), strict=False)
    return {name: int(code[0]) for name, code in pairs if re.fullmatch(r"[1-7](\.0)?", code)}


# A table's titles, its header, and the rows below that.
_Block = tuple[list[Row], Row, list[Row]]


def _split_at_header(rows: list[Row], where: Where, notes: Notes) -> _Block:
    if where.header is not None:
        start = headers.line_position(rows, where.header)
    elif where.names is None:
        start = headers.find_header(rows)
    else:
        start = next((k for k, row in enumerate(rows) if row.extent > len(where.names) / 2), 0)
    if where.names is None:
        return rows[:start], rows[start], rows[start + 1 :]
    if len(where.names) not in (rows[start].extent, len(rows[start].cells)):
        raise DataError(
            f"names= has {counted(len(where.names), 'name')}, and line {rows[start].line} has "
            f"{counted(rows[start].extent, 'cell')}. Give one name for each column."
        )
    is_header = where.header is not None or not any(map(is_value, rows[start].cells))
    if is_header:
        notes.add(f"The given names replace those in line {rows[start].line}.")
    body = rows[start + 1 :] if is_header else rows[start:]
    return rows[:start], Row(rows[start].line, list(where.names)), body


def _blocks(above: list[Row], head: Row, body: list[Row]) -> list[_Block]:
    """Cut where an empty line, and perhaps a title, is followed by a header and values."""
    blocks, start = [], 0
    names = set(head.cells) - {""}
    for gap in [k for k, row in enumerate(body) if row.after_gap or row.cells[0] in names]:
        following = body[gap : gap + _MOST_TITLES + 1]
        titles = next((k for k, row in enumerate(following) if _is_wide(row)), 0)
        if gap <= start or gap + titles + 1 >= len(body):
            continue
        before, row, below = body[gap - 1], body[gap + titles], body[gap + titles + 1]
        is_header = _names_columns(row, below) or _has_other_periods(row, head)
        # The same header over the same kind of rows is only the next page.
        shapes = {
            re.sub(r"\d", "0", as_text(r.cells[0])) for r in (before, below) if is_value(r.cells[0])
        }
        if is_header and (titles or row.cells != head.cells or len(shapes) > 1):
            blocks.append((above, head, body[start:gap]))
            above = body[gap : gap + titles]
            head = row
            start = gap + titles + 1
    return [*blocks, (above, head, body[start:])]


def _names_columns(row: Row, below: Row) -> bool:
    """Whether `row` has words where the row `below` has values, other than words for a gap."""
    has_words = any(str(cell).lower() not in MISSING for cell in row.cells[1:])
    has_names = has_words and headers.is_names(row.cells)
    return has_names and _is_wide(row) and headers.is_units(row, [below])


def _has_other_periods(row: Row, head: Row) -> bool:
    """Numbers can pass for years, so they must run on by one, or follow the header's label."""
    if not headers.has_periods(row.cells):
        return False
    years = [int(text) for text in map(as_text, row.cells[1:]) if text.isdigit()]
    is_run = all(abs(a - b) == 1 for a, b in pairwise(years))
    has_same_label = row.cells[0] != "" and row.cells[0] == head.cells[0]
    return has_same_label or (is_run and headers.has_periods(head.cells))


def _is_wide(row: Row) -> bool:
    return row.extent > 1 and not any(len(str(cell)) > _LONGEST_NAME for cell in row.cells)


def _choose_block(blocks: list[_Block], wanted: int | str | None, notes: Notes) -> int:
    titles = [
        as_text(above[-1].cells[0]) if above and not head.after_gap else f"at line {head.line}"
        for above, head, _ in blocks
    ]
    listed = [f"{k} ({title})" for k, title in enumerate(titles)]
    found = [
        k
        for k, title in enumerate(titles)
        if k == (wanted or 0) or (isinstance(wanted, str) and wanted.lower() in title.lower())
    ]
    if len(found) != 1:
        raise DataError(
            f"block={wanted!r} must pick one of the file's tables: {listing(listed, 20)}."
        )
    if len(blocks) > 1:
        read = listed.pop(found[0])
        # Without a title, a further table may well be the rest of the same data.
        is_doubtful = wanted is None and not all(above for above, _, _ in blocks[1:])
        report = notes.warn if is_doubtful else notes.add
        report(
            f"Table {read} was read. The file also holds {listing(listed, 20)}.",
            "Choose a table with block=.",
        )
    return found[0]


def _end_of_data(body: list[Row]) -> int:
    """Where the notes, totals and legends at the foot begin."""
    end = len(body)
    while end > 1:
        top = body[: min(end - 1, SEARCHED)]
        upwards = range(end - 1, max(end - _LONGEST_LEGEND, 0), -1)
        gap = next((k for k in upwards if body[k].after_gap), end)
        if gap < end and _is_legend(body[gap:end], body[: min(gap, SEARCHED)]):
            end = gap
        elif _is_remark(body[end - 1], top):
            end -= 1
        else:
            break
    return end


def _value_columns(rows: list[Row]) -> set[int]:
    return {k for row in rows for k, cell in enumerate(row.cells) if cell != "" and is_value(cell)}


def _is_legend(rows: list[Row], above: list[Row]) -> bool:
    """Whether rows set apart at the foot explain signs: short, without values, and with words."""
    known = {row.cells[0] for row in above}
    if not _value_columns(above) or any(row.extent > 2 or row.cells[0] in known for row in rows):
        return False
    has_words = any(" " in str(cell) for row in rows for cell in row.cells)
    return has_words and len(rows) > 1 and not any(any(map(is_value, row.cells)) for row in rows)


def _is_remark(row: Row, above: list[Row]) -> bool:
    """Whether a row at the foot is a note or a total, rather than data with values missing."""
    filled = [str(cell) for cell in row.cells if cell != ""]
    if any(other.cells[0] == filled[0] for other in above):
        return False
    dated = is_value(above[0].cells[0])
    incomplete = len(filled) < above[0].extent
    if TOTAL.fullmatch(filled[0]):
        return dated or (incomplete and "" in row.cells[:2])  # or else it could be a firm
    if values := sum(is_value(cell) or cell.lower() in MISSING for cell in filled):
        return values == 1 and (dated or incomplete) and bool(KEYWORD.match(filled[0]))
    first_value = min(_value_columns(above), default=None)
    # A row with all its labels and none of its values is still data.
    has_every_label = len(filled) > 1 and len(filled) == first_value == row.extent
    return first_value is not None and not has_every_label and (dated or " " in filled[0])


def _extra_headers(body: list[Row]) -> list[Row]:
    top = body[: _MOST_EXTRA_HEADERS + 1]
    count = next((k for k, row in enumerate(top) if any(map(is_value, row.cells))), 0)
    extra = all(headers.is_units(row, body[count : count + SEARCHED]) for row in top[:count])
    return top[:count] if extra else []


def _check_widths(head: Row, body: list[Row], notes: Notes) -> None:
    for row in body:
        if len(row.cells) > len(head.cells) and row.extent > len(head.cells):
            raise DataError(
                f"Line {row.line} has {row.extent} cells, but the header has {len(head.cells)}. "
                "Put quotes around a value that holds the delimiter, or set delimiter= or header=."
            )
    if short := [row.line for row in body if len(row.cells) < head.extent]:
        notes.warn(
            f"There are fewer cells than in the header in {counted(len(short), 'line')} "
            f"({listing(short)}). The last columns are read as missing there. Check that the file "
            "is complete."
        )
