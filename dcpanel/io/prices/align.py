"""Bring market series, factor files and proxies onto the periods of a panel."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from dcpanel.errors import DataError
from dcpanel.io.dates import MONTH_NUMBERS, date_code, decode_dates
from dcpanel.io.frames import as_frame, dated, on_repeats
from dcpanel.io.prices.daily import DAY, Spans, coded_week_ends, has_coded_weeks
from dcpanel.io.steps import LONGEST_HOLIDAY, TimeStep, infer_step
from dcpanel.support.findings import Notes
from dcpanel.support.validation import check_choice, check_names
from dcpanel.support.wording import counted, listed, listing, show

_STALE = 6 * DAY  # an older quote counts as missing
_DAYS_BEFORE_WEEK_52 = 51 * 7
_THIN = 0.6  # a period with less than this share of the usual observations is partial
_SURELY_PERCENT = 0.25  # no factor moves by a quarter on one day in ten
_HIGHEST_YIELD = 2.0  # a year; a riskless return is never negative either, but is far below this
_MANY = 30  # distinct returns, which would not all be positive by chance
_RECENT_DAYS = 300  # enough to show on which weekdays a market opens now


def align_market(
    daily: Any, dates: Any, *, returns: str | Sequence[str] = (), ends: bool = False
) -> pd.DataFrame:
    """Take each daily series' last quote in each of a panel's periods, and never a later one.

    Parameters
    ----------
    daily
        A frame, Series or file of levels, such as prices. For daily returns, use `align_factors`.
    dates
        The panel's dates. A week is labelled by its last day, and a month by any of its days. A
        quote that is a week old or more at the period's end counts as missing.
    returns
        The columns to turn into log differences from the period before. By default there are none.
    ends
        Whether 1 March stands for the month that ends on that day, as it does if the panel's
        prices were taken then. By default it stands for March.

    Returns
    -------
    DataFrame
        It has one row for each distinct date. Join it with `panel.join(aligned, on="week")`.

    Examples
    --------
    >>> import pandas as pd
    >>> vix = pd.Series([20.0, 22.0, 30.0], ["2024-01-08", "2024-01-12", "2024-01-16"], name="vix")
    >>> dc.align_market(vix, ["2024-01-08", "2024-01-15"]).vix.tolist()
    [20.0, 22.0]
    """
    notes = Notes()
    series = _numeric(daily, "daily", notes)
    check_choice("ends", ends, (False, True))
    spans = Spans.of(dates, ends=ends)
    known = {name: _when_known(column) for name, column in series.items()}
    returns = listed(returns)
    check_names(returns, series.columns, "In returns=, there is no column")

    def quotes(at: pd.DatetimeIndex) -> pd.DataFrame:
        columns = {n: s.reindex(at, method="ffill", tolerance=_STALE) for n, s in known.items()}
        return pd.DataFrame(columns).set_axis(spans.labels)

    if len(series) > 1 and len(spans.last) > 1 and infer_step(series.index).days < spans.step.days:
        _refuse_returns(series)
    aligned = quotes(spans.last)
    if returns:
        now, then = aligned[returns], quotes(spans.first - DAY)[returns]
        aligned[returns] = np.log(now.where(now > 0) / then.where(then > 0))
    if gaps := {name: column.isna().sum() for name, column in aligned.items() if column.hasnans}:
        counts = listing(f"{name} ({count})" for name, count in gaps.items())
        worst = known[max(gaps, key=gaps.__getitem__)]
        notes.warn(f"Periods without a recent valid quote are missing: {counts}.{_extent(worst)}")
    aligned.attrs = {"notes": [spans.note(), *(str(note) for note in notes if not note.serious)]}
    return aligned


def align_factors(
    factors: Any,
    dates: Any,
    *,
    percent: bool | None = None,
    log: bool = False,
    ends: bool = False,
    look_ahead: bool = False,
) -> pd.DataFrame:
    """Put factor returns on a panel's periods.

    Daily returns are compounded to the panel's weeks or months, and monthly ones to its
    quarters or years, in their own units. A period that the file does not cover is missing.
    Otherwise each of `dates` gets the file's own week or month.

    Parameters
    ----------
    factors
        A frame or file. Its weeks are dates (their last days), or codes such as 202001 that
        count 52 weeks from 1 January.
    dates
        The panel's dates. A week is labelled by its last day, and a month by any of its days.
    percent
        Whether 1.5 means 1.5%. Compounding needs this if the size of the values leaves it unclear.
    log
        Whether the factors are log returns, which add up. Published factors are simple returns.
    ends
        Whether 1 March stands for the month that ends on that day, as it does if the panel's
        prices were taken then. By default it stands for March.
    look_ahead
        Accept factor weeks that end after the panel's, as the paper does. They hold later days.

    Returns
    -------
    DataFrame
        It has one row for each distinct date. Join it with `panel.join(aligned, on="week")`.

    Examples
    --------
    >>> import pandas as pd
    >>> daily = pd.DataFrame({"date": pd.bdate_range("2024-01-01", periods=10), "mkt": 1.0})
    >>> dc.align_factors(daily, ["2024-01-05", "2024-01-12"]).mkt.round(2).tolist()
    [5.1, 5.1]
    """
    check_choice("percent", percent, (None, False, True))
    for option, value in {"log": log, "ends": ends, "look_ahead": look_ahead}.items():
        check_choice(option, value, (False, True))
    frame = as_frame(factors, "factors")
    notes = Notes()
    series, own = _factor_periods(frame, Spans.of(dates).step, notes)
    spans = Spans.of(dates, own if own.days >= 7 else None, ends)
    step = spans.step
    if step.days > 1.5 * own.days and own.days == 7:
        raise DataError(
            f"Weekly factors do not add up to periods of {step}. Use daily or monthly ones."
        )
    if own.days == 7:
        aligned = _containing_weeks(series, spans.last, look_ahead, notes)
    elif own.days > 1.5 * step.days:
        raise DataError(
            f"The factors have a step of {own}, which is longer than the panel's step of {step}. "
            "Use factors of a higher frequency."
        )
    else:
        if ends and own.unit == "month":  # a month's return is complete on its last day
            series = series.set_axis(Spans.of(series.index).last)
            if (spans.last.day % spans.last.days_in_month > 1).any():
                raise DataError(
                    "Monthly factors do not fit periods that end in mid-month. Use daily ones."
                )
        aligned = compounded(series, own, spans, percent, log, notes)
    aligned.attrs = {"notes": [spans.note(), *(str(note) for note in notes if not note.serious)]}
    return aligned.set_axis(spans.labels)


def average_by_period(*sources: Any, freq: str = "M") -> pd.DataFrame:
    """Average daily, weekly or monthly series within longer periods, and join them.

    A period is missing if it has under 60% of the usual number of values.

    Parameters
    ----------
    *sources
        Frames, Series or files with dates.
    freq
        "M" for months, "Q" for quarters or "Y" for years.

    Returns
    -------
    DataFrame
        It has one row for each period, ready for `economy_wide`.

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
        periods = series.index.to_period(freq)
        step = infer_step(series.index)
        length = (periods[0].end_time - periods[0].start_time) / DAY
        if step.days > 1.2 * length:
            raise DataError(
                f"{listing(series.columns, 3)} has a step of {step}, longer than freq={freq!r}. "
                "Choose a lower frequency."
            )
        counts = series.notna().groupby(periods).sum()
        thin = (counts > 0) & (counts < _THIN * counts[counts > 0].median())
        partial = counts.index[thin.any(axis=1)]
        if len(partial):
            notes.warn(
                f"The values of {listing(series.columns, 3)} cover only part of "
                f"{listing(partial, 3)}, so those averages are missing."
            )
        parts.append(series.groupby(periods).mean().mask(thin))
    joined = pd.concat(parts, axis=1).sort_index()
    twice = joined.columns[joined.columns.duplicated()]
    if len(twice):
        raise DataError(f"Two sources have a column {twice[0]!r}. Rename one.")
    return joined.rename_axis({"M": "month", "Q": "quarter", "Y": "year"}[freq])


def _factor_periods(
    frame: pd.DataFrame, panel: TimeStep, notes: Notes
) -> tuple[pd.DataFrame, TimeStep]:
    """The factors indexed by date, and their step. A coded week is dated by its last day."""
    codes = frame.iloc[:, 0].to_numpy()
    # The codes 202001 to 202012 could be either, so they are what the panel's periods are.
    if has_coded_weeks(frame) and not (panel.unit == "month" and date_code(codes) == "yyyymm"):
        frame = frame.iloc[:, 1:].set_axis(coded_week_ends(codes))
        return _numeric(frame, "factors", notes), TimeStep("week52")
    code = date_code(codes) if codes.dtype.kind == "i" else None
    if code:
        frame = frame.iloc[:, 1:].set_axis(decode_dates(codes, code))
    series = _numeric(frame, "factors", notes)
    gaps = np.diff(series.index) / DAY
    is_weekly = len(series) < 2 or 6 <= np.median(gaps) <= 8
    return series, TimeStep("week") if is_weekly else infer_step(series.index)


def _containing_weeks(
    series: pd.DataFrame, days: pd.DatetimeIndex, look_ahead: bool, notes: Notes
) -> pd.DataFrame:
    ends = series.index
    lengths = np.minimum(np.r_[7, np.diff(ends) / DAY], 8)
    if ((ends.day_of_year % 7 == 0) | ends.is_year_end).all():
        lengths = np.where(ends.is_year_end, ends.day_of_year - _DAYS_BEFORE_WEEK_52, 7)
    row = np.minimum(ends.searchsorted(days), len(series) - 1)
    ahead = np.asarray((ends[row] - days).days)
    inside = (ahead >= 0) & (ahead < lengths[row])
    if not inside.all():
        notes.warn(
            f"No factor week contains {listing(days[~inside], 3)}, so the factors are "
            "missing there."
        )
    if (ahead[inside] > 0).any():
        fact = (
            f"The factors' weeks do not coincide with the panel's: {np.sum(ahead[inside] > 0)} of "
            f"{inside.sum()} end later, by up to {counted(ahead[inside].max(), 'day')}. Exposures "
            "to these factors are therefore blurred, and use information from later days."
        )
        if not look_ahead:
            raise DataError(
                f"{fact} Build the panel on the factors' weeks, with dc.weekly_measures(prices, "
                "calendar=factors), or use daily factors."
            )
        notes.warn(fact)
    return series.iloc[row].set_axis(days).where(pd.Series(inside, days), axis=0)


def _when_known(series: pd.Series) -> pd.Series:
    """The values by the day on which each is known, which is the last of a month or a quarter."""
    values = series.dropna()
    # One value shows no step, so it takes that of its neighbours in the file.
    dates = values.index if len(values) > 1 else series.index
    if len(dates) > 1 and (own := Spans.of(dates)).step.unit == "month":
        return values.set_axis(own.last[dates.get_indexer(values.index)])
    return values


def _extent(quotes: pd.Series) -> str:
    """A sentence that shows whether a series is too short or too rare."""
    if len(quotes) < 2:
        return ""
    first, last, step = show(quotes.index[0]), show(quotes.index[-1]), infer_step(quotes.index)
    return f" {quotes.name} runs from {first} to {last}, in steps of {step}."


def _refuse_returns(series: pd.DataFrame) -> None:
    if changes := [name for name, column in series.items() if _looks_like_returns(column)]:
        raise DataError(
            f"{listing(changes)} looks like a return, and dc.align_market would take only one "
            "day's value for each period. To compound returns, use dc.align_factors."
        )


def _looks_like_returns(series: pd.Series) -> bool:
    """Levels that can be negative, such as spreads, move little from one day to the next."""
    values = series.dropna()
    return bool((values < 0).any() and values.diff().var() >= values.var())


def _numeric(data: Any, role: str, notes: Notes) -> pd.DataFrame:
    frame = dated(data, role).sort_index()
    if frame.index.has_duplicates:
        frame = _unstacked(frame.reset_index(), role, notes)
    numbers = frame.select_dtypes("number").astype(float)
    if numbers.empty:
        raise DataError(f"{role} must have a numeric column. Load the file with dc.read_table.")
    if len(months := [name for name in numbers if str(name).lower() in MONTH_NUMBERS]) > 3:
        notes.warn(
            f"The columns {listing(months, 3)} are read as separate series.",
            "If they are the months of one series, pass dc.to_long(table).",
        )
    text = frame.columns.difference(numbers.columns)
    if len(text):
        notes.warn(f"Columns that are not numeric are left out: {listing(text)}.")
    return numbers.where(np.isfinite(numbers))


def _unstacked(rows: pd.DataFrame, role: str, notes: Notes) -> pd.DataFrame:
    """Series that are stacked under a column of names, with a column for each."""
    words = [name for name, column in rows.items() if column.dtype.kind == "O"]
    key = next((name for name in words if not rows.duplicated(["date", name]).any()), None)
    values = list(rows.select_dtypes("float")) or list(rows.select_dtypes("number"))
    if key is None or not values:
        example = show(rows.date[rows.date.duplicated()].iloc[0])
        raise DataError(
            f"{role} must have one row per date, but {example} has several. "
            f"{on_repeats(rows, ['date'])} If they are times of day, make them the index and take "
            'each last level, with .resample("D").last(). If they are several series, use .pivot().'
        )
    notes.add(f"The series are stacked by {key!r}. Each one's {listing(values)} is now a column.")
    wide = rows.pivot(index="date", columns=key, values=values)
    return wide.set_axis([n if len(values) == 1 else f"{n} {v}" for v, n in wide.columns], axis=1)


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
        _refuse_levels(series / unit * 365 / own.days)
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


def _refuse_levels(yearly: pd.DataFrame) -> None:
    is_level = (yearly.min() > 0) & (yearly.nunique() > _MANY) & (yearly.median() > _HIGHEST_YIELD)
    if is_level.any():
        raise DataError(
            f"{listing(yearly.columns[is_level])} is always positive and too large for a return. "
            "For prices and other levels, use dc.align_market."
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
