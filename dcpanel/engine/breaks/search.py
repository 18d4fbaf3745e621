"""Test for breaks, at given dates or at the likeliest ones.

A date is the place of a regime's first period. The statistic adds up the squared scores.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dcpanel.engine.breaks.partition import (
    Gains,
    best_partition,
    largest_totals,
    running_sums,
    within_regimes,
)
from dcpanel.engine.breaks.scores import Scores
from dcpanel.engine.linalg import norms, reciprocal
from dcpanel.support.arrays import FloatArray, IntArray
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


def in_a_short_regime(scores: Scores, date: int, turbulence: float) -> Found:
    """Too few signs fall in it. So it is ranked among all stretches as long (Andrews 2003).

    Its errors are `turbulence` times as large as theirs.
    """
    periods = scores.observed.shape[1]
    length = min(date, periods - date)
    first = 0 if date == length else date
    # A shared error adds more to the scores when more entities are present.
    per_entity = scores.observed * reciprocal(scores.presence)
    sums = running_sums(np.hstack([per_entity, per_entity[:, : length - 1]]))
    stretches = sums[:, length:] - sums[:, :-length]
    stats = (stretches**2 * reciprocal((stretches**2).mean(axis=1))[:, None]).sum(axis=0)
    stats[first] /= turbulence**2
    pvalue = np.mean(stats >= stats[first])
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

    gains = Gains(scores.information, _in_blocks(scores.observed, scores), shortest).of
    stat, dates = best_partition(gains(running_sums(scores.observed)), breaks)
    by_sign, size = running_sums(scores.by_sign), max(_AT_ONCE // periods**2, 1)
    parts = Progress().over(range(0, signs.shape[1], size), "draws")
    largest = [
        largest_totals(gains(np.moveaxis(by_sign @ signs[:, k : k + size], 2, 0)), breaks)
        for k in parts
    ]
    return Found(stat, _pvalue(stat, np.concatenate(largest)), dates)


def ranges(scores: Scores, dates: IntArray, shortest: int) -> IntArray:
    """The first and last (breaks, 2) of the dates that fit nearly as well, given the others."""
    periods = scores.observed.shape[1]
    edges, found = np.r_[0, dates, periods], []
    # The noise is that around each regime's own slopes, or a large break would count as noise.
    variances = _in_blocks(within_regimes(scores.observed, scores.information, dates), scores)
    gains = Gains(scores.information, variances, shortest).of(running_sums(scores.observed))
    for before, date, after in zip(edges, edges[1:], edges[2:], strict=False):
        places = np.arange(before + shortest, after - shortest + 1)
        stats = gains[before, places] + gains[places, after]
        near = [date, *places[stats >= stats.max() - _NEAR]]
        found.append((min(near), max(near)))
    return np.array(found)


def _t_ratios(scores: Scores) -> tuple[FloatArray, FloatArray]:
    """For a change at each date: those observed (C, T + 1), and each sign's part in a draw."""
    by_sign = scores.sums_by_sign
    errors = norms(by_sign)
    unit = reciprocal(np.where(errors > 1e-8 * errors.max(axis=1, keepdims=True), errors, 0))
    return scores.sums * unit, by_sign * unit[..., None]


def _in_blocks(series: FloatArray, scores: Scores) -> FloatArray:
    """The variance (C,) of the sum of each of the `series`, from stretches as long as a block."""
    length, sums = series.shape[1] // scores.by_sign.shape[2], running_sums(series)
    return norms(sums[:, length:] - sums[:, :-length]) ** 2 / length


def _signs(scores: Scores) -> FloatArray:
    return np.random.default_rng(0).choice([-1.0, 1.0], (scores.by_sign.shape[2], DRAWS - 1))


def _pvalue(stat: float, draws: FloatArray) -> float:
    return float((1 + (draws >= stat).sum()) / DRAWS)
