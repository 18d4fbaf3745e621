"""Series that all entities share: how to tell them, and cross-sectional averages."""

import numpy as np

from dcpanel.support.arrays import BoolArray, FloatArray

# Copies of one series differ by rounding when they were computed or merged separately.
_ROUNDING = 1e-9


def is_common(values: FloatArray, cells: BoolArray) -> bool:
    """Whether `values` moves over time but, within `cells`, not across entities."""
    busiest = int(cells.sum(axis=0).argmax())
    across = values[cells[:, busiest], busiest]
    if len(across) < 2 or np.ptp(across) > _ROUNDING * np.abs(across).max():
        return False
    low, _, differs = range_by_period(np.where(cells, values, np.nan))
    return not differs.any() and bool(np.nanmin(low) < np.nanmax(low))


def cross_sectional_mean(values: FloatArray, cells: BoolArray) -> FloatArray:
    """The mean (calendar,) of `values` over those `cells` that have one; NaN where none has."""
    cells = cells & np.isfinite(values)
    return values.sum(axis=0, where=cells) / np.where(cells.any(axis=0), cells.sum(axis=0), np.nan)


def range_by_period(values: FloatArray) -> tuple[FloatArray, FloatArray, BoolArray]:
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
