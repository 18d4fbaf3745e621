"""Summary statistics of a panel, as Stata's xtsum gives them."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dcpanel.errors import DataError, warn
from dcpanel.io.frames import as_frame
from dcpanel.panel.layout import column_of, key_column
from dcpanel.report.table import frame_table
from dcpanel.wording import listed


def describe_panel(
    data: Any,
    variables: Sequence[Hashable] | None = None,
    *,
    entity: Hashable | None = None,
    as_table: bool = False,
) -> Any:
    """Mean, `overall`, `within` and `between` standard deviations, range and count by variable.

    `data` and `entity` are as for `fit`, and `variables` are all numeric columns by default.
    It returns a frame or, with `as_table`, a `Table` for a paper.

    Examples
    --------
    >>> dc.describe_panel(dc.datasets.munnell(), ["UNEMP"], entity="STATE").round(2)
              mean  overall  within  between  min   max  obs
    variable
    UNEMP      6.6     2.23    1.84     1.27  2.8  18.0  816
    """
    frame = as_frame(data, "data")
    entities = key_column(frame, entity, "entity", 0)
    if entities.hasnans:
        raise DataError(f"{entities.name!r} is missing in some rows. Fill it in, or drop them.")
    if variables is None:
        variables = [name for name in frame.select_dtypes(["number", "bool"]) if name != entity]
    rows = {}
    for name in listed(variables):
        column = column_of(frame, name)
        if not pd.api.types.is_numeric_dtype(column):
            raise DataError(f"{name!r} is not numeric. Convert it, or leave it out.")
        values = pd.Series(column.to_numpy(float, na_value=np.nan))
        if np.isinf(values).any():
            warn(f"{name!r} has infinite values, which are left out.")
            values = values.where(np.isfinite(values))
        by_entity = values.groupby(entities.to_numpy())
        rows[name] = {
            "mean": values.mean(),
            "overall": values.std(),
            "within": (values - by_entity.transform("mean")).std(),
            "between": by_entity.mean().std(),
            "min": values.min(),
            "max": values.max(),
            "obs": values.count(),
        }
    described = pd.DataFrame.from_dict(rows, orient="index").rename_axis("variable")
    if not as_table:
        return described
    notes = ["Overall, within and between are standard deviations."]
    return frame_table("Summary statistics", described.rename(index=str), notes=notes)
