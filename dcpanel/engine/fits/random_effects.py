"""The regression behind random effects, for its standard errors and for Hausman's test."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dcpanel.engine.design import Design
from dcpanel.engine.fits.least_squares import LinearFit, cell_weights, levels, weighted_sum
from dcpanel.engine.linalg import end_to_end, norms, stack
from dcpanel.support.arrays import FloatArray, IntArray
from dcpanel.support.memory import require_memory

_BYTES_PER_VALUE = 64  # with the copies that linearmodels makes
_NEGLIGIBLE = 1e-6  # of a redundant regressor, for another to count as a part of it


def with_intercepts(design: Design) -> tuple[FloatArray, FloatArray]:
    """The regressors (N, K, T), then any intercept and period dummies; and the outcome."""
    x, y = levels(design)
    periods = design.observed.shape[1]
    extra = np.ones((int(design.intercept), periods))
    if design.own.period_effects is not None:
        require_memory(
            _BYTES_PER_VALUE * periods * design.observed.size,
            f"The dummies for {periods:,} periods",
            'Use estimator="fe", which needs none.',
        )
        # Dummies that average zero leave the overall level to the intercept.
        shares = design.observed.sum(axis=0) / design.counts.sum() * design.intercept
        extra = np.vstack([extra, (np.eye(periods) - shares[:, None])[len(extra) :]])
    return design.on_sample(stack(x, extra[None])), y


@dataclass(frozen=True)
class QuasiDemeaned:
    """The variables, less a share of each entity's means. Pooled least squares takes off none."""

    design: Design
    x: FloatArray  # (N, K, T)
    y: FloatArray  # (N, 1, T)

    @classmethod
    def of(
        cls, design: Design, x: FloatArray, y: FloatArray, components: Mapping[str, float]
    ) -> QuasiDemeaned:
        theta = cls.theta(design, components)[:, None, None]
        return cls(design, *(each - theta * _means(each, design) for each in (x, y)))

    @staticmethod
    def theta(design: Design, components: Mapping[str, float]) -> FloatArray:
        """Each entity's share, from `sigma_u` and `sigma_e`."""
        if not components.get("sigma_u"):
            return np.zeros(len(design.counts))
        between, within = components["sigma_u"] ** 2, components["sigma_e"] ** 2
        return np.asarray(1 - np.sqrt(within / (design.counts * between + within)))

    def params(self) -> FloatArray:
        return weighted_sum(cell_weights(self.x), self.y)

    def at(self, params: FloatArray, count: int) -> LinearFit:
        """The first `count` of the `params` that were estimated from these variables."""
        freedom = int(self.design.counts.sum()) - len(params)
        resids = self.y[:, 0] - params @ self.x
        return LinearFit(params[:count], cell_weights(self.x)[:, :count], resids, freedom)

    def mundlak(self, slopes: IntArray) -> tuple[LinearFit, IntArray, FloatArray]:
        """Mundlak's (1978) regression, which also has the regressors less their entity means.

        Returns the fit of those added columns that test one of the `slopes` against fixed
        effects, which slopes those are, and their fixed-effects estimates. A slope is not tested
        if fixed effects mixes it up with another, as it does with age and the years' dummies.
        """
        within, count = self.x - _means(self.x, self.design), self.x.shape[1]
        lengths = norms(end_to_end(self.x))
        to_fixed = cell_weights(within, lengths[None])
        is_known = to_fixed.any(axis=(0, 2))
        mixed = np.abs(end_to_end(to_fixed) @ end_to_end(within[:, ~is_known]).T)
        is_pure = is_known & (mixed * lengths[:, None] < _NEGLIGIBLE * lengths[~is_known]).all(1)
        is_tested = is_pure & np.isin(np.arange(count), slopes)

        order = np.argsort(is_tested, kind="stable")
        x = stack(self.x, within[:, order])
        weights = cell_weights(x, np.r_[lengths, lengths[order]][None])
        params, adds = weighted_sum(weights, self.y), np.asarray(weights.any(axis=(0, 2)))
        places = count + np.flatnonzero(is_tested[order] & adds[count:])
        freedom = int(self.design.counts.sum() - adds.sum())
        fit = LinearFit(params[places], weights[:, places], self.y[:, 0] - params @ x, freedom)
        tested = order[places - count]
        return fit, tested, weighted_sum(to_fixed, self.y)[tested]


def _means(series: FloatArray, design: Design) -> FloatArray:
    """Each entity's means, in all of its cells."""
    means = series.sum(axis=2, keepdims=True) / design.counts[:, None, None]
    return means * design.observed[:, None]
