"""Tell a file's format by its first bytes, and unpack it if it is compressed."""

from __future__ import annotations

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
from dcpanel.io import limits
from dcpanel.io.encodings import NOT_TEXT
from dcpanel.support.wording import listing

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
                limits.check_size(target.tell(), kind)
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
        raise DataError(f"{what} {listing(names, 12) or 'none'}. Choose one with sheet=.")
    return found[0]
