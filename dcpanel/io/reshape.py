"""`to_long`: tables with entities or periods across the columns, as panels."""

from __future__ import annotations

import contextlib
import re
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any

import pandas as pd

from dcpanel.errors import DataError
from dcpanel.io.dates.labels import YEAR, month_of, periods_of, unflagged
from dcpanel.io.dates.steps import AS_MONTHS, may_count_quarters
from dcpanel.io.frames import as_frame, holds_dates, on_repeats, with_one_date
from dcpanel.io.row_labels import entity_and_indicator, follows, group_numbers, indicator_names
from dcpanel.support.findings import Notes
from dcpanel.support.validation import check_names
from dcpanel.support.wording import listed, listing

_WITH_YEAR = re.compile(rf"([^\W\d]\D*?)[_ .]?({YEAR})")  # gdp_2013
_YEAR_NAME = re.compile(r"(?i)f?year|yr")
_YEAR_PREFIXES = ("x", "y", "yr", "year", "v")  # in Y2013 the letter does not name a variable
# For each column named by a period, its variable ("" if it names none) and that period.
_Periods = dict[Hashable, tuple[str, Any]]


def to_long(
    table: Any,
    *,
    value: str = "value",
    entity: str | list[Hashable] | None = None,
    time: str | None = None,
    indicator: Hashable | list[Hashable] | None = None,
) -> pd.DataFrame:
    """Turn a wide table into one row per entity and period. No value is dropped.

    Parameters
    ----------
    table
        A frame or file of dates by entities, of entities by periods, or of years by months.
    value
        The name of the column of values. If there are several indicators, each gets its own column.
    entity, time
        Names for the columns that are new. By default "entity", and "year" or "date". If `entity`
        is a column already, or a list of columns, it is taken to name the entities.
    indicator
        The column that says which indicator a row holds, or a list of them, such as the subject
        and the unit. A label that describes neither the entity nor the indicator, such as a
        footnote, is left out, and the result's `attrs["notes"]` say so.

    Returns
    -------
    DataFrame
        It has columns for the entity, the period and the values. A single series has no entity.

    Examples
    --------
    >>> import pandas as pd
    >>> dc.to_long(pd.DataFrame({"country": ["A"], "2000": [1.5], "2001": [2.5]}), value="gdp")
      country  year  gdp
    0       A  2000  1.5
    1       A  2001  2.5
    """
    frame = as_frame(table, "table")
    reading_notes = [] if isinstance(table, pd.DataFrame) else frame.attrs.get("notes", [])
    if frame.index.name is not None or frame.index.nlevels > 1 or frame.index.dtype.kind != "i":
        frame = frame.reset_index(allow_duplicates=True)
    if frame.columns.has_duplicates:
        twice = frame.columns[frame.columns.duplicated()][0]
        raise DataError(f"Two columns are named {twice!r}. Rename one.")
    frame, notes = with_one_date(frame), Notes()
    stated = [] if indicator is None else listed(indicator)
    names_columns = not isinstance(entity, str | None) or entity in frame
    chosen = listed(entity) if names_columns else []
    check_names(chosen, frame.columns, "In entity=, there is no column")
    new_name = entity if isinstance(entity, str) else None
    if (grid := _months_across(frame, notes)) is not None:
        frame = grid
    if periods := _periods_across(frame):
        long = _from_periods_across(frame, periods, (value, new_name, time), chosen, stated, notes)
        long.attrs = {"notes": [*reading_notes, *(str(note) for note in notes if not note.serious)]}
        is_one_series = grid is not None and len(periods) == frame.shape[1]
        return long.iloc[:, 1:] if is_one_series else long
    if (dates := _time_column(frame)) is None:
        raise DataError(
            "The table has neither one column of dates or years, nor dates or years as column "
            f"names ({listing(frame.columns)}). Name the periods in a form such as 2020 or "
            "2020-01. If each row has an entity and a period, the table is long. Fit it as it is."
        )
    return _from_entities_across(frame, dates, value, new_name or "entity", time)


def looks_wide(frame: pd.DataFrame) -> bool:
    with contextlib.suppress(DataError):
        if _periods_across(frame):
            return True
    frame = frame.reset_index(drop=not holds_dates(frame.index), allow_duplicates=True)
    dates = None if frame.columns.has_duplicates else _time_column(frame)
    return dates is not None and frame[dates].is_unique and frame.shape[1] > 2


def _periods_across(frame: pd.DataFrame) -> _Periods:
    names = {str(name): name for name in frame.columns}
    first, codes = frame.iloc[:, 0], [name for name in names if re.fullmatch(r"\d{4}", name)]
    is_time = holds_dates(first) or _YEAR_NAME.fullmatch(str(first.name))
    has_dates_down = is_time and first.is_unique
    if codes and (has_dates_down or not all(re.fullmatch(YEAR, code) for code in codes)):
        return {}  # so 2002 is a stock's code, as 7203 is
    periods = periods_of(list(names), frame.attrs.get("dayfirst"))
    if len(periods) > 1:
        return {names[label]: ("", period) for label, period in periods.items()}
    years: _Periods = {}
    for name in frame.columns:
        if match := _WITH_YEAR.fullmatch(unflagged(str(name))):
            years[name] = match[1], int(match[2])
    stubs = {stub for stub, _ in years.values()}
    if len(stubs) == 1 and min(stubs).lower() in _YEAR_PREFIXES:
        years = {name: ("", year) for name, (_, year) in years.items()}
    # Indices such as Russell 2000 end in what could be a year.
    return years if len(years) > 1 and len(years) >= 2 * len(stubs) else {}


def _months_across(frame: pd.DataFrame, notes: Notes) -> pd.DataFrame | None:
    """A table of years by months or quarters, with one column for each period instead."""
    months = {name: month for name in frame if (month := month_of(name))}
    years = [n for n, c in frame.items() if c.dtype.kind == "i" and c.between(1700, 2199).all()]
    years = [name for name in years if name not in months]
    fewest_months = 2 if years and _YEAR_NAME.fullmatch(str(years[0])) else 4
    if len(months) < fewest_months or (not years and len(months) < frame.shape[1] / 2):
        return None
    order = list(months.values())
    if not years or sorted(order) not in (order, order[::-1]):
        raise DataError(
            f"The columns {listing(months)} lack a year, or are not in the calendar's order, as in "
            "a fiscal year. Put each value under its calendar year, and sort the columns."
        )
    others = frame.drop(columns=[years[0], *months])
    keys = [name for name, column in others.items() if column.dtype.kind == "O" or name == "id"]
    if frame.duplicated([*keys, years[0]]).any():
        keys = [name for name, column in others.items() if column.dtype.kind != "f"]
    if frame.duplicated([*keys, years[0]]).any():
        advice = on_repeats(frame, [*keys, years[0]])
        raise DataError(f"Two rows have the same {listing([*keys, years[0]])}. {advice}")
    if left_out := [name for name in others if name not in keys]:
        fact = f"Columns that are not months or quarters are left out: {listing(left_out)}."
        notes.warn(fact, "If they are months, rename them in English.")
    # The level of zeros leaves an index to unstack on where there are no keys.
    grid = frame.set_index([pd.Series(0, frame.index), *keys, years[0]])[list(months)].unstack()
    grid.columns = [f"{year}-{months[name]:02d}" for name, year in grid.columns]
    return grid.reset_index(0, drop=True).reset_index(drop=not keys)


def _time_column(frame: pd.DataFrame) -> Hashable | None:
    found = [name for name, column in frame.items() if holds_dates(column)]
    first = frame.iloc[:, 0]
    if not found and first.dtype.kind == "i":
        earliest = 1 if _YEAR_NAME.fullmatch(str(first.name)) else 1600
        return first.name if first.between(earliest, 2199).all() else None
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
    words = [column for _, column in values.items() if column.dtype.kind == "O"]
    if any(column.nunique(dropna=False) == 1 and column.count() > 1 for column in words):
        return frame.copy()  # the table names its one entity, so it is long already
    _check_numbers(values)
    if values.columns.nlevels == 2:  # fields by tickers, in either order
        tickers = 0 if "close" in values.columns.unique(1).astype(str).str.lower() else 1
        parts = {
            key: values.xs(key, axis=1, level=tickers) for key in values.columns.unique(tickers)
        }
    else:
        parts = {key: column.to_frame(value) for key, column in values.items()}
    _check_free([entity, time, *next(iter(parts.values())).columns])
    return pd.concat(parts, names=[entity]).rename_axis(columns=None).reset_index()


def _from_periods_across(
    frame: pd.DataFrame,
    periods: _Periods,
    new_names: tuple[str, str | None, str | None],
    chosen: Sequence[Hashable],
    stated: Sequence[Hashable],
    notes: Notes,
) -> pd.DataFrame:
    value, entity, time = new_names
    frame = frame.dropna(how="all") if len(periods) < frame.shape[1] else frame
    labels = _continued(frame.drop(columns=list(periods)).reset_index(drop=True), notes)
    periods = _one_column_each(frame, periods, notes)
    if labels.shape[1] == 0:
        labels = pd.DataFrame({"index": frame.index})
    check_names(stated, labels.columns, "In indicator=, there is no column")
    _warn_of_unread_periods(labels, notes)
    owner, indicator = entity_and_indicator(labels, chosen, stated, notes)
    keys = [n for n in labels if follows(labels, [n], owner) and n not in indicator]
    if left_out := [name for name in labels if name not in (*keys, *indicator)]:
        notes.add(f"Labels that vary within an entity are left out: {listing(left_out)}.")
    entities = group_numbers(labels, owner)
    kinds = indicator_names(labels, indicator, keys, notes)

    _, first_period = next(iter(periods.values()))
    time = time or ("year" if isinstance(first_period, int) else "date")
    long = _stacked(frame, periods, entities, kinds, time)
    if may_count_quarters(long.index.unique(time)):
        notes.warn(f"The column names {AS_MONTHS}", "If so, rename them as in 2020Q1 or 2020H1.")
    long.columns = [" ".join(filter(None, pair)) or value for pair in long.columns]
    owners = labels[keys][~entities.duplicated()].iloc[long.index.codes[0]]
    if not chosen:
        nameless = ["index", "Unnamed: 0"] if entity or indicator else ["index"]
        owners = owners.rename(columns=dict.fromkeys(nameless, entity or "entity"))
    _check_free([*owners.columns, time, *long.columns])
    return owners.reset_index(drop=True).join(long.reset_index(time).reset_index(drop=True))


def _continued(labels: pd.DataFrame, notes: Notes) -> pd.DataFrame:
    """A merged cell leaves empty labels below it, so that those rows look the same."""
    outer = [name for name in labels.columns[:-1] if labels[name].hasnans]
    if not outer or not labels.duplicated().any():
        return labels
    notes.add(f"An empty cell in {listing(outer)} takes the label above it.")
    return labels.fillna(labels[outer].ffill())


def _one_column_each(frame: pd.DataFrame, periods: _Periods, notes: Notes) -> _Periods:
    """Without the columns that only annotate another, as Y2019F does Y2019 in the FAO's files."""
    counts = Counter(periods.values())
    shared = [name for name, period in periods.items() if counts[period] > 1]
    if flags := [n for n in shared if frame[n].dtype.kind == "O" or frame[n].isna().all()]:
        notes.add(f"Columns that hold no numbers are left out: {listing(flags)}.")
        return _one_column_each(frame, {n: p for n, p in periods.items() if n not in flags}, notes)
    _check_numbers(frame[list(periods)])
    if shared:
        raise DataError(
            f"The columns {listing(shared)} repeat a period. If they hold different variables, "
            "name every column as in gdp2020 and forecast2020."
        )
    return periods


def _warn_of_unread_periods(labels: pd.DataFrame, notes: Notes) -> None:
    """A column of numbers with a year in its name may be a period in a form that is not known."""
    for name in labels.select_dtypes("float"):
        if re.search(r"(?<!\d)(19|20)\d\d(?!\d)", str(name)):
            notes.warn(
                f"{name!r} is not read as a period.", "If it is one, name it like the others."
            )


def _stacked(
    frame: pd.DataFrame, periods: _Periods, entities: pd.Series, kinds: pd.Series, time: str
) -> pd.DataFrame:
    """The values, with a row for each entity and period and a column for each variable and kind."""
    rows = pd.MultiIndex.from_arrays([entities, kinds])
    columns = pd.MultiIndex.from_tuples(list(periods.values()), names=[None, time])
    wide = pd.DataFrame(frame[list(periods)].to_numpy(float, na_value=float("nan")), rows, columns)
    long = wide.stack(time, future_stack=True).unstack(1).sort_index()
    return long.reindex(columns=pd.MultiIndex.from_product([columns.unique(0), kinds.unique()]))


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
