"""A fit's estimates in the blocks of an error-correction table."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dcpanel.errors import DcpanelError
from dcpanel.panel.meaning.dynamics import Dynamics
from dcpanel.panel.meaning.estimands import Estimand
from dcpanel.panel.problem import Problem
from dcpanel.results.estimates import Estimates, provenance_of
from dcpanel.results.stage1.results import PanelResults, problem_of

LONG, SPEED, SHORT = "Long run", "Speed of adjustment", "Short run"
BLOCKS = (LONG, SPEED, SHORT)
_CORRECTION = "Error correction"


@dataclass(frozen=True)
class Rows:
    """Some rows of a tidy frame, and what each of them measures."""

    tidy: pd.DataFrame
    estimands: dict[str, Estimand]

    @classmethod
    def of(cls, estimates: Estimates, names: list[str] | None = None) -> Rows:
        names = list(estimates.params.index) if names is None else names
        estimands = provenance_of(estimates).estimands
        return cls(estimates.tidy().loc[names], {name: estimands[name] for name in names})


def by_horizon(name: str, fit: Estimates) -> tuple[Estimates, dict[str, Rows]]:
    """The long-run effects, whose cautions hold for the whole column, and the column's blocks."""
    if not isinstance(fit, PanelResults):
        if not all(each.is_long_run for each in provenance_of(fit).estimands.values()):
            raise DcpanelError(
                f"The long run cannot be read from {name!r}. Give a result of dc.fit, or long-run "
                'effects such as res.long_run(by_entity=True).mean_group(average="robust").'
            )
        return fit, {LONG: Rows.of(fit)}
    problem, effects = problem_of(fit), fit.long_run()
    dynamics = Dynamics(problem)
    outcome, lags = dynamics.structure.outcome, dynamics.structure.outcome_lags.values()
    if outcome.differences and all(lag.differences >= outcome.differences for lag in lags):
        raise DcpanelError(
            f"{name!r} explains {problem.formula.outcome.label} with no lagged level of it, so it "
            'has no long run of its own. Add that level, or leave out horizon="long".'
        )
    lasting = [term for term in effects.params.index if term not in problem.supplied]
    blocks = {LONG: Rows.of(effects, lasting), SHORT: _short_run(fit, problem, dynamics)}
    if dynamics.lags:
        blocks[SPEED] = Rows.of(_speed(fit, dynamics))
    return effects, blocks


def _speed(fit: PanelResults, dynamics: Dynamics) -> Estimates:
    """The share of the distance from the long run that one period closes, with a minus sign."""
    speed, variance = dynamics.speed(fit.params, fit.cov)
    return Estimates([_CORRECTION], np.array([-speed]), np.array([[variance]]))


def _short_run(fit: PanelResults, problem: Problem, dynamics: Dynamics) -> Rows:
    """The coefficients that the other two blocks do not stand for."""
    structure = dynamics.structure
    levels = [lag for lag, row in zip(dynamics.lags, dynamics.on_lags, strict=True) if row.sum()]
    used = set(levels) if len(levels) == 1 else set()
    estimands = provenance_of(fit).estimands
    # In a model of levels a regressor's own coefficients are its short run.
    is_in_levels = bool(dynamics.lags) and dynamics.outcome.sum() != 0
    for family in structure.long_run():
        if family.label in problem.supplied or (
            is_in_levels and not estimands[family.members[0]].is_long_run
        ):
            continue
        if problem.long_run and not set(family.members) & set(problem.long_run):
            continue  # Pooled Mean Group was told that this belongs to the short run
        used |= set(family.members)
        # The coefficient on D.x means one thing beside x, and another beside L.x.
        beside = f"beside {' and '.join(family.members)}"
        variable = estimands[family.members[0]].family().parts
        for name, estimand in estimands.items():
            if estimand.family().parts == variable:
                estimands[name] = replace(estimand, measure=beside)
                if not dynamics.lags:  # as in CS-DL, where the changes are only controls
                    used.add(name)
    names = [name for name in fit.params.index if name not in used]
    return Rows(fit.tidy().loc[names], {name: estimands[name] for name in names})
