"""The largest files that are read, checked before anything is unpacked."""

from __future__ import annotations

import re
import zipfile
from pathlib import Path

from dcpanel.errors import DataError

MAX_TEXT_BYTES = 500_000_000  # text files, and workbooks once unpacked
MAX_BINARY_BYTES = 8_000_000_000  # Stata and Parquet, once unpacked
MAX_SHEET_CELLS = 50_000_000

_FILLED_CELL = re.compile(rb"""<(?:\w+:)?c\s[^>]*?\br=["']([A-Z]+)(\d+)["'][^>]*(?<!/)>""")


def check_size(size: int, kind: str) -> None:
    limit = MAX_TEXT_BYTES if kind in ("text", "Excel") else MAX_BINARY_BYTES
    if size > limit:
        raise DataError(
            f"The file holds {size / 1e6:,.0f} MB of data, over the limit of "
            f"{limit / 1e6:,.0f} MB for its format. Split it, or pass a frame from pandas."
        )


def check_workbook(path: Path) -> None:
    """A small workbook can unpack to gigabytes, or span billions of cells with two values."""
    if not zipfile.is_zipfile(path):
        return  # the old format holds at most 65,536 rows by 256 columns
    with zipfile.ZipFile(path) as archive:
        check_size(sum(member.file_size for member in archive.infolist()), "Excel")
        for member in archive.infolist():
            # Reading also catches a member that is larger than it claims to be.
            cells = [match.groups() for match in _FILLED_CELL.finditer(archive.read(member))]
            rows = max((int(row) for _, row in cells), default=0)
            columns = max(map(_column_number, {letters for letters, _ in cells}), default=0)
            if rows * columns > MAX_SHEET_CELLS:
                raise DataError(
                    f"A sheet spans {rows:,} rows by {columns:,} columns, over the "
                    f"limit of {MAX_SHEET_CELLS:,} cells. Delete stray cells, or save it as CSV."
                )


def _column_number(letters: bytes) -> int:
    """A is 1, Z is 26 and AA is 27."""
    return sum((letter - ord("A") + 1) * 26**k for k, letter in enumerate(reversed(letters)))
