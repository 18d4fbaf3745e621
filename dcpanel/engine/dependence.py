"""Tests of cross-sectional dependence: Pesaran's CD, and two forms for when factors were removed.

Every function takes series (N, T) that are NaN where missing.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from dcpanel.arrays import BoolArray, FloatArray
from dcpanel.engine.factors import FactorRule, extract_factors
from dcpanel.engine.linalg import cross, least_squares_weights, norms, orthonormalize, reciprocal
from dcpanel.errors import EstimationError

_PAIR_BLOCK = 500
_ROUNDING = 1e-12


def moving(series: FloatArray, sizes: FloatArray | float = 0.0) -> BoolArray:
    """Which of `series` change by more than rounding would.

    Rounding is relative to a series' own size, or to that of the numbers that it came from.
    """
    low, high = np.fmin.reduce(series, axis=1), np.fmax.reduce(series, axis=1)
    return high - low > _ROUNDING * np.fmax(np.fmax(np.abs(low), np.abs(high)), sizes)


def cd_statistic(series: FloatArray) -> float:
    """Pesaran's CD; NaN if no pair has a correlation."""
    values, observed = _centered(series)
    if len(values) < 2:
        return np.nan
    if observed.all():
        unit = values * reciprocal(norms(values))[:, None]
        # The sum of all correlations is the squared length of the sum of the unit series.
        total = np.sqrt(unit.shape[1]) * (np.sum(unit.sum(axis=0) ** 2) - len(unit)) / 2
        pairs = len(unit) * (len(unit) - 1) // 2
    else:
        total, pairs = _overlapping_correlations(values, observed.astype(float))
    return float(total / np.sqrt(pairs)) if pairs else np.nan


def weighted_cd(series: FloatArray, used: int = 0) -> float:
    """Juodis and Reese's (2022) CDw: CD after giving each entity a random sign.

    Removing factors gives all pairs a small negative correlation. That cancels exactly if the
    signs sum to the root of N, so they are drawn with that sum. `used` is the number of
    coefficients per entity, each of which makes its residuals' correlations noisier.
    """
    series = series[moving(series)]
    if (size := len(series)) < 2:
        return np.nan
    positive = min(round((size + np.sqrt(size)) / 2), size - 1)
    signs = np.random.default_rng(0).permutation(np.where(np.arange(size) < positive, 1, -1))
    periods = np.isfinite(series).sum() / size
    return cd_statistic(series * signs[:, None]) * float(np.sqrt(max(1 - used / periods, 0)))


def corrected_cd(series: FloatArray, factors: int | None) -> tuple[float, int]:
    """Pesaran and Xie's (2021) CD* of what the leading `factors` leave, and their number.

    With None, the eigenvalue ratio counts them.
    """
    values, observed = _centered(series)
    gaps = None if observed.all() else observed
    rule = FactorRule() if factors is None else FactorRule(None, factors, 1).greedy(factors)
    if factors is not None and factors > min(values.shape) // 2:
        raise EstimationError(
            f"factors={factors} is too many for {len(values):,} entities over "
            f"{values.shape[1]:,} periods. Take at most {min(values.shape) // 2}."
        )
    vectors = extract_factors(values[:, None], gaps, rule).vectors
    on_sample = vectors[None] if gaps is None else vectors * observed[:, None]
    loadings = cross(least_squares_weights(on_sample), values[:, None])[..., 0]
    left = values - (loadings[:, None] @ on_sample)[:, 0]
    sizes = norms(left) / np.sqrt(observed.sum(axis=1))
    loadings = orthonormalize(loadings.T[None])[0].T * np.sqrt(len(values))
    tilt = loadings.T @ reciprocal(sizes) / len(values)
    kept = np.mean((1 - sizes * (loadings @ tilt)) ** 2)
    plain = cd_statistic(np.where(observed, left, np.nan))
    return float((plain + _full_bias(observed) * (1 - kept)) / kept), len(vectors)


def _full_bias(observed: BoolArray) -> float:
    """How far CD falls if each period's mean is removed: the root of T / 2 in a balanced panel."""
    if observed.all():
        return float(np.sqrt(observed.shape[1] / 2))
    weights, present = observed.astype(float), observed.sum(axis=0)
    pull = weights * reciprocal(np.sqrt(present * (present - 1.0)))
    total, pairs = 0.0, 0
    for rows, later in _pair_blocks(len(weights)):
        common = weights[rows] @ weights[later].T
        usable = np.triu(common > 2, k=1)
        total += np.sum((pull[rows] @ weights[later].T)[usable] / np.sqrt(common[usable]))
        pairs += int(usable.sum())
    return total / np.sqrt(max(pairs, 1))


def _centered(series: FloatArray) -> tuple[FloatArray, BoolArray]:
    """The series that move, less their means and zero where missing, and where they are not."""
    series = series[moving(series)]
    observed = np.isfinite(series)
    if observed.all():
        return series - series.mean(axis=1, keepdims=True), observed
    periods = observed.any(axis=0)
    centered = np.nan_to_num(series - np.nanmean(series, axis=1, keepdims=True))
    return centered[:, periods], observed[:, periods]


def _pair_blocks(size: int) -> Iterator[tuple[slice, slice]]:
    for start in range(0, size, _PAIR_BLOCK):
        yield slice(start, start + _PAIR_BLOCK), slice(start, None)


def _overlapping_correlations(values: FloatArray, weights: FloatArray) -> tuple[float, int]:
    """The sum of root-T times the correlation over each pair's common periods, and the pairs."""
    total, pairs, squares = 0.0, 0, values**2
    for rows, later in _pair_blocks(len(values)):
        common = weights[rows] @ weights[later].T
        left, right = values[rows] @ weights[later].T, weights[rows] @ values[later].T
        share = reciprocal(common)
        covariance = values[rows] @ values[later].T - left * right * share
        first, second = squares[rows] @ weights[later].T, weights[rows] @ squares[later].T
        spreads = first - left**2 * share, second - right**2 * share
        # An entity that moves may still stand still in the periods that it shares with another.
        varies = (spreads[0] > _ROUNDING * first) & (spreads[1] > _ROUNDING * second)
        usable = np.triu((common > 2) & varies, k=1)
        spread = spreads[0][usable] * spreads[1][usable]
        total += np.sum(covariance[usable] * np.sqrt(common[usable] / spread))
        pairs += int(usable.sum())
    return total, pairs
