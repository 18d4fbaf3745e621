"""The best way to cut the periods into regimes. A date is the place of a regime's first period."""

from __future__ import annotations

import numpy as np

from dcpanel.engine.linalg import cross, norms, reciprocal
from dcpanel.support.arrays import BoolArray, FloatArray, IntArray
from dcpanel.support.progress import Progress


def running_sums(scores: FloatArray) -> FloatArray:
    """Over the periods before each date, from 0 to T."""
    return np.concatenate([np.zeros_like(scores[:, :1]), scores.cumsum(axis=1)], axis=1)


class Gains:
    """How much of the scores each regime's own slopes would explain."""

    def __init__(self, information: FloatArray, variances: FloatArray, shortest: int) -> None:
        """`variances` (C,) are those of the scores' sums over all periods."""
        shares = running_sums(information).mean(axis=0)
        places = np.arange(len(shares))
        self._unit = reciprocal(np.sqrt(variances))[:, None]
        self._weights = reciprocal(np.maximum(shares - shares[:, None], 0))
        self._barred = np.where(places - places[:, None] >= shortest, 0, -np.inf)

    def of(self, sums: FloatArray) -> FloatArray:
        """From `running_sums` (..., C, T + 1), the gain of each regime [start, stop)."""
        by_date = (sums * self._unit).swapaxes(-1, -2)
        squares = norms(by_date) ** 2
        distances = (
            squares[..., None] + squares[..., None, :] - 2 * by_date @ by_date.swapaxes(-1, -2)
        )
        return distances * self._weights + self._barred


def within_regimes(scores: FloatArray, information: FloatArray, dates: IntArray) -> FloatArray:
    """The `scores` (C, T) around each regime's own slopes."""
    edges = np.r_[0, dates, scores.shape[1]]
    totals, shares = (np.add.reduceat(each, edges[:-1], axis=1) for each in (scores, information))
    return scores - information * np.repeat(totals * reciprocal(shares), np.diff(edges), axis=1)


def best_partition(gains: FloatArray, breaks: int) -> tuple[float, IntArray]:
    """The largest sum of `gains[start, stop]` over the regimes, and its dates.

    This is the dynamic programming of Bai and Perron (2003).
    """
    best = gains[0]
    choices: list[IntArray] = []
    for _ in range(breaks):
        totals = best[:, None] + gains
        best, choices = totals.max(axis=0), [totals.argmax(axis=0), *choices]
    dates = [len(gains) - 1]
    for choice in choices:
        dates.insert(0, choice[dates[0]])
    return float(best[-1]), np.array(dates[:-1])


def largest_totals(gains: FloatArray, breaks: int) -> FloatArray:
    """The total of `best_partition`, for several draws at once."""
    best = gains[:, 0]
    for _ in range(breaks - 1):
        best = (best[..., None] + gains).max(axis=1)
    return (best + gains[..., -1]).max(axis=1)


def by_least_squares(
    series: FloatArray, observed: BoolArray, breaks: int, shortest: int
) -> tuple[float, IntArray]:
    """The least sum of squares and its dates. Each regime has its own slopes and entity effects.

    `series` (N, K + 1, T) has the regressors and then the outcome, with zeros in the gaps.
    """
    periods, by_period = observed.shape[1], np.ascontiguousarray(series.transpose(2, 1, 0))
    moments, sums, counts = (
        np.concatenate([np.zeros_like(each[:1]), each.cumsum(axis=0)])
        for each in (cross(by_period, by_period), by_period, observed.T.astype(float))
    )
    unit = reciprocal(np.sqrt(moments[-1].diagonal()[:-1]))
    gains = np.full((periods + 1, periods + 1), -np.inf)
    for start in Progress().over([0, *range(shortest, periods - shortest + 1)], "dates"):
        stops = np.arange(start + shortest, periods + 1)
        stops = stops[-1:] if breaks == 1 and start else stops
        totals = sums[stops] - sums[start]
        means = totals * reciprocal(counts[stops] - counts[start])[:, None]
        within = moments[stops] - moments[start] - cross(means, totals)
        inverse = np.linalg.pinv(within[:, :-1, :-1] * np.outer(unit, unit), 1e-11, hermitian=True)
        crossed = within[:, -1, :-1] * unit
        gains[start, stops] = (
            np.einsum("sk,skl,sl->s", crossed, inverse, crossed) - within[:, -1, -1]
        )
    total, dates = best_partition(gains, breaks)
    return -total, dates
