"""Check a formula against its data, and lay both out as a `Problem`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dcpanel.arrays import BoolArray, FloatArray, IntArray
from dcpanel.engine.design import Columns, Design, InstrumentArrays
from dcpanel.errors import DataError, EstimationError, Notes, counted, listing
from dcpanel.formula.spec import ModelFormula, Term
from dcpanel.panel.attributes import Attributes
from dcpanel.panel.common import cross_sectional_means, is_common, market_series
from dcpanel.panel.encode import Encoded, encode
from dcpanel.panel.evaluate import Evaluator
from dcpanel.panel.layout import Grid, Panel
from dcpanel.panel.problem import INTERCEPT, Options, Problem, lagged
from dcpanel.panel.sample import complete_rows
from dcpanel.panel.values import Numbers


class ProblemBuilder:
    """Evaluates the formula once; the sample may still shrink when the factors are counted."""

    def __init__(
        self,
        formula: ModelFormula,
        panel: Panel,
        subset: Any,
        options: Options,
        notes: Notes,
        scope: Mapping[str, Any],
    ) -> None:
        self.formula, self.panel, self.options, self.notes = formula, panel, options, notes
        self.evaluator = Evaluator(panel, notes, scope)
        self.sample = complete_rows(formula, self.evaluator, panel.select(subset))
        outcome = self.evaluator.usable(formula.outcome.variables[0])
        if not isinstance(outcome, Numbers) or None not in outcome.columns:
            raise DataError(
                f"The outcome {formula.outcome.label} must be one numeric column. Convert it."
            )
        self.outcome = self._encode((formula.outcome,))
        regressors = self._encode(formula.regressors)
        self.typed_order = [column.name for column in regressors]
        self.own = [column for column in regressors if column.term not in formula.market_lags]
        present = np.asarray(self.sample.cells.any(axis=1))
        self.market = [
            replace(column, values=market_series(column, present, panel.grid))
            for column in regressors
            if column.term in formula.market_lags
        ]
        self.sets = [self._encode(each.terms) for each in formula.instruments]
        self.sources = [self._encode(each.factors_from) for each in formula.instruments]
        self.averages = self._averages() if options.estimator == "cce" else None
        self._report_calendar()
        self._check_model()
        self.evaluator.forget()  # ten market terms on the whole grid outweigh all the rest

    @property
    def fewest_factors(self) -> int:
        defactored = self.formula.instruments if self.averages is None else ()
        return max((each.rule.least for each in defactored), default=0)

    def make_room(self, factors: int) -> bool:
        """Leave out entities too short for the model with so many factors; say if any went."""
        parts = {"factor": factors, "intercept": int(self.formula.intercept)}
        if self.options.estimator == "pooled":
            parts["market term"] = len(self.market) * bool(self.sets)
        else:
            kind = "instrument" if self.sets else "regressor"
            averages = 0 if self.averages is None else len(self.averages)
            parts = {kind: self._count_instruments(), "average": averages, **parts}
        purpose = ", ".join(counted(count, name) for name, count in parts.items() if count)
        # With no period to spare the first stage fits perfectly, and 2SLS is least squares.
        return self.sample.require_periods(sum(parts.values()) + 1, f"{purpose} and a residual")

    def build(self) -> Problem:
        grid, cells, formula = self.panel.grid, self.sample.cells, self.formula
        members, periods = np.asarray(cells.any(axis=1)), np.flatnonzero(cells.any(axis=0))

        def at_lag(lag: int) -> slice | IntArray:
            positions = grid.calendar.earlier(lag)[periods]
            in_a_row = positions[-1] - positions[0] == len(positions) - 1
            return slice(positions[0], positions[-1] + 1) if in_a_row else positions

        def with_lags(columns: list[Encoded], lags: int = 0) -> tuple[Columns, ...]:
            values = _gather(columns, members, len(grid.calendar))
            return tuple(Columns(values, at_lag(lag)) for lag in range(lags + 1))

        def common(series: list[FloatArray]) -> Columns:
            return Columns.common(np.reshape(series, (len(series), len(periods))))

        market_lags = {lagged(c.name, k): c.values[at_lag(k)] for c, k in self._market_lags()}
        sets = tuple(
            InstrumentArrays(
                lags=with_lags(columns, each.lags),
                sources=with_lags(sources, each.lags) if sources else (),
                rule=each.rule if self.averages is None else each.rule.fixed(0),
                double_defactor=self.options.estimator == "mg"
                if each.double_defactor is None
                else each.double_defactor,
            )
            for each, columns, sources in zip(
                formula.instruments, self.sets, self.sources, strict=True
            )
        )
        design = Design(
            observed=cells[members][:, periods],
            outcome=with_lags(self.outcome)[0],
            own=with_lags(self.own)[0],
            market=common([column.values[periods] for column in self.market]),
            market_lags=common(list(market_lags.values())),
            sets=sets,
            intercept=formula.intercept,
            averages=None if self.averages is None else Columns.common(self.averages[:, periods]),
        )
        return Problem(
            formula=formula,
            options=self.options,
            design=design.without_period_effects() if self.options.time_effects else design,
            grid=Grid(grid.entities[members], grid.calendar),
            periods=periods,
            stamps=self._stamps(),
            terms={column.name: column.term for column in (*self.own, *self.market)},
            typed_order=self.typed_order + [INTERCEPT] * formula.intercept,
            set_names=[[column.name for column in columns] for columns in self.sets],
            source_names=[
                [column.name for column in sources or columns]
                for sources, columns in zip(self.sources, self.sets, strict=True)
            ],
            market_lag_names=list(market_lags),
            excluded=self._excluded(),
            attributes=Attributes.of(self.panel, cells),
            learned=self.evaluator.learned,
        )

    def _encode(self, terms: tuple[Term, ...]) -> list[Encoded]:
        return encode(terms, self.evaluator, self.sample.cells, self.formula.intercept)

    def _market_lags(self) -> list[tuple[Encoded, int]]:
        lags = self.formula.market_lags if self.sets else {}
        return [(c, lag + 1) for c in self.market for lag in range(lags.get(c.term, 0))]

    def _count_instruments(self) -> int:
        pairs = zip(self.sets, self.formula.instruments, strict=True)
        own = sum(len(columns) * (each.lags + 1) for columns, each in pairs) or len(self.own)
        return own + len(self.market) + len(self._market_lags())

    def _averages(self) -> FloatArray:
        """CCE's cross-sectional averages and their lags, (K, calendar)."""
        lags = self.options.cce_lags
        if lags is None:  # Chudik and Pesaran's (2015) rule for dynamic models
            periods = self.sample.cells.any(axis=0).sum()
            lags = int(np.cbrt(periods) + 1e-9) if self.formula.outcome_lags else 0
        self.evaluator.check_reach(f"cce_lags={lags}", lags)
        means = cross_sectional_means([*self.outcome, *self.own], self.sample.chosen_entities)
        averages = np.vstack([self.panel.grid.shift(means, k, np.nan) for k in range(lags + 1)])
        self.sample.require("lags of the averages", np.isfinite(averages).all(axis=0))
        return averages

    def _check_model(self) -> None:
        names = pd.Index(self.typed_order + [INTERCEPT] * self.formula.intercept)
        if names.has_duplicates:
            raise DataError(
                f"Two coefficients are named {names[names.duplicated()][0]}. Rename one."
            )
        outcome, cells = self.outcome[0].values, self.sample.cells
        lowest = outcome.min(axis=1, where=cells, initial=np.inf)
        if (
            not (outcome.max(axis=1, where=cells, initial=-np.inf) > lowest).any()
            and cells.sum(axis=1).max() > 1
        ):
            raise DataError(
                f"The outcome {self.outcome[0].name} never changes within an entity, so there is "
                "nothing to explain. Check the column, and the entity and time arguments."
            )
        if self._count_instruments() < len(self.typed_order):
            raise EstimationError(
                f"Too few instruments: {self._count_instruments()} for "
                f"{counted(len(self.typed_order), 'regressor')} ({listing(self.typed_order)}). "
                "A regressor is exogenous only if it is in market() or instruments(). Add "
                "variables to instruments(), or raise its lags."
            )
        for column in self.own:
            if is_common(column.values, self.sample.cells):
                self._check_common_regressor(column)

    def _check_common_regressor(self, column: Encoded) -> None:
        label, holding = column.term.label, self.formula.sets_holding(column.term)
        fact = f"{label} is the same for all entities in each period"
        if self.options.time_effects:
            raise DataError(f"{fact}, so time_effects=True absorbs it. Remove one of the two.")
        if self.averages is not None or (self.sets and all(s.rule.most for s in holding)):
            raise DataError(
                f"{fact}, so it would be removed along with the latent factors. "
                f"Move it into market(): market({label})."
            )
        note = f"{fact}. It could move into market()."
        if not self.sets and note not in self.notes:
            self.notes.append(note)

    def _report_calendar(self) -> None:
        calendar = self.panel.grid.calendar
        if self.evaluator.uses_calendar:
            if gaps := calendar.gap_report():
                self.notes.warn(gaps)
            if holidays := calendar.holiday_report():
                self.notes.append(holidays)

    def _stamps(self) -> tuple[IntArray, pd.Index] | None:
        panel = self.panel
        if len(panel.time_labels) == len(panel.grid.calendar):
            return None
        return panel.spread(panel.time_codes, -1)[self.sample.cells], panel.time_labels

    def _excluded(self) -> pd.DataFrame:
        excluded = dict(sorted(self.sample.excluded.items()))
        index = self.panel.grid.entities[list(excluded)]
        return pd.DataFrame(list(excluded.values()), index=index, columns=["periods", "reason"])


def _gather(columns: list[Encoded], members: BoolArray, length: int) -> FloatArray:
    """A private, finite (N, K, calendar) copy of `columns`."""
    values = np.empty((int(members.sum()), len(columns), length))
    for k, column in enumerate(columns):
        values[:, k] = column.values if members.all() else column.values[members]
    values[np.isnan(values)] = 0.0
    return values
