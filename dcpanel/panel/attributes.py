"""Columns that describe entities, such as `green`, kept for `mean_group(by=...)`."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dcpanel.errors import DataError
from dcpanel.panel.grid import Panel, as_if_read, factorize
from dcpanel.support.arrays import BoolArray, IntArray
from dcpanel.support.wording import listing, show, suggestion


@dataclass(frozen=True)
class Attributes:
    """Each column's value per entity or, if it has no single one, an entity where it changes."""

    entities: pd.Index
    constant: dict[Hashable, pd.api.extensions.ExtensionArray]
    changing: dict[Hashable, object]
    is_partial: bool = False  # whether storing has left columns out

    @classmethod
    def of(cls, panel: Panel, cells: BoolArray) -> Attributes:
        """Summarize the frame over the sample `cells`, so that results need not hold it."""
        members = cells.any(axis=1)
        entities = panel.grid.entities[members]
        rows = np.flatnonzero(cells) if panel.rows is None else panel.rows[cells]
        counts = cells.sum(axis=1)[members]
        starts = np.cumsum(counts) - counts
        first_entity = entities[0]
        constant, changing = {}, {}
        unique_names = [name for name, times in Counter(panel.names).items() if times == 1]
        for name in unique_names:
            column = panel.column(name)
            if name == entities.name:
                constant[name] = entities.array
                continue
            try:
                # Most columns show within the first entity that they change.
                first = _comparable(column, rows[: counts[0]])
                if np.fmin.reduce(first) < np.fmax.reduce(first):
                    changing[name] = first_entity
                    continue
                values = _comparable(column, rows)
            except TypeError:  # cells such as lists cannot name a group
                continue
            low, high = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
            if (low < high).any():
                changing[name] = entities[int(np.argmax(low < high))]
            else:
                # A label may be filled in on only some of an entity's rows.
                filled = np.maximum.reduceat(np.where(np.isnan(values), -1, rows), starts)
                constant[name] = as_if_read(
                    pd.Series(column.array.take(filled, allow_fill=True))
                ).array
        return cls(entities, constant, changing)

    def among(self, members: BoolArray) -> Attributes:
        constant = {name: values[members] for name, values in self.constant.items()}
        return replace(self, entities=self.entities[members], constant=constant)

    def name_of(self, position: int) -> str:
        """An entity's name for use in a sentence: `BTC`, or `firm 7` where it is a number."""
        label = self.entities[position]
        return label if isinstance(label, str) else f"{self.entities.name} {show(label)}"

    def get(self, name: Hashable) -> pd.Series:
        if name in self.changing:
            raise DataError(
                f"{name!r} changes within an entity (such as {show(self.changing[name])}), so it "
                "cannot group or weight entities. Pass one value per entity instead, such as "
                f"data.groupby({self.entities.name!r})[{name!r}].first()."
            )
        if name not in self.constant and self.is_partial:
            raise DataError(
                f"This stored result has no column {name!r}. Pass its values in place of its name, "
                f"as in data.groupby({self.entities.name!r})[{name!r}].first(). Or store it with "
                f"save(path, keep=[{name!r}])."
            )
        if name not in self.constant:
            hint = suggestion(name, self.constant)
            raise DataError(f"The data had no column {name!r} with one value per entity. {hint}")
        return pd.Series(self.constant[name], index=self.entities, name=name)


def _comparable(column: pd.Series, rows: np.ndarray) -> np.ndarray:
    """Floats that are equal where the column's values are, and NaN where those are missing."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiub":
        return column.to_numpy()[rows].astype(float, copy=False)
    codes = factorize(column.take(rows), sort=False)[0]
    return np.where(codes < 0, np.nan, codes)


def sector_codes(attributes: Attributes, column: str) -> IntArray:
    """Each entity's group as a number. Every entity must have a group, and company in it."""
    option = f'within="{column}"'
    if column in attributes.changing:
        raise DataError(
            f"{option} needs one group for each entity, but {column} changes within "
            f"{show(attributes.changing[column])}. Give each entity one value, such as its first."
        )
    if column not in attributes.constant:
        hint = suggestion(column, attributes.constant)
        raise DataError(f"{option} names no column of the data. {hint}")
    codes = pd.factorize(attributes.get(column))[0]
    if (codes < 0).any():
        raise DataError(
            f"{option} needs a group for each entity, but {column} is missing for "
            f"{listing(attributes.entities[codes < 0])}. Fill it in, or use a subset."
        )
    is_alone = np.bincount(codes)[codes] == 1
    if is_alone.any():
        raise DataError(
            f"{option} would leave no instrument for an entity that is alone in its group: "
            f"{listing(attributes.entities[is_alone])}. Merge those groups with others, or leave "
            "them out with subset."
        )
    return codes
