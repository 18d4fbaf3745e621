"""A variable's values on the grid, as numbers or labels, and how data become either."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from dcpanel.errors import DataError
from dcpanel.formula.formulaic_api import unwrap
from dcpanel.formula.spec import Call, Variable
from dcpanel.panel.calendar import sides
from dcpanel.panel.grid import Grid, factorize
from dcpanel.panel.spatial import SpatialWeights
from dcpanel.panel.terms.functions import Categories
from dcpanel.support.arrays import BoolArray, FloatArray, IntArray
from dcpanel.support.findings import Notes
from dcpanel.support.wording import counted

_NUMBER_LIKE = r"\s*[-+$(<]?\s*[\d.,]*\d[\d.,' ]*(?:[eE][-+]?\d+)?[%)]?\s*"
_NUMERIC_OBJECTS = ("integer", "floating", "mixed-integer-float", "decimal", "empty")


@dataclass
class Learned:
    """What evaluation took from the estimation data, and reuses on new data."""

    transforms: dict[Call, dict[str, Any]] = field(default_factory=dict)
    levels: dict[Variable, pd.Index] = field(default_factory=dict)
    names: dict[str, Any] = field(default_factory=dict)  # the user's constants and functions
    columns: list[str] = field(default_factory=list)  # that the formula read
    # For each call whose value depends on other rows, a fingerprint of the rows that it had.
    across_rows: dict[Call, str] = field(default_factory=dict)
    weights: SpatialWeights | None = None
    trusted: bool = True  # false if the formula comes from a file, and so may not run any Python

    @property
    def from_other_rows(self) -> list[Call]:
        """The calls, such as `scale(x)`, whose value in a row depends on the others."""
        return [
            call for call, state in self.transforms.items() if state or call in self.across_rows
        ]

    def copy(self) -> Learned:
        """One that can learn more without changing this one."""
        parts = {name: copy.copy(value) for name, value in vars(self).items() if name != "weights"}
        return Learned(**parts, weights=self.weights)


@dataclass(frozen=True)
class Numbers:
    """A numeric variable, NaN where missing. `poly()` and splines have several columns."""

    columns: dict[object, FloatArray]  # each (N, T); the key None if there is just one
    present: BoolArray
    logical: bool = False

    @classmethod
    def single(cls, values: FloatArray, logical: bool = False) -> Numbers:
        return cls({None: values}, np.isfinite(values), logical)


@dataclass(frozen=True)
class Labels:
    """A variable that is not a number: categories, text or dates."""

    codes: IntArray  # (N, T), -1 where missing
    levels: pd.Index
    declared: bool  # by C() or by the column's dtype
    contrasts: Any = None

    @property
    def present(self) -> BoolArray:
        return self.codes >= 0

    @property
    def named_base(self) -> Any:
        """The level that the formula makes the base, if it names one."""
        base = getattr(self.contrasts, "base", getattr(self.contrasts, "reference", None))
        return base if pd.api.types.is_scalar(base) and base in self.levels else None


@dataclass(frozen=True)
class Shares:
    """A spatial lag of categories: the neighbours' share in each, once the levels are known."""

    labels: Labels
    weigh: Callable[[FloatArray], FloatArray]  # applies the operators to one dummy
    present: BoolArray

    def of(self, codes: IntArray | list[int]) -> FloatArray:
        """The neighbours' share (N, T) in the levels that have these `codes`."""
        return self.weigh(np.where(self.labels.present, np.isin(self.labels.codes, codes), np.nan))


Values = Numbers | Labels | Shares


class Converter:
    """Turns columns and the results of calls into `Values`, and reports what is not finite."""

    def __init__(self, grid: Grid, notes: Notes) -> None:
        self.grid, self.notes = grid, notes

    def from_result(self, result: Any, label: str, present: BoolArray) -> Values:
        def spread(values: np.ndarray, fill: object) -> np.ndarray:
            if len(values) != present.sum():
                raise ValueError("it does not give one value per row")
            placed = np.full(present.shape, fill, dtype=values.dtype)
            placed[present] = values
            return placed

        result, names, is_categories = unwrap(result)
        if is_categories:  # as formulaic's hashed() returns
            result = Categories(result)
        if isinstance(result, Categories):
            return _categories(result, spread)
        if isinstance(result, np.ndarray) and result.ndim == 2:
            result = pd.DataFrame(result, columns=names)
        if not isinstance(result, dict | pd.DataFrame):
            return self.from_series(pd.Series(result), label, spread, computed=True)
        columns = {
            key: self._finite(spread(np.asarray(column, dtype=float), np.nan), label, present)
            for key, column in result.items()
            if not str(key).startswith("__")
        }
        return Numbers(columns, all_finite(columns))

    def from_series(self, series: pd.Series, label: str, spread: Any, *, computed: bool) -> Values:
        plain = series.dtype == float
        kind = "floating" if plain else pd.api.types.infer_dtype(series)
        if kind != "boolean" and kind not in _NUMERIC_OBJECTS:
            codes, levels = _factorize(series)
            return Labels(spread(codes, -1), levels, declared=kind == "categorical")
        flat = series.to_numpy() if plain else series.to_numpy(float, na_value=np.nan)
        values = Numbers.single(spread(flat, np.nan), logical=kind == "boolean")
        if np.isfinite(flat).all():
            return values
        expected = spread(np.ones(len(flat), bool) if computed else ~np.isnan(flat), False)
        return replace(values, columns={None: self._finite(values.columns[None], label, expected)})

    def _finite(self, values: FloatArray, label: str, expected: BoolArray) -> FloatArray:
        """`values` with infinities made missing; warns if any `expected` cell is not finite."""
        bad = np.flatnonzero(expected & ~np.isfinite(values))
        if bad.size == 0:
            return values
        self.notes.warn(
            f"{label} is not finite in {counted(bad.size, 'row')} (first: "
            f"{self.grid.describe(bad[0])}, where it is {values.flat[bad[0]]}). "
            "It is treated as missing there.",
            kind=f"{label} is not finite",
        )
        return np.where(np.isfinite(values), values, np.nan)


def as_years(values: Values) -> Numbers | None:
    """Yearly dates as numbers, or None for other values. Stata's years are read as such dates."""
    if not isinstance(values, Labels):
        return None
    levels = values.levels
    if isinstance(levels, pd.DatetimeIndex):
        is_yearly = (levels.is_year_start & levels.is_normalized).all()
    else:
        is_yearly = isinstance(levels, pd.PeriodIndex) and levels.freqstr.startswith("Y")
    if not is_yearly:
        return None
    return Numbers.single(np.append(levels.year.to_numpy(float), np.nan)[values.codes])


def all_finite(columns: dict[object, FloatArray]) -> BoolArray:
    return reduce(np.logical_and, map(np.isfinite, columns.values()))


def _factorize(series: pd.Series) -> tuple[IntArray, pd.Index]:
    codes, levels = factorize(series)
    if levels.dtype.kind == "f" and (levels == np.round(levels)).all():
        levels = levels.astype("int64")
    return codes, levels


def _categories(categories: Categories, spread: Any) -> Labels:
    data = pd.Series(categories.data)
    if categories.levels is None:
        codes, levels = _factorize(data)
    else:
        levels = pd.Index(categories.levels)
        codes = levels.get_indexer(data)
    contrasts, base = categories.contrasts, getattr(categories.contrasts, "base", None)
    if isinstance(levels, pd.DatetimeIndex | pd.PeriodIndex) and isinstance(base, int | str):
        named = levels[np.logical_and(*sides(levels, base, "the base level"))]
        contrasts = replace(contrasts, base=named[0] if len(named) == 1 else base)
    return Labels(spread(codes, -1), levels, declared=True, contrasts=contrasts)


def refuse_disguised_numbers(label: str, values: Labels) -> None:
    """formulaic would quietly turn numbers stored as text into one dummy per number."""
    if values.levels.dtype.kind == "M":
        return
    texts = values.levels.astype(str)
    numeric = np.asarray(texts.str.fullmatch(_NUMBER_LIKE))
    if numeric.mean() >= 0.5:
        example = texts[~numeric][0] if not numeric.all() else texts[0]
        raise DataError(
            f"{label} holds numbers stored as text (such as {example!r}). Convert it with "
            f"pd.to_numeric, or load the file with dc.read_table. For categories, write C({label})."
        )
