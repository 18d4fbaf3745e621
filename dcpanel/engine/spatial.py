"""The feedback between neighbours: its multipliers, and the eigenvalues that bound it."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from dcpanel.arrays import FloatArray

_MOST_DENSE = 1500
_COLUMNS_AT_ONCE = 250


def solver(feedback: Any) -> Any:
    """A function from b to (I - feedback)^-1 b, for a sparse square `feedback`."""
    from scipy.sparse.linalg import splu

    return splu((sparse.identity(feedback.shape[0]) - feedback).tocsc()).solve


def multipliers(weights: Any, strength: float) -> FloatArray:
    """The trace and the sum of (I - strength W)^-1 W, each over N."""
    size, solve, columns = weights.shape[0], solver(strength * weights), weights.tocsc()
    trace = total = 0.0
    for start in range(0, size, _COLUMNS_AT_ONCE):
        block = solve(columns[:, start : start + _COLUMNS_AT_ONCE].toarray())
        trace, total = trace + np.trace(block[start:]), total + block.sum()
    return np.array([trace, total]) / size


def eigenvalues(weights: Any) -> np.ndarray:
    """All of them; or for a large matrix, the two real numbers that none can exceed in size."""
    if weights.shape[0] <= _MOST_DENSE:
        return np.linalg.eigvals(weights.toarray())
    # Collatz and Wielandt's bound, which tightens as the vector nears the leading one.
    sizes, vector, bound = abs(weights), np.ones(weights.shape[0]), np.inf
    for _ in range(200):
        image = sizes @ vector
        bound = min(bound, float((image / vector).max()))
        vector = (vector + image / bound) / 2
    return np.array([-bound, bound])
