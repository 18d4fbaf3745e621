"""Predictions on new data."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from dcpanel.arrays import FloatArray
from dcpanel.errors import DataError, Notes, counted, listing
from dcpanel.panel.encode import encode
from dcpanel.panel.evaluate import Evaluator
from dcpanel.panel.layout import Panel
from dcpanel.panel.problem import INTERCEPT, Problem


def predict(
    problem: Problem,
    coefficients: pd.DataFrame,
    average: pd.Series,
    frame: pd.DataFrame,
    scope: Mapping[str, Any],
) -> pd.Series:
    """One value per row of `frame`, from each entity's `coefficients` or else the `average`."""
    fitted, notes = problem.grid, Notes()
    keys = [fitted.entities.name, fitted.calendar.labels.name]
    if frame.index.nlevels == 2 and not set(keys) <= {*frame.columns, *frame.index.names}:
        keys = [None, None]
    panel = Panel.of(frame, keys[0], keys[1], like=fitted.calendar)
    evaluator = Evaluator(panel, notes, scope, problem.learned)
    columns = encode(problem.formula.regressors, evaluator, panel.exists, problem.formula.intercept)

    if changed := {column.name for column in columns} ^ set(problem.terms):
        raise DataError(
            f"The new data hold another kind of values than the fit saw, for "
            f"{listing(sorted(changed))}. Keep numbers as numbers and categories as categories."
        )

    entities = panel.grid.entities
    unseen = ~entities.isin(coefficients.index)
    if unseen.any():
        notes.warn(
            f"The fit has no coefficients for {counted(unseen.sum(), 'entity')} "
            f"({listing(entities[unseen])}). They are predicted with the average coefficients."
        )
    table = coefficients.reindex(entities)
    table.loc[unseen] = average[table.columns].to_numpy()

    values = np.zeros(panel.grid.shape)
    for column in columns:
        values += table[column.name].to_numpy()[:, None] * column.values
    if problem.formula.intercept:
        values += table[INTERCEPT].to_numpy()[:, None]
    if problem.options.time_effects:
        effects = _period_effects(problem, table, panel)
        if (lost := (np.isfinite(values) & np.isnan(effects)).any(axis=0)).any():
            notes.warn(
                f"The fit has no time effect for {listing(panel.grid.calendar.labels[lost])}. "
                "Those periods are predicted as NaN."
            )
        values += effects
    return pd.Series(panel.gather(values), index=frame.index, name="prediction")


def _period_effects(problem: Problem, table: pd.DataFrame, panel: Panel) -> FloatArray:
    outcome, own = problem.design.outcome.period_effects, problem.design.own.period_effects
    assert outcome is not None and own is not None
    effects = outcome - table[problem.own_names].to_numpy() @ own
    known = problem.grid.calendar.times[problem.periods].get_indexer(panel.grid.calendar.times)
    return np.where(known >= 0, effects[:, known], np.nan)
