"""Read a model's dynamics off its terms: the lag polynomial and the long run."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.polynomial import polynomial

from dcpanel.arrays import FloatArray
from dcpanel.errors import DcpanelError
from dcpanel.formula.spec import unshift
from dcpanel.panel.problem import Problem


def autoregression(problem: Problem, names: list[str]) -> tuple[FloatArray, FloatArray]:
    """The outcome's coefficients on its lags 1 to p, as `offset` (p,) + `loadings` (p, K) @ params.

    With `D.y ~ L.y + LD.y` the autoregression is that of y, the least differenced form.
    """
    _, outcome_lag, outcome_differences = unshift(problem.formula.outcome.variables[0])
    lags = _outcome_lags(problem)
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


def adjustment_speed(problem: Problem, params: pd.Series) -> float:
    """One minus the sum of the autoregressive coefficients."""
    return float(1 - _lag_coefficients(problem, params).sum())


def largest_root(problem: Problem, params: pd.Series) -> float:
    """The largest modulus among the roots of the autoregression at `params`."""
    return float(np.abs(np.roots(np.r_[1, -_lag_coefficients(problem, params)])).max(initial=0))


def long_run_functions(problem: Problem) -> dict[str, Callable[[pd.Series], float]]:
    """For each variable, its long-run effect as a function of the coefficients."""
    outcome_lags = _outcome_lags(problem)
    families: dict[object, dict[int, list[str]]] = defaultdict(lambda: defaultdict(list))
    labels: dict[object, str] = {}
    for name in problem.typed_order:
        if name not in problem.terms or name in outcome_lags:
            continue
        term = problem.terms[name]
        if len(term.variables) == 1 and name == term.label:
            operand, _, differences = unshift(term.variables[0])
            families[operand][differences].append(name)
            labels[operand] = operand.label
        else:
            families[name][0].append(name)
            labels[name] = name

    def effect(members: list[str]) -> Callable[[pd.Series], float]:
        return lambda params: params[members].sum(skipna=False) / adjustment_speed(problem, params)

    # In a steady state differences vanish, so only a variable's least differenced terms count.
    functions = {}
    for key, by_order in families.items():
        order = min(by_order)
        prefix = {0: "", 1: "D."}.get(order, f"D{order}.")
        functions[prefix + labels[key]] = effect(by_order[order])
    return functions


def _outcome_lags(problem: Problem) -> dict[str, tuple[int, int]]:
    lags = problem.formula.outcome_lags
    return {n: unshift(term.variables[0])[1:] for n, term in problem.terms.items() if term in lags}


def _lag_coefficients(problem: Problem, params: pd.Series) -> FloatArray:
    if not _outcome_lags(problem):
        return np.zeros(0)
    offset, loadings = autoregression(problem, list(params.index))
    return offset + loadings @ params.fillna(0).to_numpy()
