"""Writing files so that a failure never leaves half of one."""

from __future__ import annotations

import contextlib
import os
import shutil
import time
import uuid
from collections.abc import Iterator
from pathlib import Path

from dcpanel.errors import DcpanelError

_ABANDONED = 30  # seconds after which a lock is taken to be that of a killed process


def replace_file(path: str | os.PathLike[str], content: bytes) -> Path:
    with replacing(path) as (draft, target):
        draft.write_bytes(content)
    return target


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[tuple[Path, Path]]:
    """Yield a draft beside `path`, and the target that it replaces if the block succeeds."""
    target = Path(path).expanduser().resolve()
    draft = target.parent / f".{uuid.uuid4().hex}.tmp"
    try:
        if target.exists() and not target.is_file():
            raise OSError("it is not a regular file")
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
