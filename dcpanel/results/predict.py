"""Predictions on new data, and their standard errors."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from dcpanel.arrays import FloatArray
from dcpanel.errors import DataError
from dcpanel.findings import Notes
from dcpanel.panel.encode import encode
from dcpanel.panel.evaluate import Evaluator
from dcpanel.panel.layout import Panel
from dcpanel.panel.problem import INTERCEPT, Problem
from dcpanel.wording import counted, listing


class NewData:
    """A frame's regressors, built exactly as the fit built its own."""

    def __init__(self, problem: Problem, frame: pd.DataFrame, scope: Mapping[str, Any]) -> None:
        fitted, formula, notes = problem.grid, problem.formula, Notes()
        keys = [fitted.entities.name, fitted.calendar.labels.name]
        if frame.index.nlevels == 2 and not set(keys) <= {*frame.columns, *frame.index.names}:
            keys = [None, None]
        panel = self._panel = Panel.of(frame, keys[0], keys[1], like=fitted.calendar)
        evaluator = Evaluator(panel, notes, scope, problem.learned)
        encoded = encode(formula.regressors, evaluator, panel.exists, formula.intercept)
        columns = {column.name: column.values for column in encoded}
        if changed := set(columns) ^ set(problem.terms):
            raise DataError(
                "The new data hold another kind of values than the fit saw, for "
                f"{listing(sorted(changed))}. Keep numbers as numbers and categories as categories."
            )

        self._positions = fitted.entities.get_indexer(panel.grid.entities)
        if len(unseen := panel.grid.entities[self._positions < 0]):
            notes.warn(
                f"The fit has no coefficients for {counted(len(unseen), 'entity')} "
                f"({listing(unseen)}). They are predicted with the average coefficients."
            )
        self._offset: FloatArray = np.zeros(len(panel.grid.calendar))
        if problem.time_effects:
            self._offset = _remove_period_effects(problem, panel, columns, notes)
        columns[INTERCEPT] = columns.get(INTERCEPT, np.ones(panel.grid.shape))
        self._regressors = np.stack([columns[name] for name in problem.typed_order], axis=1)

    def predictions(self, by_entity: FloatArray, average: FloatArray) -> pd.Series:
        """From coefficients (N, K) for the fit's entities, and (K,) for any other."""
        params = np.vstack([by_entity, average])[self._positions]
        values = self._offset + np.einsum("nk,nkt->nt", params, self._regressors)
        return self._by_row(values, "prediction")

    def std_errors(self, by_entity: FloatArray, average: FloatArray) -> pd.Series:
        """From the covariances (N, K, K) and (K, K) of those coefficients."""
        cov = np.concatenate([by_entity, average[None]])[self._positions]
        variances = np.einsum("nkt,nkt->nt", cov @ self._regressors, self._regressors)
        return self._by_row(np.sqrt(np.maximum(variances, 0)), "std_error")

    def _by_row(self, values: FloatArray, name: str) -> pd.Series:
        return pd.Series(self._panel.gather(values), index=self._panel.frame.index, name=name)


def _remove_period_effects(
    problem: Problem, panel: Panel, columns: dict[str, FloatArray], notes: Notes
) -> FloatArray:
    """Take the fit's period effects off `columns`, and return those of the outcome."""
    outcome, own = problem.design.outcome.period_effects, problem.design.own.period_effects
    assert outcome is not None and own is not None
    known = problem.grid.calendar.times[problem.periods].get_indexer(panel.grid.calendar.times)
    predictable = np.isfinite(list(columns.values())).all(axis=0).any(axis=0)
    if len(lost := panel.grid.calendar.labels[predictable & (known < 0)]):
        notes.warn(
            f"The fit has no time effect for {listing(lost)}. Those periods are predicted as NaN."
        )
    for name, effects in zip(problem.own_names, own, strict=True):
        columns[name] = columns[name] - np.where(known >= 0, effects[known], np.nan)
    return outcome[0, known]
