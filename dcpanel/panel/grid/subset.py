"""The `subset` argument: a condition as text, a mask, or a function of the frame."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dcpanel.errors import DataError, DuplicateRows
from dcpanel.io.frames import on_repeats
from dcpanel.panel.grid.conditions import evaluate_condition
from dcpanel.panel.grid.layout import Panel
from dcpanel.support.arrays import BoolArray
from dcpanel.support.findings import Notes
from dcpanel.support.wording import counted

DUPLICATES_SET_ASIDE = (
    "The data have duplicate rows, so the rows outside the subset are set aside first, "
    "and are not used for lags."
)


@dataclass(frozen=True)
class RowsByKey:
    """What a mask or a function chose, by entity and time, so that it can be saved and reused."""

    kept: pd.Series | None  # None if it is not known which rows were chosen
    unnamed: int = 0  # the rows of entities that it left out altogether, which a file only counts

    @classmethod
    def of(cls, panel: Panel, rows: BoolArray) -> RowsByKey:
        return cls(pd.Series(rows, _keys(panel)))

    def among(self, panel: Panel) -> BoolArray:
        if self.kept is not None:
            keys, named = _keys(panel), self.kept.index.unique(0)
            places = self.kept.index.get_indexer(keys)
            unknown = keys[places < 0].unique(0)
            if np.sum(places < 0) <= self.unnamed and not unknown.isin(named).any():
                return self.kept.to_numpy()[places] & (places >= 0)
        raise DataError(
            "The fit had a subset, and it is not known which of these rows belong to it. "
            "Give subset= again, or subset=None for all rows."
        )


def _keys(panel: Panel) -> pd.MultiIndex:
    entities = panel.gather(np.indices(panel.grid.shape, float)[0])
    levels = [panel.grid.entities, panel.time_labels]
    codes = [entities.astype(int), panel.time_codes]
    return pd.MultiIndex(levels, codes, verify_integrity=False)


def place_subset(
    frame: pd.DataFrame,
    entity: Hashable | None,
    time: Hashable | None,
    freq: Any,
    subset: Any,
    notes: Notes,
) -> tuple[Panel, BoolArray | None]:
    """The frame on its grid, and the rows of `subset`, which may choose among duplicates."""
    try:
        panel = Panel.of(frame, entity, time, freq)
    except DuplicateRows as error:
        if isinstance(subset, RowsByKey):
            raise
        if subset is None:
            raise DataError(f"{error} {_on_duplicates(frame, entity, time)}") from None
        rows = chosen_rows(Panel.of(frame, entity, time, freq, placed=False), subset)
        notes.add(DUPLICATES_SET_ASIDE)
        try:
            panel = Panel.of(frame[rows], entity, time, freq)
        except DuplicateRows as left:
            raise DataError(f"{left} {_on_duplicates(frame[rows], entity, time)}") from None
        return panel, np.ones(len(panel.frame), bool)
    return panel, chosen_rows(panel, subset)


def _on_duplicates(frame: pd.DataFrame, entity: Hashable | None, time: Hashable | None) -> str:
    keys = [name for name in (entity, time) if name is not None]
    if time is None or any(name not in frame.columns for name in keys):
        return "If a column tells them apart, use it in subset=."
    if not frame.duplicated(keys).any():
        return "Their times differ. Set a finer freq, or average the rows of each period."
    advice = on_repeats(frame, keys)
    if frame[frame.duplicated(keys, keep=False)].astype(str).duplicated(keep=False).all():
        return advice
    return (
        f"{advice} Make such a column part of the entity or the time, or use it in subset=. To "
        'make one entity of two columns, use data["id"] = data.groupby(["a", "b"]).ngroup().'
    )


def chosen_rows(panel: Panel, subset: Any) -> BoolArray | None:
    """For each row of the frame, whether `subset` keeps it; None if there is no subset."""
    if subset is None:
        return None
    if isinstance(subset, RowsByKey):
        return subset.among(panel)
    frame = panel.frame
    try:
        if isinstance(subset, str):
            mask = evaluate_condition(subset, panel)
        elif callable(subset):
            mask = subset(frame.copy(deep=False))
        else:
            mask = subset
        if isinstance(mask, pd.Series) and not mask.index.equals(frame.index):
            mask = mask.loc[frame.index]
        mask = pd.Series(mask)
    except DataError:
        raise
    except Exception as error:
        raise DataError(
            f"subset cannot be applied to the data ({type(error).__name__}: {error}). Give a "
            "condition on columns such as 'year >= 2000', or a mask with the data's index."
        ) from error
    if len(mask) != len(frame) or pd.api.types.infer_dtype(mask) != "boolean":
        raise DataError(
            f"subset must be True or False for each of the {len(frame):,} rows, but it "
            f"has {counted(len(mask), 'value')} of type {mask.dtype}. Write a comparison."
        )
    return mask.astype("boolean").to_numpy(bool, na_value=False, copy=True)
