"""Saved files and pickles. Both hold a result as the plain data that `schema` describes.

Results know nothing of this. Importing it gives them the means to be saved and pickled.
"""

import copyreg
from typing import Any

from dcpanel.errors import DcpanelError
from dcpanel.results.base import Result
from dcpanel.storage import older  # noqa: F401
from dcpanel.storage.archive import load, write
from dcpanel.storage.schema import RESULT, VERSION

__all__ = ["load"]


def _unpickle(version: int, data: dict[str, Any]) -> Any:
    if version > VERSION:
        raise DcpanelError("These results were saved by a later dcpanel. Upgrade to open them.")
    return RESULT.read(data, trusted=True)


_unpickle.__module__ = "dcpanel"  # the only name that a pickle holds, so it must not move
for _kind in RESULT.parts.values():
    copyreg.pickle(_kind.cls, lambda result: (_unpickle, (VERSION, RESULT.write(result, None))))
Result._write = staticmethod(write)
