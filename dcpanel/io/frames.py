"""Accept data in the forms that users have them."""

import os
import re
from typing import Any

import pandas as pd

from dcpanel.errors import DataError, warn
from dcpanel.io.codes import PARTS
from dcpanel.io.dates import local_times, looks_like_date, parse_dates, split_years
from dcpanel.io.fred import UNUSED_CODES, as_levels
from dcpanel.io.reader import read_table
from dcpanel.support.wording import listing

_YEARS = range(1700, 2200)


def as_frame(data: Any, role: str) -> pd.DataFrame:
    """A pandas frame from a pandas or polars frame, or from a file's path."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        return data.to_frame()
    if isinstance(data, str | os.PathLike):
        frame = read_file(data)
        if UNUSED_CODES in frame.attrs:
            warn(as_levels())
        return frame

    import narwhals

    frame = narwhals.from_native(data, pass_through=True)
    if isinstance(frame, narwhals.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, narwhals.DataFrame):
        raise DataError(
            f"{role} must be a pandas or polars frame or the path of a file, "
            f"not {type(data).__name__}."
        )
    try:
        return frame.to_pandas()
    except ImportError:  # that route needs pyarrow
        columns = pd.DataFrame(frame.to_dict(as_series=False))
    for name, dtype in frame.schema.items():
        if isinstance(dtype, narwhals.Enum):  # its order decides the base level
            columns[name] = pd.Categorical(columns[name], dtype.categories, ordered=True)
    return columns


def read_file(path: str | os.PathLike[str]) -> pd.DataFrame:
    """`read_table`, with errors that say that the options they suggest belong to `read_table`."""
    try:
        return read_table(path)
    except DataError as error:
        if not os.path.isfile(path):
            raise
        advice = "Options for reading go to dc.read_table. Call it first, and pass its result."
        message, *lines = str(error).split("\n")
        raise DataError("\n".join([f"{message} {advice}", *lines])) from None


def holds_dates(values: pd.Index | pd.Series) -> bool:
    kind = pd.api.types.infer_dtype(values)
    if kind == "string":
        return all(looks_like_date(text.strip()) for text in values.dropna()[:20])
    return kind in ("datetime64", "datetime", "date", "period")


def as_days(values: Any, name: object) -> pd.DatetimeIndex:
    """Dates in any form as local calendar days. A period gives its last day."""
    index = pd.Index(values)
    if index.hasnans:
        raise DataError(
            f"{name!r} must hold a date in every row. Fill in or drop the rows that lack one."
        )
    if not holds_dates(index) and pd.to_numeric(index, errors="coerce").isin(_YEARS).all():
        index = pd.PeriodIndex(index.astype(int).astype(str), freq="Y")
    is_text = pd.api.types.infer_dtype(index) == "string"
    if not holds_dates(index) or (is_text and split_years(index.unique()) is not None):
        raise DataError(
            f"{name!r} must hold a date or a calendar year in every row, but has "
            f"{listing(index[:1])}. Make dates with pd.to_datetime and its format=, such as "
            '"%Y%m". For fiscal years, give their last days.'
        )
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp(how="end")
    elif is_text:
        codes, texts = pd.factorize(index.str.strip())
        index = parse_dates(texts, name)[codes]
    return local_times(index).tz_localize(None).normalize().as_unit("us")


def dated(data: Any, role: str, *, first_of_several: bool = False) -> pd.DataFrame:
    """`data` with its dates as the index."""
    frame = as_frame(data, role)
    if frame.index.nlevels > 1 or holds_dates(frame.index):
        frame = frame.reset_index(allow_duplicates=True)
    frame = with_one_date(frame)
    found = [name for name, column in frame.items() if holds_dates(column)]
    if not found:  # a year that recurs is only a part of the date
        found = [name for name, each in frame.items() if _kind(each) == "y" and each.is_unique]
    found = [name for name in found if str(name).lower() == "date"] or found
    if not found or (len(found) > 1 and not first_of_several):
        have = f"several ({listing(found)})" if found else "none"
        raise DataError(f"{role} must have one column or index of dates, but it has {have}.")
    return frame.drop(columns=found[0]).set_axis(as_days(frame[found[0]], found[0]).rename("date"))


def with_one_date(frame: pd.DataFrame) -> pd.DataFrame:
    """Without the parts of its date, or the dates of each series."""
    if "date" in frame.columns.to_flat_index() and PARTS in frame.attrs:
        frame = frame.drop(columns=frame.attrs[PARTS], errors="ignore")
    return on_own_dates(frame)


def on_own_dates(frame: pd.DataFrame) -> pd.DataFrame:
    """Series that stand side by side, each with a column of dates, are joined on those dates."""
    kinds = "".join(_kind(column) for _, column in frame.items())
    # Each series has its dates before its numbers, its dates after them, or its years before them.
    layout = next((f for f in ("dn+", "n+d", "yn+") if re.fullmatch(f"({f}){{2,}}", kinds)), None)
    if layout is None:
        return frame
    series = []
    for run in re.finditer(layout, kinds):
        part = frame.iloc[:, slice(*run.span())].dropna(how="all")
        times = part.pop(part.columns[-1 if layout == "n+d" else 0])
        series.append(part.set_axis(as_days(times, times.name)))
    if any(each.index.has_duplicates for each in series):
        return frame
    joined = pd.concat(series, axis=1, sort=True).rename_axis("date")
    if layout == "yn+":
        joined.index = joined.index.year.rename("year")
    return joined.reset_index()


def _kind(column: pd.Series) -> str:
    """The first letter of dates, years, words or numbers."""
    if holds_dates(column):
        return "d"
    if column.dtype.kind not in "if":
        return "w"
    is_named = str(column.name).lower().startswith("year")
    return "y" if is_named and column.dropna().isin(_YEARS).all() else "n"


def on_repeats(frame: pd.DataFrame, keys: list[Any]) -> str:
    """What to do about the rows of `frame` that have the same `keys`, without losing data."""
    rows = frame[frame.duplicated(keys, keep=False)].head(1000).astype(str)
    differing = [
        n for n in rows.columns if rows.duplicated([*keys, n]).sum() < rows.duplicated(keys).sum()
    ]
    if labels := [name for name in differing if frame[name].dtype.kind != "f"] or differing:
        return f"They differ in {listing(labels)}, so dropping some would lose data."
    return "They are exact copies, which drop_duplicates() removes."
