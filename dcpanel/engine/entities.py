"""Instrumental variables for every entity at once: steps 6 and 7 of Stage 1."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dcpanel.engine.blocks import on_all_periods
from dcpanel.engine.covariance.few_periods import (
    profile,
)
from dcpanel.engine.covariance.group_means import average
from dcpanel.engine.covariance.standard_errors import (
    MEAN_GROUP,
    TWO_WAY,
    Cells,
    Fit,
    Sums,
    own_covariances,
)
from dcpanel.engine.covariance.two_way import low_frequencies
from dcpanel.engine.design import Design
from dcpanel.engine.factors.defactoring import Defactoring, Regressions
from dcpanel.engine.first_stage import FirstStage, SlopeWeights, first_stages
from dcpanel.engine.linalg import (
    cross,
    least_squares_weights,
    norms,
    products,
    project_out,
    reciprocal,
    stack,
)
from dcpanel.support.arrays import BoolArray, FloatArray

_NEGLIGIBLE = 1e-6  # a smaller part in a relation among regressors is rounding


@dataclass(frozen=True)
class EntityFits:
    """Coefficients run over own regressors, market terms, then the intercept if there is one.

    Where regressors are collinear, `params` sets the later one to zero, and `identified` is
    false for every coefficient which that choice affects.
    """

    design: Design
    defactoring: Defactoring
    fuller: bool
    params: FloatArray  # (N, K)
    identified: BoolArray  # (N, K)
    omitted: BoolArray  # (N, K): the constant or later regressors
    cov: FloatArray  # (N, K, K)
    resids: FloatArray  # (N, T), NaN where the instruments do not pin them down
    means: FloatArray  # (N, slopes): each regressor's mean
    scale: FloatArray  # (N, slopes): its length once centered
    instruments_kept: BoolArray  # (N, L): common instruments, then own ones
    scores: FloatArray  # (N, K, B) for the two-way covariance; B = 0 unless asked for
    profile: FloatArray  # (N, K, B): where on the calendar each coefficient has its weight
    uncorrected: BoolArray  # (N, slopes): those that one half of the jackknife cannot estimate

    @property
    def known(self) -> FloatArray:
        """`params`, with NaN where not identified."""
        return np.where(self.identified, self.params, np.nan)

    def mean(self, of: FloatArray | None = None) -> Fit:
        """The Mean Group fit, `of` the known coefficients unless others (N, K) are given."""
        estimate = average(self.known if of is None else of, np.ones(len(self.params)))
        carried = self.identified * reciprocal(self.identified.sum(axis=0))
        sums = Sums(carried, self.scores, (self.profile * carried[..., None]).sum(axis=0))
        bounded = self.known if self.fuller else None
        return Fit(self.design, estimate, self.resids, self._cells, sums, bounded)

    def _cells(self) -> Iterator[Cells]:
        for stage in first_stages(self.design, self.defactoring):
            resids = self.resids[stage.block][:, None]
            yield EntityErrors(stage, stage.weights(self.fuller), resids).cells()


def fit_entities(
    design: Design,
    defactoring: Defactoring,
    vcov: str = MEAN_GROUP,
    *,
    fuller: bool = False,
    jackknife: FloatArray | None = None,
    own_errors: bool = False,
) -> EntityFits:
    """Each entity's 2SLS or Fuller coefficients.

    `jackknife` (N,) is how much of the half-panel correction each gets. Without `own_errors`, `cov`
    is NaN, which saves a third of the time.
    """
    stages = first_stages(design, defactoring)
    parts = [_fit_block(stage, vcov, fuller, jackknife, own_errors) for stage in stages]
    joined = {name: design.by_entity([part[name] for part in parts]) for name in parts[0]}
    return EntityFits(design, defactoring, fuller, **joined)


def _fit_block(
    stage: FirstStage, vcov: str, fuller: bool, jackknife: FloatArray | None, own_errors: bool
) -> dict[str, Any]:
    """The arrays of `EntityFits` for one block."""
    design, block, problems, basis = stage.design, stage.block, stage.problems, stage.basis
    means, scale, fitted = stage.means, stage.scale, stage.fitted
    two_stage = stage.two_stage.inside
    weights = stage.weights(fuller)
    params = stage.slopes(weights)
    identified, pinned_down = _identification(problems, two_stage, fitted, means, scale)
    uncorrected = np.zeros(params.shape, np.bool_)
    if jackknife is not None:
        params, uncorrected = _jackknifed(stage, params, jackknife)
    resids = problems.residuals(params)
    resids[~pinned_down] = np.nan

    count = params.shape[1] + design.intercept
    cov, scores = np.full((len(params), count, count), np.nan), np.zeros((len(params), count, 0))
    by_period = scores
    if own_errors or vcov == TWO_WAY:
        errors = EntityErrors(stage, weights, resids)
        if own_errors:
            cov = errors.plain_cov() if vcov == MEAN_GROUP else errors.two_way_cov()
        if vcov == TWO_WAY:
            scores, by_period = errors.scores(), errors.profile
    resids = on_all_periods(resids[:, 0], block, design.observed.shape[1])
    resids[~pinned_down] = np.nan
    omitted = ~two_stage.any(axis=2)
    if design.time_effects:
        raw_identified, raw_omitted = _identification_with_period_effects(stage)
        identified[:, :-1] &= raw_identified
        omitted |= raw_omitted

    if design.intercept:
        intercepts = problems.outcome.means - (means * params).sum(axis=1, keepdims=True)
        params = np.hstack([params, intercepts])
    return {
        "params": params,
        "identified": identified[:, : params.shape[1]],
        "omitted": np.hstack([omitted, np.zeros((len(params), int(design.intercept)), np.bool_)]),
        "cov": cov,
        "resids": resids,
        "means": means,
        "scale": scale,
        "instruments_kept": np.broadcast_to(basis.kept, (len(params), basis.kept.shape[1])) != 0,
        "scores": scores,
        "profile": by_period,
        "uncorrected": uncorrected,
    }


def _identification_with_period_effects(stage: FirstStage) -> tuple[BoolArray, BoolArray]:
    """Which slopes (n, K) are identified, and which omitted, before period effects are removed.

    Removing them makes a regressor vary even in an entity where it is constant. Its coefficient
    there only reflects the other entities, so it stays in as a control and is not reported.
    """
    design = stage.design
    raw = design.center(replace(design.own, period_effects=None), stage.block)
    to_slopes = least_squares_weights(raw.values, raw.scale)
    problems = replace(stage.problems, own=raw)
    identified, _ = _identification(problems, to_slopes, raw.values, stage.means, raw.scale)
    return identified[:, :-1], np.asarray(~to_slopes.any(axis=2))


def _jackknifed(
    stage: FirstStage, params: FloatArray, shares: FloatArray
) -> tuple[FloatArray, BoolArray]:
    """The slopes with each entity's share of the correction, and which of them get none."""
    correction, uncorrected = _half_panel_correction(stage, params)
    params = params + shares[stage.block.entities, None] * correction
    # A term that is constant in one half, such as a break, is refitted given the corrected others.
    if uncorrected.any():
        to_rest = least_squares_weights(stage.fitted * uncorrected[..., None], stage.scale)
        params += cross(to_rest, stage.basis.coordinates(stage.problems.residuals(params)))[..., 0]
    return params, uncorrected


def _half_panel_correction(stage: FirstStage, params: FloatArray) -> tuple[FloatArray, BoolArray]:
    """What to add to the slopes, and which of them one half does not identify.

    A bias of b / T is twice as large in each half (Dhaene and Jochmans 2015).
    """
    first, second = (
        _fit_block(FirstStage(half, stage.defactoring, stage.block), MEAN_GROUP, False, None, False)
        for half in stage.design.halves
    )
    slopes = slice(params.shape[1])
    in_both = (first["identified"] & second["identified"])[:, slopes]
    return (params - (first["params"] + second["params"])[:, slopes] / 2) * in_both, ~in_both


def _identification(
    problems: Regressions,
    weights: FloatArray,
    fitted: FloatArray,
    means: FloatArray,
    scale: FloatArray,
) -> tuple[BoolArray, BoolArray]:
    """Which slopes and intercepts (n, K + 1), and whose residuals (n,), the data determine.

    An omitted regressor is a combination of the others. Each such relation is a direction in
    which the slopes can move unnoticed.
    """
    omitted = ~weights.any(axis=2)
    size, count = omitted.shape
    if not omitted.any():
        return np.ones((size, count + 1), bool), np.ones(size, bool)
    unit = np.where(scale > 0, scale, 1.0)
    free = (np.eye(count) - cross(weights, fitted)) * unit[:, :, None] * (omitted / unit)[:, None]
    free[np.abs(free) < _NEGLIGIBLE] = 0.0
    slopes = ~free.any(axis=2)
    levels = (means / unit)[:, None]
    intercept = (np.abs(levels @ free) <= _NEGLIGIBLE * (np.abs(levels) @ np.abs(free))).all(2)
    moved = norms(free.swapaxes(1, 2) @ (problems.regressors.values / unit[..., None]))
    return np.hstack([slopes, intercept]), moved.max(axis=1) < 100 * _NEGLIGIBLE


class EntityErrors:
    """How each period enters the errors of a block of n entities, each with K coefficients."""

    def __init__(self, stage: FirstStage, weights: SlopeWeights, resids: FloatArray) -> None:
        """`resids` (n, 1, T) have the factors left in."""
        self._stage, self._resids = stage, resids
        self._design, self._block = stage.design, stage.block
        self._periods = stage.design.observed.shape[1]
        self._lengths = stage.design.counts[stage.block.entities]
        self._count = stage.means.shape[1] + stage.design.intercept
        self._slope_weights = stage.by_period(weights)
        self._net = project_out(stage.problems.factors, resids)

    def plain_cov(self) -> FloatArray:
        """The paper's Theorem 1 (n, K, K). It is robust to heteroskedasticity alone."""
        return products(self._contributions(self._net))

    def two_way_cov(self) -> FloatArray:
        """(n, K, K), which also allows for the factors, autocorrelation, and few periods."""
        return own_covariances(
            self._design, self._block, self._own_scores, self.profile, self.cells
        )

    def scores(self) -> FloatArray:
        """(n, K, B), for the two-way covariance of a mean over the entities."""
        # CCE's averages often trend. In the own slopes' scores they would swamp all else, with
        # movements that cancel in the sum.
        if self._design.averages is not None or self._net is self._resids:
            return self._own_scores
        return self._low_frequencies(self._contributions(self._resids))

    def cells(self) -> Cells:
        """The factors do not reach the own slopes."""
        is_own = np.arange(self._count)[:, None] < self._design.own.count
        errors = np.nan_to_num(np.where(is_own, self._net, self._resids))
        return Cells(self._block, self._weights, errors)

    @cached_property
    def profile(self) -> FloatArray:
        """(n, K, B): where on the calendar each coefficient has its weight."""
        return profile(self._weights**2, self._block, self._periods)

    @cached_property
    def _weights(self) -> FloatArray:
        if not self._design.intercept:
            return self._slope_weights
        even = self._design.observed[self._block] / self._lengths[:, None]
        of_intercept = even[:, None] - self._stage.means[:, None] @ self._slope_weights
        return stack(self._slope_weights, of_intercept)

    @cached_property
    def _own_scores(self) -> FloatArray:
        """The factors were found net of the market terms, so they reach those slopes by chance."""
        if self._net is self._resids:
            return self._low_frequencies(self._contributions(self._net))
        market = self._stage.problems.market
        to_market = least_squares_weights(market.values, market.scale)
        in_market = to_market * (self._resids - self._net)
        return self._low_frequencies(self._contributions(self._net, in_market))

    def _low_frequencies(self, contributions: FloatArray) -> FloatArray:
        return low_frequencies(contributions, self._block, self._periods, self._count)

    def _contributions(self, errors: FloatArray, in_market: FloatArray | None = None) -> FloatArray:
        size, slopes = self._stage.means.shape
        parts = np.empty((size, self._count, errors.shape[2]))
        moves = np.multiply(self._slope_weights, errors, out=parts[:, :slopes])
        if in_market is not None:
            moves[:, self._design.own.count :] += in_market
        if self._design.intercept:
            level = self._resids / self._lengths[:, None, None]
            parts[:, -1:] = level - self._stage.means[:, None] @ moves
        return parts
