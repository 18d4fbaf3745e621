"""Summary statistics of a panel, as Stata's xtsum gives them."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dcpanel.errors import DataError, warn
from dcpanel.io.frames import as_frame
from dcpanel.panel.grid import column_of, key_column
from dcpanel.panel.terms.scope import caller_scope
from dcpanel.pretests.reading import Variables, refuse_model_options
from dcpanel.report.table import frame_table
from dcpanel.support.validation import check_flag
from dcpanel.support.wording import listed

_PLACE = "place within entity"


def describe_panel(
    data: Any,
    variables: Sequence[Hashable] | None = None,
    *,
    entity: Hashable | None = None,
    as_table: bool = False,
    time: Hashable | None = None,
    freq: str | float | None = None,
    subset: Any = None,
    spatial_weights: Any = None,
    **refused: Any,
) -> Any:
    """Summarize each variable overall, within entities and between them.

    Parameters
    ----------
    data
        As for `fit`.
    variables
        Columns, or expressions such as `"D.log(y)"`. By default all numeric columns but the keys.
    entity
        As for `fit`.
    as_table
        Return a `Table` for a paper in place of a frame.
    time, freq, subset, spatial_weights
        As for `fit`. Only operators such as `L.` and `D.` need `time`.
    **refused
        Any other argument raises an error.

    Returns
    -------
    DataFrame or Table
        Each variable has its mean, its three standard deviations, its range and its count.

    Examples
    --------
    >>> dc.describe_panel(dc.datasets.munnell(), ["UNEMP"], entity="STATE").round(2)
              mean  overall  within  between  min   max  obs
    variable
    UNEMP      6.6     2.23    1.84     1.27  2.8  18.0  816
    """
    refuse_model_options("describe_panel", refused)
    check_flag("as_table", as_table)
    frame = as_frame(data, "data")
    entities = key_column(frame, entity, "entity", 0)
    if entities.hasnans:
        raise DataError(f"{entities.name!r} is missing in some rows. Fill it in, or drop them.")
    if variables is None:
        numeric = frame.select_dtypes(["number", "bool"])
        variables = [name for name in numeric if name not in (entity, time)]
    names, known = listed(variables), [*frame.columns, *frame.index.names]
    if time is not None:
        key_column(frame, time, "time", 1)  # a misspelt one would be described as a variable
    if subset is None and all(name in known for name in names):
        columns = {name: _column(frame, name) for name in names}
    else:
        has_time = time is not None or (entity is None and frame.index.nlevels == 2)
        if not has_time:  # any order of an entity's rows will do
            place = entities.groupby(entities.to_numpy()).cumcount().to_numpy()
            frame, time = frame.assign(**{_PLACE: place}), _PLACE
        source = Variables(frame, entity, time, freq, subset, spatial_weights, caller_scope(), True)
        panel, columns = source.evaluator.panel, {}
        # The subset may have set duplicate rows aside.
        entities = key_column(panel.frame, entity, "entity", 0)
        for name in names:
            values = np.where(source.chosen, source.values(source.read(name)), np.nan)
            if source.evaluator.uses_calendar and not has_time:
                raise DataError(f"{name} needs the periods. Name their column with time=.")
            columns[name] = pd.Series(panel.gather(values))
        source.warn_of_duplicates()
        source.report_gaps()
    rows = {name: _statistics(values, entities) for name, values in columns.items()}
    described = pd.DataFrame.from_dict(rows, orient="index").rename_axis("variable")
    if not as_table:
        return described
    notes = ["Overall, within and between are standard deviations."]
    return frame_table("Summary statistics", described.rename(index=str), notes=notes)


def _column(frame: pd.DataFrame, name: Hashable) -> pd.Series:
    column = column_of(frame, name)
    if not pd.api.types.is_numeric_dtype(column):
        raise DataError(f"{name!r} is not numeric. Convert it, or leave it out.")
    values = pd.Series(column.to_numpy(float, na_value=np.nan))
    if np.isinf(values).any():
        warn(f"{name!r} has infinite values, which are left out.")
    return values.where(np.isfinite(values))


def _statistics(values: pd.Series, entities: pd.Series) -> dict[str, float]:
    by_entity = values.groupby(entities.to_numpy())
    return {
        "mean": values.mean(),
        "overall": values.std(),
        "within": (values - by_entity.transform("mean")).std(),
        "between": by_entity.mean().std(),
        "min": values.min(),
        "max": values.max(),
        "obs": values.count(),
    }
