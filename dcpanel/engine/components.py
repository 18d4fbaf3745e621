"""Principal components. Only the leading ones are computed, which halves the time or better."""

from __future__ import annotations

import contextlib
from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from dcpanel.arrays import FloatArray
from dcpanel.engine.parallel import one_blas_thread

FEWEST_SHARES = 8  # a plot of the eigenvalues shows this many
_SMALL = 12  # up to this size a full decomposition is as quick
_MEDIUM = 200  # up to this size, finding all eigenvalues is quicker than searching for a few
_HUGE = 2000  # from this size on, threads gain more than they cost
_TRUSTED = 1e-9  # eigenvalues of cross-products, relative to the first, that keep their digits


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
        self._series, self._by_series = series, False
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
        self.shares, self._vectors = values[:count] / values.sum(), vectors[:count]
        self._by_series = False

    def leading(self, count: int) -> FloatArray:
        """Up to `count` orthonormal components, (count, T)."""
        vectors = self._vectors[: len(self.shares)][:count]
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


def _leading_eigenpairs(gram: FloatArray, count: int) -> tuple[FloatArray, FloatArray]:
    """The `count` largest eigenvalues of a symmetric matrix, and their vectors as rows."""
    size, unit = len(gram), gram.diagonal().max()
    if size > _SMALL and unit > 0:
        solve = _by_tridiagonal if size <= _MEDIUM else _by_search
        # scipy's wheels bundle a second BLAS. Its idle threads would slow numpy's several times.
        with one_blas_thread() if 100 <= size < _HUGE else contextlib.nullcontext():
            values, vectors, failed = solve(gram / unit, count)
        # With tied eigenvalues these routines can return vectors that are not quite right.
        errors = np.abs(gram @ vectors / unit - vectors * values)
        if not failed and errors.max() < 1e-13 * values[-1]:
            return unit * values[::-1], vectors[:, ::-1].T
    values, vectors = np.linalg.eigh(gram)
    return values[::-1][:count], vectors[:, ::-1][:, :count].T


def _by_search(gram: FloatArray, count: int) -> tuple[FloatArray, FloatArray, bool]:
    """As LAPACK gives them: ascending, with the vectors as columns, and whether it failed."""
    size = len(gram)
    values, vectors, found, _, failed = lapack.dsyevr(
        gram, range="I", il=size - count + 1, iu=size, lower=1
    )
    return values[:count], vectors, bool(failed or found != count)


def _by_tridiagonal(gram: FloatArray, count: int) -> tuple[FloatArray, FloatArray, bool]:
    """The same from LAPACK's separate steps, which save a quarter of the time on a small matrix."""
    size = len(gram)
    reflectors, diagonal, beside, tau, _ = lapack.dsytrd(gram, lower=1)
    values, no_values = lapack.dsterf(diagonal, beside)
    one_block = np.ones(size, np.int32), np.full(size, size, np.int32)
    vectors, no_vectors = lapack.dstein(diagonal, beside, values[-count:], *one_block)
    vectors[1:] = lapack.dormqr("L", "N", reflectors[1:, :-1], tau, vectors[1:], count)[0]
    return values[-count:], vectors, bool(no_values or no_vectors)
