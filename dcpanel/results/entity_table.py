"""Each entity's coefficients in one table."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from dcpanel.inference.exposures import Exposures
from dcpanel.report.cells import Cell, Number, Style
from dcpanel.report.table import Table
from dcpanel.support.findings import Finding
from dcpanel.support.wording import show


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
        notes=[exposures.own_errors, *cautions],
        style=Style(digits=3, stars=True),
        terms_across=1,
    )
