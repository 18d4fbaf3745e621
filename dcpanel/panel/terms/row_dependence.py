"""Find out, by trying it, what a term's value in one row depends on."""

import hashlib
from collections.abc import Callable, Sequence
from enum import Enum, auto
from typing import Any

import numpy as np
import pandas as pd

from dcpanel.formula.formulaic_api import unwrap
from dcpanel.panel.terms.functions import Categories
from dcpanel.support.arrays import IntArray

_SAMPLED = 2000  # rows in the trial on a random sample
_EXTREME = 20  # rows in each trial on the last, the smallest or the largest values
_COLUMNS_TRIED = 2  # numeric inputs whose smallest and largest values are tried
_RELATIVE_ROUNDING = 1e-9
_ROUNDING_NEAR_ZERO = 1e-10  # as a share of the largest value


class Reach(Enum):
    OWN_ROW = auto()
    OTHER_ROWS = auto()  # such as a mean or a rank
    OWN_ORDER = auto()  # the order of its own entity's rows
    ORDER = auto()  # the order of all rows, so it runs across entities


def reach(
    compute: Callable[[IntArray], Any], result: Any, inputs: Sequence[Any], entities: IntArray
) -> Reach:
    """`compute` gives the term from some of the rows, and `result` is the term from all of them.

    `inputs` are its columns, and `entities` each row's entity, in rising order.
    """
    size = len(entities)
    if size < 2:
        return Reach.OWN_ROW
    expected = _columns(result)

    def agrees(rows: IntArray) -> bool:
        try:
            found = _columns(compute(rows))
            return all(_same(a, b[rows]) for a, b in zip(found, expected, strict=True))
        except Exception:  # such as quantiles of too few rows
            return False

    generator = np.random.default_rng(0)
    # A mean, median or maximum of the smallest or largest values is far from that of all.
    numeric = [
        np.asarray(column) for column in inputs if np.ndim(column) == 1 and column.dtype == float
    ]
    ends = min(_EXTREME, size // 2)
    trials = [
        generator.choice(size, min(size, _SAMPLED), replace=False),
        np.arange(size - ends, size),
    ]
    for values in numeric[:_COLUMNS_TRIED]:
        order = np.argpartition(values, [ends - 1, size - ends])
        trials += [order[:ends], order[-ends:]]
    if all(map(agrees, trials)):
        return Reach.OWN_ROW
    if agrees(generator.permutation(size)):
        return Reach.OTHER_ROWS
    entities_reversed = np.argsort(-entities, kind="stable")
    return Reach.OWN_ORDER if agrees(entities_reversed) else Reach.ORDER


def fingerprint(inputs: Sequence[Any]) -> str:
    """Equal for equal columns, whatever their dtype."""
    digest = hashlib.sha256()
    for column in inputs:
        for values in _columns(column):
            codes = values if values.dtype.kind == "f" else pd.factorize(values)[0].astype(float)
            digest.update(np.ascontiguousarray(codes).tobytes())
    return digest.hexdigest()


def _columns(result: Any) -> list[np.ndarray]:
    bare = unwrap(result)[0]
    bare = bare.data if isinstance(bare, Categories) else bare
    if isinstance(bare, dict | pd.DataFrame):
        return [np.asarray(column) for key, column in bare.items() if not str(key).startswith("__")]
    values = np.asarray(bare)
    return list(values.T) if values.ndim == 2 else [values]


def _same(found: np.ndarray, expected: np.ndarray) -> bool:
    if found.dtype.kind in "fiub" and expected.dtype.kind in "fiub":
        noise = _ROUNDING_NEAR_ZERO * np.abs(expected[np.isfinite(expected)].astype(float)).max(
            initial=0
        )
        return np.allclose(found, expected, rtol=_RELATIVE_ROUNDING, atol=noise, equal_nan=True)
    return pd.Series(found, dtype=object).equals(pd.Series(expected, dtype=object))
