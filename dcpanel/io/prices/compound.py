"""Compound daily or monthly returns over longer periods."""

from __future__ import annotations

import numpy as np
import pandas as pd

from dcpanel.errors import DataError
from dcpanel.io.dates.steps import LONGEST_HOLIDAY, TimeStep
from dcpanel.io.prices.periods import Spans
from dcpanel.support.findings import Notes
from dcpanel.support.wording import listing

_SURELY_PERCENT = 0.25  # no factor moves by a quarter on one day in ten
_HIGHEST_YIELD = 2.0  # a year; a riskless return is never negative either, but is far below this
_MANY = 30  # distinct returns, which would not all be positive by chance
_RECENT_DAYS = 300  # enough to show on which weekdays a market opens now


def compounded(
    series: pd.DataFrame,
    own: TimeStep,
    spans: Spans,
    percent: bool | None,
    log: bool,
    notes: Notes,
) -> pd.DataFrame:
    """Compound `series`, whose step is `own`, over each of the `spans`."""
    days, first, last, step = spans.labels, spans.first, spans.last, spans.step
    start, stop = series.index.searchsorted(first), series.index.searchsorted(last, side="right")
    if own.unit == "month":
        covered = stop - start == step.size // own.size
    else:
        covered = (stop > start) & _reaches(series.index, first, last, start, stop)
    if not covered.all():
        notes.warn(
            f"The factors do not cover the period of {listing(days[~covered], 3)}, so they are "
            "missing there."
        )

    if own.unit != "month":
        _warn_of_closures(series.index, first[0], last[-1], notes)
    if (stop - start).max() <= 1:
        totals = series.to_numpy()[np.minimum(start, len(series) - 1)]
    else:
        unit = 100 if not log and _is_percent(series, percent, notes) else 1
        values = series.to_numpy() / unit
        _warn_of_levels(series / unit * 365 / own.days, notes)
        runs = [values[a:b] for a, b in zip(start, stop, strict=True)]
        totals = unit * np.array([r.sum(0) if log else (1 + r).prod(0) - 1 for r in runs])
        if gaps := list(series.columns[np.isnan(totals[covered]).any(axis=0)]):
            notes.warn(f"{listing(gaps)} is missing in every period that has a gap in its returns.")
    return pd.DataFrame(np.where(covered[:, None], totals, np.nan), days, series.columns)


def _reaches(
    dates: pd.DatetimeIndex,
    first: pd.DatetimeIndex,
    last: pd.DatetimeIndex,
    start: np.ndarray,
    stop: np.ndarray,
) -> np.ndarray:
    """Whether no day is lost between `first` and `last`, as far as holidays let that be told."""
    recent = dates[-_RECENT_DAYS:].day_of_week  # markets once opened on Saturdays
    mask = [day in recent for day in range(7)]
    days, first, last = (each.to_numpy().astype("datetime64[D]") for each in (dates, first, last))
    inside = np.busday_count(first, days[0], mask) <= 0
    inside &= np.busday_count(days[-1] + 1, last + 1, mask) <= 0
    # holes[k] says whether more days than any holiday has are missing just before row k.
    holes = np.r_[0, np.busday_count(days[:-1], days[1:], mask) > LONGEST_HOLIDAY + 1, 0]
    # A hole at either edge counts only if the period lacks its own first or last trading day.
    early = np.busday_count(first, days[np.minimum(start, len(days) - 1)], mask) > 0
    late = np.busday_count(days[stop - 1] + 1, last + 1, mask) > 0
    within = np.cumsum(holes)[np.maximum(stop - 1, start)] - np.cumsum(holes)[start]
    return inside & (within + holes[start] * early + holes[stop] * late == 0)


def _warn_of_closures(
    dates: pd.DatetimeIndex, first: pd.Timestamp, last: pd.Timestamp, notes: Notes
) -> None:
    """Few markets close for a whole week, so a hole of that length may be lost rows."""
    days = dates.to_numpy().astype("datetime64[D]")
    lacking = np.busday_count(days[:-1] + 1, days[1:])
    is_long = (lacking >= 5) & (lacking <= LONGEST_HOLIDAY)
    if len(before := dates[:-1][is_long & (dates[1:] > first) & (dates[:-1] < last)]):
        notes.warn(
            f"The factors skip a whole week after {listing(before, 3)}. It is taken as a holiday.",
            "If the market was open, add those days, or the period's return is wrong.",
        )


def _warn_of_levels(yearly: pd.DataFrame, notes: Notes) -> None:
    is_level = (yearly.min() > 0) & (yearly.nunique() > _MANY) & (yearly.median() > _HIGHEST_YIELD)
    if is_level.any():
        notes.warn(
            f"{listing(yearly.columns[is_level])} is always positive and too large for a return, "
            "but is compounded like one.",
            "For prices and other levels, use dc.align_market.",
        )


def _is_percent(series: pd.DataFrame, percent: bool | None, notes: Notes) -> bool:
    if percent is not None:
        return percent
    if not series.abs().quantile(0.9).max() > _SURELY_PERCENT:
        raise DataError(
            "The factors' size does not show whether they are in percent or decimal, or whether "
            "they are simple or log returns. Set percent=True or percent=False for simple returns, "
            "or log=True for log returns."
        )
    notes.add("The factors are compounded as simple returns in percent, and stay in percent.")
    return True
