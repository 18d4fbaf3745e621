"""Each entity's regression on lags, draws from it, and Dumitrescu and Hurlin's (2012) test.

Series are (n, K, T) on a calendar with every period, and NaN where missing. In the test they are y
and then x.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from dcpanel.engine.linalg import cross, kept, norms, whiten
from dcpanel.support.arrays import BoolArray, FloatArray
from dcpanel.support.progress import progress

_CELLS_AT_ONCE = 30_000
_DRAWS_FOR_BIAS = 20
_EXACT_FIT = 1e-9
STATISTICS = "W-bar", "Z-bar", "Z-tilde"
FEWEST_SPARE = 5  # degrees of freedom, below which a Wald statistic has no variance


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
    return np.concatenate([statistics(each) for each in progress(batches, "bootstrap")])


def repeated(values: np.ndarray, times: int) -> np.ndarray:
    """All the entities' `values` once for each draw."""
    return np.concatenate([values] * times)


def regression(series: FloatArray, rows: BoolArray, lags: int) -> Regression:
    return Regression(series[:, :1], _regressors(series, lags), rows)


def statistics(series: FloatArray, rows: BoolArray, lags: int, panels: int = 1) -> FloatArray:
    """The three `STATISTICS` (panels, 3) of each of the `panels` that `series` stacks.

    With entities of unequal length, Z-tilde uses each one's own moments.
    """
    fit = regression(series, rows, lags)
    wald = ((fit.coordinates[:, -lags:] ** 2).sum(axis=1) / fit.variances).reshape(panels, -1)
    df = fit.freedom[: wald.shape[1]]
    means = lags * df / (df - 2)
    variances = 2 * lags * (df / (df - 2)) ** 2 * (df + lags - 2) / (df - 4)
    z_bar = np.sqrt(wald.shape[1] / (2 * lags)) * (wald.mean(axis=1) - lags)
    return np.c_[wald.mean(axis=1), z_bar, (wald - means).sum(axis=1) / np.sqrt(variances.sum())]


def under_the_null(
    series: FloatArray, rows: BoolArray, lags: int, draws: int, seed: int
) -> FloatArray:
    """The statistics of draws from each entity's autoregression, without x in y's equation.

    x is drawn too. Held fixed, it would lose its tie to y's past shocks, which biases the test.
    """
    sample, size = regression(series, rows, lags).rows, len(series)

    def fitted(series: FloatArray, sample: BoolArray) -> tuple[FloatArray, FloatArray, BoolArray]:
        """Both equations' coefficients, shocks and rows."""
        regressors = _regressors(series, lags)
        of_y = Regression(series[:, :1], regressors[:, : 1 + lags], sample)
        of_x = Regression(series[:, 1:], regressors, sample)
        params = np.stack([np.pad(of_y.params, ((0, 0), (0, lags))), of_x.params], axis=1)
        return params, np.stack([of_y.resids, of_x.resids], 1), np.stack([of_y.rows, of_x.rows], 1)

    def drawn(params: FloatArray, signs: FloatArray) -> FloatArray:
        panels = np.repeat(series[None], len(signs), axis=0)  # first values stay as observed
        for t in np.flatnonzero(sample.any(axis=0)):
            past = panels[..., t - lags : t][..., ::-1].reshape(len(signs), size, -1)
            values = params[..., 0] + np.einsum("nek,dnk->dne", params[..., 1:], past)
            values += signs[:, t, None, None] * shocks[..., t]
            panels[..., t] = np.where(is_drawn[..., t], values, panels[..., t])
        return np.concatenate(panels)

    def refitted(signs: FloatArray) -> FloatArray:
        found = fitted(drawn(params, signs), repeated(sample, len(signs)))[0]
        return found.reshape(len(signs), *params.shape)

    def of_draws(signs: FloatArray) -> FloatArray:
        return statistics(drawn(params, signs), repeated(rows, len(signs)), lags, len(signs))

    (params, shocks, is_drawn), shape = fitted(series, sample), (size, series.shape[2])
    bias = wild_bootstrap(refitted, shape, _DRAWS_FOR_BIAS, seed + 1).mean(axis=0) - params
    params = _more_persistent(params, bias.mean(axis=0), np.nanmean(series, axis=2))
    return wild_bootstrap(of_draws, shape, draws, seed)


def _more_persistent(params: FloatArray, bias: FloatArray, means: FloatArray) -> FloatArray:
    """Both equations' `params` without the `bias` in their own lags, at most up to a unit root.

    Least squares understates persistence, so draws from it would make the test reject too often.
    """
    params, lags = params.copy(), params.shape[2] // 2
    for k, own in enumerate([slice(1, 1 + lags), slice(1 + lags, None)]):
        added = np.minimum(-bias[k, own].sum(), np.maximum(1 - params[:, k, own].sum(axis=1), 0))
        params[:, k, own.start] += added
        params[:, k, 0] -= added * means[:, k]
    return params


def _regressors(series: FloatArray, lags: int) -> FloatArray:
    """A constant, the lags of y, then the lags of x."""
    pasts = (lags_of(series[:, [k]], range(1, lags + 1)) for k in (0, 1))
    return np.concatenate([np.ones_like(series[:, :1]), *pasts], axis=1)
