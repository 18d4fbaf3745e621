"""Common slopes: the two-stage IV estimator of Norkutė, Sarafidis, Yamagata and Cui (2021)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from dcpanel.engine.blocks import Block
from dcpanel.engine.covariance.standard_errors import Cells, Fit
from dcpanel.engine.design import Design
from dcpanel.engine.factors.defactoring import (
    Defactoring,
    factor_basis,
    regressions,
)
from dcpanel.engine.factors.extraction import FactorRule, Factors, extract_factors
from dcpanel.engine.least_squares import needs_both_halves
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
from dcpanel.support.arrays import BoolArray, FloatArray
from dcpanel.support.progress import progress
from dcpanel.support.wording import arg


@dataclass(frozen=True)
class CellWeights:
    """Each cell's weight in pooled coefficients. It is as large as the data, so it is not kept."""

    design: Design
    defactoring: Defactoring
    removed: Factors  # from the instruments, by the second stage
    to_slopes: FloatArray  # (slopes, L), from the instruments' moments
    means: FloatArray  # (slopes,): of the regressors
    halves: tuple[CellWeights, ...] = ()  # if the slopes are jackknifed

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
        for block in progress(self.design.blocks(), "standard errors"):
            yield block, self.of(block)


@dataclass(frozen=True)
class PooledIV:
    """The `fit`, and what else this estimator finds."""

    fit: Fit
    identified: BoolArray  # (K,)
    absorbed: BoolArray  # (slopes,): by the entity and period effects
    intercepts: FloatArray  # (N,)
    means: FloatArray  # (N, slopes): each regressor's mean
    error_factors: Factors
    instruments_kept: BoolArray  # (L,)
    j_stat: float  # NaN if its weighting matrix is singular


def fit_pooled(
    design: Design,
    defactoring: Defactoring,
    error_rule: FactorRule,
    first_stage: bool,
    jackknife: bool,
) -> PooledIV:
    """Pooled 2SLS, then (unless `first_stage`) GMM with the errors' factors projected out."""
    to_basis, scale, means = _pooled_basis(design, defactoring)
    active = kept(to_basis)
    no_factors = Factors.none(design.observed.shape[1])
    products = _moments(design, defactoring, to_basis[active], no_factors)
    slopes, weights = _solve(products.sum(axis=0), np.eye(active.sum()), scale)
    identified = norms(weights) > 0
    error_factors = extract_factors(_residuals(design, slopes)[:, None], design.gaps, error_rule)
    if not first_stage:
        products = _moments(design, defactoring, to_basis[active], error_factors)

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

    def by_block() -> Iterator[Cells]:
        return (Cells(block, of_block, resids[block][:, None]) for block, of_block in cells)

    fit = Fit.pooled(design, params, influence, resids=resids, cells=by_block)
    return PooledIV(
        fit,
        identified,
        scale == 0,
        intercepts,
        means[:, :-1],
        error_factors,
        active,
        j_stat,
    )


def pooled_conditional_f(design: Design, defactoring: Defactoring) -> FloatArray:
    """Sanderson and Windmeijer's F for each slope in the pooled first stage."""
    to_basis, scale, _ = _pooled_basis(design, defactoring)
    fitted, squares = np.zeros((len(scale), len(to_basis))), np.zeros((len(scale), len(scale)))
    for block in progress(design.blocks(), "first stage"):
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
        to_basis, scale, _ = _pooled_basis(half, cells.defactoring)
        to_basis = to_basis[kept(to_basis)]
        moments = _moments(half, cells.defactoring, to_basis, cells.removed)
        of_half, weights = _solve(moments.sum(axis=0), np.eye(len(to_basis)), scale)
        if (cells.to_slopes.any(axis=1) & ~weights.any(axis=1)).any():
            raise needs_both_halves()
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
            f"{arg(first_stage=True)}."
        )
    return slopes, weights, j_stat


def _moments(
    design: Design,
    defactoring: Defactoring,
    to_basis: FloatArray,
    removed: Factors,
) -> FloatArray:
    """Each entity's instruments times its regressors and outcome, (N, K + 1, L)."""
    parts = []
    for block in progress(design.blocks(), "moments"):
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
    design: Design, defactoring: Defactoring
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The whitening of the stacked instruments, the regressors' lengths, and all entity means."""
    triangle: FloatArray = np.zeros((0, design.n_instruments))
    instrument_scales, regressor_scales, means = [], [], []
    for block in progress(design.blocks(), "entities"):
        problems = regressions(design, defactoring, block)
        instruments, regressors = problems.instruments, problems.regressors
        rows = instruments.values.swapaxes(1, 2).reshape(-1, design.n_instruments)
        triangle = triangular_factor(np.vstack([triangle, rows]))
        instrument_scales.append(instruments.scale)
        regressor_scales.append(regressors.scale)
        means.append(stack(regressors.means, problems.outcome.means))
    to_basis = whiten(triangle.T[None], np.linalg.norm(np.vstack(instrument_scales), axis=0))[0]
    return to_basis, np.linalg.norm(np.vstack(regressor_scales), axis=0), design.by_entity(means)
