"""Stage 2's two treatments of the market terms: leave them in the proxies, or take them out."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dcpanel.inference.exposures import Exposures
from dcpanel.selection.base import Selector
from dcpanel.stage2.candidates import Screened, common_components, screen
from dcpanel.stage2.netting import Overlap
from dcpanel.support.arrays import BoolArray, FloatArray
from dcpanel.support.findings import Notes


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

    def corrected(self, exposures: Exposures, proxies: FloatArray) -> Exposures:
        """`exposures` with two-way errors that allow for this treatment."""
        return exposures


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

    def corrected(self, exposures: Exposures, proxies: FloatArray) -> Exposures:
        shrinkage = self.overlap.shrinkage(proxies)
        # An entity's own variance may be a borrowed one, which netting does not shorten.
        own = np.where(np.isin(exposures.terms, exposures.few_periods), 1.0, shrinkage)
        scores, cov = exposures.scores / shrinkage[:, None], exposures.cov / np.outer(own, own)
        return replace(exposures, scores=scores, cov=cov)
