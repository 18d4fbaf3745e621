"""Test for breaks, at given dates or at the likeliest ones.

A date is the place of a regime's first period. The statistic adds up the terms' squared t ratios.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dcpanel.engine.breaks.scores import Scores
from dcpanel.engine.linalg import cross, norms, reciprocal
from dcpanel.support.arrays import BoolArray, FloatArray, IntArray
from dcpanel.support.progress import Progress

DRAWS = 1000  # the data themselves are the first
_AT_ONCE = 2_000_000  # numbers in the draws that are worked on together
# A date is in the 95% range if its statistic is so near to the best (Hansen 2000, Table 1).
_NEAR = 7.35


@dataclass(frozen=True)
class Found:
    stat: float
    pvalue: float
    dates: IntArray


def at_dates(scores: Scores, dates: IntArray) -> Found:
    observed, by_sign = (each[:, dates] for each in _t_ratios(scores))
    stat = float((observed**2).sum())
    draws = ((by_sign @ _signs(scores)) ** 2).sum(axis=(0, 1))
    return Found(stat, _pvalue(stat, draws), dates)


def in_a_short_regime(scores: Scores, date: int) -> Found:
    """Too few signs fall in it. So it is ranked among all stretches as long (Andrews 2003)."""
    periods = scores.observed.shape[1]
    length = min(date, periods - date)
    first = 0 if date == length else date
    sums = _sums(np.hstack([scores.observed, scores.observed[:, : length - 1]]))
    stretches = sums[:, length:] - sums[:, :-length]
    stats = (stretches**2 * reciprocal((stretches**2).mean(axis=1))[:, None]).sum(axis=0)
    # Stretches that overlap it would share its break.
    is_apart = np.abs((np.arange(periods) - first + length) % periods - length) >= length
    pvalue = (1 + (stats[is_apart] >= stats[first]).sum()) / (1 + is_apart.sum())
    return Found(float(stats[first]), float(pvalue), np.array([date]))


def search(scores: Scores, breaks: int, shortest: int) -> Found:
    """Every regime has at least `shortest` periods."""
    periods, signs = scores.observed.shape[1], _signs(scores)
    if breaks == 1:
        allowed = slice(shortest, periods - shortest + 1)
        observed, by_sign = (each[:, allowed] for each in _t_ratios(scores))
        stats = (observed**2).sum(axis=0)
        draws = np.sum([(each @ signs) ** 2 for each in by_sign], axis=0).max(axis=0)
        return Found(
            stats.max(), _pvalue(stats.max(), draws), np.array([shortest + stats.argmax()])
        )

    gains = _gains(scores, shortest)
    stat, dates = best_partition(gains(_sums(scores.observed)[None])[0], breaks)
    by_sign, size = _sums(scores.by_sign), max(_AT_ONCE // periods**2, 1)
    parts = Progress().over(range(0, signs.shape[1], size), "draws")
    largest = [
        _largest(gains(np.moveaxis(by_sign @ signs[:, k : k + size], 2, 0)), breaks) for k in parts
    ]
    return Found(stat, _pvalue(stat, np.concatenate(largest)), dates)


def ranges(scores: Scores, dates: IntArray, shortest: int) -> IntArray:
    """The first and last (breaks, 2) of the dates that fit nearly as well, given the others."""
    periods = scores.observed.shape[1]
    edges, found = [0, *dates, periods], []
    for before, date, after in zip(edges, edges[1:], edges[2:], strict=False):
        places = np.arange(before + shortest, after - shortest + 1)
        if len(dates) == 1:
            stats = (_t_ratios(scores)[0][:, places] ** 2).sum(axis=0)
        else:
            gains = _gains(scores, shortest)(_sums(scores.observed)[None])[0]
            stats = gains[before, places] + gains[places, after]
        near = [date, *places[stats >= stats.max() - _NEAR]]
        found.append((min(near), max(near)))
    return np.array(found)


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


def _sums(scores: FloatArray) -> FloatArray:
    """Over the periods before each date, from 0 to T."""
    return np.concatenate([np.zeros_like(scores[:, :1]), scores.cumsum(axis=1)], axis=1)


def _t_ratios(scores: Scores) -> tuple[FloatArray, FloatArray]:
    """For a change at each date: those observed (C, T + 1), and each sign's part in a draw."""
    by_sign = _sums(scores.by_sign)
    errors = norms(by_sign)
    unit = reciprocal(np.where(errors > 1e-8 * errors.max(axis=1, keepdims=True), errors, 0))
    return _sums(scores.observed) * unit, by_sign * unit[..., None]


def _gains(scores: Scores, shortest: int) -> Callable[[FloatArray], FloatArray]:
    """From `_sums` (draws, C, T + 1) to the statistic of each regime [start, stop)."""
    shares = _sums(scores.information).mean(axis=0)
    spread = (norms(_sums(scores.by_sign)) ** 2).sum(axis=1) / (shares * (1 - shares)).sum()
    unit, places = reciprocal(np.sqrt(spread))[:, None], np.arange(len(shares))
    weights = reciprocal(np.maximum(shares - shares[:, None], 0))
    barred = np.where(places - places[:, None] >= shortest, 0, -np.inf)

    def gains(sums: FloatArray) -> FloatArray:
        by_date = (sums * unit).swapaxes(1, 2)
        squares = norms(by_date) ** 2
        distances = squares[:, None] + squares[..., None] - 2 * by_date @ by_date.swapaxes(1, 2)
        return distances * weights + barred

    return gains


def _largest(gains: FloatArray, breaks: int) -> FloatArray:
    """The total of `best_partition`, for several draws at once."""
    best = gains[:, 0]
    for _ in range(breaks - 1):
        best = (best[..., None] + gains).max(axis=1)
    return (best + gains[..., -1]).max(axis=1)


def _signs(scores: Scores) -> FloatArray:
    return np.random.default_rng(0).choice([-1.0, 1.0], (scores.by_sign.shape[2], DRAWS - 1))


def _pvalue(stat: float, draws: FloatArray) -> float:
    return float((1 + (draws >= stat).sum()) / DRAWS)
