"""Test statistics: slope homogeneity, each entity's instruments, and its dynamics."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from dcpanel.arrays import FloatArray, IntArray
from dcpanel.engine.design import Design
from dcpanel.engine.instruments import Defactoring, InstrumentBasis, Regressions, regressions
from dcpanel.engine.linalg import (
    cross,
    kept,
    least_squares_weights,
    norms,
    orthonormalize,
    project_out,
    reciprocal,
    whiten,
)


def slope_dispersion(
    design: Design, defactoring: Defactoring, tested: list[int]
) -> tuple[float, int]:
    """Pesaran and Yamagata's (2008) adjusted delta for the `tested` slopes, and its entities.

    Their statistic is for least squares. Here the first-stage fits take the place of the
    regressors; the slopes that are not tested stay free for each entity.
    """
    information, products, spare = [], [], []
    for block, problems, basis in _blocks(design, defactoring):
        regressors = problems.regressors
        data = np.concatenate([regressors.values[:, tested], problems.outcome.values], axis=1)
        others = np.delete(regressors.values, tested, axis=1)
        scale = np.delete(regressors.scale, tested, axis=1)
        data = _iv_residuals(basis, data, others, scale)
        fitted = basis.coordinates(data)
        usable = kept(whiten(fitted[:, :-1], regressors.scale[:, tested])).all(axis=1)
        data = project_out(problems.factors, data)
        information.append(cross(fitted, fitted)[usable])
        products.append(cross(data, data)[usable])
        spare.append((problems.spare_periods(design, block) - (scale > 0).sum(axis=1))[usable])
    moments, squares, periods = map(np.concatenate, (information, products, spare))
    entities, count = len(moments), len(tested)
    if entities < 2:
        return np.nan, entities

    def gap_from_pooled(weights: FloatArray) -> FloatArray:
        total = np.tensordot(weights, moments, 1)
        return np.r_[-_solve_scaled(total[:-1, :-1], total[:-1, -1]), 1.0]

    gap = gap_from_pooled(np.ones(entities))
    errors = squares @ gap @ gap
    if (errors <= 1e-12 * squares[:, -1, -1]).any():
        return np.nan, entities  # an entity fits perfectly, and would get all the weight
    precision = periods / errors
    scores = (moments @ gap_from_pooled(precision))[:, :-1]
    distances = precision * (scores * _solve_scaled(moments[:, :-1, :-1], scores)).sum(axis=1)
    variances = 2 * count * (periods - count) / (periods + 2)
    return float((distances - count).sum() / np.sqrt(variances.sum())), entities


def conditional_f(
    design: Design, defactoring: Defactoring, instrumented: list[int]
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Sanderson and Windmeijer's (2016) F for each of `instrumented`, and both its df: (N, k)."""
    parts = []
    for block, problems, basis in _blocks(design, defactoring):
        regressors, instruments = problems.regressors, basis.kept.sum(axis=1)
        spare = problems.spare_periods(design, block) - instruments
        columns = []
        for k in instrumented:
            others = np.delete(regressors.values, k, axis=1)
            scale = np.delete(regressors.scale, k, axis=1)
            rest = _iv_residuals(basis, regressors.values[:, [k]], others, scale)
            explained = norms(basis.coordinates(rest))[:, 0] ** 2
            unexplained = norms(project_out(problems.factors, rest))[:, 0] ** 2 - explained
            excess = instruments - kept(whiten(basis.coordinates(others), scale)).sum(axis=1)
            with np.errstate(divide="ignore", invalid="ignore"):
                statistic = (explained / excess) / (np.maximum(unexplained, 0) / spare)
            columns.append(np.broadcast_arrays(statistic, excess, spare))
        parts.append(np.array(columns))
    statistics, numerator, denominator = np.concatenate(parts, axis=2).transpose(1, 2, 0)
    return statistics, numerator, denominator


def overidentification(
    design: Design, defactoring: Defactoring, resids: FloatArray
) -> tuple[FloatArray, IntArray]:
    """Wooldridge's (1995) heteroskedasticity-robust score test for each entity, and its df."""
    statistics, freedom = [], []
    for block, problems, basis in _blocks(design, defactoring):
        regressors = problems.regressors
        used = orthonormalize(basis.coordinates(regressors.values), regressors.scale)
        # The directions in the instruments' span that estimation did not use.
        directions = np.eye(basis.kept.shape[1]) * basis.kept[:, None, :]
        values, vectors = np.linalg.eigh(directions - used.swapaxes(1, 2) @ used)
        unused = (vectors * (values > 0.5)[:, None, :]).swapaxes(1, 2)
        errors = project_out(problems.factors, np.nan_to_num(resids[block, None]))
        moments = orthonormalize(basis.series(unused) * errors)
        statistics.append((moments.sum(axis=2) ** 2).sum(axis=1))
        freedom.append((values > 0.5).sum(axis=1))
    return np.concatenate(statistics), np.concatenate(freedom)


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


def _blocks(
    design: Design, defactoring: Defactoring
) -> Iterator[tuple[slice, Regressions, InstrumentBasis]]:
    for block in design.blocks():
        problems = regressions(design, defactoring, block)
        yield block, problems, InstrumentBasis(problems)


def _iv_residuals(
    basis: InstrumentBasis, series: FloatArray, regressors: FloatArray, scale: FloatArray
) -> FloatArray:
    weights = least_squares_weights(basis.coordinates(regressors), scale)
    return series - cross(basis.coordinates(series), weights) @ regressors


def _solve_scaled(matrix: FloatArray, vector: FloatArray) -> FloatArray:
    unit = reciprocal(np.sqrt(matrix.diagonal(0, -2, -1)))
    scaled = matrix * unit[..., :, None] * unit[..., None, :]
    return unit * np.linalg.solve(scaled, (unit * vector)[..., None])[..., 0]
