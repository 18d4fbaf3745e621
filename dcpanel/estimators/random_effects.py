"""Pooled least squares and random effects. linearmodels estimates both, on our sample."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special

from dcpanel.checks.dynamics import stability
from dcpanel.checks.entity_effects import entity_effects
from dcpanel.checks.redundancy import without_redundant
from dcpanel.checks.trial import Trial
from dcpanel.checks.verdict import Check
from dcpanel.engine.design import Design
from dcpanel.engine.factors.defactoring import Defactoring
from dcpanel.engine.fits import least_squares
from dcpanel.engine.fits.random_effects import QuasiDemeaned, with_intercepts
from dcpanel.engine.linalg import RANK_TOLERANCE, norms
from dcpanel.errors import EstimationError
from dcpanel.estimators.least_squares import (
    LeastSquares,
    count_of_clusters,
    errors_step,
    kind_of_errors,
    pooled_solution,
    textbook_lines,
)
from dcpanel.explain import sources, steps
from dcpanel.explain.layout import Step
from dcpanel.inference.hypothesis import HypothesisTest
from dcpanel.inference.solution import NONE, RANDOM, Solution, SummaryText
from dcpanel.panel.model_data import ModelData
from dcpanel.panel.problem import Problem
from dcpanel.support.arrays import FloatArray
from dcpanel.support.findings import Notes
from dcpanel.support.progress import Progress


@dataclass(frozen=True)
class PooledLeastSquares(LeastSquares):
    """Fit one intercept and one set of slopes to all rows, by ordinary least squares.

    References
    ----------
    - Its test of entity effects: Breusch and Pagan (1980), Review of Economic Studies.
    """

    description = "pooled ordinary least squares"
    title: ClassVar[str] = "Pooled OLS"
    entity_effects: ClassVar[str] = NONE

    def periods_used(self, data: ModelData, factors: int) -> dict[str, int]:
        return {}

    def fit(
        self, problem: Problem, defactoring: Defactoring, notes: Notes, progress: Progress
    ) -> Solution:
        return self._solve(problem, defactoring, notes, None)

    def variant_of(self, solution: Solution) -> Solution:
        """Only the standard errors can differ, so the variance components are known."""
        problem, defactoring = solution.problem, solution.defactoring
        return self._solve(problem, defactoring, Notes(quiet=True), solution.statistics)

    def _solve(
        self,
        problem: Problem,
        defactoring: Defactoring,
        notes: Notes,
        components: dict[str, float] | None,
    ) -> Solution:
        regressors = least_squares.levels(problem.design)[0]
        means = regressors.sum(axis=2) / problem.design.counts[:, None]
        reason = "the time effects absorb it" if problem.time_effects else "it never varies"
        problem = without_redundant(problem, _varying(regressors, problem.design), notes, reason)
        estimated = self.estimated(problem)
        design, count = estimated.design, len(estimated.names)
        x, y = with_intercepts(design)
        if components is None:
            params, components = self._estimate(design, x, y)
        else:
            params = QuasiDemeaned.of(design, x, y, components).params()

        fitted = params @ x
        resids = y[:, 0] - fitted
        fit = QuasiDemeaned.of(design, x, y, components).at(params, count)
        if problem.time_effects:
            by_period = (params[count:] @ x[:, count:]).sum(axis=0) / design.observed.sum(axis=0)
            slopes = pd.Series(params[:count], estimated.names).reindex(problem.names).fillna(0)
            problem = replace(
                problem, design=problem.design.with_time_effects_of(by_period, slopes.to_numpy())
            )
        errors = fit.errors(design, self.vcov)
        return replace(
            pooled_solution(
                problem, defactoring, estimated.names, fit.params, errors, resids, means, None
            ),
            entity_effects=self.entity_effects,
            errors=self.stated_errors,
            statistics=self._statistics(design, fitted, fit.freedom, components),
            effects_test=_breusch_pagan(design),
        )

    def _estimate(
        self, design: Design, x: FloatArray, y: FloatArray
    ) -> tuple[FloatArray, dict[str, float]]:
        """The coefficients of `x` (N, K, T), and any variance components."""
        from linearmodels.panel import PooledOLS

        outcome, regressors, units = _as_frames(design, x, y)
        return PooledOLS(outcome, regressors, check_rank=False).fit().params.to_numpy() / units, {}

    def _statistics(
        self, design: Design, fitted: FloatArray, freedom: int, components: dict[str, float]
    ) -> dict[str, float]:
        outcome = design.outcome.read()[:, 0][design.observed]
        squares = float(np.sum((outcome - fitted[design.observed]) ** 2))
        total = float(np.sum((outcome - outcome.mean() * design.intercept) ** 2))
        return {
            "rsquared_overall": 1 - squares / total,
            "rsquared_adjusted": 1 - squares / freedom / total * (len(outcome) - design.intercept),
            "sigma_e": (squares / freedom) ** 0.5,
        }

    def checks_of_bias(self, trial: Trial) -> Iterator[Check]:
        yield entity_effects(trial.solution)
        yield from stability(trial.solution)
        reason = (
            'This estimator ignores latent factors. The checks of estimator="fe" look for them.'
        )
        yield Check.untested("more factors", reason)

    def summary_text(self, solution: Solution) -> SummaryText:
        effects = ["random entity"] * (self.entity_effects == RANDOM)
        effects += ["time"] * solution.problem.time_effects
        return SummaryText(
            self.title,
            kind_of_errors(solution),
            {"Effects": ", ".join(effects) or "none"},
            count_of_clusters(solution),
            textbook_lines(solution),
        )

    def explained(self, solution: Solution) -> Iterator[Step]:
        yield from self.estimation_steps(solution)
        if solution.problem.time_effects:
            yield steps.PERIOD_EFFECTS
        yield steps.no_factors("regressors")
        yield errors_step(solution)

    def estimation_steps(self, solution: Solution) -> Iterator[Step]:
        yield Step(
            "One regression was fitted to all rows, by ordinary least squares. The entities have "
            "no intercepts of their own, so differences between them inform the slopes too. If a "
            "lasting trait of an entity moves both a regressor and the outcome, they are biased."
        )


@dataclass(frozen=True)
class RandomEffects(PooledLeastSquares):
    """Fit common slopes by generalized least squares, with a random intercept for each entity.

    References
    ----------
    - Swamy and Arora (1972), Econometrica.
    - Baltagi and Chang (1994), Journal of Econometrics.
    """

    description = "random effects"
    title = "Random effects"
    entity_effects = RANDOM

    def _estimate(
        self, design: Design, x: FloatArray, y: FloatArray
    ) -> tuple[FloatArray, dict[str, float]]:
        from linearmodels.panel import RandomEffects

        outcome, regressors, units = _as_frames(design, x, y)
        try:
            fit = RandomEffects(outcome, regressors, check_rank=False).fit(small_sample=True)
        except (ValueError, ZeroDivisionError) as error:
            raise EstimationError(
                "Random effects needs more entities than coefficients, and entities with several "
                "periods, to estimate its two variances. In an unbalanced panel, time effects "
                'count as coefficients. Use fewer terms, or estimator="fe" or "ols".'
            ) from error
        between, within, share = map(float, fit.variance_decomposition)
        components = {"sigma_u": between**0.5, "sigma_e": within**0.5, "rho": share}
        return fit.params.to_numpy() / units, components

    def _statistics(
        self, design: Design, fitted: FloatArray, freedom: int, components: dict[str, float]
    ) -> dict[str, float]:
        shares = least_squares.squared_correlations(design, fitted)
        theta = float(np.median(QuasiDemeaned.theta(design, components)))
        return {**{f"rsquared_{k}": v for k, v in shares.items()}, **components, "theta": theta}

    def estimation_steps(self, solution: Solution) -> Iterator[Step]:
        yield Step(
            "Each entity was given a random intercept, which is assumed to be unrelated to the "
            "regressors. If it is related to them, the slopes are biased. The variances of those "
            "intercepts and of the other errors were estimated first.",
            (sources.RANDOM_EFFECTS,),
        )
        yield Step(
            "A share of each entity's mean was taken off every variable, and least squares was "
            f"run on the rest. The share is {solution.statistics['theta']:.2f} for the typical "
            "entity. It would be 0 in pooled least squares, and 1 in fixed effects."
        )


def _varying(regressors: FloatArray, design: Design) -> FloatArray:
    """Net of the intercept and any period effects. What those explain is exactly zero."""
    net = least_squares.net_of_common(regressors, design)
    before, after = (np.linalg.norm(norms(each), axis=0) for each in (regressors, net))
    return net * (after > RANK_TOLERANCE**1.5 * before)[:, None]


def _as_frames(design: Design, x: FloatArray, y: FloatArray) -> tuple[Any, Any, FloatArray]:
    """The sample for linearmodels, and the units in which all regressors have like sizes."""
    index = pd.MultiIndex.from_arrays(np.nonzero(design.observed))
    regressors = x.swapaxes(1, 2)[design.observed]
    units = np.sqrt(np.mean(regressors**2, axis=0))
    names = [f"x{k}" for k in range(len(units))]
    outcome = pd.Series(y[:, 0][design.observed], index, name="y")
    return outcome, pd.DataFrame(regressors / units, index, names), units


def _breusch_pagan(design: Design) -> HypothesisTest:
    name, null = "Breusch-Pagan test", "there are no entity effects"
    root = least_squares.breusch_pagan(design)
    if not np.isfinite(root):
        return HypothesisTest(name, null, reason="It needs entities with several periods.")
    # A variance cannot be negative, so only one sign speaks against the null.
    stat = max(root, 0.0) ** 2
    pval = float(special.ndtr(-root)) if root > 0 else 1.0
    return HypothesisTest(name, null, stat, None, pval, symbol="chibar2(01)")
