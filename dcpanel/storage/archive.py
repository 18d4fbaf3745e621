"""The file that `save` writes: a zip archive of `result.json` and named `.npy` arrays."""

import functools
import json
import os
import zipfile
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dcpanel.errors import DataError, DcpanelError
from dcpanel.results.base import Result
from dcpanel.storage.plain import Encoder, NotPlain, decode
from dcpanel.storage.schema import RESULT, VERSION
from dcpanel.support.files import as_path, protect, replacing
from dcpanel.support.validation import check_flag

FORMAT = "dcpanel-result"
_CONTENTS = "result.json"
_MOST_INFLATION = 200  # `write` does not compress; this allows for a file that was zipped again

# By version: from a file's JSON, its arrays and whether it is trusted, to its result.
READERS: dict[int, Callable[[Any, Callable[[str], np.ndarray], bool], Any]] = {
    VERSION: lambda data, array, trusted: RESULT.read(decode(data, array), trusted)
}


def load(path: str | os.PathLike[str], *, trusted: bool = False) -> Any:
    """Open a result that `save` wrote.

    Parameters
    ----------
    path
        The saved file.
    trusted
        Let the stored formula, subset and options run any Python, and call your functions.
        Otherwise they may use only columns, stored constants, operators and harmless functions,
        and `predict` and refits refuse anything else.

    Returns
    -------
    Result
        It is of the class that was saved, such as `FitResults`.

    Examples
    --------
    >>> import tempfile
    >>> res = dc.fit("log(GSP) ~ log(EMP)", dc.datasets.munnell(), entity="STATE", time="YR")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     dc.load(res.save(f"{folder}/states.dcp")).nobs
    816
    """
    check_flag("trusted", trusted)
    file = as_path(path)
    if not file.is_file():
        raise DataError(f"There is no file {path}. Name one that save() wrote.")
    try:
        with file.open("rb") as stream:
            start = stream.read(64)
        if not start.startswith(b"PK"):
            raise _foreign(path, is_pickle=start.startswith(b"\x80"))
        with zipfile.ZipFile(file) as archive:
            result = _read(archive, path, file.stat().st_size, trusted)
        if not isinstance(result, Result):
            raise _foreign(path)
    except DcpanelError:
        raise
    except MemoryError:
        raise DataError(
            f"There is not enough free memory to open {path}, which holds "
            f"{file.stat().st_size / 1e6:,.0f} MB. Free some, or open it on a larger machine."
        ) from None
    except PermissionError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}. Check its permissions.") from error
    except Exception as error:  # zipfile, json, numpy and pandas each have their own errors
        raise DataError(
            f"{path} is cut short, damaged or unreadable ({type(error).__name__}: {error}). "
            "Copy it again, or fit and save again."
        ) from error
    return result


def write(result: Result, path: str | os.PathLike[str], columns: Sequence[Hashable]) -> Path:
    """Of the entities' columns, the file gets only these `columns`."""
    protect(path, _is_a_saved_result)
    encode = Encoder()
    try:
        described = encode(RESULT.write(result, columns))
    except NotPlain as error:
        raise DataError(
            f"Values of type {error} cannot be saved. Convert them to text, numbers or dates, "
            "and fit again."
        ) from None
    content = {"format": FORMAT, "version": VERSION, "result": described}
    with replacing(path) as (draft, target), zipfile.ZipFile(draft, "w") as archive:
        archive.writestr(_CONTENTS, json.dumps(content))
        for name, array in encode.arrays.items():
            if array.dtype.kind == "f":  # a cleared value leaves its sign on the zero
                array = np.asarray(array + 0.0)
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)
    return target


def _read(archive: zipfile.ZipFile, path: object, size: int, trusted: bool) -> Any:
    unpacked = sum(member.file_size for member in archive.infolist())
    if _CONTENTS not in archive.namelist() or unpacked > _MOST_INFLATION * size:
        raise _foreign(path)
    # zipfile checks a member only once it is read to its end. A damaged header could make numpy
    # stop early, or ask for any amount of memory.
    if (damaged := archive.testzip()) is not None:
        raise zipfile.BadZipFile(f"{damaged} fails its checksum")
    content = json.loads(archive.read(_CONTENTS))
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise _foreign(path)
    if content["version"] > VERSION:
        raise DataError(f"{path} was saved by a later dcpanel. Upgrade to open it.")

    @functools.cache
    def array(name: str) -> np.ndarray:
        with archive.open(f"{name}.npy") as member:
            return np.lib.format.read_array(member, allow_pickle=False)

    return READERS[content["version"]](content["result"], array, trusted)


def _foreign(path: object, is_pickle: bool = False) -> DataError:
    advice = "Give the path of a saved result."
    if is_pickle:
        advice = (
            "It looks like a pickle. If you trust it, open it with pickle.load and call save()."
        )
    return DataError(f"{path} is not a dcpanel result that save() wrote. {advice}")


def _is_a_saved_result(file: Path) -> bool:
    """Even one that is cut short. An archive opens with the name of its first member."""
    with file.open("rb") as stream:
        return _CONTENTS.encode() in stream.read(64)
