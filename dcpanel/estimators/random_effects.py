"""Pooled least squares and random effects, and Mundlak's test of them against fixed effects.

Random effects is least squares once a share theta of each entity's means is taken off. Pooled least
squares is the case of theta = 0.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from dcpanel.engine.covariance.standard_errors import ONE_WAY, Fit, standard_errors
from dcpanel.engine.covariance.student import JointTest, joint_test
from dcpanel.engine.design import FLAT, Columns, Design
from dcpanel.engine.effects import Absorber, Effects
from dcpanel.engine.factors.defactoring import Defactoring
from dcpanel.engine.least_squares import (
    count_of_effects,
    levels,
    linear_fit,
    pooled_resids,
    squared_correlations,
    weighted_sum,
)
from dcpanel.engine.linalg import (
    cell_weights,
    end_to_end,
    least_squares_weights,
    norms,
    orthonormalize,
    project_out,
    stack,
)
from dcpanel.errors import EstimationError
from dcpanel.estimators.identification import without_redundant
from dcpanel.estimators.method import RANDOM, Method
from dcpanel.estimators.solution import Solution
from dcpanel.hypothesis import HypothesisTest
from dcpanel.panel.problem import INTERCEPT, Problem
from dcpanel.support.arrays import FloatArray, IntArray
from dcpanel.support.findings import Notes
from dcpanel.support.wording import arg

_NEGLIGIBLE = 1e-6  # of a redundant regressor, for another to count as a part of it


def quasi_demeaned(
    method: Method, problem: Problem, defactoring: Defactoring, notes: Notes
) -> Solution:
    design, raw = problem.design, levels(problem.design)
    series, origins = _centered(design, raw)
    absorber = _absorber(design, np.zeros(len(raw)))
    net = absorber.net(series)
    reason = "the other effects absorb it" if design.absorbed else "it never varies"
    reason = "the time effects absorb it" if design.time_effects else reason
    problem = without_redundant(problem, net[:, :-1], notes, reason)
    estimated = problem.without_absorbed()
    if estimated is not problem:
        is_kept = np.append(np.isin(list(problem.terms), list(estimated.terms)), True)
        series, origins, net = series[:, is_kept], origins[is_kept], net[:, is_kept]
    design, is_random = estimated.design, method.estimator.effects == RANDOM
    components = _variance_components(design) if is_random else {}
    theta = _theta(design, components)
    absorber = _absorber(design, theta) if is_random else absorber
    fit, resids = _least_squares(design, series, origins, absorber, theta)
    fitted = raw[:, -1] - resids
    effects_test = None
    if not (design.absorbed or method.weights):
        effects_test = _breusch_pagan(pooled_resids(net) if is_random else resids, design.counts)
    if is_random:
        shares = {f"rsquared_{k}": v for k, v in squared_correlations(design, fitted).items()}
        statistics = {**shares, **components, "theta": float(np.median(theta))}
    else:
        statistics = _measures_of_fit(fit)
    if design.time_effects:
        params = pd.Series(fit.estimate.params, estimated.names)
        slopes = params.reindex(list(problem.terms), fill_value=0.0).to_numpy()
        rest = (fitted - slopes @ raw[:, :-1]).sum(axis=0) / design.observed.sum(axis=0)
        effects = rest - params.get(INTERCEPT, 0.0)
        problem = replace(problem, design=problem.design.with_time_effects_of(effects, slopes))
    return Solution.of_pooled(
        method,
        problem,
        defactoring,
        estimated.names,
        fit,
        resids=resids,
        means=np.einsum("nkt->nk", raw[:, :-1]) / design.counts[:, None],
        statistics=statistics,
        effects_test=effects_test,
    )


def _absorber(design: Design, theta: FloatArray) -> Absorber:
    """For the one intercept, and any period effects and absorbed dummies."""
    entities, periods = design.observed.shape
    groups = np.zeros((entities, int(design.intercept), periods), int)
    effects = design.absorbed or Effects(groups, np.zeros((entities, 0, periods)))
    return Absorber(
        effects,
        design.observed,
        intercept=True,
        time_effects=design.time_effects,
        theta=theta,
        roots=design.roots,
    )


def _centered(design: Design, raw: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The design's `levels`, which are `raw`, less their overall means, and those means.

    An origin far from the data, as a calendar year has, then cannot pass for collinearity.
    """
    has_level = design.intercept or design.time_effects or bool(design.absorbed)
    means = raw.sum(axis=0).sum(axis=1) / design.counts.sum() * has_level
    series = design.on_sample(raw - means[:, None])
    series[:, np.abs(series).max(axis=0).max(axis=1) <= FLAT * np.abs(means)] = 0.0
    return design.weighted(series), means


def _least_squares(
    design: Design, series: FloatArray, means: FloatArray, absorber: Absorber, theta: FloatArray
) -> tuple[Fit, FloatArray]:
    """The fit of the `_centered` series, and its residuals with the entities' effects left in."""
    effects = absorber.of_groups(series)
    net = absorber.net_of_own(series - effects)
    weights = cell_weights(net[:, :-1])
    params = weighted_sum(weights, net[:, -1:])
    combination, rows = np.r_[-params, 1.0], int(design.counts.sum())
    freedom = rows - len(params) - absorber.count
    if design.intercept:  # it is the mean of the effects over all rows
        even = np.sqrt(design.row_weights)[:, None] / (rows * (1 - theta[:, None, None]) ** 2)
        origins = means + np.einsum("nkt->k", design.weighted(effects)) / rows
        of_level = absorber.net_of_own(absorber.of_groups(even))
        weights = stack(weights, of_level - origins[None, None, :-1] @ weights)
        params = np.r_[params, combination @ origins]
    fit = linear_fit(design, params, weights, combination @ net, freedom)
    return fit, design.unweighted(combination @ (series - effects))


class _Split:
    """The variables' parts within the entities and between them, each net of the other effects."""

    def __init__(self, design: Design) -> None:
        fixed = replace(design.with_period_effects(), intercept=True)
        fixed = fixed.without_period_effects() if design.time_effects else fixed
        x, y = (each.values for each in fixed.centered())
        series = _centered(design, levels(design))[0]
        self.lengths, self.x = norms(end_to_end(series[:, :-1])), x
        self.to_within = cell_weights(x, self.lengths[None])
        self.slopes = weighted_sum(self.to_within, y)
        self.resids = y[:, 0] - self.slopes @ x
        self.is_known = np.asarray(self.to_within.any(axis=(0, 2)))
        self.freedom = int(design.counts.sum() - count_of_effects(fixed) - self.is_known.sum())
        self._means = np.einsum("nkt->kn", series) / design.counts
        self._dummies = _absorber(design, np.zeros(len(x))).entity_means()

    def between(self, roots: FloatArray, order: IntArray) -> tuple[FloatArray, ...]:
        """The regression of the entities' means times `roots` (N,), with the regressors in `order`.

        Returns its weights (K, N), slopes and residuals, and each entity's leverage.
        """
        effects = orthonormalize((self._dummies * roots)[None])
        net = project_out(effects, (self._means * roots)[None])[0]
        scale = self.lengths[order] * np.sqrt(np.sum(roots**2) / self.resids.size)
        weights = np.zeros(net[:-1].shape)
        weights[order] = least_squares_weights(net[order][None], scale[None])[0]
        slopes = weights @ net[-1]
        leverage = (effects[0] ** 2).sum(axis=0) + (weights * net[:-1]).sum(axis=0)
        return weights, slopes, net[-1] - slopes @ net[:-1], leverage


def _variance_components(design: Design) -> dict[str, float]:
    """Swamy and Arora's (1972), in Baltagi and Chang's (1994) form for unbalanced panels."""
    split, counts = _Split(design), design.counts
    *_, resids, leverage = split.between(np.sqrt(counts), np.arange(len(split.slopes)))
    spare = round(len(counts) - leverage.sum())
    if min(split.freedom, spare) < 1:
        raise EstimationError(
            "Random effects needs more entities than coefficients, and entities with several "
            "periods, to estimate its two variances. In an unbalanced panel, time effects count "
            f'as coefficients. Use fewer terms, or {arg(estimator="fe")} or "ols".'
        )
    within = float(np.sum(split.resids**2)) / split.freedom
    between = max(float((resids @ resids - spare * within) / (counts @ (1 - leverage))), 0.0)
    share = between / (between + within) if between else 0.0
    return {"sigma_u": between**0.5, "sigma_e": within**0.5, "rho": share}


def _theta(design: Design, components: Mapping[str, float]) -> FloatArray:
    """Each entity's share. It stays below 1, at which the intercept would be lost."""
    if not components.get("sigma_u"):
        return np.zeros(len(design.counts))
    between, within = components["sigma_u"] ** 2, components["sigma_e"] ** 2
    return np.minimum(1 - np.sqrt(within / (design.counts * between + within)), 1 - 1e-4)


def _measures_of_fit(fit: Fit) -> dict[str, float]:
    design = fit.design
    outcome, squares = design.outcome.read()[:, 0][design.observed], float(np.sum(fit.resids**2))
    weights = design.row_weights[design.observed]
    total = float(weights @ (outcome - np.mean(weights * outcome) * design.intercept) ** 2)
    variance = squares / max(fit.freedom, 1)
    return {
        "rsquared_overall": 1 - squares / total,
        "rsquared_adjusted": 1 - variance / total * (len(outcome) - design.intercept),
        "sigma_e": variance**0.5,
    }


def _breusch_pagan(resids: FloatArray, counts: IntArray) -> HypothesisTest:
    """Of pooled least squares' `resids`, in Baltagi and Li's (1990) form for unbalanced panels."""
    name, null = "Breusch-Pagan test", "there are no entity effects"
    with np.errstate(divide="ignore", invalid="ignore"):
        excess = np.sum(resids.sum(axis=1) ** 2) / np.vdot(resids, resids) - 1
        root = float(counts.sum() / np.sqrt(2 * counts @ (counts - 1)) * excess)
    if not np.isfinite(root):
        return HypothesisTest(name, null, reason="It needs entities with several periods.")
    # A variance cannot be negative, so only one sign speaks against the null.
    stat = max(root, 0.0) ** 2
    pval = float(special.ndtr(-root)) if root > 0 else 1.0
    return HypothesisTest(name, null, stat, None, pval, symbol="chibar2(01)")


@dataclass(frozen=True)
class Mundlak:
    """Mundlak's (1978) regression, which comes to the within slopes less the between slopes."""

    terms: list[str]  # the slopes that both estimate, and in which they can differ
    fixed: FloatArray  # their fixed-effects estimates
    test: JointTest | None  # None if the clusters are too few for so many terms

    @classmethod
    def of(
        cls, solution: Solution, clusters: IntArray | None = None, kind: str = ONE_WAY
    ) -> Mundlak:
        """With errors of that `kind`. Any `clusters` (N, T) take the place of the entities."""
        problem = solution.problem.without_absorbed()
        design = replace(problem.design, clusters=clusters)
        fit, tested, fixed = _within_less_between(design, _theta(design, solution.statistics))
        terms = [problem.names[k] for k in tested]
        groups = len(design.counts if clusters is None else np.unique(clusters[design.observed]))
        if not 0 < len(tested) < groups or fit.freedom < 1:
            return cls(terms, fixed, None)
        cov, df, *_ = standard_errors(fit, kind)
        test = joint_test(fit.estimate.params, cov, df, is_classical=False)
        return cls(terms, fixed, None if np.isnan(test.stat) else test)


def _within_less_between(design: Design, theta: FloatArray) -> tuple[Fit, IntArray, FloatArray]:
    """The fit of those differences, which slopes they are of, and the within slopes.

    A slope is not tested if fixed effects mixes it up with another, as it does with age and the
    years' dummies. What all entities share has different means only through gaps, so says nothing.
    """
    split, roots = _Split(design), np.sqrt(design.counts)
    lengths, is_known = split.lengths, split.is_known
    mixed = np.abs(end_to_end(split.to_within) @ end_to_end(split.x[:, ~is_known]).T)
    is_pure = is_known & (mixed * lengths[:, None] < _NEGLIGIBLE * lengths[~is_known]).all(axis=1)
    is_tested = is_pure & ~design.is_shared
    order = np.argsort(is_tested, kind="stable")
    to_between, slopes, resids, leverage = split.between(roots * (1 - theta), order)
    tested = np.flatnonzero(is_tested & to_between.any(axis=1))
    weights = design.on_sample(split.to_within - (to_between / roots).T[..., None])[:, tested]
    resids = split.resids + (resids / roots)[:, None] * design.observed
    # The errors take the differences for the design's only regressors.
    own = replace(design.own, values=weights, periods=slice(None))
    design = replace(design, own=own, market=Columns.common(design.market.read()[0, :0]))
    freedom = min(split.freedom, round(len(roots) - leverage.sum()))
    fit = linear_fit(design, (split.slopes - slopes)[tested], weights, resids, freedom)
    return fit, tested, split.slopes[tested]
