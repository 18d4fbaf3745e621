"""Decide what each column of a file holds, from all of its cells."""

import itertools
import re
import unicodedata
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dcpanel.errors import DataError
from dcpanel.io.cells import (
    BOUND,
    Cell,
    as_text,
    is_gap,
    looks_like_number,
    parse_number,
    split_flag,
)
from dcpanel.io.dates import frequency_of, is_period, looks_like_date, parse_dates, split_years
from dcpanel.io.structure import Body
from dcpanel.support.arrays import FloatArray
from dcpanel.support.findings import Notes
from dcpanel.support.wording import arg, counted, in_words, listing

ID_NAME = re.compile(
    r"(?i)(.*[_ ])?(id|code|iso\w*|country|ticker|symbol|asset|entity|cusip|sedol|isin|gvkey"
    r"|permno|fips|zip|region|nace|isic)"
)
_CLASS_NAME = re.compile(r"(?i)industry|sector|class|categ|group|chapter|section|version|item")
DATE_PARTS = ("year", "quarter", "month", "period", "day")
# No program writes a number as 007, 12345E10 or 1234567B, and a float holds only 15 digits.
_CODE = re.compile(r"0\d+|\d{16,}|\d{2,}E\d+|\d{6,}[A-Z]")
_SIGN = re.compile(r"[%KkMBT$€£¥(]")
_GUARD = re.compile(r"^'(?=[-+=@])")  # which keeps a spreadsheet from taking text for a formula
_INVISIBLE = {0xA0: " ", 0x202F: " ", 0x2009: " ", 0x200B: None, 0xFEFF: None, 0xAD: None}
_SAMPLE = 200
# Where a column mixes numbers and words, the share of numbers that brings a warning or an error.
_WARN_AT_SHARE = 0.4
_REFUSE_AT_SHARE = 0.75
_MOST_LISTED = 20
_MOST_PERIODS = 5000  # three centuries of months, quarters and years; more are days


@dataclass(frozen=True)
class Conventions:
    """What the user and the file said about its values, and what its delimiter suggests."""

    delimiter: str | None
    decimal: str | None
    dayfirst: bool | None
    missing: Collection[str]
    text: Collection[str]
    by_column: Mapping[str, Collection[str]]  # further codes for a gap
    declared: Collection[str] = ()  # the file's own codes for a gap

    def missing_in(self, name: str) -> list[str]:
        return [*self.missing, *self.by_column.get(name, ())]


class RawColumn:
    """A column's distinct cells, each read as a number with either decimal mark."""

    def __init__(
        self,
        name: str,
        cells: np.ndarray | pd.Categorical,
        line_of: Callable[[int], int],
        given: Conventions,
    ) -> None:
        self.name = name
        self.line_of = line_of
        self.given = given
        self.codes, distinct = pd.factorize(cells)
        self.distinct = [cell.strip() if isinstance(cell, str) else cell for cell in distinct]
        self.flags: set[str] = set()
        self._sort(self.distinct)
        sample = self.words[:: max(1, len(self.words) // _SAMPLE)]
        self.is_dates = name not in given.text and self._are_dates(sample)
        self.readings: dict[str, dict[str, float]] = {}
        is_prose = len(self.words) > 5 * _SAMPLE and not any(map(looks_like_number, sample))
        if not (self.is_dates or is_prose or self._is_label()):
            self._read_numbers()

    @property
    def marks(self) -> set[str]:
        """The decimal marks under which the largest number of cells are numbers."""
        most = max(map(len, self.readings.values()), default=0)
        return {mark for mark, values in self.readings.items() if len(values) == most}

    @property
    def numeric_share(self) -> float:
        return 1 - len(self.strays) / max(len(self.filled), 1)

    def convert(self, file_marks: set[str], notes: Notes, is_one_series: bool) -> pd.Series:
        if self.is_dates:
            self._sort(self.distinct, self.given.declared)
            texts = pd.Index([as_text(cell) for cell in self.filled])
            self._check_frequency(texts)
            return self._spread(
                parse_dates(texts, self.name, self.given.dayfirst, is_one_series).array
            )
        if not self.readings:
            return self._text()
        if self.words and all(word.lower() in ("true", "false") for word in self.words):
            flags = self._spread([float(str(c).lower() == "true" or c == 1) for c in self.filled])
            return flags if flags.hasnans else flags.astype(bool)
        if not (self.strays or self._are_codes()):
            return self._numbers(file_marks, notes)
        if self.strays and self.numeric_share >= _WARN_AT_SHARE:
            fact, remedy = _on_strays([self])
            notes.warn(f"{fact} The column is kept as text.", remedy)
        return self._text()

    def where(self, word: str) -> str:
        row = int(np.argmax(self.codes == self.cells.index(word)))
        return f"{word!r} (column {self.name!r}, line {self.line_of(row)})"

    def _check_frequency(self, texts: pd.Index) -> None:
        """Statistical offices put years, quarters and months under one another."""
        if len(texts) > _MOST_PERIODS:
            return
        kinds = self._spread(pd.array(["years" if t.isdigit() else frequency_of(t) for t in texts]))
        if kinds.nunique() > 1:
            spans = [
                f"{kind} in {arg(rows=(self.line_of(rows[0]), self.line_of(rows[-1])))}"
                for kind, rows in kinds.groupby(kinds, sort=False).groups.items()
            ]
            raise DataError(f"{self.name!r} has {in_words(spans)}. Read one kind at a time.")

    def _sort(self, cells: list[Cell], codes: Collection[str] = ()) -> None:
        """Set apart the cells that are missing, and among the rest those that are text."""
        given = {*self.given.missing_in(self.name), *codes}
        gaps = [as_text(cell) in given or is_gap(cell) for cell in cells]
        self.cells = cells
        self.is_gap = np.array(gaps, bool)
        self.gaps = {as_text(cell) for cell in itertools.compress(cells, gaps)}
        self.strays: list[str] = []  # the words that are not numbers under either decimal mark
        self.filled = [cell for cell, gap in zip(cells, gaps, strict=True) if not gap]
        self.words = [cell for cell in self.filled if isinstance(cell, str)]

    def _read_numbers(self) -> None:
        for mark, other in ((".", ","), (",", ".")):
            values = ((word, parse_number(word, mark)) for word in self.words)
            read = {word: value for word, value in values if value is not None}
            self.readings[mark] = read
            if len(read) == len(self.words) and any(parse_number(w, other) is None for w in read):
                self.readings.setdefault(other, {})  # only `mark` reads every word
                return
        unread = (
            w for w in self.words if w not in self.readings["."] and w not in self.readings[","]
        )
        self.strays = [word for word in unread if not BOUND.fullmatch(word)]
        parts = {word: split_flag(word) for word in self.strays}
        flags = {flag for _, flag in parts.values() if flag}
        # The same letter after every number is a unit, not a flag.
        is_on_every_cell = len(parts) == len(self.filled) and len(parts) > 2
        is_unit = len(flags) == 1 and is_on_every_cell and not is_period(self.name)
        if flags and not is_unit:
            self.flags |= flags
            self._sort([parts[cell][0] if cell in parts else cell for cell in self.cells])
            self.readings = {}
            self._read_numbers()

    def _numbers(self, file_marks: set[str], notes: Notes) -> pd.Series:
        mark = self._decimal_mark(file_marks)
        values = self.readings[mark]
        unread = [word for word in self.words if word not in values]
        if others := [word for word in unread if not BOUND.fullmatch(word)]:
            raise DataError(
                f"{self.where(others[0])} has a different decimal mark from {mark!r}. Correct it, "
                f"or pass {arg(missing=others[:_MOST_LISTED])} to read it as missing."
            )
        if unread:
            count = pd.Index(self.cells).isin(unread)[self.codes].sum()
            notes.warn(
                f"{self.name!r} has {counted(count, 'bound')} such as {unread[0]!r} in place of "
                "numbers. Bounds are read as missing."
            )
        numbers = [values.get(c, np.nan) if isinstance(c, str) else c for c in self.filled]
        self._report_signs(np.abs(numbers), values, notes)
        return as_numbers(self._spread(numbers).to_numpy(float), self.name, mark, self.given, notes)

    def _report_signs(self, sizes: FloatArray, values: dict[str, float], notes: Notes) -> None:
        """Say what became of 5%, 2.1B or (12). Among plain numbers, B may be a flag instead."""
        if not (examples := {sign: word for word in values for sign in _SIGN.findall(word)}):
            return
        has_unit = np.array([str(cell)[-1] in "%KkMBT" for cell in self.filled])
        plain, scaled = sizes[~has_unit & (sizes > 0)], sizes[has_unit & (sizes > 0)]
        read = listing(f"{word} is {values[word]:g}" for word in dict.fromkeys(examples.values()))
        is_doubtful = len(examples.keys() & set("$€£¥")) > 1
        if plain.size and scaled.size:
            read += ", and 5 is 5"
            is_doubtful |= "%" in examples or scaled.min() > 100 * plain.max()
        if is_doubtful:
            raise DataError(
                f"{self.name!r} mixes units: {read}. Correct the file, or pass "
                f"{arg(text=[self.name])} and convert the column yourself."
            )
        notes.add(
            f"In {self.name!r}, {read}.", f"To keep such cells, pass {arg(text=[self.name])}."
        )

    def _decimal_mark(self, file_marks: set[str]) -> str:
        points, commas = self.readings["."], self.readings[","]
        for marks in ({self.given.decimal} - {None}, self.marks, file_marks):
            if len(marks) == 1:
                return str(next(iter(marks)))
        unclear = next((word for word in points if points[word] != commas.get(word)), None)
        if unclear is None or (self.given.delimiter == "," and not ("," in unclear and file_marks)):
            return "."
        raise DataError(
            f"{self.where(unclear)} could be {points[unclear]:g} or {commas.get(unclear, 0):g}, "
            f"and nothing in the file settles the decimal mark. Set {arg(decimal='.')} or "
            f"{arg(decimal=',')}."
        )

    def _text(self) -> pd.Series:
        """The column as text. Among other codes, NA stays: it is Namibia, or North America."""
        if self.flags or self.given.declared:
            self._sort(self.distinct, [code for code in self.given.declared if code[0] == "-"])
            self.flags = set()
        coded = ID_NAME.fullmatch(self.name) or any(map(str.isupper, self.words))
        kept = {"NA", "NAN", "NAT", "NONE"} if coded else {"None", "none"}
        kept -= set(self.given.missing_in(self.name))
        self.gaps -= kept
        texts = [
            np.nan if text in self.gaps else _GUARD.sub("", visible(text))
            for text in map(as_text, self.cells)
        ]
        return pd.Series(pd.Series(texts).array.take(self.codes), copy=False)

    def _are_codes(self) -> bool:
        """Whether 10.1 and 10.10 are two labels. As numbers they would become one."""
        words = set(self.words)
        pairs = [
            word for word in words if re.fullmatch(r"\d+\.[1-9]", word) and f"{word}0" in words
        ]
        if not pairs or _CLASS_NAME.search(self.name):
            return bool(pairs)
        if len(words) < len(self.codes) / 2 and not self.given.decimal:
            raise DataError(
                f"{self.where(min(pairs))} stands beside '{min(pairs)}0'. If they are two codes, "
                f"pass {arg(text=[self.name])}. If they are one number, set {arg(decimal='.')}."
            )
        return False

    def _are_dates(self, sample: list[str]) -> bool:
        mostly = sum(map(looks_like_date, sample)) > 0.5 * len(sample)
        return mostly and not ID_NAME.fullmatch(self.name) and split_years(pd.Index(sample)) is None

    def _is_label(self) -> bool:
        """Whether turning the cells into numbers would lose something: 007, 3M, 20 digits."""
        if self.name in self.given.text:
            return True
        if self.name.lower() in set(DATE_PARTS) - {"period"}:
            return False
        if ID_NAME.fullmatch(self.name) and not (self.filled and all(map(str.isdigit, self.words))):
            return bool(self.words) or not self.filled
        codes = sum(_CODE.fullmatch(word) is not None for word in self.words)
        tenors = bool(self.words) and all(re.fullmatch(r"\d+[A-Z]", word) for word in self.words)
        return tenors or codes > sum(not word.isalnum() for word in self.words)

    def _spread(self, values: Sequence[float] | pd.api.extensions.ExtensionArray) -> pd.Series:
        """One value for each of `filled`, as one for each row."""
        places = np.where(self.is_gap, -1, np.cumsum(~self.is_gap) - 1)[self.codes]
        distinct = np.array(values, float) if isinstance(values, list) else values
        return pd.Series(pd.api.extensions.take(distinct, places, allow_fill=True), copy=False)


def raw_columns(body: Body, given: Conventions) -> list[RawColumn]:
    cells = zip(*(row.cells for row in body.rows), strict=True)
    return [
        RawColumn(name, np.array(column, dtype=object), lambda row: body.rows[row].line, given)
        for name, column in zip(body.names, cells, strict=True)
    ]


def settled_marks(columns: Sequence[RawColumn]) -> set[str]:
    """The decimal marks that some column of numbers leaves no doubt about."""
    clear = [(column, min(column.marks)) for column in columns if len(column.marks) == 1]
    return {mark for column, mark in clear if len(column.readings[mark]) > len(column.words) / 2}


def convert_all(
    columns: Sequence[RawColumn], marks: set[str], notes: Notes, gaps: Collection[str] = ()
) -> dict[str, pd.Series]:
    """`gaps` are the marks for a missing value that other columns of the file have."""
    spoiled = [c for c in columns if c.strays and c.numeric_share >= _REFUSE_AT_SHARE]
    if spoiled:
        raise DataError(" ".join(_on_strays(spoiled)))
    is_one_series = all(column.is_dates or column.readings for column in columns)
    converted = {column.name: column.convert(marks, notes, is_one_series) for column in columns}
    if gaps := sorted({*gaps, *(mark for column in columns for mark in column.gaps)} - {""}):
        notes.add(f"These marks are read as missing: {listing(map(repr, gaps), _MOST_LISTED)}.")
    if flagged := [column for column in columns if column.flags]:
        flags = listing(sorted({flag for column in flagged for flag in column.flags}))
        names = listing(column.name for column in flagged)
        notes.add(f"Footnote marks ({flags}) are removed from the values in {names}.")
    return converted


def as_numbers(
    values: FloatArray, name: str, mark: str, given: Conventions, notes: Notes
) -> pd.Series:
    """`values` without the codes for missing ones, and as integers if all are whole."""
    codes = [parse_number(word, each) for word in given.missing_in(name) for each in (mark, ".")]
    declared = [
        parse_number(word, mark) or parse_number(word, ".") or parse_number(word, ",")
        for word in given.declared
    ]
    known = [code for code in (*codes, *declared) if code is not None]
    for code in set(known) - set(codes):  # one that only the file declares may be a real value
        is_real = code == 0 or not stands_apart(code, values[~np.isin(values, known)])
        if name in given.by_column:
            known = [each for each in known if each != code]
        elif is_real and (values == code).any():
            raise DataError(
                f"The file says that {code:g} means missing, but in {name!r} it looks like a real "
                f"value. Pass {arg(missing=[f'{code:g}'])}, or to keep it, "
                f"{arg(missing={name: []})}."
            )
    if known:
        values = np.where(np.isin(values, known), np.nan, values)
    top = values[:_SAMPLE]  # rules out most columns without a pass over all their values
    whole = (top == np.round(top)).all() and (values == np.round(values)).all()
    fits = whole and (np.abs(values) < 2**53).all()
    return pd.Series(values.astype("int64") if fits else values, copy=False)


def stands_apart(code: float, others: FloatArray) -> bool:
    """Whether `code` is far beyond all the `others`, as a code for a missing value is."""
    return not (others / code > 0.8).any()


def visible(text: str) -> str:
    """`text` without the characters that make two equal-looking labels differ."""
    if text.isascii():
        return text
    return unicodedata.normalize("NFC", text.translate(_INVISIBLE)).strip()


def _on_strays(columns: Sequence[RawColumn]) -> tuple[str, str]:
    """One fact and one remedy for all the words that `columns` have among their numbers."""
    words = list(dict.fromkeys(word for column in columns for word in column.strays))
    others = f" Nor is {listing(map(repr, words[1:]), _MOST_LISTED)}." if words[1:] else ""
    names = [column.name for column in columns][:_MOST_LISTED]
    if any(re.search(r"\d", word) for word in words):
        others += f" Some of these hold a number, which {arg(missing=...)} would lose."
    return (
        f"{columns[0].where(words[0])} is not a number, though others in the column are.{others}",
        f"Pass {arg(missing=words[: 1 + _MOST_LISTED])} to read such cells as missing, or "
        f"{arg(text=names)} to keep them as text. If those lines are not data, give the "
        f"first and the last that are in {arg(rows=...)}.",
    )
