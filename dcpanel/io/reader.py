"""`read_table`: the one door for files."""

from __future__ import annotations

import os
from collections.abc import Collection
from pathlib import Path

import pandas as pd

from dcpanel.dates.parse import looks_like_date, parse_dates
from dcpanel.errors import DataError, DcpanelError, require
from dcpanel.findings import Notes
from dcpanel.io import limits
from dcpanel.io.cells import sheet_rows, text_rows
from dcpanel.io.columns import Conventions, typed_frame, with_dates
from dcpanel.io.fred import apply_codes
from dcpanel.io.structure import find_table
from dcpanel.validation import check_choice, check_names
from dcpanel.wording import suggestion

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | int | None = None,
    header: int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    missing: Collection[str] = (),
    text: Collection[str] = (),
    transform: bool = False,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Stata or Parquet file, as people save them, into a clean frame.

    The options are needed only where an error or a warning asks for them. What was skipped
    or converted without doubt is listed in the frame's `attrs["notes"]`.

    Parameters
    ----------
    sheet
        A workbook's sheet, by name or by position from 0.
    header
        The line with the column names, counting from 1.
    encoding, delimiter, decimal, dayfirst
        Such as "cp1250", ";", "," and True.
    missing
        More values that mark a gap, such as "-999".
    text
        Columns to keep as text.
    transform
        Apply the transformation codes of a FRED-MD file.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "gdp.csv")
    ...     _ = path.write_text("GDP\\n\\nid;month;gdp\\n007;2020m1;1.234,5\\nSource: made up")
    ...     dc.read_table(path)
        id      month     gdp
    0  007 2020-01-01  1234.5
    """
    check_choice("decimal", decimal, (None, ".", ","))
    check_choice("dayfirst", dayfirst, (None, True, False))
    file, notes, codes = Path(path).expanduser(), Notes(), {}
    missing, text = ([*map(str, [v] if isinstance(v, str) else v)] for v in (missing, text))
    if not file.is_file():
        nearby = [other.name for other in file.parent.glob("*") if other.is_file()]
        hint = suggestion(file.name, nearby) if nearby and not file.is_dir() else "Name a file."
        raise DataError(f"There is no file {path}. {hint}")
    try:
        with file.open("rb") as stream:
            start = stream.read(16)
        if start.startswith((b"PAR1", b"<stata_dta>")) or file.suffix.lower() == ".dta":
            limits.check_size(file.stat().st_size, limits.MAX_BINARY_BYTES)
            given = Conventions(None, decimal, dayfirst, missing, text)
            frame = _tidy(_parquet(file) if start.startswith(b"PAR1") else _stata(file), given)
        else:
            limits.check_size(file.stat().st_size, limits.MAX_TEXT_BYTES)
            if start.startswith(_ZIP):
                limits.check_workbook(file)
            if start.startswith((_ZIP, _OLD_EXCEL)):
                rows = sheet_rows(file, sheet, notes)
            else:
                rows, delimiter = text_rows(file.read_bytes(), encoding, delimiter, notes)
            body = find_table(rows, header, notes)
            given = Conventions(delimiter, decimal, dayfirst, missing, text)
            frame, codes = typed_frame(body, given, notes), body.codes
        check_names(text, frame.columns, "text= names no column")
        frame = with_dates(frame, given, notes)
        frame = apply_codes(frame, codes, notes) if transform else frame
    except DcpanelError as error:
        raise DataError(f"{file.name}: {error}") from None
    except Exception as error:  # each library has its own errors for a damaged file
        raise DataError(
            f"{file.name} cannot be read ({type(error).__name__}: {error}). If it is damaged, "
            "compressed or protected, save it again as CSV, Excel, Stata or Parquet."
        ) from error
    frame.attrs = {"notes": [str(note) for note in notes if not note.serious]}
    return frame


def _parquet(file: Path) -> pd.DataFrame:
    metadata = require("pyarrow.parquet", "Reading Parquet").read_metadata(file)
    groups = (metadata.row_group(k).total_byte_size for k in range(metadata.num_row_groups))
    unpacked = max(sum(groups), 8 * metadata.num_rows * metadata.num_columns)
    limits.check_size(unpacked, limits.MAX_BINARY_BYTES)
    frame = pd.read_parquet(file)
    return frame.reset_index(drop=frame.index.names == [None] and frame.index.dtype.kind == "i")


def _stata(file: Path) -> pd.DataFrame:
    """Value labels replace the numbers only where every value has one."""
    frame = pd.read_stata(file, convert_categoricals=False)
    try:
        labelled = pd.read_stata(file).select_dtypes("category")
    except ValueError:  # two values share a label
        return frame
    for name, column in labelled.items():
        if all(isinstance(label, str) for label in column.cat.categories):
            frame[name] = column
    return frame


def _tidy(frame: pd.DataFrame, given: Conventions) -> pd.DataFrame:
    """Typed formats keep their types, but their text and dates get the same care."""
    for name, column in frame.items():
        kind = pd.api.types.infer_dtype(column)
        if kind == "string":
            column = column.str.strip()
            column = column.mask(column.isin(["", *given.missing]))
            texts = pd.Index(column.dropna().unique())
            if len(texts) and name not in given.text and all(map(looks_like_date, texts)):
                dates = parse_dates(texts, name, given.dayfirst).array
                column = pd.Series(dates.take(texts.get_indexer(column), allow_fill=True))
        elif kind in ("date", "datetime64"):
            column = pd.to_datetime(column).dt.as_unit("us")
        elif column.dtype.kind in "if":
            column = column.mask(column.isin(pd.to_numeric(list(given.missing), errors="coerce")))
        frame[name] = column
    return frame
