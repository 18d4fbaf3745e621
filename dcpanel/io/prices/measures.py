"""Returns, volatility, illiquidity and volume by week or month, from daily prices."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dcpanel.errors import DataError
from dcpanel.io.prices.daily import (
    adjust,
    daily_prices,
    matched_assets,
    period_ends,
    suspects_among,
    without_impossible,
)
from dcpanel.io.steps import WEEKDAYS
from dcpanel.support.findings import Notes
from dcpanel.support.validation import check_choice, check_count
from dcpanel.support.wording import counted, listing, show

_FREQUENCIES = ("M", *(f"W-{day}" for day in WEEKDAYS))
_QUOTES = ["open", "high", "low", "close"]
_LONGEST_WEEKEND = 4  # days for which the last capitalisation stands


class Bars(NamedTuple):
    """Log prices."""

    open: pd.DataFrame
    high: pd.DataFrame
    low: pd.DataFrame
    close: pd.DataFrame

    def over(self, period: pd.Index) -> Bars:
        """One bar per period."""
        hows = ("first", "max", "min", "last")
        return Bars(*(part.groupby(period).agg(how) for part, how in zip(self, hows, strict=True)))


def garman_klass(daily: Bars, period: pd.Index) -> pd.DataFrame:
    bar = daily.over(period)
    return 0.5 * (bar.high - bar.low) ** 2 - (2 * np.log(2) - 1) * (bar.close - bar.open) ** 2


def parkinson(daily: Bars, period: pd.Index) -> pd.DataFrame:
    bar = daily.over(period)
    return (bar.high - bar.low) ** 2 / (4 * np.log(2))


def rogers_satchell(daily: Bars, period: pd.Index) -> pd.DataFrame:
    return _drift_free(daily.over(period))


def yang_zhang(daily: Bars, period: pd.Index) -> pd.DataFrame:
    """The daily variance within the period, times its days. One bar is too few for this one."""
    days = daily.close.groupby(period).count()
    weight = 0.34 / (1.34 + (days + 1) / (days - 1))
    overnight = (daily.open - daily.close.shift()).groupby(period).var()
    open_to_close = (daily.close - daily.open).groupby(period).var()
    within = _drift_free(daily).groupby(period).mean()
    return days * (overnight + weight * open_to_close + (1 - weight) * within)


def _drift_free(bar: Bars) -> pd.DataFrame:
    upper = (bar.high - bar.close) * (bar.high - bar.open)
    lower = (bar.low - bar.close) * (bar.low - bar.open)
    return upper + lower


ESTIMATORS = {
    each.__name__: each for each in (garman_klass, parkinson, rogers_satchell, yang_zhang)
}


def weekly_measures(
    prices: Any,
    *,
    market_cap: Any = None,
    freq: str = "W-MON",
    volatility: str = "garman_klass",
    max_missing_days: int = 0,
    adjusted: bool | None = None,
    calendar: Any = None,
    columns: Mapping[str, str] | None = None,
) -> pd.DataFrame:
    """Build a panel of `r`, `VLT`, `ILQ` and `VLM` from daily prices.

    These are the log return, the volatility, Amihud's illiquidity and the total volume.
    A period is labelled by its last day. With market capitalisations, `CVLT` and `CRET` are
    the means of `VLT` and `r`, weighted by the capitalisation a period earlier.

    Parameters
    ----------
    prices
        A long frame or file (asset, date, open, high, low, close, volume), a yfinance
        download, or a folder with one file per asset.
    market_cap
        A table of asset, date and market_cap, in any form that `prices` takes. It is not needed
        if `prices` has a market_cap column.
    freq
        "W-MON" for weeks that end on Monday, "W-FRI" and so on, or "M" for months.
    volatility
        "garman_klass", "parkinson", "rogers_satchell" or "yang_zhang".
    max_missing_days
        How many trading days a period may lack before its measures are missing.
    adjusted
        Scale each day's prices by `Adj Close` over `Close`, which allows for splits and dividends.
        By default that is done for each asset that has the column.
    calendar
        A weekly factor file or frame, whose own weeks then take the place of `freq`.
    columns
        The column for a field whose name is not recognised, such as `{"volume": "Volume USDT"}`.

    Returns
    -------
    DataFrame
        It has one row for each `asset` and `week`, or `month`.

    Examples
    --------
    >>> import pandas as pd
    >>> days = pd.DataFrame({"date": pd.date_range("2024-01-02", periods=14), "open": 100.0,
    ...                      "high": 110.0, "low": 100.0, "close": 100.0, "volume": 5.0})
    >>> dc.weekly_measures(days).round({"VLT": 4})
       asset       week    r     VLT  ILQ   VLM
    0  asset 2024-01-08  NaN  0.0674  NaN  35.0
    1  asset 2024-01-15  0.0  0.0674  0.0  35.0
    """
    check_choice("freq", freq, _FREQUENCIES)
    check_choice("volatility", volatility, ESTIMATORS)
    check_count("max_missing_days", max_missing_days)
    check_choice("adjusted", adjusted, (None, False, True))
    notes = Notes()
    days = without_impossible(daily_prices(prices, notes, columns=columns), notes)
    days = adjust(days, adjusted, notes)
    if calendar is not None and freq != "W-MON":
        raise DataError("calendar= and freq both set the weeks. Give only one of them.")
    ends = period_ends(days.date, freq, calendar)
    if lacking := [name for name in (*_QUOTES, "volume") if name not in days]:
        notes.warn(
            f"The prices have no {listing(lacking)}, so the measures that need it are missing."
        )
    _report_ticks(days, notes)

    # Crypto assets trade every day and shares on weekdays; a day is missing only by comparison.
    days = days.reindex(columns=days.columns.union([*_QUOTES, "volume"], sort=False))
    weekday = days.date.dt.day_of_week
    trades_all_week = weekday.groupby(days.asset).transform("nunique") == 7
    trades_saturdays = (weekday == 5).groupby(days.asset).transform("any")
    trades_sundays = (weekday == 6).groupby(days.asset).transform("any")
    calendars = days.groupby([trades_all_week, trades_saturdays, trades_sundays])
    parts = [
        _measures(part, bool(all_week), ends, volatility, max_missing_days)
        for (all_week, _, _), part in calendars
    ]
    panel = pd.concat(parts).sort_index()
    _report_gaps(panel, ends, days, lacking, notes)

    caps = days
    if market_cap is not None:
        caps = daily_prices(market_cap, notes, "market_cap")
        caps = matched_assets(caps, panel.index.unique("asset"), notes)
    if "market_cap" in caps:
        panel = panel.join(_market_means(panel, ends, caps, notes))
    panel = panel.reset_index()
    panel["period"] = ends[panel.period]
    panel.attrs = {"notes": [str(note) for note in notes]}
    return panel.rename(columns={"period": "month" if freq == "M" else "week"})


def _measures(
    days: pd.DataFrame, all_week: bool, ends: pd.DatetimeIndex, volatility: str, slack: int
) -> pd.DataFrame:
    """The measures of assets that share a trading calendar, by asset and place in `ends`."""
    calendar = _trading_days(pd.DatetimeIndex(days.date.unique()), all_week, ends)
    period = pd.Index(ends.searchsorted(calendar), name="period")
    wide = {
        name: days.pivot(index="date", columns="asset", values=name).reindex(calendar)
        for name in (*_QUOTES, "volume")
    }
    usable = {name: values.where(np.isfinite(values)) for name, values in wide.items()}
    daily = Bars(*(np.log(usable[name].where(usable[name] > 0)) for name in _QUOTES))
    volume = usable["volume"].where(usable["volume"] >= 0)

    def complete(*series: pd.DataFrame) -> pd.DataFrame:
        gaps = sum(values.isna() for values in series)
        return (gaps > 0).groupby(period).sum() <= slack  # type: ignore[union-attr]

    closes = daily.close.groupby(period).ffill(limit=slack) if slack else daily.close
    last = ~period.duplicated(keep="last")
    close = closes[last].set_axis(period[last])
    previous = daily.close.ffill(limit=slack).shift() if slack else daily.close.shift()
    impact = (daily.close - previous).abs() / volume.where(volume > 0)
    variance = ESTIMATORS[volatility](daily, period)
    measures = {
        "r": close - close.set_axis(close.index + 1).reindex(close.index),
        "VLT": np.sqrt(variance.where(complete(*daily) & (variance >= 0))),
        "ILQ": 1e6 * impact.groupby(period).mean().where(complete(impact)),
        "VLM": volume.groupby(period).sum(min_count=1).where(complete(volume)),
    }
    traded = wide["close"].notna().groupby(period).any()
    # An asset has rows from the first period in which it traded to the last.
    listed = (traded.cummax() & traded[::-1].cummax()).unstack()
    return pd.DataFrame({name: values.unstack() for name, values in measures.items()})[listed]


def _trading_days(
    seen: pd.DatetimeIndex, all_week: bool, ends: pd.DatetimeIndex
) -> pd.DatetimeIndex:
    """The days on which a price is expected, over whole periods."""
    first, last = ends.searchsorted([seen.min(), seen.max()])
    days = pd.date_range(ends[first - 1], ends[last], unit="us")[1:]
    if all_week:
        return days
    days = days[days.day_of_week.isin(seen.day_of_week)]
    # A weekday that no asset has is a holiday, unless the data have not begun or have ended.
    return days[days.isin(seen) | (days < seen.min()) | (days > seen.max())]


def _market_means(
    panel: pd.DataFrame, ends: pd.DatetimeIndex, caps: pd.DataFrame, notes: Notes
) -> pd.DataFrame:
    assets, periods = panel.index.unique("asset"), panel.index.unique("period").sort_values()
    table = caps.pivot(index="date", columns="asset", values="market_cap").reindex(columns=assets)
    # Over a weekend or holiday the last value stands; 0 is how vendors write "unknown".
    earlier = ends[periods - 1]
    days = pd.date_range(earlier[0] - pd.Timedelta(days=_LONGEST_WEEKEND), earlier[-1], unit="us")
    weights = table.reindex(days).ffill(limit=_LONGEST_WEEKEND).loc[earlier].set_axis(periods)
    weights = weights.where((weights > 0) & np.isfinite(weights))
    if weights.isna().all(axis=None):
        raise DataError(
            "No market capitalisation matches the prices' assets and dates. Check that the "
            "assets' names and the dates agree."
        )
    without = assets[weights.isna().all()]
    if len(without):
        notes.add(f"CVLT and CRET leave out assets with no capitalisation: {listing(without, 15)}.")

    def weighted(name: str) -> pd.Series:
        values = panel[name].unstack("asset")
        total_weight = weights.where(values.notna()).sum(axis=1)
        return (values * weights).sum(axis=1, min_count=1) / total_weight

    return pd.DataFrame({"CVLT": weighted("VLT"), "CRET": weighted("r")})


def _report_ticks(days: pd.DataFrame, notes: Notes) -> None:
    ticks = suspects_among(days)
    if len(ticks):
        examples = (
            f"{t.asset} {t.field} {t.value:.3g} on {show(t.date)}" for t in ticks.itertuples()
        )
        notes.warn(
            f"The prices have {counted(len(ticks), 'suspect tick')} (daily values that look "
            f"wrong): {listing(examples, 3)}. They are possible, and are used as they are.",
            "dc.suspect_ticks(prices) lists them.",
        )


def _report_gaps(
    panel: pd.DataFrame,
    ends: pd.DatetimeIndex,
    days: pd.DataFrame,
    lacking: list[str],
    notes: Notes,
) -> None:
    zero = days[days.volume == 0]
    if len(zero):
        notes.warn(
            f"Volume is zero on {counted(len(zero), 'day')} (first: {zero.asset.iloc[0]} on "
            f"{show(zero.date.iloc[0])}), so illiquidity (ILQ) is not defined on such days."
        )
    by_asset = panel.groupby("asset")
    inner = (by_asset.cumcount() > 0) & (by_asset.cumcount(ascending=False) > 0)
    # A measure that a lacking column rules out everywhere has been reported already.
    measures = panel.loc[:, panel.notna().any()] if lacking else panel
    gaps = measures.isna().any(axis=1)
    if edges := int((gaps & ~inner).sum()):
        notes.add(
            f"Measures are missing in {counted(edges, 'period')} at the start or end of an asset's "
            "data, because some days or the previous close are missing."
        )
    holes = panel.index[gaps & inner]
    if len(holes):
        examples = (f"{asset} in the period to {show(ends[period])}" for asset, period in holes)
        notes.warn(
            f"Measures are missing in {counted(len(holes), 'period')}, because a day, a valid "
            f"price or a valid volume is missing: {listing(examples, 3)}.",
            "To allow some missing days, raise max_missing_days.",
        )
