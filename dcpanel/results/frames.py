"""A fit's factors, loadings, rows and responses, as labelled frames."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from dcpanel.engine.factors.defactoring import Defactoring, loadings_on
from dcpanel.engine.factors.extraction import Factors
from dcpanel.errors import DcpanelError
from dcpanel.estimators.exposures import Exposures
from dcpanel.panel.problem import Problem
from dcpanel.report.table import Table, frame_table
from dcpanel.results.membership import read_groups
from dcpanel.support.arrays import FloatArray
from dcpanel.support.findings import Notes
from dcpanel.support.validation import check_between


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


def model_frame(problem: Problem) -> pd.DataFrame:
    design = problem.design
    own = [lag for each in design.sets for lag in each.lags] or [design.own]
    parts = design.outcome, design.own, design.market, design.market, design.market_lags, *own
    names = problem.formula.outcome.label, *problem.terms, *problem.instrument_names
    series = (each for part in parts for each in part.read().swapaxes(0, 1))
    columns: dict[str, np.ndarray] = {}
    for name, values in zip(names, series, strict=True):
        if name not in columns:  # a regressor may be its own instrument
            columns[name] = np.broadcast_to(values, design.observed.shape)[design.observed]
    index = problem.as_series(np.zeros(design.observed.shape), "").index
    times = index.levels[1]
    if not (pd.api.types.is_numeric_dtype(times) or isinstance(times, pd.DatetimeIndex)):
        # linearmodels takes only numbers and dates, and not a label such as 2001Q3.
        index = index.set_levels(problem.grid.calendar.read(times).rename(times.name), level=1)
    return pd.DataFrame(columns, index)


def response_shares(
    problem: Problem,
    exposures: Exposures,
    means: FloatArray,
    terms: str | Sequence[str],
    by: Any,
    rise: float,
) -> pd.DataFrame:
    """`means` (N, slopes) are each entity's regressor means, in the engine's order."""
    terms = problem.read_slopes(terms)
    check_between("rise", rise, -np.inf, np.inf)
    if not problem.formula.intercept:
        raise DcpanelError("response_shares needs entity intercepts. Remove - 1 from the formula.")
    slopes = exposures.frame(exposures.averaged)[terms]
    levels = pd.DataFrame(means, slopes.index, list(problem.terms))[terms]
    rows = {}
    for group in read_groups(by, exposures.attributes, Notes()):
        level = np.average(levels[group.members], axis=0, weights=exposures.counts[group.members])
        effects = (slopes[group.members].mean() * rise * level).abs()
        market = effects[effects.index.isin(problem.market_names)].sum() / effects.sum(skipna=False)
        rows[group.label] = {**effects, "idiosyncratic": 1 - market, "market": market}
    return pd.DataFrame(rows).T.rename_axis("group")
