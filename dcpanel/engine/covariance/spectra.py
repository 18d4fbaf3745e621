"""The variance of a weighted sum of one error series, in cosine waves. There are two estimators.

The waves' sizes in a stationary series are nearly uncorrelated. The equal-weighted cosine estimator
of Lazarus, Lewis, Stock and Watson (2018) takes the slowest B as they are. It is linear, so B
numbers per entity and term serve every group, weighting and difference that is asked for later.

`Spectra` takes the variance as the sum of the squared weights times the error's spectrum. The
residuals cannot show the spectrum just where the weights lie, since the fit has bent to that part:
to the slowest waves for a slow term, and to a few periods for an event. So a grid of spectra is
fitted to all the waves, by a likelihood that allows for what the fit took out. The variances that
they imply are averaged, and their spread gives the degrees of freedom.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from scipy import special

from dcpanel.engine.blocks import Block, on_all_periods
from dcpanel.engine.covariance.student import Variances, critical
from dcpanel.engine.linalg import cross
from dcpanel.support.arrays import FloatArray, IntArray

_FEW_COSINES = 64  # up to here a product with them is quicker than the fast transform
# Each spectrum but the flat one is white noise plus a slow series, which has a share of the shocks.
_AUTOCORRELATIONS = (0.3, 0.6, 0.8, 0.9, 0.97, 1.0)
_OF_TRENDS = (0.3, 0.6, 0.8, 0.95)  # the autocorrelation of a slow series' changes
_SHARES = (0.01, 0.03, 0.1, 0.3, 0.6, 1.0)
_FLAT = 0.2  # the flat spectrum's prior probability
_HIGHEST = 1e9  # a wider range would cost the likelihoods their digits
_MOST_STEPS, _SETTLED = 30, 1e-3
_UNLIKELY = 1e-6  # a spectrum with less chance is left out
_ONE_OVER_DF = np.linspace(1e-9, 0.5, 26)
_TAILS = critical(1 / _ONE_OVER_DF, 0.99) / critical(1 / _ONE_OVER_DF, 0.9)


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


def waves(series: FloatArray) -> FloatArray:
    """The sizes (..., T - 1) of all the waves but the constant, from slow to fast."""
    return cosine_transform(series)[..., 1:]


class Spectra:
    """The grid of G spectra, for residuals from a regression on the series `removed` (D, T)."""

    def __init__(self, removed: FloatArray) -> None:
        self._precisions, self._removed = _precisions(removed.shape[1]), waves(removed)
        self.spare = self._precisions.shape[1] - len(removed)
        moments = (self._removed[:, None] * self._removed) @ self._precisions.T
        lower = np.linalg.cholesky(np.moveaxis(moments, 2, 0))
        self._whitening = np.linalg.inv(lower)  # (G, D, D)
        self._determinants = 2 * np.log(lower.diagonal(0, 1, 2)).sum(axis=1)
        self._determinants -= np.log(self._precisions).sum(axis=1)

    def variances(
        self, errors: FloatArray, weights: FloatArray, spare: FloatArray | int
    ) -> tuple[Variances, FloatArray]:
        """Of the sums (n, K) with `weights` (n, K, T - 1), and the likeliest spectra (n, T - 1).

        The `errors` (n, T - 1) have `spare` degrees of freedom. Both are in `waves`.
        """
        squares, crossed = (
            errors**2 @ self._precisions.T,
            cross(errors[:, None] * self._removed, self._precisions[None]),
        )
        fitted = ((self._whitening @ crossed.T) ** 2).sum(axis=1).T
        squares = np.maximum(squares - fitted, 1e-13 * squares + np.finfo(float).tiny)  # (n, G)
        spare = np.reshape(spare, (-1, 1))
        likelihoods = -spare / 2 * (np.log(squares) + self._determinants / self.spare)
        chances = np.exp(likelihoods - likelihoods.max(axis=1, keepdims=True))
        chances[:, 0] *= _FLAT / (1 - _FLAT) * (len(self._precisions) - 1)
        chances /= chances.sum(axis=1, keepdims=True)
        implied = cross(weights**2, 1 / self._precisions[None]) * (squares / spare)[:, None]
        chances[chances < _UNLIKELY] = 0.0
        likely = np.argsort(-chances)[:, : np.count_nonzero(chances, axis=1).max()]
        implied = np.take_along_axis(implied, likely[:, None], axis=2)
        found = _as_student(implied, np.take_along_axis(chances, likely, axis=1), spare)
        return found, 1 / self._precisions[likely[:, 0]]


def _as_student(variances: FloatArray, chances: FloatArray, spare: FloatArray) -> Variances:
    """One Student's law for a mixture of G normal ones, whose scale has `spare` df.

    It has the mixture's 95% interval, and the same ratio of the 99% interval to the 90% one.
    """
    sizes = np.sqrt(variances + np.finfo(float).tiny)
    short, usual, long = _quantiles(sizes, chances, np.array([0.9, 0.95, 0.99]))
    of_shape = np.interp(long / short, _TAILS, _ONE_OVER_DF)
    size = (usual / critical(1 / np.maximum(of_shape, 1e-9))) ** 2
    return Variances(size * variances.any(axis=2), np.maximum(1 / (of_shape + 1 / spare), 1))


def _quantiles(sizes: FloatArray, chances: FloatArray, levels: FloatArray) -> FloatArray:
    """The half-widths (levels, n, K) of a mixture's intervals. Its laws have `sizes` (n, K, G)."""
    normal, tails = critical(np.inf, levels)[:, None, None], (1 - levels[:, None, None]) / 2
    # The tail falls ever more slowly, so from below Newton's steps never overshoot.
    widths = normal / cross(1 / sizes, chances[:, None])[..., 0]  # by Jensen's inequality
    is_moving = np.ones(widths.shape, bool)
    for _ in range(_MOST_STEPS):
        ratios = widths[..., None] / sizes
        excess = cross(special.ndtr(-ratios), chances[:, None])[..., 0] - tails
        density = cross(np.exp(-(np.minimum(ratios, 30) ** 2) / 2) / sizes, chances[:, None])[
            ..., 0
        ]
        steps = excess * np.sqrt(2 * np.pi) / density
        widths = widths + steps * is_moving
        is_moving &= steps >= _SETTLED * widths
        if not is_moving.any():
            break
    return widths


@lru_cache(maxsize=4)
def _precisions(periods: int) -> FloatArray:
    """One over each spectrum (G, T - 1). The first is flat."""
    slow = [1 / ar1_precisions(rho, periods)[1:] for rho in _AUTOCORRELATIONS]
    slow += [slow[-1] / ar1_precisions(rho, periods)[1:] for rho in _OF_TRENDS]
    mixed = [1 - share + share * shape for shape in slow for share in _SHARES]
    return 1 / np.minimum([np.ones(periods - 1), *mixed], _HIGHEST)
