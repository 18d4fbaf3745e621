"""The fast path for long text files: the layout from both ends, the rest by a compiled parser.

Whatever that parser might pass over in silence is checked on the whole file with array
operations. A column that fails a check is read as text and converted as on the slow path. A file
with several tables, or with many odd lines, is left to the slow path altogether.
"""

from __future__ import annotations

import codecs
import contextlib
import functools
import io
import itertools
import math
import operator
import os
import re
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import pandas as pd

from dcpanel.errors import DataError
from dcpanel.io.cells import is_gap, is_plain_number, text_rows
from dcpanel.io.columns import (
    ID_NAME,
    Conventions,
    RawColumn,
    as_numbers,
    convert_all,
    raw_columns,
    settled_marks,
    visible,
)
from dcpanel.io.headers import has_periods
from dcpanel.io.structure import Body, Where, find_table
from dcpanel.support.findings import Notes
from dcpanel.support.progress import progress

HEAD_LINES, TAIL_LINES = 300, 100
_SIXTEEN_DIGITS = 1e15  # a float may not hold a whole number of this size exactly
_BYTES_AT_ONCE = 1 << 20
_THREADS = min(os.cpu_count() or 1, 4)  # the parser and numpy release the interpreter's lock
_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}
_AROUND = 6  # lines, which reach past the titles of another table


def read_in_bulk(
    file: BinaryIO, where: Where, given: Conventions, notes: Notes
) -> tuple[pd.DataFrame, Body] | None:
    """The frame and its layout, or None if the file is short or needs the slow path."""
    found = Notes(quiet=True)
    if (layout := _layout(file, where, given.delimiter, found)) is None:
        return None
    body, stretch, scan = layout
    given = replace(given, delimiter=stretch.delimiter, declared=body.missing)
    with contextlib.suppress(pd.errors.ParserError, pd.errors.EmptyDataError):
        if (frame := _read_columns(stretch, scan, body, given, found)) is not None:
            notes.extend(found)
            return frame, body
    return None


def _layout(
    file: BinaryIO, where: Where, delimiter: str | None, notes: Notes
) -> tuple[Body, Stretch, Scan] | None:
    size = file.seek(0, os.SEEK_END)
    total = count_lines(file, size)
    if total < 2 * (HEAD_LINES + TAIL_LINES):
        return None
    file.seek(0)
    head = list(itertools.islice(file, HEAD_LINES))
    file.seek(max(size - 2 * TAIL_LINES * max(map(len, head)), 0))
    tail = file.readlines()[1:][-TAIL_LINES:]
    if not tail or any(b"\r" in line.rstrip(b"\r\n") for line in (*head, *tail)):
        return None
    if not tail[-1].endswith(b"\n"):
        total += 1  # the last line has no line break, so it was not counted
    tail_line = total - len(tail) + 1
    rows, delimiter = text_rows(b"".join(head), delimiter)
    rows += text_rows(b"".join(tail), delimiter, tail_line)[0]
    try:
        body = find_table(rows, where, Notes(quiet=True))
    except DataError:  # the ends alone can mislead
        return None
    first, last = body.rows[0].line, body.rows[-1].line
    width = next(len(row.cells) for row in rows if row.line == first)
    is_regular = body.is_plain and width > body.positions[-1]
    # Under a nameless first column, a later header of years would pass for data here.
    may_hide_header = body.names[0] == "Unnamed: 0" and has_periods(list(body.names))
    spans_middle = first <= HEAD_LINES and last >= tail_line
    if may_hide_header or not (is_regular and spans_middle and delimiter.isascii()):
        return None
    start = sum(map(len, head[: first - 1]))
    end = size - sum(map(len, tail[last - tail_line + 1 :]))
    stretch = Stretch(file, start, end, first, last - first + 1, width, delimiter)
    header = head[min(body.header_line, first) - 1].strip().removeprefix(codecs.BOM_UTF8)
    if (scan := scan_bytes(stretch, header)) is None or len(scan.odd) > total / TAIL_LINES:
        return None

    # The odd lines, such as the header of a joined export, are judged as on the slow path.
    near = (row for line, part in scan.odd for row in text_rows(part, delimiter, line)[0])
    by_line = {row.line: row for row in sorted([*near, *rows], key=lambda r: (r.line, r.after_gap))}
    body = find_table(list(by_line.values()), where, notes)
    if not body.is_plain or (body.rows[0].line, body.rows[-1].line) != (first, last):
        return None
    skipped = by_line.keys() - {row.line for row in body.rows}
    return body, replace(stretch, skipped=[k - first for k in skipped if first < k < last]), scan


def _read_columns(
    stretch: Stretch, scan: Scan, body: Body, given: Conventions, notes: Notes
) -> pd.DataFrame | None:
    sample = raw_columns(replace(body, rows=body.rows[::3]), given)  # only a guess at each form
    marks = settled_marks(sample)
    implied = {"."} if given.delimiter == "," else set()
    stated = {given.decimal} if given.decimal else marks or implied
    mark = min(stated) if len(stated) == 1 else "."
    plain = {
        position: column
        for position, column in zip(body.positions, sample, strict=True)
        if _holds_plain_numbers(column, mark)
    }
    gaps = {word for column in plain.values() for word in column.gaps}
    texts = [k for k in range(stretch.width) if k not in plain]
    columns = parse_columns(stretch, texts, list(plain), gaps, mark)
    mark_is_known = len(stated) == 1 or not scan.has_points
    doubtful = [k for k in plain if _needs_text(columns[k], scan.has_padded, mark_is_known)]
    failed = any(columns[k] is None for k in plain)
    if doubtful:
        columns |= parse_columns(stretch, doubtful, [], set(), mark)
        texts += doubtful

    # After a blank line, words among the numbers or a row of years could be another header.
    if scan.blank and (failed or has_periods(list(body.names))):
        return None
    if any((columns[k] != "").any() for k in texts if k not in body.positions):
        return None  # a column that is empty at both ends of the file has cells in between
    rows = np.delete(np.arange(stretch.lines), [*scan.blank, *stretch.skipped])
    raw, numbers = [], {}
    for name, k in zip(body.names, body.positions, strict=True):
        values = columns.pop(k)[rows if len(rows) < stretch.lines else slice(None)]
        if k not in texts:
            numbers[name] = values
            continue
        raw.append(RawColumn(name, values, lambda row: stretch.first_line + int(rows[row]), given))
        if not set(body.names).isdisjoint(map(visible, raw[-1].words)):
            return None  # the header may come again
    if stated and not given.decimal and settled_marks(raw) - stated:
        return None  # a late cell has another decimal mark, which bears on every column
    converted = convert_all(raw, marks | settled_marks(raw), notes, gaps)
    for name in list(numbers):
        converted[name] = as_numbers(numbers.pop(name), name, mark, given, notes)
    return pd.DataFrame({name: converted[name] for name in body.names}, copy=False)


def _holds_plain_numbers(column: RawColumn, mark: str) -> bool:
    if not column.readings or column.flags or ID_NAME.fullmatch(column.name):
        return False
    return all(is_plain_number(word, mark) for word in column.words)


def _needs_text(values: np.ndarray | None, has_padded: int, mark_is_known: bool) -> bool:
    """Whether only the cells' spelling can tell what a column holds: 007, 20 digits, 1.000."""
    if values is None or not mark_is_known:
        return True
    may_be_labels = has_padded or np.fmax.reduce(np.abs(values)) >= _SIXTEEN_DIGITS
    return bool(may_be_labels) and not (np.floor(values) < values).any()  # labels have no fractions


@dataclass(frozen=True)
class Stretch:
    """The table's lines within the file."""

    file: BinaryIO
    start: int  # in bytes
    end: int
    first_line: int
    lines: int
    width: int
    delimiter: str
    skipped: Sequence[int] = ()  # the rows, from 0, that are read as if they were empty

    @property
    def piece(self) -> int:
        """The bytes to parse at once. Each column has a fixed cost, so wide files take more."""
        return _BYTES_AT_ONCE * min(1 + self.width // 50, 16)


def parse_columns(
    stretch: Stretch, texts: list[int], numeric: list[int], gaps: set[str], mark: str
) -> dict[int, Any]:
    """Columns of text, and of numbers or else None. Further marks for a gap are added to `gaps`."""
    numbers = {k: np.empty(stretch.lines) for k in numeric}
    not_numbers: set[int] = set()

    def read(piece: bytes) -> pd.DataFrame:
        return pd.read_csv(
            io.BytesIO(piece),
            sep=stretch.delimiter,
            decimal=mark,
            header=None,
            names=range(stretch.width),
            usecols=None if numeric else texts,
            dtype=dict.fromkeys(texts, object),  # as "category", newer pandas would turn 007 into 7
            na_values=dict.fromkeys(numeric, ("", *gaps)),
            keep_default_na=False,
            skipinitialspace=b" " in piece,
            skip_blank_lines=False,
            low_memory=False,
            **_EXACT,
        )

    def parse(piece: bytes, rows: slice) -> tuple[slice, dict[int, Any]]:
        frame = read(piece)
        words = (word for k in numeric if frame[k].dtype.kind == "O" for word in frame[k].unique())
        if marks := set(filter(is_gap, words)):
            gaps.update(marks)
            frame = read(piece)
        is_aligned = isinstance(frame.index, pd.RangeIndex) and len(frame) == rows.stop - rows.start
        coded = {k: pd.factorize(frame[k].to_numpy()) for k in texts}
        if not is_aligned or any(codes.min() < 0 for codes, _ in coded.values()):
            raise pd.errors.ParserError("the lines are not rows")
        for k in numeric:
            if frame[k].dtype.kind in "if":
                numbers[k][rows] = frame[k]
            else:
                not_numbers.add(k)
        return rows, coded

    codes = {k: np.empty(stretch.lines, np.int32) for k in texts}
    known: dict[int, dict[str, int]] = {k: {} for k in texts}
    count = math.ceil((stretch.end - stretch.start) / stretch.piece)
    for rows, coded in progress(_over_pieces(parse, stretch), "reading", count):
        for k, (positions, words) in coded.items():
            places = [known[k].setdefault(word, len(known[k])) for word in words]
            codes[k][rows] = np.take(places, positions)
    joined = {k: pd.Categorical.from_codes(codes[k], list(known[k])) for k in texts}
    return joined | numbers | dict.fromkeys(not_numbers)


class Scan(NamedTuple):
    """What some lines hold. The parts of a file add up field by field."""

    blank: list[int]  # the rows, from 0, whose cells are all empty
    has_padded: int  # a cell such as 007 or 12345E10
    has_points: int  # a full stop anywhere
    odd: list[tuple[int, bytes]]  # a few lines around each odd one, with the number of the first


def scan_bytes(stretch: Stretch, header: bytes) -> Scan | None:
    """A line is odd if it has another number of cells, or ends with the `header`.

    It gives None if a cell spans lines, or holds a byte that pandas takes for an end.
    """
    delimiter = ord(stretch.delimiter)
    ends_cell = np.isin(np.arange(256), [delimiter, *b'\r\n" '])

    def scan(piece: bytes, rows: slice) -> Scan | None:
        codes = np.frombuffer(b"".join([b"\n", piece, b"\n\n"]), np.uint8)
        outside = codes == delimiter
        # A cell can start after a delimiter, or after a line break, a space or a quote.
        starts = outside[:-2] | (codes[:-2] <= ord('"'))
        if b'"' in piece:
            quoted = np.logical_xor.accumulate(codes == ord('"'))
            if (quoted & (codes == ord("\n"))).any():
                return None
            outside &= ~quoted
        if b"\0" in piece:
            return None
        breaks = np.flatnonzero(codes == ord("\n"))[: rows.stop - rows.start + 1]
        is_content = (codes > ord('"')) & ~outside
        blank = ~np.logical_or.reduceat(is_content, breaks[:-1])
        delimiters = np.diff(np.flatnonzero(outside).searchsorted(breaks))
        is_odd = ~blank & (delimiters != stretch.width - 1)
        headers = [match.end() for match in re.finditer(re.escape(header), piece)]
        is_odd[breaks.searchsorted(headers) - 1] = True
        odd = []
        for k in np.flatnonzero(is_odd).tolist():
            a, b = max(k - _AROUND, 0), min(k + _AROUND, len(blank))
            odd.append((stretch.first_line + rows.start + a, piece[breaks[a] : breaks[b]]))
        letters = np.flatnonzero(codes == ord("E"))
        padded = (_is_digit(codes[letters - 1]) & _is_digit(codes[letters + 1])).sum()
        padded += _count_leading_zeros(codes, starts, ends_cell)
        return Scan((rows.start + np.flatnonzero(blank)).tolist(), padded, b"." in piece, odd)

    scans = list(_over_pieces(scan, stretch))
    if None in scans:
        return None
    return Scan(*(functools.reduce(operator.add, parts) for parts in zip(*scans, strict=True)))


def _count_leading_zeros(codes: np.ndarray, starts: np.ndarray, ends_cell: np.ndarray) -> int:
    """Positive if some cell is all digits and starts with a zero, as 007 does, and else zero."""
    places = np.flatnonzero(starts & (codes[1:-1] == ord("0")) & _is_digit(codes[2:])) + 2
    # Walk along all such cells at once, dropping those that hold anything but digits.
    while places.size and not ends_cell[codes[places]].any():
        places = places[_is_digit(codes[places])] + 1
    return places.size


def _is_digit(codes: np.ndarray) -> np.ndarray:
    return codes - np.uint8(ord("0")) < 10


def _over_pieces(work: Callable[[bytes, slice], Any], stretch: Stretch) -> Iterator[Any]:
    """`work` on each piece of the table and its rows, in order, with few pieces in memory."""
    with ThreadPoolExecutor(_THREADS) as pool:
        waiting: deque[Future[Any]] = deque()
        done, empty = 0, stretch.delimiter.encode() * (stretch.width - 1)
        for piece in _chunks(stretch.file, stretch.start, stretch.end, stretch.piece):
            count = piece.count(b"\n") + (not piece.endswith(b"\n"))
            if skipped := {k - done for k in stretch.skipped if done <= k < done + count}:
                lines = enumerate(piece.split(b"\n"))
                piece = b"\n".join(empty if k in skipped else line for k, line in lines)
            waiting.append(pool.submit(work, piece, slice(done, done + count)))
            done += count
            if len(waiting) > _THREADS:
                yield waiting.popleft().result()
        yield from (future.result() for future in waiting)


def _chunks(file: BinaryIO, start: int, end: int, size: int) -> Iterator[bytes]:
    """The bytes from `start` to `end`, in pieces of whole lines."""
    file.seek(start)
    while (left := end - file.tell()) > 0:
        chunk = file.read(min(size, left))
        yield chunk + file.readline(left - len(chunk))


def count_lines(file: BinaryIO, size: int) -> int:
    return sum(piece.count(b"\n") for piece in _chunks(file, 0, size, _BYTES_AT_ONCE))
