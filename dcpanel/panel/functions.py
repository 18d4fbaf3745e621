"""The functions that a formula can call: formulaic's, made safe, and the user's own."""

from __future__ import annotations

import pickle
import sys
from collections import ChainMap
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dcpanel.formula.formulaic_api import TRANSFORMS, stateful_transform


@dataclass(frozen=True)
class Categories:
    """What `C()` returns. Encoding waits until the sample, and so the levels, are known."""

    data: Any
    contrasts: Any = None
    levels: Any = None


class Remembered(dict[str, Any]):
    """The user's functions and constants that a formula used, kept for `predict`."""

    def __reduce__(self) -> tuple[Any, ...]:
        # A lambda or a module must not stop the estimates from being saved.
        return Remembered, ({name: value for name, value in self.items() if _pickles(value)},)


def caller_scope() -> Mapping[str, Any]:
    """The names visible where the public function that calls this one was called."""
    frame = sys._getframe(2)
    return ChainMap(dict(frame.f_locals), frame.f_globals)


def _pickles(value: object) -> bool:
    if getattr(value, "__module__", None) == "__main__":
        return False  # it would pickle, but not load in another script
    try:
        pickle.dumps(value)
    except Exception:
        return False
    return True


def _skipping_missing(transform: Callable[..., Any]) -> Callable[..., Any]:
    """formulaic's version turns a whole column to NaN on one value such as log(0)."""

    @stateful_transform
    def apply(data: Any, *args: Any, _state: Any = None, **options: Any) -> pd.Series:
        values = np.asarray(data, dtype=float)
        finite, result = np.isfinite(values), np.full(len(values), np.nan)
        result[finite] = transform(values[finite], *args, _state=_state, **options)
        return pd.Series(result)

    return apply


FUNCTIONS: dict[str, Any] = {
    **TRANSFORMS,
    **{name: _skipping_missing(TRANSFORMS[name]) for name in ("scale", "center", "standardize")},
    "C": Categories,
    "sqrt": np.sqrt,
    "log1p": np.log1p,
}
