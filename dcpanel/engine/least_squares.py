"""Common slopes by least squares, and the statistics that a textbook prints beside them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dcpanel.engine.covariance.standard_errors import Cells, Fit
from dcpanel.engine.design import Centered, Design
from dcpanel.engine.factors.defactoring import net_variables
from dcpanel.engine.feedback import Correction
from dcpanel.engine.linalg import (
    cell_weights,
    cross,
    end_to_end,
    orthonormalize,
    products,
    project_out,
    stack,
)
from dcpanel.errors import EstimationError
from dcpanel.support.arrays import FloatArray
from dcpanel.support.wording import arg


def needs_both_halves() -> EstimationError:
    return EstimationError(
        "The jackknife of pooled slopes needs every term to vary in both halves of the periods. "
        f"Replace period dummies with {arg(time_effects=True)}. For a break or an event, use "
        f"{arg(estimator='mg')}."
    )


def linear_fit(
    design: Design,
    params: FloatArray,
    weights: FloatArray,
    resids: FloatArray,
    freedom: int,
    intercepts: FloatArray | None = None,
    expected: FloatArray | None = None,
) -> Fit:
    """Coefficients whose error is the sum of `weights` (N, K, T) times the cells' errors.

    If the last is the mean of the `intercepts`, it also depends on which entities were drawn.
    """
    influence = cross(weights, resids[:, None])[..., 0]
    if expected is not None:
        influence -= expected.sum(axis=2)
    if intercepts is not None:
        influence[:, -1] += (intercepts - params[-1]) / len(intercepts)

    def cells() -> Iterator[Cells]:
        for block in design.blocks():
            yield Cells(block, weights[block.series], resids[block][:, None])

    return Fit.pooled(
        design, params, influence, resids=resids, cells=cells, freedom=freedom, expected=expected
    )


def weighted_sum(weights: FloatArray, series: FloatArray) -> FloatArray:
    """The coefficients (K,) of one `series` (N, 1, T)."""
    return cross(weights, series).sum(axis=0)[:, 0]


def with_intercepts(
    design: Design,
    slopes: FloatArray,
    weights: FloatArray,
    resids: FloatArray,
    freedom: int,
    means: FloatArray,
    intercepts: FloatArray,
    expected: FloatArray | None = None,
) -> Fit:
    """A `linear_fit` of the `slopes` and any mean intercept. The regressors have `means` (N, K)."""
    if not design.intercept:
        return linear_fit(design, slopes, weights, resids, freedom, None, expected)
    even = np.sqrt(design.row_weights) / design.row_weights.sum(axis=1)[:, None] / len(means)
    weights = stack(weights, even[:, None] - means.mean(axis=0)[None, None] @ weights)
    if expected is not None:
        expected = stack(expected, -means.mean(axis=0)[None, None] @ expected)
    return linear_fit(
        design, np.r_[slopes, intercepts.mean()], weights, resids, freedom, intercepts, expected
    )


def fit_within(
    design: Design,
    x: Centered,
    y: Centered,
    jackknife: bool = False,
    bias: Correction | None = None,
) -> tuple[Fit, FloatArray]:
    """The fit and the entities' intercepts, from the design's `net_variables`."""
    weights = cell_weights(x.values)
    if jackknife:  # a bias of b / T is twice as large in each half
        halves = [cell_weights(net_variables(half)[0].values) for half in design.halves]
        if not all(half.any(axis=(0, 2)).all() for half in halves):
            raise needs_both_halves()
        weights = 2 * weights - (halves[0] + halves[1]) / 2
    slopes, expected = weighted_sum(weights, y.values), None
    if bias is not None:
        slopes += bias.shifts[0]
        weights, expected = bias.gain @ weights, bias.gain @ bias.expected
    intercepts = y.means[:, 0] - x.means @ slopes
    resids = y.values[:, 0] - slopes @ x.values
    freedom = int(design.counts.sum()) - len(slopes) - count_of_effects(design)
    fit = with_intercepts(design, slopes, weights, resids, freedom, x.means, intercepts, expected)
    return replace(fit, lags=bias.lags if bias else ()), intercepts


def count_of_effects(design: Design) -> int:
    """How many coefficients the entity effects and all other effects stand for."""
    if design.absorbed:
        return design.absorber.count
    entities, periods = design.observed.shape
    if design.own.period_effects is None:
        return entities * design.intercept
    return periods + (entities - _separate_parts(design)) * design.intercept


def _separate_parts(design: Design) -> int:
    """The sets of entities that share no period with any other. Each has one effect to spare."""
    from scipy.sparse.csgraph import connected_components

    if design.gaps is None:
        return 1
    observed = design.observed.astype(np.float32)
    return int(connected_components(observed.T @ observed > 0, directed=False)[0])


def levels(design: Design) -> FloatArray:
    """The regressors and then the outcome (N, K + 1, T) as they are, with zeros in the gaps."""
    return design.on_sample(stack(design.own.read(), design.market.read(), design.outcome.read()))


def pooled_resids(series: FloatArray) -> FloatArray:
    """Those (N, T) of the last of the `series` (N, K + 1, T) on the others."""
    rows = end_to_end(series)
    return project_out(orthonormalize(rows[None, :-1]), rows[None, -1:]).reshape(len(series), -1)


def f_of_effects(design: Design, fit: Fit) -> tuple[float, int]:
    """The F statistic of fixed effects against one intercept, and its restrictions."""
    series, counts = levels(design), design.observed.sum(axis=0)
    sums = series.sum(axis=0)
    series -= sums / counts if design.time_effects else sums.sum(axis=1)[:, None] / counts.sum()
    pooled, within = (np.vdot(u, u) for u in (pooled_resids(design.on_sample(series)), fit.resids))
    restrictions = count_of_effects(design) - (len(counts) if design.time_effects else 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return float((pooled - within) / restrictions / (within / fit.freedom)), restrictions


def squared_correlations(design: Design, fitted: FloatArray) -> dict[str, float]:
    """Stata's three measures of fit, of the outcome with `fitted` (N, T) without entity effects."""
    found = correlations(design, design.outcome.read()[:, 0], fitted)
    return {name: value**2 for name, value in found.items()}


def correlations(design: Design, first: FloatArray, second: FloatArray) -> dict[str, float]:
    """Within entities, between them and overall. One is NaN if a series varies only by rounding."""
    pair, shares = np.array([first, second]), design.counts / design.counts.sum()
    means = np.einsum("knt,nt->kn", pair, weights := design.observed.astype(float)) / design.counts
    pair -= means[..., None]
    pair *= weights
    within = products(pair.reshape(2, -1)) / design.counts.sum()
    covariances = {
        "within": within,
        "between": np.cov(means, ddof=0),
        "overall": within + np.cov(means, ddof=0, aweights=shares),
    }
    size = np.sqrt(within.diagonal() + means**2 @ shares)

    def correlation(cov: FloatArray) -> float:
        spread = np.sqrt(cov.diagonal())
        return float(cov[0, 1] / spread.prod()) if (spread > 1e-12 * size).all() else np.nan

    return {name: correlation(cov) for name, cov in covariances.items()}
