"""Common slopes by least squares, and the statistics that a textbook prints beside them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dcpanel.engine.design import Centered, Design
from dcpanel.engine.fits.pooled import NEEDS_BOTH_HALVES
from dcpanel.engine.fits.pooled_errors import (
    Errors,
    KnownWeights,
    classical_errors,
    clustered_errors,
    one_way_errors,
    two_way_errors,
)
from dcpanel.engine.linalg import cross, end_to_end, least_squares_weights, stack
from dcpanel.errors import EstimationError
from dcpanel.presets import ONE_WAY
from dcpanel.support.arrays import FloatArray


@dataclass(frozen=True)
class LinearFit:
    """Coefficients whose error is a weighted sum of the cells' errors. The intercept is last."""

    params: FloatArray  # (K,)
    weights: FloatArray  # (N, K, T)
    resids: FloatArray  # (N, T), of the regression that the `weights` belong to
    freedom: int  # the rows, less all that was estimated
    intercepts: FloatArray | None = None  # (N,), if the last of `params` is their mean

    def errors(self, design: Design, vcov: str) -> Errors:
        """Of the kind `vcov`, or else clustered: by the design's clusters, or by entity."""
        slopes = np.ones(design.own.count + design.market.count, bool)
        weights = KnownWeights(design, self.weights, slopes)
        if self.freedom < 1:
            raise EstimationError(
                "The model has as many coefficients as rows, so it has no standard errors. "
                "Use fewer terms, effects or factors."
            )
        if vcov == "classical":
            return classical_errors(weights, self.resids, self.freedom)
        scores = self.weights * self.resids[:, None]
        if self.intercepts is not None:  # their mean also depends on which entities were drawn
            scores[:, -1] += even_weights(design) * (self.intercepts - self.params[-1])[:, None]
        if design.clusters is not None and vcov != "two_way":
            return clustered_errors(weights, scores)
        influence = np.einsum("nkt->nk", scores)  # quicker than `sum` over few periods
        if vcov == "two_way":
            return two_way_errors(weights, self.resids, influence)
        errors = one_way_errors(weights, influence)
        return errors if vcov == ONE_WAY else replace(errors, cov=influence.T @ influence)


def cell_weights(regressors: FloatArray, scale: FloatArray | None = None) -> FloatArray:
    """Each cell's weight (N, K, T) in least squares on all rows of `regressors` (N, K, T)."""
    entities, count, periods = regressors.shape
    weights = least_squares_weights(end_to_end(regressors)[None], scale)[0]
    return weights.reshape(count, entities, periods).swapaxes(0, 1)


def weighted_sum(weights: FloatArray, series: FloatArray) -> FloatArray:
    """The coefficients (K,) of one `series` (N, 1, T)."""
    return cross(weights, series).sum(axis=0)[:, 0]


def even_weights(design: Design) -> FloatArray:
    """Each cell's weight (N, T) in the mean of the entities' means."""
    return design.observed / (design.counts[:, None] * len(design.counts))


def with_mean_intercept(weights: FloatArray, design: Design, means: FloatArray) -> FloatArray:
    """The slopes' `weights`, then the mean intercept's. The regressors have `means` (N, K)."""
    return stack(weights, even_weights(design)[:, None] - means.mean(axis=0)[None, None] @ weights)


def fit_within(design: Design, x: Centered, y: Centered, jackknife: bool) -> LinearFit:
    """Fixed effects, from the design's `centered` regressors and outcome."""
    weights = cell_weights(x.values)
    if jackknife:  # a bias of b / T is twice as large in each half
        halves = [cell_weights(half.centered()[0].values) for half in design.halves]
        if not all(half.any(axis=(0, 2)).all() for half in halves):
            raise EstimationError(NEEDS_BOTH_HALVES)
        weights = 2 * weights - (halves[0] + halves[1]) / 2
    slopes = weighted_sum(weights, y.values)
    intercepts = y.means[:, 0] - x.means @ slopes
    return LinearFit(
        params=np.r_[slopes, intercepts.mean()],
        weights=with_mean_intercept(weights, design, x.means),
        resids=y.values[:, 0] - slopes @ x.values,
        freedom=int(design.counts.sum()) - len(slopes) - count_of_effects(design),
        intercepts=intercepts,
    )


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


def levels(design: Design) -> tuple[FloatArray, FloatArray]:
    """The regressors (N, K, T) and the outcome (N, 1, T) as they are, with zeros in the gaps."""
    regressors = stack(design.own.read(), design.market.read())
    return design.on_sample(regressors), design.on_sample(design.outcome.read())


def net_of_common(series: FloatArray, design: Design) -> FloatArray:
    """`series` (N, K, T) net of one intercept for all entities, and of any period effects."""
    counts = design.observed.sum(axis=0)
    if design.own.period_effects is not None:
        return design.on_sample(series - series.sum(axis=0) / counts)
    means = series.sum(axis=(0, 2))[:, None] / counts.sum()
    return design.on_sample(series - means * design.intercept)


def f_of_effects(design: Design, fit: LinearFit) -> tuple[float, int]:
    """The F statistic of fixed effects against one intercept, and its restrictions."""
    x, y = (net_of_common(each, design) for each in levels(design))
    pooled = np.sum((y[:, 0] - weighted_sum(cell_weights(x), y) @ x) ** 2)
    within = np.sum(fit.resids**2)
    common = 1 if design.own.period_effects is None else design.observed.shape[1]
    restrictions = count_of_effects(design) - common
    with np.errstate(divide="ignore", invalid="ignore"):
        return float((pooled - within) / restrictions / (within / fit.freedom)), restrictions


def breusch_pagan(design: Design) -> float:
    """Their statistic, in Baltagi and Li's (1990) form for unbalanced panels, before squaring."""
    x, y = (net_of_common(each, design) for each in levels(design))
    resids = y[:, 0] - weighted_sum(cell_weights(x), y) @ x
    rows, pairs = design.counts.sum(), np.sum(design.counts * (design.counts - 1))
    with np.errstate(divide="ignore", invalid="ignore"):
        excess = np.sum(resids.sum(axis=1) ** 2) / np.sum(resids**2) - 1
        return float(rows / np.sqrt(2 * pairs) * excess)


def squared_correlations(design: Design, fitted: FloatArray) -> dict[str, float]:
    """Stata's three measures of fit, of the outcome with `fitted` (N, T) without entity effects."""
    found = correlations(design, design.outcome.read()[:, 0], fitted)
    return {name: value**2 for name, value in found.items()}


def correlations(design: Design, first: FloatArray, second: FloatArray) -> dict[str, float]:
    """Within entities, between them and overall. One is NaN if a series varies only by rounding."""
    pair, shares = np.array([first, second]), design.counts / design.counts.sum()
    means = np.einsum("knt,nt->kn", pair, design.observed) / design.counts
    pair -= means[..., None]
    pair *= design.observed
    within = pair.reshape(2, -1) @ pair.reshape(2, -1).T / design.counts.sum()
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
