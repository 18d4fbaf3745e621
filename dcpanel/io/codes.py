"""Numbers and text in a frame that stand for something else: dates, gaps and joined keys."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from dcpanel.io.cells import TOTAL
from dcpanel.io.columns import DATE_PARTS, ID_NAME, Conventions, stands_apart
from dcpanel.io.dates import MONTH_NUMBERS, date_code, decode_dates, names_a_time
from dcpanel.io.steps import AS_MONTHS, may_count_quarters
from dcpanel.support.findings import Notes
from dcpanel.support.wording import arg, counted, in_words, listing

PARTS = "date parts"  # the key in a frame's attrs for the columns that `date` was made from
# 1975 to 2064 as spreadsheets count days. Stata's count for any real date is smaller.
_SERIAL_DAYS = 27_400, 60_000
_DAYS_TO_1904 = 1462
_SERIAL_DAY_OF_2020 = 43831
_BELOW_CODES = 17_000  # the smallest code is 17001, for the first quarter of 1700
_EPOCH_SECONDS = 3e8, 4e9  # 1979 to 2096
_EPOCH_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
_EPOCH_NAME = re.compile(r"(?i).*(time(stamp)?|unix|epoch).*|ts")
_UNIT_NAME = re.compile(r"(?i)firm|company|bank|fund|county|person|household|hh\w*|\w*id")
_TIME_NAME = re.compile(r"(?i)f?year|yr|t|time|date|wave")
_GAP_CODES = [9999, 99999, 999999, 999.9, 999.99, 9999.9, 9999.99]
_GAP_CODES += [-code for code in (99, 99.9, 99.99, 999, *_GAP_CODES)]


def with_dates(
    frame: pd.DataFrame, given: Conventions, notes: Notes, from_1904: bool
) -> pd.DataFrame:
    """Make dates of codes such as 202001, and of Year and Month columns."""
    had_dates = any(dtype.kind == "M" for dtype in frame.dtypes)
    for position, (name, column) in enumerate(frame.items()):
        if name in given.text:
            continue
        is_number, dates = column.dtype.kind in "if", None
        is_time = names_a_time(name) or (is_number and position == 0 and _leads_as_time(frame))
        if is_number and (is_time or _begins_as_time(name)):
            dates = _decoded(column, notes, from_1904)
        is_named = names_a_time(name) or bool(_EPOCH_NAME.fullmatch(str(name)))
        if dates is None and not had_dates and (is_time or is_named):
            dates = _from_epoch(column, is_named, notes)
        if dates is not None:
            frame[name] = dates
    dated = [name for name, dtype in frame.dtypes.items() if dtype.kind == "M"]
    for name in dated:
        _check_months(frame[name], notes)
    return frame if dated else _join_date_parts(frame, given, notes)


def _check_months(column: pd.Series, notes: Notes) -> None:
    """2020-03 and 202003 can also be the third quarter or the third week."""
    name, dates = str(column.name), pd.Index(column.dropna().unique())
    remedy = f"If so, pass {arg(text=[name])}, and write them as in 2020Q1, 2020H1 or 2020w1."
    is_named = name.lower() in ("quarter", "week") and (dates.day == 1).all() and 2 in dates.month
    if may_count_quarters(dates):
        notes.warn(f"The values of {name!r} {AS_MONTHS}", remedy)
    elif is_named and dates.shift(1, "MS").isin(dates).any():
        notes.warn(f"{name!r} is read as months, but may count {name.lower()}s.", remedy)


def warn_of_gap_codes(frame: pd.DataFrame, notes: Notes) -> None:
    """A code such as -999 shows by recurring, far beyond all the column's other values."""
    found: dict[float, list[object]] = {}
    for name, column in frame.items():
        if not isinstance(column.dtype, np.dtype) or column.dtype.kind not in "if" or column.empty:
            continue
        values = column.to_numpy()
        ends = {round(float(np.fmin.reduce(values)), 2), round(float(np.fmax.reduce(values)), 2)}
        if ends.isdisjoint(_GAP_CODES) or ID_NAME.fullmatch(str(name)):
            continue
        rounded = np.round(values.astype(float), 2)
        rest = rounded[~np.isin(rounded, _GAP_CODES) & np.isfinite(rounded)]
        for code in _GAP_CODES:
            if (rounded == code).sum() > 1 and stands_apart(code, rest):
                found.setdefault(code, []).append(name)
    if found:
        names = dict.fromkeys(name for names in found.values() for name in names)
        notes.warn(
            f"{listing(found)} recurs in {listing(names)}, far from the other values. It looks "
            "like a code for a missing value, and is read as a number.",
            f"If it is one, pass {arg(missing=[str(code) for code in found])}.",
        )


def without_total(frame: pd.DataFrame, notes: Notes) -> pd.DataFrame:
    """Leave out a row named Total if it sums the others. It could be a firm of that name."""
    first = frame.iloc[:, 0]
    labels = first.unique() if first.dtype.kind == "O" else []
    if not (names := [label for label in labels if TOTAL.fullmatch(str(label))]):
        return frame
    is_total = first.isin(names)
    numbers = frame.select_dtypes("number")
    sums = numbers[~is_total].sum()
    if is_total.sum() == 1 and np.isclose(numbers[is_total], sums, rtol=0.01).sum() > len(sums) / 2:
        notes.warn(f"The row {names[0]!r} is left out, as it is the sum of the others.")
        return frame[~is_total].reset_index(drop=True)
    notes.add(f"{names[0]!r} in {first.name!r} is kept.")
    notes.warn(
        f"The row {names[0]!r} is read as one more {first.name}.", "If it is an aggregate, drop it."
    )
    return frame


def split_key(frame: pd.DataFrame, notes: Notes) -> pd.DataFrame:
    """Split a first column such as `freq,unit,geo\\TIME_PERIOD` at its commas."""
    name, column = frame.columns[0], frame.iloc[:, 0]
    if not re.fullmatch(r"\w+(,\w+)*(\\\w+|,\w+,\w+)", str(name)) or column.dtype.kind != "O":
        return frame
    names = name.partition("\\")[0].split(",")
    parts = column.str.split(",", expand=True)
    if (parts.count(axis=1) != len(names)).any() or frame.columns.isin(names).any():
        return frame
    notes.add(f"The column {name!r} is split into {listing(names, 12)}.")
    return pd.concat([parts.set_axis(names, axis=1), frame.iloc[:, 1:]], axis=1)


def _begins_as_time(name: object) -> bool:
    """As date2 and month_b do, where each series has its own column of dates."""
    return names_a_time(re.split(r"[\W\d_]", str(name))[0])


def _leads_as_time(frame: pd.DataFrame) -> bool:
    """Whether the first column holds the times, whatever its name. Ids can look like months."""
    name, column = str(frame.columns[0]), frame.iloc[:, 0]
    if ID_NAME.fullmatch(name) or _UNIT_NAME.fullmatch(name) or not column.max() > _BELOW_CODES:
        return False
    for other, values in frame.iloc[:, 1:].items():
        is_time = values.dtype.kind == "M" or _TIME_NAME.fullmatch(str(other))
        if is_time and (values.groupby(column).nunique() > 1).any():
            return False  # the first column stays the same while time moves on, as an id does
    return bool(column.nunique() > 2)


def _decoded(column: pd.Series, notes: Notes, from_1904: bool) -> pd.Series | None:
    """A numeric column as dates, if its values are dates in some code."""
    name = str(column.name)
    places, distinct = pd.factorize(column)
    scale = 100 if len(np.unique(np.round(distinct % 1, 2))) > 2 else 1  # 1871.1 is October
    distinct = np.round(distinct * scale, 6)
    if distinct.empty or (distinct != np.round(distinct)).any() or abs(distinct).max() >= 1e8:
        return None
    numbers = distinct.to_numpy("int64")
    code = date_code(numbers)
    weekly = "w" in name.lower()  # 202003 under "yyww" is a week
    if (code, scale) == ("yyyymmdd", 1) or (code == "yyyymm" and not weekly):
        notes.add(f"{name!r} is read as dates coded {code if scale == 1 else 'yyyy.mm'}.")
        return pd.Series(decode_dates(numbers, str(code)).array.take(places, allow_fill=True))
    shift = _DAYS_TO_1904 if from_1904 else 0
    days = column + shift
    is_named = (names_a_time(name) or _begins_as_time(name)) and "date" in name.lower()
    if scale == 1 and is_named and days.dropna().between(*_SERIAL_DAYS).all():
        example = _SERIAL_DAY_OF_2020 - shift
        notes.warn(
            f"{name!r} is read as spreadsheet day numbers, in which {example} is 2020-01-01."
        )
        return pd.to_datetime(days, unit="D", origin="1899-12-30").dt.as_unit("us")
    return None


def _from_epoch(column: pd.Series, is_named: bool, notes: Notes) -> pd.Series | None:
    """Each value has its own unit, since Binance's files went from ms to us in mid-series."""
    # Microseconds have so many digits that they were read as text, like a long id.
    numbers = pd.to_numeric(column.dropna(), errors="coerce")
    units = {
        unit: (numbers / 1000**k).between(*_EPOCH_SECONDS) for k, unit in enumerate(_EPOCH_UNITS)
    }
    units = {unit: fits for unit, fits in units.items() if fits.any()}
    if not units or sum(fits.sum() for fits in units.values()) < len(numbers):
        return None
    parts = (pd.to_datetime(numbers[fits], unit=unit) for unit, fits in units.items())
    dates = pd.concat([part.dt.as_unit("us") for part in parts])
    if not is_named and (len(units) > 1 or (dates != dates.dt.floor("min")).any()):
        return None
    words = " or ".join(_EPOCH_UNITS[unit] for unit in units)
    notes.add(f"{column.name!r} is read as {words} since 1970, in UTC.")
    return dates.reindex(column.index)


def _join_date_parts(frame: pd.DataFrame, given: Conventions, notes: Notes) -> pd.DataFrame:
    """Add a column `date`. Its parts stay, since a year beside a month can be the time itself."""
    names = (name for name in frame.columns if name not in given.text)
    parts = {str(name).lower(): name for name in names if str(name).lower() in DATE_PARTS}
    within = next((part for part in ("month", "quarter", "period") if part in parts), None)
    if "year" not in parts or within is None or "date" in frame:
        return frame
    labels = frame[parts[within]]
    months = labels.map({label: _month(label, within) for label in labels.unique()})
    year = pd.to_numeric(frame[parts["year"]], errors="coerce")
    day = pd.to_numeric(frame[parts["day"]], errors="coerce") if "day" in parts else 1
    coded = year * 10_000 + months * 100 + day
    places, distinct = pd.factorize(coded.fillna(0).to_numpy("int64"))
    dates = decode_dates(distinct, "yyyymmdd")[places]
    if dates.isna().mean() > 0.5:
        return frame
    turns = (months.diff() * year.diff())[year.diff().abs() == 1]  # from December to January, -11
    if turns.isin([1, 3]).mean() > 0.5 and (year.diff() == 0).mean() > 0.5:
        notes.warn(
            f"{parts['year']!r} does not turn in January, so it is a fiscal year. No date is made.",
            "To make one, give each row its calendar year, and use pd.to_datetime.",
        )
        return frame
    if dates.hasnans:
        notes.warn(
            f"{counted(dates.isna().sum(), 'row')} name no month or quarter, and have no date: "
            f"{parts[within]} is {listing(labels[dates.isna()].unique())} there.",
            'They may be whole series. To leave them out, use .dropna(subset="date").',
        )
    frame.insert(min(map(frame.columns.get_loc, parts.values())), "date", dates)
    frame.attrs[PARTS] = list(parts.values())
    notes.add(f"The column 'date' is made from {in_words(parts.values())}.")
    return frame


def _month(value: object, column: str) -> float:
    """The first month of a cell such as March, M03 or Q1. A bare 3 goes by the `column`'s name."""
    text = str(value).lower().removesuffix(".0")
    match = re.fullmatch(r"([mq]?)(\d\d?)", text)
    if not match or (unit := match[1] or column[0]) not in "mq":
        return MONTH_NUMBERS.get(text, np.nan)
    return int(match[2]) if unit == "m" else 3 * int(match[2]) - 2
