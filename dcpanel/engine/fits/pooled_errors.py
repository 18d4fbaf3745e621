"""Standard errors of pooled slopes, from each cell's weight in them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dcpanel.engine.blocks import EVERYTHING, Block
from dcpanel.engine.covariance.few_entities import Clusters
from dcpanel.engine.covariance.few_periods import (
    Borrowed,
    Slider,
    profile,
    rest_on_few,
    two_way_covariance,
)
from dcpanel.engine.covariance.persistence import for_persistence
from dcpanel.engine.covariance.two_way import low_frequencies
from dcpanel.engine.design import Design
from dcpanel.engine.factors.defactoring import Defactoring, factor_basis, regressions
from dcpanel.engine.factors.extraction import Factors
from dcpanel.engine.linalg import end_to_end, norms, project_out, stack
from dcpanel.support.arrays import BoolArray, FloatArray
from dcpanel.support.progress import Progress


@dataclass(frozen=True)
class CellWeights:
    """Each cell's weight in pooled coefficients. It is as large as the data, so it is not kept."""

    design: Design
    defactoring: Defactoring
    removed: Factors  # from the instruments, by the second stage
    to_slopes: FloatArray  # (slopes, L), from the instruments' moments
    means: FloatArray  # (slopes,): of the regressors
    halves: tuple[CellWeights, ...] = ()  # if the slopes are jackknifed

    @property
    def is_estimated(self) -> BoolArray:
        return np.asarray(self.to_slopes.any(axis=1))

    def of(self, block: Block) -> FloatArray:
        """(n, K, T), with the mean intercept last if there is one."""
        design, weights = self.design, self._of_slopes(block)
        if self.halves:
            weights = 2 * weights - sum(half._of_slopes(block) for half in self.halves) / 2
        if not design.intercept:
            return weights
        even = design.observed[block] / (design.counts[block.entities, None] * len(design.counts))
        return stack(weights, even[:, None] - self.means[None, None] @ weights)

    def _of_slopes(self, block: Block) -> FloatArray:
        instruments = regressions(self.design, self.defactoring, block).instruments.values
        basis = factor_basis(self.design, self.removed, block)
        return project_out(basis, self.to_slopes @ instruments)

    def __iter__(self) -> Iterator[tuple[Block, FloatArray]]:
        for block in Progress().over(self.design.blocks(), "two-way errors"):
            yield block, self.of(block)


@dataclass(frozen=True)
class KnownWeights:
    """The same, for a fit that holds them for all cells at once."""

    design: Design
    values: FloatArray  # (N, K, T), with the intercept last if there is one
    is_estimated: BoolArray  # (slopes,)

    def __iter__(self) -> Iterator[tuple[Block, FloatArray]]:
        for block in self.design.blocks():
            yield block, self.values[block.series]


Weights = CellWeights | KnownWeights


@dataclass(frozen=True)
class Errors:
    cov: FloatArray  # (K, K)
    clusters: Clusters | None = None
    frequencies: int = 0  # that two-way errors rest on
    few_periods: tuple[int, ...] = ()  # the coefficients whose two-way errors borrow from others


def classical_errors(weights: KnownWeights, resids: FloatArray, freedom: int) -> Errors:
    """For errors that are independent and have one variance."""
    series = end_to_end(weights.values)
    return Errors(np.sum(resids**2) / freedom * (series @ series.T))


def clustered_errors(weights: KnownWeights, scores: FloatArray) -> Errors:
    """By the design's `clusters`. `scores` (N, K, T) are each cell's part in the estimates."""
    design = weights.design
    assert design.clusters is not None
    codes = np.unique(design.clusters[design.observed], return_inverse=True)[1]

    def by_cluster(values: FloatArray) -> FloatArray:
        sums = [np.bincount(codes, each[design.observed]) for each in values.swapaxes(0, 1)]
        return np.transpose(sums)

    influence, squares = by_cluster(scores), by_cluster(weights.values**2)
    clusters = Clusters.of_pooled(squares, influence, design.own.period_effects is not None)
    return Errors(influence.T @ influence, clusters)


def one_way_errors(weights: Weights, influence: FloatArray) -> Errors:
    """Clustered by entity, and widened for a coefficient that few entities carry."""
    design = weights.design
    squares = design.by_entity([norms(of_block) ** 2 for _, of_block in weights])
    clusters = Clusters.of_pooled(squares, influence, design.own.period_effects is not None)
    return Errors(clusters.widened(influence.T @ influence), clusters)


def two_way_errors(weights: Weights, resids: FloatArray, influence: FloatArray) -> Errors:
    """`resids` are (N, T), and `influence` (N, K) gives the errors clustered by entity."""
    design, periods, used = weights.design, resids.shape[1], _periods_used(weights)
    scores, by_entity, by_period = [], [], np.zeros((influence.shape[1], periods))
    for block, of_block in weights:
        scores.append(low_frequencies(of_block * resids[block][:, None], block, periods, used))
        squares = of_block**2
        by_entity.append(np.einsum("nkt->nk", squares))
        by_period[:, block.periods] += squares.sum(axis=0)
    has_time_effects = design.own.period_effects is not None
    clusters = Clusters.of_pooled(design.by_entity(by_entity), influence, has_time_effects)
    rows = design.observed.sum(axis=0)[None, None].astype(float)
    few = rest_on_few(*(profile(each, EVERYTHING, periods)[0] for each in (by_period[None], rows)))

    each_once = np.ones(influence.shape)
    widened = for_persistence(design.by_entity(scores), each_once, design, resids)
    clustered = clusters.widened(influence.T @ influence)
    cov = two_way_covariance(clustered, each_once, widened, _borrowed(weights, resids, few))
    return Errors(cov, clusters, widened.shape[2], tuple(np.flatnonzero(few).tolist()))


def _borrowed(weights: Weights, resids: FloatArray, few: BoolArray) -> Borrowed | None:
    if not few.any():
        return None
    slider = Slider(weights.design, np.flatnonzero(few), _periods_used(weights))
    parts = []
    for block, of_block in weights:
        errors = np.broadcast_to(resids[block][:, None], of_block.shape)
        parts.append(slider.scores(block, of_block, errors))
    return slider.borrowed(weights.design.by_entity(parts), is_pooled=True)


def _periods_used(weights: Weights) -> int:
    """How many of the shared error's periods the coefficients take up.

    A slope on a regressor that differs across entities takes up one only as far as that regressor
    is shared. Counting it is cautious in a long panel, and would swamp a short one.
    """
    design, is_estimated = weights.design, weights.is_estimated
    own, market = (int(part.sum()) for part in np.split(is_estimated, [design.own.count]))
    return design.intercept + market + min(own, design.observed.shape[1] // 10)
