"""A long text file: its layout from both ends, and its cells by one `read_csv`.

That parser passes over some faults in silence, so its result is checked by counting. A file that
fails, such as one with a second table, is read line by line as a short one is.
"""

import io
import re
import warnings
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from dcpanel.errors import DataError
from dcpanel.io.cells import Row, is_plain_number, text_rows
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
from dcpanel.support.arrays import IntArray
from dcpanel.support.findings import Notes

HEAD_LINES, TAIL_LINES = 300, 100
_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}


def read_in_bulk(
    content: bytes, where: Where, given: Conventions, notes: Notes
) -> tuple[pd.DataFrame, Body] | None:
    """The frame and its layout, or None if the file is short or irregular."""
    breaks = np.flatnonzero(np.frombuffer(content, np.uint8) == ord("\n"))
    starts = np.r_[0, breaks + 1, len(content)]  # of the lines
    if len(breaks) < 2 * (HEAD_LINES + TAIL_LINES) or b"\0" in content:
        return None
    found, tail = Notes(quiet=True), len(breaks) - TAIL_LINES
    try:
        rows, delimiter = text_rows(content[: starts[HEAD_LINES]], given.delimiter)
        ending = text_rows(content[starts[tail] :], delimiter, tail + 1)[0]
        # Joined exports repeat their header.
        body = find_table(rows + ending, where, found)
        line = body.header_line
        header = re.escape(content[starts[line - 1] : starts[line]])
        again = starts.searchsorted([each.end() for each in re.finditer(header, content)])
        head = next(row for row in rows if row.line == line)
        if between := [Row(int(k), head.cells) for k in again if HEAD_LINES < k <= tail]:
            body = find_table(rows + between + ending, where, found := Notes(quiet=True))
        first, last = body.rows[0].line, body.rows[-1].line
        lines = np.delete(
            np.arange(first, last + 1), again[(first < again) & (again < last)] - first
        )
        lines = lines[starts[lines] - starts[lines - 1] > 2]  # or it is empty
        if not (body.is_plain and delimiter.isascii() and first <= HEAD_LINES < tail < last):
            return None
        width = next(len(row.cells) for row in rows if row.line == first)
        table = _Table(content[starts[first - 1] : starts[last]], lines, width, delimiter)
        frame = _parsed(
            table, body, replace(given, delimiter=delimiter, declared=body.missing), found
        )
    except (DataError, pd.errors.ParserError):  # which is better told line by line
        return None
    if frame is None:
        return None
    notes.extend(found)
    return frame, body


class _Table(NamedTuple):
    content: bytes
    lines: IntArray  # the numbers of those that hold data
    width: int
    delimiter: str

    def read(self, numeric: Collection[int], gaps: set[str], **marks: str | None) -> pd.DataFrame:
        skipped = np.flatnonzero(np.bincount(self.lines - self.lines[0]) == 0)
        return pd.read_csv(
            io.BytesIO(self.content),
            sep=self.delimiter,
            names=range(self.width),
            skiprows=skipped.tolist() or None,
            dtype={k: object for k in range(self.width) if k not in numeric},
            na_values=dict.fromkeys(numeric, ("", *gaps)),
            keep_default_na=False,
            skipinitialspace=b" " in self.content,
            **marks,
            **_EXACT,
        )

    def holds_numbers(self, column: pd.Series) -> bool:
        """Not if it has words, or whole numbers that could be labels, such as 007 or 20 digits."""
        if column.dtype.kind not in "if" or (column[:HEAD_LINES] % 1 > 0).any():
            return column.dtype.kind in "if"
        edges = (self.delimiter + '\n\r" ').encode()
        starts = (re.escape(bytes([edge])) for edge in edges if edge in self.content)
        is_padded = any(re.search(each + rb"0\d", self.content) for each in starts)  # or is a date
        label = rb"[%b](?:0\d+|\d+E\d+)[%b]" % (re.escape(edges), re.escape(edges))
        has_label = (is_padded or b"E" in self.content) and re.search(label, self.content)
        return column.abs().max() < 1e15 and not has_label

    def occurrences(self, character: str, texts: Iterable[RawColumn]) -> int:
        """How often it stands outside the columns of `texts`."""
        found = np.count_nonzero(np.frombuffer(self.content, np.uint8) == ord(character))
        inside = (
            np.take([cell.count(character) for cell in map(str, t.distinct)], t.codes)
            for t in texts
        )
        return int(found - sum(each.sum() for each in inside))


def _parsed(table: _Table, body: Body, given: Conventions, notes: Notes) -> pd.DataFrame | None:
    sample, delimiter = raw_columns(replace(body, rows=body.rows[::3]), given), table.delimiter
    marks, names = settled_marks(sample), dict(zip(body.positions, body.names, strict=True))
    stated = {given.decimal} if given.decimal else marks or {"."}
    mark, is_known = min(stated), len(stated) == 1 and (given.decimal or marks or delimiter == ",")
    plain = {k: c for k, c in zip(names, sample, strict=True) if _holds_plain_numbers(c, mark)}
    plain = plain if is_known or b"." not in table.content else {}
    gaps, group = {word for each in plain.values() for word in each.gaps}, ".,".replace(mark, "")
    grouped = [k for k, each in plain.items() if group in "".join(each.words)]
    options = {"decimal": mark, "thousands": group if grouped else None}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)  # such a column is read again
        cells = table.read(plain, gaps, **options)
    if not cells.index.equals(pd.RangeIndex(len(table.lines))) or max(names) >= table.width:
        return None
    numbers = {k: cells[k].to_numpy(float) for k in plain if table.holds_numbers(cells[k])}
    if len(numbers) < len(plain):
        cells = table.read(numbers, gaps, **options)
    texts = {
        k: RawColumn(
            names.get(k, ""), cells[k].to_numpy(object, na_value=""), table.lines.item, given
        )
        for k in cells
        if k not in numbers
    }

    thousands = sum(
        np.sum(np.abs(numbers[k]) >= 1000**n) for k in grouped if k in numbers for n in range(1, 6)
    )
    has_breaks = np.ptp(table.lines) >= len(table.lines)
    headers = has_breaks and table.content.count(delimiter.join(body.names).encode())
    expected = Counter({delimiter: (len(table.lines) + headers) * (table.width - 1)})
    expected.update({group: thousands} if grouped else {})
    is_empty = [*map(np.isnan, numbers.values()), *(t.is_gap[t.codes] for t in texts.values())]
    if (
        any(table.occurrences(each, texts.values()) != count for each, count in expected.items())
        or np.logical_and.reduce(is_empty).any()
        or any(t.words for k, t in texts.items() if k not in names)
        or (not given.decimal and settled_marks(list(texts.values())) - stated)
        # Any of these could be the header of another table.
        or any(
            t.name in map(visible, t.words) or (has_breaks and t.numeric_share > 0.5 and t.strays)
            for t in texts.values()
        )
        or (has_periods(list(body.names)) and (has_breaks or body.names[0] == "Unnamed: 0"))
    ):
        return None
    named = [column for k, column in texts.items() if k in names]
    columns = convert_all(named, marks | settled_marks(named), notes, gaps)
    columns |= {names[k]: as_numbers(v, names[k], mark, given, notes) for k, v in numbers.items()}
    return pd.DataFrame({name: columns[name] for name in body.names}, copy=False)


def _holds_plain_numbers(column: RawColumn, mark: str) -> bool:
    """If its values repeat, they may be codes, and reading each one's spelling costs little."""
    repeats = len(column.words) < np.sum(~column.is_gap[column.codes]) / 2
    is_plain = all(is_plain_number(word, mark) for word in column.words)
    is_odd = repeats or column.flags or ID_NAME.fullmatch(column.name)
    return bool(column.readings and column.words and is_plain and not is_odd)
