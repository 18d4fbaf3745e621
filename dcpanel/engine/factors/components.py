"""Principal components. Where it saves time, only the leading ones are computed."""

from collections.abc import Callable

import numpy as np

from dcpanel.support.arrays import FloatArray

FEWEST_SHARES = 8  # a plot of the eigenvalues shows this many
# From this size on, Lanczos's method is the quicker. Below it we keep to numpy, because scipy's own
# BLAS starts threads, which then idle and slow numpy's threefold.
_LARGE = 800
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
        self._vectors = vectors
        self._by_series = False  # these vectors run over the periods already

    def leading(self, count: int) -> FloatArray:
        """Up to `count` orthonormal components, (count, T)."""
        vectors = self._vectors[: min(count, len(self.shares))]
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
    size, unit = len(gram), gram.diagonal().max() or 1.0
    if size >= max(_LARGE, 4 * count) and gram.any():
        from scipy.sparse.linalg import eigsh

        start = np.random.default_rng(0).normal(size=size)
        values, vectors = eigsh(gram / unit, count, which="LA", v0=start, tol=1e-12)
    else:
        values, vectors = np.linalg.eigh(gram / unit)
    return unit * values[::-1][:count], vectors.T[::-1][:count]
