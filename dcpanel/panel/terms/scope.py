"""The user's own constants and functions, which a formula may name.

A result keeps copies of them, so that later changes in the user's script do not reach it.
"""

import io
import pickle
import re
import sys
from collections import ChainMap
from collections.abc import Iterable, Iterator, Mapping
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from dcpanel.errors import FormulaError
from dcpanel.formula.spec import Call, ModelFormula, Name, variables_in


def caller_scope() -> Mapping[str, Any]:
    """The names visible where the public function that calls this one was called."""
    frame = sys._getframe(2)
    return ChainMap(dict(frame.f_locals), frame.f_globals)


def frozen(value: Any) -> Any:
    """A deep copy. A script's function or class is copied with the constants that it reads."""
    if isinstance(value, str | int | float | ModuleType):
        return value
    try:
        return pickle.loads(as_bytes(value) or b"")
    except Exception:
        return value


def snapshot(frame: pd.DataFrame) -> pd.DataFrame:
    """A copy that later changes to `frame` do not reach. From pandas 3 on it costs nothing."""
    return frame.copy(deep=int(pd.__version__.partition(".")[0]) < 3)


def as_bytes(value: Any) -> bytes | None:
    """None if it cannot be copied, as an open connection cannot."""
    import cloudpickle

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, part: Any) -> Any:
            """cloudpickle tags a script's class, and on loading overwrites the class with that tag.

            Without the tag, which is the last argument but one, it makes a new class.
            """
            reduced = super().reducer_override(part)
            if isinstance(part, type) and reduced is not NotImplemented and len(reduced) > 2:
                make, (*arguments, _tag, extra), *rest = reduced
                return make, (*arguments, None, extra), *rest
            return reduced

    stream = io.BytesIO()
    try:
        Pickler(stream).dump(value)
    except Exception:
        return None
    return stream.getvalue()


def words_in(texts: Iterable[object]) -> set[str]:
    """Whatever could be a name in those of `texts` that are text, or containers of it."""
    words: set[str] = set()
    for text in texts:
        if isinstance(text, str):
            words.update(re.findall(r"\w+", text))
        elif isinstance(text, Mapping):
            words |= words_in([*text, *text.values()])
        elif isinstance(text, list | tuple):
            words |= words_in(text)
    return words


def scope_of_refit(
    old: ModelFormula,
    new: ModelFormula,
    changes: Mapping[str, Any],
    remembered: Mapping[str, Any],
    present: Mapping[str, Any],
) -> Mapping[str, Any]:
    """The names that a refit can use.

    Terms kept from the `old` formula get the `remembered` values. Text that is typed in `changes`
    gets the `present` ones. A name that would need both values is refused.
    """
    before = set(_calls(old))
    typed = changes.get("formula") or ""
    retyped = typed.replace(" ", "")
    kept = {c for c in _calls(new) if c in before and c.label.replace(" ", "") not in retyped}
    fresh = words_in([typed]) & _names(set(_calls(new)) - kept)
    fresh |= words_in(changes.get(option) for option in ("factors_from", "cce_averages"))
    changed = {
        name: present[name]
        for name in fresh & set(remembered)
        if name in present and not _same(remembered[name], present[name])
    }
    ambiguous = set(changed) & _names(kept)
    if ambiguous:
        name = min(ambiguous)
        user = next(call for call in _calls(new) if call in kept and name in _names([call]))
        raise FormulaError(
            f"{name} has changed since the fit. The new terms would use its new value, and "
            f"{user.label} would use its old one. Write the whole formula, or give the new value "
            "another name."
        )
    return ChainMap(changed, dict(remembered), present)  # type: ignore[arg-type]


def _calls(formula: ModelFormula) -> Iterator[Call]:
    return (each for each in variables_in(formula.all_terms) if isinstance(each, Call))


def _names(calls: Iterable[Call]) -> set[str]:
    parts = (part for call in calls for part in call.parts)
    return {part.text.partition(".")[0] for part in parts if isinstance(part, Name)}


def _same(remembered: Any, present: Any) -> bool:
    try:
        if remembered is present or np.array_equal(remembered, present):
            return True
        return (as_bytes(remembered) or 0) == as_bytes(frozen(present))
    except Exception:
        return False
