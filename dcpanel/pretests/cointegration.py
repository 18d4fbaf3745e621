"""Westerlund's (2007) tests of whether y corrects its distance from a long-run relation with x.

`series` (n, 1 + K, T) holds y and then the regressors.
"""

from dataclasses import dataclass

import numpy as np

from dcpanel.pretests.granger import Regression, changes, lags_of, repeated, wild_bootstrap
from dcpanel.support.arrays import BoolArray, FloatArray

STATISTICS = "Gt", "Ga", "Pt", "Pa"
FEWEST_SPARE = 5  # degrees of freedom, below which one entity's t ratio can decide the mean
_MANY_DRIFTING = 0.3  # a share of the entities


@dataclass(frozen=True)
class Model:
    """Each entity's regression of the change in y."""

    lags: int
    leads: int
    trends: int  # 1 for a constant, 2 with a linear trend
    window: int  # of the long-run variances

    def regression(self, series: FloatArray, rows: BoolArray) -> Regression:
        regressors = [self._changes_in_x(series), self._levels_and_past(series)]
        return Regression(changes(series[:, :1]), np.concatenate(regressors, axis=1), rows)

    def statistics(self, series: FloatArray, rows: BoolArray, panels: int = 1) -> FloatArray:
        """The four `STATISTICS` (panels, 4) of each of the `panels` that `series` stacks.

        With entities of unequal length, Pa uses their mean degrees of freedom.
        """
        fit = self.regression(series, rows)
        others = self._levels_and_past(series)
        moves = np.where(rows, changes(series[:, :1])[:, 0], np.nan)
        unexplained = moves - (fit.params[:, None, -others.shape[1] :] @ others)[:, 0]
        if self.trends == 2:
            moves = moves - np.nanmean(moves, axis=1, keepdims=True)
        scale = np.sqrt(self._long_run_variance(unexplained) / self._long_run_variance(moves))
        parts = fit.params[:, -1], fit.last_spread, fit.variances, fit.freedom, scale
        speed, spread, variance, df, scale = (each.reshape(panels, -1) for each in parts)
        pooled = (spread * speed / scale).sum(axis=1) / spread.sum(axis=1)
        return np.c_[
            (speed * np.sqrt(spread / variance)).mean(axis=1),
            (df * speed / scale).mean(axis=1),
            pooled * np.sqrt(spread.sum(axis=1) / (variance / scale**2).mean(axis=1)),
            pooled * df.mean(axis=1),
        ]

    def under_the_null(
        self, series: FloatArray, rows: BoolArray, draws: int, seed: int
    ) -> FloatArray:
        """The statistics of draws in which y follows the changes in x, and not their levels.

        The series are drawn without drifts. Estimated ones would make Gt reject too often.
        """
        steps = changes(series)
        sample = self.regression(series, rows).rows
        past = lags_of(steps[:, :1], range(1, self.lags + 1))
        drift = np.nanmean(steps, axis=2, keepdims=True)
        constant = np.ones_like(steps[:, :1])
        regressors = np.concatenate([past, self._changes_in_x(series), constant], axis=1)
        fit = Regression(steps[:, :1], regressors, sample)
        on_past, on_x, _ = np.split(fit.params, [self.lags, -1], axis=1)
        surprises = np.nan_to_num(steps - drift)
        is_missing = np.where(np.isnan(series), np.nan, 0.0)

        def of_draws(signs: FloatArray) -> FloatArray:
            def each(values: np.ndarray) -> np.ndarray:
                return repeated(values, len(signs))

            flips = signs.repeat(len(series), axis=0)
            drawn = each(surprises) * flips[:, None]
            around = lags_of(drawn[:, 1:], range(-self.leads, self.lags + 1))
            moves = (each(on_x)[:, None] @ around)[:, 0] + each(fit.resids) * flips
            slopes, in_sample = each(on_past), each(sample)
            for t in np.flatnonzero(sample.any(axis=0)):
                before = drawn[:, 0, t - self.lags : t][:, ::-1]
                move = moves[:, t] + (slopes * before).sum(axis=1)
                drawn[:, 0, t] = np.where(in_sample[:, t], move, drawn[:, 0, t])
            levels = drawn.cumsum(axis=2) + each(is_missing)
            return self.statistics(levels, each(rows), len(signs))

        return wild_bootstrap(of_draws, (len(series), series.shape[2]), draws, seed)

    def _changes_in_x(self, series: FloatArray) -> FloatArray:
        return lags_of(changes(series[:, 1:]), range(-self.leads, self.lags + 1))

    def _levels_and_past(self, series: FloatArray) -> FloatArray:
        """The deterministic terms, the past changes in y, the lagged x, and last the lagged y."""
        size, _, periods = series.shape
        trends = np.linspace(-1, 1, periods) ** np.arange(self.trends)[:, None]
        past = lags_of(changes(series[:, :1]), range(1, self.lags + 1))
        levels = lags_of(series[:, ::-1], [1])
        return np.concatenate([np.repeat(trends[None], size, axis=0), past, levels], axis=1)

    def _long_run_variance(self, series: FloatArray) -> FloatArray:
        """With Bartlett's weights, over each entity's own periods."""
        values = np.nan_to_num(series)
        total = (values**2).sum(axis=1)
        for lag in range(1, self.window + 1):
            weight = 1 - lag / (self.window + 1)
            total += 2 * weight * (values[:, lag:] * values[:, :-lag]).sum(axis=1)
        return total / np.isfinite(series).sum(axis=1)


def drifts(series: FloatArray) -> bool:
    """Whether the mean change in y is two standard errors from zero in many entities."""
    moves = changes(series[:, :1])[:, 0]
    errors = np.nanstd(moves, axis=1) / np.sqrt(np.isfinite(moves).sum(axis=1))
    return bool(np.mean(np.abs(np.nanmean(moves, axis=1)) > 2 * errors) > _MANY_DRIFTING)
