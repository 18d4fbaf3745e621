"""What the estimators of common slopes by least squares share: their kinds of standard error."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from dcpanel.checks.errors.shared_errors import standard_errors
from dcpanel.checks.errors.stated_errors import stated_errors
from dcpanel.checks.remedies import BY_ENTITY
from dcpanel.checks.trial import Trial
from dcpanel.checks.verdict import Check
from dcpanel.engine.factors.defactoring import Defactoring
from dcpanel.engine.fits.pooled_errors import Errors
from dcpanel.errors import DcpanelError
from dcpanel.estimators.base import Estimator, option
from dcpanel.explain.layout import Step, two_way_errors
from dcpanel.formula.spec import Term
from dcpanel.inference.exposures import Exposures
from dcpanel.inference.solution import Solution
from dcpanel.panel.model_data import ModelData
from dcpanel.panel.problem import Problem
from dcpanel.support.arrays import FloatArray
from dcpanel.support.wording import counted, significant


@dataclass(frozen=True)
class LeastSquares(Estimator):
    """One set of slopes, with errors that are clustered, two-way or classical."""

    takes_instruments = False
    refuses: ClassVar[dict[str, str]] = {
        "first_stage": "It has only one stage.",
        "error_factors": "It removes no factors.",
    }

    cluster: str | None = option(None, "the column to cluster by, if not the entity", str)

    @classmethod
    def takes(cls, option: str, value: object) -> bool:
        return True

    def check_common(self, term: Term, data: ModelData) -> None:
        """A regressor that all entities share, such as a year's dummy, is an ordinary one here."""

    def lay_out(self, data: ModelData, factors: int) -> Problem:
        problem = super().lay_out(data, factors)
        if self.cluster is not None:
            return replace(
                problem, design=replace(problem.design, clusters=data.clusters(self.cluster))
            )
        if len(problem.grid.entities) < 2 and self.vcov != "classical":
            raise DcpanelError("Clustered errors need two entities. For one, use estimator='mg'.")
        return problem

    def estimated(self, problem: Problem) -> Problem:
        """`problem` with only the regressors that are reported, and this method's clusters."""
        problem = problem.without_absorbed()
        if self.cluster is None and problem.design.clusters is not None:  # in a check's refit
            return replace(problem, design=replace(problem.design, clusters=None))
        return problem

    def checks(self, trial: Trial) -> Iterator[Check]:
        if not trial.solution.errors:
            yield from standard_errors(trial)
            yield from self.checks_of_bias(trial)
            return
        # The limits of the other checks were set for errors that are clustered by entity.
        by_entity = trial.with_options(**BY_ENTITY)
        yield from stated_errors(trial, by_entity, self.cluster)
        yield from self.checks_of_bias(by_entity)

    @property
    def stated_errors(self) -> dict[str, str]:
        if self.cluster is not None:
            return {"cluster": self.cluster}
        return {"vcov": "classical"} if self.vcov == "classical" else {}


def pooled_solution(
    problem: Problem,
    defactoring: Defactoring,
    names: list[str],
    params: FloatArray,
    errors: Errors,
    resids: FloatArray,
    means: FloatArray,
    intercepts: FloatArray | None,
) -> Solution:
    """`params` and their `errors` are those of `names`. `intercepts` are the entities' own."""
    take = [names.index(name) for name in problem.typed_order]
    params, cov = params[take], errors.cov[np.ix_(take, take)]
    exposures = Exposures.shared(
        problem, params, cov, {} if intercepts is None else {-1: intercepts}
    )
    return Solution(
        problem=problem,
        defactoring=defactoring.light(),
        params=params,
        cov=cov,
        exposures=exposures,
        coefficients=exposures.params,
        resids=resids,
        means=means,
        common=problem.slopes,
        frequencies=errors.frequencies,
        few_periods=tuple(names[k] for k in take if k in errors.few_periods),
        clusters=errors.clusters[take] if errors.clusters else None,
    )


def kind_of_errors(solution: Solution) -> str:
    """For the summary's header."""
    if solution.two_way:
        return "two-way"
    return solution.errors.get("vcov") or f"clustered by {solution.errors.get('cluster', 'entity')}"


def count_of_clusters(solution: Solution) -> dict[str, str]:
    """For the same, if the clusters are not the entities."""
    design = solution.problem.design
    if design.clusters is None:
        return {}
    return {"Number of clusters": f"{len(np.unique(design.clusters[design.observed])):,}"}


def errors_step(solution: Solution) -> Step:
    """For `explain()`."""
    if solution.two_way:
        return two_way_errors("clustering by entity")
    if "vcov" in solution.errors:
        return Step(
            "The standard errors are the classical ones. They assume that the errors left in the "
            "last regression are independent of each other, and all have one variance."
        )
    if cluster := solution.errors.get("cluster"):
        design = solution.problem.design
        assert design.clusters is not None
        count = counted(len(np.unique(design.clusters[design.observed])), "cluster")
        return Step(
            f"The standard errors are clustered by {cluster}, which gives {count}. They allow any "
            "correlation within a cluster, but assume that different clusters are independent."
        )
    return Step(
        "The standard errors are clustered by entity. They allow an entity's errors to be "
        "correlated over time, but assume that different entities' errors are independent."
    )


def textbook_lines(solution: Solution) -> list[str]:
    """The measures of fit, the variance components and the test of the entity effects."""
    figures = solution.statistics
    shares = [
        f"{kind} = {figures[f'rsquared_{kind}']:.4f}"
        for kind in ("within", "between", "overall", "adjusted")
        if np.isfinite(figures.get(f"rsquared_{kind}", np.nan))
    ]
    parts = [
        f"{name.replace('corr_u_xb', 'corr(u_i, Xb)')} = {significant(value)}"
        for name, value in figures.items()
        if not name.startswith("rsquared") and np.isfinite(value)
    ]
    lines = [f"R-squared: {', '.join(shares)}" if shares else "", ", ".join(parts)]
    if solution.effects_test is not None:
        lines.append(repr(solution.effects_test))
    return [line for line in lines if line]
