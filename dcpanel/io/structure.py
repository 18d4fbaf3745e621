"""Find the table among a file's rows: its header, its body, and what surrounds them."""

import bisect
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from dcpanel.errors import DataError
from dcpanel.io import headers
from dcpanel.io.cells import REMARK, SEARCHED, Cell, Pattern, Row, as_text, is_gap, is_value, quoted
from dcpanel.support.findings import Notes
from dcpanel.support.wording import arg, counted, listing

_MOST_TITLES = 4  # lines above the header of a later table
_LONGEST_NAME = 60  # characters; a longer cell is prose
_GAP = (
    r"(?:missing|gaps|not available|unavailable|no data|n/a|fehlend\w*)"
    r"(?: (?:values?|data|werte?|observations?))?"
)
_CODE = r"(?<![\w.,-])(?:-\d+|9{2,}|9(?=[.,]99))(?:[.,]\d+)?"
_CODES = rf"{_CODE}(?:(?:,? or |,? and | oder |[,;] |/)(?:{_CODE}|0))*"
_WORD = (
    r"is|are|sind|by|as|with|an?|codes?|means?|stands? for|shown|given|written"
    r"|(?:indicat|denot|cod|mark|represent|record|flagg|report)(?:e|e?s|ed)?"
)
_LINK = rf"(?:[ :=,]|\b(?:{_WORD})\b)+"
# "Missing data are indicated by -99.99 or -999." and "9999 means missing".
_DECLARATION = re.compile(
    rf"(?i){_GAP}{_LINK}({_CODES})(?= ?(?:$|[;()]|\.(?!\d)))"
    rf"|({_CODES}){_LINK}{_GAP}(?= ?(?:$|[.,;)]))"
)


@dataclass(frozen=True)
class Where:
    """What the user said about where the table is."""

    header: int | None = None
    names: Sequence[str] | None = None
    block: int | str | None = None
    rows: tuple[int, int] | None = None


@dataclass(frozen=True)
class Body:
    names: list[str]
    header_line: int
    rows: list[Row]
    positions: list[int]  # of the columns among the file's
    codes: dict[str, int]  # FRED-MD's transformation codes, if the file has them
    missing: list[str]  # the values that the file says mark a gap
    is_plain: bool  # whether `rows` are lines of the file, which has no other table


def find_table(rows: list[Row], where: Where, notes: Notes) -> Body:
    if not rows:
        raise DataError("The file is empty. Check that the download finished.")
    long = headers.unstack(rows) if where == Where() else None
    above, head, body = _split_at_header(long or rows, where, notes)
    outside, blocks = list(above), [(above, head, body)]
    if where.rows is None:
        # Joined exports repeat their titles and their header.
        titles = [row.cells for row in above if row.extent < head.extent]
        blocks = _blocks(above, head, [row for row in body if row.cells not in titles])
        title, head, body = blocks[_choose_block(blocks, where.block, notes)]
        outside += [] if title is above else title
        above = title
    outside += [row for row in body if row.cells == head.cells]
    body = [row for row in body if row.cells != head.cells]
    codes: list[Cell] = []
    while body and re.fullmatch(r"(?i)transform:?|factors", str(body[0].cells[0])):
        if str(body[0].cells[0]).lower() != "factors":
            codes = body[0].cells
        outside.append(body.pop(0))
    if not body:
        raise DataError(
            f"The file has no data below line {head.line}. Check it, or set {arg(header=...)}."
        )

    start, end = _edges(body, where.rows)
    if start and where.rows is None:
        lines = listing(row.line for row in body[:start])
        words = listing(filter(None, body[0].cells), 3)
        notes.warn(
            f"Skipped as a row of units or codes: line {lines} ({words}).",
            f"If that is data, set {arg(rows=(body[0].line, body[end - 1].line))}, and list "
            f"its words in {arg(missing=...)}.",
        )
    if outside := sorted([*outside, *body[:start], *body[end:]], key=lambda row: row.line):
        lines = listing(f"line {row.line} ({str(row.cells[0])[:30]!r})" for row in outside)
        notes.add(f"Skipped {counted(len(outside), 'line')} outside the table: {lines}.")
    _check_widths(head, body[start:end], notes)
    padded, used = _rectangle([headers.with_rows_above(head, above), *body[start:end]])
    names = headers.column_names(padded[0].cells, notes)
    fred = _codes_by_name(names, [codes[k] for k in used if k < len(codes)])
    is_plain = not long and len(blocks) == 1
    return Body(names, head.line, padded[1:], used, fred, declared_missing(outside), is_plain)


def _edges(body: list[Row], stated: tuple[int, int] | None) -> tuple[int, int]:
    """Where the run of data begins and ends. An odd row inside it stays, and so is not lost."""
    if stated is not None:
        inside = [k for k, row in enumerate(body) if stated[0] <= row.line <= stated[1]]
        if not inside:
            raise DataError(f"{arg(rows=stated)} holds no line of data. Lines count from 1.")
        return inside[0], inside[-1] + 1
    pattern, end = Pattern(body), len(body)
    repeated = Counter(row.cells[0] for row in body[:SEARCHED] if row.cells[0] != "")
    fitting = (k for k, r in enumerate(body) if pattern.fits(r) or repeated[r.cells[0]] > 1)
    start = next(fitting, 0)
    for k in range(end - 1, max(end - SEARCHED, start), -1):  # footnotes, from a remark on
        if any(map(is_value, body[k].cells[1:])) or not pattern.values - {0}:
            break
        end = k if REMARK.match(as_text(body[k].cells[0])) else end
    while end > start + 1:
        upwards = range(end - 1, max(end - SEARCHED, start), -1)
        gap = next((k for k in upwards if body[k].after_gap), end)
        if end - gap > 1 and 2 * sum(map(pattern.fits, body[gap:end])) < end - gap:
            end = gap  # a legend or footnotes, set apart by an empty line
        elif not (pattern.fits(body[end - 1]) or pattern.may_fit(body[end - 1])):
            end -= 1
        else:
            break
    return start, end


def _rectangle(rows: list[Row]) -> tuple[list[Row], list[int]]:
    """The `rows` at one length and without empty columns, and the positions of those kept."""
    width = max(row.extent for row in rows)
    padded = [Row(row.line, (row.cells + [""] * width)[:width]) for row in rows]
    used = [k for k in range(width) if any(row.cells[k] != "" for row in padded)]
    return [Row(row.line, [row.cells[k] for k in used]) for row in padded], used


def _codes_by_name(names: list[str], codes: list[Cell]) -> dict[str, int]:
    """FRED-MD's transformation codes, which run from 1 to 7. The first column holds the dates."""
    pairs = zip(names[1:], map(str, codes[1:]), strict=False)
    return {name: int(code[0]) for name, code in pairs if re.fullmatch(r"[1-7](\.0)?", code)}


# A table's titles, its header, and the rows below that.
_Block = tuple[list[Row], Row, list[Row]]


def _split_at_header(rows: list[Row], where: Where, notes: Notes) -> _Block:
    lines = [row.line for row in rows]
    if where.header is not None:
        if where.header not in lines:
            raise DataError(
                f"{arg(header=where.header)} names no line with text. Lines count from 1."
            )
        start = lines.index(where.header)
    elif where.rows is not None:
        first = min(bisect.bisect_left(lines, where.rows[0]), len(rows) - 1)
        inside = [row for row in rows[first:][:SEARCHED] if row.line <= where.rows[1]] or rows
        header = None if where.names else headers.among(rows[:first], Pattern(inside))
        if header is None and where.names is None:
            raise DataError(
                f"No line above line {where.rows[0]} names every column. Set {arg(header=...)} or "
                f"{arg(names=...)}." + quoted(rows[max(first - 3, 0) : first + 1])
            )
        start = first if header is None else rows.index(header)
    elif where.names is None:
        start = headers.find_header(rows, Pattern(rows)) if rows[1:] else 0
        return headers.with_levels_below(rows[:start], rows[start], rows[start + 1 :])
    else:
        start = next((k for k, row in enumerate(rows) if row.extent > len(where.names) / 2), 0)
    if where.names is None:
        return rows[:start], rows[start], rows[start + 1 :]
    if len(where.names) not in (rows[start].extent, len(rows[start].cells)):
        raise DataError(
            f"{arg(names=...)} has {counted(len(where.names), 'name')}, and line "
            f"{rows[start].line} has {counted(rows[start].extent, 'cell')}. Give one name for "
            "each column."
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
        if is_header and (titles or row.cells != head.cells or not _alike(before, below)):
            blocks.append((above, head, body[start:gap]))
            above = body[gap : gap + titles]
            head = row
            start = gap + titles + 1
    return [*blocks, (above, head, body[start:])]


def _alike(*rows: Row) -> bool:
    keys = (as_text(row.cells[0]) for row in rows)
    return len({re.sub(r"\d", "0", key) for key in keys if is_value(key)}) <= 1


def _may_continue(first: _Block, later: _Block) -> bool:
    """A table of its own has a title, and other names or another kind of keys."""
    (_, head, body), (title, own_head, own_body) = first, later
    # Kenneth French's files give the same portfolios under each of several measures.
    is_another_measure = head.cells[0] == "" and own_body[0].cells[0] == body[0].cells[0]
    is_next_page = own_head.cells == head.cells and _alike(body[-1], own_body[0])
    return not title or (is_next_page and not is_another_measure)


def _names_columns(row: Row, below: Row) -> bool:
    """Whether `row` has only words, and has them where the row `below` has values."""
    if any(map(is_value, row.cells)) or not _is_wide(row) or row.cells[0] == below.cells[0] != "":
        return False
    pairs = zip(row.cells, below.cells, strict=False)
    is_above_values = any(not is_gap(name) and is_value(value) for name, value in pairs)
    return is_above_values and not all(map(is_gap, row.cells[1:]))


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
            f"{arg(block=wanted)} must pick one of the file's tables: {listing(listed, 20)}."
        )
    if len(blocks) > 1:
        remedy = f"Choose a table with {arg(block=...)}."
        if wanted is None and any(_may_continue(blocks[0], other) for other in blocks[1:]):
            raise DataError(
                f"The file holds several tables that may belong together: {listing(listed, 20)}. "
                f"{remedy} To join them, read each and use pd.concat."
            )
        read = listed.pop(found[0])
        notes.add(f"Table {read} was read. The file also holds {listing(listed, 20)}.", remedy)
    return found[0]


def _check_widths(head: Row, body: list[Row], notes: Notes) -> None:
    for row in body:
        if len(row.cells) > len(head.cells) and row.extent > len(head.cells):
            raise DataError(
                f"Line {row.line} has {row.extent} cells, but the header has {len(head.cells)}. "
                f"Put quotes around a value that holds the delimiter. Or set {arg(delimiter=...)} "
                f"or {arg(header=...)}, or if the data end above it, "
                f"{arg(rows=(body[0].line, row.line - 1))}." + quoted([head, row])
            )
    short = [row.line for row in body if len(row.cells) < head.extent]
    if short == [body[-1].line] and len(body) > 1:
        raise DataError(
            f"Line {short[0]} is the last, and lacks some cells, so the file seems to be cut. "
            f"Get it again, or leave that line out with {arg(rows=(body[0].line, body[-2].line))}."
            + quoted(body[-2:])
        )
    if short:
        notes.warn(
            f"There are fewer cells than in the header in {counted(len(short), 'line')} "
            f"({listing(short)}). The last columns are read as missing there."
        )


def declared_missing(remarks: list[Row]) -> list[str]:
    lines = (", ".join(as_text(cell) for cell in row.cells if cell != "") for row in remarks)
    lines = (line for line in lines if not re.search(r"(?i)\b(count|number) of", line))
    lists = ("".join(found) for line in lines for found in _DECLARATION.findall(line))
    return [code for text in lists for code in re.findall(rf"{_CODE}|\b0$", text)]
