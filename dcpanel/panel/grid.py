"""Place the rows of a long frame on a grid of entities by periods."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from dcpanel.errors import DataError, DuplicateRows
from dcpanel.io.reshape import looks_wide
from dcpanel.panel.calendar import Calendar, build_calendar
from dcpanel.support.arrays import BoolArray, IntArray
from dcpanel.support.wording import call, counted, listing, show, suggestion

# A grid this large and this empty means that the entities do not share their times.
_SPARSE_CELLS = 3_000_000
_SPARSE_RATIO = 50  # cells per row of the data


@dataclass(frozen=True)
class Grid:
    """The labels of an (entities, periods) array."""

    entities: pd.Index
    calendar: Calendar

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.entities), len(self.calendar)

    def describe(self, cell: int) -> str:
        entity, period = divmod(int(cell), len(self.calendar))
        time = show(self.calendar.labels[period])
        return time if self.entities.name is None else f"{show(self.entities[entity])} at {time}"

    def shift(self, values: np.ndarray, lag: int, fill: object) -> np.ndarray:
        """`values` (..., periods) as they were `lag` steps earlier."""
        periods = len(self.calendar)
        has_no_gap = periods == self.calendar.ticks[-1] + 1
        if has_no_gap and 0 < abs(lag) < periods:
            shifted = np.empty_like(values)
            if lag > 0:
                shifted[..., :lag] = fill
                shifted[..., lag:] = values[..., :-lag]
            else:
                shifted[..., lag:] = fill
                shifted[..., :lag] = values[..., -lag:]
            return shifted
        earlier = self.calendar.earlier(lag)
        shifted = values.take(earlier, axis=-1)
        shifted[..., earlier < 0] = fill
        return shifted


@dataclass(frozen=True)
class Panel:
    """A frame and its grid. The frame is only ever read."""

    frame: pd.DataFrame
    grid: Grid
    rows: IntArray | None  # (N, T): the frame's row in each cell, or -1; None if in grid order
    time_codes: IntArray  # each row's position in `time_labels`
    time_labels: pd.Index

    @classmethod
    def of(
        cls,
        frame: pd.DataFrame,
        entity: Hashable | None,
        time: Hashable | None,
        freq: object = None,
        like: Calendar | None = None,
        placed: bool = True,
    ) -> Panel:
        """With `placed=False`, rows may repeat, and the panel can only evaluate a condition."""
        if frame.empty:
            raise DataError("The data have no rows. Check the filter or the file they came from.")
        entity_codes, entities = _factorize(key_column(frame, entity, "entity", 0))
        time_codes, labels = _factorize(key_column(frame, time, "time", 1), keep_order=True)
        if entities.name == labels.name:
            raise DataError(f"entity and time are both {labels.name!r}. Name two columns.")
        calendar, period = build_calendar(labels, freq, like)
        grid = Grid(entities, calendar)
        cells = entity_codes * len(calendar) + period[time_codes]
        return cls(frame, grid, _place(cells, grid) if placed else None, time_codes, labels)

    @classmethod
    def of_series(cls, frame: pd.DataFrame, times: pd.Index) -> Panel:
        """A frame of time series, as a panel with one nameless entity."""
        codes, labels = _factorize(pd.Series(times), keep_order=True)
        calendar, period = build_calendar(labels)
        grid = Grid(pd.Index([0]), calendar)
        return cls(frame, grid, _place(period[codes], grid), codes, labels)

    @property
    def exists(self) -> BoolArray:
        return np.ones(self.grid.shape, bool) if self.rows is None else self.rows >= 0

    @property
    def periods(self) -> IntArray:
        """Each row's place on the calendar."""
        return self.gather(np.indices(self.grid.shape)[1])

    @cached_property
    def names(self) -> list[Hashable]:
        """What a formula can refer to: the columns and the named index levels."""
        columns = self.frame.columns.tolist()
        return columns + [name for name in self.frame.index.names if name not in (None, *columns)]

    def column(self, name: Hashable) -> pd.Series:
        if name not in self._columns:  # pandas takes long to hand over a column
            self._columns[name] = column_of(self.frame, name)
        return self._columns[name]

    @cached_property
    def _columns(self) -> dict[Hashable, pd.Series]:
        return {}

    @cached_property
    def _gaps(self) -> IntArray:
        return np.flatnonzero(~self.exists)

    def spread(self, values: np.ndarray, fill: float) -> np.ndarray:
        """One value per row as an (N, T) array, which may be a view of the user's data."""
        if self.rows is None:
            return values.reshape(self.grid.shape)
        placed = values.take(self.rows)
        placed.put(self._gaps, fill)
        return placed

    def gather(self, values: np.ndarray) -> np.ndarray:
        """An (N, T) array as one value per row, in the frame's order."""
        if self.rows is None:
            return values.ravel()
        gathered = np.empty(len(self.frame), values.dtype)
        exists = self.exists
        gathered[self.rows[exists]] = values[exists]
        return gathered


def column_of(frame: pd.DataFrame, name: Hashable) -> pd.Series:
    """A column or index level of `frame`."""
    if name in frame.columns:
        column = frame[name]
        if isinstance(column, pd.DataFrame):
            raise DataError(f"The data have {column.shape[1]} columns named {name!r}. Rename them.")
        return column
    if name is not None and name in frame.index.names:
        return pd.Series(frame.index.get_level_values(name))
    known = [*frame.columns, *filter(None, frame.index.names)]
    raise DataError(f"The data have no column {name!r}. {suggestion(name, known)}")


def key_column(frame: pd.DataFrame, name: Hashable | None, role: str, level: int) -> pd.Series:
    if not isinstance(name, Hashable):
        raise DataError(f"{role} must be the name of one column, not a {type(name).__name__}.")
    if name is None:
        known = frame.index.nlevels == 2
        wanted = f"{role} column"
    else:
        known = name in frame or name in frame.index.names
        wanted = f"{role} column {name!r}"
    if not known and looks_wide(frame):
        raise DataError(
            f"The data have no {wanted}, and look wide ({listing(frame.columns)}). "
            f"{call('dc.to_long(data)')} gives one row per entity and period."
        )
    if name is not None:
        return column_of(frame, name)
    if frame.index.nlevels != 2:
        raise DataError(
            f"Name the {role} column with {role}=..., or give the data an (entity, time) index."
        )
    values = frame.index.get_level_values(level)
    return pd.Series(values, name=role if values.name is None else values.name)


def factorize(column: pd.Series, sort: bool = True) -> tuple[IntArray, pd.Index]:
    """As pandas does, but text reads as in a file: blank is missing, and padding means nothing."""
    codes, labels = pd.factorize(column, sort=sort)
    plain = labels.astype(labels.categories.dtype) if labels.dtype == "category" else labels
    if pd.api.types.infer_dtype(plain) == "string":
        bare = plain.str.strip()
        if bare.has_duplicates or "" in bare:
            merged, labels = pd.factorize(bare.where(bare != ""), sort=sort and plain is labels)
            codes = np.append(merged, -1)[codes]
    return codes, labels


def as_if_read(column: pd.Series) -> pd.Series:
    """With text as `factorize` has it, and whole numbers wide enough for arithmetic."""
    if column.dtype.kind in "iu" and column.dtype.itemsize < 8:
        return column.astype("int64" if isinstance(column.dtype, np.dtype) else "Int64")
    if pd.api.types.infer_dtype(column) in ("string", "categorical"):
        codes, labels = factorize(column, sort=False)
        if len(labels) < column.nunique():
            return pd.Series(
                labels.array.take(codes, allow_fill=True), column.index, name=column.name
            )
    return column


def _factorize(key: pd.Series, keep_order: bool = False) -> tuple[IntArray, pd.Index]:
    if isinstance(key.dtype, np.dtype) and key.dtype.kind == "i":
        values = key.to_numpy()
        low, high = int(values.min()), int(values.max())
        if high - low < len(values):  # counting is quicker than hashing
            offsets = values.astype(int) - low
            occurs = np.bincount(offsets) > 0
            labels = (np.flatnonzero(occurs) + low).astype(key.dtype)
            return (occurs.cumsum() - 1)[offsets], pd.Index(labels, name=key.name)
    try:
        codes, labels = factorize(key)
    except TypeError as error:
        raise DataError(
            f"The values of {key.name!r} cannot be put in order. Make them all text or all numbers."
        ) from error
    if codes.min() < 0:
        missing = np.flatnonzero(codes < 0)
        raise DataError(
            f"{key.name!r} is missing in {counted(len(missing), 'row')} (at position "
            f"{listing(missing)}). Fill it in, or drop them with data.dropna(subset={key.name!r})."
        )
    if isinstance(labels, pd.CategoricalIndex) and not (keep_order and labels.ordered):
        labels = labels.astype(labels.categories.dtype)
    return codes, labels.rename(key.name)


def _place(cells: IntArray, grid: Grid) -> IntArray | None:
    size = grid.shape[0] * grid.shape[1]
    if len(cells) == size and (cells[1:] > cells[:-1]).all():
        return None
    if size > max(_SPARSE_CELLS, _SPARSE_RATIO * len(cells)):
        raise DataError(
            f"{len(cells):,} rows are spread over {grid.shape[0]:,} entities and "
            f"{grid.shape[1]:,} distinct times, so the entities share few periods. Check the "
            "entity and time columns, set freq to group the times, or count each entity's time "
            "from its start."
        )
    rows = np.full(size, -1)
    rows[cells] = np.arange(len(cells))
    if np.count_nonzero(rows >= 0) < len(cells):
        repeated = np.flatnonzero(np.bincount(cells) > 1)
        examples = ", ".join(grid.describe(cell) for cell in repeated[:3])
        pair = "period" if grid.entities.name is None else "(entity, time) pair"
        raise DuplicateRows(
            f"Duplicate rows for {counted(len(repeated), pair)} at a step of "
            f"{grid.calendar.description}, such as {examples}."
        )
    return rows.reshape(grid.shape)
