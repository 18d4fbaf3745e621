"""From a file to bytes or text: its size, compression, format and encoding.

`cells` and `typed` then read each format.
"""

import bz2
import contextlib
import gzip
import lzma
import re
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import IO

from dcpanel.errors import DataError
from dcpanel.support.findings import Notes
from dcpanel.support.wording import arg, listing

MAX_TEXT_BYTES = 500_000_000  # text files, and workbooks once unpacked
MAX_BINARY_BYTES = 8_000_000_000  # Stata and Parquet, once unpacked
MAX_SHEET_CELLS = 50_000_000

_FILLED_CELL = re.compile(rb"""<(?:\w+:)?c\s[^>]*?\br=["']([A-Z]+)(\d+)["'][^>]*(?<!/)>""")
_ERROR_CELL = re.compile(rb"<v>(#[A-Z/0]+[!?]?)</v>")
_UNSAVED_FORMULA = re.compile(rb"</f>(?:<v ?/>|<v></v>)?</c>")
NOT_TEXT = "This is not a text table. Save it as CSV, Excel, Stata or Parquet."
_ZIP = b"PK\x03\x04"
_TAR_MARK = slice(257, 262)  # where a tar archive says "ustar"
_SIGNATURES = {
    "Excel": (_ZIP, b"\xd0\xcf\x11\xe0"),
    "Parquet": (b"PAR1",),
    "Feather": (b"ARROW1", b"FEA1"),
    "Stata": (b"<stata_dta>",),
    "SPSS": (b"$FL2", b"$FL3"),
    "SAS": (bytes(12) + b"\xc2\xea\x81\x60", b"HEADER RECORD*******LIB"),
    "R": (b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n", b"X\n\0\0\0"),
}
_REFUSED = {
    "HDF5": b"\x89HDF",
    "MATLAB": b"MATLAB ",
    "EViews": b"New MicroTSP Workfile",
    "SQLite": b"SQLite format 3",
    "PDF": b"%PDF-",
    "NumPy": b"\x93NUMPY",
    "Python pickle": (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"),
    "7z": b"7z\xbc\xaf",
    "RAR": b"Rar!\x1a",
    "Zstandard": b"\x28\xb5\x2f\xfd",
    "HTML": (b"<!DOCTYPE html", b"<!doctype html", b"<html"),
}
_DESCRIPTION = re.compile(r"(?i)(^|/)(meta|readme)[^/]*$")  # often beside an archive's one table
_OPENERS = {b"\x1f\x8b": gzip.open, rb"BZh\d1AY": bz2.open, b"\xfd7zXZ": lzma.open}


def check_size(size: int, kind: str) -> None:
    limit = MAX_TEXT_BYTES if kind in ("text", "Excel") else MAX_BINARY_BYTES
    if size > limit:
        raise DataError(
            f"The file holds {size / 1e6:,.0f} MB of data, over the limit of "
            f"{limit / 1e6:,.0f} MB for its format. Split it, or pass a frame from pandas."
        )


def check_workbook(path: Path, notes: Notes) -> None:
    """A small workbook can unpack to gigabytes, or span billions of cells with two values."""
    if not zipfile.is_zipfile(path):
        return  # the old format holds at most 65,536 rows by 256 columns
    with zipfile.ZipFile(path) as archive:
        check_size(sum(member.file_size for member in archive.infolist()), "Excel")
        # Reading also catches a member that is larger than it claims to be.
        for content in map(archive.read, archive.infolist()):
            cells = _FILLED_CELL.findall(content)
            rows = max((int(row) for _, row in cells), default=0)
            columns = max(map(_column_number, {letters for letters, _ in cells}), default=0)
            if rows * columns > MAX_SHEET_CELLS:
                raise DataError(
                    f"A sheet spans {rows:,} rows by {columns:,} columns, over the "
                    f"limit of {MAX_SHEET_CELLS:,} cells. Delete stray cells, or save it as CSV."
                )
            # The library gives both of these as empty cells.
            if errors := sorted({error.decode() for error in _ERROR_CELL.findall(content)}):
                notes.add(f"The workbook's errors are read as missing: {listing(errors)}.")
            if _UNSAVED_FORMULA.search(content):
                notes.warn(
                    "The workbook has formulas without a saved value, which are read as missing.",
                    "Open it in a spreadsheet, and save it again.",
                )


def _column_number(letters: bytes) -> int:
    """A is 1, Z is 26 and AA is 27."""
    return sum((letter - ord("A") + 1) * 26**k for k, letter in enumerate(reversed(letters)))


def as_utf8(content: bytes, encoding: str | None, notes: Notes) -> bytes:
    import chardet

    era, size = chardet.EncodingEra.MODERN_WEB, len(content) + 1
    found = encoding or chardet.detect(content, encoding_era=era, max_bytes=size)["encoding"]
    if found is None:
        raise DataError(NOT_TEXT)
    try:
        text = content.decode(found)
    except (UnicodeError, LookupError) as error:
        raise DataError(f"The file is not {found} text. Set {arg(encoding=...)}.") from error
    if not (encoding or text.isascii() or found.lower().startswith("utf")):
        word = next(word for word in text.split() if not word.isascii())[:40]
        notes.warn(
            f"The file is not UTF-8 and was read as {found}, giving {word!r}.",
            f"If that looks wrong, set {arg(encoding=...)}.",
        )
    return content if found in ("ascii", "utf-8") else text.encode()


def format_of(file: Path) -> str:
    """A key of `_SIGNATURES`, or "text"."""
    start = _start(file)
    for name, signature in _REFUSED.items():
        if start.startswith(signature):  # type: ignore[arg-type]
            raise DataError(
                f"The file is in {name} format, which dcpanel cannot read. Save its table as CSV, "
                "Excel, Stata or Parquet."
            )
    if start[_TAR_MARK] == b"ustar":
        raise DataError("This is a tar archive. Unpack it, and give the path of the table inside.")
    for name, signatures in _SIGNATURES.items():
        if start.startswith(signatures):
            return name
    return "Stata" if file.suffix.lower() == ".dta" else "text"  # old Stata files have no signature


@contextlib.contextmanager
def unpacked(file: Path, member: str | int | None) -> Iterator[Path]:
    """`file` itself, or a temporary copy of the table that it holds."""
    with contextlib.ExitStack() as stack:
        start = _start(file)
        opener = next((each for magic, each in _OPENERS.items() if re.match(magic, start)), None)
        names = _members(file) if start.startswith(_ZIP) else []
        source: IO[bytes]
        if opener:
            name = file.stem
            source = stack.enter_context(opener(file))  # type: ignore[operator]
        elif names:
            tables = [n for n in names if member is not None or not _DESCRIPTION.search(n)] or names
            name = chosen(tables, member if names[1:] else None, "The archive holds")
            archive = stack.enter_context(zipfile.ZipFile(file))
            source = stack.enter_context(archive.open(name))
        else:
            yield file
            return
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        copy = Path(folder, "table.dta" if name.lower().endswith(".dta") else "table")
        _copy(source, copy)
        yield copy


def _copy(source: IO[bytes], copy: Path) -> None:
    """Stops as soon as the limit for the file's kind is passed, whatever size it claims."""
    try:
        copy.write_bytes(source.read(1 << 10))
        kind = format_of(copy)
        with copy.open("ab") as target:
            while chunk := source.read(1 << 20):
                target.write(chunk)
                check_size(target.tell(), kind)
    except (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile) as error:
        raise DataError(
            f"The compressed file is cut short or damaged ({error}). {NOT_TEXT}"
        ) from error


def _members(file: Path) -> list[str]:
    """The files in a zip archive; none if it is a workbook."""
    with zipfile.ZipFile(file) as archive:
        names = archive.namelist()
    if any(name in ("[Content_Types].xml", "mimetype") or name.startswith("xl/") for name in names):
        return []
    return [
        name
        for name in names
        if not (name.endswith("/") or PurePosixPath(name).name.startswith("."))
    ]


def _start(file: Path) -> bytes:
    with file.open("rb") as stream:
        return stream.read(512)


def chosen(names: list[str], wanted: str | int | None, what: str) -> str:
    """The one of `names` that `sheet=` picks, by its name, its file name or its position."""
    found = [n for k, n in enumerate(names) if wanted in (None, k, n, PurePosixPath(n).name)]
    if len(found) != 1:
        raise DataError(f"{what} {listing(names, 12) or 'none'}. Choose one with {arg(sheet=...)}.")
    return found[0]
