"""Common slopes: the two-stage IV estimator of Norkutė, Sarafidis, Yamagata and Cui (2021)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dcpanel.engine.design import Design
from dcpanel.engine.factors.defactoring import (
    Defactoring,
    factor_basis,
    net_of_averages,
    regressions,
)
from dcpanel.engine.factors.extraction import FactorRule, Factors, extract_factors
from dcpanel.engine.fits.pooled_errors import CellWeights, Errors, one_way_errors, two_way_errors
from dcpanel.engine.linalg import (
    cross,
    kept,
    least_squares_weights,
    norms,
    project_out,
    stack,
    triangular_factor,
    whiten,
)
from dcpanel.errors import EstimationError
from dcpanel.presets import ONE_WAY
from dcpanel.support.arrays import BoolArray, FloatArray
from dcpanel.support.progress import Progress

NEEDS_BOTH_HALVES = (
    "The jackknife of pooled slopes needs every term to vary in both halves of the periods. "
    'Replace period dummies with time_effects=True. For a break or an event, use estimator="mg".'
)


@dataclass(frozen=True)
class PooledFit:
    """Coefficients run over own regressors, market terms, then the mean intercept if any."""

    params: FloatArray  # (K,)
    identified: BoolArray  # (K,)
    absorbed: BoolArray  # (slopes,): by the entity and period effects
    errors: Errors  # clustered by entity, or two-way
    intercepts: FloatArray  # (N,)
    means: FloatArray  # (N, slopes): each regressor's mean
    resids: FloatArray  # (N, T)
    error_factors: Factors
    instruments_kept: BoolArray  # (L,)
    j_stat: float  # NaN if its weighting matrix is singular
    weights: CellWeights


def fit_pooled(
    design: Design,
    defactoring: Defactoring,
    progress: Progress,
    *,
    error_rule: FactorRule,
    first_stage: bool,
    vcov: str = "mean_group",
    jackknife: bool = False,
) -> PooledFit:
    """Pooled 2SLS, then (unless `first_stage`) GMM with the errors' factors projected out."""
    to_basis, scale, means = _pooled_basis(design, defactoring, progress)
    active = kept(to_basis)
    no_factors = Factors.none(design.observed.shape[1])
    products = _moments(design, defactoring, to_basis[active], no_factors, progress)
    slopes, weights = _solve(products.sum(axis=0), np.eye(active.sum()), scale)
    identified = norms(weights) > 0
    error_factors = extract_factors(_residuals(design, slopes)[:, None], design.gaps, error_rule)
    if not first_stage:
        products = _moments(design, defactoring, to_basis[active], error_factors, progress)

    at_first_stage = np.r_[-slopes, 1.0] @ products  # (N, L)
    slopes, weights, j_stat = _reweighted(
        products, at_first_stage, (slopes, weights), scale, first_stage
    )

    removed = no_factors if first_stage else error_factors
    levels = means[:, :-1].mean(axis=0)
    cells = CellWeights(design, defactoring, removed, weights @ to_basis[active], levels)
    if jackknife:
        slopes, cells = _jackknifed(slopes, cells)
    resids, intercepts = _residuals(design, slopes), means @ np.r_[-slopes, 1.0]
    if jackknife:  # its own weights give its errors (Chudik, Pesaran and Yang 2018)
        parts = [cross(of_block, resids[block][:, None])[..., 0] for block, of_block in cells]
        influence = final = design.by_entity(parts)[:, : len(slopes)]
    else:
        # As in Stata, the intercept's part rests on the final residuals, the slopes' on the first.
        influence = at_first_stage @ weights.T
        final = (np.r_[-slopes, 1.0] @ products) @ weights.T
    params = slopes
    if design.intercept:
        own_part = (intercepts - intercepts.mean()) / len(intercepts)
        influence = np.c_[influence, own_part - final @ levels]
        params = np.r_[slopes, intercepts.mean()]
        identified = np.r_[identified, True]
    if vcov == ONE_WAY:
        errors = one_way_errors(cells, influence)
    elif vcov != "two_way":
        errors = Errors(influence.T @ influence)
    elif design.averages is None:
        errors = two_way_errors(cells, resids, influence)
    else:  # the factors that the averages stand for do not reach the slopes
        errors = two_way_errors(cells, net_of_averages(design, defactoring, resids), influence)
    return PooledFit(
        params=params,
        identified=identified,
        absorbed=scale == 0,
        errors=errors,
        intercepts=intercepts,
        means=means[:, :-1],
        resids=resids,
        error_factors=error_factors,
        instruments_kept=active,
        j_stat=j_stat,
        weights=cells,
    )


def pooled_conditional_f(design: Design, defactoring: Defactoring) -> FloatArray:
    """Sanderson and Windmeijer's F for each slope in the pooled first stage."""
    to_basis, scale, _ = _pooled_basis(design, defactoring, Progress())
    fitted, squares = np.zeros((len(scale), len(to_basis))), np.zeros((len(scale), len(scale)))
    for block in Progress().over(design.blocks(), "first stage"):
        problems = regressions(design, defactoring, block)
        regressors = problems.regressors.values
        fitted += cross(regressors, to_basis @ problems.instruments.values).sum(axis=0)
        squares += cross(regressors, regressors).sum(axis=0)
    weights = least_squares_weights(fitted[None], scale)[0]
    # Row k combines the regressors into regressor k less its IV fit on the others, up to scale.
    inverse = weights @ weights.T
    instruments = int(kept(to_basis).sum())
    explained, total = np.diag(inverse), np.diag(inverse @ squares @ inverse)
    excess = instruments - np.count_nonzero(explained) + 1
    intercepts = len(design.counts) if design.intercept else 0
    spare = design.counts.sum() - intercepts - instruments
    with np.errstate(divide="ignore", invalid="ignore"):
        return explained / excess / (np.maximum(total - explained, 0) / spare)


def _jackknifed(slopes: FloatArray, cells: CellWeights) -> tuple[FloatArray, CellWeights]:
    """Least squares' slopes without a bias of b / T, which is twice as large in each half."""
    estimates, halves = [], []
    for half in cells.design.halves:
        to_basis, scale, _ = _pooled_basis(half, cells.defactoring, Progress())
        to_basis = to_basis[kept(to_basis)]
        moments = _moments(half, cells.defactoring, to_basis, cells.removed, Progress())
        of_half, weights = _solve(moments.sum(axis=0), np.eye(len(to_basis)), scale)
        if (cells.to_slopes.any(axis=1) & ~weights.any(axis=1)).any():
            raise EstimationError(NEEDS_BOTH_HALVES)
        estimates.append(of_half)
        halves.append(replace(cells, design=half, to_slopes=weights @ to_basis))
    return 2 * slopes - np.mean(estimates, axis=0), replace(cells, halves=tuple(halves))


def _reweighted(
    products: FloatArray,
    at_first_stage: FloatArray,
    two_stage: tuple[FloatArray, FloatArray],
    scale: FloatArray,
    first_stage: bool,
) -> tuple[FloatArray, FloatArray, float]:
    """The final slopes, the (K, L) that maps moments to them, and Hansen's J statistic.

    `two_stage` holds the first two of these for pooled 2SLS, and `at_first_stage` (N, L) holds
    each entity's moments at its slopes.
    """
    slopes, weights = two_stage
    identified = norms(weights) > 0
    root = whiten(at_first_stage.T[None])[0]
    j_stat = np.nan
    is_exactly_identified = len(root) == identified.sum() == np.count_nonzero(scale)
    if is_exactly_identified:  # so the weighting does not matter
        slopes, weights = _solve(products.sum(axis=0), np.eye(len(root)), scale)
    elif kept(root).all() and len(products) > len(root):
        efficient, efficient_weights = _solve(products.sum(axis=0), root)
        j_stat = float(np.sum((root @ (np.r_[-efficient, 1.0] @ products.sum(axis=0))) ** 2))
        if not first_stage:
            slopes, weights = efficient, efficient_weights
    elif not first_stage and identified[scale > 0].all():
        raise EstimationError(
            f"The second stage cannot weight {len(root)} instruments with {len(products)} "
            "entities: it needs more entities than instruments. Use fewer lags, or "
            "first_stage=True."
        )
    return slopes, weights, j_stat


def _moments(
    design: Design,
    defactoring: Defactoring,
    to_basis: FloatArray,
    removed: Factors,
    progress: Progress,
) -> FloatArray:
    """Each entity's instruments times its regressors and outcome, (N, K + 1, L)."""
    parts = []
    for block in progress.over(design.blocks(), "moments"):
        problems = regressions(design, defactoring, block)
        data = stack(problems.regressors.values, problems.outcome.values)
        data = project_out(factor_basis(design, removed, block), data)
        parts.append(cross(data, to_basis @ problems.instruments.values))
    return design.by_entity(parts)


def _residuals(design: Design, slopes: FloatArray) -> FloatArray:
    """Residuals (N, T) at the common `slopes`, with the factors left in."""
    own, market = np.split(slopes, [design.own.count])
    parts = [
        design.center(design.outcome, block).values[:, 0]
        - own @ design.center(design.own, block).values
        - market @ design.center(design.market, block).values
        for block in design.blocks()
    ]
    return design.by_cell(parts)


def _solve(
    total: FloatArray, root: FloatArray, scale: FloatArray | None = None
) -> tuple[FloatArray, FloatArray]:
    """GMM slopes with weighting matrix root'root, and the (K, L) that maps moments to them."""
    weights = least_squares_weights((total[:-1] @ root.T)[None], scale)[0] @ root
    return weights @ total[-1], weights


def _pooled_basis(
    design: Design, defactoring: Defactoring, progress: Progress
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The whitening of the stacked instruments, the regressors' lengths, and all entity means."""
    triangle: FloatArray = np.zeros((0, design.n_instruments))
    instrument_scales, regressor_scales, means = [], [], []
    for block in progress.over(design.blocks(), "entities"):
        problems = regressions(design, defactoring, block)
        instruments, regressors = problems.instruments, problems.regressors
        rows = instruments.values.swapaxes(1, 2).reshape(-1, design.n_instruments)
        triangle = triangular_factor(np.vstack([triangle, rows]))
        instrument_scales.append(instruments.scale)
        regressor_scales.append(regressors.scale)
        means.append(stack(regressors.means, problems.outcome.means))
    to_basis = whiten(triangle.T[None], np.linalg.norm(np.vstack(instrument_scales), axis=0))[0]
    return to_basis, np.linalg.norm(np.vstack(regressor_scales), axis=0), design.by_entity(means)
