"""Lets `pickle.load` open older results, which name classes by where they were then."""

from __future__ import annotations

import sys
from dataclasses import replace
from types import ModuleType, SimpleNamespace
from typing import Any

from dcpanel.dates.steps import Step
from dcpanel.engine.group_means import Average
from dcpanel.findings import Finding
from dcpanel.fitted import FitResults
from dcpanel.migration import upgraded_fit
from dcpanel.panel.learned import Learned
from dcpanel.panel.scope import Remembered
from dcpanel.results.exposures import Exposures
from dcpanel.results.solution import Solution, SummaryText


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
    "dcpanel.engine.averages.Average": Average,
    "dcpanel.panel.evaluate.Learned": Learned,
    "dcpanel.panel.functions.Remembered": Remembered,
    "dcpanel.panel.problem.Options": SimpleNamespace,
    "dcpanel.panel.steps.Step": Step,
    "dcpanel.results.estimation.Account": SummaryText,
    "dcpanel.results.estimation.Estimation": Solution,
    "dcpanel.results.estimators.MeanGroupResults": _StageOne,
    "dcpanel.results.estimators.PooledResults": _StageOne,
    "dcpanel.results.groups.Exposures": Exposures,
}


def restore_old_paths() -> None:
    for path, cls in OLD_PATHS.items():
        module, _, name = path.rpartition(".")
        setattr(sys.modules.setdefault(module, ModuleType(module)), name, cls)
