"""Read a model's dynamics off its terms: the lag polynomial and the long run."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial import polynomial

from dcpanel.arrays import FloatArray
from dcpanel.errors import DcpanelError
from dcpanel.findings import Notes
from dcpanel.panel.lags import LagStructure
from dcpanel.panel.problem import Problem

_OPERATORS = "Write lags and differences with operators on the whole term: L.y, D.log(x)."


def autoregression(problem: Problem, names: list[str]) -> tuple[FloatArray, FloatArray]:
    """The outcome's coefficients on its lags 1 to p, as `offset` (p,) + `loadings` (p, K) @ params.

    With `D.y ~ L.y + LD.y` the autoregression is that of y, the least differenced form.
    """
    structure = LagStructure(problem)
    _refuse_hidden_dynamics(structure)
    outcome_lag, outcome_differences = structure.outcome.lag, structure.outcome.differences
    lags = {name: (form.lag, form.differences) for name, form in structure.outcome_lags.items()}
    if not lags:
        raise DcpanelError("No lag of the outcome is among the regressors.")
    if min(lag for lag, _ in lags.values()) <= outcome_lag:
        raise DcpanelError("The regressors include the outcome's present or future. Lag them.")
    lowest = min(outcome_differences, *(differences for _, differences in lags.values()))
    order = max(outcome_differences, *(k - outcome_lag + d for k, d in lags.values())) - lowest

    def expand(lag: int, differences: int) -> FloatArray:
        weights = np.zeros(order + 1)
        weights[lag : lag + differences - lowest + 1] = polynomial.polypow(
            [1, -1], differences - lowest
        )
        return weights[1:]

    loadings = np.zeros((order, len(names)))
    for name, (lag, differences) in lags.items():
        loadings[:, names.index(name)] = expand(lag - outcome_lag, differences)
    return -expand(0, outcome_differences), loadings


def largest_root(problem: Problem, params: pd.Series) -> float:
    """The largest modulus among the roots of the autoregression at `params`."""
    offset, loadings = autoregression(problem, list(params.index))
    coefficients = offset + loadings @ params.fillna(0).to_numpy()
    return float(np.abs(np.roots(np.r_[1, -coefficients])).max(initial=0))


def long_run_functions(
    problem: Problem, params: pd.Series, notes: Notes
) -> dict[str, Callable[[Any], Any]]:
    """For each variable, its long-run effect as a function of coefficients like `params`."""
    structure = LagStructure(problem)
    _refuse_hidden_dynamics(structure)
    for doubt in structure.doubts():
        notes.warn(f"{doubt.fact}, so its long-run effect is not that of a variable.", _OPERATORS)
    lags, offset, weights = list(structure.outcome_lags), 0.0, np.zeros(0)
    if lags:
        offsets, loadings = autoregression(problem, lags)
        offset, weights = offsets.sum(), loadings.sum(axis=0)
        if largest_root(problem, params) >= 1:
            notes.warn("The average dynamics are not stable, so there is no long run.")
    else:
        notes.caution("No lag of the outcome is a regressor, so these are sums of coefficients.")

    def effect(members: list[str]) -> Callable[[Any], Any]:
        return lambda b: sum(b[name] for name in members) / (1 - offset - b[lags] @ weights)

    if not (families := structure.families()):
        raise DcpanelError("There is no regressor but the outcome's lags. Add one.")
    return {label: effect(members) for label, members in families.items()}


def _refuse_hidden_dynamics(structure: LagStructure) -> None:
    for doubt in structure.doubts():
        if doubt.of_outcome:
            raise DcpanelError(f"The dynamics cannot be read: {doubt.fact}. {_OPERATORS}")
