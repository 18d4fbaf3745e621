"""Series that all entities share: `market()` terms and cross-sectional averages."""

from __future__ import annotations

import numpy as np

from dcpanel.errors import DataError
from dcpanel.panel.grid.layout import Grid
from dcpanel.panel.terms.encode import Encoded
from dcpanel.support.arrays import BoolArray, FloatArray
from dcpanel.support.wording import show

# Copies of one series differ by rounding when they were computed or merged separately.
_ROUNDING = 1e-9


def market_series(column: Encoded, cells: BoolArray, grid: Grid) -> FloatArray:
    """The one series (calendar,) that `column` repeats in `cells` (N, calendar)."""
    values = column.values
    if (values == values[0]).all():
        return values[0].copy()
    low, high, differs = _range_by_period(values)
    if differs.any():  # perhaps only in rows that are not used
        values = np.where(cells, values, np.nan)
        low, high, differs = _range_by_period(values)
    if differs.any():
        period = int(np.flatnonzero(differs)[0])
        labels = grid.entities
        name = column.name
        first = np.flatnonzero(values[:, period] == low[period])[0]
        second = np.flatnonzero(values[:, period] == high[period])[0]
        raise DataError(
            f"market({name}): {name} differs across entities ({grid.calendar.labels.name} "
            f"{show(grid.calendar.labels[period])}: {show(labels[first])} {low[period]:.10g}, "
            f"{show(labels[second])} {high[period]:.10g}).\n"
            f"Terms in market() must be common to all entities. Move {name} out of market()."
        )
    return np.where(np.isnan(low), 0.0, low)


def is_common(values: FloatArray, cells: BoolArray) -> bool:
    """Whether `values` moves over time but, within `cells`, not across entities."""
    busiest = int(cells.sum(axis=0).argmax())
    across = values[cells[:, busiest], busiest]
    if len(across) < 2 or np.ptp(across) > _ROUNDING * np.abs(across).max():
        return False
    low, _, differs = _range_by_period(np.where(cells, values, np.nan))
    return not differs.any() and bool(np.nanmin(low) < np.nanmax(low))


def cross_sectional_mean(values: FloatArray, cells: BoolArray) -> FloatArray:
    """The mean (calendar,) of `values` over those `cells` that have one; NaN where none has."""
    cells = cells & np.isfinite(values)
    return values.sum(axis=0, where=cells) / np.where(cells.any(axis=0), cells.sum(axis=0), np.nan)


def _range_by_period(values: FloatArray) -> tuple[FloatArray, FloatArray, BoolArray]:
    low, high = np.fmin.reduce(values, axis=0), np.fmax.reduce(values, axis=0)
    # A wild value in a row that is not used must not make real differences look like rounding.
    size = np.fmax.reduce(np.minimum(np.abs(low), np.abs(high)), initial=0.0)
    return low, high, high - low > _ROUNDING * size


def follows_its_average(values: FloatArray, cells: BoolArray) -> bool:
    """Whether each entity's `values` are a multiple of one series, as a law of one date is."""
    busiest = np.abs(values * cells).sum(axis=1).argmax()
    shared = cells & cells[busiest]
    series, others = values[busiest] * shared, values * shared
    squares = (series**2).sum(axis=1)
    multiples = (series * others).sum(axis=1) / np.where(squares > 0, squares, 1)
    rest = others - multiples[:, None] * series
    return bool(np.abs(rest).max() <= _ROUNDING * np.abs(others).max())
