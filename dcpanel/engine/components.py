"""Principal components: every eigenvalue, but only the eigenvectors that are asked for.

scipy could give the leading pairs directly, but its wheels bundle a second BLAS whose idle
threads fight numpy's. On two cores that made a small fit several times slower.
"""

from __future__ import annotations

import numpy as np

from dcpanel.arrays import FloatArray

_SMALL = 60  # below this size a full decomposition is as quick
_MOST_ITERATIONS = 60
_TRUSTED = 1e-9  # eigenvalues of cross-products, relative to the first, that keep their digits


class PrincipalComponents:
    """Of all the series in (..., T). `shares` are the nonzero eigenvalues over their sum."""

    def __init__(self, series: FloatArray) -> None:
        matrix = self._matrix = series.reshape(-1, series.shape[-1])
        self._wide = matrix.shape[0] < matrix.shape[1]  # work on the smaller side
        self._gram = matrix @ matrix.T if self._wide else matrix.T @ matrix
        values = np.linalg.eigvalsh(self._gram)[::-1]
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
        gram, size = self._gram, len(self._gram)
        if size > _SMALL and 0 < count < len(self.shares):
            # Subspace iteration gains this factor per step, and real factors make it large.
            gain = self.shares[count - 1] / self.shares[count]
            if np.log(gain) * _MOST_ITERATIONS > np.log(1e17):
                basis = np.random.default_rng(0).normal(size=(size, count))
                for _ in range(int(np.log(1e17) / np.log(gain)) + 2):
                    basis = gram @ basis
                    basis = np.linalg.qr(basis)[0] if count > 1 else basis / np.linalg.norm(basis)
                return basis @ np.linalg.eigh(basis.T @ gram @ basis)[1][:, ::-1]
        return np.linalg.eigh(gram)[1][:, ::-1][:, :count]
