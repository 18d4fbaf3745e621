"""`to_long`: tables with entities or periods across the columns, as panels."""

import contextlib
import itertools
import re
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dcpanel.errors import DataError
from dcpanel.io.dates import YEAR, month_of, periods_of, unflagged
from dcpanel.io.frames import as_frame, holds_dates, on_repeats, with_one_date
from dcpanel.io.steps import AS_MONTHS, may_count_quarters
from dcpanel.support.findings import Notes
from dcpanel.support.validation import check_names
from dcpanel.support.wording import arg, listed, listing

_WITH_YEAR = re.compile(rf"([^\W\d]\D*?)[_ .]?({YEAR})")  # gdp_2013
_YEAR_NAME = re.compile(r"(?i)f?year|yr")
_YEAR_PREFIXES = ("x", "y", "yr", "year", "v")  # in Y2013 the letter does not name a variable
# For each column named by a period, its variable ("" if it names none) and that period.
_Periods = dict[Hashable, tuple[str, Any]]
_ENTITY = re.compile(
    r"(?i).*(countr|count[yi]|area|geo|region|state\b|province|city|location|econom(y|ies)|partner"
    r"|firm|compan|ticker|asset|entity|^iso).*"
)
_INDICATOR = re.compile(r"(?i).*(indicator|series|item|element|variable|subject|measure|descr).*")
_UNIT = re.compile(r"(?i).*(\bunit|scale|currency|adjust|freq|\bvalue$).*")
_FOOTNOTE = re.compile(r"(?i).*(note|estimate|comment|source|update|break|coverage|title|flag).*")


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
    check_names(chosen, frame.columns, f"In {arg(entity=...)}, there is no column")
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
        step = np.diff(sorted(order)).min()
        if len(months) < 12 / step and frame[left_out].select_dtypes("number").size:
            raise DataError(
                f"{listing(left_out)} may be months. Name them in English, or drop them."
            )
        notes.add(f"Columns that are not months or quarters are left out: {listing(left_out)}.")
    # The level of zeros leaves an index to unstack on where there are no keys.
    grid = frame.set_index([pd.Series(0, frame.index), *keys, years[0]])[list(months)].unstack()
    grid.columns = [f"{year}m{months[name]}" for name, year in grid.columns]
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
    if (copies := frame.duplicated()).any() and frame.drop(columns=list(periods)).notna().any(
        axis=None
    ):
        notes.add(f"A row that comes again is kept once: {listing(frame[copies].iloc[:, 0])}.")
        frame = frame[~copies]
    labels = _continued(frame.drop(columns=list(periods)).reset_index(drop=True), notes)
    periods = _one_column_each(frame, periods, notes)
    if labels.shape[1] == 0:
        labels = pd.DataFrame({"index": frame.index})
    check_names(stated, labels.columns, f"In {arg(indicator=...)}, there is no column")
    _refuse_unread_periods(labels)
    owner, indicator = entity_and_indicator(labels, chosen, stated, notes)
    keys = [n for n in labels if follows(labels, [n], owner) and n not in indicator]
    if left_out := [name for name in labels if name not in (*keys, *indicator)]:
        notes.add(f"Labels that vary within an entity are left out: {listing(left_out)}.")
    entities = group_numbers(labels, owner)
    kinds = indicator_names(labels, indicator, keys, notes)

    _, first_period = next(iter(periods.values()))
    time = time or ("year" if isinstance(first_period, int) else "date")
    long = _stacked(frame, periods, entities, kinds, time)
    is_numbered = not any(re.search("[A-Za-z]", str(name)) for name in periods)
    if is_numbered and may_count_quarters(long.index.unique(time)):
        raise DataError(
            f"The column names {AS_MONTHS} Rename them as in 2020Q1, 2020H1 or 2020-Jan."
        )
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


def _refuse_unread_periods(labels: pd.DataFrame) -> None:
    """A column of numbers with a year in its name may be a period in a form that is not known."""
    for name in labels.select_dtypes("float"):
        if re.search(r"(?<!\d)(19|20)\d\d(?!\d)", str(name)):
            raise DataError(f"{name!r} may be a period. Name it like the others, or drop it.")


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
            f"Drop them, or load the file with dc.read_table and its option {arg(missing=...)}."
        )


def _check_free(names: list[Any]) -> None:
    if twice := [name for name in names if names.count(name) > 1]:
        raise DataError(
            f"Two columns would be named {twice[0]!r}. Set value=, {arg(entity=...)} or "
            f"{arg(time=...)}."
        )


def entity_and_indicator(
    labels: pd.DataFrame, entity: Sequence[Hashable], stated: Sequence[Hashable], notes: Notes
) -> tuple[list[Hashable], list[Hashable]]:
    """The fewest columns of either kind that together tell all the rows apart.

    The `entity` and the `stated` indicator are the user's choices, and may be empty.
    """
    varying = [name for name, column in labels.items() if column.nunique(dropna=False) > 1]
    if not _tell_apart(labels, varying):
        example = listing(labels[labels.duplicated()].iloc[0])
        raise DataError(f"Two rows have the labels {example}. Add a column that tells them apart.")
    free = [n for n in varying if n not in (*entity, *stated) and not _FOOTNOTE.fullmatch(str(n))]
    named, units, others = _sort_by_name(free)
    likely = [name for name in others if _ENTITY.fullmatch(str(name))]

    # A label that is different in every row names an indicator only if there is one entity.
    has_one_entity = not (entity or likely) and follows(labels, others, [*stated, *named][:1])
    subjects = named if has_one_entity else _repeated(labels, named)
    indicators = _possible_indicators(labels, stated, subjects, units)
    if entity or has_one_entity:
        owners = [list(entity)]
    else:
        owners = _owners(labels, others, likely, bool(subjects))
    for indicator, keys in itertools.product(indicators, owners):
        if _tell_apart(labels, keys + indicator):
            return keys, indicator

    # No single column names the entity, so try several together, such as country and partner.
    candidates = others if stated else likely
    combined = [*entity, *(name for name in candidates if not follows(labels, [name], stated))]
    if len(combined) > 1:
        for indicator in indicators:
            if _tell_apart(labels, combined + indicator):
                notes.warn(
                    f"Each entity is a combination of {listing(combined)}.",
                    f"Join those columns before you fit, or list in {arg(indicator=...)} the ones "
                    "that say what is measured.",
                )
                return combined, indicator
    unplaced = [name for name in varying if not follows(labels, [name], [*entity, *stated])]
    raise DataError(
        f"It is not clear which of {listing(unplaced, 12)} name the entity and which the "
        f"indicator. Add them to {arg(entity=...)} or to {arg(indicator=...)}, each of which "
        "takes a list."
    )


def _sort_by_name(names: list[Hashable]) -> tuple[list[Hashable], list[Hashable], list[Hashable]]:
    """The columns whose names suggest an indicator, those that suggest a unit, and the others."""
    units = [name for name in names if _UNIT.fullmatch(str(name))]
    if len(names) == 2 and all(str(name).startswith("Unnamed") for name in names):
        indicators = names[1:]  # the IMF gives the country and then the indicator, without names
    else:
        indicators = [n for n in names if _INDICATOR.fullmatch(str(n)) and n not in units]
    others = [name for name in names if name not in (*indicators, *units)]
    return indicators, units, others


def _possible_indicators(
    labels: pd.DataFrame,
    stated: Sequence[Hashable],
    subjects: list[Hashable],
    units: list[Hashable],
) -> list[list[Hashable]]:
    """Ever longer lists of columns that could name the indicator. The units are added last."""
    columns = list(stated) or [*subjects[:1], *_clearest(labels, subjects[1:])]
    columns += _clearest(labels, units)
    return [columns[:count] for count in range(len(stated), len(columns) + 1)]


def _owners(
    labels: pd.DataFrame, others: list[Hashable], likely: list[Hashable], has_subject: bool
) -> list[list[Hashable]]:
    """The columns that could name the entity. Each fixes any coarser label, such as a region."""
    is_crossed = has_subject or any(  # the rows are over two thirds of a grid of two labels
        _tell_apart(labels, pair) and labels[list(pair)].nunique().prod() < 1.5 * len(labels)
        for pair in itertools.product(likely, _repeated(labels, others))
    )
    # Where countries are crossed with something else, a label for each row is only a key.
    rest = _repeated(labels, others) if is_crossed else others
    rest = [name for name in rest if labels[name].dtype.kind != "f"]
    return [
        [name]
        for name in (*likely, *rest)
        if follows(labels, likely or others[: others.index(name)], [name])
    ]


def indicator_names(
    labels: pd.DataFrame, columns: Sequence[Hashable], keys: Sequence[Hashable], notes: Notes
) -> pd.Series:
    """Each row's indicator. A later column, such as the unit, is added only where it must be.

    `keys` are the labels that describe the entity.
    """
    if not columns:
        return pd.Series("", labels.index)
    texts = labels.astype(object).astype(str).where(labels.notna(), "")
    names = texts[columns[0]]
    for column in (
        *columns[1:],
        *(n for n in labels if _UNIT.fullmatch(str(n)) and n not in (*keys, *columns)),
    ):
        is_needed = texts[column].groupby(names).transform("nunique") > 1
        names = names.where(~is_needed, names + " (" + texts[column] + ")")
    for column in labels:
        is_idle = column in keys or _FOOTNOTE.fullmatch(str(column)) or labels[column].is_unique
        kinds = labels[column].groupby(names).nunique()
        if (kinds > 1).any() and (_UNIT.fullmatch(str(column)) or not is_idle):
            notes.warn(
                f"The column {column!r} differs across the entities of {kinds.idxmax()!r}, so "
                "that indicator's values may not be comparable.",
                f"To keep them apart, add {column!r} to {arg(indicator=...)}.",
            )
    return names


def follows(labels: pd.DataFrame, columns: Sequence[Hashable], keys: Sequence[Hashable]) -> bool:
    """Whether `columns` are the same wherever the `keys` are."""
    return group_numbers(labels, [*keys, *columns]).max() == group_numbers(labels, keys).max()


def group_numbers(labels: pd.DataFrame, keys: Sequence[Hashable]) -> pd.Series:
    if not keys:
        return pd.Series(0, labels.index)
    return labels.groupby(list(dict.fromkeys(keys)), sort=False, dropna=False).ngroup()


def _tell_apart(labels: pd.DataFrame, keys: Sequence[Hashable]) -> bool:
    return group_numbers(labels, keys).is_unique


def _repeated(labels: pd.DataFrame, names: Sequence[Hashable]) -> list[Hashable]:
    return [name for name in names if not _tell_apart(labels, [name])]


def _clearest(labels: pd.DataFrame, names: Sequence[Hashable]) -> list[Hashable]:
    """Where columns group the rows alike, as a code and its description do, keep the wordiest."""

    def length(name: Hashable) -> float:
        return labels[name].astype(str).str.len().mean()

    alike: dict[tuple[int, ...], list[Hashable]] = {}
    for name in names:
        alike.setdefault(tuple(group_numbers(labels, [name])), []).append(name)
    return [max(same, key=length) for same in alike.values()]
