"""What an estimator hands over: Stage 1's numbers, and the method that gave them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from dcpanel.engine.covariance.standard_errors import Fit, standard_errors
from dcpanel.engine.covariance.student import critical
from dcpanel.engine.dependence import approximate_cd, moving
from dcpanel.engine.design import Design
from dcpanel.engine.diagnostics import InstrumentTests, tests_of_block
from dcpanel.engine.factors.defactoring import Defactoring, factor_basis, net_of_averages
from dcpanel.engine.factors.extraction import FactorRule, Factors, extract_factors
from dcpanel.engine.feedback import Correction, correction
from dcpanel.engine.first_stage import first_stages
from dcpanel.engine.linalg import norms, project_out
from dcpanel.estimators.exposures import Exposures
from dcpanel.estimators.method import Estimator, Method
from dcpanel.hypothesis import HypothesisTest, cd_test
from dcpanel.panel.meaning.estimands import PART_OF_LONG_RUN, Estimand
from dcpanel.panel.meaning.lags import LagStructure, lagged_regressors
from dcpanel.panel.problem import Problem
from dcpanel.presets import PAPER
from dcpanel.support.arrays import FloatArray
from dcpanel.support.findings import Finding

HANSEN = "Hansen's J", "the overidentifying restrictions are valid"


@dataclass(frozen=True)
class Solution:
    """Coefficients are in the order typed."""

    method: Method
    problem: Problem
    defactoring: Defactoring
    params: FloatArray  # (K,)
    cov: FloatArray  # (K, K)
    df: FloatArray  # (K,)
    exposures: Exposures
    coefficients: FloatArray  # (N, K), with zeros for omitted terms: what predicts
    resids: FloatArray  # (N, T), zero outside the sample
    means: FloatArray  # (N, slopes): each regressor's mean, in the engine's order
    n_instruments: int = 0
    two_way: bool = False
    is_corrected: bool = False  # for the short-panel bias, by the formula
    common: list[str] = field(default_factory=list)  # the slopes that all entities share
    fitted_factors: Factors | None = None  # of the errors, if the estimator removed any
    j_stat: HypothesisTest | None = None
    statistics: dict[str, float] = field(default_factory=dict)  # attributes of the results
    breaks: tuple[str, ...] = ()  # the terms that one half of the jackknife cannot estimate
    alone: Sequence[str] = ()  # the pooled coefficients that one entity or cluster carries
    withheld: Sequence[Finding] = ()  # why some terms have no standard error
    known_tests: InstrumentTests | None = None  # if the fit has made them on its way
    effects_test: HypothesisTest | None = None  # that the entities have one intercept
    # Of interactive effects, (3, slopes): with no correction, the usual one and a longer one.
    corrections: FloatArray | None = None

    @classmethod
    def of_pooled(
        cls,
        method: Method,
        problem: Problem,
        defactoring: Defactoring,
        names: list[str],
        fit: Fit,
        intercepts: FloatArray | None = None,
        **parts: Any,
    ) -> Solution:
        """The coefficients of the `fit` are `names`. `intercepts` are the entities' own."""
        errors = standard_errors(fit, method.errors)
        take = [names.index(name) for name in problem.typed_order]
        params, cov = fit.estimate.params[take], errors.cov[np.ix_(take, take)]
        own = {-1: intercepts} if intercepts is not None and problem.design.intercept else {}
        exposures = Exposures.of_pooled(problem, params, cov, errors.df[take], own)
        is_alone = errors.is_alone
        return cls(
            method,
            problem,
            defactoring,
            params,
            cov,
            errors.df[take],
            exposures,
            coefficients=exposures.params,
            common=problem.slopes,
            two_way=errors.shared is not None,
            alone=[] if is_alone is None else [names[k] for k in take if is_alone[k]],
            **parts,
        )

    @property
    def estimator(self) -> Estimator:
        return self.method.estimator

    @property
    def design(self) -> Design:
        return self.problem.design

    @property
    def fuller(self) -> bool:
        return self.method.iv != "2sls" and bool(self.design.sets)

    @property
    def varying(self) -> list[str]:
        """The slopes that each entity has its own of."""
        return [name for name in self.problem.slopes if name not in self.common]

    @cached_property
    def estimands(self) -> dict[str, Estimand]:
        """What each of `params` measures."""
        structure = LagStructure(self.problem)
        estimands = dict(structure.estimands)
        if not self.problem.long_run:
            return estimands
        whole = [family.members for family in structure.long_run()]
        for name in self.problem.long_run:
            if [name] in whole and estimands[name] == estimands[name].without_neighbours():
                estimands[name] = structure.in_the_long_run(estimands[name])
            else:  # such as x beside W.x
                estimands[name] = replace(estimands[name], horizon=PART_OF_LONG_RUN)
            estimands[name] = replace(estimands[name], is_pooled=True)
        return estimands

    @property
    def std_errors(self) -> FloatArray:
        return np.sqrt(np.maximum(np.diag(self.cov), 0))

    @cached_property
    def error_factors(self) -> Factors:
        if self.fitted_factors is not None:
            return self.fitted_factors
        resids = np.nan_to_num(self.resids)[:, None]
        factors = extract_factors(resids, self.design.gaps, FactorRule(min_factors=0))
        return factors.warn_unless_settled()

    def __getstate__(self) -> dict[str, Any]:
        """Without the one cached value that is as large as the residuals."""
        return {name: value for name, value in vars(self).items() if name != "defactored"}

    @cached_property
    def defactored(self) -> FloatArray:
        """The residuals without `error_factors`, or without the averages that stand for them."""
        design, parts = self.design, []
        if design.averages is not None:
            return net_of_averages(design, self.defactoring, self.resids)
        for block in design.blocks():
            basis = factor_basis(design, self.error_factors, block)
            parts.append(project_out(basis, self.resids[block][:, None])[:, 0])
        return design.by_cell(parts)

    @property
    def unexplained(self) -> FloatArray:
        """The residuals, NaN where missing. CCE's averages count as regressors here."""
        return self.with_gaps(self.resids if self.design.averages is None else self.defactored)

    @cached_property
    def instrument_tests(self) -> InstrumentTests:
        if self.known_tests is not None:
            return self.known_tests
        positions, stages = (
            self.problem.instrumented_positions,
            first_stages(self.design, self.defactoring),
        )
        parts = [tests_of_block(stage, positions, self.resids[stage.block]) for stage in stages]
        return InstrumentTests.joined(self.design, parts)

    @property
    def removes_factors(self) -> bool:
        """Whether `unexplained` is net of something estimated across entities."""
        return self.design.averages is not None or self.problem.lacks_period_means

    @cached_property
    def valid_cd(self) -> HypothesisTest:
        """A test of `unexplained` that holds its size, which plain CD then does not."""
        kind = "weighted" if self.removes_factors else "plain"
        return self.cd_of(self.unexplained, kind, published=self.method.preset == PAPER)

    def slopes_in_engine_order(self) -> FloatArray:
        """With zero for a term that the effects absorb."""
        by_name = dict(zip(self.problem.typed_order, self.params, strict=True))
        return np.array([by_name.get(name, 0.0) for name in self.problem.terms])

    def cd_of(
        self,
        resids: FloatArray,
        kind: str = "plain",
        factors: int | None = None,
        exact: bool = False,
        published: bool = True,
    ) -> HypothesisTest:
        used = len(self.varying) + self.design.intercept + self.design.n_averages
        return cd_test(self._inexact(resids), kind, factors, used, exact, published)

    def _inexact(self, resids: FloatArray) -> FloatArray:
        """An entity that the model fits exactly has only rounding for residuals, and stays out."""
        design = self.design
        sizes = norms(design.outcome.read()[:, 0] * design.observed) / np.sqrt(design.counts)
        return resids[moving(resids, 100 * sizes)]  # a regression loses a few digits

    @cached_property
    def has_dependence(self) -> bool:
        """Whether the residuals move together, by Pesaran's CD at 5%."""
        return bool(approximate_cd(self._inexact(self.unexplained)) > critical(np.inf))

    def with_gaps(self, values: FloatArray) -> FloatArray:
        return np.where(self.design.observed, values, np.nan)


def short_panel_correction(
    method: Method, problem: Problem, defactoring: Defactoring, pooled: int = 0
) -> Correction | None:
    """That of a least-squares fit whose first `pooled` slopes are common, if it gets one."""
    if not method.corrects_bias or problem.design.sets:
        return None
    lags, others = (list(map(problem.names.index, names)) for names in lagged_regressors(problem))
    others = [place for place in others if not pooled or place < pooled]
    return correction(problem.design, defactoring, pooled, lags, others)
