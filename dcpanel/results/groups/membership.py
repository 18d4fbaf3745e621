"""Read `by=` and `weights=`: column names, or values keyed by entity."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dcpanel.errors import DataError
from dcpanel.panel.grid.attributes import Attributes
from dcpanel.support.arrays import BoolArray, FloatArray
from dcpanel.support.findings import Notes
from dcpanel.support.wording import counted, listing, show

ALL = "All"


@dataclass(frozen=True)
class Group:
    label: str
    family: int  # which of the groupings it comes from
    members: BoolArray


def read_groups(by: Any, attributes: Attributes, notes: Notes) -> list[Group]:
    """`All`, then each grouping's groups in turn."""
    groupings = [s for item in by_items(by) for s in per_entity(item, attributes, "group")]
    named = []
    for family, values in enumerate(groupings):
        if values.isna().any():
            notes.warn(
                f"{values.name} is missing for {counted(values.isna().sum(), 'entity')} "
                f"({listing(values.index[values.isna()])}), which count in {ALL} only."
            )
        named += [(family, label, members) for label, members in _levels(values)]

    labels = [ALL, *(label for _, label, _ in named)]
    groups = [Group(ALL, -1, np.ones(len(attributes.entities), bool))]
    for family, label, members in named:
        if labels.count(label) > 1:
            label = f"{groupings[family].name}={label}"
        if label in (group.label for group in groups):
            raise DataError(f"Two groupings would both give a group {label!r}. Rename one.")
        groups.append(Group(label, family, members))
    return groups


def read_entity_weights(weights: Any, attributes: Attributes) -> FloatArray:
    values, *others = per_entity(weights, attributes, "weights")
    numbers = pd.to_numeric(values, errors="coerce").to_numpy(float, na_value=np.nan)
    bad = ~(np.isfinite(numbers) & (numbers >= 0))
    if others or bad.any() or not numbers.any():
        culprits = f" They are not for {listing(values.index[bad])}." if bad.any() else ""
        raise DataError(
            f"weights must be one finite number per entity, none negative and not all zero."
            f"{culprits} A weight of 0 leaves an entity out."
        )
    return numbers


def by_items(by: Any) -> list[Any]:
    if by is None:
        return []
    return list(by) if isinstance(by, list | tuple | pd.Index) else [by]


def per_entity(item: Any, attributes: Attributes, default: str) -> list[pd.Series]:
    entities = attributes.entities
    if isinstance(item, pd.DataFrame):
        frame = item.set_index(entities.name) if entities.name in item.columns else item
        return [s for _, column in frame.items() for s in per_entity(column, attributes, default)]
    if isinstance(item, np.ndarray | set):
        raise DataError("Give column names, or a Series, dict or frame keyed by entity.")
    if not isinstance(item, pd.Series | Mapping):
        return [attributes.get(item)]

    values = pd.Series(item)
    values = values.rename(default if values.name is None else values.name)
    if values.index.has_duplicates:
        changing = values.groupby(level=0).nunique() > 1
        if changing.any():
            raise DataError(
                f"{values.name} changes within an entity (such as {show(changing.idxmax())}). "
                "Give one value per entity."
            )
        values = values.groupby(level=0).first()
    is_row_numbers = isinstance(values.index, pd.RangeIndex) and len(values) > 2 * len(entities)
    if is_row_numbers or not entities.isin(values.index).any():
        raise DataError(
            f"{values.name} must be keyed by entity ({listing(entities, 3)}), but its keys are "
            f"{listing(values.index, 3)}. Index it by entity, or pass a column's name."
        )
    return [values.convert_dtypes().reindex(entities)]


def _levels(values: pd.Series) -> list[tuple[str, BoolArray]]:
    codes, levels = pd.factorize(values, sort=True)
    if len(levels) and all(not isinstance(level, str) and level in (0, 1) for level in levels):
        names = {1: str(values.name), 0: f"non-{values.name}"}
        return [(names[int(levels[k])], codes == k) for k in np.argsort(list(levels))[::-1]]
    return [
        (show(int(level) if isinstance(level, float) and level.is_integer() else level), codes == k)
        for k, level in enumerate(levels)
    ]
