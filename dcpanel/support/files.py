"""Writing files so that a failure never leaves half of one."""

import codecs
import contextlib
import io
import os
import shutil
import time
import uuid
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import pandas as pd

from dcpanel.errors import DcpanelError

FilePath = str | os.PathLike[str] | IO[Any]  # where an export goes
_TEXT_STREAMS = (io.TextIOBase, codecs.StreamWriter, codecs.StreamReaderWriter)
_OUR_COMMENT = b"Written by dcpanel"
_ABANDONED = 30  # seconds after which a lock is taken to be that of a killed process


def replace_file(path: FilePath, content: str | bytes, encoding: str = "utf-8") -> Any:
    """Returns the file's path. An open file or buffer is written to, and returned still open."""
    data = content.encode(encoding) if isinstance(content, str) else content
    if isinstance(path, str | os.PathLike) or not hasattr(path, "write"):
        with replacing(as_path(path)) as (draft, target):
            draft.write_bytes(data)
        return target
    stream: IO[Any] = path
    mode = getattr(stream, "mode", "b")
    is_text = isinstance(stream, _TEXT_STREAMS) or (isinstance(mode, str) and "b" not in mode)
    if is_text and isinstance(content, bytes):
        raise DcpanelError('This format is not text. Give a BytesIO, or a file opened with "wb".')
    try:
        stream.write(content if is_text else data)
    except (OSError, ValueError) as error:
        raise DcpanelError(f"Cannot write to that file: {error}. Open it for writing.") from error
    return stream


def as_path(path: object) -> Path:
    if isinstance(path, pd.ExcelWriter):  # it passes for a path, and its workbook would be replaced
        raise DcpanelError("Only to_excel can write to an ExcelWriter. Give a path.")
    if not isinstance(path, str | os.PathLike):
        raise DcpanelError(f"Give the path of a file, and not a {type(path).__name__}.")
    return Path(path).expanduser()


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[tuple[Path, Path]]:
    """Yield a draft beside `path`, and the target that it replaces if the block succeeds."""
    target = as_path(path).resolve()
    draft = target.parent / f".{uuid.uuid4().hex}.tmp"
    try:
        if target.exists() and not target.is_file():
            raise OSError("it is not a regular file")
        # A draft can replace such a file, and root may write to it, so both must be asked.
        if target.exists() and not (target.stat().st_mode & 0o222 and os.access(target, os.W_OK)):
            raise OSError("it is read-only")
        try:
            yield draft, target
            if target.exists():
                shutil.copymode(target, draft)
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise DcpanelError(
            f"Cannot write {path}: {error.strerror or error}. "
            "Name a file in a folder that exists and that you may write to."
        ) from error


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """Let one process at a time read and rewrite `path`. Making a folder is atomic everywhere."""
    lock = path.resolve().with_name(f".{path.name}.lock")
    while True:
        try:
            lock.mkdir()
            break
        except FileExistsError:
            with contextlib.suppress(OSError):
                if time.time() - lock.stat().st_mtime > _ABANDONED:
                    lock.rmdir()
            time.sleep(0.01)
        except OSError:
            break  # the file cannot be written either, and `replacing` will say why
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            lock.rmdir()


def protect(path: FilePath, is_ours: Callable[[Path], bool], remedy: str = "") -> None:
    """Refuse a `path` that holds anything but an earlier file of this kind."""
    if not isinstance(path, str | os.PathLike) or not (file := as_path(path)).is_file():
        return
    if file.stat().st_size and not is_ours(file):
        raise DcpanelError(
            f"{path} holds other data or was edited, and that would be lost. Name another file, "
            f"or delete it first.{remedy}"
        )


def replace_office_file(path: FilePath, document: Any, remedy: str = "") -> None:
    """Save a workbook or a Word `document`, in place of one that we wrote and no one has edited.

    Both are zip archives. Ours carry a comment, which any program drops when it saves them again.
    """
    protect(path, lambda file: file.read_bytes().endswith(_OUR_COMMENT), remedy)
    document.save(buffer := io.BytesIO())
    with zipfile.ZipFile(buffer, "a") as archive:
        archive.comment = _OUR_COMMENT
    replace_file(path, buffer.getvalue())
