"""Fixed effects: common slopes by least squares, with an intercept for each entity."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from dcpanel.checks.redundancy import without_redundant
from dcpanel.engine.breaks.linear import Linear
from dcpanel.engine.factors.defactoring import Defactoring
from dcpanel.engine.fits import least_squares
from dcpanel.engine.fits.least_squares import LinearFit
from dcpanel.errors import DcpanelError
from dcpanel.estimators.base import jackknife_setting, option
from dcpanel.estimators.least_squares import (
    LeastSquares,
    count_of_clusters,
    errors_step,
    kind_of_errors,
    pooled_solution,
    textbook_lines,
)
from dcpanel.estimators.pooled import Pooled
from dcpanel.explain import steps
from dcpanel.explain.layout import Step
from dcpanel.formula.spec import ModelFormula, Term
from dcpanel.inference.hypothesis import HypothesisTest
from dcpanel.inference.solution import Solution, SummaryText
from dcpanel.panel.absorbed import Shapes
from dcpanel.panel.model_data import ModelData
from dcpanel.panel.problem import Problem
from dcpanel.support.findings import Notes
from dcpanel.support.progress import Progress


@dataclass(frozen=True)
class FixedEffects(LeastSquares):
    """Fit common slopes by least squares, with an intercept for each entity and no factors.

    References
    ----------
    - Mundlak (1961), Journal of Farm Economics.
    """

    description = "fixed effects"
    with_averages = "ccep"
    with_own_slopes = "mg"
    dates_breaks_by_least_squares = True

    jackknife: bool = option(False, "remove the short-panel bias of least squares", (False, True))

    def check_formula(self, formula: ModelFormula) -> None:
        super().check_formula(formula)
        if not formula.intercept:
            raise DcpanelError(
                "The fixed effects are the intercepts, which this formula removes. Keep them, or "
                'use estimator="ols".'
            )

    def to_absorb(self, shapes: Shapes) -> tuple[Term, ...]:
        return shapes.to_absorb(bool(self.time_effects))

    def periods_used(self, data: ModelData, factors: int) -> dict[str, int]:
        return {"intercept": 1, "own slope": data.effects.slopes.shape[1] if data.effects else 0}

    def make_room(self, data: ModelData, uses: dict[str, int]) -> bool:
        return data.sample.require_periods(uses, halves=self.jackknife)

    def fit(
        self, problem: Problem, defactoring: Defactoring, notes: Notes, progress: Progress
    ) -> Solution:
        solution, fit = self._solve(problem, defactoring, notes)
        problem = solution.problem.without_absorbed()
        if problem.design.absorbed or self.jackknife:  # the textbook's figures are for neither
            return solution
        return replace(
            solution, statistics=_statistics(problem, fit), effects_test=_f_test(problem, fit)
        )

    def refit(self, problem: Problem, defactoring: Defactoring) -> Solution:
        if problem.design.sets or problem.design.averages is not None:  # which a check has added
            return Pooled(vcov=self.vcov, jackknife=self.jackknife).refit(problem, defactoring)
        return self._solve(problem, defactoring, Notes(quiet=True))[0]

    def _solve(
        self, problem: Problem, defactoring: Defactoring, notes: Notes
    ) -> tuple[Solution, LinearFit]:
        x, y = problem.design.centered()
        problem = without_redundant(problem, x.values, notes)
        estimated, means = self.estimated(problem), x.means
        if len(estimated.terms) < len(problem.terms):
            x, y = estimated.design.centered()
        fit = least_squares.fit_within(estimated.design, x, y, self.jackknife)
        errors = fit.errors(estimated.design, self.vcov)
        solution = pooled_solution(
            problem,
            defactoring,
            estimated.names,
            fit.params,
            errors,
            fit.resids,
            means,
            fit.intercepts,
        )
        return replace(solution, jackknifed=self.jackknife, errors=self.stated_errors), fit

    def linear(self, solution: Solution) -> Linear:
        design = solution.problem.design
        if design.absorbed:
            return super().linear(solution)
        own = design.centered()[0].values[:, : design.own.count]
        slopes = solution.slopes_in_engine_order()[None]
        return Linear(own, design.market.read()[0], solution.resids, slopes, design.observed, True)

    def summary_text(self, solution: Solution) -> SummaryText:
        return SummaryText(
            "Fixed effects",
            kind_of_errors(solution),
            jackknife_setting(self.jackknife),
            count_of_clusters(solution),
            textbook_lines(solution),
        )

    def estimation_steps(self, solution: Solution) -> Iterator[Step]:
        yield Step(
            "One set of slopes was estimated from all entities' rows, by least squares. With an "
            "intercept for each entity, this is the fixed-effects estimator."
        )
        if solution.jackknifed:
            yield steps.jackknife(solution)
        yield errors_step(solution)


def _statistics(problem: Problem, fit: LinearFit) -> dict[str, float]:
    """Those of Stata's xtreg."""
    design, intercepts = problem.design, fit.intercepts
    assert intercepts is not None
    fitted = design.outcome.read()[:, 0] - fit.resids - intercepts[:, None]
    effects = np.broadcast_to(intercepts[:, None], fitted.shape)
    between = float(intercepts.var(ddof=1)) if len(intercepts) > 1 else np.nan
    within = float(np.sum(fit.resids**2)) / fit.freedom
    shares = least_squares.squared_correlations(design, fitted)
    return {
        **{f"rsquared_{name}": value for name, value in shares.items()},
        "sigma_u": between**0.5,
        "sigma_e": within**0.5,
        "rho": between / (between + within) if between + within else np.nan,
        "corr_u_xb": least_squares.correlations(design, effects, fitted)["overall"],
    }


def _f_test(problem: Problem, fit: LinearFit) -> HypothesisTest:
    name, null = "Classical F test", "all entities have one intercept"
    stat, df = least_squares.f_of_effects(problem.design, fit)
    if not df:
        return HypothesisTest(name, null, reason="It needs two entities.")
    pval = float(special.fdtrc(df, fit.freedom, max(stat, 0)))
    return HypothesisTest(name, null, stat, None, pval, symbol=f"F({df}, {fit.freedom})")
