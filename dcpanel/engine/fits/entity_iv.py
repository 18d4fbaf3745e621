"""Instrumental variables for every entity at once: steps 6 and 7 of Stage 1."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from dcpanel.engine.blocks import EVERYTHING, on_all_periods
from dcpanel.engine.covariance.few_periods import Borrowed, Slider, profile, rest_on_few
from dcpanel.engine.covariance.two_way import capped
from dcpanel.engine.design import Design
from dcpanel.engine.factors.defactoring import Defactoring, Regressions
from dcpanel.engine.fits.entity_errors import EntityErrors
from dcpanel.engine.fits.first_stage import FirstStage, SlopeWeights, for_each_block
from dcpanel.engine.fits.fuller import fuller_weights
from dcpanel.engine.linalg import cross, least_squares_weights, norms, reciprocal
from dcpanel.support.arrays import BoolArray, FloatArray
from dcpanel.support.progress import Progress

_NEGLIGIBLE = 1e-6  # a smaller part in a relation among regressors is rounding


@dataclass(frozen=True)
class EntityFits:
    """Coefficients run over own regressors, market terms, then the intercept if there is one.

    Where regressors are collinear, `params` sets the later one to zero, and `identified` is
    false for every coefficient which that choice affects.
    """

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
    def mean_weights(self) -> FloatArray:
        """Each entity's weight (N, K) in the mean of each coefficient."""
        return self.identified * reciprocal(self.identified.sum(axis=0))


@dataclass(frozen=True)
class Variant:
    """One way to estimate on a design."""

    two_way: bool = False
    fuller: bool = False
    jackknife: FloatArray | None = None  # (N,): how much of the half-panel correction each gets
    own_errors: bool = True  # without them `cov` is NaN, which saves a third of the time


def fit_entities(
    design: Design, defactoring: Defactoring, progress: Progress, **variant: Any
) -> EntityFits:
    """Each entity's 2SLS or Fuller coefficients, and their covariance.

    The keywords are the fields of `Variant`.
    """
    how = Variant(**variant)
    parts = for_each_block(lambda stage: _fit_block(stage, how), design, defactoring, progress)
    joined = {}
    for field in fields(EntityFits):
        joined[field.name] = design.by_entity([getattr(part, field.name) for part in parts])
    return EntityFits(**joined)


def _fit_block(stage: FirstStage, variant: Variant) -> EntityFits:
    design, block, problems, basis = stage.design, stage.block, stage.problems, stage.basis
    means, scale, fitted = stage.means, stage.scale, stage.fitted
    two_stage = stage.two_stage.inside
    weights = fuller_weights(stage) if variant.fuller else stage.two_stage
    params = stage.slopes(weights)
    identified, pinned_down = _identification(problems, two_stage, fitted, means, scale)
    uncorrected = np.zeros(params.shape, np.bool_)
    if variant.jackknife is not None:
        params, uncorrected = _jackknifed(stage, params, variant.jackknife)
    resids = problems.residuals(params)
    resids[~pinned_down] = np.nan
    cov, scores, by_period = _errors(stage, weights, resids, variant)
    resids = on_all_periods(resids[:, 0], block, design.observed.shape[1])
    resids[~pinned_down] = np.nan
    omitted = ~two_stage.any(axis=2)
    if design.own.period_effects is not None:
        raw_identified, raw_omitted = _identification_with_period_effects(stage)
        identified[:, :-1] &= raw_identified
        omitted |= raw_omitted

    if design.intercept:
        intercepts = problems.outcome.means - (means * params).sum(axis=1, keepdims=True)
        params = np.hstack([params, intercepts])
    return EntityFits(
        params=params,
        identified=identified[:, : params.shape[1]],
        omitted=np.hstack([omitted, np.zeros((len(params), int(design.intercept)), np.bool_)]),
        cov=cov,
        resids=resids,
        means=means,
        scale=scale,
        instruments_kept=np.broadcast_to(basis.kept, (len(params), basis.kept.shape[1])) != 0,
        scores=scores,
        profile=by_period,
        uncorrected=uncorrected,
    )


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


def _errors(
    stage: FirstStage, weights: SlopeWeights, resids: FloatArray, variant: Variant
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Each entity's own covariance (n, K, K), and its two-way scores and profile (n, K, B)."""
    size, count = len(resids), stage.means.shape[1] + stage.design.intercept
    unknown, none = np.full((size, count, count), np.nan), np.zeros((size, count, 0))
    if not (variant.own_errors or variant.two_way):
        return unknown, none, none
    errors = EntityErrors(stage, weights, resids)
    if not variant.two_way:
        return errors.plain_cov(), none, none
    cov = errors.two_way_cov() if variant.own_errors else unknown
    return cov, errors.scores(), errors.profile


def borrowed_scores(
    design: Design, defactoring: Defactoring, fits: EntityFits, fuller: bool = False
) -> Borrowed | None:
    """For the means that rest on few periods, if `fits` are two-way and there are any."""
    if not fits.scores.size:
        return None
    weights, periods = fits.mean_weights, design.observed.shape[1]
    rows = weights.T @ (design.observed / design.counts[:, None])
    of_weights = (fits.profile * weights[..., None]).sum(axis=0)
    places = np.flatnonzero(rest_on_few(of_weights, profile(rows[None], EVERYTHING, periods)[0]))
    if not len(places):
        return None

    slider = Slider(design, places, weights.shape[1])

    def slid(stage: FirstStage) -> FloatArray:
        slope_weights = fuller_weights(stage) if fuller else stage.two_stage
        return EntityErrors(stage, slope_weights, fits.resids[stage.block][:, None]).slid(slider)

    scores = design.by_entity(for_each_block(slid, design, defactoring, Progress()))
    borrowed = slider.borrowed(scores, is_pooled=False)
    if not fuller:
        return borrowed
    known = np.where(fits.identified, fits.params, np.nan)[:, places]
    return replace(borrowed, scores=capped(borrowed.scores, known))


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
        _fit_block(FirstStage(half, stage.defactoring, stage.block), Variant(own_errors=False))
        for half in stage.design.halves
    )
    slopes = slice(params.shape[1])
    in_both = (first.identified & second.identified)[:, slopes]
    return (params - (first.params + second.params)[:, slopes] / 2) * in_both, ~in_both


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
