"""Fits in which one instrument is logged or dropped, at all of its lags."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from dcpanel.checks import limits
from dcpanel.checks.trial import Trial
from dcpanel.engine.design import Design, InstrumentArrays
from dcpanel.errors import DcpanelError
from dcpanel.formula.spec import Column, Term
from dcpanel.formula.update import sets_with_log
from dcpanel.panel.meaning.canonical import is_lag_of
from dcpanel.panel.problem import Problem
from dcpanel.support.arrays import FloatArray
from dcpanel.support.wording import show


@dataclass(frozen=True)
class Instrument:
    """A variable of an instrument set that is no regressor."""

    trial: Trial
    term: Term
    in_set: int
    place: int  # among that set's columns

    @property
    def name(self) -> str:
        return self.term.label

    def wildest_entity(self) -> str | None:
        """The entity with most of the variance, if a few values make up this variable."""
        design = self.trial.design
        values = self._arrays.lags[0].read()[:, self.place]
        middle = np.nanmedian(np.where(design.observed, values, np.nan), axis=1, keepdims=True)
        squares = (values - middle) ** 2 * design.observed
        ordered = np.sort(squares[design.observed])
        if (
            not ordered[-int(np.ceil(limits.FEW_CELLS * len(ordered))) :].sum()
            > 0.9 * ordered.sum()
        ):
            return None
        return show(self.trial.problem.grid.entities[squares.sum(axis=1).argmax()])

    def in_logs(self) -> Trial | None:
        """None unless the variable is a plain column that is positive wherever it is read."""
        arrays = self._arrays
        values = arrays.lags[0].values[:, self.place]
        read = self.trial.design.cells_read(arrays.lags)
        is_plain = isinstance(self.term.variables[0], Column) and len(self.term.variables) == 1
        if arrays.sources or not is_plain or not (values[read] > 0).all():
            return None

        def logged(columns: FloatArray) -> FloatArray:
            columns = columns.copy()
            columns[:, self.place] = np.log(np.where(values > 0, values, 1.0))
            return columns

        return self._tried(replace(self.trial.problem, design=self._changed(logged)))

    def formula_in_logs(self) -> str:
        return sets_with_log(self.term.variables[0].span)

    def dropped(self) -> Trial | None:
        """None if the model cannot be fitted without it."""
        problem, k = self.trial.problem, self.in_set
        design = self._changed(lambda columns: np.delete(columns, self.place, axis=1))
        names = [name for name in problem.set_names[k] if name != self.name]
        sets, set_names = list(design.sets), list(problem.set_names)
        typed = list(problem.formula.instruments)
        set_names[k] = names
        if not names:
            del sets[k], set_names[k], typed[k]
        design = replace(design, sets=tuple(sets))
        if not sets or design.n_instruments <= len(problem.terms):
            return None
        formula = replace(problem.formula, instruments=tuple(typed))
        return self._tried(replace(problem, design=design, set_names=set_names, formula=formula))

    @property
    def _arrays(self) -> InstrumentArrays:
        return self.trial.design.sets[self.in_set]

    def _changed(self, change: Callable[[FloatArray], FloatArray]) -> Design:
        design = self.trial.design.with_period_effects()
        time_effects = self.trial.method.time_effects
        sets, values = list(design.sets), change(self._arrays.lags[0].values)
        lags = tuple(replace(lag, values=values) for lag in sets[self.in_set].lags)
        sets[self.in_set] = replace(sets[self.in_set], lags=lags)
        design = replace(design, sets=tuple(sets))
        return design.without_period_effects(time_effects is True) if time_effects else design

    def _tried(self, problem: Problem) -> Trial | None:
        try:
            return self.trial.on(problem, vcov="mean_group")
        except DcpanelError:
            return None


def excluded_instruments(trial: Trial) -> Iterator[Instrument]:
    problem = trial.problem
    regressors = problem.formula.regressors
    for k, each in enumerate(problem.formula.instruments):
        for term in each.terms:
            is_regressor = any(is_lag_of(r, term, each.lags, problem.learned) for r in regressors)
            if not is_regressor and term.label in problem.set_names[k]:
                yield Instrument(trial, term, k, problem.set_names[k].index(term.label))
