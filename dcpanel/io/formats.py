"""From a file to bytes or text: its size, compression, format and encoding.

`cells` and `typed` then read each format.
"""

from __future__ import annotations

import bz2
import codecs
import contextlib
import gzip
import io
import itertools
import lzma
import re
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, BinaryIO

from dcpanel.errors import DataError
from dcpanel.support.findings import Notes
from dcpanel.support.wording import arg, listing

MAX_TEXT_BYTES = 500_000_000  # text files, and workbooks once unpacked
MAX_BINARY_BYTES = 8_000_000_000  # Stata and Parquet, once unpacked
MAX_SHEET_CELLS = 50_000_000

_FILLED_CELL = re.compile(rb"""<(?:\w+:)?c\s[^>]*?\br=["']([A-Z]+)(\d+)["'][^>]*(?<!/)>""")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SAMPLE_BYTES = 2000  # searched for zero bytes, which mean UTF-16 or a binary file
_OTHER_SCRIPTS = ["cp1251", "cp1253", "cp932", "gb18030", "cp949", "cp950"]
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


def as_utf8(file: BinaryIO, encoding: str | None, notes: Notes) -> BinaryIO:
    """`file` itself if it is UTF-8 already, so that a large one is never held in memory."""
    if encoding in (None, "utf-8", "utf8") and _is_utf8(file):
        return file
    file.seek(0)
    return io.BytesIO(_decode(file.read(), encoding, notes).encode())


def _is_utf8(file: BinaryIO) -> bool:
    chunks = iter(partial(file.read, 1 << 20), b"")
    start = file.read(_SAMPLE_BYTES)
    try:
        return 0 not in start and all(codecs.iterdecode(itertools.chain([start], chunks), "utf-8"))
    except UnicodeError:
        return False


def _decode(content: bytes, encoding: str | None, notes: Notes) -> str:
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    start = content[:_SAMPLE_BYTES]
    if marked is None and start.count(0) > len(start) / 4:
        marked = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    if not (encoding or marked) and 0 in start:
        raise DataError(NOT_TEXT)
    try:
        return content.decode(encoding or marked or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding or marked:
            raise DataError(
                f"The file is not {encoding or marked} text. Set {arg(encoding=...)}."
            ) from error
    return _decode_legacy(content, notes)


def _decode_legacy(content: bytes, notes: Notes) -> str:
    """Text that is not UTF-8, in the Windows code page that suits it best."""
    from charset_normalizer import from_bytes

    before, *after = content.decode(errors="replace").split("\ufffd")
    if len(after) == 1 and not (before + after[0]).isascii():
        line = before.count("\n") + 1
        raise DataError(
            f"The file is UTF-8, except for a stray byte in line {line}. Correct that line, or "
            f"set {arg(encoding=...)}."
        )

    # Scattered accents fit several code pages equally well, and the Western one is likeliest.
    # Whole words of high bytes are another script, which a detector can tell.
    runs = re.findall(rb"[\x80-\xff]+", content)
    words = re.findall(rb"[\x80-\xff][\x40-\xff]*", content)
    scattered = sum(map(len, runs)) <= 2 * len(runs)
    match = None if scattered else from_bytes(b" ".join(words), cp_isolation=_OTHER_SCRIPTS).best()
    guess = match.encoding if match else "cp1252"
    try:
        text = content.decode(guess)
    except UnicodeError as error:
        raise DataError(
            f"The file's encoding is not recognised. Set {arg(encoding=...)}, or save the file as "
            "UTF-8."
        ) from error
    word = re.search(r"\w{0,12}[^\0-\x7f]\w{0,12}", text)
    example = word[0] if word else None
    notes.warn(
        f"The file is not UTF-8 and was read as {guess}, giving {example!r}.",
        f"If that looks wrong, set {arg(encoding=...)}.",
    )
    return text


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
