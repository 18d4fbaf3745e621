"""Which days a label stands for, and the weeks and months of the calendar or of a factor file."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dcpanel.errors import DataError, warn
from dcpanel.io.dates.parse import date_code, date_span, frequency_of
from dcpanel.io.dates.steps import AS_MONTHS, TimeStep, infer_step, may_count_quarters
from dcpanel.io.frames import as_days, as_frame, dated
from dcpanel.support.wording import show

DAY = pd.Timedelta(days=1)
_MARGIN = pd.Timedelta(days=70)  # so that the first day has a whole period before its own


def period_ends(days: pd.Series, freq: str, factors: Any = None) -> pd.DatetimeIndex:
    """The last days of the periods around `days`: those of `freq`, or the weeks of `factors`."""
    first, last = days.min() - _MARGIN, days.max() + _MARGIN
    if factors is None:
        return pd.period_range(first, last, freq=freq).end_time.normalize().as_unit("us")
    frame = as_frame(factors, "calendar")
    if has_coded_weeks(frame):
        years = np.arange(first.year, last.year + 1)
        return coded_week_ends((100 * years[:, None] + np.arange(1, 53)).ravel())
    ends = dated(frame, "calendar").index.unique().sort_values()
    if infer_step(ends).days != 7:
        raise DataError("calendar= must be a weekly factor file. For other periods, set freq.")
    # Where the file has no date, before, after or in a gap, weeks go on from the last one.
    start = ends[0] - pd.Timedelta(weeks=max((ends[0] - first).days // 7, 0) + 1)
    knots = [start, *ends, max(last, ends[-1]) + _MARGIN]
    # Each run stops over half a week before the next known date, so that no week is a stub.
    runs = (
        pd.date_range(a, max(a, b - pd.Timedelta(days=4)), freq="7D")
        for a, b in itertools.pairwise(knots)
    )
    return pd.DatetimeIndex([day for run in runs for day in run]).as_unit("us")


def has_coded_weeks(frame: pd.DataFrame) -> bool:
    """Whether the first column holds codes such as 202001 that count weeks, not months."""
    codes = frame.iloc[:, 0].to_numpy()
    if codes.dtype.kind != "i":
        return False
    code = date_code(codes)
    # Codes that all end in 01 to 12 could be either. Within one year they are taken for weeks.
    return code == "yyyyww" or (code == "yyyymm" and np.ptp(codes // 100) == 0)


def coded_week_ends(codes: np.ndarray) -> pd.DatetimeIndex:
    """Weeks count from 1 January, and week 52 takes the spare days."""
    year, week = np.divmod(codes, 100)
    if week.max() > 52:
        raise DataError(
            "The factors have a week 53, so their codes are ISO weeks, which do not count from "
            "1 January. Replace the codes with the date of each week's last day."
        )
    new_year = pd.to_datetime(year.astype(str), format="%Y")
    ends = new_year + pd.to_timedelta(7 * week - 1, "D")
    return ends.where(week < 52, new_year + pd.offsets.YearEnd()).as_unit("us")


@dataclass(frozen=True)
class Spans:
    """The days that each of a panel's distinct labels stands for, in time order."""

    labels: pd.Index
    first: pd.DatetimeIndex
    last: pd.DatetimeIndex
    step: TimeStep

    @classmethod
    def of(cls, dates: Any, assumed: TimeStep | None = None) -> Spans:
        """A single date shows no step, so it has the `assumed` one, or else ends a week."""
        if not pd.api.types.is_list_like(dates):
            raise DataError(f"dates takes the panel's column of dates, not {dates!r}.")
        labels = pd.Index(dates).unique()
        days = as_days(labels, labels.name or "dates")
        labels, days = labels[days.argsort()], days.sort_values()
        if may_count_quarters(days):
            warn(f"The dates {AS_MONTHS} If so, write them as in 2020Q1 or 2020H1.")
        step = infer_step(days) if len(days) > 1 else assumed or TimeStep("week")
        if isinstance(labels, pd.PeriodIndex):
            return cls(labels, labels.start_time, days, step)
        if isinstance(labels[0], str) and frequency_of(labels[0]) != "days":  # such as 2020-W05
            first, last = zip(*(date_span(label, "dates") for label in labels), strict=True)
            return cls(labels, pd.DatetimeIndex(first), pd.DatetimeIndex(last).normalize(), step)
        if step.unit == "month":
            # A step that pandas has no period for, such as half a year, is counted in months.
            periods = step.periods_of(days, days) if step.alias else days.to_period("M")
            assert isinstance(periods, pd.PeriodIndex)
            extra = 0 if step.alias else int(step.size) - 1
            periods += extra * (days.day == 1).all()
            return cls(labels, (periods - extra).start_time, periods.end_time.normalize(), step)
        if step.unit == "week52":
            first = pd.DatetimeIndex(step.periods_of(days, days))
            is_last = first.day_of_year > 51 * 7  # which takes the year's spare days
            return cls(
                labels, first, (first + 6 * DAY).where(~is_last, first + pd.offsets.YearEnd()), step
            )
        before = days - step.days * DAY
        # Where the panel has that period, its own date counts: holidays move dates.
        near = days.get_indexer(before, method="nearest", tolerance=min(3, step.days // 2) * DAY)
        return cls(labels, before.where(near < 0, days[near]) + DAY, days, step)

    def note(self) -> str:
        first, last = show(self.first[0]), show(self.last[0])
        return f"The step is {self.step}, and {show(self.labels[0])} stands for {first} to {last}."
