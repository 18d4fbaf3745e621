"""`to_long`: tables with entities or periods across the columns, as panels."""

from __future__ import annotations

import re
from collections.abc import Hashable
from typing import Any

import pandas as pd

from dcpanel.dates.parse import looks_like_date, parse_dates
from dcpanel.errors import DataError
from dcpanel.io.frames import as_frame, holds_dates
from dcpanel.validation import check_names
from dcpanel.wording import listing

# 2013, X2013, gdp_2013 and the World Bank's 2013 [YR2013].
_WITH_YEAR = re.compile(r"(?:([^\W\d]\D*?)[_ .]?)?((?:1[6-9]|2[01])\d\d)(?: \[\w+\])?")
_INDICATOR = re.compile(r"(?i).*(indicator|series|item|variable|subject|measure).*")


def to_long(
    table: Any,
    *,
    value: str = "value",
    entity: str | None = None,
    time: str | None = None,
    indicator: Hashable | None = None,
) -> pd.DataFrame:
    """Turn a wide table into one row per entity and period. No value is dropped.

    Parameters
    ----------
    table
        A frame or file of dates by entities, or of entities by years or dates.
    value
        The name for the values. Several indicators each get a column of their own instead.
    entity, time
        Names for the columns that are new. By default "entity", and "year" or "date".
    indicator
        The column that says which indicator a row holds, if the guess is wrong.

    Examples
    --------
    >>> import pandas as pd
    >>> dc.to_long(pd.DataFrame({"country": ["A"], "2000": [1.5], "2001": [2.5]}), value="gdp")
      country  year  gdp
    0       A  2000  1.5
    1       A  2001  2.5
    """
    frame = as_frame(table, "table")
    if frame.index.name is not None or frame.index.nlevels > 1 or frame.index.dtype.kind != "i":
        frame = frame.reset_index(allow_duplicates=True)
    if frame.columns.has_duplicates:
        raise DataError(
            f"Two columns are named {frame.columns[frame.columns.duplicated()][0]!r}. Rename one."
        )
    if periods := _periods_across(frame):
        long = _from_periods_across(frame, periods, value, time, indicator)
        return long.rename(columns={"index": entity or "entity"})
    if (dates := _time_column(frame)) is None:
        raise DataError(
            "The table has neither one column of dates or years, nor dates or years as column "
            f"names ({listing(frame.columns)}). Rename them so, as in 2020 or 2020-01."
        )
    return _from_entities_across(frame, dates, value, entity or "entity", time)


def looks_wide(frame: pd.DataFrame) -> bool:
    if _periods_across(frame):
        return True
    frame = frame.reset_index(drop=not holds_dates(frame.index), allow_duplicates=True)
    dates = None if frame.columns.has_duplicates else _time_column(frame)
    return dates is not None and frame[dates].is_unique and frame.shape[1] > 2


def _periods_across(frame: pd.DataFrame) -> dict[Hashable, tuple[str, Any]]:
    """For each column named by a period, its variable ("" if it names none) and that period."""
    dated = [name for name in frame.columns if looks_like_date(str(name))]
    if len(dated) > 1:
        dates = parse_dates(pd.Index(map(str, dated)), "the column names")
        return {name: ("", date) for name, date in zip(dated, dates, strict=True)}
    found = {name: match for name in frame.columns if (match := _WITH_YEAR.fullmatch(str(name)))}
    years = {name: (match[1] or "", int(match[2])) for name, match in found.items()}
    stubs = {stub for stub, _ in years.values()}
    if len(stubs) == 1 and min(stubs).lower() in ("x", "y", "yr", "year", "v"):
        years = {name: ("", year) for name, (_, year) in years.items()}
    # Indices such as Russell 2000 end in what could be a year.
    return years if len(years) > 1 and len(years) >= 2 * len(stubs) else {}


def _time_column(frame: pd.DataFrame) -> Hashable | None:
    found = [name for name, column in frame.items() if holds_dates(column)]
    first = frame.iloc[:, 0]
    if not found and first.dtype.kind == "i" and first.between(1600, 2199).all():
        return frame.columns[0]
    return found[0] if len(found) == 1 else None


def _from_entities_across(
    frame: pd.DataFrame, dates: Hashable, value: str, entity: str, time: str | None
) -> pd.DataFrame:
    name = str(dates[0] if isinstance(dates, tuple) else dates)
    default = "year" if frame[dates].dtype.kind == "i" else "date"
    time = time or (default if name.startswith(("Unnamed", "index")) else name)
    values = frame.drop(columns=[dates]).set_axis(pd.Index(frame[dates], name=time))
    if values.index.has_duplicates:
        raise DataError(
            f"{name!r} repeats its dates, so the table is long already. Fit it as it is."
        )
    _check_numbers(values)
    if values.columns.nlevels == 2:  # fields by tickers, in either order
        fields = int("close" in values.columns.unique(1).astype(str).str.lower())
        parts = {
            key: values.xs(key, axis=1, level=1 - fields)
            for key in values.columns.unique(1 - fields)
        }
    else:
        parts = {key: column.to_frame(value) for key, column in values.items()}
    _check_free([entity, time, *next(iter(parts.values())).columns])
    return pd.concat(parts, names=[entity]).rename_axis(columns=None).reset_index()


def _from_periods_across(
    frame: pd.DataFrame,
    periods: dict[Hashable, tuple[str, Any]],
    value: str,
    time: str | None,
    indicator: Hashable | None,
) -> pd.DataFrame:
    _check_numbers(frame[list(periods)])
    labels = frame.drop(columns=list(periods))
    if labels.shape[1] == 0:
        labels = pd.DataFrame({"entity": frame.index}, frame.index)
    check_names(filter(None, [indicator]), labels.columns, "indicator= names no column")
    indicator = indicator or _guess_indicator(labels)
    keys, kinds = list(labels.columns), pd.Series("", labels.index)
    if indicator is not None:
        kinds = labels[indicator].astype(str)
        # Columns such as the indicator's code or unit describe it, not the entity.
        keys = [k for k in keys if labels[k].nunique() < 2 or not _follows(labels[k], kinds)]
    entities = labels.groupby(keys, sort=False, dropna=False).ngroup() if keys else kinds * 0
    rows = pd.MultiIndex.from_arrays([entities, kinds])
    if rows.has_duplicates:
        example = listing(labels[rows.duplicated()].iloc[0])
        raise DataError(f"Two rows have the labels {example}. Keep one, or name indicator=.")

    time = time or ("year" if isinstance(next(iter(periods.values()))[1], int) else "date")
    columns = pd.MultiIndex.from_tuples(list(periods.values()), names=[None, time])
    wide = pd.DataFrame(frame[list(periods)].to_numpy(float, na_value=float("nan")), rows, columns)
    long = wide.stack(time, future_stack=True).unstack(1).sort_index()
    long = long.reindex(columns=pd.MultiIndex.from_product([columns.unique(0), kinds.unique()]))
    long.columns = [" ".join(filter(None, pair)) or value for pair in long.columns]
    _check_free([*keys, time, *long.columns])
    owners = labels[keys][~entities.duplicated().to_numpy()].iloc[long.index.codes[0]]
    return pd.concat(
        [owners.reset_index(drop=True), long.reset_index(time).reset_index(drop=True)], axis=1
    )


def _guess_indicator(labels: pd.DataFrame) -> Hashable | None:
    """None if one column tells the rows apart, and so names the entity."""
    varying = [name for name, column in labels.items() if column.nunique() > 1]
    named = [name for name in varying if _INDICATOR.fullmatch(str(name))]
    is_text = labels.dtypes.map(lambda dtype: dtype.kind != "f")
    if not named and any(labels[name].is_unique and is_text[name] for name in labels.columns):
        return None
    if len(varying) > 1 and not named:
        raise DataError(
            f"No one column of {listing(varying)} tells the rows apart. Say which holds the "
            "indicators with indicator=, or keep one row per entity."
        )
    return named[0] if named else None


def _follows(column: pd.Series, other: pd.Series) -> bool:
    return bool((column.groupby(other).nunique() <= 1).all())


def _check_numbers(values: pd.DataFrame) -> None:
    text = [name for name, c in values.items() if c.dtype.kind not in "iufb" and c.notna().any()]
    if text or values.shape[1] == 0:
        raise DataError(
            f"The values must be numbers, but these columns are not: {listing(text) or 'all'}. "
            "Drop them, or load the file with dc.read_table and its option missing=."
        )


def _check_free(names: list[Any]) -> None:
    if twice := [name for name in names if names.count(name) > 1]:
        raise DataError(f"Two columns would be named {twice[0]!r}. Set value=, entity= or time=.")
