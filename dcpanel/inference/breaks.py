"""The slopes in each regime, with the two-way errors of the changes between them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dcpanel.engine.breaks.linear import Linear
from dcpanel.engine.covariance.group_means import average
from dcpanel.engine.covariance.persistence import for_persistence
from dcpanel.engine.covariance.two_way import for_leverage
from dcpanel.engine.design import Design
from dcpanel.engine.factors.defactoring import defactor
from dcpanel.engine.factors.extraction import FactorRule
from dcpanel.engine.fits.entity_iv import borrowed_scores, fit_entities
from dcpanel.engine.fits.pooled import fit_pooled
from dcpanel.support.arrays import FloatArray, IntArray
from dcpanel.support.progress import Progress


@dataclass(frozen=True)
class Regimes:
    """For C terms and R regimes. A term that some regime cannot estimate has NaN."""

    slopes: FloatArray  # (C, R)
    errors: FloatArray  # (C, R)
    errors_of_changes: FloatArray  # (C, R - 1)

    def widened(self, factors: dict[int, float]) -> Regimes:
        """With the errors of some regimes, and of the changes at their ends, so much larger."""
        by_regime = np.array([factors.get(k, 1.0) for k in range(self.slopes.shape[1])])
        by_change = np.maximum(by_regime[:-1], by_regime[1:])
        return Regimes(self.slopes, self.errors * by_regime, self.errors_of_changes * by_change)


def regimes(model: Linear, changing: list[int], dates: IntArray, new_levels: bool) -> Regimes:
    """The slopes at the places `changing` may change at the `dates`. The others stay the same."""
    count = model.own.shape[1]
    own, market = [k for k in changing if k < count], [k for k in changing if k >= count]
    steps, all_own = np.arange(len(dates)), count + len(own) * len(dates)
    columns = {k: [k, *(count + j + len(own) * steps)] for j, k in enumerate(own)}
    for j, k in enumerate(market):
        columns[k] = [all_own + k - count, *(all_own + len(model.market) + j + len(market) * steps)]
    places = np.array([columns[k] for k in changing])
    # A slope and a change borrow different things from other periods, so there are two fits.
    found = []
    for as_changes in (False, True):
        design = model.with_changes(changing, dates, new_levels, as_changes)
        params, cov = _pooled(design) if model.is_pooled else _means(design, places)
        found.append((params[places], np.sqrt(np.maximum(cov.diagonal(), 0))[places]))
    (slopes, errors), (changes, errors_of_changes) = found
    return Regimes(slopes, errors, np.where(np.isnan(changes), np.nan, errors_of_changes)[:, 1:])


def _pooled(design: Design) -> tuple[FloatArray, FloatArray]:
    defactoring, rule = defactor(design, Progress()), FactorRule(factors=0)
    fit = fit_pooled(
        design, defactoring, Progress(), error_rule=rule, first_stage=True, vcov="two_way"
    )
    return np.where(fit.identified, fit.params, np.nan), fit.errors.cov


def _means(design: Design, places: IntArray) -> tuple[FloatArray, FloatArray]:
    """Each term's means are over the same entities in every regime."""
    defactoring = defactor(design, Progress())
    fits = fit_entities(design, defactoring, Progress(), two_way=True, own_errors=False)
    identified = fits.identified.copy()
    identified[:, places] = identified[:, places].all(axis=2, keepdims=True)
    fits = replace(fits, identified=identified)
    mean = average(np.where(identified, fits.params, np.nan), np.ones(len(identified)))
    scores = for_persistence(fits.scores, fits.mean_weights, design, fits.resids)
    if design.market.count:
        market = slice(design.own.count, -1)
        scores[:, market] *= for_leverage(design.market.read()[0])[:, None]
    return mean.estimate, mean.cov(scores, borrowed_scores(design, defactoring, fits))
