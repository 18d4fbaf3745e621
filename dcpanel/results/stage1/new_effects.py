"""A pooled fit's absorbed effects and dropped regressors, carried over to new data."""

from __future__ import annotations

import numpy as np

from dcpanel.engine.blocks import Array
from dcpanel.engine.design import Columns
from dcpanel.engine.fits.least_squares import cell_weights
from dcpanel.engine.linalg import cross, stack
from dcpanel.inference.solution import FIXED, Solution
from dcpanel.panel.absorbed import effects_of
from dcpanel.panel.terms.evaluate import Evaluator
from dcpanel.support.arrays import BoolArray, FloatArray, IntArray

_SAME = 1e-6  # of a regressor's size


class NewEffects:
    """`entities` are the new ones' places in the fit, and `columns` their regressors."""

    def __init__(
        self,
        solution: Solution,
        evaluator: Evaluator,
        entities: IntArray,
        columns: dict[str, FloatArray],
    ) -> None:
        problem, design = solution.problem, solution.problem.design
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
        solution, design = self._solution, self._solution.problem.design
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
        problem, design = self._solution.problem, self._solution.problem.design
        is_dropped = np.array([name not in problem.slopes for name in problem.terms])
        sample, new = self._regressors(), np.stack([columns[n] for n in problem.terms], axis=1)
        net = design.centered()[0].values
        if self._solution.entity_effects != FIXED:
            net = design.on_sample(sample - self._level(sample))
        combination = cross(net[:, is_dropped], cell_weights(net[:, ~is_dropped])).sum(axis=0)
        old, new = (x[:, is_dropped] - combination @ x[:, ~is_dropped] for x in (sample, new))
        size = np.abs(stack(design.own.read(), design.market.read())[:, is_dropped]).max((0, 2))
        has_moved = np.abs(new - self._carried_over(old)) > _SAME * size[:, None]
        is_complete = np.isfinite(list(columns.values())).all(axis=0) & self._exists
        return has_moved.any(axis=1) | (is_complete & ~self._is_known)

    def _regressors(self) -> FloatArray:
        design = self._solution.problem.design
        return design.on_sample(stack(_less_periods(design.own), design.market.read()))

    def _level(self, series: FloatArray) -> FloatArray:
        """The means (K, 1) over all rows, which the one intercept of all entities stands for."""
        design = self._solution.problem.design
        return np.asarray(series.sum(axis=(0, 2))[:, None] / design.counts.sum() * design.intercept)

    def _carried_over(self, series: FloatArray) -> FloatArray:
        """The effects' fit to `series` (N, K, T), in the new cells."""
        design = self._solution.problem.design
        if self._solution.entity_effects != FIXED:
            return self._level(series)
        if not design.absorbed:  # an entity that the fit did not see has no level to keep to
            means = series.sum(axis=2, keepdims=True) / design.counts[:, None, None]
            return np.append(means, np.nan * means[:1], axis=0)[self._entities] * design.intercept
        own = design.absorber.of_own(series, self._entities, self._slopes)
        fitted = own + self._there(design.absorber.of_groups(series))
        return np.where(self._is_known[:, None], fitted, np.nan)

    def _there(self, series: Array) -> Array:
        """`series` (N, K, T) in the new cells. Those that the fit lacks get some other cell's."""
        return series[self._entities][..., self._periods]


def _less_periods(columns: Columns) -> FloatArray:
    return columns.read() - (0 if columns.period_effects is None else columns.period_effects)
