"""Predictions on new data, and their standard errors."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from dcpanel.engine.blocks import Array, Block
from dcpanel.engine.design import Columns
from dcpanel.engine.linalg import cell_weights, cross, stack
from dcpanel.errors import DataError, DcpanelError
from dcpanel.estimators.method import FIXED
from dcpanel.estimators.solution import Solution
from dcpanel.panel.absorbed import effects_of
from dcpanel.panel.grid import Grid, Panel
from dcpanel.panel.meaning.lags import LagStructure
from dcpanel.panel.problem import INTERCEPT, Problem
from dcpanel.panel.spatial import Neighbours, solver
from dcpanel.panel.terms.encode import encode
from dcpanel.panel.terms.evaluate import Evaluator
from dcpanel.panel.terms.harmless import check_terms
from dcpanel.support.arrays import BoolArray, FloatArray, IntArray
from dcpanel.support.findings import Notes
from dcpanel.support.wording import counted, listing, significant

_SAME = 1e-7
_MOVED = 1e-6  # of a regressor's size


class NewData:
    """A frame's regressors, built exactly as the fit built its own."""

    def __init__(
        self, solution: Solution, data: pd.DataFrame | Panel, scope: Mapping[str, Any], solve: bool
    ) -> None:
        self._solution, problem = solution, solution.problem
        fitted, formula, notes = problem.grid, problem.formula, Notes()
        panel = self._panel = data if isinstance(data, Panel) else _placed_like(fitted, data)
        if not problem.learned.trusted:
            check_terms(formula.all_terms, list(map(str, panel.names)), problem.learned.names)
            scope = {}
        evaluator = self._evaluator = Evaluator(panel, notes, scope, problem.learned)
        self._feedback = _simultaneous(problem) if solve else {}
        solved = [problem.terms[name] for name in self._feedback]
        terms = tuple(
            term for term in formula.regressors if term not in (*solved, *problem.absorbed)
        )
        encoded = encode(terms, evaluator, panel.exists, formula.intercept)
        columns = {each.name: each.values for each in encoded if each.name in problem.terms}
        columns |= {
            name: np.zeros(panel.grid.shape) for name in (*self._feedback, *problem.supplied)
        }
        if changed := set(problem.terms) - set(columns):
            raise DataError(
                "The new data have a different type of value from the fit's data, for "
                f"{listing(sorted(changed))}. Keep numbers as numbers and categories as categories."
            )

        self._positions = fitted.entities.get_indexer(panel.grid.entities)
        unseen = panel.grid.entities[self._positions < 0]
        if len(unseen) and solution.estimator.effects == FIXED and not problem.design.absorbed:
            notes.warn(
                f"The fit has no coefficients for {counted(len(unseen), 'entity')} "
                f"({listing(unseen)}). They are predicted with the average coefficients."
            )
        raw = dict(columns)
        self._offset = _apply_period_values(problem, panel, columns, notes)
        raw |= {name: columns[name] for name in problem.supplied}
        self._unknown = _beyond_own_data(solution, self._positions, raw)
        if problem.design.absorbed or len(problem.slopes) < len(problem.terms):
            effects = NewEffects(solution, evaluator, self._positions, raw)
            self._offset = self._offset + effects.of_the_outcome()
            self._unknown |= effects.unknown(columns)
        cells = np.flatnonzero(self._unknown)
        if cells.size and problem.design.absorbed:
            notes.warn(
                "Predicted as NaN, because the fit's sample does not give their absorbed effects: "
                f"{counted(cells.size, 'row')} (first: {panel.grid.describe(cells[0])})."
            )
        elif cells.size:
            notes.warn(
                f"Predicted as NaN, for lack of a coefficient that the entity's data did not "
                f"identify: {counted(cells.size, 'row')} (first: {panel.grid.describe(cells[0])}).",
                "See .entity_params.",
            )
        columns[INTERCEPT] = columns.get(INTERCEPT, np.ones(panel.grid.shape))
        self._regressors = np.stack([columns[name] for name in problem.typed_order], axis=1)
        if len(unseen) and not solution.problem.long_run:
            _warn_if_absurd(solution, self._regressors[self._positions < 0], notes)

    def predictions(self) -> pd.Series:
        """An entity that the fit did not see gets the average coefficients."""
        return self._by_row(self.predicted(self._solution), "prediction")

    def residuals(self) -> pd.Series:
        return self._by_row(self.outcome() - self.predicted(self._solution), "residual")

    def outcome(self) -> FloatArray:
        formula, exists = self._solution.problem.formula, self._panel.exists
        (outcome,) = encode((formula.outcome,), self._evaluator, exists, formula.intercept)
        return outcome.values

    def std_errors(self) -> pd.Series:
        solution, regressors = self._solution, self._regressors
        if self._feedback or solution.problem.long_run:
            raise DcpanelError(
                "These predictions are not linear in the coefficients, so they have no standard "
                "errors here. For effects with theirs, see long_run() and impacts()."
            )
        exposures = solution.exposures
        if solution.common:
            by_entity = np.broadcast_to(solution.cov, (len(exposures.counts), *solution.cov.shape))
        else:
            by_entity = np.where(
                np.isnan(solution.cov) & bool(exposures.withheld), np.nan, exposures.own_errors[0]
            )
        # An entity that the fit did not see is as far from the average as the others are.
        own = exposures.frame(solution.coefficients).cov().fillna(0).to_numpy()
        cov = np.concatenate([by_entity, (solution.cov + own)[None]])[self._positions]
        variances = np.einsum("nkt,nkt->nt", cov @ regressors, regressors)
        return self._by_row(np.sqrt(np.maximum(variances, 0)), "std_error")

    def predicted(self, solution: Solution) -> FloatArray:
        """On the frame's grid. The `solution` is the fit's, or that with other coefficients."""
        names = solution.problem.typed_order
        is_a_mean = np.isfinite(solution.params) & (not solution.problem.long_run)
        average = np.where(is_a_mean, solution.params, np.nanmean(solution.coefficients, 0))
        params = np.vstack([solution.coefficients, average])[self._positions]
        values = self._offset + np.einsum("nk,nkt->nt", params, self._regressors)
        values = np.where(self._panel.exists & ~self._unknown, values, np.nan)
        if not self._feedback:
            return values
        strengths = {order: params[:, names.index(name)] for name, order in self._feedback.items()}
        return _with_feedback(values, self._evaluator.neighbours, strengths)

    def _by_row(self, values: FloatArray, name: str) -> pd.Series:
        values = self._panel.gather(np.where(self._unknown, np.nan, values))
        return pd.Series(values, index=self._panel.frame.index, name=name)


def with_coefficients(solution: Solution, coefficients: FloatArray) -> Solution:
    """A solution to predict with other `coefficients`, in the engine's order. None is missing."""
    typed = coefficients[:, solution.problem.typed_positions]
    exposures = replace(solution.exposures, params=typed)
    return replace(solution, params=typed.mean(axis=0), coefficients=typed, exposures=exposures)


def _beyond_own_data(
    solution: Solution, positions: IntArray, columns: dict[str, FloatArray]
) -> BoolArray:
    """The cells whose regressors are no combination of those in their entity's sample."""
    problem, design = solution.problem, solution.design
    unknown = np.zeros(next(iter(columns.values())).shape, bool)
    incomplete = np.append(np.isnan(solution.exposures.params).any(axis=1), False)
    for row in np.flatnonzero(incomplete[positions]):
        block, seen = slice(positions[row], positions[row] + 1), design.observed[positions[row]]
        sample = np.vstack([design.own.read(Block(block))[0], design.market.read()[0]])[:, seen]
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


def _warn_if_absurd(solution: Solution, regressors: FloatArray, notes: Notes) -> None:
    """A mean slope suits no entity if its regressor's scale differs by orders of magnitude."""
    design = solution.design
    outcome = design.outcome.read()[:, 0][design.observed]
    present = np.ma.masked_invalid(regressors)
    levels = np.ma.median(np.ma.masked_invalid(solution.means), axis=0)
    for term, level in zip(solution.problem.terms, levels, strict=True):
        if term not in solution.varying:
            continue
        k = solution.problem.typed_order.index(term)
        move = float(np.ma.filled(np.ma.abs(solution.params[k] * (present[:, k] - level)).max(), 0))
        if move > np.ptp(outcome):
            notes.warn(
                f"The mean slope on {term} makes no sense for a new entity. It moves the "
                f"prediction by up to {significant(move, 2)}, while the outcome ranged from "
                f"{significant(outcome.min(), 2)} to {significant(outcome.max(), 2)}.",
                "Use .shrink().predict(), or a regressor whose scale is alike in all entities.",
                term,
            )


def _apply_period_values(
    problem: Problem, panel: Panel, columns: dict[str, FloatArray], notes: Notes
) -> FloatArray:
    """Put what the fit estimated per period into `columns`, and return the outcome's part."""
    design = problem.design
    outcome, own = design.outcome.period_effects, design.own.period_effects
    if outcome is None and not problem.supplied:
        return np.zeros(len(panel.grid.calendar))
    known = problem.grid.calendar.times[problem.periods].get_indexer(panel.grid.calendar.times)
    predictable = np.isfinite(list(columns.values())).all(axis=0).any(axis=0)
    if len(lost := panel.grid.calendar.labels[predictable & (known < 0)]):
        notes.warn(
            f"The fit has no time effect for {listing(lost)}. Those periods are predicted as NaN."
        )

    def on_new_periods(series: FloatArray) -> FloatArray:
        return np.where(known >= 0, series[known], np.nan)

    for name in problem.supplied:
        columns[name] += on_new_periods(design.market.read()[0, problem.market_names.index(name)])
    if own is not None:
        for name, effects in zip(problem.own_names, own, strict=True):
            columns[name] = columns[name] - on_new_periods(effects)
    return np.zeros(len(known)) if outcome is None else on_new_periods(outcome[0])


def _simultaneous(problem: Problem) -> dict[str, int]:
    """The terms that are the neighbours' present outcome, with their spatial orders."""
    if problem.learned.weights is None:
        return {}
    structure = LagStructure(problem)
    outcome = structure.outcome
    present = {name: form for name, form in structure.feedback.items() if form.lag <= outcome.lag}
    unclear = [doubt.term for doubt in structure.doubts() if doubt.is_spatial]
    unclear += [
        n
        for n, f in present.items()
        if (f.lag, f.differences) != (outcome.lag, outcome.differences)
    ]
    if unclear:
        label = problem.formula.outcome.label
        raise DcpanelError(f"The feedback through {unclear[0]} cannot be solved. Write W.{label}.")
    return {name: form.spatial - outcome.spatial for name, form in present.items()}


def _with_feedback(
    values: FloatArray, neighbours: Neighbours, strengths: dict[int, FloatArray]
) -> FloatArray:
    """Solve y = values + strength W y in each period, among the entities that have a value."""
    patterns, periods = np.unique(np.isfinite(values), axis=1, return_inverse=True)
    solved = np.full(values.shape, np.nan)
    for k, present in enumerate(patterns.T):
        while True:  # an entity whose neighbours are all missing has no value either
            scales = neighbours.scales(present[:, None])[:, 0]
            if not np.isnan(scales[present]).any():
                break
            present = present & ~np.isnan(scales)
        if present.any():
            weights = sparse.diags(scales[present]) @ neighbours.matrix[present][:, present]
            feedback = sum(
                sparse.diags(psi[present]) @ weights**order for order, psi in strengths.items()
            )
            cells = np.ix_(present, periods.ravel() == k)
            solved[cells] = solver(feedback)(values[cells])
    return solved


def _placed_like(fitted: Grid, frame: pd.DataFrame) -> Panel:
    keys = [fitted.entities.name, fitted.calendar.labels.name]
    if frame.index.nlevels == 2 and not set(keys) <= {*frame.columns, *frame.index.names}:
        keys = [None, None]
    return Panel.of(frame, keys[0], keys[1], like=fitted.calendar)


class NewEffects:
    """`entities` are the new ones' places in the fit, and `columns` their regressors."""

    def __init__(
        self,
        solution: Solution,
        evaluator: Evaluator,
        entities: IntArray,
        columns: dict[str, FloatArray],
    ) -> None:
        problem, design = solution.problem, solution.design
        self._solution, self._entities, self._exists = solution, entities, evaluator.panel.exists
        times = problem.grid.calendar.times[problem.periods]
        self._periods = times.get_indexer(evaluator.grid.calendar.times)
        self._is_known = np.ones(self._exists.shape, bool)
        if not design.absorbed:
            return
        effects = effects_of(problem.absorbed, evaluator, self._exists)
        market = [columns[n][:, None] for n in problem.market_names if design.absorbed.with_market]
        self._slopes = stack(effects.slopes, *market)
        self._is_known &= (entities >= 0)[:, None]
        # A dummy's effect is known only together with its entity's, and so in the fit's own cells.
        if effects.groups.shape[1] or problem.time_effects:
            self._is_known &= (self._periods >= 0) & self._there(design.observed[:, None])[:, 0]
            self._is_known &= (effects.groups == self._there(design.absorbed.groups)).all(axis=1)

    def of_the_outcome(self) -> FloatArray:
        """What the absorbed effects add (n, t) to the prediction from the coefficients."""
        solution, design = self._solution, self._solution.design
        if not design.absorbed:
            return np.zeros(self._exists.shape)
        rest = _less_periods(design.outcome)[:, 0] - solution.resids
        rest -= solution.slopes_in_engine_order() @ self._regressors()
        if design.intercept:
            rest -= solution.coefficients[:, -1:]
        return self._carried_over(design.on_sample(rest[:, None]))[:, 0]

    def unknown(self, columns: dict[str, FloatArray]) -> BoolArray:
        """The cells whose effects are not known, or where a dropped regressor goes its own way.

        In the sample, such a regressor was a combination of the effects and the other regressors.
        """
        problem, design = self._solution.problem, self._solution.design
        is_dropped = np.array([name not in problem.slopes for name in problem.terms])
        sample, new = self._regressors(), np.stack([columns[n] for n in problem.terms], axis=1)
        net = design.centered()[0].values
        if self._solution.estimator.effects != FIXED and not design.absorbed:
            net = design.on_sample(sample - self._level(sample))
        combination = cross(net[:, is_dropped], cell_weights(net[:, ~is_dropped])).sum(axis=0)
        old, new = (x[:, is_dropped] - combination @ x[:, ~is_dropped] for x in (sample, new))
        size = np.abs(stack(design.own.read(), design.market.read())[:, is_dropped]).max((0, 2))
        has_moved = np.abs(new - self._carried_over(old)) > _MOVED * size[:, None]
        is_complete = np.isfinite(list(columns.values())).all(axis=0) & self._exists
        return has_moved.any(axis=1) | (is_complete & ~self._is_known)

    def _regressors(self) -> FloatArray:
        design = self._solution.design
        return design.on_sample(stack(_less_periods(design.own), design.market.read()))

    def _level(self, series: FloatArray) -> FloatArray:
        """The means (K, 1) over all rows, which the one intercept of all entities stands for."""
        design = self._solution.design
        return np.asarray(series.sum(axis=(0, 2))[:, None] / design.counts.sum() * design.intercept)

    def _carried_over(self, series: FloatArray) -> FloatArray:
        """The effects' fit to `series` (N, K, T), in the new cells."""
        design = self._solution.design
        if self._solution.estimator.effects != FIXED and not design.absorbed:
            return self._level(series)
        if not design.absorbed:  # an entity that the fit did not see has no level to keep to
            means = series.sum(axis=2, keepdims=True) / design.counts[:, None, None]
            return np.append(means, np.nan * means[:1], axis=0)[self._entities] * design.intercept
        series = design.weighted(series)
        own = design.absorber.of_own(series, self._entities, self._slopes)
        of_groups = design.unweighted(design.absorber.of_groups(series).swapaxes(0, 1))
        fitted = own + self._there(of_groups.swapaxes(0, 1))
        return np.where(self._is_known[:, None], fitted, np.nan)

    def _there(self, series: Array) -> Array:
        """`series` (N, K, T) in the new cells. Those that the fit lacks get some other cell's."""
        return series[self._entities][..., self._periods]


def _less_periods(columns: Columns) -> FloatArray:
    return columns.read() - (0 if columns.period_effects is None else columns.period_effects)
