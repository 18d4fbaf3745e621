"""Series as sums of cosine waves, whose sizes in a stationary series are nearly uncorrelated.

Long-run variances use the equal-weighted cosine estimator of Lazarus, Lewis, Stock and Watson
(2018). It is linear in the series, so B numbers per entity and term serve every group, weighting
and difference that is asked for later.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from dcpanel.engine.blocks import Block, on_all_periods
from dcpanel.engine.linalg import cross
from dcpanel.support.arrays import FloatArray, IntArray

_FEW_COSINES = 64  # up to here a product with them is quicker than the fast transform


def low_frequencies(contributions: FloatArray, block: Block, periods: int, used: int) -> FloatArray:
    """Scores (n, K, B) whose cross-products estimate the variance of the sums over `periods`.

    The residuals in the `contributions` have `used` so many periods for coefficients.
    """
    return cosine_sums(contributions, block, periods) * _lengthening(used, periods)


def cosine_sums(series: FloatArray, block: Block, periods: int) -> FloatArray:
    """The products (n, K, B) of a block's `series` with the slowest cosines."""
    count = int(cosine_count(periods))
    if count <= _FEW_COSINES:
        return cross(series, _slowest_waves(periods)[None, :, block.periods])
    waves = cosine_transform(on_all_periods(series, block, periods))
    return waves[..., 1 : count + 1] * (periods / 2) ** 0.5


def cosines(terms: int, periods: int) -> Iterator[FloatArray]:
    """The (B, T) weights of `low_frequencies`, a few rows at a time."""
    numbers = np.arange(1, int(cosine_count(periods)) + 1)
    for start in range(0, len(numbers), _FEW_COSINES):
        yield _lengthening(terms, periods) * _waves(numbers[start : start + _FEW_COSINES], periods)


def _waves(numbers: IntArray, periods: int) -> FloatArray:
    return np.cos(np.pi / periods * np.outer(numbers, np.arange(periods) + 0.5))


@lru_cache(maxsize=4)
def _slowest_waves(periods: int) -> FloatArray:
    return _waves(np.arange(1, int(cosine_count(periods)) + 1), periods)


def _lengthening(terms: int, periods: int) -> float:
    """The cosines' scale, which makes up for residuals on `terms` being smaller than errors."""
    return float(
        np.sqrt(2 / max(int(cosine_count(periods)), 1) * periods / max(periods - terms, 1))
    )


def cosine_count(periods: int | IntArray) -> IntArray:
    return np.clip(np.round(0.6 * periods ** (2 / 3)), 1, periods - 1).astype(int)


def cosine_transform(series: FloatArray) -> FloatArray:
    """The orthonormal coordinates of `series` (..., T), from the slowest wave to the fastest."""
    from scipy.fft import dct

    return dct(series, norm="ortho")


def ar1_precisions(rho: FloatArray | float, periods: int) -> FloatArray:
    """One over the spectrum (..., periods) of an AR(1) series whose shocks have unit variance."""
    return 1 + rho**2 - 2 * rho * np.cos(np.pi * np.arange(periods) / periods)
