"""Common correlated effects (Pesaran 2006): cross-sectional averages stand in for the factors."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from dcpanel.engine.design import Columns
from dcpanel.engine.factors import FactorRule
from dcpanel.estimators.base import option
from dcpanel.estimators.mean_group import MeanGroup
from dcpanel.formula.spec import ModelFormula, Term
from dcpanel.panel.common import cross_sectional_means
from dcpanel.panel.model_data import ModelData
from dcpanel.panel.problem import Problem
from dcpanel.results.estimation import Account, Estimation
from dcpanel.results.summaries import at_lags


@dataclass(frozen=True)
class CCE(MeanGroup):
    description = "common correlated effects, Mean Group"
    double_defactor = False
    refuses: ClassVar[dict[str, str]] = {
        "time_effects": "They remove the averages that CCE relies on, and CCE allows for time "
        "effects already."
    }

    cce_lags: int | None = option(None, "lags of the averages", int)

    def factor_rules(self, data: ModelData) -> list[FactorRule]:
        return [each.rule.fixed(0) for each in data.formula.instruments]

    def removes_common(self, term: Term, formula: ModelFormula) -> bool:
        return True

    def lay_out(self, data: ModelData, factors: int) -> Problem:
        lags = self.cce_lags
        if lags is None:  # Chudik and Pesaran's (2015) rule for dynamic models
            periods = data.sample.cells.any(axis=0).sum()
            lags = int(np.cbrt(periods) + 1e-9) if data.formula.outcome_lags else 0
        data.evaluator.check_reach(f"cce_lags={lags}", lags)
        means = cross_sectional_means([data.outcome, *data.own], data.sample.chosen_entities)
        averages = np.vstack([data.panel.grid.shift(means, k, np.nan) for k in range(lags + 1)])
        data.sample.require("lags of the averages", np.isfinite(averages).all(axis=0))
        data.sample.require_periods({**self.periods_used(data, 0), "average": len(averages)})
        problem = super().lay_out(data, factors)
        columns = Columns.common(averages[:, problem.periods])
        return replace(problem, design=replace(problem.design, averages=columns))

    def account(self, estimation: Estimation) -> Account:
        problem = estimation.problem
        assert problem.design.averages is not None
        names = [problem.formula.outcome.label, *problem.own_names]
        averaged = at_lags(names, problem.design.averages.count // len(names) - 1)
        return replace(
            super().account(estimation),
            title="CCE Mean Group estimation",
            remarks=[f"Cross-sectional averages, in place of factors: {averaged}"],
        )
