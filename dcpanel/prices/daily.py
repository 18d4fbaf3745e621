"""Daily prices from wherever they were downloaded, as one long frame; and their bad ticks."""

from __future__ import annotations

import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dcpanel.errors import DataError
from dcpanel.findings import Notes
from dcpanel.io.frames import as_frame, dated
from dcpanel.wording import counted, listing, show

_ALIASES = {
    "asset": ("asset", "ticker", "symbol", "coin", "id", "entity"),
    "open": ("open",),
    "high": ("high",),
    "low": ("low",),
    "close": ("close", "price", "closelast", "last", "adjclose"),
    "adjusted": ("adjclose", "adjustedclose", "closeadj"),
    "volume": ("volume", "vol", "totalvolume"),
    "market_cap": ("marketcap", "cap", "mcap"),
}
_SPLIT = 1.09  # an 11-for-10 split; ordinary dividends are smaller
_TABLES = (".csv", ".tsv", ".txt", ".xlsx", ".xls", ".dta", ".parquet")


def daily_prices(source: Any, needed: str = "close") -> pd.DataFrame:
    """`asset`, `date` and whichever of open, high, low, close, volume and market_cap there are."""
    if isinstance(source, str | os.PathLike) and Path(source).is_dir():
        files = sorted(
            file
            for file in Path(source).iterdir()
            if file.suffix.lower() in _TABLES and not file.name.startswith((".", "~$"))
        )
        if not files:
            raise DataError(f"{source} holds no table. Put one price file per asset in it.")
        frame = pd.concat([_standard(file, file.stem, needed) for file in files])
    else:
        name = Path(source).stem if isinstance(source, str | os.PathLike) else "asset"
        frame = _standard(source, name, needed)
    repeated = frame[frame.duplicated(["asset", "date"])]
    if len(repeated):
        examples = listing((f"{row.asset} at {show(row.date)}" for row in repeated.itertuples()), 3)
        raise DataError(
            f"Duplicate rows for {counted(len(repeated), '(asset, date) pair')}: {examples}. "
            "Keep one row per asset and day; the assets' column must be named asset or ticker."
        )
    return frame.sort_values(["asset", "date"], ignore_index=True)


def adjust(days: pd.DataFrame, wanted: bool, notes: Notes) -> pd.DataFrame:
    """`days` with its prices on the scale of the adjusted close, or else a warning of splits."""
    factor = days.get("adjusted", np.nan) / days.close.where(days.close > 0)
    if wanted:
        if len(lacking := days.asset[factor.isna().groupby(days.asset).transform("all")].unique()):
            raise DataError(
                f"adjusted=True needs an Adj Close, which {listing(lacking)} lacks. Add it."
            )
        quotes = days.columns.intersection(["open", "high", "low", "close"])
        return days.assign(**{name: days[name] * factor for name in quotes})
    jumps = np.log(factor.where(factor > 0)).groupby(days.asset).ffill().groupby(days.asset).diff()
    if len(splits := days[jumps.abs() > np.log(_SPLIT)]):
        examples = listing((f"{row.asset} on {show(row.date)}" for row in splits.itertuples()), 3)
        notes.warn(
            f"Close jumps against Adj Close, as at a split: {examples}. Those returns are wrong.",
            "Set adjusted=True.",
        )
    return days


def suspect_ticks(prices: Any) -> pd.DataFrame:
    """List the daily values that look wrong. Nothing is changed.

    `prices` is anything that `weekly_measures` takes. Returns one row per suspect value, with
    its `asset`, `date`, `field`, `value` and `reason`.

    Examples
    --------
    >>> import pandas as pd
    >>> days = pd.DataFrame({"date": pd.date_range("2021-11-14", periods=4), "open": 1.0,
    ...                      "high": [1.01, 1.01, 3.67, 1.01], "low": 0.99, "close": 1.0})
    >>> dc.suspect_ticks(days).value.tolist()
    [3.67]
    """
    return suspects_among(daily_prices(prices))


def suspects_among(days: pd.DataFrame) -> pd.DataFrame:
    """`suspect_ticks` for a frame that `daily_prices` has read already."""
    days = days.reindex(columns=days.columns.union(list(_ALIASES), sort=False))
    quotes = days[["open", "high", "low", "close"]]
    logs = np.log(quotes.where(quotes > 0))
    top, bottom = logs[["open", "close"]].max(axis=1), logs[["open", "close"]].min(axis=1)
    # A spike is large for this asset (and at least 25%), or a doubling for any asset.
    usual = (logs.high - logs.low).groupby(days.asset).transform("median")
    spike = (25 * usual).clip(np.log(1.25), np.log(2))

    def neighbours(values: pd.Series) -> pd.Series:
        windows = values.groupby(days.asset).rolling(15, center=True, min_periods=3)
        return windows.median().droplevel(0).sort_index()

    overnight = logs.open - logs.close.groupby(days.asset).shift()
    checks = [
        *((name, quotes[name] <= 0, "not positive") for name in quotes),
        ("high", logs.high - top > spike, "far above the open and close"),
        ("low", bottom - logs.low > spike, "far below the open and close"),
        ("high", logs.high < top - 1e-3, "below the open or close"),
        ("low", logs.low > bottom + 1e-3, "above the open or close"),
        ("open", overnight.abs() > np.log(1.8), "far from the previous close, as at a split"),
        ("close", (logs.close - neighbours(logs.close)).abs() > np.log(3), "far from nearby days"),
        (
            "volume",
            days.volume > 50 * neighbours(days.volume.where(days.volume > 0)),
            "over 50 times nearby days",
        ),
        ("volume", days.volume < 0, "negative"),
    ]
    found = [
        days.loc[bad, ["asset", "date"]].assign(field=name, value=days[name][bad], reason=reason)
        for name, bad, reason in checks
    ]
    return pd.concat(found).sort_values(["asset", "date"], ignore_index=True)


def _standard(source: Any, default_asset: str, needed: str) -> pd.DataFrame:
    frame = as_frame(source, "prices")
    if frame.columns.nlevels == 2:  # yfinance: fields by tickers, in either order
        tickers = 1 if "close" in frame.columns.unique(0).astype(str).str.lower() else 0
        frame = frame.stack(tickers, future_stack=True).dropna(how="all")
        frame = frame.rename_axis([frame.index.names[0] or "date", "asset"])
    frame = dated(frame, default_asset, first_of_several=True)
    simple = {re.sub(r"[^a-z]", "", str(name).lower()): name for name in frame.columns[::-1]}
    names = {
        field: simple[alias]
        for field, aliases in _ALIASES.items()
        for alias in aliases[::-1]
        if alias in simple
    }
    if needed not in names:
        raise DataError(
            f"{default_asset}: there is no column {needed!r} among "
            f"{listing(frame.columns, 12)}. Rename it."
        )
    table = pd.DataFrame({"asset": default_asset, "date": frame.index})
    for field, name in names.items():
        if field != "asset" and not pd.api.types.is_numeric_dtype(frame[name]):
            raise DataError(f"{name!r} holds text, not numbers. Load the file with dc.read_table.")
        values = (
            frame[name].to_numpy()
            if field == "asset"
            else frame[name].to_numpy(float, na_value=np.nan)
        )
        table[field] = values
    if table.asset.hasnans:
        raise DataError(f"{names['asset']!r} is missing in some rows. Fill it in, or drop them.")
    return table
