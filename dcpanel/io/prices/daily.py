"""Daily prices from wherever they were downloaded, as one long frame; and their bad ticks."""

from __future__ import annotations

import itertools
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dcpanel.errors import DataError
from dcpanel.io.frames import as_frame, dated
from dcpanel.support.findings import Notes
from dcpanel.support.validation import check_names
from dcpanel.support.wording import counted, listing, show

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
_SPLIT = 1.09  # an 11-for-10 split; ordinary dividends are smaller
# What may follow a field's name: (USD), [USD] or _usd.
_UNIT = r"\(.*\)|\[.*\]|[ _-](usd[tc]?|eur)$"
_NEARBY_DAYS = 15  # the window whose median a close or a volume is compared with
_ROUNDING = 1e-3  # in logs; a high may fall this far short of the open or close
_TABLES = (".csv", ".tsv", ".txt", ".xlsx", ".xls", ".ods", ".dta", ".parquet", ".gz", ".zip")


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
        notes.warn(f"{fact} They agree on the {needed}, and the first of each is used.")
    return frame[~again].sort_values(["asset", "date"], ignore_index=True)


def adjust(days: pd.DataFrame, wanted: bool, notes: Notes) -> pd.DataFrame:
    """If `wanted`, put the prices on the scale of the adjusted close. If not, warn of splits."""
    factor = days.get("adjusted", np.nan) / days.close.where(days.close > 0)
    if wanted:
        lacking = days.asset[factor.isna().groupby(days.asset).transform("all")].unique()
        if len(lacking):
            raise DataError(
                f"adjusted=True needs an Adj Close column. Add one for {listing(lacking)}."
            )
        quotes = days.columns.intersection(["open", "high", "low", "close"])
        return days.assign(**{name: days[name] * factor for name in quotes})
    jumps = np.log(factor.where(factor > 0)).groupby(days.asset).ffill().groupby(days.asset).diff()
    splits = days[jumps.abs() > np.log(_SPLIT)]
    if len(splits):
        examples = listing((f"{row.asset} on {show(row.date)}" for row in splits.itertuples()), 3)
        notes.warn(
            f"Close jumps relative to Adj Close, as it does at a stock split: {examples}. "
            "The returns over those days are wrong.",
            "Set adjusted=True.",
        )
    return days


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

    def neighbours(values: pd.Series) -> pd.Series:
        windows = values.groupby(days.asset).rolling(_NEARBY_DAYS, center=True, min_periods=3)
        return windows.median().droplevel(0).sort_index()

    overnight = logs.open - logs.close.groupby(days.asset).shift()
    checks = [
        *((name, quotes[name] <= 0, "not positive") for name in quotes),
        ("high", logs.high - top > spike, "far above the open and close"),
        ("low", bottom - logs.low > spike, "far below the open and close"),
        ("high", logs.high < top - _ROUNDING, "below the open or close"),
        ("low", logs.low > bottom + _ROUNDING, "above the open or close"),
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


def _standard(
    source: Any, default_asset: str, needed: str, columns: Mapping[str, str], notes: Notes
) -> pd.DataFrame:
    frame = as_frame(source, "prices")
    if frame.columns.nlevels == 2:  # yfinance: fields by tickers, in either order
        tickers = 1 if "close" in frame.columns.unique(0).astype(str).str.lower() else 0
        frame = frame.stack(tickers, future_stack=True).dropna(how="all")
        frame = frame.rename_axis([frame.index.names[0] or "date", "asset"])
    frame = dated(frame, default_asset, first_of_several=True)
    names = _find_columns(frame, columns, notes)
    if needed not in names:
        raise DataError(
            f"{default_asset}: there is no column {needed!r} among "
            f"{listing(frame.columns, 12)}. Rename the one that holds it, or name it with "
            "columns= in weekly_measures()."
        )
    table = pd.DataFrame({"asset": default_asset, "date": frame.index})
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
