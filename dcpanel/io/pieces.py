"""Count and parse the lines of a long text file, in pieces and on several threads."""

from __future__ import annotations

import functools
import io
import math
import operator
import os
import re
from collections import deque
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import pandas as pd

from dcpanel.support.progress import Progress

_BYTES_AT_ONCE = 1 << 20
_THREADS = min(os.cpu_count() or 1, 4)  # the parser and numpy release the interpreter's lock
_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}
_PREFIXES = {b"+": re.compile(rb"\+(?<![eE\d]\+)\d"), b"x": re.compile(rb"x(?<=0x)")}
_NA = re.compile(rb"NA(?<![\w.(<#]NA)(?![\w.])")
_AROUND = 6  # lines, which reach past the titles of another table

_Gaps = dict[int, list[Any]]  # for each column of numbers, the words that mark a gap
_Words = tuple[list[str], np.ndarray]  # the distinct cells, and which one each row has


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
    ids: Collection[int] = ()  # columns that are numbers only if every cell is digits
    skipped: Sequence[int] = ()  # the rows, from 0, that are read as if they were empty

    @property
    def piece(self) -> int:
        """The bytes to parse at once. Each column has a fixed cost, so wide files take more."""
        return _BYTES_AT_ONCE * min(1 + self.width // 50, 16)


def parse_columns(stretch: Stretch, wanted: list[int], gaps: _Gaps, mark: str) -> dict[int, Any]:
    """The `wanted` columns: numbers (or None if they are not) for those in `gaps`, else text."""
    numbers = {k: np.empty(stretch.lines) for k in wanted if k in gaps}
    codes = {k: np.empty(stretch.lines, np.int32) for k in wanted if k not in gaps}
    not_numbers: set[int] = set()

    def parse(piece: bytes, rows: slice) -> tuple[slice, dict[int, _Words]]:
        count = rows.stop - rows.start
        request = piece, count, stretch, wanted, gaps, mark
        found = _by_arrow(*request) or _by_pandas(*request)
        for k, column in numbers.items():
            if k in stretch.ids:
                is_numeric = _are_digits(found[k], piece)
            else:
                is_numeric = found[k].dtype.kind in "if"
            if is_numeric:
                column[rows] = found[k]
            else:
                not_numbers.add(k)
        return rows, {k: found[k] for k in codes}

    words: dict[int, dict[str, int]] = {k: {} for k in codes}
    pieces = math.ceil((stretch.end - stretch.start) / stretch.piece)
    for rows, texts in Progress().over(_over_pieces(parse, stretch), "reading", pieces):
        for k, known in words.items():
            found, positions = texts[k]
            places = np.array([known.setdefault(word, len(known)) for word in found], np.int32)
            codes[k][rows] = places[positions]
    columns: dict[int, Any] = {k: None if k in not_numbers else v for k, v in numbers.items()}
    for k, known in words.items():
        columns[k] = pd.Categorical.from_codes(codes[k], pd.Index(list(known), dtype=object))
    return columns


def _are_digits(ids: np.ndarray, piece: bytes) -> bool:
    """The parsers also take -7, +7 and 0x7 for whole numbers."""
    has_prefix = any(mark in piece and pattern.search(piece) for mark, pattern in _PREFIXES.items())
    return ids.dtype.kind == "i" and ids.min() >= 0 and not has_prefix


def _by_pandas(
    piece: bytes, count: int, stretch: Stretch, wanted: list[int], gaps: _Gaps, mark: str
) -> dict[int, Any]:
    frame = pd.read_csv(
        io.BytesIO(piece),
        sep=stretch.delimiter,
        decimal=mark,
        header=None,
        names=range(stretch.width),
        usecols=wanted if len(wanted) < stretch.width else None,
        dtype={k: object for k in wanted if k not in gaps},
        na_values=gaps,
        keep_default_na=False,
        skipinitialspace=b" " in piece,
        skip_blank_lines=False,
        low_memory=False,
        **_EXACT,
    )
    if not isinstance(frame.index, pd.RangeIndex) or len(frame) != count:
        raise pd.errors.ParserError("the lines are not rows")

    def words(values: pd.Series) -> _Words:
        positions, distinct = pd.factorize(values.to_numpy())
        if positions.min() < 0:  # a missing cell has position -1, so it reads the last word
            return [*distinct, ""], positions
        return list(distinct), positions

    return {k: values.to_numpy() if k in gaps else words(values) for k, values in frame.items()}


def _by_arrow(
    piece: bytes, count: int, stretch: Stretch, wanted: list[int], gaps: _Gaps, mark: str
) -> dict[int, Any] | None:
    """Twice as fast, where pyarrow is installed. None leaves any irregular piece to pandas."""
    try:
        import pyarrow
        from pyarrow import csv
    except ImportError:
        return None
    if b'"' in piece and b' "' in piece:
        return None
    text = pyarrow.dictionary(pyarrow.int32(), pyarrow.string())
    types = {str(k): pyarrow.float64() if k in gaps else text for k in wanted}
    types |= {str(k): pyarrow.int64() for k in stretch.ids if k in gaps and k in wanted}
    try:
        table = csv.read_csv(
            pyarrow.py_buffer(piece),
            csv.ReadOptions(
                use_threads=False,
                block_size=len(piece) + 1,
                column_names=[str(k) for k in range(stretch.width)],
            ),
            csv.ParseOptions(delimiter=stretch.delimiter),
            csv.ConvertOptions(
                column_types=types,
                include_columns=list(types),
                null_values=list({word for words in gaps.values() for word in words}),
                decimal_point=mark,
            ),
            pyarrow.system_memory_pool(),
        )
    except pyarrow.ArrowInvalid:
        return None
    if len(table) != count:
        return None
    found: dict[int, Any] = {}
    for k, column in zip(wanted, table.combine_chunks().columns, strict=True):
        if k not in gaps:
            found[k] = column.chunk(0).dictionary.to_pylist(), column.chunk(0).indices.to_numpy()
            continue
        found[k] = column.to_numpy()
        if np.isnan(found[k]).sum() > column.null_count:  # pyarrow read "-nan" as a number
            return None
    return found


class Scan(NamedTuple):
    """Counts over some lines."""

    blank_lines: int
    has_padded: int  # a cell such as 007 or 12345E10
    has_points: int  # a full stop anywhere
    has_na: int  # a cell NA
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
        blank = np.diff(breaks) <= 1 + (codes[breaks[1:] - 1] == ord("\r"))
        delimiters = np.diff(np.flatnonzero(outside).searchsorted(breaks))
        is_odd = ~blank & (delimiters != stretch.width - 1)
        headers = [match.end() for match in re.finditer(re.escape(header), piece)]
        is_odd[breaks.searchsorted(headers) - 1] = True
        odd = []
        for k in np.flatnonzero(is_odd).tolist():
            a, b = max(k - _AROUND, 0), min(k + _AROUND, len(blank))
            odd.append((stretch.first_line + rows.start + a, piece[breaks[a] : breaks[b]]))
        padded = _count_leading_zeros(codes, starts, ends_cell)
        if b"E" in piece:
            padded += _count_e_between_digits(codes)
        return Scan(int(blank.sum()), padded, b"." in piece, bool(_NA.search(piece)), odd)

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


def _count_e_between_digits(codes: np.ndarray) -> int:
    letters = np.flatnonzero(codes == ord("E"))
    return int((_is_digit(codes[letters - 1]) & _is_digit(codes[letters + 1])).sum())


def _count_lines(piece: bytes) -> int:
    return int(np.count_nonzero(np.frombuffer(piece, np.uint8) == ord("\n")))


def _is_digit(codes: np.ndarray) -> np.ndarray:
    return codes - np.uint8(ord("0")) < 10


def _over_pieces(work: Callable[[bytes, slice], Any], stretch: Stretch) -> Iterator[Any]:
    """`work` on each piece of the table and its rows, in order, with few pieces in memory."""
    with ThreadPoolExecutor(_THREADS) as pool:
        waiting: deque[Future[Any]] = deque()
        done = 0
        for piece in _chunks(stretch.file, stretch.start, stretch.end, stretch.piece):
            count = _count_lines(piece)
            if not piece.endswith(b"\n"):
                count += 1
            if skipped := {k - done for k in stretch.skipped if done <= k < done + count}:
                lines = enumerate(piece.split(b"\n"))
                empty = stretch.delimiter.encode() * (stretch.width - 1)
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
    return sum(map(_count_lines, _chunks(file, 0, size, _BYTES_AT_ONCE)))
