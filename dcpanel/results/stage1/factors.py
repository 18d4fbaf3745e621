"""A fit's factors and loadings, or the common process that stands for them, with their labels."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from dcpanel.engine.factors.defactoring import Defactoring
from dcpanel.engine.factors.extraction import Factors
from dcpanel.engine.factors.loadings import loadings_on
from dcpanel.errors import DcpanelError
from dcpanel.panel.problem import Problem
from dcpanel.report.table import Table, frame_table


def factor_frame(problem: Problem, parts: Sequence[Factors], letter: str) -> pd.DataFrame:
    """Periods by factors, each with unit mean square. They are named `letter` and a number."""
    times = problem.times
    vectors = np.vstack([np.zeros((0, len(times))), *(part.vectors for part in parts)])
    names = [f"{letter}{number + 1}" for number in range(len(vectors))]
    return pd.DataFrame(vectors.T * np.sqrt(len(times)), index=times, columns=names)


def instrument_factors(problem: Problem, defactoring: Defactoring) -> pd.DataFrame:
    """Those of the second projection if there is one, and otherwise each set's at lag 0."""
    if defactoring.second.count:
        return factor_frame(problem, [defactoring.second], "F")
    return factor_frame(problem, [lags[0] for lags in defactoring.by_set], "F")


def instrument_loadings(problem: Problem, defactoring: Defactoring) -> pd.DataFrame:
    """(Entity, variable) by the columns of `instrument_factors`."""
    design, entities = problem.design, problem.grid.entities
    factors = instrument_factors(problem, defactoring)
    vectors = factors.to_numpy().T
    by_variable: dict[str, np.ndarray] = {}
    first = 0
    for each, names, lags in zip(design.sets, problem.set_names, defactoring.by_set, strict=True):
        if defactoring.second.count:
            removed = slice(None)
        else:  # a set is cleaned of its own factors only, so its other loadings stay zero
            removed = slice(first, first + lags[0].count)
            first = removed.stop
        values = np.zeros((len(entities), len(names), len(vectors)))
        values[..., removed] = loadings_on(design, each.lags[0], vectors[removed])
        for k, name in enumerate(names):
            by_variable.setdefault(name, values[:, k])
    index = pd.MultiIndex.from_product([entities, by_variable], names=[entities.name, "variable"])
    if not by_variable:
        return pd.DataFrame(index=index, columns=factors.columns, dtype=float)
    rows = np.stack(list(by_variable.values()), axis=1).reshape(len(index), len(vectors))
    return pd.DataFrame(rows, index, factors.columns)


def outcome_loadings(problem: Problem, factors: Factors) -> pd.DataFrame:
    """The same for factors that were estimated with the slopes."""
    entities, names = problem.grid.entities, factor_frame(problem, [factors], "F").columns
    outcome = [problem.formula.outcome.label]
    index = pd.MultiIndex.from_product([entities, outcome], names=[entities.name, "variable"])
    return pd.DataFrame(factors.loadings[:, 0] / np.sqrt(len(problem.periods)), index, names)


def process_table(problem: Problem) -> Table:
    design = problem.design
    if problem.supplied:
        process = design.market.read()[0, -1]
    elif design.outcome.period_effects is not None and not problem.time_effects:
        process = design.outcome.period_effects[0]
    else:
        raise DcpanelError('Only estimator="amg" has a common process. Refit with that.')
    frame = pd.DataFrame(
        {"process": process, "entities": design.observed.sum(axis=0)}, problem.times
    )
    return frame_table(
        "The common process",
        frame,
        notes=["Only its changes are estimated, so its level is arbitrary."],
    )
