"""Bring market series, factor files and proxies onto the periods of a panel."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from dcpanel.dates.parse import date_code
from dcpanel.dates.steps import Step, infer_step
from dcpanel.errors import DataError
from dcpanel.findings import Notes
from dcpanel.io.frames import as_days, as_frame, dated
from dcpanel.validation import check_choice, check_names
from dcpanel.wording import counted, listing, show

_DAY = pd.Timedelta(days=1)
_STALE = 6 * _DAY


def align_market(daily: Any, dates: Any, *, returns: str | Sequence[str] = ()) -> pd.DataFrame:
    """Each daily series' last quote on or before each of `dates`: it never looks ahead.

    The columns named in `returns` become log differences from the period before. A quote
    that is a week old or more counts as missing. Join the result with
    `panel.join(aligned, on="week")`.

    Examples
    --------
    >>> import pandas as pd
    >>> vix = pd.Series([20.0, 22.0, 30.0], ["2024-01-08", "2024-01-12", "2024-01-16"], name="vix")
    >>> dc.align_market(vix, ["2024-01-08", "2024-01-15"]).vix.tolist()
    [20.0, 22.0]
    """
    notes = Notes()
    series, (labels, days) = _numeric(daily, "daily", notes), _distinct(dates)
    returns = [returns] if isinstance(returns, str) else list(returns)
    check_names(returns, series.columns, "returns= names no column")

    def quotes(at: pd.DatetimeIndex) -> pd.DataFrame:
        columns = {
            n: s.dropna().reindex(at, method="ffill", tolerance=_STALE) for n, s in series.items()
        }
        return pd.DataFrame(columns).set_axis(labels)

    aligned = quotes(days)
    if returns:
        now, then = aligned[returns], quotes(_periods_before(days))[returns]
        aligned[returns] = np.log(now.where(now > 0) / then.where(then > 0))
    if gaps := [f"{n} ({s.isna().sum()})" for n, s in aligned.items() if s.hasnans]:
        notes.warn(f"Periods without a recent valid quote are missing: {listing(gaps)}.")
    return aligned


def align_factors(factors: Any, dates: Any) -> pd.DataFrame:
    """For each of `dates`, the row of a weekly factor file whose week contains it.

    The weeks are dates (their last days), or codes such as 202001 that count 52 weeks from
    1 January. Warns if they do not end on the same days as the panel's weeks.

    Examples
    --------
    >>> import pandas as pd
    >>> factors = pd.DataFrame({"yyww": [202401, 202402], "cmkt": [0.01, -0.02]})
    >>> dc.align_factors(factors, ["2024-01-07", "2024-01-14"]).cmkt.tolist()
    [0.01, -0.02]
    """
    frame, notes, (labels, days) = as_frame(factors, "factors"), Notes(), _distinct(dates)
    series, lengths = _factor_weeks(frame, notes)
    row = np.minimum(series.index.searchsorted(days), len(series) - 1)
    ahead = np.asarray((series.index[row] - days).days)
    inside = (ahead >= 0) & (ahead < lengths[row])
    if not inside.all():
        notes.warn(f"No factor week contains {listing(days[~inside], 3)}; missing there.")
    if (ahead[inside] > 0).any():
        notes.warn(
            f"The factors' weeks do not coincide with the panel's: {np.sum(ahead[inside] > 0)} of "
            f"{inside.sum()} end later, by up to {counted(ahead[inside].max(), 'day')}. Exposures "
            "to them are blurred and look ahead; if you can, end the panel's weeks on their day."
        )
    return series.iloc[row].set_axis(labels).where(pd.Series(inside, labels), axis=0)


def average_by_period(*sources: Any, freq: str = "M") -> pd.DataFrame:
    """Average daily, weekly or monthly series within months ("M"), quarters ("Q") or years ("Y").

    Each source is a frame, Series or file. They are joined on a period index, ready for
    `economy_wide`. A period that a source covers only in part is averaged as it is, and noted.

    Examples
    --------
    >>> import pandas as pd
    >>> daily = pd.Series(range(60), pd.date_range("2024-01-01", periods=60), name="stress")
    >>> dc.average_by_period(daily).stress.tolist()
    [15.0, 45.0]
    """
    check_choice("freq", freq, ("M", "Q", "Y"))
    if not sources:
        raise DataError("Give at least one frame, Series or file to average.")
    notes, parts = Notes(), []
    for source in sources:
        series = _numeric(source, "Each source", notes)
        periods, step = series.index.to_period(freq), infer_step(series.index)
        length = (periods[0].end_time - periods[0].start_time) / _DAY
        if step.days > 1.2 * length:
            raise DataError(
                f"{listing(series.columns, 3)} has a step of {step}, longer than freq={freq!r}. "
                "Choose a lower frequency."
            )
        counts = series.notna().groupby(periods).sum()
        thin = (counts > 0) & (counts < 0.6 * counts[counts > 0].median())
        if len(partial := counts.index[thin.any(axis=1)]):
            notes.warn(
                f"{listing(series.columns, 3)}: averaged over only part of {listing(partial, 3)}."
            )
        parts.append(series.groupby(periods).mean())
    joined = pd.concat(parts, axis=1).sort_index()
    if len(twice := joined.columns[joined.columns.duplicated()]):
        raise DataError(f"Two sources have a column {twice[0]!r}. Rename one.")
    return joined.rename_axis({"M": "month", "Q": "quarter", "Y": "year"}[freq])


def _periods_before(days: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """The last day of the period before each of `days`."""
    step = infer_step(days) if len(days) > 1 else Step("week")
    if step.unit == "month":
        before = days - pd.DateOffset(months=int(step.size))
        before = before + pd.offsets.MonthEnd(0) if days.is_month_end.all() else before
    else:
        before = days - step.days * _DAY
    # Where the panel has that period, its own date counts: holidays move dates.
    near = days.get_indexer(before, method="nearest", tolerance=min(3, step.days // 2) * _DAY)
    return before.where(near < 0, days[near])


def _factor_weeks(frame: pd.DataFrame, notes: Notes) -> tuple[pd.DataFrame, np.ndarray]:
    """The factors indexed by each week's last day, and the weeks' lengths in days."""
    codes = frame.iloc[:, 0].to_numpy()
    if codes.dtype.kind != "i" or date_code(codes) not in ("yyyymm", "yyyyww"):
        series = _numeric(frame, "factors", notes)
        lengths = np.r_[7, np.diff(series.index) / _DAY]
        if not 6 <= np.median(lengths) <= 8:
            raise DataError("The factors are not weekly. For daily series, use dc.align_market.")
        return series, np.minimum(lengths, 8)

    year, week = np.divmod(codes, 100)
    if week.max() > 52:
        raise DataError("The factors have a week 53, so their weeks are ISO weeks. Give dates.")
    new_year = pd.to_datetime(year.astype(str), format="%Y")
    ends = new_year + pd.to_timedelta(7 * week - 1, "D")
    ends = ends.where(week < 52, new_year + pd.offsets.YearEnd())  # week 52 takes the spare days
    series = _numeric(frame.iloc[:, 1:].set_axis(ends), "factors", notes)
    return series, np.where(series.index.is_year_end, series.index.day_of_year - 51 * 7, 7)


def _distinct(dates: Any) -> tuple[pd.Index, pd.DatetimeIndex]:
    """The distinct `dates` in time order: as given, and as days."""
    labels = pd.Index(dates).unique()
    days = as_days(labels, labels.name or "dates")
    return labels[days.argsort()], days.sort_values()


def _numeric(data: Any, role: str, notes: Notes) -> pd.DataFrame:
    frame = dated(data, role).sort_index()
    if frame.index.has_duplicates:
        example = show(frame.index[frame.index.duplicated()][0])
        raise DataError(f"{role} must have one row per date, but {example} has several. Keep one.")
    numbers = frame.select_dtypes("number").astype(float)
    if numbers.empty:
        raise DataError(f"{role} must have a numeric column. Load the file with dc.read_table.")
    if len(text := frame.columns.difference(numbers.columns)):
        notes.warn(f"Not numeric, so left out: {listing(text)}.")
    return numbers.where(np.isfinite(numbers))
