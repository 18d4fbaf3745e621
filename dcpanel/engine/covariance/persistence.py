"""Two-way errors for a market term that is as persistent as the error that entities share.

Fitting such a term takes the slowest movements out of the residuals, and these are the ones that
make its estimate uncertain. The cosine estimator then misses them, however few cosines it uses.
So their size is inferred from a model of the shared error's spectrum.
"""

from __future__ import annotations

import itertools

import numpy as np

from dcpanel.engine.covariance.two_way import cosine_count
from dcpanel.engine.design import Design
from dcpanel.engine.linalg import least_squares_weights, norms, orthonormalize, reciprocal, stack
from dcpanel.support.arrays import BoolArray, FloatArray

# These were chosen on the designs with a persistent market term in benchmarks/stress_designs.py.
_PERSISTENT = 0.6  # a market term's autocorrelation
_ODDS = 3  # by which the data must favour a peaked spectrum over a flat one
_HEIGHTS = (1, 4, 16, 64, 256, 1024, 4096, 16384)  # of the peak, over the flat part
_WIDTHS = 6  # how many widths of the peak are tried
_TRENDS = (16, 256)  # a trend's part in the peak, over a random walk's
_FEWEST_SPARE = 8  # frequencies beyond the terms, below which the spectrum is not fitted


def persistent_variances(
    shared: FloatArray, design: Design, resids: FloatArray, cosines: int
) -> FloatArray:
    """The model's variance of the slope on each `shared` series (K, T) that is persistent, or 0."""
    is_persistent = _autocorrelation(shared) > _PERSISTENT
    if not is_persistent.any():
        return np.zeros(len(shared))
    return _variances(shared, _shared_error(design, resids), cosines) * is_persistent


def beyond_correction(design: Design, resids: FloatArray) -> BoolArray:
    """Which shared series persist, if the shared error persists and is too short to be modelled."""
    market = design.shared
    is_too_short = (market.shape[1] - 1) // 3 < _FEWEST_SPARE
    error_persists = _autocorrelation(_shared_error(design, resids)) > 0
    return (_autocorrelation(market) > _PERSISTENT) & is_too_short & error_persists


def slow_beside_errors(design: Design, resids: FloatArray) -> BoolArray:
    """The persistent regressors, if the typical entity's errors are too slow for the cosines.

    They are if their spectrum falls to half its height within the frequencies that those use.
    """
    parts = []
    for block in design.blocks():
        series = stack(*(design.center(each, block).values for each in (design.own, design.market)))
        size = len(design.counts[block.entities])
        parts.append(np.broadcast_to(_autocorrelation(series), (size, series.shape[1])))
    of_terms = np.ma.median(np.ma.masked_equal(design.by_entity(parts), 0), axis=0)
    is_slow = np.asarray(np.ma.filled(of_terms, 0) > _PERSISTENT)
    # Kendall's (1954) bias, and that of a trend for each slow regressor, which acts like one.
    rho = float(np.median(_autocorrelation(np.nan_to_num(resids))))
    rho = min(rho + (1 + 3 * rho + is_slow.sum() * (1 + rho)) / design.counts.mean(), 1)
    fastest = np.pi * cosine_count(resids.shape[1]) / resids.shape[1]
    return is_slow & (rho > 0 and 2 * (1 - rho) ** 2 < 1 + rho**2 - 2 * rho * np.cos(fastest))


def _shared_error(design: Design, resids: FloatArray) -> FloatArray:
    return np.nansum(resids, axis=0) * reciprocal(design.observed.sum(axis=0))


def _variances(market: FloatArray, errors: FloatArray, cosines: int) -> FloatArray:
    """The variances of the slopes of `errors` on `market` (K, T).

    They are zero unless the errors' spectrum is clearly peaked.

    The spectrum is flat, plus a peak at zero as an AR(1) series or a trend has. Over a grid of
    its heights and shapes, the variances are averaged by their restricted likelihoods, which allow
    for what the regression took out.
    """
    terms, errors = (cosine_transform(each)[..., 1:] for each in (market, errors))
    weights = least_squares_weights(terms[None])[0]
    low = min(len(errors) // 3 + len(terms), len(errors))
    basis = orthonormalize(terms[None, :, :low])[0]
    basis = basis[basis.any(axis=1)]
    spare = low - len(basis)
    if spare < _FEWEST_SPARE or not errors[:low].any():
        return np.zeros(len(market))

    def fit(spectrum: FloatArray) -> tuple[float, FloatArray]:
        moments, crossed = (basis / spectrum) @ basis.T, (basis / spectrum) @ errors[:low]
        squares = errors[:low] ** 2 @ (1 / spectrum) - crossed @ np.linalg.solve(moments, crossed)
        squares = max(squares, np.finfo(float).tiny)
        loglik = -(np.log(spectrum).sum() + np.linalg.slogdet(moments)[1] + spare * np.log(squares))
        return loglik / 2, squares / (spare - 2) * (weights[:, :low] ** 2 @ spectrum)

    fits = [fit(spectrum) for spectrum in [np.ones(low), *_peaked_spectra(low, cosines)]]
    logliks = np.array([loglik for loglik, _ in fits])
    variances = np.array([variance for _, variance in fits])
    likelihoods = np.exp(logliks - logliks.max())
    if likelihoods[1:].mean() < _ODDS * likelihoods[0]:
        return np.zeros(len(market))
    return likelihoods @ variances / likelihoods.sum() + weights[:, low:] ** 2 @ errors[low:] ** 2


def _peaked_spectra(count: int, cosines: int) -> list[FloatArray]:
    """The grid of spectra with a peak at zero, each over the `count` lowest frequencies."""
    frequencies = np.arange(1, count + 1)
    shapes = itertools.product(_HEIGHTS, np.geomspace(0.5, max(cosines, 16), _WIDTHS))
    peaked = [1 + height * (width**2 + 1) / (width**2 + frequencies**2) for height, width in shapes]
    # A trend's spectrum falls with the fourth power of the frequency, faster than any AR(1)'s.
    return peaked + [
        1 + height / frequencies**2 + trend * height / frequencies**4
        for height, trend in itertools.product(_HEIGHTS, _TRENDS)
    ]


def _autocorrelation(series: FloatArray) -> FloatArray:
    """The first autocorrelation of each series in (..., T)."""
    centered = series - series.mean(axis=-1, keepdims=True)
    return (centered[..., 1:] * centered[..., :-1]).sum(axis=-1) * reciprocal(norms(centered) ** 2)


def cosine_transform(series: FloatArray) -> FloatArray:
    """The orthonormal coordinates of `series` (..., T), from the slowest wave to the fastest."""
    from scipy.fft import dct

    return dct(series, norm="ortho")


def ar1_precisions(rho: FloatArray | float, periods: int) -> FloatArray:
    """One over the spectrum (..., periods) of an AR(1) series whose shocks have unit variance."""
    return 1 + rho**2 - 2 * rho * np.cos(np.pi * np.arange(periods) / periods)
