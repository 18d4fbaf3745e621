"""A formula evaluated on its data, from which an estimator lays out a `Problem`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd

from dcpanel.engine.design import Columns, Design, InstrumentArrays
from dcpanel.engine.effects import Effects
from dcpanel.engine.factors.extraction import FactorRule
from dcpanel.errors import DataError
from dcpanel.formula.spec import ModelFormula, Term
from dcpanel.panel.absorbed import Shapes, effects_of
from dcpanel.panel.common import market_series
from dcpanel.panel.grid.attributes import Attributes
from dcpanel.panel.grid.layout import Grid
from dcpanel.panel.problem import INTERCEPT, Problem, lagged
from dcpanel.panel.sample import complete_rows
from dcpanel.panel.sectors import sector_codes
from dcpanel.panel.terms.encode import Encoded, encode
from dcpanel.panel.terms.evaluate import Evaluator
from dcpanel.panel.terms.values import Numbers
from dcpanel.support.arrays import BoolArray, FloatArray, IntArray
from dcpanel.support.wording import counted, listing

_EXCLUDED = pd.Index(["periods", "reason"])


class ModelData:
    """Each term's values on the whole grid, and the `sample`, which may still shrink."""

    def __init__(
        self,
        formula: ModelFormula,
        evaluator: Evaluator,
        rows: BoolArray | None,
        to_absorb: Callable[[Shapes], tuple[Term, ...]] = lambda _: (),
    ) -> None:
        """`rows` says which of the frame's rows may be estimated on; None for all.

        `to_absorb` picks the terms that get no columns.
        """
        self.formula, self.evaluator = formula, evaluator
        self.panel = panel = evaluator.panel
        self.notes = evaluator.notes
        self.notes.extend(formula.findings)
        chosen = panel.exists if rows is None else panel.spread(rows, False)
        self.sample = complete_rows(formula, self.evaluator, chosen)
        outcome = self.evaluator.usable(formula.outcome.variables[0])
        if not isinstance(outcome, Numbers) or None not in outcome.columns:
            raise DataError(
                f"The outcome {formula.outcome.label} must be one numeric column. Convert it."
            )
        (self.outcome,) = self.encode((formula.outcome,))
        absorbed = to_absorb(Shapes(formula, self.evaluator, self.sample.cells))
        if len(absorbed) == len(formula.regressors):
            raise DataError(
                f"{listing(term.label for term in absorbed)} would be absorbed, which leaves no "
                "slope to estimate. Add a regressor."
            )
        regressors = self.encode(tuple(t for t in formula.regressors if t not in absorbed))
        self.effects = effects_of(absorbed, self.evaluator, self.sample.cells) if absorbed else None
        self.typed_order = [column.name for column in regressors]
        self.own = [column for column in regressors if column.term not in formula.market_lags]
        lags = max(formula.market_lags.values(), default=0) if formula.instruments else 0
        read = self.sample.with_lags(lags)
        self.market = [
            replace(column, values=market_series(column, read, panel.grid))
            for column in regressors
            if column.term in formula.market_lags
        ]
        self.sets = [self.encode(each.terms) for each in formula.instruments]
        self.sources = [self.encode(each.factors_from) for each in formula.instruments]
        if rows is not None and not rows.all():
            self._note_calls_on_all_rows()
        self.evaluator.forget()  # market terms on the whole grid can take most of the memory

    @property
    def coefficient_names(self) -> list[str]:
        """The regressors' columns in the order typed, then the intercept if there is one."""
        return [*self.typed_order, INTERCEPT] if self.formula.intercept else list(self.typed_order)

    @property
    def n_instruments(self) -> int:
        """With no instrument set, the regressors instrument themselves."""
        pairs = zip(self.sets, self.formula.instruments, strict=True)
        own = sum(len(columns) * (each.lags + 1) for columns, each in pairs) or len(self.own)
        return own + len(self.market) + len(self._market_lags())

    def encode(self, terms: tuple[Term, ...]) -> list[Encoded]:
        return encode(terms, self.evaluator, self.sample.cells, self.formula.intercept)

    def lay_out(self, rules: Sequence[FactorRule], double_defactor: bool) -> Problem:
        """The present sample as the engine's arrays.

        `rules` says how each instrument set gets its factors. `double_defactor` is the default
        for the sets that do not state it.
        """
        grid, cells, formula = self.panel.grid, self.sample.cells, self.formula
        members = np.asarray(cells.any(axis=1))
        periods = np.flatnonzero(cells.any(axis=0))

        @cache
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
                rule=rule,
                double_defactor=double_defactor
                if each.double_defactor is None
                else each.double_defactor,
            )
            for each, rule, columns, sources in zip(
                formula.instruments, rules, self.sets, self.sources, strict=True
            )
        )
        design = Design(
            observed=cells[members][:, periods],
            outcome=with_lags([self.outcome])[0],
            own=with_lags(self.own)[0],
            market=common([column.values[periods] for column in self.market]),
            market_lags=common(list(market_lags.values())),
            sets=sets,
            intercept=formula.intercept,
        )
        if self.effects:
            whole = self.effects.among(members)
            effects = Effects(whole.groups[..., periods], np.nan_to_num(whole.slopes[..., periods]))
            design = replace(design, absorbed=effects)
        problem = self._named(design, members, periods, list(market_lags))
        if all(each.within is None for each in formula.instruments):
            return problem
        sectors = [
            None if each.within is None else sector_codes(problem.attributes, each.within)
            for each in formula.instruments
        ]
        return replace(problem, design=design.within(sectors))

    def clusters(self, column: str) -> IntArray:
        """The number of each cell's cluster, on the entities and periods of the present sample."""
        cells, grid = self.sample.cells, self.panel.grid
        codes = self.panel.spread(pd.factorize(self.panel.column(column))[0], -1)
        if len(missing := np.flatnonzero(cells & (codes < 0))):
            raise DataError(
                f"{column} is missing in {counted(len(missing), 'row')} (first: "
                f"{grid.describe(missing[0])}), and every row needs a cluster. Fill it in, or "
                "leave those rows out with subset."
            )
        if np.ptp(codes[cells]) == 0:
            raise DataError(f"{column} has one value in the sample. Cluster by another column.")
        return codes[cells.any(axis=1)][:, cells.any(axis=0)]

    def _named(
        self, design: Design, members: BoolArray, periods: IntArray, market_lag_names: list[str]
    ) -> Problem:
        """`design` with the labels of its entities, periods and columns."""
        grid = self.panel.grid
        return Problem(
            formula=self.formula,
            design=design,
            grid=Grid(grid.entities[members], grid.calendar),
            periods=periods,
            stamps=self._stamps(),
            terms={column.name: column.term for column in (*self.own, *self.market)},
            typed_order=self.coefficient_names,
            set_names=[[column.name for column in columns] for columns in self.sets],
            source_names=[
                [column.name for column in sources or columns]
                for sources, columns in zip(self.sources, self.sets, strict=True)
            ],
            market_lag_names=market_lag_names,
            excluded=self._excluded(),
            attributes=Attributes.of(self.panel, self.sample.cells),
            learned=self.evaluator.learned,
        )

    def _note_calls_on_all_rows(self) -> None:
        """A call such as `scale(x)` learns from all rows, whatever `subset` keeps."""
        learned = self.evaluator.learned
        labels = [
            call.label
            for call, state in learned.transforms.items()
            if state or call in learned.across_rows
        ]
        if labels:
            self.notes.add(
                f"{listing(labels)} used all rows, not only the subset.",
                "To change that, filter the data first.",
            )

    def _market_lags(self) -> list[tuple[Encoded, int]]:
        lags = self.formula.market_lags if self.sets else {}
        return [(c, lag + 1) for c in self.market for lag in range(lags.get(c.term, 0))]

    def _stamps(self) -> tuple[IntArray, pd.Index] | None:
        panel = self.panel
        if len(panel.time_labels) == len(panel.grid.calendar):
            return None
        return panel.spread(panel.time_codes, -1)[self.sample.cells], panel.time_labels

    def _excluded(self) -> pd.DataFrame:
        positions = np.array(sorted(self.sample.excluded), int)
        cells = np.array([self.sample.excluded[k] for k in positions], object).reshape(-1, 2)
        frame = pd.DataFrame(cells, self.panel.grid.entities[positions], _EXCLUDED, object)
        return frame.infer_objects() if len(frame) else frame


def _gather(columns: list[Encoded], members: BoolArray, length: int) -> FloatArray:
    """A private, finite (N, K, calendar) copy of `columns`."""
    values = np.empty((int(members.sum()), len(columns), length))
    for k, column in enumerate(columns):
        values[:, k] = column.values if members.all() else column.values[members]
    values[np.isnan(values)] = 0.0
    return values
