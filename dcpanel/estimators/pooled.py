"""Pooled slopes: the two-stage defactored IV of Norkutė, Sarafidis, Yamagata and Cui (2021)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from dcpanel.checks.identification import check_identification, check_instruments, without_absorbed
from dcpanel.engine.blocks import on_all_periods
from dcpanel.engine.breaks.linear import Linear
from dcpanel.engine.design import Design
from dcpanel.engine.factors.defactoring import Defactoring
from dcpanel.engine.factors.extraction import FactorRule
from dcpanel.engine.fits.pooled import PooledFit, fit_pooled
from dcpanel.engine.linalg import end_to_end, least_squares_weights
from dcpanel.errors import DcpanelError
from dcpanel.estimators.base import Estimator, jackknife_setting, option
from dcpanel.estimators.least_squares import errors_step, kind_of_errors, pooled_solution
from dcpanel.explain import sources, steps
from dcpanel.explain.layout import Step
from dcpanel.formula.spec import ModelFormula, Term
from dcpanel.inference.hypothesis import HypothesisTest
from dcpanel.inference.solution import HANSEN, Solution, SummaryText
from dcpanel.panel.model_data import ModelData
from dcpanel.panel.problem import Problem
from dcpanel.support.findings import Notes
from dcpanel.support.progress import Progress
from dcpanel.support.wording import counted, significant


@dataclass(frozen=True)
class Pooled(Estimator):
    """Fit one set of slopes for all entities, with any instruments defactored.

    References
    ----------
    - Norkutė, Sarafidis, Yamagata and Cui (2021), Journal of Econometrics.
    """

    description = "common slopes"
    with_averages = "ccep"
    with_own_slopes = "mg"

    first_stage: bool = option(False, "stop at the first stage", (False, True))
    error_factors: int | None = option(None, "the number of factors in the errors", int)
    jackknife: bool = option(False, "remove the short-panel bias of least squares", (False, True))

    def check_formula(self, formula: ModelFormula) -> None:
        super().check_formula(formula)
        if self.jackknife and formula.instruments:
            raise DcpanelError(
                "jackknife=True is for least squares; with weak instruments it fails. Remove it."
            )

    def make_room(self, data: ModelData, uses: dict[str, int]) -> bool:
        return data.sample.require_periods(uses, halves=self.jackknife)

    def periods_used(self, data: ModelData, factors: int) -> dict[str, int]:
        market = len(data.market) if data.sets else 0
        return {"factor": factors, "intercept": data.formula.intercept, "market term": market}

    def check_common(self, term: Term, data: ModelData) -> None:
        if not self.time_effects:  # which absorb it, and then it is dropped
            super().check_common(term, data)

    def fit(
        self, problem: Problem, defactoring: Defactoring, notes: Notes, progress: Progress
    ) -> Solution:
        design = problem.design
        fit = self._fit(design, defactoring, progress)
        problem = without_absorbed(problem, fit.absorbed, notes)
        check_identification(problem, fit.identified[None], notes, is_pooled=True)
        check_instruments(problem, fit.instruments_kept[None], notes)
        if len(fit.intercepts) < 2:
            raise DcpanelError("Clustered errors need two entities. For one, use estimator='mg'.")
        if not fit.error_factors.converged:
            notes.warn(
                "The iterations that estimate the errors' factors across the gaps did not settle.",
                "Try fewer factors.",
            )

        n_instruments = int(fit.instruments_kept.sum()) if design.sets else 0
        intercepts = fit.intercepts if design.intercept else None
        solution = pooled_solution(
            problem,
            defactoring,
            problem.names,
            fit.params,
            fit.errors,
            fit.resids,
            fit.means,
            intercepts,
        )
        solution = replace(
            solution,
            n_instruments=n_instruments,
            jackknifed=self.jackknife,
            fitted_factors=fit.error_factors,
            j_stat=_hansen(fit.j_stat, n_instruments - len(problem.slopes)),
        )
        return replace(solution, statistics=_variance_parts(solution))

    def _fit(self, design: Design, defactoring: Defactoring, progress: Progress) -> PooledFit:
        rule = FactorRule.joint([each.rule for each in design.sets])
        if self.error_factors is not None:
            rule = rule.fixed(self.error_factors)
        return fit_pooled(
            design,
            defactoring,
            progress,
            error_rule=rule,
            first_stage=self.first_stage,
            vcov=self.vcov,
            jackknife=self.jackknife,
        )

    def linear(self, solution: Solution) -> Linear:
        design, plain = solution.problem.design, replace(self, vcov="mean_group", jackknife=False)
        fit = plain._fit(design, solution.defactoring, Progress())
        count, (entities, periods) = design.own.count + design.market.count, design.observed.shape
        parts = [on_all_periods(each[:, :count], block, periods) for block, each in fit.weights]
        fitted = least_squares_weights(end_to_end(design.by_entity(parts))[None])[0]
        own = fitted.reshape(count, entities, periods).swapaxes(0, 1)[:, : design.own.count]
        slopes = solution.slopes_in_engine_order()[None]
        return Linear(own, design.market.read()[0], solution.resids, slopes, design.observed, True)

    def summary_text(self, solution: Solution) -> SummaryText:
        parts = (f"{name} = {significant(value)}" for name, value in solution.statistics.items())
        return SummaryText(
            self._title(solution),
            kind_of_errors(solution),
            settings={
                "Stage": "first" if self.first_stage else "second",
                **jackknife_setting(self.jackknife),
            },
            figures={"Factors in errors": str(solution.error_factors.count)},
            remarks=[f"{', '.join(parts)} (variance share of factors)", repr(solution.j_stat)],
        )

    def _title(self, solution: Solution) -> str:
        """Without instruments the entities' intercepts make it fixed effects, so it says that."""
        design = solution.problem.design
        if design.sets:
            return "Pooled defactored IV"
        method = "Fixed effects" if design.intercept else "No-intercept least-squares"
        return f"Defactored {method.lower()}" if self._removed_from_errors(solution) else method

    def allows_for_factors(self, solution: Solution) -> bool:
        return solution.defactoring.most > 0 or self._removed_from_errors(solution) > 0

    def factor_steps(self, solution: Solution) -> Iterator[Step]:
        # Factors that only the second stage removes are explained with that stage.
        if solution.defactoring.most or not self._removed_from_errors(solution):
            yield from super().factor_steps(solution)

    def estimation_steps(self, solution: Solution) -> Iterator[Step]:
        has_instruments = bool(solution.problem.design.sets)
        method = "two-stage least squares (2SLS)" if has_instruments else "least squares"
        yield Step(f"One set of slopes was estimated from all entities' rows, by {method}.")
        factors = self._removed_from_errors(solution)
        if factors:
            cleaned = "instruments" if has_instruments else "regressors"
            yield Step(
                "The residuals were searched for latent factors, which are unobserved series that "
                "move many entities at once. To stand for those, the fit took "
                f"{counted(factors, 'principal component')} of the residuals out of the {cleaned}, "
                "and estimated the slopes again.",
                (sources.DEFACTORED_IV,),
            )
        if not self.first_stage and solution.n_instruments > len(solution.problem.slopes):
            yield Step(
                "The final slopes come from the generalized method of moments (GMM), which gives "
                "more weight to the more precise instruments."
            )
        if solution.jackknifed:
            yield steps.jackknife(solution)
        yield errors_step(solution)

    def _removed_from_errors(self, solution: Solution) -> int:
        """The number of the residuals' factors that the second stage takes out."""
        if self.first_stage or solution.fitted_factors is None:
            return 0
        return solution.fitted_factors.count


def _variance_parts(solution: Solution) -> dict[str, float]:
    nobs = solution.problem.design.counts.sum()
    total, own = (float(np.sum(u**2) / nobs) for u in (solution.resids, solution.defactored))
    shared = max(total - own, 0.0)
    return {"sigma_f": shared**0.5, "sigma_e": own**0.5, "rho": shared / total if total else np.nan}


def _hansen(stat: float, df: int) -> HypothesisTest:
    test = HypothesisTest(*HANSEN)
    if df <= 0:
        return replace(test, df=0, reason="The model is exactly identified.")
    if np.isnan(stat):
        return replace(test, df=df, reason="It needs more entities than instruments.")
    return replace(test, stat=stat, df=df, pval=float(special.chdtrc(df, stat)))
