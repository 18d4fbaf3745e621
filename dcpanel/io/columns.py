"""Decide what each column of a file holds, from all of its cells."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dcpanel.dates.parse import (
    MONTH_NUMBERS,
    date_code,
    decode_dates,
    looks_like_date,
    names_a_time,
    parse_dates,
)
from dcpanel.errors import DataError
from dcpanel.findings import Notes
from dcpanel.io.cells import Cell, as_text
from dcpanel.io.numbers import MISSING, parse_number
from dcpanel.io.structure import Body
from dcpanel.wording import counted

_ID_NAME = re.compile(
    r"(?i)(.*[_ ])?(id|code|iso\w*|country|ticker|symbol|asset|entity|cusip|sedol|isin|gvkey"
    r"|permno|fips|zip|region)"
)
_CENSORED = re.compile(r"[<>]=?\s?[\d.,]+")
# 1975 to 2064 as spreadsheets count days. Stata's count for any real date is smaller.
_SERIAL_DAYS = 27_400, 60_000
_DATE_PARTS = ("year", "quarter", "month", "day")


@dataclass(frozen=True)
class Conventions:
    """What the user said about the file, and what its delimiter suggests."""

    delimiter: str | None
    decimal: str | None
    dayfirst: bool | None
    missing: Collection[str]
    text: Collection[str]


class RawColumn:
    """A column's distinct cells, each read as a number with either decimal mark."""

    def __init__(self, name: str, cells: list[Cell], lines: list[int], given: Conventions) -> None:
        self.name, self.lines, self.given = name, lines, given
        self.codes, self.distinct = pd.factorize(np.array(cells, dtype=object))
        self.filled = [cell for cell in self.distinct if not self._is_missing(cell)]
        self.words = [cell for cell in self.filled if isinstance(cell, str)]
        self.is_dates = name not in given.text and self._mostly_dates()
        self.readings: dict[str, dict[str, float]] = {}
        if not self.is_dates and not self._is_label():
            for mark in ".,":
                values = ((word, parse_number(word, mark)) for word in self.words)
                self.readings[mark] = {word: value for word, value in values if value is not None}

    @property
    def marks(self) -> set[str]:
        """The decimal marks that read as many of the cells as any does."""
        most = max(map(len, self.readings.values()), default=0)
        return {mark for mark, values in self.readings.items() if len(values) == most}

    def convert(self, file_marks: set[str], notes: Notes) -> pd.Series:
        if self.is_dates:
            texts = pd.Index([as_text(cell) for cell in self.filled])
            dates = parse_dates(texts, self.name, self.given.dayfirst)
            return pd.Series(dates.array.take(self._positions(), allow_fill=True))
        if (
            self.words
            and {word.lower() for word in self.words} <= {"true", "false"}
            and self.readings
        ):
            flags = self._spread([str(cell).lower() == "true" or cell == 1 for cell in self.filled])
            return flags if flags.hasnans else flags.astype(bool)
        numbers = self._numbers(file_marks, notes) if self.readings else None
        return self._text() if numbers is None else numbers

    def _numbers(self, file_marks: set[str], notes: Notes) -> pd.Series | None:
        censored = [word for word in self.words if _CENSORED.fullmatch(word)]
        known = {*censored, *self.readings["."], *self.readings[","]}
        strays = [word for word in self.words if word not in known]
        if strays:
            share = 1 - len(strays) / len(self.filled)
            advice = (
                f"{self._where(strays[0])} is not a number, though others in the column are. "
                f"Pass missing=[{strays[0]!r}] if it marks a gap, or text=[{self.name!r}]."
            )
            if share >= 0.75:
                raise DataError(advice)
            if share >= 0.4:
                notes.warn(f"{advice} The column is kept as text.")
            return None
        values = self.readings[self._decimal_mark(file_marks, notes)]
        if others := [word for word in self.words if word not in values and word not in censored]:
            raise DataError(
                f"{self._where(others[0])} has another decimal mark than the rest of the file. "
                "Correct it, or set decimal=."
            )
        if censored:
            count = np.isin(self.codes, pd.Index(self.distinct).get_indexer(censored)).sum()
            notes.warn(
                f"{self.name!r} has {counted(count, 'bound')} such as {censored[0]!r} in place of "
                "numbers. They are read as missing."
            )
        if any(word.endswith("%") for word in self.words):
            notes.add(f"Percentages in {self.name!r} are read as fractions: 5% is 0.05.")
        series = self._spread(
            [values.get(c, np.nan) if isinstance(c, str) else c for c in self.filled]
        )
        whole = (series.abs() < 2**53).all() and (series == series.round()).all()
        return series.astype("int64") if whole else series

    def _decimal_mark(self, file_marks: set[str], notes: Notes) -> str:
        points, commas = self.readings["."], self.readings[","]
        for marks in ({self.given.decimal} - {None}, self.marks, file_marks):
            if len(marks) == 1:
                return str(next(iter(marks)))
        unclear = next((word for word in points if points[word] != commas.get(word)), None)
        if unclear is None or (self.given.delimiter == "," and "," not in unclear):
            return "."
        doubt = (
            f"{self._where(unclear)} could be {points[unclear]:g} or "
            f"{commas.get(unclear, 0):g}, and nothing in the file settles the decimal mark."
        )
        if (
            self.given.delimiter == ";"
            or file_marks
            or (self.given.delimiter != "," and "," in unclear)
        ):
            raise DataError(f"{doubt} Set decimal='.' or decimal=','.")
        notes.warn(f"{doubt} It is read as {points[unclear]:g}; otherwise set decimal=','.")
        return "."

    def _text(self) -> pd.Series:
        """NA is Namibia, or North America, among other codes."""
        coded = _ID_NAME.fullmatch(self.name) or any(word.isupper() for word in self.words)
        kept = {"NA", "NAN", "NAT", "NONE"} if coded else {"None", "none"}
        texts = [
            as_text(cell)
            if (cell in kept and cell not in self.given.missing) or not self._is_missing(cell)
            else np.nan
            for cell in self.distinct
        ]
        return pd.Series(np.array(texts, dtype=object)[self.codes].tolist())

    def _is_missing(self, cell: Cell) -> bool:
        return as_text(cell) in self.given.missing or (
            isinstance(cell, str)
            and (cell.lower() in MISSING or bool(re.fullmatch(r"\.[a-z]", cell)))
        )

    def _mostly_dates(self) -> bool:
        sample = self.words[:: max(1, len(self.words) // 200)]
        return sum(map(looks_like_date, sample)) > 0.5 * len(sample) and not _ID_NAME.fullmatch(
            self.name
        )

    def _is_label(self) -> bool:
        """Whether turning the cells into numbers would lose something: 007, 3M, 20 digits."""
        if self.name in self.given.text:
            return True
        if self.name.lower() in _DATE_PARTS:
            return False
        if _ID_NAME.fullmatch(self.name) and not (
            self.filled and all(w.isdigit() for w in self.words)
        ):
            return bool(self.words) or not self.filled
        digits = [word for word in self.words if word.isdigit()]
        padded = any((word[0] == "0" and len(word) > 1) or len(word) > 15 for word in digits)
        tenors = bool(self.words) and all(re.fullmatch(r"\d+[A-Z]", word) for word in self.words)
        return tenors or (padded and all(word.isalnum() for word in self.words))

    def _positions(self) -> np.ndarray:
        """Each row's place in `filled`, or -1."""
        return pd.Index(self.filled, dtype=object).get_indexer(
            pd.Index(self.distinct, dtype=object)
        )[self.codes]

    def _spread(self, values: list[float]) -> pd.Series:
        return pd.Series(np.array([*values, np.nan], dtype=float)[self._positions()])

    def _where(self, word: str) -> str:
        row = int(np.argmax(self.codes == list(self.distinct).index(word)))
        return f"{word!r} (column {self.name!r}, line {self.lines[row]})"


def typed_frame(body: Body, given: Conventions, notes: Notes) -> pd.DataFrame:
    lines = [row.line for row in body.rows]
    cells = zip(*(row.cells for row in body.rows), strict=True)
    columns = [
        RawColumn(name, list(c), lines, given) for name, c in zip(body.names, cells, strict=True)
    ]
    settled = (c for c in columns if len(c.marks) == 1)
    marks = {m for c in settled for m in c.marks if len(c.readings[m]) > len(c.words) / 2}
    return pd.DataFrame({column.name: column.convert(marks, notes) for column in columns})


def with_dates(frame: pd.DataFrame, given: Conventions, notes: Notes) -> pd.DataFrame:
    """Make dates of codes such as 202001, and of Year and Month columns."""
    for position, (name, column) in enumerate(frame.items()):
        leads = position == 0 and column.nunique() > 2 and not _ID_NAME.fullmatch(str(name))
        if column.dtype.kind in "if" and (names_a_time(name) or leads):
            frame[name] = _decoded(column, notes)
    has_dates = any(dtype.kind == "M" for dtype in frame.dtypes)
    return frame if has_dates else _join_date_parts(frame, given, notes)


def _decoded(column: pd.Series, notes: Notes) -> pd.Series:
    """A numeric column as dates, if its values are dates in some code; otherwise unchanged."""
    name, values = str(column.name), column.dropna()
    if values.empty or (values != values.round()).any() or values.abs().max() >= 1e8:
        return column
    numbers = values.to_numpy("int64")
    code, weekly = date_code(numbers), "w" in name.lower()  # 202003 under "yyww" is a week
    if code == "yyyymmdd" or (code == "yyyymm" and not weekly):
        notes.add(f"{name!r} is read as dates coded {code}.")
        return pd.Series(decode_dates(numbers, code), values.index)
    if names_a_time(name) and "date" in name.lower() and values.between(*_SERIAL_DAYS).all():
        notes.warn(f"{name!r} is read as spreadsheet day numbers, 43831 being 2020-01-01.")
        return pd.to_datetime(column, unit="D", origin="1899-12-30").dt.as_unit("us")
    return column


def _join_date_parts(frame: pd.DataFrame, given: Conventions, notes: Notes) -> pd.DataFrame:
    parts = {
        str(n).lower(): n
        for n in frame.columns
        if str(n).lower() in _DATE_PARTS and n not in given.text
    }
    if "month" in parts:
        parts.pop("quarter", None)
    if "year" not in parts or not {"month", "quarter"} & set(parts) or "date" in frame:
        return frame
    numbers = {part: frame[name].map(_part_number) for part, name in parts.items()}
    month = numbers["month"] if "month" in numbers else 3 * numbers["quarter"] - 2
    day = numbers.get("day", 1)
    coded = (numbers["year"] * 10_000 + month * 100 + day).where(month.between(1, 12))
    dates = decode_dates(coded.fillna(0).to_numpy("int64"), "yyyymmdd")
    if dates.hasnans:
        bad = frame.loc[dates.isna(), list(parts.values())].iloc[0].to_dict()
        notes.warn(
            f"The date columns are left apart, because {bad} is not a date. Correct that row."
        )
        return frame
    position = min(frame.columns.get_loc(name) for name in parts.values())
    frame = frame.drop(columns=list(parts.values()))
    frame.insert(position, "date", dates)
    notes.add(f"The columns {' and '.join(parts.values())} are joined as 'date'.")
    return frame


def _part_number(value: object) -> float:
    text = str(value).lower().removesuffix(".0")
    return float(
        MONTH_NUMBERS.get(text) or (text.lstrip("qm") if text.lstrip("qm").isdigit() else "nan")
    )
