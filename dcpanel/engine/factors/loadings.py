"""How much of each instrument is common to all entities. The fit itself never needs this."""

from __future__ import annotations

import numpy as np

from dcpanel.engine.blocks import Block
from dcpanel.engine.design import Columns, Design
from dcpanel.engine.factors.defactoring import Defactoring, net_of_market, regressions
from dcpanel.engine.linalg import cross, least_squares_weights
from dcpanel.support.arrays import FloatArray


def loadings_on(design: Design, variables: Columns, factors: FloatArray) -> FloatArray:
    """The slopes (N, K, R) of the `variables`, net of the market terms, on `factors` (R, T).

    They are in the variables' own units, even if the factors came from standardized series.
    """
    if len(factors) == 0:
        return np.zeros((len(design.counts), variables.count, 0))
    parts = []
    for block in design.blocks():
        (series,) = net_of_market(design, [variables], block)
        on_own_rows = design.on_sample(factors[None, :, block.periods], block)
        parts.append(cross(series.values, least_squares_weights(on_own_rows)))
    return design.by_entity(parts)


def before_and_after(
    design: Design, defactoring: Defactoring, entity: int
) -> tuple[FloatArray, FloatArray]:
    """One entity's own instruments (L, T): net of the market terms, and then defactored too."""
    block = Block(slice(entity, entity + 1))
    lags = [lag for each in design.sets for lag in each.lags]
    before = np.vstack([series.values[0] for series in net_of_market(design, lags, block)])
    after = regressions(design, defactoring, block).own_instruments.values[0]
    return before, after
