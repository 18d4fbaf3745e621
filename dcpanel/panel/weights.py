"""Spatial weights: matched with the entities, and applied without ever becoming dense."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from dcpanel.arrays import BoolArray, FloatArray, IntArray
from dcpanel.engine.linalg import reciprocal
from dcpanel.errors import DataError, gathering
from dcpanel.findings import Notes
from dcpanel.io.cells import as_text
from dcpanel.io.frames import as_frame
from dcpanel.io.reader import read_table
from dcpanel.storage.kinds import stored
from dcpanel.wording import listing


@stored("spatial weights")
@dataclass(frozen=True)
class Weights:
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
                f"The spatial weights lack {listing(entities[places < 0])}. Leave it out."
            )
        rows = self.matrix[places]
        return Neighbours(rows[:, places], np.asarray(abs(rows).sum(axis=1)))


@dataclass(frozen=True)
class Neighbours:
    """The weights among some entities, and each one's total over all its neighbours."""

    matrix: Any
    totals: FloatArray  # (N, 1)

    def scales(self, present: BoolArray) -> FloatArray:
        """What keeps each total when only the `present` neighbours (N, T) count; NaN if none is."""
        seen = abs(self.matrix) @ present.astype(float)
        scales = np.where(seen > 0, self.totals * reciprocal(seen), np.nan)
        return np.where((self.totals == 0) | (np.abs(scales - 1) < 1e-12), 1.0, scales)


def read_weights(given: Any, entities: pd.Index, notes: Notes) -> Weights:
    """`given` is a labelled frame or file, a libpysal object, or a bare dense or sparse matrix."""
    if isinstance(given, Weights):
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
        notes.add(
            f"The weights have no labels, so are taken in this order: {listing(entities, 3)}."
        )
    else:
        raise DataError(
            f"spatial_weights is {matrix.shape[0]:,} by {matrix.shape[1]:,}, and the data have "
            f"{len(entities):,} entities. Give one row and one column for each."
        )
    matrix.eliminate_zeros()
    if not np.isfinite(matrix.data).all() or matrix.nnz == 0:
        raise DataError("spatial_weights must be finite and not all zero. Write 0 for no link.")
    if len(own := entities[matrix.diagonal() != 0]):
        raise DataError(
            f"In spatial_weights, {listing(own)} is its own neighbour. Zero the diagonal."
        )
    if len(islands := entities[np.diff(matrix.indptr) == 0]):
        notes.add(f"Without a neighbour, and so with spatial lags of 0: {listing(islands)}.")
    return Weights(entities, matrix.data, matrix.indices, matrix.indptr)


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
    numbered = [isinstance(axis, pd.RangeIndex) and axis.start == 0 for axis in frame.axes]
    if all(numbered):
        return frame.to_numpy(), None, None
    rows, columns = (frame.axes[k if not numbered[k] else 1 - k] for k in (0, 1))
    return frame.to_numpy(), rows, columns


def _read_file(path: Any) -> pd.DataFrame:
    """Labels can be numbers, so only their coming twice tells a header from a row of weights."""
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
    theirs, ours = (
        pd.Index([as_text(label).strip() for label in each]) for each in (labels, entities)
    )
    faults = {
        "lack": ours.difference(theirs, sort=False),
        "have, unlike the data,": theirs.difference(ours, sort=False),
        "repeat": theirs[theirs.duplicated()],
    }
    if found := [f"{verb} {listing(names)}" for verb, names in faults.items() if len(names)]:
        raise DataError(
            f"The {side} of spatial_weights {' and '.join(found)}. Give both the same entities; "
            "to estimate on fewer, use subset."
        )
    return theirs.get_indexer(ours)
