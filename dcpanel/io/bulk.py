"""The fast path for long text files: the layout from both ends, the rest by pandas' parser.

Whatever that parser might pass over in silence is checked on the whole file with array
operations. A column that fails is read as text and goes the way of any other; a file whose
lines are not regular is left to the slow path.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

from dcpanel.errors import DataError
from dcpanel.findings import Notes
from dcpanel.io.cells import text_rows
from dcpanel.io.columns import (
    Conventions,
    RawColumn,
    as_numbers,
    convert_all,
    raw_columns,
    settled_marks,
)
from dcpanel.io.numbers import is_plain_number
from dcpanel.io.structure import Body, Where, find_table
from dcpanel.progress import Progress

HEAD_LINES, TAIL_LINES = 300, 100
_BYTES_AT_ONCE, _CELLS_AT_ONCE = 1 << 19, 300_000
_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}


@dataclass(frozen=True)
class _Stretch:
    """The table's lines within the file."""

    file: BinaryIO
    start: int  # in bytes
    end: int
    first_line: int
    lines: int
    width: int
    delimiter: str


def read_in_bulk(
    file: BinaryIO, where: Where, given: Conventions, notes: Notes
) -> tuple[pd.DataFrame, Body] | None:
    """The frame and its layout, or None if the file is short or needs the slow path."""
    found = Notes(quiet=True)
    try:
        if (layout := _layout(file, where, given.delimiter, found)) is None:
            return None
    except DataError:  # the ends alone can mislead
        return None
    body, stretch = layout
    given = replace(given, delimiter=stretch.delimiter, missing=[*given.missing, *body.missing])
    sample = raw_columns(body, given)
    try:
        frame = _read_columns(stretch, body, sample, given, found)
    except (pd.errors.ParserError, pd.errors.EmptyDataError):
        return None
    if frame is None:
        return None
    notes.extend(found)
    return frame, body


def _layout(
    file: BinaryIO, where: Where, delimiter: str | None, notes: Notes
) -> tuple[Body, _Stretch] | None:
    size = file.seek(0, 2)
    total = sum(chunk.count(b"\n") for chunk in _chunks(file, 0, size))
    if total < 2 * (HEAD_LINES + TAIL_LINES):
        return None
    file.seek(0)
    head = list(itertools.islice(file, HEAD_LINES))
    file.seek(max(size - 2 * TAIL_LINES * max(map(len, head)), 0))
    tail = file.readlines()[1:][-TAIL_LINES:]
    if not tail or any(b"\r" in line.rstrip(b"\r\n") for line in (*head, *tail)):
        return None
    tail_line = total - len(tail) + 1 + (not tail[-1].endswith(b"\n"))
    rows, delimiter = text_rows(b"".join(head), delimiter)
    rows += text_rows(b"".join(tail), delimiter, tail_line)[0]
    body = find_table(rows, where, notes)
    first, last = body.rows[0].line, body.rows[-1].line
    widths = {len(row.cells) for row in rows if first <= row.line <= last}
    is_regular = body.is_plain and len(widths) == 1 and min(widths) > body.positions[-1]
    if not (is_regular and first <= HEAD_LINES and last >= tail_line and delimiter.isascii()):
        return None
    start = sum(map(len, head[: first - 1]))
    end = size - sum(map(len, tail[last - tail_line + 1 :]))
    return body, _Stretch(file, start, end, first, last - first + 1, widths.pop(), delimiter)


def _read_columns(
    stretch: _Stretch, body: Body, sample: list[RawColumn], given: Conventions, notes: Notes
) -> pd.DataFrame | None:
    marks = settled_marks(sample)
    stated = (
        {given.decimal} if given.decimal else marks or ({"."} if given.delimiter == "," else set())
    )
    mark = min(stated) if len(stated) == 1 else "."
    plain = {
        position: column
        for position, column in zip(body.positions, sample, strict=True)
        if column.readings
        and not column.flags
        and all(is_plain_number(w, mark) for w in column.words)
    }
    if (scan := _scan(stretch)) is None:
        return None
    gaps = {k: ["", "NA", *itertools.compress(c.cells, c.is_gap)] for k, c in plain.items()}
    columns = _parse(stretch, list(range(stretch.width)), gaps, mark)
    mark_is_known = len(stated) == 1 or not scan.has_points
    doubtful = [k for k in plain if _needs_text(columns[k], scan.has_padded, mark_is_known)]
    failed = any(columns[k] is None for k in plain)
    columns |= _parse(stretch, doubtful, {}, mark) if doubtful else {}
    texts = [k for k, values in columns.items() if values.dtype == object]

    rows = _filled_rows(columns)
    gone = stretch.lines - len(rows)
    if scan.delimiters != (stretch.width - 1) * (stretch.lines - scan.blank_lines):
        return None  # some line is short, such as the title of another table
    if (gone != scan.blank_lines or (gone and failed)) or any(
        (columns[k] != "").any() for k in texts if k not in body.positions
    ):
        return None
    raw, numbers = [], {}
    for name, k in zip(body.names, body.positions, strict=True):
        values = columns.pop(k)[rows if gone else slice(None)]
        if k not in texts:
            numbers[name] = as_numbers(values, given)
            continue
        raw.append(RawColumn(name, values, lambda row: stretch.first_line + int(rows[row]), given))
        if name in raw[-1].words and (k in plain or len(texts) == stretch.width):
            return None  # the header comes again
    converted = numbers | convert_all(raw, marks | settled_marks(raw), notes)
    return pd.DataFrame({name: converted[name] for name in body.names}, copy=False)


def _parse(
    stretch: _Stretch, wanted: list[int], gaps: dict[int, list[Any]], mark: str
) -> dict[int, Any]:
    """The `wanted` columns: numbers (or None if they are not) for those in `gaps`, else text."""
    stretch.file.seek(stretch.start)
    size = max(_CELLS_AT_ONCE // stretch.width, 2000)
    chunks = pd.read_csv(
        stretch.file,
        sep=stretch.delimiter,
        decimal=mark,
        header=None,
        names=range(stretch.width),
        usecols=wanted if len(wanted) < stretch.width else None,
        dtype={k: object for k in wanted if k not in gaps},
        na_values=gaps,
        keep_default_na=False,
        skipinitialspace=True,
        skip_blank_lines=False,
        nrows=stretch.lines,
        chunksize=size,
        low_memory=False,
        **_EXACT,
    )
    columns: dict[int, Any] = {
        k: np.empty(stretch.lines, float if k in gaps else object) for k in wanted
    }
    done = 0
    with chunks:
        for chunk in Progress().over(chunks, "reading", -(-stretch.lines // size)):
            for k, values in chunk.items():
                if k in gaps and values.dtype.kind not in "if":
                    columns[k] = None
                elif columns[k] is not None:
                    filled = values.to_numpy() if k in gaps else values.to_numpy(na_value="")
                    columns[k][done : done + len(chunk)] = filled
            done += len(chunk)
    if done != stretch.lines:
        raise pd.errors.ParserError("the lines are not rows")
    return columns


def _needs_text(values: np.ndarray | None, has_padded: bool, mark_is_known: bool) -> bool:
    """Whether only the cells' spelling can tell what a column holds: 007, 20 digits, 1.000."""
    if values is None or not mark_is_known:
        return True
    if not has_padded and not np.fmax.reduce(np.abs(values)) >= 1e15:
        return False
    return not (np.round(values) != values)[~np.isnan(values)].any()


def _filled_rows(columns: dict[int, np.ndarray]) -> np.ndarray:
    size = len(columns[0])
    empty = np.arange(size)
    for values in sorted(columns.values(), key=lambda values: values.dtype == object):
        cells = values if len(empty) == size else values[empty]
        empty = empty[cells == "" if cells.dtype == object else np.isnan(cells)]
    return np.delete(np.arange(size), empty)


@dataclass
class _Scan:
    delimiters: int = 0  # outside quotes
    blank_lines: int = 0
    has_padded: bool = False  # a cell such as 007
    has_points: bool = False


def _scan(stretch: _Stretch) -> _Scan | None:
    """None if a cell spans lines, or holds a byte that pandas takes for an end."""
    scan, delimiter = _Scan(), ord(stretch.delimiter)
    ends_cell = np.isin(np.arange(256), [delimiter, *b'\r\n" '])
    for chunk in _chunks(stretch.file, stretch.start, stretch.end):
        codes = np.frombuffer(b"\n" + chunk + b"\n\n", np.uint8)
        outside = codes == delimiter
        if b'"' in chunk:
            quoted = np.logical_xor.accumulate(codes == ord('"'))
            if (quoted & (codes == ord("\n"))).any():
                return None
            outside &= ~quoted
        if b"\0" in chunk:
            return None
        ends = np.flatnonzero(codes[:-2] == ord("\n"))
        scan.blank_lines += int(
            np.count_nonzero(np.diff(ends) <= 1 + (codes[ends[1:] - 1] == ord("\r")))
        )
        scan.has_points |= b"." in chunk
        scan.delimiters += int(np.count_nonzero(outside))
        starts = (codes[:-2] == delimiter) | (codes[:-2] <= ord('"'))
        places = np.flatnonzero(starts & (codes[1:-1] == ord("0")) & _is_digit(codes[2:])) + 2
        while places.size and not scan.has_padded:
            scan.has_padded = bool(ends_cell[codes[places]].any())
            places = places[_is_digit(codes[places])] + 1
    return scan


def _is_digit(codes: np.ndarray) -> np.ndarray:
    return codes - np.uint8(ord("0")) < 10


def _chunks(file: BinaryIO, start: int, end: int) -> Iterator[bytes]:
    """The bytes from `start` to `end`, in pieces of whole lines."""
    file.seek(start)
    while (left := end - file.tell()) > 0:
        chunk = file.read(min(_BYTES_AT_ONCE, left))
        yield chunk + file.readline(left - len(chunk))
