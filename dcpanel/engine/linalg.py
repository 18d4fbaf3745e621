"""Projections and least squares on stacks of series, with rank decided in one place."""

import numpy as np

from dcpanel.support.arrays import BoolArray, FloatArray

# A series is redundant if the ones before it leave less than this share of its length.
RANK_TOLERANCE = 1e-7

# Cross-products square the condition number. Above this eigenvalue they keep ten digits.
_SOUND_EIGENVALUE = 1e-6

_FEW_SERIES, _LONG = 6, 5000  # for such series, BLAS is thrice as quick pair by pair
_MANY_MATRICES = 16  # from here on, substitution inverts them faster than LAPACK


def norms(series: FloatArray) -> FloatArray:
    """Length of each series in (..., T)."""
    return np.sqrt((series[..., None, :] @ series[..., None])[..., 0, 0])  # quicker than einsum


def reciprocal(values: FloatArray) -> FloatArray:
    """One over `values`, and zero where they are zero."""
    return np.divide(1.0, values, out=np.zeros(np.shape(values)), where=values != 0)


def cross(left: FloatArray, right: FloatArray) -> FloatArray:
    """Inner products (..., K, L) of the series in `left` (..., K, T) and `right` (..., L, T)."""
    return combine(left, right.swapaxes(-1, -2))


def products(series: FloatArray) -> FloatArray:
    """`cross` of `series` with themselves."""
    if series.shape[-2] <= _FEW_SERIES and series.shape[-1] > _LONG:
        return (series[..., None, None, :] @ series[..., None, :, :, None])[..., 0, 0]
    return series @ series.swapaxes(-1, -2)


def combine(weights: FloatArray, series: FloatArray) -> FloatArray:
    """`weights` (n, K, R) times `series` (n or 1, R, T), as one product if those are shared."""
    if weights.ndim == series.ndim == 3 and len(series) == 1 and weights.size:
        flat = weights.reshape(-1, weights.shape[2])
        # matmul does not hand a product over a single term to BLAS, and is slow at it.
        product = np.dot(flat, series[0]) if flat.shape[1] == 1 else flat @ series[0]
        return product.reshape(*weights.shape[:2], series.shape[2])
    return weights * series if weights.shape[-1] == 1 else weights @ series


def stack(*parts: FloatArray, axis: int = 1) -> FloatArray:
    """Join stacks along `axis`, repeating the shared ones for each entity if need be."""
    size = max(len(part) for part in parts)
    return np.concatenate([p if len(p) == size else p.repeat(size, axis=0) for p in parts], axis)


def end_to_end(series: FloatArray) -> FloatArray:
    """All entities' `series` (n, K, T) as K long ones."""
    entities, count, periods = series.shape
    return series.swapaxes(0, 1).reshape(count, entities * periods)


def project_out(basis: FloatArray, series: FloatArray, out: FloatArray | None = None) -> FloatArray:
    """Residuals of `series` (n, K, T) on the orthonormal `basis` (n or 1, R, T)."""
    if basis.shape[-2] == 0 and out is None:
        return series
    fitted = combine(cross(series, basis), basis)
    return np.subtract(series, fitted, out=fitted if out is None else out)


def whiten(series: FloatArray, scale: FloatArray | None = None) -> FloatArray:
    """The lower triangular (n, K, K) that makes `series` (n, K, T) orthonormal.

    A redundant series gets a row of zeros. Redundancy is judged against `scale` (n, K),
    the series' lengths before any projection, so that units play no part and the rounding
    noise that a projection leaves is not mistaken for a series.
    """
    size, count, _ = series.shape
    if count == 0:
        return np.zeros((size, 0, 0))
    gram = products(series)
    unit = reciprocal(np.sqrt(gram.diagonal(0, 1, 2)) if scale is None else scale)
    gram *= unit[..., None] * unit[..., None, :]
    try:
        transform, sound = _by_cholesky(gram)
    except np.linalg.LinAlgError:  # a ridge lets it finish, and show which ones are singular
        transform, sound = _by_cholesky(gram + _SOUND_EIGENVALUE / 100 * np.eye(count))
        transform[sound] = _by_cholesky(gram[sound])[0]
    if not sound.all():
        transform[~sound] = _gram_schmidt((series * unit[..., None])[~sound])
    return transform * unit[..., None, :]


def kept(transform: FloatArray) -> BoolArray:
    """Which series a result of `whiten` found not to be redundant."""
    return transform.diagonal(0, -2, -1) != 0


def orthonormalize(series: FloatArray, scale: FloatArray | None = None) -> FloatArray:
    """An orthonormal basis for each entity's `series`, with zeros for the redundant ones."""
    return whiten(series, scale) @ series


def least_squares_weights(regressors: FloatArray, scale: FloatArray | None = None) -> FloatArray:
    """The (n, K, T) that turns an outcome into its coefficients; zero for redundant regressors."""
    transform = whiten(regressors, scale)
    return transform.swapaxes(-1, -2) @ (transform @ regressors)


def cell_weights(regressors: FloatArray, scale: FloatArray | None = None) -> FloatArray:
    """Each cell's weight (N, K, T) in least squares on all rows of `regressors` (N, K, T)."""
    entities, count, periods = regressors.shape
    weights = least_squares_weights(end_to_end(regressors)[None], scale)[0]
    return weights.reshape(count, entities, periods).swapaxes(0, 1)


def triangular_factor(rows: FloatArray) -> FloatArray:
    """A few rows with the cross-products of all `rows` (..., T, K), and no loss of digits."""
    return np.asarray(np.linalg.qr(rows, mode="r"))


def _by_cholesky(gram: FloatArray) -> tuple[FloatArray, BoolArray]:
    """The whitening of series of unit length, and for which entities it keeps its digits."""
    transform = _lower_inverse(np.linalg.cholesky(gram))
    # The squares sum to the trace of the inverse, which bounds its largest eigenvalue.
    return transform, np.einsum("nkl,nkl->n", transform, transform) < 1 / _SOUND_EIGENVALUE


def _lower_inverse(lower: FloatArray) -> FloatArray:
    """Invert triangular (n, K, K). On many, substitution takes a third of LAPACK's time."""
    size, count, _ = lower.shape
    if size < _MANY_MATRICES:
        return np.linalg.inv(lower)
    inverse = np.zeros(lower.shape)
    places = np.arange(count)
    with np.errstate(over="ignore", invalid="ignore"):  # `whiten` looks at the result
        inverse[:, places, places] = 1 / lower[:, places, places]
        steps = lower * -inverse[:, places, places, None]
        for k in range(1, count):
            inverse[:, k : k + 1, :k] = steps[:, k : k + 1, :k] @ inverse[:, :k, :k]
    return inverse


def _gram_schmidt(series: FloatArray) -> FloatArray:
    size, count, _ = series.shape
    basis, transform = np.zeros_like(series), np.zeros((size, count, count))
    for k in range(count):
        rest, recipe = series[:, k : k + 1], np.eye(count)[None, k : k + 1]
        for _ in range(2):  # the second pass removes what rounding left of the first
            overlap = cross(rest, basis[:, :k])
            rest = rest - overlap @ basis[:, :k]
            recipe = recipe - overlap @ transform[:, :k]
        length = norms(rest)
        weight = reciprocal(length * (length > RANK_TOLERANCE))
        basis[:, k], transform[:, k] = rest[:, 0] * weight, recipe[:, 0] * weight
    return transform
