"""Dates as people write them. The form is decided from the whole column, never per cell.

A month, quarter, half-year or week becomes the date on which it starts.
"""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from dcpanel.errors import DataError
from dcpanel.support.arrays import IntArray
from dcpanel.support.wording import arg

_MONTHS = "january february march april may june july august september october november december"
MONTH_NUMBERS = {
    name[:length]: number
    for number, name in enumerate(_MONTHS.split(), start=1)
    for length in (3, 4, 9)
}

_NAMED = "(?P<month>" + "|".join(sorted(MONTH_NUMBERS, key=len, reverse=True)) + r")\.?"
_YEAR, _ANY_YEAR = r"(?P<year>[12]\d{3})", r"(?P<year>[12]\d{3}|\d\d)"
_DAY, _MONTH = r"(?P<day>\d\d?)", r"(?P<month>\d\d?)"
_ZONE_NAME = r"(?: ?(?:utc|gmt|z)| [a-z]{2,3}t| [a-z]+/[a-z_]+)?(?: ?[+-]\d\d:?\d\d)?"
_CLOCK = rf"(?:[ t,]+(?P<clock>\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)?){_ZONE_NAME})?"
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?")
_ZONED = re.compile(r"\d{4}-\d\d-\d\d[ t]\d\d:\d\d[\d:.]* ?(z|[+-]\d\d(:?\d\d)?)", re.IGNORECASE)
_FORMS = [
    re.compile(form, re.IGNORECASE)
    for form in (
        rf"{_YEAR}[-/.]{_MONTH}[-/.]{_DAY}{_CLOCK}",
        rf"(?P<first>\d\d?)[-/.] ?(?P<second>\d\d?)[-/.] ?{_ANY_YEAR}{_CLOCK}",
        rf"{_DAY}(?:st|nd|rd|th|\.)?[- /]?{_NAMED}[- /,]*{_ANY_YEAR}{_CLOCK}",
        rf"{_NAMED}[- ]{_DAY}(?:st|nd|rd|th)?[-, ]+{_ANY_YEAR}{_CLOCK}",
        rf"{_YEAR}(?:[-/:]|[- ]?m){_MONTH}",
        rf"{_MONTH}[-/]{_YEAR}",
        rf"{_NAMED}[- /]?{_ANY_YEAR}",
        rf"{_YEAR}[- ]?{_NAMED}",
        rf"{_YEAR}[-:/ ]?q(?P<quarter>\d)",
        rf"q(?P<quarter>\d)[-/ ]?{_YEAR}",
        rf"{_YEAR}[-: ]?[hs](?P<half>[12])",
        rf"{_YEAR}-w(?P<iso_week>\d\d)",
        rf"{_YEAR}w(?P<week>\d\d?)",
    )
]

# The first of these parts that a form has decides what kind of period it names.
_FREQUENCIES = {
    "day": "days",
    "first": "days",
    "week": "weeks",
    "iso_week": "weeks",
    "month": "months",
    "quarter": "quarters",
    "half": "half-years",
}
_MONTHS_IN = {"months": 1, "quarters": 3, "half-years": 6, "years": 12}
# The longest gap between dates over the shortest: below _EVEN is regular, above _UNEVEN is not.
_EVEN = 1.5
_UNEVEN = 10
_FEW = 6  # dates, which could be in order by chance
_ANY_FORM = re.compile(
    "|".join(re.sub(r"\?P<\w+>", "?:", form.pattern) for form in (_ZONED, *_FORMS)), re.IGNORECASE
)
_TIME_NAME = re.compile(
    r"(?i)(.*[_ ]|sas|data|cal)?date([_ ].*)?"
    r"|time|period|month|quarter|year.?m\w*|y+m+(dd)?|day|week|mes|datum"
)
YEAR = r"1\d{3}|2[01]\d\d"
# A forecast, an estimate or a footnote. The World Bank writes 2013 [YR2013].
_FLAG = re.compile(
    r"(?i)(?<=\d)(?: \[\w+\]| ?\([a-z. ]+\)| \d/"
    r"| ?\(?(?:[aefp]|est|proj|forecast|[*\N{DAGGER}¹²³]+)\.?\)?)$"
)


def looks_like_date(text: str) -> bool:
    return _ANY_FORM.fullmatch(text) is not None


def frequency_of(text: str) -> str | None:
    """The kind of period that `text` names, such as "quarters". None if it is not a date."""
    if not looks_like_date(text):
        return None
    if (match := _match_form(text)) is None:
        return "days"
    return next(name for part, name in _FREQUENCIES.items() if part in match.groupdict())


def names_a_time(name: object) -> bool:
    return _TIME_NAME.fullmatch(str(name)) is not None


def parse_dates(
    texts: pd.Index, name: object, dayfirst: bool | None = None, is_one_series: bool = False
) -> pd.DatetimeIndex:
    """The dates that `texts` spell. Raises rather than guess."""
    words = texts.tolist()
    if all(map(_ISO.fullmatch, words)):
        return _checked(pd.to_datetime(texts, format="ISO8601", errors="coerce"), texts, name)
    if all(map(_ZONED.fullmatch, words)):
        return _zoned(texts, name, is_one_series)
    matches = [_match_form(text) for text in words]
    if None in matches:
        raise _not_a_date(name, words[matches.index(None)])
    parts = pd.DataFrame([match.groupdict() for match in matches if match], dtype=object)
    if "first" not in parts:
        return _checked(_assemble(parts), texts, name)

    readings = {order: _assemble(_in_order(parts, order)) for order in (True, False)}
    if dayfirst is None:
        dayfirst = _decide_order(readings, texts, name)
        swapped = parts.assign(year=parts["first"], month=parts["second"], day=parts["year"])
        if _is_in_order(_assemble(swapped)) and not _is_in_order(readings[dayfirst]):
            raise DataError(
                f"The dates in {name!r} are in order only if {words[0]!r} begins with its year. "
                f"If so, pass {arg(text=[name])}, and use pd.to_datetime with yearfirst=True. If "
                f"not, set {arg(dayfirst=...)}."
            )
    return _checked(readings[dayfirst], texts, name)


def date_span(literal: object, name: str) -> tuple[pd.Timestamp, pd.Timestamp]:
    """The first and last instant of the year, quarter, month, week or day that `literal` names."""
    text = str(literal).strip()
    if text.isdigit() and len(text) in (4, 6, 8):
        text = "-".join(filter(None, (text[:4], text[4:6], text[6:])))
    kind = frequency_of(text) or "years"
    if kind == "years" and not re.fullmatch(_YEAR, text):
        raise DataError(f"{text!r} in {name} is not a date. Write 2020, 2020Q1 or 2020-01-31.")
    first = parse_dates(pd.Index([f"{text}-01" if re.fullmatch(_YEAR, text) else text]), name)[0]
    if kind == "days" and ":" in text:
        return first, first
    if kind in _MONTHS_IN:
        after = first + pd.DateOffset(months=_MONTHS_IN[kind])
    elif re.search(r"(?i)\dw52", text):  # Stata's last week takes the year's spare days
        after = first + pd.offsets.YearBegin()
    else:
        after = first + pd.Timedelta(days=7 if kind == "weeks" else 1)
    return first, after - pd.Timedelta(microseconds=1)


def local_times(values: pd.Index) -> pd.DatetimeIndex:
    """Date objects as an index. Several time zones give each value's own clock time."""
    if isinstance(values, pd.DatetimeIndex):
        return values
    zones = {str(getattr(value, "tzinfo", None)) for value in values.dropna()}
    if len(zones) <= 1:
        return pd.DatetimeIndex(values)
    if "None" in zones:
        raise DataError(
            f"Only some dates in {values.name!r} have a time zone. Give a time zone to all of "
            "them, or to none."
        )
    codes, texts = pd.factorize(values.map(lambda value: value.isoformat(), na_action="ignore"))
    return _zoned(texts, values.name).take(codes, fill_value=pd.NaT)


def split_years(texts: pd.Index) -> pd.Index | None:
    """The first years of spans such as 1970/71 or 2000-04, if all `texts` are equally long ones."""
    matches = [re.fullmatch(rf"{_YEAR}[-/](\d\d)?(\d\d)", text) for text in texts]
    spans = [(int(m[1]), int(m[3])) for m in matches if m]
    lengths = {(end - start) % 100 for start, end in spans}
    if len(spans) < len(texts) or len(lengths) != 1 or not 1 <= min(lengths) <= 10:
        return None
    is_a_month = len(set(spans)) == 1 and 1 <= spans[0][1] <= 12  # such as 2001-02 alone
    return None if is_a_month else pd.Index([start for start, _ in spans])


def decode_dates(numbers: IntArray, code: str) -> pd.DatetimeIndex:
    """Dates from numbers such as 202001 (`code` yyyymm); NaT where a number does not fit."""
    year, rest = np.divmod(numbers, 10 ** (len(code) - 4))
    if code == "yyyymmdd":
        parts = {"month": rest // 100, "day": rest % 100}
    elif code == "yyyyww":
        parts = {"iso_week" if rest.max() == 53 else "week": rest}
    else:
        parts = {"month" if code == "yyyymm" else "quarter": rest}
    return _assemble(pd.DataFrame({"year": np.where(year >= 1000, year, -1), **parts}))


def date_code(numbers: IntArray) -> str | None:
    """The code in which all of `numbers` are dates from 1700 to 2199, if there is one."""
    for code in ("yyyyq", "yyyymm", "yyyyww", "yyyymmdd"):
        unit = 10 ** (len(code) - 4)
        in_range = numbers.min() >= 1700 * unit and numbers.max() < 2200 * unit
        if in_range and not decode_dates(numbers, code).hasnans:
            return code
    return None


def _match_form(text: str) -> re.Match[str] | None:
    return next(filter(None, (form.fullmatch(text) for form in _FORMS)), None)


def _assemble(parts: pd.DataFrame) -> pd.DatetimeIndex:
    def number(field: str, default: float = np.nan) -> pd.Series:
        if field not in parts:
            return pd.Series(default, index=parts.index)
        codes, values = pd.factorize(parts[field])
        numbers = [float(MONTH_NUMBERS.get(str(value).lower(), value)) for value in values]
        return pd.Series(np.array([*numbers, default])[codes], parts.index)

    year = number("year")
    short = year.between(0, 99)
    if short.any():
        year = year.where(~short, year + np.where(year < _pivot(year[short]), 2000, 1900))
    month = number("month").fillna(3 * number("quarter") - 2).fillna(6 * number("half", 1) - 5)
    day = number("day", 1)
    valid = month.between(1, 12) & day.between(1, 31)
    dates = pd.to_datetime(
        pd.DataFrame({"year": year, "month": month, "day": day}), errors="coerce"
    ).where(valid)
    # Stata's and Liu, Tsyvinski and Wu's weeks start on 1 January and number 52 a year.
    week = number("week", 1)
    dates += pd.to_timedelta(7 * (week.where(week.between(1, 52)) - 1), unit="D")
    if "iso_week" in parts:
        week = number("iso_week")
        text = [f"{y:.0f}-{w:02.0f}-1" for y, w in zip(year, week, strict=True)]
        mondays = pd.Series(pd.to_datetime(text, format="%G-%V-%u", errors="coerce"))
        dates = dates.where(week.isna(), mondays)
    if "clock" in parts and parts["clock"].notna().any():
        clocks = pd.to_datetime(parts["clock"].fillna("0:00"), format="mixed", errors="coerce")
        dates += clocks - clocks.dt.normalize()
    return pd.DatetimeIndex(dates).as_unit("us")


def _pivot(years: pd.Series) -> int:
    """Two-digit years below this are in the 2000s: 50, unless the series runs back through it."""
    used = set(years)
    pivot = 50
    while {pivot, pivot - 1} <= used:
        pivot -= 1
    return pivot


def _in_order(parts: pd.DataFrame, dayfirst: bool) -> pd.DataFrame:
    day, month = ("first", "second") if dayfirst else ("second", "first")
    unordered = parts["first"].notna()
    return parts.assign(
        day=parts[day].where(unordered, parts.get("day")),
        month=parts[month].where(unordered, parts.get("month")),
    )


def _decide_order(readings: dict[bool, pd.DatetimeIndex], texts: pd.Index, name: object) -> bool:
    invalid = {order: int(dates.isna().sum()) for order, dates in readings.items()}
    if any(invalid.values()) or readings[True].equals(readings[False]):
        return invalid[True] < invalid[False]
    # 1/1/1959, 2/1/1959, ... is evenly spaced one way and comes in January bursts the other.
    unevenness = {order: _unevenness(dates) for order, dates in readings.items()}
    order = unevenness[True] < unevenness[False]
    if unevenness[order] < _EVEN and unevenness[not order] > _UNEVEN:
        return order
    example = texts[np.flatnonzero(readings[True] != readings[False])[0]]
    raise DataError(
        f"The dates in {name!r} can be read day first or month first (such as {example!r}), and "
        "nothing in the column settles which. Read the file with "
        f"{arg(dayfirst=True)} or {arg(dayfirst=False)}, or write the dates as 2020-01-31."
    )


def _is_in_order(dates: pd.DatetimeIndex) -> bool:
    return len(dates) > _FEW and (dates.is_monotonic_increasing or dates.is_monotonic_decreasing)


def _unevenness(dates: pd.DatetimeIndex) -> float:
    gaps = np.diff(np.unique(dates.normalize().asi8))
    if len(gaps) < 2:
        return 2.0  # too few dates to call them even or uneven
    return float(gaps.max() / gaps.min())


def _zoned(texts: pd.Index, name: object, is_one_series: bool = False) -> pd.DatetimeIndex:
    """Local clock times: in UTC, a close stamped at local midnight could change its day."""
    local = [re.sub(r"(?i) ?(z|[+-]\d\d(:?\d\d)?)$", "", text) for text in texts]
    dates = pd.to_datetime(local, format="ISO8601", errors="coerce")
    instants = pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True)
    # UTC is used only for intraday times whose local clocks overlap, since it keeps them apart.
    days = pd.DataFrame({"day": dates.normalize(), "offset": dates - instants.tz_localize(None)})
    overlap = dates.nunique() != instants.nunique()
    within_days = len(days.assign(time=dates).drop_duplicates()) > 2 * len(days.drop_duplicates())
    return _checked(instants if overlap and (within_days or is_one_series) else dates, texts, name)


def _checked(dates: pd.DatetimeIndex, texts: pd.Index, name: object) -> pd.DatetimeIndex:
    if dates.hasnans:
        raise _not_a_date(name, texts[np.flatnonzero(dates.isna())[0]])
    return dates.as_unit("us").rename(None)


def _not_a_date(name: object, text: str) -> DataError:
    return DataError(
        f"{text!r} in {name!r} is not a date in the form of the others. Correct it, or write all "
        "dates in one form, such as 2020-01-31, 2020m1 or 2020Q1. To correct it in Python, read "
        f"the file with {arg(text=[name])}."
    )


_PARTS_OF_A_YEAR = {
    **MONTH_NUMBERS,
    **{f"m{k:02d}": k for k in range(1, 13)},
    **{f"{word}{k}": 3 * k - 2 for word in ("q", "qtr") for k in range(1, 5)},
}


def unflagged(label: str) -> str:
    return _FLAG.sub("", label)


def month_of(label: object) -> int | None:
    """The first month of a part of a year, such as March, M03 or Q1."""
    return _PARTS_OF_A_YEAR.get(str(label).lower())


def is_period(label: str) -> bool:
    return bool(re.fullmatch(YEAR, unflagged(label)) or frequency_of(unflagged(label)))


def periods_of(labels: Sequence[str], dayfirst: bool | None) -> dict[str, int | pd.Timestamp]:
    """The year, or the first day, of each of the `labels` that is a period."""
    plain = {label: unflagged(label) for label in labels}
    years = {label: int(text) for label, text in plain.items() if re.fullmatch(YEAR, text)}
    dated = [label for label, text in plain.items() if frequency_of(text)]
    texts = pd.Index([plain[label] for label in dated], dtype=object)
    fiscal = split_years(texts) if len(dated) > 1 else None
    if fiscal is not None:
        return {**years, **dict(zip(dated, fiscal.tolist(), strict=True))}
    coded = [label for label in labels if re.fullmatch(r"\d{6}|\d{8}", label)]
    numbers = np.array(coded, "int64")
    code = date_code(numbers) if len(coded) > 1 else None
    if code in ("yyyymm", "yyyymmdd"):
        return dict(zip(coded, decode_dates(numbers, str(code)), strict=True))
    examples = {frequency_of(plain[label]) or "years": label for label in (*years, *dated)}
    if len(examples) > 1:
        kinds = " and ".join(f"{kind} ({label})" for kind, label in examples.items())
        raise DataError(f"The column names mix {kinds}. Keep the columns of one frequency.")
    if not dated:
        return dict(years)
    return dict(zip(dated, parse_dates(texts, "the column names", dayfirst), strict=True))
