"""A fit's sample as a frame, for use with other packages."""

from __future__ import annotations

import numpy as np
import pandas as pd

from dcpanel.panel.problem import Problem


def model_frame(problem: Problem) -> pd.DataFrame:
    design = problem.design
    own = [lag for each in design.sets for lag in each.lags] or [design.own]
    parts = design.outcome, design.own, design.market, design.market, design.market_lags, *own
    names = problem.formula.outcome.label, *problem.terms, *problem.instrument_names
    series = (each for part in parts for each in part.read().swapaxes(0, 1))
    columns: dict[str, np.ndarray] = {}
    for name, values in zip(names, series, strict=True):
        if name not in columns:  # a regressor may be its own instrument
            columns[name] = np.broadcast_to(values, design.observed.shape)[design.observed]
    index = problem.as_series(np.zeros(design.observed.shape), "").index
    times = index.levels[1]
    if not (pd.api.types.is_numeric_dtype(times) or isinstance(times, pd.DatetimeIndex)):
        # linearmodels takes only numbers and dates, and not a label such as 2001Q3.
        index = index.set_levels(problem.grid.calendar.read(times).rename(times.name), level=1)
    return pd.DataFrame(columns, index)
