"""The `subset` argument: a condition as text, a mask, or a function of the frame."""

from __future__ import annotations

import re
from typing import Any

import pandas as pd

from dcpanel.arrays import BoolArray
from dcpanel.dates.parse import looks_like_date, parse_dates
from dcpanel.errors import DataError
from dcpanel.panel.layout import Panel
from dcpanel.wording import counted


def chosen_rows(panel: Panel, subset: Any) -> BoolArray | None:
    """For each row of the frame, whether `subset` keeps it; None if there is no subset."""
    if subset is None:
        return None
    frame = panel.frame
    try:
        if isinstance(subset, str):
            mask = _evaluate(panel, subset)
        else:
            mask = subset(frame.copy(deep=False)) if callable(subset) else subset
        if isinstance(mask, pd.Series) and not mask.index.equals(frame.index):
            mask = mask.loc[frame.index]
        mask = pd.Series(mask)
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


def _evaluate(panel: Panel, condition: str) -> pd.Series:
    """pandas finds no date equal to a date in quotes, so those are made dates first."""
    mentioned = (panel.column(name) for name in panel.names if str(name) in condition)
    dtypes = [
        c.dtype for c in mentioned if c.dtype.kind == "M" or isinstance(c.dtype, pd.PeriodDtype)
    ]
    dates: dict[str, object] = {}

    def as_date(quoted: re.Match[str]) -> str:
        if not dtypes or not looks_like_date(quoted[2]):
            return quoted[0]
        name = f"date{len(dates)}"
        date = parse_dates(pd.Index([quoted[2]]), "subset")[0]
        dates[name] = pd.array([date.isoformat()], dtype=dtypes[0])[0]
        return f"@{name}"

    condition = re.sub(r"(['\"])(.*?)\1", as_date, condition)
    return panel.frame.eval(condition, engine="python", local_dict=dates, global_dict={})
