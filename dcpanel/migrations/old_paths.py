"""Lets `pickle.load` open older results, which name classes by where they were then."""

from __future__ import annotations

import sys
from dataclasses import replace
from types import ModuleType, SimpleNamespace
from typing import Any

from dcpanel.checks.verdict import Check, Verdict
from dcpanel.engine.covariance.group_means import Average
from dcpanel.engine.factors.defactoring import Defactoring
from dcpanel.engine.factors.extraction import FactorRule, Factors
from dcpanel.engine.statistics.diagnostics import InstrumentTests
from dcpanel.explain.layout import Explanation
from dcpanel.fitting.fitted import FitResults
from dcpanel.inference.exposures import Exposures
from dcpanel.inference.hypothesis import BootstrapTest, EntityTests, HypothesisTest
from dcpanel.inference.solution import Solution, SummaryText
from dcpanel.io.dates.steps import TimeStep
from dcpanel.migrations.fits import upgraded_fit
from dcpanel.panel.grid.attributes import Attributes
from dcpanel.panel.grid.calendar import Calendar
from dcpanel.panel.grid.layout import Grid
from dcpanel.panel.grid.spatial_weights import SpatialWeights
from dcpanel.panel.grid.subset import RowsByKey
from dcpanel.panel.meaning.estimands import Estimand, Part
from dcpanel.panel.terms.learned import Learned
from dcpanel.panel.terms.scope import Remembered
from dcpanel.results.comparison.hausman import HausmanTest
from dcpanel.results.groups.membership import Group
from dcpanel.results.groups.results import GroupEstimates
from dcpanel.results.refits.refit import Refit
from dcpanel.results.refits.rolling import Rolling
from dcpanel.results.refits.sensitivity import Sensitivity
from dcpanel.results.stage1.entity import EntityResults
from dcpanel.results.stage1.long_run import EntityLongRun
from dcpanel.results.stage2.results import EconomyWideResults
from dcpanel.results.stage2.selection import Selection
from dcpanel.support.findings import Finding


class _StageOne(FitResults):
    """Becomes a `FitResults` as it is unpickled."""

    def __setstate__(self, old: dict[str, Any]) -> None:
        self.__class__ = FitResults  # type: ignore[assignment]
        problem, is_pooled = old["_problem"], "rho" in old
        options = dict(vars(problem.options))
        if (averages := problem.design.averages) is not None:
            names = [problem.formula.outcome.label, *problem.own_names]
            problem = replace(
                problem, averaged=dict.fromkeys(names, averages.count // len(names) - 1)
            )
        solution = Solution(
            problem=problem,
            defactoring=old["_defactoring"],
            params=old["params"].to_numpy(),
            cov=old["cov"].to_numpy(),
            exposures=old["_exposures"],
            coefficients=old["_coefficients"],
            resids=old["_resids"],
            means=old["_means"],
            n_instruments=old["n_instruments"],
            frequencies=old["_frequencies"],
            common=list(problem.terms) if is_pooled else [],
            fitted_factors=old["_error_factors"] if is_pooled else None,
            j_stat=old["j_stat"] if is_pooled else None,
            statistics={name: old[name] for name in ("sigma_f", "sigma_e", "rho") if is_pooled},
        )
        findings = [Finding(note, serious=note in old["_warned"]) for note in old["notes"]]
        FitResults.__init__(self, solution, options.pop("estimator"), options, findings)
        vars(self).update(upgraded_fit(vars(self)))
        for name, value in old.items():  # whatever the user attached
            if not name.startswith("_") and not hasattr(FitResults, name):
                vars(self).setdefault(name, value)


OLD_PATHS = {
    # Formats 1 and 2
    "dcpanel.engine.averages.Average": Average,
    "dcpanel.panel.evaluate.Learned": Learned,
    "dcpanel.panel.functions.Remembered": Remembered,
    "dcpanel.panel.problem.Options": SimpleNamespace,
    "dcpanel.panel.steps.Step": TimeStep,
    "dcpanel.results.estimation.Account": SummaryText,
    "dcpanel.results.estimation.Estimation": Solution,
    "dcpanel.results.estimators.MeanGroupResults": _StageOne,
    "dcpanel.results.estimators.PooledResults": _StageOne,
    "dcpanel.results.groups.Exposures": Exposures,
    # Up to format 3
    "dcpanel.dates.steps.Step": TimeStep,
    "dcpanel.engine.diagnostics.InstrumentTests": InstrumentTests,
    "dcpanel.engine.factors.FactorRule": FactorRule,
    "dcpanel.engine.factors.Factors": Factors,
    "dcpanel.engine.group_means.Average": Average,
    "dcpanel.engine.instruments.Defactoring": Defactoring,
    "dcpanel.findings.Finding": Finding,
    "dcpanel.fitted.FitResults": FitResults,
    "dcpanel.panel.attributes.Attributes": Attributes,
    "dcpanel.panel.calendar.Calendar": Calendar,
    "dcpanel.panel.estimands.Estimand": Estimand,
    "dcpanel.panel.estimands.Part": Part,
    "dcpanel.panel.layout.Grid": Grid,
    "dcpanel.panel.learned.Learned": Learned,
    "dcpanel.panel.scope.Remembered": Remembered,
    "dcpanel.panel.subset.RowsByKey": RowsByKey,
    "dcpanel.panel.weights.Weights": SpatialWeights,
    "dcpanel.results.checks.Check": Check,
    "dcpanel.results.checks.Verdict": Verdict,
    "dcpanel.results.effects.EntityLongRun": EntityLongRun,
    "dcpanel.results.entity.EntityResults": EntityResults,
    "dcpanel.results.explanation.Explanation": Explanation,
    "dcpanel.results.exposures.Exposures": Exposures,
    "dcpanel.results.grouping.Group": Group,
    "dcpanel.results.groups.GroupEstimates": GroupEstimates,
    "dcpanel.results.hausman.HausmanTest": HausmanTest,
    "dcpanel.results.hypothesis.BootstrapTest": BootstrapTest,
    "dcpanel.results.hypothesis.EntityTests": EntityTests,
    "dcpanel.results.hypothesis.HypothesisTest": HypothesisTest,
    "dcpanel.results.refits.Refit": Refit,
    "dcpanel.results.rolling.Rolling": Rolling,
    "dcpanel.results.selection.Selection": Selection,
    "dcpanel.results.sensitivity.Sensitivity": Sensitivity,
    "dcpanel.results.solution.Solution": Solution,
    "dcpanel.results.solution.SummaryText": SummaryText,
    "dcpanel.results.stage2.EconomyWideResults": EconomyWideResults,
}


def restore_old_paths() -> None:
    for path, cls in OLD_PATHS.items():
        module, _, name = path.rpartition(".")
        setattr(sys.modules.setdefault(module, ModuleType(module)), name, cls)
