"""The cross-sectional averages that stand in for factors in common correlated effects (CCE)."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dcpanel.formula.spec import Term
from dcpanel.panel.common import cross_sectional_mean
from dcpanel.panel.meaning.canonical import Form, form_of
from dcpanel.panel.model_data import ModelData
from dcpanel.support.arrays import BoolArray, FloatArray


@dataclass(frozen=True)
class Averaged:
    """One variable on the grid at each lag that the model has of it, from lead to lag."""

    name: str
    series: str  # equal for all its lags and differences
    values: dict[int, FloatArray]
    last: int  # the highest lag of its average


def variables_of(data: ModelData, terms: Sequence[Term]) -> list[Averaged]:
    """Each variable in `terms` once, in its least differenced form, whatever lags it comes at."""
    families: dict[str, list[Form]] = {}
    others = []
    for column in data.encode(tuple(terms)):
        if column.name == column.term.variables[0].label:
            form = form_of(column.term.variables[0], data.evaluator.learned).unscaled()[1]
            families.setdefault(form.series, []).append(form)
        else:  # an interaction or a dummy
            others.append(Averaged(column.name, column.name, {0: column.values}, 0))
    return [*(_family(data, forms) for forms in families.values()), *others]


def averages(data: ModelData, variables: list[Averaged], rows: BoolArray) -> FloatArray:
    """The averages (K, calendar) over `rows`, each up to its last lag.

    A period without any of `rows` may still supply lags: from the rows that
    `subset` keeps there, or if it keeps none, from all entities in the sample.
    """
    suppliers = rows.any(axis=1, keepdims=True) & ~rows.any(axis=0)
    chosen = suppliers & data.sample.chosen
    suppliers = np.where(chosen.any(axis=0), chosen, suppliers)

    def series(variable: Averaged) -> Iterator[FloatArray]:
        yield from (
            cross_sectional_mean(values, rows)
            for lag, values in variable.values.items()
            if lag <= variable.last
        )
        further = range(max(variable.values) + 1, variable.last + 1)
        if further:
            current = cross_sectional_mean(variable.values[0], rows | suppliers)
            yield from (data.panel.grid.shift(current, lag, np.nan) for lag in further)

    return np.array([each for variable in variables for each in series(variable)])


def _family(data: ModelData, forms: list[Form]) -> Averaged:
    order = min(form.differences for form in forms)
    first = min(0, *(form.lag for form in forms))
    last = max(0, *(form.lag + form.differences - order for form in forms))
    (column,) = data.encode((Term((forms[0].at(0, order),)),))
    grid = data.panel.grid
    values = {lag: grid.shift(column.values, lag, np.nan) for lag in range(first, last + 1)}
    return Averaged(column.name, forms[0].series, values, last)


def default_lags(periods: int) -> int:
    """Chudik and Pesaran's (2015) rule for dynamic models."""
    return int(np.cbrt(periods) + 1e-9)  # rounding must not put an exact cube's root just below it
