"""Each entity's least squares on lags of its own series, and draws from the fitted equations.

Series are (n, K, T) on a calendar with every period, and NaN where missing.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from dcpanel.engine.linalg import cross, kept, norms, whiten
from dcpanel.support.arrays import BoolArray, FloatArray
from dcpanel.support.progress import Progress

_CELLS_AT_ONCE = 30_000
_EXACT_FIT = 1e-9


def lags_of(series: FloatArray, orders: Sequence[int]) -> FloatArray:
    """`series` at each of the `orders` in turn, (n, K * orders, T). A negative one is a lead."""
    size, _, periods = series.shape
    reach = max(map(abs, orders), default=0)
    padded = np.pad(series, ((0, 0), (0, 0), (reach, reach)), constant_values=np.nan)
    parts = (padded[..., reach - order : reach - order + periods] for order in orders)
    return np.concatenate([np.zeros((size, 0, periods)), *parts], axis=1)


def changes(series: FloatArray) -> FloatArray:
    return series - lags_of(series, [1])


class Regression:
    """Least squares of `outcome` (n, 1, T) on `regressors`, over the complete `rows` (n, T)."""

    def __init__(self, outcome: FloatArray, regressors: FloatArray, rows: BoolArray) -> None:
        self.rows = rows & np.isfinite(outcome[:, 0] + regressors.sum(axis=1))
        self._outcome = np.where(self.rows[:, None], outcome, 0.0)
        design = np.where(self.rows[:, None], regressors, 0.0)
        self._whitening = whiten(design)
        basis = self._whitening @ design
        # The squares of these are what each regressor explains beyond those before it.
        self.coordinates = cross(self._outcome, basis)[:, 0]
        self.params = (self.coordinates[:, None] @ self._whitening)[:, 0]
        self.resids = (self._outcome - self.coordinates[:, None] @ basis)[:, 0]
        self.counts = self.rows.sum(axis=1)
        self.freedom = self.counts - regressors.shape[1]

    @cached_property
    def variances(self) -> FloatArray:
        return norms(self.resids) ** 2 / self.freedom

    @property
    def last_spread(self) -> FloatArray:
        """The last regressor's sum of squares, net of the others."""
        return self._whitening[:, -1, -1] ** -2.0

    def is_sound(self, spare: int) -> BoolArray:
        """Which entities have `spare` degrees of freedom, no collinear term and no exact fit."""
        has_errors = norms(self.resids) > _EXACT_FIT * norms(self._outcome[:, 0])
        return (self.freedom >= spare) & kept(self._whitening).all(axis=1) & has_errors

    def criterion(self, name: str) -> float:
        """Akaike's or the Bayesian information criterion, summed over the entities.

        Akaike's has Hurvich and Tsai's correction, without which short entities choose many lags.
        """
        terms = self.counts - self.freedom
        penalty = np.log(self.counts) if name == "bic" else 2 * self.counts / (self.freedom - 1)
        return float(np.sum(self.counts * np.log(norms(self.resids) ** 2) + penalty * terms))


def wild_bootstrap(
    statistics: Callable[[FloatArray], FloatArray], shape: tuple[int, int], draws: int, seed: int
) -> FloatArray:
    """The `statistics` (draws, S) of panels of this `shape` whose shocks get random signs.

    The function takes signs (some draws, T). One sign serves all entities in a period, which keeps
    their dependence, their gaps and any change in their variance.
    """
    entities, periods = shape
    signs = np.random.default_rng(seed).choice([-1.0, 1.0], (draws, periods))
    batch_count = min(1 + draws * entities * periods // _CELLS_AT_ONCE, draws)
    batches = np.array_split(signs, batch_count)
    return np.concatenate([statistics(each) for each in Progress().over(batches, "bootstrap")])


def repeated(values: np.ndarray, times: int) -> np.ndarray:
    """All the entities' `values` once for each draw."""
    return np.concatenate([values] * times)
