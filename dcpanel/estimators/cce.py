"""Common correlated effects (Pesaran 2006): cross-sectional averages stand in for the factors."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from dcpanel.engine.design import Columns
from dcpanel.engine.factors.extraction import FactorRule
from dcpanel.errors import DcpanelError
from dcpanel.estimators.base import Estimator, option
from dcpanel.estimators.mean_group import MeanGroup
from dcpanel.explain import sources, steps
from dcpanel.explain.layout import Step, sentences
from dcpanel.formula.spec import Term
from dcpanel.inference.solution import Solution, SummaryText
from dcpanel.panel.cce_averages import Averaged, averages, default_lags, variables_of
from dcpanel.panel.meaning.canonical import form_of
from dcpanel.panel.meaning.lags import LagStructure
from dcpanel.panel.model_data import ModelData
from dcpanel.panel.problem import Problem
from dcpanel.panel.terms.naming import named_terms
from dcpanel.results.stage1.summary import at_lags
from dcpanel.support.wording import in_words, listing

NO_TIME_EFFECTS = (
    "They remove the averages that CCE relies on, and CCE allows for time effects already."
)


@dataclass(frozen=True)
class WithAverages(Estimator):
    """What the CCE estimators need of the sample."""

    cce_lags: Any = option(None, "lags of the averages, for all or as in y=0,x=3", dict)
    cce_averages: Any = option(None, "the variables to average; by default the model's", list)

    def factor_rules(self, data: ModelData) -> list[FactorRule]:
        return [each.rule.fixed(0) for each in data.formula.instruments]

    def removes_common(self, term: Term, data: ModelData) -> bool:
        return True

    def lay_out(self, data: ModelData, factors: int) -> Problem:
        sample, lags = data.sample, self._lags(data)
        variables = self._with_lags(variables_of(data, self._averaged(data)), lags, data)
        longest = max(variable.last for variable in variables)
        data.evaluator.check_reach(f"cce_lags={self.cce_lags or lags}", longest)
        complete = sample.cells.copy()
        while True:  # an entity that is left out must leave the averages too
            series = averages(data, variables, complete & sample.cells.any(axis=1, keepdims=True))
            sample.require("lags of the averages", np.isfinite(series.sum(axis=0)))
            if not self.make_room(data, {**self.periods_used(data, 0), "average": len(series)}):
                break
        problem = super().lay_out(data, factors)
        design = replace(problem.design, averages=Columns.common(series[:, problem.periods]))
        problem = replace(problem, design=design, averaged={v.name: v.last for v in variables})
        if self.cce_lags is None and not lags:
            hidden_lags = [doubt for doubt in LagStructure(problem).doubts() if doubt.of_outcome]
            for doubt in hidden_lags:
                data.notes.warn(
                    f"{doubt.fact}, so the averages lack the lags that a dynamic model needs.",
                    "Write the lag with L., or set cce_lags.",
                )
        return problem

    def remarks(self, solution: Solution) -> list[str]:
        problem = solution.problem
        runs = itertools.groupby(problem.averaged, problem.averaged.__getitem__)
        listed = "; ".join(at_lags(list(names), lags) for lags, names in runs)
        return [f"Cross-sectional averages, in place of factors: {listed}"]

    def allows_for_factors(self, solution: Solution) -> bool:
        return True

    def factor_steps(self, solution: Solution) -> Iterator[Step]:
        averaged = solution.problem.averaged
        lagged = [f"{name} up to lag {lags}" for name, lags in averaged.items() if lags]
        works = [sources.CCE]
        if lagged:
            is_dynamic = bool(LagStructure(solution.problem).past_of_outcome)
            works.append(sources.DYNAMIC_CCE if is_dynamic else sources.DISTRIBUTED_LAG_CCE)
        yield Step(
            sentences(
                steps.LATENT_FACTOR,
                "Averages over the entities follow such factors, because each entity's own shocks "
                f"cancel in them. So each period's averages of {in_words(averaged)} were added to "
                "every entity's regression, to stand in for the factors.",
                f"Lagged averages were added too: {in_words(lagged)}." if lagged else "",
                "This is the method of common correlated effects (CCE).",
            ),
            tuple(works),
        )

    def _averaged(self, data: ModelData) -> tuple[Term, ...]:
        """The chosen terms, with the model's other lags of the same variables."""
        model = (data.formula.outcome, *data.formula.own)
        if self.cce_averages is None:
            return model
        if not (chosen := named_terms(self.cce_averages, data.evaluator)):
            raise DcpanelError('cce_averages names no variable. For none, use estimator="mg".')
        data.encode(chosen)  # so that their columns are known
        wanted = [_series(term, data) for term in chosen]
        return tuple(dict.fromkeys([*chosen, *(t for t in model if _series(t, data) in wanted)]))

    def _with_lags(self, variables: list[Averaged], lags: int, data: ModelData) -> list[Averaged]:
        """A variable that `cce_lags` names gets just those lags, whichever the model has of it."""
        by_name = self.cce_lags if isinstance(self.cce_lags, Mapping) else {}
        stated: dict[str, int] = {}
        for name, count in by_name.items():
            matches = [
                v.name for v in variables if v.name.replace(" ", "") == str(name).replace(" ", "")
            ]
            if not matches:
                named = variables_of(data, named_terms([name], data.evaluator))
                matches = [v.name for v in variables if v.series in {each.series for each in named}]
            if not matches or stated.keys() & matches:
                raise DcpanelError(
                    f"cce_lags has {name!r}, which is not averaged or is named twice. Set cce_lags "
                    f"anew, for any of {listing((v.name for v in variables), 20)}."
                )
            stated |= dict.fromkeys(matches, int(count))
        return [replace(v, last=stated.get(v.name, max(lags, v.last))) for v in variables]

    def _lags(self, data: ModelData) -> int:
        """Those of every variable that has none of its own."""
        if not isinstance(self.cce_lags, Mapping | None):
            return self.cce_lags
        outcome = _series(data.formula.outcome, data)
        is_dynamic = any(outcome <= _series(term, data) for term in data.formula.own)
        return default_lags(int(data.sample.cells.any(axis=0).sum())) if is_dynamic else 0


@dataclass(frozen=True)
class CCE(WithAverages, MeanGroup):
    """Mean Group, with cross-sectional averages that stand in for the latent factors.

    References
    ----------
    - Pesaran (2006), Econometrica.
    - Chudik and Pesaran (2015), Journal of Econometrics.
    """

    description = "common correlated effects, Mean Group"
    double_defactor = False
    refuses: ClassVar[dict[str, str]] = {"time_effects": NO_TIME_EFFECTS}

    def summary_text(self, solution: Solution) -> SummaryText:
        remarks = self.remarks(solution)
        return replace(super().summary_text(solution), method="CCE Mean Group", remarks=remarks)


def _series(term: Term, data: ModelData) -> set[str]:
    """The term's variables, whatever their lags and units."""
    learned = data.evaluator.learned
    return {form_of(variable, learned).unscaled()[1].series for variable in term.variables}
