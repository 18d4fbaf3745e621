"""Pesaran's (2006) pooled CCE, equations 65 and 69."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dcpanel.engine.design import Design
from dcpanel.engine.factors.defactoring import Defactoring, regressions
from dcpanel.engine.linalg import (
    cross,
    end_to_end,
    least_squares_weights,
    norms,
    orthonormalize,
    project_out,
    stack,
    triangular_factor,
)
from dcpanel.support.arrays import BoolArray, FloatArray
from dcpanel.support.progress import Progress


@dataclass(frozen=True)
class CommonSlopes:
    slopes: FloatArray  # (Kx,), of the own regressors
    influence: FloatArray  # (N, Kx), whose cross-products are their covariance
    identified: BoolArray  # (Kx,)
    absorbed: BoolArray  # (Kx,): by the entity effects
    squares: FloatArray  # (N, Kx): each entity's sum of squared weights


def reduced(design: Design, defactoring: Defactoring) -> tuple[FloatArray, FloatArray]:
    """The own regressors and the outcome net of all else, and the regressors' lengths (N, Kx).

    Each entity's series are cut to Kx + 1 numbers that have the same cross-products.
    """
    parts, scales = [], []
    for block in Progress().over(design.blocks(), "entities"):
        problems = regressions(design, defactoring, block)
        market = orthonormalize(problems.market.values, problems.market.scale)
        series = stack(problems.own.values, problems.outcome.values)
        series = project_out(market, project_out(problems.factors, series))
        parts.append(triangular_factor(series.swapaxes(1, 2)).swapaxes(1, 2))
        scales.append(problems.own.scale)
    return design.by_entity(parts), design.by_entity(scales)


def fit_pooled_cce(design: Design, defactoring: Defactoring) -> CommonSlopes:
    series, scale = reduced(design, defactoring)
    entities = len(series)
    x, y = series[:, :-1], series[:, -1:]
    pooled_scale = np.linalg.norm(scale, axis=0)
    weights = least_squares_weights(end_to_end(x)[None], pooled_scale)[0]
    to_own = least_squares_weights(x, scale)
    known = to_own.any(axis=2)
    mean = (cross(to_own, y)[..., 0] * known).sum(axis=0) / np.maximum(known.sum(axis=0), 1)
    # X'X (b_i - mean), written so that an entity need not identify its own b_i.
    scores = cross(x, y - (mean @ x)[:, None])[..., 0]
    influence = scores @ (weights @ weights.T) * np.sqrt(entities / (entities - 1))
    squares = norms(weights.reshape(len(weights), entities, -1)).T ** 2
    slopes = weights @ y.ravel()
    return CommonSlopes(slopes, influence, norms(weights) > 0, pooled_scale == 0, squares)
