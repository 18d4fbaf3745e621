"""The sampling error of entities' own slopes, split into each one's own part and a shared part.

The estimation error is the periods' weights times the errors. Where the errors have a factor, and
the entities weight the periods alike, their estimates err together. Shrinking cannot remove that
part, and it is no sign that they differ.

One entity's sandwich is too noisy to weight by, and is small just when its estimate is far off. So
each entity's errors count as alike in all periods. One ratio for each term, taken over all the
entities, then allows for heteroskedasticity and autocorrelation.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dcpanel.engine.blocks import EVERYTHING, Block
from dcpanel.engine.covariance.two_way import cosine_count, cosine_sums, student
from dcpanel.engine.design import Design
from dcpanel.engine.factors.defactoring import Defactoring
from dcpanel.engine.factors.residuals import clear_factors
from dcpanel.engine.fits.first_stage import FirstStage, for_each_block
from dcpanel.engine.fits.fuller import fuller_weights
from dcpanel.engine.linalg import (
    combine,
    cross,
    least_squares_weights,
    norms,
    orthonormalize,
    products,
    project_out,
    reciprocal,
)
from dcpanel.support.arrays import FloatArray
from dcpanel.support.progress import Progress

_MOST_SHARED = 0.99  # of an entity's variance. With gaps, its loadings could claim more than all.


@dataclass(frozen=True)
class Noise:
    """Entity i's estimates err by `shared[i]` times standard normal shocks, plus its own part."""

    own: FloatArray  # (N, K, K): the covariance of that part
    shared: FloatArray  # (N, K, S)
    of_means: FloatArray  # (N,): the variance of each entity's mean error


@dataclass(frozen=True)
class _Path:
    """A way from the errors to the estimates of a block of n entities."""

    weights: FloatArray  # (n or 1, K, T)
    errors: FloatArray  # (n, T)
    removed: int = 0  # the number of factors that the errors lack


def noise_of(design: Design, defactoring: Defactoring, resids: FloatArray, fuller: bool) -> Noise:
    """`resids` (N, T) have the factors left in, and zeros in the gaps."""
    blocks, periods = design.blocks(), resids.shape[1]
    paths = for_each_block(
        lambda stage: _paths(stage, resids, fuller), design, defactoring, Progress()
    )
    used = design.own.count + design.market.count + design.intercept
    spare = np.maximum(design.counts - used, 1)
    parts = [_split(design, blocks, list(each), spare) for each in zip(*paths, strict=True)]
    own, scores = (np.sum([part[k] for part in parts], axis=0) for k in (0, 1))

    found = (scores**2).sum(axis=2) * 2 / cosine_count(periods) * (design.counts / spare)[:, None]
    assumed = own.diagonal(0, 1, 2)
    ratios = (found * reciprocal(assumed)).sum(axis=0) * reciprocal((assumed > 0).sum(axis=0))
    # A lower figure is not believed: the residuals hide the noise of a term that few periods carry.
    widening = np.sqrt(np.maximum(ratios, 1))
    shared = np.concatenate([part[2] for part in parts], axis=2)
    return Noise(
        own * np.outer(widening, widening), shared, norms(resids) ** 2 / spare / design.counts
    )


def _paths(stage: FirstStage, resids: FloatArray, fuller: bool) -> list[_Path]:
    """The factors that the fit removed reach the market terms' slopes, but not the others."""
    weights = stage.by_period(fuller_weights(stage) if fuller else stage.two_stage)
    errors, problems = resids[stage.block], stage.problems
    if not problems.factors.shape[1]:
        return [_Path(weights, errors)]
    net = _Path(
        weights, project_out(problems.factors, errors[:, None])[:, 0], problems.factors.shape[1]
    )
    if not stage.design.market.count:
        return [net]
    to_market = least_squares_weights(problems.market.values, problems.market.scale)
    weights[:, stage.design.own.count :] -= to_market
    return [net, _Path(np.pad(to_market, ((0, 0), (stage.design.own.count, 0), (0, 0))), errors)]


def _split(
    design: Design, blocks: list[Block], paths: list[_Path], spare: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """For one path: the own covariances, their cosine sums (N, K, B), and the shared part."""
    errors = design.by_cell([path.errors for path in paths])
    periods = errors.shape[1]
    variances = norms(errors) ** 2 / np.maximum(spare - paths[0].removed, 1)
    factors = clear_factors(errors, design) * np.sqrt(periods)
    directions = _common_directions(blocks, paths, periods)
    own, scores, shared = [], [], []
    for block, path in zip(blocks, paths, strict=True):
        variance, in_block = variances[block.entities], factors[None, :, block.periods]
        to_loadings = least_squares_weights(design.on_sample(in_block, block))
        loadings = cross(path.errors[:, None], to_loadings)[:, 0]
        room = np.sqrt(_MOST_SHARED * variance) * reciprocal(norms(loadings))
        loadings *= np.minimum(room, 1)[:, None]
        common = directions[None, :, block.periods]
        along = cross(path.weights, common)
        own.append(
            variance[:, None, None] * products(path.weights)
            - (norms(loadings) ** 2)[:, None, None] * products(along)
        )
        contributions = path.weights * path.errors[:, None]
        contributions -= combine(along, common) * (loadings @ in_block[0])[:, None]
        scores.append(cosine_sums(design.on_sample(contributions, block), block, periods))
        parts = loadings[:, None, :, None] * along[:, :, None]
        shared.append(parts.reshape(*parts.shape[:2], -1))
    sizes = _sizes_of_shocks(factors, directions)
    return design.by_entity(own), design.by_entity(scores), design.by_entity(shared) * sizes


def _common_directions(blocks: list[Block], paths: list[_Path], periods: int) -> FloatArray:
    """An orthonormal basis (D, T) of how the typical entity weights the periods."""
    total = np.zeros((paths[0].weights.shape[1], periods))
    for block, path in zip(blocks, paths, strict=True):
        unit = reciprocal(norms(path.weights)) * len(path.errors) / len(path.weights)
        total[:, block.periods] += np.einsum("nk,nkt->kt", unit, path.weights)
    basis = orthonormalize(total[None])[0]
    return basis[basis.any(axis=1)]


def _sizes_of_shocks(factors: FloatArray, directions: FloatArray) -> FloatArray:
    """The standard deviation of each factor's product with each direction: 1 for white noise."""
    periods = factors.shape[1]
    count = cosine_count(periods)
    sums = cosine_sums(factors[:, None] * directions, EVERYTHING, periods)
    return np.maximum(norms(sums) * np.sqrt(2 / count) * student(count), 1).ravel()
