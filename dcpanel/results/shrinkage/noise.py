"""The sampling error of entities' own slopes, split into each one's own part and a shared part.

The estimation error is the periods' weights times the errors. Where the errors have a factor, and
the entities weight the periods alike, their estimates err together. Shrinking cannot remove that
part, and it is no sign that they differ.

One entity's sandwich is too noisy to weight by, and is small just when its estimate is far off. So
each entity's errors count as alike in all periods. One ratio for each term, taken over all the
entities, then allows for heteroskedasticity and autocorrelation.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from dcpanel.engine.blocks import EVERYTHING, Block
from dcpanel.engine.covariance.spectra import cosine_count, cosine_sums
from dcpanel.engine.covariance.student import critical
from dcpanel.engine.dependence import clear_factors
from dcpanel.engine.design import Design
from dcpanel.engine.factors.defactoring import Defactoring
from dcpanel.engine.first_stage import FirstStage, first_stages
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

_MOST_SHARED = 0.99  # of an entity's variance. With gaps, its loadings could claim more than all.


@dataclass(frozen=True)
class Noise:
    """Entity i's estimates err by `shared[i]` times standard normal shocks, plus its own part."""

    own: FloatArray  # (N, K, K): the covariance of that part
    shared: FloatArray  # (N, K, S)
    of_means: FloatArray  # (N,): the variance of each entity's mean error
    # For each path, the weights (N, K, D) that entities have in common, and the errors (N, T).
    in_common: Sequence[tuple[FloatArray, FloatArray]] = ()

    def between_entities(self, weights: FloatArray) -> FloatArray:
        """What correlated errors add to the variances of J sums, with these `weights` (J, N, K).

        It needs no factors, so it also sees a weak one that happens to go with the weights.
        """
        variances = np.zeros(len(weights))
        for along, errors in self.in_common:
            on_errors = (weights.swapaxes(0, 1) @ along).transpose(1, 2, 0)  # (J, D, N)
            own = on_errors**2 @ (errors**2).mean(axis=1)
            variances += (((on_errors @ errors) ** 2).mean(axis=2) - own).sum(axis=1)
        return variances


@dataclass(frozen=True)
class _Path:
    """A way from the errors to the estimates of a block of n entities."""

    weights: FloatArray  # (n or 1, K, T)
    errors: FloatArray  # (n, T)
    removed: int = 0  # the number of factors that the errors lack


class _Parts(NamedTuple):
    """What one path adds, for all the entities."""

    own: FloatArray  # (N, K, K)
    scores: FloatArray  # (N, K, B): the cosine sums of that part
    shared: FloatArray  # (N, K, S)
    along: FloatArray  # (N, K, D)
    errors: FloatArray  # (N, T)


def noise_of(design: Design, defactoring: Defactoring, resids: FloatArray, fuller: bool) -> Noise:
    """`resids` (N, T) have the factors left in, and zeros in the gaps."""
    blocks, periods = design.blocks(), resids.shape[1]
    paths = [_paths(stage, resids, fuller) for stage in first_stages(design, defactoring)]
    used = design.own.count + design.market.count + design.intercept
    spare = np.maximum(design.counts - used, 1)
    parts = [_split(design, blocks, list(each), spare) for each in zip(*paths, strict=True)]
    own = np.sum([part.own for part in parts], axis=0)
    scores = np.sum([part.scores for part in parts], axis=0)

    count = cosine_count(periods)
    found = (scores**2).sum(axis=2) * 2 / count * (design.counts / spare)[:, None]
    assumed = own.diagonal(0, 1, 2)
    ratios = found * reciprocal(assumed)
    typical = ratios.sum(axis=0) * reciprocal((assumed > 0).sum(axis=0))
    # A lower figure is not believed: the residuals hide the noise of a term that few periods carry.
    # An entity's own ratio is believed only as far as it is beyond chance.
    beyond_chance = ratios * count / special.chdtri(count, 0.05)
    widening = np.sqrt(np.maximum(np.maximum(typical, 1), beyond_chance))
    return Noise(
        own=own * widening[:, None] * widening[..., None],
        shared=np.concatenate([part.shared for part in parts], axis=2),
        of_means=norms(resids) ** 2 / spare / design.counts,
        in_common=[(part.along, part.errors) for part in parts],
    )


def _paths(stage: FirstStage, resids: FloatArray, fuller: bool) -> list[_Path]:
    """The factors that the fit removed reach the market terms' slopes, but not the others."""
    weights = stage.by_period(stage.weights(fuller))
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


def _split(design: Design, blocks: list[Block], paths: list[_Path], spare: FloatArray) -> _Parts:
    errors = design.by_cell([path.errors for path in paths])
    periods = errors.shape[1]
    variances = norms(errors) ** 2 / np.maximum(spare - paths[0].removed, 1)
    factors = clear_factors(errors, design) * np.sqrt(periods)
    directions = _common_directions(blocks, paths, periods)
    own, scores, shared, alongs = [], [], [], []
    for block, path in zip(blocks, paths, strict=True):
        variance, in_block = variances[block.entities], factors[None, :, block.periods]
        to_loadings = least_squares_weights(design.on_sample(in_block, block))
        loadings = cross(path.errors[:, None], to_loadings)[:, 0]
        room = np.sqrt(_MOST_SHARED * variance) * reciprocal(norms(loadings))
        loadings *= np.minimum(room, 1)[:, None]
        common = directions[None, :, block.periods]
        along = cross(path.weights, common)
        alongs.append(np.broadcast_to(along, (len(variance), *along.shape[1:])))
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
    joined = [design.by_entity(each) for each in (own, scores, shared, alongs)]
    return _Parts(joined[0], joined[1], joined[2] * sizes, joined[3], errors)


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
    return np.maximum(
        norms(sums) * np.sqrt(2 / count) * critical(count) / critical(np.inf), 1
    ).ravel()
