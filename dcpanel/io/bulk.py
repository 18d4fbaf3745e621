"""The fast path for long text files: the layout from both ends, the rest by a compiled parser.

Whatever that parser might pass over in silence is checked on the whole file with array
operations. A column that fails a check is read as text and converted as on the slow path. A file
with several tables, or with many odd lines, is left to the slow path altogether.
"""

from __future__ import annotations

import codecs
import contextlib
import itertools
import os
from dataclasses import replace
from typing import BinaryIO

import numpy as np
import pandas as pd

from dcpanel.errors import DataError
from dcpanel.io.cells import text_rows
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
from dcpanel.io.numbers import is_plain_number
from dcpanel.io.pieces import Scan, Stretch, count_lines, parse_columns, scan_bytes
from dcpanel.io.structure import Body, Where, find_table
from dcpanel.support.findings import Notes

HEAD_LINES, TAIL_LINES = 300, 100
_SIXTEEN_DIGITS = 1e15  # a float may not hold a whole number of this size exactly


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
