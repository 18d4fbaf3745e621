"""The step between periods: inferred from the time values, or given as `freq`."""

import numbers
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dcpanel.errors import DataError, DcpanelError
from dcpanel.support.arrays import IntArray
from dcpanel.support.wording import arg, counted, show

WEEKDAYS = ("MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN")
_MONTHS = ["JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"]
_LATE_IN_THE_MONTH = 25  # the last trading day of a month is never earlier
_ALIASES = {
    **dict.fromkeys(("Y", "YE", "YS", "A"), ("month", 12)),
    **dict.fromkeys(("Q", "QE", "QS"), ("month", 3)),
    **dict.fromkeys(("M", "ME", "MS", "BME", "BMS"), ("month", 1)),
    "W": ("week", 1),
    "D": ("day", 1),
    "B": ("weekday", 1),
    "H": ("second", 3600),
    "MIN": ("second", 60),
    "S": ("second", 1),
}
_DAYS_IN = {"month": 30.4, "week": 7, "week52": 7, "second": 1 / 86400}

# Markets close for up to seven weekdays (Lunar New Year). A longer hole is lost data.
LONGEST_HOLIDAY = 7
AS_MONTHS = "are read as months, but may count quarters or half-years: no later month occurs."
# Decimal years such as 2020.08 and 2020.17 are rounded, so they may miss a step by this share.
_ROUNDING_SLACK = 0.15


@dataclass(frozen=True)
class TimeStep:
    """`size` times a `unit`. Weeks end on weekday `week_end`; `open_days` is a numpy weekmask."""

    unit: str
    size: float = 1
    week_end: int = 6
    open_days: str = "1111100"

    def __str__(self) -> str:
        if self.unit == "number":
            return f"{self.size:g}"
        if self.unit == "observed":
            return "next time in the data"
        if self.unit == "second":
            return str(pd.Timedelta(seconds=self.size)).removeprefix("0 days ")
        if self.unit == "month" and self.size % 12 == 0:
            return counted(self.size / 12, "year")
        if self.unit == "month" and self.size % 3 == 0:
            return counted(self.size / 3, "quarter")
        return counted(self.size, self.unit.removesuffix("52"))

    @property
    def days(self) -> float:
        return self.size * _DAYS_IN.get(self.unit, 1)

    @property
    def alias(self) -> str | None:
        """The pandas frequency of the calendar periods that this step walks through."""
        if self.unit == "month":
            return {1: "M", 3: "Q", 12: "Y"}.get(int(self.size))
        if self.unit == "week" and self.size == 1:
            return f"W-{WEEKDAYS[self.week_end]}"
        return "D" if self.unit in ("day", "weekday", "trading day") and self.size == 1 else None

    def periods_of(self, dates: pd.DatetimeIndex, labels: pd.DatetimeIndex) -> pd.Index | None:
        """The period that holds each date; its first day if pandas has no such periods.

        The periods are those that `labels` name. A week ends on its label. A month, quarter or
        year is the calendar's, unless its label is at the end of a month, as a fiscal year's is.
        """
        if self.alias in ("Q", "Y") and (labels.day >= _LATE_IN_THE_MONTH).all():
            month = labels[0].month if self.alias == "Y" else 12 - -labels[0].month % 3
            return dates.to_period(f"{self.alias}-{_MONTHS[month - 1]}")
        if self.alias:
            return dates.to_period(self.alias)
        if self.unit == "week52":
            into = dates.day_of_year - 1 - 7 * (self._units(dates) % 52)
            return dates.normalize() - pd.to_timedelta(into, "D")
        if self.unit == "month" and 12 % self.size == 0:
            starts = self._units(dates) // int(self.size) * int(self.size)
            return pd.DatetimeIndex(starts.astype("datetime64[M]"))
        return None

    def ticks(self, times: pd.Index) -> IntArray:
        """For ascending `times`, how many steps each lies after the first."""
        if self.unit == "observed":
            return np.arange(len(times))
        if (self.unit == "number") == isinstance(times, pd.DatetimeIndex):
            raise DataError(
                f"A step of {self} does not suit times such as {show(times[0])}. "
                "Give freq a number for numbers, and a name such as 'W' or 'M' for dates."
            )
        units = self._units(times)
        if self.unit == "month" and self.size in (3, 6, 12):
            return (units // self.size - units[0] // self.size).astype(int)
        steps = np.diff(units) / self.size
        slack = _ROUNDING_SLACK if self.size != int(self.size) else 0.0
        uneven = np.flatnonzero(np.abs(steps - np.round(steps)) > slack)
        if uneven.size:
            before, after = times[uneven[0]], times[uneven[0] + 1]
            raise DataError(
                f"{show(before)} and {show(after)} are not a whole number of steps of {self} "
                f"apart. Set freq to the true step, or {arg(freq='observed')} to take the times "
                "in order."
            )
        if self.unit == "trading day":
            steps[steps <= LONGEST_HOLIDAY + 1] = 1
        return np.r_[0, np.cumsum(np.round(steps))].astype(int)

    def holidays(self, times: pd.Index) -> int:
        """How many weekdays a calendar of trading days passes over."""
        if self.unit != "trading day":
            return 0
        return int(np.ptp(self._units(times)) - self.ticks(times)[-1])

    def _units(self, times: pd.Index) -> np.ndarray:
        if self.unit == "number":
            return times.to_numpy()
        if self.unit == "second":
            return ((times - times[0]) / pd.Timedelta(seconds=1)).to_numpy()
        days = _local_days(times)
        if self.unit == "month":
            return days.astype("datetime64[M]").astype(int)
        if self.unit == "week":
            return (days.astype(int) + 9 - self.week_end) // 7  # day 0 is a Thursday
        if self.unit == "week52":
            return np.asarray(52 * times.year + np.minimum((times.day_of_year - 1) // 7, 51))
        if self.unit == "day":
            return days.astype(int)
        return np.busday_count(days[0], days, weekmask=self.open_days)


def read_freq(freq: object) -> TimeStep:
    """The step that a user's `freq` names."""
    if isinstance(freq, numbers.Real) and not isinstance(freq, bool) and 0 < float(freq) < np.inf:
        return TimeStep("number", float(freq))
    if freq == "observed":
        return TimeStep("observed")
    text = getattr(freq, "freqstr", str(freq)).upper()
    match = re.fullmatch(r"(?P<count>[1-9]\d*)?(?P<alias>[A-Z]+)(?:-(?P<end>\w+))?", text)
    if match and match["alias"] in _ALIASES and match["end"] in (None, "DEC", "JAN", *WEEKDAYS):
        unit, size = _ALIASES[match["alias"]]
        week_end = WEEKDAYS.index(match["end"]) if match["end"] in WEEKDAYS else 6
        return TimeStep(unit, size * int(match["count"] or 1), week_end)
    raise DcpanelError(
        f"{arg(freq=freq)} is not known. Give a positive number for numeric times; 'D', 'B', 'W', "
        "'W-FRI', 'M', 'Q', 'Y', 'h' or a multiple such as '2W' for dates; or 'observed'."
    )


def infer_step(times: pd.Index) -> TimeStep:
    """The longest step that reaches all of the ascending, distinct `times`."""
    if not isinstance(times, pd.DatetimeIndex):
        gaps = np.diff(times.to_numpy())
        if (gaps == np.round(gaps)).all():
            return TimeStep("number", int(np.gcd.reduce(gaps.astype(int))) or 1)
        return TimeStep("number", float(np.median(gaps[gaps < 1.5 * gaps.min()])))

    days = _local_days(times)
    gaps = np.diff(days).astype(int)
    if gaps.size == 0:
        return TimeStep("day")
    if gaps.min() == 0:
        seconds = np.diff(TimeStep("second")._units(times))
        common = int(np.gcd.reduce(np.round(seconds).astype(int)))
        return TimeStep("second", common or seconds.min())

    common = int(np.gcd.reduce(gaps))
    months = np.diff(days.astype("datetime64[M]")).astype(int)
    same_day_of_month = times.day.nunique() == 1 or times.is_month_end.all()
    if months.min() > 0 and gaps.min() >= 20 and (same_day_of_month or common < gaps.min()):
        return TimeStep("month", int(np.gcd.reduce(months)))
    weekdays = np.bincount(times.day_of_week, minlength=7)
    if common % 7 == 0:
        return TimeStep("week", common // 7, int(weekdays.argmax()))
    ends_week = (times.day_of_year % 7 == 0) | times.is_year_end
    if ((times.day_of_year - 1) % 7 == 0).all() or (ends_week.all() and gaps.min() >= 7):
        return TimeStep("week52")
    if 6 <= np.median(gaps) <= 8:
        # Weekly, with some dates moved by a holiday: center the week on the usual day.
        weekly = TimeStep("week", 1, (int(weekdays.argmax()) + 3) % 7)
        if np.diff(weekly._units(times)).min() > 0:
            return weekly
    if np.median(gaps) == 1 and gaps.sum() >= 7 and weekdays[:4].all() and not weekdays.all():
        return TimeStep("trading day", open_days="".join("1" if n else "0" for n in weekdays))
    return TimeStep("day", common)


def may_count_quarters(times: pd.Index) -> bool:
    """Whether several years have just their first four months, as 2020-1 to 2020-4 would give.

    Numbered half-years give the first two.
    """
    if not isinstance(times, pd.DatetimeIndex) or times.year.nunique() < 2:
        return False
    return set(times.month.dropna()) in ({1, 2}, {1, 2, 3, 4}) and times.day.nunique() == 1


def _local_days(times: pd.DatetimeIndex) -> np.ndarray:
    return times.tz_localize(None).to_numpy().astype("datetime64[D]")
