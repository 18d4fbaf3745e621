"""The one path from a fit to its standard errors. Each kind of them is a case in this file.

A solver hands over a `Fit`, and `standard_errors` does the rest. Its last step, `covariance`, also
serves the means of groups, which come later from the same scores.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from dcpanel.engine.blocks import Block, on_all_periods
from dcpanel.engine.covariance.spectra import Spectra, cosine_count, low_frequencies, waves
from dcpanel.engine.covariance.student import Clusters, Variances, satterthwaite
from dcpanel.engine.covariance.two_way import (
    Common,
    Shared,
    common_directions,
    for_leverage,
    windows,
    with_periods,
)
from dcpanel.engine.design import Design
from dcpanel.engine.linalg import RANK_TOLERANCE, cross, norms, products, reciprocal
from dcpanel.errors import EstimationError
from dcpanel.support.arrays import BoolArray, FloatArray, IntArray

# The kinds. The first takes the entities to be many and independent. The second allows for their
# being few, and the third also for errors that they share.
MEAN_GROUP, ONE_WAY, TWO_WAY, CLASSICAL = "mean_group", "one_way", "two_way", "classical"
DRISCOLL_KRAAY = "driscoll_kraay"
# The kinds that only pooled least squares has: each one's name in a summary, and what it assumes.
TEXTBOOK_KINDS = {
    CLASSICAL: ("classical", "the errors are independent of each other, and have one variance"),
    DRISCOLL_KRAAY: ("Driscoll-Kraay", "the periods are many, and distant ones are independent"),
}
KINDS = (MEAN_GROUP, TWO_WAY, *TEXTBOOK_KINDS)  # that users can ask for


@dataclass(frozen=True)
class Estimate:
    """K coefficients, and the part that each of N entities has in their errors."""

    params: FloatArray  # (K,)
    # (N, K). Its cross-products are the covariance if the entities are independent.
    influence: FloatArray
    weights: FloatArray  # (N, K), of each entity's scores; 1 for a pooled slope
    df: FloatArray | None = None  # (K,); of a pooled slope, they follow from the cells' weights

    @property
    def variances(self) -> Variances:
        assert self.df is not None
        return Variances(np.nan_to_num(norms(self.influence.T) ** 2), self.df)

    def __sub__(self, other: Estimate) -> Estimate:
        """For two groups with no entity in common, with Welch's degrees of freedom."""
        parts = self.variances, other.variances
        return Estimate(
            self.params - other.params,
            self.influence - other.influence,
            self.weights - other.weights,
            satterthwaite(parts[0].size + parts[1].size, *parts),
        )

    def among(self, clusters: Clusters) -> Estimate:
        return replace(self, influence=self.influence * clusters.widening, df=clusters.df)


class Cells(NamedTuple):
    """In a block of n entities, each cell adds its weight times its error to an estimate."""

    block: Block
    weights: FloatArray  # (n, K, T)
    errors: FloatArray  # (n, K or 1, T)


class Sums(NamedTuple):
    """What standard errors need of all the `Cells`. B and D are 0 unless they are two-way."""

    squares: FloatArray  # (N, K), of the weights
    scores: FloatArray  # (N, K, B)
    along: FloatArray  # (N, K, D)
    directions: FloatArray  # (D, T)


@dataclass(frozen=True)
class Fit:
    """What every solver returns. Coefficients run over own terms, market terms and intercept."""

    design: Design
    estimate: Estimate
    resids: FloatArray  # (N, T)
    cells: Callable[[], Iterable[Cells]]  # as large as the data, so they are made when needed
    sums: Sums | None = None  # of a mean, whose solver has had the cells at hand
    freedom: int = 1  # the rows, less all that was estimated
    # (N, K, T): what each cell is expected to add, if regressors respond to past errors.
    expected: FloatArray | None = None
    lags: Sequence[int] = ()  # the places of the outcome's own

    @classmethod
    def pooled(cls, design: Design, params: FloatArray, influence: FloatArray, **rest: Any) -> Fit:
        return cls(design, Estimate(params, influence, np.ones(influence.shape)), **rest)


class Errors(NamedTuple):
    cov: FloatArray  # (K, K)
    df: FloatArray  # (K,); infinite where the normal distribution is used
    shared: Shared | None = None  # if they are two-way
    is_alone: BoolArray | None = None  # (K,): the pooled coefficients that one cluster carries


def standard_errors(fit: Fit, kind: str) -> Errors:
    """Errors of that `kind`. If the design has clusters, they take the place of the entities."""
    design, estimate = fit.design, fit.estimate
    if fit.freedom < 1:
        raise EstimationError(
            "The model has as many coefficients as rows, so it has no standard errors. "
            "Use fewer terms, effects or factors."
        )
    if kind == CLASSICAL:
        squares = np.sum([products(each.weights).sum(axis=0) for each in fit.cells()], axis=0)
        df = np.full(len(squares), float(fit.freedom))
        return Errors(np.sum(fit.resids**2) / fit.freedom * squares, df)
    if kind == DRISCOLL_KRAAY:
        return _by_period(fit)
    if design.clusters is not None and design.crossed_clusters is not None and kind != TWO_WAY:
        return _in_two_dimensions(fit, kind, design.clusters, design.crossed_clusters)
    shared, is_alone = None, None
    if design.clusters is not None and kind != TWO_WAY:
        estimate, squares = _by_cluster(fit, design.clusters)
    elif kind != MEAN_GROUP:
        sums = fit.sums or _sums(fit, kind == TWO_WAY)
        squares, shared = sums.squares, shared_errors(fit, sums)
    if estimate.df is None and kind != MEAN_GROUP:
        clusters = Clusters.of(squares, estimate.influence)
        estimate, is_alone = estimate.among(clusters), clusters.is_alone
    return Errors(*covariance(estimate, shared, kind != MEAN_GROUP), shared, is_alone)


def covariance(
    estimate: Estimate, shared: Shared | None, has_df: bool
) -> tuple[FloatArray, FloatArray]:
    """That between the entities, plus what `shared` errors add, and its degrees of freedom."""
    cov = estimate.influence.T @ estimate.influence
    df = estimate.variances.df if has_df else np.full(len(cov), np.inf)
    return (cov, df) if shared is None else with_periods(cov, df, shared, estimate.weights)


def shared_errors(fit: Fit, sums: Sums) -> Shared | None:
    """None unless the `sums` are two-way."""
    design, scores, along = fit.design, np.nan_to_num(sums.scores), np.nan_to_num(sums.along)
    if not scores.size:
        return None
    # A series that all entities share is fitted to the shared error, and hides a part of it.
    if len(places := np.flatnonzero(design.is_shared)) and len(sums.directions):
        scores[:, places] *= for_leverage(design.shared)[:, None]
    along[np.abs(along) < RANK_TOLERANCE * np.sqrt(sums.squares)[..., None]] = 0.0  # rounding
    if design.is_defactored:  # the residuals hold the factors, which do not reach these slopes
        along[:, : design.own.count] = 0.0
    along[:, list(fit.lags)] = 0.0  # their weights follow the errors, which must be white noise
    paths = [(Common(sums.directions, fit.resids, design.observed), along)] if along.size else []
    return Shared(scores, scores.shape[2], *zip(*paths, *_drifts(fit), strict=True))


def _drifts(fit: Fit) -> Iterator[tuple[Common, FloatArray]]:
    """A term that changes another's slope in a window has a second shared error: real slopes drift.

    That drift shows in the other term's contributions, outside the window.
    """
    design = fit.design
    for place, (other, window) in windows(design).items():
        parts = [(weights * errors)[:, other] for _, weights, errors in fit.cells()]
        inside, outside = (design.observed @ each.astype(float) for each in (window, ~window))
        direction = (window - window.mean()) / np.linalg.norm(window - window.mean())
        along = np.zeros((*fit.estimate.weights.shape, 1))
        # The estimate is the drift's mean inside the window, less its mean outside.
        along[:, place, 0] = np.ptp(direction) * (inside > 0)
        yield (
            Common(direction[None], design.by_cell(parts) * outside[:, None], design.observed),
            along,
        )


def own_errors(
    design: Design, spectra: Spectra, cells: Cells, scores: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Each entity's covariance (n, K, K) and degrees of freedom, in the two ways of `two_way`."""
    cov, periods = products(scores), design.observed.shape[1]
    lengths, count = design.counts[cells.block.entities], scores.shape[1]
    df = np.maximum(cosine_count(periods) * lengths / periods, 1)[:, None] * np.ones(count)
    by_cosines = Variances(cov.diagonal(0, 1, 2).copy(), df)
    weights, parts = waves(on_all_periods(cells.weights, cells.block, periods)), []
    # The own slopes all meet one error, and the other coefficients another.
    for places in filter(len, np.split(np.arange(count), [design.own.count])):
        errors = waves(on_all_periods(cells.errors[:, places[0]], cells.block, periods))
        found, shapes = spectra.variances(
            errors, weights[:, places], np.maximum(lengths - count, 1)
        )
        parts.append(found)
    best = by_cosines.or_wider(Variances(*np.concatenate(parts, axis=2)))
    # What the model adds correlates as the weights do, or predictions would lose precision.
    added = np.maximum(best.size - by_cosines.size, 0)
    weights *= np.sqrt(shapes)[:, None]
    weights *= (np.sqrt(added) * reciprocal(norms(weights)))[..., None]
    return cov + products(weights), best.df


def _by_period(fit: Fit) -> Errors:
    """Driscoll and Kraay's (1998), with Bartlett's weights and Newey and West's (1994) lags."""
    periods = fit.resids.shape[1]
    scores = np.sum(
        [
            on_all_periods(weights * errors, block, periods).sum(axis=0)
            for block, weights, errors in fit.cells()
        ],
        axis=0,
    )
    width = int(4 * (periods / 100) ** (2 / 9)) + 1
    lags = np.arange(1 - width, width)
    kernel = sparse.diags(1 - np.abs(lags) / width, lags, (periods, periods))
    df = max(periods**2 / kernel.power(2).sum() - 1, 1)  # Satterthwaite's, less one for the mean
    return Errors(scores @ (kernel @ scores.T), np.full(len(scores), df))


def _in_two_dimensions(fit: Fit, kind: str, first: IntArray, second: IntArray) -> Errors:
    """Cameron, Gelbach and Miller's (2011) sum of the two, less that of their intersections.

    It can fall below either one by chance, or below zero. So a variance is at least the larger of
    those, except as published.
    """
    one, other, both = (
        standard_errors(
            replace(fit, design=replace(fit.design, clusters=codes, crossed_clusters=None)), kind
        )
        for codes in (first, second, first * (second.max() + 1) + second)
    )
    cov = one.cov + other.cov - both.cov
    if kind == MEAN_GROUP:
        return Errors(np.where(cov.diagonal() > 0, cov, np.nan), one.df)
    least = np.maximum(one.cov.diagonal(), other.cov.diagonal())
    added = np.sqrt(
        np.maximum(least - cov.diagonal(), 0) * reciprocal((one.cov + other.cov).diagonal())
    )
    cov += (one.cov + other.cov) * np.outer(added, added)
    assert one.is_alone is not None and other.is_alone is not None
    return Errors(cov, np.minimum(one.df, other.df), None, one.is_alone | other.is_alone)


def _by_cluster(fit: Fit, clusters: IntArray) -> tuple[Estimate, FloatArray]:
    """The estimate with each cluster's part in its errors, and their sums of squared weights."""
    design, influence = fit.design, fit.estimate.influence
    numbers = np.unique(clusters[design.observed])
    parts, squares = np.zeros((2, len(numbers), influence.shape[1]))
    for block, weights, errors in fit.cells():
        scores, observed = weights * errors, design.observed[block]
        # The mean intercept also depends on which entities were drawn, which no one cell shows.
        rest = influence[block.entities] - scores.sum(axis=2)
        scores += (rest / design.counts[block.entities, None])[..., None]
        codes = np.searchsorted(numbers, clusters[block][observed])
        for k in range(influence.shape[1]):
            parts[:, k] += np.bincount(codes, scores[:, k][observed], len(numbers))
            squares[:, k] += np.bincount(codes, weights[:, k][observed] ** 2, len(numbers))
    return replace(fit.estimate, influence=parts), squares


def _sums(fit: Fit, two_way: bool) -> Sums:
    design, periods = fit.design, fit.resids.shape[1]
    directions = common_directions(design) if two_way else np.zeros((0, periods))
    squares, scores, along = [], [], []
    for block, weights, errors in fit.cells():
        squares.append(norms(weights) ** 2)
        along.append(cross(weights, directions[None, :, block.periods]))
        scores.append(weights[..., :0])
        if two_way:
            parts = weights * errors - (0 if fit.expected is None else fit.expected[block.series])
            # A pooled slope uses up a period of the shared error only if its regressor is shared.
            scores[-1] = low_frequencies(parts, block, periods, design.intercept + len(directions))
    join = design.by_entity
    return Sums(join(squares), join(scores), join(along), directions)
