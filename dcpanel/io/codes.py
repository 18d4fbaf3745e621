"""Numbers and text in a frame that stand for something else: dates, gaps and joined keys."""

import re
from collections import Counter

import numpy as np
import pandas as pd

from dcpanel.errors import DataError
from dcpanel.io.cells import TOTAL
from dcpanel.io.columns import DATE_PARTS, ID_NAME, Conventions, stands_apart
from dcpanel.io.dates import MONTH_NUMBERS, date_code, decode_dates, names_a_time
from dcpanel.io.steps import may_count_quarters
from dcpanel.support.arrays import FloatArray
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
# Codes for a gap repeat one digit. Those that are nines may end in another.
_REPEATED = {float(digit * count) for digit in "6789" for count in range(2, 8)}
_NINES = {float("9" * count + rest) for count in range(2, 8) for rest in ("", ".9", ".99")}
_GAP_CODES = np.array(
    [sign * code for code in _REPEATED | _NINES | {97, 98, 998} for sign in (1, -1)]
)
_FAR = 2  # times the range of a column's other values


def with_dates(
    frame: pd.DataFrame, given: Conventions, notes: Notes, from_1904: bool, may_count_seconds: bool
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
        if dates is None and may_count_seconds and not had_dates and (is_time or is_named):
            dates = _from_epoch(column, is_named, notes)
        if dates is not None:
            frame[name] = dates
    dated = [name for name, dtype in frame.dtypes.items() if dtype.kind == "M"]
    for name in dated:
        frame[name] = _unless_quarters(frame[name], notes)
    return frame if dated else _join_date_parts(frame, given, notes)


def _unless_quarters(column: pd.Series, notes: Notes) -> pd.Series:
    """2020-03 and 202003 can also be the third quarter or the third week."""
    name, dates = str(column.name), pd.Index(column.dropna().unique())
    is_numbered = (
        (dates.day == 1).all() and 2 in dates.month and dates.shift(1, "MS").isin(dates).any()
    )
    if is_numbered and dates.month.max() <= 4 and re.search("(?i)quarter|qtr", name):
        notes.add(f"The numbers after the years in {name!r} are read as quarters.")
        return column.map({date: date.replace(month=3 * date.month - 2) for date in dates}).astype(
            column.dtype
        )
    may_count = may_count_quarters(dates) and "month" not in name.lower()
    if may_count or (is_numbered and name.lower() in ("quarter", "week")):
        raise DataError(
            f"The values of {name!r} could be months, or count quarters, half-years or weeks. Pass "
            f"{arg(text=[name])}. If they are not months, write them as in 2020Q1 or 2020w1."
        )
    return column


def without_gap_codes(frame: pd.DataFrame, given: Conventions, notes: Notes) -> pd.DataFrame:
    """A value such as -999 is a code if it lies far outside its column.

    That is sure if it recurs in the file, and is negative or stands among whole numbers.
    """
    found = {
        name: codes
        for name, column in frame.select_dtypes("number").items()
        if not (name in given.by_column or ID_NAME.fullmatch(str(name)))
        and (codes := _far_codes(column.to_numpy(float, na_value=np.nan)))
    }
    times: Counter[float] = sum(found.values(), Counter())
    doubtful = {
        name: [f"{code:.10g}" for code in codes]
        for name, codes in found.items()
        if any(times[code] == 1 or (code > 0 and (frame[name] % 1 > 0).any()) for code in codes)
    }
    if doubtful:
        name, (code, *_) = next(iter(doubtful.items()))
        raise DataError(
            f"{code} lies far outside the other values of {name!r}, and may be a code for a "
            f"missing value. If so, pass {arg(missing=doubtful)}. For a column in which it is a "
            "real value, give an empty list."
        )
    for name, counts in found.items():
        frame[name] = frame[name].mask(frame[name].astype(float).round(4).isin(counts))
    if found:
        notes.warn(
            f"These codes lie far outside {listing(found)}, and are read as missing there: "
            f"{listing(f'{code:.10g}' for code in sorted(times))}.",
            f"To keep them in a column, pass {arg(missing={next(iter(found)): []})}.",
        )
    return frame


def _far_codes(values: FloatArray) -> Counter[float]:
    ends = np.round([np.fmin.reduce(values, initial=0), np.fmax.reduce(values, initial=0)], 4)
    if not np.isin(ends, _GAP_CODES).any():
        return Counter()
    values = np.round(values[np.isfinite(values)], 4)  # single precision stores -99.99 inexactly
    is_like = np.isin(values, _GAP_CODES)
    rest, found = values[~is_like], Counter[float]()
    for code, count in Counter(values[is_like].tolist()).items() if len(rest) > 1 else []:
        is_far = max(code - rest.max(), rest.min() - code) > _FAR * np.ptp(np.r_[rest, 0])
        # No return or level comes near to these, however much it varies.
        is_classic = abs(code) in _NINES and not -99 <= code < 9999 and stands_apart(code, rest)
        if (is_far and (count > 1 or (abs(code) in _NINES and code != 99))) or (
            is_classic and count > 1
        ):
            found[code] = count
    return found


def without_totals(frame: pd.DataFrame, notes: Notes) -> pd.DataFrame:
    """Leave out the rows named Total if they sum the others, overall or in each period."""
    numbers = frame.select_dtypes("number")
    for name, column in frame.items():
        labels = column.unique() if column.dtype.kind == "O" else []
        if not (totals := [label for label in labels if TOTAL.fullmatch(str(label))]):
            continue
        is_total = column.isin(totals)
        keys = [each for other, each in frame.items() if other != name and each.dtype.kind != "f"]
        for key in (pd.Series(0, frame.index), *keys):
            values = numbers.drop(columns=[key.name], errors="ignore")
            sums = values[~is_total].groupby(key).sum().reindex(key[is_total])
            if sums.size and np.isclose(values[is_total], sums, rtol=0.01).mean() > 0.5:
                notes.add(f"{totals[0]!r} in {name!r} is left out, as it is the sum of the others.")
                return frame[~is_total].reset_index(drop=True)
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
    is_named = (names_a_time(name) or _begins_as_time(name)) and "time" not in name.lower()
    if scale == 1 and is_named and days.dropna().between(*_SERIAL_DAYS).all():
        example = _SERIAL_DAY_OF_2020 - shift
        notes.add(f"{name!r} is read as spreadsheet day numbers, in which {example} is 2020-01-01.")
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
