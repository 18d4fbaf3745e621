"""Dumitrescu and Hurlin's (2012) test that x does not help to predict y in any entity.

`series` (n, 2, T) holds y and then x.
"""

from __future__ import annotations

import numpy as np

from dcpanel.engine.statistics.lag_regressions import Regression, lags_of, repeated, wild_bootstrap
from dcpanel.support.arrays import BoolArray, FloatArray

STATISTICS = "W-bar", "Z-bar", "Z-tilde"
FEWEST_SPARE = 5  # degrees of freedom, below which a Wald statistic has no variance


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
    regressors = _regressors(series, lags)
    sample = regression(series, rows, lags).rows
    of_y = Regression(series[:, :1], regressors[:, : 1 + lags], sample)
    of_x = Regression(series[:, 1:], regressors, sample)
    params = np.stack([np.pad(of_y.params, ((0, 0), (0, lags))), of_x.params], axis=1)
    shocks = np.stack([of_y.resids, of_x.resids], axis=1)
    is_drawn = np.stack([of_y.rows, of_x.rows], axis=1)

    def of_draws(signs: FloatArray) -> FloatArray:
        drawn = np.repeat(series[None], len(signs), axis=0)  # first values stay as observed
        for t in np.flatnonzero(sample.any(axis=0)):
            past = drawn[..., t - lags : t][..., ::-1].reshape(len(signs), len(series), -1)
            values = params[..., 0] + np.einsum("nek,dnk->dne", params[..., 1:], past)
            values += signs[:, t, None, None] * shocks[..., t]
            drawn[..., t] = np.where(is_drawn[..., t], values, drawn[..., t])
        return statistics(np.concatenate(drawn), repeated(rows, len(signs)), lags, len(signs))

    return wild_bootstrap(of_draws, (len(series), series.shape[2]), draws, seed)


def _regressors(series: FloatArray, lags: int) -> FloatArray:
    """A constant, the lags of y, then the lags of x."""
    pasts = (lags_of(series[:, [k]], range(1, lags + 1)) for k in (0, 1))
    return np.concatenate([np.ones_like(series[:, :1]), *pasts], axis=1)
