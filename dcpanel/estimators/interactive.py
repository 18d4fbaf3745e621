"""Interactive fixed effects (Bai 2009): slopes and latent factors by least squares, together."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from dcpanel.checks.dynamics import stability
from dcpanel.checks.factors import one_more_factor
from dcpanel.checks.pooling import pooling
from dcpanel.checks.redundancy import without_redundant
from dcpanel.checks.short_panel import analytical_correction
from dcpanel.checks.trial import Trial
from dcpanel.checks.verdict import Check
from dcpanel.engine.design import Columns, Design
from dcpanel.engine.effects import Effects, is_nested
from dcpanel.engine.factors.defactoring import Defactoring
from dcpanel.engine.fits.interactive import (
    FEEDBACK,
    MOST_FACTORS,
    fit_interactive,
    room_for_factors,
)
from dcpanel.engine.linalg import stack
from dcpanel.errors import DataError, EstimationError
from dcpanel.estimators.base import option
from dcpanel.estimators.least_squares import (
    LeastSquares,
    count_of_clusters,
    errors_step,
    kind_of_errors,
    pooled_solution,
)
from dcpanel.explain import sources, steps
from dcpanel.explain.layout import Step
from dcpanel.formula.spec import ModelFormula, Term
from dcpanel.inference.solution import Solution, SummaryText
from dcpanel.panel.absorbed import Shapes
from dcpanel.panel.inspection import refuse_partly_common
from dcpanel.panel.meaning.lags import LagStructure
from dcpanel.panel.model_data import ModelData
from dcpanel.panel.problem import Problem
from dcpanel.support.arrays import FloatArray
from dcpanel.support.findings import Notes, caution
from dcpanel.support.progress import Progress
from dcpanel.support.wording import counted, listing, significant

_UNSETTLED = caution(
    "The search for the slopes and factors did not converge, so the estimates depend on where it "
    "stopped.",
    "Lower error_factors, or use a subset with fewer gaps.",
)


@dataclass(frozen=True)
class InteractiveEffects(LeastSquares):
    """Fit common slopes, latent factors and each entity's loadings on them, by least squares.

    Market terms and entity trends are factors that are known. Each entity has its own coefficient
    on them, which is not reported.

    References
    ----------
    - Bai (2009), Econometrica.
    - Moon and Weidner (2015), Econometrica; and (2017), Econometric Theory.
    """

    description = "interactive fixed effects"
    refuses: ClassVar[dict[str, str]] = {
        "first_stage": "It has only one stage.",
        "jackknife": "It corrects that bias by a formula.",
    }

    error_factors: int | None = option(None, "the number of factors in the errors", int)
    bias_correction: bool = option(True, "correct the bias of a finite panel", (True, False))

    def check_formula(self, formula: ModelFormula) -> None:
        # Time effects take only the mean of a market term's coefficients.
        LeastSquares.check_formula(replace(self, time_effects=False), formula)
        if not formula.own:
            raise DataError('Interactive effects need a term outside market(). Use estimator="mg".')

    def to_absorb(self, shapes: Shapes) -> tuple[Term, ...]:
        return tuple(term for term in shapes.formula.own if shapes.is_trend(term))

    def check_common(self, term: Term, data: ModelData) -> None:
        refuse_partly_common(term, data)
        raise DataError(
            f"{term.label} is the same for all entities in each period, so it cannot be told from "
            f"a latent factor. Write market({term.label}), or for period dummies time_effects=True."
        )

    def periods_used(self, data: ModelData, factors: int) -> dict[str, int]:
        return {
            "factor": self.error_factors or 0,
            "intercept": data.formula.intercept,
            "market term": len(data.market),
            "own slope": data.effects.slopes.shape[1] if data.effects else 0,
        }

    def lay_out(self, data: ModelData, factors: int) -> Problem:
        problem = super().lay_out(data, factors)
        design = problem.design
        if not design.market.count:
            return problem
        none = np.zeros((len(design.counts), 0, len(problem.periods)))
        slopes = stack(design.absorbed.slopes if design.absorbed else none, design.market.read())
        effects = Effects(none.astype(int), slopes, with_market=True)
        return replace(problem, design=replace(design, absorbed=effects))

    def fit(
        self, problem: Problem, defactoring: Defactoring, notes: Notes, progress: Progress
    ) -> Solution:
        problem = replace(problem, design=replace(problem.design, averages=None))  # in a refit
        if market := problem.market_names:
            notes.add(
                f"Each entity has its own coefficient on {listing(market)}. Those cannot be told "
                "from its loadings, so they are not shown."
            )
            problem = replace(
                problem, typed_order=[n for n in problem.typed_order if n not in market]
            )
        regressors = problem.design.centered()[0]
        problem = without_redundant(problem, regressors.values, notes)
        estimated = self.estimated(problem)
        design, room = estimated.design, room_for_factors(estimated.design)
        if (self.error_factors or 0) > room:
            raise EstimationError(
                f"These {len(design.counts):,} entities and {len(problem.periods):,} periods have "
                f"room for at most {counted(room, 'factor')}. Lower error_factors."
            )
        is_dynamic = bool(LagStructure(problem).past_of_outcome)
        found = fit_interactive(
            design, self.error_factors, is_dynamic, self.bias_correction, progress
        )
        fit, factors = found.fit, found.factors
        if lost := [n for k, n in enumerate(estimated.terms) if not fit.weights[:, k].any()]:
            raise EstimationError(
                f"The factors take up all of {listing(lost)}, which is one series times its "
                'loadings. Use estimator="fe", or fewer factors.'
            )

        fit = replace(fit, resids=self._for_errors(design, fit.resids, factors.count))
        errors = fit.errors(design, self.vcov)
        final = problem.design
        if factors.count:
            final = replace(final, averages=Columns.common(factors.vectors))
        if problem.time_effects:
            assert final.outcome.period_effects is not None
            effects = final.outcome.period_effects + found.periods
            final = replace(final, outcome=replace(final.outcome, period_effects=effects))
        solution = pooled_solution(
            replace(problem, design=final),
            defactoring,
            estimated.names,
            fit.params,
            errors,
            found.resids,
            regressors.means,
            fit.intercepts,
        )
        solution = replace(
            solution,
            fitted_factors=factors,
            corrections=found.corrections,
            errors=self.stated_errors,
        )
        _warn_of_the_search(solution, found.rival, notes)
        return solution

    def _for_errors(self, design: Design, resids: FloatArray, factors: int) -> FloatArray:
        """The residuals as the standard errors use them."""
        if self.vcov == "classical":  # R's phtt takes the variance about each entity's own mean
            return resids - (resids.sum(axis=1) / design.counts)[:, None] * design.observed
        entities = np.nonzero(design.observed)[0]
        if design.clusters is not None and not is_nested(
            entities, design.clusters[design.observed]
        ):
            return resids
        # Each period's factors are fitted across the entities, which shrinks their residuals.
        present = design.observed.sum(axis=0)
        return resids * np.sqrt(
            present / np.maximum(present - factors - bool(self.time_effects), 1)
        )

    def checks_of_bias(self, trial: Trial) -> Iterator[Check]:
        if not trial.solution.error_factors.converged:
            yield Check.failing("convergence", _UNSETTLED)
            return  # the other checks would compare estimates that are still moving
        yield one_more_factor(trial)
        yield from analytical_correction(trial, self.bias_correction)
        yield from stability(trial.solution)
        if not LagStructure(trial.problem).past_of_outcome:  # whose own slopes would be biased
            yield from pooling(trial, "cce")

    def summary_text(self, solution: Solution) -> SummaryText:
        how = "fixed" if self.error_factors is not None else "Onatski's"
        return SummaryText(
            "Interactive fixed effects",
            kind_of_errors(solution),
            {
                "Bias correction": "analytical" if self.bias_correction else "none",
                "Factor count": how,
            },
            {"Number of factors": str(solution.error_factors.count), **count_of_clusters(solution)},
        )

    def allows_for_factors(self, solution: Solution) -> bool:
        return solution.error_factors.count > 0

    def factor_steps(self, solution: Solution) -> Iterator[Step]:
        count = counted(solution.error_factors.count, "factor")
        if self.error_factors is not None:
            yield Step(f"{steps.LATENT_FACTOR} You set the model to have {count}.")
            return
        yield Step(
            f"{steps.LATENT_FACTOR} Factors were added to the model one at a time, up to "
            f"{MOST_FACTORS}, while an eigenvalue of the residuals stood clear of the noise. That "
            f"gave {count}.",
            (sources.EDGE,),
        )

    def estimation_steps(self, solution: Solution) -> Iterator[Step]:
        is_dynamic = bool(LagStructure(solution.problem).past_of_outcome)
        has_factors = solution.error_factors.count > 0
        if not has_factors:
            yield Step("One set of slopes was estimated from all entities' rows, by least squares.")
        else:
            yield Step(
                "One set of slopes, the factors and each entity's loadings on them were chosen "
                "together, to make the sum of squared residuals smallest. That sum can have "
                "several minima, so the search began from several points.",
                (sources.INTERACTIVE,),
            )
        if self.bias_correction and (has_factors or is_dynamic):
            cause = "unequal variances and autocorrelation"
            if is_dynamic:
                cause = f"regressors that follow the errors of the last {FEEDBACK} periods"
            yield Step(
                f"The slopes were corrected for their bias from {cause}.",
                (sources.INTERACTIVE_BIAS,),
            )
        yield errors_step(solution)


def _warn_of_the_search(solution: Solution, rival: FloatArray | None, notes: Notes) -> None:
    if not solution.error_factors.converged:
        notes.extend([_UNSETTLED])
    elif rival is not None and solution.corrections is not None:
        gaps = np.abs(rival - solution.corrections[0]) / solution.std_errors[: len(rival)]
        if gaps.max() > 2:
            term = solution.problem.slopes[int(gaps.argmax())]
            notes.warn(
                f"Other factors fit almost as well, and give {term} a slope of "
                f"{significant(rival[gaps.argmax()], 3)}. The standard errors do not show that.",
                "See how the estimates depend on error_factors.",
                term,
            )
