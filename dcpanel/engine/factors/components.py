"""Principal components. Where it saves time, only the leading ones are computed."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from dcpanel.support.arrays import FloatArray

FEWEST_SHARES = 8  # a plot of the eigenvalues shows this many
_SMALL = 12  # up to this size a full decomposition is as quick
# scipy's wheels bundle a second BLAS. From the first size on it starts threads, which then idle and
# slow numpy's several times. Only from the second does its quicker search make up for that.
_MEDIUM, _HUGE = 100, 2000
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
        self._vectors = lambda wanted: vectors[:wanted]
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
    if size <= _SMALL or _MEDIUM <= size < _HUGE or unit == 0:
        return _in_full(gram, count)
    if size < _MEDIUM:
        values, vectors = _by_tridiagonal(gram / unit, count)
    else:
        values, vectors = _by_search(gram / unit, count)
    return unit * values, vectors


def _in_full(gram: FloatArray, count: int) -> tuple[FloatArray, Vectors]:
    values, vectors = np.linalg.eigh(gram)
    return values[::-1][:count], lambda wanted: vectors.T[::-1][:wanted]


def _by_search(gram: FloatArray, count: int) -> tuple[FloatArray, Vectors]:
    """LAPACK's search for a few eigenvalues takes half the time of finding them all."""
    size = len(gram)
    values, vectors, found, _, failed = lapack.dsyevr(
        gram, range="I", il=size - count + 1, iu=size, lower=1
    )
    if failed or found != count:
        return _in_full(gram, count)
    return values[:count][::-1], lambda wanted: vectors.T[::-1][:wanted]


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
