"""Arrays, labels and pandas objects as JSON data, and back. Decoding runs nothing that it reads.

Whatever JSON lacks becomes `{"$kind": parts}`. No dtype that needs pyarrow, or one version of
pandas, is written down, so a file opens wherever the package does.
"""

import datetime
import decimal
import re
import uuid
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

_MASKED = (
    "boolean",
    "Float32",
    "Float64",
    *(f"{u}Int{n}" for u in ("", "U") for n in (8, 16, 32, 64)),
)
# pandas does not export the type of the dtype that wraps numpy's.
_WRAPPED_DTYPE = type(pd.arrays.NumpyExtensionArray(np.zeros(0)).dtype)


class NotPlain(TypeError):
    """A value that has no plain form, such as a function."""


class Encoder:
    """Call it on a value. The arrays that the result refers to are collected in `arrays`."""

    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}
        self._names: dict[int, str] = {}  # the lags of a variable share one array

    def __call__(self, value: Any, path: str = "") -> Any:
        if isinstance(value, np.number | np.bool_):
            value = value.item()
        if value is None or isinstance(value, str | int | float):
            return value
        if isinstance(value, list):
            return [self(item, path) for item in value]
        if isinstance(value, dict) and all(isinstance(k, str) and k.isidentifier() for k in value):
            return {key: self(item, f"{path}.{key}") for key, item in value.items()}
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            return {"$array": self._name(value, path)}
        kind, *parts = _take_apart(value)
        return {f"${kind}": self(parts, path)}

    def _name(self, array: np.ndarray, path: str) -> str:
        """An array is named for its place in the data, such as `solution.resids`."""
        if id(array) not in self._names:
            name = re.sub(r"[^\w.]", "_", path.lstrip("."), flags=re.ASCII)
            name = f"{name}-{len(self.arrays)}" if name in self.arrays else name
            self._names[id(array)], self.arrays[name] = name, array
        return self._names[id(array)]


def decode(data: Any, array: Callable[[str], np.ndarray]) -> Any:
    """The value that an `Encoder` turned into `data`. `array` fetches one by its name."""
    if isinstance(data, list):
        return [decode(item, array) for item in data]
    if not isinstance(data, dict):
        return data
    if not any(key.startswith("$") for key in data):
        return {key: decode(item, array) for key, item in data.items()}
    ((kind, parts),) = data.items()
    return array(parts) if kind == "$array" else BUILDERS[kind[1:]](*decode(parts, array))


def is_plain(value: object) -> bool:
    try:
        Encoder()(value)
    except (NotPlain, RecursionError):
        return False
    return True


def _take_apart(value: Any) -> tuple[Any, ...]:
    """The kind of `value`, then the arguments from which its builder makes it again."""
    match value:
        case dict():
            return "mapping", list(value), list(value.values())
        case tuple():
            return "tuple", *value
        case set() | frozenset():
            return "set", *sorted(value, key=repr)
        case SimpleNamespace():
            return "namespace", vars(value)
        case range():
            return "whole numbers", value.start, value.stop, value.step
        case slice():
            return "slice", value.start, value.stop, value.step
        case np.ndarray():
            return "objects", value.shape, list(value.ravel())
        case pd.DataFrame():
            return "frame", value.index, value.columns, *(c.array for _, c in value.items())
        case pd.Series():
            return "series", value.index, value.name, value.array
        case pd.MultiIndex():
            value = value.remove_unused_levels()  # they would name rows that were left out
            return "coded levels", list(value.levels), list(value.codes), list(value.names)
        case pd.RangeIndex():
            return "range", value.start, value.stop, value.step, value.name
        case pd.Index():
            return "index", value.array, value.name
        case pd.api.extensions.ExtensionArray():
            return _take_column_apart(value)
    return _take_scalar_apart(value)


def _take_column_apart(column: Any) -> tuple[Any, ...]:
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        if not column.ordered:  # the order of the others can be that of the periods
            column = column.remove_unused_categories()
        return "categories", column.codes, column.categories, column.ordered
    if isinstance(dtype, pd.PeriodDtype):
        return "periods", column.asi8, dtype.name
    if isinstance(dtype, pd.DatetimeTZDtype):
        return "instants", column.tz_convert(None).to_numpy(), _zone(dtype.tz)
    if str(dtype) in _MASKED:
        return "masked", list(column), str(dtype)
    if isinstance(dtype, np.dtype | _WRAPPED_DTYPE):
        return "column", np.asarray(column)
    return "values", *(None if pd.isna(item) is True else item for item in column)


def _take_scalar_apart(value: Any) -> tuple[Any, ...]:
    if value is pd.NA:
        return ("missing",)
    if value is pd.NaT:
        return ("no time",)
    match value:
        case datetime.datetime() | datetime.timedelta() | pd.Period() | np.datetime64():
            return "item", pd.Series([value]).array
        case datetime.date():
            return "day", value.isoformat()
        case datetime.time():
            return "clock", value.isoformat()
        case pd.Interval():
            return "interval", value.left, value.right, value.closed
        case decimal.Decimal():
            return "decimal", str(value)
        case uuid.UUID():
            return "uuid", str(value)
        case bytes():
            return "bytes", value.hex()
    raise NotPlain(type(value).__name__)


def _zone(zone: Any) -> str | float:
    """A time zone's name, or its fixed offset in seconds."""
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return str(name)
    if (offset := zone.utcoffset(None)) is not None:
        return float(offset.total_seconds())
    return repr(zone).rpartition("zoneinfo/")[2].rstrip("')")  # dateutil's


def _instants(utc: np.ndarray, zone: Any) -> Any:
    zone = zone if isinstance(zone, str) else datetime.timezone(datetime.timedelta(seconds=zone))
    return pd.DatetimeIndex(utc).tz_localize("UTC").tz_convert(zone).array


def _objects(shape: tuple[int, ...], items: list[Any]) -> np.ndarray:
    return np.fromiter(items, dtype=object, count=len(items)).reshape(shape)


def _series(index: pd.Index | None, name: Any, column: Any) -> pd.Series:
    """pandas 3 would otherwise turn a column of objects into one of text."""
    return pd.Series(column, index, object if column.dtype.name == "object" else None, name)


def _frame(index: pd.Index, names: pd.Index, *columns: Any) -> pd.DataFrame:
    numbered = {k: _series(None, None, column) for k, column in enumerate(columns)}
    return pd.DataFrame(numbered, range(len(index))).set_axis(index).set_axis(names, axis=1)


BUILDERS: dict[str, Callable[..., Any]] = {
    "mapping": lambda keys, values: dict(zip(keys, values, strict=True)),
    "tuple": lambda *items: items,
    "set": lambda *items: frozenset(items),
    "namespace": lambda attributes: SimpleNamespace(**attributes),
    "whole numbers": range,
    "slice": slice,
    "objects": _objects,
    "frame": _frame,
    "series": _series,
    "coded levels": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    "range": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "index": lambda column, name: pd.Index(_series(None, name, column), tupleize_cols=False),
    "categories": pd.Categorical.from_codes,
    "periods": lambda ordinals, name: pd.arrays.PeriodArray(ordinals, pd.PeriodDtype(name)),
    "instants": _instants,
    # The look-up keeps a file from naming any other dtype.
    "masked": lambda items, name: pd.array(items, _MASKED[_MASKED.index(name)]),
    "column": lambda values: _series(None, None, values).array,
    "values": lambda *items: pd.Series(items).array,
    "missing": lambda: pd.NA,
    "no time": lambda: pd.NaT,
    "item": lambda column: column[0],
    "day": datetime.date.fromisoformat,
    "clock": datetime.time.fromisoformat,
    "interval": pd.Interval,
    "decimal": decimal.Decimal,
    "uuid": uuid.UUID,
    "bytes": bytes.fromhex,
}
