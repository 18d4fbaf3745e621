"""The part of a group estimate's variance that comes from errors shared across entities.

Long-run variances use the equal-weighted cosine estimator of Lazarus, Lewis, Stock and
Watson (2018). It is linear in the series, so B numbers per entity and term serve every
group, weighting and difference that is asked for later.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from dcpanel.engine.blocks import Block, on_all_periods
from dcpanel.engine.linalg import cross, end_to_end, least_squares_weights, norms, reciprocal
from dcpanel.support.arrays import FloatArray, IntArray

_FEW_COSINES = 64  # up to here a product with them is quicker than the fast transform
_WILD = 7  # times the median entity's scores; chosen on the twin in benchmarks/verdicts.py
_MOST_LEVERAGE = 0.9  # beyond it, a period is as good as fitted away


def low_frequencies(contributions: FloatArray, block: Block, periods: int, used: int) -> FloatArray:
    """Scores (n, K, B) whose cross-products estimate the variance of the sums over `periods`.

    The residuals in the `contributions` have `used` so many periods for coefficients.
    """
    # The estimate has only B degrees of freedom, so it is widened until a normal 95% interval
    # equals the Student interval.
    scale = _lengthening(used, periods) * student(cosine_count(periods))
    return cosine_sums(contributions, block, periods) * scale


def cosine_sums(series: FloatArray, block: Block, periods: int) -> FloatArray:
    """The products (n, K, B) of a block's `series` with the slowest cosines."""
    count = int(cosine_count(periods))
    if count <= _FEW_COSINES:
        return cross(series, _slowest_waves(periods)[None, :, block.periods])
    from scipy.fft import dct

    return np.asarray(dct(on_all_periods(series, block, periods))[..., 1 : count + 1] / 2)


def cosines(terms: int, periods: int) -> Iterator[FloatArray]:
    """The (B, T) weights of `low_frequencies` before they are widened, a few rows at a time."""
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
    return float(np.sqrt(2 / cosine_count(periods) * periods / max(periods - terms, 1)))


def cosine_count(periods: int | IntArray) -> IntArray:
    return np.clip(np.round(0.6 * periods ** (2 / 3)), 1, periods - 1).astype(int)


def capped(scores: FloatArray, params: FloatArray) -> FloatArray:
    """Scale down the scores of an entity that Fuller's estimator barely identifies.

    Its estimate stays bounded there, but its sandwich does not, and would set the mean's standard
    error. Scores are wild if they far exceed the median entity's, and also the estimate's distance
    from the median estimate. `params` (N, K) is NaN where not identified.
    """
    known = np.ma.masked_invalid(params)
    lengths = np.ma.array(norms(np.nan_to_num(scores)), mask=known.mask)
    distances = np.abs(known - np.ma.median(known, axis=0))
    limits = np.maximum(_WILD * np.ma.median(lengths, axis=0), distances)
    return scores * np.ma.filled(np.minimum(limits / lengths, 1), 1)[..., None]


def for_leverage(market: FloatArray) -> FloatArray:
    """How much (K,) to widen the scores of market terms (K, T) that a few periods decide.

    The fit bends towards such a period, as towards a crash in a volatility index, which shrinks
    just the residuals that count. This is the HC3 correction, beyond that for even leverage.
    A period that is fitted away has no residual to widen, and borrows its variance instead.
    """
    centered = market - market.mean(axis=1, keepdims=True)
    weights = least_squares_weights(centered[None])[0]
    leverage = (weights * centered).sum(axis=0)
    leverage[leverage > _MOST_LEVERAGE] = 0.0
    shares = weights**2 * reciprocal(norms(weights) ** 2)[:, None]
    return np.maximum(np.sqrt(shares @ (1 - leverage) ** -2) * (1 - leverage.mean()), 1)


def chance_widening(frequencies: int) -> float:
    """How far a two-way error exceeds the true one in 1 of 500 panels of independent entities."""
    return float(student(frequencies) * np.sqrt(special.chdtri(frequencies, 0.002) / frequencies))


def joint_inflation(restrictions: int, frequencies: int) -> float:
    """How much more a joint test must be widened than `low_frequencies` widened a single one.

    With B degrees of freedom a Wald statistic follows Hotelling's law, not the chi-squared.
    """

    def critical_ratio(count: int) -> float:
        spare = frequencies - count + 1
        hotelling = special.fdtri(count, spare, 0.95) * count * frequencies / spare
        return float(hotelling / special.chdtri(count, 0.05))

    return critical_ratio(restrictions) / critical_ratio(1)


def bonferroni(ratios: FloatArray, frequencies: int) -> tuple[float, float]:
    """The largest of the z `ratios`, and its p-value among so many.

    This joint test exists even if the restrictions outnumber the `frequencies`.
    """
    largest = float(np.abs(ratios).max())
    alone = 2 * special.stdtr(frequencies, -largest * student(frequencies))
    return largest, min(float(len(ratios) * alone), 1.0)


def between_entities(scores: FloatArray, weights: FloatArray) -> FloatArray:
    """The covariance of the weighted sum, less the entities' own variances."""
    weighted = np.nan_to_num(scores) * weights[..., None]
    total = weighted.sum(axis=0)
    own = end_to_end(weighted)
    return total @ total.T - own @ own.T


def positive_part(addition: FloatArray, cov: FloatArray) -> FloatArray:
    """An `addition` to `cov`, without its negative eigenvalues."""
    # Clip in units of the standard errors, or the terms' units would matter.
    unit = np.sqrt(np.nan_to_num(np.diag(cov)) + np.abs(np.diag(addition)))
    values, vectors = np.linalg.eigh(addition * np.outer(reciprocal(unit), reciprocal(unit)))
    return (vectors * np.maximum(values, 0)) @ vectors.T * np.outer(unit, unit)


def student(freedom: ArrayLike) -> FloatArray:
    """How much wider Student's 95% interval is than the normal one."""
    return np.asarray(special.stdtrit(freedom, 0.975) / special.ndtri(0.975))
