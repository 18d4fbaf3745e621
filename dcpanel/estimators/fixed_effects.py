"""Fixed effects: common slopes by least squares, with an intercept for each entity."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

from dcpanel.engine.factors.defactoring import Defactoring
from dcpanel.errors import DcpanelError
from dcpanel.estimators.base import jackknife_setting
from dcpanel.estimators.pooled import Pooled, clustered_errors
from dcpanel.explain import steps
from dcpanel.explain.layout import Step
from dcpanel.formula.spec import ModelFormula
from dcpanel.inference.solution import Solution, SummaryText
from dcpanel.panel.problem import Problem
from dcpanel.support.findings import Notes
from dcpanel.support.progress import Progress


@dataclass(frozen=True)
class FixedEffects(Pooled):
    """Fit common slopes by least squares, with an intercept for each entity and no factors.

    References
    ----------
    - Mundlak (1961), Journal of Farm Economics.
    """

    description = "fixed effects"
    takes_instruments = False
    dates_breaks_by_least_squares = True
    refuses: ClassVar[dict[str, str]] = {
        "first_stage": "It has only one stage.",
        "error_factors": "It removes no factors.",
    }

    def check_formula(self, formula: ModelFormula) -> None:
        super().check_formula(formula)
        if not formula.intercept:
            raise DcpanelError(
                "The fixed effects are the intercepts, which this formula removes. Keep them, or "
                'use estimator="pooled".'
            )

    def fit(
        self, problem: Problem, defactoring: Defactoring, notes: Notes, progress: Progress
    ) -> Solution:
        solution = super().fit(problem, defactoring, notes, progress)
        return replace(solution, fitted_factors=None, j_stat=None, statistics={})

    def summary_text(self, solution: Solution) -> SummaryText:
        errors = "two-way" if solution.two_way else "clustered by entity"
        return SummaryText("Fixed effects", errors, jackknife_setting(self.jackknife))

    def estimation_steps(self, solution: Solution) -> Iterator[Step]:
        yield Step(
            "One set of slopes was estimated from all entities' rows, by least squares. With an "
            "intercept for each entity, this is the fixed-effects estimator."
        )
        if solution.jackknifed:
            yield steps.jackknife(solution)
        yield clustered_errors(solution.two_way)
