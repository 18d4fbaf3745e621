"""Predictions on new data, and their standard errors."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from dcpanel.arrays import BoolArray, FloatArray, IntArray
from dcpanel.errors import DataError
from dcpanel.findings import Notes
from dcpanel.panel.encode import encode
from dcpanel.panel.evaluate import Evaluator
from dcpanel.panel.layout import Panel
from dcpanel.panel.problem import INTERCEPT, Problem
from dcpanel.results.estimation import Estimation
from dcpanel.wording import counted, listing

_SAME = 1e-7


class NewData:
    """A frame's regressors, built exactly as the fit built its own."""

    def __init__(
        self, estimation: Estimation, frame: pd.DataFrame, scope: Mapping[str, Any]
    ) -> None:
        self._estimation, problem = estimation, estimation.problem
        fitted, formula, notes = problem.grid, problem.formula, Notes()
        keys = [fitted.entities.name, fitted.calendar.labels.name]
        if frame.index.nlevels == 2 and not set(keys) <= {*frame.columns, *frame.index.names}:
            keys = [None, None]
        panel = self._panel = Panel.of(frame, keys[0], keys[1], like=fitted.calendar)
        evaluator = self._evaluator = Evaluator(panel, notes, scope, problem.learned)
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
        self._unknown = _beyond_own_data(estimation, self._positions, columns)
        self._offset: FloatArray = np.zeros(len(panel.grid.calendar))
        if problem.time_effects:
            self._offset = _remove_period_effects(problem, panel, columns, notes)
        self._unknown |= _absorbed_moves(estimation, self._positions, columns)
        if (cells := np.flatnonzero(self._unknown)).size:
            notes.warn(
                f"Predicted as NaN, for lack of a coefficient that the entity's data did not "
                f"identify: {counted(cells.size, 'row')} (first: {panel.grid.describe(cells[0])}).",
                "See .entity_params.",
            )
        columns[INTERCEPT] = columns.get(INTERCEPT, np.ones(panel.grid.shape))
        self._regressors = np.stack([columns[name] for name in problem.typed_order], axis=1)

    def predictions(self) -> pd.Series:
        """An entity that the fit did not see gets the average coefficients."""
        return self._by_row(self._predicted(), "prediction")

    def residuals(self) -> pd.Series:
        formula, exists = self._estimation.problem.formula, self._panel.exists
        (outcome,) = encode((formula.outcome,), self._evaluator, exists, formula.intercept)
        return self._by_row(outcome.values - self._predicted(), "residual")

    def std_errors(self) -> pd.Series:
        estimation, regressors = self._estimation, self._regressors
        by_entity = estimation.exposures.cov
        if estimation.common:
            by_entity = np.broadcast_to(estimation.cov, by_entity.shape)
        elif estimation.coefficient_cov is not None:
            by_entity = estimation.coefficient_cov
        cov = np.concatenate([by_entity, estimation.cov[None]])[self._positions]
        variances = np.einsum("nkt,nkt->nt", cov @ regressors, regressors)
        return self._by_row(np.sqrt(np.maximum(variances, 0)), "std_error")

    def _predicted(self) -> FloatArray:
        params = np.vstack([self._estimation.coefficients, self._estimation.params])
        return self._offset + np.einsum("nk,nkt->nt", params[self._positions], self._regressors)

    def _by_row(self, values: FloatArray, name: str) -> pd.Series:
        values = self._panel.gather(np.where(self._unknown, np.nan, values))
        return pd.Series(values, index=self._panel.frame.index, name=name)


def _beyond_own_data(
    estimation: Estimation, positions: IntArray, columns: dict[str, FloatArray]
) -> BoolArray:
    """The cells whose regressors are no combination of those in their entity's sample."""
    problem, design = estimation.problem, estimation.problem.design
    unknown = np.zeros(next(iter(columns.values())).shape, bool)
    incomplete = np.append(np.isnan(estimation.exposures.params).any(axis=1), False)
    for row in np.flatnonzero(incomplete[positions]):
        block, seen = slice(positions[row], positions[row] + 1), design.observed[positions[row]]
        sample = np.vstack([design.own.read(block)[0], design.market.read()[0]])[:, seen]
        new = np.array([columns[name][row] for name in problem.terms])
        level = sample.mean(axis=1, keepdims=True) * design.intercept
        unit = np.abs(sample).max(axis=1, keepdims=True)
        unit = np.where(
            unit > 0, unit, np.fmax.reduce(np.abs(new), axis=1, initial=1e-300)[:, None]
        )
        directions, lengths, _ = np.linalg.svd((sample - level) / unit, full_matrices=False)
        moved, new = directions[:, lengths > _SAME], (new - level) / unit
        unknown[row] = (np.abs(new - moved @ (moved.T @ new)) > 100 * _SAME).any(axis=0)
    return unknown


def _absorbed_moves(
    estimation: Estimation, positions: IntArray, columns: dict[str, FloatArray]
) -> BoolArray:
    """The cells in which a term that the effects absorbed has left its value."""
    problem = estimation.problem
    moved = np.zeros(next(iter(columns.values())).shape, bool)
    for k, name in enumerate(problem.terms):
        if name not in problem.typed_order:
            level = np.append(estimation.means[:, k], np.nan)[positions, None]
            moved |= np.abs(columns[name] - level) > _SAME * (1 + np.abs(level))
    return moved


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
