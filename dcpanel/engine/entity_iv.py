"""Instrumental variables for every entity at once: steps 6 and 7 of Stage 1."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np

from dcpanel.arrays import BoolArray, FloatArray
from dcpanel.engine.design import Design
from dcpanel.engine.fuller import fuller_weights
from dcpanel.engine.instruments import Defactoring, InstrumentBasis, Regressions, regressions
from dcpanel.engine.linalg import (
    cross,
    least_squares_weights,
    norms,
    project_out,
    reciprocal,
    stack,
)
from dcpanel.engine.two_way import low_frequencies
from dcpanel.progress import Progress

_NEGLIGIBLE = 1e-6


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
    uncorrected: BoolArray  # (N, slopes): those that one half of the jackknife cannot estimate

    @property
    def mean_weights(self) -> FloatArray:
        """Each entity's weight (N, K) in the mean of each coefficient."""
        return self.identified * reciprocal(self.identified.sum(axis=0))


def fit_entities(
    design: Design,
    defactoring: Defactoring,
    progress: Progress,
    *,
    two_way: bool = False,
    fuller: bool = False,
    jackknife: FloatArray | None = None,
) -> EntityFits:
    """Each entity's 2SLS or Fuller coefficients, and their heteroskedasticity-robust covariance.

    `jackknife` (N,) is how much of the half-panel correction each entity gets.
    """
    parts = [
        _fit_block(design, defactoring, block, two_way, fuller, jackknife)
        for block in progress.over(design.blocks(), "entities")
    ]
    if len(parts) == 1:
        return parts[0]
    names = [field.name for field in fields(EntityFits)]
    return EntityFits(*(np.concatenate([getattr(p, name) for p in parts]) for name in names))


def _fit_block(
    design: Design,
    defactoring: Defactoring,
    block: slice,
    two_way: bool,
    fuller: bool,
    jackknife: FloatArray | None,
) -> EntityFits:
    problems = regressions(design, defactoring, block)
    own, market = problems.own, problems.market
    means, scale = stack(own.means, market.means), stack(own.scale, market.scale)
    basis = InstrumentBasis(problems)
    fitted = stack(basis.coordinates(own.values), basis.market_coordinates())
    weights = least_squares_weights(fitted, scale)
    # Period t adds its weight times its error to the estimation error.
    if fuller:
        spare = problems.spare_periods(design, block)
        period_weights = fuller_weights(problems, basis, fitted, spare)[0]
    else:
        period_weights = basis.series(weights)
    params = cross(period_weights, problems.outcome.values)[..., 0]
    identified, pinned_down = _identification(problems, weights, fitted, means, scale)
    uncorrected = np.zeros(params.shape, np.bool_)
    if jackknife is not None:
        correction, uncorrected = _half_panel_correction(design, defactoring, block, params)
        params += jackknife[block, None] * correction
        # A term that is constant in one half, such as a break, follows the corrected others.
        if uncorrected.any():
            to_rest = least_squares_weights(fitted * uncorrected[..., None], scale)
            params += cross(to_rest, basis.coordinates(problems.residuals(params)))[..., 0]
    resids = problems.residuals(params)
    resids[~pinned_down] = np.nan
    omitted = ~weights.any(axis=2)
    if design.own.period_effects is not None:
        # Taking out period effects sets in motion a regressor that an entity never moves. Its
        # coefficient there is the other entities'. It stays in as a control, and is not reported.
        raw = design.center(replace(design.own, period_effects=None), block)
        to_slopes = least_squares_weights(raw.values, raw.scale)
        moving = _identification(
            replace(problems, own=raw), to_slopes, raw.values, means, raw.scale
        )[0]
        identified[:, :-1] &= moving[:, :-1]
        omitted |= ~to_slopes.any(axis=2)

    if design.intercept:
        intercepts = problems.outcome.means - (means * params).sum(axis=1, keepdims=True)
        params = np.hstack([params, intercepts])

    def contributions(errors: FloatArray, in_market: FloatArray | None = None) -> FloatArray:
        parts = np.empty((*params.shape, errors.shape[2]))
        moves = np.multiply(period_weights, errors, out=parts[:, : means.shape[1]])
        if in_market is not None:
            moves[:, design.own.count :] += in_market
        if design.intercept:
            parts[:, -1:] = resids / design.counts[block, None, None] - means[:, None] @ moves
        return parts

    net = project_out(problems.factors, resids)
    robust = contributions(net)
    # The factors are extracted net of the market terms, so their chance correlation with
    # those terms stays in the estimation error. The two-way scores must keep it too.
    if not two_way:
        scores = robust[..., :0].copy()
    elif design.averages is None:
        scores = low_frequencies(contributions(resids))
    else:
        # CCE's averages reach the estimates in no other way. They often trend, and would then
        # swamp the scores of the own slopes with movements that cancel in the sum.
        to_market = least_squares_weights(market.values, market.scale)
        scores = low_frequencies(contributions(net, to_market * (resids - net)))
    return EntityFits(
        params=params,
        identified=identified[:, : params.shape[1]],
        omitted=np.hstack([omitted, np.zeros((len(params), int(design.intercept)), np.bool_)]),
        cov=cross(robust, robust),
        resids=resids[:, 0],
        means=means,
        scale=scale,
        instruments_kept=np.broadcast_to(basis.kept, (len(params), basis.kept.shape[1])) != 0,
        scores=scores,
        uncorrected=uncorrected,
    )


def _half_panel_correction(
    design: Design, defactoring: Defactoring, block: slice, params: FloatArray
) -> tuple[FloatArray, BoolArray]:
    """What to add to the slopes, and which of them one half does not identify.

    A bias of b / T is twice as large in each half (Dhaene and Jochmans 2015).
    """
    first, second = (
        _fit_block(half, defactoring, block, False, False, None) for half in design.halves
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
