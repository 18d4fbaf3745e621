"""Spatial weights: matching them with the entities, and applying them while they stay sparse."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from dcpanel.engine.linalg import reciprocal
from dcpanel.errors import DataError, EstimationError, gathering
from dcpanel.io.cells import as_text
from dcpanel.io.frames import as_frame
from dcpanel.io.reader import read_table
from dcpanel.panel.grid import Panel
from dcpanel.support.arrays import BoolArray, FloatArray, IntArray
from dcpanel.support.findings import Notes
from dcpanel.support.wording import listing

_ROUNDING = 1e-12  # a scale this close to 1 means that no neighbour is missing
_MOST_DENSE = 300
_COLUMNS_AT_ONCE = 250
_ROOT_TOLERANCE = 1e-4  # roots are shown to three decimals


@dataclass(frozen=True)
class SpatialWeights:
    """A square matrix in compressed rows, with the labels of its rows and columns."""

    entities: pd.Index
    values: FloatArray
    columns: IntArray
    starts: IntArray

    @property
    def matrix(self) -> Any:
        return sparse.csr_matrix(
            (self.values, self.columns, self.starts), (len(self.entities),) * 2
        )

    def among(self, entities: pd.Index) -> Neighbours:
        places = self.entities.get_indexer(entities)
        if (places < 0).any():
            raise DataError(
                f"The spatial weights lack {listing(entities[places < 0])}. "
                "Leave those entities out of the data."
            )
        rows = self.matrix[places]
        return Neighbours(rows[:, places], np.asarray(abs(rows).sum(axis=1)))


@dataclass(frozen=True)
class Neighbours:
    """The weights among some entities, and each one's total over all its neighbours."""

    matrix: Any
    totals: FloatArray  # (N, 1)

    def scales(self, present: BoolArray) -> FloatArray:
        """The factor (N, T) that restores each total when only `present` neighbours count.

        It is NaN where none of an entity's neighbours is present.
        """
        seen = abs(self.matrix) @ present.astype(float)
        scales = np.where(seen > 0, self.totals * reciprocal(seen), np.nan)
        return np.where((self.totals == 0) | (np.abs(scales - 1) < _ROUNDING), 1.0, scales)


def read_spatial_weights(given: Any, panel: Panel, notes: Notes) -> SpatialWeights:
    """`given` is a labelled frame or file, a libpysal object, or a bare dense or sparse matrix."""
    entities = panel.grid.entities
    if isinstance(given, SpatialWeights):
        given, rows, columns = given.matrix, given.entities, given.entities
    else:
        given, rows, columns = _matrix_and_labels(given)
    try:
        matrix = sparse.csr_matrix(given, dtype=float, copy=True)
    except (TypeError, ValueError) as error:
        raise DataError(f"spatial_weights must be a square table of numbers ({error}).") from error
    if rows is not None:
        matrix = matrix[_places(rows, entities, "rows")][:, _places(columns, entities, "columns")]
    elif matrix.shape == (len(entities),) * 2:
        _require_one_order(panel)
        notes.add(
            f"The weights have no labels, so they are taken in this order: {listing(entities, 3)}."
        )
    else:
        raise DataError(
            f"spatial_weights is {matrix.shape[0]:,} by {matrix.shape[1]:,}, and the data have "
            f"{len(entities):,} entities. Give one row and one column for each."
        )
    matrix.eliminate_zeros()
    if not np.isfinite(matrix.data).all() or matrix.nnz == 0:
        raise DataError("spatial_weights must be finite and not all zero. Write 0 for no link.")
    own_neighbours = entities[matrix.diagonal() != 0]
    if len(own_neighbours):
        raise DataError(
            "In spatial_weights, an entity cannot be its own neighbour "
            f"({listing(own_neighbours)}). Set the diagonal to zero."
        )
    islands = entities[np.diff(matrix.indptr) == 0]
    if len(islands):
        notes.add(f"Spatial lags are 0 for entities without a neighbour: {listing(islands)}.")
    return SpatialWeights(entities, matrix.data, matrix.indices, matrix.indptr)


def _require_one_order(panel: Panel) -> None:
    """A matrix without labels could follow the rows, the alphabet, or the numbers in the names."""
    entities = panel.grid.entities
    if entities.dtype.kind in "iuf" and entities[0] in (0, 1) and (np.diff(entities) == 1).all():
        return  # they number the matrix's rows
    as_they_come = pd.unique(panel.gather(np.indices(panel.grid.shape)[0]))
    padded = entities.astype(str).str.replace(r"\d+", lambda n: n[0].zfill(20), regex=True)
    for other in (entities[as_they_come], entities[padded.argsort()]):
        if not other.equals(entities):
            raise DataError(
                f"spatial_weights has no labels, so its order could be {listing(entities, 4)}, or "
                f"{listing(other, 4)}. Label it, as in pd.DataFrame(W, index=ids, columns=ids)."
            )


def _matrix_and_labels(given: Any) -> tuple[Any, Any, Any]:
    if isinstance(given, np.ndarray | list) or sparse.issparse(given):
        return given, None, None
    for name in ("id_order", "unique_ids"):  # libpysal's W and Graph
        if not isinstance(given, pd.DataFrame) and hasattr(given, name):
            return given.sparse, getattr(given, name), getattr(given, name)
    is_file = isinstance(given, str | os.PathLike)
    frame = _read_file(given) if is_file else as_frame(given, "spatial_weights")
    if frame.shape[1] == len(frame) + 1:
        frame = frame.set_index(frame.columns[0])
    rows, columns = frame.axes
    if _is_unlabelled(rows) and _is_unlabelled(columns):
        return frame.to_numpy(), None, None
    # The labels of one side serve for the other too.
    if _is_unlabelled(rows):
        rows = columns
    elif _is_unlabelled(columns):
        columns = rows
    return frame.to_numpy(), rows, columns


def _is_unlabelled(axis: pd.Index) -> bool:
    return isinstance(axis, pd.RangeIndex) and axis.start == 0


def _read_file(path: Any) -> pd.DataFrame:
    """The table in a file, with or without a header.

    Labels can be numbers, so the first row is known to be a header only if its values appear
    again in the first column.
    """
    with gathering():
        try:
            frame = read_table(path)
        except DataError:
            frame = read_table(path, header=1)
    names = frame.columns[1:]
    is_labelled = names.isin(frame.iloc[:, 0].map(as_text)).sum() > max(len(names) / 2, 1)
    if is_labelled or frame.shape[1] != len(frame) + 1 or frame.dtypes.iloc[0].kind not in "if":
        return frame
    bare = read_table(path, names=[f"w{k}" for k in range(frame.shape[1])])
    return pd.DataFrame(bare.to_numpy())


def _places(labels: Any, entities: pd.Index, side: str) -> IntArray:
    """A file's header holds the ids as text, so labels are compared as they print."""
    theirs = pd.Index([as_text(label).strip() for label in labels])
    ours = pd.Index([as_text(label).strip() for label in entities])
    faults = {
        "lack": ours.difference(theirs, sort=False),
        "have, unlike the data,": theirs.difference(ours, sort=False),
        "repeat": theirs[theirs.duplicated()],
    }
    found = [f"{verb} {listing(names)}" for verb, names in faults.items() if len(names)]
    if found:
        raise DataError(
            f"The {side} of spatial_weights {' and '.join(found)}. Give the weights and the data "
            "the same entities. To estimate on fewer, use subset."
        )
    return theirs.get_indexer(ours)


def solver(feedback: Any) -> Any:
    """A function from b to (I - feedback)^-1 b, for a sparse square `feedback`."""
    from scipy.sparse.linalg import splu

    return splu((sparse.identity(feedback.shape[0]) - feedback).tocsc()).solve


def row_sums(weights: Any, order: int) -> FloatArray:
    """The row sums (N, order + 1) of W^k, for k from 0 to `order`."""
    sums = [np.ones(weights.shape[0])]
    for _ in range(order):
        sums.append(weights @ sums[-1])
    return np.column_stack(sums)


def total_multipliers(weights: Any, strength: float, order: int) -> FloatArray:
    """The mean row sum of (I - strength W)^-1 W^k, for k from 0 to `order`."""
    return solver(strength * weights)(row_sums(weights, order)).mean(axis=0)


def direct_multipliers(weights: Any, strength: float, order: int) -> FloatArray:
    """The mean diagonal of the same matrices. It takes N solves, where the total takes one."""
    size = weights.shape[0]
    solve = solver(strength * weights)
    columns = weights.tocsc()
    traces = np.zeros(max(order, 1) + 1)
    for start in range(0, size, _COLUMNS_AT_ONCE):
        block = solve(columns[:, start : start + _COLUMNS_AT_ONCE].toarray())
        for k in range(1, len(traces)):
            if k > 1:
                block = weights @ block
            traces[k] += np.trace(block[start:])
    traces[0] = size + strength * traces[1]
    return traces[: order + 1] / size


def largest_root(weights: Any, own: FloatArray, near: FloatArray) -> float:
    """The largest root of own(L) y = near(L) W y; 1 or more if the process is not stable.

    `own` and `near` are the coefficients at lags 0 to p, and `own[0]` is 1. The feedback within
    one period counts as a root too: the largest real part of an eigenvalue of near[0] W.
    """
    if weights.shape[0] <= _MOST_DENSE:
        return _root_among(np.linalg.eigvals(weights.toarray()), own, near)
    # The iterations below are approximate. If all rows have the same sum, that sum is an exact
    # eigenvalue, so its root is considered too.
    sums = row_sums(weights, 1)[:, 1]
    known = _root_among(sums[:1], own, near) if np.ptp(sums) < 1e-12 * abs(sums[0]) else 0.0
    at_once = _extreme_eigenvalues(near[0] * weights, "LR").real.max() if near[0] else 0.0
    if at_once >= 1 or not (own[1:].any() or near[1:].any()):
        return float(max(known, at_once))
    over_time = np.abs(_extreme_eigenvalues(_companion(weights, own, near), "LM")).max()
    return float(max(known, at_once, over_time))


def _root_among(spectrum: np.ndarray, own: FloatArray, near: FloatArray) -> float:
    at_once = float((near[0] * spectrum).real.max())
    if at_once >= 1:
        return at_once
    roots = (np.abs(np.roots(own - value * near)).max(initial=0) for value in spectrum)
    return float(max(at_once, *roots))


def _companion(weights: Any, own: FloatArray, near: FloatArray) -> Any:
    """The map from all outcomes at lags 1 to p to those at lags 0 to p - 1."""
    from scipy.sparse.linalg import LinearOperator

    size = weights.shape[0]
    order = len(own) - 1
    solve = solver(near[0] * weights)

    def advance(state: FloatArray) -> FloatArray:
        past = state.reshape(order, size)
        present = solve(weights @ (near[1:] @ past) - own[1:] @ past)
        return np.concatenate([present, past[:-1].ravel()])

    return LinearOperator((order * size, order * size), advance, dtype=float)


def _extreme_eigenvalues(operator: Any, which: str) -> np.ndarray:
    from scipy.sparse.linalg import ArpackError, eigs

    start = np.random.default_rng(0).normal(size=operator.shape[0])
    options = {"ncv": 40, "maxiter": 500, "tol": _ROOT_TOLERANCE, "return_eigenvectors": False}
    try:
        return eigs(operator, 2, which=which, v0=start, **options)
    except ArpackError as error:
        raise EstimationError(
            "The largest root of the spatial process could not be found, so it is not known "
            "whether the process is stable. This can happen when links run one way only. "
            "Try symmetric weights."
        ) from error
