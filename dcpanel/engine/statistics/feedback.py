"""The bias of least squares where a persistent regressor responds to the last period's error."""

from __future__ import annotations

import numpy as np

from dcpanel.engine.design import Design
from dcpanel.engine.factors.defactoring import Defactoring, regressions
from dcpanel.engine.linalg import reciprocal
from dcpanel.support.arrays import FloatArray


def feedback_bias(
    design: Design, defactoring: Defactoring, resids: FloatArray, is_pooled: bool
) -> tuple[FloatArray, FloatArray]:
    """Each slope's bias, and the standard error of that figure. `resids` is zero in the gaps.

    It is Stambaugh's (1999): the bias of the regressor's own autoregression, times the slope of the
    error on the regressor's next shock. That bias is -(1 + 3 rho) / T in one series (Kendall 1954),
    and -(1 + rho) / T when pooled (Nickell 1981). Each regressor is taken on its own.
    """
    sums = []
    for block in design.blocks():
        instruments = regressions(design, defactoring, block).instruments.values
        series = np.roll(instruments, -design.market.count, axis=1)  # the own regressors first
        pairs = (design.observed[block][:, 1:] & design.observed[block][:, :-1])[:, None]
        now, later = series[..., :-1] * pairs, series[..., 1:] * pairs
        errors = resids[block][:, None, :-1]
        factors = ((now, now), (now, later), (later, later), (errors, now), (errors, later))
        sums.append(np.stack([np.einsum("...t,...t", *pair) for pair in factors], axis=1))
    squares, lagged, later_squares, with_now, with_later = design.by_entity(sums).swapaxes(0, 1)

    if is_pooled:
        rho = lagged.sum(axis=0) * reciprocal(squares.sum(axis=0))
    else:
        rho = lagged * reciprocal(squares)
    shocks = later_squares - 2 * rho * lagged + rho**2 * squares
    response = (with_later - rho * with_now) / design.counts[:, None]
    if is_pooled:
        parts = -(1 + rho) * response * reciprocal(shocks.sum(axis=0))
    else:
        parts = -(1 + 3 * rho) * response * reciprocal(shocks * np.count_nonzero(shocks, axis=0))
    return parts.sum(axis=0), np.sqrt(len(parts)) * parts.std(axis=0)
