"""Test statistics: slope homogeneity, each entity's instruments, and its dynamics."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import special

from dcpanel.engine.blocks import on_all_periods
from dcpanel.engine.covariance.spectra import cosine_transform
from dcpanel.engine.design import Design
from dcpanel.engine.factors.defactoring import Defactoring, InstrumentBasis, regressions
from dcpanel.engine.first_stage import FirstStage
from dcpanel.engine.linalg import (
    RANK_TOLERANCE,
    cross,
    kept,
    least_squares_weights,
    norms,
    orthonormalize,
    products,
    project_out,
    reciprocal,
    stack,
    triangular_factor,
    whiten,
)
from dcpanel.support.arrays import FloatArray, IntArray
from dcpanel.support.progress import progress

_PERSISTENT = 0.5  # the autocorrelation from which slopes are compared in changes
_EXACT_FIT = 1e-12  # the residuals' share of the outcome's sum of squares


def slope_dispersion(
    design: Design, defactoring: Defactoring, tested: list[int], is_dynamic: bool = False
) -> tuple[float, int, float]:
    """Pesaran and Yamagata's (2008) adjusted delta for the `tested` slopes.

    It also returns the number of entities that the statistic rests on, and a p-value that allows
    for autocorrelation, changing variances and shared errors.

    Their statistic is for least squares. Here the first-stage fits take the place of the
    regressors; the slopes that are not tested stay free for each entity.
    """
    information, of_data, spare, series = [], [], [], []
    for block in progress(design.blocks(), "entities"):
        problems = regressions(design, defactoring, block)
        basis = InstrumentBasis(problems)
        regressors = problems.regressors
        data = np.concatenate([regressors.values[:, tested], problems.outcome.values], axis=1)
        others = np.delete(regressors.values, tested, axis=1)
        scale = np.delete(regressors.scale, tested, axis=1)
        data = _iv_residuals(basis, data, others, scale)
        fitted = basis.coordinates(data)
        usable = kept(whiten(fitted[:, :-1], regressors.scale[:, tested])).all(axis=1)
        data = project_out(problems.factors, data)
        both = stack(orthonormalize(basis.series(fitted[:, :-1])), data)
        series.append(on_all_periods(both, block, design.observed.shape[1])[usable])
        information.append(cross(fitted, fitted)[usable])
        of_data.append(cross(data, data)[usable])
        spare.append((problems.spare_periods(design, block) - (scale > 0).sum(axis=1))[usable])
    moments, squares, periods = map(np.concatenate, (information, of_data, spare))
    entities, count = len(moments), len(tested)
    if entities < 2:
        return np.nan, entities, np.nan

    gap = _from_pooled(moments, np.ones(entities))
    errors = squares @ gap @ gap
    if (errors <= _EXACT_FIT * squares[:, -1, -1]).any():
        return np.nan, entities, np.nan  # an entity fits perfectly, and would get all the weight
    precision = periods / errors
    scores = (moments @ (gap := _from_pooled(moments, precision)))[:, :-1]
    distances = precision * (scores * _solve_scaled(moments[:, :-1, :-1], scores)).sum(axis=1)
    variances = 2 * count * (periods - count) / (periods + 2)
    weights, data = np.split(np.concatenate(series), [count], axis=1)
    resids = (gap @ data)[:, None]
    unit = resids * reciprocal(norms(resids))[..., None]
    if np.sum(unit[..., 1:] * unit[..., :-1]) > _PERSISTENT * entities and not is_dynamic:
        weights, resids = _in_changes(weights, data)
    pval = _by_signs(weights, resids, periods, variances.sum())
    return float((distances - count).sum() / np.sqrt(variances.sum())), entities, pval


def _from_pooled(moments: FloatArray, weights: FloatArray) -> FloatArray:
    """What turns the regressors and the outcome into the residuals of a pooled fit."""
    total = np.tensordot(weights, moments, 1)
    return np.r_[-_solve_scaled(total[:-1, :-1], total[:-1, -1]), 1.0]


def _in_changes(weights: FloatArray, data: FloatArray) -> tuple[FloatArray, FloatArray]:
    """In levels, any slope on a trend could be a slow error, and the test would have no power."""
    pairs = data[..., 1:].any(axis=1, keepdims=True) & data[..., :-1].any(axis=1, keepdims=True)
    weights, data = (np.diff(series) * pairs for series in (weights, data))
    weights = orthonormalize(weights)
    moments = products(cross(data, weights))
    precision = reciprocal(norms(_from_pooled(moments, np.ones(len(data))) @ data) ** 2)
    return weights, (_from_pooled(moments, precision) @ data)[:, None]


def _by_signs(
    weights: FloatArray, resids: FloatArray, spare: IntArray, least_variance: float
) -> float:
    """The p-value of the summed squares of orthonormal `weights` (N, K, T) times `resids`.

    Under the null, the products of different periods would have a mean of zero if the errors were
    not autocorrelated, and those of different waves if their variance were constant. The squares
    that are left give the mean. Random signs on the waves give the next two moments.
    """
    resids = resids * reciprocal(norms(resids))[..., None]
    in_time = weights * resids * np.sqrt(np.count_nonzero(resids, axis=2))[..., None]
    in_waves = cosine_transform(weights) * cosine_transform(resids) * np.sqrt(resids.shape[2])
    count = weights.shape[0] * weights.shape[1]
    mean = count + sum(max(np.sum(each**2) - count, 0) for each in (in_time, in_waves))
    rows = triangular_factor(in_waves.reshape(count, -1))
    gram, squares = rows @ rows.T, (rows**2).sum(axis=0)
    variance = max(2 * (np.sum(gram**2) - np.sum(squares**2)), least_variance * (mean / count) ** 2)
    third = np.sum(gram @ gram * gram) - 3 * np.sum(gram @ rows * rows * squares)
    third = 8 * (third + 2 * np.sum(squares**3))
    df = min(8 * variance**3 / max(third, 1.0) ** 2, count)  # of the chi-squared with that skew
    excess = (spare @ (cross(weights, resids) ** 2).sum(axis=(1, 2)) - mean) / np.sqrt(variance)
    return float(special.chdtrc(df, max(df + excess * np.sqrt(2 * df), 0)))


@dataclass(frozen=True)
class InstrumentTests:
    """Each entity's tests. An F statistic has `excess` and `spare` degrees of freedom."""

    f_stats: FloatArray  # (N, instrumented terms)
    excess: IntArray  # (N, instrumented terms)
    spare: IntArray  # (N,)
    score_stats: FloatArray  # (N,)
    restrictions: IntArray  # (N,)

    @classmethod
    def joined(cls, design: Design, parts: Iterable[tuple[np.ndarray, ...]]) -> InstrumentTests:
        return cls(*map(design.by_entity, zip(*parts, strict=True)))


def tests_of_block(
    stage: FirstStage, instrumented: list[int], resids: FloatArray
) -> tuple[np.ndarray, ...]:
    """Test the instruments' strength for each of `instrumented`, and their validity."""
    return *_conditional_f(stage, instrumented), *_overidentification(stage, resids)


def _conditional_f(
    stage: FirstStage, instrumented: list[int]
) -> tuple[FloatArray, IntArray, IntArray]:
    """Sanderson and Windmeijer's (2016) F for each of `instrumented`, and its two df."""
    size, own = len(stage.fitted), stage.design.own.count
    explained, unexplained = np.zeros((2, size, len(instrumented)))
    excess = np.zeros(explained.shape, int)
    for column, k in enumerate(instrumented):
        others = np.delete(stage.fitted, k, axis=1)
        transform = whiten(others, np.delete(stage.scale, k, axis=1))
        slopes = cross(stage.fitted[:, [k]], transform @ others) @ transform
        # Regressor k less its IV fit on the others. The market terms have no part outside.
        mix = np.insert(-slopes, k, 1.0, axis=2)
        explained[:, column] = norms(mix @ stage.fitted)[:, 0] ** 2
        unexplained[:, column] = norms(mix[..., :own] @ stage.outside[:, :own])[:, 0] ** 2
        excess[:, column] = stage.basis.kept.sum(axis=1) - kept(transform).sum(axis=1)
    spare = stage.residual_freedom
    # If the other regressors explain all of a term, both parts are only rounding errors.
    is_left = explained + unexplained > (RANK_TOLERANCE * stage.scale[:, instrumented]) ** 2
    with np.errstate(divide="ignore", invalid="ignore"):
        statistics = (explained / excess) / (unexplained / spare[:, None])
    return np.where(is_left, statistics, np.nan), excess, spare


def _overidentification(stage: FirstStage, resids: FloatArray) -> tuple[FloatArray, IntArray]:
    """Wooldridge's (1995) heteroskedasticity-robust score test, and its df."""
    unused = _unused_directions(stage)
    errors = project_out(stage.problems.factors, np.nan_to_num(resids[:, None]))
    moments = stage.basis.series(unused) * errors
    sums = whiten(moments) @ moments.sum(axis=2, keepdims=True)
    restrictions = unused.any(axis=2).sum(axis=1)
    is_testable = (restrictions > 0) & np.isfinite(resids).all(axis=1)
    return np.where(is_testable, (sums**2).sum(axis=(1, 2)), np.nan), restrictions


def _unused_directions(stage: FirstStage) -> FloatArray:
    """Orthonormal coordinates (n, df, L) that estimation did not use, padded with zeros."""
    used = (stage.whitening @ stage.fitted).swapaxes(1, 2)
    present = stage.basis.kept
    if present.all() and kept(stage.whitening).all():
        return np.linalg.qr(used, "complete")[0][..., used.shape[2] :].swapaxes(1, 2)
    values, vectors = np.linalg.eigh(np.eye(used.shape[1]) * present[:, None] - cross(used, used))
    is_unused = values > 0.5  # the matrix is a projection, so each eigenvalue is 0 or 1
    return (vectors * is_unused[:, None]).swapaxes(1, 2)[:, is_unused.any(axis=0)]


def largest_roots(coefficients: FloatArray, cov: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The largest modulus among each entity's autoregressive roots, with its standard error.

    `coefficients` (N, p) are those on lags 1 to p, and `cov` (N, p, p) their covariance.
    """
    entities, order = coefficients.shape
    companion = np.tile(np.eye(order, k=-1), (entities, 1, 1))
    companion[:, 0] = np.nan_to_num(coefficients)
    roots = np.linalg.eigvals(companion).astype(complex)
    root = roots[np.arange(entities), np.abs(roots).argmax(axis=1), None]
    # Differentiate root^p = sum_j a_j root^(p - j) implicitly.
    lags = np.arange(1, order + 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        terms = root ** (order - lags)
        slope = order * root**order - (coefficients * (order - lags) * terms).sum(1, keepdims=True)
        gradient = np.abs(root) * (terms / slope).real
    modulus = np.where(np.isfinite(coefficients).all(axis=1), np.abs(root[:, 0]), np.nan)
    return modulus, np.sqrt(np.einsum("nj,njk,nk->n", gradient, cov, gradient))


def _iv_residuals(
    basis: InstrumentBasis, series: FloatArray, regressors: FloatArray, scale: FloatArray
) -> FloatArray:
    weights = least_squares_weights(basis.coordinates(regressors), scale)
    return series - cross(basis.coordinates(series), weights) @ regressors


def _solve_scaled(matrix: FloatArray, vector: FloatArray) -> FloatArray:
    unit = reciprocal(np.sqrt(matrix.diagonal(0, -2, -1)))
    scaled = matrix * unit[..., :, None] * unit[..., None, :]
    return unit * np.linalg.solve(scaled, (unit * vector)[..., None])[..., 0]
