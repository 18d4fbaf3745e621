"""A fit's sample, its entities' coefficients and its common process, as frames and tables."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from dcpanel.errors import DcpanelError
from dcpanel.inference.exposures import Exposures
from dcpanel.panel.problem import Problem
from dcpanel.report.cells import Cell, Number, Style
from dcpanel.report.table import Table, frame_table
from dcpanel.support.findings import Finding
from dcpanel.support.wording import show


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
    return pd.DataFrame(columns, problem.as_series(np.zeros(design.observed.shape), "").index)


def entity_table(exposures: Exposures, cautions: Sequence[Finding]) -> Table:
    params, errors = exposures.params, np.sqrt(exposures.cov.diagonal(0, 1, 2))
    with np.errstate(divide="ignore", invalid="ignore"):
        pvalues = 2 * special.ndtr(-np.abs(params / errors))
    entities = exposures.attributes.entities
    rows: list[list[Cell]] = []
    for k, entity in enumerate(entities):
        estimates = (Number(b, pvalue=p) for b, p in zip(params[k], pvalues[k], strict=True))
        rows.append([show(entity), *estimates, Number(exposures.counts[k], "count")])
        rows.append(["", *(Number(error, "error") for error in errors[k]), ""])
    index = pd.MultiIndex.from_product([entities, exposures.terms], names=[entities.name, "term"])
    columns = {"estimate": params, "std_error": errors, "pvalue": pvalues}
    frame = pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)
    return Table(
        "Each entity's coefficients",
        [str(entities.name), *exposures.terms, "Periods"],
        rows,
        frame.reset_index(allow_duplicates=True),
        notes=["The standard errors are robust to heteroskedasticity.", *cautions],
        style=Style(digits=3, stars=True),
        terms_across=1,
    )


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
