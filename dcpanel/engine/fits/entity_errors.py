"""How each period enters the errors of entities' own estimates, and the variances that follow."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from dcpanel.engine.covariance.few_periods import Slider, profile, rest_on_few, slid_scores
from dcpanel.engine.covariance.two_way import low_frequencies
from dcpanel.engine.fits.first_stage import FirstStage, SlopeWeights
from dcpanel.engine.linalg import least_squares_weights, norms, products, project_out, stack
from dcpanel.support.arrays import FloatArray


class EntityErrors:
    """For a block of n entities with K coefficients, of which the last is any intercept."""

    def __init__(self, stage: FirstStage, weights: SlopeWeights, resids: FloatArray) -> None:
        """`resids` (n, 1, T) have the factors left in."""
        self._stage, self._resids = stage, resids
        self._design, self._block = stage.design, stage.block
        self._periods = stage.design.observed.shape[1]
        self._lengths = stage.design.counts[stage.block.entities]
        self._count = stage.means.shape[1] + stage.design.intercept
        self._slope_weights = stage.by_period(weights)
        self._net = project_out(stage.problems.factors, resids)

    def plain_cov(self) -> FloatArray:
        """The paper's Theorem 1 (n, K, K). It is robust to heteroskedasticity alone."""
        return products(self._contributions(self._net))

    def two_way_cov(self) -> FloatArray:
        """(n, K, K), which also allows for the factors, autocorrelation, and few periods."""
        cov = products(self._own_scores)
        entities, terms = few = np.nonzero(rest_on_few(self.profile, self._profile_of_rows))
        if len(entities):
            weights, errors, lengths = (
                self._weights[few],
                self._errors_met[few],
                self._lengths[entities],
            )
            slid = slid_scores(weights, errors, self._block, self._periods, lengths, self._count)
            borrowed = norms(slid) ** 2 * self._periods / lengths
            cov[entities, terms, terms] = np.maximum(cov[entities, terms, terms], borrowed)
        return cov

    def scores(self) -> FloatArray:
        """(n, K, B), for the two-way covariance of a mean over the entities."""
        # CCE's averages often trend. In the own slopes' scores they would swamp all else, with
        # movements that cancel in the sum.
        if self._design.averages is not None or self._net is self._resids:
            return self._own_scores
        return self._low_frequencies(self._contributions(self._resids))

    def slid(self, slider: Slider) -> FloatArray:
        return slider.scores(self._block, self._weights, self._errors_met)

    @cached_property
    def profile(self) -> FloatArray:
        """(n, K, B): where on the calendar each coefficient has its weight."""
        return profile(self._weights**2, self._block, self._periods)

    @property
    def _profile_of_rows(self) -> FloatArray:
        rows = self._design.observed[self._block][:, None].astype(float)
        return profile(rows, self._block, self._periods)

    @cached_property
    def _weights(self) -> FloatArray:
        if not self._design.intercept:
            return self._slope_weights
        even = self._design.observed[self._block] / self._lengths[:, None]
        of_intercept = even[:, None] - self._stage.means[:, None] @ self._slope_weights
        return stack(self._slope_weights, of_intercept)

    @cached_property
    def _own_scores(self) -> FloatArray:
        """The factors were found net of the market terms, so they reach those slopes by chance."""
        if self._net is self._resids:
            return self._low_frequencies(self._contributions(self._net))
        market = self._stage.problems.market
        to_market = least_squares_weights(market.values, market.scale)
        in_market = to_market * (self._resids - self._net)
        return self._low_frequencies(self._contributions(self._net, in_market))

    @cached_property
    def _errors_met(self) -> FloatArray:
        """(n, K, T): the factors do not reach the own slopes."""
        is_own = np.arange(self._count)[:, None] < self._design.own.count
        return np.nan_to_num(np.where(is_own, self._net, self._resids))

    def _low_frequencies(self, contributions: FloatArray) -> FloatArray:
        return low_frequencies(contributions, self._block, self._periods, self._count)

    def _contributions(self, errors: FloatArray, in_market: FloatArray | None = None) -> FloatArray:
        size, slopes = self._stage.means.shape
        parts = np.empty((size, self._count, errors.shape[2]))
        moves = np.multiply(self._slope_weights, errors, out=parts[:, :slopes])
        if in_market is not None:
            moves[:, self._design.own.count :] += in_market
        if self._design.intercept:
            level = self._resids / self._lengths[:, None, None]
            parts[:, -1:] = level - self._stage.means[:, None] @ moves
        return parts
