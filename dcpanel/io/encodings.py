"""Text in any encoding as a stream of UTF-8."""

from __future__ import annotations

import codecs
import io
import itertools
import re
from functools import partial
from typing import BinaryIO

from dcpanel.errors import DataError
from dcpanel.support.findings import Notes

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
            raise DataError(f"The file is not {encoding or marked} text. Set encoding=.") from error
    return _decode_legacy(content, notes)


def _decode_legacy(content: bytes, notes: Notes) -> str:
    """Text that is not UTF-8, in the Windows code page that suits it best."""
    from charset_normalizer import from_bytes

    before, *after = content.decode(errors="replace").split("\ufffd")
    if len(after) == 1 and not (before + after[0]).isascii():
        line = before.count("\n") + 1
        raise DataError(
            f"The file is UTF-8, except for a stray byte in line {line}. Correct that line, "
            "or set encoding=."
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
            "The file's encoding is not recognised. Set encoding=, or save the file as UTF-8."
        ) from error
    word = re.search(r"\w{0,12}[^\0-\x7f]\w{0,12}", text)
    example = word[0] if word else None
    notes.warn(
        f"The file is not UTF-8 and was read as {guess}, giving {example!r}.",
        "If that looks wrong, set encoding=.",
    )
    return text
