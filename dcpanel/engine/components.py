"""Principal components: every eigenvalue, but only the eigenvectors that are asked for.

scipy's wheels bundle a second BLAS whose idle threads fight numpy's, which can make a fit several
times slower. So scipy gets only matrices that are too small for it to start threads.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from dcpanel.arrays import FloatArray

_SMALL = 12  # up to this size a full decomposition is as quick
_UNTHREADED = 100
_MOST_SOLVED = 3  # for more vectors than this, it is as quick at any size
_TRUSTED = 1e-9  # eigenvalues of cross-products, relative to the first, that keep their digits


class PrincipalComponents:
    """Of all the series in (..., T). `shares` are the nonzero eigenvalues over their sum."""

    def __init__(
        self,
        series: FloatArray | Callable[[], FloatArray],
        gram: FloatArray | None = None,
        wanted: int = 0,
    ) -> None:
        """`gram` (T, T) holds the periods' cross-products, if they are known already.

        The series are then seldom needed, and may be a function that makes them. `wanted` is the
        number of components that will be asked for, if that is known.
        """
        self._series, self._wide = series, False
        if gram is None:
            matrix = self._matrix
            self._wide = matrix.shape[0] < matrix.shape[1]  # take the smaller side
            gram = matrix @ matrix.T if self._wide else matrix.T @ matrix
        self._gram = gram
        self._reduced = _Tridiagonal(gram) if _SMALL < len(gram) < _UNTHREADED else None
        self._all_vectors: FloatArray | None = None
        if self._reduced:
            values = self._reduced.values
        elif wanted > _MOST_SOLVED:
            values, self._all_vectors = (part[..., ::-1] for part in np.linalg.eigh(gram))
        else:
            values = np.linalg.eigvalsh(gram)[::-1]
        self._eigenvalues = values
        self._singular_vectors: FloatArray | None = None
        if values[:8][-1] > _TRUSTED * values[0]:
            values = values[values > 1e-14 * values[0]]
        else:
            # One series dwarfs the rest, and squaring has drowned the small components.
            _, singular, vectors = np.linalg.svd(self._matrix, full_matrices=False)
            values = singular[singular > 1e-13 * singular[0]] ** 2
            self._singular_vectors = vectors
        self.shares = values / values.sum()

    def leading(self, count: int) -> FloatArray:
        """Up to `count` orthonormal components, (count, T)."""
        count = min(count, len(self.shares))
        if self._singular_vectors is not None:
            return self._singular_vectors[:count].copy()
        vectors = self._eigenvectors(count).T
        if not self._wide:
            return vectors.copy()
        vectors = vectors @ self._matrix
        return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)

    @property
    def _matrix(self) -> FloatArray:
        series = self._series() if callable(self._series) else self._series
        return series.reshape(-1, series.shape[-1])

    def _eigenvectors(self, count: int) -> FloatArray:
        if self._all_vectors is not None:
            return self._all_vectors[:, :count]
        is_quicker = self._reduced is not None or (
            len(self._gram) > _SMALL and count <= _MOST_SOLVED
        )
        if is_quicker and count > 0:
            gram, values = self._gram, self._eigenvalues[:count]
            with contextlib.suppress(np.linalg.LinAlgError):
                vectors = (
                    self._reduced.vectors(count)
                    if self._reduced
                    else _inverse_iteration(gram, values)
                )
                if np.abs(gram @ vectors - vectors * values).max() < 1e-13 * values[0]:
                    return vectors  # as exact as a full decomposition
        return np.linalg.eigh(self._gram)[1][:, ::-1][:, :count]


class _Tridiagonal:
    """A symmetric matrix reduced once, for all its eigenvalues and then a few eigenvectors."""

    def __init__(self, gram: FloatArray) -> None:
        unit = gram.diagonal().max() or 1.0
        self._reflectors, self._diagonal, self._beside, self._tau, _ = lapack.dsytrd(
            gram / unit, lower=1
        )
        self._ascending, failed = lapack.dsterf(self._diagonal, self._beside)
        self.values = np.linalg.eigvalsh(gram)[::-1] if failed else unit * self._ascending[::-1]

    def vectors(self, count: int) -> FloatArray:
        size = len(self._diagonal)
        one_block = np.ones(size, np.int32), np.full(size, size, np.int32)
        vectors, failed = lapack.dstein(
            self._diagonal, self._beside, self._ascending[-count:], *one_block
        )
        if failed:
            raise np.linalg.LinAlgError("inverse iteration did not reach the eigenvectors")
        reflectors = self._reflectors[1:, :-1]
        vectors[1:] = lapack.dormqr("L", "N", reflectors, self._tau, vectors[1:], count)[0]
        return vectors[:, ::-1]


def _inverse_iteration(gram: FloatArray, values: FloatArray) -> FloatArray:
    """The eigenvectors (size, K) of known eigenvalues, from one linear system each.

    Shifted by an eigenvalue the matrix is singular to rounding, so the solution points along
    that eigenvector.
    """
    size, columns = len(gram), []
    shifted = gram / values[0]
    diagonal = shifted.diagonal().copy()
    for value, start in zip(values / values[0], _starts(size), strict=False):
        np.fill_diagonal(shifted, diagonal - value)
        column = np.linalg.solve(shifted, start)
        columns.append(column / np.sqrt(column @ column))
    vectors = np.array(columns).T
    return np.linalg.qr(vectors)[0] if len(values) > 1 else vectors


@functools.lru_cache(maxsize=8)
def _starts(size: int) -> FloatArray:
    return np.random.default_rng(0).normal(size=(_MOST_SOLVED, size))
