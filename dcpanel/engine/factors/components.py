"""Principal components. Where it saves time, only the leading ones are computed."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.linalg import eigh_tridiagonal, lapack

from dcpanel.support.arrays import FloatArray

FEWEST_SHARES = 8  # a plot of the eigenvalues shows this many
_SMALL = 12  # up to this size a full decomposition is as quick
_MEDIUM = 100  # from here on scipy's own BLAS starts threads, which then idle and slow numpy's
_LARGE = 300  # and from here on Lanczos's method is quicker than a full decomposition
_RESIDUAL = 1e-12  # of an eigenvalue, at which that method stops; LAPACK leaves about as much
_FEWEST_STEPS, _STEPS_AT_ONCE = 60, 20  # before it first looks at that, and between its looks
_TRUSTED = 1e-9  # eigenvalues of cross-products, relative to the first, that keep their digits

Vectors = Callable[[int], FloatArray]  # so many leading eigenvectors, as rows


class PrincipalComponents:
    """The leading components of all the series in (..., T).

    `shares` has the leading eigenvalues over the sum of all. It has at least two more than the
    components asked for, unless the others are zero.
    """

    def __init__(
        self,
        series: FloatArray | Callable[[], FloatArray],
        most: int,
        gram: FloatArray | None = None,
    ) -> None:
        """`most` is the largest number of components that will be asked for.

        `gram` (T, T) holds the periods' cross-products, if they are known already. The series are
        then seldom needed, and may be a function that makes them.
        """
        self._series = series
        self._by_series = False
        if gram is None:
            matrix = self._matrix
            self._by_series = matrix.shape[0] < matrix.shape[1]  # take the smaller side
            gram = matrix @ matrix.T if self._by_series else matrix.T @ matrix
        count = min(max(most + 2, FEWEST_SHARES), len(gram))
        values, self._vectors = _leading_eigenpairs(gram, count)
        if values[:FEWEST_SHARES][-1] > _TRUSTED * values[0]:
            self.shares = values[values > 1e-14 * values[0]] / gram.trace()
            return
        # One series dwarfs the rest, and squaring has drowned the small components.
        _, singular, vectors = np.linalg.svd(self._matrix, full_matrices=False)
        values = singular[singular > 1e-13 * singular[0]] ** 2
        self.shares = values[:count] / values.sum()
        self._vectors = _first_of(vectors)
        self._by_series = False  # these vectors run over the periods already

    def leading(self, count: int) -> FloatArray:
        """Up to `count` orthonormal components, (count, T)."""
        vectors = self._vectors(min(count, len(self.shares)))
        if not self._by_series:
            return vectors.copy()
        vectors = vectors @ self._matrix
        return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)

    @property
    def _matrix(self) -> FloatArray:
        series = self._series() if callable(self._series) else self._series
        return series.reshape(-1, series.shape[-1])


def principal_components(series: FloatArray, count: int) -> FloatArray:
    """Up to `count` orthonormal principal components (count, T) of the `series` (..., T)."""
    return PrincipalComponents(series, count).leading(count)


def _leading_eigenpairs(gram: FloatArray, count: int) -> tuple[FloatArray, Vectors]:
    """The `count` largest eigenvalues of a symmetric matrix, and the way to their vectors."""
    size, unit = len(gram), gram.diagonal().max()
    if size <= _SMALL or _MEDIUM <= size < _LARGE or unit == 0:
        return _in_full(gram, count)
    if size < _MEDIUM:
        values, vectors = _by_tridiagonal(gram / unit, count)
    else:
        values, vectors = _by_lanczos(gram / unit, count)
    return unit * values, vectors


def _first_of(vectors: FloatArray) -> Vectors:
    return lambda wanted: vectors[:wanted]


def _in_full(gram: FloatArray, count: int) -> tuple[FloatArray, Vectors]:
    values, vectors = np.linalg.eigh(gram)
    return values[::-1][:count], _first_of(vectors.T[::-1])


def _by_lanczos(gram: FloatArray, count: int) -> tuple[FloatArray, Vectors]:
    """Lanczos's method, in which the matrix is tridiagonal on a growing basis.

    ARPACK does the same on scipy's BLAS, whose idle threads cost more than it saves.
    """
    size, most = len(gram), len(gram) // 2
    basis, diagonal, beside = np.empty((most + 1, size)), np.empty(most), np.empty(most)
    start = np.random.default_rng(0).normal(size=size)
    basis[0] = start / np.linalg.norm(start)
    for k in range(most):
        known, image = basis[: k + 1], gram @ basis[k]
        diagonal[k] = image @ basis[k]
        for _ in range(2):  # the second pass removes what rounding left of the first
            image -= (known @ image) @ known
        beside[k] = np.sqrt(image @ image)
        if beside[k] < _TRUSTED * diagonal[0]:  # the rank is low, or eigenvalues are tied
            break
        basis[k + 1] = image / beside[k]
        if k >= max(_FEWEST_STEPS, count) and k % _STEPS_AT_ONCE == 0:
            values, weights = eigh_tridiagonal(
                diagonal[: k + 1], beside[:k], select="i", select_range=(k + 1 - count, k)
            )
            if (beside[k] * np.abs(weights[-1]) < _RESIDUAL * values).all():
                return values[::-1], _first_of(weights.T[::-1] @ known)
    return _in_full(gram, count)


def _by_tridiagonal(gram: FloatArray, count: int) -> tuple[FloatArray, Vectors]:
    """LAPACK's separate steps. On a small matrix, it pays to compute no vector in vain."""
    size = len(gram)
    reflectors, diagonal, beside, tau, _ = lapack.dsytrd(gram, lower=1)
    values, failed = lapack.dsterf(diagonal, beside)
    if failed:
        return _in_full(gram, count)

    def leading(wanted: int) -> FloatArray:
        if wanted == 0:
            return np.zeros((0, size))
        one_block = np.ones(size, np.int32), np.full(size, size, np.int32)
        vectors, failed = lapack.dstein(diagonal, beside, values[-wanted:], *one_block)
        vectors[1:] = lapack.dormqr("L", "N", reflectors[1:, :-1], tau, vectors[1:], wanted)[0]
        errors = np.abs(gram @ vectors - vectors * values[-wanted:])
        if failed or not errors.max() < 1e-13 * values[-1]:  # as can happen with tied eigenvalues
            return _in_full(gram, wanted)[1](wanted)
        return np.asarray(vectors.T[::-1])

    return values[::-1][:count], leading
