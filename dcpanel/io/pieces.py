"""Count and parse the lines of a long text file, in pieces and on several threads."""

from __future__ import annotations

import functools
import io
import math
import operator
import os
import re
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import pandas as pd

from dcpanel.io.pattern import is_gap
from dcpanel.support.progress import Progress

_BYTES_AT_ONCE = 1 << 20
_THREADS = min(os.cpu_count() or 1, 4)  # the parser and numpy release the interpreter's lock
_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}
_AROUND = 6  # lines, which reach past the titles of another table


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
    for rows, coded in Progress().over(_over_pieces(parse, stretch), "reading", count):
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
