"""The results of Stage 2."""

from __future__ import annotations

from collections.abc import Iterable

import pandas as pd

from dcpanel.findings import Finding, caution
from dcpanel.report.layouts import coefficient_table
from dcpanel.report.table import Table, frame_table
from dcpanel.results.averaging import EntityEstimates
from dcpanel.results.exposures import Exposures
from dcpanel.results.selection import Chosen, Selection
from dcpanel.selection.base import Fixed
from dcpanel.storage.kinds import stored
from dcpanel.wording import listing, show


@stored("stage 2")
class EconomyWideResults(EntityEstimates, Selection):
    """The selection of proxies, and each entity's exposures to those selected.

    Examples
    --------
    >>> panel = dc.datasets.simulated_panel()
    >>> res = dc.fit(dc.datasets.SIMULATED_FORMULA, panel, entity="asset", time="week")
    >>> wide = res.economy_wide(dc.datasets.simulated_proxies(), method="joint")
    >>> bool(abs(wide.shapley.sum() - wide.rsquared) < 1e-12)
    True
    """

    _subject = "exposures to economy-wide risk"

    def __init__(
        self,
        chosen: Chosen,
        exposures: Exposures,
        excluded: pd.DataFrame,
        aggregation: str,
        findings: Iterable[Finding],
    ) -> None:
        Selection.__init__(self, chosen, findings)
        self._exposures, self._aggregation, self.excluded = exposures, aggregation, excluded
        self.nobs, self.n_entities = int(exposures.counts.sum()), len(exposures.counts)
        twins = [
            Finding(
                f"{proxy} stands in for {listing(rows.stands_in_for)} (correlated 0.9 or more)."
            )
            for proxy, rows in self.near_duplicates().groupby("proxy", sort=False)
        ]
        title, findings = "Economy-wide risk (Stage 2)", [*findings, *twins]
        super().__init__(exposures.terms, *exposures.mean(), title, findings, exposures.frequencies)

    def _cautions(self) -> list[Finding]:
        found = [*super()._cautions(), *self._exposures.dominance()]
        if self.selected and not isinstance(self._selector, Fixed):
            found.append(caution("Standard errors take the selection as given."))
        if self.selected and not self._frequencies:
            fact = "Standard errors ignore errors shared across entities."
            found.append(caution(fact, 'Fit with vcov="two_way".'))
        return found

    def _table(self, level: float = 0.95) -> Table:
        periods = self.component.index
        facts = [
            ("Selection", self._selector.description),
            ("Periods", f"{show(periods[0])} to {show(periods[-1])}"),
            ("Aggregation", self._aggregation),
            ("Std. errors", "two-way" if self._frequencies else "Mean Group"),
            ("Number of groups", f"{self.n_entities:,}"),
            ("Number of periods", f"{len(periods):,}"),
            ("Proxies selected", f"{len(self.selected)} of {self.candidates.shape[1]}"),
            ("Component's share", f"{self.variance_share:.3f}"),
            ("R-squared of component", f"{self.rsquared:.3f}"),
        ]
        more = [self._path_table()] if len(self.path) else []
        if self.selected:
            shares = {
                "Shapley share": self.shapley,
                "% of R-squared": 100 * self.shapley / self.rsquared,
            }
            exact = "" if self.shapley_exact else ", sampled over random orderings"
            title = f"Shapley shares of the component's R-squared{exact}"
            more.append(frame_table(title, pd.DataFrame(shares)))
        parts = {"facts": facts, "notes": self._footnotes(), "more": more}
        return coefficient_table(self._title, "residual", self.tidy(level), level, **parts)

    __maketables_depvar__ = "residual"
