"""A formula evaluated on its data, from which an estimator lays out a `Problem`."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, reduce

import numpy as np
import pandas as pd

from dcpanel.engine.common import range_by_period
from dcpanel.engine.design import Columns, Design, InstrumentArrays
from dcpanel.engine.effects import Effects
from dcpanel.engine.factors.extraction import FactorRule
from dcpanel.errors import DataError, EstimationError
from dcpanel.formula.spec import ModelFormula, Term
from dcpanel.panel.absorbed import Shapes, effects_of
from dcpanel.panel.attributes import Attributes, sector_codes
from dcpanel.panel.grid import Grid, factorize
from dcpanel.panel.problem import INTERCEPT, Problem, lagged
from dcpanel.panel.terms.encode import Encoded, encode
from dcpanel.panel.terms.evaluate import Evaluator, column_term
from dcpanel.panel.terms.values import Numbers
from dcpanel.support.arrays import BoolArray, FloatArray, IntArray
from dcpanel.support.validation import require_memory
from dcpanel.support.wording import call, counted, listing, show

_EXCLUDED = pd.Index(["periods", "reason"])


class ModelData:
    """Each term's values on the whole grid, and the `sample`, which may still shrink."""

    def __init__(
        self,
        formula: ModelFormula,
        evaluator: Evaluator,
        rows: BoolArray | None,
        to_absorb: Callable[[Shapes], tuple[Term, ...]] = lambda _: (),
        time_effects: bool = False,
        entity_effects: bool = False,
    ) -> None:
        """`rows` says which of the frame's rows may be estimated on; None for all.

        `to_absorb` picks the terms that get no columns.
        """
        self.formula, self.evaluator = formula, evaluator
        self.panel = panel = evaluator.panel
        self.notes = evaluator.notes
        self.notes.extend(each for each in formula.findings if not each.serious)
        chosen = panel.exists if rows is None else panel.spread(rows, False)
        self.sample = complete_rows(formula, self.evaluator, chosen)
        outcome = self.evaluator.usable(formula.outcome.variables[0])
        if not isinstance(outcome, Numbers) or None not in outcome.columns:
            raise DataError(
                f"The outcome {formula.outcome.label} must be one numeric column. Convert it."
            )
        entity_effects &= formula.intercept
        self._shapes = Shapes(formula, evaluator, self.sample.cells, time_effects, entity_effects)
        self._absorbed = absorbed = to_absorb(self._shapes)
        (self.outcome,) = self.encode((formula.outcome,))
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
        columns = encode(terms, self.evaluator, self.sample.cells, self.formula.intercept)
        return [c for c in columns if not self._shapes.is_redundant_base(c, self._absorbed)]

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

    def require_weights(self, column: str) -> None:
        """Leave out the rows whose weight is missing or zero."""
        weights, grid = self._weights(column), self.panel.grid
        if len(negative := np.flatnonzero(self.sample.cells & (weights < 0))):
            raise DataError(
                f"{column} is negative in {counted(len(negative), 'row')} (first: "
                f"{grid.describe(negative[0])}), and a weight cannot be. Correct it."
            )
        self.sample.require(f"a positive {column}", weights > 0)

    def weights(self, column: str) -> FloatArray:
        """On the entities and periods of the present sample, with zeros outside it."""
        cells = self.sample.cells
        return np.where(cells, self._weights(column), 0)[cells.any(axis=1)][:, cells.any(axis=0)]

    def _weights(self, column: str) -> FloatArray:
        values = self.evaluator.usable(column_term(column).variables[0])
        if not isinstance(values, Numbers):
            raise DataError(f"The weights in {column} must be numbers. Convert them.")
        return values.columns[None]

    def clusters(self, column: str) -> IntArray:
        """The number of each cell's cluster, on the entities and periods of the present sample."""
        cells, grid = self.sample.cells, self.panel.grid
        codes = self.panel.spread(factorize(self.panel.column(column), sort=False)[0], -1)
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
        if labels := [call.label for call in self.evaluator.learned.from_other_rows]:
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
    np.putmask(values, np.isnan(values), 0.0)
    return values


def market_series(column: Encoded, cells: BoolArray, grid: Grid) -> FloatArray:
    """The one series (calendar,) that `column` repeats in `cells` (N, calendar)."""
    values = column.values
    if (values == values[0]).all():
        return values[0].copy()
    low, high, differs = range_by_period(values)
    if differs.any():  # perhaps only in rows that are not used
        values = np.where(cells, values, np.nan)
        low, high, differs = range_by_period(values)
    if differs.any():
        period = int(np.flatnonzero(differs)[0])
        labels = grid.entities
        name = column.name
        first = np.flatnonzero(values[:, period] == low[period])[0]
        second = np.flatnonzero(values[:, period] == high[period])[0]
        raise DataError(
            f"market({name}): {name} differs across entities ({grid.calendar.labels.name} "
            f"{show(grid.calendar.labels[period])}: {show(labels[first])} {low[period]:.10g}, "
            f"{show(labels[second])} {high[period]:.10g}).\n"
            f"Terms in market() must be common to all entities. Move {name} out of market()."
        )
    return np.where(np.isnan(low), 0.0, low)


class Sample:
    """The cells still in the sample, and why the others went."""

    def __init__(self, evaluator: Evaluator, chosen: BoolArray) -> None:
        self.grid, self.notes = evaluator.grid, evaluator.notes
        self.chosen = chosen
        self.cells = chosen.copy()
        self.chosen_entities = np.asarray(chosen.any(axis=1))
        self.excluded: dict[int, tuple[int, str]] = {}
        self.losses: dict[str, int] = {}
        self.lacking: dict[int, str] = {}  # for an entity without a row, what took its last one
        self.total = len(evaluator.panel.frame)
        if not chosen.any():
            raise DataError("subset keeps no row. Loosen its condition.")
        has_aggregates = any(note.kind == "aggregates" for note in self.notes)
        cause = "in aggregates or outside any subset" if has_aggregates else "outside subset"
        self._lose(cause, self.total - int(chosen.sum()))

    def require(self, label: str, present: BoolArray) -> None:
        """Keep only the cells in which `label` is present."""
        if present.all():
            return
        before, had_rows = int(np.count_nonzero(self.cells)), self.cells.any(axis=1)
        self.cells &= present
        emptied = np.flatnonzero(had_rows & ~self.cells.any(axis=1)).tolist()
        self.lacking |= dict.fromkeys(emptied, label)
        after = int(np.count_nonzero(self.cells))
        if after == 0:
            raise DataError(
                f"No row is left in the sample: {label} is missing in all {counted(before, 'row')} "
                "that remained. Check that term; if it is a lag, check the time step "
                f"({self.grid.calendar.description}), which freq overrides."
            )
        self._lose(f"without {label}", before - after)

    def require_periods(self, uses: dict[str, int], halves: bool = False) -> bool:
        """Leave out the entities too short for these `uses` of periods; say if there were any."""
        # With no period to spare the first stage fits perfectly, and 2SLS is least squares.
        needed = sum(uses.values()) + 1
        purpose = ", ".join(counted(count, name) for name, count in uses.items() if count)
        purpose += " and a residual"
        if halves:
            needed *= 2
            purpose += " in each half"
        counts = self.cells.sum(axis=1)
        if counts.max() < needed:
            raise EstimationError(
                f"No entity has enough periods: {purpose} need {needed:,}, and the longest has "
                f"{counts.max():,} in the sample. {self._losses()}Use fewer lags, terms or factors."
            )
        too_few = np.flatnonzero(self.chosen_entities & (counts < needed)).tolist()
        short = [i for i in too_few if i not in self.excluded]
        for i in short:
            reason = f"too few periods: {purpose} need {needed}" if counts[i] else "no complete row"
            self.excluded[i] = int(counts[i]), reason
        self.cells[short] = False
        self._lose("in entities that are too short", int(counts[short].sum()))
        return bool(short)

    def with_lags(self, lags: int) -> BoolArray:
        """The sample's cells, and those up to `lags` periods before them."""
        earlier = (self.grid.shift(self.cells, -lag, False) for lag in range(1, lags + 1))
        return reduce(np.logical_or, earlier, self.cells)

    def report(self) -> None:
        if self.losses:
            self.notes.add(self._losses().strip())
        if self.excluded:
            names, cause = (
                listing(self.grid.entities[sorted(self.excluded)]),
                "with too few periods",
            )
            if lacking := dict.fromkeys(self.lacking.values()):
                cause = f"without {listing(lacking, 3)}" + f", or {cause}" * (
                    len(self.lacking) < len(self.excluded)
                )
            self.notes.warn(
                f"Left out {counted(len(self.excluded), 'entity')} {cause}: {names}.",
                f"See {call('.excluded')}.",
            )

    def _losses(self) -> str:
        causes = "; ".join(f"{count:,} {cause}" for cause, count in self.losses.items())
        lost = sum(self.losses.values())
        return f"Dropped {lost:,} of {counted(self.total, 'row')}: {causes}. " if lost else ""

    def _lose(self, cause: str, rows: int) -> None:
        if rows:
            self.losses[cause] = self.losses.get(cause, 0) + int(rows)


def complete_rows(formula: ModelFormula, evaluator: Evaluator, chosen: BoolArray) -> Sample:
    """The `chosen` cells that have every term of the model at every lag."""
    sample = Sample(evaluator, chosen)
    needs = list(needed_terms(formula))
    for term, lags in needs:
        evaluator.check_reach(f"{term.label} with lags={lags}", lags)
    variables = {variable for term, _ in needs for variable in term.variables}
    require_memory(
        np.dtype(float).itemsize
        * chosen.size
        * (len(variables) + sum(lags + 1 for _, lags in needs)),
        f"{counted(len(variables), 'variable')} on {chosen.shape[0]:,} entities by "
        f"{chosen.shape[1]:,} periods",
        "Use fewer terms or lags, or part of the data.",
    )
    presence = [evaluator.present(term) for term, _ in needs]
    for (term, _), present in zip(needs, presence, strict=True):
        sample.require(term.label, present)
    reached = 0
    for (term, lags), present in zip(needs, presence, strict=True):
        # A term with no missing value loses no more rows at the lags that were already required.
        first = reached + 1 if present.all() else 1
        label = f"lag 1 of {term.label}" if lags == 1 else f"lags 1-{lags} of {term.label}"
        for lag in range(first, lags + 1):
            sample.require(label, evaluator.grid.shift(present, lag, False))
        reached = max(reached, lags)
    return sample


def needed_terms(formula: ModelFormula) -> Iterator[tuple[Term, int]]:
    """Each term of the model, with the number of its lags that the fit reads."""
    yield formula.outcome, 0
    for term in formula.own:
        yield term, 0
    for each in formula.instruments:
        for term in (*each.terms, *each.factors_from):
            yield term, each.lags
    for term in formula.market:
        # Lagged market terms are instruments. Least squares has no use for them.
        yield term, formula.market_lags[term] if formula.instruments else 0
