"""Effects that are too many for dummies, such as sector by year, or each entity's own trend."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from dcpanel.engine.linalg import RANK_TOLERANCE, cross, kept, project_out, stack, whiten
from dcpanel.errors import EstimationError
from dcpanel.support.arrays import BoolArray, FloatArray, IntArray
from dcpanel.support.validation import require_memory
from dcpanel.support.wording import arg

_MOST_LINKED = 5000  # effects that must be solved for together; the time grows with their cube
_ZERO = 1e-10  # of a column's squares, for what the others leave of it to be rounding


@dataclass(frozen=True)
class Effects:
    """What is absorbed beside the entities' intercepts."""

    groups: IntArray  # (N, G, T): each cell's number in each of G sets of dummies
    slopes: FloatArray  # (N, S, T): the series on which each entity has a coefficient of its own
    with_market: bool = False  # whether the market terms are the last of those series

    def among(self, members: BoolArray) -> Effects:
        return replace(self, groups=self.groups[members], slopes=self.slopes[members])


class Absorber:
    """Least squares on the `effects`, without a column for each.

    An entity's own intercept and slopes go out by projection, and the dummies by `_Equations`.

    With `theta` (N,) the intercepts are random. Only that share of each entity's mean goes out, and
    the dummies are fitted by generalized least squares.

    With `roots` (N, T) of weights, every series that it is given must have been multiplied by them.
    """

    def __init__(
        self,
        effects: Effects,
        observed: BoolArray,
        *,
        intercept: bool,
        time_effects: bool,
        theta: FloatArray | None = None,
        roots: FloatArray | None = None,
    ) -> None:
        self._weights = weights = observed[:, None].astype(float)
        # Calendar years and their powers are nearly collinear until they are centered.
        self._origin = cross(effects.slopes, weights) / weights.sum(axis=2, keepdims=True)
        self._origin *= intercept
        self._intercept = intercept
        roots = weights[:, 0] if roots is None else roots * observed
        own = self._own_series(effects.slopes, slice(None)) * roots[:, None]
        own = own if theta is None or theta.any() else own[:, :0]
        self._to_basis = whiten(own)
        self.own_basis = self._twice = self._to_basis @ own
        if theta is not None:  # these take the share off once, and twice
            self._twice = self.own_basis * np.sqrt(theta * (2 - theta))[:, None, None]
            self.own_basis = self.own_basis * np.sqrt(theta)[:, None, None]

        entity, period = np.nonzero(observed)
        sets = [codes[observed] for codes in effects.groups.swapaxes(0, 1)]
        if time_effects:
            sets.append(period)
        sets = _finest(sets, [entity] if intercept and theta is None else [])
        self._dummies = _as_dummies(sets, np.flatnonzero(observed), roots.ravel())
        self._equations = self._normal_equations([int(codes.max()) + 1 for codes in sets])
        # How many coefficients it stands for.
        rank = self._equations.rank - int(self._twice.any(axis=2).sum())
        self.count = rank + (int(kept(self._to_basis).sum()) if theta is None else 0)

    def net(self, series: FloatArray) -> FloatArray:
        """`series` (N or 1, K, T) without the effects. One that they explain becomes zero."""
        series = series * self._weights
        rest = self.net_of_own(series - self.of_groups(series))
        before, after = (np.sqrt(np.einsum("nkt,nkt->k", each, each)) for each in (series, rest))
        rest[:, after <= RANK_TOLERANCE * before] = 0.0
        return rest

    def net_of_own(self, series: FloatArray) -> FloatArray:
        """`series` without each entity's own intercept and slopes."""
        return project_out(self.own_basis, series * self._weights)

    def of_groups(self, series: FloatArray) -> FloatArray:
        """The part (N, K, T) of the fit to `series` that is due to the dummies."""
        entities, count, periods = series.shape
        rest = project_out(self._twice, series * self._weights)
        rest = rest.swapaxes(1, 2).reshape(entities * periods, count)
        own = int(self._twice.any(axis=2).sum())
        sums = np.pad(self._dummies.T @ rest, ((own, 0), (0, 0)))
        fitted = self._dummies @ self._equations.solve(sums)[own:]
        return np.asarray(fitted).reshape(entities, periods, count).swapaxes(1, 2)

    def of_own(self, series: FloatArray, entities: IntArray, slopes: FloatArray) -> FloatArray:
        """The other part of that fit, for some `entities` at new values (n, S, t) of `slopes`."""
        coefficients = cross(series - self.of_groups(series), self.own_basis) @ self._to_basis
        return coefficients[entities] @ self._own_series(slopes, entities)

    def entity_means(self) -> FloatArray:
        """A basis (R, N) for the entities' means of the dummies."""
        entities, _, periods = self._weights.shape
        require_memory(
            32 * entities * self._dummies.shape[1], "These effects", f"Use {arg(estimator='fe')}."
        )
        cells = self._dummies.tocoo()
        sums = sparse.coo_matrix(
            (cells.data, (cells.col, cells.row // periods)), (cells.shape[1], entities)
        )
        means = sums.toarray() / self._weights.sum(axis=2).T
        _, sizes, basis = np.linalg.svd(means, full_matrices=False)
        return basis[sizes > RANK_TOLERANCE * sizes.max(initial=0)]

    def _own_series(self, slopes: FloatArray, entities: IntArray | slice) -> FloatArray:
        constant = np.ones((1, int(self._intercept), slopes.shape[2]))
        return stack(constant, slopes - self._origin[entities])

    def _normal_equations(self, sizes: list[int]) -> _Equations:
        """Of the entities' own series, and then of the sets of dummies, of these `sizes`."""
        entities, count, periods = self._twice.shape
        entity, series, period = np.nonzero(self._twice)
        places = entity * count + series, entity * periods + period
        shape = entities * count, entities * periods
        on_own = sparse.csr_matrix((self._twice[entity, series, period], places), shape)
        on_own = (on_own @ self._dummies)[self._twice.any(axis=2).ravel()]
        squares, sizes = self._dummies.T @ self._dummies, [on_own.shape[0], *sizes]
        gram = sparse.bmat([[sparse.eye(sizes[0]), on_own], [on_own.T, squares]], "csr")
        return _Equations(gram, np.repeat(np.arange(len(sizes)), sizes) == np.argmax(sizes))


class _Equations:
    """Sparse normal equations, in which the unknowns that are `direct` have a diagonal block.

    Those are eliminated. What is left falls apart into small systems, such as one for each sector.
    """

    def __init__(self, gram: sparse.spmatrix, direct: BoolArray) -> None:
        from scipy.linalg.lapack import dpstrf
        from scipy.sparse.csgraph import connected_components

        self._direct, self._unit = direct, sparse.diags(gram.diagonal() ** -0.5)
        gram = (self._unit @ gram @ self._unit).tocsr()
        self._mixed = gram[direct][:, ~direct]
        rest = (gram[~direct][:, ~direct] - self._mixed.T @ self._mixed).tocsr()
        _, system = connected_components(abs(rest), directed=False)
        order, sizes = np.argsort(system, kind="stable"), np.bincount(system)
        if sizes.max(initial=0) > _MOST_LINKED:
            raise EstimationError(
                f"These effects link {sizes.max():,} categories to each other, and at most "
                f"{_MOST_LINKED:,} can be absorbed together. Use coarser categories, or "
                "linearmodels' AbsorbingLS."
            )
        self._systems = []  # each one's unknowns that are not redundant, and their Cholesky factor
        for members in np.split(order, np.cumsum(sizes)[:-1]):
            block = rest[members][:, members].toarray()
            if block.max(initial=0) > _ZERO:
                upper, pivots, rank, _ = dpstrf(block, tol=_ZERO)
                self._systems.append((members[pivots[:rank] - 1], upper[:rank, :rank]))
        self.rank = int(direct.sum()) + sum(len(members) for members, _ in self._systems)

    def solve(self, sums: FloatArray) -> FloatArray:
        from scipy.linalg import cho_solve

        found = self._unit @ sums
        wanted = found[~self._direct] - self._mixed.T @ found[self._direct]
        rest = np.zeros(wanted.shape)
        for members, upper in self._systems:
            rest[members] = cho_solve((upper, False), wanted[members], check_finite=False)
        found[~self._direct] = rest
        found[self._direct] -= self._mixed @ rest
        return self._unit @ found


def _finest(sets: list[IntArray], removed: list[IntArray]) -> list[IntArray]:
    """The `sets` of dummies, renumbered, without those that a finer or a `removed` one spans."""
    sets = [np.cumsum(np.bincount(codes) > 0)[codes] - 1 for codes in sets]
    found: list[IntArray] = []
    for codes in sorted(sets, key=np.max, reverse=True):
        if not any(is_nested(finer, codes) for finer in (*removed, *found)):
            found.append(codes)
    return found


def is_nested(fine: IntArray, coarse: IntArray) -> bool:
    """Whether all rows with one `fine` number have one `coarse` number."""
    label = np.zeros(fine.max() + 1, coarse.dtype)
    label[fine] = coarse
    return bool((label[fine] == coarse).all())


def _as_dummies(sets: list[IntArray], cells: IntArray, values: FloatArray) -> sparse.spmatrix:
    """A row for each of the `values`, and a column for each number in each of the `sets`."""
    ones, size = values[cells], len(values)
    parts = [sparse.csr_matrix((ones, (cells, codes)), (size, codes.max() + 1)) for codes in sets]
    return sparse.hstack(parts, format="csr") if parts else sparse.csr_matrix((size, 0))
