"""Formats whose columns have types already: Stata, Parquet, Feather, SPSS, SAS and R."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dcpanel.errors import require
from dcpanel.io.cells import as_text
from dcpanel.io.columns import Conventions, visible
from dcpanel.io.dates import looks_like_date, parse_dates, split_years
from dcpanel.io.formats import check_size, chosen
from dcpanel.support.findings import Notes

OWN_DATES = ("Stata", "SPSS", "SAS", "R")  # whose numbers never count from 1970 unless they say so
_MONTHLY = ["MONYY", "YYMM", "YYMMN", "YYMON", "MMYY", "YYQ", "MOYR", "QYR"]  # beside pyreadstat's
_FURTHER_DATES = [
    f"{name}{width}{end}" for name in _MONTHLY for width in ("", *range(4, 12)) for end in ("", ".")
]
_SHARED_LABEL = "{!r} keeps its numeric codes, because two of them have the same value label."


def read_typed(
    file: Path, kind: str, sheet: str | int | None, given: Conventions, notes: Notes
) -> pd.DataFrame:
    readers = {
        "R": lambda: _r_frame(file, sheet),
        "Stata": lambda: _stata(file, notes),
        "SPSS": lambda: _spss(file, notes),
        "SAS": lambda: _sas(file),
        "Parquet": lambda: _parquet(file),
        "Feather": lambda: require("pyarrow.feather", "Reading Feather").read_feather(file),
    }
    return _tidy(readers[kind](), given)


def _stata(file: Path, notes: Notes) -> pd.DataFrame:
    with pd.read_stata(file, convert_categoricals=False, iterator=True) as reader:
        reader.variable_labels()  # which reads the header
        # pandas knows neither the left-aligned formats, nor the clock with leap seconds.
        reader._fmtlist = [re.sub("^%-?tC", "%tc", f).replace("%-", "%") for f in reader._fmtlist]
        frame = reader.read()

    def labelled(names: list[str]) -> dict[str, pd.Series]:
        try:
            return dict(
                pd.read_stata(file, columns=names, convert_dates=False)
                .select_dtypes("category")
                .items()
            )
        except ValueError:  # two values share a label, in one of these columns
            if len(names) > 1:
                return labelled(names[::2]) | labelled(names[1::2])
            notes.add(_SHARED_LABEL.format(names[0]))
            return {}

    return _with_labels(frame, labelled(list(frame.columns)))


def _spss(file: Path, notes: Notes) -> pd.DataFrame:
    frame, facts = require("pyreadstat", "Reading SPSS").read_sav(
        file, extra_date_formats=_FURTHER_DATES
    )
    labelled = {}
    for name, labels in facts.variable_value_labels.items():
        values = frame[name].astype(pd.CategoricalDtype(ordered=True))
        try:
            labelled[name] = values.cat.rename_categories(labels)
        except ValueError:
            notes.add(_SHARED_LABEL.format(name))
    return _with_labels(frame, labelled)


def _sas(file: Path) -> pd.DataFrame:
    library = require("pyreadstat", "Reading SAS")
    with file.open("rb") as stream:
        is_transport = stream.read(6) == b"HEADER"
    read = library.read_xport if is_transport else library.read_sas7bdat
    return read(file, extra_date_formats=_FURTHER_DATES)[0]


def _r_frame(file: Path, sheet: str | int | None) -> pd.DataFrame:
    rdata = require("rdata", "Reading R data")
    classes = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "Date": lambda days, _: pd.to_datetime(days, unit="D").to_numpy(),
        "POSIXct": _r_times,
        **dict.fromkeys(("tbl_df", "data.table"), rdata.conversion.dataframe_constructor),
    }
    content = file.read_bytes()
    parsed = rdata.parser.parse_data(content, extension=".rda" if content[:2] == b"RD" else ".rds")
    held = rdata.conversion.convert(parsed, classes, default_encoding="utf-8")
    objects = held if isinstance(held, dict) else {sheet: held}
    frames = {str(name): each for name, each in objects.items() if isinstance(each, pd.DataFrame)}
    positions = {str(k): name for k, name in enumerate(frames)}  # the command line gives text
    wanted = None if sheet is None else positions.get(str(sheet), str(sheet))
    frame = frames[chosen(list(frames), wanted, "The file's R data frames:")].rename(columns=str)
    return frame.reset_index(drop=frame.index.astype(str).str.isdigit().all())


def _r_times(seconds: Any, attributes: Mapping[str, Any]) -> np.ndarray:
    """As the clock shows them in their own zone."""
    zone = str(next(iter(attributes.get("tzone", [])), "")) or "UTC"
    return pd.to_datetime(seconds, unit="s", utc=True).tz_convert(zone).tz_localize(None).to_numpy()


def _with_labels(frame: pd.DataFrame, labelled: dict[str, pd.Series]) -> pd.DataFrame:
    """Value labels replace the numbers only where every value has one."""
    for name, column in labelled.items():
        if all(isinstance(label, str) for label in column.cat.categories):
            frame[name] = column
    return frame


def _parquet(file: Path) -> pd.DataFrame:
    metadata = require("pyarrow.parquet", "Reading Parquet").read_metadata(file)
    groups = (metadata.row_group(k).total_byte_size for k in range(metadata.num_row_groups))
    unpacked = max(sum(groups), 8 * metadata.num_rows * metadata.num_columns)
    check_size(unpacked, "Parquet")
    return pd.read_parquet(file)


def _tidy(frame: pd.DataFrame, given: Conventions) -> pd.DataFrame:
    """Typed formats keep their types, but their text and dates get the same care."""
    frame = frame.reset_index(drop=frame.index.names == [None] and frame.index.dtype.kind == "i")
    for name, column in frame.items():
        if column.dtype.kind in "iu":  # Stata's bytes would overflow in arithmetic
            column = column.astype(float if column.hasnans else "int64")
        elif isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind == "f":
            column = column.astype(float)
        kind = pd.api.types.infer_dtype(column)
        if kind == "string":
            column = _tidy_text(column, given)
        elif kind == "date":
            column = pd.Series(
                np.array(column.astype(object).where(column.notna(), None), "datetime64[us]")
            )
        elif kind == "datetime64":
            column = pd.to_datetime(column).dt.as_unit("us")
        elif column.dtype.kind in "if":
            column = column.mask(
                column.isin(pd.to_numeric(given.missing_in(name), errors="coerce"))
            )
            if name in given.text:
                column = column.map(as_text, na_action="ignore")
        frame[name] = column
    return frame


def _tidy_text(column: pd.Series, given: Conventions) -> pd.Series:
    """The column without padding and gap codes, and as dates if all its cells are dates."""
    cleaned = {text: visible(text.strip()) for text in column.dropna().unique()}
    column = column.map(cleaned).astype(column.dtype)
    column = column.mask(column.isin(["", *given.missing_in(column.name)]))
    texts = pd.Index(column.dropna().unique())
    if texts.empty or column.name in given.text:
        return column
    if not all(map(looks_like_date, texts)) or split_years(texts) is not None:
        return column
    dates = parse_dates(texts, column.name, given.dayfirst).array
    return pd.Series(dates.take(texts.get_indexer(column), allow_fill=True))
