"""Daily prices as panels of days by assets, and the weeks and months that hold those days."""

from __future__ import annotations

import itertools
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dcpanel.errors import DataError, warn
from dcpanel.io.dates import date_code, date_span, frequency_of
from dcpanel.io.frames import as_days, as_frame, dated
from dcpanel.io.steps import AS_MONTHS, TimeStep, infer_step, may_count_quarters
from dcpanel.support.findings import Notes
from dcpanel.support.validation import check_names
from dcpanel.support.wording import counted, listing, show

DAY = pd.Timedelta(days=1)
_MARGIN = pd.Timedelta(days=70)  # so that the first day has a whole period before its own
_ALIASES = {
    "asset": ("asset", "ticker", "symbol", "coin", "id", "entity"),
    "open": ("open", "pxopen"),
    "high": ("high", "pxhigh"),
    "low": ("low", "pxlow"),
    "close": ("close", "price", "closelast", "last", "lastprice", "pxlast", "adjclose"),
    "adjusted": ("adjclose", "adjustedclose", "closeadj"),
    "volume": ("volume", "vol", "totalvolume", "exchangevolume", "pxvolume"),
    "market_cap": ("marketcap", "cap", "mcap"),
}
_JUMP = 1.25  # times the prices nearby
# What may follow a field's name: (USD), [USD] or _usd.
_UNIT = r"\(.*\)|\[.*\]|[ _-](usd[tc]?|eur)$"
_NEARBY_DAYS = 15  # the window whose median a close or a volume is compared with
_ROUNDING = 1e-3  # in logs; a high may fall this far short of the open or close
_TABLES = (".csv", ".tsv", ".txt", ".xlsx", ".xls", ".ods", ".dta", ".parquet", ".gz", ".zip")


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
    def of(cls, dates: Any, assumed: TimeStep | None = None, ends: bool = False) -> Spans:
        """A single date shows no step, so it has the `assumed` one, or else ends a week.

        With `ends`, a month too ends on its label, as it does for a price that was taken that day.
        """
        if not pd.api.types.is_list_like(dates):
            raise DataError(f"dates takes the panel's column of dates, not {dates!r}.")
        labels = pd.Index(dates).unique()
        days = as_days(labels, labels.name or "dates")
        labels, days = labels[days.argsort()], days.sort_values()
        if may_count_quarters(days):
            warn(f"The dates {AS_MONTHS} If so, write them as in 2020Q1 or 2020H1.")
        step = infer_step(days) if len(days) > 1 else assumed or TimeStep("week")
        if ends and step.unit == "month":
            is_end = days.is_month_end.all()
            before = days - (
                pd.offsets.MonthEnd(step.size) if is_end else pd.DateOffset(months=int(step.size))
            )
            return cls(labels, before + DAY, days, step)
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


def daily_prices(
    source: Any, notes: Notes, needed: str = "close", columns: Mapping[str, str] | None = None
) -> pd.DataFrame:
    """`asset`, `date` and whichever of open, high, low, close, volume and market_cap there are."""
    if isinstance(source, str | os.PathLike) and Path(source).is_dir():
        files = sorted(
            file
            for file in Path(source).iterdir()
            if file.suffix.lower() in _TABLES and not file.name.startswith((".", "~$"))
        )
        if not files:
            raise DataError(f"{source} holds no table. Put one price file per asset in it.")
        frame = pd.concat(
            [_standard(file, _stem(file), needed, columns or {}, notes) for file in files]
        )
    else:
        name = _stem(Path(source)) if isinstance(source, str | os.PathLike) else "asset"
        frame = _standard(source, name, needed, columns or {}, notes)
    again = frame.duplicated(["asset", "date"])
    if again.any():
        examples = listing((f"{r.asset} at {show(r.date)}" for r in frame[again].itertuples()), 3)
        fact = f"Duplicate rows for {counted(again.sum(), '(asset, date) pair')}: {examples}."
        if not frame.duplicated(["asset", "date", needed])[again].all():
            raise DataError(
                f"{fact} If there are several assets, name their column asset or ticker. If these "
                'are bars within a day, join them first with .resample("D").agg(), taking the '
                "first open, the highest high, the lowest low, the last close and the total volume."
            )
        notes.warn(f"{fact} They agree on the {needed}. Whatever they differ in is missing.")
        by_day = frame.groupby(["asset", "date"])
        return by_day.first().mask(by_day.nunique() > 1).reset_index()
    return frame.sort_values(["asset", "date"], ignore_index=True)


def adjust(days: pd.DataFrame, wanted: bool | None, notes: Notes) -> pd.DataFrame:
    """Put the prices on the scale of the adjusted close. By default, wherever an asset has one."""
    factor = days.get("adjusted", np.nan) / days.close.where(days.close > 0)
    lacks = factor.isna().groupby(days.asset).transform("all")
    if wanted and lacks.any():
        lacking = listing(days.asset[lacks].unique())
        raise DataError(f"adjusted=True needs an Adj Close column. Add one for {lacking}.")
    if wanted is False or lacks.all():
        return days
    notes.add("The prices are scaled to the adjusted close, to allow for splits and dividends.")
    quotes = days.columns.intersection(["open", "high", "low", "close"])
    return days.assign(**{name: days[name] * factor.mask(lacks, 1) for name in quotes})


def without_impossible(days: pd.DataFrame, notes: Notes) -> pd.DataFrame:
    """An open or a close cannot lie outside the day's range, so one of the two is wrong.

    It is the range, unless the price is also far from those of the days around it.
    """
    if "high" not in days or "low" not in days:
        return days
    logs = np.log(
        days[days.columns.intersection(["open", "high", "low", "close"])].where(lambda q: q > 0)
    )
    nearby, wrong = _nearby(logs.close, days.asset), pd.DataFrame(False, logs.index, logs.columns)
    for price, (edge, sign) in itertools.product(
        logs.columns.difference(["high", "low"]), (("high", 1), ("low", -1))
    ):
        excess = sign * (logs[price] - logs[edge])
        is_price = sign * (logs[price] - nearby) > np.maximum(excess / 2, np.log(_JUMP))
        wrong[price] |= (excess > _ROUNDING) & is_price
        wrong[edge] |= (excess > _ROUNDING) & ~is_price
    if len(rows := days[wrong.any(axis=1)]):
        examples = listing((f"{row.asset} on {show(row.date)}" for row in rows.itertuples()), 3)
        notes.warn(
            f"Impossible prices are read as missing on {counted(len(rows), 'day')}: {examples}."
        )
    return days.assign(**days[logs.columns].mask(wrong))


def _nearby(values: pd.Series, assets: pd.Series) -> pd.Series:
    windows = values.groupby(assets).rolling(_NEARBY_DAYS, center=True, min_periods=3)
    return windows.median().droplevel(0).sort_index()


def suspect_ticks(prices: Any) -> pd.DataFrame:
    """List the daily values that look wrong. Nothing is changed.

    Parameters
    ----------
    prices
        Daily prices, in any form that `weekly_measures` takes.

    Returns
    -------
    DataFrame
        Each row is a suspect value, with its `asset`, `date`, `field`, `value` and `reason`.

    Examples
    --------
    >>> import pandas as pd
    >>> days = pd.DataFrame({"date": pd.date_range("2021-11-14", periods=4), "open": 1.0,
    ...                      "high": [1.01, 1.01, 3.67, 1.01], "low": 0.99, "close": 1.0})
    >>> dc.suspect_ticks(days).value.tolist()
    [3.67]
    """
    return suspects_among(daily_prices(prices, Notes()))


def suspects_among(days: pd.DataFrame) -> pd.DataFrame:
    """`suspect_ticks` for a frame that `daily_prices` has read already."""
    days = days.reindex(columns=days.columns.union(list(_ALIASES), sort=False))
    quotes = days[["open", "high", "low", "close"]]
    logs = np.log(quotes.where(quotes > 0))
    top, bottom = logs[["open", "close"]].max(axis=1), logs[["open", "close"]].min(axis=1)
    # A spike is large for this asset (and at least 25%), or a doubling for any asset.
    usual = (logs.high - logs.low).groupby(days.asset).transform("median")
    spike = (25 * usual).clip(np.log(1.25), np.log(2))

    overnight = logs.open - logs.close.groupby(days.asset).shift()
    checks = [
        *((name, quotes[name] <= 0, "not positive") for name in quotes),
        ("high", logs.high - top > spike, "far above the open and close"),
        ("low", bottom - logs.low > spike, "far below the open and close"),
        ("high", logs.high < top - _ROUNDING, "below the open or close"),
        ("low", logs.low > bottom + _ROUNDING, "above the open or close"),
        ("open", overnight.abs() > np.log(1.8), "far from the previous close, as at a split"),
        (
            "close",
            (logs.close - _nearby(logs.close, days.asset)).abs() > np.log(3),
            "far from nearby days",
        ),
        (
            "volume",
            days.volume > 50 * _nearby(days.volume.where(days.volume > 0), days.asset),
            "over 50 times nearby days",
        ),
        ("volume", days.volume < 0, "negative"),
    ]
    found = [
        days.loc[bad, ["asset", "date"]].assign(field=name, value=days[name][bad], reason=reason)
        for name, bad, reason in checks
    ]
    return pd.concat(found).sort_values(["asset", "date"], ignore_index=True)


def _standard(
    source: Any, default_asset: str, needed: str, columns: Mapping[str, str], notes: Notes
) -> pd.DataFrame:
    frame = as_frame(source, "prices")
    if frame.columns.nlevels == 2:  # yfinance: fields by tickers, in either order
        tickers = 1 if "close" in frame.columns.unique(0).astype(str).str.lower() else 0
        frame = frame.stack(tickers, future_stack=True).dropna(how="all")
        frame = frame.rename_axis([frame.index.names[0] or "date", "asset"])
    at_midnight = "snapped_at" in (*frame.columns, frame.index.name)  # as CoinGecko names it
    frame = dated(frame, default_asset, first_of_several=True)
    names = _find_columns(frame, columns, notes)
    if needed not in names:
        raise DataError(
            f"{default_asset}: there is no column {needed!r} among "
            f"{listing(frame.columns, 12)}. Rename the one that holds it, or name it with "
            "columns= in weekly_measures()."
        )
    table = pd.DataFrame({"asset": default_asset, "date": frame.index})
    if at_midnight:
        notes.add("CoinGecko's values are taken at midnight, so each closes the day before.")
        table["date"] -= DAY
    for field, name in names.items():
        if field == "asset":
            table[field] = frame[name].to_numpy()
        elif pd.api.types.is_numeric_dtype(frame[name]):
            table[field] = frame[name].to_numpy(float, na_value=np.nan)
        else:
            raise DataError(f"{name!r} holds text, not numbers. Load the file with dc.read_table.")
    if table.asset.hasnans:
        raise DataError(f"{names['asset']!r} is missing in some rows. Fill it in, or drop them.")
    return table


def _stem(file: Path) -> str:
    return Path(file.name.removesuffix(".gz")).stem


def _find_columns(frame: pd.DataFrame, given: Mapping[str, str], notes: Notes) -> dict[str, Any]:
    """The column for each field, found by name. Case, punctuation and units are ignored."""
    check_names(given, _ALIASES, "columns= has no field")
    check_names(given.values(), frame.columns, "In columns=, there is no column")
    names: dict[str, Any] = {}
    for drops_unit in (False, True):
        ignored = rf"{_UNIT}|[^a-z]" if drops_unit else "[^a-z]"
        # Backwards, so that the first of two columns with the same simple name wins.
        simple = {re.sub(ignored, "", str(name).lower()): name for name in frame.columns[::-1]}
        for field, aliases in _ALIASES.items():
            found = next((simple[alias] for alias in aliases if alias in simple), None)
            if found is not None and field not in (*names, *given):
                names[field] = found
                if drops_unit:
                    notes.add(
                        f"The {field} is read from {found!r}.", "Choose another with columns=."
                    )
    names |= given
    volumes = [name for name in frame.select_dtypes("number") if "volume" in str(name).lower()]
    if "volume" not in names and "close" in names and volumes:
        # Of two volumes, the one in money is the other times the price.
        in_money = [
            name
            for name, other in itertools.permutations(volumes, 2)
            if 0.9 < (frame[name] / frame[other] / frame[names["close"]]).median() < 1.1
        ]
        if len(volumes) > 1 and not in_money:
            raise DataError(f"The volume could be in {listing(volumes)}. Name one with columns=.")
        names["volume"] = (in_money or volumes)[0]
        notes.add(f"The volume is read from {names['volume']!r}.", "Choose another with columns=.")
    return names


def matched_assets(caps: pd.DataFrame, assets: pd.Index, notes: Notes) -> pd.DataFrame:
    """`caps` under the prices' names, if vendors differ only as in ETH/USDT and eth-usd-max."""
    own = pd.Index(caps.asset.unique())
    if own.isin(assets).any():
        return caps
    if len(own) == len(assets) == 1:
        names = {own[0]: assets[0]}
    else:
        by_symbol = {_symbol(name): name for name in assets}
        symbols = {_symbol(name): name for name in own}
        if len(by_symbol) < len(assets) or len(symbols) < len(own):
            return caps
        names = {name: by_symbol[symbol] for symbol, name in symbols.items() if symbol in by_symbol}
    if names:
        pairs = listing(f"{theirs} is {ours}" for theirs, ours in names.items())
        notes.add(f"Capitalisations are matched to the prices as follows: {pairs}.")
    return caps.assign(asset=caps.asset.map(lambda name: names.get(name, name)))


def _symbol(asset: object) -> str:
    return re.split(r"[\W_]", str(asset).lower())[0]
