"""How far the half-panel jackknife should go."""

from __future__ import annotations

import numpy as np

from dcpanel.engine.linalg import kept, norms, whiten
from dcpanel.panel.meaning.lags import LagStructure
from dcpanel.panel.problem import Problem
from dcpanel.support.arrays import FloatArray

# With K averages the bias goes as 1 / (T - cK), not 1 / T. This c was found by simulation.
_PERIODS_PER_AVERAGE = 2 / 3


def jackknife_weights(problem: Problem) -> FloatArray:
    """How much (N,) of the half-panel correction to apply.

    All of it removes a bias of b / T. The averages of dynamic CCE use up periods, which more than
    doubles the bias in each half, so the whole correction would overshoot.
    """
    design = problem.design
    if design.averages is None or not LagStructure(problem).past_of_outcome:
        return np.ones(len(design.counts))
    # An average that is a sum of others, as that of a change written out can be, uses no period.
    averages = design.averages.read()[0]
    centered = averages - averages.mean(axis=1, keepdims=True)
    distinct = kept(whiten(centered[None], norms(averages)[None])).sum()
    lost = _PERIODS_PER_AVERAGE * (distinct + design.intercept)
    return 1 - lost / (design.counts / 2)
