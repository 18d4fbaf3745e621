"""Saved files of versions 1 to 3, in which every JSON object is `{kind: parts}`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from dcpanel.storage.archive import READERS
from dcpanel.storage.older.records import converted
from dcpanel.storage.plain import BUILDERS

_BUILDERS: dict[str, Callable[..., Any]] = {
    **BUILDERS,
    "levels": lambda *levels: pd.MultiIndex.from_arrays(levels),
    "set": lambda *items: list(items),
}


def _read(data: Any, array: Callable[[str], np.ndarray], trusted: bool) -> Any:
    if isinstance(data, list):
        return [_read(item, array, trusted) for item in data]
    if not isinstance(data, dict):
        return data
    ((kind, parts),) = data.items()
    if kind == "array":
        return array(str(parts))
    if isinstance(parts, list):
        return _BUILDERS[kind](*_read(parts, array, trusted))
    return converted(kind, {n: _read(part, array, trusted) for n, part in parts.items()}, trusted)


READERS.update(dict.fromkeys([1, 2, 3], _read))
