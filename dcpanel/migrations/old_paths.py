"""Lets `pickle.load` open older results, which name classes by where they were then."""

from __future__ import annotations

import sys
from types import ModuleType, SimpleNamespace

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
from dcpanel.migrations.first_fits import FirstFit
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

OLD_PATHS = {
    # Formats 1 and 2
    "dcpanel.engine.averages.Average": Average,
    "dcpanel.panel.evaluate.Learned": Learned,
    "dcpanel.panel.functions.Remembered": Remembered,
    "dcpanel.panel.problem.Options": SimpleNamespace,
    "dcpanel.panel.steps.Step": TimeStep,
    "dcpanel.results.estimation.Account": SummaryText,
    "dcpanel.results.estimation.Estimation": Solution,
    "dcpanel.results.estimators.MeanGroupResults": FirstFit,
    "dcpanel.results.estimators.PooledResults": FirstFit,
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


def _restore() -> None:
    for path, cls in OLD_PATHS.items():
        module, _, name = path.rpartition(".")
        setattr(sys.modules.setdefault(module, ModuleType(module)), name, cls)


_restore()
