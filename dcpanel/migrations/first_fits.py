"""Stage 1's results as the first release pickled them, before it had one class for all fits."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from dcpanel.fitting.fitted import FitResults
from dcpanel.inference.solution import Solution
from dcpanel.storage.kinds import upgraded
from dcpanel.support.findings import Finding


class FirstFit(FitResults):
    """Becomes a `FitResults` as it is unpickled."""

    def __setstate__(self, old: dict[str, Any]) -> None:
        self.__class__ = FitResults  # type: ignore[assignment]
        problem, is_pooled = old["_problem"], "rho" in old
        options = {"preset": "paper", **vars(problem.options)}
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
        vars(self).update(upgraded(FitResults, vars(self)))
        for name, value in old.items():  # whatever the user attached
            if not name.startswith("_") and not hasattr(FitResults, name):
                vars(self).setdefault(name, value)
