"""Fill the missing cells of a set of series from their own factors.

The result is that of the expectation-maximization (EM) algorithm.
"""

from __future__ import annotations

import numpy as np

from dcpanel.engine.blocks import blocks_of
from dcpanel.engine.factors.components import PrincipalComponents
from dcpanel.engine.linalg import combine, cross
from dcpanel.support.arrays import BoolArray, FloatArray
from dcpanel.support.progress import Progress

_ITERATIONS = 1000  # a fill that has not settled by then is warned of
_TOLERANCE = 1e-8  # far below any printed digit
_DAMPING = 0.05  # shortens the steps in thinly observed periods; the solution is the same
_SPARE_FACTOR_STEPS = 10  # these factors are only counted, so they need not settle
_RIDGE = 1e-12  # keeps the loadings defined where an entity has too few periods for them


class FilledSeries:
    """Series (N, K, T) whose gaps hold loadings times factors. At first they hold zeros.

    They are kept as that fit plus what it leaves of the observed cells. The second part is zero
    in the gaps, so it is stored and worked on block by block.
    """

    def __init__(self, series: FloatArray, observed: BoolArray) -> None:
        self.shape = series.shape
        self._blocks = blocks_of(observed)
        self._values = [np.ascontiguousarray(series[block.series]) for block in self._blocks]
        self._weights = [observed[block].astype(float) for block in self._blocks]
        self._factors: FloatArray = np.zeros((0, series.shape[2]))
        self._loadings = [values[..., :0] for values in self._values]
        self._rest = list(self._values)

    def loadings_on(self, vectors: FloatArray) -> FloatArray:
        """The products (N, K, R) of the filled series with `vectors` (R, T)."""
        loadings = np.empty((*self.shape[:2], len(vectors)))
        for k, block in enumerate(self._blocks):
            loadings[block.entities] = self._times(k, vectors, self._factors @ vectors.T)
        return loadings

    def components(self, most: int) -> PrincipalComponents:
        """`most` is the largest number of components that will be asked for."""
        entities, variables, periods = self.shape
        if entities * variables < periods:
            return PrincipalComponents(self._whole(), most)
        gram, mixed = np.zeros((periods, periods)), np.zeros(self._factors.shape)
        for block, rest, loadings in zip(self._blocks, self._rest, self._loadings, strict=True):
            rest, loadings = _rows(rest), _rows(loadings)
            gram[block.periods, block.periods] += rest.T @ rest
            mixed[:, block.periods] += loadings.T @ rest
            mixed += loadings.T @ loadings @ self._factors / 2
        gram += np.vstack([mixed, self._factors]).T @ np.vstack([self._factors, mixed])
        return PrincipalComponents(self._whole, most, gram)

    def settle(self, start: FloatArray) -> bool:
        """Go from the factors `start` (R, T) to the fill at which EM settles, and say if it did.

        Refilling the gaps and re-extracting stops moving where the squared error over the
        observed cells is stationary. Alternating between loadings and factors reaches that
        point in far fewer steps.
        """
        factors = start
        for _ in Progress().over(range(_ITERATIONS), "filling gaps"):
            loadings, change = self._alternate(factors)
            self._factors = factors
            factors = np.linalg.qr((factors + change).T)[0].T
            settled = bool(np.linalg.norm(change) < _TOLERANCE)
            if settled:
                break
        for k, each in enumerate(loadings):
            self._fill(k, each, self._factors)
        return settled

    def refill(self, factors: FloatArray) -> None:
        """A few steps of EM with more `factors` than the criterion found.

        A real factor settles within these. One that is only noise never would: it goes on to fit
        the gaps of a single series.
        """
        for _ in range(_SPARE_FACTOR_STEPS):
            of_factors = self._factors @ factors.T
            products = np.zeros(factors.shape)
            for k, block in enumerate(self._blocks):  # all at once, while the block is in the cache
                loadings = self._times(k, factors, of_factors)
                self._fill(k, loadings, factors)
                products[:, block.periods] += _rows(loadings).T @ _rows(self._rest[k])
                products += _rows(loadings).T @ _rows(loadings) @ factors
            self._factors = factors
            factors = np.linalg.qr(products.T)[0].T

    def _alternate(self, factors: FloatArray) -> tuple[list[FloatArray], FloatArray]:
        """Each block's least-squares loadings, and the change in `factors` that they call for.

        The damping keeps a period's factor from running away when the series that load on it are
        missing there.
        """
        rank, periods = factors.shape
        ridge = _RIDGE * np.eye(rank)
        squares = (factors[:, None] * factors).reshape(-1, periods)
        moments, seen = np.zeros((periods, rank)), np.zeros((periods, rank * rank))
        found = []
        total = np.zeros(rank * rank)
        for block, values, weights in zip(self._blocks, self._values, self._weights, strict=True):
            lengths = (weights @ squares[:, block.periods].T).reshape(-1, rank, rank) + ridge
            products = cross(values, factors[None, :, block.periods])
            loadings = products / lengths if rank == 1 else products @ np.linalg.inv(lengths)
            sizes = np.einsum("nkr,nks->nrs", loadings, loadings).reshape(len(values), -1)
            moments[block.periods] += _rows(values).T @ _rows(loadings)
            seen[block.periods] += weights.T @ sizes
            total += sizes.sum(axis=0)
            found.append(loadings)
        damped = seen + _DAMPING * total
        gradient = moments[..., None] - seen.reshape(-1, rank, rank) @ factors.T[..., None]
        return found, np.linalg.solve(damped.reshape(-1, rank, rank), gradient)[..., 0].T

    def _fill(self, k: int, loadings: FloatArray, factors: FloatArray) -> None:
        """Fill the gaps of block `k` anew."""
        fit = combine(loadings, factors[None, :, self._blocks[k].periods])
        fit *= self._weights[k][:, None]
        self._loadings[k] = loadings
        self._rest[k] = np.subtract(self._values[k], fit, out=fit)

    def _times(self, k: int, vectors: FloatArray, of_factors: FloatArray) -> FloatArray:
        """The products of block `k` with `vectors`, given those of the factors."""
        observed = cross(self._rest[k], vectors[None, :, self._blocks[k].periods])
        return observed + combine(self._loadings[k], of_factors[None])

    def _whole(self) -> FloatArray:
        whole = np.empty(self.shape)
        for block, rest, loadings in zip(self._blocks, self._rest, self._loadings, strict=True):
            whole[block.entities] = combine(loadings, self._factors[None])
            whole[block.series] += rest
        return whole


def _rows(series: FloatArray) -> FloatArray:
    """(n, K, T) as (n K, T)."""
    return series.reshape(series.shape[0] * series.shape[1], series.shape[2])
