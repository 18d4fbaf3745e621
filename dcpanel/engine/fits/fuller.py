"""Fuller's (1977) k-class estimator, which lacks the bias that many instruments give 2SLS."""

from __future__ import annotations

import numpy as np

from dcpanel.engine.fits.first_stage import FirstStage, SlopeWeights
from dcpanel.engine.linalg import cross, kept, orthonormalize, project_out, stack, whiten
from dcpanel.support.arrays import FloatArray


def fuller_weights(stage: FirstStage) -> SlopeWeights:
    """With V the first-stage residuals, the slopes are (H'C)^-1 H'r for H = fit - (k - 1) V.

    Market terms have no V, which keeps the algebra small.
    """
    transform, squares = stage.whitening, stage.outside_products[:, :-1, :-1]
    of_own = transform[:, :, : squares.shape[1]]
    # In terms of regressors whose fit is orthonormal, H'C is I - (k - 1) V'V.
    pull = of_own * k_less_one(stage)[:, None, None]
    moments = np.eye(transform.shape[1]) - cross(pull @ squares, of_own)
    solver = transform.swapaxes(1, 2) @ np.linalg.inv(moments)
    return SlopeWeights(solver @ (transform @ stage.fitted), -solver @ pull)


def k_less_one(stage: FirstStage) -> FloatArray:
    problems = stage.problems
    market = orthonormalize(stage.market, problems.market.scale)
    scale = stack(problems.own.scale, problems.outcome.scale)
    share = _least_explained(project_out(market, stage.inside), stage.outside, scale)
    return share / (1 - share) - 1 / stage.residual_freedom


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
