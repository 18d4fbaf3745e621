"""Principal components: every eigenvalue, but only the eigenvectors that are asked for.

scipy could give the leading pairs directly, but its wheels bundle a second BLAS whose idle
threads fight numpy's. On two cores that made a small fit several times slower.
"""

from __future__ import annotations

import contextlib
import functools

import numpy as np

from dcpanel.arrays import FloatArray

_SMALL = 30  # below this size a full decomposition is as quick
_MOST_SOLVED = 8  # and so it is for more vectors than this
_TRUSTED = 1e-9  # eigenvalues of cross-products, relative to the first, that keep their digits


class PrincipalComponents:
    """Of all the series in (..., T). `shares` are the nonzero eigenvalues over their sum."""

    def __init__(self, series: FloatArray) -> None:
        matrix = self._matrix = series.reshape(-1, series.shape[-1])
        self._wide = matrix.shape[0] < matrix.shape[1]  # work on the smaller side
        self._gram = matrix @ matrix.T if self._wide else matrix.T @ matrix
        values = self._eigenvalues = np.linalg.eigvalsh(self._gram)[::-1]
        self._singular_vectors: FloatArray | None = None
        if values[:8][-1] > _TRUSTED * values[0]:
            values = values[values > 1e-14 * values[0]]
        else:
            # One series dwarfs the rest, and squaring has drowned the small components.
            _, singular, vectors = np.linalg.svd(matrix, full_matrices=False)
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

    def _eigenvectors(self, count: int) -> FloatArray:
        if len(self._gram) > _SMALL and 0 < count <= _MOST_SOLVED:
            with contextlib.suppress(np.linalg.LinAlgError):
                return _inverse_iteration(self._gram, self._eigenvalues[:count])
        return np.linalg.eigh(self._gram)[1][:, ::-1][:, :count]


def _inverse_iteration(gram: FloatArray, values: FloatArray) -> FloatArray:
    """The eigenvectors (size, K) of known eigenvalues, from one linear system each.

    Shifted by an eigenvalue the matrix is singular to rounding, so the solution points along
    that eigenvector. Raises LinAlgError if the result is not as exact as a full decomposition.
    """
    size, columns = len(gram), []
    shifted = gram / values[0]
    diagonal = shifted.diagonal().copy()
    for value, start in zip(values / values[0], _starts(size), strict=False):
        np.fill_diagonal(shifted, diagonal - value)
        column = np.linalg.solve(shifted, start)
        columns.append(column / np.sqrt(column @ column))
    vectors = np.array(columns).T
    if len(values) > 1:
        vectors = np.linalg.qr(vectors)[0]
    if not np.abs(gram @ vectors - vectors * values).max() < 1e-13 * values[0]:
        raise np.linalg.LinAlgError("inverse iteration did not reach the eigenvectors")
    return vectors


@functools.lru_cache(maxsize=8)
def _starts(size: int) -> FloatArray:
    return np.random.default_rng(0).normal(size=(_MOST_SOLVED, size))
