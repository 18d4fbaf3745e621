"""The long-run coefficients of Pesaran, Shin and Smith's (1999) Pooled Mean Group estimator."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dcpanel.arrays import FloatArray, IntArray
from dcpanel.engine.linalg import (
    end_to_end,
    least_squares_weights,
    norms,
    orthonormalize,
    project_out,
    reciprocal,
)

_MOST_STEPS = 2000
_TOLERANCE = 1e-9  # in standard errors


@dataclass(frozen=True)
class LongRun:
    params: FloatArray
    cov: FloatArray  # from the information matrix
    loglik: float
    weights: FloatArray  # (N,): each entity's share of the information


def fit_long_run(series: FloatArray, counts: IntArray) -> LongRun | None:
    """Maximize the likelihood of change = speed_i (level - x'theta) + error; None if that fails.

    `series` (N, K + 2, R) holds the level, x and the change, all net of the short-run terms. The
    likelihood can have several peaks, so the search starts from three consistent guesses.
    """
    level, x, change = series[:, 0], series[:, 1:-1], series[:, -1]
    stacked = end_to_end(np.concatenate([level[:, None], x], axis=1))
    static = least_squares_weights(stacked[None, 1:])[0] @ stacked[0]
    dynamic = least_squares_weights(stacked[None])[0] @ change.ravel()
    own = np.einsum(
        "nkr,nr->nk", least_squares_weights(np.concatenate([level[:, None], x], 1)), change
    )
    ratios = -own[:, 1:] * reciprocal(own[:, :1])
    starts = static, -dynamic[1:] * reciprocal(dynamic[:1]), np.median(ratios, axis=0)
    peaks = [peak for start in starts if (peak := _climb(start, change, level, x, counts))]
    return max(peaks, key=lambda peak: round(peak.loglik, 6), default=None)


def unexplained_shares(series: FloatArray, lengths: FloatArray) -> FloatArray:
    """What each entity's own regression leaves of its change, whose full `lengths` are given."""
    left = project_out(orthonormalize(series[:, :-1]), series[:, -1:])
    return norms(left)[:, 0] * reciprocal(lengths)


def _climb(
    params: FloatArray, change: FloatArray, level: FloatArray, x: FloatArray, counts: IntArray
) -> LongRun | None:
    """Alternate between the entities' speeds and variances, and the common coefficients."""
    for _ in range(_MOST_STEPS):
        gap = level - params @ x
        direction = gap * reciprocal(norms(gap))[:, None]
        speed = (direction * change).sum(axis=1) * reciprocal(norms(gap))
        errors = change - speed[:, None] * gap
        variance = norms(errors) ** 2 / counts
        if not (variance > 1e-24 * norms(change) ** 2).all():
            return None
        weighted = x * (speed / np.sqrt(variance))[:, None, None]
        to_step = least_squares_weights(end_to_end(weighted)[None])[0]
        if not (norms(to_step) > 0).all():
            return None
        step = -to_step @ (errors / np.sqrt(variance)[:, None]).ravel()
        if (np.abs(step) < _TOLERANCE * norms(to_step)).all():
            net = weighted - (weighted @ direction[..., None]) * direction[:, None]
            root = least_squares_weights(end_to_end(net)[None])[0]
            loglik = float(-counts @ (np.log(2 * np.pi * variance) + 1) / 2)
            leverage = (root * end_to_end(net)).reshape(len(root), len(net), -1).sum(axis=(0, 2))
            return LongRun(params, root @ root.T, loglik, leverage / len(root))
        params = params + step
    return None
