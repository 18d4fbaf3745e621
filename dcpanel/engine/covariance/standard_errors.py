"""The one path from a fit to its standard errors. Each kind of them is a case in this file.

A solver hands over a `Fit`, and `standard_errors` does the rest. Its last step, `covariance`, also
serves the means of groups, which come later from the same scores.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dcpanel.engine.blocks import EVERYTHING, Block
from dcpanel.engine.covariance.few_entities import Clusters
from dcpanel.engine.covariance.few_periods import (
    Borrowed,
    Slider,
    profile,
    rest_on_few,
    slid_scores,
)
from dcpanel.engine.covariance.persistence import persistent_variances
from dcpanel.engine.covariance.two_way import (
    between_entities,
    capped,
    cosine_count,
    for_leverage,
    low_frequencies,
    positive_part,
)
from dcpanel.engine.design import Design
from dcpanel.engine.linalg import norms, products, reciprocal
from dcpanel.errors import EstimationError
from dcpanel.support.arrays import FloatArray, IntArray

# The kinds. The first takes the entities to be many and independent. The second allows for their
# being few, and the third also for errors that they share.
MEAN_GROUP, ONE_WAY, TWO_WAY, CLASSICAL = "mean_group", "one_way", "two_way", "classical"
# The kinds that only pooled least squares has: each one's name in a summary, and what it assumes.
TEXTBOOK_KINDS = {
    CLASSICAL: ("classical", "the errors are independent of each other, and have one variance"),
}
KINDS = (MEAN_GROUP, TWO_WAY, *TEXTBOOK_KINDS)  # that users can ask for

_FEWEST_FREQUENCIES = 3  # with two, as in eight periods, two-way errors are twice the true ones


@dataclass(frozen=True)
class Estimate:
    """K coefficients, and the part that each of N entities has in their errors."""

    params: FloatArray  # (K,)
    influence: (
        FloatArray  # (N, K); its cross-products are the covariance if entities are independent
    )
    weights: FloatArray  # (N, K), of each entity's scores; 1 for a pooled slope
    clusters: Clusters | None = None  # of a pooled slope, they follow from the cells' weights

    def __sub__(self, other: Estimate) -> Estimate:
        """For two groups with no entity in common. Each entity keeps its own group's widening."""
        assert self.clusters is not None and other.clusters is not None
        widening = np.where(self.influence != 0, self.clusters.widening, other.clusters.widening)
        return Estimate(
            self.params - other.params,
            self.influence - other.influence,
            self.weights - other.weights,
            replace(self.clusters, widening=widening),
        )


class Cells(NamedTuple):
    """In a block of n entities, each cell adds its weight times its error to an estimate."""

    block: Block
    weights: FloatArray  # (n, K, T)
    errors: FloatArray  # (n, K or 1, T)


class Sums(NamedTuple):
    """What standard errors need of all the `Cells`."""

    carried: FloatArray  # (N, K): how much each entity carries each coefficient
    scores: FloatArray  # (N, K, B): the slow movements of its part; B = 0 unless two-way
    profile: FloatArray  # (K, B): where on the calendar each coefficient has its weight


@dataclass(frozen=True)
class Fit:
    """What every solver returns. Coefficients run over own terms, market terms and intercept."""

    design: Design
    estimate: Estimate
    resids: FloatArray  # (N, T)
    cells: Callable[[], Iterable[Cells]]  # as large as the data, so they are made when needed
    sums: Sums | None = None  # of a mean, whose solver has had the cells at hand
    bounded: FloatArray | None = None  # (N, K): Fuller's estimates, which bound their own scores
    freedom: int = 1  # the rows, less all that was estimated

    @classmethod
    def pooled(cls, design: Design, params: FloatArray, influence: FloatArray, **rest: Any) -> Fit:
        return cls(design, Estimate(params, influence, np.ones(influence.shape)), **rest)

    @property
    def is_pooled(self) -> bool:
        return self.sums is None


@dataclass(frozen=True)
class Errors:
    """A covariance, with the numbers of entities and frequencies that it rests on."""

    cov: FloatArray  # (K, K)
    clusters: Clusters | None  # None for classical errors, which compare no entities
    scores: FloatArray  # (N, K, B), with every correction
    borrowed: Borrowed | None = None

    @property
    def frequencies(self) -> int:
        return self.scores.shape[2]


def has_periods_for_two_way(periods: int) -> bool:
    """Two-way errors need periods, as clustered ones need entities."""
    return bool(cosine_count(periods) >= _FEWEST_FREQUENCIES)


def standard_errors(fit: Fit, kind: str) -> Errors:
    """Errors of that `kind`. If the design has clusters, they take the place of the entities."""
    design, estimate = fit.design, fit.estimate
    scores: FloatArray = np.zeros((*estimate.weights.shape, 0))
    borrowed = None
    if fit.freedom < 1:
        raise EstimationError(
            "The model has as many coefficients as rows, so it has no standard errors. "
            "Use fewer terms, effects or factors."
        )
    if kind == CLASSICAL:
        squares = np.sum([products(each.weights).sum(axis=0) for each in fit.cells()], axis=0)
        return Errors(np.sum(fit.resids**2) / fit.freedom * squares, None, scores)
    if design.clusters is not None and kind != TWO_WAY:
        estimate = _by_cluster(fit, design.clusters)
        return Errors(covariance(estimate, scores, None, False), estimate.clusters, scores)

    sums = fit.sums or _sums(fit, kind == TWO_WAY)
    if estimate.clusters is None:
        clusters = Clusters.of_pooled(sums.carried, estimate.influence, design.time_effects)
        estimate = replace(estimate, clusters=clusters)
    if kind == TWO_WAY:
        scores, borrowed = _corrected(fit, sums.scores), _borrowed(fit, sums)
    cov = covariance(estimate, scores, borrowed, allows_for_few=kind != MEAN_GROUP)
    return Errors(cov, estimate.clusters, scores, borrowed)


def covariance(
    estimate: Estimate, scores: FloatArray, borrowed: Borrowed | None, allows_for_few: bool
) -> FloatArray:
    """That between the entities, plus what shared errors add if there are `scores` (N, K, B).

    The borrowed variance counts only where it is the larger, since an event may well be noisier
    than the other periods.
    """
    influence = estimate.influence
    if allows_for_few and estimate.clusters is not None:
        influence = influence * estimate.clusters.widening
    cov = influence.T @ influence
    if not scores.size:
        return cov
    shared = positive_part(between_entities(scores, estimate.weights), cov)
    if borrowed is not None:
        few = np.ix_(borrowed.places, borrowed.places)
        slid = between_entities(borrowed.scores, estimate.weights[:, borrowed.places])
        shared[few] += positive_part(slid - shared[few], (cov + shared)[few])
    return cov + shared


def own_covariances(
    design: Design,
    block: Block,
    scores: FloatArray,
    of_weights: FloatArray,
    cells: Callable[[], Cells],
) -> FloatArray:
    """Each entity's own (n, K, K), from its `scores` and the `profile` of its weights."""
    periods, cov = design.observed.shape[1], products(scores)
    of_rows = profile(design.observed[block][:, None].astype(float), block, periods)
    entities, terms = few = np.nonzero(rest_on_few(of_weights, of_rows))
    if len(entities):
        lengths, used = design.counts[block.entities][entities], scores.shape[1]
        _, weights, errors = cells()
        slid = slid_scores(weights[few], errors[few], block, periods, lengths, used)
        borrowed = norms(slid) ** 2 * periods / lengths
        cov[entities, terms, terms] = np.maximum(cov[entities, terms, terms], borrowed)
    return cov


def _by_cluster(fit: Fit, clusters: IntArray) -> Estimate:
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
    found = Clusters.of_pooled(squares, parts, design.time_effects)
    return replace(fit.estimate, influence=parts, clusters=found)


def _sums(fit: Fit, two_way: bool) -> Sums:
    design, periods, used = fit.design, fit.resids.shape[1], _periods_used(fit)
    carried, scores, by_period = [], [], np.zeros((len(fit.estimate.params), periods))
    for block, weights, errors in fit.cells():
        carried.append(norms(weights) ** 2)
        scores.append(weights[..., :0])
        if two_way:
            scores[-1] = low_frequencies(weights * errors, block, periods, used)
            by_period[:, block.periods] += np.einsum("nkt,nkt->kt", weights, weights)
    where = profile(by_period[None], EVERYTHING, periods)[0] if two_way else by_period[:, :0]
    return Sums(design.by_entity(carried), design.by_entity(scores), where)


def _corrected(fit: Fit, scores: FloatArray) -> FloatArray:
    """A series that all entities share is fitted to the shared error, and hides a part of it."""
    design, places = fit.design, np.flatnonzero(fit.design.is_shared)
    if fit.bounded is not None:
        scores = capped(scores, fit.bounded)
    if not len(places):
        return scores
    shared, widening = design.shared, np.ones(scores.shape[1])
    found = norms(np.einsum("nkb,nk->kb", np.nan_to_num(scores), fit.estimate.weights))[places]
    modelled = np.sqrt(persistent_variances(shared, design, fit.resids, scores.shape[2]))
    widening[places] = np.maximum(for_leverage(shared), modelled * reciprocal(found))
    return scores * widening[:, None]


def _borrowed(fit: Fit, sums: Sums) -> Borrowed | None:
    """For the coefficients that rest on few periods, if there are any."""
    design = fit.design
    rows = sums.carried.T @ (design.observed / design.counts[:, None])
    of_rows = profile(rows[None], EVERYTHING, rows.shape[1])[0]
    if not len(places := np.flatnonzero(rest_on_few(sums.profile, of_rows))):
        return None
    slider = Slider(design, places, _periods_used(fit))
    scores = design.by_entity([slider.scores(*cells) for cells in fit.cells()])
    borrowed = slider.borrowed(scores, fit.is_pooled)
    if fit.bounded is None:
        return borrowed
    return replace(borrowed, scores=capped(borrowed.scores, fit.bounded[:, places]))


def _periods_used(fit: Fit) -> int:
    """How many of the shared error's periods the coefficients take up.

    A pooled slope takes up one only as far as its regressor is shared, and a period's dummy takes
    nothing from the other periods. Counting those is cautious in a long panel, and would swamp a
    short one.
    """
    design = fit.design
    if not fit.is_pooled:
        return len(fit.estimate.params)
    is_estimated = np.count_nonzero(fit.estimate.influence[:, : len(design.is_shared)], axis=0) > 0
    is_moving = np.array([len(np.unique(each)) > 2 for each in design.shared], bool)
    shared = int(np.sum(is_estimated[design.is_shared] & is_moving))
    others = int(is_estimated.sum()) - shared
    return design.intercept + shared + min(others, design.observed.shape[1] // 10)
