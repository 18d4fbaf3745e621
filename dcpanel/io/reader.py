"""`read_table`, through which every data file is read."""

import difflib
import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from pathlib import Path

import pandas as pd

from dcpanel.errors import DataError, DcpanelError
from dcpanel.io.bulk import read_in_bulk
from dcpanel.io.cells import counts_from_1904, sheet_rows, text_rows
from dcpanel.io.codes import split_key, with_dates, without_gap_codes, without_totals
from dcpanel.io.columns import Conventions, convert_all, raw_columns, settled_marks
from dcpanel.io.formats import as_utf8, check_size, check_workbook, format_of, unpacked
from dcpanel.io.fred import APPLIED_CODES, UNUSED_CODES, apply_codes
from dcpanel.io.structure import Body, Where, find_table
from dcpanel.io.typed import OWN_DATES, read_typed
from dcpanel.support.files import as_path
from dcpanel.support.findings import Notes
from dcpanel.support.validation import check_choice, check_names
from dcpanel.support.wording import arg, listed, listing, suggestion


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | int | None = None,
    header: int | None = None,
    rows: tuple[int, int] | None = None,
    names: Sequence[str] | None = None,
    block: int | str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    missing: Collection[str] | Mapping[str, Collection[str]] = (),
    text: Collection[str] = (),
    transform: bool = False,
) -> pd.DataFrame:
    """Read a table, as people save and download them, into a clean frame.

    It reads text, workbooks, Stata, Parquet, Feather, SPSS, SAS and R files, compressed or not.
    The options are needed only where an error or a warning asks for them.

    Parameters
    ----------
    path
        The file to read.
    sheet
        A workbook's sheet, an archive's file or an R file's frame, by name or position from 0.
    header
        The line with the column names, counting from 1.
    rows
        The first and the last line of the data, counted in the same way.
    names
        Column names, for a file without them.
    block
        One of several tables in the file, by position from 0 or by words of its title.
    encoding, delimiter, decimal, dayfirst
        The text's encoding (such as "cp1250"), the character between cells (such as ";"), the
        decimal mark ("." or ","), and whether 01/02/2020 is 1 February (True) or 2 January.
    missing
        Further codes that stand for a missing value, such as "-999". A dict gives them by column,
        and `{"x": []}` says that `x` has none.
    text
        Columns to keep as text.
    transform
        Apply the transformation codes of a FRED-MD file.

    Returns
    -------
    DataFrame
        Its `attrs["notes"]` list the routine steps, such as skipping a title or converting dates.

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
    by_column = dict(missing) if isinstance(missing, Mapping) else {}
    missing = [] if by_column else [str(value) for value in listed(missing)]
    by_column = {name: [str(value) for value in listed(each)] for name, each in by_column.items()}
    text = [str(name) for name in listed(text)]
    file = _existing_file(path)
    if isinstance(names, str):
        raise DataError(f"{arg(names=...)} takes a list, with one name for each column.")
    names = None if names is None else [str(name) for name in listed(names)]
    where = Where(header, names, block, _lines(rows))
    given = Conventions(delimiter, decimal, dayfirst, missing, text, by_column)
    notes = Notes()
    kind = "text"
    codes: dict[str, int] = {}
    try:
        with unpacked(file, sheet) as table:
            kind = format_of(table)
            check_size(table.stat().st_size, kind)
            if kind in ("text", "Excel"):
                frame, body = _read_cells(table, kind, sheet, encoding, where, given, notes)
                frame = split_key(without_totals(frame, notes), notes)
                codes = body.codes
                if declared := listing(body.missing):
                    notes.add(f"The file says that these values mean missing: {declared}.")
            elif rows is not None:
                raise DataError(f"A {kind} file has no lines. Remove rows, and slice the frame.")
            else:
                frame = read_typed(table, kind, sheet, given, notes)
            check_names(text, frame.columns, f"In {arg(text=...)}, there is no column")
            check_names(by_column, frame.columns, f"In {arg(missing=...)}, there is no column")
            from_1904 = kind == "Excel" and counts_from_1904(table)
            frame = with_dates(frame, given, notes, from_1904, kind not in OWN_DATES)
        frame = without_gap_codes(frame, given, notes)
        if transform:
            frame = apply_codes(frame, codes, notes)
    except DcpanelError as error:
        raise DataError(f"{file.name}: {error}") from None
    except Warning:  # the user's filter has turned a warning into an error
        raise
    except MemoryError:
        raise DataError(f"There is not enough free memory to read {file.name}. Split it.") from None
    except Exception as error:  # each library has its own errors for a damaged file
        raise DataError(
            f"{file.name} cannot be read as {kind} ({type(error).__name__}: {error}). If it is "
            "damaged or protected, save it again as CSV, Excel, Stata or Parquet."
        ) from error
    if codes and not transform:
        notes.add(
            "FRED-MD's transformation codes were not applied.",
            f"Set {arg(transform=True)} to apply them.",
        )
    frame.attrs["notes"] = [str(note) for note in notes if not note.serious]
    if dayfirst is not None:  # for `to_long`, which reads the column names
        frame.attrs["dayfirst"] = dayfirst
    if codes:
        frame.attrs[APPLIED_CODES if transform else UNUSED_CODES] = codes
    return frame


def _lines(rows: object) -> tuple[int, int] | None:
    match rows:
        case None:
            return None
        case (Integral() as first, Integral() as last) if 1 <= int(first) <= int(last):
            return int(first), int(last)
    raise DataError(f"rows takes the first and the last line, such as (5, 120), not {rows!r}.")


def _existing_file(path: str | os.PathLike[str]) -> Path:
    file = as_path(path)
    if not file.is_file():
        nearby = [other.name for other in file.parent.glob("*") if other.is_file()]
        nearby = difflib.get_close_matches(file.name, nearby)
        hint = suggestion(file.name, nearby) if nearby and not file.is_dir() else "Name a file."
        raise DataError(f"There is no file {path}. {hint}")
    return file


def _read_cells(
    file: Path,
    kind: str,
    sheet: str | int | None,
    encoding: str | None,
    where: Where,
    given: Conventions,
    notes: Notes,
) -> tuple[pd.DataFrame, Body]:
    if kind == "Excel":
        check_workbook(file, notes)
        rows = sheet_rows(file, sheet, notes)
    else:
        content = as_utf8(file.read_bytes(), encoding, notes)
        if read := read_in_bulk(content, where, given, notes):
            return read
        rows, delimiter = text_rows(content, given.delimiter)
        given = replace(given, delimiter=delimiter)
    body = find_table(rows, where, notes)
    columns = raw_columns(body, replace(given, declared=body.missing))
    return pd.DataFrame(convert_all(columns, settled_marks(columns), notes)), body
