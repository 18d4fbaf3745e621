"""Fuller's (1977) k-class estimator, which lacks the bias that many instruments give 2SLS."""

from __future__ import annotations

import numpy as np

from dcpanel.arrays import FloatArray, IntArray
from dcpanel.engine.instruments import InstrumentBasis, Regressions
from dcpanel.engine.linalg import cross, kept, orthonormalize, project_out, stack, whiten


def fuller_weights(
    problems: Regressions,
    basis: InstrumentBasis,
    fitted: FloatArray,
    spare: IntArray,
) -> tuple[FloatArray, FloatArray]:
    """The (n, K, T) that turns the outcome into the slopes, and each entity's k.

    `fitted` (n, K, L) are the regressors' coordinates in `basis`, and `spare` the periods left
    after the intercept and factors. With V the first-stage residuals, the slopes are
    (H'C)^-1 H'r for H = fit - (k - 1) V. Market terms have no V, which keeps the algebra small.
    """
    own, count = problems.own, problems.own.values.shape[1]
    inside = stack(fitted[:, :count], basis.coordinates(problems.outcome.values))
    outside = project_out(problems.factors, stack(own.values, problems.outcome.values))
    outside -= basis.series(inside)
    squares = cross(outside[:, :count], outside[:, :count])

    market = orthonormalize(fitted[:, count:], problems.market.scale)
    scale = stack(own.scale, problems.outcome.scale)
    share = _least_explained(project_out(market, inside), outside, scale)
    excess = share / (1 - share) - 1 / (spare - basis.kept.sum(axis=1))  # k - 1

    # In terms of regressors whose fit is orthonormal, H'C is I - (k - 1) V'V.
    transform = whiten(fitted, stack(own.scale, problems.market.scale))
    pull = transform[:, :, :count] * excess[:, None, None]
    moments = np.eye(fitted.shape[1]) - cross(pull @ squares, transform[:, :, :count])
    solver = transform.swapaxes(1, 2) @ np.linalg.inv(moments)
    weights = basis.series(solver @ (transform @ fitted))
    weights -= (solver @ pull) @ outside[:, :count]
    return weights, 1 + excess


def _least_explained(inside: FloatArray, outside: FloatArray, scale: FloatArray) -> FloatArray:
    """The smallest share that the instruments explain of any combination of some series.

    `inside` (n, K, L) is their part within the instruments' span, and `outside` (n, K, T) the rest.
    """
    transform = whiten(stack(inside, outside, axis=2), scale)
    explained = transform @ inside
    redundant = np.eye(inside.shape[1]) * ~kept(transform)[:, None]
    smallest = np.linalg.eigvalsh(cross(explained, explained) + redundant)[:, 0]
    # If the regressors fit the outcome perfectly, every k gives the same slopes.
    return np.where(kept(transform)[:, -1], np.clip(smallest, 0, 1 - 1e-12), 0.0)
