"""Put series on the proxies' periods, as they are or net of the market terms.

Stage 1's residuals are orthogonal to the market terms. A persistent market term spans much of
any slow series, so the residuals keep only the rest of that series.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dcpanel.engine.covariance.cosines import cosines
from dcpanel.engine.linalg import (
    RANK_TOLERANCE,
    least_squares_weights,
    norms,
    orthonormalize,
    project_out,
    stack,
)
from dcpanel.stage2.candidates import Screened, common_components, screen
from dcpanel.stage2.selectors.base import Selector
from dcpanel.support.arrays import BoolArray, FloatArray, IntArray
from dcpanel.support.findings import Notes


@dataclass(frozen=True)
class Overlap:
    """The T periods of the panel that the proxies cover."""

    rows: IntArray  # (T,): the proxies' period that each falls in
    market: FloatArray  # (K, T)
    how: str  # "mean" or "median"

    def aggregated(self, series: FloatArray) -> FloatArray:
        """`series` (..., T), NaN where missing, on the proxies' periods."""
        flat = pd.DataFrame(series.reshape(-1, len(self.rows)).T)
        values = flat.groupby(self.rows).agg(self.how).to_numpy(float).T
        return values.reshape(*series.shape[:-1], self.rows.max() + 1)

    def net(self, series: FloatArray, observed: BoolArray) -> FloatArray:
        """Residuals of `series` (n or 1, K, T) on an intercept and the market terms.

        `observed` (n, T) gives the rows of each regression; the result is NaN on the others.
        """
        centered = self.market - self.market.mean(axis=1, keepdims=True)
        terms = stack(np.ones((1, 1, len(self.rows))), centered[None])
        basis = orthonormalize(terms if observed.all() else terms * observed[:, None])
        values = np.where(observed[:, None], series, 0.0)
        rest = project_out(basis, values)
        spread = norms(project_out(basis[:, :1], values))
        rest[norms(rest) <= RANK_TOLERANCE * spread + 1e-14 * norms(values)] = 0.0
        return np.where(observed[:, None], rest, np.nan)

    def net_proxies(self, proxies: FloatArray, observed: BoolArray | None = None) -> FloatArray:
        """`proxies` (K, periods) repeated over the panel's periods, netted, and aggregated."""
        observed = np.ones((1, len(self.rows)), bool) if observed is None else observed
        return self.aggregated(self.net(proxies[None, :, self.rows], observed))

    def shrinkage(self, proxies: FloatArray) -> FloatArray:
        """How much netting shortens the two-way scores of `proxies` (K, periods) and the intercept.

        It takes out the slow movements that those scores rest on. This is the root of their
        expected variance over the true one, if the common shock were white noise.
        """
        sizes = np.bincount(self.rows)
        regressors = np.vstack([proxies, np.ones(len(sizes))])[None]
        weights = least_squares_weights(regressors)[0]
        basis = orthonormalize(regressors)

        def variance(combinations: FloatArray) -> FloatArray:
            on_panel = (combinations / sizes)[..., self.rows]
            return (self.net(on_panel, np.ones((1, len(self.rows)), bool)) ** 2).sum(axis=(1, 2))

        scores = (project_out(basis, weights[:, None] * each) for each in cosines(*weights.shape))
        ratios = np.sum([variance(each) for each in scores], axis=0)[:-1] / variance(
            weights[:-1, None]
        )
        return np.r_[np.sqrt(np.clip(ratios, 0.1, 1)), 1.0]


@dataclass(frozen=True)
class AsGiven:
    """The paper's way."""

    overlap: Overlap
    resids: FloatArray  # (N, T), NaN where missing
    covered: BoolArray  # (T,): the periods that the proxies cover

    def residuals(self, selector: Selector) -> tuple[FloatArray, FloatArray, float]:
        """In the covered periods, with their components and the leading one's variance share."""
        components, share = common_components(self.resids, selector)
        return self.resids[:, self.covered], components[:, self.covered], share

    def candidates(self, raw: Screened, notes: Notes) -> Screened:
        return raw

    def regressors(self, proxies: FloatArray, raw: FloatArray) -> FloatArray:
        """(N or 1, K, periods), from the selected `proxies` and the same as they were given."""
        return proxies[None]

    def shrinkage(self, proxies: FloatArray) -> FloatArray:
        """How much this treatment shortens the two-way scores of `proxies` and the intercept."""
        return np.ones(len(proxies) + 1)


class NetOfMarket(AsGiven):
    """Residuals and candidates both lose the market terms, over the covered periods."""

    @property
    def _observed(self) -> BoolArray:
        return np.isfinite(self.resids[:, self.covered])

    def residuals(self, selector: Selector) -> tuple[FloatArray, FloatArray, float]:
        resids = self.overlap.net(self.resids[:, None, self.covered], self._observed)[:, 0]
        return resids, *common_components(resids, selector)

    def candidates(self, raw: Screened, notes: Notes) -> Screened:
        evidence, names = raw.evidence, raw.candidates.columns
        net = self.overlap.net_proxies(evidence.candidates)[0]
        table = pd.DataFrame(net.T, raw.candidates.index, names)
        forced, constant = names[list(evidence.forced)], "spanned by the market terms"
        again = screen(
            evidence.resids, evidence.components, raw.variance_share, table, forced, notes, constant
        )
        return replace(again, dropped=pd.concat([raw.dropped, again.dropped]))

    def regressors(self, proxies: FloatArray, raw: FloatArray) -> FloatArray:
        if self._observed.all():
            return proxies[None]
        return np.nan_to_num(self.overlap.net_proxies(raw, self._observed))

    def shrinkage(self, proxies: FloatArray) -> FloatArray:
        return self.overlap.shrinkage(proxies)
