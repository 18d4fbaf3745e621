"""The feedback between neighbours: its multipliers, and the roots that say if it is stable."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from dcpanel.errors import EstimationError
from dcpanel.support.arrays import FloatArray

_MOST_DENSE = 1500
_COLUMNS_AT_ONCE = 250
_ROOT_TOLERANCE = 1e-4  # roots are shown to three decimals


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
