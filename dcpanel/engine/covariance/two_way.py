"""The periods' part of an estimate's variance, which comes from errors that the entities share.

It is measured in two ways, and the wider interval counts. The cosine estimator takes the periods'
contributions as they are, so it follows any change in their variance. `spectra` models the shared
error, so it also holds for an event or a slow term, whose contributions the fit has hidden.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from dcpanel.engine.covariance.spectra import Spectra, waves
from dcpanel.engine.covariance.student import Variances, satterthwaite
from dcpanel.engine.design import Design
from dcpanel.engine.linalg import cross, least_squares_weights, norms, orthonormalize, reciprocal
from dcpanel.support.arrays import BoolArray, FloatArray

_BEYOND_CHANCE = 3  # standard errors, for the entities to count as moving together in a regressor
_MOST_PERIODS = 0.9  # in which a regressor must be nonzero, or it is a dummy or the like
# For each cosine, the p-value at which half of the periods' part counts, if it doubles an interval.
_COST = 0.005
# The terms' correlations are mostly the cosines', since joint tests allow for the noise in those.
_MODELLED = 0.2
_MOST_LEVERAGE = 0.9  # beyond it, a period is as good as fitted away


@dataclass(frozen=True)
class Common:
    """The series along which the entities weight the periods alike, and the errors they meet."""

    directions: FloatArray  # (D, T), orthonormal and centered
    resids: FloatArray  # (N, T)
    observed: BoolArray  # (N, T)

    def among(self, members: BoolArray) -> Common:
        fewer = Common(self.directions, self.resids[members], self.observed[members])
        vars(fewer)["spectra"] = self.spectra  # which depend on the directions alone
        return fewer

    @cached_property
    def spectra(self) -> Spectra:
        return Spectra(self.directions)

    @cached_property
    def errors(self) -> FloatArray:
        return waves(np.nan_to_num(self.resids))

    @cached_property
    def powers(self) -> tuple[float, FloatArray, FloatArray]:
        """The largest of the `errors`, and in its units their squares and fourth powers."""
        largest = np.abs(self.errors).max() or 1.0
        squares = (self.errors / largest) ** 2
        return largest, squares, squares**2


@dataclass(frozen=True)
class Shared:
    """What the periods' part needs of N entities. It is linear in their K coefficients."""

    scores: FloatArray  # (N, K, B): the `low_frequencies` of each one's contributions
    df: float  # of a variance from those
    commons: tuple[Common, ...] = ()
    along: tuple[FloatArray, ...] = ()  # (N, K, D): its weights' products with each's directions

    def mapped(self, gradient: FloatArray) -> Shared:
        """For other quantities, whose `gradient` in the coefficients is (N or 1, E, K)."""
        gradient = np.nan_to_num(gradient)
        return replace(
            self, scores=gradient @ self.scores, along=tuple(gradient @ each for each in self.along)
        )

    def among(self, members: BoolArray) -> Shared:
        commons = tuple(each.among(members) for each in self.commons)
        return Shared(self.scores[members], self.df, commons, tuple(a[members] for a in self.along))

    def scaled(self, factors: FloatArray) -> Shared:
        """For the coefficients times these `factors` (N or 1, K)."""
        factors = np.nan_to_num(factors)[..., None]
        return replace(
            self, scores=self.scores * factors, along=tuple(each * factors for each in self.along)
        )


def common_directions(design: Design) -> FloatArray:
    """Those (D, T) of the regressors that the entities share, wholly or in part.

    There are none if they span all the periods, as period dummies do. No shared error is then left.
    """
    series = [design.shared]
    if design.own.count and not (design.is_defactored or design.time_effects):
        sums, squares = np.zeros((2, design.own.count, design.observed.shape[1]))
        for block in design.blocks():
            values = design.center(design.own, block).values
            sums[:, block.periods] += values.sum(axis=0)
            squares[:, block.periods] += np.einsum("nkt,nkt->kt", values, values)
        means = sums * reciprocal(design.observed.sum(axis=0))
        by_chance = 1 + _BEYOND_CHANCE * np.sqrt(2 / sums.shape[1])
        is_common = norms(sums) ** 2 > by_chance * squares.sum(axis=1)
        series.append(means[is_common & ~design.is_shared[: design.own.count]])
    for each in (np.vstack(series), design.shared):  # the second, if a short panel lacks room
        basis = orthonormalize((each - each.mean(axis=1, keepdims=True))[None])[0]
        if len(basis := basis[basis.any(axis=1)]) < basis.shape[1] - 1:
            return basis
    return basis[:0]


def windows(design: Design) -> dict[int, tuple[int, BoolArray]]:
    """The regressors that equal another in some periods, and are zero in the others.

    Each has the place of that other one, and the periods (T,).
    """
    columns = [*design.own.read().swapaxes(0, 1), *design.market.read().swapaxes(0, 1)]
    own = ((design.own.read() != 0) & design.observed[:, None]).sum(axis=0)
    nonzero = np.vstack([own, (design.market.read()[0] != 0) * design.observed.sum(axis=0)])
    inside = nonzero > 0
    found = {}
    for place, other in itertools.product(
        (k for k, periods in enumerate(inside) if 1 < periods.sum() < len(periods) - 1),
        (k for k, periods in enumerate(inside) if periods.mean() > _MOST_PERIODS),
    ):
        if (nonzero[place] != nonzero[other])[inside[place]].any():  # as most pairs of dummies do
            continue
        is_read = design.observed[:, inside[place]]
        here, there = (
            np.broadcast_to(columns[k][:, inside[place]], is_read.shape)[is_read]
            for k in (place, other)
        )
        if (inside[other] > inside[place]).any() and np.array_equal(here, there) and np.ptp(here):
            found[place] = other, inside[place]
    return found


def with_periods(
    cov: FloatArray, df: FloatArray, shared: Shared, weights: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The covariance between the entities and its `df`, with the periods' part added.

    `weights` (N, K) are the entities' in each estimate. Each variance is settled by itself, so none
    depends on another term's origin or units.
    """
    between = Variances(np.nan_to_num(cov.diagonal()), df)
    members = np.asarray(weights.any(axis=1))
    if 0 < members.mean() < 0.5:  # or many small groups would each cost as much as the whole
        shared, weights = shared.among(members), weights[members]
    shared = shared.scaled(weights)
    scores = shared.scores.swapaxes(0, 1)
    total, own = scores.sum(axis=1), (scores**2).sum(axis=(1, 2))
    measures = [(Variances(norms(total) ** 2, np.full(len(df), shared.df)), own)]
    unit = scores * reciprocal(np.sqrt(own))[:, None, None]
    pvalues = _by_chance(unit.sum(axis=1), (unit**2).sum(axis=1), ((unit**2) ** 2).sum(axis=1), 1)
    together = total @ total.T
    for along, common in zip(shared.along, shared.commons, strict=True):
        found, own_along, chance, correlations = _by_spectra(along, common)
        measures.append((found, np.maximum(own, own_along)))
        pvalues = np.minimum(pvalues, chance)
        together += _MODELLED * correlations * np.outer(found.size**0.5, found.size**0.5)
    best, tests = between, np.count_nonzero([found.size for found, _ in measures], axis=0)
    for found, own in measures:
        added = np.maximum(found.size - own, 0)  # the variance between the entities has the rest
        # From few periods, that part would widen every interval by its noise alone. So the more it
        # costs, the more evidence it needs that the entities share anything.
        cost = _with(between, found, added, 1.0).margin * reciprocal(between.margin) - 1
        credence = 1 / (
            1 + np.minimum(pvalues * tests, 1) * np.maximum(cost, 0) / (_COST * shared.df)
        )
        best = best.or_wider(_with(between, found, added, credence))
    unit = np.sqrt(best.size - between.size) * reciprocal(np.sqrt(together.diagonal()))
    return cov + together * np.outer(unit, unit), best.df


def _with(
    between: Variances, found: Variances, added: FloatArray, share: FloatArray | float
) -> Variances:
    """With a `share` of what the periods have `added`, which is as noisy as what they `found`."""
    size = between.size + share * added
    return Variances(
        size,
        satterthwaite(size, between, Variances(np.minimum(share * found.size, size), found.df)),
    )


def _by_spectra(
    along: FloatArray, common: Common
) -> tuple[Variances, FloatArray, FloatArray, FloatArray]:
    """The variances (K,) along each term's main direction.

    With them come the entities' own part in them, the p-values of there being no more than that,
    and the terms' correlations (K, K).
    """
    along = along.swapaxes(0, 1)  # (K, N, D)
    direction = np.take_along_axis(along, norms(along).argmax(axis=1)[:, None, None], axis=1)
    for _ in range(3):  # the power method
        direction = _unit(_unit(cross(_unit(direction), along)) @ along)
    loadings, in_time = cross(direction, along)[:, 0], direction[:, 0] @ common.directions
    weights, errors, spectra = waves(in_time), loadings @ common.errors, common.spectra
    found, shapes = spectra.variances(errors, weights[:, None], spectra.spare)
    unit, lengths = _unit(loadings), norms(loadings)
    # A shared error shows only in the entities that are observed.
    present = np.abs(unit) @ common.observed
    seen = (in_time**2 * present).sum(axis=1) ** 2 * (present**2).mean(axis=1)
    whole = norms(in_time * present) ** 2 * np.abs(unit).sum(axis=1) ** 2
    size = found.size[:, 0] * whole * reciprocal(seen)
    (largest, squares, fourth), share = common.powers, spectra.spare / errors.shape[1]
    own = unit**2 @ squares
    pvalues = _by_chance(unit @ common.errors / largest, own, (unit**2) ** 2 @ fourth, share)
    own_part = (own * weights**2).sum(axis=1) / share * (lengths * largest) ** 2
    over_time, across = _unit(weights * np.sqrt(shapes)), _unit(errors)
    correlations = (over_time @ over_time.T) * (across @ across.T)
    return Variances(size, found.df[:, 0]), own_part, pvalues, correlations


def _by_chance(total: FloatArray, own: FloatArray, fourth: FloatArray, share: float) -> FloatArray:
    """The p-values (K,) that the entities' waves add up no more than independent ones would.

    At each frequency, the waves have this `total`, and these sums of `own` squares and of `fourth`
    powers. A slow shared error shows in the first few alone, so longer and longer runs are tried.
    The fit has left a `share` of the frequencies free.
    """
    ratios = (total**2 * reciprocal(own)).cumsum(axis=1)
    means = (own > 0).cumsum(axis=1)
    variances = (2 * (own**2 - fourth) * reciprocal(own**2)).cumsum(axis=1) / share
    count = total.shape[1]
    ends = [*(8**power - 1 for power in range(1, 5) if 2 * 8**power < count), count - 1]
    scale = (2 * means * reciprocal(np.where(variances > 1e-9, variances, 0)))[:, ends]
    pvalues = special.chdtrc(np.maximum(scale * means[:, ends], 1e-9), scale * ratios[:, ends])
    return np.asarray(pvalues.min(axis=1) * len(ends))


def _unit(series: FloatArray) -> FloatArray:
    return series * reciprocal(norms(series))[..., None]


def for_leverage(market: FloatArray) -> FloatArray:
    """How much (K,) to widen the scores of market terms (K, T) that a few periods decide.

    The fit bends towards such a period, as towards a crash in a volatility index, which shrinks
    just the residuals that count. This is the HC3 correction, beyond that for even leverage.
    A period that is fitted away has no residual to widen, and is left to the model of the spectrum.
    """
    centered = market - market.mean(axis=1, keepdims=True)
    weights = least_squares_weights(centered[None])[0]
    leverage = (weights * centered).sum(axis=0)
    leverage[leverage > _MOST_LEVERAGE] = 0.0
    shares = weights**2 * reciprocal(norms(weights) ** 2)[:, None]
    return np.maximum(np.sqrt(shares @ (1 - leverage) ** -2) * (1 - leverage.mean()), 1)
