"""Weeks and months by their last days: the calendar's, or a factor file's own."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
import pandas as pd

from dcpanel.errors import DataError
from dcpanel.io.dates.parse import date_code
from dcpanel.io.dates.steps import infer_step
from dcpanel.io.frames import as_frame, dated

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
