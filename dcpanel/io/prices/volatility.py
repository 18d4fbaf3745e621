"""Range-based estimators of a period's return variance. Frames are days by assets."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd


class Bars(NamedTuple):
    """Log prices."""

    open: pd.DataFrame
    high: pd.DataFrame
    low: pd.DataFrame
    close: pd.DataFrame

    def over(self, period: pd.Index) -> Bars:
        """One bar per period."""
        hows = ("first", "max", "min", "last")
        return Bars(*(part.groupby(period).agg(how) for part, how in zip(self, hows, strict=True)))


def garman_klass(daily: Bars, period: pd.Index) -> pd.DataFrame:
    bar = daily.over(period)
    return 0.5 * (bar.high - bar.low) ** 2 - (2 * np.log(2) - 1) * (bar.close - bar.open) ** 2


def parkinson(daily: Bars, period: pd.Index) -> pd.DataFrame:
    bar = daily.over(period)
    return (bar.high - bar.low) ** 2 / (4 * np.log(2))


def rogers_satchell(daily: Bars, period: pd.Index) -> pd.DataFrame:
    return _drift_free(daily.over(period))


def yang_zhang(daily: Bars, period: pd.Index) -> pd.DataFrame:
    """The daily variance within the period, times its days. One bar is too few for this one."""
    days = daily.close.groupby(period).count()
    weight = 0.34 / (1.34 + (days + 1) / (days - 1))
    overnight = (daily.open - daily.close.shift()).groupby(period).var()
    open_to_close = (daily.close - daily.open).groupby(period).var()
    within = _drift_free(daily).groupby(period).mean()
    return days * (overnight + weight * open_to_close + (1 - weight) * within)


def _drift_free(bar: Bars) -> pd.DataFrame:
    upper = (bar.high - bar.close) * (bar.high - bar.open)
    lower = (bar.low - bar.close) * (bar.low - bar.open)
    return upper + lower


ESTIMATORS = {
    each.__name__: each for each in (garman_klass, parkinson, rogers_satchell, yang_zhang)
}
